"""`kgdet ask` and `kgdet tell`: runs that someone else makes."""

import json
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from kgdet.cli.study import Study, read_study
from kgdet.cli.summary import show, summary_of
from kgdet.cli.table import read_table, write_rows
from kgdet.cli.terminal import say
from kgdet.execution.folders import End, RunFolder, named
from kgdet.execution.ledger import Ledger, close_folders
from kgdet.loop.mistakes import hidden_output
from kgdet.loop.run import Run
from kgdet.loop.telling import Telling
from kgdet.records.columns import set_apart
from kgdet.records.history import History
from kgdet.records.outputs import Outcome
from kgdet.records.record import Record
from kgdet.records.start import read_start
from kgdet.space.space import Point
from kgdet.support.arguments import check_count, quoted


def ask(path: Path, journal: Path, count: int, as_json: bool) -> None:
    check_count("-n", count, least=0)
    study = read_study(path, to_run=False)
    with closing(Run.begin(study.problem, study.options(journal), study.pool())) as run:
        points = run.hand_over(count) if count else [*run.history.by_hand]
        folders = [_folder(run.history, journal, point) for point in points]
        _print(run.history, points, folders, as_json)
        if len(points) < count:
            say(f"kgdet: {len(points)} of {count} are handed out. {run.reason()}", error=True)


def cancel(path: Path, journal: Path) -> None:
    study = read_study(path, to_run=False)
    with closing(Run.begin(study.problem, study.options(journal), study.pool())) as run:
        for point in (points := [*run.history.by_hand]):
            run.cancel(point)
    say(f"cancelled: {len(points)}")


def _folder(history: History, journal: Path, point: Point) -> str | None:
    return (folder := history.by_hand[point]) and str((journal.parent / folder).resolve())


def _print(history: History, points: list[Point], folders: list[str | None], as_json: bool) -> None:
    space = history.space
    given = [named(space.present(point)) for point in points]
    if as_json:
        say(json.dumps([{"x": x, "folder": f} for x, f in zip(given, folders, strict=True)]))
        return
    first = space.constants(0)  # an array has no place in a row
    names = [name for name in space.inputs if not np.ndim(first.get(name, 0))]
    rows: list[list[Any]] = [names, *([x[name] for name in names] for x in given)]
    if any(folders):
        rows = [
            [*row, f] for row, f in zip(rows, [set_apart("folder", names), *folders], strict=True)
        ]
    write_rows(text := StringIO(), rows)
    say(text.getvalue().replace("\r\n", "\n").removesuffix("\n"))


def tell(path: Path, journal: Path, sources: Sequence[Path]) -> None:
    """Read everything before the journal is opened, so that a refusal leaves it as it is."""
    study = read_study(path, to_run=False)
    view, ledger = study.viewed(journal)
    history, told = view.history, list[tuple[Record, Outcome | None]]()
    for source in sources:
        try:
            if source.is_dir():
                told.append(_in_folder(study, history, ledger, RunFolder(source.resolve())))
            else:
                told += [(record, None) for record in _in_table(history, source)]
        except (ValueError, TypeError, OSError) as error:
            raise ValueError(f"{source}: {error} Nothing was told.") from None
    _check([history.scored(record) for record, _ in told], history)

    with closing(Run.begin(study.problem, study.options(journal), study.pool())) as run:
        telling = Telling(run)
        for record, outcome in told:
            telling.take(record)
            if outcome is not None:
                for folder in map(RunFolder, outcome.folders):
                    folder.finish(folder.end or _good_end(study))
                close_folders(outcome)
        for warning in telling.warnings():
            warnings.warn(warning, stacklevel=1)
        run.note_prices(result := run.result())
    say(f"told:     {telling.tally()}")
    show(summary_of(result, journal, study.arguments["budget"]))


def _in_table(history: History, path: Path) -> list[Record]:
    problem = history.problem
    names = problem.criteria.names if problem.has_formulas else ()
    table = read_table(path, history.space, problem.width, names)
    rows = read_start(history, *table).given
    # The table that `ask` printed has a column of folders, which is no output.
    ours = set_apart("folder", history.space.inputs)
    return [
        replace(
            r,
            given=False,
            outputs=r.outputs and {n: v for n, v in r.outputs.items() if n != ours or n in names},
        )
        for r in rows
    ]


def _in_folder(
    study: Study, history: History, ledger: Ledger | None, folder: RunFolder
) -> tuple[Record, Outcome]:
    if study.program is None or ledger is None:
        raise ValueError("the study has no [simulator] that says how to read it. Tell a table.")
    if not (x := folder.call.get("point") or folder.point):
        raise ValueError("it has no point.json. Name a folder that kgdet ask has filled.")
    point = history.space.point(x, "its point.json")
    point = next(
        (p for p in history.by_hand if folder.is_of(named(history.space.present(p)))), point
    )
    if folder.end is None:
        if lacking := study.program.unwritten(folder):
            raise ValueError(
                f"it has no new {lacking[0]}. Put the solver's output there or, if that run has "
                "failed, tell a table with its cause under error."
            )
        folder.assume(_good_end(study))
    outcome = ledger.read(folder)
    return Record.of(point, outcome, source=ledger.source(outcome)), outcome


def _good_end(study: Study) -> End:
    assert study.program is not None
    return End(study.program.exit_codes[0])


def _check(records: list[Record], history: History) -> None:
    unscored = [r for r in records if r.fault and r.fault.is_structural]
    if reason := unscored[0].error if unscored else hidden_output(history, records):
        raise ValueError(f"{reason} Nothing was told.")
    values: dict[Point, Any] = {}
    for record in (record for record in records if record.values):
        if values.setdefault(record.point, record.values) != record.values:
            raise ValueError(
                f"There are two results at {quoted(history.space.cells(record.point))}: leave out "
                "one. Nothing was told."
            )
