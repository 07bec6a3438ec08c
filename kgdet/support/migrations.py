"""Turns what earlier releases stored into today's formats. No other module knows an old one.

It deals in plain data alone. `tests/stored` holds the files of each release.
"""

import copy
import hashlib
import itertools
import json
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

State = dict[str, Any]
Lines = list[tuple[int, Any]]  # a journal's entries, each with its line's number

# Every module below `kgdet` that a release's pickles or Ax's JSON name, and where its names are
# today. "" is the package itself, which has the public ones. None marks private objects, of which
# only the attributes are read. A row takes effect once its module is gone.
HOMES: dict[str, str | None] = {
    # 944952e
    "acquisition.analytic": "",
    "acquisition.constrained": "",
    "acquisition.noisy": "",
    "acquisition.swarm": "",
    "integrations.sklearn": "",
    "kriging": None,
    "kriging.hyperparameters": None,
    "kriging.memo": None,
    "kriging.model": "",
    "kriging.predictor": "models.kriging",
    "kriging.settings": None,
    "loop.driver": "",
    "loop.history": None,
    "loop.optimizer": "",
    "loop.planner": None,
    "loop.result": "",
    "loop.space": None,
    "loop.strategy": "planning.strategy",
    "loop.variables": "",
    "problems.functions": "problems",
    "problems.truss": "problems",
    # a9f04f2
    "kriging.correlation": None,
    "kriging.data": None,
    "kriging.distributions": "models.distributions",
    "kriging.likelihood": None,
    "kriging.metric": None,
    "kriging.noise": None,
    "kriging.part": None,
    "kriging.paths": "models.paths",
    "kriging.posterior": "models.posterior",
    "kriging.process": None,
    "kriging.solver": None,
    "kriging.trend": None,
    "kriging.warp": "gp.warp",
    # 3c25995
    "gp.warp": "gp.warp",
    "models.distributions": "models.distributions",
    "models.posterior": "models.posterior",
}


class Stored:
    """Takes the attributes of a private object."""

    def __new__(cls, *fields: Any) -> "Stored":  # a named tuple comes with its fields
        return super().__new__(cls)

    def _load_state_hook_ignore_shapes(self) -> None:
        """A GPyTorch module's pickle asks for this method of its own."""


