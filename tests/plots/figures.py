"""Reading what a figure shows."""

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
