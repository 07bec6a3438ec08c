"""The race's problems, all published by others and all posed as minimisation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize

from benchmarks.problems import response_problems, simulators
from kgdet import problems


@dataclass(frozen=True)
class Task:
    f: Callable[[np.ndarray], float]
    bounds: list[tuple[float, float]]
    optimum: float
    budget: int


def paper(name: str, budget: int) -> Task:
    problem = getattr(problems, name)()
    sign = -1 if problem.maximize else 1
    return Task(lambda x: sign * problem(x), problem.bounds, sign * problem.optimum, budget)


def bbob(function: int, d: int, instance: int = 1, budget: int | None = None) -> Task:
    import cocoex

    problem = cocoex.BareProblem("bbob", function, d, instance)
    budget = budget or {2: 40, 5: 50, 10: 60}[d]
    return Task(problem, [(-5.0, 5.0)] * d, problem.best_value(), budget)


def long_runs(instance: int, *problems: tuple[int, str, int]) -> dict[str, Callable[[], Task]]:
    """Name BBOB's (function, title, dimension) at 40 evaluations a variable."""
    return {
        f"f{k}-{title}-{d}-long": partial(bbob, k, d, instance, 40 * d) for k, title, d in problems
    }


def engineering(name: str, budget: int) -> Task:
    """Load a model from SMT. These are monotone or nearly so: local searches find the optimum."""
    import smt.problems

    model = getattr(smt.problems, name)()
    low, high = model.xlimits.T

    def f(x: np.ndarray) -> float:
        return float(model(np.atleast_2d(x)).item())

    starts = np.random.default_rng(0).random((10, len(low)))
    box = [(0, 1)] * len(low)
    ends = [minimize(lambda u: f(low + u * (high - low)), u, bounds=box, tol=1e-14) for u in starts]
    return Task(f, list(zip(low, high, strict=True)), min(end.fun for end in ends), budget)


def simulated(name: str) -> Task:
    simulator = simulators.SIMULATORS[name]
    return Task(simulator, simulator.bounds, simulator.optimum, simulator.budget)


def boiled_down(problem: response_problems.Problem) -> Task:
    """Give only the formula's value of a problem that has whole responses."""
    return Task(
        lambda x: problem.value(problem(x)), problem.bounds, problem.optimum, problem.budget
    )


def padded(task: Callable[[], Task], d: int, budget: int) -> Task:
    """Add variables that do nothing, up to `d` in all."""
    inner = task()
    used = len(inner.bounds)
    bounds = inner.bounds + [(0.0, 1.0)] * (d - used)
    return Task(lambda x: inner.f(x[:used]), bounds, inner.optimum, budget)


def goldstein_price() -> Task:
    def f(x: np.ndarray) -> float:
        a, b = x
        first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
        second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
        return float((1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second))

    return Task(f, [(-2.0, 2.0)] * 2, 3.0, 40)


def six_hump_camel() -> Task:
    def f(x: np.ndarray) -> float:
        a, b = x
        return float((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2)

    return Task(f, [(-3.0, 3.0), (-2.0, 2.0)], -1.0316284534898774, 30)


TUNING: dict[str, Callable[[], Task]] = {
    "branin": partial(paper, "Branin", 20),
    "hartmann": partial(paper, "Hartmann", 40),
    "schwefel": partial(paper, "Schwefel", 100),
    "eggholder": partial(paper, "Eggholder", 100),
    "truss": partial(paper, "Truss", 250),
    "f8-rosenbrock-2": partial(bbob, 8, 2),
    "f10-rotated-ellipsoid-5": partial(bbob, 10, 5),
    "f15-rastrigin-5": partial(bbob, 15, 5),
    "f14-different-powers-10": partial(bbob, 14, 10),
    "borehole-8": partial(engineering, "WaterFlow", 30),
    "goldstein-price-2": goldstein_price,
    "f12-bent-cigar-2": partial(bbob, 12, 2),
    "f21-gallagher-2": partial(bbob, 21, 2),
    "f2-ellipsoid-5": partial(bbob, 2, 5),
    "f9-rotated-rosenbrock-5": partial(bbob, 9, 5),
    "f17-schaffer-5": partial(bbob, 17, 5),
    "f1-sphere-10": partial(bbob, 1, 10),
    "f13-sharp-ridge-10": partial(bbob, 13, 10),
    "f6-sector-2-in-8": partial(padded, partial(bbob, 6, 2), 8, 40),
    "wing-weight-10": partial(engineering, "WingWeight", 30),
}
REPORTED: dict[str, Callable[[], Task]] = {
    "six-hump-camel-2": six_hump_camel,
    "f13-sharp-ridge-2": partial(bbob, 13, 2, 7),
    "f22-gallagher-2": partial(bbob, 22, 2, 7),
    "f8-rosenbrock-5": partial(bbob, 8, 5, 7),
    "f11-discus-5": partial(bbob, 11, 5, 7),
    "f18-schaffer-5": partial(bbob, 18, 5, 7),
    "f2-ellipsoid-10": partial(bbob, 2, 10, 7),
    "f12-bent-cigar-10": partial(bbob, 12, 10, 7),
    "f14-different-powers-3-in-10": partial(padded, partial(bbob, 14, 3, 7, 50), 10, 50),
    "torsion-15": partial(engineering, "TorsionVibration", 40),
}
LONG_VALLEYS = long_runs(
    11,
    (8, "rosenbrock", 4),
    (13, "sharp-ridge", 4),
    (10, "rotated-ellipsoid", 5),
    (6, "sector", 5),
    (12, "bent-cigar", 8),
)
LONG_PEAKS = long_runs(11, (15, "rastrigin", 4), (21, "gallagher", 5), (17, "schaffer", 8))
LONG_TUNING = LONG_VALLEYS | LONG_PEAKS
LONG_REPORTED = long_runs(
    31,
    (9, "rotated-rosenbrock", 4),
    (11, "discus", 5),
    (12, "bent-cigar", 5),
    (14, "different-powers", 8),
    (3, "rastrigin", 4),
    (22, "gallagher", 4),
    (18, "schaffer", 5),
    (15, "rastrigin", 8),
)
IDLE_TUNING: dict[str, Callable[[], Task]] = {
    "f8-rosenbrock-2-in-8": partial(padded, partial(bbob, 8, 2, 11), 8, 40),
    "f13-sharp-ridge-2-in-6": partial(padded, partial(bbob, 13, 2, 11), 6, 40),
    "f10-rotated-ellipsoid-3-in-10": partial(padded, partial(bbob, 10, 3, 11, 50), 10, 50),
    "f15-rastrigin-3-in-10": partial(padded, partial(bbob, 15, 3, 11, 50), 10, 50),
}
SIMULATORS = {name: partial(simulated, name) for name in simulators.SIMULATORS}
MATCHING = response_problems.Minimax(
    simulators.reflection, [(0.2, 5), (0.05, 1.5)] * 2, 40, 0.1576499852
)
REAL_REPORTED = {
    name: partial(boiled_down, response_problems.REPORTED[name])
    for name in ("epidemic-3", "beam-4", "coating-4")
} | {"matching-4": partial(boiled_down, MATCHING)}
ALL = REAL_REPORTED | SIMULATORS | TUNING | IDLE_TUNING | REPORTED | LONG_TUNING | LONG_REPORTED


@cache
def load(name: str) -> Task:
    return ALL[name]()
