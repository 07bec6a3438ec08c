"""The optimum of each replicate's own draw from the prior."""

import torch
from torch import Tensor

from kgdet.experiments.arguments import Bounds
from kgdet.experiments.results import Experiment
from kgdet.problems.sample import GaussianSample
from kgdet.support.ascent import Effort, ascend, best_rows
from kgdet.support.hardware import block_factor, computing
from kgdet.support.waves import Waves

# Points to screen: so many in each cell of one lengthscale, within these limits.
_PER_CELL, _LEAST_POINTS, _MOST_POINTS = 64, 512, 8192
_POINTS_PER_START, _FINALISTS = 64, 4
_RACE, _POLISH = Effort(15, 1e-13), Effort(50, 1e-13)
# A rough draw has small peaks beside its highest. Starts at these distances, in lengths, try them.
_CLOUD = -3.0, -0.7, 16  # powers of ten, and a count
_REPLICATES = 16  # in a block


def optima(f: GaussianSample, replicates: int, bounds: Bounds) -> Tensor:
    """Return the highest value of each draw, by a screen and climbs from its best points."""
    d, cells = f.dim, (1 / max(f.lengthscale, 1e-3)) ** min(f.dim, 20)
    count = int(min(max(_PER_CELL * cells, _LEAST_POINTS), _MOST_POINTS))
    with torch.device("cpu"):
        cube = torch.quasirandom.SobolEngine(d, True, seed=0).draw(count, dtype=torch.float64)
    points, found = bounds.decode(cube.to(bounds.low)), []
    size = _REPLICATES * block_factor(points.device)
    with computing(0):
        for parts in zip(*(p.split(size) for p in f.waves(replicates, points)), strict=True):
            waves = Waves(*parts)
            starts = best_rows(points[None], waves(points), count // _POINTS_PER_START)
            finalists = best_rows(*_climbed(f, waves, starts, bounds, _RACE), _FINALISTS)
            found.append(_polished(f, waves, finalists, bounds))
    return torch.cat(found).clone()


def optima_reached(f: GaussianSample, e: Experiment, bounds: Bounds) -> Tensor:
    """Return the highest peak that an arm came near. In many variables a screen may miss it."""
    starts = torch.cat([best_rows(X, e.y[label]) for label, X in e.X.items()], -2)
    with computing(0):
        heights = _climbed(f, f.waves(len(starts), starts), starts, bounds, _POLISH)[1]
    return torch.cat([heights, *e.model_y.values()], -1).nan_to_num(-torch.inf).amax(-1)


def _polished(f: GaussianSample, waves: Waves, starts: Tensor, bounds: Bounds) -> Tensor:
    best = best_rows(*_climbed(f, waves, starts, bounds, _POLISH))
    radii = f.lengthscale * torch.logspace(*_CLOUD, dtype=best.dtype, device=best.device)
    directions = torch.nn.functional.normalize(waves.frequencies[:, : len(radii)], dim=-1)
    cloud = torch.cat([best, best + radii.unsqueeze(-1) * directions], -2)
    return _climbed(f, waves, cloud, bounds, _POLISH)[1].amax(-1)


def _climbed(
    f: GaussianSample, waves: Waves, starts: Tensor, bounds: Bounds, effort: Effort
) -> tuple[Tensor, Tensor]:
    steps = {"first_step": 0.05 * f.lengthscale, "longest_step": f.lengthscale}
    return ascend(waves.with_gradient, starts, bounds.low, bounds.high, effort, **steps)
