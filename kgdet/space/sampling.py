"""Even samples of a region that may be a minute part of the box, by subset simulation.

A population walks at random among the points whose violation is within a level. The level falls to
that of its best fifth, again and again, until it is 0 (Au and Beck, 2001). The cost thus grows only
with the logarithm of the region's rarity. A walker is one uniform number for each free variable.
"""

import numpy as np

from kgdet.space.box import Box
from kgdet.space.equalities import Equalities
from kgdet.space.rules import Rules
from kgdet.support.arrays import Array

_WALKERS, _SURVIVORS = 1000, 200
# The search gives up after this many levels in a row that each fall by less than this share.
_PATIENCE, _LEAST_FALL, _MAX_LEVELS = 3, 0.005, 400
_FRESH_MOVES = 3  # enough that no two steps of a run see the same sample


class Population:
    """Walkers spread evenly over the region. They depend on the rules alone, and on no seed.

    Attributes:
        points: Where they are. If the search failed, these are the points that came closest.
        found: Whether they obey the rules.
    """

    def __init__(self, box: Box, rules: Rules, equalities: Equalities) -> None:
        self._box, self._rules, self._equalities = box, rules, equalities
        self._log_settled = [i for i in equalities.settled if box.variables[i].log]
        rng, d = np.random.default_rng(0), len(equalities.free)
        self._walkers = walkers = rng.random((_WALKERS, d))
        violation, level, stalls = self._violation(self._points(walkers)), np.inf, 0
        for _ in range(_MAX_LEVELS):
            previous, level = level, _next_level(violation, level)
            stalls = 0 if level < (1 - _LEAST_FALL) * previous else stalls + 1
            if stalls > _PATIENCE:
                break
            survivors = np.resize(np.flatnonzero(violation <= level), _WALKERS)
            self._walkers = walkers = walkers[survivors]
            # Copies of a few survivors take longest to forget where they began.
            scarce = len(set(survivors)) < _SURVIVORS
            moves = (6 + d) * (8 if scarce else 1 if level else 2)
            walkers, violation = self._walk(walkers, violation[survivors], level, moves, rng)
            if level == 0:
                break
            if stalls:
                guesses = _patterns(5 * _WALKERS, d, rng)
                walkers = np.vstack([walkers, guesses])
                violation = np.append(violation, self._violation(self._points(guesses)))
        self._walkers, self.found = walkers, level == 0
        self.points = self._points(walkers[np.argsort(violation, kind="stable")])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return allowed points, each a short walk from one of the population."""
        walkers = self._walkers[np.resize(rng.permutation(_WALKERS), count)]
        return self._points(self._walk(walkers, np.zeros(count), 0.0, _FRESH_MOVES, rng)[0])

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
        self, walkers: Array, violation: Array, level: float, moves: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Make Metropolis moves that stay within the level."""
        guides, walkers = walkers if level else self._walkers, walkers.copy()
        density = self._density(self._points(walkers))
        for _ in range(moves):
            trials = walkers + _steps(len(walkers), guides, rng)
            rows = np.flatnonzero(((trials >= 0) & (trials <= 1)).all(axis=1))
            points = self._points(trials[rows])
            new_violation, new_density = self._violation(points), self._density(points)
            likely = new_density - density[rows] >= -rng.exponential(size=len(rows))
            taken = likely & (new_violation <= level)
            rows = rows[taken]
            walkers[rows] = trials[rows]
            violation[rows], density[rows] = new_violation[taken], new_density[taken]
            guides = walkers if len(walkers) == _WALKERS else guides
        return walkers, violation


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
    lengths = rng.uniform(-1, 1, len(single)) * 0.003 ** (rng.random(len(single)) ** 2)
    steps[single] = 0
    steps[single, rng.integers(d, size=len(single))] = lengths
    return steps


def _patterns(count: int, d: int, rng: np.random.Generator) -> Array:
    """Return walkers that rise, fall or huddle: chance seldom does, and a verdict may ask it."""
    rising, falling, low, high, alike = rng.random((5, count // 5, d))
    shrink, centre = rng.random((2, count // 5, 1))
    huddles = [low * shrink**2, 1 - high * shrink**2, centre + (alike - centre) * shrink**2]
    return np.vstack([np.sort(rising), 1 - np.sort(falling), *huddles])
