"""An outside program that reads input decks and prints or writes its results."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from kgdet.execution.folders import STDOUT
from kgdet.execution.inputs import PathLike, file_in_call, list_of, source_of
from kgdet.execution.named_outputs import JsonOutputs, NamedOutputs, Spec, read_specs
from kgdet.execution.patterns import text_and_flags
from kgdet.execution.program import NEEDS_OBJECTIVE, Program
from kgdet.execution.readers import LastLine, LastMatches, Reader
from kgdet.space.space import Space
from kgdet.support.storage import public


@public
class Command(Program):
    r"""An `f` that runs a program, each time in a new numbered folder, and reads its numbers.

    A bad exit status, a time-out, or an output without its numbers raises an error that quotes the
    output's end and names the folder. `minimize` records that as a failure.

    The program is looked for among the copies, then in the current directory or beside the study
    file, then on the `PATH`. A file or template arrives without its directory, and an argument that
    is its path follows it there. Calls may run on threads, or on Dask with a shared disk.

    Args:
        args: The program and its arguments, run with no shell in the call's folder. `{{name}}`
            becomes a variable's value with all its digits, and `{{name:10.4e}}` takes a format.
            Variables in a list are `x0`, `x1`, …. Braces with no word in them are left alone.
            A run asks only for points that the formats write exactly.
        templates: Files that are written to the call's folder, with their placeholders filled.
        files: Files and folders that are copied there as they are. Links are followed.
        output: The file to read, in the call's folder. By default, the standard output.
        patterns: For each of y, g1, …, a regular expression with one group, whose last match is
            the number. By default, the numbers on the last line that is not blank.
        outputs: In place of those two, for a run with an `objective`: the name of a file that holds
            a JSON object, or a dict that says where each output is. An entry has a `pattern`, with
            `all` for every match; or a `column`, with `along` and `at` to interpolate it, and
            `table`, `after`, `skip` and `sort` to say which rows. `reduce` makes one number. It may
            name a `file`, and is `fixed` if that is one of `files`, which no run writes.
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
        outputs: Mapping[str, Mapping[str, Any]] | PathLike | None = None,
        folder: PathLike = "runs",
        timeout: float | None = None,
        exit_codes: Iterable[int] = (0,),
        slurm: Iterable[str] | None = None,
    ) -> None:
        example = r"['mass\s*=\s*(\S+)']"
        listed = list_of(
            "patterns", () if patterns is None else patterns, str | re.Pattern, example
        )
        self.patterns = [text_and_flags(pattern) for pattern in listed]
        self.output = file_in_call("output", output)
        super().__init__(args, templates, files, folder, timeout, exit_codes, slurm)
        if outputs is not None and (self.patterns or output is not None):
            raise ValueError("outputs says where every number is: leave out patterns and output.")
        self.outputs: dict[str, Spec] | str | None = None
        if isinstance(outputs, Mapping):
            self.outputs = read_specs(outputs)
            self._fixed_outputs()  # now, and not first after a run has been paid for
        elif outputs is not None:
            self.outputs = file_in_call("outputs", outputs)

    def _fixed_files(self) -> dict[str, Path]:
        specs, paths = self.outputs if isinstance(self.outputs, dict) else {}, {}
        for name, spec in specs.items():
            if spec.get("fixed"):
                if (source := source_of(spec["file"], self.files)) is None or not source.is_file():
                    raise ValueError(
                        f"The output {name!r} is fixed, but {spec['file']} is not among files: "
                        "list it there."
                    )
                paths[name] = source
        return paths

    def _fixed_outputs(self) -> dict[str, Any]:
        specs = self.outputs if isinstance(self.outputs, dict) else {}
        return NamedOutputs(specs).read_some(self._fixed_files())

    def _reader(self) -> Reader:
        if isinstance(self.outputs, dict):
            return NamedOutputs(self.outputs, self.frozen().fixed)
        if self.outputs is not None:
            return JsonOutputs(self.outputs)
        if not self.patterns:
            return LastLine(self.output)
        return LastMatches(self.output, tuple(self.patterns))

    def check(self, space: Space, n_constraints: int | None, read: Collection[str]) -> None:
        super().check(space, n_constraints, read)
        # With no placeholder at all, the program reads point.json.
        placed = self.formats(space)
        for name, variable in zip(space.names, space.variables, strict=True):
            if placed and variable.levels > 1 and name not in (*placed, *read, *space.ruled):
                raise ValueError(
                    f"The variable {name!r} reaches the program nowhere, so its value in the "
                    f"answer would mean nothing. Put {{{{{name}}}}} in args or in a template; in a "
                    "comment, if the program reads it from point.json."
                )

    def _check_constraints(self, n_constraints: int) -> None:
        if self.outputs is not None:
            raise ValueError(f"outputs is given, {NEEDS_OBJECTIVE}")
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
