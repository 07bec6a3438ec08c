"""Several objectives beside Optuna, BoTorch and NSGA-II."""

from benchmarks.common import contest
from benchmarks.common.contest import by_seed, cell, lower, median, not_behind, verdict
from benchmarks.common.harness import RESULTS, Row, markdown, rounded
from benchmarks.designs.front_entrants import ENTRANTS, stacked
from benchmarks.designs.true_fronts import lost
from benchmarks.problems.front_problems import PROBLEMS, REPORTED, TUNING

NAMES = {
    "kgdet": "kgdet",
    "optuna": "Optuna's `GPSampler`",
    "botorch": "BoTorch's qLogEHVI",
    "nsga2": "NSGA-II",
}
TABLE = RESULTS / "fronts.jsonl"


def run(entrant: str, problem: str, seed: int) -> Row:
    task = PROBLEMS[problem]
    contest.warm_up(ENTRANTS[entrant], task)
    results, seconds = contest.timed(ENTRANTS[entrant], task, seed)
    return {"lost": rounded(lost(problem, task.feasible(stacked(results))), 4), "seconds": seconds}


def report(rows: list[Row], problems: list[str]) -> str:
    def table(key: str, form: str) -> str:
        lines = [
            [name, PROBLEMS[name].kind, PROBLEMS[name].budget]
            + [cell(by_seed(rows, entrant, name, key), form) for entrant in NAMES]
            for name in problems
        ]
        return markdown(["Problem", "Front", "Budget", *NAMES.values()], lines)

    def against(rivals: list[str], key: str, test) -> dict[str, bool]:
        return contest.against(
            lambda *which: by_seed(rows, *which, key), "kgdet", rivals, problems, test
        )

    def halved(ours: dict, theirs: dict) -> bool:
        return median(ours) <= median(theirs) / 2

    both = ["optuna", "botorch"]
    verdicts = [
        verdict(
            "Less lost than both Optuna and BoTorch on 75%", against(both, "lost", lower), 0.75
        ),
        verdict("Clearly more than either on none", against(both, "lost", not_behind)),
        verdict("At most half of Optuna's time", against(["optuna"], "seconds", halved)),
    ]
    return "\n".join(
        [
            "Median share of the true front's hypervolume that is lost (seeds).\n",
            table("lost", ".2%"),
            "Median CPU seconds a run (seeds).\n",
            table("seconds", ".3g"),
            markdown(contest.VERDICTS, verdicts),
        ]
    )


def main() -> None:
    args = contest.arguments(__doc__, ENTRANTS, REPORTED, TUNING, TABLE)
    contest.play(args, run)
    contest.show(args, "evidence/responses", "fronts", report)


if __name__ == "__main__":
    main()
