"""The estimates that a journal stores, from which the next step's fits start."""

from contextlib import suppress
from typing import Any

from torch import Tensor

from kgdet.gp.correlation import CORRELATIONS
from kgdet.gp.fit import REFIT_GROWTH
from kgdet.gp.likelihood import Family
from kgdet.gp.selection import Estimate


def to_json(estimate: Estimate) -> dict[str, Any]:
    (nu, sheared), mode = estimate.family, estimate.mode[0].tolist()
    stored = {"nu": str(nu), "sheared": sheared, "p": mode, "counts": list(estimate.counts)}
    return stored if estimate.chains is None else stored | {"chains": estimate.chains.tolist()}


def from_json(stored: Any, like: Tensor) -> Estimate | None:
    """Read a warm start. It is only a hint, so any other form gives None and a cold fit."""
    try:
        family = Family(float(stored["nu"]), bool(stored["sheared"]))
        fitted, challenged, turn = map(int, stored["counts"])
        chains = like.new_tensor(stored["chains"]) if "chains" in stored else None
        estimate = Estimate(
            family, like.new_tensor([stored["p"]]), fitted, challenged, turn, chains
        )
    except (KeyError, TypeError, ValueError):
        return None
    return estimate if family.nu in CORRELATIONS else None


def aged(memory: dict[str, Any], *, challenge: bool) -> dict[str, Any]:
    """Make fits due again, for a model whose points are replaced and do not grow in number."""
    older = {}
    for name, stored in memory.items():
        with suppress(KeyError, TypeError, ValueError):
            fitted, _, turn = stored["counts"]
            counts = [int(fitted * (1 - 2 * REFIT_GROWTH)), 0 if challenge else fitted, turn]
            older[name] = stored | {"counts": counts}
    return memory | older
