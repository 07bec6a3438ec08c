"""Redraw the table and figure of regret by workers."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common.harness import DOCS, FLOOR, Row, markdown, publish, read_rows
from benchmarks.designs.race_report import NAMES
from benchmarks.problems import suite
from benchmarks.studies.parallel_regret import OPTIMISERS, TABLE, WORKERS

ROWS = read_rows(TABLE)
ENTRANTS = [who for who in OPTIMISERS if any(row["optimiser"] == who for row in ROWS)]


def runs(who: str, problem: str, workers: int) -> list[Row]:
    wanted = {"optimiser": who, "problem": problem, "workers": workers}
    return [row for row in ROWS if wanted.items() <= row.items()]


def median_regret(rows: list[Row], by: float = np.inf) -> float:
    """Return the median of the least regret found by this round."""
    least = [min((r for when, r in row["falls"] if when <= by), default=np.inf) for row in rows]
    return max(float(np.median(least)), FLOOR)


def table() -> str:
    def medians(who: str, problem: str) -> np.ndarray:
        return np.array([median_regret(runs(who, problem, k)) for k in WORKERS])

    def column(who: str) -> list[str]:
        entered = [problem for problem in suite.REPORTED if runs(who, problem, WORKERS[-1])]
        cells = {p: " / ".join(f"{median:.2g}" for median in medians(who, p)) for p in entered}
        wins = sum(medians("kgdet", p) < medians(who, p) for p in entered)
        seeds = min(len(runs(who, p, k)) for p in entered for k in WORKERS)
        tally = "" if who == "kgdet" else f"{' / '.join(map(str, wins))} of {len(entered)}"
        return [f"{NAMES[who]} ({seeds} seeds)", *(cells.get(p, "") for p in suite.REPORTED), tally]

    names = ["Problem", *suite.REPORTED, "problems where kgdet is lower"]
    header, *lines = zip(names, *map(column, ENTRANTS), strict=True)
    return markdown(header, lines)


def figure() -> Figure:
    figure = Figure(figsize=(12, 5.6), layout="constrained")
    for axes, problem in zip(figure.subplots(2, 5).flat, suite.REPORTED, strict=True):
        for colour, who in enumerate(ENTRANTS):
            for k, style in zip(WORKERS, (":", "--", "-"), strict=True):
                if not (rows := runs(who, problem, k)):
                    continue
                rounds = np.geomspace(1.5, max(row["rounds"] for row in rows), 60)
                regrets = [median_regret(rows, by) for by in rounds]
                axes.loglog(rounds, regrets, style, color=f"C{colour}", label=f"{NAMES[who]}, {k}")
        axes.set_title(problem, fontsize="medium")
        axes.set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
        axes.minorticks_off()
    figure.supxlabel("rounds of wall time")
    figure.supylabel("median regret")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside right center",
        title="workers",
        frameon=False,
    )
    return figure


if __name__ == "__main__":
    figure().savefig(DOCS / "images" / "workers.png", dpi=90)
    publish("evidence/studies", "workers", table())
