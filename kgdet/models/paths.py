"""Posterior sample paths by Matheron's rule, for BoTorch's Thompson sampling.

A path is a draw f from the prior, plus the Kriging mean of what f leaves unexplained at the data.
That mean fits the trend again, so the paths carry the trend's uncertainty too.
"""

import math
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import SamplePath, gaussian_update
from botorch.utils.transforms import is_ensemble
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from kgdet.models.exact_gp import KrigingGP


class KrigingPaths(SamplePath):
    """Maps `… × q × d` points to `sample_shape × batch × q` values, in the units of `train_Y`."""

    def __init__(self, model: KrigingGP, sample_shape: torch.Size, prior_sampler: Any) -> None:
        super().__init__()
        self._process = process = model.eval().process()
        self._latent, self._warp = [model.latent], model.warp  # a list, so as to be no submodule
        self.is_ensemble, self.ensemble_as_batch = is_ensemble(model), False
        solver, shape = process.solver, torch.Size([*sample_shape, *model.batch_shape])
        self._nu = torch.as_tensor(process.likelihood.family.nu, device=solver.X.device)
        self._priors = {
            nu: prior_sampler(model=_unit_process(nu, solver.X), sample_shape=shape)
            for nu in self._nu.unique().tolist()
        }
        observed = self._prior(solver.X)
        if (noise := process.inputs.noise) is not None:
            observed = (
                observed + torch.randn_like(observed) * (noise * solver.variance[..., None]).sqrt()
            )
        self._update = solver.with_values(solver.y - observed)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self.ensemble_as_batch = ensemble_as_batch

    def forward(self, x: Tensor) -> Tensor:
        (model,), process = self._latent, self._process
        x = model.transform_inputs(x)
        x = x.unsqueeze(-3) if self.is_ensemble and not self.ensemble_as_batch else x
        points = process.coordinates(x)
        values = process.centre + process.scale * (self._prior(points) + self._update.mean(points))
        if hasattr(model, "outcome_transform"):
            values = model.outcome_transform.untransform(values.unsqueeze(-1), X=x)[0].squeeze(-1)
        return (values if self._warp is None else self._warp.inverse(values)).to(x.dtype)

    def _prior(self, points: Tensor) -> Tensor:
        solver = self._process.solver
        points = points * solver.theta.sqrt().unsqueeze(-2)
        draws = (path(points) * (self._nu == nu).unsqueeze(-1) for nu, path in self._priors.items())
        return sum(draws) * solver.variance.sqrt().unsqueeze(-1)


def draw_paths(
    model: KrigingGP, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> KrigingPaths:
    if update_strategy is not gaussian_update:
        raise UnsupportedError("Kriging updates its own paths: leave update_strategy out.")
    with torch.no_grad():
        return KrigingPaths(model, sample_shape, prior_sampler)


def _unit_process(nu: float, like: Tensor) -> SingleTaskGP:
    """Return a BoTorch model with this correlation and unit lengthscales, to draw priors from."""
    kernel = (RBFKernel() if nu == math.inf else MaternKernel(nu)).to(like)
    kernel.lengthscale = like.new_ones(())
    X, Y = like.new_zeros(1, like.shape[-1]), like.new_zeros(1, 1)
    return SingleTaskGP(X, Y, covar_module=kernel, mean_module=ZeroMean(), outcome_transform=None)
