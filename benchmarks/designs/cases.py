"""One case for each run, against all in each call."""

import time
import warnings
from functools import partial

import numpy as np

import kgdet
from benchmarks.common import contest
from benchmarks.common.harness import RESULTS, Row, markdown, rounded
from benchmarks.problems.case_problems import PROBLEMS, SMALL, TUNING, Problem

TABLE = RESULTS / "cases.jsonl"
FLOOR = 1e-3  # of the best value known: designs this near it are level


def one_case(problem: Problem, seed: int) -> dict | None:
    formulas = {"objective": problem.objective, "constraints": problem.constraints}
    arguments = {"cases": problem.cases, "over": problem.over, "seed": seed, **formulas}
    return kgdet.minimize(problem.simulate, problem.bounds, problem.budget, **arguments).x


def runs_of(problem: Problem, x: dict) -> list[dict | None]:
    each = (values | {"case": name} for name, values in problem.cases.items())
    return [(found := problem.simulate(x | case)) and case | found for case in each]


def every_case(problem: Problem, seed: int, times: int = 1) -> dict | None:
    """Each output is an array over the cases, so the loop still models them all."""

    def f(x: dict) -> dict | None:
        if None in (runs := runs_of(problem, x)):
            return None
        names = [name for name in runs[0] if name != "case"]
        return {name: np.hstack([run[name] for run in runs]) for name in names}

    joint = problem.joint or f"{problem.over.replace('worst', 'max')}({problem.objective})"
    budget = times * problem.budget // len(problem.cases)
    formulas = {"objective": joint, "constraints": problem.constraints}
    return kgdet.minimize(f, problem.bounds, budget, seed=seed, **formulas).x


def risk_measure(problem: Problem, seed: int) -> dict:
    """BoTorch's tutorial on environmental variables: qLogNEI picks a design, and chance its case.

    Its answer is the design of best posterior risk, which is not charged for a run in each case.
    """
    import torch
    from botorch import fit_gpytorch_mll
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.acquisition.risk_measures import Expectation, WorstCase
    from botorch.models import SingleTaskGP
    from botorch.models.transforms.input import AppendFeatures
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler
    from gpytorch import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    cases, (low, high) = [*problem.cases.items()], np.transpose([*problem.bounds.values()])
    k, d = len(cases), len(low)
    features = torch.tensor([[*values.values()] for _, values in cases], dtype=torch.double)
    if features.numel():
        features = (features - features.amin(0)) / (features.amax(0) - features.amin(0))
    else:
        features = torch.eye(k, dtype=torch.double)
    risk = (WorstCase if problem.over == "worst" else Expectation)(n_w=k)

    def design(unit: torch.Tensor) -> dict:
        return dict(zip(problem.bounds, (low + (high - low) * unit.numpy()).tolist(), strict=True))

    def run(unit: torch.Tensor, case: int) -> torch.Tensor:
        x = design(unit) | cases[case][1] | {"case": cases[case][0]}
        y = unit.new_tensor([-problem.simulate(x)[problem.objective]])
        return torch.cat([unit, features[case], y])

    start = torch.quasirandom.SobolEngine(d, True, seed).draw(10, dtype=torch.double)
    rows = torch.stack([run(unit, i % k) for i, unit in enumerate(start)])
    while True:
        model = SingleTaskGP(rows[:, :-1], rows[:, -1:], input_transform=AppendFeatures(features))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        sampler, known = SobolQMCNormalSampler(torch.Size([128])), rows[:, :d]
        if len(rows) == problem.budget:
            with torch.no_grad():
                return design(
                    known[risk(sampler(model.posterior(known[:, None]))).mean(0).argmax()]
                )
        score = qLogNoisyExpectedImprovement(model, known, sampler, risk, prune_baseline=True)
        box = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.double)
        unit = optimize_acqf(score, box, q=1, num_restarts=10, raw_samples=128)[0][0]
        rows = torch.vstack([rows, run(unit, int(torch.randint(k, ())))])


ENTRANTS = {
    "one case": one_case,
    "every case": every_case,
    "every case, twice the runs": partial(every_case, times=2),
    "BoTorch": risk_measure,
}


def true_value(problem: Problem, x: dict) -> float | None:
    """Run a design in every case, and apply its formulas in NumPy. None if it is infeasible."""
    if None in (runs := runs_of(problem, x)):
        return None
    functions = {"abs": np.abs, "sum": np.sum}
    if not all(np.all(eval(g, functions, run)) for g in problem.constraints for run in runs):
        return None
    reduce = {"worst": np.max, "mean": np.mean, "sum": np.sum}[problem.over]
    return float(reduce([eval(problem.objective, functions, run) for run in runs]))


def run(entrant: str, problem: str, seed: int) -> Row:
    posed, began = (PROBLEMS | TUNING)[problem], time.process_time()
    with warnings.catch_warnings(action="ignore"):
        x = ENTRANTS[entrant](posed, seed)
    seconds = rounded(time.process_time() - began, 3)
    return {"value": x and true_value(posed, x), "seconds": seconds}


def report(rows: list[Row], problems: list[str]) -> str:
    def excess(entrant: str, problem: str, floor: float = 1e-7) -> dict[int, float]:
        values = [row["value"] for row in rows if row["problem"] == problem]
        best = min(value for value in values if value is not None)
        found = contest.by_seed(rows, entrant, problem, "value").items()
        return {seed: 100 * max((value - best) / abs(best), floor) for seed, value in found}

    def line(problem: str) -> list:
        posed, ours = (PROBLEMS | TUNING)[problem], excess("one case", problem)
        size = len(posed.bounds), len(posed.cases), posed.budget
        cells = (contest.cell(excess(entrant, problem)) for entrant in ENTRANTS)
        seconds = contest.median(contest.by_seed(rows, "one case", problem, "seconds"))
        return [problem, *size, *cells, f"{max(ours.values()):.2g}", f"{seconds:.0f}"]

    problems = [each for each in problems if contest.by_seed(rows, "one case", each, "value")]
    every, twice, botorch = ([name] for name in [*ENTRANTS][1:])
    test = partial(contest.against, who="one case", problems=problems)
    level = test(partial(excess, floor=FLOOR), rivals=twice, test=contest.not_behind)
    verdicts = [
        contest.verdict(
            "lower than every case, on 90%", test(excess, rivals=every, test=contest.lower), 0.9
        ),
        contest.verdict("level with twice its runs, on 70%", level, 0.7),
        contest.verdict("lower than BoTorch", test(excess, rivals=botorch, test=contest.lower)),
    ]
    header = ["Problem", "Variables", "Cases", "Runs", *ENTRANTS, "Our worst", "Our seconds"]
    return f"{markdown(header, map(line, problems))}\n{markdown(contest.VERDICTS, verdicts)}"


def main() -> None:
    args = contest.arguments(__doc__, ENTRANTS, PROBLEMS, TUNING, TABLE)
    contest.play(args, run, lambda entrant, problem: entrant != "BoTorch" or problem in SMALL)
    contest.show(args, "evidence/cases", "cases", report)


if __name__ == "__main__":
    main()
