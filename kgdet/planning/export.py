"""A run's final model as a BoTorch model. Importing this takes seconds, which a run is spared."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np
import torch
from botorch.models.transforms.input import ChainedInputTransform, Log10, Normalize
from torch import Tensor

from kgdet.gp.likelihood import Parameters
from kgdet.models.adaptive import AdaptiveKriging
from kgdet.models.kriging import Kriging
from kgdet.planning.final_model import FinalModel
from kgdet.planning.named_models import NamedModel
from kgdet.records.output_table import used_outputs
from kgdet.records.outputs import has_numbers
from kgdet.space.space import Space
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_tensor


def to_botorch(final: FinalModel) -> Kriging:
    """Return a model of the outputs that are used, or else of the objective, in users' units."""
    surrogate, records = final.surrogate, final.records
    names = [name for name in used_outputs(records) if has_numbers(final.outputs.get(name))]
    models = [model for name in names for model in _of_all_elements(final, name)]
    models = models or [final.objective_model()]
    columns = [_columns(final, name) for name in names]
    columns = columns or [surrogate.data.problem.sign * surrogate.data.costs[:, :1]]
    counts = [len(model.places) for model in models]
    X = surrogate.tensor(final.history.space.features([record.point for record in records]))
    data = X, surrogate.tensor(np.hstack(columns)), None, _to_cube(surrogate.space, X)

    first, is_single = models[0].process, sum(counts) == 1
    settings = first.likelihood.settings
    members = first.batch_shape[-1] if settings.num_samples and is_single else None
    if settings.selects or settings.warp or not is_single:
        warps = [None if each.process.warp is None else each.gain > 0 for each in models]
        maximize = [each for each, count in zip(warps, counts, strict=True) for _ in range(count)]
        model: Kriging = AdaptiveKriging(*data, maximize=maximize, num_samples=members)
    else:
        model = Kriging(*data, prior=settings.prior, num_samples=members)
    if is_single:
        parameters = _own(models[0], members)
    else:
        parameters = Parameters.joined([*map(_by_column, models, counts)], X.shape[-1])
    widening = np.repeat([final.held_out(each.process).widening for each in models], counts)
    with torch.inference_mode(False):
        observations = model.eval().observations()
        model.hyperparameters.store(parameters, observations, first.likelihood.jitter)
        model.widen(surrogate.tensor(widening))
    return model


def _of_all_elements(final: FinalModel, name: str) -> Iterator[NamedModel]:
    """Yield a model for each run of elements in turn. Those that have none borrow the first."""
    models = final.models_of(name)
    owners = np.zeros(final.outputs[name][0].size, dtype=int)
    for index, model in enumerate(models):
        owners[model.places] = index
    for index, places in groupby(range(len(owners)), owners.__getitem__):
        yield models[index]._replace(places=np.array([*places]))


def _columns(final: FinalModel, name: str) -> Array:
    """Return an output's values. Where one is no number, the model's stands in, or else 0."""
    values = final.outputs[name]
    if not np.isfinite(values).all():
        cube = final.history.space.encode([record.point for record in final.records])
        predicted = np.nan_to_num(final.predict_output(name, cube)[0])
        values = np.where(np.isfinite(values), values, predicted)
    return values.reshape(len(values), -1)


def _to_cube(space: Space, like: Tensor) -> ChainedInputTransform | Normalize:
    log, start, span = space.scales()
    ends = np.array([start, start + span]) / np.where(log, math.log(10), 1)
    with torch.device(like.device):
        normalize = Normalize(len(log), bounds=to_tensor(ends, like), min_range=0.0)
        if not log.any():
            return normalize
        return ChainedInputTransform(log=Log10(np.flatnonzero(log).tolist()), cube=normalize)


def _own(model: NamedModel, members: int | None) -> Parameters:
    """Return an output's parameters in its units, for so many members or else for the first."""
    process = model.process
    values = process.parameters.values | {"log_theta": process.solver.theta.log()}  # by column
    if process.warp is not None:
        values["log_warp"] = values["log_warp"] + math.log(abs(model.gain))
    if members is None and values["log_theta"].dim() > 1:
        values["log_theta"] = values["log_theta"][0]
    return replace(process.parameters, values=values, counts=(0, 0, 0))


def _by_column(model: NamedModel, count: int) -> Parameters:
    return _own(model, None).map(lambda value, _: value.expand(count, *value.shape))
