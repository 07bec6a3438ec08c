"""The ask/tell loop."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch

from kgdet.execution.interrupts import uninterrupted
from kgdet.loop.result import Result
from kgdet.planning.planner import Planner
from kgdet.planning.strategy import Strategy
from kgdet.records.history import History, Record
from kgdet.records.journal import Journal
from kgdet.records.outcome import Outcome
from kgdet.records.start import beyond, read_start
from kgdet.space.space import Bounds, Point, Space
from kgdet.support.arguments import check_count, seed_or_fresh
from kgdet.support.limits import check_size


class Optimizer:
    """Asks for points, and is told their results. As a context manager it frees its journal.

    Args:
        bounds: A list of `(low, high)`, so that points are NumPy vectors; or a dict from names to
            `(low, high)`, `Real`, `Integer` or `Choice`, so that points are dicts.
        maximize: Whether larger values are better.
        budget: How many evaluations to ask for in all. Rows given with `y0` do not count.
        x0: Points to evaluate first or, with `y0`, data in hand: an array, a list of dicts or a
            data frame. They take the place of as much of the start design.
        y0: The results at `x0`, one row for each point.
        seed: Makes the run repeatable.
        strategy: How to choose points.
        n_constraints: With k, each result is `(y, g1, …, gk)`, and is feasible if every g ≤ 0.
        journal: A file that keeps every result. The same call resumes from it.
        device: The torch device for the model. By default, the CPU.
    """

    def __init__(
        self,
        bounds: Bounds,
        *,
        maximize: bool = False,
        budget: int | None = None,
        x0: Any = None,
        y0: Any = None,
        seed: int | None = None,
        strategy: Strategy | None = None,
        n_constraints: int = 0,
        journal: str | os.PathLike[str] | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        check_count("n_constraints", n_constraints, least=0)
        for name, count in (("budget", budget), ("seed", seed)):
            if count is not None:
                check_count(name, count, least=0)
        if not isinstance(strategy, Strategy | None):
            raise TypeError(f"strategy is {strategy!r}: give a kgdet.Strategy(...), or None.")
        if not isinstance(maximize, bool | np.bool_):
            raise TypeError(f"maximize is {maximize!r}: give True or False.")
        if not isinstance(journal, str | os.PathLike | None):
            raise TypeError(f"journal is {journal!r}: give a file's path, or None.")
        self._space, self._budget = Space(bounds), budget
        self._history = History(self._space, int(n_constraints), bool(maximize))
        first, given = read_start(self._space, self._history.n_constraints, x0, y0)
        check_size(len(given) + int(min(budget or 0, self._space.size)), 0)
        self._planner = Planner(self._history, strategy or Strategy(), budget, first, device)

        self._journal = None if journal is None else Journal(journal, self._history)
        if self._journal is not None:
            seed = self._journal.seed if seed is None else seed
            self._planner.memory = self._journal.memory
            given = beyond(given, self._history.log)
        self._planner.seed = seed_or_fresh(seed)
        self._interrupted = list(self._history.pending)
        self._exhausted = False
        for record in given:
            self._history.add(record)
        if self._journal is not None:
            try:
                with self._saving("its first lines"):
                    self._journal.begin(self._planner.seed, given)
            except BaseException:
                self.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the journal for another writer."""
        if self._journal is not None:
            self._journal.close()

    def ask(self) -> Any:
        """Return the next point, or None once the budget or a finite space is used up.

        Points that have not been told yet are pending, and the next one avoids them.
        """
        history = self._history
        self._interrupted = [point for point in self._interrupted if point in history.pending]
        spent = history.nfev + len(history.pending) - len(self._interrupted)
        if self._budget is not None and spent >= self._budget:
            return None
        if self._interrupted:
            return self._space.present(self._interrupted.pop(0))
        point = self._planner.next_point()
        self._exhausted = point is None
        if point is None:
            return None
        with uninterrupted():
            history.pending.append(point)
            self._interrupted.append(point)  # for the next call, if this one does not return
            if self._journal is not None:
                with self._saving("the next point"):
                    self._journal.asked(point, self._planner.memory)
        return self._space.present(self._interrupted.pop())

    def tell(self, x: Any, y: Any, *, error: str | BaseException | None = None) -> None:
        """Record the result at any point, asked for or not.

        Args:
            x: The point.
            y: A number, or `(y, g1, …)` with constraints. None, NaN or inf is a failure.
            error: The reason for a failure.

        Raises:
            OSError: If the journal cannot be written. The result is kept in memory, is in the
                error's `result`, and is written with the next one.
        """
        outcome = Outcome.of(y, self._history.n_constraints)
        if error is not None and outcome.values is not None:
            raise ValueError(f"y is {y!r}, but error is {error!r}: for a failure, pass y=None.")
        if isinstance(error, BaseException):
            error = Outcome.raised(error).error
        reason = outcome.error if error is None else str(error)
        record = Record(self._space.point(x), outcome.values, reason)
        what = ""
        if self._journal is not None:  # an array's repr is slow, and only a journal needs it
            what = f"the result {y!r} at {self._space.present(record.point)!r}"
        with uninterrupted():
            self._history.add(record)
            if self._journal is not None:
                with self._saving(what):
                    self._journal.told(record)

    def set_pending(self, points: list[Point]) -> None:
        """Replace the pending points, for an adapter whose host keeps track of them. Not public."""
        self._history.pending[:] = points

    def result(self) -> Result:
        """Return what is known so far."""
        history = self._history
        if self._budget is not None and history.nfev >= self._budget:
            reason = f"The budget of {self._budget} evaluations is used up."
        elif not history.pending and len(history.taken) >= self._space.size:
            reason = f"The space is used up: all {self._space.size} of its points are evaluated."
        elif not history.pending and self._exhausted:
            reason = "The space is used up: its bounds hold no other point that is distinct enough."
        else:
            reason = "The run can go on."
        return self._result(reason)

    def _result(self, reason: str) -> Result:
        return Result(self._planner.snapshot(), reason)

    def _discount(self, count: int) -> None:
        with uninterrupted():
            self._history.discount(count)
            if self._journal is not None:
                with self._saving("a note of the mistake in f"):
                    self._journal.discounted(count)

    @contextmanager
    def _saving(self, what: str) -> Iterator[None]:
        try:
            yield
        except OSError as cause:
            error = OSError(
                cause.errno,
                f"The journal could not save {what}: {cause.strerror}. Free some disk space and "
                "resume. This error's `result` holds every result so far.",
            )
            error.result = self.result()  # type: ignore[attr-defined]
            raise error from cause
