"""A run's final model: `to_botorch`, `leave_one_out` and `expected_gain`."""

import math
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from scipy import stats

import kgdet
from kgdet import AdaptiveKriging, Choice, Integer, Kriging, Real, Strategy
from tests.gp.samples import assert_near

MIXED = {
    "gap": Real(1e-6, 1e-3, log=True),
    "ribs": Integer(1, 6),
    "metal": Choice(["steel", "brass", None]),
    "gauge": Choice([0.5, 1.0, 4.0], ordered=True),
    "finish": Choice(["rough", "fine"], ordered=True),
    "held": (2.0, 2.0),
}
BOX = [(-2.0, 3.0), (10.0, 30.0)]


def bracket(x):
    cost = (math.log10(x["gap"]) + 4) ** 2 + (x["ribs"] - 2) ** 2 / 5 + x["gauge"]
    return cost + (x["metal"] == "brass") + 0.3 * (x["finish"] == "fine")


def columns(x):
    if not isinstance(x, dict):
        return list(x)
    metals = [x["metal"] == metal for metal in ("steel", "brass", None)]
    return [x["gap"], x["ribs"], *metals, x["gauge"], x["finish"] == "fine", x["held"]]


def tensor(points):
    return torch.tensor([columns(x) for x in points], dtype=torch.float64)


def steep(x):
    return math.exp(math.sin(x[0]) + (x[0] - 1) ** 2 + ((x[1] - 17) / 6) ** 2)


def fragile(x):
    return None if x[0] > 2 else (steep(x), 0.5 - x[0])


def run(f, bounds, budget, *, direction=kgdet.minimize, **options):
    return direction(f, bounds, budget, seed=0, progress=False, **options)


OLD = {"x0": [[3.5, 20.0], [0.0, 12.0]], "y0": [steep([3.5, 20.0]), steep([0.0, 12.0])]}
RUNS = {
    "steep": lambda: run(steep, BOX, 30),
    "maximised": lambda: run(lambda x: 5 - steep(x), BOX, 14, direction=kgdet.maximize),
    "mixed": lambda: run(bracket, MIXED, 20),
    "constraints and failures": lambda: run(fragile, BOX, 14, n_constraints=1),
    "old data outside": lambda: run(steep, BOX, 12, **OLD),
    "paper": lambda: run(steep, BOX, 14, strategy=Strategy.paper()),
    "mixed paper": lambda: run(bracket, MIXED, 12, strategy=Strategy.paper()),
    "sampled": lambda: run(
        steep, BOX, 12, strategy=Strategy(hyperparameters="slice", num_samples=4)
    ),
}


@pytest.fixture(params=RUNS)
def name(request):
    return request.param


@cache
def finished(name):
    return RUNS[name]()


@pytest.fixture
def result(name):
    return finished(name)


def elsewhere(name, n=30):
    optimizer = kgdet.Optimizer(
        MIXED if "mixed" in name else BOX, seed=9, strategy=Strategy(n_initial=n)
    )
    return optimizer.ask(n)


def test_to_botorch_interpolates_in_the_users_units(result, name):
    model, worked = result.to_botorch(), np.isfinite(result.y)
    assert type(model) is (Kriging if "paper" in name else AdaptiveKriging)
    assert worked.all() != ("failures" in name)
    mean = model.posterior(tensor(result.X)[worked]).mean[..., 0]
    assert_near(mean, torch.tensor(result.y[worked]).expand_as(mean), 1e-6)
    assert_near(result.predict(result.X)[0][worked], result.y[worked], 1e-6)


def test_to_botorch_agrees_with_predict(result, name):
    model, new = result.to_botorch(), elsewhere(name)
    means, variances = map(torch.atleast_2d, model.latent.marginals(tensor(new)))
    mean, s = means.mean(0), (variances.mean(0) + means.var(0, correction=0)).sqrt()
    unwarp = model.warp.inverse if model.warp else torch.clone
    expected = result.predict(new)
    assert_near(unwarp(mean), expected[0], 1e-5)
    assert_near((unwarp(mean + s) - unwarp(mean - s)) / 2, expected[1], 1e-3)


