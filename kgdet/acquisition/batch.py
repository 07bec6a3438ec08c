"""KGCP of a batch and of any objective, in turn with the model's optimum, by Monte Carlo."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import torch
from botorch.acquisition.monte_carlo import MCAcquisitionFunction
from botorch.acquisition.objective import MCAcquisitionObjective, PosteriorTransform
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.transforms import is_ensemble, t_batch_mode_transform
from torch import Tensor

from kgdet.acquisition.base import Storable, checked_pending, finite_in, without_luck
from kgdet.acquisition.lead import Optimum, climb
from kgdet.acquisition.posterior_formula import PosteriorFormula
from kgdet.gp.correlation import is_near
from kgdet.gp.data import Data, Observations
from kgdet.models import any_model
from kgdet.models.draws import Belief
from kgdet.models.memo import Memo
from kgdet.policy.joint import JointDraws, JointNormal
from kgdet.policy.optimum import EVERY, check_schedule, least_gain
from kgdet.policy.score import average
from kgdet.support.storage import public

Level = float | Tensor

# The keywords of BoTorch's own classes that set what this one sets for itself.
_UNUSED = {"eta", "fat", "tau_max", "tau_relu", "prune_baseline", "cache_root"}
_UNUSED |= {"marginalize_dim", "incremental"}
# This lifts a batch that holds a real gain above any that does not.
_PRECEDENCE = 200.0
# L-BFGS-B stops on a small relative gain. From this level that is a gain of 0.001 in a logarithm,
# where it would otherwise polish a rank until its iterations ran out. Float32 has no such room.
_LEVEL = 5e5
# By so many deviations the optimum keeps within its limits. The mean alone ends just outside.
_KEPT_DEVIATIONS = 1.0
# In a batch the gain counts as this times ln(gain + a small one). The plain logarithm has so sharp
# a peak that a joint search would crawl.
_WEIGHT, _SMALL_GAIN = 10.0, 0.1
# The gain that earns the optimum a point, where that is cheap or where the model has many digits:
# in a batch, and with a formula of smooth outputs.
_SLIGHT_GAIN = 1e-8


class _Turn(NamedTuple):
    """What a step for the model's optimum needs."""

    incumbent: Tensor
    known: Data | None
    optimum: Optimum | None
    expected: Tensor  # the incumbent once the optimum has given its mean


