"""The warp, and the moments of the values against quadrature in 30 digits."""

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kgdet.gp.warp import Warp
from tests.gp.samples import gradient

mp = mpmath.mp.clone()
mp.dps = 30


def number(value):
    return torch.tensor(value, dtype=torch.float64)


UNIT = Warp(number(0.0), number(1.0))


def by_quadrature(mean, s):
    def value(u):
        t = mp.mpf(mean) + mp.mpf(s) * u
        return t if t > 0 else -mp.expm1(-t)

    # The kink, and the peaks of the integrands, which the tail drags down.
    knots = sorted({-2 * s - 12, -2 * s, -s, 0, 12, min(max(-mean / s, -2 * s - 12), 12)})
    first = mp.quad(lambda u: value(u) * mp.npdf(u), knots, method="gauss-legendre")
    second = mp.quad(lambda u: (value(u) - first) ** 2 * mp.npdf(u), knots, method="gauss-legendre")
    return float(first), float(second)


@pytest.mark.parametrize("s", [1e-9, 9e-5, 2e-4, 0.03, 1.0, 9.0])
@pytest.mark.parametrize(("shift", "z"), [(0, 0), (0, -1.5), (0, 3), (0, 25), (-40, 0), (1e4, 0)])
def test_moments_are_exact_at_every_scale(s, shift, z):
    mean, variance = by_quadrature(shift + z * s, s)
    found = UNIT.moments(number(shift + z * s), number(s**2))
    assert found[0].item() == pytest.approx(mean, rel=1e-10, abs=1e-15)
    assert found[1].item() == pytest.approx(variance, rel=1e-6, abs=0)


@pytest.mark.parametrize("width", [1e-12, -3.0, 1e12])
def test_moments_take_the_units_and_the_sign_of_the_width(width):
    warp, (mean, variance) = Warp(number(7 * width), number(width)), by_quadrature(-0.4, 0.8)
    found = warp.moments(number(6.6 * width), number((0.8 * width) ** 2))
    assert (found[0].item() / width, found[1].item() / width**2) == pytest.approx(
        (7 + mean, variance)
    )


@pytest.mark.parametrize("variance", [0.0, 1e-300, 1e-8, 1.0, 100.0])
def test_moments_have_finite_gradients(variance):
    pairs = number([[mean, variance] for mean in (-50, -1, 0, 1e-9, 3, 1e9)])
    assert gradient(lambda pair: sum(UNIT.moments(*pair.T)), pairs).isfinite().all()


def test_moments_too_large_to_hold_are_still_ordered():
    mean, variance = UNIT.moments(number(-1.0), number([1.0, 1e3, 1e6]))
    assert (mean.diff() < 0).all() and (variance.diff() >= 0).all() and variance.isfinite().all()


@given(st.floats(-1e9, 1e9), st.sampled_from([1e-3, -1e-3, 50.0]))
def test_is_one_to_one_and_the_identity_beyond_the_best(y, width):
    warp, y = Warp(number(2.0), number(width)), number(y)
    assert warp.inverse(warp.forward(y)).item() == pytest.approx(y.item(), rel=1e-10, abs=1e-12)
    assert warp.slope(y).item() == pytest.approx(gradient(warp.forward, y).item())
    assert (
        warp.forward(y) == y
        if (y - 2) / width >= 0
        else (warp.forward(y) - 2).abs() <= (y - 2).abs()
    )
    assert warp.forward(warp.best) == 2 and warp.slope(warp.best) == 1
