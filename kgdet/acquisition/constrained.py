"""KGCP under outcome constraints."""

import math
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from kgdet.acquisition.base import ScoreFunction, as_column, without_luck
from kgdet.models import any_model
from kgdet.models.any_model import ModelOutput, output_at, reinterpolated
from kgdet.policy.policies import POLICIES
from kgdet.policy.score import Constraint, Score
from kgdet.support.storage import public

Limits = tuple[float | None, float | None]


@public
class LogConstrainedKGCP(ScoreFunction):
    """log min(p EI, p ED + (1 − p) c), where p is the probability of meeting every constraint.

    It is log KGCP where p = 1, and tends to the log of constrained EI as c grows. The outputs are
    taken as independent. `best_f`, the limits and c are in the units of each output's values.

        model = ModelListGP(Kriging(X, Y).fit(), Kriging(X, G).fit())
        acquisition = LogConstrainedKGCP(model, None, objective_index=0, constraints={1: (None, 0)})

    Args:
        model: A model with several outputs, such as a `ModelListGP` of `Kriging` models.
        best_f: The best feasible value so far. If None, the best mean among the training inputs
            whose means are feasible; while there is no such input, the score is log p.
        objective_index: Which output is the objective.
        constraints: Maps an output's index to its `(lower, upper)` limits. Either may be None.
        maximize: Whether larger values of the objective are better.
        penalty: c, the loss from recommending an infeasible point. By default, the range of the
            objective over the training inputs.
        X_pending: `m × d` points that are being evaluated.
    """

    best_f: Tensor
    penalty: Tensor

    _log = True

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None,
        objective_index: int,
        constraints: dict[int, Limits],
        maximize: bool = True,
        *,
        penalty: float | Tensor | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, allow_multi_output=True)
        _check(constraints, objective_index, model.num_outputs)
        self.objective_index, self.constraints = objective_index, constraints
        self.maximize = maximize
        self._register_number("penalty", 1.0 if penalty is None else penalty)
        if (self.penalty <= 0).any():
            raise ValueError(f"penalty is {penalty!r}: use a positive number, or None.")
        self._register_number("best_f", 0.0 if best_f is None else best_f)
        objective = self._objective()
        with torch.no_grad():
            if penalty is None:
                X = any_model.training_inputs(model, "penalty")
                low, high = objective.value(objective.mean(X)).aminmax(dim=-1)
                self.penalty = (high - low).masked_fill(high == low, 1.0)
            if best_f is None or reinterpolated(model) is not model:
                best = self._build().best_feasible(any_model.training_inputs(model, "best_f"))
                best = objective.value(best).squeeze(-1)
                self.best_f = (
                    best
                    if best_f is None
                    else without_luck(best_f, best, maximize, objective.ensemble)
                )
        self.set_X_pending(X_pending)

    def _objective(self) -> ModelOutput:
        return output_at(
            reinterpolated(self.model), self.objective_index, self.penalty, self.maximize
        )

    def _build(self) -> Score:
        objective = self._objective()
        penalty = as_column(self.penalty, objective)
        if (warp := objective.warp) is not None:  # the latent loss of that much below the best
            penalty = (warp.best - warp.forward(warp.best - warp.width.sign() * penalty)).abs()
        constraints = [
            self._constraint(index, limits) for index, limits in self.constraints.items()
        ]
        incumbent = objective.latent(as_column(self.best_f, objective))
        return Score(POLICIES["kgcp"], objective, incumbent, constraints, penalty)

    def _constraint(self, index: int, limits: Limits) -> Constraint:
        output = output_at(reinterpolated(self.model), index, self.penalty)
        lower, upper = (
            None if limit in (None, open_end) else output.latent(self.penalty.new_tensor([limit]))
            for limit, open_end in zip(limits, (-math.inf, math.inf), strict=True)
        )
        return Constraint(output, lower, upper)

    def _options(self) -> tuple[Any, ...]:
        return self.maximize, self.objective_index, dict(self.constraints)


def _check(constraints: dict[int, Limits], objective_index: int, outputs: int) -> None:
    if not constraints:
        raise ValueError("constraints is empty: give at least one, or use LogKGCP.")
    if objective_index in constraints:
        raise ValueError(f"Output {objective_index} is the objective: take it out of constraints.")
    for index in (objective_index, *constraints):
        if not 0 <= index < outputs:
            raise ValueError(f"The model has no output {index}: use 0 to {outputs - 1}.")
    for index, (lower, upper) in constraints.items():
        if lower is not None and upper is not None and not lower < upper:
            raise ValueError(f"Output {index} has limits {(lower, upper)}: put the lower first.")
