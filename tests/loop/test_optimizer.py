import math
import pickle
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

from kgdet import Choice, Integer, Optimizer, Real, Stop, Strategy, minimize
from kgdet.support.arguments import MAX_DIMENSIONS, MAX_POINTS
from tests.devices import only_cpu_tensors
from tests.loop.simulators import MIXED, SQUARE, bowl, bracket
from tests.stored.fixtures import modules_named_by


def test_ask_and_tell_make_the_run_of_minimize():
    optimizer = Optimizer(SQUARE, budget=8, seed=3)
    while (x := optimizer.ask()) is not None:
        optimizer.tell(x, bowl(x))
    np.testing.assert_array_equal(optimizer.result().X, minimize(bowl, SQUARE, 8, seed=3).X)


@pytest.mark.parametrize("told", [0, 10])
def test_pending_points_are_distinct_and_count_towards_the_budget(told):
    optimizer = Optimizer(SQUARE, budget=told + 12, seed=0)
    for _ in range(told):
        optimizer.tell(x := optimizer.ask(), math.sin(9 * x[0]) * math.cos(7 * x[1]))
    distances = pdist(list(ask_all(optimizer)))
    assert len(distances) == 12 * 11 / 2
    assert distances.min() > 1e-6 and np.median(distances) > 0.05


def ask_all(optimizer):
    while (x := optimizer.ask()) is not None:
        yield tuple(x)


def test_pending_points_use_up_a_finite_space():
    optimizer = Optimizer([Integer(1, 3)])
    assert sorted(ask_all(optimizer)) == [(1,), (2,), (3,)]


def test_a_point_never_asked_for_counts_and_leaves_others_pending():
    optimizer = Optimizer(SQUARE, budget=2, seed=0)
    x = optimizer.ask()
    optimizer.tell([0.3, 0.3], 0.0)
    assert optimizer.ask() is None
    optimizer.tell(x, 1.0)
    assert optimizer.result().X.tolist() == [[0.3, 0.3], x.tolist()]


def test_a_point_told_after_a_trip_through_float32_is_no_longer_pending():
    optimizer = Optimizer(SQUARE, budget=2, seed=0)
    optimizer.tell(torch.tensor(optimizer.ask(), dtype=torch.float32), 1.0)
    assert optimizer.ask() is not None


def test_a_batch_ends_with_the_budget_and_a_cancelled_point_costs_none():
    optimizer = Optimizer(SQUARE, budget=3, seed=0)
    first, second, third = optimizer.ask(5)
    assert optimizer.ask(1) == [] and "3 pending" in optimizer.result().message
    optimizer.tell(first, 1.0)
    optimizer.cancel(second.round(3))
    np.testing.assert_array_equal(optimizer.pending, [third])
    with pytest.raises(ValueError, match="not pending"):
        optimizer.cancel(first)
    assert len(optimizer.ask(5)) == 1 and optimizer.result().nfev == 1
    with pytest.raises(ValueError, match="n is -1"):
        optimizer.ask(-1)


def test_a_pickled_optimizer_goes_on_as_the_original():
    bounds = MIXED | {"sheet": Real(0, 1, step=0.1)}
    optimizer = Optimizer(bounds, seed=0, input_constraints=["width <= sheet"], stop=Stop(target=0))
    for x in optimizer.ask(11)[1:]:
        optimizer.tell(x, 1 + x["width"])
    twin = pickle.loads(pickle.dumps(optimizer))
    assert twin.pending == optimizer.pending and twin.ask() == optimizer.ask()
    assert modules_named_by(optimizer) == modules_named_by(optimizer.result()) == {"kgdet"}


def test_an_optimizer_with_a_journal_is_not_pickled(tmp_path):
    with Optimizer(SQUARE, journal=tmp_path / "run") as one, pytest.raises(TypeError, match="Open"):
        pickle.dumps(one)


def test_a_failure_is_told_with_its_reason():
    optimizer = Optimizer(SQUARE, n_constraints=1)
    optimizer.tell([0, 0], None, error="no licence")
    optimizer.tell([0, 1], math.nan, error=TimeoutError("an hour"))
    optimizer.tell([1, 1], (1.0, math.inf))
    result = optimizer.result()
    assert result.errors == ["no licence", "TimeoutError: an hour", "returned (1.0, inf)"]
    assert np.isnan(result.y).all() and not result.success


