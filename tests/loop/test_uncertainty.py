import pickle

import numpy as np
import pytest
from scipy import stats

from kgdet import Choice, Integer, Optimizer, Real, load, minimize
from kgdet.support.tempering import tempered

T = np.linspace(0, 1, 20)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(20)
LINE = {"a": (-2, 4), "b": (-2, 4)}
SQUARES = "sum((y - measured)**2)"


def line(x):
    return {"y": x["a"] + x["b"] * T, "measured": 1 + 2 * T + NOISE}


def regression(sigma=None, weights=1.0):
    """Return the textbook's intervals, which the flat prior gives too."""
    design = np.column_stack([T**0, T]) * np.c_[weights * T**0]
    best, (misfit,), *_ = np.linalg.lstsq(design, weights * (1 + 2 * T + NOISE))
    factor = stats.t.ppf(0.975, 18) * np.sqrt(misfit / 18) if sigma is None else 1.96 * sigma
    half = factor * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    return np.column_stack([best - half, best + half])


def assert_near(found, true, share=0.1):
    ends = np.array([*found.intervals.values()])[: len(true)]
    assert (np.abs(ends - true) <= share * np.diff(true)).all()


@pytest.fixture(scope="module")
def fitted():
    return minimize(line, LINE, 16, objective=SQUARES, seed=0)


def rescored(result, objective):
    return minimize(line, LINE, 0, objective=objective, x0=result)


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_a_line_has_the_intervals_of_linear_regression(fitted, sigma):
    found = fitted.uncertainty(sigma, seed=0)
    assert_near(found, regression(sigma))
    assert found.trusted and found.undetermined == [] and found.samples.shape == (2000, 2)
    assert np.corrcoef(found.samples.T)[0, 1] == pytest.approx(-0.85, abs=0.04)
    assert np.array_equal(fitted.uncertainty(sigma, seed=0).samples, found.samples)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


@pytest.mark.parametrize(
    ("objective", "weights"),
    [
        ("mean((y - measured)**2)", 1.0),
        ("rms(y - measured)", 1.0),
        ("sqrt(sum((y - measured)**2)) + 3", 1.0),
        ("rms(y[:10] - measured[:10]) + rms(y[10:] - measured[10:])", 1.0),
        ("sum(((y - measured) / 0.5)**2)", 2.0),
        ("sum((y - measured)[:5]**2) + 9 * sum((y - measured)[5:]**2)", np.repeat([1, 3], [5, 15])),
    ],
)
def test_sigma_is_that_of_the_weighted_residuals_and_a_mean_is_no_weight(
    fitted, objective, weights
):
    assert_near(rescored(fitted, objective).uncertainty(0.05, seed=0), regression(0.05, weights))


def test_cases_of_different_lengths_and_with_gaps_add_up():
    measured = 1 + 2 * T + NOISE
    cases = {"p": {"t": T[:7], "measured": measured[:7]}}
    cases["q"] = {"t": np.append(T[7:], 5), "measured": np.append(measured[7:], np.nan)}
    with pytest.warns(UserWarning, match="gaps"):
        result = minimize(
            lambda x: {"y": x["a"] + x["b"] * x["t"]},
            LINE,
            26,
            objective=SQUARES,
            cases=cases,
            over="mean",
            seed=0,
            uncertainty=True,
        )
    assert_near(result.uncertainty(seed=0), regression(), 0.15)
    assert_near(result.uncertainty(0.02, seed=0), regression(0.02), 0.15)


def test_an_idle_variable_is_undetermined_and_those_that_are_not_real_are_held():
    bounds = LINE | {"idle": Real(0.01, 100, log=True), "n": Integer(1, 2), "m": Choice(["p", "q"])}

    def f(x):
        return line(x) | {"y": line(x)["y"] + T**2 * (x["n"] != 2) + T**3 * (x["m"] != "q")}

    found = minimize(f, bounds, 30, objective=SQUARES, seed=0).uncertainty(samples=1500, seed=0)
    assert found.undetermined == ["idle"] and found.intervals["n"] == (2, 2)
    assert np.median(found.samples[:, 2]) == pytest.approx(1, rel=1.5)  # flat in its logarithm
    assert (found.samples[:, 3:] == [2, 1]).all() and "m" not in found.intervals
    assert "undetermined" in repr(found).splitlines()[3]


@pytest.mark.parametrize("rule", ["a + b <= 3", "a + b == 3"])
def test_the_samples_obey_the_rules(rule):
    result = minimize(line, LINE, 16, objective=SQUARES, input_constraints=[rule], seed=0)
    found = result.uncertainty(0.05, seed=0)
    a, b = found.samples.T
    grid = np.meshgrid(np.linspace(0.8, 1.2, 401), np.linspace(1.7, 2.3, 601))
    misfit = np.square(
        line({"a": grid[0][..., None], "b": grid[1][..., None]})["y"] - line(result.x)["measured"]
    ).sum(-1)
    allowed = grid[0] + grid[1] <= 3 + 1e-9 if "<" in rule else np.isclose(grid[0] + grid[1], 3)
    weights = np.exp(-misfit / 2 / 0.05**2) * allowed
    assert (a + b).max() <= 3 + 1e-8 and b.mean() == pytest.approx(
        np.average(grid[1], weights=weights), abs=0.005
    )


