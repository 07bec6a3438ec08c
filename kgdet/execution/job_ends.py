"""How a batch job has ended, from its folder and from Slurm.

A job that ran its program has a result or a failure. One that did not, or that could not write, has
a refusal, which says nothing of the point.
"""

from kgdet.execution import slurm
from kgdet.execution.folders import End, RunFolder
from kgdet.execution.job_script import claimant_of, exit_of, own_end
from kgdet.execution.slurm import BY_SLURM, JobId, Listed

_LOST = "left no exit status"  # by which late_end knows a job that was given up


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
