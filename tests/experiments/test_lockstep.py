import contextlib
import random
import sys

import numpy as np
import pytest
import torch
from botorch.test_functions import Branin, Hartmann

from kgdet import KGCP, Kriging, problems
from tests.experiments.samples import SQUARE, assert_same, small, start_only, wavy


@pytest.mark.parametrize("track_model", [False, True])
def test_f_is_called_once_a_step_and_the_result_holds_what_it_saw(track_model):
    bounds, calls = [(0.1, 0.3), (2.5, 2.5), (-1e-9, -1e-12)], []
    low, high = torch.tensor(bounds, dtype=torch.double).T
    weight = torch.ones((), dtype=torch.double, requires_grad=True)

    def slope(X):
        return X[..., 0] - 1e8 * X[..., 2]

    def f(X):
        assert X.dtype == torch.double and not X.is_inference()
        assert ((low <= X) & (high >= X)).all()
        calls.append(X.clone())
        y = weight * slope(X)
        X.zero_()
        return y.unsqueeze(-1)

    e = small(f, bounds, policies=["kgcp", "ucb"], track_model=track_model)
    columns = 3 if track_model else 1
    assert [len(X) for X in calls] == [30] + [3] * 2 * (2 + columns)
    for label, call in zip(e.X, calls[-2:], strict=True):
        tensors = X, y, model_y = e.X[label], e.y[label], e.model_y[label]
        assert [t.shape for t in tensors] == [(3, 12, 3), (3, 12), (3, columns)]
        assert not any(t.requires_grad or t.is_inference() for t in tensors)
        assert torch.equal(X[:, :10].flatten(0, 1), calls[0]) and torch.equal(y, slope(X))
        assert torch.equal(model_y[:, -1], slope(call))
        assert call.tolist() == [[0.1, 2.5, -1e-12]] * 3


def test_a_step_agrees_with_kriging_and_kgcp_on_a_grid():
    e = small(budget=11, replicates=6, maximize=True, track_model=True, f=lambda X: -wavy(X))
    axis = torch.linspace(0, 1, 121, dtype=torch.double)
    grid, shares = torch.cartesian_prod(axis, axis), []
    for X, y, model_y in zip(e.X["kgcp"], e.y["kgcp"], e.model_y["kgcp"], strict=True):
        model = Kriging(X[:10], y[:10, None], prior=False).fit()
        with torch.no_grad():
            policy = KGCP(model)
            shares.append(float(policy(X[10:, None]) / policy(grid[:, None]).max()))
            peak = grid[model.posterior(grid[:, None]).mean.argmax()]
        assert float(model_y[0]) == pytest.approx(-float(wavy(peak[None])), abs=0.01)
    assert sorted(shares)[2] > 0.95  # a search or two may settle on a lower peak


@pytest.mark.parametrize(
    "options", [{}, {"model": "adaptive"}, {"num_samples": 1}, {"num_samples": 12}], ids=str
)
def test_every_model_finds_the_optimum(options):
    e = small(budget=18, policies=["alternating"], **options)
    least = wavy(torch.stack([torch.linspace(0, 1, 9999), torch.full((9999,), 0.3)], -1)).min()
    assert e.y["alternating"].amin(-1).median() < least + 1e-3
    assert e.model_y["alternating"].median() < least + 1e-3


def test_no_point_is_evaluated_twice():
    e = small(lambda X: X[:, 0], [(0, 1)], 22, policies=["kgcp", "ucb", "alternating"])
    for X in e.X.values():
        assert X.squeeze(-1).sort().values.diff().min() > 0


def test_minimising_f_is_maximising_its_negative():
    low, high = small(), small(lambda X: -wavy(X), maximize=True)
    assert torch.equal(low.X["kgcp"], high.X["kgcp"]) and not low.maximize and low.optimum is None
    assert torch.equal(low.model_y["kgcp"], -high.model_y["kgcp"])


@pytest.mark.parametrize(("theirs", "ours"), [(Branin, "Branin"), (Hartmann, "Hartmann")])
def test_botorchs_functions_and_our_problems_serve_as_they_are(theirs, ours):
    f = getattr(problems, ours)()
    first, second = small(theirs(), f.bounds, 11), small(f, f.bounds, 11)
    # The two differ in their ninth digit, which may be enough to send a step to another peak.
    assert torch.equal(first.X["kgcp"][:, :10], second.X["kgcp"][:, :10])
    for e in (first, second):
        torch.testing.assert_close(e.y["kgcp"], theirs()(e.X["kgcp"]), rtol=1e-7, atol=1e-7)
    assert (first.optimum, second.optimum) == (theirs().optimal_value, f.optimum)


