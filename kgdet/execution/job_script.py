"""What makes a call's folder a batch job, and what its script, `job.sh`, leaves there."""

import os
import shlex
from collections.abc import Iterable
from contextlib import suppress
from importlib.resources import files
from typing import NamedTuple

from kgdet.execution import local
from kgdet.execution.folders import JOB_COMMAND, JOB_EXIT, STDERR, STDOUT, End, RunFolder

SCRIPT = "job.sh"
# Those that the script passes on to the program, with their numbers on Linux.
SIGNALS = {"HUP": 1, "INT": 2, "QUIT": 3, "USR1": 10, "USR2": 12, "ALRM": 14, "URG": 23, "XCPU": 24}


class Exit(NamedTuple):
    """The words of the exit file."""

    status: int
    seconds: int
    stopped: int
    left: int


def write_job(
    folder: RunFolder,
    args: list[str],
    variables: dict[str, str],
    search_path: list[str],
    timeout: float | None,
    outputs: Iterable[str],
    exit_codes: Iterable[int],
) -> None:
    # The job itself sets the variables and keeps the time, whatever --export says and kgdet does.
    command = [f"export {name}={shlex.quote(value)}" for name, value in variables.items()]
    if search_path:
        command.append(f'export PATH={shlex.quote(os.pathsep.join(search_path))}:"$PATH"')
    command.append(f"exec -- {shlex.join(args)}")
    settings = [
        f"timeout={timeout or ''}",
        f"daemon_seconds={local.IDLE_SECONDS} idle_seconds={local.LONGEST_IDLE}",
        f"outputs=({shlex.join([STDOUT, STDERR, *outputs])})",
        f"exit_codes=({' '.join(map(str, exit_codes))})",
        f"signals=({' '.join(SIGNALS)})",
    ]
    script = files(__package__).joinpath(SCRIPT).read_text().splitlines()
    folder.records.mkdir(exist_ok=True)
    for name, lines in {SCRIPT: script, "settings.sh": settings, JOB_COMMAND: command}.items():
        (folder.records / name).write_bytes(os.fsencode("\n".join(lines) + "\n"))


def claimant_of(folder: RunFolder) -> str | None:
    """Return the number of the job that has started in the folder, if one has."""
    text = _text_of(folder, "started")
    return text.strip() if text.endswith("\n") else None


def drop_claim(folder: RunFolder) -> None:
    """Remove the empty claim that a job leaves if it starts on a full disk."""
    if claimant_of(folder) is None:
        (folder.records / "started").unlink(missing_ok=True)


def has_exited(folder: RunFolder) -> bool:
    return (folder.records / JOB_EXIT).exists()


def exit_of(folder: RunFolder) -> Exit | None:
    with suppress(TypeError, ValueError):
        return Exit(*map(int, _text_of(folder, JOB_EXIT).split()))
    return None


def own_end(folder: RunFolder, words: Exit) -> End:
    """Return the end of a job that Slurm did not stop."""
    timeout = folder.call.get("timeout")
    if timeout and words.status == 137 and words.seconds >= int(timeout):
        return End.after(timeout)
    if names := ", ".join(sorted({*_text_of(folder, "idle").splitlines()})):
        return End.left_idle(names, local.LONGEST_IDLE)
    return End(words.status, left_running="it ended with the job" if words.left else "")


def _text_of(folder: RunFolder, name: str) -> str:
    with suppress(OSError):
        return (folder.records / name).read_text(errors="replace")
    return ""
