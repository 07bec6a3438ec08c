"""The scores that a journal holds beside the outputs, so that `load` needs no formula."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from kgdet.records.history import History
from kgdet.records.outputs import outputs_of
from kgdet.records.record import Record
from kgdet.records.scoring import Fault
from kgdet.space.criteria import Criteria
from kgdet.space.space import Point

Entry = dict[str, Any]

_UNSCORED = "It has no score under the last call's formulas. Resume the run to score it."


def score_of(record: Record, n_objectives: int = 1) -> Entry:
    """Return the keys of a line that hold a record's values."""
    if record.values is None:
        return {"y": None, "error": record.error}
    y, g = [*record.values[:n_objectives]], [*record.values[n_objectives:]]
    entry = {"y": y if n_objectives > 1 else y[0]} | ({"g": g} if g else {})
    return entry | ({"read": [*record.read]} if record.outputs is not None else {})


def formulas_of(history: History) -> Entry:
    """Return what a call asks of its outputs, with None for each criterion that is no text."""
    assert history.criteria is not None
    objective, constraints = (
        [source if isinstance(source, str) else None for source in sources]
        for sources in history.criteria.sources
    )
    return {"objective": objective, "constraints": constraints, "maximize": history.maximize}


class Scores:
    """What a journal's lines say of the scores.

    Attributes:
        formulas: The latest call's; None in a journal of plain results.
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

    def applied_to(self, collected: History) -> History:
        """Return a history that was read with no criteria, as the latest call scored it."""
        if (formulas := self.formulas) is None:
            return collected
        objective, constraints, maximize = formulas.values()
        if None not in (*objective, *constraints):
            criteria = Criteria.read(collected.space, objective, constraints)
            assert criteria is not None
            return collected.copied_into(History.scored_by(criteria, collected.space, maximize))
        history = History(collected.space, len(constraints), maximize)
        history.n_objectives, history.has_outputs = len(objective), True
        pairs = zip(collected.told, self.rows, strict=True)
        return collected.copied_into(history, [_scored(*pair, history) for pair in pairs])


def _scored(record: Record, score: Entry, history: History) -> Record:
    outputs = outputs_of(record.outputs, record.values, history.space.names)
    y, read = score.get("y"), tuple(score.get("read", ()))
    values = [*(y if isinstance(y, list) else [y]), *score.get("g", [])]
    width = history.n_objectives + history.n_constraints
    if len(values) == width and all(type(value) in (int, float) for value in values):
        return replace(
            record, values=(*map(float, values),), error=None, outputs=outputs, read=read
        )
    fault = None if record.is_reported else Fault.RAISED  # so that other criteria score it again
    return replace(
        record, values=None, error=score.get("error") or _UNSCORED, outputs=outputs, fault=fault
    )
