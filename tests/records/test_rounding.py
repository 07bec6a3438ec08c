import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from kgdet import Integer, Optimizer, Real, Strategy, load
from kgdet.loop.result import history_of

BOUNDS = [(20, 80), (1, 5)]


def cost(x):
    return ((x[0] - 42) / 60) ** 2 + ((x[1] - 2.2) / 4) ** 2


def significant(x, digits):
    return np.array([float(f"{value:.{digits}g}") for value in x])


@pytest.mark.parametrize(
    ("bounds", "asked", "told", "closes"),
    [
        ((20, 80), 47.26, 47.3, True),
        ((20, 80), 47.25, 47.2, True),
        ((20, 80), 47.26, 47, True),
        ((20, 80), 47.26, np.float32(47.3), True),
        ((0, 1), 0.31, 3 * 0.1, True),
        ((-5, 5), -0.04, -0.0, True),
        ((1e3, 9e3), 4730, 4700, True),
        ((1000, 1000.01), 1000.00123456, np.float32(1000.00123456), True),
        (Real(1e-9, 1e-3, log=True), 1.234e-7, 1.2e-7, True),
        ((20, 80), 47.26, 47.2, False),
        ((20, 80), 47.26, 47.31, False),
        ((0, 1), 0.4, 0, False),
        ((0, 1e-6), 4e-7, 0, False),
        (Integer(1, 100), 47, 50, False),
        (Real(0, 1, step=0.05), 0.35, 0.4, False),
    ],
)
def test_a_told_point_closes_one_that_rounds_to_its_digits(bounds, asked, told, closes):
    optimizer = Optimizer([bounds], x0=[asked])
    optimizer.ask()
    optimizer.tell([told], 1.0)
    assert len(optimizer.pending) == (not closes)
    assert optimizer.result().x == pytest.approx([told], rel=1e-7)


def test_of_several_the_nearest_is_closed():
    optimizer = Optimizer([(20, 80)], x0=[47.34, 47.29, 47.27])
    optimizer.ask(3)
    optimizer.tell([47.3], 1.0)
    assert np.ravel(optimizer.pending).tolist() == [47.34, 47.27]


def test_a_point_that_is_cut_off_does_not_come_back_for_ever_in_silence(tmp_path):
    def short_program():
        with Optimizer([(20, 80)], x0=[47.28], journal=tmp_path / "run.jsonl") as optimizer:
            optimizer.tell(np.floor(10 * optimizer.ask()) / 10, 1.0)

    short_program()
    with pytest.warns(UserWarning, match=r"47\.2.*told again.*round to the nearest"):
        short_program()


def test_short_programs_that_round_each_get_a_new_point(tmp_path):
    for _ in range(8):
        with Optimizer(BOUNDS, journal=tmp_path / "run.jsonl") as optimizer:
            x = optimizer.ask().round(1)
            optimizer.tell(x, cost(x))
    assert len(np.unique(optimizer.result().X, axis=0)) == 8 and not optimizer.pending


@pytest.mark.parametrize(
    "rounded",
    [lambda x: x.round(1), lambda x: x.round(), lambda x: significant(x, 2)],
    ids=["one decimal", "whole", "two digits"],
)
def test_a_rounded_run_spends_its_budget_on_different_points(rounded):
    optimizer = Optimizer(BOUNDS, budget=20, seed=0)
    while (x := optimizer.ask()) is not None:
        optimizer.tell(x := rounded(x), cost(x))
    result = optimizer.result()
    assert len(np.unique(result.X, axis=0)) == 20 and "used up" in result.message
    assert result.fun < 0.005


def test_rounding_that_leaves_few_points_uses_them_up_and_says_so():
    optimizer = Optimizer([(1, 5)], budget=20, seed=0, strategy=Strategy(n_initial=20))
    while (x := optimizer.ask()) is not None:
        optimizer.tell(x.round(), 1.0)
    assert sorted(optimizer.result().X[:, 0]) == [1, 2, 3, 4, 5]
    assert "distinct enough" in optimizer.result().message