@public
class qAlternatingKGCP(Storable, MCAcquisitionFunction):
    """Takes the place of `qLogExpectedImprovement` or `qLogNoisyExpectedImprovement`.

    It scores `batch × q × d` points by the logarithm of their joint knowledge gradient. Like
    `AlternatingKGCP`, it now and then gives one point of the batch to the model's optimum, if that
    promises a real gain. The value then only ranks. While nothing is feasible, the score is the
    log probability that one of the points is.

        acquisition = qAlternatingKGCP(model, objective=objective, constraints=[limit])
        batch, _ = optimize_acqf(acquisition, bounds, q=4, num_restarts=10, raw_samples=512)

    Args:
        model: Any BoTorch model.
        best_f: The best feasible value so far. By default, the best feasible mean at `X_baseline`,
            which with noise is a plug-in. A matrix in this place is `X_baseline`.
        sampler: Draws from the posterior. By default, 256 quasi-random draws.
        objective: Maps draws of the outputs to the value to maximise.
        posterior_transform: Is applied before `objective` and `constraints`.
        X_pending: `m × d` points that are being evaluated. They join every batch.
        constraints: Functions of the draws, each of which is at most zero where it is met.
        X_baseline: The `n × d` points that could be recommended. By default, the training inputs.
        every: With n training and pending points, it leads to the optimum if any of n … n + q − 1
            is a multiple of this. None means never.
        remaining: The evaluations left, this batch included. A batch that holds any of the last 3
            leads to the optimum.
        maximize: Whether larger values of the objective are better.
        penalty: The loss from recommending an infeasible point. By default, the objective's range
            over the baseline.
        tuning: BoTorch's `eta`, `fat`, `tau_max`, `tau_relu`, `prune_baseline`, `cache_root`,
            `marginalize_dim` and `incremental` are accepted, and have no effect.
    """

    best_f: Tensor
    penalty: Tensor
    unit: Tensor
    sizes: Tensor
    X_baseline: Tensor | None
    X_pending: Tensor | None  # type: ignore[assignment]  # BoTorch too stores None

    _log = True
    _default_sample_shape = torch.Size([256])

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None = None,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        constraints: Sequence[Callable[[Tensor], Tensor]] | None = None,
        *,
        X_baseline: Tensor | None = None,
        every: int | None = EVERY,
        remaining: int | None = None,
        maximize: bool = True,
        penalty: float | Tensor | None = None,
        **tuning: Any,
    ) -> None:
        if unknown := sorted(tuning.keys() - _UNUSED):
            raise TypeError(f"qAlternatingKGCP takes no {unknown[0]}: see help(qAlternatingKGCP).")
        check_schedule(every, remaining)
        PosteriorFormula.check(objective, constraints)
        super().__init__(model, sampler, objective, posterior_transform, X_pending)
        self.constraints = list(constraints) if constraints else None
        self.every, self.remaining, self.maximize = every, remaining, maximize
        if isinstance(best_f, Tensor) and best_f.dim() > 1 and not _is_by_data_set(best_f, model):
            if X_baseline is not None:
                raise ValueError("best_f is a matrix, and so a second X_baseline: give only one.")
            best_f, X_baseline = None, best_f
        if X_baseline is None and best_f is None:
            X_baseline = any_model.training_inputs(model, "best_f or X_baseline")
        elif X_baseline is None and constraints and penalty is None:
            X_baseline = any_model.training_inputs(model, "penalty or X_baseline")
        elif X_baseline is None and not any_model.trains_elsewhere(model):
            X_baseline = any_model.shown_inputs(model)
        if X_baseline is not None and (X_baseline.dim() < 2 or not X_baseline.numel()):
            raise ValueError(
                f"X_baseline has shape {tuple(X_baseline.shape)}: give n × d, with n of 1 or more."
            )
        # Autograd cannot save what was made in inference mode.
        with torch.inference_mode(False), torch.no_grad():
            self.register_buffer("X_baseline", None if X_baseline is None else X_baseline.clone())
            self._register_levels(best_f, penalty)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Add these `m × d` points to every batch."""
        self.X_pending = checked_pending(X_pending)

    # The decorator's type admits no subclass, and its check of shapes no batch of ensembles.
    @t_batch_mode_transform(assert_output_shape=False)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        least = least_gain(self._count(), self.every, self.remaining, q=X.shape[-2])
        if least is None or not self.best_f.isfinite().any():
            return finite_in(self._score(X), X.dtype)
        if X.shape[-2] > 1 or not self._formula().is_plain:
            least = min(least, _SLIGHT_GAIN)
        return finite_in(self._ranks(X, least), X.dtype)

    def _score(self, X: Tensor) -> Tensor:
        outcomes, incumbent = self._outcomes(self._with_pending(X)), self._incumbent()
        return self._averaged(outcomes.log_score(incumbent, self.penalty))

    def _ranks(self, X: Tensor, least: float) -> Tensor:
        """Rank batches by the gain that their first point promises, and by what the rest teach."""
        sources = [self.best_f, self.X_pending, self.X_baseline, *self.model.parameters()]
        turn = self._memo.get(sources, partial(self._turn, least), key=least)
        incumbent, known, optimum, expected = turn
        x, q = X[..., :1, :], X.shape[-2]
        outcomes: JointDraws | JointNormal
        others: JointDraws | JointNormal
        if optimum is None:
            outcomes = others = self._outcomes(self._with_pending(X))
            otherwise = self._averaged(outcomes.log_score(self._incumbent(), self.penalty))
        else:
            # The others reckon with the optimum itself, and so cannot push the first point off it.
            batch = self._with_pending(torch.cat([x, optimum.nearest(x), X[..., 1:, :]], -2))
            outcomes = self._prospects(batch if q > 1 else x)
            others = outcomes.after_first()
        gain = self._averaged(outcomes.log_promise(incumbent, least / 10))
        promising = gain > math.log(least)
        if known is not None:
            promising = promising & ~is_near(known.scale(x), known.X).squeeze(-1)
        if optimum is None and not promising.any():
            return otherwise
        rest = torch.full_like(gain, _LEVEL if X.dtype == torch.float64 else 0.0)
        if q > 1:
            gain = _WEIGHT * torch.logaddexp(gain, torch.full_like(gain, math.log(_SMALL_GAIN)))
            shares = others.log_shares(expected, self.penalty)[..., 1:q]
            rest = rest + self._averaged(shares.mean(-1))
        if optimum is not None:
            otherwise = rest + optimum.lead(x, self._averaged(outcomes.log_spread()))
            if q > 1:  # a step up, where the gain begins, would stall the others' line search
                return otherwise + gain
        return torch.where(promising, _PRECEDENCE + gain + rest, otherwise)

    def _turn(self, least: float) -> _Turn:
        incumbent = self._incumbent()
        if self.X_pending is not None:
            incumbent = incumbent.maximum(self._one_by_one(self.X_pending).best_feasible())
        trained = (
            None if any_model.trains_elsewhere(self.model) else any_model.shown_inputs(self.model)
        )
        points = [X for X in (self.X_baseline, trained, self.X_pending) if X is not None]
        if not points:
            return _Turn(incumbent, None, None, incumbent)
        X = reduce(any_model.beside, points)
        known = Data.scaled(Observations(X, X[..., 0]))
        if incumbent.dim() > is_ensemble(self.model) or X.dim() > 2:  # several data sets
            return _Turn(incumbent, known, None, incumbent)

        def promise(x: Tensor) -> Tensor:
            prospects = self._prospects(x.unsqueeze(-2))
            return self._averaged(prospects.log_promise(incumbent, least / 10))

        def margins(x: Tensor) -> Tensor:
            found = self._prospects(x.unsqueeze(-2)).margins(incumbent, _KEPT_DEVIATIONS)
            return found.mean(-2) if is_ensemble(self.model) else found

        if (
            x := climb(promise, margins, X, known, least, any_model.categories(self.model))
        ) is None:
            return _Turn(incumbent, known, None, incumbent)
        log_spread = self._averaged(self._prospects(x).log_spread())
        expected = incumbent.maximum(self._one_by_one(x).best_feasible())
        optimum = Optimum.at(x, X, known, log_spread, promise(x), self._formula().is_plain)
        return _Turn(incumbent, known, optimum, expected)

    def _register_levels(self, best_f: Level | None, penalty: Level | None) -> None:
        """Keep the best value, the penalty and the scale of the objective and the constraints."""
        formula, number = self._formula(), partial(any_model.number_for, self.model)
        best, loss = (
            None if level is None else _with_members(number(level), self.model)
            for level in (best_f, penalty)
        )
        if best is not None and not (best.isfinite() | (formula.sign * best == -math.inf)).all():
            raise ValueError(f"best_f is {best.tolist()}: give a finite number, or None.")
        if loss is not None and not (loss.isfinite() & (loss > 0)).all():
            raise ValueError(f"penalty is {penalty!r}: use a positive number, or None.")
        self.register_buffer("unit", number(1.0))
        self.register_buffer("sizes", number([1.0] * len(self.constraints or ())))
        if self.X_baseline is not None:
            baseline = self._one_by_one(self.X_baseline)
            found = formula.value(baseline.best_feasible())
            if best is not None and any_model.reinterpolated(self.model) is not self.model:
                best = without_luck(best, found, self.maximize, is_ensemble(self.model))
            best = found if best is None else best.where(found.isfinite(), found)
            loss = baseline.extent() if loss is None else loss
            self.unit, self.sizes = baseline.scales()
        self.register_buffer("best_f", best)
        self.register_buffer("penalty", self.unit if loss is None else loss)

    def _incumbent(self) -> Tensor:
        return self._formula().latent(self.best_f)

    def _with_pending(self, X: Tensor) -> Tensor:
        return X if self.X_pending is None else any_model.beside(X, self.X_pending)

    def _one_by_one(self, X: Tensor) -> JointDraws:
        """Return the outcomes at `… × n × d` points, with no covariance between them."""
        padding = len(_sets(self.model)) + 2 - X.dim()
        points = X[(None,) * max(padding, 0)].movedim(-2, 0).unsqueeze(-2)
        return self._outcomes(points).as_one_batch()

    def _prospects(self, X: Tensor) -> JointDraws | JointNormal:
        """Return the outcomes, without draws if they are normal."""
        formula = self._formula()
        belief = formula.belief(X)
        if formula.is_plain and (normal := belief.normal()) is not None:
            return JointNormal(formula.sign * normal[0], normal[1], self.unit)
        return formula.outcomes(belief, self._sampler(belief), X, self.unit, self.sizes)

    def _outcomes(self, X: Tensor) -> JointDraws:
        formula = self._formula()
        belief = formula.belief(X)
        return formula.outcomes(belief, self._sampler(belief), X, self.unit, self.sizes)

    def _sampler(self, belief: Belief) -> MCSampler:
        if self.sampler is None:
            self.sampler = belief.default_sampler(self._default_sample_shape)
        return self.sampler

    def _formula(self) -> PosteriorFormula:
        parts = self.posterior_transform, self.objective, self.constraints
        return PosteriorFormula(any_model.reinterpolated(self.model), *parts, self.maximize)

    def _count(self) -> int:
        """Return the number of training and pending points."""
        shown = [any_model.shown_inputs(member) for member in any_model.members(self.model)]
        trained = [X.shape[-2] for X in shown if X is not None]
        given = 0 if self.X_baseline is None else self.X_baseline.shape[-2]
        pending = 0 if self.X_pending is None else self.X_pending.shape[-2]
        return max(trained, default=given) + pending

    def _averaged(self, scores: Tensor) -> Tensor:
        if not is_ensemble(self.model):
            return scores
        return average(scores.unsqueeze(-1), log=True).squeeze(-1)

    @cached_property
    def _memo(self) -> Memo[_Turn]:
        return Memo()


def _sets(model: Model) -> torch.Size:
    """Return the model's batch shape, without an ensemble's members."""
    shapes = []
    for member in any_model.members(model):
        try:
            shape = member.batch_shape
        except NotImplementedError:
            continue
        shapes.append(shape[:-1] if is_ensemble(member) else shape)
    return max(shapes, key=len, default=torch.Size())


def _is_by_data_set(best_f: Tensor, model: Model) -> bool:
    return best_f.shape == _sets(model)


def _with_members(level: Tensor, model: Model) -> Tensor:
    """Let an ensemble's members share a number that is given for each data set."""
    by_set = 0 < level.dim() <= len(_sets(model))
    return level.unsqueeze(-1) if by_set and is_ensemble(model) else level
