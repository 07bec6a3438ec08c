"""What the arms of an experiment share: its setting, its random numbers, and what a step finds."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Use(IntEnum):
    """Each use of randomness has streams of its own at each step, and disturbs no other."""

    START, FIRST_FIT, FIT, POLICY, EXPLOITATION, OPTIMUM, RANDOM, USERS_CODE, PATH = range(9)


@contextmanager
def seeded(key: Sequence[int], device: torch.device) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python, and afterwards put them back."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    module: Any = getattr(torch, device.type, None)
    in_use = device.type != "cpu" and hasattr(module, "is_initialized") and module.is_initialized()
    devices = [device] if in_use else []
    numpys, pythons = np.random.get_state(), random.getstate()
    with torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
        try:
            # `torch.manual_seed` would also seed the devices that are not put back.
            torch.default_generator.manual_seed(seed)
            if devices:
                state = torch.Generator(device).manual_seed(seed).get_state()
                module.set_rng_state(state, device)
            # All three are Mersenne twisters, which one seed could set to the same numbers.
            np.random.seed([seed, 1])
            random.seed(seed)
            yield
        finally:
            np.random.set_state(numpys)
            random.setstate(pythons)


class Setting(NamedTuple):
    """What all arms share.

    Attributes:
        upper: For each variable 1, or 0 if it is held fixed.
        q: The points in each step.
        constraints: How many values follow the objective's.
    """

    upper: Tensor
    budget: int
    seed: int
    q: int
    constraints: int


class Found(NamedTuple):
    """A step's `arms × replicates × … × d` points, of which those not asked for are None.

    Attributes:
        points: The next to evaluate.
        scored: `arms × replicates` marks of those whose points the policy chose, and not chance.
        optima: Those of the models.
    """

    points: Tensor | None = None
    scored: Tensor | None = None
    optima: Tensor | None = None
