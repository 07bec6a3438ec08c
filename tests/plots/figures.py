"""Reading what a figure shows."""

from matplotlib.text import Text

import kgdet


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


def texts(figure):
    """Draw the figure, which fails on a name taken for mathtext, and return all its words."""
    figure.draw_without_rendering()
    return " ".join(text.get_text() for text in figure.findobj(Text)).replace("\n", " ")
