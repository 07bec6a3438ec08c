"""What an experiment found, and how it was run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from kgdet.experiments import statistics
from kgdet.experiments.arm import Arm
from kgdet.experiments.statistics import Interval, mean_interval
from kgdet.support.arguments import needs_extra
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy
from kgdet.support.storage import opened, public, stamped

if TYPE_CHECKING:
    import pandas

_TENSORS = ("X", "y", "g", "model_y")
_CURVE_COLUMNS = ("measure", "policy", "replicate", "evaluations", "value")
_SETTINGS = ("maximize", "optimum", "start_size", "budget")


class Course(NamedTuple):
    """One arm's evaluations so far, in the user's units, with a row for each replicate.

    Attributes:
        X: The `n × d` points.
        Y: Their `n × (1 + k)` values.
        model_y: In column i, the value at the optimum of the model of i points; NaN if not known.
    """

    X: Tensor
    Y: Tensor
    model_y: Tensor

    @property
    def n(self) -> int:
        return self.X.shape[1]

    def up_to(self, n: int) -> "Course":
        return Course(self.X[:, :n], self.Y[:, :n], self.model_y[:, : n + 1])


class Parts(NamedTuple):
    """An arm's fields. A pickle holds no code, so there a class or function is a text in <>."""

    policy: Any
    model: Any
    num_samples: int | None
    batched: bool = False

    @classmethod
    def of(cls, arm: Arm) -> "Parts":
        return cls(
            arm.policy, arm.model, arm.num_samples and int(arm.num_samples), bool(arm.batched)
        )

    def as_text(self) -> "Parts":
        return self._replace(policy=_as_text(self.policy), model=_as_text(self.model))

    def model_name(self) -> str:
        samples = f" with {self.num_samples} samples" if self.num_samples else ""
        return _as_text(self.model).strip("<>") + samples


@dataclass(frozen=True)
class Recipe:
    """The arguments that a result does not show. `function` is the name of a test function."""

    arms: dict[Any, Parts]
    function: str | None
    bounds: list[tuple[float, float]]
    seed: int
    track_model: bool
    q: int = 1

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"arms": {k: tuple(v.as_text()) for k, v in self.arms.items()}}

    @classmethod
    def opened(cls, stored: dict[str, Any]) -> "Recipe":
        return replace(cls(**stored), arms={k: Parts(*v) for k, v in stored["arms"].items()})


def is_left_out(part: Any) -> bool:
    return isinstance(part, str) and part.startswith("<")


def _as_text(part: Any) -> str:
    if isinstance(part, str):
        return part
    return f"<{part.__name__}>" if isinstance(part, type) else "<a function>"