def test_a_ridge_has_its_correlation_and_a_mirror_its_second_mode():
    def ridge(x):
        return {"y": x["a"] * T + x["b"] * T**1.05, "measured": 2 * T + NOISE}

    assert "a and b have a correlation of -1.00" in repr(
        minimize(ridge, LINE, 16, objective=SQUARES, seed=0).uncertainty(seed=0)
    )

    def mirrored(x):
        return line(x | {"b": x["b"] ** 2})

    result = minimize(
        mirrored, {"a": (0, 2), "b": (-2, 2)}, 30, objective=SQUARES, seed=0, uncertainty=True
    )
    found = result.uncertainty(seed=0)
    assert np.mean(found.samples[:, 1] > 0) == pytest.approx(0.5, abs=0.15)
    assert "Mode 2 of two" in repr(found) and found.trusted


def wavy(x):
    return {
        "y": np.sin(2 * x["a"] * x["b"] + T) + 0.3 * x["c"] * np.cos(T * x["a"]),
        "measured": np.sin(1 + T) + 2 * NOISE,
    }


@pytest.mark.slow
def test_a_poor_model_is_not_trusted_until_a_resumed_run_has_made_it_exact(tmp_path):
    bounds, trusted = {"a": (0.2, 1.5), "b": (0.2, 1), "c": (-1, 1)}, []

    def density(cube):
        x = dict(
            zip(
                bounds,
                (cube * np.ptp([*bounds.values()], axis=1) + [0.2, 0.2, -1]).T[..., None],
                strict=True,
            )
        )
        return -10 * np.log(np.square(wavy(x)["y"] - wavy(x)["measured"]).sum(axis=1))

    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 61)] * 3), -1).reshape(-1, 3)
    weights = np.exp(density(grid))
    true = np.quantile(grid, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf").T
    true = true * np.ptp([*bounds.values()], axis=1)[:, None] + [[0.2], [0.2], [-1]]
    for seed in range(3):
        how = {"objective": SQUARES, "seed": seed, "journal": tmp_path / str(seed)}
        early = minimize(wavy, bounds, 8, **how).uncertainty(seed=0)
        trusted.append(early.trusted)
        assert early.trusted or "uncertainty=True" in repr(early)
        minimize(wavy, bounds, 35, uncertainty=True, **how)
        late = load(how["journal"]).uncertainty(seed=0)
        assert late.trusted
        assert_near(late, true, 0.2)
    assert sum(trusted) <= 1


@pytest.mark.slow
def test_a_run_for_the_intervals_resumes_exactly(tmp_path):
    how = {"objective": SQUARES, "seed": 0, "uncertainty": True}
    for _ in range(16):
        result = minimize(line, LINE, 16, journal=tmp_path / "j", callback=lambda _: True, **how)
    assert result.X == minimize(line, LINE, 16, **how).X


def test_an_exact_fit_needs_sigma():
    result = minimize(
        lambda x: line(x) | {"measured": 1 + 2 * T},
        LINE,
        18,
        objective=SQUARES,
        seed=0,
        uncertainty=True,
    )
    with pytest.raises(ValueError, match=r"exact.*sigma"):
        result.uncertainty()
    assert np.ptp(result.uncertainty(0.05, seed=0).intervals["b"]) == pytest.approx(
        np.ptp(regression(0.05)[1]), rel=0.12
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": "sum(abs(y - measured))"}, r"sum\(\(y - measured\)\*\*2\)"),
        ({"objective": "sum(y**2) - sum(measured**2)"}, "no text of squares"),
        ({"objective": lambda o: o["a"] ** 2}, "no text of squares"),
        ({"objective": None}, "no text of squares"),
        ({"maximize": True}, "no text of squares"),
        ({"objective": [SQUARES, "a"]}, "several objectives"),
        ({"cases": ["p", "q"]}, 'over="sum"'),
        ({"bounds": {"a": Real(1, 2, scatter=0.1)}}, "leave scatter out"),
        ({"bounds": {"a": Integer(1, 2)}}, "no variable is real"),
    ],
)
def test_any_other_problem_is_refused_with_the_form_that_serves(arguments, message):
    arguments = {"bounds": LINE, "objective": SQUARES} | arguments
    with pytest.raises(ValueError, match=message):
        Optimizer(**arguments, uncertainty=True)
    with pytest.raises(ValueError, match=message):
        Optimizer(**arguments).result().uncertainty()


@pytest.mark.parametrize(
    "wrong", [{"sigma": 0}, {"sigma": "1"}, {"samples": 0}, {"samples": 10**6}, {"seed": -1}]
)
def test_wrong_arguments_are_refused(fitted, wrong):
    with pytest.raises(ValueError, match=f"{next(iter(wrong))} is"):
        fitted.uncertainty(**wrong)


def test_the_sampler_weighs_a_narrow_mode_and_a_wide_one_by_their_mass():
    def density(rows):
        modes = [stats.norm.logpdf(rows, *each).sum(axis=1) for each in ((0.2, 0.01), (0.7, 0.04))]
        return np.logaddexp(modes[0], modes[1] + np.log(3))

    rng = np.random.default_rng(0)
    rows = tempered(density, rng.random((4000, 2)), rng)
    narrow = rows[rows[:, 0] < 0.4]
    assert len(narrow) / 4000 == pytest.approx(0.25, abs=0.06)
    assert narrow.std(axis=0) == pytest.approx(0.01, rel=0.15)
