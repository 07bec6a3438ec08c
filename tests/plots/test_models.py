from io import BytesIO

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, PosteriorMean
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from scipy.stats import norm

import kgdet
from kgdet import KGCP, AdaptiveKriging, AlternatingKGCP, Kriging, plots
from tests.plots.figures import points, star, titled, told


@pytest.mark.parametrize(
    "build",
    [
        lambda X, Y: Kriging(X, Y, theta=0.3),
        lambda X, Y: Kriging(X, Y, theta=[[0.1], [1.0]]),
        lambda X, Y: SingleTaskGP(X, Y, input_transform=Normalize(1)).eval(),
    ],
    ids=["Kriging", "ensemble", "transformed"],
)
def test_curves_are_the_posterior_and_the_policies_in_the_data_units(wave, build):
    model = build(*wave)
    policies = [KGCP(model), LogExpectedImprovement(model, wave[1].max())]
    top, first, second = plots.model(model, torch.tensor([[9.0], [21.0]]), policies).axes
    x, mean = points(top, "mean").T
    X = torch.tensor(x)[:, None, None]
    with torch.no_grad():
        posterior = model.posterior(X)
        expected = getattr(posterior, "mixture_mean", posterior.mean).ravel()
        s = getattr(posterior, "mixture_variance", posterior.variance).sqrt().ravel()
        scores = policies[0](X), policies[1](X).exp()
    assert top.get_xlim() == (9, 21)
    np.testing.assert_allclose(mean, expected)
    np.testing.assert_allclose(points(top, "data"), torch.hstack(wave))
    band = top.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float((expected + 2 * s).max()))
    for axes, score in zip((first, second), scores, strict=True):
        np.testing.assert_allclose(axes.lines[0].get_ydata(), score, atol=1e-9)
        assert star(axes)[0] == x[score.argmax()]
    assert second.get_ylabel() == "exp(LogExpectedImprovement)"


def test_maps_of_a_slice_put_each_variable_on_its_own_axis():
    X = torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(40, dtype=torch.double)
    X[:3, 1] = 0.5
    Y = -((X[:, :1] - 0.2) ** 2) - (X[:, 2:] - X[:, 1:2] - 0.2) ** 2
    model = Kriging(X, Y, trend="quadratic", theta=1.0)
    bounds = {"a": (0, 1), "b": (0.5, 0.5), "c": (0.3, 1)}
    figure = plots.model(model, bounds, {"greedy": PosteriorMean(model)})
    greedy, mean = titled(figure, "greedy"), titled(figure, "mean")
    assert (greedy.get_xlabel(), greedy.get_ylabel()) == ("a", "c")
    np.testing.assert_allclose(star(greedy), [0.2, 0.7])
    np.testing.assert_array_equal(points(mean, "data"), X[:3, ::2])
    summit = mean.collections[0].get_paths()[-1]
    assert summit.contains_point((0.2, 0.7)) and not summit.contains_point((0.7, 0.4))


def test_a_result_is_shown_in_its_own_names_units_and_scale():
    name = r"cost in $ or \$ of $x_$"  # not valid mathtext
    rows = [({name: x}, np.log10(x / 0.3) ** 2) for x in (1e-3, 0.02, 0.1, 2.0, 10.0)]
    result = told({name: kgdet.Real(1e-3, 100, log=True)}, [*rows, ({name: 100.0}, None)])
    figure = plots.model(result)
    figure.savefig(BytesIO())
    top, below = figure.axes
    x, mean = points(top, "mean").T
    assert (below.get_xlabel(), below.get_xscale()) == (name, "log")
    np.testing.assert_allclose(
        np.interp(points(top, "data")[:, 0], x, mean), result.y[:5], atol=0.1
    )
    assert points(top, "failed")[:, 0].tolist() == [100]
    assert 0.1 < star(below)[0] < 2  # where the minimum hides


def test_a_result_with_an_integer_and_a_named_policy():
    rows = [({"n": n, "$x_$": x}, n - (x - 3) ** 2) for n in (1, 2, 4) for x in (0.0, 2.5, 5.0)]
    bounds = {"n": kgdet.Integer(1, 5), "$x_$": (0, 5)}
    figure = plots.model(told(bounds, rows, maximize=True, strategy=kgdet.Strategy(policy="ucb")))
    figure.savefig(BytesIO())
    n, x = star(titled(figure, "UCB, scaled"))
    assert n in (4, 5) and 2 < x < 4.5


@pytest.mark.parametrize("sign", [1, -1])
def test_a_warped_model_is_shown_by_its_quantiles_with_a_policy_in_its_direction(sign):
    X = torch.tensor([0.0, 0.1, 0.25, 0.45, 0.55, 0.7, 1.0], dtype=torch.double)[:, None]
    Y = -sign * (12 * (X - 0.35) ** 2).exp()
    model = AdaptiveKriging(X, Y, outcome_transform=Standardize(1), maximize=sign > 0).fit(seed=0)
    top, below = plots.model(model, [(0, 1.5)]).axes
    x, median = points(top, "median").T
    with torch.no_grad():
        posterior = model.posterior(torch.tensor(x)[:, None, None])
        low, middle, high = (posterior.quantile(torch.tensor(p)) for p in norm.cdf([-2, 0, 2]))
    np.testing.assert_allclose(median, middle.ravel(), rtol=1e-6)
    band = top.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], [low.min(), high.max()], rtol=1e-4)
    np.testing.assert_allclose(points(top, "data"), torch.hstack([X, Y]))
    assert np.ptp(top.get_ylim()) < 3 * np.ptp(median)
    assert 0.25 < star(below)[0] < 0.45


def test_a_step_to_the_models_optimum_has_its_peak_there(wave):
    model = Kriging(*wave, theta=0.3)
    top, below = plots.model(model, [(10, 20)], AlternatingKGCP(model, remaining=1)).axes
    x, mean = points(top, "mean").T
    assert star(below).tolist() == [x[mean.argmax()], 1]
