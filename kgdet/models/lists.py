"""Drawing from a list of our models with one of BoTorch's normal samplers.

`ModelListGP` gives a `PosteriorList` if a member warps. That class cannot take base samples, so a
`SobolQMCNormalSampler` fails on it, and nothing lets a member choose another class. So importing
this module lends it the four members that it lacks. They serve only a list that holds a posterior
of ours, and any other list fails as before.
"""

from collections.abc import Callable
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList, TransformedPosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from torch import Tensor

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


def _lent(name: str) -> Callable[[PosteriorList], Any]:
    def member(listed: PosteriorList) -> Any:
        if any(isinstance(each, WarpedPosterior) for each in listed.posteriors):
            return getattr(NormalList(*listed.posteriors), name)
        return getattr(super(PosteriorList, listed), name)

    return member


for _name in ("base_sample_shape", "batch_range", "batch_shape", "rsample_from_base_samples"):
    if _name not in vars(PosteriorList):
        setattr(PosteriorList, _name, property(_lent(_name)))
