"""A `Score` on BoTorch's batches of points, with an analytic gradient where the models allow."""

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from kgdet.gp.process import GaussianProcess
from kgdet.policy.known_gradient import Known, with_known_gradient
from kgdet.policy.score import Score

# The logarithm of nothing. It must be finite: `optimize_acqf` fails on infinity.
_WORTHLESS = -1e30


class Scorer:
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
    return one_to_one and process.likelihood.settings.trend == "constant" and not process.in_graph


def _share_inputs(process: Any, other: Any) -> bool:
    if process.transform is None or other.transform is None:
        return process.transform is other.transform
    return process.transform.module.equals(other.transform.module)
