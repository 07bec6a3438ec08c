import random
import re

import numpy as np
import pytest

from kgdet import Real
from kgdet.space.rules import _from_text
from kgdet.space.space import Space
from kgdet.space.syntax import MAX_DEPTH, MAX_LENGTH

NAMES = ["a", "b", "λ"]
POINTS = np.random.default_rng(0).uniform(0.5, 2, (5, 3))


def parse(text, names):
    return _from_text("", text, names, [Real(0.5, 2)] * len(names))


def excess_of(rule):
    return rule.excess(POINTS, POINTS)


def arithmetic(rng, depth):
    if depth == 0:
        return rng.choice([*NAMES, *NAMES, "2.", "0.5", ".25", "1e-1", "3.0"])
    left, right = (arithmetic(rng, rng.randrange(depth)) for _ in range(2))
    shape = rng.choice(["{}{}{}", "({} {} {})", "-{} {} {}", "{} {} -{}"])
    return shape.format(left, rng.choice(["+", "-", "*", "/", "**"]), right)


def test_random_arithmetic_means_what_it_does_in_python():
    rng, compared, linear = random.Random(0), 0, 0
    for _ in range(500):
        text = f"{arithmetic(rng, 4)} + a"
        try:
            expected = [eval(text, dict(zip(NAMES, row, strict=True))) for row in POINTS.tolist()]
        except ArithmeticError:
            continue
        if np.iscomplexobj(expected) or np.abs(expected).max() > 1e9:
            continue
        (rule,) = parse(f"{text} <= 0", NAMES)
        assert excess_of(rule) == pytest.approx(expected, rel=1e-9), text
        compared += 1
        if rule.linear is not None:
            assert POINTS @ rule.linear[:-1] + rule.linear[-1] == pytest.approx(expected), text
            linear += 1
    assert compared > 300 and linear > 50


def test_any_text_is_parsed_or_refused_with_a_value_error():
    pieces = [*"ab λ()()+-*/<>=.,e09_[]'\"\\\n\0#;:^²٣", "**", "<=", "==", "1e999", "9**9", "if"]
    rng, parsed = random.Random(1), 0
    for _ in range(5000):
        text = list(f"{arithmetic(rng, 2)} <= {arithmetic(rng, 1)}")
        for _ in range(rng.randrange(1, 4)):
            place = rng.randrange(len(text) + 1)
            text[place : place + rng.randrange(2)] = [rng.choice(pieces)]
        try:
            comparisons = parse("".join(text), NAMES)
        except ValueError as error:
            assert str(error).endswith(".") and ":" in str(error)  # our own, with a remedy
            continue
        assert all(excess_of(rule).shape == (5,) for rule in comparisons)
        parsed += 1
    assert 200 < parsed < 2500


def test_comparisons_chain_and_point_either_way():
    found = [(rule.linear.tolist(), rule.relation) for rule in parse("1 < a >= b/2 == 3", NAMES)]
    assert found == [([-1, 0, 0, 1], "<"), ([-1, 0.5, 0, 0], "<="), ([0, 0.5, 0, -3], "==")]


def test_a_long_flat_sum_is_within_the_limits():
    (rule,) = parse("+".join("a" * (MAX_LENGTH // 2 - 2)) + "<=0", NAMES)
    assert excess_of(rule) == pytest.approx((MAX_LENGTH // 2 - 2) * POINTS[:, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends too soon"),
        ("(a <= 1", "at '<='"),
        ("a + b", "compares nothing"),
        ("1 <= 2", "only numbers"),
        ("aa <= 1", "'aa', which is not a variable: use one of"),
        ("a^2 <= 1", r"write \*\*"),
        ("a = 1", "write =="),
        ("a != 1", "at '!='"),
        ("2a <= 1", "at 'a'"),
        ("sin(a) <= 1", "at 'sin'.*use only.*sqrt"),
        ("a[0] <= 1", "'a' is one number"),
        ("abs(a) == 1", "not linear"),
        ("a.real <= 1", r"at '\.'"),
        ("a <= 1 and b <= 1", "at 'and'"),
        ("a*b == 1", "not linear"),
        ("a / (b - b) <= 1", "divides by zero"),
        ("a <= 1e999", "past the limit"),
        ("a <= 9**9**9**9", "past the limit"),
        ("a <= " + "9" * 5000, "past the limit"),
        ("a <= (-1)**0.5", "not real"),
        ("(" * (MAX_DEPTH + 1) + "a" + ")" * (MAX_DEPTH + 1) + " <= 1", "nested"),
        ("-" * 5000 + "a <= 1", "nested"),
        ("a" + "**a" * 3000 + " <= 1", "nested"),
        ("a+" * 10**6 + "a <= 1", "10,000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_plain_arithmetic_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text, NAMES)


@pytest.mark.parametrize("name", ["wall.t", "wall (mm)", "t-1", "2nd", "a`b", "t[0]"])
def test_any_name_can_go_in_backticks_and_the_refusal_says_so(name):
    bounds = {name: (0, 1), "max": (0, 1)}
    space = Space(bounds, f"`{name.replace('`', '``')}` <= max(max, 0.1)")
    assert space.allows((0.3, 0.4)) and not space.allows((0.5, 0.4))
    with pytest.raises(ValueError, match=f"Write `{re.escape(name)}` with backticks"):
        Space(bounds, f"{name} <= max")


def test_functions_shape_the_region_and_each_smooth_piece_is_a_rule():
    rules = ["max(abs(x0 - 2), sqrt(x1)) <= 0.5", "log10(x1) <= -1"]
    space = Space([(0, 4), (0, 4)], rules)
    a, b = np.transpose(space.decode(space.sample(300, np.random.default_rng(0))))
    assert 1.5 <= a.min() < 1.55 and 2.45 < a.max() <= 2.5 and 0.095 < b.max() <= 0.1
    assert len(space.region.rules.titles) == 4 and not space.allows((2, 0))
