"""Slurm's own commands, the options that they may have, and what their answers mean."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import IO, Any, NamedTuple

from kgdet.execution.evaluation import SetupError
from kgdet.execution.folders import RECORDS, RunFolder
from kgdet.execution.inputs import list_of
from kgdet.execution.job_script import SCRIPT, SIGNALS, claimant_of, drop_claim
from kgdet.execution.text import end_of

_SUBMITTED, _ERRORS, _LOG = "sbatch.out", "sbatch.err", "slurm.out"

# The user's defaults could hide a job from a command, and a mark would have a watchdog kill it.
_UNSET = re.compile(r"(SQUEUE|SCANCEL)_.*|SBATCH_(WAIT|ARRAY_INX|CLUSTERS)|KGDET_[0-9A-F]{16}")
# What describes the job that we run in. The exceptions say how to reach the controller.
_OF_OUR_JOB = re.compile(r"(SLURMD?|SRUN|PMIX?)_(?!(CONF|CONF_SERVER|CLUSTERS|JWT)$).*")

# Slurm's words for a controller that is down, busy or out of reach.
_UNANSWERED = re.compile(
    r"Unable to contact slurm controller|Socket timed out|Zero Bytes were transmitted|standby mode"
    r"|Communication connection failure|Message (send|receive) failure|temporarily un"
    r"|Connection (refused|reset|timed out)|Transport endpoint",
    re.I,
)
# Its words for a refusal that passes: a full queue, a rate limit, or a part that is out of service.
_FOR_NOW = re.compile(
    r"SubmitJob|MaxJobCount|Unable to create job record|Rate limit|I/O error writing script"
    r"|Required (partition|node) not available|nodes are busy|currently unavailable"
    r"|presently disabled|not usable now|maintenance reservation",
    re.I,
)
# Its reasons for a wait that no other job's end can stop: in any partition, and in one.
_NEVER = re.compile(r"DependencyNeverSatisfied|ReservationDeleted|JobHoldMaxRequeue|launch.fail.*")
_NEVER_HERE = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|BadConstraints|MaxMemPerLimit|Invalid(Account|QOS)"
    r"|(Account|QOS)NotAllowed|(Assoc|QOS)Max\w+Per(Job|Node)(Limit)?|QOSMin\w+"
)
_USUAL_WAITS = {"None", "Priority", "Resources", "BeginTime", "Dependency"}
_UNKNOWN = "Invalid job id"
_SECONDS_TO_ANSWER = 120

_BY_ITSELF = {"COMPLETED", "FAILED"}
BY_SLURM = {
    "BOOT_FAIL": "its node did not boot",
    "CANCELLED": "it was cancelled",
    "DEADLINE": "it missed its deadline",
    "NODE_FAIL": "its node failed",
    "OUT_OF_MEMORY": "it ran out of memory",
    "PREEMPTED": "it was preempted",
    "TIMEOUT": "it reached its time limit",
}

# Each of these would part a job from its folder, or from its number.
_OURS = {
    "-a --array": "each call is a job of its own, so leave it out",
    "-D --chdir": "each job runs in its call's folder, so set folder instead",
    "-M --clusters": "set SLURM_CLUSTERS instead, so that squeue asks there too",
    "-Q --quiet": "it hides the job's number, so leave it out",
    "-W --wait": "kgdet does the waiting, so leave it out",
    "--wrap": "give the command as args",
    "-h -V --help --usage --version --test-only": "it submits nothing, so leave it out",
}


class JobId(NamedTuple):
    """A job's number, and its cluster if sbatch named one."""

    number: str
    cluster: str


@dataclass(frozen=True)
class Listed:
    """What the controller says of a job."""

    state: str
    reason: str
    partitions: str
    folder: str

    @property
    def is_over(self) -> bool:
        return self.state in _BY_ITSELF or self.state in BY_SLURM

    @property
    def is_held_up(self) -> bool:
        return self.state == "PENDING" and self.reason not in _USUAL_WAITS

    @property
    def cannot_start(self) -> bool:
        # A job that has a choice of partitions shows the reason of any one of them.
        is_barred = "," not in self.partitions and _NEVER_HERE.fullmatch(self.reason)
        return self.is_held_up and bool(is_barred or _NEVER.fullmatch(self.reason))


class Refusal(Exception):
    """What sbatch said as it refused a job."""

    @property
    def is_for_now(self) -> bool:
        return bool(_FOR_NOW.search(str(self)))


