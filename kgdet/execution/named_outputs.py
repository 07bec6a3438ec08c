"""Reading a program's whole response: numbers, lists and columns by name, or a JSON object."""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from kgdet.execution.inputs import file_in_call
from kgdet.execution.patterns import Pattern, line_of_last, text_and_flags
from kgdet.execution.readers import Reader, noting_no_match, quoted_lines
from kgdet.execution.text import nearest, whole_text
from kgdet.records.outputs import Unread, refuse_unread
from kgdet.space.cases import CASE
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array
from kgdet.tables.reader import TableReader

Spec = dict[str, Any]

EACH_CASE, _CASE = "{{case}}", re.compile(r"\{\{\s*case\s*\}\}")

_OF_A_COLUMN = {"along", "at", "table", "after", "skip", "sort"}
_KEYS = ("file", "pattern", "all", "column", *sorted(_OF_A_COLUMN), "reduce", "fixed")
_REDUCTIONS: dict[str, Callable[[Array], Any]] = {
    **{name: getattr(np, name) for name in ("max", "min", "mean", "sum")},
    "rms": lambda values: np.sqrt(np.mean(values**2)),
    "last": lambda values: values[-1],
}
_WHOLE_NUMBERS: dict[str, tuple[Callable[[int], bool], str]] = {
    **dict.fromkeys(("column", "along"), (lambda n: n > 0, "a header, or a number from 1")),
    "table": (bool, "a number from 1, or from -1 to count from the end"),
    "skip": (lambda n: n >= 0, "how many rows to leave out"),
}
# A solver prints its last step with few digits, so `at` may lie this share of it beyond.
_PRINTED = 1e-5


@dataclass(frozen=True)
class NamedOutputs(Reader):
    """`specs` says where each output is: see `read_specs`. `fixed` has those that no run writes."""

    specs: dict[str, Spec]
    fixed: dict[str, Any] = field(default_factory=dict)

    @property
    def files(self) -> list[str]:
        return [*dict.fromkeys(s["file"] for s in self.specs.values() if not s.get("fixed"))]

    @property
    def ways(self) -> dict[str, Any]:
        written = {name: spec for name, spec in self.specs.items() if not spec.get("fixed")}
        return {name: spec | {"at": self._at(spec, self.fixed)} for name, spec in written.items()}

    def read(self, folder: Path) -> dict[str, Any]:
        refuse_unread(found := self.read_written(folder, {}))
        return found

    def read_written(self, folder: Path, unwritten: dict[str, str]) -> dict[str, Any]:
        files = {name: s["file"] for name, s in self.specs.items() if not s.get("fixed")}
        found = {name: Unread(unwritten[file]) for name, file in files.items() if file in unwritten}
        found |= self.read_some({n: folder / file for n, file in files.items() if n not in found})
        if found and all(isinstance(value, Unread) for value in found.values()):
            refuse_unread(found)
        return {name: (self.fixed | found)[name] for name in self.specs}

    def read_some(self, paths: dict[str, Path]) -> dict[str, Any]:
        """Read these outputs, each from its file."""
        text_of = cache(whole_text)
        tables_of = cache(lambda path: TableReader(text_of(path)))
        found: dict[str, Any] = {}

        def value_of(name: str, spec: Spec, path: Path) -> Any:
            if "pattern" in spec:
                with noting_no_match(path):
                    pattern, many = Pattern(*spec["pattern"]), spec.get("all")
                    return pattern.all_in(text_of(path), path) if many else pattern.last_in(path)
            try:
                keys, which = _where(spec, text_of(path))
                *steps, values = tables_of(path).columns(*keys, **which)
                at = np.asarray(self._at(spec, self.fixed | found))
                return _interpolated(at, steps[0], values, spec.get("sort")) if steps else values
            except ValueError as error:
                raise ValueError(f"{name!r} cannot be read from {path.name}: {error}") from None

        for name in sorted(paths, key=lambda name: isinstance(self.specs[name].get("at"), str)):
            try:
                found[name] = _reduced(
                    value_of(name, self.specs[name], paths[name]), self.specs[name]
                )
            except ValueError as error:
                if self.specs[name].get("fixed"):
                    raise
                found[name] = Unread(str(error))
        return found

    def origins(self, folder: Path) -> dict[str, list[str]]:
        found, text_of = {}, cache(whole_text)
        for name, spec in self.specs.items():
            with suppress(OSError, ValueError):
                if spec.get("fixed"):
                    found[name] = [f"fixed, from {spec['file']}"]
                    continue
                text = text_of(folder / spec["file"])
                if "pattern" in spec:
                    lines = Pattern(*spec["pattern"]).lines_in(text)[0 if spec.get("all") else -1 :]
                else:
                    keys, which = _where(spec, text)
                    lines = TableReader(text).lines(*keys, **which)
                found[name] = quoted_lines(spec["file"], lines)
        return found

    @staticmethod
    def _at(spec: Spec, fixed: dict[str, Any]) -> Any:
        at = spec.get("at")
        return np.asarray(fixed.get(at, at)).tolist() if isinstance(at, str) else at

    def is_finite(self, result: Any) -> bool:
        return all(np.isfinite(result[name]).all() for name in result.keys() - self.fixed.keys())


