"""The study file: TOML whose tables are the arguments of the library's classes."""

import inspect
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kgdet.cli.files import read_keys
from kgdet.cli.table import read_table
from kgdet.execution.command import Command
from kgdet.execution.dakota import DakotaDriver
from kgdet.execution.evaluation import SetupError
from kgdet.execution.inputs import list_of, path_of
from kgdet.execution.ledger import Ledger
from kgdet.execution.program import Program
from kgdet.execution.text import nearest
from kgdet.execution.workers import Workers
from kgdet.goals.problem import Problem
from kgdet.loop.result import Plan, Result
from kgdet.loop.resuming import contents, load, take_in
from kgdet.loop.run import Options
from kgdet.loop.stop import Stop
from kgdet.records.header import OtherProblem
from kgdet.records.history import History
from kgdet.records.journal import Journal
from kgdet.records.start import AllData, read_start
from kgdet.space.variables import Choice, Integer, Real, Variable
from kgdet.support.arguments import check_count, quoted

_LEAST = {"budget": 0, "workers": 1, "seed": 0, "n_constraints": 0}
_SETTINGS = (*_LEAST, "maximize", "data", "input_constraints", "objective", "constraints")
_SETTINGS += ("over", "reliability", "uncertainty")
_POSING = ("objective", "constraints", "cases", "over", "reliability", "uncertainty")
_TABLES = ("variables", "cases", "simulator", "outputs", "stop")
_SWITCHES = ("maximize", "uncertainty", "log", "integer", "ordered", "verbatim")
_HOME = "to the top, above the first table"
_INTERFACES: dict[str, type[Program]] = {"command": Command, "dakota": DakotaDriver}


@dataclass(frozen=True)
class Study:
    """A study file, checked.

    Attributes:
        program: None if it has no simulator.
        arguments: The others of `minimize`.
    """

    problem: Problem
    program: Program | None
    arguments: dict[str, Any]

    def options(self, journal: Path) -> Options:
        given = {name: value for name, value in self.arguments.items() if name != "workers"}
        return Options(journal=journal, **given)

    def pool(self, workers: int | None = None) -> Workers | None:
        return Workers(self.program, self.problem.width, None, workers) if self.program else None

    def viewed(self, journal: Path) -> tuple[Journal, Ledger | None]:
        """Return the journal as a run would take it up, with no lock and no change."""
        history = History(self.problem)
        with warnings.catch_warnings(action="ignore"):  # they are the run's to give
            start = read_start(history, self.arguments["x0"], self.arguments["y0"])
            view = Journal(journal, history, writes=False)
            ledger = Ledger(self.program.for_a_run(), history, view.path) if self.program else None
            take_in(history, start, view, ledger, view.past.seed or 0)
        return view, ledger


def read_study(path: Path, *, to_run: bool = True, checked: bool = True) -> Study:
    """Read a study file, and refuse every mistake that shows without running its program.

    Args:
        path: The file.
        to_run: Whether it must have a simulator, which this machine can start.
        checked: Whether its templates must suit its variables, as a view of its results need not.
    """
    with _within(str(path)):
        keys = read_keys(path)
        _check_keys(keys, (*_SETTINGS, *_TABLES), required=("budget", "variables"))
        if "simulator" not in keys and (to_run or "outputs" in keys):
            raise ValueError("[simulator] is missing: add it, or use kgdet ask and kgdet tell.")
        with chdir(path.parent):
            return _study(keys, to_run, checked)


def _study(keys: dict[str, Any], to_run: bool, checked: bool) -> Study:
    counts = {key: keys[key] for key in _LEAST if key in keys}
    for key, count in counts.items():
        check_count(key, count, least=_LEAST[key])
    with _within("[variables]"):
        bounds = {name: _variable(name, spec) for name, spec in _table(keys["variables"]).items()}
    rules = list_of("input_constraints", keys.get("input_constraints", []), str, '["a <= b"]')
    posing = {key: keys[key] for key in _POSING if key in keys}
    _check_cases(keys.get("cases"))
    simulator = keys.get("simulator")
    own = simulator.get("n_constraints", 0) if isinstance(simulator, dict) else 0
    n_constraints = counts.pop("n_constraints", own)
    posing |= {"n_constraints": n_constraints, "maximize": keys.get("maximize", False)}
    problem, program = Problem.of(bounds, input_constraints=rules, **posing), None
    space, criteria, width = problem.space, problem.criteria, problem.width
    with _within("[simulator] and [outputs]" if "outputs" in keys else "[simulator]"):
        if simulator is not None:
            if "outputs" in keys:
                _table(simulator)["outputs"] = _outputs(keys["outputs"], simulator)
            program = _program(_table(simulator), n_constraints, only_to_read=not to_run)
        if program is not None and checked:
            program.check(space, width, criteria.variables(space))
    arguments: dict[str, Any] = counts
    if "stop" in keys:
        with _within("[stop]"):
            arguments["stop"] = _built(Stop, _table(keys["stop"]))
    points, values = list[Any](), list[Any]()
    if "data" in keys:
        data = path_of("data", keys["data"])
        with _within(f"data {keys['data']}"):
            points, values = read_table(
                data, space, width, criteria.names if problem.has_formulas else ()
            )
    arguments |= {"x0": points, "y0": AllData(values)}
    return Study(problem, program, arguments)


