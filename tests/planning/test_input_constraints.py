"""Every point that a run asks for obeys its rules, and the best of them is found."""

import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from kgdet import Choice, Integer, Optimizer, Real, Strategy, minimize

UNIT = [(0, 1)]
DISC = "x0**2 + x1**2 <= 0.81"


def downhill(x):
    return -x[0] - 2 * x[1]


def every_point(result):
    return np.vstack([result.X, result.x_model])


def test_the_start_fills_a_millionth_of_the_box_evenly():
    gap, rng = 0.052, np.random.default_rng(0)
    rules = [f"x{i + 1} - x{i} >= {gap}" for i in range(7)]
    optimizer = Optimizer(
        UNIT * 8, input_constraints=rules, strategy=Strategy(n_initial=20), seed=0
    )
    start = np.array(optimizer.ask(20))
    assert np.diff(start).min() >= gap
    random = np.sort(rng.uniform(0, 1 - 7 * gap, (200, 20, 8))) + gap * np.arange(8)
    assert start.mean(axis=0) == pytest.approx(random.mean(axis=(0, 1)), abs=0.025)
    assert start.std(axis=0) == pytest.approx(random.std(axis=(0, 1)), rel=0.3)
    assert pdist(start).min() > np.quantile([pdist(design).min() for design in random], 0.9)


@pytest.mark.parametrize(
    ("rule", "tolerance"),
    # A verdict has no slope, so random steps feel their way along its border.
    [(DISC, 1e-6), (lambda x: x @ x - 0.81, 1e-6), (lambda x: x @ x <= 0.81, 2e-3)],
    ids=["text", "g", "verdict"],
)
@pytest.mark.slow
def test_an_optimum_on_a_curved_border_is_found_accurately(rule, tolerance):
    result = minimize(downhill, UNIT * 2, 18, input_constraints=[rule], seed=0)
    assert (every_point(result) ** 2).sum(axis=1).max() <= 0.81 + 1e-12
    assert result.fun == pytest.approx(-0.9 * math.sqrt(5), abs=tolerance)


def test_an_optimum_on_a_border_that_curves_away_on_log_scales():
    bounds = [Real(0.01, 100, log=True)] * 2
    result = minimize(lambda x: -downhill(x), bounds, 25, input_constraints="x0*x1 >= 2", seed=0)
    assert every_point(result).prod(axis=1).min() >= 2
    assert result.fun == pytest.approx(4, abs=1e-4)


@pytest.mark.slow
def test_a_simplex_with_further_limits():
    rules = ["x0 + x1 + x2 + x3 == 1", "x0 <= 0.4", "2 - 2*x3 == 2*(x0 + x1 + x2)"]

    def distance(x):
        return ((x - [0.6, 0.4, 0.3, -0.2]) ** 2).sum()

    result = minimize(distance, UNIT * 4, 28, input_constraints=rules, seed=0)
    points = every_point(result)
    assert np.abs(points.sum(axis=1) - 1).max() <= 1e-9 and points[:, 0].max() <= 0.4
    assert result.x == pytest.approx([0.4, 0.35, 0.25, 0], abs=2e-3)


@pytest.mark.slow
def test_integers_and_choices():
    bounds = {"a": (0, 1), "n": Integer(1, 9), "metal": Choice(["steel", "brass", "zinc"])}
    rules = ["a * n <= 3", lambda x: x["metal"] != "brass" or x["n"] < 5]

    def cost(x):
        return (x["n"] - 5) ** 2 / 10 - x["a"] * x["n"] + (x["metal"] != "brass")

    result = minimize(cost, bounds, 30, input_constraints=rules, seed=0)
    assert all(x["a"] * x["n"] <= 3 and rules[1](x) for x in [*result.X, result.x_model])
    assert result.x == {"a": pytest.approx(0.75), "n": 4, "metal": "brass"}


@pytest.mark.parametrize(
    ("bounds", "rule", "size"),
    [
        ([Real(0, 1, step=0.25)] * 3, "x0 + x1 + x2 == 1", 15),
        ([Integer(0, 100)] * 4, "x0 + x1 + x2 + x3 <= 2", 15),
        (UNIT * 2, ["x0 + x1 == 1", "x0 == x1"], 1),
    ],
)
@pytest.mark.slow
def test_a_space_that_the_rules_shrink_is_used_up(bounds, rule, size):
    result = minimize(downhill, bounds, 40, input_constraints=rule, seed=0)
    assert result.nfev == len(np.unique(result.X, axis=0)) == size
    assert "space is used up" in result.message


@pytest.mark.parametrize(
    "options", [{"search": "swarm"}, {"hyperparameters": "slice"}, {"policy": "ucb"}], ids=str
)
def test_other_strategies_obey_too(options):
    strategy = Strategy(n_initial=5, **options)
    result = minimize(downhill, UNIT * 2, 9, input_constraints=DISC, strategy=strategy, seed=0)
    assert (every_point(result) ** 2).sum(axis=1).max() <= 0.81
    assert result.fun < -2


def test_the_papers_design_gives_way_with_a_warning():
    with pytest.warns(UserWarning, match="tplhd.*input_constraints"):
        start = Optimizer(UNIT * 2, input_constraints=DISC, strategy=Strategy.paper()).ask(10)
    assert np.square(start).sum(axis=1).max() <= 0.81


def test_the_fallback_obeys_when_there_is_no_model():
    optimizer = Optimizer(UNIT * 2, input_constraints="x0 + x1 == 1", seed=0)
    with pytest.warns(UserWarning, match="fills space"):
        for _ in range(14):
            optimizer.tell(x := optimizer.ask(), None)
            assert x.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.filterwarnings("ignore:The rules are broken")
def test_better_data_that_breaks_a_rule_does_not_draw_the_search_out():
    x0 = np.random.default_rng(0).uniform(0.7, 1, (10, 2))
    result = minimize(
        downhill, UNIT * 2, 6, x0=x0, y0=downhill(x0.T), input_constraints=DISC, seed=0
    )
    assert (every_point(result)[10:] ** 2).sum(axis=1).max() <= 0.81
    assert result.fun == pytest.approx(-0.9 * math.sqrt(5), abs=1e-3)


@pytest.mark.slow
def test_a_resumed_run_is_exact(tmp_path):
    options = {"input_constraints": [DISC, lambda x: x[1] < 0.7], "budget": 14, "seed": 1}
    for count in (11, 14):
        with Optimizer(UNIT * 2, journal=tmp_path / "run.jsonl", **options) as optimizer:
            while optimizer.result().nfev < count:
                optimizer.tell(x := optimizer.ask(), downhill(x))
    assert np.array_equal(optimizer.result().X, minimize(downhill, UNIT * 2, **options).X)
