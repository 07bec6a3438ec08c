import re
import runpy
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from kgdet.problems import Truss


@pytest.fixture
def demo(tmp_path, monkeypatch):
    def run(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["demo", *arguments])
        monkeypatch.delitem(sys.modules, "kgdet.demo", raising=False)
        runpy.run_module("kgdet.demo", run_name="__main__")

    return run


def test_prints_a_design_with_its_true_gain_and_saves_a_picture(demo, capsys):
    demo("--budget", "20")
    printed, bar = capsys.readouterr()
    design = np.array(re.findall(r"[+-]0\.\d{3}", printed), dtype=float)
    gain = float(re.search(r"Gain: (\S+) dB", printed)[1])
    assert gain > 0
    assert Truss()(design) == pytest.approx(gain, abs=0.1)
    assert "reconstruction" in printed
    assert "20/20" in bar
    assert imread("truss.png").std() > 0.05


def test_an_empty_budget_is_refused_in_one_line(demo, capsys):
    with pytest.raises(SystemExit):
        demo("--budget", "0")
    assert "a budget of 1 or more" in capsys.readouterr().err
