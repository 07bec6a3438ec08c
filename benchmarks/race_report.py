"""Redraw the race's tables and figure from the stored rows: `python -m benchmarks.race_report`."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import rankdata

from benchmarks import ablation, suite
from benchmarks.harness import DOCS, RESULTS, interval, markdown, publish, read_rows

PEERS = ("botorch", "optuna", "egobox")
ENTRANTS = ("kgdet", *PEERS, "random")
NAMES = dict(zip(ENTRANTS, ("kgdet", "BoTorch", "Optuna", "egobox", "random"), strict=True))
FLOOR = 1e-8  # BBOB counts anything nearer than this as the optimum
ROWS = read_rows(RESULTS / "race.jsonl")


def regrets(who: str, problem: str, key: str = "regret") -> dict[int, float]:
    rows = (row for row in ROWS if (row["optimiser"], row["problem"]) == (who, problem))
    return {row["seed"]: max(row[key], FLOOR) for row in rows}


def median(who: str, problem: str, key: str = "regret") -> float:
    """Return the median over the race's ten seeds."""
    return float(np.median([r for seed, r in regrets(who, problem, key).items() if seed < 10]))


def log_ratios(ours: dict[int, float], theirs: dict[int, float]) -> np.ndarray:
    return np.log10([ours[seed] / theirs[seed] for seed in sorted(ours.keys() & theirs.keys())])


def against(peer: str, problem: str) -> tuple[float, float, float]:
    """Return the geometric mean of our regret over theirs, paired by seed, with its interval."""
    ratios = log_ratios(regrets("kgdet", problem), regrets(peer, problem))
    return tuple(10 ** np.array(interval(ratios)))


def strongest(problem: str) -> str:
    return min(PEERS, key=lambda peer: median(peer, problem))


def span(ratio: tuple[float, float, float]) -> str:
    return "{:.2g} ({:.2g} to {:.2g})".format(*ratio)


def medians_table(problems: list[str], key: str) -> str:
    lines = []
    for problem in problems:
        values = [median(who, problem, key) for who in ENTRANTS]
        cells = [f"**{v:.3g}**" if v == min(values) else f"{v:.3g}" for v in values]
        paired = [span(against(strongest(problem), problem))] if key == "regret" else []
        lines.append([problem, *cells, *paired])
    paired = ["kgdet ÷ strongest peer"] if key == "regret" else []
    return markdown(["Problem", *NAMES.values(), *paired], lines)


def summary(problems: list[str]) -> str:
    ranks = [
        rankdata([regrets(who, problem)[seed] for who in ENTRANTS])
        for problem in problems
        for seed in set.intersection(*(set(regrets(who, problem)) for who in ENTRANTS))
    ]
    lowest = {p for p in problems if median("kgdet", p) == min(median(w, p) for w in ENTRANTS)}
    level = lowest | {p for p in problems if against(strongest(p), p)[1] <= 1}
    behind = [p for p in problems if all(against(peer, p)[1] > 1 for peer in PEERS)]
    means = ", ".join(map("{} {:.2f}".format, NAMES.values(), np.mean(ranks, axis=0)))
    return (
        f"- Mean rank over all runs: {means}.\n"
        f"- kgdet has the lowest median on {len(lowest)} of {len(problems)} problems, and the "
        f"lowest or a tie within the interval on {len(level)}.\n"
        f"- It is significantly behind all three peers on {len(behind)}.\n"
    )


def paper_table() -> str:
    lines = []
    for problem in list(suite.TUNING)[:5]:
        values = np.array(list(regrets("kgdet", problem).values()))
        quartiles = np.quantile(values, [0.5, 0.25, 0.75])
        lines.append([problem, len(values), "{:.4g} ({:.3g} to {:.3g})".format(*quartiles)])
    return markdown(["Problem", "Seeds", "Median regret (quartiles)"], lines)


def ablation_table() -> str:
    rows, lines = read_rows(RESULTS / "ablation.jsonl"), []
    for change in ablation.CHANGES:
        ratios = {}
        for problem in ablation.PROBLEMS:
            chosen = (r for r in rows if (r["change"], r["problem"]) == (change, problem))
            changed = {row["seed"]: max(row["regret"], FLOOR) for row in chosen}
            ratios[problem] = log_ratios(changed, regrets("kgdet", problem))
        runs = np.concatenate(list(ratios.values()))
        overall = span(10 ** np.array(interval(runs)))
        tally = f"{(runs > 0).sum()} : {(runs < 0).sum()}"
        ends = [pick(ratios, key=lambda problem: ratios[problem].mean()) for pick in (max, min)]
        lines.append([change, overall, tally, *(f"{p} {10 ** ratios[p].mean():.2g}" for p in ends)])
    header = ["Change", "Regret ÷ the default's", "Runs worse : better", "Highest", "Lowest"]
    return markdown(header, lines)


def figure(problems: list[str]) -> Figure:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for who, marker in zip(ENTRANTS[:-1], "osD^", strict=True):
        ratios = [median(who, problem) / median("random", problem) for problem in problems]
        style = {"s": 70, "zorder": 3} if who == "kgdet" else {"s": 30, "alpha": 0.8}
        axes.scatter(ratios, problems, marker=marker, label=NAMES[who], **style)
    axes.set(xscale="log", xlabel="median regret ÷ that of random search (lower is better)")
    axes.set_title("Ten problems that kgdet was not tuned on, ten seeds each")
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def main() -> None:
    reported, tuning = list(suite.REPORTED), list(suite.TUNING)
    figure(reported).savefig(DOCS / "images" / "race.png", dpi=100)
    publish("race", "summary", summary(reported))
    publish("race", "reported", medians_table(reported, "regret"))
    publish("race", "tuning", medians_table(tuning, "regret"))
    publish("race", "half", medians_table(reported, "half"))
    publish("race", "paper", paper_table())
    publish("race", "ablation", ablation_table())


if __name__ == "__main__":
    main()
