"""The module paths below `kgdet.kriging`, which old pickles name. Nothing else uses them."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from kgdet.support.legacy.runs import Stored

_HOMES = {
    "distributions": "models.distributions",
    "hyperparameters": "models.hyperparameters",
    "memo": "models.memo",
    "model": "models.kriging",
    "paths": "models.paths",
    "posterior": "models.posterior",
    "predictor": "models.kriging",
    "settings": "gp.settings",
    "warp": "gp.warp",
}
# Sample paths held the objects of these modules. Only their attributes are read.
_GONE = (
    "correlation",
    "data",
    "likelihood",
    "metric",
    "noise",
    "part",
    "process",
    "solver",
    "trend",
)


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _HOMES.get(self.__name__.rpartition(".")[2])
        return getattr(import_module(f"kgdet.{home}"), name.lstrip("_")) if home else Stored


sys.modules.update(
    {f"{__name__}.{old}": _OldModule(f"{__name__}.{old}") for old in (*_HOMES, *_GONE)}
)
