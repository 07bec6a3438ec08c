"""The coarse search, telling basins apart, and leaving one that is used up."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from benchmarks.problems.response_problems import PROBLEMS
from kgdet import Optimizer, Strategy, minimize
from kgdet.goals.problem import Problem
from kgdet.planning import views
from kgdet.planning.fitting import Fitter
from kgdet.planning.landscape import in_basins, in_valley
from kgdet.planning.schedule import Phase
from kgdet.planning.surrogate import Surrogate
from kgdet.records.history import History, Record
from kgdet.records.outputs import Outcome
from kgdet.records.training_set import TrainingSet
from tests.planning.runs import resumed, states

SQUARE = [(0, 1)] * 2


def dented_bowl(x):
    """Rastrigin's function on the unit cube: its least value is 0, and the next is 0.995."""
    z = 8 * (x - 0.37)
    return (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum()


def ackley(x):
    z = 65 * (x - 0.37)
    return (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2)))
        - np.exp(np.cos(2 * np.pi * z).mean())
    )


def history_of(points, values):
    history = History(Problem.of([(0, 1)] * points.shape[1]))
    for point, value in zip(points.tolist(), values, strict=True):
        history.add(Record.of(tuple(point), Outcome.of(value, 0)))
    return history


@pytest.mark.parametrize("hyperparameters", ["mle", "slice"])
def test_the_basins_of_a_double_well_meet_at_its_hill(hyperparameters):
    x = np.linspace(0, 1, 20)
    history = history_of(x[:, None], (x - 0.2) ** 2 * (x - 0.8) ** 2)
    strategy, like = Strategy(hyperparameters=hyperparameters), torch.zeros((), dtype=torch.float64)
    fitter = Fitter(history.space, strategy, {}, like, np.random.default_rng(0))
    surrogate = Surrogate.fit(TrainingSet.of(history), fitter)
    # The far wall is higher than the hill, and so looks down on both wells.
    probes = np.array([[0.05], [0.3], [0.45], [0.6], [0.8], [0.85]])
    inside = in_basins(np.array([[0.2]]), probes, surrogate)
    assert inside.tolist() == [True, True, True, False, False, False]
    assert in_basins(np.array([[0.2], [0.8], [0.1]]), probes, surrogate).all()


@pytest.mark.parametrize(("steepness", "expected"), [(1, False), (1e3, True)])
def test_best_points_along_a_flat_floor_are_a_valley_and_in_a_round_bowl_are_not(
    steepness, expected
):
    along = np.linspace(0.3, 0.7, 31)
    points = np.vstack([np.c_[along, along], np.random.default_rng(0).random((30, 2))])
    a, b = points.T
    history = history_of(points, (a + b - 1) ** 2 + steepness * (a - b) ** 2)
    assert in_valley(views.whole(history)) == expected


@pytest.mark.slow
def test_the_coarse_start_keeps_its_points_apart_on_a_rugged_function(tmp_path):
    nearest = []
    for seed in range(4):  # a few points can look smooth by chance, which ends it early
        X = minimize(ackley, [(0, 1)] * 4, 60, seed=seed, journal=tmp_path / f"{seed}").X
        for i, state in enumerate(states(tmp_path / f"{seed}"), 10):
            if state.phase is Phase.COARSE and not state.bottoms:
                nearest.append(cdist(X[[i]], X[:i]).min())
    assert len(nearest) > 40
    assert min(nearest) > 0.015 * np.sqrt(4)


def test_the_coarse_start_ends_early_on_a_smooth_function(tmp_path):
    result = minimize(lambda x: ((x - 0.3) ** 2).sum(), SQUARE, 50, seed=0, journal=tmp_path / "j")
    assert states(tmp_path / "j")[5].phase is not Phase.COARSE
    assert result.y[:25].min() < 1e-6


@pytest.mark.slow
def test_the_coarse_model_sees_the_funnel_under_the_dents():
    """Ackley's function is 0 at its bottom, over 1.8 in every other dent, and 20 far out."""
    found = sorted(minimize(ackley, [(0, 1)] * 4, 130, seed=seed).fun for seed in range(6))
    assert found[0] < 1
    # One run in twenty-five stays far out, and nearly half do without the coarse model.
    assert found[-2] < 5


def test_a_run_resumes_exactly_through_its_restarts_and_ends_in_its_best_basin(tmp_path):
    def restarts_and_ends_at_a_bottom(seed):
        options, journal = {"budget": 90, "seed": seed}, tmp_path / f"{seed}"
        whole = minimize(dented_bowl, SQUARE, **options)
        parts = resumed(dented_bowl, SQUARE, (20, 31, 13, 7, 19), journal, **options)
        np.testing.assert_array_equal(parts.X, whole.X)
        away = [state.away for state in states(journal)]
        assert not any(away[-13:])
        z = 8 * (whole.x - 0.37)
        return any(away) and np.abs(2 * z + 20 * np.pi * np.sin(2 * np.pi * z)).max() < 0.05

    # One run in five finds a better dent too late to reach its bottom.
    assert any(map(restarts_and_ends_at_a_bottom, range(6)))


def test_a_run_with_no_budget_comes_back_to_its_best_basin(tmp_path):
    def is_called_back_and_leaves_again(seed):
        resumed(dented_bowl, SQUARE, [80], tmp_path / f"{seed}", seed=seed)
        away = [False] * 10 + [state.away for state in states(tmp_path / f"{seed}")]
        assert not any(away[51:60])
        return away[50] and any(away[60:])

    # A run leaves only once its descent stalls, and when that is varies.
    assert any(map(is_called_back_and_leaves_again, range(5)))


def test_the_coarse_search_keeps_away_from_pending_points():
    optimizer = Optimizer(SQUARE, budget=100, seed=0)
    for _ in range(10):
        optimizer.tell(x := optimizer.ask(), dented_bowl(x))
    batch = np.array([optimizer.ask() for _ in range(8)])
    assert np.sort(cdist(batch, batch))[:, 1].min() > 0.05


@pytest.mark.slow
def test_a_fit_that_has_settled_in_the_wrong_basin_leaves_it():
    # Half of all starts lead to a second minimum, at 6e-6. The measurement has no noise.
    beam = PROBLEMS["beam-4"]
    fits = [minimize(beam, beam.bounds, 32, objective=beam.objective, seed=s) for s in range(10)]
    assert sum(fit.fun < 1e-7 for fit in fits) >= 9