def test_to_botorch_survives_a_pickle_and_a_state_dict(result, name):
    model, new = result.to_botorch(), tensor(elsewhere(name))
    expected = model.latent.posterior(new).mean
    refitted = result.to_botorch().fit(seed=1)
    refitted.load_state_dict(model.state_dict())
    reopened = pickle.loads(pickle.dumps(result)).to_botorch()
    for other in (pickle.loads(pickle.dumps(model)), refitted, reopened):
        assert_near(other.latent.posterior(new).mean, expected, 1e-7)


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.usefixtures("seeded_torch")
def test_to_botorch_serves_optimize_acqf(result, name):
    new = tensor(elsewhere(name))
    score = kgdet.LogKGCP(result.to_botorch(), result.fun, maximize=result.maximize)
    value = optimize_acqf(score, torch.stack(new.aminmax(dim=0)), 1, 6, 512)[1]
    assert value >= score(new[:, None]).max()


def test_leave_one_out_is_the_model_without_that_row(result, name):
    mean, deviation = result.leave_one_out()
    failed = np.isnan(result.y)
    assert mean.shape == deviation.shape == result.y.shape
    np.testing.assert_allclose(mean[failed], result.predict(result.X)[0][failed])
    model, X = result.to_botorch(), tensor(result.X)
    for row in np.flatnonzero(~failed)[:3]:
        without = pickle.loads(pickle.dumps(model.latent))
        inputs, targets = without.train_inputs[0], without.train_targets
        others = (inputs != without.transform_inputs(X)[row]).any(-1)
        without.set_train_data(inputs[others], targets[others], strict=False)
        latent = without.posterior(X[[row]]).mean.mean()
        expected = model.warp.inverse(latent) if model.warp else latent
        assert abs(mean[row] - expected) < 1e-3 * deviation[row]


@pytest.mark.parametrize("name", ["maximised", "old data outside", "paper"])
def test_expected_gain_is_the_largest_expected_improvement(result, name):
    # The peak beside the best point is as narrow as the run happens to have made it.
    near = [result.x + np.linspace(-reach, reach, 101)[:, None] for reach in (1, 0.2, 0.02, 0.002)]
    axes = np.clip([np.linspace(*np.transpose(BOX), 101), *near], *np.transpose(BOX))
    grid = np.vstack([np.stack(np.meshgrid(*axis.T), -1).reshape(-1, 2) for axis in axes])
    model = result.to_botorch()
    model.hyperparameters.variance_is_held.fill_(False)  # the search's own, before any widening
    mean, variance = (t.numpy() for t in model.latent.marginals(torch.tensor(grid)))
    gap, s = (mean - result.fun) * (1 if result.maximize else -1), np.sqrt(variance)
    largest = (gap * stats.norm.cdf(gap / s) + s * stats.norm.pdf(gap / s)).max()
    assert result.expected_gain == pytest.approx(largest, rel=0.05)


@pytest.mark.parametrize("hyperparameters", ["mle", "slice"])
def test_expected_gain_under_constraints_and_failures_has_the_units_of_f(hyperparameters):
    def gain(scale):
        def f(x):
            return (values := fragile(x)) and (scale * values[0], values[1] + 1)

        strategy = Strategy(hyperparameters=hyperparameters, num_samples=4)
        return run(f, BOX, 11, n_constraints=1, strategy=strategy).expected_gain

    assert 0 < gain(1024) / 1024 == pytest.approx(gain(1), rel=1e-3)


def test_expected_gain_is_infinite_while_nothing_is_feasible():
    assert run(lambda x: (steep(x), 1 + x[1]), BOX, 6, n_constraints=1).expected_gain == math.inf


def test_one_result_makes_a_model_and_none_makes_none():
    result = run(steep, BOX, 1)
    assert result.to_botorch().posterior(tensor(result.X)).mean.item() == pytest.approx(result.fun)
    assert np.isnan(result.leave_one_out()[0]).all()
    empty = kgdet.Optimizer(BOX).result()
    assert math.isnan(empty.expected_gain)
    with pytest.raises(ValueError, match="no model"):
        empty.to_botorch()