def _check_cases(cases: Any) -> None:
    """A setting that is written below the last case's heading lands in that case alone."""
    tables = (
        [each for each in cases.values() if isinstance(each, dict)]
        if isinstance(cases, dict)
        else []
    )
    for key in _SETTINGS:
        if sum(key in table for table in tables) == 1:
            raise ValueError(f"one of the cases has {key}: move it {_HOME}, or rename it.")


def _variable(name: str, spec: Any) -> Variable:
    with _within(f"{name:.80}"):
        if not isinstance(spec, dict):
            raise TypeError(
                f"it is {quoted(spec)}: give {{ low = …, high = … }} or {{ options = […] }}"
                + (f", or move it {_HOME}." if name in _SETTINGS else ".")
            )
        _check_keys(spec, [*_parameters(Real), "integer", *_parameters(Choice)])
        if "options" in spec:
            list_of("options", spec["options"], str | int | float, '["air", "iron"], or of numbers')
            return _built(Choice, spec)
        return _built(Integer if spec.pop("integer", False) else Real, spec)


def _outputs(table: Any, simulator: dict[str, Any]) -> dict[str, Any]:
    if "outputs" in simulator or simulator.get("interface") == "dakota":
        raise ValueError("the simulator has its own way of giving outputs: leave out [outputs].")
    if not isinstance(table, dict):
        raise TypeError(f"outputs is {quoted(table)}: move the name of a JSON file to [simulator].")
    if stray := next((k for k in _SETTINGS if not isinstance(table.get(k, {}), dict)), None):
        raise ValueError(f"{stray} is no output: move it {_HOME}.")
    return table


def _program(simulator: dict[str, Any], n_constraints: int, *, only_to_read: bool) -> Program:
    interface = simulator.pop("interface", "command")
    if (kind := _INTERFACES.get(str(interface))) is None:
        advice = nearest(str(interface), [*_INTERFACES])
        raise ValueError(f"interface is {quoted(interface)}: {advice}")
    if kind is DakotaDriver:
        simulator.setdefault("n_constraints", n_constraints)
    _check_arguments(kind, simulator, also=["interface"])
    return kind.only_to_read(**simulator) if only_to_read else kind(**simulator)


def _built(kind: Callable[..., Any], keys: dict[str, Any]) -> Any:
    _check_arguments(kind, keys)
    return kind(**keys)


def _check_arguments(
    kind: Callable[..., Any], keys: dict[str, Any], also: Collection[str] = ()
) -> None:
    parameters = _parameters(kind)
    required = [name for name, p in parameters.items() if p.default is p.empty]
    _check_keys(keys, [*parameters, *also], required)


def _parameters(kind: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(kind).parameters)


def _check_keys(
    keys: dict[str, Any], known: Collection[str], required: Collection[str] = ()
) -> None:
    for key, value in keys.items():
        if key not in known:
            raise ValueError(f"the key {quoted(key)} is unknown here: {_advice(key, known)}")
        if key in _SWITCHES and not isinstance(value, bool):
            raise TypeError(f"{key} is {quoted(value)}: give true or false, with no quotes.")
    for key in required:
        if key not in keys:
            raise ValueError(f"{f'[{key}]' if key in _TABLES else key} is missing: add it.")


def _advice(key: str, known: Collection[str]) -> str:
    if key in ("minimize", "minimise"):  # whose nearest key means the opposite
        return "leave it out, since a study minimises unless it has maximize = true."
    if key in _SETTINGS:
        return f"move it {_HOME}."
    for table, kind in (("simulator", Command), ("stop", Stop)):
        if key in _parameters(kind) and "args" not in known:
            return f"move it to [{table}]."
    return nearest(key, [*known])


def _table(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise TypeError(f"it is {quoted(value)}: give a table, with its keys below that heading.")
    return value


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Say where a mistake is."""
    try:
        yield
    except (TypeError, ValueError, OSError) as error:
        raise ValueError(f"{place}: {error}") from None


def results_of(path: Path, journal: Path) -> Result:
    """Apply the study's formulas, rules, data and simulator to its journal."""
    try:
        with warnings.catch_warnings(action="ignore"):
            view, _ = read_study(path, to_run=False, checked=False).viewed(journal)
        message = contents(view.history, view.torn_line)
        return Result(view.history, Plan(view.past.seed or 0, view.past.memory), message)
    except (ValueError, TypeError, OSError, SetupError) as error:
        result = load(journal)
        cause = error.args[0] if isinstance(error, OtherProblem) else error
        result.message += f" This is as the last run left it, since the study cannot run: {cause}"
        return result
