"""An outside program that reads input decks and prints or writes its results."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from kgdet.execution.folders import STDOUT
from kgdet.execution.inputs import PathLike, list_of
from kgdet.execution.program import Program
from kgdet.execution.readers import LastLine, LastMatches, Reader
from kgdet.support.storage import public


@public
class Command(Program):
    r"""An `f` that runs a program, each time in a new numbered folder, and reads its numbers.

    A bad exit status, a time-out, or an output without its numbers raises an error that quotes the
    output's end and names the folder. `minimize` records that as a failure.

    Args:
        args: The program and its arguments, run with no shell in the call's folder. `{{name}}`
            becomes a variable's value with all its digits, and `{{name:10.4e}}` takes a format.
            Variables in a list are `x0`, `x1`, ….
        templates: Files that are written to the call's folder, with their placeholders filled.
        files: Files and folders that are copied there as they are.
        output: The file to read, in the call's folder. By default, the standard output.
        patterns: For each of y, g1, …, a regular expression with one group, whose last match is
            the number. By default, the numbers on the last line that is not blank.
        folder: Where the calls' folders are made and kept.
        timeout: Seconds after which the program, and all that it started, is killed.
        exit_codes: The exit statuses of a good run.
        slurm: Options for `sbatch`, perhaps none. Each call is then a batch job, which outlives
            this program, and `timeout` counts from the job's start.

    Example:
        ```python
        f = Command(["solver", "beam.in"], templates=["beam.in"], patterns=[r"mass\s*=\s*(\S+)"])
        minimize(f, {"width": (1, 5), "depth": (2, 9)}, 40, workers=4)
        ```
    """

    def __init__(
        self,
        args: Sequence[PathLike],
        *,
        templates: Iterable[PathLike] = (),
        files: Iterable[PathLike] = (),
        output: PathLike | None = None,
        patterns: Iterable[str | re.Pattern[str]] | None = None,
        folder: PathLike = "runs",
        timeout: float | None = None,
        exit_codes: Iterable[int] = (0,),
        slurm: Iterable[str] | None = None,
    ) -> None:
        example = r"['mass\s*=\s*(\S+)']"
        listed = list_of(
            "patterns", () if patterns is None else patterns, str | re.Pattern, example
        )
        self.patterns = [_text_and_flags(pattern) for pattern in listed]
        self.output = _output_name(output)
        super().__init__(args, templates, files, folder, timeout, exit_codes, slurm)

    def _reader(self) -> Reader:
        if not self.patterns:
            return LastLine(self.output)
        return LastMatches(self.output, tuple(self.patterns))

    def _check_constraints(self, n_constraints: int) -> None:
        if self.patterns and len(self.patterns) != 1 + n_constraints:
            raise ValueError(
                f"patterns has {len(self.patterns)}, and n_constraints is {n_constraints}: give a "
                "pattern for y, then one for each constraint, and count those in n_constraints."
            )

    def _check_points(self, points: list[dict[str, Any]]) -> None:
        super()._check_points(points)
        if Path(self.args[0]).name == "sbatch" and self._reader() == LastLine(STDOUT):
            raise ValueError(
                "The program is sbatch, which prints a job's number and no result. Give the solver "
                "itself as args, and slurm=[…] for sbatch's options."
            )
        used = self._formats(points[0])
        for name in (name for name in points[0] if name not in used):
            self._warn_once(
                f"The variable {name!r} reaches the program nowhere: put {{{{{name}}}}} in args or "
                "in a template."
            )


def _text_and_flags(pattern: str | re.Pattern[str]) -> tuple[str, int]:
    try:
        compiled = re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"The pattern '{pattern}' is no regular expression: {error}.") from None
    if not isinstance(compiled.pattern, str):
        raise TypeError(f"The pattern {compiled.pattern!r} is bytes: give a text.")
    if compiled.groups != 1:
        raise ValueError(
            f"The pattern '{compiled.pattern}' has {compiled.groups} groups: put one group, such "
            r"as (\S+), round the number, and write any other as (?:…)."
        )
    return compiled.pattern, int(compiled.flags | re.MULTILINE)


def _output_name(output: PathLike | None) -> str:
    if output is None:
        return STDOUT
    if isinstance(output, str | os.PathLike):
        path = Path(output)
        if "{{" in str(path):
            raise ValueError(f"output is {output!r}, but takes no placeholder: give a fixed name.")
        if path.name and not path.is_absolute() and os.pardir not in path.parts:
            return str(path)
    raise ValueError(
        f"output is {output!r}: give a file within the call's folder, such as 'result.txt', so "
        "that no call reads another's."
    )
