"""A model of one or two variables, with its policies beneath it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.gp.warp import Warp
from kgdet.loop.result import Result, final_model_of, history_of
from kgdet.plots.canvas import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    RED,
    STAR,
    Canvas,
    Style,
    around_model,
    legend_above,
)
from kgdet.plots.runs import modelled
from kgdet.space.space import Space
from kgdet.space.variables import Choice
from kgdet.support.arrays import Array, mixture
from kgdet.support.hardware import to_numpy, to_tensor

_TICKS = {1: 501, 2: 71}  # along each axis, by the number of axes
_BLOCK = 512  # points in one call of a model
_LARGEST_EXPONENT = 20  # a policy whose logarithm peaks beyond it is shown relative to its peak


@dataclass(frozen=True)
class Axis:
    name: str
    ticks: Array
    log: bool


@dataclass(frozen=True)
class View:
    """Values on the grid that `axes` span, in one list with the last axis changing fastest.

    Attributes:
        X: The data's points, with a column for each axis.
        y: The data's values, with NaN for a failure or a penalty.
        centre: The model's mean or, if it is `warped`, its median.
        deviation: Half the width of its one-deviation interval, mapped back through any warp.
        band: The ends of its two-deviation interval, likewise.
    """

    axes: list[Axis]
    X: Array
    y: Array
    centre: Array
    deviation: Array
    band: tuple[Array, Array]
    policies: dict[str, Array]
    warped: bool = False

    @property
    def centre_name(self) -> str:
        return "median" if self.warped else "mean"


def of_result(result: Result) -> View:
    if result.y.ndim > 1:
        raise ValueError("The run has several objectives: use plots.slices or plots.front.")
    space, model = history_of(result).space.designs, final_model_of(result)
    axes, free, grid = _grid(space)
    mean, deviation = result.predict([space.present(tuple(point)) for point in grid])
    assert model is not None  # or `predict` would have refused
    values = model.policy_scores(space.encode(grid))
    X, y = modelled(result)
    data = _in_slice(X[:, : len(space.names)], y, free, grid[0])
    band = mean - 2 * deviation, mean + 2 * deviation
    return View(axes, *data, mean, deviation, band, {f"{model.policy.upper()}, scaled": values})


def of_model(model: Any, bounds: Any, policies: Any) -> View:
    # Importing BoTorch takes seconds, and the pictures of runs never need it.
    from botorch.models.model import Model
    from botorch.utils.transforms import is_ensemble

    from kgdet.acquisition.analytic import KGCP
    from kgdet.models import any_model
    from kgdet.models.adaptive import AdaptiveKriging
    from kgdet.models.any_model import output_of

    if not isinstance(model, Model):
        raise TypeError(f"source is a {type(model).__name__}: give a Result or a BoTorch model.")
    if model.num_outputs != 1 or len(model.batch_shape) > is_ensemble(model):
        raise ValueError("The model has several outputs or batches: give one at a time.")
    if bounds is None:
        raise ValueError("A model needs bounds: give a 2 × d tensor, or a list of (low, high).")
    X = any_model.training_inputs(model, "an exact Gaussian process")
    space = Space(torch.atleast_2d(bounds.T).tolist() if torch.is_tensor(bounds) else bounds)
    if len(space.names) != X.shape[-1]:
        raise ValueError(
            f"bounds has {len(space.names)} variables, but the model has {X.shape[-1]} inputs: "
            "give bounds for each."
        )
    axes, free, grid = _grid(space)
    blocks = to_tensor(grid, X).unsqueeze(-2).split(_BLOCK)

    if policies is None:
        policies = KGCP(model, maximize=not isinstance(model, AdaptiveKriging) or model.maximize)

    with torch.no_grad():
        moments = zip(*map(output_of(model).moments, blocks), strict=True)
        means, deviations = (to_numpy(torch.cat(parts).squeeze(-1)).T for parts in moments)
        scores = dict(_scores(name, policy, blocks) for name, policy in _named(policies).items())
        data = _in_slice(to_numpy(X), _training_values(model), free, grid[0])
    centre, deviation, band = pooled(model, means, deviations**2)
    return View(axes, *data, centre, deviation, band, scores, warped=_warp_of(model) is not None)


def pooled(model: Any, means: Array, variances: Array) -> tuple[Array, Array, tuple[Array, Array]]:
    """Map the members' latent moments to a `View`'s centre, deviation and band."""
    mean, variance = mixture(means, variances)
    s = np.sqrt(variance)
    if (warp := _warp_of(model)) is None:
        return mean, s, (mean - 2 * s, mean + 2 * s)
    # The exact moments are ruled by the warp's long tail, so the quantiles are shown.
    warp = Warp(*(part.flatten()[0] for part in warp))  # the members share it
    m, d = to_tensor(mean, warp.best), to_tensor(s, warp.best)
    parts = *warp.median_and_spread(m, d), warp.inverse(m - 2 * d), warp.inverse(m + 2 * d)
    median, spread, low, high = map(to_numpy, parts)
    return median, spread, (low, high)


def _warp_of(model: Any) -> Warp | None:
    return warp if isinstance(warp := getattr(model, "warp", None), Warp) else None


def _training_values(model: Any) -> Array:
    Y = model.train_targets.unsqueeze(-1)
    if hasattr(model, "outcome_transform"):
        Y = model.outcome_transform.untransform(Y)[0]
    return to_numpy(Y).ravel()


def _scores(name: str, policy: Any, blocks: Sequence[torch.Tensor]) -> tuple[str, Array]:
    """Return a policy's title and values. A logarithm plunges at known points, so it is undone."""
    values = to_numpy(torch.cat([policy(block) for block in blocks]))
    if not getattr(policy, "_log", False):  # BoTorch's only mark of a logarithmic policy
        return name, values
    if abs(values.max()) < _LARGEST_EXPONENT:
        return f"exp({name})", np.exp(values)
    return f"exp({name}),\nscaled", np.exp(values - values.max())


