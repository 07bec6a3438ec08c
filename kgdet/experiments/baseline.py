"""An arm with a part from BoTorch, which runs a replicate at a time in the stock loop."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, PosteriorMean
from botorch.exceptions.errors import ModelFittingError, OptimizationGradientError
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from kgdet.acquisition.constrained import LogConstrainedKGCP
from kgdet.experiments.acquisitions import Builder, limits_for, made_up_values, working
from kgdet.experiments.arm import RANDOM, Arm, taken_by
from kgdet.experiments.objective import feasible_values
from kgdet.experiments.setting import Found, Setting, Use, seeded
from kgdet.models.adaptive import AdaptiveKriging
from kgdet.models.kriging import Kriging
from kgdet.policy.policies import MEAN
from kgdet.policy.score import Score
from kgdet.support.arguments import quoted
from kgdet.support.ascent import best_rows

# The least fixed noise that GPyTorch allows, as a share of the values' variance.
_NOISE = 1e-6

_MODELS = {"kriging": partial(Kriging, prior=False), "adaptive": AdaptiveKriging}
# One replicate that BoTorch cannot fit or search must not end all the others.
_NUMERICAL = (ModelFittingError, OptimizationGradientError, NanError, NotPSDError)


def built(kind: Any, X: Tensor, Y: Tensor, box: Tensor) -> Any:
    """Return a model of exact data. One of BoTorch's own classes is told that, and the box."""
    if Kriging in getattr(kind, "__mro__", [Kriging]):  # a function builds it as it likes
        return kind(X, Y)
    variance = Y.var(0) if len(Y) > 1 else Y.new_ones(())
    options = {
        "train_Yvar": (_NOISE * variance).expand_as(Y),
        "input_transform": Normalize(X.shape[-1], bounds=box),
    }
    return kind(X, Y, **taken_by(kind, options))


def fitted(kind: Callable[..., Any], X: Tensor, Y: Tensor, box: Tensor) -> Model:
    model = built(kind, X, Y, box)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def maximum(acquisition: AcquisitionFunction, box: Tensor, start: Tensor | None = None) -> Tensor:
    """Return the best `1 × d` point. `start` is one to climb from, beside the random ones."""
    starts = None if start is None else start.unsqueeze(0)
    return optimize_acqf(
        acquisition, box, q=1, num_restarts=10, raw_samples=512, batch_initial_conditions=starts
    )[0]


class Baseline:
    """Moves one arm. Points are in the unit cube, and values are maximised.

    Args:
        policy: The arm's, as an `OwnPolicy` if it is a score of (gap, s).
        start: The `n × d` points of one replicate, on which the arm is tried out at once.
    """

    def __init__(self, label: Any, arm: Arm, policy: Any, start: Tensor, on: Setting) -> None:
        kind: Any = _MODELS[arm.model] if isinstance(arm.model, str) else arm.model
        self._model = partial(kind, num_samples=arm.num_samples) if arm.num_samples else kind
        self._builder, self._on = Builder(policy, on.budget), on
        self._said: set[str] = set()
        with working(len(start), self._said):
            self._cube = torch.stack([torch.zeros_like(on.upper), torch.ones_like(on.upper)])
            self._box = self._cube * on.upper
            self._try_out(f"policies[{quoted(label)}]", start.clone())

    def step(self, X: Tensor, Y: Tensor, *, points: int, optima: bool) -> Found:
        """Fit `1 × replicates × n × d` points and their values, and search each model."""
        with working(X.shape[-2], self._said):
            found = [
                self._step(replicate, X[0, replicate].clone(), values.clone(), points, optima)
                for replicate, values in enumerate(Y[0])
            ]
        each = zip(*found, strict=True)
        return Found(*(None if p[0] is None else torch.stack(p).detach()[None] for p in each))

    def _step(self, replicate: int, X: Tensor, Y: Tensor, points: int, optima: bool) -> Found:
        def attempt(use: Use, work: Callable[[], Any], count: int = len(X)) -> Any:
            with seeded((self._on.seed, use, count, replicate), X.device):
                try:
                    return work()
                except _NUMERICAL:
                    return None

        model = attempt(Use.FIT, lambda: fitted(self._model, X, Y, self._cube))
        chosen, scored, found = X[:0], True, Found()
        for count in range(len(X), len(X) + points):
            search = partial(self._next_point, model, X, Y, chosen)
            if model is None or (point := attempt(Use.POLICY, search, count)) is None:
                point = attempt(Use.RANDOM, lambda: torch.rand_like(X[:1]) * self._on.upper, count)
                scored = False
            chosen = torch.cat([chosen, point.detach()])
            found = Found(chosen, X.new_full((), scored, dtype=torch.bool))
        if not optima:
            return found
        best = best_rows(X, feasible_values(Y))
        optimum = model and attempt(Use.OPTIMUM, lambda: self._optimum(model, best))
        return found._replace(optima=best if optimum is None else optimum)

    def _next_point(self, model: Model, X: Tensor, Y: Tensor, pending: Tensor) -> Tensor:
        return maximum(self._builder(model, X, Y, pending), self._box)

    def _optimum(self, model: Model, best: Tensor) -> Tensor:
        limits = limits_for(_FeasibleMean, self._on.constraints)
        mean = _FeasibleMean(model, None, **limits) if limits else PosteriorMean(model)
        return maximum(mean, self._box, start=best)

    def _try_out(self, name: str, X: Tensor) -> None:
        Y = made_up_values(X, self._on.constraints)
        try:
            model = fitted(self._model, X, Y, self._cube)
        except _NUMERICAL:
            return
        except Exception as error:
            raise ValueError(
                f"The model of {name} cannot be built and fitted ({quoted(error)}): give an exact "
                "GP class such as SingleTaskGP, or a function (X, Y) -> model."
            ) from error
        if self._builder.policy == RANDOM:
            return
        try:
            self._builder(model, X, Y, X[: min(self._on.q - 1, 1)] / 2)
        except Exception as error:
            raise ValueError(
                f"{name} fails on a model ({quoted(error)}): give a function that returns an "
                "acquisition, as in lambda model, best_f: UpperConfidenceBound(model, beta=4.0)."
            ) from error


class _FeasibleMean(LogConstrainedKGCP):
    """Scores the model's optimum under constraints, as the arms that move as a batch do."""

    def _build(self) -> Score:
        return replace(super()._build(), policy=MEAN)
