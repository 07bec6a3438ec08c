"""The room that a design has in each limit, as it was run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kgdet.records.history import History
from kgdet.records.outputs import LOWEST, is_real
from kgdet.records.record import Record
from kgdet.space.criteria import Criterion, real_numbers

_NEAR = 0.01  # of a limit's spread over the results


def stored_prices(history: History) -> tuple[float, ...] | None:
    prices = history.prices
    return prices.values if prices and prices.basis == history.checksums()[-1] else None


def margins_of(history: History, prices: tuple[float, ...] | None) -> list[dict[str, Any]]:
    """Return `Result.margins`. With no prices, each is NaN."""
    problem, cases, found = history.problem, history.space.cases, []
    runs = problem.goal.runs_to_review(history)
    excesses = history.values(runs)[:, problem.n_objectives :].T
    for index, name in enumerate(problem.limit_names if runs else ()):
        run, excess = runs[excesses[index].argmax()], excesses[index].max()
        criterion = None if problem.lacks_formulas else problem.criteria.constraints[index]
        found.append(
            {
                "limit": name,
                "margin": np.inf if excess <= LOWEST / 2 else 0.0 - float(excess),
                "element": criterion and _tightest_element(criterion, run, history),
                "case": cases and cases.options[history.space.case_of(run.point)],
                "price": np.nan if prices is None else prices[index],
            }
        )
    return found


def governing(history: History, margins: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return those with a price. Where that is not known, those with next to no room left."""
    excesses = history.values()[:, history.problem.n_objectives :].T
    known = [each[np.abs(each) < -LOWEST / 2] for each in excesses]
    spreads = [np.subtract(*np.quantile(each, [0.9, 0.1])) if len(each) else 0.0 for each in known]
    return [
        each
        for each, spread in zip(margins, spreads, strict=False)
        if each["price"] > 0 or (np.isnan(each["price"]) and each["margin"] <= _NEAR * spread)
    ]


def _tightest_element(criterion: Criterion, run: Record, history: History) -> Any:
    """Return the index of the one element that its largest excess depends on, if there is one."""
    outputs, read = run.outputs or {}, list[str]()

    def excesses(changed: Mapping[str, Any]) -> np.ndarray:
        return real_numbers(criterion.of_result({**outputs, **changed}, run.point, read))

    def spoils(name: str, first: int, last: int) -> bool:
        value = outputs[name].copy()
        value.flat[first:last] = np.nan
        return bool(np.isnan(excesses({name: value})[piece]))

    try:
        piece = excesses({}).argmax()
        for name in [n for n in dict.fromkeys(read) if n not in history.fixed]:
            if not (is_real(outputs.get(name)) and outputs[name].ndim):
                continue
            low, high = 0, outputs[name].size
            while high - low > 1:
                middle = (low + high) // 2
                if (left := spoils(name, low, middle)) == spoils(name, middle, high):
                    break
                low, high = (low, middle) if left else (middle, high)
            else:
                index = tuple(map(int, np.unravel_index(low, outputs[name].shape)))
                return index if len(index) > 1 else index[0]
    except Exception:  # a user's function need not take NaN
        return None
    return None
