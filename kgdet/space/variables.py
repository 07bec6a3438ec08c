"""The kinds of variable.

A variable holds each value as one float: the number itself, or for a `Choice` the option's index.
Its features are the columns that a model sees, and its `scale` maps those to the unit cube.
"""

from typing import Any

from kgdet.space.choice import Choice
from kgdet.space.ranges import Integer, Real
from kgdet.support.arguments import quoted

__all__ = ["Choice", "Integer", "Real", "Variable", "described"]

Variable = Real | Integer | Choice


def described(description: dict[str, Any]) -> Variable:
    """Return the variable that `describe` gave this for."""
    arguments = dict(description)
    kinds = {"real": Real, "integer": Integer, "choice": Choice}
    if (kind := arguments.pop("type")) not in kinds:
        raise ValueError(f"a variable's type is {quoted(kind)}: give one of {[*kinds]}.")
    return kinds[kind](**arguments)
