"""Variables with a `when`, beside a flat space and Optuna."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from scipy.stats import qmc

import kgdet
from benchmarks.common import contest
from benchmarks.common.harness import RESULTS, Row, markdown, rounded
from benchmarks.problems.condition_problems import PROBLEMS, TUNING, Problem

TABLE = RESULTS / "conditions.jsonl"
_START, _FLOOR = 10, 1e-6


def active(bounds: dict, value_of: Callable) -> dict:
    """Return the values of the variables that matter. Each must follow those that it names."""
    x = {}
    for name, variable in bounds.items():
        wanted = (variable.when or {}).items()
        if all(n in x and x[n] in (v if isinstance(v, list) else [v]) for n, v in wanted):
            x[name] = value_of(name)
    return x


def flat(bounds: dict) -> dict:
    return {name: replace(variable, when=None) for name, variable in bounds.items()}


def start_of(bounds: dict, seed: int) -> list[dict]:
    """A Latin hypercube in all the variables, less the designs that repeat another."""

    def value(variable, share: float):
        if isinstance(variable, kgdet.Choice):
            return variable.options[int(share * len(variable.options))]
        low, high = variable.low, variable.high
        if isinstance(variable, kgdet.Integer):
            return low + int(share * (high - low + 1))
        return low * (high / low) ** share if variable.log else low + share * (high - low)

    cube = qmc.LatinHypercube(len(bounds), rng=seed).random(_START).tolist()
    points = [dict(zip(bounds, map(value, bounds.values(), row), strict=True)) for row in cube]
    return [*{str(active(bounds, x.get)): x for x in points}.values()]


def ours(f, bounds: dict, start: list[dict], budget: int, seed: int) -> None:
    kgdet.minimize(f, bounds, budget, x0=start, seed=seed)


def optuna(sampler: str, f, bounds: dict, start: list[dict], budget: int, seed: int) -> None:
    import optuna

    def suggested(trial, name: str):
        if isinstance(variable := bounds[name], kgdet.Choice):
            return trial.suggest_categorical(name, variable.options)
        suggest = trial.suggest_int if isinstance(variable, kgdet.Integer) else trial.suggest_float
        return suggest(name, variable.low, variable.high, log=variable.log)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    settings = {
        "TPESampler": {"multivariate": True, "group": True},
        "GPSampler": {"deterministic_objective": True},
    }
    study = optuna.create_study(
        sampler=getattr(optuna.samplers, sampler)(seed=seed, **settings[sampler])
    )
    for x in start:
        study.enqueue_trial(active(bounds, x.get))
    study.optimize(lambda trial: f(active(bounds, partial(suggested, trial))), n_trials=budget)


# Each with its title, and with the space that it is given.
ENTRANTS = {
    "when": ("With `when`", ours, dict),
    "flat": ("Flat", ours, flat),
    "tpe": ("Optuna's `TPESampler`", partial(optuna, "TPESampler"), dict),
    "gp": ("`GPSampler`", partial(optuna, "GPSampler"), dict),
    "gp flat": ("`GPSampler`, flat", partial(optuna, "GPSampler"), flat),
}


def run(entrant: str, problem: str, seed: int) -> Row:
    posed: Problem = (PROBLEMS | TUNING)[problem]
    (_, search, shaped), runs = ENTRANTS[entrant], []

    def f(x: dict) -> float:
        design = active(posed.bounds, x.get)
        runs.append((str(design), posed.f(design)))
        return runs[-1][1]

    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        search(f, shaped(posed.bounds), start_of(posed.bounds, seed), posed.budget, seed)
    return {
        "best": min(value for _, value in runs),
        "runs": len(runs),
        "repeats": len(runs) - len(dict(runs)),
        "seconds": rounded(time.process_time() - began, 3),
    }


def report(rows: list[Row], problems: list[str]) -> str:
    def gaps(entrant: str, problem: str) -> dict[int, float]:
        least = min(row["best"] for row in rows if row["problem"] == problem)
        found = contest.by_seed(rows, entrant, problem, "best")
        return {seed: max(best - least, _FLOOR) for seed, best in found.items()}

    def repeats(entrant: str, problem: str) -> int:
        return sum(contest.by_seed(rows, entrant, problem, "repeats").values())

    lines = [
        [problem, *(f"{contest.cell(gaps(e, problem))}, {repeats(e, problem)}" for e in ENTRANTS)]
        for problem in problems
    ]
    verdicts = [contest.verdict("No design twice", {p: not repeats("when", p) for p in problems})]
    for title, rivals in (("the flat space", ["flat"]), ("Optuna's samplers", [*ENTRANTS][2:])):
        against = partial(contest.against, gaps, "when", rivals, problems)
        verdicts += [
            contest.verdict(f"Never clearly above {title}", against(contest.not_behind)),
            contest.verdict(f"Below {title} on most", against(contest.lower), 0.51),
        ]
    header = ["Problem", *(title for title, _, _ in ENTRANTS.values())]
    return f"{markdown(header, lines)}\n{markdown(contest.VERDICTS, verdicts)}"


def main() -> None:
    args = contest.arguments(__doc__, ENTRANTS, PROBLEMS, TUNING, TABLE)
    contest.play(args, run)
    contest.show(args, "evidence/conditions", "conditions", report)


if __name__ == "__main__":
    main()
