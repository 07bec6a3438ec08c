"""KGCP under outcome constraints."""

import math
from functools import reduce

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model, ModelList
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from kgdet.acquisition import belief, policies
from kgdet.acquisition.base import PendingAware

Limits = tuple[float | None, float | None]


class LogConstrainedKGCP(PendingAware):
    """log min(p EI, p ED + (1 − p) c), where p is the probability of meeting every constraint.

    It is log KGCP where p = 1, and tends to the log of constrained EI as c grows. The outputs are
    taken as independent.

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
    _best_pending: Tensor | None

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
        self.maximize, self._sign = maximize, 1 if maximize else -1
        if penalty is None:
            values = self._means(objective_index, belief.training_inputs(model, "penalty"))
            spread = values.amax(-1) - values.amin(-1)
            penalty = spread.masked_fill(spread == 0, 1.0)
        self._register_number("penalty", penalty)
        if (self.penalty <= 0).any():
            raise ValueError(f"penalty is {penalty!r}: use a positive number, or None.")
        if best_f is None:
            best = self._best_feasible(belief.training_inputs(model, "best_f"))
            self.register_buffer("best_f", self._sign * best)
        else:
            self._register_number("best_f", best_f)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Treat these `m × d` points as observed at the model's own mean."""
        super().set_X_pending(X_pending)
        best = None if self.X_pending is None else self._best_feasible(self.X_pending)
        self.register_buffer("_best_pending", best, persistent=False)

    def _scores(self, X: Tensor) -> Tensor:
        each = (self._log_within(*self._moments(i, X), *c) for i, c in self.constraints.items())
        log_p = reduce(torch.add, each)
        mean, s = self._moments(self.objective_index, X)
        best = self._sign * self.best_f
        if self._best_pending is not None:
            best = torch.maximum(best, self._best_pending)
        gap = self._sign * mean - best.nan_to_num(neginf=0.0)
        score = policies.log_constrained_kgcp(gap, s, log_p, self.penalty)
        return torch.where(best.isfinite(), score, log_p)

    @staticmethod
    def _log_within(mean: Tensor, s: Tensor, lower: float | None, upper: float | None) -> Tensor:
        if upper is None or upper == math.inf:
            if lower is None or lower == -math.inf:
                return torch.zeros_like(s)
            return policies.log_below((mean - lower) / s)
        if lower is None or lower == -math.inf:
            return policies.log_below((upper - mean) / s)
        return policies.log_between((lower - mean) / s, (upper - mean) / s)

    def _output(self, index: int, X: Tensor) -> tuple[Model, PosteriorTransform | None]:
        """Return the smallest model that holds this output, and how to pick it out."""
        model = self.model
        if isinstance(self.model, ModelList):
            for model in belief.members(self.model):
                if index < model.num_outputs:
                    break
                index -= model.num_outputs
        if model.num_outputs == 1:
            return model, None
        weights = X.new_tensor([i == index for i in range(model.num_outputs)])
        return model, ScalarizedPosteriorTransform(weights)

    def _moments(self, index: int, X: Tensor) -> tuple[Tensor, Tensor]:
        model, transform = self._output(index, X)
        mean, s = belief.moments(model, X, transform, self.X_pending)
        if is_ensemble(self.model) and not is_ensemble(model):
            return mean.unsqueeze(-1), s.unsqueeze(-1)
        return mean, s

    def _means(self, index: int, X: Tensor) -> Tensor:
        model, transform = self._output(index, X)
        return belief.means(model, X, transform)

    def _best_feasible(self, X: Tensor) -> Tensor:
        """Return the largest signed mean among the points believed feasible, or −inf."""
        values = self._sign * self._means(self.objective_index, X)
        for index, (lower, upper) in self.constraints.items():
            means = self._means(index, X)
            values = values if lower is None else torch.where(means >= lower, values, -math.inf)
            values = values if upper is None else torch.where(means <= upper, values, -math.inf)
        return values.amax(-1)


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
