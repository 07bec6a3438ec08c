"""A policy over solvers, as the loop searches it: arrays in and out, with analytic gradients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kgdet.acquisition import policies
from kgdet.kriging.solver import Solver
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor


@dataclass(frozen=True)
class Policy:
    """A score of (gap, s), and what becomes of it when feasibility is in doubt.

    Attributes:
        plain: Returns the score and its slopes.
        constrained: Returns the log score, given log p and the penalty as well.
        log: Whether `plain` is a logarithm, so that an ensemble averages its exponential.
    """

    plain: Callable[[Tensor, Tensor], policies.WithSlopes]
    constrained: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
    log: bool = True


def _bound(weight: float, caution: float) -> Policy:
    """Return μ + weight · s. Under constraints, its gain is multiplied by p to the `caution`."""

    def constrained(gap: Tensor, s: Tensor, log_p: Tensor, _: Tensor) -> Tensor:
        # A little doubt keeps the gain positive, so that it has a logarithm everywhere.
        return caution * log_p + policies.log_ei(gap + weight * s, 0.1 * s)

    return Policy(partial(policies.ucb_with_slopes, weight=weight), constrained, log=False)


POLICIES = {
    "kgcp": Policy(policies.log_kgcp_with_slopes, policies.log_constrained_kgcp),
    "ei": Policy(policies.log_ei_with_slopes, lambda gap, s, p, _: p + policies.log_ei(gap, s)),
    "ucb": _bound(policies.UCB_WEIGHT, caution=1),
}
HARD_KGCP = Policy(
    partial(policies.log_kgcp_with_slopes, smoothing=0.0), policies.log_constrained_kgcp
)
# The model's optimum is a recommendation, so it must be very likely feasible.
MEAN = _bound(0.0, caution=8)


@dataclass(frozen=True)
class Output:
    """A solver, and the affine map from the unit cube to the coordinates that it works in."""

    solver: Solver
    origin: Array
    shear: Array | None = None

    def coordinates(self, points: Array) -> Tensor:
        centred = points - self.origin
        return to_tensor(centred if self.shear is None else centred @ self.shear, self.solver.X)

    def moments(self, points: Array) -> tuple[Tensor, Tensor]:
        mean, variance = self.solver.marginal(self.coordinates(points))
        return mean, variance.sqrt_()

    def believing(self, points: Array) -> "Output":
        return Output(self.solver.believing(self.coordinates(points)), self.origin, self.shear)

    def pull_back(self, gradient: Tensor) -> Array:
        """Sum a gradient over an ensemble's members, and express it in the unit cube."""
        total = to_numpy(gradient.sum(0) if gradient.dim() > 2 else gradient)
        return total if self.shear is None else total @ self.shear.T


@dataclass(frozen=True)
class Score:
    """What to maximise over the unit cube.

    Attributes:
        policy: How to weigh gain against doubt.
        objective: The model of the objective, which may be an ensemble.
        best: The best feasible value. With none yet, the score is log p alone.
        constraints: Models of outputs that must be at most zero.
    """

    policy: Policy
    objective: Output
    best: Tensor | None
    constraints: Sequence[Output] = ()

    def __call__(self, points: Array) -> Array:
        moments = [m for o in (self.objective, *self.constraints) for m in o.moments(points)]
        if self.constraints:
            return to_numpy(self._average(self._constrained(*moments))[0])
        return to_numpy(self._average(self.policy.plain(self._gap(moments[0]), moments[1])[0])[0])

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        if self.policy is MEAN and not self.constraints:
            objective = self.objective
            mean, d_mean = objective.solver.mean_with_gradient(objective.coordinates(points))
            value, share = self._average(self._gap(mean))
            return to_numpy(value), objective.pull_back(d_mean if share is None else d_mean * share)
        outputs = (self.objective, *self.constraints)
        parts = [o.solver.marginal_with_gradients(o.coordinates(points)) for o in outputs]
        if self.constraints:
            value, slopes = self._constrained_with_slopes([m for p in parts for m in p[:2]])
        else:
            value, *slopes = self.policy.plain(self._gap(parts[0][0]), parts[0][1])
            value, share = self._average(value)
            slopes = slopes if share is None else [slope * share for slope in slopes]
        gradient = np.zeros_like(points)
        for i, (output, (_, _, d_mean, d_s)) in enumerate(zip(outputs, parts, strict=True)):
            by_mean, by_s = slopes[2 * i].unsqueeze(-1), slopes[2 * i + 1].unsqueeze(-1)
            gradient += output.pull_back(torch.addcmul(by_mean * d_mean, by_s, d_s))
        return to_numpy(value), gradient

    def _gap(self, mean: Tensor) -> Tensor:
        assert self.best is not None  # only constraints can leave a run without one
        return mean - self.best

    def _constrained(self, mean: Tensor, s: Tensor, *limits: Tensor) -> Tensor:
        z = -torch.stack(limits[::2]) / torch.stack(limits[1::2])
        log_p = policies.log_below(z).sum(0)
        if self.best is None:
            return log_p
        y = self.objective.solver.y
        penalty = (y.max() - y.min()).clamp_min(1e-6)
        return self.policy.constrained(self._gap(mean), s, log_p, penalty)

    def _constrained_with_slopes(self, moments: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        with torch.inference_mode(False), torch.enable_grad():
            leaves = [moment.clone().requires_grad_() for moment in moments]
            value = self._average(self._constrained(*leaves))[0]
            slopes = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
        return value.detach(), list(slopes)

    def _average(self, value: Tensor) -> tuple[Tensor, Tensor | float | None]:
        """Average an ensemble's scores, and return each member's share of the gradient too."""
        if value.dim() == 1:
            return value, None
        if self.policy.log or self.constraints:
            return value.logsumexp(0) - np.log(len(value)), value.softmax(0)
        return value.mean(0), 1 / len(value)
