"""Objectives and limits as formulas of what the simulator returns."""

import pickle
from itertools import chain

import numpy as np
import pytest
import torch

from kgdet import Choice, Integer, Optimizer, Stop, Strategy, maximize, minimize
from tests.loop.responses import (
    BEAM_BOUNDS,
    DECAY_BOUNDS,
    LEAST_MASS,
    LENGTHS,
    TRUTH,
    beam,
    decay,
    residuals,
)

LIMITED = {"objective": "mass", "constraints": ["stress <= 2"], "seed": 0}
SQUARES = {"objective": "sum(y**2)", "seed": 0}


@pytest.fixture(scope="module")
def calibrated():
    return minimize(residuals, DECAY_BOUNDS, 18, **SQUARES)


@pytest.fixture(scope="module")
def sized():
    return minimize(beam, BEAM_BOUNDS, 24, **LIMITED)


def test_a_calibration_gains_the_digits_that_its_value_alone_would_not(calibrated):
    plain = minimize(lambda x: np.square(residuals(x)).sum(), DECAY_BOUNDS, 18, seed=0)
    assert calibrated.fun < 1e-10 < 1e-6 < plain.fun
    np.testing.assert_allclose(calibrated.x, TRUTH, atol=1e-5)
    np.testing.assert_array_equal(calibrated.outputs["y"], [*map(residuals, calibrated.X)])
    np.testing.assert_allclose(calibrated.y, np.square(calibrated.outputs["y"]).sum(axis=1))


@pytest.mark.parametrize("objective", ["max(abs(y))", lambda out: np.abs(out["y"]).max()])
def test_a_maximum_is_no_harder(objective):
    assert minimize(residuals, DECAY_BOUNDS, 20, objective=objective, seed=0).fun < 1e-3


def test_maximize_takes_the_formula_as_it_is():
    result = maximize(residuals, DECAY_BOUNDS, 18, objective="1 - rms(y)", seed=0)
    assert 1 - 1e-3 < result.fun <= 1


def test_a_limit_on_an_array_is_met_in_every_element_at_the_least_mass(sized):
    assert LEAST_MASS <= sized.fun < 1.04 * LEAST_MASS
    # A run whose optimum lands a hair past the limit may stay 1% short. Most get six digits.
    others = (minimize(beam, BEAM_BOUNDS, 24, **LIMITED | {"seed": seed}) for seed in range(1, 8))
    assert any(run.fun < 1.0001 * LEAST_MASS for run in chain([sized], others))
    excess = (LENGTHS / sized.X**2).max(axis=1) - 2
    np.testing.assert_allclose(sized.constraint_values, excess[:, None], atol=1e-14)
    assert {*sized.outputs["solver"]} == {"converged"}
    assert (LENGTHS / sized.x_model**2).max() < 2.001 and sized.x_model.sum() < 1.002 * LEAST_MASS


def test_functions_serve_for_both_and_variables_are_exact():
    result = minimize(
        lambda x: beam(np.array([*x.values()])),
        dict(zip("abc", BEAM_BOUNDS, strict=True)),
        22,
        objective=lambda out: out["a"] + out["b"] + out["c"],
        constraints=[lambda out: out["stress"] - 2],
        seed=0,
    )
    assert LEAST_MASS <= result.fun < 1.04 * LEAST_MASS
    mean, deviation = result.predict([{"a": 1.0, "b": 2.0, "c": 0.6}])
    assert (mean[0], deviation[0]) == (3.6, 0)


@pytest.mark.parametrize("objective", ["mass", lambda out: out["mass"]])
def test_scalar_outputs_with_limits_take_the_closed_form(objective):
    def named(x):
        return {"mass": x.sum(), "stress": 3 / x[0] ** 2 + x[1], "field": np.outer(x, x)}

    def plain(x):
        return named(x)["mass"], named(x)["stress"] - 2

    ours = minimize(named, BEAM_BOUNDS, 14, **LIMITED | {"objective": objective})
    np.testing.assert_array_equal(
        ours.X, minimize(plain, BEAM_BOUNDS, 14, n_constraints=1, seed=0).X
    )
    assert ours.predict(ours.X[:2], "field")[0].shape == (2, 3, 3)


