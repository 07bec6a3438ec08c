import pytest

from kgdet import plots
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
    assert "whole box" not in texts(figure)


def test_the_picture_says_that_input_constraints_are_ignored(ruled):
    with pytest.warns(UserWarning, match="whole box"):
        assert "ignoring the input constraints" in texts(plots.importance(ruled))
