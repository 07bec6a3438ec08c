"""Responses that vary in length, have gaps, or are read only in part."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

from kgdet import Optimizer, minimize

SQUARE, T = [(0.0, 1.0)] * 2, np.linspace(0, 1, 20)


def curve(x):
    return x[0] - 0.7 + (x[1] - 0.3) * T


def test_runs_that_end_early_fail_though_they_are_the_commonest():
    with pytest.warns(UserWarning, match=r"has shape \(3,\), but other results have \(20,\)"):
        result = minimize(
            lambda x: curve(x)[: 3 if x[0] < 0.6 else 20], SQUARE, 25, objective="sum(y**2)", seed=0
        )
    assert (np.isnan(result.y) == (result.X[:, 0] < 0.6)).all()
    assert result.x == pytest.approx([0.7, 0.3], abs=0.05)


@pytest.mark.filterwarnings("ignore:The output 'y' has shape")
def test_lengths_that_mostly_differ_stop_the_run_after_its_start():
    with pytest.raises(ValueError, match=r"'y' has from \d+ to \d+ elements.*reduce") as caught:
        minimize(lambda x: np.full(int(5 + 50 * x[0]), x[1]), SQUARE, 30, objective="y[-1]", seed=0)
    assert caught.value.result.nfev == 10


def test_an_element_that_is_always_nan_stops_the_run_and_can_be_left_out(tmp_path):
    def f(x):
        return np.where(T == 0, np.nan, curve(x))

    with pytest.raises(ValueError, match=r"y\[0\] is NaN in every result.*y\[1:\]"):
        minimize(f, SQUARE, 20, objective="sum(y**2)", seed=0, journal=tmp_path / "j")
    result = minimize(f, SQUARE, 16, objective="sum(y[1:]**2)", journal=tmp_path / "j")
    assert result.fun < 1e-6 and np.isfinite(result.y).all()
    np.testing.assert_allclose(result.outputs["y"][3], f(result.X[3]))
    np.testing.assert_allclose(result.predict([[0.5, 0.5]], "y")[0][0], f([0.5, 0.5]), atol=1e-3)
    mean = result.to_botorch().posterior(torch.full((1, 2), 0.5).double()).mean.detach()
    np.testing.assert_allclose(mean[0], np.nan_to_num(f([0.5, 0.5])), atol=1e-3)


def test_an_infinity_that_does_no_harm_is_no_failure():
    def f(x):
        return [np.inf, ((x - 0.4) ** 2).sum(), 1 + x[0]]

    assert minimize(f, SQUARE, 20, objective="min(y)", seed=0).fun < 1e-3


def test_elements_that_no_text_reads_leave_the_search_alone_and_are_still_predicted():
    def with_start(wave):
        return lambda x: np.append([wave(x), np.cos(x[1])], curve(x))

    rough, smooth = (
        minimize(with_start(wave), SQUARE, 16, objective="sum(y[2:]**2)", seed=0)
        for wave in (lambda x: np.sin(1e4 * x[0]), lambda x: np.sin(x[0]))
    )
    np.testing.assert_array_equal(rough.X, smooth.X)
    expected = with_start(lambda x: np.sin(x[0]))([0.5, 0.5])
    np.testing.assert_allclose(smooth.predict([[0.5, 0.5]], "y")[0][0], expected, atol=0.01)
    mean = smooth.to_botorch().posterior(torch.full((1, 2), 0.5).double()).mean.detach()
    np.testing.assert_allclose(mean[0], expected, atol=0.01)


@pytest.mark.parametrize(
    ("objective", "cause"), [("a[5]", "out of range"), ("sum(a - b)", "shapes")]
)
def test_a_formula_that_fits_no_shape_is_found_after_the_first_result(objective, cause):
    with pytest.raises(ValueError, match=f"{cause}.*kept") as caught:
        minimize(lambda x: {"a": x, "b": T}, SQUARE, 20, objective=objective, seed=0)
    assert caught.value.result.nfev == 1


def test_a_first_result_with_no_number_is_only_a_failure():
    results = iter([{"error": "mesh"}])
    result = minimize(
        lambda x: next(results, {"mass": x.sum()}), SQUARE, 12, objective="mass", seed=0
    )
    assert "'mesh'" in result.errors[0] and np.isfinite(result.y[1:]).all()


def test_old_data_match_an_output_in_any_case_and_refuse_a_word_in_it():
    frame = pd.DataFrame({"a": [0.1, 0.2], "Mass": [3, 2], "note": ["ok", "thin"]})
    assert Optimizer({"a": (0, 1)}, objective="mass", x0=frame, y0=frame).result().fun == 2
    with pytest.raises(ValueError, match="Row 1 of y0: 'mass' holds '5 kg'"):
        Optimizer({"a": (0, 1)}, objective="mass", x0=frame, y0=frame.assign(Mass=[3, "5 kg"]))


def test_a_vast_array_is_refused_before_it_is_copied():
    optimizer = Optimizer(SQUARE, objective="sum(y)")
    x = optimizer.ask()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="100,000,000 numbers"):
            optimizer.tell(x, np.broadcast_to(1.0, 10**8))
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
