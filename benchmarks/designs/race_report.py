"""Redraw the race's tables and figure from the stored rows."""

from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import rankdata

from benchmarks.common.harness import DOCS, FLOOR, RESULTS, markdown, publish, read_rows
from benchmarks.designs import ablation
from benchmarks.designs.race import TABLE, seeds_of
from benchmarks.problems import suite
from kgdet import Experiment, problems

PEERS = {
    "botorch": "BoTorch",
    "optuna": "Optuna",
    "egobox": "egobox",
    "pybads": "PyBADS",
    "cobyqa": "COBYQA",
    "lq-cma-es": "lq-CMA-ES",
}
NAMES = {"kgdet": "kgdet", "drop-in": "drop-in", **PEERS, "random": "random"}
CHANGES = {
    "logkgcp": "`SingleTaskGP`, `LogKGCP`",
    "adaptive-logei": "`AdaptiveKriging`, `LogExpectedImprovement`",
    "adaptive-logkgcp": "`AdaptiveKriging`, `LogKGCP`",
    "drop-in": "`AdaptiveKriging`, `AlternatingKGCP`",
}
COMPARED = ["Runs", "Ratio of regrets", "Worse : better", "Highest", "Lowest"]

ROWS = read_rows(TABLE)
REGRETS: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
for row in ROWS + read_rows(RESULTS / "ablation.jsonl"):
    who = row.get("optimiser") or row["change"]
    REGRETS[who, row["problem"]][row["seed"]] = max(row["regret"], FLOOR)


def median(who: str, problem: str) -> float:
    regrets = REGRETS[who, problem]
    return float(np.median([regrets[seed] for seed in regrets if seed < seeds_of(problem)]))


def log_ratios(who: str, other: str, problem: str) -> np.ndarray:
    ours, theirs = REGRETS[who, problem], REGRETS[other, problem]
    return np.log10([ours[seed] / theirs[seed] for seed in sorted(ours.keys() & theirs.keys())])


def geometric(logs: np.ndarray) -> np.ndarray:
    """Return the geometric mean of the ratios, and the ends of its 95% interval."""
    return 10 ** np.array(Experiment.interval(logs))


def span(ratio: np.ndarray) -> str:
    return "{:.2g} ({:.2g} to {:.2g})".format(*ratio)


def limited(who: str, other: str, names: list[str]) -> str:
    """Pool the ratios, each held between 0.1 and 10 so that no problem can swamp the others."""
    logs = np.concatenate([log_ratios(who, other, problem) for problem in names])
    return span(geometric(logs.clip(-1, 1)))


def entered(names: list[str], among=NAMES) -> list[str]:
    return [who for who in among if all(REGRETS[who, problem] for problem in names)]


def strongest(problem: str) -> str:
    return min(entered([problem], PEERS), key=lambda peer: median(peer, problem))


def medians_table(names: list[str]) -> str:
    entrants = [who for who in NAMES if any(REGRETS[who, problem] for problem in names)]
    lines = []
    for problem in names:
        values = {who: median(who, problem) for who in entered([problem])}
        cells = {
            w: f"**{v:.2g}**" if v == min(values.values()) else f"{v:.2g}"
            for w, v in values.items()
        }
        ratio = span(geometric(log_ratios("kgdet", strongest(problem), problem)))
        lines.append(
            [problem.removesuffix("-long"), *(cells.get(who, "") for who in entrants), ratio]
        )
    return markdown(["Problem", *map(NAMES.get, entrants), "kgdet ÷ strongest peer"], lines)


def summary(names: list[str]) -> str:
    entrants = [
        w for w in ("kgdet", *PEERS) if all(len(REGRETS[w, p]) >= seeds_of(p) for p in names)
    ]
    ranks = [
        rankdata([REGRETS[who, problem][seed] for who in entrants])
        for problem in names
        for seed in range(seeds_of(problem))
    ]
    order = sorted(zip(np.mean(ranks, axis=0), entrants, strict=True))
    means = ", ".join(f"{NAMES[who]} {rank:.2f}" for rank, who in order)
    ratios = [median("kgdet", p) / median(strongest(p), p) for p in names]
    behind = [p for p in names if geometric(log_ratios("kgdet", strongest(p), p))[1] > 1]
    return (
        f"- Mean rank over {len(ranks)} runs: {means}.\n"
        f"- kgdet has the lowest median on {sum(r <= 1 for r in ratios)} of {len(names)} problems. "
        f"At worst its median is {max(ratios):.2g} times the best peer's.\n"
        f"- It is significantly behind the strongest peer on {len(behind)}.\n"
    )


