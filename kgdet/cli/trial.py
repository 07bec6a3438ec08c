"""`kgdet eval`: one run, with all that was read from it."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from kgdet.cli.study import Study, read_study
from kgdet.cli.summary import short
from kgdet.cli.terminal import ExitStatus, one_line, say
from kgdet.execution.ledger import folder_of
from kgdet.execution.text import nearest
from kgdet.loop.driver import evaluate_one
from kgdet.loop.run import Run
from kgdet.records.history import History
from kgdet.records.outputs import Unread, is_real
from kgdet.records.record import Record
from kgdet.space.cases import CASE
from kgdet.space.space import Point, Space
from kgdet.space.written import Written
from kgdet.support.arguments import quoted

_ENDS = 3  # elements that are shown at each end of an array


def trial(path: Path, journal: Path, settings: Sequence[str]) -> ExitStatus:
    study = read_study(path)
    pool, space = study.pool(), study.problem.space
    assert pool is not None and pool.program is not None
    point = _point(space, pool.program.formats(space), settings)
    with closing(pool), closing(Run.begin(study.problem, study.options(journal), pool)) as run:
        record, is_new = evaluate_one(run, pool, point)
    _show(study, run.history, journal, record, is_new)
    return ExitStatus.MISTAKE if record.values is None else ExitStatus.SUCCESS


def _point(space: Space, formats: dict[str, list[str]], settings: Sequence[str]) -> Point:
    """Return the middle of the bounds, in the first case, but for these values."""
    given = dict(_setting(space, text) for text in settings)
    if len(given) < len(settings):
        raise ValueError("A variable is given twice: give each once.")
    designs, written = space.designs, Written(space.designs, formats)
    middle = designs.spread(np.array([[0.5 * variable.ordered for variable in designs.variables]]))
    # The middle may have an idle variable at rest, which the values given may wake.
    values = [v.spread(np.array([0.5 * v.ordered])).item() for v in designs.variables]
    x = designs.cells(tuple(values)) | {n: v for n, v in given.items() if n != CASE}
    wanted = designs.point(x, "the command")
    if not designs.contains(wanted):
        name = next(
            n
            for n, v, p in zip(designs.names, designs.variables, wanted, strict=True)
            if not v.contains(p)
        )
        raise ValueError(
            f"{name}={given[name]} is outside its bounds or off its steps: widen them."
        )
    if not (given.keys() - {CASE}):
        (wanted,) = designs.decode(designs.snap(middle))
    if (design := next(written.roundings(wanted), None)) is None:
        broken = "; ".join(designs.rules_broken_by(wanted)) or "input_constraints"
        raise ValueError(f"{quoted(designs.cells(wanted))} breaks {broken}: give other values.")
    if space.cases is None:
        return design
    return *design, space.cases.admit(given.get(CASE, space.cases.options[0]), CASE)


def _setting(space: Space, text: str) -> tuple[str, str]:
    """A name may hold an equals sign, and so may an option."""
    names = sorted((name for name in space.names if text.startswith(f"{name}=")), key=len)
    if not names:
        if "=" not in text:
            raise ValueError(f"{quoted(text)} is no name=value, such as {space.names[0]}=2.")
        raise ValueError(
            f"{quoted(text)} names no variable: {nearest(text.split('=')[0], space.names)}"
        )
    return names[-1], text[len(names[-1]) + 1 :]


def _show(study: Study, history: History, journal: Path, record: Record, is_new: bool) -> None:
    say("It was run now." if is_new else "It is in the journal already, and was not run again.")
    for name, value in history.space.cells(record.point).items():
        say("  " + one_line(f"{name} = {value}"))
    folder, origins = folder_of(history, journal.resolve(), record), {}
    if folder is not None and study.program is not None:
        say(f"folder:   {folder.path}")
        origins = study.program.origins(folder)
    if record.outputs:
        say("outputs:")
    for name, value in (record.outputs or {}).items():
        say("  " + one_line(f"{name}: {_described(value)}"))
        for line in origins.get(name, ()):
            say(f"      {one_line(line):.200}")
    if record.outputs is not None and history.problem.has_formulas:
        say("formulas:")
        for line in _formulas(history, record):
            say("  " + one_line(line))
    if record.values is None:
        say("failed:   " + "\n          ".join(map(one_line, str(record.error).splitlines())))


def _described(value: Any) -> str:
    if isinstance(value, Unread):
        return f"not read. {value.reason}"
    if not is_real(value):
        return f"no number: {quoted(value)}"
    if not value.ndim:
        return f"a number, {short(float(value))}"
    shown = [*map(short, value.ravel().tolist())]
    shown[_ENDS:-_ENDS] = ["…"] if len(shown) > 2 * _ENDS + 1 else shown[_ENDS:-_ENDS]
    return f"shape {value.shape}, [{', '.join(shown)}]"


def _formulas(history: History, record: Record) -> list[str]:
    """Work each out by itself, so that one with a mistake hides no other."""
    lines, criteria = [], history.problem.criteria
    for criterion in criteria:
        try:
            value = float(np.max(criterion.of_result(record.outputs or {}, record.point, [])))
        except (KeyError, TypeError, ValueError):
            lines.append(f"{criterion.source}: no value")
            continue
        verdict = (
            f"met, with {short(0 - value)} left" if value <= 0 else f"broken, by {short(value)}"
        )
        lines.append(
            f"{criterion.source}: {short(value) if criterion in criteria.objectives else verdict}"
        )
    return lines
