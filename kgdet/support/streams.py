"""Random numbers that are computed where they are used, so that none is sent to a device.

Number i of a SplitMix64 sequence is a hash of i, so any stretch of it takes a few tensor
operations, and is the same on every device.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# SplitMix64's constants, as the signed integers that torch has.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = (30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64)
# How far apart in the sequence two replicates begin. It is odd, so that all their bits differ.
STRIDE = 2**40 + 0x9E3779B9


class Streams:
    """A stream for each replicate, with the methods of NumPy's `Generator` that the core calls.

    The first dimension of each shape runs over the replicates, once for each of `copies`. So the
    copies of a replicate get the same numbers, and no replicate's depend on what runs beside it.

    Args:
        key: Seeds the sequence.
        replicates: Their indices.
        copies: How often they are repeated.
        device: Where the numbers are made.
    """

    def __init__(
        self, key: Sequence[int], replicates: range, copies: int, device: torch.device
    ) -> None:
        self._seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64).view(np.int64)[0])
        self._replicates, self._copies, self._device = replicates, copies, device
        self._ahead, self._used = torch.empty(0, 0, device=device), 0

    def random(self, size: Sequence[int]) -> Tensor:
        count = math.prod(size[1:])
        if count >= self._ahead.shape[1]:  # drawing ahead keeps many small draws cheap
            self._ahead = self._next(max(count, min(self._used, 4096)))
        numbers, self._ahead = self._ahead[:, :count], self._ahead[:, count:]
        self._used += count
        return numbers.reshape(size)

    def standard_normal(self, size: Sequence[int]) -> Tensor:
        return torch.special.ndtri(self.random(size))

    def normal(self, loc: float, scale: float, size: Sequence[int]) -> Tensor:
        return self.standard_normal(size).mul_(scale).add_(loc)

    def permuted(self, x: NDArray[np.integer], *, axis: int) -> Tensor:
        order = self.random(x.shape).argsort(axis)
        return torch.as_tensor(x, device=self._device).gather(axis, order)

    def _next(self, count: int) -> Tensor:
        rows = torch.arange(self._replicates.start, self._replicates.stop, device=self._device)
        places = torch.arange(self._used, self._used + count, device=self._device)
        bits = places.add(rows.unsqueeze(-1), alpha=STRIDE).mul_(_INCREMENT).add_(self._seed)
        for shift, factor in _ROUNDS:
            bits = _folded(bits, shift).mul_(factor)
        return _folded(bits, 31).double().mul_(2.0**-64).add_(0.5).repeat(self._copies, 1)


def _folded(bits: Tensor, shift: int) -> Tensor:
    """Return `bits ^ (bits >> shift)` of unsigned integers. Torch's shift copies the sign."""
    return (bits >> shift).bitwise_and_(2 ** (64 - shift) - 1).bitwise_xor_(bits)


Random = np.random.Generator | Streams
