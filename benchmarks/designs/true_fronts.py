"""What scoring needs of each true front: `python -m benchmarks.designs.true_fronts [PROBLEM …]`."""

import json
import sys
from functools import cache

import numpy as np
from scipy.optimize import minimize

from benchmarks.common.harness import RESULTS, latin_hypercube, rounded
from benchmarks.designs.front_entrants import evolve
from benchmarks.problems.front_problems import PROBLEMS, Problem

REFERENCE = 1.1  # in each objective, once that spans 0 to 1 over the true front
STORE = RESULTS / "true_fronts.json"


@cache
def stored(problem: str) -> dict:
    return json.loads(STORE.read_text())[problem]


def hypervolume(values: np.ndarray, ideal, nadir) -> float:
    import moocore

    scaled = (values - ideal) / np.subtract(nadir, ideal)
    return moocore.hypervolume(scaled, ref=[REFERENCE] * len(ideal)) if len(values) else 0.0


def lost(problem: str, values: np.ndarray) -> float:
    """Return the share of the true front's hypervolume that these rows of objectives lack."""
    front = stored(problem)
    return 1 - hypervolume(values, front["ideal"], front["nadir"]) / front["hypervolume"]


def least(problem: Problem, objective: str) -> np.ndarray:
    """Return the feasible point with the least of one objective, from several SLSQP searches."""
    low, high = np.transpose(problem.bounds)
    scales = {name: abs(value) + 1 for name, value in problem((low + high) / 2).items()}

    def value(u: np.ndarray) -> float:
        return problem(low + u * (high - low))[objective]

    def room(u: np.ndarray) -> np.ndarray:
        excesses = problem.excesses(problem(low + u * (high - low)))
        return -np.divide(excesses, [scales[name] for name in problem.limits])

    box, limits = [(0, 1)] * len(low), {"type": "ineq", "fun": lambda u: room(u) - 1e-9}
    ends = [
        minimize(value, u, method="SLSQP", bounds=box, constraints=limits, tol=1e-12).x
        for u in latin_hypercube(box, 0, 8)
    ]
    return low + min((u for u in ends if (room(u) >= 0).all()), key=value) * (high - low)


def dense_front(problem: Problem) -> np.ndarray:
    """Return the best of a grid over the efficient points, or of all in a long run of NSGA-II."""
    import moocore

    if problem.efficient:
        free = len(problem.objectives) - 1
        grid = np.meshgrid(*[np.linspace(0, 1, round(1e6 ** (1 / free)))] * free)
        points = np.array(problem.efficient(np.reshape(grid, (free, -1))))
    else:
        start = np.random.default_rng(0).uniform(
            *np.transpose(problem.bounds), (300, len(problem.bounds))
        )
        if problem.limits:  # they leave thin ends, which NSGA-II is slow to reach
            start[: len(problem.objectives)] = [least(problem, name) for name in problem.objectives]
        batches = []
        evolve(lambda X: batches.append(X) or problem(X.T), problem, start, 120_000, 0)
        points = np.vstack(batches).T
    values = problem.feasible(problem(points))
    return moocore.filter_dominated(values.round(12))


def summary(front: np.ndarray) -> dict:
    ideal, nadir = ([rounded(end, 8) for end in ends] for ends in (front.min(0), front.max(0)))
    return {
        "ideal": ideal,
        "nadir": nadir,
        "hypervolume": rounded(hypervolume(front, ideal, nadir), 7),
    }


def main() -> None:
    fronts = json.loads(STORE.read_text())
    fronts |= {name: summary(dense_front(PROBLEMS[name])) for name in sys.argv[1:] or PROBLEMS}
    lines = [f'"{name}": {json.dumps(front)}' for name, front in fronts.items()]
    STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
