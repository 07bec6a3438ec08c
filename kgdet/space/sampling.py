"""Even samples of a region that may be a minute part of the box, by subset simulation.

A population walks at random among the points whose violation is within a level. The level falls to
that of its best fifth, again and again, until it is 0 (Au and Beck, 2001). The cost thus grows only
with the logarithm of the region's rarity. A walker is one uniform number for each free variable.
"""

import math
from collections.abc import Iterator

import numpy as np

from kgdet.space.border import Border
from kgdet.space.box import Box
from kgdet.space.rules import Rules
from kgdet.support.arrays import Array

_NEGLIGIBLE = 1e-10  # of an equation's largest term: what elimination leaves by rounding

_WALKERS, _SURVIVORS = 1000, 200
# The search gives up after this many levels in a row that each fall by less than this share.
_PATIENCE, _LEAST_FALL, _MAX_LEVELS = 3, 0.005, 100
# By then the region is under 1e-8 of the box, and following the rules' slopes is far quicker.
_LEVELS_BEFORE_SLOPES = 12
_FRESH_MOVES = 3  # enough that no two steps of a run see the same sample


class Equalities:
    """Gauss–Jordan elimination, which gives each independent equality a variable to settle.

    Attributes:
        free: The variables that no equality settles.
        settled: The others.
    """

    def __init__(self, box: Box, rules: Rules) -> None:
        self._variables, self._rules, self._conditions = box.variables, rules, box.conditions
        d = len(box.variables)
        spans = np.ptp(rules.numbers(box.draw(np.linspace(np.zeros(d), 1, 1001))), axis=0)
        levels = np.array([variable.levels for variable in box.variables], dtype=float)
        equations, pivots = rules.equations.copy(), {}
        largest = (np.abs(equations[:, :-1]) * spans).max(axis=1)
        for row, equation in enumerate(equations):
            sway = np.abs(equation[:-1]) * spans
            usable = sway > _NEGLIGIBLE * largest[row]
            if not usable.any():
                continue
            # A real can take up any remainder, and the widest does so most often. Failing that,
            # the variable with the finest steps has the best chance.
            real = usable & (levels == math.inf) & ~np.isin(range(d), [*box.conditions.parents])
            merit = (
                sway * real if real.any() else usable * levels.clip(max=2**53) / (sway + ~usable)
            )
            pivots[row] = pivot = int(merit.argmax())
            equation /= equation[pivot]
            others = np.arange(len(equations)) != row
            equations[others] -= np.outer(equations[others, pivot], equation)
        self.settled = list(pivots.values())
        self.free = [i for i in range(d) if i not in self.settled]
        self._solved = equations[list(pivots)]
        # One that binds only at times settles a free real there, if it can a conditional one.
        self._at_times: list[tuple[int, int, Array]] = []
        for column, equation in rules.conditional:
            taken = [*self.settled, *(pivot for _, pivot, _ in self._at_times)]
            reals = [i for i in np.flatnonzero(equation[:-1]).tolist() if levels[i] == math.inf]
            order = sorted(reals, key=lambda i: (i in taken, i not in box.conditions.parents))
            self._at_times += [(column, i, equation / equation[i]) for i in order[:1]]

    def __bool__(self) -> bool:
        return bool(self.settled or self._at_times)

    def complete(self, points: Array) -> Array:
        """Set the settled variables from the free ones, as nearly as their bounds and steps let."""
        if not self:
            return self._conditions.settled(points)
        points = self._conditions.settled(points).copy()
        for column, index, equation in self._at_times:
            numbers = self._rules.numbers(points)
            wanted = numbers[:, index] - equation[-1] - numbers @ equation[:-1]
            binds = ~self._rules.idle(points)[:, column]
            points[binds, index] = self._variables[index].nearest(wanted[binds])
        free = self._rules.numbers(points)[:, self.free]
        for index, equation in zip(self.settled, self._solved, strict=True):
            wanted = -equation[-1] - (free * equation[self.free]).sum(axis=1)
            points[:, index] = self._variables[index].nearest(wanted)
        return self._conditions.settled(points)


