"""How often the warning on noisy data is missed, or false: `python -m benchmarks.noise_warning`."""

import warnings
from collections.abc import Callable

import torch
from botorch import test_functions as tf
from torch import Tensor

import kgdet
from benchmarks.harness import RESULTS, Row, fill, markdown, publish, read_rows

TABLE = RESULTS / "noise_warning.jsonl"
SIZES, SEEDS = (20, 40, 80), range(10, 20)
Function = tuple[int, Callable[[Tensor], Tensor]]


def in_cube(f) -> Function:
    return f.dim, lambda X: -f.evaluate_true(f.bounds[0] + X * (f.bounds[1] - f.bounds[0]))


KINDS: dict[str, dict[str, Function]] = {
    "smooth": {
        "sines-1": (1, lambda X: (6 * X).sin().sum(-1)),
        "branin-2": in_cube(tf.Branin()),
        "camel-2": in_cube(tf.SixHumpCamel()),
        "hartmann-3": in_cube(tf.Hartmann(3)),
        "rosenbrock-4": in_cube(tf.Rosenbrock(4)),
    },
    "kinked": {
        "absolute-1": (1, lambda X: -(X - 0.4).abs().sum(-1)),
        "step-2": (2, lambda X: (X[:, 0] > 0.5) + X[:, 1] ** 2),
        "bukin-2": in_cube(tf.Bukin()),
        "maximum-3": (3, lambda X: -(X - 0.4).abs().amax(-1)),
    },
    "rugged": {
        "ackley-2": in_cube(tf.Ackley(2)),
        "eggholder-2": in_cube(tf.EggHolder()),
        "griewank-2": in_cube(tf.Griewank(2)),
        "michalewicz-2": in_cube(tf.Michalewicz(2)),
        "rastrigin-4": in_cube(tf.Rastrigin(4)),
        "levy-4": in_cube(tf.Levy(4)),
    },
}
CASES = [*((kind, 0.0) for kind in KINDS), ("smooth", 0.03), ("smooth", 0.1), ("smooth", 0.3)]


def is_warned(function: Function, noise: float, n: int, seed: int) -> bool:
    """The noise's deviation is a share of the values'."""
    d, f = function
    like = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    y = f(X := torch.rand(n, d, **like))
    y = y + noise * y.std() * torch.randn(n, **like)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kgdet.AdaptiveKriging(X, y.unsqueeze(-1)).fit()
    return any('nugget="mle"' in str(each.message) for each in caught)


def run(kind: str, function: str, noise: float, n: int) -> Row:
    return {"warned": [is_warned(KINDS[kind][function], noise, n, seed) for seed in SEEDS]}


def report(rows: list[Row]) -> str:
    def cell(*case) -> str:
        fits = [w for r in rows if (r["kind"], r["noise"], r["n"]) == case for w in r["warned"]]
        return f"{sum(fits)} of {len(fits)}"

    lines = [[k, f"{noise:.0%}", *(cell(k, noise, n) for n in SIZES)] for k, noise in CASES]
    return markdown(["Functions", "Noise", *(f"Warned at {n} points" for n in SIZES)], lines)


def main() -> None:
    jobs = [
        {"kind": kind, "function": function, "noise": noise, "n": n}
        for kind, noise in CASES
        for function in KINDS[kind]
        for n in SIZES
    ]
    fill(TABLE, run, jobs)
    publish("drop_in", "noise", report(read_rows(TABLE)))


if __name__ == "__main__":
    main()
