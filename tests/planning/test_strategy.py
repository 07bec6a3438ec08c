import dataclasses
import pickle

import numpy as np
import pytest

from kgdet import Strategy, minimize
from kgdet.planning.designs import tplhd
from tests.loop.simulators import SQUARE, bowl

OPTIONS = [
    {"policy": "ei"},
    {"policy": "ucb"},
    {"search": "swarm"},
    {"design": "tplhd"},
    {"hyperparameters": "slice", "num_samples": 8},
]


def run(seed=0, **options):
    return minimize(bowl, SQUARE, 14, seed=seed, strategy=Strategy(n_initial=6, **options))


@pytest.fixture(scope="module")
def default():
    return run()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_each_option_changes_the_run_and_finds_the_optimum(options, default):
    results = [run(seed, **options) for seed in range(5)]
    assert not np.array_equal(results[0].X, default.X)
    assert np.median([np.abs(result.x - 0.3).max() for result in results]) < 0.02


def test_n_initial_points_are_chosen_without_the_values(default):
    other = minimize(lambda x: -bowl(x), SQUARE, 7, seed=0, strategy=Strategy(n_initial=6))
    assert (default.X[:7] == other.X).all(axis=1).tolist() == [True] * 6 + [False]


@pytest.mark.parametrize(
    ("policy", "hyperparameters"), [("kgcp", "mle"), ("ucb", "mle"), ("ei", "slice")]
)
def test_the_papers_protocol_starts_from_its_tplhd_and_models_plain_values(policy, hyperparameters):
    strategy = Strategy.paper(policy, hyperparameters)
    assert (strategy.policy, strategy.hyperparameters) == (policy, hyperparameters)
    result = minimize(bowl, [(-1, 2), (-1, 2)], 12, seed=0, strategy=strategy)
    np.testing.assert_allclose(result.X[:10], 3 * tplhd(10, 2) - 1)
    assert result.x_model == pytest.approx([0.3, 0.3], abs=0.05)
    model = result.to_botorch()
    assert (
        model.warp is None and model.train_targets.tolist() == result.y[result.y.argsort()].tolist()
    )


def test_a_strategy_is_frozen_and_pickles_with_its_protocol():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Strategy().policy = "ei"
    paper = pickle.loads(pickle.dumps(Strategy.paper()))
    assert paper == Strategy.paper() != Strategy(design="tplhd", n_initial=10)


@pytest.mark.parametrize(
    "name", ["policy", "hyperparameters", "num_samples", "design", "n_initial", "search"]
)
@pytest.mark.parametrize("value", ["KG", 0])
def test_a_wrong_option_is_named_with_its_value(name, value):
    with pytest.raises(ValueError, match=f"{name} is {value!r}"):
        Strategy(**{name: value})
