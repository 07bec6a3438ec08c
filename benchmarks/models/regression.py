"""The default models on noisy data, beside two peers."""

import warnings

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

import kgdet
from benchmarks.common import contest
from benchmarks.common.harness import RESULTS, Row, markdown, rounded
from benchmarks.problems import smooth_problems

# Each entrant is a share of noise.
NOISES = {"0%": 0.0, "3%": 0.03, "10%": 0.1, "30%": 0.3}
PAIRS = {"AdaptiveKriging": "SingleTaskGP", "KrigingRegressor": "scikit-learn"}
PER_VARIABLE, PROBES = 15, 300
TABLE = RESULTS / "regression.jsonl"


def run(entrant: str, problem: str, seed: int) -> Row:
    warnings.simplefilter("ignore")
    task, rng = smooth_problems.PROBLEMS[problem], np.random.default_rng(seed)
    (low, high), n = np.transpose(task.bounds), PER_VARIABLE * len(task.bounds)
    unit = rng.random((n + PROBES, len(low)))
    values = np.array([*map(task.smooth, low + unit * (high - low))])
    X, y = unit[:n], values[:n] + NOISES[entrant] * values.std() * rng.standard_normal(n)
    data, new = (torch.tensor(X), torch.tensor(y)[:, None]), torch.tensor(unit[n:])
    adaptive, regressor = kgdet.AdaptiveKriging(*data).fit(), kgdet.KrigingRegressor().fit(X, y)
    if not NOISES[entrant]:
        return dict(zip(PAIRS, (not adaptive.nugget, not regressor.model_.nugget), strict=True))
    stock = SingleTaskGP(*data)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
    kernel = ConstantKernel() * Matern(np.ones(len(low)), nu=2.5) + WhiteKernel()
    white = GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y)
    with torch.no_grad():
        means = {
            "AdaptiveKriging": adaptive.marginals(new)[0].numpy(),
            "SingleTaskGP": stock.posterior(new[:, None]).mean.flatten().numpy(),
            "KrigingRegressor": regressor.predict(unit[n:]),
            "scikit-learn": white.predict(unit[n:]),
        }
    errors = {name: np.sqrt(np.mean((mean - values[n:]) ** 2)) for name, mean in means.items()}
    return {name: rounded(error / values.std(), 3) for name, error in errors.items()}


def report(rows: list[Row], problems: list[str]) -> str:
    def cell(ours: str, noise: str) -> str:
        chosen = [row for row in rows if row["entrant"] == noise and row["problem"] in problems]
        if not NOISES[noise]:
            return f"{sum(row[ours] for row in chosen)} of {len(chosen)} interpolate"
        logs = {problem: [] for problem in problems}
        for row in chosen:
            logs[row["problem"]].append(np.log(row[ours] / row[PAIRS[ours]]))
        ratios = {problem: np.exp(np.mean(each)) for problem, each in logs.items()}
        worst, mean = max(ratios, key=ratios.get), np.exp(np.log([*ratios.values()]).mean())
        return f"{mean:.2f}; at worst {ratios[worst]:.2f}, on {worst}"

    header = ["Noise", *(f"`{ours}` over {theirs}" for ours, theirs in PAIRS.items())]
    return markdown(header, ([noise, *(cell(ours, noise) for ours in PAIRS)] for noise in NOISES))


def main() -> None:
    sets = smooth_problems.REPORTED, smooth_problems.TUNING
    args = contest.arguments(__doc__, NOISES, *sets, TABLE)
    contest.play(args, run)
    contest.show(args, "evidence/noise", "regression", report)


if __name__ == "__main__":
    main()
