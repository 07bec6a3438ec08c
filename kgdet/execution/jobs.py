"""Following batch jobs to their ends. One poller serves them all, with no thread or process.

A job that ran its program has a result or a failure. One that did not, or that could not write, has
a refusal, which is no fault of the point.
"""

import math
import os
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from kgdet.execution import slurm
from kgdet.execution.evaluation import SetupError
from kgdet.execution.folders import End, RunFolder
from kgdet.execution.job_script import claimant_of, exit_of, has_exited, own_end
from kgdet.execution.slurm import BY_SLURM, JobId, Listed

_LOST = "left no exit status"  # by which late_end knows a job that was given up

# Seconds between calls of squeue: the least just after a job has exited, and then ever more. Slurm
# remembers a job for 300 s by default.
_LEAST_PAUSE, _MOST_PAUSE = 2.0, 30.0
_LEAST_RETRY, _MOST_RETRY = 15.0, 600.0  # between tries of a job that is refused for now
_LOOK = 0.5  # between looks at the folders
_SEEK_PAUSE = 120.0  # between questions about one job that squeue leaves out
_SHARED_DISK_LAG = 60.0  # for which NFS may hide a new file
_QUIET_OUTAGE = 60.0  # of a silent controller, before a warning
_SETTLED = 120.0  # for which a reason never to start must stand, since the scheduler revises some
_PATIENCE = 3600.0  # with a refusal or a wait of which we cannot tell whether it will pass


def refusal(cause: str, remedy: str) -> End:
    return End(refusal=f"{cause}\n{remedy}, and resume. No budget was spent on this call.")


def stated_end(folder: RunFolder, job: JobId, listed: Listed | None) -> End | None:
    """Return the end of a job that is over, if its folder or Slurm states one."""
    if folder.met_full_disk:
        return refusal(
            f"Job {job.number} ended on a full disk, so its output in {folder.path} may be cut "
            "short.",
            "Free some space or quota",
        )
    words, logged = exit_of(folder), slurm.logged_end(folder)
    if words is None and claimant_of(folder) is None:
        return None
    stopped = words is not None and words.stopped
    is_in_doubt = words is None or stopped or logged
    state = listed.state if listed else slurm.accounted_end(job) if is_in_doubt else None
    if state in BY_SLURM:
        detail = f" ({logged})" if logged else ""
        return End(reason=f"Slurm ended job {job.number} as {state}: {BY_SLURM[state]}{detail}")
    # If a requeued job fails to launch, its state is not that of the run which wrote the words.
    if (logged and stopped) or (state is None and (logged or stopped)):
        return End(reason=f"Slurm ended job {job.number}: {logged or 'it was sent SIGTERM'}")
    return own_end(folder, words) if words else None


def silent_end(folder: RunFolder, job: JobId, listed: Listed | None) -> End:
    """Return the end of a job that states none, once its files have had the time to show."""
    fate = f"ended as {listed.state} ({listed.reason})" if listed else "is unknown to Slurm"
    check = f"that the nodes have /bin/bash, and room and the right to write in {folder.path}"
    if claimant_of(folder) is None:
        cause = f"Job {job.number} {fate}, and never started the program."
        return refusal(cause, f"Unless it was cancelled, check {check}")
    if listed and (listed.state == "COMPLETED" or listed.reason == "NonZeroExitCode"):
        cause = f"Job {job.number} {fate}, but could not write its exit status."
        return refusal(cause, f"Check that the nodes have room to write in {folder.path}")
    return End(
        reason=f"job {job.number} {fate}, and {_LOST}. It was probably killed, or its node failed"
    )


def late_end(folder: RunFolder) -> End | None:
    """Return the end of a job that was given up as lost, if it has since ended by itself."""
    if folder.end is None or _LOST not in folder.end.reason:
        return None
    words = exit_of(folder)
    if words is None or words.stopped or slurm.logged_end(folder):
        return None
    return own_end(folder, words)


