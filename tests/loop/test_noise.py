"""Runs on a solver whose results have a repeatable jitter."""

import subprocess
import sys
import zlib

import numpy as np
import pytest
import torch

import kgdet
from kgdet import Optimizer, Strategy, minimize

SQUARE = [(0.0, 1.0)] * 2


def jitter(x, shape=()):
    return np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(shape)


def smooth(X):
    return 1 + np.square(X - 0.3).sum(axis=-1)


def rough(x):
    return smooth(x) + 0.01 * jitter(x)


def beside(x):
    return np.clip(x + np.random.default_rng(0).uniform(-0.05, 0.05, (50, 2)), 0, 1)


@pytest.fixture(scope="module")
def runs():
    return [minimize(rough, SQUARE, 40, seed=seed) for seed in range(3)]


def test_the_model_is_of_the_smooth_function_and_the_answer_is_a_true_run(runs):
    errors, covered = [], []
    for result in runs:
        mean, deviation = result.predict(X := beside(result.x))
        errors.append(np.abs(mean - smooth(X)).max())
        covered.append(np.mean(np.abs(mean - smooth(X)) < 2 * deviation))
        assert result.fun == rough(result.x) == result.y.min()
        assert len(np.unique(result.X, axis=0)) == 40
    assert np.median(errors) < 0.01 and np.median(covered) > 0.8
    assert np.median([smooth(result.x_model) for result in runs]) < 1.003
    assert np.median([result.noise["y"] for result in runs]) == pytest.approx(0.01, rel=0.4)


def test_the_expected_gain_counts_the_noise_which_may_be_true_ripples(runs):
    """Once the mean is known, that is the mean of a normal's positive part."""

    def curve(x):
        return {"both": np.array([rough(x), 0.5 * smooth(x)])}

    formulas = [minimize(curve, SQUARE, 40, objective="max(both)", seed=seed) for seed in range(3)]
    for results in (runs, formulas):
        gain = np.median([result.expected_gain for result in results])
        assert gain == pytest.approx(0.01 / np.sqrt(2 * np.pi), rel=0.5)


def test_to_botorch_has_the_nugget(runs):
    model, X = runs[0].to_botorch(), beside(runs[0].x)
    quantiles = model.posterior(torch.tensor(X)).quantile(
        torch.tensor([-1.0, 0, 1]).double().mul(0.5**0.5).erf() / 2 + 0.5
    )
    low, median, high = quantiles.detach().squeeze(-1).numpy()
    np.testing.assert_allclose(runs[0].predict(X), [median, (high - low) / 2], rtol=1e-4)


def test_a_run_resumes_exactly_and_its_noise_is_read_without_torch(runs, tmp_path):
    journal = tmp_path / "run.jsonl"
    with Optimizer(SQUARE, budget=40, seed=0, journal=journal) as optimizer:
        for _ in range(31):
            optimizer.tell(x := optimizer.ask(), rough(x))
    result = minimize(rough, SQUARE, 40, journal=journal)
    np.testing.assert_array_equal(result.X, runs[0].X)
    assert f"noise, of deviation {result.noise['y']:.2g} in y." in result.message
    code = (
        f"import sys, kgdet; r = kgdet.load({str(journal)!r}); "
        f"assert r.noise == {result.noise} and 'noise' in r.message and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_old_data_alone_show_their_noise(runs):
    result = Optimizer(SQUARE, x0=runs[0].X, y0=runs[0].y).result()
    assert result.noise["y"] == pytest.approx(runs[0].noise["y"], rel=0.3)


def test_a_smooth_function_has_none():
    result = minimize(smooth, SQUARE, 20, seed=0)
    assert result.noise == {"y": 0} and "noise" not in result.message


def test_a_strategy_rules_it_out():
    result = minimize(rough, SQUARE, 30, seed=0, strategy=Strategy(nugget=0))
    assert result.noise == {"y": 0}
    np.testing.assert_allclose(result.predict(result.X)[0], result.y, atol=1e-4)
    with pytest.raises(ValueError, match=r"nugget is 0\.1: use one of \(None, 0\)"):
        Strategy(nugget=0.1)


def outputs(x):
    curve = 10 * (x[0] + np.linspace(0, 1, 5)) + 0.1 * jitter(x, 5)
    return {
        "mass": smooth(x),
        "stress": 100 * (2 - x.sum()) + jitter(x),
        "curve": curve,
        "log": "ok",
    }


@pytest.mark.parametrize(
    ("formulas", "expected"),
    [
        ({"objective": "mass", "constraints": ["stress <= 120"]}, {"mass": 0, "stress": 1}),
        ({"objective": "mass + sum((curve - 9)**2) / 100"}, {"mass": 0, "curve": 0.1}),
        ({"objective": "mass + mean(curve)"}, {"mass": 0, "curve": 0.1}),
        ({"objective": ["mass", "stress / 100"]}, {"mass": 0, "stress": 1}),
    ],
    ids=["limit", "formula", "linear formula", "front"],
)
def test_each_used_output_has_its_noise_in_its_own_units(formulas, expected):
    result = minimize(outputs, SQUARE, 32, seed=0, **formulas)
    assert result.success and result.noise == pytest.approx(expected, rel=0.6)


def test_replicates_find_the_smooth_optimum_more_closely_than_the_exact_model():
    def f(X):
        return torch.tensor([*map(rough, X.numpy())])

    arms = {name: kgdet.Arm("alternating", model=name) for name in ("adaptive", "kriging")}
    e = kgdet.experiment(f, SQUARE, 30, policies=arms, replicates=8, seed=0, progress=False)
    last = {name: np.median(smooth(X[:, -3:].numpy())) - 1 for name, X in e.X.items()}
    assert last["adaptive"] < min(last["kriging"], 0.005)
