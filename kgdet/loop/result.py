"""What a run found."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kgdet.planning.final_model import FinalModel
from kgdet.planning.planner import Planner
from kgdet.records.history import History, Record
from kgdet.support.arrays import Array
from kgdet.support.extras import needs_extra

if TYPE_CHECKING:
    import pandas

    from kgdet.kriging.model import Kriging


class Result:
    """The best point, the history and the final model. The model is fitted when first used.

    Attributes:
        x: The best feasible point evaluated, in the form that `f` takes; None if there is none.
        fun: Its true value, or NaN.
        success: Whether there is such a point.
        message: Why the run ended.
        nfev: The calls of `f`, which leaves out rows given with `y0`.
        y: Every value in order, rows given with `y0` first, with NaN for a failure.
        constraint_values: The `n × k` values of the constraints.
        errors: For each row, the reason for its failure, or None.
        maximize: Whether larger values are better.
    """

    def __init__(self, planner: Planner, reason: str) -> None:
        self._planner, history = planner, planner.history
        # A resumed run may be given more rows, and those too come first.
        self._records = sorted(history.log, key=lambda record: not record.given)
        best, values = history.best(), history.values(self._records)
        self.x: Any = None if best is None else history.space.present(best.point)
        self.fun: float = best.values[0] if best and best.values else math.nan
        self.success: bool = best is not None
        self.message: str = reason if self.success else f"{_shortfall(values)} {reason}"
        self.nfev: int = history.nfev
        self.y: Array = values[:, 0]
        self.constraint_values: Array = values[:, 1:]
        self.errors: list[str | None] = [record.error for record in self._records]
        self.maximize: bool = history.maximize

    @cached_property
    def X(self) -> Any:
        """Every point in order: an `n × d` array, or a list of dicts."""
        space = self._planner.history.space
        points = [space.present(record.point) for record in self._records]
        return points if space.named else np.reshape(points, (-1, len(space.names)))

    @cached_property
    def x_model(self) -> Any:
        """The optimum of the final model, which is the paper's answer; None without a model."""
        model = self.final_model
        return None if model is None else self.history.space.present(model.optimum())

    @cached_property
    def model(self) -> "Kriging | None":
        """The final model, in internal coordinates and units that may change."""
        return None if self.final_model is None else self.final_model.internal()

    def predict(self, X: Any) -> tuple[Array, Array]:
        """Return the final model's mean and deviation at each point, in the units of `f`.

        Where the loop warped the values, these are the model's mean mapped back, and half the
        width of its one-deviation interval mapped back.
        """
        if self.final_model is None:
            raise ValueError("There is no model, since no evaluation has succeeded yet.")
        space = self.history.space
        return self.final_model.predict(space.encode(space.points(X, "X")))

    def to_frame(self) -> "pandas.DataFrame":
        """Return the history with a column for each variable, then y, g1, …, and error.

        If a variable has one of those names, the added column takes a trailing underscore.
        """
        with needs_extra("notebooks"):
            import pandas
        frame = pandas.DataFrame(self.X, columns=self._planner.history.space.names)
        limits = {f"g{i}": g for i, g in enumerate(self.constraint_values.T, 1)}
        for name, column in {"y": self.y, **limits, "error": self.errors}.items():
            while name in frame:
                name += "_"
            frame[name] = column
        return frame

    # The next three are what the plots read. They are not public.

    @property
    def history(self) -> History:
        return self._planner.history

    @property
    def records(self) -> list[Record]:
        """The record behind each of `y`."""
        return self._records

    @cached_property
    def final_model(self) -> FinalModel | None:
        return FinalModel.of(self._planner)

    def __getstate__(self) -> dict[str, Any]:
        # The model is a function of the history, so it is fitted again rather than stored.
        return {k: v for k, v in vars(self).items() if k not in ("final_model", "model")}

    def __repr__(self) -> str:
        failures = sum(error is not None for error in self.errors)
        return (
            f"Result: {self.message}\n  fun:  {self.fun:.8g}\n  x:    {self.x}\n"
            f"  nfev: {self.nfev}" + (f" ({failures} failed)" if failures else "")
        )


def _shortfall(values: Array) -> str:
    if np.isnan(values).all():
        return "No evaluation has succeeded."
    return "No feasible point was found within the bounds."
