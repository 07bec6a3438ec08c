"""Whether to trust a model."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.figure import Figure, FigureBase

from kgdet.loop.result import Result, final_model_of, history_of
from kgdet.plots.canvas import BLUE, GREY, RED, Canvas, is_steep, keep_in_view, note, stacked
from kgdet.plots.models import pooled
from kgdet.plots.runs import objective_names, true_values
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy

if TYPE_CHECKING:
    from kgdet.models.kriging import Kriging

_LIMIT = 3  # deviations
_LEAST_EXPLAINED = 0.5  # the usual bar for a cross-validated R²
_POOR = "The model is too poor to trust, and so are its importance and slices"
_BEST = 2 / 3  # of the runs: a few wild ones among the rest can hide a good fit of these
_FEWEST = 5  # values that can judge a model, even of one variable


class Predictions(NamedTuple):
    """Each value, and what a model of the others predicts: NaN where either is lacking."""

    observed: Array
    mean: Array
    deviation: Array
    quantity: str | None = None  # which of several objectives this is

    @classmethod
    def of_result(cls, result: Result) -> list["Predictions"]:
        """Return those of each objective."""
        names = objective_names(result)
        y = [true_values(result, history_of(result).rows, i) for i in range(len(names))]
        found = np.full((2, len(names), len(result.y)), np.nan)
        if np.isfinite(y[0]).sum() >= 2:
            found = np.reshape(result.leave_one_out(), (2, len(result.y), -1)).swapaxes(1, 2)
        return [*map(cls, y, *found, names if len(names) > 1 else [None])]

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.observed) & np.isfinite(self.mean) & np.isfinite(self.deviation)


def leave_one_out(source: object) -> Figure:
    """Show each training value as the others predict it, and each error in predicted deviations.

    An accurate model keeps to the diagonal on the left. One that knows its own error keeps nearly
    all points within ±3 on the right, with a spread near 1.

    Args:
        source: A `Kriging` model, a fitted `KrigingRegressor`, or a `Result`, which is shown in
            the units of `f`.

    Example:
        >>> plots.leave_one_out(result).savefig("check.png")
    """
    each = Predictions.of_result(source) if isinstance(source, Result) else [_of_model(source)]
    if not each[0].known.any():
        raise ValueError("The model has at most one point, so none predicts it: give more data.")
    figure = Canvas(9, 4 * len(each))
    draw_predictions(figure, each)
    return figure


def draw_predictions(figure: FigureBase, each: list[Predictions]) -> None:
    for part, predictions in zip(stacked(figure, len(each)), each, strict=True):
        _draw_objective(part, predictions)


def _draw_objective(figure: FigureBase, predictions: Predictions) -> None:
    observed, mean, deviation = np.array(predictions[:3])[:, predictions.known]
    if not len(observed):
        note(figure.subplots(), "There are too few values to predict each from the others.")
        return
    # A model of equal values has neither error nor deviation.
    errors = (observed - mean) / np.maximum(deviation, np.spacing(np.abs(observed).max() or 1))
    within = np.abs(errors) <= _LIMIT

    left, right = figure.subplots(1, 2)
    usual = np.quantile(observed, [0.02, 0.98], method="nearest")
    if is_steep(np.append(observed, mean)):
        left.loglog()
        right.semilogx()
    left.plot(*[np.sort(observed)] * 2, color=GREY, linewidth=1)
    right.axhspan(-_LIMIT, _LIMIT, color="0.93")
    right.axhline(0, color=GREY, linewidth=1)
    for rows, color in ((within, BLUE), (~within, RED)):
        left.plot(observed[rows], mean[rows], ".", color=color)
        right.plot(mean[rows], errors[rows], ".", color=color)
    # One very wide interval must not flatten the points.
    left.set_ylim(left.get_ylim())
    if left.get_xscale() == "linear":  # nor one far value
        for axis in (left.xaxis, left.yaxis, right.xaxis):
            keep_in_view(axis, usual, 1.0)
    left.vlines(observed, mean - 2 * deviation, mean + 2 * deviation, color=BLUE, alpha=0.25)
    left.set_xlabel(f"observed {predictions.quantity or ''}".strip(), parse_math=False)
    left.set_ylabel("predicted ± 2 deviations")
    left.set_title("Each value, predicted from the others", fontsize="medium")
    right.set(xlabel="predicted", ylabel="error / deviation")
    count = f"{within.sum()} of {len(within)} errors within ±{_LIMIT} deviations"
    right.set_title(count, fontsize="medium")


def verdict(result: Result) -> tuple[str, bool]:
    """Return a sentence on the accuracy of a run's model, and whether to trust that model.

    Of several objectives, it speaks of the one that is predicted worst.
    """
    model, names = final_model_of(result), objective_names(result)
    assert model is not None
    data, space = model.surrogate.data, model.history.space
    needed = max(_FEWEST, 2 + sum(variable.levels > 1 for variable in space.variables))
    if len(data.points) < needed:
        return f"{_POOR}: it needs values at {needed} points or more.", False
    fewer = ""
    if (count := len(model.history.records)) < len(history_of(result).records):
        fewer = f" It is of {count} of the results, the best and a spread of the others."
    if (equal := np.ptp(data.costs, axis=0) == 0).any():
        which = f" That is for {names[equal.argmax()]}." * (len(names) > 1)
        return f"{_POOR}: all its values are equal, which shows no variable's effect.{which}", False
    observed, predicted = model.cross_validation()
    shares, where = [*map(_explained, observed.T, predicted.T)], "The model fits"
    best = round(_BEST * len(observed))  # they are in the order of their rank
    near = [*map(_explained, observed[:best].T, predicted[:best].T)]
    if min(shares) < _LEAST_EXPLAINED <= min(near) and best >= needed:
        shares, where = near, "The model fits the best two thirds of the runs, and not the worst"
    share, worst = min(shares), int(np.argmin(shares))
    amount = f"{np.floor(100 * share):.0f}%" if share >= 0.01 else "none"
    finding = f"predicting each cluster of runs from the rest explains {amount} of the variance."
    trusted, which = share >= _LEAST_EXPLAINED, f" That is for {names[worst]}." * (len(names) > 1)
    return f"{where if trusted else _POOR}: {finding}{which}{fewer}", trusted


def _explained(observed: Array, predicted: Array) -> float:
    """Return R², or 0 if it is less."""
    if not len(observed) or not np.ptp(observed):
        return 0.0
    error, spread = (np.hypot.reduce(observed - guess) for guess in (predicted, observed.mean()))
    return float(1 - min(error / spread, 1) ** 2)


def _of_model(source: object) -> Predictions:
    model = _kriging(source)
    if model.train_targets.shape[-1] < 2:
        return Predictions(np.empty(0), np.empty(0), np.empty(0))
    means, variances, _ = map(to_numpy, model.latent.leave_one_out())
    # Those are in the units after any `Standardize`, and the warp is in the user's.
    scaling = model.standardization()
    offset, unit = (0.0, 1.0) if scaling is None else (float(part.flatten()[0]) for part in scaling)
    observed = offset + unit * np.atleast_2d(to_numpy(model.train_targets))[0]
    return Predictions(observed, *pooled(model, offset + unit * means, unit**2 * variances)[:2])


def _kriging(source: object) -> "Kriging":
    # Importing BoTorch takes seconds, and the pictures of runs never need it.
    from botorch.utils.transforms import is_ensemble

    from kgdet.models.kriging import Kriging

    model = getattr(source, "model_", source)
    if not isinstance(model, Kriging):
        raise TypeError(
            f"This {type(source).__name__} holds no Kriging model: give a Kriging, a "
            "KrigingRegressor after its fit, or a Result."
        )
    if len(model.batch_shape) > is_ensemble(model):
        raise ValueError(f"The model is a batch of {tuple(model.batch_shape)}: give one model.")
    return model
