"""The closed-form knowledge gradient on exact Kriging, for expensive deterministic simulations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kgdet.support import migrations as _migrations

if TYPE_CHECKING:
    from kgdet import plots as plots
    from kgdet import problems as problems
    from kgdet.acquisition.analytic import KGCP as KGCP
    from kgdet.acquisition.analytic import AlternatingKGCP as AlternatingKGCP
    from kgdet.acquisition.analytic import ExpectedDecrement as ExpectedDecrement
    from kgdet.acquisition.analytic import LogKGCP as LogKGCP
    from kgdet.acquisition.analytic import NormKGCP as NormKGCP
    from kgdet.acquisition.analytic import SoftKGCP as SoftKGCP
    from kgdet.acquisition.batch import qAlternatingKGCP as qAlternatingKGCP
    from kgdet.acquisition.constrained import LogConstrainedKGCP as LogConstrainedKGCP
    from kgdet.acquisition.noisy import NoisyKGCP as NoisyKGCP
    from kgdet.acquisition.swarm import optimize_acqf_swarm as optimize_acqf_swarm
    from kgdet.execution.command import Command as Command
    from kgdet.execution.dakota import DakotaDriver as DakotaDriver
    from kgdet.experiments.arm import Arm as Arm
    from kgdet.experiments.entry import experiment as experiment
    from kgdet.experiments.results import Experiment as Experiment
    from kgdet.integrations.sklearn import KrigingRegressor as KrigingRegressor
    from kgdet.loop.driver import maximize as maximize
    from kgdet.loop.driver import minimize as minimize
    from kgdet.loop.optimizer import Optimizer as Optimizer
    from kgdet.loop.result import Result as Result
    from kgdet.loop.resuming import load as load
    from kgdet.loop.stop import Stop as Stop
    from kgdet.models.adaptive import AdaptiveKriging as AdaptiveKriging
    from kgdet.models.kriging import Kriging as Kriging
    from kgdet.planning.strategy import Strategy as Strategy
    from kgdet.space.variables import Choice as Choice
    from kgdet.space.variables import Integer as Integer
    from kgdet.space.variables import Real as Real

__version__ = "0.1.0"

_migrations.serve_old_modules()

# Names load on first use, so that a worker which only runs simulations never imports torch.
_HOMES = {
    "KGCP": "acquisition.analytic",
    "ExpectedDecrement": "acquisition.analytic",
    "LogKGCP": "acquisition.analytic",
    "NormKGCP": "acquisition.analytic",
    "SoftKGCP": "acquisition.analytic",
    "LogConstrainedKGCP": "acquisition.constrained",
    "NoisyKGCP": "acquisition.noisy",
    "optimize_acqf_swarm": "acquisition.swarm",
    "KrigingRegressor": "integrations.sklearn",
    "Kriging": "models.kriging",
    "maximize": "loop.driver",
    "minimize": "loop.driver",
    "Optimizer": "loop.optimizer",
    "Result": "loop.result",
    "Strategy": "planning.strategy",
    "Choice": "space.variables",
    "Integer": "space.variables",
    "Real": "space.variables",
    "AlternatingKGCP": "acquisition.analytic",
    "qAlternatingKGCP": "acquisition.batch",
    "AdaptiveKriging": "models.adaptive",
    "Command": "execution.command",
    "DakotaDriver": "execution.dakota",
    "Arm": "experiments.arm",
    "experiment": "experiments.entry",
    "Experiment": "experiments.results",
    "load": "loop.resuming",
    "Stop": "loop.stop",
}
_MODULES = ("plots", "problems")

if not TYPE_CHECKING:
    # `import *` must work without extras, so it leaves out the name that needs one.
    __all__ = [name for name in _HOMES if name != "KrigingRegressor"]

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f"kgdet.{name}")
        if name in _HOMES:
            return getattr(import_module(f"kgdet.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'kgdet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES, "__version__"])
