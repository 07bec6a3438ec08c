"""The policies as functions of the gap and the deviation."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from kgdet.policy import normal, policies
from kgdet.policy.policies import with_known_gradient
from tests.gp.oracle import mp
from tests.gp.samples import assert_near

tensor = partial(torch.tensor, dtype=torch.float64)
SIZES = [0.02, 0.3, 1, 5, 8, 20, 39, 100, 1000, 1351, 1352, 1500, 1e4, 1e5, 1e6]
Z = tensor([sign * size for size in SIZES for sign in (1, -1)])
GAP, S = tensor([-3, -0.4, -0.004, 0.01, 0.7, 5]), tensor([0.8, 2, 1, 3, 0.5, 1.1])


def h(u):
    return mp.npdf(u) + u * mp.ncdf(u)


def exactly(f, *columns):
    return tensor([float(f(*map(mp.mpf, row))) for row in torch.stack(columns, 1).tolist()])


def derivatives(f, *inputs):
    inputs = [each.clone().requires_grad_() for each in inputs]
    return torch.stack(torch.autograd.grad(f(*inputs).sum(), inputs))


@pytest.mark.parametrize(("gap", "s"), torch.stack([GAP, S], 1).tolist())
def test_kgcp_is_the_integral_that_defines_it(gap, s):
    def expectation(f):
        def integrand(u):
            return f(gap + s * u) * math.exp(-u * u / 2) / math.sqrt(2 * math.pi)

        return integrate.quad(integrand, -12, 12, points=[-gap / s], epsabs=1e-15)[0]

    kgcp = policies.kgcp(tensor(gap), tensor(s))
    ei, ed = expectation(lambda y: max(y, 0)), expectation(lambda y: max(-y, 0))
    assert_near(kgcp, expectation(lambda y: max(y, 0) - max(gap, 0)), 1e-8)
    assert_near(kgcp, min(ei, ed))
    assert_near(policies.expected_decrement(tensor(gap), tensor(s)), ed)


@pytest.mark.parametrize("s", [1e-12, 1.0, 1e12])
def test_logarithms_hold_far_into_the_tails(s):
    deviation = torch.full_like(Z, s)
    for actual, f in (
        (policies.log_kgcp(Z * s, deviation, 0.02), lambda z: mp.log(s * h(-abs(z)))),
        (policies.log_ei(Z * s, deviation), lambda z: mp.log(s * h(z))),
    ):
        torch.testing.assert_close(actual, exactly(f, Z), rtol=1e-11, atol=1e-14)


def test_gradients_hold_far_into_the_tails():
    s = torch.ones_like(Z)
    by_gap = exactly(lambda z: -mp.sign(z) * mp.ncdf(-abs(z)) / h(-abs(z)), Z)
    expected = torch.stack([by_gap, exactly(lambda z: mp.npdf(z) / h(-abs(z)), Z)])
    analytic = torch.stack(policies.log_kgcp_with_derivatives(Z, s)[1:])
    for actual in (analytic, derivatives(policies.log_kgcp, Z, s)):
        torch.testing.assert_close(actual, expected, rtol=2e-6, atol=0)


def test_probabilities_hold_far_into_the_tails():
    def log_below(z):
        return mp.log(mp.ncdf(z)) if z < 0 else mp.log1p(-mp.ncdf(-z))

    torch.testing.assert_close(normal.log_below(Z), exactly(log_below, Z), rtol=1e-11, atol=1e-300)
    expected = exactly(lambda z: mp.npdf(z) / mp.ncdf(z), Z)
    torch.testing.assert_close(
        derivatives(normal.log_below, Z)[0], expected, rtol=2e-6, atol=1e-300
    )
    expected = exactly(lambda z: mp.log(mp.ncdf(0.25 - abs(z)) - mp.ncdf(-0.25 - abs(z))), Z)
    actual = normal.log_between(Z - 0.25, Z + 0.25)
    torch.testing.assert_close(actual, expected, rtol=1e-11, atol=0)


@pytest.mark.parametrize(
    "f",
    [
        policies.kgcp_with_derivatives,
        policies.log_kgcp_with_derivatives,
        partial(policies.log_kgcp_with_derivatives, smoothing=0.0),
        policies.log_ei_with_derivatives,
        policies.ucb_with_derivatives,
    ],
)
def test_slopes_match_autograd(f):
    gap, s = torch.cat([GAP, tensor([0.0, -30])]), torch.cat([S, tensor([1.0, 1])])
    expected = derivatives(lambda gap, s: f(gap, s)[0], gap, s)
    torch.testing.assert_close(torch.stack(f(gap, s)[1:]), expected, rtol=1e-9, atol=1e-15)


def test_the_gradients_of_the_paper():
    z, k = -GAP / S, 3.0  # the paper's sign of z
    density, below, above = (tensor(f(z)) for f in (stats.norm.pdf, stats.norm.cdf, stats.norm.sf))
    d_mean, d_s = torch.eye(2, dtype=torch.float64)[..., None]
    d_z = -(d_mean + z * d_s) / S
    ei, ed = S * (density - z * above), S * (density + z * below)
    d_ei, d_ed = ei / S * d_s - S * above * d_z, ed / S * d_s + S * below * d_z
    d_soft = ((k * ei).exp() * d_ed + (k * ed).exp() * d_ei) / ((k * ei).exp() + (k * ed).exp())
    assert_near(derivatives(lambda *a: policies.log_ei(*a).exp(), GAP, S), d_ei)
    assert_near(derivatives(policies.expected_decrement, GAP, S), d_ed)
    assert_near(derivatives(partial(policies.soft_kgcp, k=k), GAP, S), d_soft)
    assert_near(policies.soft_kgcp(GAP, S, k), -((-k * ei).exp() + (-k * ed).exp()).log() / k)
    assert_near(policies.norm_kgcp(GAP, S, -4), (ei**-4 + ed**-4) ** -0.25)


@pytest.mark.parametrize("f", [partial(policies.soft_kgcp, k=3), partial(policies.norm_kgcp, a=-5)])
def test_smooth_forms_are_smooth_at_the_kink(f):
    inputs = tensor([0.0]).requires_grad_(), tensor([1.3]).requires_grad_()
    assert torch.autograd.gradcheck(f, inputs)


def test_smoothing_rounds_the_kink_and_joins_on():
    z = tensor([0.0, 0.02 - 1e-10, 0.02 + 1e-10])
    value, by_gap, _ = policies.log_kgcp_with_derivatives(z, torch.ones_like(z), 0.02)
    assert 0 < float(mp.log(h(0))) - value[0] < 0.013
    assert by_gap[0] == 0
    assert_near(value[1], value[2])
    assert_near(by_gap[1], by_gap[2], 1e-7)


@given(st.floats(-50, 50), st.floats(-12, 12), st.floats(0, 8))
def test_ordering(z, power, sharpness):
    s, order = tensor(10**power), 10**sharpness
    gap, k, slack = z * s, order / s, 1 + 1e-12
    kgcp = policies.kgcp(gap, s)
    assert 0 <= kgcp <= policies.log_ei(gap, s).exp() * slack
    assert kgcp == policies.kgcp(-gap, s)
    assert kgcp / slack - math.log(2) / k * slack <= policies.soft_kgcp(gap, s, k) <= kgcp
    assert 2 ** (-1 / order) * kgcp / slack <= policies.norm_kgcp(gap, s, -order) <= kgcp * slack


def test_constrained_limits():
    certain, doubtful = torch.zeros_like(S), torch.full_like(S, -0.5)
    score = policies.log_constrained_kgcp
    assert_near(score(GAP, S, certain, tensor(2.0)), policies.log_kgcp(GAP, S))
    assert_near(score(GAP, S, doubtful, tensor(1e9)), policies.log_ei(GAP, S) - 0.5)
    expected = derivatives(policies.log_kgcp, GAP, S)
    assert_near(derivatives(partial(score, penalty=tensor(2.0)), GAP, S, certain)[:2], expected)


def test_an_error_in_a_known_gradient_is_not_hidden_by_autograd():
    def broken(x):
        raise RuntimeError("a mistake")

    x = torch.tensor(2.0)
    with pytest.raises(RuntimeError, match="a mistake"):
        with_known_gradient(broken, lambda x: (x**2,), x)
    assert torch.func.grad(lambda x: with_known_gradient(broken, lambda x: (x**2,), x)[0])(x) == 4