class _OldModules:
    """The last finder that an import asks, and its loader."""

    @classmethod
    def find_spec(cls, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        if package != "kgdet" or path not in HOMES:
            return None
        return ModuleSpec(name, cls, loader_state=HOMES[path], is_package=True)  # type: ignore[arg-type]

    @staticmethod
    def create_module(_: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        assert module.__spec__ is not None
        home = module.__spec__.loader_state

        def find(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            if home is None:
                return Stored
            return getattr(import_module(f"kgdet.{home}".rstrip(".")), name)

        vars(module)["__getattr__"] = find


def serve_old_modules() -> None:
    if _OldModules not in sys.meta_path:
        sys.meta_path.append(_OldModules)


# Pickles


def pickled_state(kind: type, state: State, version: int) -> State:
    """Return today's state of an object of this class. Version 0 is from before there were any."""
    converters = (_CONVERTERS.get(base.__name__) for base in kind.__mro__)
    if convert := next(filter(None, converters), None):
        state = convert(state, version)
    return {name: value for name, value in state.items() if not isinstance(value, Stored)}


def _result(state: State, version: int) -> State:
    if version == 0:
        attributes = {name: state[name] for name in state if name not in ("_planner", "_records")}
        state = _history_and_plan(state["_planner"]) | {"attributes": attributes}
    return state | {"history": _history(state["history"])}


def _optimizer(state: State, version: int) -> State:
    if version == 0:
        run = _history_and_plan(state["_planner"])
        run |= {"unclaimed": state["_interrupted"], "exhausted": state["_exhausted"]}
        run |= {"stop": None, "stopped": None, "seconds": 0.0, "gains": {}}
        ours = "_space _budget _history _planner _journal _interrupted _exhausted".split()  # noqa: SIM905
        state = {"run": run, "attributes": {k: v for k, v in state.items() if k not in ours}}
    return state | {"run": state["run"] | {"history": _history(state["run"]["history"])}}


def _history_and_plan(stored: Stored) -> State:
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


def _history(old: State) -> State:
    history = {"n_objectives": 1, "criteria": None, "has_outputs": "n_objectives" in old} | old
    discounted = {*old["discounted"]}
    del history["discounted"]
    log = [
        {"fault": None, "source": None, "mark": "MISTAKE" if row in discounted else None}
        | record
        | {"outputs": _outputs(record)}
        for row, record in enumerate(old["log"])
    ]
    return history | {
        "log": log,
        "setups": [],
        "estimates": [],
        "cases": None,
        "earlier": [],
        "goal": {},
        "uncertainty": False,
    }


def _outputs(record: State) -> State | None:
    """A run with no objective kept only the values."""
    if record.get("outputs") is not None or record["values"] is None:
        return record.get("outputs")
    return {f"g{i}" if i else "y": np.array(value) for i, value in enumerate(record["values"])}


def _model(state: State, version: int) -> State:
    stored = state["_modules"]["_hyperparameters"]
    plain: State = {"reinterpolates": False} | (
        stored if version else _hyperparameters(vars(stored))
    )
    plain["settings"] = settings = dict(plain["settings"])
    if settings.pop("check_noise", False):  # where it warned of noise, a fit now chooses a nugget
        buffers, settings["nugget"] = plain["buffers"], None
        plain["buffers"] = buffers | {"chosen_nugget": buffers["nu"].new_zeros(buffers["nu"].shape)}
    return state | {"_modules": dict(state["_modules"]) | {"_hyperparameters": plain}}


def _hyperparameters(old: State) -> State:
    return {
        "settings": vars(old["settings"]),
        "parameters": {k: v for k, v in old["_parameters"].items() if v is not None},
        "buffers": {k: v for k, v in old["_buffers"].items() if v is not None},
        "theta_is_fixed": old["theta_is_fixed"],
        "is_ensemble": old["is_ensemble"],
        "jitter": 0.0,
    }


def _paths(state: State, version: int) -> State:
    if version:
        return state
    process = state["_process"]
    centre, scale = process.data.y_centre, process.data.y_scale
    amplitude = scale * process.solver.variance.sqrt().unsqueeze(-1)
    return state | {"_amplitude": amplitude, "_unexplained": centre + scale * state["_update"].y}


def _sampler(state: State, version: int) -> State:
    """Its optimizer is built again from the study's trials."""
    if not version:
        state = {"arguments": {name: state[f"_{name}"] for name in ("seed", "strategy", "budget")}}
    return {"arguments": state["arguments"], "run": None}


def _adding(**defaults: Any) -> Callable[[State, int], State]:
    def convert(state: State, _: int) -> State:
        return copy.deepcopy(defaults) | {k: v for k, v in state.items() if k != "warned"}

    return convert


_PROGRAM: State = {"exit_codes": [0], "slurm": None, "given_program": None}
_CONVERTERS: dict[str, Callable[[State, int], State]] = {
    "Result": _result,
    "Optimizer": _optimizer,
    "Kriging": _model,
    "KrigingPaths": _paths,
    "KGCPSampler": _sampler,
    "Experiment": _adding(recipe=None, g=None),
    "KrigingRegressor": _adding(adaptive=False),
    "PaperStrategy": _adding(nugget=0),
    "Real": _adding(step=None, scatter=None, when=None),
    "Integer": _adding(step=1, when=None),
    "Choice": _adding(ordered=False, when=None, gone=()),
    "Command": _adding(**_PROGRAM, outputs=None),
    "DakotaDriver": _adding(**_PROGRAM, order=None, verbatim=False, responses=None, kinds={}),
}


# Journals


def journal_lines(lines: Lines) -> Lines:
    """Return the lines of formats 1 to 3 in format 4. Any other stays as it is."""
    if not (lines and isinstance(header := lines[0][1], dict)):
        return lines
    if type(header.get("version")) not in (int, float) or header["version"] not in (1, 2, 3):
        return lines
    new, unmarked = [(lines[0][0], header | {"version": 4})], []
    for number, entry in lines[1:]:
        if _event(entry) == "tell":
            unmarked.append(entry)
        elif _event(entry) == "mistake" and entry.get("count") in range(1, len(unmarked) + 1):
            points = [unmarked.pop().get("x") for _ in range(int(entry["count"]))][::-1]
            entry = {"event": "aside", "cause": "mistake", "points": points}
        new.append((number, entry))
    entries = [entry for _, entry in lines[1:]]
    return new + [(lines[-1][0], entry) for entry in (*_tables(entries), *_setup(entries))]


def _event(entry: Any) -> Any:
    return entry.get("event") if isinstance(entry, dict) else None


def _tables(entries: list[Any]) -> list[State]:
    """A call wrote only its new rows. All of them together count as a table anyway."""
    runs = itertools.groupby(entries, _event)
    tables = [[entry.get("x") for entry in run] for event, run in runs if event == "given"]
    return [{"event": "data", "points": points} for points in tables if len(tables) > 1]


def _setup(entries: list[Any]) -> list[State]:
    """The latest result's simulator was the last to be used. How it was read is not known."""
    for entry in reversed(entries):
        with suppress(KeyError, TypeError):
            source = entry["source"]
            return [{"event": "setup", **{key: source[key] for key in ("simulator", "reading")}}]
    return []


# Run folders


def simulator_digests(parts: State, point: State) -> list[str]:
    """Return the digests by which 3c25995 knew a program, if it gave it just the same inputs."""
    protocols = [protocol := parts["protocol"]]
    if protocol is not None:  # of a Dakota driver, whose default order has changed
        functions, order, verbatim = protocol
        if order == sorted(point, key=lambda name: {float: 0, int: 1}.get(type(point[name]), 2)):
            protocols.append([functions, None, verbatim])
    shared = [parts["args"], parts["decks"], parts["files"]]
    return [_digest(json.dumps([*shared, each], sort_keys=True)) for each in protocols]


def reading_digest(reader: State, exit_codes: list[int]) -> str:
    """Return the digest by which 3c25995 knew a way of reading."""
    fields = {name: value for name, value in reader.items() if name != "fixed"}
    return _digest(json.dumps([fields, sorted(exit_codes)]))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
