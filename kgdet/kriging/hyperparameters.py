# ruff: noqa: F401 (old pickles name this path)
from kgdet.models.hyperparameters import Hyperparameters
from kgdet.models.hyperparameters import log_theta_from_median as _log_theta_from_median