def test_every_kind_of_variable_and_a_rule():
    gains = {"steel": 1.0, "brass": 1.25}

    def f(x):
        return {"curve": gains[x["metal"]] * x["n"] * np.exp(-x["rate"] * np.arange(5)) - wanted}

    wanted = 1.25 * 3 * np.exp(-0.4 * np.arange(5))
    bounds = {"rate": (0.1, 1), "n": Integer(1, 5), "metal": Choice([*gains]), "idle": (2, 2)}
    result = minimize(
        f, bounds, 26, objective="sum(curve**2)", input_constraints=["rate * n <= 2"], seed=0
    )
    assert result.fun < 1e-6 and (result.x["n"], result.x["metal"]) == (3, "brass")
    assert all(x["rate"] * x["n"] <= 2 for x in result.X)


def test_an_equality_on_the_inputs_holds_at_the_optimum():
    options = {"objective": "sum((y - 0.5)**2)", "input_constraints": ["x0 + x1 + x2 == 1"]}
    result = minimize(lambda x: x, [(0, 1)] * 3, 16, **options, seed=0)
    np.testing.assert_allclose(result.x, 1 / 3, atol=1e-3)


@pytest.mark.parametrize("spoilt", [np.nan, 1e30], ids=["fails", "blows up"])
def test_a_bad_region_does_not_spoil_the_model(spoilt):
    def f(x):
        return residuals(x) * np.where(np.arange(25) > 20, spoilt if x[0] > 1.6 else 1, 1)

    result = minimize(f, DECAY_BOUNDS, 24, **SQUARES)
    assert result.fun < 1e-8 and (result.X[10:, 0] > 1.6).sum() <= 4


def test_points_that_are_pending_are_avoided():
    optimizer = Optimizer(DECAY_BOUNDS, budget=26, **SQUARES)
    while batch := optimizer.ask(4):
        assert len({tuple(x.round(7)) for x in batch}) == len(batch)
        for x in batch:
            optimizer.tell(x, {"y": torch.as_tensor(residuals(x))})
    assert optimizer.result().fun < 1e-7


@pytest.mark.slow
def test_workers_send_outputs_back():
    result = minimize(beam, BEAM_BOUNDS, 12, **LIMITED, workers=2)
    np.testing.assert_array_equal(result.outputs["stress"], LENGTHS / result.X**2)


@pytest.mark.parametrize(
    "strategy",
    [
        Strategy(policy="ei"),
        Strategy(policy="ucb"),
        Strategy(hyperparameters="slice", num_samples=12),
        Strategy(search="swarm"),
        Strategy.paper(),
    ],
    ids=["ei", "ucb", "slice", "swarm", "paper"],
)
def test_every_strategy_serves(strategy):
    result = minimize(residuals, DECAY_BOUNDS, 14, **SQUARES, strategy=strategy)
    assert np.square(residuals(result.x_model)).sum() < 1e-4
    np.testing.assert_allclose(result.predict([TRUTH], "y")[0], 0, atol=5e-3)


@pytest.mark.parametrize("stop", [Stop(target=1e-6), Stop(expected_gain=1e-6), Stop(patience=3)])
def test_stopping_rules_apply_to_the_formula(stop):
    result = minimize(residuals, DECAY_BOUNDS, 60, **SQUARES, stop=stop)
    assert result.message.startswith("Stopped by") and result.nfev < 45 and result.fun < 1e-6


