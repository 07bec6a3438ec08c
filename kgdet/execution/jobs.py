"""Following batch jobs to their ends. One poller serves them all, with no thread or process."""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from kgdet.execution import slurm
from kgdet.execution.evaluation import SetupError
from kgdet.execution.folders import End, RunFolder

# Seconds between calls of squeue: the least just after a job has exited, and then ever more. Slurm
# remembers a job for 300 s by default.
_LEAST_PAUSE, _MOST_PAUSE = 2.0, 30.0
_LOOK = 0.5  # between looks at the folders
_SHARED_DISK_LAG = 60.0  # for which NFS may hide a new file
_QUIET_OUTAGE = 60.0  # of a silent controller, before a warning


@dataclass(eq=False)
class _Job:
    folder: RunFolder
    ended: Callable[[], None]
    has_exited: bool = False
    over_since: float = math.inf


class Jobs:
    """Submits the folders that it follows, unless they have a job, and records how each ends.

    Only Slurm knows whether a job that has exited was stopped, or will be requeued. So an exit in a
    folder prompts a call of squeue, and that decides.
    """

    def __init__(self, options: list[str]) -> None:
        self._options = options
        self._jobs: list[_Job] = []
        self._news = time.monotonic()  # when a job last exited
        self._asked = self._looked = -math.inf
        self._silent_since: float | None = None
        self._has_warned = False

    def follow(self, folder: RunFolder, ended: Callable[[], None]) -> None:
        """Call `ended` from within a later call, once the folder has its end."""
        self._jobs.append(job := _Job(folder, ended))
        if self._silent_since is None and not slurm.was_tried(folder):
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
            had_exited, job.has_exited = job.has_exited, slurm.has_exited(job.folder)
            if job.has_exited and not had_exited:
                self._news = now
        if now >= self._asked + min(max((now - self._news) / 3, _LEAST_PAUSE), _MOST_PAUSE):
            self._ask()
            self._asked = time.monotonic()

    def describe(self) -> str:
        """Say which jobs go on, if any do."""
        folders = [job.folder for job in self._jobs]
        unsure = [f.path for f in folders if slurm.was_tried(f) and not slurm.number_of(f)]
        doubts = "".join(f"Slurm may also have a job for {path}. " for path in unsure)
        return f"{doubts}{going_on(folders)}".strip()

    def _ask(self) -> None:
        # These come first, since a job that is submitted during the call may be missing from it.
        before = [(j, slurm.is_submitting(j.folder), slurm.number_of(j.folder)) for j in self._jobs]
        try:
            listing = slurm.listing()
        except OSError as error:
            self._note_silence(error)
            return
        self._silent_since = None
        live = {listed.folder: number for number, listed in listing.items() if not listed.is_over}
        for job, was_submitting, number in before:
            if number != slurm.number_of(job.folder):
                continue
            if number is not None:
                self._judge(job, number, _of(job.folder, listing.get(number)))
            elif (number := live.get(str(job.folder.path.resolve()))) is not None:
                slurm.note_number(job.folder, number)
            elif not was_submitting and self._silent_since is None:
                self._submit(job)

    def _submit(self, job: _Job) -> None:
        try:
            if not slurm.submit(job.folder, self._options):
                self._silent_since = time.monotonic()
        except SetupError as error:
            self._finish(job, End(refusal=str(error)))
            job.folder.remove()

    def _judge(self, job: _Job, number: str, listed: slurm.Listed | None) -> None:
        if listed is not None and not listed.is_over:
            job.over_since = math.inf
            return
        job.over_since = min(job.over_since, now := time.monotonic())
        end = slurm.end_of_job(job.folder, number, listed)
        never_ran = listed is not None and listed.reason == "JobLaunchFailure"
        if end is None and (never_ran or now > job.over_since + _SHARED_DISK_LAG):
            end = slurm.silent_end(number, listed)
        if end is not None:
            self._finish(job, end)

    def _finish(self, job: _Job, end: End) -> None:
        job.folder.finish(end)
        self._jobs.remove(job)
        job.ended()

    def _note_silence(self, error: OSError) -> None:
        now = time.monotonic()
        self._silent_since = self._silent_since or now
        if now > self._silent_since + _QUIET_OUTAGE and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"Slurm does not answer, and is waited for: {error}", stacklevel=2)


def going_on(folders: Iterable[RunFolder]) -> str:
    """Name the jobs of these folders that have no end yet, and say how to cancel them."""
    numbers = [n for folder in folders if folder.end is None and (n := slurm.number_of(folder))]
    if not numbers:
        return ""
    count = "1 Slurm job goes" if len(numbers) == 1 else f"{len(numbers)} Slurm jobs go"
    return f"{count} on. To cancel: scancel {' '.join(numbers)}"


def states_of(folders: list[RunFolder], seconds: float) -> list[dict[str, str | None]]:
    """Return each job's number, state and folder. Without Slurm's answer, the folder tells."""
    try:
        listing = slurm.listing(seconds) if folders else {}
    except OSError:
        listing = {}
    jobs = []
    for folder in folders:
        listed = _of(folder, listing.get(number := slurm.number_of(folder) or ""))
        known = "ENDED" if folder.end or slurm.has_exited(folder) else "UNKNOWN"
        state = listed.state if listed else known
        jobs.append({"id": number or None, "state": state, "folder": str(folder.path)})
    return jobs


def _of(folder: RunFolder, listed: slurm.Listed | None) -> slurm.Listed | None:
    """Slurm reuses numbers, so a job of that number may be another's."""
    return listed if listed and os.path.basename(listed.folder) == folder.path.name else None
