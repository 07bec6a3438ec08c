"""Formulas of whole responses beside least-squares solvers."""

from benchmarks.common import contest
from benchmarks.common.contest import by_seed, cell, lower, median, not_behind, verdict
from benchmarks.common.harness import RESULTS, Row, markdown, rounded
from benchmarks.designs.response_entrants import ENTRANTS
from benchmarks.problems.response_problems import PROBLEMS, REPORTED, TUNING, Calibration, LeastMass

NAMES = {
    "text": "kgdet, a text",
    "function": "kgdet, a function",
    "scalar": "kgdet on the value",
    "dfols": "DFO-LS",
    "scipy": "`least_squares`",
    "botorch": "BoTorch, composite",
}
FEW_OUTPUTS = ("epidemic-3", "beam-4")  # BoTorch fits a model to each output
TABLE = RESULTS / "responses.jsonl"


def takes_part(entrant: str, problem: str) -> bool:
    if entrant == "botorch":
        return problem in FEW_OUTPUTS
    return entrant in ("text", "function", "scalar") or isinstance(PROBLEMS[problem], Calibration)


def run(entrant: str, problem: str, seed: int) -> Row:
    task = PROBLEMS[problem]
    contest.warm_up(ENTRANTS[entrant], task)
    results, seconds = contest.timed(ENTRANTS[entrant], task, seed)
    gap = min(map(task.score, results)) - task.optimum
    return {"gap": rounded(gap, 4) if gap < float("inf") else None, "seconds": seconds}


def stronger(rows: list[Row], entrant: str, problem: str) -> str:
    """Name the one of a local solver's two ways to begin that has the lower median."""
    ways = {way: by_seed(rows, way, problem, "gap") for way in (entrant, f"{entrant}-alone")}
    return min(filter(ways.get, ways), key=lambda way: median(ways[way]), default=entrant)


def no_higher(ours: dict, theirs: dict) -> bool:
    """Two that both end on the optimum, to rounding, are level."""
    return not lower(theirs, ours)


def report(rows: list[Row], problems: list[str]) -> str:
    def gaps(entrant: str, problem: str) -> dict[int, float]:
        floor = max(1e-9 * PROBLEMS[problem].optimum, 1e-20)  # the optima have ten digits
        found = by_seed(rows, stronger(rows, entrant, problem), problem, "gap")
        return {seed: max(gap, floor) for seed, gap in found.items()}

    def gap_cell(entrant: str, problem: str) -> str:
        return cell(gaps(entrant, problem)) + "†" * (stronger(rows, entrant, problem) != entrant)

    def seconds_cell(entrant: str, problem: str) -> str:
        return cell(by_seed(rows, stronger(rows, entrant, problem), problem, "seconds"), ".3g")

    def targets(who: str) -> list:
        def against(rivals: list[str], test) -> dict[str, bool]:
            return contest.against(gaps, who, rivals, problems, test)

        near = {
            problem: median(gaps(who, problem)) <= 0.01 * PROBLEMS[problem].optimum
            for problem in problems
            if isinstance(PROBLEMS[problem], LeastMass) and gaps(who, problem)
        }
        return [
            verdict(f"{NAMES[who]}: {target}", *figures)
            for target, *figures in [
                ("below both local solvers on 80%", against(["dfols", "scipy"], lower), 0.8),
                ("the same, or level with them", against(["dfols", "scipy"], no_higher), 0.8),
                ("below BoTorch's composite loop", against(["botorch"], lower)),
                ("never clearly behind kgdet on the value", against(["scalar"], not_behind)),
                ("within 1% of the least mass", near),
            ]
        ]

    def table(write) -> str:
        lines = [
            [name, PROBLEMS[name].budget, f"{PROBLEMS[name].optimum:.4g}"]
            + [write(entrant, name) for entrant in NAMES]
            for name in problems
        ]
        return markdown(["Problem", "Budget", "Optimum", *NAMES.values()], lines)

    return "\n".join(
        [
            "Median gap to the optimum (seeds). † marks a solver that did better from the start's",
            "first point, with the whole budget, than from its best point. A gap under 1e-20,",
            "or under 1e-9 of the optimum, counts as that.\n",
            table(gap_cell),
            "Median CPU seconds a run (seeds).\n",
            table(seconds_cell),
            markdown(contest.VERDICTS, targets("text") + targets("function")),
        ]
    )


def main() -> None:
    args = contest.arguments(__doc__, ENTRANTS, REPORTED, TUNING, TABLE)
    contest.play(args, run, takes_part)
    contest.show(args, "evidence/responses", "responses", report)


if __name__ == "__main__":
    main()
