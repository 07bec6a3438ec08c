"""The policies, as functions of `gap` = μ − y_max and the deviation `s` > 0, for maximisation.

With z = gap / s and h(u) = φ(u) + u Φ(u):  EI = s h(z),  ED = s h(−z),  KGCP = s h(−|z|).
KGCP is from van der Herten et al. (2016), and its logarithm follows Ament et al. (2023).
Autograd works on all of them. The `_with_derivatives` forms also return ∂/∂gap and ∂/∂s, for speed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from kgdet.policy.monte_carlo import log_knowledge_gradient, positive_part
from kgdet.policy.normal import log_tail

Tensors = tuple[Tensor, ...]
# Some values, and the function that maps a weight on each to the gradient of each input.
Known = tuple[Tensors, Callable[..., Tensors]]

SMOOTHING = 0.02
UCB_WEIGHT = 2.0  # the paper gives none

WithDerivatives = tuple[Tensor, Tensor, Tensor]
# A policy ln s + g(z) has a form. That maps z to a depth t ≥ 0 in the normal tail, and to the
# function that finds g and its slope from `log_tail(t)`.
Tail = tuple[Tensor, Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]]
Form = Callable[[Tensor], Tail]


def with_known_gradient(
    known: Callable[..., Known], reference: Callable[..., Tensors], *inputs: Tensor
) -> Tensors:
    """Return the values of `known`. All but plain first derivatives come from `reference`."""
    has_begun = False

    def begun(*inputs: Tensor) -> Known:
        nonlocal has_begun
        has_begun = True
        return known(*inputs)

    try:
        return _KnownGradient.apply(begun, reference, *inputs)
    except RuntimeError:
        if has_begun:
            raise
    return reference(*inputs)  # under `torch.func`, which refuses the function before it runs


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, known: Any, reference: Any, *inputs: Tensor) -> Tensors:
        with torch.inference_mode():
            values, ctx.pull_back = known(*inputs)
        ctx.reference = reference
        ctx.save_for_backward(*inputs)
        return tuple(value.clone() for value in values)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return None, None, *ctx.pull_back(*weights)
        # One input may have come from another, and a view of each keeps their shares apart.
        inputs = [
            x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
            for x in ctx.saved_tensors
        ]
        values = ctx.reference(*inputs)
        return None, None, *torch.autograd.grad(values, inputs, weights, create_graph=True)


@dataclass(frozen=True)
class Policy:
    """A score of (gap, s), of which larger is better.

    Attributes:
        score: The function. Autograd must work on it.
        log: Whether it is a logarithm, so that an ensemble averages its exponential.
        with_derivatives: Returns it with ∂/∂gap and ∂/∂s, where that is worth the speed.
        constrained: Its logarithm, given log p and the penalty too. By default the score is
            multiplied by p, the probability of being feasible.
        of_draws: Its logarithm from draws of a formula. By default it takes their two moments.
        form: Its form, if it has one.
    """

    score: Callable[[Tensor, Tensor], Tensor]
    log: bool = False
    with_derivatives: Callable[[Tensor, Tensor], WithDerivatives] | None = None
    constrained: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor] | None = None
    of_draws: Callable[..., Tensor] | None = None
    form: Form | None = None

    @classmethod
    def analytic(
        cls, with_derivatives: Callable[[Tensor, Tensor], WithDerivatives], **more: Any
    ) -> "Policy":
        return cls(
            lambda gap, s: with_derivatives(gap, s)[0], with_derivatives=with_derivatives, **more
        )

    @classmethod
    def of_form(cls, form: Form, **more: Any) -> "Policy":
        return cls.analytic(partial(_of_form, form), log=True, form=form, **more)

    def __call__(self, gap: Tensor, s: Tensor) -> Tensor:
        if self.with_derivatives is None or not (gap.requires_grad or s.requires_grad):
            return self.score(gap, s)
        return with_known_gradient(self._once, lambda *inputs: (self.score(*inputs),), gap, s)[0]

    def under_constraints(self, gap: Tensor, s: Tensor, log_p: Tensor, penalty: Tensor) -> Tensor:
        if self.constrained is not None:
            return self.constrained(gap, s, log_p, penalty)
        return log_p + (self(gap, s) if self.log else _log_of_gain(self(gap, s), s))

    def _once(self, gap: Tensor, s: Tensor) -> Known:
        assert self.with_derivatives is not None
        value, by_gap, by_s = self.with_derivatives(gap, s)
        return (value,), lambda weight: (weight * by_gap, weight * by_s)


def _kgcp_form(z: Tensor, smoothing: float) -> Tail:
    if smoothing > 0:
        # A parabola replaces |z| within ±smoothing, and meets it there in value and slope.
        sign = (z / smoothing).clamp(-1, 1)
        inside = torch.addcmul(torch.ones_like(z), sign, sign, value=-1)
        t = (sign * z).add(inside, alpha=smoothing / 2)
    else:
        sign, t = z.sign(), z.abs()
    return t, lambda tail, decay: (tail, -decay * sign)


def _ei_form(z: Tensor) -> Tail:
    above = z > 0

    def finish(tail: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
        h = torch.where(above, z, 1.0) + tail.exp()  # h(z) = z + h(−z)
        slope = torch.where(above, torch.special.ndtr(z) / h, decay)
        return torch.where(above, h.log(), tail), slope

    return torch.where(above, z, -z), finish


def _joined_form(forms: Sequence[Form], z: Tensor) -> Tail:
    """Give each form an equal share of the first dimension."""
    count = len(forms)
    depths, ends = zip(*(f(own) for f, own in zip(forms, z.chunk(count), strict=True)), strict=True)

    def finish(tail: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
        shares = zip(ends, tail.chunk(count), decay.chunk(count), strict=True)
        values, slopes = zip(*(end(*own) for end, *own in shares), strict=True)
        return torch.cat(values), torch.cat(slopes)

    return torch.cat(depths), finish


def _of_form(form: Form, gap: Tensor, s: Tensor) -> WithDerivatives:
    z = gap / s
    t, finish = form(z)
    log_h, slope = finish(*log_tail(t))
    by_gap = slope / s
    return log_h + s.log(), by_gap, torch.addcmul(s.reciprocal(), z, by_gap, value=-1)


def log_kgcp_with_derivatives(
    gap: Tensor, s: Tensor, smoothing: float = SMOOTHING
) -> WithDerivatives:
    return _of_form(partial(_kgcp_form, smoothing=smoothing), gap, s)


def kgcp_with_derivatives(gap: Tensor, s: Tensor) -> WithDerivatives:
    log_value, by_gap, by_s = log_kgcp_with_derivatives(gap, s, smoothing=0.0)
    value = log_value.exp()
    return value, value * by_gap, value * by_s


def log_ei_with_derivatives(gap: Tensor, s: Tensor) -> WithDerivatives:
    return _of_form(_ei_form, gap, s)


def ucb_with_derivatives(gap: Tensor, s: Tensor) -> WithDerivatives:
    return gap.add(s, alpha=UCB_WEIGHT), torch.ones_like(gap), torch.full_like(s, UCB_WEIGHT)


def log_kgcp(gap: Tensor, s: Tensor, smoothing: float = 0.0) -> Tensor:
    return log_kgcp_with_derivatives(gap, s, smoothing)[0]


def log_ei(gap: Tensor, s: Tensor) -> Tensor:
    return log_ei_with_derivatives(gap, s)[0]


def kgcp(gap: Tensor, s: Tensor) -> Tensor:
    return kgcp_with_derivatives(gap, s)[0]


def expected_decrement(gap: Tensor, s: Tensor) -> Tensor:
    return log_ei(-gap, s).exp()


def soft_kgcp(gap: Tensor, s: Tensor, k: Tensor | float) -> Tensor:
    """Return −log(exp(−k EI) + exp(−k ED)) / k, using |EI − ED| = |gap|."""
    return kgcp(gap, s) - (-k * gap.abs()).exp().log1p() / k


def norm_kgcp(gap: Tensor, s: Tensor, a: float) -> Tensor:
    """Return (EIᵃ + EDᵃ)^(1/a)."""
    return (torch.logaddexp(a * log_ei(gap, s), a * log_ei(-gap, s)) / a).exp()


def log_constrained_kgcp(gap: Tensor, s: Tensor, log_p: Tensor, penalty: Tensor) -> Tensor:
    """Return log min(p EI, p ED + (1 − p) penalty), where p is the chance of being feasible."""
    # The clamp keeps the gradient finite at p = 1, and the mask keeps the value exact there.
    certain = log_p > -(torch.finfo(log_p.dtype).tiny ** 0.5)
    log_loss = (-log_p.masked_fill(certain, -1.0).expm1()).log() + penalty.log()
    decrement = log_p + log_ei(-gap, s)
    decrement = torch.where(certain, decrement, torch.logaddexp(decrement, log_loss))
    return torch.minimum(log_p + log_ei(gap, s), decrement)


def _log_mean_gain(gaps: Tensor, softness: float, feasible: Tensor, _: float) -> Tensor:
    return (feasible * positive_part(gaps, softness)).amax(-1).mean(0).log()


def _log_of_gain(gain: Tensor, s: Tensor) -> Tensor:
    # A little uncertainty keeps the gain positive, so that it has a logarithm everywhere.
    return log_ei(gain, 0.1 * s)


def smoothed_log_kgcp(smoothing: float) -> Policy:
    form = partial(_kgcp_form, smoothing=smoothing)
    return Policy.of_form(form, constrained=log_constrained_kgcp, of_draws=log_knowledge_gradient)


def in_shares(policies: Sequence[Policy], size: int) -> list[tuple[Policy, int]]:
    """Pair each policy with its rows of a batch. Neighbours with a form find one tail together."""
    shares = []
    for has_form, group in groupby(policies, lambda policy: policy.form is not None):
        neighbours = list(group)
        if has_form and len(neighbours) > 1:
            joined = partial(_joined_form, [each.form for each in neighbours if each.form])
            shares.append((Policy.of_form(joined), size * len(neighbours)))
        else:
            shares += [(policy, size) for policy in neighbours]
    return shares


# The policies that `Strategy` and `experiment` know by name.
POLICIES = {
    "kgcp": smoothed_log_kgcp(SMOOTHING),
    "ei": Policy.of_form(_ei_form, of_draws=_log_mean_gain),
    "ucb": Policy.analytic(ucb_with_derivatives),
}
# The model's optimum is a recommendation, so it must be very likely feasible: p counts so often.
CERTAINTY = 8
MEAN = Policy(
    lambda gap, s: gap,
    constrained=lambda gap, s, log_p, _: CERTAINTY * log_p + _log_of_gain(gap, s),
)
