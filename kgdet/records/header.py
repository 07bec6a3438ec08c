"""The problem that a journal's header and its `problem` lines pose, which a call must match."""

from dataclasses import replace
from typing import Any

from kgdet.goals.problem import Problem
from kgdet.records.history import History
from kgdet.space.cases import Case, as_old_data, other_cases
from kgdet.space.ranges import is_number
from kgdet.space.space import Space
from kgdet.space.variables import Choice, versionless
from kgdet.support.arguments import quoted, shortened

Entry = dict[str, Any]

_DETAILS = "log", "step", "ordered", "when"
FORMAT, VERSION = "kgdet-journal", 4


class OtherProblem(ValueError):
    """A call does not match its journal. A caller that is not Python has another `remedy`."""

    remedy = "Make the same call, or start a new journal and pass this one as x0=kgdet.load(path)."

    def __str__(self) -> str:
        return f"{self.args[0]} {self.remedy}"


class OtherColumns(OtherProblem):
    """Its results lack a value that the call needs, or have one that it does not take."""


def header_of(problem: Problem) -> dict[str, Any]:
    """Return the part of the header that a call with no formulas must match."""
    return {
        "maximize": problem.maximize,
        "n_constraints": problem.width or 0,
    }


def looks_named(description: dict[str, Any]) -> bool:
    """Return whether these variables cannot have come from a list of bounds."""
    numbered = list(description) == [f"x{i}" for i in range(len(description))]
    return not numbered or any(each["type"] == "choice" for each in description.values())


def cases_in(entry: Entry) -> list[Case]:
    return [*map(Case.from_description, (*entry.get("cases", ()), *entry.get("earlier", ())))]


def designs_in(header: Entry, posing: Entry) -> Space:
    """Return the variables that a line poses, with each option's label in its place."""
    bounds, scatter = posing["bounds"], posing.get("scatter", {})
    if not (isinstance(bounds, dict) and isinstance(scatter, dict)):
        raise ValueError("bounds or scatter is of the wrong kind. Mend the line.")
    if bounds.keys() != {*header["bounds"]} or not scatter.keys() <= bounds.keys():
        raise ValueError("it names other variables than the header does. Mend the line.")
    bounds = bounds | {name: bounds[name] | {"scatter": each} for name, each in scatter.items()}
    return Space.described(bounds, bool(header.get("named")) or looks_named(header["bounds"]))


def labels_in(posing: Entry, points: list[Any], space: Space) -> dict[str, list[Any]]:
    """Return the values that a call's results may have of each of today's choices.

    Refuse a change after which they could not be told apart, or have no place.
    """
    found = {}
    for name, variable in zip(space.designs.names, space.designs.variables, strict=True):
        options = posing["bounds"][name].get("options")
        if isinstance(variable, Choice):
            run = [x[name] for x in points if isinstance(x, dict) and is_number(x.get(name))]
            found[name] = run if options is None else options
            is_same = versionless(options) == versionless(variable.describe()["options"])
            if variable.has_numbered_labels and not is_same:
                raise OtherProblem(
                    f"the options of {quoted(name)} have changed, and some have no name by which "
                    "to know them again."
                )
        elif not all(map(is_number, options or ())):
            raise OtherProblem(
                f"{quoted(name)} had the options {quoted(options)}, and is now a range."
            )
    return found


def changes(before: Entry, now: Entry) -> str | None:
    """Say how a call's variables differ from the last one's."""

    def told(each: Entry) -> str:
        main = quoted(each["options"]) if "options" in each else "{low} to {high}".format(**each)
        rest = [k if v is True else f"{k} {v}" for k, v in each.items() if k in _DETAILS and v]
        rest += ["whole"] * (each["type"] == "integer")
        return f"{main} ({', '.join(rest)})" if rest else main

    names = [name for name in now if versionless(before[name]) != versionless(now[name])]
    each = [f"{quoted(n)} was {told(before[n])}, and is now {told(now[n])}" for n in names]
    return shortened("; ".join(each), 1000) or None


def empty_history(header: Entry, posing: Entry) -> History:
    bounds, count, maximize = header["bounds"], header["n_constraints"], header["maximize"]
    if (type(bounds), type(count), type(maximize)) != (dict, int, bool) or count < 0:
        raise ValueError("bounds, n_constraints or maximize is of the wrong kind. Mend the line.")
    bounds = designs_in(header, posing).bounds
    cases = {case.name: case.values for case in cases_in(posing)[: len(posing.get("cases", ()))]}
    goal = {key: posing[key] for key in ("over", "reliability") if key in posing}
    problem = Problem.of(bounds, maximize=maximize, cases=cases or None, **goal)
    problem = replace(problem, uncertainty=posing.get("uncertainty") is True)
    return History(problem.without_formulas(1, count))  # which later lines may bring


def check_problem(header: dict[str, Any], problem: Problem) -> None:
    before = sorted(header["cases"][0]["values"]) if header.get("cases") else None
    if before != (now := problem.space.case_keys):
        error = OtherColumns(f"the journal is of a run {other_cases(before, now)}")
        error.remedy = as_old_data(now, "kgdet.load(path)") + " Give the new run another journal."
        raise error
    names = problem.space.designs.names
    if odd := sorted({*header["bounds"]} ^ {*names}):
        has, lacks = (
            ("this call", "the journal") if odd[0] in names else ("the journal", "this call")
        )
        error = OtherColumns(f"{has} has the variable {quoted(odd[0])}, and {lacks} lacks it.")
        error.remedy = (
            "To bring its runs in as old data, take kgdet.load(path).to_frame(), add a column with "
            "the value that they had of each new variable, and keep the rows that have today's "
            "value of each dropped one. Give that frame as both x0 and y0, with another journal."
        )
        raise error
    # Outputs are scored again, in any direction and under any constraints.
    for key, wanted in () if problem.has_formulas else header_of(problem).items():
        if header[key] != wanted:
            raise OtherProblem(
                f"the journal has {key} as {quoted(header[key])}, not {quoted(wanted)}."
            )
