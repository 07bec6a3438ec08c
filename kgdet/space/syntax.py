"""Parses a text such as "max(stress) / 2 <= limit" into a tree. No text is ever run.

sides   = sum {relation sum}
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | indexed ["**" signed]
indexed = atom {"[" index or slice "]"}
atom    = number | name | `any name` | function "(" sum {"," sum} ")" | "(" sum ")"

An error's message goes on from the text's name: "… ends too soon: complete it."
"""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kgdet.support.arguments import quoted

MAX_LENGTH, MAX_DEPTH, MAX_NUMBER = 10_000, 50, 1e100

OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
ELEMENTWISE = {"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10}
EXTREMES = {"max": np.maximum, "min": np.minimum}
FUNCTIONS = (*ELEMENTWISE, "sum", "mean", "rms", *EXTREMES)

_TOKEN = re.compile(
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|\w+|`(?:[^`]|``)+`|\*\*|[<>=!]=|\S"
)
_RELATIONS = ("<=", ">=", "==", "<", ">")
_GRAMMAR = (
    f"use only numbers, names, + - * / **, brackets and {', '.join(FUNCTIONS)}. A name with "
    "other characters goes in `backticks`"
)
_HINTS = {
    "^": "write ** for a power",
    "=": "write == for an equality, and <= or >= for a limit",
    "≤": "write <=",
    "≥": "write >=",
    "\N{MINUS SIGN}": "write a plain -",
    "`": "put a name between two backticks",
    ",": "write a decimal point in a number, and a[1][2] for two indices",
    "and": "give each comparison as a text of its own",
}


@dataclass(frozen=True)
class Node:
    """A part of a formula.

    Attributes:
        kind: "number", "name", "index", "kept", "negative", "terms", "factors", "power", or the
            name of a function.
        parts: What it acts on. A long sum is one node, so the tree is as deep as the nesting.
        detail: The number, the name, the index or slice, a mark for each element that is kept,
            or the operator before each part.
        text: How it was written.
    """

    kind: str
    parts: tuple["Node", ...] = ()
    detail: Any = None
    text: str = field(default="", compare=False)

    @property
    def number(self) -> float | None:
        """Its value, if it names nothing."""
        return self.detail if self.kind == "number" else None

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        names = dict.fromkeys([self.detail] if self.kind == "name" else [])
        for part in self.parts:
            names |= dict.fromkeys(part.names)
        return tuple(names)


