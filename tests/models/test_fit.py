"""`fit` from an earlier model, and on a batch of data sets."""

from functools import partial
from statistics import median

import pytest
import torch
from botorch.models.transforms import Normalize, Standardize
from torch.overrides import TorchFunctionMode

from kgdet import AdaptiveKriging, Kriging
from tests.gp.samples import assert_near, data, log_density, points, steep, steep_data, wave

both_classes = pytest.mark.parametrize("kind", [Kriging, AdaptiveKriging])
X = data(24)[0]
Y = steep(X)
BATCH_X = points(3, 24, 2)


class Calls(TorchFunctionMode):
    count = factorisations = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += 1
        if func is torch.linalg.cholesky_ex:
            self.factorisations += args[0].shape[:-2].numel()
        return func(*args, **kwargs or {})


def calls_of(f):
    with Calls() as calls:
        f()
    return calls


def assert_as_likely(model, cold, slack=0.5):
    assert (log_density(model) > log_density(cold) - slack).all()


@both_classes
@pytest.mark.parametrize("X", [X, BATCH_X], ids=["one", "batch"])
def test_a_chain_of_warm_starts_ends_as_well_as_a_cold_fit(kind, X):
    model = None
    for n in range(8, 25, 2):
        model = kind(X[..., :n, :], steep(X[..., :n, :])).fit(start=model)
    assert_near(model.posterior(X).mean, steep(X), 1e-6)
    assert_as_likely(model, kind(X, steep(X)).fit(), slack=2)  # the family may lag a step or two


@both_classes
def test_a_warm_start_saves_work_and_leaves_the_earlier_model_alone(kind):
    losses = []
    for n in (50, 55, 60):
        X, Y = steep_data(n)
        earlier = kind(X[:-1], Y[:-1]).fit()
        theta = earlier.theta
        warm, cold = kind(X, Y), kind(X, Y)
        work = calls_of(partial(warm.fit, start=earlier)).factorisations
        assert 0 < work < 0.7 * calls_of(cold.fit).factorisations
        assert earlier.theta.equal(theta)
        losses.append((log_density(cold) - log_density(warm)).item())
    # Near 60 points the matrix is singular to rounding, and one likelihood can jump by tens.
    assert median(losses) < 0.5


STARTS = {
    "plain": lambda X, Y: Kriging(X, Y).fit(),
    "adaptive": lambda X, Y: AdaptiveKriging(X, Y).fit(),
    "unfitted": AdaptiveKriging,
    "no warp": lambda X, Y: AdaptiveKriging(X, Y, warp=False).fit(),
    "the other way": lambda X, Y: AdaptiveKriging(X, Y, maximize=False).fit(),
    "isotropic": lambda X, Y: Kriging(X, Y, isotropic=True, nu=1.5, nugget="mle").fit(),
    "ensemble": lambda X, Y: AdaptiveKriging(X, Y, num_samples=3).fit(),
    "other units": lambda X, Y: AdaptiveKriging(X, Y, None, Normalize(2), Standardize(1)).fit(),
}


@both_classes
@pytest.mark.parametrize("start", STARTS)
def test_any_model_of_the_problem_is_a_good_start(kind, start):
    wide, tall = 300 * X, 1e4 * Y
    model = kind(wide, tall).fit(start=STARTS[start](wide[:-1], tall[:-1]))
    assert_as_likely(model, kind(wide, tall).fit())


@both_classes
@pytest.mark.parametrize("X", [X, BATCH_X], ids=["one", "batch"])
def test_an_ensemble_from_a_warm_start_samples_the_same_density(kind, X):
    earlier = kind(X[..., :-1, :], steep(X[..., :-1, :]), num_samples=4).fit()
    warm, cold = (kind(X, steep(X), num_samples=10).fit(start=s) for s in (earlier, None))
    assert (log_density(warm).mean(-1) > log_density(cold).mean(-1) - 2).all()
    assert (warm.theta.log().std(-2) > 0.01).all()


def test_one_model_starts_a_whole_batch():
    model = AdaptiveKriging(BATCH_X, steep(BATCH_X)).fit(start=AdaptiveKriging(X, Y).fit())
    assert_as_likely(model, AdaptiveKriging(BATCH_X, steep(BATCH_X)).fit())


@pytest.mark.parametrize(
    ("start", "error", "message"),
    [
        (Kriging(*data(d=3)), ValueError, "start has 3 inputs"),
        (Kriging(BATCH_X, wave(BATCH_X)), ValueError, r"batch shape \(3,\)"),
        (Kriging(X, Y).state_dict(), TypeError, "give an earlier Kriging"),
    ],
)
def test_a_start_from_another_problem_is_refused(start, error, message):
    with pytest.raises(error, match=message):
        Kriging(X, Y).fit(start=start)


@both_classes
@pytest.mark.parametrize("num_samples", [None, 2])
def test_the_calls_of_a_fit_do_not_grow_with_the_batch(kind, num_samples):
    X = points(16, 12, 2)
    few, many = (calls_of(kind(x, wave(x), num_samples=num_samples).fit) for x in (X[:2], X))
    assert many.count < 2 * few.count


@both_classes
def test_a_bad_data_set_harms_no_other(kind):
    bad_X = BATCH_X.clone()
    bad_X[1], bad_X[2, 1:, 0] = bad_X[1, 0], 0.5  # one point; and points on a line
    bad_Y = torch.stack([0 * Y + 3, 0 * Y - 1, 1e100 * bad_X[2, :, 1:]])
    batch = kind(torch.cat([X[None], bad_X]), torch.cat([Y[None], bad_Y])).fit()
    assert_near(log_density(batch)[0], log_density(kind(X, Y).fit()), 0.01)
    for i, values in enumerate([Y, *bad_Y]):
        assert_near(batch.posterior(torch.cat([X[None], bad_X])).mean[i], values, 1e-6)


def test_blocks_of_a_large_batch_join_in_order():
    X = points(2, 130, 11, 1)
    Y = steep(X) * torch.arange(1, 261).view(2, 130, 1, 1)
    batch = AdaptiveKriging(X, Y).fit()
    for block in range(2):
        rows = [*range(0, 130, 13), 129]
        alone = [log_density(AdaptiveKriging(X[block, i], Y[block, i]).fit()) for i in rows]
        # With a few data sets, rounding decides which of the two fits ends far likelier.
        assert (log_density(batch)[block, rows] - torch.stack(alone)).median() > -0.5
