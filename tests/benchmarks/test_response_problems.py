import pytest

from benchmarks.problems.response_problems import PROBLEMS

# Most problems have one basin, or nearly.
STARTS = {"antennas-5": 4, "coating-4": 4, "ladder-5": 4, "wall-4": 4, "frame-8": 12, "shaft-5": 12}


@pytest.mark.parametrize("name", PROBLEMS)
def test_local_searches_end_on_the_stated_optimum(name):
    problem = PROBLEMS[name]
    found = problem.search(STARTS.get(name, 2))
    assert found == pytest.approx(problem.optimum, rel=1e-8, abs=1e-18)
