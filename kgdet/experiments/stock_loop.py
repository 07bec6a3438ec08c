"""The steps of BoTorch's stock loop, as baselines and the benchmarks run it. It maximises."""

from collections.abc import Callable
from typing import Any

from botorch.acquisition import AcquisitionFunction
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from kgdet.experiments.policies import parameters_of
from kgdet.models.kriging import Kriging

# The least fixed noise that GPyTorch allows, as a share of the values' variance.
_NOISE = 1e-6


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
