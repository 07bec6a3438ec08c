"""Whether a run's model claims no more than it knows."""

from functools import cache

import numpy as np
from scipy.stats import sobol_indices, uniform

import kgdet
from benchmarks.common import contest
from benchmarks.common.harness import RESULTS, Row, latin_hypercube, markdown, rounded
from benchmarks.problems import smooth_problems, suite

REPORTED = dict.fromkeys([*smooth_problems.REPORTED, *suite.REAL_REPORTED])
TUNING = dict.fromkeys(
    [*smooth_problems.TUNING, *suite.SIMULATORS, "goldstein-price-2", "wing-weight-10"]
)
PROBES, SAMPLES = 500, 2**11
WANTED, TOLERANCE = 0.92, 0.15  # of the box to be covered, and an index's error
TABLE = RESULTS / "claims.jsonl"


@cache
def truth(problem: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return points all over the box, the simulator's values there, and its total indices."""
    task = smooth_problems.PROBLEMS.get(problem) or suite.load(problem)
    f, probes = getattr(task, "smooth", None) or task.f, latin_hypercube(task.bounds, 0, PROBES)
    ranges = [uniform(low, high - low) for low, high in task.bounds]
    indices = sobol_indices(func=lambda X: np.array([*map(f, X.T)]), n=SAMPLES, dists=ranges, rng=0)
    return probes, np.array([*map(f, probes)]), indices.total_order


def run(entrant: str, problem: str, seed: int) -> Row:
    task = smooth_problems.PROBLEMS.get(problem) or suite.load(problem)
    f, objective = getattr(task, "model", None) or task.f, getattr(task, "objective", None)
    result = kgdet.minimize(f, task.bounds, task.budget, objective=objective, seed=seed)
    probes, values, indices = truth(problem)
    mean, deviation = result.predict(probes)
    errors = np.abs(mean - values) / (2 * deviation)
    misses = np.abs([*result.importance().values()] - indices)
    return {
        "covered": rounded(np.mean(errors <= 1), 3),
        "width": rounded(1 / np.quantile(errors, WANTED), 3),
        "variables": len(indices),
        "given": int(np.isfinite(misses).sum()),
        "close": int((misses <= TOLERANCE).sum()),
        "exact": not any(result.noise.values()),
    }


def report(rows: list[Row], problems: list[str]) -> str:
    def line(name: str, chosen: list[Row]) -> list[str]:
        column = {key: np.array([row[key] for row in chosen]) for key in chosen[0]}
        return [
            name,
            f"{column['covered'].mean():.0%}",
            f"{np.median(column['width']):.1f}",
            f"{column['given'].sum()} of {column['variables'].sum()}",
            f"{column['close'].sum()}",
            f"{column['exact'].sum()} of {len(chosen)}",
        ]

    rows = [row for row in rows if row["problem"] in problems]
    lines = [line(name, [row for row in rows if row["problem"] == name]) for name in problems]
    header = ["Covered", "Width", "Indices given", "Within 0.15", "Runs with no noise"]
    return markdown(["Problem", *header], [*lines, line("all", rows)])


def main() -> None:
    args = contest.arguments(__doc__, ["kgdet"], REPORTED, TUNING, TABLE)
    contest.play(args, run)
    contest.show(args, "evidence/noise", "claims", report)


if __name__ == "__main__":
    main()