def check_commands() -> None:
    for command in ("sbatch", "squeue"):
        if shutil.which(command) is None:
            raise SetupError(
                f"slurm is given, but {command} is not on the PATH. Run this where jobs can be "
                "submitted, or leave slurm out. No budget was spent."
            )
    if fault := signal_fault(value := os.environ.get("SBATCH_SIGNAL", "")):
        raise SetupError(f"SBATCH_SIGNAL is {value}: {fault}. No budget was spent.")


def submit(folder: RunFolder, options: list[str]) -> bool:
    """Submit a folder's job. Return False if the controller gave no answer, and so may have it.

    sbatch writes the job's number to the folder itself, and outlives this process to do so.

    Raises:
        Refusal: If Slurm does not take the job.
        SetupError: If sbatch cannot be run.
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
            command = ["sbatch", *ours, *options, str(path / RECORDS / SCRIPT)]
            status = _start(command, "", stdout=stdout, stderr=stderr).wait()
    except OSError as error:
        raise SetupError(f"sbatch cannot be run: {error}. No budget was spent.") from None
    said = end_of(folder.records / _ERRORS, 1000)
    if id_of(folder) is not None:
        return True
    if status <= 0 or _UNANSWERED.search(said):
        return False
    (folder.records / _ERRORS).unlink()  # it marks a try that may have left a job
    raise Refusal(said or f"sbatch ended with status {status}")


def forget(folder: RunFolder) -> None:
    """Make a folder whose job never started ready for another."""
    drop_claim(folder)
    for name in (_SUBMITTED, _ERRORS):
        (folder.records / name).unlink(missing_ok=True)


def was_tried(folder: RunFolder) -> bool:
    return (folder.records / _ERRORS).exists()


def is_submitting(folder: RunFolder) -> bool:
    """Tell whether the sbatch of a run that was killed is still at work."""
    with suppress(OSError), (folder.records / _SUBMITTED).open("ab") as file:
        return not _lock(file)
    return False


def id_of(folder: RunFolder) -> JobId | None:
    """Return the job that has started in the folder, or else the one that was submitted for it."""
    text = ""
    with suppress(OSError):
        text = (folder.records / _SUBMITTED).read_text(errors="replace")
    # A site's wrapper may say more, or drop --parsable.
    line = r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?(?:[; ].*)?\n"
    clusters = dict(re.findall(line, text, re.M))
    number = claimant_of(folder) or next(reversed(clusters), None)
    return JobId(number, clusters.get(number, "")) if number else None


def note_number(folder: RunFolder, number: str) -> None:
    with (folder.records / _SUBMITTED).open("a") as file:
        print(f"\n{number}", file=file)


def listing(clusters: Iterable[str], seconds: float = _SECONDS_TO_ANSWER) -> dict[JobId, Listed]:
    """Return this user's jobs, with those that have just ended. It may leave some out.

    Raises:
        OSError: If Slurm gives no answer.
    """
    return {
        JobId(number, cluster): listed
        for cluster in {*clusters}
        for number, listed in _queue(f"--user={os.getuid()}", cluster, seconds).items()
    }


def seek(job: JobId) -> Listed | None:
    """Ask for one job, and return None only if Slurm does not know it.

    Raises:
        OSError: If Slurm gives no answer.
    """
    try:  # scontrol comes first, since some sites cache squeue. Others keep it from their users.
        return _shown(job)
    except OSError as error:
        if _UNKNOWN in str(error):
            return None
    try:
        return _queue(f"--jobs={job.number}", job.cluster, _SECONDS_TO_ANSWER).get(job.number)
    except OSError as error:
        if _UNKNOWN in str(error):
            return None
        raise


def cancel_waiting(job: JobId) -> None:
    """Raises OSError if Slurm gives no answer."""
    _ask(["scancel", "--state=PENDING", job.number], job.cluster)


def logged_end(folder: RunFolder) -> str:
    """Return why Slurm ended a job, as its log has it. squeue forgets within minutes."""
    with suppress(OSError):
        text = end_of(folder.records / _LOG, 10_000)
        if found := re.findall(r"JOB \d+ ON \S+ CANCELLED[^*\n]*|Detected \d+ oom.*", text):
            return found[-1].strip()
    return ""


def accounted_end(job: JobId) -> str | None:
    """Return the state in which Slurm ended a forgotten job, on a cluster that keeps accounts."""
    command = ["sacct", "--noheader", "--allocations", "--parsable2", "--format=State"]
    if cluster := job.cluster or _usual_cluster():  # sacct alone reads no SLURM_CLUSTERS
        command.append(f"--clusters={cluster}")
    with suppress(OSError):
        words = _ask([*command, f"--jobs={job.number}"], job.cluster, 10).split()
        return next((word for word in words if word in BY_SLURM), None)
    return None


def _queue(selection: str, cluster: str, seconds: float) -> dict[str, Listed]:
    mark = os.urandom(8).hex()  # a folder's name may hold any character
    fields = mark.join(["", "%i", "%T", "%r", "%P", "%Z", ""])
    command = ["squeue", "--noheader", "--all", "--states=all", selection, f"--format={fields}"]
    cells = _ask(command, cluster, seconds).split(mark)
    parts: dict[str, list[Listed]] = {}
    for i in range(1, len(cells) - 5, 6):  # job 3 in parts is listed as 3+0, 3+1
        number, _, part = cells[i].partition("+")
        known = parts.setdefault(number, [])
        known.insert(0 if part == "0" else len(known), Listed(*cells[i + 1 : i + 5]))
    return {number: _whole(each) for number, each in parts.items()}


def _shown(job: JobId) -> Listed:
    answer = _ask(["scontrol", "show", "job", job.number], job.cluster)
    fields = r"\n +JobState=(\S+) Reason=(\S+).*?\n +Partition=(\S+).*?\n +WorkDir=(.*?)\n   "
    if not (parts := re.findall(fields, answer, re.S)):
        raise OSError("scontrol showed no job")
    return _whole([Listed(*part) for part in parts])


def _whole(parts: list[Listed]) -> Listed:
    """A job's first part runs the script, but any part can keep it from starting."""
    return next((part for part in parts if part.cannot_start), parts[0])


