"""A model's parts on its data, their parameters, and the log density of those.

The parameters of all parts make one row, and a climb or a sampler works on `… × s × P` rows. One
data set has no batch dimension. A batch is `… × 1 × n × d`, so that it broadcasts against the rows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from kgdet.gp.correlation import Correlation, correlation_of
from kgdet.gp.data import Data
from kgdet.gp.parts import Inputs, Lengthscales, Nugget, Part, ProcessVariance, Shear
from kgdet.gp.settings import Settings
from kgdet.gp.solver import Solver
from kgdet.gp.warp import WarpWidth
from kgdet.support.hardware import block_factor, constants, free_memory

# The most elements of Ψ to hold at once: over the rows of one data set, and over a block of sets.
_BLOCK, _BATCH_BLOCK = 2**18, 2**21
_MOST_DATA_SETS = 256
# What a data set takes of a device: this many matrices of n × n, and of n × the points of a search,
# for each row of parameters. Blocks are to fill at most this share of its free memory.
_MATRICES, _SEARCH_POINTS, _MEMORY_SHARE = 8, 1024, 0.4
# With a vast σ² the jitter would be a nugget, and rough data would pass for noise. So a fit keeps
# the jitter's variance below this share of the values' squared range.
_LARGEST_JITTER = 1e-8

Values = dict[str, Tensor]

# The dimensions of a part's value after its batch.
_OWN_DIMENSIONS = {"log_theta": 1, "shear": 2}


class Family(NamedTuple):
    """The choices that no gradient can make. A batch may have a tensor of each."""

    nu: float | Tensor
    sheared: bool | Tensor = False
    noisy: bool | Tensor = False  # whether it has a nugget, where the settings leave that open


class Likelihood:
    """Composes the parts that the settings ask for.

    Args:
        settings: The parts.
        data: The scaled data.
        family: What selection has chosen. By default, as in the settings.
        log_theta: ln θ in the data's own units, to hold fixed.
        held_variance: Whether σ² is a parameter even though it has a closed form.
        correlation: One in place of the family's.
    """

    def __init__(
        self,
        settings: Settings,
        data: Data,
        family: Family | None = None,
        *,
        log_theta: Tensor | None = None,
        held_variance: bool = False,
        correlation: Correlation | None = None,
    ) -> None:
        self.settings, self.data, self._log_theta = settings, data, log_theta
        self.family = nu, sheared, noisy = family or Family(settings.nu)
        self.n, d = data.X.shape[-2:]
        self.shearable = range(d) if settings.shearable is None else settings.shearable
        self.lengthscales = Lengthscales(
            data,
            (0,) * d if settings.isotropic else settings.groups,
            prior=settings.prior,
            pool=settings.pool,
            shortest=settings.shortest_lengthscale,
        )
        if log_theta is not None:
            self.lengthscales.hold(self.lengthscales.from_data_units(log_theta))
        self.parts: list[Part] = [self.lengthscales]
        if settings.fixed_nugget is None or noisy is not False:
            chosen, active = settings.chooses_nugget, None if isinstance(noisy, bool) else noisy
            self.parts.append(Nugget(settings.largest_nugget, chosen=chosen, active=active))
        if held_variance or data.y_variance is not None:
            self.parts.append(ProcessVariance(data))
        if settings.warp:
            self.parts.append(WarpWidth(data, settings.unwarped(data.y)))
        if sheared is not False:
            self.parts.append(Shear(data, self.shearable, None if sheared is True else sheared))
        self._sizes = [part.size for part in self.parts]
        self.size = sum(self._sizes)
        radial = correlation_of(nu)._replace(categories=settings.categories)
        self._correlation, self.basis = correlation or radial, data.basis(settings.trend)
        nugget = settings.fixed_nugget
        self._nugget = data.X.new_full((1,), nugget) if nugget else None
        self._ignored = data.ignored
        # Without a little jitter, rounding makes the likelihood too rough to climb.
        self.jitter = max(500, 2 * self.n) * torch.finfo(data.X.dtype).eps

    def like(self, *, data: Data | None = None, family: Family | None = None) -> "Likelihood":
        data, family = data or self.data, family or self.family
        return Likelihood(self.settings, data, family, log_theta=self._log_theta)

    @cached_property
    def lower(self) -> Tensor:
        return self.row(lambda part: part.lower)

    @cached_property
    def upper(self) -> Tensor:
        return self.row(lambda part: part.upper)

    @cached_property
    def centre(self) -> Tensor:
        return self.row(lambda part: part.centre)

    @cached_property
    def uninformative(self) -> Tensor:
        """Mark the data sets that leave no residual from which to estimate θ and σ²."""
        return self.data.uninformative(self.basis(self.data.X[..., :1, :]).shape[-1])

    def row(self, of: Callable[[Part], float | Tensor]) -> Tensor:
        """Return a `… × 1 × P` row that holds something of each part."""
        X, entries = self.data.X, [of(part) for part in self.parts]
        batch = X.shape[:-2] or (1,)
        if not any(isinstance(entry, Tensor) for entry in entries):
            pairs = zip(entries, self._sizes, strict=True)
            numbers: list[Any] = [entry for entry, size in pairs for _ in range(size)]
            return constants(numbers, X).expand(*batch, -1)
        pairs = zip(entries, self._sizes, strict=True)
        return torch.cat([X.new_zeros(*batch, size) + entry for entry, size in pairs], -1)

    def values(self, rows: Tensor) -> Values:
        parts = zip(self.parts, rows.split_with_sizes(self._sizes, -1), strict=True)
        return {part.name: value for part, value in parts}

    def row_of(self, values: Values) -> Tensor:
        """Return the row of another family's values, with any other part at its centre."""
        return self.row(lambda part: values.get(part.name, part.centre))

    def values_of_members(self, rows: Tensor, ensemble: bool) -> Values:
        """Split the rows of a fit or of a sample, keeping once what its members share."""
        values = self.values(rows)
        for part in self.parts:
            if not (ensemble and part.sampled):
                value = values[part.name]
                values[part.name] = value[0] if rows.dim() == 2 else value[..., :1, :]
        return values

    def inputs(self, values: Values) -> Inputs:
        inputs = Inputs(self.data.X, self.data.y, noise=self._nugget)
        for part in self.parts:
            part.apply(values[part.name], inputs)
        return inputs

    def solver(self, inputs: Inputs, **options: Any) -> Solver:
        return Solver(
            inputs.X,
            inputs.y,
            inputs.theta,
            self._correlation,
            self.basis,
            noise=inputs.noise,
            variance=inputs.variance,
            ignored=self._ignored,
            **options,
        )

    def log_prior(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log density of the normal priors, up to a constant, and its gradient."""
        offset = self.centre - rows
        gradient = offset * self._precision
        return torch.linalg.vecdot(offset, gradient) / -2, gradient

    def value(self, rows: Tensor) -> Tensor:
        """Return the log density of each row, up to a constant. A row that fails scores −inf."""
        return self._in_blocks(rows, differentiate=False)[0].nan_to_num(-math.inf, neginf=-math.inf)

    def value_and_gradient(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self._in_blocks(rows, differentiate=True)

    @cached_property
    def _precision(self) -> Tensor:
        return self.row(lambda part: part.deviation**-2)

    @cached_property
    def largest_variance(self) -> Tensor:
        low, high = self.data.y.aminmax(dim=-1)
        return (high - low).clamp_min(1.0).square() * (_LARGEST_JITTER / self.jitter)

    @cached_property
    def _block(self) -> int:
        return max(_BLOCK * block_factor(self.data.X.device) // self.n**2, 1)

    def _in_blocks(self, rows: Tensor, differentiate: bool) -> tuple[Tensor, Tensor]:
        if rows.shape[-2] <= self._block:
            return self._evaluate(rows, differentiate)
        blocks = (self._evaluate(block, differentiate) for block in rows.split(self._block, -2))
        values, gradients = zip(*blocks, strict=True)
        return torch.cat(values, -1), torch.cat(gradients, -2)

    def _evaluate(self, rows: Tensor, differentiate: bool) -> tuple[Tensor, Tensor]:
        # Torch's unbatched routines are markedly quicker than a batch of one.
        values = self.values(rows[0] if rows.shape[:-1] == (1,) else rows)
        inputs = self.inputs(values)
        solver = self.solver(
            inputs, jitter=self.jitter, escalate=False, largest_variance=self.largest_variance
        )
        value, shares = solver.log_likelihood(), self.data.shares
        value = value if shares is None else (shares * value).sum(0)
        gradient = rows  # stands in, if none is asked for
        if differentiate:
            gradients = solver.gradients(shares)
            each = [part.gradient(values[part.name], solver, gradients) for part in self.parts]
            gradient = each[0] if len(each) == 1 else torch.cat(each, -1)
        if any(part.deviation < math.inf for part in self.parts):
            prior, slope = self.log_prior(rows)
            value, gradient = prior + value, slope + gradient
        return sum(inputs.log_weights, value).view(rows.shape[:-1]), gradient.view_as(rows)


def blocks_of(
    count: int,
    n: int,
    members: int | None,
    device: torch.device,
    copies: int = 1,
    most: int = _MOST_DATA_SETS,
) -> list[slice]:
    """Split `count` rows, each of `copies` data sets of n points, into blocks that fit together."""
    rows = max((members or 0) // 4, 3)
    if (free := free_memory(device)) is None:
        size = min(_BATCH_BLOCK // (rows * n**2), most)
    else:
        size = int(_MEMORY_SHARE * free) // (8 * _MATRICES * rows * n * (n + _SEARCH_POINTS // 3))
    blocks = math.ceil(count / max(size // copies, 1))
    return [slice(count * i // blocks, count * (i + 1) // blocks) for i in range(blocks)]


@dataclass(frozen=True)
class Parameters:
    """The value of each part, the family, and the `counts` of their `Estimate`."""

    values: Values
    family: Family
    counts: tuple[int, ...] | None = None

    def map(self, f: Callable[[Tensor, int], Tensor]) -> Self:
        """Apply f to each tensor, and to the number of dimensions that follow its batch."""
        values = {name: f(v, _OWN_DIMENSIONS.get(name, 0)) for name, v in self.values.items()}
        choices: list[Any] = [f(c, 0) if isinstance(c, Tensor) else c for c in self.family]
        return replace(self, values=values, family=Family(*choices))

    def of_first_member(self) -> Self:
        return self.map(
            lambda value, own: value.select(-1 - own, 0) if value.dim() > own else value
        )

    def check_fits(self, batch: torch.Size, d: int) -> None:
        """Refuse the parameters of another problem as a start."""
        *theirs, inputs = self.values["log_theta"].shape
        if inputs not in (1, d) or (theirs and tuple(theirs) != batch):
            raise ValueError(
                f"start has {inputs} inputs and batch shape {tuple(theirs)}, but this model has "
                f"{d} and {tuple(batch)}: give an earlier model of the same problem."
            )

    @classmethod
    def joined(cls, blocks: Sequence[Self], d: int, dim: int = 0) -> Self:
        """Join blocks of a batch along one of its dimensions. They may differ in their parts."""
        if len(blocks) == 1:
            return blocks[0]
        names = dict.fromkeys(name for block in blocks for name in block.values)
        parts: dict[str, list[Tensor]] = {}
        for block in blocks:
            # The members of an ensemble share what the family decides.
            zeros = torch.zeros_like(block.values["log_theta"][..., 0])
            zeros = zeros if zeros.dim() == dim + 1 else zeros[..., :1]
            absent = {"shear": zeros[..., None, None].expand(*zeros.shape, d, d)}
            own = {name: block.values.get(name, absent.get(name, zeros)) for name in names}
            own |= {"nu": zeros + block.family.nu, "noisy": zeros + block.family.noisy}
            for name, value in own.items():
                parts.setdefault(name, []).append(value)
        values = {name: torch.cat(each, dim) for name, each in parts.items()}
        nu, noisy = values.pop("nu"), values.pop("noisy").bool()
        any_noisy = any(block.family.noisy is not False for block in blocks)
        return cls(values, Family(nu, "shear" in values, any_noisy and noisy), blocks[-1].counts)
