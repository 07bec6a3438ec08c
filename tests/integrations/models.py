"""Small models of one data set, and scores of their posteriors that owe nothing to kgdet."""

import numpy as np
import torch
from botorch.models import MixedSingleTaskGP, ModelListGP, SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP, SaasPyroModel
from botorch.models.transforms import Normalize, Standardize
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from scipy.stats import norm, qmc

BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
THETA = [6.0, 3.0]


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def points(n, seed):
    return tensor(qmc.LatinHypercube(2, rng=seed).random(n))


def grid(n):
    axis = torch.linspace(0, 1, n, dtype=torch.float64)
    return torch.cartesian_prod(axis, axis)


def hill(X):
    return (torch.sin(5 * X[..., :1]) + torch.cos(4 * X[..., 1:] - 2)) / 2


def load(X):
    return X[..., :1] + X[..., 1:] ** 2 + 0.3 * torch.sin(7 * X[..., 1:])


def standardised(Y):
    return (Y - Y.mean(0)) / Y.std(0)


TRAIN_X = points(9, seed=0)
TRAIN_Y = standardised(hill(TRAIN_X))


def settled(model, lengthscale=0.25):
    """Give one of BoTorch's models sensible hyperparameters without paying for a fit."""
    model.covar_module.lengthscale = lengthscale
    if isinstance(model.likelihood, GaussianLikelihood):
        model.likelihood.noise = 1e-3
    return model.eval()


def plain_gp(Y=TRAIN_Y):
    return settled(SingleTaskGP(TRAIN_X, Y, outcome_transform=None))


def transformed_gp():
    # These bounds move every point, so transforming twice shows.
    normalize = Normalize(2, bounds=tensor([[-1, -2], [1, 3]]))
    Y = 40 + 7 * TRAIN_Y
    model = SingleTaskGP(TRAIN_X, Y, input_transform=normalize, outcome_transform=Standardize(1))
    return settled(model, lengthscale=0.1)


def mixed_gp():
    X = torch.cat([TRAIN_X[:, :1], TRAIN_X[:, 1:].round()], dim=-1)
    model = MixedSingleTaskGP(X, hill(X) + X[:, 1:] / 4, cat_dims=[1])
    model.likelihood.noise = 1e-3
    for kernel in model.covar_module.sub_kernels():
        if kernel.has_lengthscale:
            kernel.lengthscale = 0.07
    return model.eval()


def list_gp():
    return ModelListGP(plain_gp(), plain_gp(standardised(load(TRAIN_X)))).eval()


class DrawnSaas(SaasFullyBayesianSingleTaskGP):
    """BoTorch's SAAS model with given samples. Its own constructor needs JAX, for NUTS."""

    _num_outputs = 1

    def __init__(self, X, Y, samples):
        ExactGP.__init__(self, X, Y.squeeze(-1), GaussianLikelihood())
        self.pyro_model = prior = SaasPyroModel()
        prior.train_X, prior.train_Yvar, prior.ard_num_dims = X, None, X.shape[-1]
        self.load_mcmc_samples(samples)


def saas_gp():
    samples = {
        "lengthscale": tensor([[[0.2, 0.5]], [[0.4, 0.3]], [[0.3, 1.2]]]),
        "outputscale": tensor([1.0, 2.0, 0.7]),
        "mean": tensor([0.0, 0.3, -0.2]),
        "noise": tensor([[1e-3], [2e-3], [1e-2]]),
    }
    return DrawnSaas(TRAIN_X, TRAIN_Y, samples).eval()


def belief(model, X, transform=None):
    """Return the `members × n` mean and the `members × n × n` covariance."""
    with torch.no_grad():
        normal = model.posterior(X, posterior_transform=transform).distribution
        n = len(X)
        return normal.mean.numpy().reshape(-1, n), normal.covariance_matrix.numpy().reshape(
            -1, n, n
        )


def moments(model, X, transform=None, pending=None):
    """Return the `members × n` mean and deviation, once any pending points are known exactly."""
    n = len(X)
    mean, covariance = belief(model, X if pending is None else torch.cat([X, pending]), transform)
    left = covariance[:, :n, :n]
    if pending is not None:
        left = left - covariance[:, :n, n:] @ np.linalg.solve(
            covariance[:, n:, n:], covariance[:, n:, :n]
        )
    return mean[:, :n], np.sqrt(np.diagonal(left, axis1=1, axis2=2))


def improvement(gap, s):
    """Return E max(gap + s Z, 0) by the textbook formula."""
    return gap * norm.cdf(gap / s) + s * norm.pdf(gap / s)


def kgcp(gap, s):
    return np.minimum(improvement(gap, s), improvement(-gap, s))


def scores(acquisition, X):
    with torch.no_grad():
        return acquisition(X.unsqueeze(-2)).numpy()
