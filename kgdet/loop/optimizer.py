"""The ask/tell loop."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from kgdet.goals.problem import Problem
from kgdet.loop.mistakes import check_result
from kgdet.loop.result import Result
from kgdet.loop.run import Options, Run
from kgdet.loop.stop import Stop
from kgdet.planning.strategy import Strategy
from kgdet.records.outputs import Outcome
from kgdet.records.record import Record
from kgdet.records.rounding import original_of
from kgdet.space.space import Bounds, Point
from kgdet.support.arguments import check_count, quoted
from kgdet.support.storage import opened, public, stamped

if TYPE_CHECKING:
    import torch


@public
class Optimizer:
    """Asks for points, and is told their results. As a context manager it frees its journal.

    Args:
        bounds: A list of `(low, high)`, so that points are NumPy vectors; or a dict from names to
            `(low, high)`, `Real`, `Integer` or `Choice`, so that points are dicts.
        maximize: Whether larger values are better.
        budget: How many evaluations to ask for in all. Rows given with `y0` do not count.
        objective: A formula of the outputs that are told, or a list of them, as for `minimize`.
        constraints: Limits on those outputs, as for `minimize`.
        cases: The cases that a design must serve, as for `minimize`. Each point is in one of them.
        over: What their values become, as for `minimize`.
        reliability: The share of parts that must meet the limits, as for `minimize`.
        uncertainty: Whether a settled fit goes on to serve `Result.uncertainty`, as for `minimize`.
        x0: Points to evaluate first or, with `y0`, data in hand: an array, a list of dicts or a
            data frame. Or a `Result` alone. They take the place of as much of the start design.
        y0: The results at `x0`, one row for each point.
        seed: Makes the run repeatable.
        strategy: How to choose points.
        n_constraints: With k, each result is `(y, g1, …, gk)`, and is feasible if every g ≤ 0.
        input_constraints: Known rules that every point asked for obeys, as for `minimize`.
        stop: When to end before the budget.
        journal: A file that keeps every result. The same call resumes from it.
        device: The torch device for the model. By default, the CPU.

    Example:
        ```python
        optimizer = kgdet.Optimizer({"width": (20, 80)}, budget=12)
        while batch := optimizer.ask(4):
            for x in batch:
                optimizer.tell(x, simulate(x))
        print(optimizer.result())
        ```
    """

    def __init__(
        self,
        bounds: Bounds,
        *,
        maximize: bool = False,
        budget: int | None = None,
        objective: Any = None,
        constraints: Any = (),
        cases: Any = None,
        over: Any = "worst",
        reliability: float | None = None,
        uncertainty: bool = False,
        x0: Any = None,
        y0: Any = None,
        seed: int | None = None,
        strategy: Strategy | None = None,
        n_constraints: int = 0,
        input_constraints: Any = (),
        stop: Stop | None = None,
        journal: str | os.PathLike[str] | None = None,
        device: "str | torch.device | None" = None,
    ) -> None:
        limits = constraints, n_constraints, input_constraints
        problem = Problem.of(
            bounds, objective, *limits, maximize, cases, over, reliability, uncertainty
        )
        self._run = Run.begin(
            problem, Options(budget, x0, y0, seed, strategy, stop, journal, device)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        (self.close if error is None else self._run.close)()

    def close(self) -> None:
        """Free the journal for another writer."""
        try:
            self._run.note_prices()
        finally:
            self._run.close()

    def ask(self, n: int | None = None) -> Any:
        """Return the next point, or None once the budget, the space or a `Stop` ends the run.

        Points that have not been told yet are pending: they count towards the budget, and later
        points avoid them.

        Args:
            n: Return a list of up to this many distinct points, which is empty at the end.
        """
        present = self._run.history.space.present
        if n is None:
            return None if (point := self._run.ask()) is None else present(point)
        check_count("n", n, least=0)
        return [*map(present, self._run.ask_many(n))]

    @property
    def pending(self) -> list[Any]:
        """The points that were asked for, here or in the journal, and not told or cancelled."""
        history = self._run.history
        return [*map(history.space.present, history.pending)]

    def cancel(self, x: Any) -> None:
        """Give a pending point back, at no cost to the budget. It may be asked for again.

        Raises:
            ValueError: If the point is not pending.
        """
        history = self._run.history
        point = original_of(history.space.point(x), history.pending, history.space)
        if point is None:
            raise ValueError(f"x is {quoted(x)}, which is not pending: give one of `pending`.")
        self._run.cancel(point)

    def tell(self, x: Any, y: Any, *, error: str | BaseException | None = None) -> None:
        """Record the result at any point, asked for or not.

        A point closes the pending one whose values round to its digits, and later points keep
        away from known ones by that rounding. Any other point is extra data.

        Args:
            x: The point.
            y: A number, or `(y, g1, …)` with constraints. None, NaN or inf is a failure, but a
                constraint of −inf is met. With `objective`, the outputs.
            error: The reason for a failure.

        Raises:
            ValueError: If a formula does not fit the outputs, which are kept.
            OSError: If the journal cannot be written. The result is kept in memory, is in the
                error's `result`, and is written with the next one.
        """
        history = self._run.history
        outcome = Outcome.of(y, history.problem.width)
        told = Record.of(history.space.point(x), outcome)
        if error is not None and history.scored(told).values is not None:
            raise ValueError(
                f"y is {quoted(y)}, but error is {quoted(error)}: for a failure, pass y=None."
            )
        if isinstance(error, BaseException):
            error = Outcome.raised(error).error
        told = told if error is None else replace(told, error=str(error))
        check_result(history, self._run.tell(told), self._run.start_size)

    def result(self) -> Result:
        """Return what is known so far."""
        return self._run.result()

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: value for name, value in vars(self).items() if name != "_run"}
        return stamped({"run": self._run.to_plain(), "attributes": attributes})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        vars(self).update(state["attributes"], _run=Run.from_plain(state["run"]))


def set_pending(optimizer: Optimizer, points: list[Point]) -> None:
    """Replace the pending points, for an adapter whose host keeps track of them."""
    optimizer._run.history.pending[:] = points
