"""The prices of limits, against solving again with each eased."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

import kgdet
from benchmarks.common import contest
from benchmarks.common.harness import RESULTS, Row, markdown
from benchmarks.designs.tolerances import cheapest
from benchmarks.problems import case_problems, tolerance_problems

TABLE = RESULTS / "prices.jsonl"
EASED, EASED_WITH_SCATTER = 0.0005, 0.03  # of a limit; a sample of parts would drown the first
# A price is a small difference of costs, and SLSQP stalls on the steps of a sample.
COBYQA = {"method": "COBYQA", "options": {"initial_tr_radius": 0.02, "final_tr_radius": 1e-6}}


def _nominal(problem: tolerance_problems.Problem, budget: int) -> case_problems.Problem:
    bounds = {name: (each.low, each.high) for name, each in problem.bounds.items()}
    posing = bounds, problem.cases, budget, problem.objective, problem.constraints
    return case_problems.Problem(problem.simulate, *posing)


_SCATTERED = tolerance_problems.PROBLEMS
PROBLEMS = {
    "beam": _nominal(_SCATTERED["beam"], 30),
    "spring": _nominal(_SCATTERED["spring"], 50),
    "absorber": _nominal(_SCATTERED["absorber"], 40),
    "shaft": _nominal(_SCATTERED["shaft"], 30),
    "vessel in four cases": _nominal(_SCATTERED["vessel in four cases"], 50),
    "wing in seven cases": replace(case_problems.PROBLEMS["wing"], constraints=["local <= 1.16"]),
    "spring with scatter": replace(_SCATTERED["spring"], budget=50, parts=2**15),
}


def _solved(problem, start: dict) -> float:
    """Return the least cost near a design, on the simulator."""
    if isinstance(problem, tolerance_problems.Problem):
        last, found = np.inf, cheapest(problem, start, COBYQA)
        while found["cost"] < (1 - 1e-5) * last:  # it too may stall, so start it again
            last, found = found["cost"], cheapest(problem, found["x"], COBYQA)
        return min(last, found["cost"])
    low, high = np.transpose([*problem.bounds.values()])

    def runs(unit: np.ndarray) -> list[dict]:
        x = dict(zip(problem.bounds, low + (high - low) * unit, strict=True))
        return [problem.simulate(x | case) for case in (problem.cases or {"": {}}).values()]

    def cost(unit: np.ndarray) -> float:  # no problem here has a worst case that changes
        values = [run[problem.objective] for run in runs(unit)]
        return float(np.max(values) if problem.over == "worst" else np.mean(values))

    def room(unit: np.ndarray) -> np.ndarray:
        limits = [
            (n, 1 if w == "<=" else -1, float(v)) for n, w, v in map(str.split, problem.constraints)
        ]
        return np.hstack([sign * (1 - run[n] / v) for run in runs(unit) for n, sign, v in limits])

    first = (np.array([*start.values()]) - low) / np.where(high > low, high - low, 1)
    size, box = cost(first), [(0, 1)] * len(first)
    limits, options = {"type": "ineq", "fun": room}, {"ftol": 1e-12, "maxiter": 300}
    return (
        size
        * minimize(
            lambda u: cost(u) / size,
            first,
            method="SLSQP",
            bounds=box,
            constraints=limits,
            options=options,
        ).fun
    )


def run(entrant: str, problem: str, seed: int) -> Row:
    posed = PROBLEMS[problem]
    how = {name: getattr(posed, name) for name in ("over", "reliability") if hasattr(posed, name)}
    how |= {"objective": posed.objective, "constraints": posed.constraints, "cases": posed.cases}
    with warnings.catch_warnings(action="ignore"):
        result = kgdet.minimize(posed.simulate, posed.bounds, posed.budget, seed=seed, **how)
    least, true = _solved(posed, result.x), []
    for index, (name, way, level) in enumerate(map(str.split, posed.constraints)):
        step, limits = (
            (EASED_WITH_SCATTER if result.reliability else EASED) * float(level),
            [*posed.constraints],
        )
        limits[index] = f"{name} {way} {float(level) + (step if way == '<=' else -step)}"
        gain = least - _solved(replace(posed, constraints=limits), result.x)
        true.append(gain / step if gain > 1e-3 * least * step / float(level) else 0.0)
    prices = [None if np.isnan(each["price"]) else each["price"] for each in result.margins]
    return {"prices": prices, "true": true}


def report(rows: list[Row], problems: list[str]) -> str:
    def line(problem: str) -> list:
        own = [row for row in rows if row["problem"] == problem]
        pairs = [pair for row in own for pair in zip(row["prices"], row["true"], strict=True)]
        errors = [
            100 * abs(price / true - 1) for price, true in pairs if true and price is not None
        ]
        idle = [price == 0 for price, true in pairs if not true and price is not None]
        governing = f"{sum(error <= 10 for error in errors)} of {len(errors)}"
        spread = [f"{f(errors or np.nan):.2g}%" for f in (np.median, np.max)]
        unknown = sum(price is None for price, _ in pairs)
        return [
            problem,
            PROBLEMS[problem].budget,
            governing,
            *spread,
            f"{sum(idle)} of {len(idle)}",
            unknown,
        ]

    header = [
        "Problem",
        "Runs",
        "Governing, within 10%",
        "Median error",
        "Largest",
        "Others, at 0",
        "NaN",
    ]
    return markdown(header, map(line, problems))


def main() -> None:
    args = contest.arguments(__doc__, ["kgdet"], PROBLEMS, PROBLEMS, TABLE)
    contest.play(args, run)
    contest.show(args, "evidence/review", "prices", report)


if __name__ == "__main__":
    main()
