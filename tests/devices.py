"""Shows, with no GPU at hand, that code follows the device of its inputs."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class _RejectMeta(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if _holds_meta([*args, *kwargs.values()]):
            raise AssertionError(f"{func} got a tensor that was made without device=")
        return func(*args, **kwargs)


def _holds_meta(values):
    return any(
        _holds_meta(value) if isinstance(value, list | tuple) else getattr(value, "is_meta", False)
        for value in values
    )


@contextmanager
def only_cpu_tensors():
    """Fail on any use of a tensor made without `device=`, forwards or backwards.

    Make the inputs before entering: inside, the default device is `meta`.
    """
    with torch.device("meta"), _RejectMeta():
        yield