@public
class Experiment:
    """Every replicate of every policy, as `experiment` returns them.

    Printing it gives each policy's median and mean, each with its 95% interval. It gives the same
    for the difference of each two policies, paired by replicate, with the first one's wins and
    losses and the p of Wilcoxon's signed-rank test. There are two measures: the best value
    evaluated, and the true value at the model's optimum. If `optimum` is known they become their
    shortfalls from it, the regret and the opportunity cost. With constraints only feasible points
    count, and a replicate with none has an infinite measure. It can be pickled, and carried on as
    the `x0` of `experiment`.

    Attributes:
        X: For each label, the `replicates × budget × d` points.
        y: For each label, the `replicates × budget` values.
        g: For each label, the `replicates × budget × k` values of the constraints.
        model_y: For each label, the true value at the model's optimum: `replicates × 1`, or with
            `track_model` a column for each count of evaluations from `start_size` on. It is NaN
            where an error or a second Ctrl-C came before the evaluation, or a step was not tracked.
            It is infinite where that optimum is not feasible.
        maximize: Whether larger values are better.
        optimum: The best value that `f` can take, or None. For a `GaussianSample`, a tensor with
            one for each replicate.
        start_size: The points in each replicate's start.
        budget: The evaluations asked for. After Ctrl-C, `X` and `y` hold fewer.

    Example:
        >>> e = kgdet.experiment(kgdet.problems.Branin(), None, 20)
        >>> print(e)
        >>> e.y["kgcp"].amin(dim=1)  # each replicate's best value
    """

    def __init__(
        self,
        X: Mapping[Any, Tensor],
        y: Mapping[Any, Tensor],
        model_y: Mapping[Any, Tensor],
        *,
        maximize: bool,
        optimum: float | Tensor | None,
        start_size: int,
        budget: int,
        g: Mapping[Any, Tensor] | None = None,
        recipe: Recipe | None = None,
    ) -> None:
        self.X, self.y, self.model_y = dict(X), dict(y), dict(model_y)
        self.g = dict(g or {label: v.new_zeros(*v.shape, 0) for label, v in self.y.items()})
        self.maximize = bool(maximize)
        self.optimum = optimum if isinstance(optimum, Tensor | None) else float(optimum)
        self.start_size, self.budget, self.recipe = int(start_size), int(budget), recipe

    def to_frame(self, curves: bool = False) -> "pandas.DataFrame":
        """Return what printing shows, with a row for each measure and each policy or pair.

        The columns are measure, policy, minus, mean, low, high, median, median_low, median_high,
        wins, losses and p. A row with a label under `minus` is a paired difference. If Ctrl-C cut
        the experiment short, a column `interrupted_after` gives its evaluations.

        Args:
            curves: Return the measures themselves instead, in the columns measure, policy,
                replicate, evaluations and value.
        """
        with needs_extra("notebooks"):
            import pandas
        if curves:
            return pandas.DataFrame(self._curve_rows(), columns=[*_CURVE_COLUMNS])
        frame = pandas.DataFrame(self.rows(), columns=list(statistics.Summary._fields))
        frame = frame.astype({"wins": float, "losses": float, "p": float})
        return frame.assign(interrupted_after=self.evaluations) if self.interrupted else frame

    def _curve_rows(self) -> list[tuple[Any, ...]]:
        after_last = self.evaluations + 1
        return [
            (measure, label, replicate, count, value)
            for measure, curves in self.measures().items()
            for label, values in curves.items()
            for replicate, curve in enumerate(values.tolist())
            for count, value in enumerate(curve, after_last - len(curve))
        ]

    # The loop, the plot and the benchmarks read what follows. It is not public.

    @classmethod
    def of(cls, courses: dict[Any, Course], recipe: Recipe, **settings: Any) -> "Experiment":
        X, y, g, model_y = {}, {}, {}, {}
        for label in recipe.arms:
            course, start = courses[label], settings["start_size"]
            first = start if recipe.track_model else max(course.n, start)
            X[label], model_y[label] = course.X.clone(), course.model_y[:, first:].clone()
            y[label], g[label] = course.Y[..., 0].clone(), course.Y[..., 1:].clone()
        return cls(X, y, model_y, g=g, recipe=recipe, **settings)

    def course(self, label: Any) -> Course:
        X, known = self.X[label], self.model_y[label]
        unknown = known.new_full((len(X), X.shape[1] + 1 - known.shape[1]), math.nan)
        Y = torch.cat([self.y[label].unsqueeze(-1), self.g[label]], -1)
        return Course(X, Y, torch.cat([unknown, known], -1))

    def feasible_y(self, label: Any) -> Tensor:
        """Return the values, with the worst of all where a point is not feasible."""
        return self.y[label].where(
            (self.g[label] <= 0).all(-1), -math.inf if self.maximize else math.inf
        )

    @property
    def sign(self) -> int:
        """1 if larger measures are better, and otherwise −1."""
        return 1 if self.maximize and self.optimum is None else -1

    @property
    def interrupted(self) -> bool:
        return self.evaluations < self.budget

    @property
    def replicates(self) -> int:
        return len(next(iter(self.y.values())))

    @property
    def evaluations(self) -> int:
        """How many every arm has. Only in a checkpoint may some have more."""
        return min(y.shape[1] for y in self.y.values())

    def heading(self) -> str:
        replicates, done = self.replicates, self.evaluations
        length = f"{done}" if done == self.budget else f"{done} of {self.budget}"
        return (
            f"{replicates} replicate{'s' * (replicates != 1)}, "
            f"{'interrupted after ' * self.interrupted}{length} evaluations, "
            f"{'maximising' if self.maximize else 'minimising'}"
        )

    def measures(self) -> dict[str, dict[Any, Array]]:
        """Return each measure's `replicates × steps` curves by label. All end at the last step."""
        running_best = (np.maximum if self.maximize else np.minimum).accumulate
        best = {label: running_best(to_numpy(self.feasible_y(label)), axis=1) for label in self.y}
        model = {label: to_numpy(y) for label, y in self.model_y.items()}
        measures = {"best value": best, "value at the model's optimum": model}
        if self.optimum is not None:
            optimum = to_numpy(
                torch.as_tensor(self.optimum, dtype=torch.float64, device="cpu")
            ).reshape(-1, 1)
            measures = {
                name: {k: optimum - v if self.maximize else v - optimum for k, v in curves.items()}
                for name, curves in (("regret", best), ("opportunity cost", model))
            }
        known = {name: _known_steps(curves) for name, curves in measures.items()}
        return {
            name: {label: curve[:, -known[name] :] for label, curve in curves.items()}
            for name, curves in measures.items()
            if known[name]
        }

    def rows(self) -> list[statistics.Summary]:
        """Return the table of the last step. Until a policy has run, it compares none."""
        return [
            row
            for measure, curves in self.measures().items()
            for row in statistics.rows_of(
                measure, {k: v[:, -1] for k, v in curves.items()}, self.sign
            )
            if row.p is None or self.evaluations > self.start_size
        ]

    interval = staticmethod(mean_interval)

    @staticmethod
    def paired(first: ArrayLike, second: ArrayLike) -> Interval:
        """Return the mean of `first − second` and its 95% interval, for rows that share a start."""
        return mean_interval(statistics.differences(first, second))

    def __repr__(self) -> str:
        rows, notes = self.rows(), []
        if self.evaluations <= self.start_size:
            notes.append("No policy ran: these are the values of the start.")
        if any(row.p is not None for row in rows):
            side = "above" if self.sign > 0 else "below"
            notes.append(f"Differences are paired. An interval {side} 0 favours the first policy.")
            notes.append("Wins and losses are the first policy's, and p is the signed-rank test's.")
        if any(math.isinf(row.mean) for row in rows):
            notes.append("A replicate with no feasible point counts as infinitely bad.")
        if self.recipe is not None:
            models = {statistics.as_text(k): v.model_name() for k, v in self.recipe.arms.items()}
            each = [f"{model} for {label}" for label, model in models.items()]
            kinds = [*set(models.values())]
            notes.append(f"The model is {', '.join(kinds if len(kinds) == 1 else each)}.")
        lines = [f"Experiment: {self.heading()}", *statistics.lines_of(rows), "", *notes]
        return "\n".join(lines).rstrip()

    def __getstate__(self) -> dict[str, Any]:
        # On the CPU, so that a machine with no GPU can open it.
        tensors = {n: {k: v.cpu() for k, v in getattr(self, n).items()} for n in _TENSORS}
        recipe = None if self.recipe is None else self.recipe.stored()
        settings = {name: getattr(self, name) for name in _SETTINGS}
        settings = {k: v.cpu() if isinstance(v, Tensor) else v for k, v in settings.items()}
        return stamped({**tensors, **settings, "recipe": recipe})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        recipe = Recipe.opened(state["recipe"]) if state["recipe"] else None
        Experiment.__init__(
            self, **{name: state[name] for name in _TENSORS + _SETTINGS}, recipe=recipe
        )


def _known_steps(curves: dict[Any, Array]) -> int:
    """Count the last steps, back to the first that holds a NaN."""
    known = ~np.isnan(np.concatenate(list(curves.values()))).any(axis=0)
    return int(np.flip(known).cumprod().sum())
