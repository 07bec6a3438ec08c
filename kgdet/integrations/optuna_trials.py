"""What the trials of an Optuna study still say, since its objective may be edited between them."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from kgdet.records.doubts import NO_CAUSE
from kgdet.space.variables import Choice, Integer, Real, Variable
from kgdet.support.arguments import needs_extra

with needs_extra("optuna"):
    from optuna.distributions import (
        BaseDistribution,
        CategoricalDistribution,
        FloatDistribution,
        IntDistribution,
    )
    from optuna.trial import FrozenTrial, TrialState

Distributions = dict[str, BaseDistribution]
Values = dict[str, float]  # of parameters, in Optuna's internal representation


@dataclass(frozen=True)
class Evidence:
    """A study's trials, sorted by whether they are of today's objective.

    Attributes:
        everything: All of them, in order.
        trials: Those that are.
        constraints: The names of those in force.
    """

    everything: list[FrozenTrial]
    trials: list[FrozenTrial]
    constraints: list[str]

    @classmethod
    def of(cls, trials: list[FrozenTrial], *, numbered: bool) -> "Evidence":
        """`numbered` is whether a `constraints_func` gives "0", "1", … to every trial."""
        recent = _since_last_edit(trials)
        constraints, unjudged = _constraints_in_force(recent, numbered)
        return cls(trials, [t for t in recent if t.number not in unjudged], constraints)


def variable_of(distribution: Any) -> Variable:
    """Return the variable whose values are the distribution's internal representation."""
    if isinstance(distribution, CategoricalDistribution):
        return _choice(len(distribution.choices))  # they may be lists, which have no hash
    return _range(distribution)


# Each step asks for these, of every parameter of every trial.


@lru_cache(maxsize=1024)
def _choice(count: int) -> Choice:
    return Choice(range(count))


@lru_cache(maxsize=1024)
def _range(distribution: Any) -> Variable:
    kind = Integer if isinstance(distribution, IntDistribution) else Real
    return kind(distribution.low, distribution.high, bool(distribution.log), step=distribution.step)


def internal(distribution: Any, value: Any) -> float:
    number = float(distribution.to_internal_repr(value))
    if isinstance(distribution, FloatDistribution) and distribution.step:
        # Other samplers leave 0.30000000000000004 for the step 0.3.
        return variable_of(distribution).admit(number, "A parameter")
    return number


def values_of(trial: FrozenTrial) -> Values:
    return {name: internal(d, trial.params[name]) for name, d in trial.distributions.items()}


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    if hasattr(trial, "constraints"):
        return trial.constraints
    stored = trial.system_attrs.get("constraints") or ()  # Optuna 4
    return {str(i): g for i, g in enumerate(stored)}


def error_of(trial: FrozenTrial) -> str | None:
    """Return why a finished trial gave no result, or None if it gave one."""
    if trial.state != TrialState.COMPLETE:
        return "pruned" if trial.state == TrialState.PRUNED else NO_CAUSE  # Optuna keeps none
    is_finite = all(map(math.isfinite, trial.values))
    return None if is_finite and math.inf not in constraints_of(trial).values() else "not finite"


def latest_ranges(trials: list[FrozenTrial]) -> Distributions:
    """Return the last range of each parameter that has varied, even if it is now a single value."""
    latest: Distributions = {}
    varied = set()
    for trial in trials:
        for name, distribution in trial.distributions.items():
            if not distribution.single() or latest.get(name, distribution) != distribution:
                varied.add(name)
            latest[name] = distribution
    return {name: latest[name] for name in sorted(varied)}


def _since_last_edit(trials: list[FrozenTrial]) -> list[FrozenTrial]:
    """Leave out the trials from before a parameter came or went, which were of another function.

    A conditional parameter looks like that too, but only until trials with and without it mix.
    """
    complete, cut = [trial for trial in trials if trial.state == TrialState.COMPLETE], -1
    for name in latest_ranges(trials):
        having = [t.number for t in trials if name in t.params]
        lacking = [t.number for t in complete if name not in t.params]
        if lacking and (lacking[-1] < having[0] or having[-1] < lacking[0]):
            cut = max(cut, min(lacking[-1], having[-1]))
    return [trial for trial in trials if trial.number > cut]


def _constraints_in_force(trials: list[FrozenTrial], numbered: bool) -> tuple[list[str], set[int]]:
    """Return the constraints in force, and the numbers of the trials that they have not judged.

    Optuna takes a constraint that a trial did not set as met. That is true only if later trials of
    its branch go without it too. Otherwise it was added since, and its value is unknown.
    """
    results = [(t, constraints_of(t)) for t in trials if not error_of(t)]
    names, unjudged = [], set()
    for name in sorted({name for _, limits in results for name in limits}):
        rows = [row for row, (_, limits) in enumerate(results) if name in limits]
        earlier, later = results[: rows[0]], results[rows[0] :]
        if numbered and name.isdigit():
            unjudged |= {t.number for t, limits in results if name not in limits}
        elif rows[-1] - rows[0] + 1 == len(rows) < len(later):  # it was removed
            unjudged |= {t.number for t, limits in later if limits.get(name, 0) > 0}
            continue
        else:
            exempt = {_branch(t) for t, limits in later if name not in limits}
            bound = {_branch(t) for t, limits in later if name in limits} - exempt
            unjudged |= {t.number for t, _ in earlier if not exempt or _branch(t) in bound}
        names.append(name)
    return names, unjudged


def _branch(trial: FrozenTrial) -> frozenset[tuple[str, Any]]:
    """Return the parameters that a trial used, with the values of the categorical ones."""
    return frozenset(
        (name, value if isinstance(trial.distributions[name], CategoricalDistribution) else None)
        for name, value in values_of(trial).items()
    )
