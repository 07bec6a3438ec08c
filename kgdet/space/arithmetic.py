"""Parses a rule such as "a + 2*b <= 1" into arithmetic on arrays. No text is ever run.

rule    = sum comparison sum {comparison sum}
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom ["**" signed]
atom    = number | name | "(" sum ")"
"""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

MAX_LENGTH, MAX_DEPTH, MAX_NUMBER = 10_000, 50, 1e100

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|\w+|\*\*|[<>=!]=|\S")
_OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_COMPARISONS = ("<=", ">=", "==", "<", ">")
_HINTS = {"^": "write ** for a power", "=": "write == for an equality"}
_GRAMMAR = "use only numbers, variables, + - * / **, brackets and <=, >= or ==, or give a function"


@dataclass(frozen=True)
class Expression:
    """Arithmetic on the variables.

    Attributes:
        program: In postfix order: a float is a number, an int a variable, and a str an operation.
        linear: If it is linear, the coefficient of each variable and then the constant.
    """

    program: tuple[float | int | str, ...]
    linear: Array | None

    def __call__(self, numbers: Array) -> Array:
        """Evaluate at each row, in the order written. Where it is undefined it is NaN."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.program:
                if isinstance(step, str):
                    stack[-2:] = [_OPERATIONS[step](*stack[-2:])]
                    if step in ("/", "**"):
                        stack[-1] = np.where(np.isinf(stack[-1]), np.nan, stack[-1])
                else:
                    stack.append(numbers[:, step] if isinstance(step, int) else step)
        return np.broadcast_to(stack[0], len(numbers))

    @property
    def variables(self) -> set[int]:
        return {step for step in self.program if isinstance(step, int)}

    @property
    def constant(self) -> float | None:
        """Its value, if that is the same everywhere."""
        return None if self.linear is None or self.linear[:-1].any() else self.linear[-1]


class Comparison(NamedTuple):
    """Says that `excess <= 0`, `excess < 0` or `excess == 0`."""

    excess: Expression
    relation: str


def parse(text: str, names: Sequence[str]) -> list[Comparison]:
    """Return the comparisons in a rule, or raise a ValueError that says what is wrong with it."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is past the limit of {MAX_LENGTH:,} characters: split it.")
    return _Parser(text, names).rule()


class _Parser:
    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._tokens = ["", *reversed(_TOKEN.findall(text))]  # the next one is last
        self._names, self._depth = list(names), 0

    def rule(self) -> list[Comparison]:
        sides, relations = [self._sum()], []
        while relation := self._take(*_COMPARISONS):
            relations.append(relation)
            sides.append(self._sum())
        if self._tokens[-1]:
            raise self._unexpected()
        if not relations:
            raise ValueError("compares nothing: add <=, >= or ==, and a limit.")
        pairs = zip(itertools.pairwise(sides), relations, strict=True)
        return [_compared(*pair, relation) for pair, relation in pairs]

    def _take(self, *wanted: str) -> str | None:
        return self._tokens.pop() if self._tokens[-1] in wanted else None

    def _chain(self, operand: Callable[[], Expression], *operators: str) -> Expression:
        result = operand()
        while operator := self._take(*operators):
            result = _combined(result, operator, operand())
        return result

    def _sum(self) -> Expression:
        return self._chain(lambda: self._chain(self._signed, "*", "/"), "+", "-")

    def _signed(self) -> Expression:
        if self._depth > MAX_DEPTH:
            raise ValueError(f"is nested past the limit of {MAX_DEPTH} levels: simplify it.")
        self._depth += 1
        if sign := self._take("+", "-"):
            result = _combined(self._number(0.0), sign, self._signed())
        else:
            result = self._atom()
            if self._take("**"):
                result = _combined(result, "**", self._signed())
        self._depth -= 1
        return result

    def _atom(self) -> Expression:
        if self._take("("):
            inner = self._sum()
            if not self._take(")"):
                raise self._unexpected()
            return inner
        token = self._tokens[-1]
        if re.match(r"\.?[0-9]", token):
            return self._number(float(self._tokens.pop()))
        if not token.isidentifier() or self._tokens[-2] == "(":
            raise self._unexpected()
        if token not in self._names:
            remedy = f"use one of {quoted(self._names)}"
            if not all(name.isidentifier() for name in self._names):
                remedy += ". A name with a space or a sign in it needs a function for its rule"
            raise ValueError(f"names {quoted(token)}, which is not a variable: {remedy}.")
        index = self._names.index(self._tokens.pop())
        return Expression((index,), np.eye(1, len(self._names) + 1, index)[0])

    def _number(self, value: float) -> Expression:
        return Expression((_checked(value),), np.append(np.zeros(len(self._names)), value))

    def _unexpected(self) -> ValueError:
        if not (token := self._tokens[-1]):
            return ValueError("ends too soon: complete it, and close its brackets.")
        return ValueError(f"cannot be read at {quoted(token)}: {_HINTS.get(token, _GRAMMAR)}.")


def _compared(left: Expression, right: Expression, relation: str) -> Comparison:
    if ">" in relation:
        left, right, relation = right, left, relation.replace(">", "<")
    excess = _combined(left, "-", right)
    if not excess.variables:
        raise ValueError("compares only numbers: name a variable, or leave it out.")
    if relation == "==" and excess.linear is None:
        raise ValueError(
            "is an equality that is not linear: solve it for one variable, and work that one out "
            "inside f."
        )
    return Comparison(excess, relation)


def _combined(left: Expression, operator: str, right: Expression) -> Expression:
    if operator == "/" and right.constant == 0:
        raise ValueError("divides by zero: correct it.")
    with np.errstate(all="ignore"):
        linear = _linear(left, operator, right)
    if linear is not None:
        _checked(np.abs(linear).max())
    return Expression((*left.program, *right.program, operator), linear)


def _linear(left: Expression, operator: str, right: Expression) -> Array | None:
    if left.linear is None or right.linear is None:
        return None
    if operator in ("+", "-"):
        return _OPERATIONS[operator](left.linear, right.linear)
    if operator == "*" and left.constant is not None:
        return left.constant * right.linear
    if right.constant is None:
        return None
    if operator != "**" or right.constant == 1:
        return _OPERATIONS[operator](left.linear, right.constant)
    if left.constant is None:
        return None
    return np.append(left.linear[:-1], np.power(left.constant, right.constant))


def _checked(number: float) -> float:
    if math.isnan(number) or abs(number) > MAX_NUMBER:
        raise ValueError(
            f"holds a number that is not real, or is past the limit of {MAX_NUMBER:g}: rescale it."
        )
    return number
