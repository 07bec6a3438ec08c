"""Which parts a model has, checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from kgdet.gp.correlation import CORRELATIONS
from kgdet.gp.data import Data, Observations
from kgdet.gp.parts import SHORTEST_LENGTHSCALE
from kgdet.gp.trend import POLYNOMIALS, Basis
from kgdet.support.arguments import quoted
from kgdet.support.hardware import precise, precise_dtype


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `Kriging`, and then the parts that it does not offer.

    Attributes:
        nugget: None lets the likelihood choose whether there is one.
        choose_smoothness: Whether the likelihood chooses `nu`.
        shear: Whether the likelihood may turn the metric away from the axes.
        pool: Whether to draw the θ of the variables towards each other.
        warp: Whether the likelihood may compress the poor values.
        maximize: Whether the poor values are the small ones. Columns that differ in this have a
            tuple, with None for those that are not warped. They are the last batch of data sets.
        groups: For each input, which θ it takes. By default each has its own.
        shearable: The inputs that a shear acts on. By default, all.
        categories: The inputs whose values are only the same or different.
        has_kernel: Whether a given kernel takes the place of the radial correlation.
        shortest_lengthscale: As a share of the range.
        largest_nugget: The most that a fit may give it.
        array: Whether y is `k × n`: the elements of one output, which share their correlation.
        distinct: Whether the points are known to differ, so that none need be merged.
        replicates: Whether each data set of a batch draws random starts of its own. Otherwise it
            has those that it would have alone.
        continue_chains: Whether a search's slice sampler goes on from the last step's samples.
        decimals: What the scaled values are rounded to, so that their units leave no trace.
    """

    trend: str | Basis = "constant"
    nu: float = 2.5
    isotropic: bool = False
    nugget: float | str | None = 0.0
    prior: bool = True
    num_samples: int | None = None

    choose_smoothness: bool = False
    shear: bool = False
    pool: bool = False
    warp: bool = False
    maximize: bool | tuple[bool | None, ...] = True
    groups: tuple[int, ...] | None = None
    shearable: tuple[int, ...] | None = None
    categories: tuple[int, ...] = ()
    has_kernel: bool = False
    shortest_lengthscale: float = SHORTEST_LENGTHSCALE
    largest_nugget: float = 1e3
    array: bool = False
    distinct: bool = False
    replicates: bool = False
    continue_chains: bool = False
    decimals: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.trend) and self.trend not in list(POLYNOMIALS):
            raise ValueError(f"trend is {self.trend!r}: use one of {[*POLYNOMIALS]} or a callable.")
        if self.nu not in list(CORRELATIONS):
            known = ", ".join(map(str, sorted(CORRELATIONS))).replace(", inf", " or math.inf")
            raise ValueError(f"nu is {self.nu!r}: use {known}.")
        if isinstance(self.nugget, Real):
            is_valid = 0 <= float(self.nugget) < math.inf
        else:
            is_valid = isinstance(self.nugget, str | None) and self.nugget in ("mle", None)
        if not is_valid:
            raise ValueError(
                f'nugget is {quoted(self.nugget)}: use one number of 0 or more, "mle" or None. '
                "Give each row's own noise as train_Yvar, or as y_variance to KrigingRegressor.fit."
            )
        if self.num_samples is None:
            return
        if not (isinstance(self.num_samples, Integral) and self.num_samples >= 1):
            raise ValueError(f"num_samples is {self.num_samples!r}: use 1 or more, or None.")
        object.__setattr__(self, "num_samples", int(self.num_samples))  # torch refuses NumPy's

    @property
    def fixed_nugget(self) -> float | None:
        return None if self.nugget == "mle" else float(self.nugget or 0)

    @property
    def chooses_nugget(self) -> bool:
        return self.nugget is None

    @property
    def selects(self) -> bool:
        """Whether a fit chooses among correlations."""
        return self.choose_smoothness or self.shear

    def is_exact(self, data: Data) -> bool:
        """Whether there is no noise, other than a nugget that the likelihood may choose."""
        return not self.nugget and data.y_variance is None

    def for_inputs(self, d: int) -> "Settings":
        """Count the categories from the first of so many inputs, and keep a shear off them."""
        if not self.categories:
            return self
        if not all(isinstance(k, Integral) and -d <= int(k) < d for k in self.categories):
            raise ValueError(
                f"cat_dims is {quoted([*self.categories])}: give columns from 0 to {d - 1}."
            )
        categories = sorted({int(k) % d for k in self.categories})
        ordered = tuple(k for k in range(d) if k not in categories)
        return replace(self, categories=tuple(categories), shearable=ordered)

    def best_of(self, y: Tensor) -> Tensor:
        y, sign = precise(y.detach()), self.sign(y)
        return sign * (sign * y).amax(-1, True)

    def sign(self, like: Tensor) -> Tensor | int:
        """Return −1 where the poor values are the large ones, and otherwise 1."""
        if isinstance(self.maximize, tuple):
            return 1 - 2 * self._marks(False, like)
        return 1 if self.maximize else -1

    def unwarped(self, like: Tensor) -> Tensor | None:
        """Mark the columns that the warp leaves alone, if they differ in this."""
        return self._marks(None, like) if isinstance(self.maximize, tuple) else None

    def of_columns(self, indices: Sequence[int]) -> "Settings":
        """Return the settings of these columns alone."""
        if not isinstance(self.maximize, tuple):
            return self
        chosen = tuple(self.maximize[i] for i in indices)
        if len(set(chosen)) > 1:
            return replace(self, maximize=chosen)
        return replace(self, maximize=chosen[0] is not False, warp=chosen[0] is not None)

    def _marks(self, direction: bool | None, like: Tensor) -> Tensor:
        assert isinstance(self.maximize, tuple)
        marks = torch.tensor([[each is direction] for each in self.maximize], device=like.device)
        return marks if self.num_samples is None else marks.unsqueeze(-1)

    def scale(
        self,
        observations: Observations,
        *,
        origin: Tensor | None = None,
        best: Tensor | None = None,
        noisy: bool | Tensor = True,
    ) -> Data:
        """Scale data as these parts need, and merge repeats unless the points are `distinct`.

        `noisy` marks the data sets that may have a chosen nugget, whose repeats may then differ.
        """
        if self.warp and best is None:
            best = self.best_of(observations.y)
        data = Data.scaled(
            observations,
            isotropic=self.isotropic,
            origin=origin,
            centred=isinstance(self.trend, str),
            best=best,
            sign=self.sign(observations.y),
            reversible=self.has_kernel,
            categories=self.categories,
        )
        if self.decimals is not None:
            data = replace(data, y=data.y.round(decimals=self.decimals))
        data = replace(data, is_array=True) if self.array else data
        return data if self.distinct or self.nugget else data.merged(self.chooses_nugget and noisy)

    def members(self, theta: Any, X: Tensor) -> tuple[int, ...]:
        """Return the shape of the ensemble, which is empty for a single θ."""
        if theta is not None:
            return self.checked_theta(theta, X).shape[:-1]
        return () if self.num_samples is None else (self.num_samples,)

    def checked_theta(self, theta: Any, X: Tensor) -> Tensor:
        """Return a given θ as a `d` or `h × d` tensor, with one column if it is isotropic."""
        d = X.shape[-1]
        theta = torch.as_tensor(theta, dtype=precise_dtype(X.device), device=X.device)
        theta = torch.atleast_1d(theta.detach())
        if theta.dim() > 2 or theta.shape[-1] not in (1, d) or not theta.numel():
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}: give one number, {d} of them, "
                f"or h × {d} for an ensemble."
            )
        if not (theta.isfinite() & (theta > 0)).all():
            raise ValueError(f"theta is {theta.tolist()}: give positive, finite numbers.")
        if self.num_samples is not None:
            raise ValueError("theta holds θ fixed, and num_samples samples it: give only one.")
        if self.isotropic and (theta != theta[..., :1]).any():
            raise ValueError(f"theta is {theta.tolist()}, but isotropic=True: give one number.")
        return theta[..., :1] if self.isotropic else theta.expand(*theta.shape[:-1], d)


PAPER = Settings(prior=False)
ADAPTIVE = Settings(nugget=None, choose_smoothness=True, shear=True, pool=True, warp=True)
