"""Counts, on CPU tensors, what a GPU would be asked to do."""

from collections import Counter
from contextlib import contextmanager
from itertools import pairwise

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import kgdet

_READS = {"_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal", "masked_select"}


class _Operations(TorchDispatchMode):
    def __init__(self, counts: Counter) -> None:
        super().__init__()
        self._counts = counts

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        if name == "lift_fresh":  # which every tensor made from the host's data goes through
            self._counts["uploads"] += 1
        elif name in _READS:
            self._counts["reads"] += 1
        elif not func.is_view:
            tensors = filter(torch.is_tensor, tree_leaves((args, result)))
            self._counts.update(launches=1, bytes=sum(map(_size, tensors)))
        return result


class _Conversions(TorchFunctionMode):
    """These read a tensor, and never reach the dispatcher."""

    def __init__(self, counts: Counter) -> None:
        super().__init__()
        self._counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self._counts["reads"] += func.__name__ in ("numpy", "tolist", "__array__")
        return func(*args, **kwargs or {})


def _size(tensor: torch.Tensor) -> int:
    return min(tensor.nbytes, tensor.untyped_storage().nbytes())  # an expanded one is read once


@contextmanager
def counting():
    """Yield the running counts of launches, the bytes that they touch, uploads and reads."""
    counts = Counter()
    with _Conversions(counts), _Operations(counts):
        yield counts


def of_steps(
    d: int, budget: int, policies=("kgcp", "ei", "ucb"), *, meter=counting, **options
) -> list[Counter]:
    """Return the counts of each step of an experiment but its first, which has no warm start.

    `meter` yields something whose `copy` gives the counts so far.
    """
    marks = []

    def f(X):
        marks.append(counts.copy())
        return (X - 0.3).square().sum(-1) + 0.1 * (9 * X[:, 0]).sin()

    with meter() as counts:
        e = kgdet.experiment(f, [(0, 1)] * d, budget, policies=policies, progress=False, **options)
    calls = len(policies) * (2 if options.get("track_model") else 1)
    return [after - before for before, after in pairwise(marks[1::calls][: budget - e.start_size])]
