"""Draws of all the outputs of any BoTorch model, with no absolute floor or jitter on ours."""

from contextlib import suppress
from typing import Any, cast

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList, TransformedPosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import GetSampler, get_sampler
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from kgdet.models import any_model
from kgdet.models.kriging import Kriging
from kgdet.models.posterior import WarpedPosterior


class NormalList(PosteriorList):
    """Independent posteriors, each a function of normals, with `batch × q × m` base samples."""

    @property
    def base_sample_shape(self) -> torch.Size:
        normals = _normals(self)
        mixed = any(isinstance(normal, GaussianMixturePosterior) for normal in normals)
        shapes = [_with_members(normal.mean, normal, mixed).shape for normal in normals]
        points = torch.broadcast_shapes(*{shape[:-1] for shape in shapes})
        return torch.Size([*points, sum(shape[-1] for shape in shapes)])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    @property
    def batch_shape(self) -> torch.Size:
        return self.base_sample_shape[:-2]

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        normals, draws = _normals(self), []
        mixed = any(isinstance(normal, GaussianMixturePosterior) for normal in normals)
        parts = base_samples.split([normal.mean.shape[-1] for normal in normals], -1)
        for posterior, normal, part in zip(self.posteriors, normals, parts, strict=True):
            if mixed and not isinstance(normal, GaussianMixturePosterior):
                part = part.select(MCMC_DIM, 0)
            part = part.reshape(*sample_shape, *normal.base_sample_shape)
            drawn = posterior.rsample_from_base_samples(sample_shape, part)
            draws.append(_with_members(drawn, normal, mixed).expand(*base_samples.shape[:-1], -1))
        return torch.cat(draws, -1)


def normal_of(posterior: Posterior) -> GPyTorchPosterior | None:
    """Return the plain normal that a posterior is, or that it warps."""
    posterior = posterior.latent if isinstance(posterior, WarpedPosterior) else posterior
    if isinstance(posterior, TransformedPosterior):
        return normal_of(vars(posterior)["_posterior"])  # BoTorch's samplers read it too
    plain = type(posterior) is GPyTorchPosterior or isinstance(posterior, GaussianMixturePosterior)
    return posterior if plain and isinstance(posterior, GPyTorchPosterior) else None


def _normals(listed: PosteriorList) -> list[GPyTorchPosterior]:
    normals = [normal for each in listed.posteriors if (normal := normal_of(each)) is not None]
    if len(normals) < len(listed.posteriors):
        raise NotImplementedError(
            "A member of this list is not normal: leave the sampler out, or give a ListSampler."
        )
    return normals


def _with_members(outputs: Tensor, normal: GPyTorchPosterior, mixed: bool) -> Tensor:
    lacks = mixed and not isinstance(normal, GaussianMixturePosterior)
    return outputs.unsqueeze(MCMC_DIM) if lacks else outputs


class Belief:
    """A model's posterior at `… × q × d` points, after a posterior transform.

    Our own models are read member by member, and a weighted sum is taken of their draws.
    """

    def __init__(self, model: Model, transform: PosteriorTransform | None, X: Tensor) -> None:
        members, self._sum = any_model.members(model), None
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
        return any_model.joint(self._posterior) if plain else None

    def draws(self, sampler: MCSampler) -> Tensor:
        """Return `s × … × q × m` draws."""
        return self._summed(sampler(self._posterior).flatten(0, len(sampler.sample_shape) - 1))

    def centre(self, draws: Tensor) -> Tensor:
        """Return the mean, or the median through a warp, in the shape of one of these draws."""
        parts, centres = getattr(self._posterior, "posteriors", [self._posterior]), []
        # A transformed posterior need not know its mean, and a Kronecker one's has no gradient.
        with suppress(NotImplementedError):
            centres = [centre_of(part) for part in parts if normal_of(part) is not None]
        if len(centres) < len(parts):
            return draws.mean(0, keepdim=True)
        dims = max(centre.dim() for centre in centres)
        centres = [centre if centre.dim() == dims else centre.unsqueeze(-3) for centre in centres]
        joined = torch.cat([centre.expand(*draws.shape[1:-1], -1) for centre in centres], -1)
        return self._summed(joined.unsqueeze(0))

    def _summed(self, outputs: Tensor) -> Tensor:
        return outputs if self._sum is None else self._sum.evaluate(outputs, None).unsqueeze(-1)


def centre_of(posterior: Posterior) -> Tensor:
    """Return the mean, or the median through a warp."""
    return posterior.median if isinstance(posterior, WarpedPosterior) else cast(Any, posterior).mean