def _ask(command: list[str], cluster: str, seconds: float = _SECONDS_TO_ANSWER) -> str:
    with _start(command, cluster, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            answer, errors = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            raise OSError(f"{command[0]} gave no answer in {seconds} s") from None
        finally:
            process.kill()
    if process.returncode:
        raise OSError(os.fsdecode(errors).strip()[-500:] or f"{command[0]} failed")
    return os.fsdecode(answer)


def _start(command: list[str], cluster: str, **streams: Any) -> subprocess.Popen[bytes]:
    is_in_job = "SLURM_JOB_ID" in os.environ
    environment = {
        name: value
        for name, value in os.environ.items()
        if not _UNSET.fullmatch(name) and not (is_in_job and _OF_OUR_JOB.fullmatch(name))
    }
    if cluster := cluster or _usual_cluster():
        environment["SLURM_CLUSTERS"] = cluster
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True, **streams
    )


def _usual_cluster() -> str:
    """Return where sbatch would send a job, if not to the local cluster."""
    return os.environ.get("SLURM_CLUSTERS") or os.environ.get("SBATCH_CLUSTERS", "")


def _lock(file: IO[bytes]) -> bool:
    """Lock a file until all its copies are closed. Return False if another holds the lock."""
    import fcntl  # which Windows lacks

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # on a mount without locks, the job's own claim is the guard
        return not isinstance(error, BlockingIOError)
    return True


def read_options(options: Any) -> list[str] | None:
    if options is None:
        return None
    listed = list_of("slurm", options, str, '["--time=2:00:00"], or [] for no options')
    for before, option in pairwise([":", *listed]):
        if fault := _fault_of(option, before):
            raise ValueError(f"slurm has {option!r:.80}: {fault}.")
    return listed


def _fault_of(option: str, before: str) -> str | None:
    if "\0" in option:
        return "no option can hold a null character"
    for names, remedy in _OURS.items():
        if any(_means(option, name) for name in names.split()):
            return remedy
    if _means(option, "--signal"):
        return signal_fault(option.partition("=")[2])
    if option.startswith("-") or option == ":":  # which starts another part of the job
        return None
    if not re.fullmatch(r"-[^-=]+|--[^=]+", before):
        return "sbatch would run it as the job's script. Give the program as args"
    return signal_fault(option) if _means(before, "--signal") else None


def _means(option: str, name: str) -> bool:
    """sbatch takes the start of a long name for the whole, and a short name after other flags."""
    if long := re.match(r"--[^=\s]+", option):
        return name.startswith(long[0])
    short = re.match(r"-[HOsv]*(\w)", option)
    return short is not None and name == f"-{short[1]}"


def signal_fault(value: str) -> str | None:
    to_script = re.match(r"R?BR?:(?:SIG)?(\w+)", value.upper())
    if to_script and to_script[1] not in {*SIGNALS, *map(str, SIGNALS.values())}:
        return f"that signal would not reach the program, so choose one of {', '.join(SIGNALS)}"
    return None
