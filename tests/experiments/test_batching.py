"""What makes a batch fit a device: replicates stay apart, and the host seldom waits."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import torch
from botorch.test_functions import Branin
from torch.overrides import TorchFunctionMode

from kgdet import problems
from tests.devices import only_cpu_tensors
from tests.experiments.samples import assert_same, small, wavy

MODELS = [{}, {"model": "adaptive"}, {"num_samples": 3}]
POLICIES = {"kgcp": "kgcp", "ei": "ei", "alternating": "alternating", "own": lambda gap, s: gap + s}
START = np.random.default_rng(0).random((3, 11, 2))
READS = {
    *("item", "tolist", "numpy", "cpu", "nonzero", "equal", "allclose", "unique", "masked_select"),
    *("__bool__", "__int__", "__float__", "__index__", "__array__"),
}


class Failing(TorchFunctionMode):
    """Fails every factorisation of replicate 1."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.linalg.cholesky_ex:
            args = (args[0].clone(),)
            args[0][1] *= -1
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_a_troubled_replicate_leaves_the_others_as_they_were(options):
    def run(f=wavy, x0=START):
        e = small(f, budget=13, x0=x0, **options)
        assert e.X["kgcp"].isfinite().all() and e.X["kgcp"][1, 10:].unique(dim=0).shape == (3, 2)
        return e

    def constant_in_one(X):
        return wavy(X).view(3, -1).index_fill(0, torch.tensor(1), 5.0).flatten()

    repeats = START.copy()
    repeats[1, 3:6] = repeats[1, 0]
    with Failing(), pytest.warns(UserWarning, match="In replicate 1"):
        failed = run()
    untroubled = run()
    for troubled in (failed, run(constant_in_one), run(x0=repeats)):
        assert_same(troubled, untroubled, rows=[0, 2])


class Counting(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ not in ("dim", "__get__"):  # these only look at a shape
            self.calls[func.__name__.removeprefix("linalg_")] += 1
        if func.__name__ == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool:
            self.calls["masked_select"] += 1
        return func(*args, **kwargs or {})


def calls_of_steps(calls_a_step, **options):
    """Count the torch calls of two steps, each from one call of f to its like in the next."""
    mode, marks = Counting(), []

    def f(X):
        marks.append(mode.calls.copy())
        return wavy(X)

    with mode:
        small(f, **options)
    return [after - before for before, after in pairwise(marks[::calls_a_step][:3])]


def reads(calls):
    return sum(calls[name] for name in READS)


@pytest.mark.parametrize("model", ["kriging", "adaptive"])
def test_the_host_reads_at_most_ten_times_in_a_step_of_all_policies(model):
    for calls in calls_of_steps(8, policies=POLICIES, model=model, track_model=True):
        assert 0 < reads(calls) <= 10
        assert calls["cholesky_ex"] and not calls.keys() & {"cdist", "cholesky", "cholesky_inverse"}


def test_a_problem_on_the_host_costs_no_more_reads():
    def count(budget):
        with Counting() as mode:
            f = problems.Branin()
            small(f, f.bounds, budget, policies=["kgcp", "ei", "ucb"], track_model=True)
        return reads(mode.calls)

    assert 0 < count(11) - count(10) <= 10


def test_slice_sampling_adds_one_read_a_sweep():
    for calls in calls_of_steps(1, num_samples=12):
        sweeps = calls["normalize"]  # of each chain's heading
        assert sweeps > 0 and reads(calls) <= sweeps + 10


@pytest.mark.parametrize("model", ["kriging", "adaptive"])
def test_the_calls_do_not_grow_with_the_replicates_of_a_block(model):
    few, many = (calls_of_steps(1, replicates=count, model=model)[1] for count in (2, 40))
    assert many.total() <= few.total()


def test_each_block_works_on_its_own_replicates():
    centres = torch.linspace(0.2, 0.8, 300, dtype=torch.double).unsqueeze(-1)

    def f(X):
        return (X.view(300, -1) - centres).square().flatten()

    e = small(f, [(0, 1)], 6, replicates=300, x0=np.linspace(0, 1, 5)[:, None], policies="ucb")
    assert e.model_y["ucb"].max() < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"policies": POLICIES | {"ucb": "ucb"}, "track_model": True, "budget": 11},
        {"model": "adaptive", "num_samples": 12, "x0": START[:, [0, *range(10)]], "maximize": True},
        {"f": problems.Branin(), "x0": "tplhd", "progress": True},
        {"f": Branin(), "x0": torch.tensor(START), "device": "cpu"},
    ],
    ids=["policies", "models", "problem", "botorch"],
)
def test_every_tensor_follows_the_device(options):
    with only_cpu_tensors():
        e = small(**options)
        assert "interval" in str(e)
    assert all(t.is_cpu for each in (e.X, e.y, e.model_y) for t in each.values())


@pytest.mark.cuda
@pytest.mark.parametrize("options", MODELS, ids=str)
def test_a_gpu_agrees_with_the_cpu(options):
    options = {"f": Branin(), "bounds": [(-5, 10), (0, 15)], "budget": 11, **options}
    cpu, gpu = (small(**options, replicates=9, device=device) for device in ("cpu", "cuda"))
    assert all(each["kgcp"].is_cuda for each in (gpu.X, gpu.y, gpu.model_y))
    assert (gpu.X["kgcp"].cpu() - cpu.X["kgcp"])[:, -1].abs().median() < 1e-2
