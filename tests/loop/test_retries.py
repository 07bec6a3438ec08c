"""Failures that say nothing of their points are tried again, and true ones are believed."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from kgdet import Integer, Optimizer, load, maximize, minimize
from kgdet.records.doubts import NO_CAUSE, disproved, worth_a_try
from kgdet.records.record import Record

SQUARE, GRID = [(0, 1)] * 2, [Integer(0, 10)] * 2


def bowl(x):
    return (x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2


def down(f, first, count):
    """Return `f` with no licence for so many calls."""
    numbers = itertools.count(1)

    def licensed(x):
        if first <= next(numbers) < first + count:
            raise ConnectionError("no licence")
        return f(x)

    return licensed


def repeats(result):
    return sum(count - 1 for count in Counter(map(tuple, result.X)).values())


def log_of(text):
    """A letter for each result: its point, in capitals if it worked."""
    return [Record((ord(c.lower()),), (1.0,) if c.isupper() else None, "x") for c in text]


@pytest.mark.parametrize(
    ("results", "aside", "suspects"),
    [
        ("AbcD", [], ""),
        ("AbcdE", [], "bcd"),
        ("AbcdEC", [1, 2, 3], None),
        ("AbCB", [1], None),
        ("AbcdEFc", [], "bd"),
        ("AbcdEFcGb", [], ""),
        ("AbcdEfghIG", [5, 6, 7], None),
    ],
)
def test_a_streak_is_suspect_until_it_is_disproved_or_two_tries_fail(results, aside, suspects):
    assert sorted(disproved(log := log_of(results))) == aside
    assert suspects is None or worth_a_try(log, []) == [(ord(c),) for c in suspects]


def test_a_try_that_works_says_nothing_of_other_runs_that_failed_with_no_cause():
    log = [replace(record, error=NO_CAUSE) for record in log_of("AbCdEBf")]
    assert disproved(log) == {1}
    assert {(ord("d"),), (ord("f"),)} <= {*worth_a_try(log, [])}


def test_only_one_try_is_in_flight():
    assert worth_a_try(log_of("AbcdE"), [(ord("c"),)]) == []


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 9, 20])
def test_a_bowl_is_solved_after_an_outage(count, tmp_path):
    ends = []
    for seed in range(5):
        f, options = down(bowl, 12, count), {"seed": seed, "journal": tmp_path / f"{seed}"}
        if "outage" in (result := minimize(f, SQUARE, 28 + count, **options)).message:
            result = minimize(f, SQUARE, 28 + count, **options)
        assert load(options["journal"]).to_frame().equals(result.to_frame())
        ends.append(result.fun)
    assert sorted(ends)[3] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("formulas", [{}, {"objective": "sum(y**2)"}])
def test_a_grids_optimum_is_found_though_it_failed_in_an_outage(formulas):
    def residuals(x):
        return x - [3, 6] if formulas else bowl(x / 10)

    for seed in range(3):
        f = down(residuals, 1, 3)
        result = minimize(f, GRID, 22, x0=[[3, 6], [3, 5], [4, 6]], seed=seed, **formulas)
        assert result.x.tolist() == [3, 6]
        assert result.to_frame()["aside"].notna().tolist() == [True] * 3 + [False] * 19


@pytest.mark.slow
def test_a_region_that_truly_fails_costs_at_most_two_tries():
    def walled(x):
        return None if x[0] < 0.4 else -bowl(x)

    start = [[0.3, 0.6], [0.2, 0.5], [0.35, 0.7], [0.25, 0.65]]
    runs = [maximize(walled, SQUARE, 35, x0=start, seed=seed) for seed in range(3)]
    assert [*map(repeats, runs)] == [2] * 3
    assert np.median([run.fun for run in runs]) > -0.02  # the best that works is -0.01


def test_an_optimizer_tries_again_and_resumes_exactly(tmp_path):
    def run(journal, counts):
        f = down(lambda x: bowl(x / 10), 1, 3)
        for count in counts:
            options = {"budget": 16, "seed": 0, "x0": [[3, 6], [3, 5], [4, 6]], "journal": journal}
            with Optimizer(GRID, **options) as optimizer:
                for x in (optimizer.ask() for _ in range(count)):
                    try:
                        optimizer.tell(x, f(x))
                    except ConnectionError as error:
                        optimizer.tell(x, None, error=error)
        return optimizer.result()

    whole = run(tmp_path / "whole", [16])
    assert repeats(whole) > 0
    np.testing.assert_equal(run(tmp_path / "parts", [10] + [1] * 6).X, whole.X)


@pytest.mark.parametrize(("error", "runs"), [(None, 1), ("it buckles", 0)])
def test_an_old_failure_at_the_best_point_is_run_if_it_has_no_cause(error, runs):
    import pandas

    data = pandas.DataFrame({"n": range(5), "y": [4, 1, None, 1, 4]})
    data["error"] = [None, None, error, None, None]
    result = minimize(lambda x: (x["n"] - 2) ** 2, {"n": Integer(0, 4)}, 3, x0=data, y0=data)
    assert (result.nfev, result.fun) == (runs, 1 - runs)