def parse(text: str) -> tuple[list[Node], list[str]]:
    """Return the sides of a text, and the relations between them."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is past the limit of {MAX_LENGTH:,} characters: split it.")
    return _Parser(text).sides()


def excesses(sides: list[Node], relations: list[str]) -> list[tuple[Node, str]]:
    """Return each comparison as `excess <= 0`, `excess < 0` or `excess == 0`."""
    if not relations:
        raise ValueError("compares nothing: add <= or >=, and a limit.")
    found = []
    for left, relation, right in zip(sides, relations, sides[1:], strict=False):
        if not (left.names or right.names):
            raise ValueError("compares only numbers: name a variable, or leave it out.")
        pair = (right, left) if ">" in relation else (left, right)
        found.append((Node("terms", pair, ("+", "-")), relation.replace(">", "<")))
    return found


def checked(number: float, place: str = "") -> float:
    if math.isnan(number) or abs(number) > MAX_NUMBER:
        raise ValueError(
            f"holds a number{place} that is not real, or is past the limit of {MAX_NUMBER:g}: "
            "rescale it."
        )
    return float(number)


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._depth = text, 0
        tokens = [(found[0], found.start()) for found in _TOKEN.finditer(text)]
        self._tokens = [("", len(text)), *reversed(tokens)]  # the next one is last

    @property
    def _next(self) -> str:
        return self._tokens[-1][0]

    @property
    def _position(self) -> int:
        return self._tokens[-1][1]

    def sides(self) -> tuple[list[Node], list[str]]:
        sides, relations = [self._sum()], []
        while relation := self._take(*_RELATIONS):
            relations.append(relation)
            sides.append(self._sum())
        self._expect("")
        return sides, relations

    def _take(self, *wanted: str) -> str | None:
        return self._tokens.pop()[0] if self._next in wanted else None

    def _expect(self, wanted: str) -> None:
        if self._take(wanted) is None:
            raise self._unexpected()

    def _sum(self) -> Node:
        return self._chain("terms", "+-", lambda: self._chain("factors", "*/", self._signed))

    def _chain(self, kind: str, symbols: str, operand: Callable[[], Node]) -> Node:
        start, operators, parts = self._position, [symbols[0]], [operand()]
        while operator := self._take(*symbols):
            place = _at(self._position)
            operators.append(operator)
            parts.append(operand())
            if operator == "/" and parts[-1].number == 0:
                raise ValueError(f"divides by zero{place}: correct it.")
        return parts[0] if len(parts) == 1 else self._node(start, kind, parts, tuple(operators))

    def _signed(self) -> Node:
        start, depth = self._position, self._descend()
        if sign := self._take("+", "-"):
            node = self._signed()
            node = node if sign == "+" else self._node(start, "negative", [node])
        else:
            node = self._atom()
            while node.names and self._take("["):
                self._descend()
                node = self._node(start, "index", [node], self._index())
            if self._take("**"):
                node = self._node(start, "power", [node, self._signed()])
        self._depth = depth
        return node

    def _descend(self) -> int:
        if self._depth > MAX_DEPTH:
            raise ValueError(
                f"is nested past the limit of {MAX_DEPTH} levels{_at(self._position)}: simplify it."
            )
        self._depth += 1
        return self._depth - 1

    def _atom(self) -> Node:
        token, start = self._tokens[-1]
        if self._take("("):
            inner = self._sum()
            self._expect(")")
            return inner
        if re.match(r"\.?[0-9]", token):
            self._tokens.pop()
            return Node("number", (), checked(float(token), _at(start)), token)
        if token.isidentifier() and self._tokens[-2][0] == "(":
            return self._call()
        if token.isidentifier() or re.fullmatch("`.+`", token, re.DOTALL):
            self._tokens.pop()
            name = token if token.isidentifier() else token[1:-1].replace("``", "`")
            return Node("name", (), name, token)
        raise self._unexpected()

    def _call(self) -> Node:
        function, start = self._tokens[-1]
        if function not in FUNCTIONS:
            raise self._unexpected()
        del self._tokens[-2:]
        parts = [self._sum()]
        while function in EXTREMES and self._take(","):
            parts.append(self._sum())
        if self._next == ",":
            raise self._unexpected(f"give {function} one argument")
        self._expect(")")
        return self._node(start, function, parts)

    def _index(self) -> int | slice:
        ends = [self._whole_number()]
        while len(ends) < 3 and self._take(":"):
            ends.append(self._whole_number())
        if ends == [None] or ends[2:] == [0] or self._next not in ("]", ",", ""):
            raise self._unexpected("index with whole numbers, as in a[0], a[-1] or a[2:5]")
        self._expect("]")
        return ends[0] if len(ends) == 1 and ends[0] is not None else slice(*ends)

    def _whole_number(self) -> int | None:
        sign = self._take("-") or ""
        if re.fullmatch("[0-9]{1,18}", self._next):
            return int(sign + self._tokens.pop()[0])
        if sign:
            raise self._unexpected("put a whole number after the sign")
        return None

    def _node(self, start: int, kind: str, parts: list[Node], detail: Any = None) -> Node:
        """Return the node that ends here. One of numbers alone becomes its value."""
        text = self._text[start : self._position].strip()
        if any(part.number is None for part in parts):
            return Node(kind, tuple(parts), detail, text)
        with np.errstate(all="ignore"):
            value = _folded(kind, [part.detail for part in parts], detail)
        return Node("number", (), checked(value, _at(start)), text)

    def _unexpected(self, hint: str | None = None) -> ValueError:
        token, place = self._next, _at(self._position)
        if not token:
            return ValueError(f"ends too soon{place}: complete it, and close its brackets.")
        hint = hint or _HINTS.get(token, _GRAMMAR)
        return ValueError(f"cannot be read at {quoted(token)}{place}: {hint}.")


def _at(position: int) -> str:
    return f" (character {position + 1})"


def _folded(kind: str, numbers: list[float], operators: Any) -> float:
    value = numbers[0]
    if kind in ("terms", "factors"):
        for operator, number in zip(operators[1:], numbers[1:], strict=True):
            value = OPERATORS[operator](value, number)
        return value
    if kind in EXTREMES:
        return functools.reduce(EXTREMES[kind], numbers)
    others: dict[str, Any] = {"negative": np.negative, "power": np.power, "rms": np.abs}
    function: Any = (ELEMENTWISE | others).get(kind, float)  # a sum or a mean of one number
    return function(*numbers)
