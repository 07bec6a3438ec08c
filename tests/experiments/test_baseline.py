"""Arms with a part from BoTorch."""

import pickle
import warnings
from functools import partial

import pytest
import torch
from botorch import acquisition
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from gpytorch.mlls import ExactMarginalLogLikelihood

import kgdet
from kgdet import Arm
from tests.experiments.samples import assert_same, never, small, wavy

STOCK = Arm(acquisition.LogExpectedImprovement, model=SingleTaskGP)


def test_a_warning_of_the_model_is_shown_once():
    def model(X, Y):
        return kgdet.AdaptiveKriging(X, Y - Y.min() + 1, outcome_transform=Log())

    with pytest.warns(UserWarning, match="The warp is off") as caught:
        small(wavy, [(0, 1)] * 2, 11, policies={"a": Arm("random", model=model)}, replicates=2)
    assert len(caught) == 1


def test_a_step_is_botorchs_own_from_the_shared_start_in_the_unit_cube():
    policies = {"ours": "kgcp", "stock": STOCK}
    e = small(lambda X: wavy(X / 10), [(0, 10)] * 2, 11, policies=policies, replicates=2)
    assert torch.equal(e.X["stock"][:, :10], e.X["ours"][:, :10])
    axis = torch.linspace(0, 1, 41, dtype=torch.double)
    grid = torch.cartesian_prod(axis, axis).unsqueeze(-2)
    for X, y, model_y in zip(e.X["stock"] / 10, e.y["stock"], e.model_y["stock"], strict=True):
        Y = -y[:10, None]
        with warnings.catch_warnings(action="ignore"):
            model = SingleTaskGP(X[:10], Y, (1e-6 * Y.var()).expand_as(Y))
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            score = acquisition.LogExpectedImprovement(model, Y.max())
            assert score(X[10:, None]) > score(grid).max() - 0.01
        assert model_y < y.median()


@pytest.mark.slow
def test_every_kind_of_policy_runs_on_every_kind_of_model():
    seen = set()

    def ucb(gp, best, step):
        seen.add((type(gp), step, float(best) == float(gp.train_targets.max())))
        return acquisition.UpperConfidenceBound(gp, beta=4.0)

    policies = {
        "ucb": "ucb",
        "function": ucb,
        "partial": partial(acquisition.UpperConfidenceBound, beta=4.0),
        "named": Arm("ucb", model=partial(kgdet.Kriging, prior=False)),
        "score": Arm(
            lambda gap, s: gap + 2 * s, model=lambda X, Y: kgdet.Kriging(X, Y, prior=False)
        ),
        "bare": acquisition.qLogNoisyExpectedImprovement,
        "ours": Arm(kgdet.AlternatingKGCP, model="adaptive"),
        "sampled": Arm("kgcp", model=kgdet.Kriging, num_samples=3),
        "random": Arm("random", model=SingleTaskGP),
    }
    e = small(bounds=[(0, 1), (0, 1), (2, 2)], budget=11, policies=policies, replicates=1)
    for label in ("function", "partial", "named", "score"):
        torch.testing.assert_close(e.X[label], e.X["ucb"], rtol=0, atol=0.02)
    assert seen == {(kgdet.Kriging, 10, True)}
    assert all(y.isfinite().all() for y in e.model_y.values())


@pytest.mark.slow
def test_a_baseline_repeats_in_any_mode_and_is_carried_on():
    options = {"budget": 11, "policies": [STOCK], "replicates": 1}
    before, e = torch.get_rng_state(), small(**options)
    assert torch.equal(before, torch.get_rng_state())
    with torch.inference_mode():
        tracked = small(track_model=True, **options)
    label = "LogExpectedImprovement on SingleTaskGP"
    assert torch.equal(e.X[label], tracked.X[label])
    opened = pickle.loads(pickle.dumps(e))
    assert_same(small(**options | {"budget": 12, "x0": opened}), small(**options | {"budget": 12}))


def test_a_fit_that_fails_costs_one_step_of_one_replicate():
    def model(X, Y):
        if len(X) == 11:
            raise ModelFittingError
        return kgdet.Kriging(X, Y)

    with pytest.warns(UserWarning, match="cannot be fitted"):
        e = small(policies={0: Arm("ei", model=model)}, replicates=1)
    assert len(e.y[0].unique()) == 12


@pytest.mark.parametrize(
    ("arm", "message"),
    [
        (lambda: acquisition.UpperConfidenceBound, "beta=4.0"),
        (lambda: lambda model, best_f: best_f, "maps a model to"),
        (lambda: lambda gp, best: gp.nothing, "Nor is it a function of"),
        (lambda: Arm("ei", model=dict), "cannot be built and fitted"),
        (lambda: Arm("ei", model="gp"), "model is 'gp'"),
        (lambda: Arm("ei", model=SingleTaskGP, num_samples=5), "cannot be slice-sampled"),
        (lambda: Arm(None), "holds None"),
    ],
)
def test_a_wrong_arm_is_refused_before_any_work(arm, message):
    with pytest.raises(ValueError, match=message):
        small(never, policies={"wrong": arm()})
