"""Draws of all the outputs of any BoTorch model, with no absolute floor or jitter on ours."""

from typing import Any, cast

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import GetSampler, get_sampler
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from kgdet.models import reading
from kgdet.models.kriging import Kriging
from kgdet.models.lists import NormalList, normal_of
from kgdet.models.posterior import WarpedPosterior


class Belief:
    """A model's posterior at `… × q × d` points, after a posterior transform.

    Our own models are read member by member, and a weighted sum is taken of their draws.
    """

    def __init__(self, model: Model, transform: PosteriorTransform | None, X: Tensor) -> None:
        members, self._sum = reading.members(model), None
        summed = type(transform) is ScalarizedPosteriorTransform
        if any(isinstance(each, Kriging) for each in members) and (transform is None or summed):
            self._sum, parts = transform, [each.posterior(X) for each in members]
            normal = all(normal_of(part) is not None for part in parts)
            listed = NormalList if normal else PosteriorList
            self._posterior: Posterior = parts[0] if len(parts) == 1 else listed(*parts)
        else:
            self._posterior = model.posterior(X, posterior_transform=transform)

    def default_sampler(self, shape: torch.Size) -> MCSampler:
        normal = isinstance(self._posterior, NormalList)
        choose: Any = GetSampler.dispatch(MultivariateNormal) if normal else get_sampler
        return choose(self._posterior, sample_shape=shape)

    def normal(self) -> tuple[Tensor, Tensor] | None:
        """Return the mean and the covariance, if this is the normal posterior of one output."""
        plain = isinstance(self._posterior, GPyTorchPosterior) and self._sum is None
        return reading.joint(self._posterior) if plain else None

    def draws(self, sampler: MCSampler) -> Tensor:
        """Return `s × … × q × m` draws."""
        return self._summed(sampler(self._posterior).flatten(0, len(sampler.sample_shape) - 1))

    def centre(self, draws: Tensor) -> Tensor:
        """Return the mean, or the median through a warp, in the shape of one of these draws."""
        try:
            parts = getattr(self._posterior, "posteriors", [self._posterior])
            centres = [_centre(part) for part in parts]
        except NotImplementedError:  # a transformed posterior need not know its mean
            return draws.mean(0, keepdim=True)
        dims = max(centre.dim() for centre in centres)
        centres = [centre if centre.dim() == dims else centre.unsqueeze(-3) for centre in centres]
        joined = torch.cat([centre.expand(*draws.shape[1:-1], -1) for centre in centres], -1)
        return self._summed(joined.unsqueeze(0))

    def _summed(self, outputs: Tensor) -> Tensor:
        return outputs if self._sum is None else self._sum.evaluate(outputs, None).unsqueeze(-1)


def _centre(posterior: Posterior) -> Tensor:
    return posterior.median if isinstance(posterior, WarpedPosterior) else cast(Any, posterior).mean
