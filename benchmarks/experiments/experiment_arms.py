"""Batched arms beside their stock loops, and policies on draws from the prior.

Run `python -m benchmarks.experiments.experiment_arms`. Rows that exist are kept.
"""

import time
import warnings

import numpy as np
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

import kgdet
from benchmarks.common.harness import RESULTS, Row, fill, markdown, publish, read_rows, rounded
from benchmarks.experiments.experiment import PAGE
from benchmarks.experiments.paper import compact, with_interval
from kgdet.experiments.statistics import contest, median_interval

TABLE = RESULTS / "experiment_arms.jsonl"
BUDGET, BATCHED, ONE_BY_ONE = 22, 100, 24
PRIORS, DRAWS = {2: 25, 4: 50}, 1000  # the budget in so many variables


class OptimisticMean(AnalyticAcquisitionFunction):
    """A class as a user would write it."""

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        posterior = self.model.posterior(X)
        return (posterior.mean + 1.5 * posterior.variance.sqrt())[..., 0, 0]


ARMS = {
    "`LogExpectedImprovement`": (LogExpectedImprovement, 1),
    "`qLogExpectedImprovement`, q = 4": (qLogExpectedImprovement, 4),
    "a user's class": (OptimisticMean, 1),
}


def arm(name: str, batched: bool) -> Row:
    warnings.simplefilter("ignore")
    (policy, q), f = ARMS[name], kgdet.problems.Hartmann()
    options = {"policies": {name: kgdet.Arm(policy, batched=batched)}, "q": q, "seed": 0}
    kgdet.experiment(f, None, 11, replicates=2, **options)  # first calls are slow
    replicates, began = BATCHED if batched else ONE_BY_ONE, time.process_time()
    e = kgdet.experiment(f, None, BUDGET, replicates=replicates, **options)
    seconds = rounded((time.process_time() - began) / replicates, 3)
    return {"seconds": seconds, "regrets": compact(e.measures()["regret"][name][:, -1])}


def prior(dim: int) -> Row:
    f, options = kgdet.problems.GaussianSample(dim), {"policies": ["kgcp", "ei"], "seed": 0}
    e = kgdet.experiment(f, None, PRIORS[dim], replicates=DRAWS, **options)
    return {k: compact(v[:, -1]) for k, v in e.measures()["opportunity cost"].items()}


def run(check: str, **job) -> Row:
    return {"arm": arm, "prior": prior}[check](**job)


def arm_line(stock: Row, batched: Row) -> list[object]:
    theirs, ours = np.array(stock["regrets"]), np.array(batched["regrets"][:ONE_BY_ONE])
    times = [stock["seconds"], batched["seconds"], f"{stock['seconds'] / batched['seconds']:.0f}×"]
    medians = [f"{np.median(each):.3g}" for each in (theirs, ours)]
    return [stock["name"], *times, *medians, f"{contest(theirs - ours).p:.2g}"]


def prior_line(row: Row) -> list[object]:
    kgcp, ei = np.array(row["kgcp"]), np.array(row["ei"])
    means = [f"{each.mean():.3g}" for each in (kgcp, ei)]
    wins, losses, p = contest(ei - kgcp)
    gaps = kgdet.Experiment.paired(kgcp, ei), median_interval(kgcp - ei)
    case = row["dim"], PRIORS[row["dim"]]
    return [*case, *means, *map(with_interval, gaps), f"{wins} : {losses}, p = {p:.2g}"]


def main() -> None:
    jobs = [{"check": "arm", "name": name, "batched": b} for b in (True, False) for name in ARMS]
    fill(TABLE, run, jobs + [{"check": "prior", "dim": dim} for dim in PRIORS])
    rows = read_rows(TABLE)
    arms = {(row["name"], row["batched"]): row for row in rows if row["check"] == "arm"}
    header = ["Acquisition", "Seconds, one by one", "Batched", "Quicker by"]
    header += ["Median regret, one by one", "Batched", "p"]
    lines = [arm_line(arms[name, False], arms[name, True]) for name in ARMS]
    publish(PAGE, "arms", markdown(header, lines))
    header = ["Variables", "Evaluations", "Mean cost, KGCP", "EI", "KGCP − EI, mean"]
    header += ["KGCP − EI, median", "KGCP wins : loses"]
    lines = [prior_line(row) for row in rows if row["check"] == "prior"]
    publish(PAGE, "prior", markdown(header, lines))


if __name__ == "__main__":
    main()
