"""Taking up a journal: to go on with its run, or with `load` only to read its results."""

import errno
import os
import warnings
from collections import defaultdict
from itertools import compress

from kgdet.execution.ledger import Ledger
from kgdet.loop.mistakes import hidden_output, misfit, warn_of_doubts, warn_of_unscored
from kgdet.loop.result import Plan, Result
from kgdet.records.history import History
from kgdet.records.journal import Journal
from kgdet.records.journal_file import JournalFile
from kgdet.records.reconcile import Match, reconcile
from kgdet.records.record import Doubt, Record
from kgdet.records.replay import Replay, journal_file
from kgdet.records.start import Start, warn_of_unusable
from kgdet.space.space import Point
from kgdet.support.arguments import check_size, quoted


def take_in(
    history: History,
    start: Start,
    journal: Journal | None,
    ledger: Ledger | None,
    seed: int,
    budget: int | None = None,
) -> None:
    """Add a call's old data to a history, which holds what the journal did, if there is one."""
    before = history.log
    if ledger is not None:
        ledger.set_up()
    given = [*map(history.scored, start.given)]
    _refuse(misfit(given) or hidden_output(history, [*history.records, *given]))
    match = reconcile(given, history)
    to_come = max(int(min(budget or 0, history.space.size)) - history.nfev, 0)
    check_size(len(history.told) + len(match.new) + to_come, 0)
    _refuse(_too_few_runs(history, given, budget))
    warn_of_unusable(history, given)
    if journal is None:
        for record in match.new:
            history.add(record.as_told())
        warn_of_unscored(history, history.log)
        return
    past = journal.past
    had_score = [score.get("y") is not None for score in past.scores.rows]
    read_again = [] if ledger is None else ledger.read_again()
    _refuse(misfit([*history.told, *given]) if any(had_score) else None)
    journal.begin(seed)
    journal.corrected(read_again)
    if journal.scored():
        past.gains.clear()
    _take_data(history, start, match, journal)
    log = history.log
    warn_of_unscored(history, [*compress(log, had_score), *log[len(had_score) :]])
    warn_of_doubts(history, before)
    if journal.changes:
        warnings.warn(
            f"The variables have changed: {journal.changes}. The old results still count towards "
            "the budget. Those outside the bounds are never the answer.",
            stacklevel=2,
        )
    if journal.torn_line is not None:
        warnings.warn(
            f"Journal {journal.path}, line {journal.torn_line}: the last line is torn, as after a "
            "crash in mid-write, and is dropped.",
            stacklevel=2,
        )


def _take_data(history: History, start: Start, match: Match, journal: Journal) -> None:
    told, tables = history.told, journal.past.tables
    were_removed = removed = {row for row, r in enumerate(told) if r.mark is Doubt.REMOVED}
    if start.is_all_data:
        removed = {row for row, record in enumerate(told) if record.given} - match.repeated
    elif start.is_table:
        removed = removed - match.repeated | match.left_out(history, tables)
    corrections = [(row, new.as_told()) for row, new in match.corrections.items()]
    for row, record in corrections:
        history.correct(row, record)
    journal.corrected(corrections)
    if removed != were_removed or (any(tables) and match.points and match.points not in tables):
        history.mark(were_removed, None)
        history.mark(removed, Doubt.REMOVED)
        journal.given_table(match.points)
    new = [record.as_told() for record in match.new]
    for record in new:
        history.add(record)
    journal.told(*new)


def _too_few_runs(history: History, given: list[Record], budget: int | None) -> str | None:
    """Describe a budget in which no design could be run in every case, whatever is known."""
    space, designs = history.space, defaultdict[Point, set[int]](set)
    for record in (*history.told, *given):
        if space.contains(record.point):
            designs[space.design_of(record.point)].add(space.case_of(record.point))
    needed = space.n_cases - max(map(len, designs.values()), default=0)
    if space.cases is None or budget is None or budget >= needed:
        return None
    return (
        f"budget is {budget}, but the answer must be run in each of the {space.n_cases} cases: "
        f"give {needed} at the very least, and {6 * space.n_cases} or more for a search."
    )


def _refuse(reason: str | None) -> None:
    if reason:
        raise ValueError(reason)


def load(journal: str | os.PathLike[str]) -> Result:
    """Return the results in a journal, even while its run goes on. It takes no lock.

    The result's `message` counts the results and the open points, and an option that JSON cannot
    hold loads as its label. Its model is that of the default `Strategy`, and knows the input
    constraints that are texts; if there are others, `x_model` is None.
    Until a model is used, torch is not imported. Outputs have the
    scores of the last call.

    Args:
        journal: The journal's path.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If it is no journal, or is damaged.

    Example:
        ```python
        print(kgdet.load("beam.jsonl"))
        ```
    """
    if not isinstance(journal, str | os.PathLike):
        raise TypeError(f"journal is {quoted(journal)}: give a file's path.")
    file, past = _replayed(journal)
    assert past.seed is not None
    history = past.scores.applied_to(past.history, past.rules)
    history.forbidden |= past.forbidden
    return Result(history, Plan(past.seed, past.memory), contents(history, file.torn_line))


def _replayed(journal: str | os.PathLike[str]) -> tuple[JournalFile, Replay]:
    file = journal_file(journal)
    if not file.path.exists():
        raise FileNotFoundError(errno.ENOENT, "There is no such journal", str(file.path))
    if (past := Replay(file)).seed is None:
        raise file.refusal(1, "there is no header yet. Wait for its run to begin.")
    return file, past


def contents(history: History, torn_line: int | None) -> str:
    results, points = _count(len(history.log), "result"), _count(len(history.pending), "open point")
    message = f"The journal holds {results} and {points}."
    if torn_line is not None:
        message += " Its last line is not whole, and is left out."
    if history.problem.lacks_rules:
        message += " It lacks the input constraints that are not texts, so x_model is None."
    return message


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
