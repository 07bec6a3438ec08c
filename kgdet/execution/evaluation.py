"""One call of the user's function. This runs on the workers."""

from collections.abc import Callable
from typing import Any

from kgdet.records.outcome import Outcome


def evaluate(f: Callable[[Any], Any], x: Any, n_constraints: int) -> Outcome:
    try:
        return Outcome.of(f(x), n_constraints)
    except (Exception, SystemExit) as error:  # wrapped programs often end in sys.exit
        return Outcome.raised(error)
