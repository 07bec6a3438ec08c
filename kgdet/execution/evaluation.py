"""One call of the user's function. This runs on the workers."""

import math
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from kgdet.records.outputs import Outcome
from kgdet.space.space import Space
from kgdet.space.variables import Choice
from kgdet.support.arguments import quoted


class SetupError(RuntimeError):
    """A call could not be made. That is no fault of its point, and costs no budget."""


class ExecutorError(RuntimeError):
    """The executor lost a call, which is no failure of its point `x`.

    `may_be_its_doing` tells that a worker died, which the call may have shared with others.
    """

    def __init__(self, cause: BaseException, x: Any, *, may_be_its_doing: bool = False) -> None:
        super().__init__(Outcome.raised(cause).error)
        self.x, self.may_be_its_doing = x, may_be_its_doing


class LoadError(SetupError):
    """A worker cannot load f."""

    @classmethod
    def because(cls, error: BaseException) -> "LoadError":
        reason = Outcome.raised(error).error
        return cls(
            f"A worker cannot load f ({reason}). Give the workers the same Python environment as "
            "this program, with f's module on their path; a Dask Client can send a module with "
            "upload_file. No budget was spent on this call."
        )


@dataclass(frozen=True)
class Origin:
    """The journal that asks for a point.

    Attributes:
        journal: Its path.
        resumed: Whether an earlier run of it left that point open.
        torn: Whether it has lost its last line, which may have had that point's result.
    """

    journal: str
    resumed: bool = False
    torn: bool = False


@dataclass
class Call:
    """What an outside program that f runs shares with the loop.

    Attributes:
        mark: The run's mark, for the program's environment.
        origin: None outside a run.
        kinds: For each of the run's variables, whether it is held fixed and whether it is a Choice.
        note: Where to look, should the values that were read prove a failure.
        folders: Those of the programs that have run.
        notices: What to warn of, by its topic.
    """

    mark: str = ""
    origin: Origin | None = None
    kinds: dict[str, tuple[bool, bool]] = field(default_factory=dict)
    note: str = ""
    folders: list[str] = field(default_factory=list)
    notices: dict[str, str] = field(default_factory=dict)


CURRENT_CALL: ContextVar[Call | None] = ContextVar("call", default=None)


def kinds_of(space: Space) -> dict[str, tuple[bool, bool]]:
    """A case's values are not designed, and so count as held."""
    variables = zip(space.designs.names, space.designs.variables, strict=True)
    designed = {name: (each.levels == 1, isinstance(each, Choice)) for name, each in variables}
    return dict.fromkeys(space.inputs, (True, False)) | designed


def notify(topic: str, text: str, *, in_a_run_only: bool = False) -> None:
    """Have the loop warn, once for each topic. A worker's own warnings would reach nobody."""
    if (call := CURRENT_CALL.get()) is not None:
        call.notices[topic] = text
    elif not in_a_run_only:
        warnings.warn(text, stacklevel=2)


@contextmanager
def unheard() -> Iterator[None]:
    """Drop what is noticed within the block."""
    token = CURRENT_CALL.set(Call())
    try:
        yield
    finally:
        CURRENT_CALL.reset(token)


def evaluate(f: Callable[[Any], Any], x: Any, n_constraints: int | None, call: Call) -> Outcome:
    token = CURRENT_CALL.set(call)
    try:
        outcome = Outcome.of(f(x), n_constraints)
    except SetupError:
        raise
    except (Exception, SystemExit) as error:  # wrapped programs often end in sys.exit
        outcome = Outcome.raised(error)
    finally:
        CURRENT_CALL.reset(token)
    if outcome.error and call.note:
        outcome = replace(outcome, error=f"{outcome.error.rstrip('.')}. {call.note}")
    return replace(outcome, folders=(*call.folders,), notices=(*call.notices.items(),))


def read_timeout(timeout: Any) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, Real) and not isinstance(timeout, bool):
        with suppress(OverflowError):
            if 0 < float(timeout) < math.inf:
                return float(timeout)
    raise ValueError(
        f"timeout is {quoted(timeout)}: give a number of seconds above 0, or leave it out."
    )


def load(pickled: bytes) -> Callable[[], Outcome]:
    """Unpickle a call. An executor that fails at this itself hangs, or breaks without a reason."""
    try:
        return pickle.loads(pickled)
    except (Exception, SystemExit) as error:
        raise LoadError.because(error) from error


def load_and_call(pickled: bytes) -> Outcome:
    return load(pickled)()


@dataclass(frozen=True)
class CallOnLoad:
    """Unpickling this makes the call. So a task is only `pickle.loads`, which any worker has."""

    pickled: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return load_and_call, (self.pickled,)