def _named(policies: Any) -> Mapping[str, Any]:
    if isinstance(policies, Mapping):
        return policies
    listed = policies if isinstance(policies, list | tuple) else [policies]
    named = {type(policy).__name__: policy for policy in listed}
    if len(named) < len(listed):
        raise ValueError("Two policies are of one class: give a dict from names to policies.")
    return named


def _grid(space: Space) -> tuple[list[Axis], list[int], Array]:
    """Return the axes, the columns of the variables that vary, and every point of the grid."""
    free = [i for i, variable in enumerate(space.variables) if variable.levels > 1]
    axes, ticks = [], [variable.spread(np.zeros(1)) for variable in space.variables]
    for i in free:
        name, variable = space.names[i], space.variables[i]
        if isinstance(variable, Choice):
            raise ValueError(f"{name!r} is a Choice, which has no axis: use plots.slices.")
        ticks[i] = np.unique(variable.spread(np.linspace(0, 1, _TICKS.get(len(free), 1))))
        axes.append(Axis(name, ticks[i], variable.log))
    if len(free) not in _TICKS:
        raise ValueError(
            f"{len(free)} variables vary, but a picture needs 1 or 2. Use plots.slices or, "
            "for a slice of a BoTorch model, give the others equal bounds."
        )
    grid = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    return axes, free, grid.reshape(-1, len(ticks))


def _in_slice(X: Array, y: Array, free: list[int], held: Array) -> tuple[Array, Array]:
    """Return the data whose other variables are at their held values."""
    rows = np.delete(np.isclose(X, held, rtol=1e-6, atol=0), free, axis=1).all(axis=1)
    return X[rows][:, free], y[rows]


