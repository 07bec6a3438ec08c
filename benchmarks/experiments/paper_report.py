"""Draw Table 1, its curves and its verdicts from the rows."""

import argparse
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import t, ttest_ind

from benchmarks.common.harness import DOCS, Row, markdown, publish, read_rows, rounded
from benchmarks.experiments.paper import (
    BUDGETS,
    NUM_SAMPLES,
    POLICIES,
    TABLE,
    curve_measure,
    with_interval,
)
from kgdet import Experiment

Setup = tuple[str, str]  # a policy, and a kind of fitting
SETUPS = list(itertools.product(POLICIES, NUM_SAMPLES))
# Table 1 of arXiv:1608.04550, in the order of SETUPS: the mean, and its 95% interval.
PUBLISHED = {
    "branin": "0.006 0.003 0.009; 0.025 0 0.06; 0.008 0.001 0.014; 0.008 0.005 0.010; 0 0 0; 0 0 0",
    "hartmann": "2.12 2.12 2.13; 2.14 2.13 2.15; 2.13 2.13 2.14; 2.13 2.13 2.13; "
    "2.13 2.12 2.13; 2.13 2.12 2.13",
    "schwefel": "124.0 114.8 133.1; 156.2 150.7 179.7; 151.2 140.8 161.7; 154.0 139.4 168.5; "
    "236.9 236.9 236.9; 233.1 233.1 233.1",
    "eggholder": "48.0 42.8 53.2; 60 41.8 78.1; 81.2 65.0 97.3; 46.41 36.3 56.5; "
    "143.3 125.7 160.9; 149.8 132.2 167.4",
    "truss": "1.64 1.44 1.84; 1.17 1.0 1.35; 1.76 1.59 1.92; 1.50 1.31 1.70; "
    "4.63 4.19 5.06; 2.39 2.02 2.76",
}
PUBLISHED["log-hartmann"] = PUBLISHED["hartmann"]
# What the log form's cost gains when it is scored against the plain function's optimum.
LOG_OFFSET = 3.32237 - np.log(3.32237)
EASY, HARD = ["branin", "hartmann", "log-hartmann"], ["schwefel", "eggholder"]
SAME_TIME = 1.1
HOLDS, OPEN, FAILS = "holds", "not shown", "fails"


class Claim(NamedTuple):
    """That the first setup of each pair has the lower cost, or if not `strict` no higher a cost."""

    text: str
    problems: list[str]
    pairs: list[tuple[Setup, Setup]]
    measure: str = "final"
    strict: bool = True


KGCP_AND_EI = [(("kgcp", fitting), ("ei", fitting)) for fitting in NUM_SAMPLES]
KGCP_AND_UCB = [(("kgcp", fitting), ("ucb", fitting)) for fitting in NUM_SAMPLES]
MLE, SAMPLED = ("kgcp", "mle"), ("kgcp", "slice")
CLAIMS = [
    Claim("KGCP is no worse than EI on easy problems", EASY, KGCP_AND_EI, strict=False),
    Claim("With MLE, KGCP ends ahead of EI on hard problems", HARD, KGCP_AND_EI[:1]),
    Claim("KGCP gets there sooner on Schwefel, with MLE", HARD[:1], KGCP_AND_EI[:1], "along"),
    Claim("KGCP gets there sooner on Eggholder", HARD[1:], KGCP_AND_EI, "along"),
    Claim("UCB ends ahead on Branin", EASY[:1], [(b, a) for a, b in KGCP_AND_UCB]),
    Claim("UCB gets stuck on hard problems", [*HARD, "truss"], KGCP_AND_UCB),
    Claim("KGCP ends ahead of EI on the truss", ["truss"], KGCP_AND_EI),
    Claim("Sampling θ helps KGCP on the truss", ["truss"], [(SAMPLED, MLE)]),
    Claim(
        "Sampling θ does not help it on the functions", EASY + HARD, [(MLE, SAMPLED)], strict=False
    ),
]


def chunks_of(rows: list[Row], problem: str, setup: Setup) -> list[Row]:
    wanted = {"problem": problem, "hyperparameters": setup[1]}
    return [row[setup[0]] for row in rows if wanted.items() <= row.items() and setup[0] in row]


def column(rows: list[Row], problem: str, setup: Setup, measure: str) -> np.ndarray:
    """Return a number for each replicate."""
    return np.array([cost for chunk in chunks_of(rows, problem, setup) for cost in chunk[measure]])


def pooled(chunks: list[Row], values: list) -> np.ndarray:
    return np.average(values, axis=0, weights=[len(chunk["final"]) for chunk in chunks])


def title(setup: Setup) -> str:
    return f"{setup[0].upper()}-{'MLE' if setup[1] == 'mle' else 'SS'}"


