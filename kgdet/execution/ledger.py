"""Keeping a journal in step with its calls' folders, so that no run is paid for twice."""

import warnings
from pathlib import Path

from kgdet.execution.evaluation import Origin, SetupError
from kgdet.execution.folders import RunFolder, named, owed_to
from kgdet.execution.jobs import going_on
from kgdet.execution.program import Program
from kgdet.execution.readers import UNMATCHED
from kgdet.records.history import History, Record
from kgdet.records.journal import Journal
from kgdet.records.outcome import Outcome
from kgdet.records.outputs import agree
from kgdet.records.sources import Source
from kgdet.space.space import Point


class Ledger:
    """What the loop does about outside programs, besides running them.

    Args:
        program: `f`, if it is just a program. One within a function finds its own open folder.
    """

    def __init__(self, program: Program | None, history: History, journal: Journal | None) -> None:
        self._program, self._history, self._journal = program, history, journal
        self._open = {*history.pending}

    def origin(self, point: Point) -> Origin | None:
        if self._journal is None:
            return None
        return Origin(str(self._journal.path), point in self._open)

    def source(self, outcome: Outcome) -> Source | None:
        if self._program is None or self._journal is None or not outcome.folders:
            return None
        return Source(Path(outcome.folders[0]).name, self._program.digest, self._program.reading)

    def close(self, outcome: Outcome) -> None:
        """Note in its folders that the journal has this outcome."""
        for path in outcome.folders:
            RunFolder(path).close()

    def pass_on(self, outcome: Outcome) -> None:
        """Warn of what a call noticed."""
        for topic, text in outcome.notices:
            # Once the patterns have matched, a run that lacks a match has simply failed.
            if topic != UNMATCHED or not any(r.values and not r.given for r in self._history.log):
                self._history.warn_once(topic, text)

    def open_calls(self) -> list[tuple[Point, RunFolder]]:
        """Return the open points whose calls have ended, or go on as batch jobs."""
        if self._program is None or self._journal is None:
            return []
        pending, calls, outdated = self._history.pending, [], []
        points = [named(self._history.space.present(point)) for point in pending]
        for index, folder in owed_to(str(self._journal.path), self._program.folder, points):
            if folder.call.get("simulator") == self._program.digest:
                calls.append((pending[index], folder))
            else:
                outdated.append(folder)
        if outdated:
            warnings.warn(
                f"The simulator has changed since {len(outdated)} open points were started, so "
                f"they are run again. {going_on(outdated)}".strip(),
                stacklevel=2,
            )
        return calls[::-1]

    def review(self) -> None:
        """Read the journal's folders again if the way of reading has changed, and warn of more."""
        program, journal, history = self._program, self._journal, self._history
        if program is None or journal is None:
            return
        simulator, reading = program.digest, program.reading  # before any worker gets its copy
        sources, gone, outcomes = journal.past.sources, 0, []
        for row, source in [*sources.rows.items()]:
            record, folder = history.log[row], RunFolder(Path(program.folder, source.folder))
            if not folder.is_closed and self._is_of(folder, record, source):
                folder.close()  # the last run was killed too soon to do so
            is_misread = source.simulator == simulator and source.reading != reading
            if is_misread and row not in sources.edited:
                if not self._is_of(folder, record, source) or program.is_emptied(folder):
                    gone += record.values is not None
                    continue
                outcomes.append(outcome := self._read(program, folder))
                if not _same(history.scored(new := Record.of(record.point, outcome)), record):
                    journal.read_again(new, Source(source.folder, simulator, reading))
        for outcome in outcomes:
            self.pass_on(outcome)
        if older := self._older(sources.rows, simulator):
            warnings.warn(
                f"The simulator has changed: {older} of the journal's results came from other "
                "templates, files or arguments, and still count. If the change affects them, undo "
                f"it, or move {journal.path.name} away to start a new journal.",
                stacklevel=2,
            )
        if gone:
            warnings.warn(
                f"The way of reading has changed, but the outputs of {gone} results are gone from "
                f"{program.folder}, so they stand as they were read. If they no longer hold, "
                "correct or delete their lines in the journal.",
                stacklevel=2,
            )

    def _older(self, sources: dict[int, Source], simulator: str) -> int:
        """Count the results of other simulators. One with no source goes with the next that has."""
        counted, count, digest = set(map(id, self._history.records)), 0, simulator
        for row, record in reversed([*enumerate(self._history.log)]):
            digest = sources[row].simulator if row in sources else digest
            count += digest != simulator and id(record) in counted and not record.given
        return count

    def _is_of(self, folder: RunFolder, record: Record, source: Source) -> bool:
        """Folders that were deleted leave their numbers to others."""
        same = folder.is_of(named(self._history.space.present(record.point)))
        return same and folder.call.get("simulator") == source.simulator and folder.end is not None

    def _read(self, program: Program, folder: RunFolder) -> Outcome:
        try:
            return program.outcome_in(folder, self._history.width)
        except SetupError as error:
            return Outcome.raised(error)


def _same(one: Record, other: Record) -> bool:
    ours, theirs = one.outputs or {}, other.outputs or {}
    same_outputs = ours.keys() == theirs.keys() and agree(ours, theirs)
    return same_outputs and (one.values, one.error) == (other.values, other.error)