@dataclass(frozen=True)
class JsonOutputs(Reader):
    file: str

    @property
    def files(self) -> list[str]:
        return [self.file]

    def read(self, folder: Path) -> dict[str, Any]:
        try:
            found = json.loads(whole_text(folder / self.file), object_pairs_hook=_once_each)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{self.file} cannot be read as JSON: {error}") from None
        if not isinstance(found, dict):
            raise ValueError(f"{self.file} holds {quoted(found)}, and no object of named outputs")
        return found

    def is_finite(self, result: Any) -> bool:
        return bool(result) and all(math.isfinite(v) for v in result.values() if type(v) is float)


def _where(spec: Spec, text: str) -> tuple[list[Any], dict[str, Any]]:
    """Return the arguments that find a column's table."""
    after = "after" in spec and line_of_last(text, *spec["after"])
    which = {key: spec[key] for key in ("table", "skip") if key in spec}
    return [spec[key] for key in ("along", "column") if key in spec], which | {"after": after}


def read_specs(outputs: Mapping[str, Any]) -> dict[str, Spec]:
    """Check the table of outputs, and return it as plain data."""
    if not outputs:
        raise ValueError("outputs is empty: say where to find at least one.")
    specs = {}
    for name, given in outputs.items():
        try:
            specs[str(name)] = _spec(given)
        except (TypeError, ValueError) as error:
            raise type(error)(f"The output {quoted(name)}: {error}") from None
    for name, spec in specs.items():
        at = spec.get("at")
        source = specs.get(at, {}) if isinstance(at, str) else None
        if source is not None and (not source.get("fixed") or isinstance(source.get("at"), str)):
            raise ValueError(
                f"The output {name!r} is wanted at {at!r}, which must be an output with "
                "fixed = true, read from a file of its own. Or give a list of numbers."
            )
        if source and spec.get("fixed") and is_by_case(source) and not is_by_case(spec):
            raise ValueError(
                f"The output {name!r} is wanted at {at!r}, which each case has its own of: give it "
                f"a file with {EACH_CASE} too."
            )
    return specs


def is_by_case(spec: Spec) -> bool:
    return EACH_CASE in spec["file"]