def test_predictions_of_an_output_and_of_the_objective(calibrated):
    X = np.array([[1.0, 0.5], [1.5, 1.2], *calibrated.X[:2]])
    mean, deviation = calibrated.predict(X, "y")
    truth = np.array([*map(residuals, X)])
    assert (np.abs(mean - truth) < 5 * deviation + 1e-5).all() and deviation[:2].max() < 0.05
    value, spread = calibrated.predict(X)
    np.testing.assert_allclose(value, np.square(mean).sum(axis=1), rtol=1e-9)
    assert (np.abs(value - np.square(truth).sum(axis=1)) < 5 * spread + 1e-4).all()
    with pytest.raises(ValueError, match=r"output is 'z'.*\['y'\]"):
        calibrated.predict(X, "z")


def test_leave_one_out_and_importance_describe_the_objective():
    result = minimize(lambda x: residuals(x[:2]), [*DECAY_BOUNDS, (0, 1)], 20, **SQUARES)
    mean, deviation = result.leave_one_out()
    assert np.corrcoef(mean, result.y)[0, 1] > 0.9 and (mean[:10] != result.y[:10]).all()
    assert np.mean(np.abs(mean - result.y) < 4 * deviation + 1e-6) >= 0.8
    shares = result.importance()
    assert shares["x2"] < 0.01 < 0.2 < min(shares["x0"], shares["x1"])


def test_the_botorch_model_has_a_column_for_each_element_that_is_used(sized):
    X = np.array([[1.3, 1.1, 0.9], [2.0, 1.0, 1.5]])
    posterior = sized.to_botorch().posterior(torch.as_tensor(X))
    low, median, high = posterior.quantile(torch.special.ndtr(torch.tensor([-1.0, 0, 1])))
    for moment, index in ((median, 0), ((high - low) / 2, 1)):
        expected = [sized.predict(X, "mass")[index], sized.predict(X, "stress")[index]]
        np.testing.assert_allclose(moment.detach(), np.column_stack(expected), rtol=1e-3, atol=1e-4)


def test_a_frame_has_each_element_and_reads_back(sized):
    frame = sized.to_frame()
    assert [*frame][3:] == [
        "y",
        "g1",
        "error",
        "mass",
        *(f"stress[{i}]" for i in range(3)),
        "solver",
    ]
    again = minimize(beam, BEAM_BOUNDS, 0, x0=frame, y0=frame, **LIMITED)
    assert again.fun == sized.fun and again.outputs.keys() == sized.outputs.keys()


@pytest.mark.parametrize(
    "form",
    [lambda rows: rows, np.array, lambda rows: [{"y": y} for y in rows], lambda rows: {"y": rows}],
)
def test_old_data_take_the_forms_of_a_result(form):
    X = np.array([[1.0, 0.5], [1.5, 1.2], [0.7, 1.9]])
    result = minimize(residuals, DECAY_BOUNDS, 0, x0=X, y0=form([*map(residuals, X)]), **SQUARES)
    np.testing.assert_array_equal(result.outputs["y"], [*map(residuals, X)])


def test_an_old_result_is_scored_again(sized):
    result = maximize(beam, BEAM_BOUNDS, 0, x0=sized, objective="min(stress) / mass")
    np.testing.assert_allclose(result.y, (LENGTHS / sized.X**2).min(axis=1) / sized.X.sum(axis=1))


def test_pickles_keep_a_lambda_and_go_on_alike():
    optimizer = Optimizer(DECAY_BOUNDS, objective=lambda out: np.ptp(out["y"]), seed=0)
    for x in optimizer.ask(10):
        optimizer.tell(x, decay(x))
    twin, result = pickle.loads(pickle.dumps((optimizer, optimizer.result())))
    np.testing.assert_array_equal(twin.ask(), optimizer.ask())
    np.testing.assert_array_equal(result.y, np.ptp(result.outputs["y"], axis=1))


def test_a_formula_that_cannot_be_pickled_costs_no_result():
    generator = (i for i in range(3))
    result = minimize(residuals, DECAY_BOUNDS, 4, objective=lambda o: generator and o["y"].max())
    with pytest.warns(UserWarning, match="cannot be pickled"):
        twin = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(twin.outputs["y"], result.outputs["y"])
    np.testing.assert_allclose(twin.predict(twin.X)[0], result.y, atol=1e-5)
