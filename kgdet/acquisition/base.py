"""What every acquisition class shares: pending points, ensembles and precision."""

from abc import abstractmethod

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import average_over_ensemble_models, t_batch_mode_transform
from torch import Tensor

from kgdet.support.hardware import precise_dtype


class PendingAware(AnalyticAcquisitionFunction):
    """An analytic acquisition function that takes pending points, which BoTorch's refuse."""

    model: Model
    X_pending: Tensor | None = None  # type: ignore[assignment]  # BoTorch too stores None

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Treat these `m × d` points as observed at the model's own mean."""
        if X_pending is None or not X_pending.numel():
            self.X_pending = None
        elif X_pending.dim() < 2 or not X_pending.isfinite().all():
            raise ValueError(f"X_pending is {X_pending.tolist()}: give m × d finite numbers.")
        else:
            self.X_pending = X_pending.detach().clone()

    def __call__(self, X: Tensor) -> Tensor:
        """Score `batch × 1 × d` points one by one, or `q × d` points together.

        BoTorch's mixed optimisers ask for the latter once they have chosen a batch. It is the sum
        of each point's gain while the earlier ones are pending.
        """
        if X.dim() != 2 or len(X) < 2:
            return super().__call__(X)
        pending, gains = self.X_pending, []
        try:
            for i, x in enumerate(X.split(1)):
                self.set_X_pending(X[:i] if pending is None else torch.cat([pending, X[:i]]))
                gains.append(super().__call__(x))
        finally:
            self.set_X_pending(pending)
        return torch.stack(gains).logsumexp(0) if self._log else torch.stack(gains).sum(0)

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models  # type: ignore[arg-type]  # its annotation admits no subclass
    def forward(self, X: Tensor) -> Tensor:
        return _finite_in(self._scores(X), X.dtype)

    @abstractmethod
    def _scores(self, X: Tensor) -> Tensor:
        """Map `batch × 1 × d` points to `batch` scores, or to `batch × h` for an ensemble."""

    def _register_number(self, name: str, number: float | Tensor) -> None:
        """Keep a number on the model's device, without rounding it to the default dtype."""
        tensors = [*self.model.parameters(), *self.model.buffers()]
        device = tensors[0].device if tensors else torch.device("cpu")
        tensor = torch.as_tensor(number, dtype=precise_dtype(device), device=device)
        if not tensor.isfinite().all():
            raise ValueError(f"{name} is {tensor.tolist()}: give a finite number.")
        self.register_buffer(name, tensor)


def _finite_in(score: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a score. `optimize_acqf` squares the scores of its samples, and fails on infinity."""
    if score.dtype == dtype:
        return score
    return score.clamp_min(-0.01 * torch.finfo(dtype).max ** 0.5).to(dtype)
