"""The Optuna sampler of the first release, which pickled its attributes."""

from typing import Any


def sampler_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return version 1 of the state. The optimizer is rebuilt from the study's trials."""
    arguments = {name: attributes[f"_{name}"] for name in ("seed", "strategy", "budget")}
    return {"arguments": arguments, "proposals": attributes["_proposals"], "run": None}
