"""Dakota's driver protocol: a parameters file in, a results file out."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from kgdet.execution.inputs import PathLike
from kgdet.execution.outputs import MARGIN, end_of, is_garbled, number
from kgdet.execution.program import Program
from kgdet.support.arguments import check_count
from kgdet.support.storage import public

PARAMETERS, RESULTS = "params.in", "results.out"


@public
class DakotaDriver(Program):
    """An `f` that runs an analysis driver written for Dakota, unchanged.

    Each call has a new numbered folder. The driver starts there with two more arguments, the
    parameters file and the results file, and is asked for values alone.

    Args:
        args: The driver and its own arguments, run with no shell.
        n_constraints: How many values follow the objective. Each is met when at most 0.
        files: Files and folders that are copied to the call's folder.
        folder: Where the calls' folders are made and kept.
        timeout: Seconds after which the driver, and all that it started, is killed.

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
        files: Iterable[PathLike] = (),
        folder: PathLike = "runs",
        timeout: float | None = None,
    ) -> None:
        check_count("n_constraints", n_constraints, least=0)
        self.n_constraints = int(n_constraints)
        self.start_folder = os.getcwd()
        super().__init__(args, (), files, folder, timeout, RESULTS, (PARAMETERS, RESULTS))

    def _check_constraints(self, n_constraints: int) -> None:
        if n_constraints != self.n_constraints:
            raise ValueError(
                f"n_constraints is {self.n_constraints} for the driver, and {n_constraints} for "
                "the run: make them equal."
            )

    def _check_points(self, points: list[dict[str, Any]]) -> None:
        for point in points:
            self._filled(point)
            for name, value in point.items():
                if name.split() != [name]:
                    raise ValueError(
                        f"Dakota's labels hold no space: rename the variable {name!r}."
                    )
                if (text := str(value)).splitlines() != [text]:
                    raise ValueError(f"{name!r} is {text!r:.80}: Dakota needs one line of text.")
            if _ordered(point) != _ordered(first := points[0]):
                name = next(n for n in point if _kind(point[n]) != _kind(first[n]))
                raise ValueError(
                    f"{name!r} takes both {first[name]!r} and {point[name]!r}, so its line in the "
                    "parameters file would move: make its options all reals, integers or texts."
                )

    def _prepare(self, folder: Path, point: dict[str, Any]) -> list[str]:
        text = _parameters(point, self.n_constraints, int(folder.name))
        (folder / PARAMETERS).write_text(text, encoding="utf-8")
        return [*super()._prepare(folder, point), PARAMETERS, RESULTS]

    def _environment(self, folder: Path) -> dict[str, str]:
        path = [os.curdir, self.start_folder, *os.get_exec_path()]
        return super()._environment(folder) | {
            "PATH": os.pathsep.join(path),
            "DAKOTA_PARAMETERS_FILE": PARAMETERS,
            "DAKOTA_RESULTS_FILE": RESULTS,
        }

    def _read(self, output: Path) -> list[float]:
        words = end_of(output, MARGIN).split()
        if words and words[0].casefold().startswith("fail"):
            raise ValueError(f"{RESULTS} reports a failure")
        values, labelled = [], True
        for word in words:
            if (value := number(word)) is not None:
                values.append(value)
            elif word.startswith("["):
                raise ValueError(f"{RESULTS} has gradients in [ ], which were not asked for")
            elif labelled or (is_garbled(word) and not any(map(str.isalpha, word))):
                raise ValueError(f"{RESULTS} has {word!r:.80} where a number should be")
            labelled = value is None
        if len(values) != 1 + self.n_constraints:
            raise ValueError(
                f"{RESULTS} has {len(values)} numbers, and with n_constraints="
                f"{self.n_constraints} it needs {1 + self.n_constraints}"
            )
        return values


def _parameters(point: dict[str, Any], n_constraints: int, evaluation: int) -> str:
    names = _ordered(point)
    reals = [name for name in names if isinstance(point[name], float)]
    functions = ["obj_fn", *(f"nln_ineq_con_{i + 1}" for i in range(n_constraints))]
    lines = [
        (len(names), "variables"),
        *((_spelled(point[name]), name) for name in names),
        (len(functions), "functions"),
        *((1, f"ASV_{i}:{name}") for i, name in enumerate(functions, 1)),
        (len(reals), "derivative_variables"),
        *((i, f"DVV_{i}:{name}") for i, name in enumerate(reals, 1)),
        (0, "analysis_components"),
        (evaluation, "eval_id"),
        (0, "metadata"),
    ]
    return "".join(f"{value:>43} {label}\n" for value, label in lines)


def _ordered(point: dict[str, Any]) -> list[str]:
    return sorted(point, key=lambda name: _kind(point[name]))


def _kind(value: Any) -> int:
    """Reals come first, then integers, then texts."""
    return {float: 0, int: 1}.get(type(value), 2)


def _spelled(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    # Dakota's 16 digits can lose the last bit, and then a 17th keeps it.
    return text if float(text := f"{value:.15e}") == value else f"{value:.16e}"
