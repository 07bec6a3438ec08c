"""The parts' values as the parameters of a GPyTorch module."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from gpytorch import Module
from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior
from torch import Tensor
from torch.nn import Parameter

from kgdet.gp import cliffs
from kgdet.gp.correlation import Given
from kgdet.gp.data import Data, Observations
from kgdet.gp.fit import fit, fit_by_direction
from kgdet.gp.likelihood import Family, Likelihood, Parameters
from kgdet.gp.parts import PRIOR_DEVIATION, Nugget
from kgdet.gp.process import GaussianProcess
from kgdet.gp.settings import Settings
from kgdet.gp.warp import Warp
from kgdet.models import kernels
from kgdet.models.training_data import take
from kgdet.support.hardware import precise

# The dimensions of a parameter or a buffer after its batch.
_OWN_DIMENSIONS = {"log_theta": 1, "prior_median": 1, "warp_best": 1, "true_range": 1, "shear": 2}
_NOT_ALWAYS_STORED = "prior_median", "chosen_nugget"


class Hyperparameters(Module):
    """Keeps each value in the data's own units, so that it outlasts a rescaling.

    ln σ² counts only while `variance_is_held`. Otherwise σ² takes its closed form. The names of
    the parameters and the buffers are the keys of users' state dicts. With a given kernel, ln θ is
    held, and only shows the shape of the batch.
    """

    # The least jitter to try. A model that takes over a run's estimates needs the run's, so a
    # state dict has it where it is not zero.
    jitter = 0.0
    # Whether a chosen nugget only smooths the values, which are then taken as exact.
    reinterpolates = False
    schedule: Tensor
    chosen_nugget: Tensor  # 0 where there is none; a state dict has it if any is not
    true_range: Tensor | None  # beyond it a value is a penalty; None if the fit met none
    kernel_size: Tensor  # what σ² refers to while it is held

    def __init__(
        self,
        settings: Settings,
        parameters: dict[str, Parameter],
        buffers: dict[str, Tensor],
        *,
        theta_is_fixed: bool,
        is_ensemble: bool,
        kernel: Kernel | None = None,
    ) -> None:
        super().__init__()
        self.kernel = kernel
        self.settings, self.theta_is_fixed, self.is_ensemble = settings, theta_is_fixed, is_ensemble
        for name, parameter in parameters.items():
            self.register_parameter(name, parameter)
        for name, buffer in ({"true_range": None} | buffers).items():
            self.register_buffer(name, buffer, persistent=name not in _NOT_ALWAYS_STORED)
        if (median := buffers.get("prior_median")) is not None:
            normal = NormalPrior(median.new_zeros(()), median.new_tensor(PRIOR_DEVIATION))
            self.register_prior("theta_prior", normal, log_theta_from_median)

    @classmethod
    def initial(
        cls, settings: Settings, data: Data, theta: Any, kernel: Kernel | None, like: Tensor
    ) -> Self:
        """Start each part at its centre, or hold this θ. `like` gives the dtype and the device."""
        parts = Likelihood(settings, data, held_variance=True).parts
        shape, d = data.X.shape[:-2], data.X.shape[-1]
        values = {
            p.name: p.to_data_units(data.X.new_zeros(*shape, p.size) + p.centre) for p in parts
        }
        buffers = {
            "variance_is_held": like.new_tensor(data.y_variance is not None, dtype=torch.bool)
        }
        if kernel is not None:
            function, theta = kernels.as_function(kernel, detach=True), 1.0
            buffers["kernel_size"] = kernels.size_of(function, data.X * data.x_scale).to(like)
        if theta is not None:
            values["log_theta"] = settings.checked_theta(theta, data.X).log()
        elif settings.prior:
            buffers["prior_median"] = values["log_theta"].to(like)
        members = settings.members(theta, data.X)
        batch = torch.broadcast_shapes(shape, members)
        values["log_theta"] = values["log_theta"].expand(*batch, -1)
        values |= {part.name: values[part.name].expand(batch) for part in parts[1:] if part.sampled}
        if settings.selects:
            values["shear"] = like.new_zeros(*shape, d, d)
            buffers["nu"] = like.new_full(shape, settings.nu)
            buffers["schedule"] = like.new_zeros(3, dtype=torch.long)
        if settings.chooses_nugget:
            buffers["chosen_nugget"] = like.new_zeros(shape)
        if settings.warp:
            buffers["warp_best"] = data.y_centre.to(like)
        fixed = {"log_theta": theta is not None, "log_variance": data.y_variance is None}
        parameters = {
            name: Parameter(value.to(like).clone(), requires_grad=not fixed.get(name))
            for name, value in values.items()
        }
        return cls(
            settings,
            parameters,
            buffers,
            theta_is_fixed=theta is not None,
            is_ensemble=bool(members),
            kernel=kernel,
        )

    def plain(self) -> dict[str, Any]:
        """Return the module as plain data, for a pickle."""
        return {
            "settings": dict(vars(self.settings)),
            "parameters": dict(self.named_parameters(recurse=False)),
            "buffers": dict(self.named_buffers(recurse=False)),
            "theta_is_fixed": self.theta_is_fixed,
            "is_ensemble": self.is_ensemble,
            "kernel": self.kernel,
            "jitter": self.jitter,
            "reinterpolates": self.reinterpolates,
        }

    @classmethod
    def restored(cls, plain: dict[str, Any]) -> Self:
        plain = plain | {"settings": Settings(**plain["settings"])}
        jitter, reinterpolates = plain.pop("jitter"), plain.pop("reinterpolates")
        module = cls(**plain)
        module.jitter, module.reinterpolates = jitter, reinterpolates
        return module

    @property
    def warp(self) -> Warp | None:
        """The warp, in the units of the observations."""
        if not self.settings.warp:
            return None
        width = self.log_warp.detach().exp().unsqueeze(-1)
        warp = Warp(self.warp_best, width * self.settings.sign(width))
        return warp.without(self.settings.unwarped(width))

    def remove_warp(self) -> Warp:
        """Become the module of a model of the latent values, and return the warp."""
        warp, maximize = self.warp, self.settings.maximize is not False
        self.settings = replace(self.settings, warp=False, maximize=maximize)
        assert warp is not None
        del self.log_warp, self.warp_best
        self.true_range = None if self.true_range is None else warp.forward(self.true_range)
        return warp

    def keep_columns(self, indices: list[int]) -> None:
        """Become the module of a model of these columns alone."""
        for name, tensor in [*self._parameters.items(), *self._buffers.items()]:
            if tensor is not None and name not in ("schedule", "variance_is_held"):
                dim = -1 - self.is_ensemble - _OWN_DIMENSIONS.get(name, 0)
                tensor.data = take(tensor.data, dim, indices)
        if self.kernel is not None:
            kernels.keep_columns(self.kernel, indices)
        settings = self.settings.of_columns(indices)
        if self.settings.warp and not settings.warp:
            self.remove_warp()
        self.settings = settings

    @property
    def nugget(self) -> Tensor:
        if self.settings.chooses_nugget:
            return self.chosen_nugget
        if (fixed := self.settings.fixed_nugget) is None:
            return self.log_nugget.detach().exp()
        return torch.full_like(self.log_variance, fixed)

    @property
    def has_chosen_nugget(self) -> bool:
        return self.settings.chooses_nugget and bool(self.chosen_nugget.any())

    def tensors(self) -> list[Tensor | None]:
        """Return all that a factorisation depends on."""
        return [*self._parameters.values(), *self._buffers.values()]

    def kernel_values(self) -> list[Any]:
        """GPyTorch sets a kernel's parameters through `.data`, so only their values show that."""
        return [] if self.kernel is None else [p.tolist() for p in self.kernel.parameters()]

    def current(self, *, detach: bool = True) -> Parameters:
        values = {
            name: precise(p.detach() if detach else p) for name, p in self._parameters.items()
        }
        noisy: bool | Tensor = False
        if self.has_chosen_nugget:
            noisy = _plain(self.chosen_nugget > 0)
            values["log_nugget"] = precise(self.chosen_nugget).log().clamp_min(Nugget.lower)
        if not self.settings.selects:
            return Parameters(values, Family(self.settings.nu, noisy=noisy))
        nu = self.nu if len(kinds := self.nu.unique()) > 1 else float(kinds)
        family = Family(nu, _plain(self.shear.detach().flatten(-2).any(-1)), noisy)
        return Parameters(values, family, tuple(self.schedule.tolist()))

    def process(self, observations: Observations, *, detach: bool = True) -> GaussianProcess:
        """Condition on the data. The latent values are in their units."""
        observations.check()
        marks, kernel = self._penalties(observations), None
        if self.kernel is not None:
            function = kernels.as_function(self.kernel, detach=detach)
            is_held, X = self.variance_is_held, observations.X
            kernel = (
                function,
                precise(self.kernel_size) if is_held else kernels.size_of(function, X),
            )
        process = GaussianProcess.at(
            self.current(detach=detach),
            self.settings,
            observations if marks is None else cliffs.without(observations, marks),
            ensemble=self.is_ensemble,
            best=precise(self.warp_best) if self.settings.warp else None,
            held_variance=bool(self.variance_is_held),
            jitter=self.jitter,
            kernel=kernel,
        )
        process = process if marks is None else process.with_penalties(observations, marks)
        return process.in_units().reinterpolated() if self.reinterpolates else process.in_units()

    def _penalties(self, observations: Observations) -> Tensor | None:
        if self.true_range is None or observations.noise is not None:
            return None
        return (observations.y < self.true_range[..., :1]) | (
            observations.y > self.true_range[..., 1:]
        )

    def hold_variance(self, process: GaussianProcess, factor: Tensor | float = 1.0) -> None:
        """Keep σ² at this multiple of the process's until the next `fit`."""
        with torch.inference_mode(False):
            self.log_variance.data = (
                (factor * process.variance.detach()).log().to(self.log_variance)
            )
            if isinstance(given := process.solver.correlation, Given):
                self.kernel_size = given.size.detach().to(self.kernel_size, copy=True)
            self.variance_is_held.fill_(True)

    def fit(self, observations: Observations, rng: np.random.Generator, start: Self | None) -> None:
        """Estimate or sample all that is not fixed, with no given kernel."""
        observations.check()
        settings = self.settings
        if settings.selects and not settings.nugget and observations.noise is None:
            self.true_range = cliffs.true_range(observations, settings.sign(observations.y))
        if (marks := self._penalties(observations)) is not None:
            observations = cliffs.without(observations, marks)
        earlier = (
            None if start is None or start.settings.has_kernel else start._warm_start(settings)
        )
        log_theta = precise(self.log_theta) if self.theta_is_fixed else None
        with torch.inference_mode():
            if isinstance(settings.maximize, tuple):
                found = fit_by_direction(settings, observations, rng, earlier)
            else:
                found = fit(settings, observations, rng, earlier, log_theta=log_theta).parameters
        self.store(found, observations)

    def _warm_start(self, settings: Settings) -> Parameters:
        """Return the estimates, as the start of a fit with these settings."""
        estimates = self.current().of_first_member() if self.is_ensemble else self.current()
        alike = settings == self.settings
        return estimates if alike and not self.is_ensemble else replace(estimates, counts=None)

    def store(self, estimates: Parameters, observations: Observations, jitter: float = 0.0) -> None:
        """Take over estimates that were made on these observations."""
        # Conditioning can enlarge the batch, so the values are replaced rather than overwritten.
        values, like = estimates.values, self.log_theta
        for name, parameter in self._parameters.items():
            if name in values and not (name == "log_theta" and self.theta_is_fixed):
                parameter.data = values[name].to(like).clone()
        batch, d = observations.y.shape[:-1], observations.X.shape[-1]
        if self.settings.chooses_nugget:
            nugget = values["log_nugget"].exp() if "log_nugget" in values else 0.0
            self.chosen_nugget = like.new_zeros(batch).add_(nugget * estimates.family.noisy)
        if self.settings.selects:
            if "shear" not in values:
                self.shear.data = like.new_zeros(*batch, d, d)
            self.nu = like.new_zeros(batch).add_(estimates.family.nu)
            self.schedule = self.schedule.new_tensor(estimates.counts)
        if self.settings.warp:
            self.warp_best = self.settings.best_of(observations.y).to(like)
        self.variance_is_held.fill_(observations.noise is not None)
        self.jitter = jitter

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *more: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *more)
        if self.jitter:
            destination[f"{prefix}jitter"] = precise(self.log_theta).new_tensor(self.jitter)
        if self.has_chosen_nugget:
            destination[f"{prefix}chosen_nugget"] = self.chosen_nugget

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any) -> None:
        self.jitter = float(state_dict.pop(f"{prefix}jitter", 0.0))
        limits = state_dict.get(f"{prefix}true_range")
        self.true_range = None if limits is None else limits.to(self.log_variance, copy=True)
        if self.settings.chooses_nugget:
            nugget = state_dict.pop(f"{prefix}chosen_nugget", torch.zeros_like(self.chosen_nugget))
            self.chosen_nugget = nugget.to(self.chosen_nugget, copy=True)
        super()._load_from_state_dict(state_dict, prefix, *more)


def _plain(marks: Tensor) -> bool | Tensor:
    """Keep a tensor only for a batch of which any is marked."""
    return marks if marks.dim() and marks.any() else bool(marks.any())


def log_theta_from_median(module: Hyperparameters) -> Tensor:
    return module.log_theta - module.prior_median
