"""Designs under tolerances, judged on the simulator itself."""

import time
import warnings
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri
from scipy.stats import qmc

import kgdet
from benchmarks.common import contest
from benchmarks.common.harness import RESULTS, Row, fill, markdown, read_rows, rounded
from benchmarks.problems.tolerance_problems import PROBLEMS, TUNING, Problem

TABLE = RESULTS / "tolerances.jsonl"
SLSQP = {"method": "SLSQP", "options": {"eps": 5e-4, "maxiter": 15, "ftol": 1e-3}}
_LOT = 512  # parts in one call of a solver


def _search(problem: Problem, bounds: dict, budget: int, **more) -> kgdet.Result:
    formulas = {"objective": problem.objective, "constraints": problem.constraints}
    return kgdet.minimize(problem.simulate, bounds, budget, cases=problem.cases, **formulas, **more)


def scattered(problem: Problem, seed: int) -> dict[str, kgdet.Result]:
    how = {"seed": seed, "reliability": problem.reliability}
    return {"scatter": _search(problem, problem.bounds, problem.budget, **how)}


def nominal(problem: Problem, seed: int) -> dict[str, kgdet.Result]:
    """The same budget with no scatter, and then one design more, from a search of its model."""
    exact = {name: replace(each, scatter=None) for name, each in problem.bounds.items()}
    first = _search(problem, exact, problem.budget, seed=seed)
    how = {"x0": first, "seed": seed, "reliability": problem.reliability}
    second = _search(problem, problem.bounds, len(problem.cases or [1]), **how)
    return {"nominal": first, "its model": second}


ENTRANTS = {"scatter": scattered, "nominal": nominal}


def parts_of(problem: Problem, x: dict) -> tuple[np.ndarray, np.ndarray]:
    """Simulate the parts of a design. Return their costs, and their excess over each limit."""
    normals = ndtri(qmc.Sobol(len(x), rng=12345).random(problem.parts))
    size = problem.parts if problem.parts > 2**13 else _LOT
    costs, excesses = [], []
    for lot in np.split(normals, problem.parts // size):
        part = {}
        for (name, variable), z in zip(problem.bounds.items(), lot.T, strict=True):
            scatter = variable.scatter or 0
            deviation = float(scatter[:-1]) / 100 * x[name] if isinstance(scatter, str) else scatter
            part[name] = x[name] + deviation * z
        runs = [problem.simulate(part | case) for case in (problem.cases or {"": {}}).values()]
        costs.append(np.max([run[problem.objective] for run in runs], axis=0))
        limits = (text.split() for text in problem.constraints)
        each = [
            (1 if way == "<=" else -1) * (r[n] - float(v)) for n, way, v in limits for r in runs
        ]
        excesses.append(np.column_stack(each))
    return np.concatenate(costs), np.vstack(excesses)


def judged(problem: Problem, x: dict) -> Row:
    costs, excesses = parts_of(problem, x)
    return {"x": x, "cost": float(costs.mean()), "share": float((excesses <= 0).all(axis=1).mean())}


def run(entrant: str, problem: str, seed: int) -> Row:
    posed, began = (PROBLEMS | TUNING)[problem], time.process_time()
    with warnings.catch_warnings(action="ignore"):
        results = ENTRANTS[entrant](posed, seed)
    seconds = rounded(time.process_time() - began, 3)
    return {"seconds": seconds} | {
        name: each.x and judged(posed, each.x) | {"claim": each.reliability, "met": each.success}
        for name, each in results.items()
    }


def least(problem: str, start: dict) -> Row:
    return cheapest((PROBLEMS | TUNING)[problem], start)


def cheapest(posed: Problem, start: dict, solver: dict = SLSQP) -> Row:
    """Find the least cost on the simulator's own sample of parts."""
    free = {name: each for name, each in posed.bounds.items() if each.low < each.high}
    first, known = np.array([start[name] for name in free]), {}
    costs, excesses = parts_of(posed, start)
    size, units = costs.mean(), excesses.std(axis=0)

    def values(ratios: np.ndarray) -> tuple[float, float]:
        if (key := ratios.tobytes()) not in known:
            costs, excesses = parts_of(posed, start | dict(zip(free, first * ratios, strict=True)))
            shares = 1 - (1 - posed.reliability) * np.linspace(0.85, 1.15, 31)
            quantiles = np.quantile((excesses / units).max(axis=1), shares)
            known[key] = costs.mean() / size, -quantiles.mean()
        return known[key]

    found = minimize(
        lambda ratios: 30 * values(ratios)[0],
        np.ones(len(first)),
        bounds=np.array([(each.low, each.high) for each in free.values()]) / first[:, None],
        constraints={"type": "ineq", "fun": lambda ratios: values(ratios)[1]},
        **solver,
    )
    return judged(posed, start | dict(zip(free, (first * found.x).tolist(), strict=True)))


def report(rows: list[Row], problems: list[str], references: list[Row]) -> str:
    lines, costs, shares, covered = [], {}, {}, []
    for problem in problems:
        posed, own = (PROBLEMS | TUNING)[problem], [r for r in rows if r["problem"] == problem]
        found = {n: [r[n] for r in own if r.get(n)] for n in ("scatter", "nominal", "its model")}
        allowed, ours = 1 - posed.reliability, found["scatter"]
        best = next(row["cost"] for row in references if row["problem"] == problem)
        line = [problem, posed.budget, posed.reliability]
        for name, designs in found.items():
            above = np.median([100 * (each["cost"] / best - 1) for each in designs] or np.nan)
            share = np.median([each["share"] for each in designs] or np.nan)
            line.append(f"{above:+.2f}%, {share:.4f} ({len(designs)})")
            if name == "scatter":
                costs[problem], shares[problem] = above <= 1, 1 - share <= 1.3 * allowed
        holds = [each["claim"][1] <= each["share"] <= each["claim"][2] for each in ours]
        covered += holds
        worst = max((1 - each["share"]) / allowed for each in ours)
        seconds = np.median([row["seconds"] for row in own if row["entrant"] == "scatter"])
        lines.append(
            [*line, f"{worst:.2f}", sum(holds), sum(e["met"] for e in ours), f"{seconds:.0f}"]
        )
    header = ["Problem", "Runs", "Wanted", "With scatter", "Nominal optimum", "Its model searched"]
    header += ["Our worst failing share, over that allowed", "Intervals that hold", "Successes"]
    word = "met" if np.mean(covered) >= 0.9 else "**missed**"
    verdicts = [
        contest.verdict("cost within 1% of the least", costs),
        contest.verdict("at most 1.3 times the failing share", shares),
        ["the interval holds in 90% of runs", word, f"{sum(covered)} of {len(covered)}", ""],
    ]
    return f"{markdown([*header, 'Our seconds'], lines)}\n{markdown(contest.VERDICTS, verdicts)}"


def main() -> None:
    args = contest.arguments(__doc__, ENTRANTS, PROBLEMS, TUNING, TABLE)
    path = (args.out if args.tuning else TABLE).with_name("tolerances_least.jsonl")
    contest.play(args, run)
    if not args.report:
        for problem in {*args.problems} - {row["problem"] for row in read_rows(path)}:
            designs = [
                r["scatter"]
                for r in read_rows(args.out)
                if r["problem"] == problem and r.get("scatter")
            ]
            start = min(designs, key=lambda each: (not each["met"], each["cost"]))["x"]
            fill(path, least, [{"problem": problem, "start": start}])
    contest.show(args, "evidence/cases", "tolerances", lambda *of: report(*of, read_rows(path)))


if __name__ == "__main__":
    main()
