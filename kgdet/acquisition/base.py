"""What every acquisition class shares: its score, pending points, precision and pickling."""

import inspect
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor
from torch.nn import Module

from kgdet.gp.process import GaussianProcess
from kgdet.models.any_model import ModelOutput, members, number_for
from kgdet.models.kriging import Kriging
from kgdet.models.memo import Memo, without_memos
from kgdet.policy.policies import Known, with_known_gradient
from kgdet.policy.score import Score
from kgdet.support.arguments import check_size, quoted
from kgdet.support.storage import opened, stamped

# The logarithm of nothing. It must be finite: `optimize_acqf` fails on infinity.
_WORTHLESS = -1e30

REMEDY = (
    "Use kgdet.qAlternatingKGCP, which takes any q, an objective, a sampler and a list of "
    "constraints. For a batch alone, sequential=True in optimize_acqf will also do."
)


class BotorchScore:
    """Maps `batch × 1 × d` points to `batch` scores."""

    def __init__(self, score: Score) -> None:
        self.score, self._bare = score, _without_transform(score)
        ours = isinstance(score.objective, GaussianProcess)
        # Rounding leaves a little variance at a known point. Where the model is sure of all else,
        # that would make the point the best to evaluate again.
        self._shuns_known = ours and score.is_log and _objective(score).is_exact
        self._batched = ours and _objective(score).is_batched

    def __call__(self, X: Tensor) -> Tensor:
        if (bare := self._bare) is None or not X.requires_grad:
            return self._values(self.score, X)
        points = _objective(self.score).points(X)
        known = partial(self._with_gradient, bare)
        return with_known_gradient(known, lambda X: (self._values(bare, X),), points)[0]

    def _values(self, score: Score, X: Tensor) -> Tensor:
        values = score(X)
        if self._shuns_known:
            values = values.masked_fill(_objective(score).is_known(X), _WORTHLESS)
        return values.squeeze(-1)

    def _with_gradient(self, score: Score, X: Tensor) -> Known:
        points = X if self._batched else X.flatten(0, -2)
        values, gradient = score.with_gradient(points)
        if self._shuns_known and (known := _objective(score).is_known(points)).any():
            values = values.masked_fill(known, _WORTHLESS)
            gradient = gradient.masked_fill(known.unsqueeze(-1), 0.0)
        shape = values.shape[:-1] if self._batched else X.shape[:-2]
        gradient = gradient.view(*shape, 1, -1)
        return (values.view(shape),), lambda weight: (weight.reshape(*shape, 1, 1) * gradient,)


def _objective(score: Score) -> GaussianProcess:
    assert isinstance(score.objective, GaussianProcess)
    return score.objective


def _without_transform(score: Score) -> Score | None:
    """Return the score of points after the input transform, if it has an analytic gradient."""
    outputs: list[Any] = [score.objective, *(constraint.output for constraint in score.constraints)]
    objective = outputs[0]
    if not all(
        isinstance(output, GaussianProcess) and _has_gradients(output) for output in outputs
    ):
        return None
    if not all(_share_inputs(objective, other) for other in outputs[1:]):
        return None
    # Each point must have one score and one set of moments, for the weights of a backward pass.
    if score.constraints and any(output.is_batched for output in outputs):
        return None
    dimensions = objective.solver.variance.dim() + 1
    for tensor in (score.incumbent, score.penalty):
        if tensor is not None and (tensor.requires_grad or tensor.dim() > dimensions):
            return None
    objective, *others = (output.behind(None) for output in outputs)
    constraints = [c._replace(output=o) for c, o in zip(score.constraints, others, strict=True)]
    return replace(score, objective=objective, constraints=constraints)


def _has_gradients(process: Any) -> bool:
    """Tell whether the process's own gradients are all that a backward pass needs."""
    one_to_one = process.transform is None or not process.transform.module.is_one_to_many
    return one_to_one and process.has_gradients and not process.in_graph


def _share_inputs(process: Any, other: Any) -> bool:
    if process.transform is None or other.transform is None:
        return process.transform is other.transform
    return process.transform.module.equals(other.transform.module)


