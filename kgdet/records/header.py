"""The problem that a journal's header and its `problem` lines pose, which a call must match."""

from dataclasses import replace
from typing import Any

from kgdet.goals.problem import Problem
from kgdet.records.history import History
from kgdet.space.cases import Case, as_old_data, other_cases
from kgdet.space.space import Space
from kgdet.space.variables import Real, versionless
from kgdet.support.arguments import quoted

Entry = dict[str, Any]

FORMAT, VERSION = "kgdet-journal", 4


class OtherProblem(ValueError):
    """A call does not match its journal. A caller that is not Python has another `remedy`."""

    remedy = "Make the same call, or start a new journal and pass this one as x0=kgdet.load(path)."

    def __str__(self) -> str:
        return f"{self.args[0]} {self.remedy}"


class OtherCases(OtherProblem):
    """The difference is in the keys of its cases, or in having any."""


def header_of(problem: Problem) -> dict[str, Any]:
    """Return the part of the header that every call on a journal must match."""
    return {
        "bounds": problem.space.designs.describe(),
        "maximize": problem.maximize,
        "n_constraints": problem.width or 0,
    }


def looks_named(description: dict[str, Any]) -> bool:
    """Return whether these variables cannot have come from a list of bounds."""
    numbered = list(description) == [f"x{i}" for i in range(len(description))]
    return not numbered or any(each["type"] == "choice" for each in description.values())


def cases_in(entry: Entry) -> list[Case]:
    return [*map(Case.from_description, (*entry.get("cases", ()), *entry.get("earlier", ())))]


def with_scatter(designs: Space, scatter: Any) -> Any:
    """Return the bounds with this scatter, and no other."""
    if not (isinstance(scatter, dict) and scatter.keys() <= {*designs.names}):
        raise ValueError(f"scatter is {quoted(scatter)}, and not by variable. Mend the line.")
    variables = [
        replace(each, scatter=scatter.get(name)) if isinstance(each, Real) else each
        for name, each in zip(designs.names, designs.variables, strict=True)
    ]
    return dict(zip(designs.names, variables, strict=True)) if designs.named else variables


def empty_history(header: Entry, posing: Entry) -> History:
    bounds, count, maximize = header["bounds"], header["n_constraints"], header["maximize"]
    if (type(bounds), type(count), type(maximize)) != (dict, int, bool) or count < 0:
        raise ValueError("bounds, n_constraints or maximize is of the wrong kind. Mend the line.")
    named = bool(header.get("named")) or looks_named(bounds)
    bounds = with_scatter(Space.described(bounds, named), posing.get("scatter", {}))
    cases = {case.name: case.values for case in cases_in(posing)[: len(posing.get("cases", ()))]}
    goal = {key: posing[key] for key in ("over", "reliability") if key in posing}
    problem = Problem.of(bounds, maximize=maximize, cases=cases or None, **goal)
    problem = replace(problem, uncertainty=posing.get("uncertainty") is True)
    return History(problem.without_formulas(1, count))  # which later lines may bring


def check_problem(header: dict[str, Any], problem: Problem) -> None:
    before = sorted(header["cases"][0]["values"]) if header.get("cases") else None
    if before != (now := problem.space.case_keys):
        error = OtherCases(f"the journal is of a run {other_cases(before, now)}")
        error.remedy = as_old_data(now, "kgdet.load(path)") + " Give the new run another journal."
        raise error
    for key, wanted in versionless(header_of(problem)).items():
        # Outputs are scored again, in any direction and under any constraints.
        if (found := versionless(header[key])) == wanted or (
            problem.has_formulas and key != "bounds"
        ):
            continue
        if key == "bounds" and isinstance(found, dict):
            name = next(n for n in [*wanted, *found] if found.get(n) != wanted.get(n))
            key, found, wanted = f"the bounds of {quoted(name)}", found.get(name), wanted.get(name)
        raise OtherProblem(f"the journal has {key} as {quoted(found)}, not {quoted(wanted)}.")
