"""A calibration's intervals, against emcee on the simulator."""

import time
import warnings
from functools import partial

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import t as student

import kgdet
from benchmarks.common import contest
from benchmarks.common.harness import RESULTS, Row, fill, markdown, read_rows, rounded
from benchmarks.problems.interval_problems import PROBLEMS, TUNING, Problem

TABLE = RESULTS / "intervals.jsonl"
WALKERS, STEPS = 64, 3000


def _best_fit(problem: Problem, measured: np.ndarray):
    bounds = np.transpose(problem.bounds)
    start = np.clip(problem.truth, bounds[0] + 1e-6, bounds[1] - 1e-6)
    return least_squares(lambda x: problem.curves(x[None])[0] - measured, start, bounds=bounds)


def reference(problem: str, seed: int) -> Row:
    """Return emcee's intervals, and those of the Jacobian at the simulator's own best fit."""
    import emcee

    posed = (PROBLEMS | TUNING)[problem]
    measured, (low, high), rng = (
        posed.measured(seed),
        np.transpose(posed.bounds),
        np.random.default_rng(seed),
    )
    best = _best_fit(posed, measured)

    def density(X: np.ndarray) -> np.ndarray:
        misfit = np.square(posed.curves(X.clip(low, high)) - measured).sum(axis=1)
        return np.where(
            ((low <= X) & (high >= X)).all(axis=1), -len(measured) / 2 * np.log(misfit), -np.inf
        )

    walkers = best.x + 1e-3 * (high - low) * rng.standard_normal((WALKERS, len(low)))
    walkers = np.minimum(low + np.abs(walkers - low), 2 * high - walkers)
    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.StretchMove(), 0.3)]
    sampler = emcee.EnsembleSampler(WALKERS, len(low), density, vectorize=True, moves=moves)
    sampler.random_state = np.random.RandomState(seed).get_state()
    sampler.run_mcmc(walkers, STEPS)
    chain = sampler.get_chain(discard=STEPS // 4, flat=True)
    chain = np.vstack([chain, chain[:, posed.mirror]]) if posed.mirror else chain
    freedom = len(measured) - len(low)
    curvature = best.jac.T @ best.jac + 1e-12 * np.eye(len(low))
    half = student.ppf(0.975, freedom) * np.sqrt(
        np.diag(np.linalg.inv(curvature)) * 2 * best.cost / freedom
    )
    jacobian = np.clip([best.x - half, best.x + half], low, high)
    return {
        "emcee": np.quantile(chain, [0.025, 0.975], axis=0).tolist(),
        "jacobian": jacobian.tolist(),
    }


def calibrated(problem: Problem, seed: int, uncertainty: bool, share: float = 1.0) -> kgdet.Result:
    measured = problem.measured(seed)

    def f(x: np.ndarray) -> dict:
        return {"y": problem.curves(x[None])[0], "measured": measured}

    how = {"objective": "sum((y - measured)**2)", "seed": seed, "uncertainty": uncertainty}
    return kgdet.minimize(f, problem.bounds, int(share * problem.budget), **how)


ENTRANTS = {
    "half the runs": partial(calibrated, uncertainty=False, share=0.5),
    "default": partial(calibrated, uncertainty=False),
    "uncertainty=True": partial(calibrated, uncertainty=True),
}


def run(entrant: str, problem: str, seed: int) -> Row:
    with warnings.catch_warnings(action="ignore"):
        result = ENTRANTS[entrant]((PROBLEMS | TUNING)[problem], seed)
    began = time.process_time()
    found = result.uncertainty(seed=seed)
    ends = np.transpose([*found.intervals.values()]).tolist()
    return {
        "ends": ends,
        "trusted": found.trusted,
        "seconds": rounded(time.process_time() - began, 3),
    }


def misses(ends: list, true: list) -> tuple[float, float]:
    """Return the most that an end lies inside the true interval, and outside, over its width."""
    outward = (np.subtract(ends, true) * [[-1], [1]]) / np.diff(true, axis=0)
    return max(-outward.min(), 0), max(outward.max(), 0)


def report(rows: list[Row], problems: list[str], references: list[Row]) -> str:
    true = {(row["problem"], row["seed"]): row for row in references}
    for row in rows:
        row["inside"], row["outside"] = misses(
            row["ends"], true[row["problem"], row["seed"]]["emcee"]
        )
        row["miss"] = max(row["inside"], row["outside"])
    lines, medians = [], {}
    for problem in problems:
        posed = (PROBLEMS | TUNING)[problem]
        line = [problem, len(posed.bounds), posed.budget]
        for entrant in ENTRANTS:
            own = [r for r in rows if (r["problem"], r["entrant"]) == (problem, entrant)]
            medians[problem] = np.median([row["miss"] for row in own] or np.nan)
            line += [
                f"{medians[problem]:.2f}",
                f"{sum(row['trusted'] for row in own)} of {len(own)}",
            ]
        linear = [
            max(misses(r["jacobian"], r["emcee"])) for r in references if r["problem"] == problem
        ]
        seconds = max(row["seconds"] for row in rows if row["problem"] == problem)
        lines.append([*line, f"{np.median(linear):.2f}", f"{seconds:.1f}"])
    header = [
        "Problem",
        "Variables",
        "Runs",
        *(f"{e}: {w}" for e in ENTRANTS for w in ("miss", "trusted")),
    ]

    def share(target: str, holds: list[bool], least: float) -> list[str]:
        word = "met" if sum(holds) >= least * len(holds) else "**missed**"
        return [target, word, f"{sum(holds)} of {len(holds)}", ""]

    small = [r["trusted"] for r in rows if len(r["ends"][0]) <= 4 and r["entrant"] == "default"]
    wide = [r["inside"] <= max(r["outside"], 0.2) for r in rows if not r["trusted"]]
    verdicts = [
        share(
            "where trusted, a miss of at most 0.2 in 90% of runs",
            [r["miss"] <= 0.2 for r in rows if r["trusted"]],
            0.9,
        ),
        share("trusted by default in most runs of up to 4 variables", small, 0.51),
        share("where not trusted, too wide rather than too narrow", wide, 0.9),
        contest.verdict(
            "with uncertainty=True and 6 to 8 variables, a median miss under 0.5",
            {
                name: medians[name] < 0.5
                for name in problems
                if len((PROBLEMS | TUNING)[name].bounds) > 4
            },
        ),
    ]
    table = markdown([*header, "Jacobian: miss", "Most seconds"], lines)
    return f"{table}\n{markdown(contest.VERDICTS, verdicts)}"


def main() -> None:
    args = contest.arguments(__doc__, ENTRANTS, PROBLEMS, TUNING, TABLE)
    path = args.out.with_name("intervals_emcee.jsonl")
    fits = [{"problem": job["problem"], "seed": job["seed"]} for job in contest.jobs(args)]
    fill(path, reference, fits, args.workers)
    contest.play(args, run)
    contest.show(args, "evidence/review", "intervals", lambda *of: report(*of, read_rows(path)))


if __name__ == "__main__":
    main()