def test_a_match_by_luck_does_not_coarsen_the_rest_of_the_run():
    optimizer = Optimizer([(0, 1)], budget=14, x0=[0.31], seed=0)
    optimizer.ask()
    optimizer.tell([0.3], 0.02**2)
    while (x := optimizer.ask()) is not None:
        optimizer.tell(x, (x[0] - 0.32) ** 2)
    assert optimizer.result().fun < 1e-6


def test_a_result_that_is_rounded_over_a_bound_can_be_the_answer(tmp_path):
    with Optimizer([(0.125, 1)], x0=[0.125], journal=tmp_path / "run.jsonl") as optimizer:
        with pytest.warns(UserWarning, match=r"0\.12.*outside the bounds.*kept at.*0\.125"):
            optimizer.tell(optimizer.ask().round(2), 7.0)
        for result in (optimizer.result(), load(tmp_path / "run.jsonl")):
            assert (result.x.tolist(), result.fun) == ([0.125], 7)


def test_rounding_across_a_rule_warns():
    optimizer = Optimizer([(0, 1)] * 2, x0=[0.47, 0.52], input_constraints=["x0 + x1 <= 0.99"])
    with pytest.warns(UserWarning, match="breaks input_constraints"):
        optimizer.tell(optimizer.ask().round(1), 1.0)
    assert not optimizer.result().success and not optimizer.pending


def test_a_pickled_optimizer_remembers_the_rounding():
    optimizer = Optimizer([(1, 9)], x0=[3.2], strategy=Strategy(n_initial=40), seed=0)
    optimizer.tell(optimizer.ask().round(), 1.0)
    batch = pickle.loads(pickle.dumps(optimizer)).ask(20)
    assert sorted(np.round(batch).ravel()) == [1, 2, 4, 5, 6, 7, 8, 9]


class Session(RuleBasedStateMachine):
    """Any sequence of asking, telling rounded, cancelling and reopening spends just its budget."""

    BUDGET = 7

    @initialize(seed=st.integers(0, 99), decimals=st.integers(0, 3))
    def begin(self, seed, decimals):
        self.folder, self.seed, self.decimals = tempfile.TemporaryDirectory(), seed, decimals
        self.journal, self.optimizer, self.told = Path(self.folder.name, "run.jsonl"), None, []
        self.reopen()

    @rule()
    def reopen(self):
        if self.optimizer is not None:
            self.optimizer.close()
        options = {"seed": self.seed, "strategy": Strategy(n_initial=5), "journal": self.journal}
        self.optimizer, self.in_hand = Optimizer(BOUNDS, budget=self.BUDGET, **options), []

    @rule(count=st.integers(1, 3))
    def ask(self, count):
        room = self.BUDGET - len(self.told) - len(self.in_hand)
        batch = self.optimizer.ask(count)
        assert len(batch) == min(count, room)
        self.in_hand += batch

    @precondition(lambda self: self.in_hand)
    @rule(index=st.integers(0, 9), fails=st.booleans())
    def tell(self, index, fails):
        x = self.in_hand.pop(index % len(self.in_hand)).round(self.decimals)
        self.optimizer.tell(x, None if fails and self.told else cost(x))
        self.told.append(tuple(x))

    @precondition(lambda self: self.in_hand)
    @rule()
    def cancel(self):
        self.optimizer.cancel(self.in_hand.pop())

    @invariant()
    def the_message_and_the_journal_are_true(self):
        message, room = self.optimizer.result().message, self.BUDGET - len(self.told)
        assert ("can go on" in message) == (room > len(self.in_hand))
        assert ("used up" in message) == (room == 0)
        saved = load(self.journal)
        assert list(map(tuple, saved.X)) == self.told
        assert len(history_of(saved).pending) == len(self.optimizer.pending) >= len(self.in_hand)

    def teardown(self):
        if not hasattr(self, "folder"):
            return
        with self.folder:
            while len(self.told) < self.BUDGET:
                self.ask(1)
                self.tell(0, fails=False)
            assert self.optimizer.ask() is None and not self.optimizer.pending
            self.optimizer.close()
        assert len(set(self.told)) == self.BUDGET


# Points that are asked before any result has come back must fill space.
TestSession = pytest.mark.filterwarnings("ignore:The model could not be fitted")(Session.TestCase)
TestSession.settings = settings(max_examples=15, stateful_step_count=20)
