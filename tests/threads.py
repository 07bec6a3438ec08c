"""Watches torch's threads from inside its calls."""

import torch
from torch.overrides import TorchFunctionMode


class ThreadCounts(TorchFunctionMode):
    """Notes how many threads torch has in each Cholesky routine."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if "cholesky" in getattr(func, "__name__", ""):
            self.seen.add(torch.get_num_threads())
        return func(*args, **(kwargs or {}))
