"""Fitting by autograd what the core has no gradient for: a given kernel, and an input transform."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from botorch.optim.closures import ForwardBackwardClosure
from botorch.optim.core import scipy_minimize
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch import Module
from gpytorch.kernels import Kernel
from torch import Tensor

from kgdet.gp.fit import largest_miss
from kgdet.models.exact_gp import KrigingGP
from kgdet.models.kernels import set_lengthscale, with_lengthscales

# A kernel's default lengthscale suits the unit cube at best. These shares of the range are tried.
_SHARES = 0.1, 0.3, 1.0, 3.0
_CLIMB = {"maxiter": 200, "ftol": 1e-7}
_FAILED = 1e10  # a loss from which a line search retreats, as it would not from NaN
# Misses at the data, as shares of the values' range: one to aim for, and one to refuse.
_INTERPOLATES, _SMOOTHS = 1e-6, 1e-3

State = dict[str, Tensor]


def learns_transform(model: KrigingGP) -> bool:
    return any(name.startswith("input_transform.") for name in _free(model))


def climb(model: KrigingGP, start: KrigingGP | None) -> None:
    """Maximise the density of all free parameters, from the likeliest of several starts."""
    if not (parameters := _free(model)):
        return
    module, kernel = model.hyperparameters, model.hyperparameters.kernel
    module.jitter = model.process().likelihood.jitter
    try:
        starts = [_state(model)]
        if start is not None:
            theirs = _free(start)
            alike = (k for k, p in parameters.items() if k in theirs and theirs[k].shape == p.shape)
            starts.append(starts[0] | {name: theirs[name] for name in alike})
        if kernel is not None:
            starts += [_state(model) for _ in _in_step_with(model.observations().X, kernel)]
        _load(model, min(starts, key=lambda state: float(_loss(_load(model, state)))))

        def loss() -> Tensor:
            return _loss(model) + sum(0 * p.sum() for p in parameters.values())

        with torch.enable_grad():
            closure = ForwardBackwardClosure(loss, parameters)
            scipy_minimize(closure, parameters, _bounds(model), options=_CLIMB)
        model.zero_grad()
    finally:
        module.jitter = 0.0
        model.transform_again()


def interpolate(model: KrigingGP, kernel: Kernel) -> None:
    """Do for a given kernel what `gp.fit.interpolating` does, or refuse one that cannot."""
    for _ in range(30):
        if (miss := largest_miss(model.process()).unsqueeze(-1)).max() <= _INTERPOLATES:
            return
        for part in with_lengthscales(kernel):
            misses = (miss > _INTERPOLATES).sum_to_size(*part.lengthscale.shape[:-1], 1) > 0
            set_lengthscale(part, part.lengthscale * 0.7**misses)
    if miss.max() > _SMOOTHS:
        raise ValueError(
            f"The {type(kernel).__name__} cannot pass through these values, and misses one by "
            f'{miss.max():.1%} of their range. Add a MaternKernel to it, or pass nugget="mle".'
        )


def _loss(model: KrigingGP) -> Tensor:
    """Return minus the log density, over the number of values. An ensemble's members share it."""
    observations, module = (
        model.observations(transformed_again=learns_transform(model)),
        model.hyperparameters,
    )
    members = model.sets_shape[-1] if module.is_ensemble else 1
    with suppress(FloatingPointError):
        process = module.process(observations, detach=False)
        if not module.variance_is_held:
            solver = process.solver
            solver.variance = solver.variance.minimum(process.likelihood.largest_variance)
        density = process.log_density(observations.y.to(process.data.y)).sum() / members
        for name, owner, prior, value_of, _ in Module.named_priors(model):
            shared = 1 if name.startswith("input_transform.") else members
            density = density + prior.log_prob(value_of(owner)).sum() / shared
        if density.isfinite():
            return -density / observations.y.numel()
    return observations.y.new_tensor(_FAILED)


def _bounds(model: KrigingGP) -> dict[str, Any]:
    """Return the bounds of the core's parts, and those constraints that no transform enforces."""
    bounds: dict = get_parameters_and_bounds(model, requires_grad=True)[1]
    parameters, likelihood = _free(model), model.process().likelihood
    for part in likelihood.parts:
        if (name := f"_hyperparameters.{part.name}") in parameters:
            zeros = likelihood.data.X.new_zeros(*likelihood.data.X.shape[:-2], part.size)
            ends = (part.to_data_units(zeros + end) for end in (part.lower, part.upper))
            bounds[name] = tuple(end.expand_as(parameters[name]).flatten() for end in ends)
    return bounds


def _in_step_with(X: Tensor, kernel: Kernel) -> Iterator[None]:
    """Set the lengthscales to each share of the points' range in turn."""
    low, high = X.flatten(0, -2).aminmax(dim=0)
    spans = (high - low).masked_fill(high == low, 1.0)
    for share in _SHARES:
        for part in with_lengthscales(kernel):
            own = spans if part.active_dims is None else spans[part.active_dims]
            span = own if len(own) == part.lengthscale.shape[-1] else own.max()
            set_lengthscale(part, (share * math.sqrt(len(own)) * span).expand_as(part.lengthscale))
        yield


def _free(model: KrigingGP) -> State:
    return {name: p for name, p in model.named_parameters() if p.requires_grad}


def _state(model: KrigingGP) -> State:
    return {name: p.detach().clone() for name, p in _free(model).items()}


def _load(model: KrigingGP, state: State) -> KrigingGP:
    for name, parameter in _free(model).items():
        parameter.copy_(state[name])
    return model
