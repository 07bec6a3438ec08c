"""A whole fit of data in their own units: scale, select, sample, and make it interpolate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.gp import mle, slice_sampling
from kgdet.gp.data import Observations
from kgdet.gp.likelihood import Family, Likelihood, Values, blocks_of
from kgdet.gp.process import Process
from kgdet.gp.selection import Fit, select
from kgdet.gp.settings import Settings
from kgdet.support.ascent import Effort

_TOLERANCE = 5e-4
# With more points than this the likelihood seldom has a second peak.
_ONE_PEAK = 40
# Largest miss at a training point, as a share of the values' range, that counts as interpolating.
_INTERPOLATION = 1e-7
# The dimensions of a part's value after its batch.
_OWN_DIMENSIONS = {"log_theta": 1, "shear": 2}


@dataclass(frozen=True)
class Estimates:
    """Each part's value in the data's own units, the family, and the counts of a `Fit`."""

    values: Values
    family: Family
    schedule: tuple[int, ...] | None = None

    @classmethod
    def of(cls, process: Process, fit: Fit) -> "Estimates":
        parts = process.likelihood.parts
        values = {part.name: part.to_data_units(process.values[part.name]) for part in parts}
        return cls(values, fit.family, (fit.fitted, fit.challenged, fit.turn))

    def map(self, f: Callable[[Tensor, int], Tensor]) -> "Estimates":
        """Apply f to each tensor, and to the number of dimensions that follow its batch."""
        values = {name: f(v, _OWN_DIMENSIONS.get(name, 0)) for name, v in self.values.items()}
        choices: list[Any] = [f(c, 0) if isinstance(c, Tensor) else c for c in self.family]
        return replace(self, values=values, family=Family(*choices))

    def of_first_member(self) -> "Estimates":
        return self.map(
            lambda value, own: value.select(-1 - own, 0) if value.dim() > own else value
        )


def estimate(
    settings: Settings,
    observations: Observations,
    rng: np.random.Generator,
    *,
    start: Estimates | None = None,
    log_theta: Tensor | None = None,
) -> Estimates:
    """Fit one data set, or all those of a batch together, in blocks that bound the memory.

    Args:
        settings: The parts.
        observations: The data. A batch of ensembles has a last batch dimension for the members.
        rng: Draws the starts and the samples.
        start: Estimates from fewer points.
        log_theta: ln θ, to hold fixed. It may add a batch dimension.
    """
    n, d = observations.X.shape[-2:]
    batch = observations.y.shape[:-1]
    batch = batch if log_theta is None else torch.broadcast_shapes(batch, log_theta.shape[:-1])
    if settings.num_samples is not None and batch[-1:] not in ((), (1,)):
        raise ValueError(
            f"An ensemble needs unbatched data, but these have batch shape {tuple(batch)}: build "
            "a new model on them."
        )
    if start is not None:
        _check_start(start, batch if settings.num_samples is None else batch[:-1], d)
    if not batch:
        return _estimate(settings, observations, rng, start, log_theta)

    sets = batch if settings.num_samples is None else batch[:-1]
    rows, found = observations.as_rows(batch), []
    for block in blocks_of(batch.numel(), n, settings.num_samples, observations.X.device):
        earlier = None if start is None else start.map(partial(_block_of, block, sets))
        held = None if log_theta is None else _block_of(block, batch, log_theta, 1)
        found.append(_estimate(settings, rows.take(block), rng, earlier, held))
    shape = batch if settings.num_samples is None else (*sets, -1)
    return _joined(found, d).map(lambda value, _: value.reshape(*shape, *value.shape[2:]))


def _block_of(block: slice, batch: torch.Size, value: Tensor, own: int) -> Tensor:
    """Flatten a value's batch as `Observations.as_rows` does, and take a block of it."""
    tail = value.shape[value.dim() - own :]
    return value.expand((*batch, *tail)).reshape(-1, 1, *tail)[block]


def _estimate(
    settings: Settings,
    observations: Observations,
    rng: np.random.Generator,
    start: Estimates | None,
    log_theta: Tensor | None,
) -> Estimates:
    family = start.family if start is not None and settings.selects else None
    likelihood = Likelihood(settings, settings.scale(observations), family, log_theta=log_theta)
    if log_theta is not None and len(likelihood.parts) == 1:
        return Estimates({}, likelihood.family)
    if start is None:
        fit = select(likelihood, None, rng, _TOLERANCE)
    else:
        fit = _refit(likelihood, start, rng)
    likelihood, rows = likelihood.like(family=fit.family), fit.parameters
    if settings.num_samples is not None:
        size = sum(part.size for part in likelihood.parts if part.sampled)
        rows = slice_sampling.sample(
            likelihood, rows, settings.num_samples, rng, burn_in=10 + 3 * size, thinning=1 + size
        )
    if settings.is_exact(likelihood.data) and log_theta is None:
        rows = interpolating(likelihood, rows)
    values = likelihood.values_of_members(rows, ensemble=settings.num_samples is not None)
    values = {part.name: part.to_data_units(values[part.name]) for part in likelihood.parts}
    return Estimates(values, fit.family, (fit.fitted, fit.challenged, fit.turn))


