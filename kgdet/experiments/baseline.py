"""An arm with a part from BoTorch, which runs a replicate at a time in the stock loop."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from botorch import acquisition
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.exceptions.errors import ModelFittingError, OptimizationGradientError
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.utils.transforms import average_over_ensemble_models, t_batch_mode_transform
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from kgdet.acquisition.analytic import AlternatingKGCP, LogKGCP
from kgdet.experiments.arm import ALTERNATING, RANDOM, Arm, OwnPolicy, at_step, parameters_of
from kgdet.experiments.batch import Found, Setting, Use, seeded
from kgdet.models.adaptive import AdaptiveKriging
from kgdet.models.kriging import Kriging
from kgdet.policy.policies import UCB_WEIGHT
from kgdet.support.arguments import quoted
from kgdet.support.ascent import best_rows
from kgdet.support.hardware import threads_for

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
    return kind(X, Y, **_taken_by(kind, options))


def fitted(kind: Callable[..., Any], X: Tensor, Y: Tensor, box: Tensor) -> Model:
    model = built(kind, X, Y, box)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def acquisition_of(kind: type, model: Model, X: Tensor, Y: Tensor, **options: Any) -> Any:
    """Build an acquisition class, with the best value if it takes that, and any points it needs."""
    needed = {name for name, p in parameters_of(kind).items() if p.default is p.empty}
    points = {name: X for name in ("X_baseline", "X_observed") if name in needed}
    return kind(model, **_taken_by(kind, {"best_f": Y.max()}) | points | options)


def maximum(acquisition: AcquisitionFunction, box: Tensor, start: Tensor | None = None) -> Tensor:
    """Return the best `1 × d` point. `start` is one to climb from, beside the random ones."""
    starts = None if start is None else start.unsqueeze(0)
    return optimize_acqf(
        acquisition, box, q=1, num_restarts=10, raw_samples=512, batch_initial_conditions=starts
    )[0]


def _taken_by(kind: type, options: dict[str, Any]) -> dict[str, Any]:
    """A subclass that takes any keyword is taken to pass it on to its base."""
    names: set[str] = set()
    for base in kind.__mro__[:-1]:
        parameters = parameters_of(base)
        names |= parameters.keys()
        if all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
            break
    return {name: value for name, value in options.items() if name in names}


class Baseline:
    """Moves one arm. Points are in the unit cube, and values are maximised.

    Args:
        policy: The arm's, as an `OwnPolicy` if it is a score of (gap, s).
        start: The `n × d` points of one replicate, on which the arm is tried out at once.
    """

    def __init__(self, label: Any, arm: Arm, policy: Any, start: Tensor, on: Setting) -> None:
        kind: Any = _MODELS[arm.model] if isinstance(arm.model, str) else arm.model
        self._model = partial(kind, num_samples=arm.num_samples) if arm.num_samples else kind
        self._policy, self._on = policy, on
        self._said: set[str] = set()
        with working(len(start), self._said):
            self._cube = torch.stack([torch.zeros_like(on.upper), torch.ones_like(on.upper)])
            self._box = self._cube * on.upper
            self._try_out(f"policies[{quoted(label)}]", start.clone())

    def step(self, X: Tensor, y: Tensor, *, points: bool, optima: bool) -> Found:
        """Fit `1 × replicates × n × d` points and their values, and search each model."""
        with working(X.shape[-2], self._said):
            found = [
                self._step(replicate, X[0, replicate].clone(), values.clone(), points, optima)
                for replicate, values in enumerate(y[0].unsqueeze(-1))
            ]
        each = zip(*found, strict=True)
        return Found(*(None if p[0] is None else torch.stack(p).detach()[None] for p in each))

    def _step(self, replicate: int, X: Tensor, Y: Tensor, points: bool, optima: bool) -> Found:
        def attempt(use: Use, work: Callable[[], Any]) -> Any:
            with seeded((self._on.seed, use, len(X), replicate), X.device):
                try:
                    return work()
                except _NUMERICAL:
                    return None

        model = attempt(Use.FIT, lambda: fitted(self._model, X, Y, self._cube))
        point = optimum = None
        if points and model is not None:
            point = attempt(Use.POLICY, lambda: self._next_point(model, X, Y))
        if optima and model is not None:
            optimum = attempt(Use.OPTIMUM, lambda: self._optimum(model, X, Y))
        succeeded = X.new_full((), point is not None, dtype=torch.bool)
        if points and point is None:
            point = attempt(Use.RANDOM, lambda: torch.rand_like(X[:1]) * self._on.upper)
        if optima and optimum is None:
            optimum = best_rows(X, Y[:, 0])
        return Found(point, succeeded if points else None, optimum)

    def _next_point(self, model: Model, X: Tensor, Y: Tensor) -> Tensor:
        return maximum(self._acquisition(model, X, Y), self._box)

    def _optimum(self, model: Model, X: Tensor, Y: Tensor) -> Tensor:
        mean = acquisition.PosteriorMean(model)
        return maximum(mean, self._box, start=best_rows(X, Y[:, 0]))

    def _acquisition(self, model: Model, X: Tensor, Y: Tensor) -> Any:
        policy, n = self._policy, len(X)
        if isinstance(policy, OwnPolicy):
            return _Scored(model, Y.max(), at_step(policy.function, n))
        if isinstance(policy, str):
            policy = {
                "kgcp": LogKGCP,
                "ei": acquisition.LogExpectedImprovement,
                "ucb": lambda model, _: acquisition.UpperConfidenceBound(model, UCB_WEIGHT**2),
                ALTERNATING: partial(AlternatingKGCP, remaining=self._on.budget - n),
            }[policy]
        if isinstance(policy, partial) and isinstance(policy.func, type):
            return acquisition_of(policy.func, model, X, Y, **policy.keywords)
        if isinstance(policy, type):
            return acquisition_of(policy, model, X, Y)
        return at_step(policy, n)(model, Y.max())

    def _try_out(self, name: str, X: Tensor) -> None:
        Y = X.sum(-1, keepdim=True).sin()
        try:
            model = fitted(self._model, X, Y, self._cube)
        except _NUMERICAL:
            return
        except Exception as error:
            raise ValueError(
                f"The model of {name} cannot be built and fitted ({quoted(error)}): give an exact "
                "GP class such as SingleTaskGP, or a function (X, Y) -> model."
            ) from error
        if self._policy == RANDOM:
            return
        remedy = (
            "give a function that returns an acquisition, as in "
            "lambda model, best_f: UpperConfidenceBound(model, beta=4.0)."
        )
        try:
            built = self._acquisition(model, X, Y)
        except Exception as error:
            raise ValueError(f"{name} fails on a model ({quoted(error)}): {remedy}") from error
        if not isinstance(built, acquisition.AcquisitionFunction):
            raise ValueError(f"{name} maps a model to {quoted(built)}: {remedy}")


class _Scored(AnalyticAcquisitionFunction):
    """A score of (gap, s) on any model's posterior."""

    def __init__(self, model: Model, best_f: Tensor, score: Callable[[Any, Any], Any]) -> None:
        super().__init__(model)
        self._best_f, self._score = best_f, score

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        posterior: Any = self.model.posterior(X)
        mean, variance = posterior.mean[..., 0, 0], posterior.variance[..., 0, 0]
        s = variance.clamp_min(torch.finfo(X.dtype).tiny ** 0.5).sqrt()
        # NaN ranks last. The zeros give BoTorch the gradient that a score may lack.
        score = self._score(mean - self._best_f, s.clone()).to(X.dtype) + 0 * mean
        return score.nan_to_num(-(torch.finfo(X.dtype).max ** 0.25))


@contextmanager
def working(points: int, said: set[str]) -> Iterator[None]:
    """Give BoTorch autograd, and pass on each warning once. Its own kinds are of jitter here."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        threads_for(points),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        yield
    for warning in caught:
        if warning.category is UserWarning and (text := str(warning.message)) not in said:
            said.add(text)
            warnings.warn(text, stacklevel=2)
