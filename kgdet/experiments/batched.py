"""A BoTorch acquisition function as the score of a whole block of replicates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.acquisition import MCSamplerMixin
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from kgdet.experiments.acquisitions import Builder, made_up_values, working
from kgdet.experiments.setting import Setting, Use, seeded
from kgdet.gp.likelihood import Parameters
from kgdet.gp.process import GaussianProcess
from kgdet.models.adaptive import AdaptiveKriging
from kgdet.models.kriging import Kriging
from kgdet.support.arguments import quoted
from kgdet.support.hardware import block_factor
from kgdet.support.streams import Streams

_BLOCK = 1024  # points of all replicates that are scored at once. Each may have hundreds of draws.
_ROUGH_DRAWS = 32  # serve to screen and to race. The function's own then choose, and polish.
_TRIAL = 3, 5  # replicates and points: unequal, so that a wrong broadcast fails


class BatchedPolicy:
    """A class or a function `(model, best_f)`, which is tried out at once.

    Args:
        label: The arm's.
        policy: The class or the function.
        start: The `n × d` points of one replicate.
    """

    def __init__(self, label: Any, policy: Any, start: Tensor, on: Setting) -> None:
        self._on = on
        self._said: set[str] = set()
        faults = []
        # BoTorch's closed forms take `best_f` as a column. Its others add that dimension.
        for as_column in (True, False):
            self._builder = Builder(policy, on.budget, as_column)
            try:
                if self._keeps_replicates_apart(start):
                    return
                faults.append("the score of a point depends on other points or replicates")
            except Exception as error:
                faults.append(f"it fails on a batch of replicates ({quoted(error)})")
        raise ValueError(
            f"policies[{quoted(label)}] cannot be batched: {faults[0]}. It must map points × "
            "replicates × 1 × d to points × replicates, each score from its own point and model. "
            "Mend that, or leave out batched=True."
        )

    def score(self, fitted: Sequence[GaussianProcess], X: Tensor, pending: Tensor) -> "Acquired":
        """Return the score on the processes of the objective and of minus each constraint."""
        with working(X.shape[-2], self._said):
            X = X.clone()  # out of inference mode
            model, Y = _latent_model(fitted, X)
        return self._score(model, X, Y, pending)

    def _score(self, model: Kriging, X: Tensor, Y: Tensor, pending: Tensor) -> "Acquired":
        n = X.shape[-2]
        with (
            seeded((self._on.seed, Use.POLICY, n + pending.shape[-2]), X.device),
            working(n, self._said),
        ):
            build = partial(self._builder, model, X, Y, pending.clone())
            score = Acquired(function := build(), n, self._said)
            # One that has a sampler already may have kept some of its draws.
            if isinstance(function, MCSamplerMixin) and function.sampler is None:
                rough: Any = build()
                rough.sampler = SobolQMCNormalSampler(torch.Size([_ROUGH_DRAWS]))
                score.rough = Acquired(rough, n, self._said)
            score(X[:, :1])  # at its first call it draws its base samples
        return score

    def _keeps_replicates_apart(self, start: Tensor) -> bool:
        """Score one point of the middle replicate, beside others that are higher and then lower."""
        (n, d), (replicates, m), scores = start.shape, _TRIAL, []
        extra = min(self._on.q - 1, 1)
        for shift in (1, -1):
            with working(n, set()):
                streams = Streams([1 + shift], range(replicates), 1, start.device)
                X, points = streams.random((replicates, n + extra + m, d)).split([n + extra, m], -2)
                own = Streams([1], range(1), 1, start.device).random((1, n + extra + 1, d))[0]
                X[1], points[1, 2] = own[:-1], own[-1]
                Y = made_up_values(X[:, :n], self._on.constraints)
                Y[::2, :, 0] += 3 * shift
                model = Kriging(X[:, :n], Y, theta=4.0).eval()
            scores.append(self._score(model, X[:, :n], Y, X[:, n:]).with_gradient(points)[0][1, 2])
        return torch.allclose(scores[0], scores[1], rtol=1e-6, atol=0, equal_nan=True)


class Acquired:
    """Maps `replicates × m × d` points to `replicates × m` scores."""

    rough: "Acquired"  # only if there is a cheaper form

    def __init__(self, function: AcquisitionFunction, n: int, said: set[str]) -> None:
        self._function, self._n, self._said = function, n, said

    def __call__(self, X: Tensor) -> Tensor:
        with working(self._n, self._said), torch.no_grad():
            return torch.cat([self._of(block.clone()) for block in _blocks(X)], -1)

    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        with working(self._n, self._said):
            values, gradients = zip(*map(self._differentiated, _blocks(X)), strict=True)
        return torch.cat(values, -1), torch.cat(gradients, -2)

    def _differentiated(self, X: Tensor) -> tuple[Tensor, Tensor]:
        X = X.clone().requires_grad_()
        value = self._of(X)
        # The zeros give a gradient to a score that has none.
        return value.detach(), torch.autograd.grad(value.sum() + 0 * X.sum(), X)[0]

    def _of(self, X: Tensor) -> Tensor:
        scores = self._function(X.transpose(0, 1).unsqueeze(-2))
        if scores.numel() != X[..., 0].numel():
            raise ValueError(f"it returns the shape {tuple(scores.shape)}")
        return scores.reshape(X.shape[1], len(X)).T.to(X.dtype)


def _blocks(X: Tensor) -> Sequence[Tensor]:
    return X.split(max(_BLOCK * block_factor(X.device) // len(X), 1), -2)


def _latent_model(fitted: Sequence[GaussianProcess], X: Tensor) -> tuple[Kriging, Tensor]:
    """Return the Gaussian model with these fits, and its values: a column for each process."""
    objective, *limits = (process.in_units() for process in fitted)
    excesses = (limit.latent(X.new_zeros(1)) - limit.observed for limit in limits)
    Y = torch.cat([objective.observed, *excesses], -2).mT.clone()
    settings = objective.likelihood.settings
    model = (
        AdaptiveKriging(X, Y, warp=False)
        if settings.selects
        else Kriging(X, Y, prior=settings.prior)
    )
    parameters = Parameters.joined([process.parameters for process in fitted], X.shape[-1], dim=1)
    if not limits:
        parameters = parameters.of_first_member()
    model.eval().requires_grad_(False).hyperparameters.store(
        replace(parameters, counts=(0, 0, 0)), model.observations(), objective.jitter
    )
    return model, Y
