"""BoTorch's acquisition functions, on all replicates at once."""

from functools import partial

import pytest
import torch
from botorch import acquisition
from botorch.models import SingleTaskGP
from botorch.utils.transforms import t_batch_mode_transform
from torch.overrides import TorchFunctionMode

import kgdet
from kgdet import Arm
from kgdet.gp import likelihood
from tests.experiments.samples import assert_same, never, small, wavy

LOG_EI, DRAWN_EI = acquisition.LogExpectedImprovement, acquisition.qLogExpectedImprovement


class Bound(acquisition.analytic.AnalyticAcquisitionFunction):
    @t_batch_mode_transform(expected_q=1)
    def forward(self, X):
        posterior = self.model.posterior(X)
        return (posterior.mean + 2 * posterior.variance.sqrt())[..., 0, 0]


def batched(policy, **options):
    return Arm(policy, batched=True, **options)


@pytest.mark.parametrize("model", ["kriging", "adaptive"])
@pytest.mark.parametrize(
    ("name", "policy", "q"),
    [("ei", LOG_EI, 3), ("ucb", Bound, 3), ("kgcp", kgdet.LogKGCP, 2), ("ei", DRAWN_EI, 1)],
)
def test_a_class_takes_the_points_of_the_named_policy(model, name, policy, q):
    arms = {"named": name, "class": batched(policy)}
    e = small(budget=10 + q, policies=arms, model=model, replicates=7, q=q)
    apart = (e.X["named"] - e.X["class"])[:, 10:].abs().amax(-1)
    assert apart.median(0).values.max() < 1e-2


def test_a_function_gets_one_gaussian_model_of_all_replicates():
    seen = []

    def policy(model, best_f):
        seen.append((model, best_f))
        return LOG_EI(model, best_f)

    e = small(budget=11, policies={"own": batched(policy, model="adaptive")}, replicates=5)
    (model, best_f), X, y = seen[-1], e.X["own"][:, :10], -e.y["own"][:, :10]
    assert isinstance(model, kgdet.Kriging) and model.batch_shape == (5,) and model.warp is None
    torch.testing.assert_close(best_f, y.amax(-1, keepdim=True))
    torch.testing.assert_close(model.posterior(X).mean.amax(-2), best_f, rtol=0, atol=1e-4)


def test_a_batch_of_draws_is_spread_out_and_repeatable():
    first, second = (small(budget=14, policies=[batched(DRAWN_EI)], q=4) for _ in range(2))
    assert_same(first, second)
    assert all(torch.pdist(X[10:]).min() > 1e-3 for X in first.X["qLogExpectedImprovement"])


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda model, best_f: LOG_EI(model, best_f.max()), "depends on other"),
        (lambda model, best_f: LOG_EI(model, best_f.min()), "depends on other"),
        (lambda model, best_f: LOG_EI(model, best_f[0]), "depends on other"),
        (lambda model, best_f: LOG_EI(model, best_f.item()), "fails on a batch"),
        (partial(acquisition.qKnowledgeGradient, num_fantasies=2), "fails on a batch"),
    ],
)
def test_what_mixes_replicates_or_takes_no_batch_is_refused(policy, message):
    with pytest.raises(ValueError, match=f"{message}.*leave out batched=True"):
        small(never, policies={"own": batched(policy)})


@pytest.mark.parametrize(
    "score",
    [lambda g, s: g / g.std() + s / s.max(), lambda g, s: g - g.mean(0), lambda g, s: s / s.min()],
)
def test_a_score_that_mixes_replicates_is_refused(score):
    with pytest.raises(ValueError, match="mixes points and replicates"):
        small(never, policies={"own": score})


def test_only_one_model_of_ours_is_batched():
    with pytest.raises(ValueError, match="needs one of the models"):
        small(never, policies=[batched(LOG_EI)], model=SingleTaskGP)
    with pytest.raises(ValueError, match="with num_samples"):
        small(never, policies=[batched(LOG_EI)], num_samples=4)


def test_a_slow_arm_that_could_be_batched_says_so_once():
    unbatchable = Arm(lambda model, best_f: LOG_EI(model, best_f.item()))
    with pytest.warns(UserWarning, match="'slow'.*batched=True") as caught:
        small(budget=11, policies={"slow": LOG_EI, "other": unbatchable}, replicates=2)
    assert [warning.filename.endswith("samples.py") for warning in caught] == [True]


class Cramped(TorchFunctionMode):
    """A device with no room to factorise more than 3 data sets."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.linalg.cholesky_ex and len(args[0]) > 3:
            raise torch.OutOfMemoryError
        return func(*args, **kwargs or {})


def test_blocks_are_halved_until_they_fit():
    options = {"budget": 11, "policies": ["kgcp", "ei"], "replicates": 5}
    with Cramped():
        cramped = small(wavy, **options)
    for label, X in small(wavy, **options).X.items():
        assert (X - cramped.X[label])[:, -1].abs().median() < 1e-3


def test_blocks_follow_the_free_memory(monkeypatch):
    def sizes(gigabytes, n):
        monkeypatch.setattr(likelihood, "free_memory", lambda _: gigabytes * 10**9)
        return {
            len(range(1000)[b]) for b in likelihood.blocks_of(1000, n, None, torch.device("cpu"))
        }

    assert sizes(40, 40) == {1000} and max(sizes(1, 40)) < 200
    assert 30 < min(sizes(40, 1000)) <= max(sizes(40, 1000)) < 100
