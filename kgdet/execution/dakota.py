"""Dakota's driver protocol: a parameters file in, a results file out."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kgdet.execution.evaluation import CURRENT_CALL, Call, kinds_of
from kgdet.execution.inputs import PathLike, list_of
from kgdet.execution.program import NEEDS_OBJECTIVE, Program
from kgdet.execution.readers import FileReader, Reader
from kgdet.execution.text import MARGIN, end_of, is_garbled, number
from kgdet.space.cases import CASE
from kgdet.space.space import Space
from kgdet.support.arguments import check_count, quoted
from kgdet.support.storage import public

PARAMETERS, RESULTS = "params.in", "results.out"
# A shell's ${RESULTS} and a variable's {{RESULTS}} are something else.
_FILE_NAME = re.compile(r"(?<![${])\{(PARAMETERS|RESULTS)\}")


@public
class DakotaDriver(Program):
    """An `f` that runs an analysis driver written for Dakota, unchanged.

    Each call has a new numbered folder. The driver starts there with two more arguments, the
    parameters file and the results file, and is asked for values alone. As under Dakota, their
    names are also in `DAKOTA_PARAMETERS_FILE` and `DAKOTA_RESULTS_FILE`, and the `PATH` begins with
    the call's folder and the study's. A results file that begins with `fail` is a failure.

    Args:
        args: The driver and its own arguments, run with no shell. `{PARAMETERS}` and
            `{RESULTS}` become the two files' names.
        n_constraints: How many values follow the objective. Each is met when at most 0.
        responses: In its place, for a run with an `objective`: the responses' descriptors, in
            order. A call then returns a dict.
        files: Files and folders that are copied to the call's folder.
        folder: Where the calls' folders are made and kept.
        timeout: Seconds after which the driver, and all that it started, is killed.
        exit_codes: The exit statuses of a good run.
        order: The variables' names, in the order of the parameters file. By default it is
            Dakota's: real ranges, integer ranges, and sets of integers, of texts and of reals, and
            then those that are held fixed, with a case's values and its name.
            Before any run, a number is taken to be of a range.
        verbatim: Whether to leave out the two more arguments.
        slurm: Options for `sbatch`, perhaps none. Each call is then a batch job, which outlives
            this program, and `timeout` counts from the job's start.

    Example:
        ```python
        f = DakotaDriver(["./driver.sh"], n_constraints=1, files=["beam.template"])
        minimize(f, {"w": (1, 4), "t": (1, 4)}, 40, n_constraints=1)
        ```
    """

    def __init__(
        self,
        args: Sequence[PathLike],
        *,
        n_constraints: int = 0,
        responses: Iterable[str] | None = None,
        files: Iterable[PathLike] = (),
        folder: PathLike = "runs",
        timeout: float | None = None,
        exit_codes: Iterable[int] = (0,),
        order: Iterable[str] | None = None,
        verbatim: bool = False,
        slurm: Iterable[str] | None = None,
    ) -> None:
        check_count("n_constraints", n_constraints, least=0)
        self.n_constraints = int(n_constraints)
        self.responses = None if responses is None else _descriptors(responses, self.n_constraints)
        self.start_folder = os.getcwd()
        # Its copies share this, so that a call after a run has the order of that run.
        self.kinds: dict[str, tuple[bool, bool]] = {}
        if not isinstance(verbatim, bool):
            raise TypeError(f"verbatim is {quoted(verbatim)}: give True or False.")
        self.verbatim = verbatim
        self.order = None if order is None else list_of("order", order, str, '["w", "t"]')
        names = {"PARAMETERS": PARAMETERS, "RESULTS": RESULTS}
        super().__init__(args, (), files, folder, timeout, exit_codes, slurm, names.values())
        self.args = [_FILE_NAME.sub(lambda match: names[match[1]], arg) for arg in self.args]

    def _samples(self, space: Space) -> list[dict[str, Any]]:
        self.kinds.update(kinds_of(space))
        return super()._samples(space)

    def _order(self, point: dict[str, Any]) -> list[str]:
        self.kinds.update((CURRENT_CALL.get() or Call()).kinds)

        def place(name: str) -> tuple[bool, int]:
            is_fixed, is_set = self.kinds.get(name, (False, False))
            # Design variables come before state variables. In each, ranges come before sets.
            ranks: dict[type, int] = {int: 2, float: 4} if is_set else {float: 0, int: 1}
            return is_fixed, ranks.get(type(point[name]), 3)

        return self.order or sorted(_scalars(point), key=place)

    def _check_constraints(self, n_constraints: int) -> None:
        if self.responses:
            raise ValueError(f"responses is given, {NEEDS_OBJECTIVE}")
        if n_constraints != self.n_constraints:
            raise ValueError(
                f"n_constraints is {self.n_constraints} for the driver, and {n_constraints} for "
                "the run: make them equal."
            )

    def _check_points(self, points: list[dict[str, Any]]) -> None:
        if self.order is not None and sorted(self.order) != sorted(names := _scalars(points[0])):
            raise ValueError(f"order is {quoted(self.order)}: give each of {quoted(names)} once.")
        super()._check_points(points)
        for point in points:
            for name in _scalars(point):
                value = point[name]
                if name.split() != [name]:
                    raise ValueError(
                        f"Dakota's labels hold no space: rename the variable {name!r}."
                    )
                if (text := str(value)).splitlines() != [text]:
                    raise ValueError(f"{name!r} is {text!r:.80}: Dakota needs one line of text.")
            if self._order(point) != self._order(first := points[0]):
                name = next(n for n in point if type(point[n]) is not type(first[n]))
                raise ValueError(
                    f"{name!r} takes both {first[name]!r} and {point[name]!r}, so its line in the "
                    "parameters file would move: make its options all reals, integers or texts, "
                    "or give order."
                )

    def _protocol(self, point: dict[str, Any]) -> Any:
        return [self.responses or self.n_constraints, self._order(point), self.verbatim]

    def _arguments(self, point: dict[str, Any]) -> list[str]:
        return super()._arguments(point) + ([] if self.verbatim else [PARAMETERS, RESULTS])

    def _inputs(self, point: dict[str, Any], number: int) -> dict[str, bytes]:
        ordered = {name: point[name] for name in self._order(point)}
        limits = (f"nln_ineq_con_{i + 1}" for i in range(self.n_constraints))
        return {
            PARAMETERS: _parameters(ordered, self.responses or ["obj_fn", *limits], number).encode()
        }

    def _variables(self, folder: Path) -> dict[str, str]:
        names = {"DAKOTA_PARAMETERS_FILE": PARAMETERS, "DAKOTA_RESULTS_FILE": RESULTS}
        return super()._variables(folder) | names

    def _search_path(self, folder: Path) -> list[str]:
        return [str(folder), os.curdir, self.start_folder]

    def _reader(self, point: Mapping[str, Any] | None = None) -> Reader:
        if self.responses:
            return NamedResults(RESULTS, tuple(self.responses))
        return ResultsFile(RESULTS, self.n_constraints)


@dataclass(frozen=True)
class ResultsFile(FileReader):
    n_constraints: int

    def _values(self, path: Path) -> list[float]:
        values = _results(path)[0]
        if len(values) != 1 + self.n_constraints:
            raise ValueError(
                f"{RESULTS} has {len(values)} numbers, and with n_constraints="
                f"{self.n_constraints} it needs {1 + self.n_constraints}"
            )
        return values


@dataclass(frozen=True)
class NamedResults(FileReader):
    responses: tuple[str, ...]

    def read(self, folder: Path) -> Any:
        return dict(zip(self.responses, self._values(folder / self.output), strict=True))

    def is_finite(self, result: Any) -> bool:
        return super().is_finite([*result.values()])

    def _values(self, path: Path) -> list[float]:
        """Dakota reads by order. Labels that are the descriptors in another order go by name."""
        values, labels = _results(path)
        if len(values) != len(self.responses):
            raise ValueError(
                f"{RESULTS} has {len(values)} numbers, and responses has {len(self.responses)}"
            )
        if sorted(labels) == sorted(self.responses):
            return [values[labels.index(name)] for name in self.responses]
        for label, name in zip(labels, self.responses, strict=True):
            if label != name and label in self.responses:
                raise ValueError(
                    f"{RESULTS} has the label {label!r} in the place of {name!r}: label every "
                    "number by its descriptor, or write them in order"
                )
        return values


def _results(path: Path) -> tuple[list[float], list[str]]:
    """Return the numbers, and the label after each, which may be empty."""
    words = end_of(path, MARGIN).split()
    if words and words[0].casefold().startswith("fail"):
        raise ValueError(f"{RESULTS} reports a failure")
    values: list[float] = []
    labels: list[str] = []
    for word in words:
        if (value := number(word)) is not None:
            values.append(value)
            labels.append("")
        elif word.startswith("["):
            raise ValueError(f"{RESULTS} has gradients in [ ], which were not asked for")
        elif not labels or labels[-1] or (is_garbled(word) and not any(map(str.isalpha, word))):
            raise ValueError(f"{RESULTS} has {word!r:.80} where a number should be")
        else:
            labels[-1] = word
    return values, labels


def _scalars(point: dict[str, Any]) -> list[str]:
    """A case's arrays are for the formulas, and have no place in a parameters file."""
    return [name for name, value in point.items() if not (CASE in point and np.ndim(value))]


