"""Posterior sample paths by Matheron's rule, for BoTorch's Thompson sampling.

A path is a draw f from the prior, plus the Kriging mean of what f leaves unexplained at the data.
That mean fits the trend again, so the paths carry the trend's uncertainty too.
"""

import copy
import math
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import SamplePath, gaussian_update
from botorch.utils.transforms import is_ensemble
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from kgdet.gp.correlation import Given
from kgdet.models.exact_gp import KrigingGP
from kgdet.support.storage import opened, stamped

_INSTEAD = "For Thompson sampling, give MaxPosteriorSampling a set of candidates."


class KrigingPaths(SamplePath):
    """Maps `… × q × d` points to `sample_shape × batch × q` values, in the units of `train_Y`.

    Several columns are a last batch dimension of both, as for `SingleTaskGP`.
    """

    def __init__(self, model: KrigingGP, sample_shape: torch.Size, prior_sampler: Any) -> None:
        super().__init__()
        self._latent, self._warp = [model.latent], model.warp  # a list, so as to be no submodule
        self._process = process = model.latent.eval().process()
        self.is_ensemble, self.ensemble_as_batch = is_ensemble(model), False
        solver, shape = process.solver, torch.Size([*sample_shape, *model.sets_shape])
        self._nu = torch.as_tensor(process.likelihood.family.nu, device=solver.X.device)
        self._amplitude = process.variance.sqrt().unsqueeze(-1)
        if isinstance(given := solver.correlation, Given):
            kernel = copy.deepcopy(model.hyperparameters.get_submodule("kernel")).to(solver.X)
            self._priors = {float(self._nu): _drawn(kernel, solver.X, shape, prior_sampler)}
            self._amplitude = self._amplitude / given.size.sqrt().unsqueeze(-1)
        elif given.categories:
            raise UnsupportedError(f"Sample paths cannot go with cat_dims. {_INSTEAD}")
        else:
            self._priors = {
                nu: _drawn(_unit_kernel(nu, solver.X), solver.X, shape, prior_sampler)
                for nu in self._nu.unique().tolist()
            }
        drawn = self._prior(solver.X)
        if process.inputs.noise is not None:
            drawn = drawn + torch.randn_like(drawn) * process.noise.sqrt()
        self._unexplained = process.observed - drawn
        self._update = process.with_values(self._unexplained)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self.ensemble_as_batch = ensemble_as_batch

    def forward(self, x: Tensor) -> Tensor:
        (model,), update = self._latent, self._update
        x = model.transform_inputs(x)
        if self.is_ensemble and not self.ensemble_as_batch:
            x = x.unsqueeze(-3)
        elif self.is_ensemble and model.columns.several and x.dim() > 2:
            x = (x.unsqueeze(0) if x.dim() == 3 else x).transpose(-3, -4)
        points = update.coordinates(x)
        values = update.solver.mean(points) + self._prior(points) / update.scale
        values = update.centre + update.scale * self._process.over_cliffs(x, values)[0]
        if hasattr(model, "outcome_transform"):
            outputs = model.outcome_transform.untransform(model.columns.outputs(values), X=x)[0]
            values = model.columns.values(outputs)
        values = values if self._warp is None else self._warp.inverse(values)
        if self.is_ensemble and model.columns.several:
            values = values.transpose(-2, -3)
        return values.to(x.dtype)

    def _prior(self, points: Tensor) -> Tensor:
        solver = self._process.solver
        is_given = isinstance(solver.correlation, Given)
        points = points * (
            self._process.data.x_scale if is_given else solver.theta.sqrt().unsqueeze(-2)
        )
        draws = (path(points) * (self._nu == nu).unsqueeze(-1) for nu, path in self._priors.items())
        return sum(draws) * self._amplitude

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: v for name, v in vars(self).items() if name not in ("_process", "_update")}
        return stamped(kept)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(opened(state, self))
        with torch.no_grad():
            self._process = self._latent[0].eval().process()
            self._update = self._process.with_values(self._unexplained)


def draw_paths(
    model: KrigingGP, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> KrigingPaths:
    if update_strategy is not gaussian_update:
        raise UnsupportedError("Kriging updates its own paths: leave update_strategy out.")
    with torch.no_grad():
        return KrigingPaths(model, sample_shape, prior_sampler)


def _unit_kernel(nu: float, like: Tensor) -> Kernel:
    kernel = (RBFKernel() if nu == math.inf else MaternKernel(nu)).to(like)
    kernel.lengthscale = like.new_ones(())
    return kernel


def _drawn(kernel: Any, like: Tensor, shape: torch.Size, prior_sampler: Any) -> SamplePath:
    """Return draws of this shape from a kernel's prior. Its own batch ends that shape."""
    batch = kernel.batch_shape
    X, Y = like.new_zeros(*batch, 1, like.shape[-1]), like.new_zeros(*batch, 1, 1)
    model = SingleTaskGP(X, Y, covar_module=kernel, mean_module=ZeroMean(), outcome_transform=None)
    try:
        return prior_sampler(model=model, sample_shape=shape[: len(shape) - len(batch)])
    except NotImplementedError:
        name = type(kernel).__name__
        raise UnsupportedError(
            f"BoTorch draws no sample paths of this {name}. {_INSTEAD}"
        ) from None
