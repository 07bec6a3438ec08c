"""What the command leaves behind for a person or a script."""

from enum import IntEnum


class Exit(IntEnum):
    """The exit status. 1 is left to Python, for a crash."""

    SUCCESS = 0
    MISTAKE = 2
    INFEASIBLE = 3
    INTERRUPTED = 130


def one_line(text: object) -> str:
    """Return the text without line breaks, or a solver's control codes."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