def truss_table() -> str:
    lines = []
    for who in entered(["truss"]):
        gains = problems.Truss.optimum - np.array(list(REGRETS[who, "truss"].values()))
        lines.append(
            [
                NAMES[who],
                len(gains),
                "{:.1f} ({:.1f} to {:.1f})".format(*Experiment.interval(gains)),
            ]
        )
    return markdown(["Entrant", "Seeds", "Mean gain, dB"], lines)


def changes_table() -> str:
    lines, names = [], list(suite.REPORTED)
    for who, title in CHANGES.items():
        seeds = set.intersection(*(set(REGRETS[who, problem]) for problem in names))

        def lower(problem: str, who: str = who, seeds: set[int] = seeds) -> bool:
            ours, stock = ([REGRETS[w, problem][s] for s in seeds] for w in (who, "botorch"))
            return np.median(ours) < np.median(stock)

        higher = sum(geometric(log_ratios(who, "botorch", problem))[1] > 1 for problem in names)
        closest = min(r["closest"] for r in ROWS if r["optimiser"] == who and r["problem"] in names)
        counts = f"{sum(map(lower, names))} of {len(names)}", higher
        lines.append([title, len(seeds), limited(who, "botorch", names), *counts, f"{closest:.1g}"])
    header = ["Model and acquisition", "Seeds", "Regret ÷ the stock loop's", "Lower median"]
    return markdown([*header, "Significantly higher", "Closest two points"], lines)


def comparison(who: str, other: str, names: list[str]) -> list[object]:
    """Return the cells under `COMPARED`."""
    logs = {problem: log_ratios(who, other, problem) for problem in names}
    runs = np.concatenate(list(logs.values()))
    ends = [pick(logs, key=lambda problem: logs[problem].mean()) for pick in (max, min)]
    extremes = [f"{p.removesuffix('-long')} {10 ** logs[p].mean():.2g}" for p in ends]
    tally = f"{(runs > 0).sum()} : {(runs < 0).sum()}"
    return [len(runs), limited(who, other, names), tally, *extremes]


def ablation_table() -> str:
    lines = [
        [change, kind, *comparison(change, "kgdet", ablation.KINDS[kind])]
        for change, (_, kinds) in ablation.CHANGES.items()
        for kind in kinds
    ]
    return markdown(["Change", "Problems", *COMPARED], lines)


def figure(groups: dict[str, list[str]]) -> Figure:
    figure = Figure(figsize=(8.5, 7.8), layout="constrained")
    panels = figure.subplots(
        len(groups), sharex=True, height_ratios=list(map(len, groups.values()))
    )
    for axes, (title, names) in zip(panels, groups.items(), strict=True):
        labels = [name.removesuffix("-long") for name in names]
        for i, (who, marker) in enumerate(zip(["kgdet", *PEERS], "osD^vPX", strict=True)):
            if who in entered(names):
                ratios = [median(who, problem) / median("random", problem) for problem in names]
                style = {"s": 80, "zorder": 3} if who == "kgdet" else {"s": 30, "alpha": 0.8}
                axes.scatter(
                    ratios, labels, marker=marker, color=f"C{i}", label=NAMES[who], **style
                )
        axes.set(xscale="log", title=title)
        axes.invert_yaxis()
        axes.grid(axis="y", alpha=0.3)
    panels[-1].set_xlabel("median regret ÷ that of random search (lower is better)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def main() -> None:
    halves = suite.REPORTED, suite.LONG_REPORTED, suite.REAL_REPORTED
    short, long, real = map(list, halves)
    groups = {
        "real simulators": real,
        "30 to 60 evaluations": short,
        "40 evaluations a variable": long,
    }
    figure(groups).savefig(DOCS / "images" / "race.png", dpi=100)
    for name, names in {"real": real, "short": short, "long": long}.items():
        publish("evidence/race", name, f"{summary(names)}\n{medians_table(names)}")
    publish("evidence/race", "tuning", medians_table([*ablation.SHORT, *suite.LONG_TUNING]))
    publish("evidence/race", "truss", truss_table())
    publish("evidence/race", "ablation", ablation_table())
    publish("evidence/drop_in", "changes", changes_table())


if __name__ == "__main__":
    main()