@dataclass(eq=False)
class _Job:
    """A folder that is followed.

    Attributes:
        is_inherited: Whether an earlier run submitted it, perhaps with other options.
        is_repeat: Whether it has already had a job that never started.
        listed: What Slurm last said of it.
        since: When it entered its present phase.
        sought: When Slurm was last asked for it alone.
    """

    folder: RunFolder
    ended: Callable[[], None]
    is_inherited: bool = False
    is_repeat: bool = False
    has_exited: bool = False
    listed: Listed | None = None
    since: float = math.inf
    sought: float = -math.inf

    @property
    def is_live(self) -> bool:
        return self.listed is not None and not self.listed.is_over

    @property
    def deserves_another_try(self) -> bool:
        """Whether it never started, for a cause that may be gone: old options, or one bad node."""
        is_mishap = self.listed is None or self.listed.state not in {"PENDING", "CANCELLED"}
        may_differ = self.is_inherited or (is_mishap and not self.is_repeat)
        return may_differ and claimant_of(self.folder) is None

    def has_stood(self, seconds: float) -> bool:
        return time.monotonic() >= self.since + seconds

    def update(self, job_id: JobId, listed: Listed | None) -> None:
        """Take what squeue says. That it leaves a job out proves nothing."""
        now = time.monotonic()
        if listed is None:
            if self.is_live and not self.has_exited and now < self.sought + _SEEK_PAUSE:
                return
            listed, self.sought = _of(self.folder, slurm.seek(job_id)), now
        self.since = min(self.since, now) if _phase(listed) == _phase(self.listed) else now
        self.listed = listed


class Jobs:
    """Submits the folders that it follows, unless they have a job, and records how each ends.

    Only Slurm knows whether a job that has exited was stopped, or will be requeued. So an exit in a
    folder prompts a call of squeue, and that decides.
    """

    def __init__(self, options: list[str]) -> None:
        self._options = options
        self._jobs: list[_Job] = []
        self._news = time.monotonic()  # when a job last exited
        self._asked = self._looked = self._retry_at = -math.inf
        self._silent_since: float | None = None
        self._refused_since: float | None = None
        self._was_accepted = False
        self._warned: set[str] = set()

    def follow(self, folder: RunFolder, ended: Callable[[], None]) -> None:
        """Call `ended` from within a later call, once the folder has its end."""
        self._jobs.append(job := _Job(folder, ended, is_inherited=slurm.was_tried(folder)))
        if not job.is_inherited:
            self._submit(job)

    def wait_for(self, folder: RunFolder) -> None:
        """Follow one job, and return at its end."""
        try:
            self.follow(folder, lambda: None)
            while self._jobs:
                self.poll()
                time.sleep(_LOOK / 2)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(self.describe())
            raise

    def poll(self) -> None:
        """Do what is due. It is cheap to call often."""
        if not self._jobs or (now := time.monotonic()) < self._looked + _LOOK:
            return
        self._looked = now
        for job in self._jobs:
            had_exited, job.has_exited = job.has_exited, has_exited(job.folder)
            if job.has_exited and not had_exited:
                self._news = now
        if now >= self._asked + min(max((now - self._news) / 3, _LEAST_PAUSE), _MOST_PAUSE):
            self._ask()
            self._asked = time.monotonic()

    def describe(self) -> str:
        """Say which jobs go on, if any do."""
        folders = [job.folder for job in self._jobs]
        unsure = [f.path for f in folders if slurm.was_tried(f) and not slurm.id_of(f)]
        doubts = "".join(f"Slurm may also have a job for {path}. " for path in unsure)
        return f"{doubts}{going_on(folders)}".strip()

    def _ask(self) -> None:
        # These come first, since a job that is submitted during the call may be missing from it.
        submitting = {job for job in self._jobs if slurm.is_submitting(job.folder)}
        ids = {job: slurm.id_of(job.folder) for job in self._jobs}
        try:
            listing = slurm.listing(job_id.cluster if job_id else "" for job_id in ids.values())
            for job, job_id in ids.items():
                if job_id is not None:
                    job.update(job_id, _of(job.folder, listing.get(job_id)))
        except OSError as error:
            self._note_silence(error)
            return
        self._silent_since = None
        live = {listed.folder: job_id for job_id, listed in listing.items() if not listed.is_over}
        # What has barred one job for long bars the others that show it, so all go together.
        stood = (job.listed for job in ids if job.has_stood(_SETTLED))
        settled = {listed.reason for listed in stood if listed and listed.cannot_start}
        for job, job_id in ids.items():
            if job_id != slurm.id_of(job.folder):
                continue
            if job_id is not None:
                self._judge(job, job_id, settled)
            elif found := live.get(str(job.folder.path.resolve())):
                slurm.note_number(job.folder, found.number)
            elif job not in submitting:
                self._submit(job)

    def _submit(self, job: _Job) -> None:
        if self._silent_since is not None or time.monotonic() < self._retry_at:
            return
        try:
            if slurm.submit(job.folder, self._options):
                self._was_accepted, self._refused_since = True, None
            else:
                self._silent_since = time.monotonic()
            return
        except slurm.Refusal as said:
            if self._may_pass(said):
                self._put_off(said)
                return
            end = refusal(f"Slurm refused the job: {said}", "Mend the options in slurm")
        except SetupError as error:
            end = End(refusal=str(error))
        self._finish(job, end)
        job.folder.remove()

    def _may_pass(self, said: slurm.Refusal) -> bool:
        """A site may word its limits in any way. But options that it has once taken are sound."""
        now = time.monotonic()
        is_recent = now < (self._refused_since or now) + _PATIENCE
        has_hope = is_recent or any(job.is_live for job in self._jobs)
        return said.is_for_now or (self._was_accepted and has_hope)

    def _put_off(self, said: slurm.Refusal) -> None:
        now = time.monotonic()
        self._refused_since = self._refused_since or now
        self._retry_at = now + min(max(now - self._refused_since, _LEAST_RETRY), _MOST_RETRY)
        self._warn_once("Slurm takes no more jobs for now, so they are tried again later", said)

    def _judge(self, job: _Job, job_id: JobId, settled: set[str]) -> None:
        listed, end = job.listed, None
        if listed is None or listed.is_over:
            end = stated_end(job.folder, job_id, listed)
            if end is None and job.has_stood(_SHARED_DISK_LAG):
                end = silent_end(job.folder, job_id, listed)
        elif listed.cannot_start and listed.reason in settled:
            end = _cancelled(job_id, listed)
        elif listed.is_held_up and job.has_stood(_PATIENCE):
            self._warn_once("A job is slow to start, and is waited for", listed.reason)
        if end is None:
            return
        if end.refusal and job.deserves_another_try:
            slurm.forget(job.folder)
            self._jobs[self._jobs.index(job)] = _Job(job.folder, job.ended, is_repeat=True)
        else:
            self._finish(job, end)

    def _finish(self, job: _Job, end: End) -> None:
        job.folder.finish(end)
        self._jobs.remove(job)
        self._retry_at = -math.inf  # it has left room in the queue
        job.ended()

    def _note_silence(self, error: OSError) -> None:
        now = time.monotonic()
        self._silent_since = self._silent_since or now
        if now > self._silent_since + _QUIET_OUTAGE:
            self._warn_once("Slurm does not answer, and is waited for", error)

    def _warn_once(self, topic: str, cause: object) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(f"{topic}: {cause}", stacklevel=2)


