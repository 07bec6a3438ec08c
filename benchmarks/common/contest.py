"""What the paired benchmarks share: a command line, timed runs and paired verdicts."""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
from scipy.stats import wilcoxon

from benchmarks.common.harness import Row, fill, latin_hypercube, publish, read_rows, rounded

_WARM = set()


def arguments(
    about: str, entrants: Iterable[str], reported: dict, tuning: dict, table: Path
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--entrants", nargs="+", default=list(entrants), choices=list(entrants))
    parser.add_argument("--problems", nargs="+", choices=list(reported | tuning))
    parser.add_argument("--tuning", action="store_true", help="the other set, from seed 100")
    parser.add_argument("--seeds", type=int, default=10, help="how many")
    parser.add_argument("--first-seed", type=int)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=table)
    parser.add_argument("--beside", nargs="+", type=Path, default=[], help="more rows to report")
    parser.add_argument("--report", action="store_true", help="run nothing")
    parser.add_argument("--publish", action="store_true", help="write the tables into the docs")
    args = parser.parse_args()
    if args.tuning and args.out == table:
        parser.error("--tuning needs --out, to keep its rows from the published ones")
    args.problems = args.problems or list(tuning if args.tuning else reported)
    first = 100 * args.tuning if args.first_seed is None else args.first_seed
    args.seeds = range(first, first + args.seeds)
    return args


def jobs(args: argparse.Namespace) -> list[Row]:
    """List the runs seed by seed, so that an unfinished table is balanced. A report has none."""
    return [
        {"entrant": entrant, "problem": problem, "seed": seed}
        for seed in args.seeds
        for entrant in args.entrants
        for problem in args.problems
        if not args.report
    ]


def play(
    args: argparse.Namespace,
    run: Callable[..., Row],
    takes_part: Callable[[str, str], bool] = lambda entrant, problem: True,
) -> None:
    """Add the runs that the table lacks."""
    wanted = [job for job in jobs(args) if takes_part(job["entrant"], job["problem"])]
    fill(args.out, run, wanted, args.workers)


def rows(args: argparse.Namespace) -> list[Row]:
    found = (row for path in (*args.beside, args.out) for row in read_rows(path))
    return [row for row in found if row["seed"] in args.seeds]


def show(args: argparse.Namespace, page: str, name: str, report: Callable) -> None:
    """Print the report. With `--publish` it also goes into the docs."""
    text = report(rows(args), args.problems)
    if args.publish:
        publish(page, name, text)
    else:
        print(text)


def warm_up(entrant: Callable, problem) -> None:
    """Take a step once in each process, so that no run pays for imports or compilation."""
    if entrant not in _WARM:
        _WARM.add(entrant)
        start = latin_hypercube(problem.bounds, 0)
        entrant(problem, problem, start, len(start) + 2, 0)


def timed(entrant: Callable, problem, seed: int) -> tuple[list, float]:
    """Return all that the simulator gave the entrant within the budget, and the CPU seconds."""
    results = []

    def f(x: np.ndarray):
        results.append(problem(np.asarray(x, dtype=float)))
        return results[-1]

    began = time.process_time()
    entrant(f, problem, latin_hypercube(problem.bounds, seed), problem.budget, seed)
    return results[: problem.budget], rounded(time.process_time() - began, 3)


def by_seed(rows: list[Row], entrant: str, problem: str, key: str) -> dict[int, float]:
    """Return one entrant's figures on one problem. A run without one counts as inf."""
    chosen = (row for row in rows if (row["entrant"], row["problem"]) == (entrant, problem))
    return {row["seed"]: np.inf if row[key] is None else row[key] for row in chosen}


def median(figures: dict[int, float]) -> float:
    return float(np.median(list(figures.values())))


def cell(figures: dict[int, float], form: str = ".2g") -> str:
    return f"{median(figures):{form}} ({len(figures)})" if figures else ""


def paired(ours: dict[int, float], theirs: dict[int, float]) -> np.ndarray:
    """Return two rows of figures, for the seeds that both have."""
    return np.reshape([(ours[seed], theirs[seed]) for seed in ours if seed in theirs], (-1, 2)).T


def lower(ours: dict[int, float], theirs: dict[int, float]) -> bool:
    mine, other = np.median(paired(ours, theirs), axis=1)
    return bool(mine < other)


def not_behind(ours: dict[int, float], theirs: dict[int, float]) -> bool:
    """Say that ours are not clearly higher, by signed ranks of logarithms, two-sided at 5%."""
    excess = np.subtract(*np.log(np.minimum(paired(ours, theirs), 1e300)))
    return not (excess.any() and wilcoxon(excess, alternative="greater").pvalue < 0.025)


def against(
    figures: Callable, who: str, rivals: list[str], problems: list[str], test: Callable
) -> dict[str, bool]:
    """Say, for each problem that they all ran, whether the test holds against every rival."""
    return {
        problem: all(test(figures(who, problem), figures(rival, problem)) for rival in rivals)
        for problem in problems
        if all(figures(who, problem).keys() & figures(rival, problem) for rival in rivals)
    }


def verdict(target: str, holds: dict[str, bool], share: float = 1.0) -> Sequence[str]:
    """Return a table's line on a target that must hold in this share of the cases."""
    if not holds:
        return [target, "not run", "", ""]
    count, misses = sum(holds.values()), [case for case in holds if not holds[case]]
    word = "met" if count >= share * len(holds) else "**missed**"
    return [target, word, f"{count} of {len(holds)}", ", ".join(misses)]


VERDICTS = ["Target", "Verdict", "Holds on", "Fails on"]
