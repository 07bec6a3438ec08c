"""What every acquisition class shares: pending points, precision and pickling."""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from kgdet.acquisition.scorer import Scorer
from kgdet.models.kriging import Kriging
from kgdet.models.memo import Memo, without_memos
from kgdet.models.outputs import ModelOutput
from kgdet.models.reading import members
from kgdet.policy.score import Score
from kgdet.support.hardware import precise_dtype
from kgdet.support.storage import version_of

# More rows than this are likelier a list of candidates than one batch of them.
_LARGEST_BATCH = 32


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

    # The decorator's type admits no subclass, and its check of shapes no batch of ensembles.
    @t_batch_mode_transform(expected_q=1, assert_output_shape=False)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        return _finite_in(self._scores(X), X.dtype)

    @abstractmethod
    def _scores(self, X: Tensor) -> Tensor:
        """Map `batch × 1 × d` points to `batch` scores."""

    def _register_number(self, name: str, number: float | Tensor) -> None:
        """Keep a number on the model's device, without rounding it to the default dtype."""
        tensors = [*self.model.parameters(), *self.model.buffers()]
        device = tensors[0].device if tensors else torch.device("cpu")
        tensor = torch.as_tensor(number, dtype=precise_dtype(device), device=device)
        if not tensor.isfinite().all():
            raise ValueError(f"{name} is {tensor.tolist()}: give a finite number.")
        self.register_buffer(name, tensor)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # As a buffer, the pending points would become a key of users' state dicts.
        if self.X_pending is not None:
            self.X_pending = fn(self.X_pending)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return without_memos(self) | {"version": 1}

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
        return self._scorer()(X)

    def _scorer(self) -> Scorer:
        """Return the scorer, which lasts until the model, a buffer or an option changes."""
        model, buffers = self.model, [*self._buffers.values()]
        sources, processes = [*buffers, self.X_pending], []
        for member in members(model):
            if isinstance(member, Kriging):
                processes.append((member.eval() if member.training else member).process())
            else:
                sources += [*member.parameters(), getattr(member, "train_targets", None)]
        in_graph = any(buffer is not None and buffer.requires_grad for buffer in buffers)
        if in_graph or any(process.in_graph for process in processes):
            return self._new_scorer()
        key = model, processes, self.posterior_transform, self._options()
        return self._memo.get(sources, self._new_scorer, key)

    @cached_property
    def _memo(self) -> Memo[Scorer]:
        return Memo()

    def _new_scorer(self) -> Scorer:
        score = self._build()
        return Scorer(score if self.X_pending is None else score.with_pending(self.X_pending))


def as_column(number: Tensor, objective: ModelOutput) -> Tensor:
    """Give a number a dimension for the points, and one for the members if it is by data set."""
    if objective.ensemble and 0 < number.dim() < len(objective.batch_shape):
        number = number.unsqueeze(-1)
    return number.unsqueeze(-1)


def _finite_in(score: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a score. `optimize_acqf` squares the scores of its samples, and fails on infinity."""
    if score.dtype == dtype:
        return score
    return score.clamp_min(-0.01 * torch.finfo(dtype).max ** 0.5).to(dtype)
