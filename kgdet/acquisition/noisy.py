"""The general KGCP, for observations with noise."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import average_over_ensemble_models, t_batch_mode_transform
from torch import Tensor

from kgdet.acquisition import belief
from kgdet.acquisition.analytic import PendingAware
from kgdet.acquisition.envelope import expected_gain

# The most covariances to hold at once.
_BLOCK = 2**22


class NoisyKGCP(PendingAware):
    """The expected rise of the best posterior mean, over `X_baseline` and x, from observing x.

    Without noise it equals `KGCP`. If x is one of a fixed `X_baseline`, it is the discrete
    knowledge gradient.

    Args:
        model: A single-output BoTorch model with a Gaussian posterior.
        X_baseline: The `n × d` points that could be recommended. By default, the training inputs.
        posterior_transform: Makes one output of several.
        maximize: Whether larger values are better.
        X_pending: `m × d` points that are being evaluated.
    """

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
            X_baseline = belief.training_inputs(model, "X_baseline")
        self.register_buffer("X_baseline", X_baseline)
        self.maximize = maximize
        self.set_X_pending(X_pending)

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        size = self.X_baseline.shape[-2] ** 2 * X[0, ..., 0].numel()
        # With batched models, X's first dimension may be the model's, which must not be split.
        whole = self.X_baseline.dim() >= X.dim()
        blocks = [X] if whole else X.split(max(_BLOCK // max(size, 1), 1))
        return torch.cat([self._gain(block) for block in blocks]).to(X.dtype)

    def _gain(self, X: Tensor) -> Tensor:
        measured = X if self.X_pending is None else belief.beside(X, self.X_pending)
        m = measured.shape[-2]
        mean, covariance = self._joint(belief.beside(measured, self.X_baseline), noisy=False)
        noisy = self._joint(measured, noisy=True)[1]
        cross, variance = covariance[..., 0], noisy[..., 0, :1]
        if m > 1:
            known = belief.explained(noisy[..., 1:, 1:], covariance[..., 1:m])
            taken = (known * known[..., :1, :]).sum(-1)
            cross = cross - taken
            variance = torch.maximum(variance - taken[..., :1], variance * 1e-12)
        tiny = torch.finfo(variance.dtype).tiny ** 0.25
        slopes = cross / variance.clamp_min(tiny).sqrt()
        return expected_gain(mean if self.maximize else -mean, slopes)

    def _joint(self, X: Tensor, *, noisy: bool) -> tuple[Tensor, Tensor]:
        transform = self.posterior_transform
        return belief.joint(
            self.model.posterior(X, observation_noise=noisy, posterior_transform=transform)
        )
