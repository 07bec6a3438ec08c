"""The model of an output by its name, and the noise that it finds there."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from kgdet.gp.process import GaussianProcess
from kgdet.planning.fitting import Fitter
from kgdet.planning.surrogate import Surrogate
from kgdet.records.history import History
from kgdet.records.output_table import shapes_of, stacks_of, used_outputs
from kgdet.records.outputs import LOWEST
from kgdet.records.record import Record
from kgdet.space.ragged import stretched
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy

FIRST = np.zeros(1, dtype=int)  # the place of an output that is one number
_ROUNDING = 1e-6  # of an output's range, or of its size


class NamedModel(NamedTuple):
    """Some `places` of a flattened output are `offset + gain ·` these `elements` of a process."""

    process: GaussianProcess
    places: np.ndarray
    elements: np.ndarray | slice = slice(None)
    offset: float = 0.0
    gain: float = 1.0

    def noise(self, row: int) -> Array:
        """Return the deviation of each element's noise, at one of the process's points."""
        process = self.process
        mean = process.observed[..., row : row + 1]
        spread = process.pooled(mean.expand_as(process.noise), process.noise)[1]
        return np.asarray(abs(self.gain) * spread[self.elements, 0])


def named_models(surrogate: Surrogate, name: str, stack: Array, seed: int) -> list[NamedModel]:
    """Return models of values with a row for each point: the search's, and new ones of the rest.

    An element that is never a number has none.
    """
    values, found = stack.reshape(len(stack), -1), []
    usable = np.abs(values) < -LOWEST / 2  # and no stand-in for an infinity
    rest = usable.any(axis=0)
    for model in surrogate.outputs:
        if name in model.shapes:
            same = (surrogate.data.varying[name].reshape(values.shape) == values).all(axis=0)
            places, rest = np.flatnonzero(same), rest & ~same
            found.append(NamedModel(model.fitted, places, model.elements_of(name).start + places))
    rest &= usable.all(axis=0) | usable[:, rest].all(axis=1).any()
    if not rest.any():
        return found
    rows, places = usable[:, rest].all(axis=1), np.flatnonzero(rest)
    fitter, points = surrogate.fitter.apart(seed), surrogate.data.points[rows]
    if values.shape[1] > 1:
        (model,) = fitter.outputs({name: values[rows][:, rest]}, points)
        return [*found, NamedModel(model.fitted, places)]
    for process in surrogate.own_processes if rows.all() else ():
        if (line := _line_through(process, values[:, 0])) is not None:
            return [NamedModel(process, places, slice(None), *line)]
    return [_likelier_warp(fitter, points, values[rows, 0])]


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

    models = (NamedModel(fitter.objective("", points, s * values), FIRST, gain=s) for s in (1, -1))
    return max(models, key=density)


def _elements_read(history: History, records: list[Record], name: str) -> Array:
    @cache
    def marks(case: int, shape: tuple[int, ...]) -> np.ndarray:
        return history.problem.criteria.elements(name, shape, case)

    shapes = shapes_of(history, records, name)
    return stretched([marks(case, shapes[case]) for case in history.cases_of(records)])


def noise_of(surrogate: Surrogate, history: History, seed: int) -> dict[str, float]:
    """Return the deviation of each used output's noise near the answer, to three digits."""
    noise = dict.fromkeys(used_outputs(history.records), 0.0)
    if not surrogate.is_noisy:
        return noise
    records = [history.records[row] for row in surrogate.data.records]
    first = next(iter(history.problem.goal.runs_at_the_answer(history)), None)
    row = next((i for i, record in enumerate(records) if record is first), 0)
    for name, stack in stacks_of(history, records, stretched).items():
        if name not in noise or name in history.fixed:
            continue
        marks = _elements_read(history, records, name)
        read = np.where(marks, stack, 0.0)
        if (np.abs(read) < -LOWEST / 2).all() and np.ptp(read, axis=0).any():
            (model, *_) = named_models(surrogate, name, read, seed)
            deviation = math.hypot(*model.noise(row)) / math.sqrt(marks[row].sum())
            is_rounding = deviation < _ROUNDING * min(np.ptp(read), np.abs(read[row]).max())
            noise[name] = 0.0 if is_rounding else float(f"{deviation:.3g}")
    return noise
