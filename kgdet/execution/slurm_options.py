"""The options of sbatch that a study cannot have, in each way that sbatch lets them be written."""

import re
from itertools import pairwise
from typing import Any

from kgdet.execution.inputs import list_of
from kgdet.execution.job_script import SIGNALS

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