class Storable(Module):
    """Moves the pending points with the module, and pickles it without its caches."""

    X_pending: Tensor | None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # As a buffer, the pending points would become a key of users' state dicts.
        if self.X_pending is not None:
            self.X_pending = fn(self.X_pending)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return stamped(without_memos(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(opened(state, self))


class PendingAware(Storable, AnalyticAcquisitionFunction):
    """An analytic acquisition function that takes pending points, which BoTorch's refuse."""

    model: Model
    X_pending: Tensor | None = None  # type: ignore[assignment]  # BoTorch too stores None
    takes_warp = True  # see `models.handover`

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Treat these `m × d` points as observed at the model's own mean."""
        self.X_pending = checked_pending(X_pending)

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        if wanted := _for_monte_carlo(cls, arguments, options):
            raise TypeError(f"{cls.__name__} is a closed form, and takes no {wanted}. {REMEDY}")
        return super().__new__(cls)

    def __call__(self, X: Tensor) -> Tensor:
        """Return a score for each of `batch × 1 × d` or `n × d` points."""
        if X.dim() > 2 and X.shape[-2] > 1:
            raise ValueError(
                f"{type(self).__name__} scores one point at a time, but q is {X.shape[-2]}. "
                + REMEDY
            )
        return super().__call__(X.unsqueeze(-2) if X.dim() == 2 else X)

    # The decorator's type admits no subclass, and its check of shapes no batch of ensembles.
    @t_batch_mode_transform(expected_q=1, assert_output_shape=False)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        return finite_in(self._scores(X), X.dtype)

    @abstractmethod
    def _scores(self, X: Tensor) -> Tensor:
        """Map `batch × 1 × d` points to `batch` scores."""

    def _register_number(self, name: str, number: float | Tensor) -> None:
        tensor = number_for(self.model, number)
        if not tensor.isfinite().all():
            raise ValueError(f"{name} is {tensor.tolist()}: give a finite number.")
        self.register_buffer(name, tensor)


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

    def _scorer(self) -> BotorchScore:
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
    def _memo(self) -> Memo[BotorchScore]:
        return Memo()

    def _new_scorer(self) -> BotorchScore:
        score = self._build()
        return BotorchScore(score if self.X_pending is None else score.with_pending(self.X_pending))


def as_column(number: Tensor, objective: ModelOutput) -> Tensor:
    """Give a number a dimension for the points, and one for the members if it is by data set."""
    if objective.ensemble and 0 < number.dim() < len(objective.batch_shape):
        number = number.unsqueeze(-1)
    return number.unsqueeze(-1)


def without_luck(
    best_f: float | Tensor, smoothed: Tensor, maximize: bool, ensemble: bool
) -> Tensor:
    """Hold a best value to the best of the smoothed ones, where there is one."""
    best = torch.as_tensor(best_f, dtype=smoothed.dtype, device=smoothed.device)
    best = best.unsqueeze(-1) if ensemble and 0 < best.dim() < smoothed.dim() else best
    is_luck = best > smoothed if maximize else best < smoothed
    return smoothed.where(is_luck & smoothed.isfinite() & best.isfinite(), best)


def _for_monte_carlo(cls: type, arguments: tuple[Any, ...], options: dict[str, Any]) -> str | None:
    """Name an argument that shows that the class was taken for a Monte Carlo one."""
    for value in (*arguments, *options.values()):
        if isinstance(value, MCSampler | MCAcquisitionObjective):
            return "sampler" if isinstance(value, MCSampler) else "objective"
        if isinstance(value, list | tuple) and any(map(callable, value)):
            return "list of constraints"
    taken = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        return None
    names = ("objective", "sampler", "constraints", "X_baseline", "prune_baseline")
    return next((name for name in names if name in options and name not in taken), None)


def checked_pending(X: Tensor | None) -> Tensor | None:
    if X is None or not X.numel():
        return None
    if X.dim() < 2 or not X.isfinite().all():
        raise ValueError(f"X_pending is {quoted(X.tolist())}: give m × d finite numbers.")
    check_size(X.shape[-2], 0)
    return X.detach().clone()


def finite_in(score: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a score. `optimize_acqf` squares the scores of its samples, and fails on infinity."""
    if score.dtype == dtype:
        return score
    return score.clamp_min(-0.01 * torch.finfo(dtype).max ** 0.5).to(dtype)
