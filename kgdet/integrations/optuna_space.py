"""The space of an Optuna study, which shows itself only as its trials suggest parameters."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

from kgdet.space.variables import Choice, Integer, Real, Variable
from kgdet.support.extras import needs_extra

with needs_extra("optuna"):
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
    from optuna.trial import FrozenTrial, TrialState

Distributions = dict[str, BaseDistribution]
Branch = frozenset[tuple[str, float]]  # the names and values of the parameters suggested so far
_SCANNED = 1000  # open values to choose the nearest from; with more, a repeat is rare anyway


@lru_cache(maxsize=1024)  # each step asks this of every parameter of every trial
def variable_of(distribution: Any) -> Variable:
    """Return the variable whose values are the distribution's internal representation."""
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    kind = Integer if isinstance(distribution, IntDistribution) else Real
    return kind(distribution.low, distribution.high, bool(distribution.log), step=distribution.step)


def bounds_of(distributions: Distributions) -> dict[str, Variable]:
    return {name: variable_of(distribution) for name, distribution in distributions.items()}


def latest_ranges(trials: list[FrozenTrial]) -> Distributions:
    latest = {name: d for trial in trials for name, d in trial.distributions.items()}
    return {name: latest[name] for name in sorted(latest) if not latest[name].single()}


def since_last_addition(trials: list[FrozenTrial]) -> list[FrozenTrial]:
    """Leave out the trials from before a parameter was added, which were of another function.

    A conditional parameter looks added too, but only until a later trial goes without it.
    """
    complete, cut = [trial for trial in trials if trial.state == TrialState.COMPLETE], -1
    for name in latest_ranges(trials):
        last_without = max((t.number for t in complete if name not in t.params), default=-1)
        if not any(name in t.params for t in trials if t.number < last_without):
            cut = max(cut, last_without)
    return [trial for trial in trials if trial.number > cut]


def repeats(params: dict[str, Any], trial: FrozenTrial) -> bool:
    """Return whether a proposal agrees with a complete trial wherever that had a choice."""
    chosen = [name for name, d in trial.distributions.items() if name in params and not d.single()]
    same = bool(chosen) and all(params[name] == trial.params[name] for name in chosen)
    return same and trial.state == TrialState.COMPLETE


class Tree:
    """The branches that trials have taken through their discrete parameters.

    Which parameter comes next, and its range, may depend on those before it. So the product of the
    latest ranges does not say whether any point is left, and this does.
    """

    def __init__(self, trials: list[FrozenTrial], complete: int | None = None) -> None:
        """`complete` is the number of a trial that is about to be marked so."""
        self._next: dict[Branch, tuple[str, BaseDistribution]] = {}
        trials = since_last_addition(trials)
        ends = [(trial, self._follow(trial)) for trial in trials]
        # Any other trial may have been cut short, and then says nothing of the rest of its branch.
        whole = {
            frozenset(trial.params)
            for trial in trials
            if trial.state == TrialState.COMPLETE or trial.number == complete
        }
        self._leaves = {end for trial, end in ends if frozenset(trial.params) in whole}

    def used_up(self, branch: Branch = frozenset()) -> bool:
        if branch not in self._next:
            return branch in self._leaves
        return next(self._open_values(branch, *self._next[branch]), None) is None

    def count(self, branch: Branch = frozenset()) -> int:
        """Return how many points a branch that is used up holds."""
        if branch not in self._next:
            return 1
        name, distribution = self._next[branch]
        return sum(self.count(branch | {(name, value)}) for value in _values(distribution))

    def steer(
        self, params: dict[str, Any], draw: Callable[[str, BaseDistribution], Any]
    ) -> dict[str, Any]:
        """Return the proposal, changed where it leads out of a range or into a used-up branch.

        `draw` gives what the trial will be offered for a parameter that the proposal lacks.
        """
        steered, branch = dict(params), Branch()
        while branch in self._next:
            name, distribution = self._next[branch]
            value = params[name] if name in params else draw(name, distribution)
            steered[name] = self._open(branch, name, distribution, value)
            branch |= {_choice(name, distribution, steered[name])}
        return {name: steered[name] for name in params}

    def steer_next(
        self, trial: FrozenTrial, name: str, distribution: BaseDistribution, value: Any
    ) -> Any:
        """Do the same for the next parameter of a running trial."""
        taken = Branch(_choice(n, d, trial.params[n]) for n, d in trial.distributions.items())
        return self._open(taken, name, distribution, value)

    def _open(self, branch: Branch, name: str, distribution: BaseDistribution, value: Any) -> Any:
        """Return the value if it may lead to a new point, or else the nearest one that does."""
        variable, choice = variable_of(distribution), _choice(name, distribution, value)
        if variable.levels == math.inf:
            return value
        if variable.contains(choice[1]) and not self.used_up(branch | {choice}):
            return value
        others = self._open_values(branch, name, distribution)
        nearest = min(islice(others, _SCANNED), key=lambda v: abs(v - choice[1]), default=None)
        return value if nearest is None else distribution.to_external_repr(nearest)

    def _open_values(
        self, branch: Branch, name: str, distribution: BaseDistribution
    ) -> Iterator[float]:
        return (v for v in _values(distribution) if not self.used_up(branch | {(name, v)}))

    def _follow(self, trial: FrozenTrial) -> Branch | None:
        """Note the trial's path, and return where it ends, or None at a real parameter."""
        branch = Branch()
        for name, distribution in trial.distributions.items():
            known = self._next.get(branch)
            if known is not None and known[0] == name and known[1] != distribution:
                self._revise(known, distribution)
            if variable_of(distribution).levels == math.inf:
                return None
            self._next[branch] = name, distribution
            branch |= {_choice(name, distribution, trial.params[name])}
        return branch

    def _revise(self, known: tuple[str, BaseDistribution], new: BaseDistribution) -> None:
        """Follow a range that the user changed. If it differed by branch, each shows it anew."""
        stale = {branch: each for branch, each in self._next.items() if each[0] == known[0]}
        uniform = all(each == known for each in stale.values())
        for branch in stale:
            del self._next[branch]
            if uniform and variable_of(new).levels < math.inf:
                self._next[branch] = known[0], new


def _values(distribution: BaseDistribution) -> Iterator[float]:
    variable = variable_of(distribution)
    return (variable.value(level) for level in range(int(variable.levels)))


def _choice(name: str, distribution: BaseDistribution, value: Any) -> tuple[str, float]:
    number = distribution.to_internal_repr(value)
    # Other samplers leave 0.30000000000000004 for the step 0.3.
    return name, variable_of(distribution).admit(number, name) if number % 1 else number