def going_on(folders: Iterable[RunFolder]) -> str:
    """Name the jobs of these folders that have no end yet, and say how to cancel them."""
    ids = [job_id for folder in folders if folder.end is None and (job_id := slurm.id_of(folder))]
    if not ids:
        return ""
    numbers = defaultdict(list)
    for number, cluster in ids:
        numbers[f"scancel -M {cluster}" if cluster else "scancel"].append(number)
    lines = "; ".join(" ".join([command, *each]) for command, each in numbers.items())
    count = "1 Slurm job goes" if len(ids) == 1 else f"{len(ids)} Slurm jobs go"
    return f"{count} on. To cancel: {lines}"


def states_of(folders: list[RunFolder], seconds: float) -> list[dict[str, str | None]]:
    """Return each job's number, state and folder. Without Slurm's answer, the folder tells."""
    ids, listing = [*map(slurm.id_of, folders)], {}
    with suppress(OSError):
        listing = slurm.listing((job_id.cluster for job_id in ids if job_id), seconds)
    jobs = []
    for folder, job_id in zip(folders, ids, strict=True):
        listed = _of(folder, listing.get(job_id)) if job_id else None
        known = "ENDED" if folder.end or has_exited(folder) else "UNKNOWN"
        number, state = job_id.number if job_id else None, listed.state if listed else known
        jobs.append({"id": number, "state": state, "folder": str(folder.path)})
    return jobs


def _cancelled(job_id: JobId, listed: Listed) -> End:
    """Cancel a job that can never start, and return its end."""
    fate = "so it was cancelled"
    try:
        slurm.cancel_waiting(job_id)
    except OSError as error:
        fate = f"and scancel failed ({error})"
    cause = f"Job {job_id.number} can never start, {fate}. Slurm's reason is {listed.reason}."
    return refusal(cause, "Mend the options in slurm")


def _phase(listed: Listed | None) -> tuple[bool, bool] | None:
    """Slurm's two schedulers take turns to word one reason, so only its kind counts."""
    return None if listed is None or listed.is_over else (listed.is_held_up, listed.cannot_start)


def _of(folder: RunFolder, listed: Listed | None) -> Listed | None:
    """Slurm reuses numbers, so a job of that number may be another's."""
    return listed if listed and os.path.basename(listed.folder) == folder.path.name else None
