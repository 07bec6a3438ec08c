"""A generation strategy for Ax. Importing this registers our classes with Ax and its storage."""

import math
from dataclasses import replace
from typing import Any

from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import (
    MCAcquisitionObjective,
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from kgdet.acquisition.analytic import (
    KGCP,
    AlternatingKGCP,
    ExpectedDecrement,
    LogKGCP,
    NormKGCP,
    SoftKGCP,
)
from kgdet.acquisition.batch import qAlternatingKGCP
from kgdet.acquisition.constrained import Limits, LogConstrainedKGCP
from kgdet.acquisition.noisy import NoisyKGCP
from kgdet.models.adaptive import AdaptiveKriging
from kgdet.models.any_model import output_of
from kgdet.models.kriging import Kriging
from kgdet.policy.optimum import EVERY, least_gain
from kgdet.support.arguments import check_count, needs_extra

with needs_extra("ax"):
    from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
    from ax.api.utils.structs import GenerationStrategyDispatchStruct
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generators.torch.botorch_modular.acquisition import Acquisition
    from ax.generators.torch.botorch_modular.surrogate import Surrogate, submodel_input_constructor
    from ax.generators.torch.botorch_modular.utils import ModelConfig
    from ax.generators.torch_base import TorchOptConfig
    from ax.storage.botorch_modular_registry import (
        register_acquisition,
        register_acquisition_function,
        register_model,
    )

_POLICIES = (KGCP, LogKGCP, AlternatingKGCP, SoftKGCP, NormKGCP, ExpectedDecrement)


def generation_strategy(n_initial: int | None = None) -> GenerationStrategy:
    """Return Ax's usual start, followed by `AdaptiveKriging` and the knowledge gradient.

    The acquisition class follows the experiment: `AlternatingKGCP`, or `qAlternatingKGCP` with
    outcome constraints. With reported errors, `NoisyKGCP` takes every other step. Several
    objectives keep Ax's own.

    Args:
        n_initial: How many trials come before the model. By default, Ax's five.

    Example:
        >>> client.set_generation_strategy(generation_strategy(n_initial=8))
    """
    if n_initial is not None:
        check_count("n_initial", n_initial, least=1)
    start = GenerationStrategyDispatchStruct(
        "custom", initialization_budget=n_initial, allow_exceeding_initialization_budget=True
    )
    strategy = choose_generation_strategy(start, ModelConfig(AdaptiveKriging, name="kgdet"))
    (search,) = strategy.nodes_by_name["MBM"].generator_specs
    search.generator_kwargs["acquisition_class"] = KGCPAcquisition
    return strategy


class KGCPAcquisition(Acquisition):
    """Picks the acquisition class at each step. Ax's JSON stores this class by its name."""

    def __init__(self, surrogate: Surrogate, torch_opt_config: TorchOptConfig, **more: Any) -> None:
        if not torch_opt_config.is_moo:
            kind: type = AlternatingKGCP
            if torch_opt_config.outcome_constraints is not None:
                kind = qAlternatingKGCP
            elif any(data.Yvar is not None and data.Yvar.any() for data in surrogate.training_data):
                # Ax recommends only evaluated points, so the model's optimum needs its turns too.
                pending = max(map(len, torch_opt_config.pending_observations or ()), default=0)
                count = len(surrogate.Xs[0]) + pending
                if least_gain(count, EVERY, None, q=more.get("n") or 1) is None:
                    kind = NoisyKGCP
            more |= {"botorch_acqf_class": kind, "botorch_acqf_classes_with_options": None}
        super().__init__(surrogate=surrogate, torch_opt_config=torch_opt_config, **more)


register_acquisition(KGCPAcquisition)
register_model(Kriging)
register_model(AdaptiveKriging)
for _acquisition in (*_POLICIES, NoisyKGCP, LogConstrainedKGCP, qAlternatingKGCP):
    register_acquisition_function(_acquisition)


@submodel_input_constructor.register(Kriging)
def _kriging_inputs(
    model_class: type[Kriging], model_config: ModelConfig, **context: Any
) -> dict[str, Any]:
    """Hand `model_options`, such as `nugget` or `num_samples`, to Kriging's constructor."""
    usual_inputs = submodel_input_constructor.dispatch(Model)
    plain = replace(model_config, model_options={})
    options = model_config.model_options
    if issubclass(model_class, AdaptiveKriging):
        if options.get("warp"):
            raise UnsupportedError(
                "Ax tells a model no direction, which the warp needs: leave it out."
            )
        options = options | {"warp": False}
    return usual_inputs(model_class, model_config=plain, **context) | options


# Ax silently drops an argument that a constructor does not name, so these name what they refuse.
# It always maximises, and puts the objective's sign in `posterior_transform`.


@acqf_input_constructor(*_POLICIES)
def _policy_inputs(
    model: Model,
    posterior_transform: PosteriorTransform | None = None,
    X_baseline: Tensor | None = None,
    X_pending: Tensor | None = None,
    constraints: Any = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
    ref_point: Tensor | None = None,
    best_f: float | Tensor | None = None,
    smoothing: float | None = None,
    k: float | None = None,
    a: float | None = None,
    every: int | None = None,
    remaining: int | None = None,
) -> dict[str, Any]:
    _refuse_several_objectives(ref_point)
    _refuse_constraints(constraints or constraints_tuple)
    if best_f is None and X_baseline is not None:
        # The baseline leaves out old data beyond today's bounds, which cannot be the answer.
        best_f = output_of(model, posterior_transform).mean(X_baseline).detach().amax(-1)
    options = {"best_f": best_f, "smoothing": smoothing, "k": k, "a": a}
    options |= {"every": every, "remaining": remaining}
    return {
        "model": model,
        "posterior_transform": posterior_transform,
        "X_pending": X_pending,
        **{name: value for name, value in options.items() if value is not None},
    }


@acqf_input_constructor(qAlternatingKGCP)
def _monte_carlo_inputs(
    model: Model,
    objective: MCAcquisitionObjective | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_baseline: Tensor | None = None,
    X_pending: Tensor | None = None,
    constraints: Any = None,
    ref_point: Tensor | None = None,
    every: int = EVERY,
    remaining: int | None = None,
    penalty: float | None = None,
) -> dict[str, Any]:
    _refuse_several_objectives(ref_point)
    formula = {"objective": objective, "posterior_transform": posterior_transform}
    points = {"X_baseline": X_baseline, "X_pending": X_pending}
    options = {"every": every, "remaining": remaining, "penalty": penalty}
    return {"model": model, "constraints": constraints, **formula, **points, **options}


@acqf_input_constructor(NoisyKGCP)
def _noisy_inputs(
    model: Model,
    posterior_transform: PosteriorTransform | None = None,
    X_baseline: Tensor | None = None,
    X_pending: Tensor | None = None,
    constraints: Any = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
    ref_point: Tensor | None = None,
) -> dict[str, Any]:
    _refuse_several_objectives(ref_point)
    _refuse_constraints(constraints or constraints_tuple)
    return {
        "model": model,
        "X_baseline": X_baseline,
        "posterior_transform": posterior_transform,
        "X_pending": X_pending,
    }


@acqf_input_constructor(LogConstrainedKGCP)
def _constrained_inputs(
    model: Model,
    posterior_transform: ScalarizedPosteriorTransform,
    X_pending: Tensor | None = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
    ref_point: Tensor | None = None,
    best_f: float | Tensor | None = None,
    penalty: float | None = None,
) -> dict[str, Any]:
    _refuse_several_objectives(ref_point)
    if constraints_tuple is None:
        raise UnsupportedError("The experiment has no outcome constraints: use LogKGCP.")
    index, weight = _only_output(posterior_transform.get_buffer("weights"), "the objective")
    return {
        "model": model,
        "best_f": best_f,
        "objective_index": index,
        "constraints": _limits(*constraints_tuple),
        "maximize": weight > 0,
        "penalty": penalty,
        "X_pending": X_pending,
    }


def _limits(A: Tensor, b: Tensor) -> dict[int, Limits]:
    """Turn the rows of A y ≤ b into one pair of limits for each output."""
    ranges: dict[int, tuple[float, float]] = {}
    for row, bound in zip(A, b.flatten().tolist(), strict=True):
        index, weight = _only_output(row, "an outcome constraint")
        lower, upper = ranges.get(index, (-math.inf, math.inf))
        limit = bound / weight
        ranges[index] = (lower, min(upper, limit)) if weight > 0 else (max(lower, limit), upper)
    return dict(ranges)


def _only_output(weights: Tensor, role: str) -> tuple[int, float]:
    index, *others = weights.nonzero().flatten().tolist()
    if others:
        raise UnsupportedError(
            f"LogConstrainedKGCP takes one metric for {role}, but got a weighted sum of "
            f"{len(others) + 1}. Report that sum as a metric of its own."
        )
    return index, float(weights[index])


def _refuse_constraints(constraints: Any) -> None:
    if constraints:
        raise UnsupportedError(
            "This acquisition function would ignore the experiment's outcome constraints: "
            "use LogConstrainedKGCP or qAlternatingKGCP."
        )


def _refuse_several_objectives(ref_point: Tensor | None) -> None:
    if ref_point is not None:
        raise UnsupportedError(
            "KGCP serves one objective, but the experiment has several. Optimise their weighted "
            "sum, or leave out botorch_acqf_class so that Ax chooses."
        )
