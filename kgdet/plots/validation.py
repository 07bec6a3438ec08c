"""Whether to trust a model."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from kgdet.loop.result import Result
from kgdet.plots.canvas import BLUE, GREY, RED, Canvas
from kgdet.support.arrays import mixture
from kgdet.support.hardware import to_numpy

if TYPE_CHECKING:
    from kgdet.kriging.model import Kriging

_LIMIT = 3


def leave_one_out(source: object) -> Figure:
    """Show each training value as the others predict it, and each error in predicted deviations.

    An accurate model keeps to the diagonal on the left. One that knows its own error keeps nearly
    all points within ±3 on the right, with a spread near 1.

    Args:
        source: A `Kriging` model, a fitted `KrigingRegressor`, or a `Result`. The model of a
            `Result` has a scale of its own, on which larger is better.
    """
    model = _kriging(source)
    means, variances, residuals = (to_numpy(part) for part in model.leave_one_out())
    observed = np.atleast_2d(means + residuals)[0]
    mean, variance = mixture(means, variances)
    deviation = np.sqrt(variance)
    errors = (observed - mean) / deviation
    within = np.abs(errors) <= _LIMIT

    figure = Canvas(9, 4)
    left, right = figure.subplots(1, 2)
    left.axline((observed[0], observed[0]), slope=1, color=GREY, linewidth=1)
    left.vlines(observed, mean - 2 * deviation, mean + 2 * deviation, color=BLUE, alpha=0.25)
    right.axhspan(-_LIMIT, _LIMIT, color="0.93")
    right.axhline(0, color=GREY, linewidth=1)
    for rows, color in ((within, BLUE), (~within, RED)):
        left.plot(observed[rows], mean[rows], ".", color=color)
        right.plot(mean[rows], errors[rows], ".", color=color)
    scale = " (the model's scale)" if isinstance(source, Result) else ""
    left.set(xlabel=f"observed{scale}", ylabel="predicted ± 2 deviations")
    left.set_title("Each value, predicted from the others")
    right.set(xlabel=f"predicted{scale}", ylabel="error / deviation")
    right.set_title(f"{within.sum()} of {len(within)} errors within ±{_LIMIT} deviations")
    return figure


def _kriging(source: object) -> "Kriging":
    # Importing BoTorch takes seconds, and the pictures of runs never need it.
    from botorch.utils.transforms import is_ensemble

    from kgdet.kriging.model import Kriging

    model = source.model if isinstance(source, Result) else getattr(source, "model_", source)
    if not isinstance(model, Kriging):
        raise TypeError(
            f"This {type(source).__name__} holds no Kriging model: give a Kriging, a "
            "KrigingRegressor after its fit, or a Result with successful evaluations."
        )
    if len(model.batch_shape) > is_ensemble(model):
        raise ValueError(f"The model is a batch of {tuple(model.batch_shape)}: give one model.")
    if model.train_targets.shape[-1] < 2:
        raise ValueError("The model has one point, so none is left to predict it: give more data.")
    return model
