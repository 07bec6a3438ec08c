"""An outside program that reads input decks and prints or writes its results."""

import fnmatch
import glob
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kgdet.execution.folders import STDOUT
from kgdet.execution.inputs import PathLike, file_in_call, list_of, source_of
from kgdet.execution.named_outputs import (
    EACH_CASE,
    JsonOutputs,
    NamedOutputs,
    Spec,
    is_by_case,
    read_specs,
)
from kgdet.execution.patterns import text_and_flags
from kgdet.execution.program import NEEDS_OBJECTIVE, Program
from kgdet.execution.readers import LastLine, LastMatches, Reader
from kgdet.space.cases import CASE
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
            becomes a variable's value with all its digits, and `{{name:10.4e}}` takes a format. A
            formula may take the name's place, as in `{{width / 2 - wall:10.4f}}`.
            Variables in a list are `x0`, `x1`, …. A case's values and its name, `case`, serve
            as variables do. Braces with no word in them are left alone.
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
            name a `file`, and is `fixed` if that is one of `files`, which no run writes. With
            cases, the name of such a file may hold `{{case}}`.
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
            self._fixed_outputs(None)  # now, and not first after a run has been paid for
        elif outputs is not None:
            self.outputs = file_in_call("outputs", outputs)

    @property
    def _fixed_specs(self) -> dict[str, Spec]:
        specs = self.outputs if isinstance(self.outputs, dict) else {}
        return {name: spec for name, spec in specs.items() if spec.get("fixed")}

    def _fixed_files(self) -> set[Path]:
        """Those of cases that are still to come count too, so that adding one changes nothing."""
        found = set[Path]()
        for spec in self._fixed_specs.values():
            top, *rest = Path(glob.escape(spec["file"]).replace(EACH_CASE, "*")).parts
            for source in (Path(self.files[name]) for name in fnmatch.filter(self.files, top)):
                found.update(source.glob(str(Path(*rest))) if rest else [source])
        return {path for path in found if path.is_file()}

    def _fixed_outputs(self, case: str | None) -> dict[str, Any]:
        specs, paths = self._fixed_specs, {}
        for name in (name for name in specs if is_by_case(specs[name]) == (case is not None)):
            file = specs[name]["file"].replace(EACH_CASE, case or "")
            if (source := source_of(file, self.files)) is None or not source.is_file():
                raise ValueError(
                    f"The output {name!r} is fixed, but {file} is not among files: list it there."
                )
            paths[name] = source
        return NamedOutputs(specs, self.fixed).read_some(paths)

    def _reader(self, point: Mapping[str, Any] | None = None) -> Reader:
        if isinstance(self.outputs, dict):
            program = self.frozen()
            return NamedOutputs(self.outputs, program.fixed | program.fixed_in(point or {}))
        if self.outputs is not None:
            return JsonOutputs(self.outputs)
        if not self.patterns:
            return LastLine(self.output)
        return LastMatches(self.output, tuple(self.patterns))

    def check(self, space: Space, n_constraints: int | None, read: Collection[str]) -> None:
        super().check(space, n_constraints, read)
        # With no placeholder at all, the program reads point.json.
        placed = self.formats(space)
        if placed and space.cases is not None:
            self._check_cases(space, {*placed, *read})
        for name, variable in zip(space.designs.names, space.variables, strict=False):
            if placed and variable.levels > 1 and name not in (*placed, *read, *space.ruled):
                raise ValueError(
                    f"The variable {name!r} reaches the program nowhere, so its value in the "
                    f"answer would mean nothing. Put {{{{{name}}}}} in args or in a template; in a "
                    "comment, if the program reads it from point.json."
                )

    def _check_cases(self, space: Space, used: Collection[str]) -> None:
        """Refuse values that differ between the cases, and would make no difference."""
        has_own_files = any(map(is_by_case, self._fixed_specs.values()))
        keys = space.cases.keys if space.cases else []
        first, *others = map(space.constants, range(space.n_cases))
        varied = [k for k in keys if any(not np.array_equal(first[k], each[k]) for each in others)]
        unused = [key for key in varied if key not in used]
        if CASE not in used and others and (unused or not (varied or has_own_files)):
            name = next(iter(unused), CASE)
            raise ValueError(
                f"The cases differ in {name!r}, which reaches the program nowhere, so the answer "
                f"would not hold in them. Put {{{{{name}}}}} in args or in a template. If the "
                f"program reads point.json, put {EACH_CASE} in a comment."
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
        for name, spec in self._fixed_specs.items():
            if is_by_case(spec) and CASE not in points[0]:
                raise ValueError(
                    f"The output {name!r} is read from {spec['file']}, but there are no cases: "
                    "give some, or name one file."
                )
        if Path(self.args[0]).name == "sbatch" and self._reader() == LastLine(STDOUT):
            raise ValueError(
                "The program is sbatch, which prints a job's number and no result. Give the solver "
                "itself as args, and slurm=[…] for sbatch's options."
            )
