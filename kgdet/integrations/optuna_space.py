"""The space of an Optuna study, which shows itself only as its trials suggest parameters."""

import math
import zlib
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from kgdet.integrations.optuna_trials import Values, error_of, values_of, variable_of
from kgdet.records.doubts import judged, worth_a_try
from kgdet.records.record import Record
from kgdet.space.variables import Variable
from kgdet.support.arguments import needs_extra

with needs_extra("optuna"):
    from optuna.trial import FrozenTrial, TrialState

Branch = frozenset[tuple[str, float]]  # the names and values of the parameters suggested so far
Draw = Callable[[str, Variable], float]
_SCANNED = 1000  # open values to choose the nearest from; with more, a repeat is rare anyway
_DEALT, _DRAWN = 32, 256  # so many trials in a row get distinct values, out of so many draws


def draw(seed: int, number: int, name: str, variable: Variable) -> float:
    """Return a random value that is always the same for this seed, trial and parameter.

    Successive trials draw without replacement, since they may run at once.
    """
    block, place = divmod(number, int(min(variable.levels, _DEALT)))
    rng = np.random.default_rng([seed, block, zlib.crc32(name.encode())])
    values = [*dict.fromkeys(variable.spread(rng.random(_DRAWN)).tolist())]
    return float(values[place % len(values)])


class Tree:
    """The branches that trials have taken through their discrete parameters.

    Which parameter comes next, and its range, may depend on those before it. So the product of the
    latest ranges does not say whether any point is left, and this does. Once no new point is left,
    the failures that deserve another try are open again.

    Args:
        trials: In order.
        held: The values that are not the sampler's to choose.
    """

    def __init__(self, trials: list[FrozenTrial], held: Values) -> None:
        self._next: dict[Branch, tuple[str, Variable]] = {}
        self._held = held
        self._endless: set[Branch] = set()  # those that go on with a real parameter
        paths = [(trial, end) for trial in trials if (end := self._follow(trial))]
        # Any other trial may have been cut short, and then says nothing of the rest of its branch.
        # But until one works again its end is closed too, or a study could fail there for ever.
        whole = {frozenset(t.params) for t in trials if t.state == TrialState.COMPLETE}
        worked = max((t.number for t in trials if not error_of(t)), default=math.inf)
        ends = [
            (t, end)
            for t, end in paths
            if frozenset(t.params) in whole
            or (t.state.is_finished() and t.number > worked and end not in self._endless)
        ]
        self._leaves = {end for _, end in ends}
        if self.used_up():
            self._leaves -= _to_try_again(ends)

    def used_up(self, branch: Branch = frozenset()) -> bool:
        if branch not in self._next:
            return branch in self._leaves
        return next(self._open_values(branch, *self._next[branch]), None) is None

    def count(self, branch: Branch = frozenset()) -> int:
        """Return how many points a branch that is used up holds."""
        if branch not in self._next:
            return 1
        name, variable = self._next[branch]
        return sum(self.count(branch | {(name, value)}) for value in self._values(name, variable))

    def steer(self, values: Values, draw: Draw) -> Values:
        """Return the proposal, changed where it leads out of a range or into a used-up branch.

        `draw` gives what the trial will be offered for a parameter that the proposal lacks.
        """
        steered, branch = dict(values), Branch()
        while branch in self._next:
            name, variable = self._next[branch]
            value = values[name] if name in values else draw(name, variable)
            steered[name] = self._open(branch, name, variable, value)
            branch |= {(name, steered[name])}
        return {name: steered[name] for name in values}

    def steer_next(self, trial: FrozenTrial, name: str, variable: Variable, value: float) -> float:
        """Do the same for the next parameter of a running trial."""
        return self._open(Branch(values_of(trial).items()), name, variable, value)

    def _open(self, branch: Branch, name: str, variable: Variable, value: float) -> float:
        """Return the value if it may lead to a new point, or else the nearest one that does."""
        if name in self._held or variable.levels == math.inf:
            return self._held.get(name, value)
        if variable.contains(value) and not self.used_up(branch | {(name, value)}):
            return value
        others = islice(self._open_values(branch, name, variable), _SCANNED)
        return min(others, key=lambda other: abs(other - value), default=value)

    def _open_values(self, branch: Branch, name: str, variable: Variable) -> Iterator[float]:
        return (v for v in self._values(name, variable) if not self.used_up(branch | {(name, v)}))

    def _values(self, name: str, variable: Variable) -> Iterator[float]:
        if name in self._held:
            return iter([self._held[name]])
        return map(variable.value, range(int(variable.levels)))

    def _is_finite(self, name: str, variable: Variable) -> bool:
        return name in self._held or variable.levels < math.inf

    def _follow(self, trial: FrozenTrial) -> Branch | None:
        """Note the trial's path, and return where it ends, or None at a real parameter."""
        branch = Branch()
        for name, value in values_of(trial).items():
            variable, known = variable_of(trial.distributions[name]), self._next.get(branch)
            if known is not None and known[0] == name and known[1] != variable:
                self._revise(known, variable)
            if not self._is_finite(name, variable):
                self._endless.add(branch)
                return None
            self._next[branch] = name, variable
            branch |= {(name, value)}
        return branch

    def _revise(self, known: tuple[str, Variable], new: Variable) -> None:
        """Follow a range that the user changed. If it differed by branch, each shows it anew."""
        stale = {branch: each for branch, each in self._next.items() if each[0] == known[0]}
        uniform = all(each == known for each in stale.values())
        for branch in stale:
            del self._next[branch]
            if uniform and self._is_finite(known[0], new):
                self._next[branch] = known[0], new


def _to_try_again(ends: list[tuple[FrozenTrial, Branch]]) -> set[Branch]:
    """Return the ends whose failures are suspect, or were disproved, by the rule of `streaks`."""
    points = {end: (float(i),) for i, (_, end) in enumerate(ends)}
    results = [(points[end], error_of(t)) for t, end in ends if t.state.is_finished()]
    log = [Record(point, None if error else (0.0,), error) for point, error in results]
    log = judged(log, setups=(), rerun=lambda point: point)
    running = [points[end] for t, end in ends if not t.state.is_finished()]
    settled = {record.point for record in log if not record.aside} - {*worth_a_try(log, running)}
    return {end for end, point in points.items() if point not in settled and point not in running}
