"""A goal of one's own, which no other module knows of."""

from dataclasses import replace

import numpy as np
import pytest

from kgdet import Stop
from kgdet.execution.workers import Workers
from kgdet.goals.goal import Goal
from kgdet.goals.problem import Problem
from kgdet.loop.driver import optimize
from kgdet.loop.run import Options


class WorstOfAll(Goal):
    def rank(self, costs):
        return costs.max(axis=-1)


def distances(x):
    return {"a": np.square(x - [0.2, 0.3]).sum(), "b": 4 * np.square(x - [0.8, 0.6]).sum()}


def run(**options):
    problem = replace(Problem.of([(0, 1)] * 2, ["a", "b"]), goal=WorstOfAll())
    return optimize(problem, Options(seed=0, **options), Workers(distances, None, None, None))


def test_it_leads_the_search_and_chooses_the_answer(tmp_path):
    run(budget=14, journal=tmp_path / "run.jsonl")
    result = run(budget=24, journal=tmp_path / "run.jsonl")
    # The two are equal at two thirds of the way, where both are 0.2.
    assert result.fun.max() == result.y.max(axis=1).min() == pytest.approx(0.2, abs=1e-3)
    assert result.x == pytest.approx([0.6, 0.5], abs=0.02)
    assert result.x_model == pytest.approx([0.6, 0.5], abs=0.02)
    assert result.pareto.tolist() == [result.y.max(axis=1).argmin()]
    assert 0 < result.expected_gain < 1e-2
    assert [*result.to_frame()] == ["x0", "x1", "y1", "y2", "error", "a", "b"]


def test_it_says_what_stop_measures():
    result = run(budget=40, stop=Stop(target=0.21))
    worst = result.y.max(axis=1)
    assert "target" in result.message and worst[-1] <= 0.21 < worst[:-1].min()
