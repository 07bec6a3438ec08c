"""What every acquisition class shares: pending points, precision and pickling."""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from kgdet.acquisition.outputs import ModelOutput, members
from kgdet.acquisition.score import Score
from kgdet.kriging.memo import Memo
from kgdet.kriging.model import Kriging
from kgdet.support.hardware import precise_dtype
from kgdet.support.storage import version_of

# More rows than this are likelier a list of candidates than one batch of them.
_LARGEST_BATCH = 32
# The logarithm of nothing. It must be finite: `optimize_acqf` fails on infinity.
_WORTHLESS = -1e30

T = TypeVar("T")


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
        if len(X) > _LARGEST_BATCH:
            warnings.warn(
                f"X is {len(X)} × {X.shape[1]}, so its points get one score together. For a score "
                "each, pass X.unsqueeze(-2).",
                stacklevel=2,
            )
        pending, gains = self.X_pending, []
        try:
            for i, x in enumerate(X.split(1)):
                self.set_X_pending(X[:i] if pending is None else torch.cat([pending, X[:i]]))
                gains.append(super().__call__(x))
        finally:
            self.set_X_pending(pending)
        return torch.stack(gains).logsumexp(0) if self._log else torch.stack(gains).sum(0)

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]  # it admits no subclass
    def forward(self, X: Tensor) -> Tensor:
        return _finite_in(self._scores(X).squeeze(-1), X.dtype)

    @abstractmethod
    def _scores(self, X: Tensor) -> Tensor:
        """Map `batch × 1 × d` points to `batch × 1` scores."""

    def _register_number(self, name: str, number: float | Tensor) -> None:
        """Keep a number on the model's device, without rounding it to the default dtype."""
        tensors = [*self.model.parameters(), *self.model.buffers()]
        device = tensors[0].device if tensors else torch.device("cpu")
        tensor = torch.as_tensor(number, dtype=precise_dtype(device), device=device)
        if not tensor.isfinite().all():
            raise ValueError(f"{name} is {tensor.tolist()}: give a finite number.")
        self.register_buffer(name, tensor)

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if not isinstance(v, Memo)} | {
            "version": 1
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        version_of(state, self, newest=1)
        super().__setstate__({name: value for name, value in state.items() if name != "version"})


class ScoreFunction(PendingAware):
    """The BoTorch face of a `Score`."""

    @abstractmethod
    def _objective(self) -> ModelOutput: ...

    @abstractmethod
    def _build(self) -> Score:
        """Return the score of the model as it now is, with nothing pending."""

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Treat these `m × d` points as observed at the model's own mean."""
        super().set_X_pending(X_pending)
        if self.X_pending is not None:
            with torch.no_grad():
                self._objective().mean(self.X_pending)  # refuses what the model cannot take

    def _options(self) -> tuple[Any, ...]:
        """Return the attributes, other than tensors, that the score depends on."""
        return ()

    def _scores(self, X: Tensor) -> Tensor:
        score = self._score()
        values, objective = score(X), score.objective
        assert isinstance(objective, ModelOutput)
        if not self._log or (known := objective.is_known(X)) is None:
            return values
        # Rounding leaves a little variance at a known point. Where the model is sure of all else,
        # that would make the point the best to evaluate again.
        return values.masked_fill(known.any(-2) if objective.ensemble else known, _WORTHLESS)

    def _score(self) -> Score:
        """Return the score, which lasts until the model, a buffer or an option changes."""
        ours = [member for member in members(self.model) if isinstance(member, Kriging)]
        sources = [buffer for buffer in self._buffers.values() if buffer is not None]
        if any(m.data_need_gradients for m in ours) or any(t.requires_grad for t in sources):
            return self._with_pending()
        predictors = [(m.eval() if m.training else m).predictor() for m in ours]
        key = self.model, predictors, self.posterior_transform, self._options()
        sources += [] if self.X_pending is None else [self.X_pending]
        return self._cached("_score_memo", sources, self._with_pending, key)

    def _cached(self, name: str, sources: list[Tensor], compute: Callable[[], T], key: object) -> T:
        return vars(self).setdefault(name, Memo()).get(sources, compute, key)

    def _with_pending(self) -> Score:
        score = self._build()
        return score if self.X_pending is None else score.with_pending(self.X_pending)


def _finite_in(score: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a score. `optimize_acqf` squares the scores of its samples, and fails on infinity."""
    if score.dtype == dtype:
        return score
    return score.clamp_min(-0.01 * torch.finfo(dtype).max ** 0.5).to(dtype)
