"""Formulas and comparisons that users give as text. They are parsed, and never run.

Every value has `batch_dims` leading dimensions, which broadcast against each other, and then its
own shape, which is empty for a number. Reductions act on all of that shape, and indices on its
first dimension. A result may be a view of one of the values, so do not write to it.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from kgdet.space import structure
from kgdet.space.arithmetic import Arithmetic, flattened, joined
from kgdet.space.elements import Gaps, elements_read, without_gaps
from kgdet.space.syntax import Node, excesses, parse
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

Values = Mapping[str, Any]


class _Text:
    names: tuple[str, ...]
    _roots: list[Node]

    def __init__(self, text: str) -> None:
        self.text = text

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.text!r})"

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.text,)

    def leaving_out(self, gaps: Gaps) -> Self:
        """Return the formula whose reductions and limits pass over these elements."""
        twin = type(self)(self.text)
        twin._roots = [without_gaps(root, gaps) for root in twin._roots]
        return twin

    def elements(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """Mark those that it reads of an output."""
        return np.any([elements_read(root, name, shape) for root in self._roots], axis=0)

    @contextmanager
    def _working(self, opening: str) -> Iterator[None]:
        """Let NaN come out unannounced, and have an error name the text."""
        try:
            with np.errstate(all="ignore"):
                yield
        except ValueError as error:
            raise ValueError(f"{opening.format(quoted(self.text))} {error}") from None


class Formula(_Text):
    """An expression such as "sum((gain - measured)**2)".

    Attributes:
        text: As it was given.
        names: In the order in which they first appear.
        name: The name, if the formula is nothing else.
        affine: The name, scale and offset, if it is scale × one name + offset.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        with self._working("{}"):
            self._roots, relations = parse(text)
            if relations:
                raise ValueError(f"has {relations[0]}, but must give a value: compare nothing.")
            self.affine = structure.affine(self._root)
        self.names = self._root.names
        self.name = self.names[0] if self._root.kind == "name" else None

    @property
    def _root(self) -> Node:
        return self._roots[0]

    def __call__(self, values: Values, batch_dims: int = 0) -> Array:
        with self._working("In {},"):
            return np.asarray(Arithmetic(values, batch_dims)(self._root))

    def pieces(self, values: Values, batch_dims: int = 0, sign: int = 1) -> Array:
        """Return, along the last dimension, the smooth elements whose largest is sign × this."""
        with self._working("In {},"):
            found = structure.pieces(self._root, sign, Arithmetic(values, batch_dims))
        return flattened(found, batch_dims)

    def residuals(self, values: Values, batch_dims: int = 0) -> Array | None:
        """Return r along the last dimension, if this is an increasing function of sum(r**2)."""
        with self._working("In {},"):
            found = structure.residuals(self._root, Arithmetic(values, batch_dims))
        return found if found is not None and found.ndim == batch_dims + 1 else None

    def squares(self, values: Values) -> tuple[Array, int] | None:
        """Return a calibration's weighted residuals: see `structure.squares`."""
        with self._working("In {},"):
            return structure.squares(self._root, Arithmetic(values, 0))

    def is_whole(self, names: Collection[str]) -> bool:
        """Tell whether it gives a whole number whenever these are whole."""
        return structure.is_whole(self._root, names)

    @property
    def is_of_squares(self) -> bool:
        with self._working("In {},"):
            return structure.squares(self._root, _Ones({}, 0)) is not None


class _Ones(Arithmetic):
    """Stands in for values of any shape, where only a formula's form matters."""

    def __call__(self, node: Node) -> Array:
        return np.ones(())


class Comparison(_Text):
    """A limit such as "max(stress) <= 250", or a chain such as "1 <= gain <= 2".

    Attributes:
        text: As it was given.
        names: In the order in which they first appear.
        limits: (name, sign, constant) for each part that says sign × (name − constant) ≤ 0 of
            every element. So the sign of an upper limit is +1.
        only_limits: Whether `limits` says all that the comparison does.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        with self._working("{}"):
            sides, relations = parse(text)
            if "==" in relations:
                raise ValueError("is an equality: allow a tolerance, as in abs(a - b) <= 0.01.")
            if strict := [relation for relation in relations if relation in ("<", ">")]:
                raise ValueError(f"has {strict[0]}: write {strict[0]}=, since the limit is met.")
            self._roots = [excess for excess, _ in excesses(sides, relations)]
            limits = [limit for excess in self._roots for limit in structure.limits(excess)]
        self.names = tuple(dict.fromkeys(name for side in sides for name in side.names))
        self.limits, self.only_limits = [*filter(None, limits)], None not in limits

    def __call__(self, values: Values, batch_dims: int = 0) -> Array:
        """Return, along the last dimension, the smooth excesses that must all be at most 0."""
        value_of = Arithmetic(values, batch_dims)
        with self._working("In {},"):
            parts = [structure.pieces(excess, 1, value_of) for excess in self._roots]
        return joined([flattened(part, batch_dims) for part in parts], batch_dims)
