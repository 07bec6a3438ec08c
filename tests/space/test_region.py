import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.optimize import LinearConstraint

from kgdet import Choice, Integer, Real
from kgdet.space.space import Space

UNIT = [(0, 1)]
GAP = 0.052  # eight sorted variables this far apart fill less than a millionth of the box
SORTED = {
    "text": [f"x{i + 1} - x{i} >= {GAP}" for i in range(7)],
    "matrix": LinearConstraint(sparse.csr_array(np.diff(np.eye(8), axis=0)), lb=GAP),
    "g": lambda x: GAP - np.diff(x),
    "verdict": lambda x: (np.diff(x) >= GAP).all(),
}


def sample(space, count=1000):
    return np.array(space.decode(space.sample(count, np.random.default_rng(0))))


def assert_alike(found, exact):
    distances = [stats.ks_2samp(a, b).statistic for a, b in zip(found.T, exact.T, strict=True)]
    assert max(distances) < 0.1


@pytest.mark.parametrize("form", SORTED)
@pytest.mark.slow
def test_a_millionth_of_the_box_is_sampled_evenly(form):
    found = sample(Space(UNIT * 8, SORTED[form]))
    assert np.diff(found).min() >= GAP
    slack = np.sort(np.random.default_rng(0).uniform(0, 1 - 7 * GAP, (5000, 8)))
    assert_alike(found, slack + GAP * np.arange(8))


def test_a_simplex_with_further_limits_is_sampled_evenly():
    rules = ["x0 + x1 + x2 + x3 == 1", "2*x0 + 2*x1 + 2*x2 + 2*x3 == 2", "x1*x2 >= 0.02"]
    found = sample(Space([(0.1, 0.4), *UNIT * 3], rules))
    assert np.abs(found.sum(axis=1) - 1).max() < 1e-12
    exact = np.random.default_rng(0).dirichlet(np.ones(4), 20_000)
    assert_alike(found, exact[(abs(exact[:, 0] - 0.25) < 0.15) & (exact[:, 1:3].prod(1) >= 0.02)])


def test_an_equality_treats_variables_on_a_log_scale_alike():
    found = sample(Space([Real(1e-2, 1, log=True)] * 3, "x0 + x1 + x2 == 1"))
    assert_alike(found, np.roll(found, 1, axis=1))
    assert np.mean(found < 0.1) > 0.3  # on an even scale it would be 0.17


def test_a_region_far_too_rare_to_sample_is_reached_by_its_slopes():
    found = sample(Space([(0, 1e6)] * 3, "x0 + x1 + x2 <= 1e-3"))
    assert_alike(found, 1e-3 * np.random.default_rng(0).dirichlet(np.ones(4), 5000)[:, :3])


def test_every_kind_of_variable_is_sampled_evenly_on_its_own_scale():
    bounds = {
        "c": Real(1e-15, 1e-12, log=True),
        "n": Integer(1, 9),
        "bolt": Choice([8, 2, 5], ordered=True),
        "metal": Choice(["steel", "brass"]),
    }
    rules = ["c * n <= 1e-14 * bolt", lambda x: x["metal"] == "steel" or x["n"] < 3]
    box = sample(Space(bounds), 20_000)
    c, n, bolt, metal = box.T
    exact = box[(c * n <= 1e-14 * np.array([8, 2, 5])[bolt.astype(int)]) & ((metal == 0) | (n < 3))]
    assert_alike(sample(Space(bounds, rules)), exact)


@pytest.mark.parametrize(
    ("bounds", "rules"),
    [
        (UNIT * 3, ["x0 + x1 + x2 <= 1", "x0 + x1 + x2 >= 1"]),
        ([(0, 1e9)] * 3, ["x0 + x1 + x2 == 1e9"]),
        ([(1e6, 1e6 + 1), (0.5, 0.5), (0, 1)], ["x0 * x1 + x2 <= 500000.1"]),
        ([Integer(0, 100)] * 5, ["3*x0 + 5*x1 + 7*x2 + 11*x3 + 13*x4 == 200"]),
        ([Integer(0, 9), *UNIT * 2], ["0.1*x0 + x1 + x2 == 1", "x1 >= x2**2"]),
        ([(-1, 1)] * 2, ["x0**0.5 + 1/x1 <= 0"]),
    ],
)
def test_whatever_is_snapped_obeys_the_rules(bounds, rules):
    space = Space(bounds, rules)
    rows = space.snap(np.random.default_rng(0).uniform(-0.2, 1.2, (200, len(bounds))))
    assert np.array_equal(space.snap(rows), rows)
    assert len(np.unique(rows, axis=0)) > 20
    for point in space.decode(rows):
        assert space.contains(point)
        for rule in rules:
            within = rule.replace("<=", "- 1e-12 <=").replace(">=", "+ 1e-12 >=")
            if "==" in rule:
                within = "abs({} - {}) <= 1e-9".format(*rule.split("=="))
            assert eval(within, dict(zip(space.names, point, strict=True))), (rule, point)


