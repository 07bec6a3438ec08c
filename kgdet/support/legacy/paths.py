"""The first two releases pickled sample paths with the private objects inside them."""

from typing import Any


def paths_state(old: dict[str, Any]) -> dict[str, Any]:
    """Return version 1 of the state."""
    process, state = (
        old["_process"],
        {k: v for k, v in old.items() if k not in ("_process", "_update")},
    )
    centre, scale = process.data.y_centre, process.data.y_scale
    amplitude = scale * process.solver.variance.sqrt().unsqueeze(-1)
    return state | {"_amplitude": amplitude, "_unexplained": centre + scale * old["_update"].y}
