import numpy as np
import pytest

from kgdet import plots
from tests.plots.figures import points, star, texts, told
from tests.plots.studies import BOUNDS, DOLLARS, LONG


def test_each_slice_is_the_prediction_through_the_best_point(mixed):
    figure = plots.slices(mixed)
    assert "may break a constraint" in texts(figure)
    panels = {axes.get_xlabel().replace("\n", " "): axes for axes in figure.axes}
    assert list(panels) == list(BOUNDS)
    for name, axes in panels.items():
        x, mean = points(axes, "mean").T
        options = getattr(BOUNDS[name], "options", None)
        values = [options[int(index)] for index in x] if options else x
        expected, deviation = mixed.predict([mixed.x | {name: value} for value in values])
        np.testing.assert_allclose(mean, expected)
        band = np.vstack([path.vertices for path in axes.collections[0].get_paths()])
        assert band[:, 1].max() == pytest.approx((expected + 2 * deviation).max(), rel=1e-3)
        assert star(axes)[1] == mixed.fun
        assert len(points(axes, "failed")) == 1
    assert points(panels[LONG], "mean")[:, 0].tolist() == [step / 4 for step in range(2, 13)]
    assert set(points(panels[LONG], "infeasible")[:, 0]) == {0.5, 0.75}
    assert panels[DOLLARS].get_xscale() == panels["ribs"].get_xscale() == "log"
    for name in ("metal", "bolt"):
        labels = [label.get_text() for label in panels[name].get_xticklabels()]
        assert labels == [str(option) for option in BOUNDS[name].options]


def test_what_the_input_constraints_forbid_is_hatched(ruled):
    for axes, other in zip(plots.slices(ruled).axes, "ba", strict=True):
        (hatched,) = axes.collections[-1].get_paths()
        x = hatched.vertices[:, 0]
        assert x.min() == pytest.approx(1 - ruled.x[other], abs=0.01) and x.max() >= 1


def test_with_no_feasible_point_the_slices_go_through_the_models_optimum():
    result = told([(0, 1)], [([x], (x, 2 - x)) for x in (0.1, 0.4, 0.6, 0.9)], n_constraints=1)
    figure = plots.slices(result)
    assert star(figure.axes[0])[0] == result.x_model[0]
    assert "no point is feasible" in texts(figure)