def test_a_problem_brings_its_direction_and_an_optimum_only_for_that():
    f = problems.Truss()
    along, against = (start_only(f, None, 2, replicates=1, maximize=m) for m in (None, False))
    assert (along.maximize, along.optimum) == (True, f.optimum)
    assert (against.maximize, against.optimum) == (False, None)


def test_a_seed_fixes_each_policy_whatever_runs_beside_it():
    alone, tracked = (
        small(policies="alternating", budget=15, track_model=t) for t in (False, True)
    )
    assert_same(alone, small(policies=["ucb", "alternating"], budget=15))
    assert torch.equal(alone.X["alternating"], tracked.X["alternating"])
    assert len({start_only(budget=1, seed=s).y["kgcp"].sum().item() for s in (0, 1, None)}) == 3


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_global_state_is_left_alone_and_changes_nothing(mode):
    def state():
        generators = random.getstate(), np.random.get_state()[1], torch.get_rng_state()
        return [*map(tuple, generators), *settings(), torch.get_default_dtype()]

    options = {"budget": 11, "policies": {"own": lambda gap, s: gap + s}, "num_samples": 2}
    with mode():
        before, e = state(), small(**options)
        assert state() == before
    assert_same(e, small(**options))


def settings():
    return torch.get_num_threads(), torch.is_grad_enabled(), torch.is_inference_mode_enabled()


def test_the_bar_shows_only_when_wanted(capsys):
    small(budget=11)
    assert capsys.readouterr() == ("", "")
    small(budget=11, progress=True)
    assert "11/11" in capsys.readouterr().err


def failing(call, failure):
    """Return `wavy`, but for what it does from this call on."""
    calls = []

    def f(X):
        calls.append(X.clone())
        return wavy(X) if len(calls) <= call else failure(X)

    return f, calls


@pytest.mark.parametrize("value", [torch.nan, -torch.inf])
@pytest.mark.parametrize(("call", "finished"), [(0, 0), (2, 11), (3, 12)])
def test_a_value_that_is_not_finite_is_named_and_the_steps_are_kept(value, call, finished):
    f, calls = failing(call, lambda X: wavy(X).index_fill(0, torch.tensor(len(X) - 1), value))
    with pytest.raises(ValueError, match=f"f is {value} in replicate 2") as raised:
        small(f)
    assert str(calls[-1][-1].tolist()) in str(raised.value)
    assert raised.value.result.y["kgcp"].shape == (3, finished)
    assert "model's optimum" not in str(raised.value.result)


@pytest.mark.parametrize(("call", "finished", "known"), [(0, 0, 0), (2, 10, 1), (4, 10, 1)])
def test_a_second_ctrl_c_leaves_unknown_optima_out_of_the_table(call, finished, known):
    def interrupt(X):
        raise KeyboardInterrupt

    e = small(failing(call, interrupt)[0], policies=["kgcp", "ei"], track_model=True)
    assert e.y["kgcp"].shape == (3, finished) and e.model_y["ei"].shape == (3, known)
    assert ("model's optimum" in str(e)) == (call == 4)


@contextlib.contextmanager
def counting_calls(interrupt_at=None, only_in=None):
    """Count Python's calls and returns, where a signal can land, from f's first call on."""
    count = [0]

    def profile(frame, event, argument):
        code = frame.f_code
        if code is wavy.__code__ or (count[0] and (not only_in or code.co_name in only_in)):
            count[0] += 1
        if count[0] == interrupt_at:
            raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        yield count
    finally:
        sys.setprofile(None)


def test_ctrl_c_at_any_moment_returns_the_finished_steps(two_threads):
    options = {"policies": {"a": "ei", "b": lambda gap, s: gap + s}, "track_model": True}
    before, lengths = settings(), set()
    small(**options)
    with counting_calls() as count:
        whole = small(**options)
    for moment in np.linspace(1, 0.99 * count[0], 9).astype(int):
        with counting_calls(moment):
            e = small(**options)
        lengths.add(n := e.evaluations)
        assert settings() == before
        for label in whole.X:
            assert torch.equal(e.X[label], whole.X[label][:, :n])
            assert torch.equal(e.y[label], whole.y[label][:, :n])
            assert e.model_y[label].shape == (3, max(n - 9, 0))
            assert n == 12 or e.model_y[label].isfinite().all()
    assert lengths == {0, 10, 11, 12}


def test_ctrl_c_within_a_context_manager_leaves_torchs_settings_alone(two_threads):
    before, options = settings(), {"x0": [[0.1, 0.2]], "policies": {"own": torch.add}}
    for moment in range(1, 120, 3):
        with counting_calls(moment, only_in=("__enter__", "__exit__")):
            small(budget=2, replicates=1, **options)
        assert settings() == before


def test_all_variables_may_be_fixed():
    assert small(bounds=[(0.5, 0.5)] * len(SQUARE)).X["kgcp"].unique().tolist() == [0.5]
