import json
import math
import shutil
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import cheby1

from kgdet import load
from kgdet.cli.study import read_study
from tests.pages import ROOT

pytestmark = pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")

KGDET = Path(sysconfig.get_path("scripts"), "kgdet")
LOAD_OHMS, PASS_HZ, STOP_HZ, RIPPLE_DB = 50, 10e3, 100e3, 1.0


@pytest.fixture
def study(tmp_path):
    shutil.copy(ROOT / "examples/lowpass_filter.cir", tmp_path)
    return Path(shutil.copy(ROOT / "examples/lowpass_filter.toml", tmp_path))


def gain(x, hertz):
    """The divider formed by L, and C in parallel with the load, in dB."""
    s = 2j * math.pi * np.asarray(hertz)
    return -20 * np.log10(abs(1 + s * x["henries"] * (1 / LOAD_OHMS + s * x["farads"])))


def chebyshev():
    _, (_, first, constant) = cheby1(2, RIPPLE_DB, 2 * math.pi * PASS_HZ, analog=True)
    return {"henries": LOAD_OHMS * first / constant, "farads": 1 / (LOAD_OHMS * first)}


def test_ngspice_agrees_with_circuit_theory(study):
    rejection, excess = read_study(study).program(chebyshev())
    assert rejection == pytest.approx(-gain(chebyshev(), STOP_HZ), abs=1e-4)
    assert rejection == pytest.approx(39.11, abs=0.005)
    assert excess == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_a_run_that_is_killed_half_way_resumes_and_reaches_chebyshevs_design(study):
    def kgdet(*args):
        return subprocess.run([KGDET, *args], check=True, capture_output=True, text=True).stdout

    with subprocess.Popen([KGDET, "run", study], stdout=subprocess.PIPE, text=True) as first:
        try:
            assert any(line.startswith("40/80") for line in first.stdout)
        finally:
            first.kill()
    before = load(study.with_suffix(".jsonl"))
    assert 40 <= json.loads(kgdet("status", study, "--json"))["nfev"] == before.nfev < 80

    said = kgdet("run", study)
    result = load(study.with_suffix(".jsonl"))
    assert result.errors == [None] * 80 and result.X[: before.nfev] == before.X
    assert np.ptp(gain(result.x, np.linspace(0, PASS_HZ, 1001))) < RIPPLE_DB + 0.002
    assert result.fun == pytest.approx(-gain(result.x, STOP_HZ), abs=1e-4)
    assert result.fun == pytest.approx(-gain(chebyshev(), STOP_HZ), abs=0.2)
    assert result.x == pytest.approx(chebyshev(), rel=0.05)
    folder = Path(said.splitlines()[-1].removeprefix("folder:").strip())
    assert repr(result.x["henries"]) in (folder / "lowpass_filter.cir").read_text()
    assert len(list(folder.parent.iterdir())) <= 80 + 2  # only those in flight ran twice
