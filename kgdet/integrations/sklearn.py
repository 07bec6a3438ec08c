"""Kriging as a scikit-learn regressor."""

import copy
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from kgdet.gp.calibration import held_out
from kgdet.gp.process import GaussianProcess
from kgdet.gp.trend import Basis
from kgdet.models.adaptive import AdaptiveKriging
from kgdet.models.kriging import Kriging
from kgdet.support.arguments import check_count, needs_extra
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy
from kgdet.support.storage import opened, public, stamped

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import Bunch, check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data


@public
class KrigingRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Kriging that scales its own data, and interpolates them unless they are clearly noisy.

    Args:
        trend: `"constant"`, `"linear"`, `"quadratic"`, or a callable that maps a torch tensor of
            `… × d` points to `… × p` terms.
        nu: The Matérn smoothness: 1.5, 2.5, or `math.inf` for the Gaussian correlation.
        isotropic: Whether all features share one θ.
        nugget: A constant on the correlation matrix's diagonal, or `"mle"` to estimate it. By
            default the likelihood decides whether there is one, unless `theta` is given.
        theta: 1 / lengthscale², held fixed. An `h × d` array gives an ensemble.
        prior: Whether θ has a weak log-normal prior.
        num_samples: Slice-sample this many θ, and predict with their mixture.
        adaptive: Use `AdaptiveKriging`, warped in the likelier direction, and predict as
            `Result.predict` does. It takes no `trend`, `nu`, `isotropic`, `theta` or `prior`.
        random_state: Seeds the fit. Without one, a fit is still repeatable.

    Attributes:
        model_: The fitted `Kriging`, in the units of X and y.
    """

    def __init__(
        self,
        *,
        trend: str | Basis = "constant",
        nu: float = 2.5,
        isotropic: bool = False,
        nugget: float | str | None = None,
        theta: ArrayLike | None = None,
        prior: bool = True,
        num_samples: int | None = None,
        adaptive: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.trend = trend
        self.nu = nu
        self.isotropic = isotropic
        self.nugget = nugget
        self.theta = theta
        self.prior = prior
        self.num_samples = num_samples
        self.adaptive = adaptive
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, y_variance: ArrayLike | None = None) -> Self:
        """Fit to `n × d` features, and `n` or `n × m` targets. A fit that fails changes nothing.

        `y_variance` is the known variance of the noise: one number, or one for each row or target.
        """
        fitted = copy.copy(self)
        X, y = validate_data(fitted, X, y, dtype=np.float64, y_numeric=True, multi_output=True)
        Y = _tensor(check_array(y, dtype=np.float64, ensure_2d=False))
        Y = Y.view(len(Y), -1)
        data = _tensor(X), Y, None if y_variance is None else _known_noise(y_variance, Y)
        options = self.get_params(deep=False)
        seed, adaptive = options.pop("random_state"), options.pop("adaptive")
        if not isinstance(seed, Integral | None):
            seed = check_random_state(seed).randint(2**31 - 1)
        fitted.model_ = (
            _adaptive(data, options, seed) if adaptive else Kriging(*data, **options).fit(seed)
        )
        self.__dict__ = dict(vars(fitted))
        return self

    @torch.no_grad()
    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return the mean at each row of X and, if asked, the deviations or the covariance.

        Both include the uncertainty of the trend and of an ensemble's θ, and leave out the noise.
        Several targets add a last dimension.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both true: ask for only one.")
        points, processes = self._points(X), self._processes()
        if return_cov:
            return _by_target([_joint(process, points) for process in processes])
        if return_std:
            moments = [(process, *process.moments(points)) for process in processes]
            return _by_target([_pooled(process, mean, s.square()) for process, mean, s in moments])
        means = [(process, process.mean(points)) for process in processes]
        return _by_target([_pooled(process, mean, 0 * mean) for process, mean in means])[0]

    @torch.no_grad()
    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Return `n × n_samples` joint draws with no noise; for m targets, `n × m × n_samples`."""
        check_count("n_samples", n_samples, least=1)
        points, rng, targets = self._points(X), check_random_state(random_state), []
        for process in self._processes():
            means, covariances = _of_members(process, points)
            members = rng.randint(len(means), size=n_samples)
            latent = np.empty((n_samples, len(points)))
            for member in np.unique(members):
                normal = means[member], covariances[member], np.count_nonzero(members == member)
                latent[members == member] = rng.multivariate_normal(*normal, check_valid="ignore")
            targets.append(to_numpy(process.value(_tensor(latent))).T)
        return targets[0] if len(targets) == 1 else np.stack(targets, axis=1)

    def leave_one_out(self) -> Bunch:
        """Predict each training target from all the others, in closed form, at the fitted θ.

        Returns:
            The arrays `mean`, `variance` (with the noise) and `residuals` (target less mean).
        """
        check_is_fitted(self)
        mean, s = _by_target([_pooled(p, *p.leave_one_out()[:2]) for p in self._processes()])
        y = to_numpy(self.model_.columns.outputs(self.model_.train_targets))
        return Bunch(mean=mean, variance=s**2, residuals=y.reshape(mean.shape) - mean)

    def _points(self, X: ArrayLike) -> Tensor:
        check_is_fitted(self)
        return _tensor(validate_data(self, X, dtype=np.float64, reset=False))

    def _processes(self) -> list[GaussianProcess]:
        return _processes(self.model_)

    def __getstate__(self) -> dict[str, Any]:
        return stamped(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(opened(state, self))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")


def _known_noise(y_variance: ArrayLike, Y: Tensor) -> Tensor:
    noise = _tensor(y_variance)
    if noise.shape not in ((), Y.shape[:1], (len(Y), 1), Y.shape):
        raise ValueError(
            f"y_variance has shape {tuple(noise.shape)}, but y has {len(Y)} rows of {Y.shape[1]}: "
            "give one number, one for each row, or one for each value of y."
        )
    if not (noise.isfinite() & (noise >= 0)).all():
        raise ValueError("y_variance has a value that is negative, NaN or inf: give variances.")
    return (noise.unsqueeze(-1) if noise.dim() < 2 else noise).expand_as(Y).clone()


def _adaptive(data: tuple[Any, ...], options: dict[str, Any], seed: Any) -> Kriging:
    """Fit both warps, keep the likelier for each column, and calibrate its deviations."""
    shared = {name: options.pop(name) for name in ("nugget", "num_samples")}
    for name, value in options.items():
        if not np.array_equal(value, getattr(KrigingRegressor(), name)):
            raise ValueError(f"adaptive=True chooses its own model: leave out {name}.")
    (_, Y, noise), fits = data, dict[tuple[bool, ...], Kriging]()

    def fitted(maximize: tuple[bool, ...]) -> Kriging:
        if maximize not in fits:
            fits[maximize] = AdaptiveKriging(*data, maximize=maximize, **shared).fit(seed)
        return fits[maximize]

    def densities(maximize: bool) -> Array:
        processes = _processes(fitted((maximize,) * Y.shape[1]))
        return np.array([p.log_density(y).mean() for p, y in zip(processes, Y.T, strict=True)])

    with torch.no_grad():
        model = fitted(tuple((densities(True) >= densities(False)).tolist()))
        if noise is None:  # with known noise, another σ² would move the mean
            model.widen(Y.new_tensor([held_out(each).widening for each in _processes(model)]))
    return model


def _processes(model: Kriging) -> list[GaussianProcess]:
    return [model.column(index).process() for index in range(model.num_outputs)]


def _pooled(process: GaussianProcess, mean: Tensor, variance: Tensor) -> tuple[Array, Array]:
    (median,), (spread,) = process.pooled(mean, variance)
    return median, spread


def _of_members(process: GaussianProcess, X: Tensor) -> tuple[Array, Array]:
    means, covariances = map(to_numpy, process.joint(X))
    return means.reshape(-1, len(X)), covariances.reshape(-1, len(X), len(X))


def _joint(process: GaussianProcess, X: Tensor) -> tuple[Array, Array]:
    """Return the median, and a covariance of the latent correlations and the values' spreads."""
    means, covariances = _of_members(process, X)
    offsets = means - means.mean(axis=0)
    latent = covariances.mean(axis=0) + offsets.T @ offsets / len(means)
    median, spread = _pooled(process, _tensor(means), _tensor(covariances.diagonal(0, 1, 2)))
    stretch = spread / np.sqrt(latent.diagonal().clip(np.finfo(float).tiny))
    return median, latent * np.outer(stretch, stretch)


def _by_target(found: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    first, second = (
        np.stack(each, -1) if len(each) > 1 else each[0] for each in zip(*found, strict=True)
    )
    return first, second


def _tensor(values: ArrayLike) -> Tensor:
    # The copy keeps the model safe from later edits, and torch from read-only or reversed arrays.
    return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