def model(source: Any, bounds: Any = None, policies: Any = None) -> Figure:
    """Show a model of one or two variables, and beneath it each policy with a star at its peak.

    A variable whose bounds are equal is held there, which gives a slice of a larger model. An
    `AdaptiveKriging` with a warp is shown by its median and quantiles.

    Args:
        source: A single-output BoTorch model; or a `Result`, which brings its own bounds and
            policy and is shown in the units of `f`.
        bounds: A `2 × d` tensor as `optimize_acqf` takes it, or bounds as `minimize` takes them.
        policies: An acquisition function, a list of them, or a dict from names to them. By default
            `KGCP(source)`, which maximises unless the model is an `AdaptiveKriging` that minimises.
            A logarithmic one is shown by its exponential.
    """
    if not isinstance(source, Result):
        view = of_model(source, bounds, policies)
    elif bounds is None and policies is None:
        view = of_result(source)
    else:
        raise ValueError("A Result brings its own bounds and policy: leave both out.")
    return _curves(view) if len(view.axes) == 1 else _maps(view)


def _curves(view: View) -> Figure:
    x, X, count = view.axes[0].ticks, view.X[:, 0], len(view.policies)
    figure = Canvas(7, 3.2 + 1.4 * count)
    grid = figure.subplots(1 + count, sharex=True, squeeze=False, height_ratios=[2.2] + [1] * count)
    top, *below = grid[:, 0]
    top.plot(x, view.centre, color=BLUE, label=view.centre_name)
    interval = "95% interval" if view.warped else "± 2 deviations"
    top.fill_between(x, *view.band, color=BLUE, alpha=0.18, linewidth=0, label=interval)
    if view.warped:
        around_model(view.centre, *view.band).apply(top)
    failed = np.isnan(view.y)
    top.plot(X[~failed], view.y[~failed], "o", color="black", markersize=4, label="data")
    if failed.any():
        edge = top.get_xaxis_transform()
        top.plot(X[failed], np.full(failed.sum(), 0.03), "x", c=RED, transform=edge, label="failed")
    top.set_ylabel("value")
    legend_above(top)
    colors = cycle([RED, GREEN, PURPLE, ORANGE])
    for axes, (name, values), color in zip(below, view.policies.items(), colors, strict=False):
        axes.plot(x, values, color=color)
        axes.plot(x[values.argmax()], values.max(), color=color, **STAR)
        axes.set_ylabel(name, parse_math=False)
        axes.margins(y=0.12)
    _label(grid[-1, 0], view.axes)
    return figure


def _maps(view: View) -> Figure:
    rows = 1 + (len(view.policies) + 1) // 2
    figure = Canvas(9, 3.6 * rows)
    _map(figure.add_subplot(rows, 2, 1), view, view.centre_name, view.centre, "viridis")
    _map(figure.add_subplot(rows, 2, 2), view, "deviation", view.deviation, "Blues")
    for place, (name, values) in enumerate(view.policies.items(), 3):
        axes = figure.add_subplot(rows, 2, place)
        _map(axes, view, name, values, "Oranges")
        peak = np.unravel_index(values.argmax(), [len(axis.ticks) for axis in view.axes])
        x, y = (axis.ticks[i] for axis, i in zip(view.axes, peak, strict=True))
        axes.plot(x, y, color="black", markerfacecolor="white", label="peak", **STAR)
    marks = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=marks.values(), loc="outside upper left", ncols=3, frameon=False)
    return figure


def _map(axes: Axes, view: View, title: str, values: Array, colormap: str) -> None:
    x, y = (axis.ticks for axis in view.axes)
    filled = axes.contourf(x, y, values.reshape(len(x), len(y)).T, levels=16, cmap=colormap)
    axes.figure.colorbar(filled, ax=axes)
    failed = np.isnan(view.y)
    dot: Style = {"color": "black", "markeredgecolor": "white", "markersize": 5}
    axes.plot(*view.X[~failed].T, "o", label="data", **dot)
    if failed.any():
        dot.update(color=RED, markersize=9)
        axes.plot(*view.X[failed].T, "X", label="failed", **dot)
    axes.set_title(title, parse_math=False)
    _label(axes, view.axes)


def _label(axes: Axes, variables: list[Axis]) -> None:
    for letter, variable in zip("xy", variables, strict=False):
        scale, limits = "log" if variable.log else "linear", variable.ticks[[0, -1]]
        axes.set(**{f"{letter}scale": scale, f"{letter}lim": limits})
        getattr(axes, f"{letter}axis").set_label_text(variable.name, parse_math=False)
