import random

import numpy as np
import pytest

from kgdet.space.arithmetic import MAX_DEPTH, MAX_LENGTH, parse

NAMES = ["a", "b", "λ"]
POINTS = np.random.default_rng(0).uniform(0.5, 2, (5, 3))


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
        ((excess, _),) = parse(f"{text} <= 0", NAMES)
        assert excess(POINTS) == pytest.approx(expected, rel=1e-9), text
        compared += 1
        if excess.linear is not None:
            assert POINTS @ excess.linear[:-1] + excess.linear[-1] == pytest.approx(expected), text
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
        assert all(excess(POINTS).shape == (5,) for excess, _ in comparisons)
        parsed += 1
    assert 200 < parsed < 2500


def test_comparisons_chain_and_point_either_way():
    found = [(excess.linear.tolist(), how) for excess, how in parse("1 < a >= b/2 == 3", NAMES)]
    assert found == [([-1, 0, 0, 1], "<"), ([-1, 0.5, 0, 0], "<="), ([0, 0.5, 0, -3], "==")]


def test_a_long_flat_sum_is_within_the_limits():
    ((excess, _),) = parse("+".join("a" * (MAX_LENGTH // 2 - 2)) + "<=0", NAMES)
    assert excess(POINTS) == pytest.approx((MAX_LENGTH // 2 - 2) * POINTS[:, 0])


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
        ("sqrt(a) <= 1", "at 'sqrt'.*give a function"),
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
