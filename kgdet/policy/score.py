"""A policy on a model's outputs: what every search maximises.

Constraints, pending points and the average over an ensemble are here and nowhere else. An output
maps `… × m × d` points to `… × m` moments, or to `… × h × m` for an ensemble.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from kgdet.policy import normal
from kgdet.policy.policies import MEAN, Policy


class Output(Protocol):
    """What a model believes of one quantity. `GaussianProcess` is one."""

    @property
    def ensemble(self) -> bool: ...

    def mean(self, X: Tensor) -> Tensor: ...

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]: ...

    def fantasized(self, X: Tensor) -> Self: ...


class Constraint(NamedTuple):
    """An output, and the limits that it must keep to, in its own units."""

    output: Output
    lower: Tensor | None = None
    upper: Tensor | None = None

    def log_probability(self, mean: Tensor, s: Tensor) -> Tensor:
        if self.lower is not None and self.upper is not None:
            return normal.log_between((self.lower - mean) / s, (self.upper - mean) / s)
        if self.lower is not None:
            return normal.log_below((mean - self.lower) / s)
        return (
            torch.zeros_like(s) if self.upper is None else normal.log_below((self.upper - mean) / s)
        )

    def margin(self, mean: Tensor, s: Tensor, deviations: float) -> Tensor:
        """Return how far the mean lies within its one limit, less this many deviations."""
        if self.lower is not None:
            return mean - self.lower - deviations * s
        assert self.upper is not None
        return self.upper - mean - deviations * s

    def is_met(self, mean: Tensor) -> Tensor:
        met = torch.ones_like(mean, dtype=torch.bool) if self.lower is None else mean >= self.lower
        return met if self.upper is None else met & (mean <= self.upper)


@dataclass(frozen=True, eq=False)
class Score:
    """Maps `… × m × d` points to `… × m` scores.

    Attributes:
        policy: How to weigh gain against uncertainty.
        objective: What to maximise.
        incumbent: The best feasible value. Where it is −inf the score is log p alone.
        constraints: They are taken as independent, and make the score a logarithm.
        penalty: The loss from recommending an infeasible point.
    """

    policy: Policy
    objective: Output
    incumbent: Tensor
    constraints: Sequence[Constraint] = ()
    penalty: Tensor | None = None

    @property
    def is_log(self) -> bool:
        return self.policy.log or bool(self.constraints)

    @cached_property
    def rough(self) -> "Score":
        """The score on a few members of a large ensemble; otherwise the score itself."""
        few: Any = getattr(self.objective, "rough", self.objective)
        if few is self.objective:
            return self
        members = few.batch_shape[-1]
        incumbent = (
            self.incumbent[..., -members:, :] if self.incumbent.dim() > 1 else self.incumbent
        )
        return replace(self, objective=few, incumbent=incumbent)

    def __call__(self, X: Tensor) -> Tensor:
        if self._needs_only_the_mean:
            return self._average(self.objective.mean(X) - self.incumbent)
        return self._of_moments(*(part for o in self._outputs for part in o.moments(X)))

    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scores and their gradients. Each output must be a `GaussianProcess`."""
        outputs: list[Any] = self._outputs
        if self._needs_only_the_mean:
            mean, gradient = outputs[0].mean_with_gradient(X)
            gradient = gradient.mean(-3) if outputs[0].ensemble else gradient
            return self._average(mean - self.incumbent), gradient
        parts = [output.moments_with_gradients(X) for output in outputs]
        value, derivatives = self._with_derivatives(
            [moment for part in parts for moment in part[:2]]
        )
        gradients = []
        for i, (output, (_, _, d_mean, d_s)) in enumerate(zip(outputs, parts, strict=True)):
            by_mean, by_s = derivatives[2 * i].unsqueeze(-1), derivatives[2 * i + 1].unsqueeze(-1)
            gradient = torch.addcmul(by_mean * d_mean, by_s, d_s)
            gradients.append(gradient.sum(-3) if output.ensemble else gradient)
        return value, reduce(torch.add, gradients)

    def best_feasible(self, X: Tensor) -> Tensor:
        """Return the best mean among the points whose means are feasible, or −inf."""
        values = self.objective.mean(X)
        for constraint in self.constraints:
            values = values.where(constraint.is_met(constraint.output.mean(X)), -math.inf)
        return values.amax(-1, keepdim=True)

    def with_pending(self, X: Tensor) -> "Score":
        """Kriging believer (Ginsbourger et al. 2010): condition on the model's own mean here."""
        if not X.numel():
            return self
        return replace(
            self,
            objective=self.objective.fantasized(X),
            incumbent=self.incumbent.maximum(self.best_feasible(X)),
            constraints=[c._replace(output=c.output.fantasized(X)) for c in self.constraints],
        )

    @property
    def _outputs(self) -> list[Output]:
        return [self.objective, *(constraint.output for constraint in self.constraints)]

    @property
    def _needs_only_the_mean(self) -> bool:
        return self.policy is MEAN and not self.constraints

    def _of_moments(self, mean: Tensor, s: Tensor, *limits: Tensor) -> Tensor:
        if not self.constraints:
            return self._average(self.policy(mean - self.incumbent, s))
        ensemble = any(output.ensemble for output in self._outputs)

        def aligned(output: Output, tensor: Tensor) -> Tensor:
            return tensor.unsqueeze(-2) if ensemble and not output.ensemble else tensor

        each = zip(self.constraints, limits[::2], limits[1::2], strict=True)
        log_p = reduce(torch.add, (aligned(c.output, c.log_probability(*m)) for c, *m in each))
        gap = aligned(self.objective, mean) - self.incumbent.nan_to_num(neginf=0.0)
        assert self.penalty is not None
        score = self.policy.under_constraints(gap, aligned(self.objective, s), log_p, self.penalty)
        score = score.where(self.incumbent.isfinite(), log_p)
        return average(score, log=True) if ensemble else score

    def _with_derivatives(self, moments: list[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """Return the score, and its derivative with respect to each of the moments."""
        if self.constraints or self.policy.with_derivatives is None:
            with torch.inference_mode(False), torch.enable_grad():
                leaves = [moment.clone().requires_grad_() for moment in moments]
                value = self._recordable()._of_moments(*leaves)
                if not value.requires_grad:
                    return value, [torch.zeros_like(leaf) for leaf in leaves]
                return value.detach(), torch.autograd.grad(
                    value.sum(), leaves, materialize_grads=True
                )
        value, *derivatives = self.policy.with_derivatives(moments[0] - self.incumbent, moments[1])
        if self.objective.ensemble and value.shape[-2] > 1:
            share = value.softmax(-2) if self.is_log else 1 / value.shape[-2]
            derivatives = [slope * share for slope in derivatives]
        return self._average(value), derivatives

    def _recordable(self) -> "Score":
        """Autograd cannot save a tensor that was made in inference mode."""
        return self if self.penalty is None else replace(self, penalty=self.penalty.clone())

    def _average(self, value: Tensor) -> Tensor:
        return average(value, log=self.is_log) if self.objective.ensemble else value


@dataclass(frozen=True, eq=False, kw_only=True)
class SideBySide(Score):
    """Scores a batch whose moments are found at once, and whose rows differ in their policy.

    Attributes:
        shares: Each policy in turn, and how many rows it takes.
    """

    policy: Policy = field(init=False, default=Policy(torch.add))  # unused
    shares: Sequence[tuple[Policy, int]]

    def _of_moments(self, mean: Tensor, s: Tensor, *limits: Tensor) -> Tensor:
        return _joined([score._of_moments(*own) for score, *own in self._split(mean, s, *limits)])

    def _with_derivatives(self, moments: list[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        found = [score._with_derivatives(own) for score, *own in self._split(*moments)]
        values, derivatives = zip(*found, strict=True)
        return _joined(values), [_joined(each) for each in zip(*derivatives, strict=True)]

    def _split(self, *moments: Tensor) -> Iterator[tuple[Any, ...]]:
        policies, sizes = zip(*self.shares, strict=True)

        def parts(tensor: Tensor | None) -> Sequence[Any]:
            return [None] * len(sizes) if tensor is None else tensor.split_with_sizes(sizes)

        limits = [(c.output, parts(c.lower), parts(c.upper)) for c in self.constraints]
        shared = map(parts, (self.incumbent, self.penalty if limits else None, *moments))
        for i, (policy, incumbent, penalty, *own) in enumerate(zip(policies, *shared, strict=True)):
            constraints = [Constraint(output, low[i], high[i]) for output, low, high in limits]
            yield Score(policy, self.objective, incumbent, constraints, penalty), *own


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def average(scores: Tensor, *, log: bool) -> Tensor:
    """Average the `… × h × m` scores of an ensemble, or the exponentials of logarithms."""
    if scores.shape[-2] == 1:
        return scores.squeeze(-2)
    return scores.logsumexp(-2) - math.log(scores.shape[-2]) if log else scores.mean(-2)
