"""Runs on solvers with a jitter, with and without the nugget."""

from functools import partial

import numpy as np

import kgdet
from benchmarks.common import contest
from benchmarks.common.harness import RESULTS, Row, markdown, rounded
from benchmarks.problems.smooth_problems import PROBLEMS, REPORTED, TUNING, Problem

ENTRANTS = {"default": {}, "exact": {"nugget": 0}}
JITTERS = 0.003, 0.01, 0.02  # the seeds take turns
REACH, PROBES = 0.05, 100  # beside the answer: as a share of each range, and how many points
TABLE = RESULTS / "noise.jsonl"


def solved(task: Problem, jitter: float, seed: int, **strategy) -> kgdet.Result:
    f, options = partial(task.rough, jitter=jitter), {"strategy": kgdet.Strategy(**strategy)}
    return kgdet.minimize(
        f, task.bounds, task.budget, objective=task.objective, seed=seed, **options
    )


def run(entrant: str, problem: str, seed: int) -> Row:
    task, jitter = PROBLEMS[problem], JITTERS[seed % len(JITTERS)]
    result, (low, high) = solved(task, jitter, seed, **ENTRANTS[entrant]), np.transpose(task.bounds)
    ends = np.clip(result.x + np.outer([-REACH, REACH], high - low), low, high)
    probes = np.random.default_rng(seed).uniform(*ends, (PROBES, len(low)))
    truth, (mean, deviation) = np.array([*map(task.smooth, probes)]), result.predict(probes)
    figures = {
        "error": np.median(np.abs(mean / truth - 1)),
        "covered": np.mean(np.abs(mean - truth) <= 2 * deviation),
        "x": task.smooth(result.x) / task.optimum - 1,
        "x_model": task.smooth(result.x_model) / task.optimum - 1,
        "noise": result.noise["y"] / task.noise(result.x, jitter),
    }
    return {name: rounded(figure, 3) for name, figure in figures.items()}


def report(rows: list[Row], problems: list[str]) -> str:
    def line(problem: str) -> list[str]:
        def figures(key: str, entrant: str = "default") -> dict[int, float]:
            return contest.by_seed(rows, entrant, problem, key)

        def both(key: str, form: str = ".2%") -> str:
            return " / ".join(f"{contest.median(figures(key, e)):{form}}" for e in ENTRANTS)

        close = sum(0.5 <= ratio <= 2 for ratio in figures("noise").values())
        medians = both("error"), both("covered", ".0%"), both("x"), both("x_model")
        return [problem, *medians, f"{close} of {len(figures('noise'))}"]

    header = ["Error beside `x`", "Covered", "Excess at `x`", "At `x_model`", "`noise` is close"]
    return markdown(["Problem", *header], map(line, problems))


def main() -> None:
    args = contest.arguments(__doc__, ENTRANTS, REPORTED, TUNING, TABLE)
    contest.play(args, run)
    contest.show(args, "evidence/noise", "noise", report)


if __name__ == "__main__":
    main()
