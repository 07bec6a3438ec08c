"""What makes a batch fit a device: replicates stay apart, and the host seldom waits."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from botorch.test_functions import Branin
from torch.overrides import TorchFunctionMode

from benchmarks.experiments import traffic
from kgdet import Arm, problems
from kgdet.gp import mle
from kgdet.gp.data import Observations
from kgdet.gp.likelihood import Likelihood
from kgdet.gp.settings import PAPER
from kgdet.support.streams import Streams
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


def test_a_step_of_the_default_policies_asks_little_of_a_device():
    steps = traffic.of_steps(2, 12, replicates=100, seed=0)  # this one fits from fresh starts too
    assert [(1000 < c["launches"] <= 5000, c["uploads"], c["reads"]) for c in steps] == [(1, 0, 2)]


def test_twenty_variables_ask_little_more():
    x0 = np.random.default_rng(0).random((30, 20))
    steps = traffic.of_steps(20, 35, replicates=4, x0=x0, seed=0)
    assert max(c["launches"] for c in steps) <= 6000 and not any(c["uploads"] for c in steps)


def test_no_median_is_taken_that_deterministic_cuda_refuses():
    for calls in calls_of_steps(1, policies=["alternating"], model="adaptive"):
        assert calls["sort"] and not calls.keys() & {"median", "nanmedian", "cumsum", "kthvalue"}


def test_the_counter_sees_each_kind_of_traffic():
    x = torch.ones(4, dtype=torch.double)
    with traffic.counting() as counts:
        x.new_tensor([1.0]), torch.from_numpy(START), x.view(2, 2)[0]
        bool((x + x)[0]), x.tolist(), x.numpy()
    assert counts == {"uploads": 2, "reads": 3, "launches": 1, "bytes": 96}


@pytest.mark.slow
@pytest.mark.parametrize("options", MODELS[1:], ids=str)
def test_no_kind_of_model_or_policy_uploads_anything(options):
    policies = POLICIES | {"random": "random"}
    steps = traffic.of_steps(2, 12, policies, replicates=2, track_model=True, **options)
    assert [counts["uploads"] for counts in steps] == [0]


@pytest.mark.parametrize("model", ["kriging", "adaptive"])
def test_the_host_reads_at_most_three_times_in_a_tracked_step_of_all_policies(model):
    for calls in calls_of_steps(8, policies=POLICIES, model=model, track_model=True):
        assert 0 < reads(calls) <= 3
        assert calls["cholesky_ex"] and not calls.keys() & {"cdist", "cholesky", "cholesky_inverse"}


@pytest.mark.parametrize(
    ("f", "crossings"),
    [
        (problems.Truss(), (1, 3)),  # one read is of values still on the host
        (problems.Branin(), (0, 2)),
        (problems.Hartmann(), (0, 2)),
        (problems.GaussianSample(2), (0, 2)),
    ],
    ids=str,
)
def test_only_the_truss_crosses_to_the_host_and_once_each_way(f, crossings):
    def count(budget):
        with traffic.counting() as counts:
            small(f, None, budget, policies=["kgcp", "thompson"])
        return counts

    count(11)  # constants cross once
    step = count(12) - count(11)
    assert (step["uploads"], step["reads"]) == crossings


def test_slice_sampling_adds_one_read_a_sweep():
    for calls in calls_of_steps(1, num_samples=12):
        sweeps = calls["normalize"]  # of each chain's heading
        assert sweeps > 0 and reads(calls) <= sweeps + 10


@pytest.mark.parametrize("model", ["kriging", "adaptive"])
def test_the_calls_do_not_grow_with_the_replicates_of_a_block(model):
    few, many = (calls_of_steps(1, replicates=count, model=model)[1] for count in (2, 40))
    assert many.total() <= few.total()


def test_replicates_of_one_start_draw_their_own_numbers():
    """Shared fit starts or uniform points would make them agree to the last digit."""
    unclimbed = {"own": lambda gap, s: s.detach(), "kgcp": "kgcp", "again": "kgcp"}
    e = small(budget=11, replicates=20, x0=START[0, :10], policies=unclimbed)
    assert len(e.X["own"][:, 10].unique(dim=0)) == 20
    assert torch.equal(e.X["kgcp"], e.X["again"])  # but arms share them

    X = torch.tensor(START[0]).expand(20, 1, -1, -1)
    settings = replace(PAPER, replicates=True)
    streams, observations = Streams([0], range(20), 1, X.device), Observations(X, X.sum(-1).sin())
    likelihood = Likelihood(settings, settings.scale(observations))
    assert len(mle.screened_starts(likelihood, streams, 2)[:, 1].unique(dim=0)) == 20


def test_a_replicate_is_the_same_however_many_run():
    few, many = (
        small(replicates=count, x0=START[0], policies=["ei", "random"]) for count in (2, 5)
    )
    for label, X in few.X.items():
        torch.testing.assert_close(X, many.X[label][:2], rtol=0, atol=1e-5)


def test_each_block_works_on_its_own_replicates():
    centres = torch.linspace(0.2, 0.8, 600, dtype=torch.double).unsqueeze(-1)

    def f(X):
        return (X.view(600, -1) - centres).square().flatten()

    e = small(f, [(0, 1)], 6, replicates=600, x0=np.linspace(0, 1, 5)[:, None], policies="ucb")
    assert e.model_y["ucb"].max() < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {
            "policies": POLICIES | {"ucb": "ucb", "random": Arm("random")},
            "track_model": True,
            "budget": 11,
        },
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


def test_a_device_without_float64_gives_way_to_the_cpu():
    with pytest.warns(UserWarning, match="'mps', which has no float64"):
        e = small(budget=11, device="mps")
    assert e.X["kgcp"].is_cpu and e.X["kgcp"].dtype == torch.float64
    assert_same(e, small(budget=11))


@pytest.mark.cuda
@pytest.mark.parametrize("options", MODELS, ids=str)
def test_a_gpu_agrees_with_the_cpu(options):
    options = {"f": Branin(), "bounds": [(-5, 10), (0, 15)], "budget": 11, **options}
    cpu, gpu = (small(**options, replicates=9, device=device) for device in ("cpu", "cuda"))
    assert all(each["kgcp"].is_cuda for each in (gpu.X, gpu.y, gpu.model_y))
    assert (gpu.X["kgcp"].cpu() - cpu.X["kgcp"])[:, -1].abs().median() < 1e-2
