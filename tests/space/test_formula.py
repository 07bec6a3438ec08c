import functools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kgdet.space.formula import Comparison, Formula
from kgdet.space.syntax import MAX_DEPTH

RNG, BATCH = np.random.default_rng(0), (2, 3)
SHAPES = {"s": (2, 3), "t": (1, 3), "u": (2, 3, 4), "v": (2, 1, 4), "m": (2, 3, 14, 4)}
VALUES = {name: RNG.normal(size=shape) for name, shape in SHAPES.items()}
for array in VALUES.values():
    array.flags.writeable = False


def extreme(operation):
    def function(*parts):
        return functools.reduce(operation, parts) if parts[1:] else operation.reduce(*parts, None)

    return function


NUMPY = {name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sum", "mean")}
NUMPY |= {"max": extreme(np.maximum), "min": extreme(np.minimum)}
NUMPY["rms"] = lambda x: np.sqrt(np.mean(np.square(x)))


def one(index):
    return {n: np.broadcast_to(v, BATCH + v.shape[2:])[index] for n, v in VALUES.items()}


def by_numpy(text):
    with np.errstate(all="ignore"):
        rows = [eval(text, NUMPY | one(index)) for index in np.ndindex(BATCH)]
    return np.reshape(rows, BATCH + np.shape(rows[0]))


def grown(texts):
    unary = [f"{name}({{}})" for name in NUMPY] + ["max({})", "abs({})", "(-{})", "({})**2"]
    unary += ["(2 * {})", "({} / -3)", "(1 - {})", "({} + u)[-1]", "({} * v)[::-1]"]
    binary = ["({} + {})", "({} - {})", "{} * {}", "({} / {})", "max({}, {})", "min({}, 0.1, {})"]
    return st.builds(str.format, st.sampled_from(unary + binary), texts, texts)


LEAVES = ["s", "t", "u", "v", "m[3]", "m[-1][0]", "max(m)", "min(m[2:5])", "rms(m[:-3])", "2**s"]
TEXTS = st.recursive(st.sampled_from(LEAVES), grown, max_leaves=8)
seeded = settings(max_examples=200, derandomize=True, deadline=None)


@seeded
@given(TEXTS)
def test_a_formula_means_what_it_does_in_numpy(text):
    expected, formula = by_numpy(text), Formula(text)
    found = formula(VALUES, 2)
    assert found.shape[2:] == expected.shape[2:]
    np.testing.assert_allclose(np.broadcast_to(found, expected.shape), expected, 1e-7, 1e-12)
    np.testing.assert_allclose(formula(one((1, 2))), expected[1, 2], 1e-7, 1e-12)


def assert_largest(pieces, expected):
    largest = np.broadcast_to(pieces.max(-1), BATCH)
    expected = expected.reshape(*BATCH, -1).max(-1)
    known = np.isfinite(expected)
    np.testing.assert_allclose(largest[known], expected[known], 1e-7, 1e-12)


@seeded
@given(TEXTS, TEXTS, st.sampled_from([1, -1]))
def test_the_largest_piece_is_the_value(left, right, sign):
    assert_largest(Formula(left).pieces(VALUES, 2, sign), sign * by_numpy(left))
    comparison = Comparison(f"{left} {'<=' if sign > 0 else '>='} {right}")
    assert_largest(comparison(VALUES, 2), sign * by_numpy(f"({left}) - ({right})"))


@pytest.mark.parametrize(
    ("text", "pieces"),
    [
        ("u <= s", "[u - s]"),
        ("max(u) <= 2", "[u - 2]"),
        ("min(m) >= s", "[s - m]"),
        ("max(u, s) <= v", "[u - v, s - v]"),
        ("1 <= u <= 2", "[1 - u, u - 2]"),
        ("2 * max(abs(u - v)) <= t", "[2 * (u - v) - t, 2 * (v - u) - t]"),
        ("max(u) - min(u) <= 0", "[u[:, None] - u]"),
        ("max(m) - min(m) <= 0", "[m - min(m)]"),
        ("max(u) >= 0", "[-max(u)]"),
        ("abs(s) >= 1", "[1 - abs(s)]"),
    ],
)
def test_corners_are_expanded(text, pieces):
    expected = np.concatenate([np.ravel(part) for part in eval(pieces, NUMPY | one((0, 0)))])
    np.testing.assert_allclose(Comparison(text)(VALUES, 2)[0, 0], expected)
    np.testing.assert_allclose(Comparison(text)(one((0, 0))), expected)


@pytest.mark.parametrize(
    ("text", "squares"),
    [
        ("sum((u - v)**2)", "sum((u - v)**2)"),
        ("3 * sqrt(mean(m**2)) - 1", "mean(m**2)"),
        ("log10(rms(u))", "mean(u**2)"),
        ("sum(u * u)**0.5", "sum(u**2)"),
        ("2 * sum(abs(u)**2) + rms(m)**2 / 4 + t**2 - 7", "2 * sum(u**2) + mean(m**2) / 4 + t**2"),
        ("mean(u**2 + 3 * s**2)", "mean(u**2) + 3 * s**2"),
        ("(sum(u**2) - 5)**2", "(sum(u**2) - 5)**2"),
        ("(s**2 + t**2 - 5)**2", "(s**2 + t**2 - 5)**2"),
    ],
)
def test_residuals_are_those_of_the_sum_of_squares(text, squares):
    found = Formula(text).residuals(VALUES, 2)
    np.testing.assert_allclose((found**2).sum(-1), by_numpy(squares))


@pytest.mark.parametrize(
    "text",
    ["s", "u**2", "-sum(u**2)", "rms(u) + rms(v)", "s**2 - t**2", "sum(v * u**2)", "1 / rms(u)"],
)
def test_other_formulas_have_no_residuals(text):
    assert Formula(text).residuals(VALUES, 2) is None


def test_what_a_text_shows_without_values():
    formula = pickle.loads(pickle.dumps(Formula("b * `wall t`[0] + sum(a) - b")))
    assert (formula.names, formula.name, formula.affine) == (("b", "wall t", "a"), None, None)
    assert (Formula(" (mass)").name, Formula("mass").affine) == ("mass", ("mass", 1, 0))
    assert Formula("1 - (a + 3) / 2").affine == ("a", -0.5, -0.5)
    assert Formula("a[0]").affine is Formula("a - a").affine is Formula("max(a)").affine is None
    assert Comparison("b >= a").names == ("b", "a")


@pytest.mark.parametrize(
    ("text", "limits", "only"),
    [
        ("1 <= a <= 2e3", [("a", -1, 1), ("a", 1, 2000)], True),
        ("max(abs(a - 5)) / 2 <= 1", [("a", 1, 7), ("a", -1, 3)], True),
        ("min(a, b * c) >= -sqrt(4)", [("a", -1, -2)], False),
        ("0 <= a <= b", [("a", -1, 0)], False),
        ("max(a) >= 1", [], False),
        ("a[0] <= 1", [], False),
    ],
)
def test_plain_limits(text, limits, only):
    assert (Comparison(text).limits, Comparison(text).only_limits) == (limits, only)


def test_whole_numbers_count_as_reals_and_nan_comes_out_quietly():
    assert Formula("a**-1")({"a": 2}) == 0.5 and np.isnan(Formula("sqrt(a)")({"a": -1}))


def test_the_deepest_nesting_is_worked_out():
    text = functools.reduce(lambda t, _: f"s + 0 * max({t}, u)[0]**2", range(MAX_DEPTH - 2), "s")
    np.testing.assert_allclose(Comparison(f"{text} <= 0")(VALUES, 2)[..., 0], VALUES["s"])
    assert Formula(text).affine is None


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        (Formula, "u + m", r"In 'u \+ m', 'u' and 'm' have the shapes \(4,\) and \(14, 4\)"),
        (Comparison, "abs(u[:2]) <= v", r"shapes \(2,\) and \(4,\)"),
        (Formula, "u[4]", r"u\[4\] is out of range, since 'u' has the shape \(4,\)"),
        (Formula, "u[3:1]", "out of range"),
        (Formula, "s[0]", "'s' is one number"),
        (Formula, "u[1.5]", r"'1.5' \(character 3\): index with whole numbers"),
        (Formula, "m[1, 2]", r"a\[1\]\[2\]"),
        (Formula, "u[::0]", "whole numbers"),
        (Formula, "u" + "[:]" * 999, "nested"),
        (Formula, "sum(s, t)", "character 6.*one argument"),
        (Formula, "s + __import__('os')", r"'__import__' \(character 5\)"),
        (Formula, "`s + 1", "two backticks"),
        (Formula, "s + log(0)", "character 5.*not real"),
        (Formula, "s <= 1", "must give a value"),
        (Comparison, "s", "compares nothing"),
        (Comparison, "s < 1", "write <="),
        (Comparison, "s == 1", "tolerance"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_is_named(kind, text, message):
    with pytest.raises(ValueError, match=message):
        kind(text)(VALUES, 2)
