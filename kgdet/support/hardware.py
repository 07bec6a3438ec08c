"""Precision, threads, and the passage between tensors and arrays."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import groupby

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kgdet.support.ambient import RESTORE
from kgdet.support.arguments import quoted, shortened
from kgdet.support.arrays import Array

# Below this many points threads save little, and beside a busy core they mostly wait.
THREADED_POINTS = 2000


def precise_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def precise(tensor: Tensor) -> Tensor:
    """Return the tensor in float64, where its device has that."""
    return tensor.to(precise_dtype(tensor.device))


def checked_device(device: str | torch.device | None) -> torch.device:
    try:
        wanted = torch.device("cpu" if device is None else device)
        if precise_dtype(wanted) != torch.float64:
            warnings.warn(
                f"device is {quoted(device)}, which has no float64. In float32 a model cannot "
                'resolve the last digits of an optimum, so the CPU is used: pass device="cpu".',
                stacklevel=2,
            )
            wanted = torch.device("cpu")
        return torch.zeros((), device=wanted).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f'device is {quoted(device)}, which fails ({shortened(str(error), 200)}): try "cpu".'
        ) from None


def stored_device(device: str | None) -> torch.device:
    """Return the device of a pickled run, or the CPU on a machine that lacks it."""
    try:
        return checked_device(device)
    except ValueError:
        message = f"The run was on {quoted(device)}, which is not here, so it goes on on the CPU."
        warnings.warn(message, stacklevel=2)
        return torch.device("cpu")


def block_factor(device: torch.device) -> int:
    """Return how many times larger a block of work may be than one that suits a CPU's cache."""
    return 1 if device.type == "cpu" else 16


def free_memory(device: torch.device) -> int | None:
    """Return the bytes that a device has left, or None for a CPU or a device that does not say."""
    module = getattr(torch, device.type, None)
    if module is None or not hasattr(module, "mem_get_info"):
        return None
    cached = module.memory_reserved(device) - module.memory_allocated(device)
    return module.mem_get_info(device)[0] + cached


def to_numpy(tensor: Tensor) -> Array:
    return tensor.numpy(force=True).astype(np.float64, copy=False)


def to_tensor(array: NDArray[np.generic] | Tensor, like: Tensor) -> Tensor:
    return (array if isinstance(array, Tensor) else torch.from_numpy(np.asarray(array))).to(like)


def constants(numbers: Iterable[float], like: Tensor) -> Tensor:
    """Return a short vector that is filled in on the device. An upload would make a GPU wait."""
    return torch.cat([like.new_full((len([*run]),), number) for number, run in groupby(numbers)])


@contextmanager
def thread_count(count: int) -> Iterator[None]:
    """Have torch use this many threads for the calls of this thread alone."""
    threads = torch.get_num_threads()
    if threads == count:
        yield
        return
    try:
        torch.set_num_threads(count)
        # That has also set what every new thread starts with, which a call from another resets.
        # Ctrl-C within `start` can leave it waiting, and it must not then keep the process alive.
        helper = threading.Thread(
            target=torch.set_num_threads, args=(max(threads, count),), daemon=True
        )
        helper.start()
        helper.join()
        yield
    finally:
        torch.set_num_threads(threads)


def threads_for(points: int) -> AbstractContextManager[None]:
    """Hold torch to one thread while it works on a small model."""
    return thread_count(1) if points < THREADED_POINTS else nullcontext()


@contextmanager
def computing(points: int) -> Iterator[None]:
    """Work on a model of this many points, with no autograd. See `ambient.users_settings`."""
    threads, inference = torch.get_num_threads(), torch.is_inference_mode_enabled()

    @contextmanager
    def restored() -> Iterator[None]:
        with thread_count(threads), torch.inference_mode(inference):
            yield

    token = RESTORE.set(restored)
    try:
        with threads_for(points), torch.inference_mode():
            yield
    finally:
        RESTORE.reset(token)
