"""The first release pickled a `Result` and an `Optimizer` with the private objects inside them."""

from typing import Any


class Stored:
    """Takes the attributes of one of those objects."""

    def __new__(cls, *fields: Any) -> "Stored":  # a named tuple comes with its fields
        return super().__new__(cls)


Space = History = Record = Planner = Stored

_OPTIMIZER_FIELDS = (
    *("_space", "_budget", "_history", "_planner"),
    *("_journal", "_interrupted", "_exhausted"),
)


def result_state(old: dict[str, Any]) -> dict[str, Any]:
    """Return version 1 of a `Result`'s state."""
    attributes = {name: old[name] for name in old if name not in ("_planner", "_records")}
    return _history_and_plan(old["_planner"]) | {"attributes": attributes}


def optimizer_state(old: dict[str, Any]) -> dict[str, Any]:
    """Return version 1 of an `Optimizer`'s state."""
    run = _history_and_plan(old["_planner"])
    run |= {"unclaimed": old["_interrupted"], "exhausted": old["_exhausted"]}
    run |= {"stop": None, "stopped": None, "seconds": 0.0, "gains": {}}
    attributes = {name: old[name] for name in old if name not in _OPTIMIZER_FIELDS}
    return {"run": run, "attributes": attributes}


def _history_and_plan(stored: Stored) -> dict[str, Any]:
    planner = vars(stored)
    history = vars(planner["history"])
    space, counted = vars(history["space"]), set(map(id, history["records"]))
    named = dict(zip(space["names"], space["variables"], strict=True))
    return {
        "history": {
            "bounds": named if space["named"] else space["variables"],
            "input_constraints": (),
            "n_constraints": history["n_constraints"],
            "maximize": history["maximize"],
            "log": [vars(record) for record in history["log"]],
            "discounted": [i for i, r in enumerate(history["log"]) if id(r) not in counted],
            "pending": history["pending"],
            "forbidden": [],
            "rounding": {},
        },
        "plan": {
            "seed": planner["seed"],
            "memory": planner["memory"],
            "strategy": planner["_strategy"],
            "budget": planner["_budget"],
            "first": planner["_first"],
            "device": str(planner["_device"]),
        },
    }
