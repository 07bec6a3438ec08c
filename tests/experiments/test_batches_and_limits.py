"""Several points in a step, and constraints."""

import math
import pickle

import numpy as np
import pytest
import torch
from botorch import acquisition
from botorch.models import SingleTaskGP
from botorch.test_functions.synthetic import ConstrainedGramacy

from kgdet import Arm, Experiment, plots
from tests.experiments.samples import never, small, wavy

DRAWN_EI = acquisition.qLogExpectedImprovement
LIMITED_EI = acquisition.analytic.LogConstrainedExpectedImprovement


def limited(X):
    """The least feasible value is 0.08, at (0.5, 0.5)."""
    return torch.stack([(X - 0.3).square().sum(-1), 1 - X.sum(-1), X[:, 0] - 0.9], -1)


def test_a_step_takes_q_distinct_points_and_the_last_is_cut():
    rows, names = [], ["kgcp", "ei", "ucb", "alternating", "thompson", "random"]
    e = small(lambda X: rows.append(len(X)) or wavy(X), budget=16, policies=names, q=4)
    assert rows == [30, *[12] * 6, *[6] * 6, *[3] * 6]
    assert all(torch.pdist(X).min() > 1e-6 for each in e.X.values() for X in each)


def test_within_a_batch_the_models_optimum_is_that_of_its_beginning():
    tracked = small(budget=15, q=3, track_model=True).model_y["kgcp"]
    assert (tracked[:, [0, 0, 3]] == tracked[:, [1, 2, 4]]).all()
    assert (tracked[:, 2] != tracked[:, 3]).all() and tracked.shape == (3, 6)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ei", "kgcp", "thompson", DRAWN_EI])
def test_the_stock_loop_takes_earlier_points_as_pending(policy):
    e = small(budget=12, policies={"a": Arm(policy, model=SingleTaskGP)}, q=2, replicates=1)
    assert torch.pdist(e.X["a"][0, 10:]) > 1e-4


@pytest.mark.parametrize(
    "options", [{}, {"model": "adaptive", "q": 2}, {"num_samples": 3}], ids=str
)
def test_the_named_policies_find_the_optimum_on_a_limit(options):
    names = ["kgcp", "ei", "alternating", "random"]
    e = small(
        limited, budget=18, n_constraints=2, optimum=0.08, policies=names, replicates=5, **options
    )
    regret = {label: np.median(v[:, -1]) for label, v in e.measures()["regret"].items()}
    assert max(regret["ei"], regret["alternating"]) < 2e-3 < regret["random"]
    assert 0 <= np.median(e.measures()["opportunity cost"]["kgcp"]) < 5e-3
    torch.testing.assert_close(e.g["ei"], limited(e.X["ei"].flatten(0, 1))[:, 1:].view(5, 18, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "arm",
    [
        Arm(DRAWN_EI, batched=True),
        Arm(LIMITED_EI, batched=True, model="adaptive"),
        Arm("ei", model=SingleTaskGP),
        Arm("alternating", model=SingleTaskGP),
    ],
    ids=["drawn", "closed", "stock", "stock alternating"],
)
def test_botorchs_classes_keep_to_the_limits(arm):
    e = small(limited, budget=12, n_constraints=2, policies={"a": arm}, replicates=2, q=2)
    assert e.g["a"][:, 10].amax(-1).max() < 0.05 and e.y["a"][:, 10].max() < 0.15
    assert e.model_y["a"].min() >= 0.08


def test_a_test_problem_brings_its_constraints():
    e = small(f := ConstrainedGramacy(), None, 11, policies=None)
    assert [*e.g] == ["kgcp", "ei"]
    torch.testing.assert_close(e.g["ei"], -f.evaluate_slack_true(e.X["ei"]))
    assert torch.equal(pickle.loads(pickle.dumps(e)).g["ei"], e.g["ei"])
    with pytest.raises(ValueError, match="ConstrainedGramacy has 2"):
        small(f, None, n_constraints=1)


def test_with_no_feasible_start_it_seeks_feasibility():
    def f(x):
        return x[0], np.hypot(x[0] - 0.8, x[1] - 0.8) - 0.1

    start = 0.5 * np.random.default_rng(0).random((8, 2))
    e = small(f, budget=16, n_constraints=1, pointwise=True, x0=start)
    best = e.measures()["best value"]["kgcp"]
    assert np.isinf(best[:, 7]).all() and (best[:, -1] < 0.9).all()


def test_a_replicate_with_no_feasible_point_is_the_worst():
    y = {
        "a": torch.arange(7.0).double()[:, None].repeat(1, 3),
        "b": torch.full((7, 3), -1.0).double(),
    }
    g = {"a": -torch.ones(7, 3, 1), "b": torch.ones(7, 3, 1)}
    g["a"][0], g["b"][1] = 1, -1
    settings = {"maximize": False, "optimum": -2, "start_size": 1, "budget": 3}
    unknown = dict.fromkeys(y, torch.full((7, 1), math.nan))
    e = Experiment({k: v[..., None] for k, v in y.items()}, y, unknown, g=g, **settings)
    a, b, pair = e.rows()
    assert (a.median, a.mean, b.median, pair.wins, pair.losses) == (6, math.inf, math.inf, 5, 1)
    assert "no feasible point" in str(e) and plots.experiment(e)._repr_png_()


@pytest.mark.parametrize(
    "policy", ["ucb", "thompson", lambda gap, s: gap, acquisition.LogExpectedImprovement]
)
def test_a_policy_that_would_ignore_them_is_refused(policy):
    with pytest.raises(ValueError, match="would ignore the constraints"):
        small(never, n_constraints=1, policies={"own": policy})


def test_the_wrong_count_of_values_is_named():
    with pytest.raises(ValueError, match="return 30 × 2 values"):
        small(limited, n_constraints=1)