@pytest.mark.parametrize(
    ("rule", "error"),
    [("x0**2 + x1**2 <= 0.25", 1e-6), (lambda x: x @ x <= 0.25, 0.1)],
)
def test_snapping_goes_to_the_nearest_point(rule, error):
    rows = np.random.default_rng(0).uniform(0.4, 1, (50, 2))
    nearest = 0.5 * rows / np.linalg.norm(rows, axis=1, keepdims=True)
    assert np.abs(Space(UNIT * 2, rule).snap(rows) - nearest).max() < error


@pytest.mark.parametrize(
    ("variable", "count", "rule", "holds"),
    [
        (Real(0, 1, step=0.1), 2, "x0 + x1 <= 0.3", lambda *k: sum(k) <= 3),
        (Real(0, 1, step=0.1), 2, "x0 + x1 < 0.8", lambda *k: sum(k) < 8),
        (Real(0, 1, step=0.1), 3, "x0 + x1 + x2 == 1", lambda *k: sum(k) == 10),
        (Integer(0, 10), 3, "2*x0 + 3*x1 == 5*x2", lambda a, b, c: 2 * a + 3 * b == 5 * c),
        (Integer(0, 10), 2, lambda x: x[0] != x[1], lambda a, b: a != b),
    ],
)
def test_a_finite_space_shrinks_to_what_the_rules_allow(variable, count, rule, holds):
    space = Space([variable] * count, rule)
    levels = [k for k in itertools.product(range(11), repeat=count) if holds(*k)]
    assert space.size == len(levels)
    assert sorted(space) == [tuple(map(variable.value, k)) for k in levels]


def test_a_few_points_in_a_vast_grid_are_all_walked():
    space = Space([Integer(0, 100)] * 6, "x0 + x1 + x2 + x3 + x4 + x5 <= 6")
    assert len(set(space)) == math.comb(12, 6)


def test_equalities_may_leave_one_point():
    space = Space(UNIT * 2, ["x0 + x1 == 1", "x0 == 3*x1"])
    assert space.size == 1 and list(space) == [(0.75, 0.25)]


@pytest.mark.parametrize(
    ("rule", "inside", "outside"),
    [
        ("x0 + x1 <= 1", (0.5, 0.5 + 5e-13), (0.5, 0.5 + 2e-12)),
        ("x0 + x1 == 1", (0.5, 0.5 - 5e-10), (0.5, 0.5 - 2e-9)),
        ("1e-15 * x0 <= 1e-15 * x1", (0.5, 0.5), (0.500001, 0.5)),
        ("x0 < x1", (0.5, 0.500001), (0.5, 0.5)),
        (lambda x: int(x[0] > x[1]), (0.2, 0.5), (0.5, 0.2)),
        (lambda x: x[0] > x[1], (0.5, 0.2), (0.2, 0.5)),
        (LinearConstraint([[1, 1], [1, -1]], [1, -np.inf], [1, 0]), (0.4, 0.6), (0.6, 0.4)),
    ],
)
def test_what_a_rule_allows(rule, inside, outside):
    space = Space(UNIT * 2, [rule])
    assert space.constrained and space.allows(inside) and not space.allows(outside)


def test_a_point_at_which_a_function_fails_is_not_allowed_and_warns_once():
    with pytest.warns(UserWarning, match=r"input_constraints\[0\] failed.*math domain") as caught:
        found = sample(Space(UNIT * 2, lambda x: math.sqrt(x[0] - x[1]) - 0.5))
    assert len(caught) == 1
    assert (found[:, 0] >= found[:, 1]).all()


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (["a + n <= 1.5", "a >= 0.6"], "No point.*The closest breaks"),
        (["a == 0.2", "a == 0.3"], "No point"),
        ("2*n == 3", "No point.*'2\\*n == 3'"),
        ("a**2 <= -1e-9", "No point"),
        (lambda x: False, "No point.*sooner from a g"),
        (["a <= 1", "b <= 1"], r"input_constraints\[1\], 'b <= 1', names 'b'"),
        ("metal <= 1", "'metal', whose options are not all numbers"),
        (lambda x: x["b"], "fails at every point.*KeyError"),
        (lambda x: None, "returned None"),
        (lambda x: "yes", "returned 'yes'"),
        ({"type": "ineq", "fun": abs}, "give a text"),
        ([3], "is 3"),
        (LinearConstraint([1, 1], ub=1), "has 2 columns"),
        (LinearConstraint([1, np.nan, 0], ub=1), "not finite"),
        (LinearConstraint([1, 1, 0], 2, 1), "lb above its ub"),
        (["a <= 1"] * 1001, "limit of 1,000"),
        ("a" * 10**6, "^.{0,400}$"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "",
)
def test_a_bad_rule_or_an_empty_region_is_refused(rules, message):
    with pytest.raises(ValueError, match=message):
        Space({"a": (0, 1), "n": Integer(1, 3), "metal": Choice(["steel", "brass"])}, rules)


def test_a_space_without_rules_loads_nothing_slow():
    code = (
        "import sys; from kgdet.space.space import Space; Space([(0, 1)]);"
        "assert not {'scipy', 'torch', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
