"""A run's final model as a BoTorch model. Importing this takes seconds, which a run is spared."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models.transforms.input import ChainedInputTransform, Log10, Normalize
from torch import Tensor

from kgdet.gp.likelihood import Family, Parameters
from kgdet.gp.process import GaussianProcess
from kgdet.models.adaptive import AdaptiveKriging
from kgdet.models.kriging import Kriging
from kgdet.planning.final_model import FinalModel
from kgdet.records.outputs import is_finite
from kgdet.space.space import Space
from kgdet.support.hardware import to_tensor


def internal_model(final: FinalModel) -> Kriging:
    """Return a Gaussian model of the latent values, in the solver's own coordinates."""
    if final.outputs:
        return to_botorch(final)
    solver, nu = final.process.solver, float(final.process.likelihood.family.nu)
    X, Y, theta = solver.X.clone(), solver.y.clone().unsqueeze(-1), solver.theta.clone()
    return Kriging(X, Y, nu=nu, theta=theta).eval()


def to_botorch(final: FinalModel) -> Kriging:
    """Return a model of the outputs that are used, or else of the objective, in users' units."""
    surrogate, records = final.surrogate, final.records
    X = surrogate.tensor(final.history.space.features([record.point for record in records]))
    to_cube = _to_cube(surrogate.space, X)
    used = dict.fromkeys(name for record in records for name in record.read)
    if names := [name for name in used if is_finite(final.outputs.get(name))]:
        columns = [final.outputs[name].reshape(len(records), -1) for name in names]
        processes = [final.model_of(name).fitted for name in names]
        Y = surrogate.tensor(np.hstack(columns))
        model: Kriging = AdaptiveKriging(X, Y, None, to_cube, warp=False, nugget=0.0)
        parameters = _by_column(processes, [each.shape[1] for each in columns])
        return _with(model, parameters, processes[0])

    problem, process = surrogate.data.problem, final.process
    data = X, surrogate.tensor(problem.sign * surrogate.data.costs[:, :1]), None, to_cube
    settings, members = process.likelihood.settings, len(process.solver.theta)
    options: dict[str, Any] = {"num_samples": members if process.ensemble else None}
    if settings.selects or settings.warp:
        options |= {"maximize": problem.maximize, "warp": settings.warp, "nugget": 0.0}
        model = AdaptiveKriging(*data, **options)
    else:
        model = Kriging(*data, prior=settings.prior, **options)
    values = process.parameters.values | {"log_theta": process.solver.theta.log()}  # by column
    return _with(model, replace(process.parameters, values=values), process)


def _with(model: Kriging, parameters: Parameters, process: GaussianProcess) -> Kriging:
    with torch.inference_mode(False):
        observations = model.eval().observations()
        model.hyperparameters.store(parameters, observations, process.likelihood.jitter)
    return model


def _to_cube(space: Space, like: Tensor) -> ChainedInputTransform | Normalize:
    log, start, span = space.scales()
    ends = np.array([start, start + span]) / np.where(log, math.log(10), 1)
    normalize = Normalize(len(log), bounds=to_tensor(ends, like), min_range=0.0)
    if not log.any():
        return normalize.to(like.device)
    logarithm = Log10(np.flatnonzero(log).tolist())
    return ChainedInputTransform(log=logarithm, cube=normalize).to(like.device)


def _by_column(processes: list[GaussianProcess], counts: list[int]) -> Parameters:
    """Give each column the parameters of its output. Of an ensemble, take the first member."""
    parts: dict[str, list[torch.Tensor]] = {"log_theta": [], "shear": [], "nu": []}
    for process, count in zip(processes, counts, strict=True):
        theta = process.solver.theta.reshape(-1, process.solver.theta.shape[-1])[0]
        shear = process.parameters.values.get("shear", theta.new_zeros(len(theta), len(theta)))
        nu = theta.new_tensor(process.likelihood.family.nu)
        for name, value in zip(parts, (theta.log(), shear, nu), strict=True):
            parts[name].append(value.expand(count, *value.shape))
    values = {name: torch.cat(each).squeeze(0) for name, each in parts.items()}
    return Parameters(values, Family(values.pop("nu"), True), (0, 0, 0))
