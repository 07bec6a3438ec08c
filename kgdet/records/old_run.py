"""Taking an earlier run's results as old data, as `x0=result` does."""

import warnings
from dataclasses import replace

from kgdet.goals.problem import Problem
from kgdet.records.history import History
from kgdet.records.outputs import bare_outputs
from kgdet.records.record import Doubt, Record
from kgdet.space.cases import as_old_data, other_cases
from kgdet.space.space import Point, Space
from kgdet.space.variables import Choice
from kgdet.support.arguments import check_size, quoted


def _check_cases_serve(old: Space, new: Space) -> None:
    before, now = old.case_keys, new.case_keys
    if before != now:
        raise ValueError(f"x0 is a Result {other_cases(before, now)} {as_old_data(now, 'x0')}")


def from_old_run(history: History, old: History) -> list[Record]:
    """Return its rows as given ones. The history gains a place for any case that has changed."""
    _check_cases_serve(old.space, history.space)
    history.remember(old.space.cases.all if old.space.cases else (), {})
    new = history.problem
    if not new.has_formulas:
        _check_values_serve(old.problem, new)
    check_size(len(old.records), 0)
    if old.space.named:
        _check_none_is_dropped(old, new.space)
    records, refusals = [], []
    # What the old formulas could not read may well have a score under the new ones.
    unscored = Doubt.UNSCORED if new.has_formulas else None
    rows = [record for record in old.rows if record.aside in (None, unscored)]
    for record in rows:
        try:
            point = new.space.point(old.space.present(record.point), "x0")
            _check_options(old.space, record.point, new.space, point)
            told = record.as_told()
            if not new.has_formulas:  # the old values are then the outputs
                told = replace(
                    record, outputs=bare_outputs(record.values) if record.values else None
                )
            records.append(Record(point, None, told.error, given=True, outputs=told.outputs))
        except ValueError as error:
            refusals.append(error)
    if refusals and not records:
        raise refusals[0]
    if refusals:
        _warn(
            f"{len(refusals)} of the rows of x0 have no place among today's variables, and are "
            f"left out. In the first, {refusals[0]}"
        )
    return records


def _check_values_serve(old: Problem, new: Problem) -> None:
    if old.n_objectives != new.n_objectives:
        raise ValueError("x0 is a Result with several objectives: give this call an objective too.")
    if old.n_constraints != new.n_constraints:
        raise ValueError(
            f"x0 is a Result with n_constraints={old.n_constraints}, and this call has "
            f"{new.n_constraints}. Make them equal, or pass its X as x0 and the values as y0."
        )
    if old.maximize != new.maximize:
        _warn("x0 is the Result of a run in the other direction. Its values keep their sign.")


def _check_none_is_dropped(old: History, space: Space) -> None:
    for index, name in enumerate(old.space.names):
        if name not in space.names and len({record.point[index] for record in old.records}) > 1:
            raise ValueError(
                f"x0 is a Result that also varied {quoted(name)}, so its values are not those of "
                "this function. Keep that variable, with equal bounds to hold it fixed. If it has "
                "no effect, pass the Result's to_frame() as x0 and y0."
            )


def _check_options(old: Space, before: Point, new: Space, after: Point) -> None:
    """Refuse to read an option that is gone, such as "M", as its old neighbour "m"."""
    for name, variable, value in zip(old.designs.names, old.variables, before, strict=False):
        if isinstance(variable, Choice) and name in new.names:
            was, now = variable.present(value), new.present(after)[name]
            texts = [option for option in variable.options if isinstance(option, str)]
            if isinstance(was, str) and isinstance(now, str) and was != now and now in texts:
                raise ValueError(f"{name!r} in x0 is {quoted(was)}, which is no option now.")


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
