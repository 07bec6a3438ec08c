"""Keeping a journal in step with its calls' folders, so that no run is paid for twice."""

import os
from dataclasses import replace
from pathlib import Path

from kgdet.execution.evaluation import Origin, SetupError
from kgdet.execution.folders import RunFolder, named, owed_to, path_from
from kgdet.execution.jobs import late_end
from kgdet.execution.program import Program
from kgdet.execution.readers import UNMATCHED
from kgdet.records.history import History
from kgdet.records.outputs import Outcome
from kgdet.records.record import Record, Source, Versions
from kgdet.space.cases import CASE
from kgdet.space.space import Point


class Ledger:
    """What the loop does about an outside program, besides running it.

    Args:
        program: `f`, as it is for this run.
        history: What is known.
        journal: The path by which the folders know their run.
    """

    def __init__(self, program: Program, history: History, journal: Path) -> None:
        self._program, self._history, self._journal = program, history, journal

    def set_up(self) -> None:
        """Tell the history of the program as it is now."""
        history = self._history
        setup = self._program.setup(history.space)
        folder = path_from(self._journal.parent, os.path.realpath(self._program.folder))
        calls = open_calls(history, self._journal, folder, even_closed=True)
        borne = {each.call.get("simulator") for _, each in calls}
        for source in filter(None, (record.source for record in history.told)):
            borne |= {source.simulator, source.reading}
        aliases = {old: new for old, new in setup.aliases.items() if old in borne}
        setup = replace(setup, aliases=aliases, folder=folder)
        if history.setups[-1:] != (setup,):
            history.set_up(setup)

    def source(self, outcome: Outcome) -> Source:
        """Return where a result is from. One that was taken up may be of an earlier simulator."""
        present = self._history.setups[-1]
        if not outcome.folders:
            return Source("", present.simulator, present.reading)
        folder = RunFolder(outcome.folders[0])
        simulator = folder.call.get("simulator") or present.simulator
        return Source(folder.path.name, simulator, present.reading)

    def read_again(self) -> list[tuple[int, Record]]:
        """Read each folder that was read in another way, or whose job was given up too soon.

        Return the rows that this has replaced.
        """
        history, replaced, outcomes = self._history, [], []
        versions = Versions(history.setups)
        simulator, reading = versions.present
        for row, record in enumerate([*history.told]):
            if (source := record.source) is None or source.edited:
                continue
            is_stale = versions.name(source.reading) != reading
            # A case that has been dropped may have taken its measurements' file with it.
            is_due = (is_stale or record.values is None) and self._is_of_a_case(record)
            folder = folder_of(history, self._journal, record) if is_due else None
            if folder is None or self._program.is_emptied(folder):
                continue
            if (late := late_end(folder)) is not None:
                folder.assume(late)
            elif not is_stale:
                continue
            outcome = self.read(folder)
            new = Record.of(record.point, outcome, source=replace(source, reading=reading))
            # Another simulator's folder may not hold what today's way of reading looks for.
            is_ours, scored = versions.name(source.simulator) == simulator, history.scored(new)
            if scored.values or (is_ours and (is_stale or scored.error != record.error)):
                history.correct(row, new)
                replaced.append((row, new))
                outcomes.append(outcome)
        for outcome in outcomes:
            pass_on(outcome, history)
        return replaced

    def _is_of_a_case(self, record: Record) -> bool:
        space = self._history.space
        return space.cases is None or space.present(record.point)[CASE] in space.cases.options

    def filled_for(self, point: Point, origin: Origin) -> str:
        """Fill a folder for someone else to run, and return its path from the journal's."""
        x = self._history.space.present(point)
        folder = self._program.prepare(x, origin, is_job=False)
        return path_from(self._journal.parent, os.path.realpath(folder.path))

    def close_told(self) -> None:
        """Close the folders whose run was killed just after the journal got their results."""
        for record in self._history.told:
            if folder := folder_of(self._history, self._journal, record):
                folder.close()

    def read(self, folder: RunFolder) -> Outcome:
        try:
            return self._program.outcome_in(folder, self._history.problem.width)
        except SetupError as error:
            return Outcome.raised(error)


def folder_of(history: History, journal: Path, record: Record) -> RunFolder | None:
    """Return the one that a result is from. Deleted folders leave their numbers to others."""
    if not (record.source and record.source.folder):
        return None
    point = named(history.space.present(record.point))
    for place in _places(history, journal):
        folder = RunFolder(place / record.source.folder)
        is_its = folder.is_of(point) and folder.call.get("simulator") == record.source.simulator
        if is_its and folder.end is not None:
            return folder
    return None


def open_calls(
    history: History, journal: Path, *places: str, even_closed: bool = False
) -> list[tuple[Point, RunFolder]]:
    """Return the open points whose calls have ended, or go on as batch jobs."""
    points = [named(history.space.present(point)) for point in history.pending]
    owed: dict[int, RunFolder] = {}
    for place in reversed(_places(history, journal, *places)):
        owed.update(owed_to(str(journal), str(place), points, even_closed=even_closed))
    return [(history.pending[index], owed[index]) for index in sorted(owed)]


def _places(history: History, journal: Path, *more: str) -> list[Path]:
    """Return where a journal's calls have had their folders, the latest place first."""
    places = filter(None, [*more, *(setup.folder for setup in reversed(history.setups))])
    return [*dict.fromkeys(Path(os.path.realpath(journal.parent / place)) for place in places)]


def close_folders(outcome: Outcome) -> None:
    """Note in its folders that the journal has this outcome."""
    for path in outcome.folders:
        RunFolder(path).close()


def pass_on(outcome: Outcome, history: History) -> None:
    """Warn of what a call noticed."""
    for topic, text in outcome.notices:
        # Once the patterns have matched, a run that lacks a match has simply failed.
        if topic != UNMATCHED or not any(r.values and not r.given for r in history.told):
            history.warn_once(topic, text)
