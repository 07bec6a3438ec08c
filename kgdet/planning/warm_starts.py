"""Fitting one output step after step, each time from the last fit, which the journal stores."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from kgdet.gp.correlation import CORRELATIONS
from kgdet.gp.data import Data
from kgdet.gp.likelihood import Family, Likelihood
from kgdet.gp.selection import Fit, select
from kgdet.gp.settings import Settings

# A model that chooses its family is refitted only once its data have grown by this share.
_REFIT_GROWTH = 0.03


def refit(
    settings: Settings, data: Data, stored: Any, rng: np.random.Generator
) -> tuple[Likelihood, Fit]:
    """Return the fit of these data from a stored one, and the likelihood of its family."""
    last = from_json(stored, data.X)
    if last is not None and not settings.selects and last.family != Family(settings.nu):
        last = None
    likelihood = Likelihood(settings, data, last.family if last else None)
    if last is not None and last.parameters.shape == likelihood.centre.shape:
        growth = _REFIT_GROWTH if settings.selects else 0.0
        if abs(likelihood.n - last.fitted) <= growth * likelihood.n:
            return likelihood, last
    fit = select(likelihood, last, rng, tolerance=0.02 if settings.selects else 5e-3)
    if fit.family != likelihood.family:
        likelihood = likelihood.like(family=fit.family)
    # Short numbers keep the journal readable; rounding them here keeps resuming exact.
    return likelihood, replace(fit, parameters=fit.parameters.round(decimals=6))


def to_json(fit: Fit) -> dict[str, Any]:
    nu, sheared = fit.family
    counts = [fit.fitted, fit.challenged, fit.turn]
    return {"nu": str(nu), "sheared": sheared, "p": fit.parameters[0].tolist(), "counts": counts}


def from_json(stored: Any, like: Tensor) -> Fit | None:
    """Read a warm start. It is only a hint, so any other form gives None and a cold fit."""
    try:
        family = Family(float(stored["nu"]), bool(stored["sheared"]))
        fit = Fit(family, like.new_tensor([stored["p"]]), *map(int, stored["counts"]))
    except (KeyError, TypeError, ValueError):
        return None
    return fit if family.nu in CORRELATIONS else None


def aged(memory: dict[str, Any], *, challenge: bool) -> dict[str, Any]:
    """Make fits due again, for a model whose points are replaced and do not grow in number."""
    older = {}
    for name, stored in memory.items():
        with suppress(KeyError, TypeError, ValueError):
            fitted, _, turn = stored["counts"]
            counts = [int(fitted * (1 - 2 * _REFIT_GROWTH)), 0 if challenge else fitted, turn]
            older[name] = stored | {"counts": counts}
    return memory | older