def _descriptors(responses: Iterable[str], n_constraints: int) -> list[str]:
    names = list_of("responses", responses, str, '["mass", "stress"]')
    if not names or len({*names}) < len(names) or any(name.split() != [name] for name in names):
        raise ValueError(f"responses is {quoted(names)}: give distinct names, with no spaces.")
    if n_constraints:
        raise ValueError("responses names every value: leave out n_constraints.")
    return names


def _parameters(point: dict[str, Any], functions: list[str], evaluation: int) -> str:
    reals = [(i, name) for i, name in enumerate(point, 1) if isinstance(point[name], float)]
    lines = [
        (len(point), "variables"),
        *((_spelled(value), name) for name, value in point.items()),
        (len(functions), "functions"),
        *((1, f"ASV_{i}:{name}") for i, name in enumerate(functions, 1)),
        (len(reals), "derivative_variables"),
        *((place, f"DVV_{i}:{name}") for i, (place, name) in enumerate(reals, 1)),
        (0, "analysis_components"),
        (evaluation, "eval_id"),
        (0, "metadata"),
    ]
    return "".join(f"{value:>43} {label}\n" for value, label in lines)


def _spelled(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    # Dakota's 16 digits can lose the last bit, and then a 17th keeps it.
    return text if float(text := f"{value:.15e}") == value else f"{value:.16e}"
