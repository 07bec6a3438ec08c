"""Redraw Table 1 and its curves from the stored rows: `python -m benchmarks.paper_report`."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import DOCS, RESULTS, interval, markdown, publish, read_rows, rounded
from benchmarks.paper import BUDGETS, HYPERPARAMETERS, POLICIES

SETUPS = list(itertools.product(POLICIES, HYPERPARAMETERS))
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
ROWS = read_rows(RESULTS / "paper.jsonl")


def column(key: str, problem: str, policy: str, fitting: str) -> np.ndarray:
    wanted = {"problem": problem, "policy": policy, "hyperparameters": fitting}
    return np.array([row[key] for row in ROWS if wanted.items() <= row.items()])


def title(policy: str, fitting: str) -> str:
    return f"{policy.upper()}-{'MLE' if fitting == 'mle' else 'SS'}"


def table() -> str:
    lines = []
    for problem in BUDGETS:
        for setup, published in zip(SETUPS, PUBLISHED[problem].split("; "), strict=True):
            if not len(costs := column("costs", problem, *setup)):
                continue
            mean, low, high = interval(costs[:, -1] + LOG_OFFSET * (problem == "log-hartmann"))
            ours = f"{mean:.3g}" + (f" ({low:.3g} to {high:.3g})" if len(costs) > 1 else "")
            theirs = "{} ({} to {})".format(*published.split())
            seconds = f"{rounded(column('seconds', problem, *setup).mean(), 2):g}"
            average = f"{costs.mean():.3g}"
            lines.append([problem, title(*setup), len(costs), ours, theirs, average, seconds])
    header = ["Problem", "Setup", "Replicates", "kgdet", "The paper", "Along the run", "Seconds"]
    return markdown(header, lines)


def curves() -> Figure:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    for axes, problem in zip(figure.subplots(2, 3).flat, BUDGETS, strict=True):
        for policy, fitting in SETUPS:
            if not len(costs := column("costs", problem, policy, fitting)):
                continue
            steps, colour = np.arange(10, BUDGETS[problem] + 1), f"C{POLICIES.index(policy)}"
            style = "-" if fitting == "mle" else "--"
            axes.plot(steps, costs.mean(axis=0), style, color=colour, label=title(policy, fitting))
        scale = "linear" if problem == "truss" else "log"
        axes.set(title=problem, xlabel="evaluations", ylabel="mean opportunity cost", yscale=scale)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def main() -> None:
    publish("paper", "table", table())
    curves().savefig(DOCS / "images" / "paper.png", dpi=90)


if __name__ == "__main__":
    main()
