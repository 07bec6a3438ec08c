"""Whether to trust a model."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.figure import Figure, FigureBase
from scipy.spatial import KDTree

from kgdet.loop.result import Result, history_of
from kgdet.plots.canvas import BLUE, GREY, RED, Canvas, is_steep, note, stacked
from kgdet.plots.models import pooled
from kgdet.plots.runs import objective_names, true_values
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy

if TYPE_CHECKING:
    from kgdet.models.kriging import Kriging

_LIMIT = 3  # deviations
_LEAST_EXPLAINED = 0.5  # the usual bar for a cross-validated R²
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
    left.vlines(observed, mean - 2 * deviation, mean + 2 * deviation, color=BLUE, alpha=0.25)
    left.set_xlabel(f"observed {predictions.quantity or ''}".strip(), parse_math=False)
    left.set_ylabel("predicted ± 2 deviations")
    left.set_title("Each value, predicted from the others", fontsize="medium")
    right.set(xlabel="predicted", ylabel="error / deviation")
    count = f"{within.sum()} of {len(within)} errors within ±{_LIMIT} deviations"
    right.set_title(count, fontsize="medium")


def verdict(each: list[Predictions], result: Result) -> tuple[str, bool]:
    """Return a sentence on the accuracy of a run's model, and whether to trust that model.

    Of several objectives, it speaks of the one that is predicted worst.
    """
    findings = [(*_finding(predictions, result), predictions.quantity) for predictions in each]
    sentence, share, quantity = min(findings, key=lambda finding: finding[1])
    return sentence + (f" That is for {quantity}." if quantity else ""), share >= _LEAST_EXPLAINED


def _finding(predictions: Predictions, result: Result) -> tuple[str, float]:
    """Return the sentence, and the share of the variance that is explained."""
    space, known = history_of(result).space, predictions.known
    observed, mean, _ = np.array(predictions[:3])[:, known]
    poor = "The model is too poor to trust, and so are its importance and slices"
    needed = max(_FEWEST, 2 + sum(variable.levels > 1 for variable in space.variables))
    cube = space.encode([record.point for record in history_of(result).rows])[known]
    if len(np.unique(cube, axis=0)) < needed:
        return f"{poor}: it needs values at {needed} points or more.", 0.0
    if not np.ptp(observed):
        return f"{poor}: all its values are equal, which shows no variable's effect.", 0.0
    share = _explained(cube, observed, mean)
    amount = f"{np.floor(100 * share):.0f}%" if share >= 0.01 else "none"
    finding = f"predicting each value from the others explains {amount} of their variance."
    return f"{'The model fits' if share >= _LEAST_EXPLAINED else poor}: {finding}", share


def _explained(cube: Array, observed: Array, predicted: Array) -> float:
    """Return R², with each point weighted by the distance to its nearest neighbour.

    Points crowd round the best one and predict each other there, which says little of the rest.
    """
    distinct = KDTree(np.unique(cube, axis=0))
    weights = np.sqrt(distinct.query(cube, k=[2])[0][:, 0])
    centre = np.average(observed, weights=weights**2)
    error, spread = (np.hypot.reduce(weights * (observed - guess)) for guess in (predicted, centre))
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
