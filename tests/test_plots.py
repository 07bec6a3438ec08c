from io import BytesIO

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, PosteriorMean
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize

import kgdet
from kgdet import KGCP, Kriging, plots
from kgdet.problems import Truss


def points(axes, label):
    (line,) = (line for line in axes.lines if line.get_label() == label)
    return line.get_xydata()


def star(axes):
    (line,) = (line for line in axes.lines if line.get_marker() == "*")
    return line.get_xydata()[0]


def titled(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title() == title)
    return axes


def told(bounds, rows, **options):
    optimizer = kgdet.Optimizer(bounds, seed=0, **options)
    for x, y in rows:
        optimizer.tell(x, y)
    return optimizer.result()


@pytest.fixture(scope="module")
def wave():
    X = torch.tensor([10.0, 11.0, 12.5, 14.0, 17.0, 18.5, 20.0], dtype=torch.double)[:, None]
    return X, 100 + 5 * torch.sin(X)


@pytest.mark.parametrize("sign", [1, -1])
def test_progress_tells_each_kind_of_row_apart(sign):
    rows = [(5, -1), (1, 1), None, (3, 0), (1e50, -1), (4, -1)]
    rows = [([i / 10], row and (sign * row[0], row[1])) for i, row in enumerate(rows)]
    old = {"x0": [[2.0], [0.9]], "y0": [(0, -1), (sign * 7, -1)]}
    result = told([(0, 1)], rows, n_constraints=1, maximize=sign < 0, **old)
    (axes,) = plots.progress(result).axes

    def shown(label):
        return (points(axes, label) * [1, sign]).tolist()

    assert shown("out of bounds") == [[-1, 0]]
    assert shown("evaluated") == [[0, 7], [1, 5], [4, 3], [6, 4]]
    assert shown("infeasible") == [[2, 1]]
    assert [points(axes, label)[:, 0].tolist() for label in ("failed", "penalty")] == [[3], [5]]
    best = sign * points(axes, "best so far")[:, 1]
    np.testing.assert_array_equal(best, [np.nan, 7, 5, 5, 5, 3, 3, 3])
    assert np.abs(axes.get_ylim()).max() < 10


def test_a_run_resumed_after_a_mistake_in_f_can_be_drawn(tmp_path):
    call = {"bounds": [(0, 1)], "budget": 8, "seed": 0, "journal": tmp_path / "run.jsonl"}
    with pytest.raises(RuntimeError, match="mistake"):
        kgdet.minimize(lambda x: x.sqr(), **call)
    result = kgdet.minimize(lambda x: x[0] ** 2, **call)
    (axes,) = plots.progress(result).axes
    assert points(axes, "failed")[:, 0].tolist() == [1, 2, 3, 4]
    np.testing.assert_array_equal(points(axes, "evaluated")[:, 1], result.y[4:])
    x, y = points(plots.model(result).axes[0], "data").T
    np.testing.assert_allclose(y, result.X[4:, 0] ** 2)
    np.testing.assert_allclose(y, x**2)