def _spec(given: Any) -> Spec:
    if not isinstance(given, Mapping):
        raise TypeError(f"it is {quoted(given)}: give a table with a pattern or a column.")
    for key, value in given.items():
        if key not in _KEYS:
            raise ValueError(f"the key {quoted(key)} is unknown: {nearest(str(key), _KEYS)}")
        if key in ("all", "sort", "fixed") and not isinstance(value, bool):
            raise TypeError(f"{key} is {quoted(value)}: give true or false, with no quotes.")
    if ("pattern" in given) == ("column" in given):
        raise ValueError("give either a pattern or a column.")
    if stray := given.keys() & (_OF_A_COLUMN if "pattern" in given else {"all"}):
        raise ValueError(
            f"{min(stray)} goes with a {'column' if 'pattern' in given else 'pattern'}."
        )
    if ("along" in given) != ("at" in given):
        raise ValueError("give both along, the column of the steps, and at, the values wanted.")
    if "sort" in given and "along" not in given:
        raise ValueError("sort goes with along, the column to sort by.")
    if "reduce" in given and given["reduce"] not in [*_REDUCTIONS]:
        raise ValueError(f"reduce is {quoted(given['reduce'])}: give one of {[*_REDUCTIONS]}.")
    spec, file = dict(given), given.get("file")
    if spec.get("fixed") and _CASE.search(str(file)):
        file_in_call("file", _CASE.sub(CASE, str(file)))
        spec["file"] = _CASE.sub(EACH_CASE, str(Path(file or "")))
    else:
        spec["file"] = file_in_call("file", file)
    if "pattern" in spec:
        spec["pattern"] = text_and_flags(spec["pattern"])
    if "after" in spec:
        spec["after"] = _marker(spec["after"])
    for key in spec.keys() & _WHOLE_NUMBERS.keys():
        if not (isinstance(spec[key], str) and key in ("column", "along")):
            spec[key] = _whole_number(key, spec[key])
    if not isinstance(spec.get("at", ""), str):
        spec["at"] = _places(spec["at"])
    return spec


def _whole_number(key: str, value: Any) -> int:
    is_allowed, remedy = _WHOLE_NUMBERS[key]
    if isinstance(value, bool) or not isinstance(value, Integral) or not is_allowed(int(value)):
        raise ValueError(f"{key} is {quoted(value)}: give {remedy}.")
    return int(value)


def _marker(pattern: Any) -> tuple[str, int]:
    try:
        compiled = re.compile(pattern)
    except (TypeError, re.error) as error:
        raise ValueError(f"after is {quoted(pattern)}, which is no pattern: {error}.") from None
    return compiled.pattern, int(compiled.flags | re.MULTILINE)


def _reduced(value: Any, spec: Spec) -> Any:
    if "reduce" not in spec:
        return value
    values = np.atleast_1d(value)
    if spec.get("fixed") and not np.isnan(values).all():
        values = values[~np.isnan(values)]  # the gaps of a measurement
    return float(_REDUCTIONS[spec["reduce"]](values))


def _places(at: Any) -> Any:
    numbers = np.asarray(at)
    if (
        numbers.dtype.kind not in "iuf"
        or numbers.ndim > 1
        or not np.isfinite(numbers).all()
        or not numbers.size
    ):
        raise ValueError(f"at is {quoted(at)}: give finite numbers, or the name of a fixed output.")
    return numbers.astype(float).tolist()


def _interpolated(at: Array, steps: Array, values: Array, sort: bool | None) -> Array:
    order = (
        np.argsort(steps, kind="stable")
        if sort
        else slice(None, None, -1 if steps[0] > steps[-1] else 1)
    )
    steps, values = steps[order], values[order]
    if not (np.diff(steps) >= 0).all():
        raise ValueError(
            "its column of steps does not run one way, or has an empty cell. If the rows are in no "
            "order, as nodes are, give sort = true"
        )
    if sort and (clashes := (np.diff(steps) == 0) & (np.diff(values) != 0)).any():
        raise ValueError(
            f"it has several values at {steps[clashes.argmax()]:g}, so no curve goes along it"
        )
    low, high = steps[0] - _PRINTED * abs(steps[0]), steps[-1] + _PRINTED * abs(steps[-1])
    if (outside := (at < low) | (at > high)).any():
        raise ValueError(
            f"its steps run from {steps[0]:g} to {steps[-1]:g}, which does not reach "
            f"{at[outside].flat[0]:g}"
        )
    return np.interp(at, steps, values)


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"it has {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} twice")
    return found
