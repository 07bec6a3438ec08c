import numpy as np

from kgdet import Optimizer, plots
from tests.plots.figures import texts
from tests.plots.studies import LONG


def test_bars_are_the_indices_with_the_largest_on_top(mixed):
    figure = plots.importance(mixed)
    (axes,) = figure.axes
    names = [label.get_text().replace("\n", " ") for label in axes.get_yticklabels()]
    widths = [bar.get_width() for bar in axes.patches]
    assert dict(zip(names, widths, strict=True)) == mixed.importance()
    assert widths == sorted(widths, reverse=True) and axes.yaxis_inverted()
    assert names[0] == LONG
    assert "input constraints" not in texts(figure)


def test_the_picture_says_that_it_follows_the_input_constraints(ruled):
    assert "that the input constraints allow" in texts(plots.importance(ruled))


def test_an_index_that_is_not_known_has_words_in_place_of_a_bar():
    X = np.random.default_rng(0).random((12, 5))
    result = Optimizer([(0, 1)] * 5, x0=X, y0=np.sin(40 * X.sum(axis=1))).result()
    assert texts(plots.importance(result)).count("the runs cannot tell") == 5