def test_rows_given_on_resuming_are_drawn_with_their_own_values(tmp_path):
    journal = tmp_path / "run.jsonl"
    with kgdet.Optimizer([(0, 1)], journal=journal) as first:
        first.tell([0.5], 5)
    with kgdet.Optimizer([(0, 1)], journal=journal, x0=[[2.0], [0.1]], y0=[20, 1]) as second:
        result = second.result()
    (axes,) = plots.progress(result).axes
    assert points(axes, "out of bounds").tolist() == [[-1, 20]]
    assert sorted(points(plots.model(result).axes[0], "data").tolist()) == [
        [0.1, 1],
        [0.5, 5],
        [2, 20],
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("failures", [0, 2])
def test_progress_of_a_run_with_no_success(failures):
    figure = plots.progress(told([(0, 1)], [([i / 2], None) for i in range(failures)]))
    figure.savefig(BytesIO())
    assert sum(len(line.get_xdata()) for line in figure.axes[0].lines) == failures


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


def test_leave_one_out_shows_what_refitting_gives(wave):
    X, Y = wave
    left, right = plots.leave_one_out(model := Kriging(X, Y, theta=0.3)).axes
    expected = []
    for row in range(len(X)):
        rest = torch.arange(len(X)) != row
        other = Kriging(X[rest], Y[rest], theta=0.3)
        mean, variance = other.marginals(X[[row]])
        s = (variance * model.process_variance / other.process_variance).sqrt()
        expected.append([Y[row].item(), mean.item(), ((Y[row] - mean) / s).item()])
    np.testing.assert_allclose(left.lines[1].get_xydata(), np.array(expected)[:, :2])
    np.testing.assert_allclose(right.lines[1].get_xydata(), np.array(expected)[:, 1:])


@pytest.mark.parametrize("theta", [10.0, [[5.0], [20.0]]])
def test_leave_one_out_singles_out_a_wrong_value(theta):
    X = np.linspace(0, 1, 40)[:, None]
    y = np.sin(3 * X[:, 0])
    y[17] += 1
    regressor = kgdet.KrigingRegressor(theta=theta, nugget=0.1).fit(X, y)
    left, right = plots.leave_one_out(regressor).axes
    assert left.lines[-1].get_xdata() == pytest.approx([y[17]])
    assert right.get_title().startswith("39 of 40")


def test_leave_one_out_of_a_result_leaves_out_failures():
    rows = [([x], np.cos(4 * x)) for x in np.linspace(0, 0.9, 10)]
    left, right = plots.leave_one_out(told([(0, 1)], [*rows, ([1.0], None)])).axes
    assert " of 10 " in right.get_title()
    assert np.corrcoef(*left.lines[1].get_data())[0, 1] > 0.99


def test_truss_shows_the_design_its_response_and_the_caveat():
    x = np.linspace(-0.45, 0.45, 10)
    figure = plots.truss(x)
    structure, response = figure.axes
    np.testing.assert_allclose(
        structure.collections[1].get_segments(), Truss().joints(x)[Truss.beams]
    )

    def band_level(label):
        hertz, level = points(response, label).T
        return 10 * np.log10(np.mean(10 ** (level[(hertz >= 100) & (hertz <= 200)] / 10)))

    assert band_level("plain") - band_level("design") == pytest.approx(7.19, abs=0.05)
    assert "7.19 dB" in figure.get_suptitle()
    assert "reconstruction" in figure.get_supxlabel()


def test_pictures_leave_pyplot_alone_and_show_in_a_notebook(wave):
    before = dict(matplotlib.rcParams), plt.get_fignums()
    figure = plots.model(Kriging(*wave, theta=0.3), [(10, 20)])
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert (dict(matplotlib.rcParams), plt.get_fignums()) == before


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m: plots.progress(m), "give the Result"),
        (lambda m: plots.model("model", [(0, 1)]), "a Result or a BoTorch model"),
        (lambda m: plots.model(m), "needs bounds"),
        (lambda m: plots.model(m, [(0, 1)] * 2), "has 1 inputs"),
        (lambda m: plots.model(m, [(0, 1)], [KGCP(m), KGCP(m)]), "dict from names"),
        (lambda m: plots.model(ModelListGP(m, m), [(0, 1)]), "several outputs"),
        (lambda m: plots.model(told([(0, 1)], [])), "no model"),
        (lambda m: plots.model(told([(0, 1)], []), [(0, 1)]), "its own bounds"),
        (lambda m: plots.model(told([(0, 1)] * 3, [])), "3 variables vary"),
        (lambda m: plots.model(told({"a": kgdet.Choice([1, 2])}, [])), "'a' is a Choice"),
        (lambda m: plots.leave_one_out(kgdet.KrigingRegressor()), "after its fit"),
        (lambda m: plots.leave_one_out(told([(0, 1)], [([0.5], 1.0)])), "one point"),
        (lambda m: plots.truss([0.0, 0.0]), "10 numbers"),
        (lambda m: plots.truss(told(Truss.bounds, [])), "no design"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_reason(wave, draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(Kriging(*wave, theta=0.3))
