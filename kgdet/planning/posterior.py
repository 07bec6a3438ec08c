"""What a calibration's measurements say of its variables, by a model of its residuals.

With k residuals r(x) and Gaussian noise of deviation σ, the density is exp(−Σr² / 2σ²). With σ
unknown and Jeffreys' prior on it, it is (Σr²)^(−k/2).

To allow for the model's own error, the samples are a mixture of those of several functions that it
could be, here called paths. To average the likelihood over that error instead would give most of
the mass to the wide regions that no run has seen.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from kgdet.gp.calibration import held_out
from kgdet.planning import constants as c
from kgdet.planning.fitting import OutputModel
from kgdet.planning.surrogate import Surrogate
from kgdet.records.history import History
from kgdet.space.ragged import stretched, unstretched
from kgdet.space.space import Point
from kgdet.support.arrays import Array
from kgdet.support.sqp import TrustRegion, differenced
from kgdet.support.tempering import LogDensity, tempered

_EXACT = 1e-9  # of the misfit of a poor run
_NEGLIGIBLE = 1e-9  # of the largest singular value
_PER_PATH, _MOST_PATHS = 100, 8  # samples at the least; and antithetic pairs of functions
_STARTS, _MOST_RIVALS = 16, 2  # from which other minima are sought; and those that get samples
_SHARE = 0.25  # of the samples, for those; and for the model's mean
_RIVAL = 0.004  # of a typical misfit: one whose curve is this near the best's may be a mode


class _Case(NamedTuple):
    """One case's residuals are the model's scores times `basis`, in axes of its own.

    Attributes:
        errors: The model's deviation along each of those, where it knows nothing.
        size: How many residuals there are.
    """

    basis: Array
    errors: Array
    size: int


@dataclass(frozen=True)
class Posterior:
    """Rows are those of the designs' cube, on the scales that the user gave.

    Attributes:
        model: Of the residuals' principal scores, which are no more than the runs.
        best: The design of least misfit. Variables that are not real stay there.
        least: That misfit, by the model.
        is_exact: Whether it leaves nothing from which to tell the noise.
    """

    history: History
    surrogate: Surrogate
    model: OutputModel
    cases: list[_Case]
    best: Array
    least: float = 0.0
    is_exact: bool = False

    @classmethod
    def of(cls, history: History, surrogate: Surrogate, design: Point, seed: int) -> "Posterior":
        records = [history.records[row] for row in surrogate.data.records]
        found = [history.problem.residuals(record.outputs, record.point) for record in records]
        stack = stretched([each for each, _ in found])
        left, sizes, axes = np.linalg.svd(stack, full_matrices=False)
        kept = sizes >= _NEGLIGIBLE * sizes[0]
        # A fit scales each column by itself, so each must have its share of every component.
        mixing = dct(np.eye(kept.sum()), norm="ortho", axis=0)
        scores, axes = (left * sizes)[:, kept] @ mixing, mixing.T @ axes[kept]
        (model,) = surrogate.fitter.apart(seed).outputs({"r": scores}, surrogate.data.points)
        model = model.with_process(model.fitted.widened(held_out(model.fitted).widening))
        errors = model.error_factor()

        by_case = dict(zip(history.cases_of(records), found, strict=True))
        shapes = [by_case[case] for case in range(history.space.n_cases)]
        cases = []
        for (residuals, _), weight in zip(shapes, history.problem.weights(shapes), strict=True):
            triangle = np.linalg.qr(weight * unstretched(axes, residuals.shape).T).R.T
            _, spreads, turn = np.linalg.svd(errors @ triangle)
            count = len(residuals) * bool(weight)
            cases.append(_Case(triangle @ turn.T, spreads, count))
        best = history.space.designs.encode([design])[0]
        return cls(history, surrogate, model, cases, best)._at_its_best()

    def _at_its_best(self) -> "Posterior":
        space, rows = self.history.space, np.array([self.best, self._fitted_from(self.best)])
        misfits = np.where(self._is_allowed(rows) | [True, False], self.misfits(rows), np.inf)
        known = space.designs.snap(space.design_rows(self.history.cube()))
        is_exact = bool(misfits.min() <= _EXACT * np.quantile(self.misfits(known), 0.9))
        return replace(self, best=rows[misfits.argmin()], least=misfits.min(), is_exact=is_exact)

    def _fitted_from(self, start: Array) -> Array:
        residuals = differenced(lambda cube: self._at(cube)[0], self.real)
        region = TrustRegion(start, self.real, np.ones(len(start)))
        return region.least_squares(residuals, c.GAUSS_NEWTON_CALLS)

    @cached_property
    def real(self) -> np.ndarray:
        """Marks the columns that are sampled."""
        space = self.history.space.designs
        return np.asarray(space.real & ~space.idle(self.best[None])[0])

    @property
    def count(self) -> int:
        return sum(case.size for case in self.cases)

    @property
    def freedom(self) -> int:
        return max(self.count - int(self.real.sum()), 1)

    def misfits(self, cube: Array) -> Array:
        return np.asarray(np.square(self._at(cube)[0]).sum(axis=1))

    def has_settled(self, design: Point) -> bool:
        """Tell whether the best fit that the model knows of is no clear gain on a design."""
        misfit = self.misfits(self.history.space.designs.encode([design])).item()
        return bool(self.count / 2 * np.log(misfit / self.least) < c.SETTLED)

    def errors(self, cube: Array, pending: Array) -> Array:
        """Return the `cases × m` variances that the model has in all the residuals together."""
        model = (
            self.model.fantasized(self.surrogate.tensor(pending)) if len(pending) else self.model
        )
        relative = model.moments(self.surrogate.tensor(self.runs(cube)))[1].mean(axis=0)
        sizes = [np.square(case.errors).sum() for case in self.cases]
        return np.asarray(np.square(relative).reshape(len(sizes), -1) * np.c_[sizes])

    def runs(self, cube: Array) -> Array:
        """Return the designs' runs in the model's cube."""
        space = self.history.space
        return self.surrogate.space.rescaled(space.nominal_runs(cube), space)

    def sample(
        self, sigma: float | None, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return samples that allow for the model's error, and those of its mean alone."""
        designs, density = self.history.space.designs, partial(self._log_density, sigma)
        prior = np.where(self.real, designs.stirred(designs.sample(count, rng), rng), self.best)
        prior[~self._is_allowed(prior)] = self.best
        plain, found = tempered(density, prior, rng), []
        for rival, path in (rivals := self._rivals(sigma, prior[:_STARTS])):
            near = np.vstack([rival, prior])[: max(int(_SHARE * count / len(rivals)), _PER_PATH)]
            rows = tempered(partial(self._near, rival, partial(density, path=path)), near, rng)
            found.append(rows[: int(_SHARE * count / len(rivals))])
        found.append(plain[-int(_SHARE * count) :])
        left = count - sum(map(len, found))
        half = rng.standard_normal((min(max(left // (2 * _PER_PATH), 1), _MOST_PATHS), self._width))
        paths = np.vstack([half, -half])
        for path, rows in zip(paths, np.array_split(plain[:left], len(paths)), strict=True):
            found.append(tempered(partial(density, path=path), rows, rng, density))
        return rng.permutation(np.vstack(found)), plain

    def _near(self, rival: Array, density: LogDensity, cube: Array) -> Array:
        """Leave the density only where the rival is nearer than the best."""
        is_nearer = (cube - (rival + self.best) / 2) @ (rival - self.best) > 0
        return np.where(is_nearer, density(cube), -np.inf)

    def _rivals(self, sigma: float | None, starts: Array) -> list[tuple[Array, Array]]:
        """Return the minima that are too little known to rule out, and paths that make them fit."""
        minima = np.array([*map(self._fitted_from, starts)])
        minima = minima[np.unique(minima.round(2), axis=0, return_index=True)[1]]
        minima = minima[self._is_allowed(minima)]
        residuals, errors = self._at(np.vstack([self.best, minima]))
        gaps, errors, noise = residuals[0] - residuals[1:], errors[1:], self._noise(sigma)
        sizes, typical = np.square(gaps).sum(axis=1), np.median(self.misfits(starts)) - self.least
        unexplained = np.square(errors).sum(axis=1)
        rows = np.flatnonzero((sizes < _RIVAL * typical) & (unexplained > np.maximum(sizes, noise)))
        rows = rows[np.argsort(sizes[rows])][:_MOST_RIVALS]
        paths = gaps * errors / (noise + np.square(errors))
        return [(minima[row], paths[row]) for row in rows]

    def _noise(self, sigma: float | None) -> float:
        return self.least / self.freedom if sigma is None else sigma**2

    @property
    def _width(self) -> int:
        return sum(len(case.errors) for case in self.cases)

    def _log_density(self, sigma: float | None, cube: Array, path: Array | None = None) -> Array:
        """A path is the model's mean, plus these multiples of its deviations."""
        found, allowed = np.full(len(cube), -np.inf), self._is_allowed(cube)
        if not allowed.any():
            return found
        residuals, errors = self._at(cube[allowed], with_errors=path is not None)
        misfit = np.square(residuals).sum(axis=1)
        if path is not None:  # which may excuse a misfit, but makes no design better than the best
            misfit = (
                np.square(residuals + errors * path).sum(axis=1).clip(misfit.clip(max=self.least))
            )
        found[allowed] = (
            -self.count / 2 * np.log(misfit) if sigma is None else -misfit / sigma**2 / 2
        )
        return found

    def _at(self, cube: Array, *, with_errors: bool = True) -> tuple[Array, Array]:
        """Return the residuals and their deviations, in each case's own axes."""
        X, count = self.surrogate.tensor(self.runs(cube)), len(self.cases)
        moments = (
            self.model.moments(X) if with_errors else (self.model.mean(X), np.zeros((1, len(X), 1)))
        )
        means, relatives = (np.split(each.mean(axis=0), count) for each in moments)
        residuals = [mean @ case.basis for mean, case in zip(means, self.cases, strict=True)]
        errors = [each * case.errors for each, case in zip(relatives, self.cases, strict=True)]
        return np.hstack(residuals), np.hstack(errors)

    def _is_allowed(self, cube: Array) -> np.ndarray:
        designs = self.history.space.designs
        allowed = (((cube >= 0) & (cube <= 1)) | ~self.real).all(axis=1)
        if designs.region is not None and allowed.any():
            allowed[allowed] = designs.region.allowed(cube[allowed])
        if len(self.surrogate.data.failed) and allowed.any():
            rows = self.surrogate.space.designs.rescaled(cube[allowed], designs)
            allowed[allowed] = ~self.surrogate.may_fail(rows, 0.0)
        return np.asarray(allowed)
