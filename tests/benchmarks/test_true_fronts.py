import numpy as np
import pytest

from benchmarks.designs.true_fronts import REFERENCE, least, stored
from benchmarks.problems.front_problems import PROBLEMS

# Each objective of these has one basin.
ENGINEERING = ["four-bars-4", "welded-beam-4", "disc-brake-4", "crash-5", "two-bars-3", "i-beam-4"]


@pytest.mark.parametrize("name", ENGINEERING)
def test_the_stored_front_reaches_the_least_of_each_objective(name):
    problem = PROBLEMS[name]
    ideal = [problem(least(problem, objective))[objective] for objective in problem.objectives]
    assert stored(name)["ideal"] == pytest.approx(ideal, rel=1e-4)


def test_the_welded_beam_has_its_published_least_cost():
    assert stored("welded-beam-4")["ideal"][0] == pytest.approx(2.381, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "volume"), [("zdt2-5", REFERENCE**2 - 2 / 3), ("dtlz2-4", REFERENCE**3 - np.pi / 6)]
)
def test_the_stored_hypervolume_is_that_of_the_closed_form(name, volume):
    assert stored(name)["hypervolume"] == pytest.approx(volume, rel=1e-3)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if len(PROBLEMS[name].objectives) == 2])
def test_many_points_come_near_the_stored_hypervolume_and_stay_under_it(name):
    problem, front = PROBLEMS[name], stored(name)
    low, high = np.transpose(problem.bounds)
    cube = np.random.default_rng(0).uniform(-0.2, 1.2, (50_000, len(low))).clip(0, 1)
    values = problem.feasible(problem((low + cube * (high - low)).T))
    scaled = (values - front["ideal"]) / np.subtract(front["nadir"], front["ideal"])
    first, second = scaled[scaled[:, 0].argsort()].clip(max=REFERENCE).T
    volume = np.diff(first, append=REFERENCE) @ (REFERENCE - np.minimum.accumulate(second))
    assert 0.7 < volume / front["hypervolume"] < 1
