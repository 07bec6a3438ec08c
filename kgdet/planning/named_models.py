"""The model of an output by its name, and the noise that it finds there."""

import math
from typing import NamedTuple

import numpy as np

from kgdet.gp.process import GaussianProcess
from kgdet.planning.fitting import Fitter
from kgdet.planning.surrogate import Surrogate
from kgdet.records.history import History
from kgdet.records.output_table import stacks_of, used_outputs
from kgdet.records.outputs import LOWEST
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy

_ROUNDING = 1e-6  # of an output's range, or of its size


class NamedModel(NamedTuple):
    """An output is `offset + gain ·` some elements of a process."""

    process: GaussianProcess
    shape: tuple[int, ...]
    elements: slice = slice(None)
    offset: float = 0.0
    gain: float = 1.0

    def noise(self, row: int) -> float:
        """Return the root mean square of the elements' noise, at one of the process's points."""
        process = self.process
        mean = process.observed[..., row : row + 1]
        spread = process.pooled(mean.expand_as(process.noise), process.noise)[1][self.elements]
        return abs(self.gain) * math.hypot(*spread.ravel()) / math.sqrt(spread.size)


def named_model(surrogate: Surrogate, name: str, stack: Array, seed: int) -> NamedModel:
    """Return the search's model of values that have a row for each point, or else a new one."""
    for model in surrogate.outputs:
        if name in model.shapes:
            return NamedModel(model.fitted, model.shapes[name], model.elements_of(name))
    rows, shape = _usable(stack), stack.shape[1:]
    fitter, points = surrogate.fitter.apart(seed), surrogate.data.points[rows]
    if math.prod(shape) > 1:
        return NamedModel(fitter.outputs({name: stack[rows]}, points)[0].fitted, shape)
    for process in surrogate.own_processes if rows.all() else ():
        if (line := _line_through(process, stack.ravel())) is not None:
            return NamedModel(process, shape, slice(None), *line)
    return _likelier_warp(fitter, points, stack[rows].ravel())._replace(shape=shape)


def _usable(stack: Array) -> np.ndarray:
    """Mark the rows that have numbers, and no stand-in for an infinity."""
    return np.asarray((np.abs(stack) < -LOWEST / 2).reshape(len(stack), -1).all(axis=1))


def _line_through(process: GaussianProcess, values: Array) -> tuple[float, float] | None:
    """Return the offset and the gain that map the process's values to these, if any do."""
    own = to_numpy(process.data.y_centre + process.data.y * process.data.y_scale)
    low, high = own.argmin(), own.argmax()
    gain = (values[high] - values[low]) / (own[high] - own[low]) if low != high else 1.0
    offset = values[0] - gain * own[0]
    fits = np.abs(offset + gain * own - values).max() <= _ROUNDING * np.ptp(values)
    return (float(offset), float(gain)) if fits and gain else None


def _likelier_warp(fitter: Fitter, points: Array, values: Array) -> NamedModel:
    def density(model: NamedModel) -> float:
        y = model.process.data.y.new_tensor(model.gain * values)
        return float(model.process.log_density(y).mean())

    models = (NamedModel(fitter.objective("", points, s * values), (), gain=s) for s in (1, -1))
    return max(models, key=density)


def noise_of(surrogate: Surrogate, history: History, seed: int) -> dict[str, float]:
    """Return the deviation of each used output's noise near the answer, to three digits."""
    noise = dict.fromkeys(used_outputs(history.records), 0.0)
    if not surrogate.is_noisy:
        return noise
    records, answer = [history.records[row] for row in surrogate.data.records], history.answer()
    row = next((i for i, record in enumerate(records) if record is answer), 0)
    for name, stack in stacks_of(records).items():
        if name in noise and _usable(stack).all() and np.ptp(stack, axis=0).any():
            deviation = named_model(surrogate, name, stack, seed).noise(row)
            is_rounding = deviation < _ROUNDING * min(np.ptp(stack), np.abs(stack[row]).max())
            noise[name] = 0.0 if is_rounding else float(f"{deviation:.3g}")
    return noise
