"""Kriging as a scikit-learn regressor."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from kgdet.gp.trend import Basis
from kgdet.models import any_model
from kgdet.models.kriging import Kriging
from kgdet.support.arguments import needs_extra
from kgdet.support.arrays import mixture
from kgdet.support.hardware import to_numpy
from kgdet.support.storage import opened, public, stamped

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Bunch, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data


@public
class KrigingRegressor(RegressorMixin, BaseEstimator):
    """Exact Kriging. It scales its own data, and without a nugget it interpolates them.

    Args:
        trend: `"constant"`, `"linear"`, `"quadratic"`, or a callable that maps a torch tensor of
            `… × d` points to `… × p` terms.
        nu: The Matérn smoothness: 1.5, 2.5, or `math.inf` for the Gaussian correlation.
        isotropic: Whether all features share one θ.
        nugget: A constant on the correlation matrix's diagonal, or `"mle"` for noisy data.
        theta: 1 / lengthscale², held fixed. An `h × d` array gives an ensemble.
        prior: Whether θ has a weak log-normal prior.
        num_samples: Slice-sample this many θ, and predict with their mixture.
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
        nugget: float | str = 0.0,
        theta: ArrayLike | None = None,
        prior: bool = True,
        num_samples: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.trend = trend
        self.nu = nu
        self.isotropic = isotropic
        self.nugget = nugget
        self.theta = theta
        self.prior = prior
        self.num_samples = num_samples
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to `n × d` features and `n` targets."""
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        options = self.get_params(deep=False)
        seed = options.pop("random_state")
        if not isinstance(seed, Integral | None):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.model_ = Kriging(_tensor(X), _tensor(y).unsqueeze(-1), **options).fit(seed)
        return self

    @torch.no_grad()
    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return the mean at each row of X and, if asked, the deviations or the covariance.

        Both include the uncertainty of the trend and of an ensemble's θ, and leave out the noise.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both true: ask for only one.")
        check_is_fitted(self)
        points = _tensor(validate_data(self, X, dtype=np.float64, reset=False))
        if not return_cov:
            mean, variance = mixture(*map(to_numpy, self.model_.marginals(points)))
            return (mean, np.sqrt(variance)) if return_std else mean
        means, covariances = map(to_numpy, any_model.joint(self.model_.posterior(points)))
        means, within = np.atleast_2d(means), covariances.reshape(-1, len(points), len(points))
        offsets = means - means.mean(axis=0)
        return means.mean(axis=0), within.mean(axis=0) + offsets.T @ offsets / len(means)

    def leave_one_out(self) -> Bunch:
        """Predict each training target from all the others, in closed form, at the fitted θ.

        Returns:
            The arrays `mean`, `variance` (with the noise) and `residuals` (target less mean).
        """
        check_is_fitted(self)
        means, variances, residuals = map(to_numpy, self.model_.leave_one_out())
        mean, variance = mixture(means, variances)
        return Bunch(mean=mean, variance=variance, residuals=mixture(residuals, variances)[0])

    def __getstate__(self) -> dict[str, Any]:
        return stamped(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(opened(state, self))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")


def _tensor(values: ArrayLike) -> Tensor:
    # The copy keeps the model safe from later edits, and torch from read-only or reversed arrays.
    return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
