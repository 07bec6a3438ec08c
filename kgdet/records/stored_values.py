"""The values that a journal's lines hold, by which it is read without its formulas."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kgdet.goals.problem import Problem
from kgdet.records.header import (
    Entry,
)
from kgdet.records.history import History
from kgdet.records.record import Record
from kgdet.records.scoring import Fault
from kgdet.space.space import Point

_UNSCORED = "It has no score under the last call's formulas. Resume the run to score it."


def score_of(record: Record, problem: Problem) -> Entry:
    """Return the keys of a line that hold a record's values."""
    if record.values is None:
        return {"y": None, "error": record.error}
    values = np.array(record.values)
    y, g = problem.shown(values).tolist(), values[problem.n_objectives :].tolist()
    entry = {"y": y} | ({"g": g} if g else {})
    return entry | ({"read": [*record.read]} if problem.has_formulas else {})


def formulas_of(problem: Problem) -> Entry | None:
    """Return what a call asks of its outputs, with None for each criterion that is no text."""
    if problem.sources is None:
        return None
    objective, constraints = (
        [source if isinstance(source, str) else None for source in sources]
        for sources in problem.sources
    )
    return {"objective": objective, "constraints": constraints, "maximize": problem.maximize}


class StoredValues:
    """What a journal's lines say of the scores.

    Attributes:
        formulas: The latest call's; None if no call had any.
        rows: The score of each row of the log.
    """

    def __init__(self) -> None:
        self.formulas: Entry | None = None
        self.rows: list[Entry] = []

    def note(self, row: int, line: Entry) -> None:
        self.rows[row : row + 1] = [{k: line[k] for k in ("y", "g", "error", "read") if k in line}]

    def renew(self, line: Entry, log: list[Record], point_of: Callable[[Any], Point]) -> None:
        """Take a `scores` line. It goes by point, since results may have been deleted by hand."""
        formulas = {key: line[key] for key in ("objective", "constraints", "maximize")}
        if [*map(type, formulas.values())] != [list, list, bool] or not line["objective"]:
            raise ValueError(
                "objective, constraints or maximize is of the wrong kind. Mend the line."
            )
        self.formulas, scores = formulas, defaultdict[Point, deque[Entry]](deque)
        for score in line["scores"]:
            scores[point_of(score["x"])].append(score)
        for row, record in enumerate(log):
            self.note(row, scores[record.point].popleft() if scores[record.point] else {})

    def applied_to(self, unscored: History, rules: list[str | None]) -> History:
        """Return a history that was read with no formulas, as the latest call had it."""
        plain = unscored.problem.to_plain() | {"input_constraints": rules, "has_outputs": False}
        if self.formulas is not None:
            objective, constraints, maximize = self.formulas.values()
            plain |= {"n_objectives": len(objective), "n_constraints": len(constraints)}
            plain |= {"has_outputs": True, "maximize": maximize}
            if None not in (*objective, *constraints):
                plain["criteria"] = objective, constraints
        if not (problem := Problem.from_plain(plain)).lacks_formulas:
            return unscored.posed_as(problem)
        pairs = zip(unscored.told, self.rows, strict=True)
        return unscored.posed_as(problem, [_scored(*pair, problem) for pair in pairs])


def _scored(record: Record, score: Entry, problem: Problem) -> Record:
    y, read = score.get("y"), tuple(score.get("read", ()))
    values = [*(y if isinstance(y, list) else [y]), *score.get("g", [])]
    if len(values) == len(problem.value_names) and all(type(v) in (int, float) for v in values):
        return replace(record, values=(*map(float, values),), error=None, read=read)
    fault = None if record.is_reported else Fault.RAISED  # so that other criteria score it again
    return replace(record, values=None, error=score.get("error") or _UNSCORED, fault=fault)