@pytest.mark.parametrize(
    ("x", "y", "error", "message"),
    [
        ([0.5], 1.0, None, "1 values"),
        ([0.5, 0.5], (1.0, 2.0), None, "n_constraints=0"),
        ([0.5, 0.5], "1.0", None, "one number"),
        ([0.5, 0.5], 1.0, "crashed", "pass y=None"),
    ],
)
def test_a_wrong_tell_changes_nothing(x, y, error, message):
    optimizer = Optimizer(SQUARE)
    with pytest.raises(ValueError, match=message):
        optimizer.tell(x, y, error=error)
    assert optimizer.result().nfev == 0


def test_maximize_takes_only_a_truth_value():
    with pytest.raises(TypeError, match="maximize is 'min'"):
        Optimizer(SQUARE, maximize="min")


def test_without_a_model_the_loop_warns_and_fills_space():
    optimizer = Optimizer([(0, 1)], strategy=Strategy(n_initial=1), seed=0)
    optimizer.tell([0.0], None)
    with pytest.warns(UserWarning, match="fills space"):
        assert optimizer.ask()[0] > 0.95


@pytest.mark.parametrize(
    "arguments",
    [
        {"bounds": SQUARE, "budget": 10**9},
        {"bounds": SQUARE, "budget": MAX_POINTS, "x0": [0, 0], "y0": 1},
        {"bounds": SQUARE, "x0": np.broadcast_to(0.5, (10**8, 2)), "y0": np.broadcast_to(1, 10**8)},
        {"bounds": SQUARE, "strategy": Strategy(n_initial=10**8)},
        {"bounds": [(0, 1)] * (MAX_DIMENSIONS + 1)},
        {"bounds": {"part": Choice(range(10**5))}},
    ],
    ids=["budget", "budget and data", "data", "start", "variables", "options"],
)
def test_sizes_past_the_limits_are_refused_before_memory_is_spent(arguments):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="past the limit"):
            Optimizer(**arguments)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_the_limits_admit_5000_points_of_100_variables():
    x = Optimizer([(0, 1)] * 100, budget=5000).ask()
    assert len(np.unique(x)) == 100 and 0 <= x.min() < x.max() <= 1


def batches(strategy, device=None, guard=nullcontext):
    """Run with constraints, failures and pending points; return the points and predictions."""
    with guard():
        optimizer = Optimizer(
            MIXED, budget=14, n_constraints=1, seed=0, strategy=strategy, device=device
        )
        for size in (10, 2, 2):
            for x in [optimizer.ask() for _ in range(size)]:
                optimizer.tell(x, None if x["width"] > 0.75 else bracket(x))
        result = optimizer.result()
        return result.X, result.x_model, result.predict(result.X)[0].tolist(), result.to_botorch()


@pytest.mark.parametrize(
    "strategy",
    [Strategy(), Strategy(hyperparameters="slice", num_samples=4, search="swarm")],
    ids=["mle", "slice and swarm"],
)
@pytest.mark.slow
def test_the_loop_makes_every_tensor_on_its_own_device(strategy):
    *plain, _ = batches(strategy)  # which also imports BoTorch, outside the guard
    *guarded, model = batches(strategy, guard=only_cpu_tensors)
    assert guarded == plain
    assert model.theta.device.type == "cpu"


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_gpu_gives_the_model_and_the_optimum_of_the_cpu():
    X = np.random.default_rng(0).random((15, 2))
    data = {"x0": X, "y0": [bowl(x) for x in X], "seed": 0}
    cpu, gpu = (Optimizer(SQUARE, device=device, **data).result() for device in ("cpu", "cuda"))
    assert gpu.to_botorch().theta.is_cuda
    np.testing.assert_allclose(gpu.predict(1 - X), cpu.predict(1 - X), atol=1e-3)
    assert minimize(bowl, SQUARE, 5, device="cuda", **data).x == pytest.approx([0.3] * 2, abs=0.01)
    assert len(batches(Strategy(hyperparameters="slice"), "cuda")[0]) == 14
