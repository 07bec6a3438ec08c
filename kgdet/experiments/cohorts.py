"""Arms of unequal length, as after one is added. Those of each length have a loop of their own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from kgdet.experiments.arm import Arm
from kgdet.experiments.checkpoint import Checkpoint
from kgdet.experiments.lockstep import Lockstep
from kgdet.experiments.results import Course, Experiment


def resumed(
    arms: dict[Any, Arm], courses: dict[Any, Course], loop_of: Callable[..., Lockstep]
) -> list[Lockstep]:
    """Return a loop for the arms of each length, with the shortest first."""
    loops = []
    for n in sorted({courses[label].n for label in arms}):
        own = {label: arm for label, arm in arms.items() if courses[label].n == n}
        loops.append(loop_of(own, start=torch.stack([courses[label].X for label in own])))
        loops[-1].restore([courses[label] for label in own])
    return loops


def run(
    loops: list[Lockstep],
    courses: dict[Any, Course],
    result_of: Callable[[dict[Any, Course]], Experiment],
    store: Checkpoint,
    track_model: bool,
    progress: bool | None,
) -> Experiment:
    """Run the loops in turn, and return the steps that all arms have. The checkpoint keeps more."""

    def latest() -> dict[Any, Course]:
        return courses | {k: v for loop in loops for k, v in loop.courses().items()}

    def whole() -> Experiment:
        return result_of(latest())

    def finished() -> Experiment:
        found = latest()
        n = min(course.n for course in found.values())
        return result_of({label: course.up_to(n) for label, course in found.items()})

    try:
        try:
            for loop in loops:
                if not loop.run(track_model, progress, partial(store.after_step, whole)):
                    break
        finally:
            if loops:
                store.write(whole)
    except Exception as error:
        vars(error)["result"] = finished()
        raise
    return finished()
