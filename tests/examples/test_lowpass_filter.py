import math
import shutil
import subprocess

import numpy as np
import pytest
from scipy.signal import cheby1

from examples.lowpass_filter import LOAD_OHMS, PASS_HZ, RIPPLE_DB, STOP_HZ, design, simulate

pytestmark = pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")


def gain(x, hertz):
    """The divider formed by L, and C in parallel with the load, in dB."""
    s = 2j * math.pi * np.asarray(hertz)
    return -20 * np.log10(abs(1 + s * x["henries"] * (1 / LOAD_OHMS + s * x["farads"])))


def chebyshev():
    _, (_, first, constant) = cheby1(2, RIPPLE_DB, 2 * math.pi * PASS_HZ, analog=True)
    return {"henries": LOAD_OHMS * first / constant, "farads": 1 / (LOAD_OHMS * first)}


def test_ngspice_agrees_with_circuit_theory():
    rejection, excess = simulate(chebyshev())
    assert rejection == pytest.approx(-gain(chebyshev(), STOP_HZ), abs=1e-4)
    assert rejection == pytest.approx(39.11, abs=0.005)
    assert excess == pytest.approx(0, abs=1e-3)


def test_a_simulation_past_its_time_out_raises():
    with pytest.raises(subprocess.TimeoutExpired):
        simulate(chebyshev(), seconds=1e-6)


def test_the_design_is_near_chebyshevs_and_is_kept(tmp_path):
    result = design(tmp_path / "run.jsonl")
    assert result.errors == [None] * 50
    assert np.ptp(gain(result.x, np.linspace(0, PASS_HZ, 1001))) < RIPPLE_DB + 0.002
    assert result.fun == pytest.approx(-gain(result.x, STOP_HZ), abs=1e-4)
    assert result.fun == pytest.approx(-gain(chebyshev(), STOP_HZ), abs=1.0)
    assert design(tmp_path / "run.jsonl").X == result.X
