"""`fit`, from data in their own units to a model: scale, select, sample and condition."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kgdet.gp import mle, slice_sampling
from kgdet.gp.data import Observations
from kgdet.gp.likelihood import Family, Likelihood, Parameters, blocks_of
from kgdet.gp.process import GaussianProcess
from kgdet.gp.selection import Estimate, select
from kgdet.gp.settings import Settings
from kgdet.support.ascent import Effort
from kgdet.support.streams import Random

# The log-likelihood that is not worth another step: in a model that the user keeps, in a step of a
# search, and in a step whose model also chooses its family.
_TOLERANCE, _STEP_TOLERANCE, _SELECTION_TOLERANCE = 5e-4, 5e-3, 0.02
# In a search, a model that chooses its family is refitted once its data have grown by this share.
REFIT_GROWTH = 0.03
# With more points than this the likelihood seldom has a second peak.
_ONE_PEAK = 40
# Largest miss at a training point, as a share of the values' range, that counts as interpolating.
_INTERPOLATION = 1e-7


def fit(
    settings: Settings,
    observations: Observations,
    rng: Random,
    start: Estimate | Parameters | None = None,
    *,
    origin: Tensor | None = None,
    log_theta: Tensor | None = None,
) -> GaussianProcess:
    """Fit one data set, or all those of a batch together.

    Args:
        settings: The parts.
        observations: The data. A batch of ensembles has a last batch dimension for the members.
        rng: Draws the starts and the samples.
        start: The `estimate` of the last step's model, or the `parameters` of any earlier one.
        origin: The best point of a search in the unit cube, which makes this fit a step of that
            search: quicker, and not made to interpolate. A batch is then `… × 1 × n × d`.
        log_theta: ln θ, to hold fixed. It may add a batch dimension.
    """
    batch = observations.y.shape[:-1]
    if origin is not None or settings.array:
        return _fit(settings, observations, rng, start, origin, log_theta)
    assert not isinstance(start, Estimate)
    n, d = observations.X.shape[-2:]
    batch = batch if log_theta is None else torch.broadcast_shapes(batch, log_theta.shape[:-1])
    sets = batch if settings.num_samples is None else batch[:-1]
    if sets.numel() != batch.numel():
        raise ValueError(
            f"An ensemble needs unbatched data, but these have batch shape {tuple(batch)}: build "
            "a new model on them."
        )
    if start is not None:
        start.check_fits(sets, d)
    if not batch:
        return _fit(settings, observations, rng, start, None, log_theta)

    rows, blocks = observations.as_rows(batch), []
    for block in blocks_of(batch.numel(), n, settings.num_samples, observations.X.device):
        earlier = None if start is None else start.map(partial(_block_of, block, sets))
        held = None if log_theta is None else _block_of(block, batch, log_theta, 1)
        blocks.append(_fit(settings, rows.take(block), rng, earlier, None, held).parameters)
    shape = batch if settings.num_samples is None else (*sets, -1)
    joined = Parameters.joined(blocks, d).map(lambda v, _: v.reshape(*shape, *v.shape[2:]))
    return GaussianProcess.at(joined, settings, observations)


def _block_of(block: slice, batch: torch.Size, value: Tensor, own: int) -> Tensor:
    """Flatten a value's batch as `Observations.as_rows` does, and take a block of it."""
    tail = value.shape[value.dim() - own :]
    return value.expand((*batch, *tail)).reshape(-1, 1, *tail)[block]


def _fit(
    settings: Settings,
    observations: Observations,
    rng: Random,
    start: Estimate | Parameters | None,
    origin: Tensor | None,
    log_theta: Tensor | None,
) -> GaussianProcess:
    data, is_step = settings.scale(observations, origin=origin), origin is not None
    family = None if start is None else _allowed(start.family, settings)
    likelihood = Likelihood(settings, data.components(), family, log_theta=log_theta)
    if log_theta is not None and len(likelihood.parts) == 1:
        estimate = Estimate(likelihood.family, likelihood.centre, 0, 0)
    elif isinstance(start, Parameters):
        estimate = _from_parameters(likelihood, start, rng)
    elif is_step:
        estimate = _next_estimate(likelihood, start, rng)
    else:
        estimate = select(likelihood, None, rng, _TOLERANCE)
    if estimate.family is not likelihood.family:
        likelihood = likelihood.like(family=estimate.family)
    rows, exact = estimate.mode, settings.is_exact(data) and log_theta is None
    if settings.num_samples is not None:
        chains = start.chains if isinstance(start, Estimate) else None
        rows = _sample(likelihood, rows, rng, chains, is_step)
        if settings.continue_chains:
            last = rows[..., -slice_sampling.CHAINS :, : likelihood.lengthscales.size]
            estimate = replace(estimate, chains=last.round(decimals=2))
    if likelihood.data is not data:
        likelihood = likelihood.like(data=data)
    process = GaussianProcess.of_rows(likelihood, rows, estimate, jittered=is_step)
    return interpolating(process) if exact and not is_step else process


def _allowed(family: Family, settings: Settings) -> Family:
    """Return what these settings let a fit take over from an earlier one."""
    correlation = family if settings.selects else Family(settings.nu)
    return correlation._replace(noisy=settings.chooses_nugget and family.noisy)


