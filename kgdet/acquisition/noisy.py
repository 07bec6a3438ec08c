"""The general KGCP, for observations with noise."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from kgdet.acquisition.base import PendingAware
from kgdet.gp.linalg import as_more_rows
from kgdet.models import any_model
from kgdet.models.any_model import model_of, output_of
from kgdet.models.kriging import Kriging
from kgdet.policy.normal import expected_gain
from kgdet.policy.score import average
from kgdet.support.storage import public

# Candidates share one joint posterior with the baseline, this many at a time.
_BLOCK = 256


@public
class NoisyKGCP(PendingAware):
    """The expected rise of the best posterior mean, over `X_baseline` and x, from observing x.

    Without noise it equals `KGCP`. If x is one of a fixed `X_baseline`, it is the discrete
    knowledge gradient.

        acquisition = NoisyKGCP(Kriging(X, Y, Yvar).fit())

    Args:
        model: A single-output BoTorch model with a Gaussian posterior.
        X_baseline: The `n × d` points that could be recommended. By default, the training inputs.
        posterior_transform: Makes one output of several.
        maximize: Whether larger values are better.
        X_pending: `m × d` points that are being evaluated.
    """

    X_baseline: Tensor

    def __init__(
        self,
        model: Model,
        X_baseline: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        *,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, posterior_transform)
        if X_baseline is None:
            X_baseline = any_model.training_inputs(model, "X_baseline")
        if X_baseline.dim() < 2 or not X_baseline.numel():
            raise ValueError(
                f"X_baseline has shape {tuple(X_baseline.shape)}: give n × d, with n of 1 or more."
            )
        self.register_buffer("X_baseline", X_baseline)
        output = output_of(model, posterior_transform, maximize)
        with torch.no_grad():
            self._batch_dims = output.mean(X_baseline[..., :1, :]).dim() - 1 - output.ensemble
        self.maximize = maximize
        self.set_X_pending(X_pending)

    def _scores(self, X: Tensor) -> Tensor:
        dims = self._batch_dims + 2
        gains = as_more_rows(self._gains, X, dims) if X.dim() > dims else self._gains(X)
        return gains[..., 0, 0]

    def _gains(self, X: Tensor) -> Tensor:
        """Map `… × k × d` candidates to `… × k × 1` gains."""
        gains = torch.cat([self._block_gains(block) for block in X.split(_BLOCK, -2)], dim=-1)
        gains = average(gains, log=False) if is_ensemble(self._gaussian()[0]) else gains
        return gains.unsqueeze(-1)

    def _block_gains(self, X: Tensor) -> Tensor:
        measured = X if self.X_pending is None else any_model.beside(X, self.X_pending)
        k, m = X.shape[-2], measured.shape[-2]
        mean, covariance = self._joint(any_model.beside(measured, self.X_baseline), noisy=False)
        noisy = self._joint(measured, noisy=True)[1]
        cross, variance = covariance[..., :k, :], noisy.diagonal(dim1=-2, dim2=-1)[..., :k]
        if m > k:
            known = any_model.explained(noisy[..., k:, k:], covariance[..., k:m])
            cross = cross - known[..., :k, :] @ known.mT
            variance = torch.maximum(
                variance - known[..., :k, :].square().sum(-1), variance * 1e-12
            )
        # Observing a candidate moves each mean along a line in one normal variable.
        derivatives = cross / any_model.deviation(variance).unsqueeze(-1)
        heights = (mean if self.maximize else -mean).unsqueeze(-2).expand_as(derivatives)
        return expected_gain(_own_and_baseline(heights), _own_and_baseline(derivatives))

    def _joint(self, X: Tensor, *, noisy: bool) -> tuple[Tensor, Tensor]:
        model, transform = self._gaussian()
        posterior = model.posterior(X, observation_noise=noisy, posterior_transform=transform)
        return any_model.joint(posterior)

    def _gaussian(self) -> tuple[Model, PosteriorTransform | None]:
        model = model_of(self.model, self.posterior_transform)
        if isinstance(model, Kriging) and model.warp is not None:
            return model.latent, None
        return self.model, self.posterior_transform


def _own_and_baseline(lines: Tensor) -> Tensor:
    """In each of k candidates' rows, drop the columns of the other k − 1."""
    own = lines.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    return torch.cat([own, lines[..., lines.shape[-2] :]], dim=-1)
