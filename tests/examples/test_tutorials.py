"""Each tutorial from its page alone, in an empty folder, with the real solver."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize
from scipy.stats import binomtest, t

from kgdet import load
from kgdet.cli.main import main
from tests.pages import ROOT

pytestmark = pytest.mark.slow


def follow(name, folder):
    """Save the page's files, and return each lot of lines that it has the reader change."""
    page = (ROOT / "docs/tutorials" / f"{name}.md").read_text("utf-8")
    files = dict(re.findall(r'```\w+ title="(.+?)"\n(.*?)```', page, re.DOTALL))
    assert files == {each: (ROOT / "examples" / name / each).read_text() for each in files}
    for each, text in files.items():
        (folder / each).write_text(text)
    return [each.splitlines() for each in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]


def run(study, *lines):
    for line in lines:
        text, count = re.subn(f"(?m)^{line.split()[0]} = .*", line, study.read_text())
        study.write_text(text if count else f"{line}\n{text}")
    assert main(["run", str(study)]) == 0
    return load(study.with_suffix(".jsonl"))


def statics(depth, waist, lower, upper, web):
    """Return the bracket's mass, its stresses and its sag, from the balance at each joint."""
    joints = np.array([[0, 0], [0, depth], [500, 0], [500, waist], [1000, 0]])
    ends = np.array([(0, 2), (2, 4), (1, 3), (3, 4), (2, 3), (1, 2)])
    bars, areas = joints[ends[:, 1]] - joints[ends[:, 0]], np.repeat([lower, upper, web], 2)
    lengths, incidence = np.hypot(*bars.T), np.eye(5)[ends[:, 1]] - np.eye(5)[ends[:, 0]]
    balance = np.einsum("bj,bc->jcb", incidence, bars / lengths[:, None])[2:].reshape(6, 6)
    forces = np.linalg.solve(balance, [0, 0, 0, 0, 0, -2e4])
    return 7.85e-6 * areas @ lengths, forces / areas, forces**2 @ (lengths / areas) / (2e4 * 210e3)


@pytest.mark.skipif(shutil.which("ccx") is None, reason="needs CalculiX")
def test_the_bracket_reaches_the_least_mass_and_then_a_front(tmp_path):
    (to_a_front, back), study = follow("bracket", tmp_path), tmp_path / "bracket.toml"
    result = run(study)
    high, low = np.array([600, 500, 800, 800, 400]), np.array([200, 100, 100, 100, 20])

    def lightest(stress):
        limit = {"type": "ineq", "fun": lambda z: 1 - (statics(*z * high)[1] / stress) ** 2}
        ends = [(end, 1) for end in low / high]
        return minimize(
            lambda z: statics(*z * high)[0], [0.7] * 5, bounds=ends, constraints=limit
        ).fun

    least = lightest(160)
    assert least == pytest.approx(3.9336, abs=1e-4)
    assert result.fun == pytest.approx(least, rel=0.04)  # most runs are within 0.1%, a few 1.5%
    assert np.abs(statics(**result.x)[1]).max() < 160.001

    front = run(study, *to_a_front)
    assert front.X[:40] == result.X and len([*tmp_path.glob("runs/[0-9]*")]) == 70
    exact = [statics(**front.X[row])[::2] for row in front.pareto]
    np.testing.assert_allclose(front.y[front.pareto], exact, rtol=1e-4)
    mass, sag = np.transpose(exact) / np.array(exact[0])[:, None]
    assert sag[-1] < 0.4
    assert np.interp(0.5, sag[::-1], mass[::-1]) == pytest.approx(2, rel=0.1)
    assert main(["report", str(study), str(tmp_path / "bracket.pdf")]) == 0

    (limit,) = run(study, *back).margins
    assert limit["price"] == pytest.approx(least - lightest(161), rel=0.1)


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")
def test_the_choke_reaches_the_least_squares_fit(tmp_path):
    (changes,), study = follow("choke", tmp_path), tmp_path / "choke.toml"
    result = run(study, "budget = 25")
    hertz, measured = np.loadtxt(tmp_path / "measured.csv", delimiter=",", skiprows=1).T
    truth, s = np.array([220e-6, 27e-12, 6.8, 3300]), 2j * np.pi * hertz

    def errors(shares):
        henries, farads, wire, core = shares * truth
        impedance = 1 / (1 / (wire + s * henries) + s * farads + 1 / core)
        return 20 * np.log10(abs(100 / (100 + impedance))) - measured

    fit = least_squares(errors, np.ones(4))
    assert result.fun == pytest.approx(np.sqrt(np.mean(fit.fun**2)), rel=0.02)
    np.testing.assert_allclose([*result.x.values()], fit.x * truth, rtol=0.01)

    # The fit is all but linear, so Student's intervals from its Jacobian are nearly exact.
    found = run(study, *changes).uncertainty().intervals
    variances = np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / (len(hertz) - 4)
    half = t.ppf(0.975, len(hertz) - 4) * np.sqrt(variances)
    low, high = np.transpose([*found.values()]) / truth
    np.testing.assert_allclose([(fit.x - low) / half, (high - fit.x) / half], 1, atol=0.3)


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")
def test_the_amplifier_meets_its_corners_and_then_is_as_reliable_as_it_claims(tmp_path, capsys):
    (changes,), study = follow("amplifier", tmp_path), tmp_path / "amplifier.toml"
    assert main(["eval", str(study)]) == 0 and "gain >= 18: broken" in capsys.readouterr().out
    nominal = run(study)
    assert nominal.fun == pytest.approx(0.614, rel=0.02) and len(nominal.cases) == 3
    assert [each["case"] for each in nominal.margins if each["price"]] == ["cold", "cold"]

    result = run(study, *changes)
    assert result.X[:45] == nominal.X and result.fun == pytest.approx(0.657, rel=0.02)
    said = subprocess.check_output([sys.executable, "check.py"], cwd=tmp_path, text=True)
    good, parts = map(int, re.findall(r"\d+", said))
    assert binomtest(good, parts, result.reliability.estimate).pvalue > 0.01
    assert main(["report", str(study), str(page := tmp_path / "amplifier.html")]) == 0
    assert "Reliability" in page.read_text("utf-8")