def _next_estimate(likelihood: Likelihood, last: Estimate | None, rng: Random) -> Estimate:
    selects, n = likelihood.settings.selects, likelihood.n
    if last is not None and last.mode.shape == likelihood.centre.shape:
        last = replace(last, family=likelihood.family)
        if abs(n - last.fitted) <= (REFIT_GROWTH * n if selects else 0):
            return last
    found = select(likelihood, last, rng, _SELECTION_TOLERANCE if selects else _STEP_TOLERANCE)
    # Short numbers keep a journal readable, and rounding them here keeps resuming exact.
    return replace(found, mode=found.mode.round(decimals=6))


def _from_parameters(likelihood: Likelihood, start: Parameters, rng: Random) -> Estimate:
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
    chooses = likelihood.settings.selects or likelihood.settings.chooses_nugget
    if near and not chooses and n > _ONE_PEAK:
        effort = Effort(40 + 2 * likelihood.size, _TOLERANCE)
        return Estimate(family, mle.climb(likelihood, row, effort, first_step=0.3)[0], n, n)
    # A fit of one point is so old that the selection races it against fresh starts and families.
    fitted, challenged, turn = start.counts if near and start.counts else (1, 0, 0)
    return select(likelihood, Estimate(family, row, fitted, challenged, turn), rng, _TOLERANCE)


def _sample(
    likelihood: Likelihood,
    mode: Tensor,
    rng: Random,
    chains: Tensor | None,
    is_step: bool,
) -> Tensor:
    count, size = likelihood.settings.num_samples or 1, likelihood.lengthscales.size
    sample = partial(slice_sampling.sample, likelihood, mode, count, rng)
    if not is_step:
        size = sum(part.size for part in likelihood.parts if part.sampled)
        return sample(burn_in=10 + 3 * size, thinning=1 + size)
    if chains is None or chains.shape[-2:] != (min(slice_sampling.CHAINS, count), size):
        return sample(burn_in=size)
    others = mode[..., size:].expand(*chains.shape[:-1], -1)
    return sample(burn_in=0, chains=torch.cat([chains, others], -1))


def interpolating(process: GaussianProcess, tolerated: float = _INTERPOLATION) -> GaussianProcess:
    """Shorten each member's lengthscales until rounding no longer moves it off its data.

    Very smooth data favour lengthscales so long that Ψ is singular to working precision. A miss
    within `tolerated` is pursued only while it falls quickly: at a cusp where points crowd it
    does not, and the model would give up the rest of the box for it.
    """
    rows, miss = process.rows, largest_miss(process)
    going = miss > _INTERPOLATION
    for _ in range(30):
        if not going.any():
            break
        shorter = mle.shifted(process.likelihood, rows, (0.7,))
        after = largest_miss(process.with_rows(shorter))
        going &= (miss > tolerated) | (after < 0.7 * miss)
        rows, miss = shorter.where(going, rows), after.where(going, miss)
        going &= miss > _INTERPOLATION
    return process if rows is process.rows else process.with_rows(rows).in_units_of(process)


def largest_miss(process: GaussianProcess) -> Tensor:
    """Return each member's largest miss at a training point, as a share of the values' range."""
    data, solver, warp = process.data, process.solver, process.warp
    extent = data.y.amax(-1, keepdim=True) - data.y.amin(-1, keepdim=True)
    misses = (solver.mean(solver.X) - solver.y).abs() / extent.masked_fill(extent == 0, 1.0)
    if warp is not None:
        misses = misses / warp.slope(data.y_centre + data.y * data.y_scale)
    misses = misses if data.ignored is None else misses.masked_fill(data.ignored, 0.0)
    misses = misses.amax(-1, keepdim=True)
    if solver.noise is not None:  # a data set with a nugget is not meant to be interpolated
        misses = misses * (solver.noise == 0)
    if not process.likelihood.settings.array:
        return misses
    # By the array's range, since an element that should be 0 often holds a solver's round-off.
    ranges = (extent * data.y_scale).abs()
    return (misses * ranges / ranges.max().clamp_min(torch.finfo(ranges.dtype).tiny)).amax(0)


def fit_by_direction(
    settings: Settings,
    observations: Observations,
    rng: np.random.Generator,
    start: Parameters | None,
) -> Parameters:
    """Fit together the columns that share a direction, so that each gets the fit it has alone."""
    directions, members = settings.maximize, int(settings.num_samples is not None)
    assert isinstance(directions, tuple)
    X, y, _ = observations
    dim, d = y.dim() - 2 - members, X.shape[-1]
    if start is not None:
        start.check_fits(y.shape[: dim + 1], d)
    order: list[int] = []
    found = []
    for direction in dict.fromkeys(directions):
        group = [i for i, each in enumerate(directions) if each == direction]
        index = torch.tensor(group, device=X.device)
        data = Observations(X.index_select(dim, index), y.index_select(dim, index))
        earlier = None if start is None else start.map(partial(_columns, index))
        found.append(fit(settings.of_columns(group), data, copy.deepcopy(rng), earlier).parameters)
        order += group
    back = torch.tensor(order, device=X.device).argsort()
    return Parameters.joined(found, d, dim).map(lambda value, _: value.index_select(dim, back))


def _columns(index: Tensor, value: Tensor, own: int) -> Tensor:
    return value.index_select(-1 - own, index) if value.dim() > own else value
