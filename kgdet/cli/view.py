"""A study's results as its next run would take them up, with no lock and no change."""

import warnings
from pathlib import Path

from kgdet.cli.study import read_study
from kgdet.execution.evaluation import SetupError
from kgdet.execution.ledger import Ledger
from kgdet.goals.problem import Problem
from kgdet.loop.plan import Plan
from kgdet.loop.reading import contents, load, space_in
from kgdet.loop.result import Result
from kgdet.loop.resuming import take_in
from kgdet.records.history import History
from kgdet.records.journal import Journal
from kgdet.records.start import read_start
from kgdet.space.space import Space


def results_of(path: Path, journal: Path) -> Result:
    """Apply the study's formulas, rules, data and simulator to its journal."""
    stored = space_in(journal)
    try:
        with warnings.catch_warnings(action="ignore"):  # they are the run's to give
            return _as_resumed(path, journal, stored)
    except (ValueError, TypeError, OSError, SetupError) as error:
        result = load(journal)
        result.message += f" This is as the last run left it, since the study cannot run: {error}"
        return result


def _as_resumed(path: Path, journal: Path, stored: Space) -> Result:
    study = read_study(path, stored)
    given = study.arguments
    formulas = given.get("objective"), given.get("constraints"), given["n_constraints"]
    rules = given["input_constraints"]
    history = History(Problem.of(given["bounds"], *formulas, rules, maximize=study.maximize))
    start = read_start(history, given["x0"], given["y0"])
    view = Journal(journal, history, writes=False)
    seed = view.past.seed or 0
    take_in(history, start, view, Ledger(study.program.for_a_run(), history, view.path), seed)
    return Result(history, Plan(seed, view.past.memory), contents(history, view.torn_line))
