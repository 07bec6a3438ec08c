"""Slurm's own commands, and the script that makes a call's folder a batch job."""

import os
import re
import shlex
import shutil
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

from kgdet.execution.evaluation import SetupError
from kgdet.execution.folders import JOB_COMMAND, RECORDS, STDERR, STDOUT, End, RunFolder
from kgdet.execution.inputs import list_of
from kgdet.execution.outputs import end_of

_SCRIPT, _SUBMITTED, _ERRORS, _LOG = "job.sh", "sbatch.out", "sbatch.err", "slurm.out"
_STARTED, _EXIT = "started", "exit"

# It holds no text of the user's. Whichever job starts first in a folder claims it, so a call that
# was submitted twice still runs once. A job that is requeued keeps its number.
_JOB = f"""\
#!/bin/sh
records="$PWD/{RECORDS}"
test -e "$records/{JOB_COMMAND}" || exit 1
(set -C; echo "$SLURM_JOB_ID" > "$records/{_STARTED}") 2> /dev/null
test "$(cat "$records/{_STARTED}")" = "$SLURM_JOB_ID" || exit 0
rm -f "$records/{_EXIT}"
stopped=0 left=0 began=$(date +%s)
trap stopped=1 TERM
KGDET_JOB=$SLURM_JOB_ID /bin/sh "$records/{JOB_COMMAND}" < /dev/null > {STDOUT} 2> {STDERR}
status=$?
seconds=$(($(date +%s) - began))
for look in 1 2 3 4; do
    sleep 0.3
    grep -qszx "KGDET_JOB=$SLURM_JOB_ID" /proc/[0-9]*/environ && left=1 || {{ left=0; break; }}
done
echo "$status $seconds $stopped $left" > "$records/{_EXIT}"
exit $status
"""

# Each of these would part a job from its folder, or from its number.
_OURS = {
    "-a --array": "each call is a job of its own, so leave it out",
    "-D --chdir": "each job runs in its call's folder, so set folder instead",
    "-M --clusters --cluster": "set SLURM_CLUSTERS to that one cluster, so that squeue asks it too",
    "-W --wait": "kgdet does the waiting, so leave it out",
    "--wrap": "give the command as args",
    "-h -V --help --usage --version --test-only": "it submits nothing, so leave it out",
}
_UNSET = re.compile(r"SQUEUE_.*|SBATCH_(WAIT|ARRAY_INX)|KGDET_[0-9A-F]{16}")
# Slurm's words for a controller that is down, busy or out of reach.
_UNANSWERED = re.compile(
    r"Unable to contact slurm controller|Socket timed out|Zero Bytes were transmitted|standby mode"
    r"|Communication connection failure|Message (send|receive) failure|temporarily un"
    r"|Connection (refused|reset|timed out)|Transport endpoint",
    re.I,
)
_SECONDS_TO_ANSWER = 120

_BY_ITSELF = {"COMPLETED", "FAILED"}
_BY_SLURM = {
    "BOOT_FAIL": "its node did not boot",
    "CANCELLED": "it was cancelled",
    "DEADLINE": "it missed its deadline",
    "NODE_FAIL": "its node failed",
    "OUT_OF_MEMORY": "it ran out of memory",
    "PREEMPTED": "it was preempted",
    "TIMEOUT": "it reached its time limit",
}


@dataclass(frozen=True)
class Listed:
    """What squeue says of a job."""

    state: str
    reason: str
    folder: str

    @property
    def is_over(self) -> bool:
        return self.state in _BY_ITSELF or self.state in _BY_SLURM


def read_options(options: Any) -> list[str] | None:
    if options is None:
        return None
    listed = list_of("slurm", options, str, '["--time=2:00:00"], or [] for no options')
    for option in listed:
        name = option.partition("=")[0].strip() if option.startswith("--") else option[:2]
        for names, remedy in _OURS.items():
            if name in names.split():
                raise ValueError(f"slurm has {option!r:.80}: {remedy}.")
        if "\0" in option:
            raise ValueError(f"slurm has {option!r:.80}: no option can hold a null character.")
    return listed


def check_commands() -> None:
    for command in ("sbatch", "squeue"):
        if shutil.which(command) is None:
            raise SetupError(
                f"slurm is given, but {command} is not on the PATH. Run this where jobs can be "
                "submitted, or leave slurm out. No budget was spent."
            )


def write_job(
    folder: RunFolder,
    args: list[str],
    variables: dict[str, str],
    search_path: list[str],
    timeout: float | None,
) -> None:
    # The job itself sets the variables and keeps the time, whatever --export says and kgdet does.
    lines = [f"export {name}={shlex.quote(value)}" for name, value in variables.items()]
    if search_path:
        lines.append(f'export PATH={shlex.quote(os.pathsep.join(search_path))}:"$PATH"')
    limit = [] if timeout is None else ["timeout", "-s", "KILL", repr(timeout)]
    lines.append(f"exec {shlex.join(limit + args)}\n")
    folder.records.mkdir(exist_ok=True)
    (folder.records / _SCRIPT).write_text(_JOB)
    (folder.records / JOB_COMMAND).write_bytes(os.fsencode("\n".join(lines)))


