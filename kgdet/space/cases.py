"""The cases that a design must serve, and the variable that says which of them a run is in."""

import copy
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from kgdet.space.cells import folded, is_missing, is_rounding_of
from kgdet.space.ranges import as_float
from kgdet.space.variables import Choice
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

CASE, MAX_CASES = "case", 100

_EARLIER = re.compile(r".* \(earlier(?: \d+)?\)", re.DOTALL)  # the label of one that has changed
_MOST_NUMBERS = 100_000  # in one array
_ALIKE = 1e-3  # in the unit cube: cases this near may still differ, by their names or arrays
_EXAMPLE = '{"hot": {"temp": 85}, "cold": {"temp": -40}}'


@dataclass(frozen=True, eq=False)
class Case:
    """A name, and its values as they were given."""

    name: str
    values: Mapping[str, Any]

    @cached_property
    def constants(self) -> dict[str, Any]:
        """The values as formulas read them: texts, and arrays of floats."""
        return {
            key: value if isinstance(value, str) else np.array(value, dtype=float)
            for key, value in self.values.items()
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Case) and self.described() == other.described()

    def __hash__(self) -> int:
        return hash(self.name)

    def has(self, key: str, cell: Any) -> bool:
        """Tell whether a value is this case's, perhaps after a trip through a table."""
        if isinstance(own := self.constants[key], str):
            return own.strip() == str(cell).strip() or as_float(own) == as_float(cell)
        if own.ndim:
            return np.shape(cell) == own.shape and np.allclose(cell, own, 1e-6, 0, equal_nan=True)
        return is_rounding_of(as_float(cell), float(own))

    def described(self) -> dict[str, Any]:
        """Return it as JSON holds it. The gaps of an array are None."""
        values = {
            key: value if isinstance(value, str) else _with_none(np.asarray(value))
            for key, value in self.values.items()
        }
        return {"name": self.name, "values": values}

    @classmethod
    def from_description(cls, described: Any) -> "Case":
        name, values = described["name"], described["values"]
        if not (isinstance(name, str) and isinstance(values, dict)):
            raise ValueError(f"the case {quoted(described)} is damaged. Mend the line.")
        arrays = {
            key: np.array(value, dtype=float).tolist()
            for key, value in values.items()
            if isinstance(value, list) and np.isnan(np.array(value, dtype=float)).any()
        }
        return cls(name, values | arrays)


def _with_none(numbers: np.ndarray) -> Any:
    gaps = np.isnan(numbers.astype(float))
    return np.where(gaps, np.array(None), numbers.astype(object)).tolist()


class Cases(Choice):
    """The last variable of a run. Its features are what tells the cases apart.

    Those are each number that differs between them, and one-hot columns for each text. Cases that
    this leaves alike also get one-hot columns of their own.

    Args:
        present: The cases of this call.
        earlier: Those of earlier calls. Their runs inform the model, and complete no design.

    Attributes:
        all: Both, each once. A point holds its case's place among them.
        ties: For each column, which of the lengthscales it takes.
    """

    def __init__(self, present: Sequence[Case], earlier: Iterable[Case] = ()) -> None:
        self.all = [*dict.fromkeys([*present, *earlier])]
        self.present_cases, self.keys = self.all[: len(present)], [*present[0].values]
        labels, counts = [case.name for case in present], Counter[str]()
        for case in self.all[len(present) :]:
            label = labels[0]
            while label in labels:
                counts[case.name] += 1
                number = f" {counts[case.name]}" * (counts[case.name] > 1)
                label = f"{case.name} (earlier{number})"
            labels.append(label)
        super().__init__(labels)
        blocks = _blocks(self.all, self.keys)
        self._table = np.hstack(blocks)
        self.ties = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])

    @property
    def levels(self) -> int:
        return len(self.present_cases)

    @property
    def columns(self) -> int:
        return self._table.shape[1]

    @property
    def scale(self) -> tuple[bool, Any, Any]:
        spans = np.ptp(self._table, axis=0)
        return False, self._table.min(axis=0), np.where(spans > 0, spans, 1.0)

    @cached_property
    def rows(self) -> Array:
        """The columns of the unit cube for each of `all`."""
        _, start, span = self.scale
        return np.asarray((self._table - start) / span)

    def check(self, name: str) -> None:
        """`read_cases` has checked them."""

    def admit(self, value: Any, name: str) -> float:
        """A case that has been dropped is still known by its name."""
        dropped = [
            i for i, case in enumerate(self.all) if isinstance(value, str) and case.name == value
        ]
        return float(dropped[0]) if dropped else super().admit(value, name)

    def features(self, values: Array) -> Array:
        return self._table[values.astype(int)]

    def numbers(self, values: Array) -> Array:
        return values

    def decode(self, columns: Array) -> Array:
        return np.asarray(_squared_distances(columns, self.rows).argmin(axis=1), dtype=float)

    def neighbours(self, value: float) -> list[float]:
        return []

    def is_earlier(self, label: Any) -> bool:
        """Tell whether a table's cell is what `options` call a case that has since changed."""
        return label not in self.options[: self.levels] and bool(_EARLIER.fullmatch(str(label)))

    def given(self, value: float) -> dict[str, Any]:
        """Return a copy of what `f` gets of a case."""
        case = self.all[int(value)]
        return copy.deepcopy(dict(case.values)) | {CASE: case.name}

    def with_values(self, value: float, cells: Mapping[str, Any], what: str) -> float:
        """Return the case of the same name that has these values, of those that are not empty."""
        named = self.all[int(value)]
        cells = {key: cell for key, cell in cells.items() if np.ndim(cell) or not is_missing(cell)}
        for index in (int(value), *range(len(self.all))):
            case = self.all[index]
            if case.name == named.name and all(case.has(*pair) for pair in cells.items()):
                return float(index)
        key = next(key for key in cells if not named.has(key, cells[key]))
        raise ValueError(
            f"{key!r} in {what} is {quoted(cells[key])}, but the case {quoted(named.name)} has "
            f"{quoted(named.values[key])}. Correct it, or give that run a case of its own."
        )