def table(rows: list[Row]) -> str:
    lines = []
    for problem in BUDGETS:
        for setup, published in zip(SETUPS, PUBLISHED[problem].split("; "), strict=True):
            if not (chunks := chunks_of(rows, problem, setup)):
                continue
            costs = column(rows, problem, setup, "final") + LOG_OFFSET * (problem == "log-hartmann")
            ours = with_interval(Experiment.interval(costs))
            theirs = "{} ({} to {})".format(*published.split())
            along = f"{column(rows, problem, setup, 'along').mean():.3g}"
            seconds = f"{rounded(pooled(chunks, [chunk['seconds'] for chunk in chunks]), 2):g}"
            lines.append([problem, title(setup), len(costs), ours, theirs, along, seconds])
    header = ["Problem", "Setup", "Replicates", "kgdet", "The paper", "Along the run", "Seconds"]
    return markdown(header, lines)


def verdict(low: float, high: float, strict: bool = True) -> str:
    """Judge the claim that a difference with this interval is below zero, or not above it."""
    if low > 0:
        return FAILS
    return HOLDS if high < 0 or (not strict and low <= 0) else OPEN


def unpaired(first: np.ndarray, second: np.ndarray) -> tuple[float, float, float]:
    """Return Welch's interval, for two kinds of fitting, which share only the start."""
    interval = ttest_ind(first, second, equal_var=False).confidence_interval()
    return first.mean() - second.mean(), interval.low, interval.high


def evidence(rows: list[Row], claim: Claim) -> list[list[str]]:
    lines = []
    for problem, pair in itertools.product(claim.problems, claim.pairs):
        first, second = (column(rows, problem, setup, claim.measure) for setup in pair)
        if min(len(first), len(second)) > 1:
            found = (Experiment.paired if pair[0][1] == pair[1][1] else unpaired)(first, second)
            name = f"{problem}, {' − '.join(map(title, pair))}"
            name += ", along the run" * (claim.measure == "along")
            lines.append([name, with_interval(found), verdict(*found[1:], claim.strict)])
    return lines


def evidence_of_time(rows: list[Row]) -> list[list[str]]:
    lines = []
    for fitting in NUM_SAMPLES:
        own = [row for row in rows if row["hyperparameters"] == fitting]
        if len(own) > 1:
            logs = (np.log([row[policy]["seconds"] for row in own]) for policy in ("kgcp", "ei"))
            ratio = np.exp(Experiment.paired(*logs))
            name = f"time, {title(('kgcp', fitting))} / {title(('ei', fitting))}"
            lines.append([name, with_interval(ratio), verdict(*ratio[1:] - SAME_TIME)])
    return lines


def overall(verdicts: list[str]) -> str:
    if len(set(verdicts)) < 2:
        return verdicts[0] if verdicts else "not run"
    return ", ".join(f"{v} in {verdicts.count(v)}" for v in (HOLDS, OPEN, FAILS) if v in verdicts)


def claims(rows: list[Row]) -> str:
    cost = f"KGCP takes at most {SAME_TIME - 1:.0%} more time than EI"
    found = {cost: evidence_of_time(rows)} | {c.text: evidence(rows, c) for c in CLAIMS}
    lines = []
    for text, comparisons in found.items():
        summary = overall([comparison[-1] for comparison in comparisons])
        lines += [[f"**{text}**", "", f"**{summary}**"], *comparisons]
    return markdown(
        ["The paper's claim, and its evidence", "Mean (95% interval)", "Verdict"], lines
    )


def curve(chunks: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    """Return each step's mean over all the chunks, and half the width of its 95% interval."""
    mean = pooled(chunks, [chunk["mean"] for chunk in chunks])
    variance = pooled(chunks, [chunk["variance"] + (chunk["mean"] - mean) ** 2 for chunk in chunks])
    freedom = sum(len(chunk["final"]) for chunk in chunks) - 1
    return mean, t.ppf(0.975, freedom) * np.sqrt(variance / max(freedom, 1))


def curves(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    for axes, problem in zip(figure.subplots(2, 3).flat, BUDGETS, strict=True):
        for setup in SETUPS:
            if not (chunks := chunks_of(rows, problem, setup)):
                continue
            (mean, half), steps = curve(chunks), np.arange(10, BUDGETS[problem] + 1)
            colour, style = f"C{POLICIES.index(setup[0])}", "-" if setup[1] == "mle" else "--"
            axes.plot(steps, mean, style, color=colour, label=title(setup))
            low = np.maximum(mean - half, mean / 3)  # a log axis has no room for zero
            axes.fill_between(steps, low, mean + half, color=colour, alpha=0.12, linewidth=0)
        scale = "log" if problem in EASY else "linear"
        axes.set(
            title=problem,
            xlabel="evaluations",
            ylabel=f"mean {curve_measure(problem)}",
            yscale=scale,
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=Path, default=TABLE)
    if not (rows := read_rows(parser.parse_args().rows)):
        parser.error("there are no rows: run python -m benchmarks.experiments.paper")
    publish("evidence/paper", "table", table(rows))
    publish("evidence/paper", "claims", claims(rows))
    curves(rows).savefig(DOCS / "images" / "paper.png", dpi=90)


if __name__ == "__main__":
    main()