def submit(folder: RunFolder, options: list[str]) -> bool:
    """Submit a folder's job. Return False if the controller gave no answer, and so may have it.

    sbatch writes the job's number to the folder itself, and outlives this process to do so.
    """
    path = folder.path.resolve()
    ours = ["--parsable", f"--chdir={path}", f"--job-name=kgdet-{path.name}"]
    # Slurm expands % in the whole path of its log, unless that has a backslash.
    log = str(path / RECORDS / _LOG)
    log = log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%")
    ours += [f"--output={log}", "--open-mode=truncate"]
    try:
        check_commands()
        with (
            (folder.records / _SUBMITTED).open("ab") as stdout,
            (folder.records / _ERRORS).open("wb") as stderr,
        ):
            _lock(stdout)  # which sbatch inherits, and holds for as long as it runs
            command = ["sbatch", *ours, *options, str(path / RECORDS / _SCRIPT)]
            status = _start(command, stdout=stdout, stderr=stderr).wait()
    except OSError as error:
        raise SetupError(f"sbatch cannot be run: {error}. No budget was spent.") from None
    said = end_of(folder.records / _ERRORS, 1000)
    if number_of(folder) is not None:
        return True
    if status <= 0 or _UNANSWERED.search(said):
        return False
    raise SetupError(
        f"Slurm refused the job: {said or f'sbatch ended with status {status}'}\nMend the options "
        "in slurm, and resume. No budget was spent on this call."
    )


def was_tried(folder: RunFolder) -> bool:
    return (folder.records / _ERRORS).exists()


def is_submitting(folder: RunFolder) -> bool:
    """Tell whether the sbatch of a run that was killed is still at work."""
    with suppress(OSError), (folder.records / _SUBMITTED).open("ab") as file:
        return not _lock(file)
    return False


def number_of(folder: RunFolder) -> str | None:
    """Return the job that has started in the folder, or else the one that was submitted for it."""
    for name in (_STARTED, _SUBMITTED):
        with suppress(OSError):
            text = (folder.records / name).read_text(errors="replace")
            # A site's wrapper may say more, or drop --parsable.
            if found := re.findall(r"^(?:Submitted batch job )?(\d+)(?:[; ].*)?\n", text, re.M):
                return found[-1]
    return None


def note_number(folder: RunFolder, number: str) -> None:
    with (folder.records / _SUBMITTED).open("a") as file:
        print(f"\n{number}", file=file)


def has_exited(folder: RunFolder) -> bool:
    return (folder.records / _EXIT).exists()


def listing(seconds: float = _SECONDS_TO_ANSWER) -> dict[str, Listed]:
    """Return this user's jobs by number, with those that have just ended.

    Raises:
        OSError: If Slurm gives no answer.
    """
    mark = os.urandom(8).hex()  # a folder's name may hold any character
    fields = mark.join(["", "%i", "%T", "%r", "%Z", ""])
    command = ["squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}"]
    cells = _ask([*command, f"--format={fields}"], seconds).split(mark)
    return {cells[i]: Listed(*cells[i + 1 : i + 4]) for i in range(1, len(cells) - 4, 5)}


def end_of_job(folder: RunFolder, number: str, listed: Listed | None) -> End | None:
    """Return how a job that is over has ended, or None if it should have said so and has not."""
    words: list[str] = []
    with suppress(OSError):
        words = (folder.records / _EXIT).read_text().split()
    status, seconds, stopped, left = map(int, words) if len(words) == 4 else (None, 0, 0, 0)
    logged = _logged(folder)
    state = listed.state if listed else None
    if state is None and (status is None or stopped or logged):
        state = _accounted(number)
    if state in _BY_SLURM:
        detail = f" ({logged})" if logged else ""
        return End(reason=f"Slurm ended job {number} as {state}: {_BY_SLURM[state]}{detail}")
    if state is None and (logged or stopped):
        return End(reason=f"Slurm ended job {number}: {logged or 'it was sent SIGTERM'}")
    if status is not None:
        timeout = folder.call.get("timeout")
        if timeout and status == 137 and seconds >= int(timeout):
            return End.after(timeout)
        return End(status, left_running="Slurm then ended it" if left else "")
    if state is None:
        return End(
            reason=f"job {number} left no exit status, and Slurm has forgotten it. It was probably "
            "cancelled, or its node failed"
        )
    return None


def silent_end(number: str, listed: Listed | None) -> End:
    state = f" as {listed.state} ({listed.reason})" if listed else ""
    return End(
        reason=f"job {number} ended{state}, and left no exit status. Check that the nodes can "
        "write to its folder"
    )


def _logged(folder: RunFolder) -> str:
    """Return why Slurm ended a job, as its log has it. squeue forgets within minutes."""
    with suppress(OSError):
        text = end_of(folder.records / _LOG, 10_000)
        if found := re.findall(r"JOB \d+ ON \S+ CANCELLED[^*\n]*|Detected \d+ oom.*", text):
            return found[-1].strip()
    return ""


def _accounted(number: str) -> str | None:
    """Return a forgotten job's state, on a cluster that keeps accounts."""
    with suppress(OSError):
        options = ["--noheader", "--allocations", "--parsable2", "--format=State"]
        words = _ask(["sacct", *options, f"--jobs={number}"], 10).split()
        return next((word for word in words if word in _BY_SLURM), None)
    return None


def _ask(command: list[str], seconds: float) -> str:
    with _start(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            answer, errors = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            raise OSError(f"{command[0]} gave no answer in {seconds} s") from None
        finally:
            process.kill()
    if process.returncode:
        raise OSError(os.fsdecode(errors).strip()[-500:] or f"{command[0]} failed")
    return os.fsdecode(answer)


def _start(command: list[str], **streams: Any) -> subprocess.Popen[bytes]:
    # The user's defaults could hide a job from squeue, and a mark would have a watchdog kill it.
    environment = {name: value for name, value in os.environ.items() if not _UNSET.fullmatch(name)}
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True, **streams
    )


def _lock(file: IO[bytes]) -> bool:
    """Lock a file until all its copies are closed. Return False if another holds the lock."""
    import fcntl  # which Windows lacks

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # on a mount without locks, the job's own claim is the guard
        return not isinstance(error, BlockingIOError)
    return True
