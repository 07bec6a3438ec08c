"""What a run found."""

import math
import pickle
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kgdet.loop.importance import total_indices
from kgdet.loop.plan import Plan
from kgdet.records.columns import result_columns
from kgdet.records.history import History, Record
from kgdet.support.arrays import Array
from kgdet.support.extras import needs_extra
from kgdet.support.legacy.runs import result_state
from kgdet.support.limits import check_size
from kgdet.support.storage import public, version_of

if TYPE_CHECKING:
    import pandas

    from kgdet.models.kriging import Kriging
    from kgdet.planning.final_model import FinalModel
    from kgdet.planning.planner import Planner


@public
class Result:
    """The best point, the history and the final model. The model is fitted when first used.

    It can be pickled, and serves as `x0` to go on from it with other bounds.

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

    def __init__(
        self, history: History, plan: Plan, reason: str, planner: "Planner | None" = None
    ) -> None:
        """`planner` is the plan's on this history, if one is at hand that may hold its fit."""
        self._history, self._plan, self._planner = history, plan, planner
        self._records = history.rows
        best, values = history.best(), history.values(self._records)
        self.x: Any = None if best is None else history.space.present(best.point)
        self.fun: float = best.values[0] if best and best.values else math.nan
        self.success: bool = best is not None
        self.message: str = reason if self.success else f"{_shortfall(history)} {reason}"
        self.nfev: int = history.nfev
        self.y: Array = values[:, 0]
        self.constraint_values: Array = values[:, 1:]
        self.errors: list[str | None] = [record.error for record in self._records]
        self.maximize: bool = history.maximize

    @cached_property
    def X(self) -> Any:
        """Every point in order: an `n × d` array, or a list of dicts."""
        space = self._history.space
        points = [space.present(record.point) for record in self._records]
        return points if space.named else np.reshape(points, (-1, len(space.names)))

    @cached_property
    def x_model(self) -> Any:
        """The optimum of the final model, which is the paper's answer; None without a model."""
        model = self.final_model
        return None if model is None else self._history.space.present(model.optimum())

    @cached_property
    def model(self) -> "Kriging | None":
        """The final model, in internal coordinates and units that may change."""
        return None if self.final_model is None else self.final_model.internal()

    @cached_property
    def expected_gain(self) -> float:
        """The largest expected improvement left, in the units of `f`; NaN without a model.

        It is a hint and not a bound: the model cannot expect a peak that it has seen no sign of.
        It is infinite while no point is feasible.
        """
        return math.nan if self.final_model is None else self.final_model.expected_gain()

    def predict(self, X: Any) -> tuple[Array, Array]:
        """Return the final model's mean and deviation at each point, in the units of `f`.

        Where the loop warped the values, these are the model's mean mapped back, and half the
        width of its one-deviation interval mapped back.
        """
        space = self._history.space
        return self._fitted().predict(space.encode(space.points(X, "X")))

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the mean and deviation at each row of `y`, from the model without that row.

        They are in the units of `f`. A row that the model lacks, such as a failure, is predicted.

        Example:
            ```python
            mean, deviation = result.leave_one_out()
            surprises = abs(result.y - mean) > 3 * deviation
            ```
        """
        points = [record.point for record in self._records]
        return self._fitted().leave_one_out(self._history.space.encode(points))

    def importance(self) -> dict[str, float]:
        """Return, by name, each variable's total Sobol index of the mean of `predict`.

        That is the share of the mean's variance that involves the variable, with all variables
        independent and uniform on their own scales. With input constraints it is still over the
        whole box, and warns of that.

        Example:
            ```python
            idle = [name for name, share in result.importance().items() if share < 0.01]
            ```
        """
        return total_indices(self._history.space, self._fitted())

    def to_botorch(self) -> "Kriging":
        """Return the final model for BoTorch, in the units and the sign of `f`.

        It is an `AdaptiveKriging`, or a `Kriging` under `Strategy.paper`. It takes your values in
        the order of `bounds`: a `Choice` as one-hot columns, and an ordered one as its number or
        else its index.

        Example:
            ```python
            posterior = result.to_botorch().posterior(torch.tensor(result.X))
            ```
        """
        return self._fitted().to_botorch()

    def to_frame(self) -> "pandas.DataFrame":
        """Return the history with a column for each variable, then y, g1, …, and error.

        If a variable has one of those names, the added column takes a trailing underscore.
        """
        with needs_extra("notebooks"):
            import pandas
        names = self._history.space.names
        frame = pandas.DataFrame(self.X, columns=names)
        columns = [self.y, *self.constraint_values.T, self.errors]
        for name, column in zip(result_columns(names, len(columns) - 2), columns, strict=True):
            frame[name] = column
        return frame

    # The next three are what the plots and the command read. They are not public.

    @property
    def history(self) -> History:
        return self._history

    @property
    def records(self) -> list[Record]:
        """The record behind each of `y`."""
        return self._records

    @cached_property
    def final_model(self) -> "FinalModel | None":
        check_size(len(self._history.records), 0)
        from kgdet.planning.final_model import FinalModel  # which imports torch

        return FinalModel.of(self._planner or self._plan.planner(self._history.snapshot()))

    def _fitted(self) -> "FinalModel":
        if self.final_model is None:
            raise ValueError("There is no model, since no evaluation has succeeded yet.")
        return self.final_model

    def __getstate__(self) -> dict[str, Any]:
        history = self._history.to_plain()
        history["input_constraints"] = [*filter(_survives_pickling, history["input_constraints"])]
        # The model is a function of the history, so it is fitted again rather than stored.
        derived = ("_history", "_plan", "_planner", "_records", "final_model", "model")
        attributes = {name: value for name, value in vars(self).items() if name not in derived}
        return {
            "version": 1,
            "history": history,
            "plan": {**vars(self._plan)},
            "attributes": attributes,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if version_of(state, self, newest=1) == 0:
            state = result_state(state)
        Result.__init__(self, History.from_plain(state["history"]), Plan(**state["plan"]), "")
        vars(self).update(state["attributes"])

    def __repr__(self) -> str:
        given = len(self.errors) - self.nfev
        lines = [f"Result: {self.message}", f"  fun:  {self.fun:.8g}", f"  x:    {self.x}"]
        lines.append(f"  nfev: {_tally(self.errors[given:])}")
        return "\n".join(lines + ([f"  given: {_tally(self.errors[:given])}"] if given else []))


def _shortfall(history: History) -> str:
    if all(record.values is None for record in history.log):
        return "No evaluation has succeeded."
    rules = " and input_constraints" if history.forbidden else ""
    return f"No feasible point was found within the bounds{rules}."


def _tally(errors: list[str | None]) -> str:
    failures = sum(error is not None for error in errors)
    return f"{len(errors)} ({failures} failed)" if failures else str(len(errors))


def _survives_pickling(rule: Any) -> bool:
    """A lambda among the input constraints must not cost a run its results."""
    try:
        pickle.dumps(rule)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        warnings.warn(
            f"An input constraint cannot be pickled ({error}), and is left out. The answer is "
            "kept, but x_model may break the rule. Write it as a text or a top-level function.",
            stacklevel=3,
        )
        return False
    return True