class Population:
    """Walkers spread evenly over the region. They depend on the rules alone, and on no seed.

    Attributes:
        points: Where they are. If the search failed, these are the points that came closest.
    """

    def __init__(self, box: Box, rules: Rules, equalities: Equalities) -> None:
        self._box, self._rules, self._equalities = box, rules, equalities
        self._moves = min(6 + len(equalities.free), 30)  # at each level
        self._log_settled = [i for i in equalities.settled if box.variables[i].log]
        rng = np.random.default_rng(0)
        walkers, violation = self._search(rng)
        if not violation.all():
            seeds = walkers[np.resize(np.flatnonzero(violation == 0), _WALKERS)]
            few = (violation == 0).sum() < _SURVIVORS // 2
            walkers = self._drawn_in(walkers[:_WALKERS], seeds) if few else seeds
            # Walkers take longest to forget where they began if that was round a few seeds, or if
            # a settled variable's log scale puts much of the weight in thin corners.
            moves = self._moves * (25 if few or self._log_settled else 3)
            walkers = self._walk(walkers, 0.0, moves, rng)
        self._walkers, self.points = walkers, self._points(walkers)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return allowed points, each a short walk from one of the population."""
        walkers = self._walkers[np.resize(rng.permutation(_WALKERS), count)]
        return self._points(self._walk(walkers, 0.0, _FRESH_MOVES, rng, guides=self._walkers))

    def _search(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return walkers and their violations, once enough are allowed or there is no more hope."""
        d = len(self._equalities.free)
        walkers, level, stalls = rng.random((_WALKERS, d)), np.inf, 0
        for count in range(_MAX_LEVELS):
            violation = self._violation(self._points(walkers))
            previous, level = level, _next_level(violation, level)
            stalls = 0 if level < (1 - _LEAST_FALL) * previous else stalls + 1
            if level == 0:
                break
            if count == _LEVELS_BEFORE_SLOPES or stalls > _PATIENCE:
                walkers = np.vstack([walkers, *self._centres(walkers[violation.argsort()[:3]])])
                violation = self._violation(self._points(walkers))
                conclusive = not self._box.discrete and self._rules.graded.all()
                if conclusive or stalls > _PATIENCE or not violation.all():
                    break
            survivors = walkers[np.resize(np.flatnonzero(violation <= level), _WALKERS)]
            walkers = self._walk(survivors, level, self._moves, rng)
            if stalls:
                walkers = np.vstack([walkers, _patterns(5 * _WALKERS, d, rng)])
        return walkers, self._violation(self._points(walkers))

    def _centres(self, walkers: Array) -> Iterator[Array]:
        """Move each walker's reals as deep into the region as the slopes lead, until one is in."""
        box, free = self._box, self._equalities.free
        real = [place for place, index in enumerate(free) if box.variables[index].levels == np.inf]
        columns = np.searchsorted(box.groups, free)[real]
        for walker, row in zip(walkers, box.encode(self._points(walkers)), strict=True):
            walker[real] = Border(box, self._rules).centre(row)[columns]
            yield walker
            if not self._violation(self._points(walker[None])):
                return

    def _drawn_in(self, walkers: Array, seeds: Array) -> Array:
        """Halve each walker's way to its seed until it is allowed, which keeps their shape."""
        drawn, rows = seeds.copy(), np.arange(len(seeds))
        for share in 0.5 ** np.arange(1, 50):
            trials = seeds[rows] + share * (walkers - seeds)[rows]
            allowed = self._violation(self._points(trials)) == 0
            drawn[rows[allowed]], rows = trials[allowed], rows[~allowed]
        return drawn

    def _points(self, walkers: Array) -> Array:
        unit = np.zeros((len(walkers), len(self._box.variables)))
        unit[:, self._equalities.free] = walkers
        return self._equalities.complete(self._box.draw(unit))

    def _violation(self, points: Array) -> Array:
        return np.minimum(self._rules.violations(points), 1e300).sum(axis=1)

    def _density(self, points: Array) -> Array:
        """Return the log weight that keeps a settled variable even on its log scale, too."""
        return -np.log(points[:, self._log_settled]).sum(axis=1)

    def _walk(
        self,
        walkers: Array,
        level: float,
        moves: int,
        rng: np.random.Generator,
        guides: Array | None = None,
    ) -> Array:
        """Make Metropolis moves within the level, in steps that the guides or the walkers shape."""
        walkers = walkers.copy()
        density = self._density(self._points(walkers))
        for _ in range(moves):
            trials = walkers + _steps(len(walkers), walkers if guides is None else guides, rng)
            rows = np.flatnonzero(((trials >= 0) & (trials <= 1)).all(axis=1))
            points = self._points(trials[rows])
            new_density = self._density(points)
            likely = new_density - density[rows] >= -rng.exponential(size=len(rows))
            taken = likely & (self._violation(points) <= level)
            walkers[rows[taken]], density[rows[taken]] = trials[rows[taken]], new_density[taken]
        return walkers


def _next_level(violation: Array, level: float) -> float:
    """Return the violation of the last survivor, or on a plateau the next one below it."""
    candidate = np.partition(violation, _SURVIVORS)[_SURVIVORS]
    below = violation[violation < level]
    return candidate if candidate < level or not len(below) else below.max()


def _steps(count: int, guides: Array, rng: np.random.Generator) -> Array:
    """Return symmetric random steps of many lengths.

    Half are differences between walkers, which follow the region however thin and slanted it is
    (ter Braak, 2006). The rest move one variable, which can cross to another option or island.
    """
    d = guides.shape[1]
    first, second = rng.integers(len(guides), size=(2, count))
    steps = (guides[first] - guides[second]) * (0.5 / d) ** rng.random((count, 1))
    single = np.flatnonzero(rng.random(count) < 0.5)
    lengths = rng.uniform(-1, 1, len(single)) * 1e-6 ** (rng.random(len(single)) ** 4)
    steps[single] = 0
    steps[single, rng.integers(d, size=len(single))] = lengths
    return steps


def _patterns(count: int, d: int, rng: np.random.Generator) -> Array:
    """Return walkers that rise, fall or huddle: chance seldom does, and a verdict may ask it."""
    rising, falling, low, high, alike = rng.random((5, count // 5, d))
    shrink, centre = rng.random((2, count // 5, 1))
    huddles = [low * shrink**2, 1 - high * shrink**2, centre + (alike - centre) * shrink**2]
    return np.vstack([np.sort(rising), 1 - np.sort(falling), *huddles])