def _blocks(cases: list[Case], keys: list[str]) -> list[Array]:
    """Return the columns that share each lengthscale, with a row for each case."""
    blocks = []
    for key in keys:
        values = [case.constants[key] for case in cases]
        if all(isinstance(value, str) for value in values):
            blocks.append(np.equal.outer(values, [*dict.fromkeys(values)]).astype(float))
        elif not any(isinstance(value, str) or value.ndim for value in values):
            blocks.append(np.array(values)[:, None])
    blocks = [block for block in blocks if np.ptp(block, axis=0).any()]
    own = np.eye(len(cases))
    rows = np.hstack([own[:, :0], *((b - b.min(axis=0)) / np.ptp(b, axis=0) for b in blocks)])
    are_apart = blocks and (_squared_distances(rows, rows) + own).min() > _ALIKE**2
    return blocks if are_apart else [*blocks, own]


def _squared_distances(rows: Array, others: Array) -> Array:
    lengths = np.add.outer(np.square(rows).sum(axis=1), np.square(others).sum(axis=1))
    return np.asarray(lengths - 2 * rows @ others.T)


def other_cases(before: list[str] | None, now: list[str] | None) -> str:
    """Describe the keys of earlier runs' cases, and of today's. None is for no cases."""
    was, is_ = (
        "no cases" if k is None else f"cases with the keys {quoted(k)}" for k in (before, now)
    )
    return f"with {was}, and this call has {is_}."


def as_old_data(keys: list[str] | None, result: str) -> str:
    step = "keep the rows of one case" if keys is None else "name each row's case in a column case"
    return (
        f"To bring its runs in as old data, take {result}.to_frame(), {step}, and give that frame "
        "as both x0 and y0."
    )


def read_cases(given: Any, variables: Sequence[str] | None) -> list[Case]:
    """Check the argument `cases`. `variables` is None if the bounds have no names."""
    if isinstance(given, str | bytes | set | frozenset) or not np.iterable(given):
        raise TypeError(f"cases is {quoted(given)}: give a list of names, or a dict as {_EXAMPLE}.")
    if hasattr(given, "columns"):
        raise TypeError('cases is a table: give a dict, as frame.to_dict("index") makes.')
    names = [*given]
    if not 1 <= len(names) <= MAX_CASES:
        raise ValueError(
            f"cases has {len(names):,} entries: give 1 to {MAX_CASES}, or leave it out. One call "
            "of f may well run several loads, and return an array."
        )
    if odd := [name for name in names if not isinstance(name, str) or not name.strip()]:
        raise TypeError(f"A case is called {quoted(odd[0])}: give it a text for its name.")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"cases has {quoted(twice[0])} twice: give each once.")
    if variables is None:
        raise TypeError("cases needs bounds as a dict of names, since f then takes a dict.")
    cases = [_case(str(n), given[n] if isinstance(given, Mapping) else {}) for n in names]
    first = cases[0]
    for case in cases:
        if odd := sorted(case.values.keys() ^ first.values.keys()):
            has, lacks = (case, first) if odd[0] in case.values else (first, case)
            raise ValueError(
                f"The case {quoted(has.name)} has {quoted(odd[0])}, and {quoted(lacks.name)} "
                "lacks it: give every case the same keys."
            )
    if shared := [key for key in first.values if key in variables]:
        raise ValueError(
            f"{quoted(shared[0])} is both a variable and a key of the cases: rename one of them."
        )
    if reserved := [name for name in (*variables, *first.values) if folded(name) == CASE]:
        raise ValueError(
            f"A variable or a key is called {reserved[0]!r}, where f gets its case's name: "
            "rename it."
        )
    return cases


def _case(name: str, values: Any) -> Case:
    if not isinstance(values, Mapping) or not all(isinstance(key, str) for key in values):
        raise TypeError(
            f"The case {quoted(name)} is {quoted(values)}: give a dict of named values, as in "
            f"{_EXAMPLE}."
        )
    for key, value in values.items():
        if not _is_value(value):
            raise ValueError(
                f"{quoted(key)} in the case {quoted(name)} is {quoted(value)}: give a finite "
                f"number, a text, or an array of 1 to {_MOST_NUMBERS:,} numbers."
            )
    return Case(name, copy.deepcopy(dict(values)))


def _is_value(value: Any) -> bool:
    if isinstance(value, str):
        return True
    if isinstance(value, Real) and not math.isfinite(as_float(value)):
        return False
    try:
        numbers = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        return False
    if numbers.dtype.kind not in "biuf" or not 0 < numbers.size <= _MOST_NUMBERS:
        return False
    return not (np.isinf(numbers).any() or np.isnan(numbers).all())
