"""Whether to model a criterion's own values, or the outputs that it reads.

A formula is applied to a model of the outputs, which are smoother than it is: composite functions
(Astudillo and Frazier 2019). Where it is linear in them, its own values lose nothing.
"""

import traceback
from functools import cached_property
from typing import Any

import numpy as np

from kgdet.records.history import History
from kgdet.records.outputs import has_numbers, is_finite, is_real
from kgdet.records.record import Record
from kgdet.space.criteria import Constants, Criterion, Sample
from kgdet.space.ragged import stretched
from kgdet.support.arguments import shortened
from kgdet.support.arrays import Array

# Where a formula is tried on the line through two results. Far out, a maximum changes hands.
_STOPS = np.array([0.0, 1.0, -7.3, 0.4, 11.7])
_LINES, _ROUNDING = 4, 1e-9
# A constraint with more pieces than a band has is cheaper to model as an array.
_MOST_PIECES = 2
# A model's draws near a result: how many are tried, and how far off, in the outputs' deviations.
_DRAWS, _NEAR = 4, 0.05


class Modelling:
    """Decides that for some successful records, which are ranked best first, and their values."""

    def __init__(self, history: History, records: list[Record], values: Array) -> None:
        self._history, self._records, self._values = history, records, values
        self._outputs = records[0].outputs or {}
        self._points = np.array([record.point for record in records])
        self._cases = history.space.cases_of(self._points)
        cases, self._firsts = np.unique(self._cases, return_index=True)
        self._leaders = self._firsts[np.searchsorted(cases, self._cases)]  # of each one's case

    def parts(self) -> tuple[Any, ...]:
        """Return a `TrainingSet`'s fields, from `objectives` on."""
        problem, needed = self._history.problem, set[str]()
        objectives, limits, constraints, counts = [], [self._values[:, :0]], [], []
        for index, criterion in enumerate(problem.criteria):
            is_objective = index < problem.n_objectives
            pieces = self._own_pieces(criterion, 1 if is_objective else _MOST_PIECES)
            needed |= set() if pieces else self._names(criterion)
            counts += [] if is_objective else [pieces]
            if is_objective:
                objectives.append(None if pieces else criterion)
            elif pieces == 1:
                limits.append(self._values[:, [index]])
            elif pieces:
                limits.append(criterion.pieces(self._data)[0])
            else:
                constraints.append(criterion)
        varying = {n: v[0] for n, v in self._data.drawn.items() if n in needed} if needed else {}
        fixed = self._constants(varying)
        return (
            tuple(objectives),
            np.hstack(limits),
            tuple(constraints),
            tuple(counts),
            varying,
            fixed,
        )

    def _constants(self, varying: dict[str, Array]) -> dict[int, Constants]:
        found = {}
        for row in self._firsts:
            outputs = self._records[row].outputs or {}
            shapes = {name: np.shape(outputs[name]) for name in varying}
            found[int(self._cases[row])] = Constants(
                {name: value for name, value in outputs.items() if name not in varying},
                {name: shape for name, shape in shapes.items() if shape != varying[name].shape[1:]},
            )
        return found

    def _own_pieces(self, criterion: Criterion, most: int) -> int:
        """Return how many columns of its own values to model; 0 to model its outputs."""
        is_bare = criterion.output in self._outputs and not np.ndim(self._outputs[criterion.output])
        if is_bare or self._history.problem.lacks_formulas:
            return 1
        reads_variables = self._names(criterion) & {*self._history.space.inputs}
        if not reads_variables and 0 < (pieces := _linear_pieces(criterion, self._data)) <= most:
            return pieces
        return int(self._fails_on_draws(criterion))

    @cached_property
    def _data(self) -> Sample:
        records = self._records
        read = dict.fromkeys(name for record in records for name in record.read)
        stacks = {name: stack for name in read if (stack := self._stacked(name)) is not None}
        # With one run in each case, nothing yet shows that an output is its case's constant.
        leaders = self._leaders if len(self._firsts) < len(records) else [0]
        varying = {name: stack for name, stack in stacks.items() if (stack != stack[leaders]).any()}
        drawn = {name: stack[None] for name, stack in varying.items()}
        return Sample(drawn, self._constants(varying), self._points)

    def _stacked(self, name: str) -> Array | None:
        """Return what is read of a result's own output, with a row for each record and else 0."""
        values: list[Any] = [(record.outputs or {}).get(name) for record in self._records]
        if name in self._history.fixed or not all(map(is_real, values)):
            return None
        pairs = zip(values, self._leaders, strict=True)
        if any(value.shape != values[row].shape for value, row in pairs):
            return None
        if not is_finite(stack := stretched(values)):  # no model can take an infinity
            known = stack[np.isfinite(stack)] if has_numbers(stack) else np.zeros(1)
            stack = stack.clip(known.min(), known.max())
        elements = self._history.problem.criteria.elements
        marks = {i: elements(name, values[i].shape, self._cases[i]) for i in self._firsts}
        stack = np.where(stretched([marks[row] for row in self._leaders]), stack, 0.0)
        return stack if is_finite(stack) else None

    def _names(self, criterion: Criterion) -> set[str]:
        """A function may branch, so it is watched on each case's best result, and the worst."""
        read: list[str] = []
        for record in (self._records[row] for row in (*self._firsts, -1)):
            try:
                criterion.of_result(record.outputs or {}, record.point, read)
            except Exception:  # it has worked on this result before, so it is not deterministic
                return {*record.read}
        return {*read}

    def _fails_on_draws(self, criterion: Criterion) -> bool:
        """Tell whether it has no value on outputs such as a model draws, and say so."""
        data, n = self._data, len(self._records)
        rows = np.linspace(0, n - 1, _LINES).round().astype(int)
        weights = _NEAR * np.random.default_rng(0).standard_normal((_DRAWS, _LINES, n)) / n**0.5
        with np.errstate(all="ignore"):
            drawn = {
                name: v[:, rows] + np.tensordot(weights, v[0] - v[0].mean(axis=0), 1)
                for name, v in data.drawn.items()
            }
        if not np.isnan(criterion.largest(Sample(drawn, data.fixed, data.points[rows]))).all():
            return False
        cause, case = "gives NaN", int(self._cases[0])
        first = Sample(drawn, data.fixed, data.points[rows]).in_case(case, slice(1)).drawn
        outputs = {**data.fixed[case].outputs} | {n: each[0, 0, ...] for n, each in first.items()}
        try:
            criterion.of_result(outputs, self._records[0].point, [])
        except Exception as error:
            cause = f"raises {shortened(traceback.format_exception_only(error)[-1].strip(), 300)}"
        self._history.warn_once(
            criterion.title,
            f"On the outputs that the model draws, the {criterion.title} {cause.rstrip('.')}. So "
            "its own values are modelled, which takes more runs. Let it take any nearby outputs.",
        )
        return True


def _linear_pieces(criterion: Criterion, data: Sample) -> int:
    """Return how many pieces it has, if all are linear along lines through pairs of results."""
    n = len(data.points)
    first = np.linspace(0, n - 1, _LINES + 1).round().astype(int)
    first, second = first[:-1], first[1:]
    lines = {
        name: np.multiply.outer(1 - _STOPS, v[0, first]) + np.multiply.outer(_STOPS, v[0, second])
        for name, v in data.drawn.items()
    }
    found = criterion.pieces(Sample(lines, data.fixed, data.points[first]))
    found = np.broadcast_to(found, (len(_STOPS), *found.shape[1:]))
    with np.errstate(all="ignore"):
        expected = np.multiply.outer(1 - _STOPS, found[0]) + np.multiply.outer(_STOPS, found[1])
        miss = np.abs(found - expected).max(axis=(0, 1))
        size = np.ptp(found, axis=(0, 1)) + 1e-4 * np.abs(found).max(axis=(0, 1))
    return found.shape[-1] if (miss <= _ROUNDING * size).all() else 0