def _refit(likelihood: Likelihood, start: Estimates, rng: np.random.Generator) -> Fit:
    values = dict(start.values)
    if likelihood.settings.isotropic:
        values["log_theta"] = values["log_theta"].mean(-1, keepdim=True)
    like = likelihood.data.X
    row = likelihood.row(
        lambda p: p.from_data_units(values[p.name].to(like)) if p.name in values else p.centre
    )
    row = row.clamp(likelihood.lower, likelihood.upper)
    rivals = torch.cat([row, mle.shifted(likelihood, row, (-2.0, 2.0)), likelihood.centre], -2)
    near = not likelihood.value(rivals).argmax(-1).any()  # it is not, if its units were others
    n, family = likelihood.n, likelihood.family
    if near and not likelihood.settings.selects and n > _ONE_PEAK:
        effort = Effort(40 + 2 * likelihood.size, _TOLERANCE)
        return Fit(family, mle.climb(likelihood, row, effort, first_step=0.3)[0], n, n)
    # A fit of one point is so old that the selection races it against fresh starts and families.
    schedule = start.schedule if near and start.schedule else (1, 0)
    return select(likelihood, Fit(family, row, *schedule), rng, _TOLERANCE)


def _check_start(start: Estimates, batch: torch.Size, d: int) -> None:
    *theirs, inputs = start.values["log_theta"].shape
    if inputs not in (1, d) or (theirs and tuple(theirs) != batch):
        raise ValueError(
            f"start has {inputs} inputs and batch shape {tuple(theirs)}, but this model has {d} "
            f"and {tuple(batch)}: give an earlier model of the same problem."
        )


def _joined(blocks: list[Estimates], d: int) -> Estimates:
    """Join blocks, which may differ in whether they have a shear and in their smoothness."""
    if len(blocks) == 1 or not blocks[0].values:
        return blocks[0]
    parts: dict[str, list[Tensor]] = {}
    for block in blocks:
        zeros = torch.zeros_like(block.values["log_theta"][:, :1, 0])
        more = {"shear": zeros[..., None, None].expand(-1, -1, d, d), "nu": zeros + block.family.nu}
        for name, value in (more | block.values).items():
            parts.setdefault(name, []).append(value)
    values = {name: torch.cat(each) for name, each in parts.items()}
    return Estimates(values, Family(values.pop("nu"), True), blocks[0].schedule)


def interpolating(
    likelihood: Likelihood, rows: Tensor, jitter: float = 0.0, tolerated: float = _INTERPOLATION
) -> Tensor:
    """Shorten each row's lengthscales until rounding no longer moves the model off its data.

    Very smooth data favour lengthscales so long that Ψ is singular to working precision. A miss
    within `tolerated` is pursued only while it falls quickly: at a cusp where points crowd it
    does not, and the model would give up the rest of the box for it.
    """
    miss = _largest_miss(likelihood, rows, jitter)
    going = miss > _INTERPOLATION
    for _ in range(30):
        if not going.any():
            break
        shorter = mle.shifted(likelihood, rows, (0.7,))
        after = _largest_miss(likelihood, shorter, jitter)
        going &= (miss > tolerated) | (after < 0.7 * miss)
        rows, miss = shorter.where(going, rows), after.where(going, miss)
        going &= miss > _INTERPOLATION
    return rows


def _largest_miss(likelihood: Likelihood, rows: Tensor, jitter: float) -> Tensor:
    """Return each row's largest miss at a training point, as a share of the values' range."""
    process = Process(likelihood, likelihood.values(rows), ensemble=True, jitter=jitter)
    data, solver, warp = likelihood.data, process.solver, process.warp
    misses = (solver.mean(solver.X) - solver.y).abs() / _extent(data.y)
    if warp is not None:
        misses = misses / warp.slope(data.y_centre + data.y * data.y_scale)
    misses = misses if data.ignored is None else misses.masked_fill(data.ignored, 0.0)
    return misses.amax(-1, keepdim=True)


def _extent(y: Tensor) -> Tensor:
    extent = y.amax(-1, keepdim=True) - y.amin(-1, keepdim=True)
    return extent.masked_fill(extent == 0, 1.0)
