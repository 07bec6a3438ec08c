"""`load`: a journal's results, without joining its run."""

import errno
import os
from pathlib import Path

from kgdet.loop.plan import Plan
from kgdet.loop.result import Result
from kgdet.records.history import History
from kgdet.records.journal_file import JournalFile
from kgdet.records.replay import Replay, journal_file
from kgdet.space.space import Space
from kgdet.support.arguments import quoted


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


def space_in(journal: Path) -> Space:
    return _replayed(journal)[1].history.space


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
