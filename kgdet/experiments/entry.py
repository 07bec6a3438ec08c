"""`experiment`: reads its arguments, runs the loop, and says what is amiss with the result."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.experiments import cohorts
from kgdet.experiments.arguments import (
    Bounds,
    facts_of,
    read_constraints,
    read_direction,
    read_start,
)
from kgdet.experiments.arm import DEFAULT_POLICIES, Arm, read_arms
from kgdet.experiments.checkpoint import Checkpoint
from kgdet.experiments.earlier import Earlier
from kgdet.experiments.lockstep import Lockstep
from kgdet.experiments.objective import Objective
from kgdet.experiments.optima import optima, optima_reached
from kgdet.experiments.results import Experiment, Parts, Recipe
from kgdet.experiments.setting import Setting, Use, seeded
from kgdet.problems.sample import GaussianSample
from kgdet.support.arguments import check_count, check_size, seed_or_fresh
from kgdet.support.hardware import checked_device, to_numpy

_REPLICATES = 100
# The points of one policy then take 800 MB.
_MOST_COORDINATES = 10**8
# A value may beat the optimum by this share of the values' size, through rounding alone.
_ROUNDING = 1e-12

Entry = str | Callable[..., Any] | Arm


def experiment(
    f: Callable[[Any], Any],
    bounds: Sequence[tuple[float, float]] | Tensor | None,
    budget: int,
    *,
    policies: Sequence[Entry] | Mapping[Any, Entry] | None = None,
    replicates: int | None = None,
    model: str | Callable[..., Any] | None = None,
    num_samples: int | None = None,
    maximize: bool | None = None,
    optimum: float | Tensor | None = None,
    x0: Any = None,
    track_model: bool | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
    pointwise: bool = False,
    q: int = 1,
    n_constraints: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Experiment:
    """Compare policies over many replicates, which run as one batch on a CPU or a GPU.

    At each step every replicate refits its model, screens uniform points, and climbs its policy
    from the best 10. Ctrl-C returns the steps that all policies have finished.

        policies = {"KGCP": "kgcp", "greedy": lambda gap, s: gap + 0.5 * s}
        print(kgdet.experiment(kgdet.problems.Branin(), None, 20, policies=policies, seed=0))

    Args:
        f: Maps an `m × d` float64 tensor on `device`, or a NumPy array, to `m` values. BoTorch's
            test functions and `kgdet.problems` bring their bounds, direction and optimum.
        bounds: A list of `(low, high)`, BoTorch's `2 × d` tensor, or None for a test function's.
        budget: The evaluations in each replicate, with its start.
        policies: A list of names, or a dict from labels to policies. By default `"kgcp"`, `"ei"`
            and `"ucb"`; the other names are `"alternating"`, `"thompson"` and `"random"`. A policy
            may also be an `Arm`, a BoTorch acquisition class, or a torch function
            `(gap, s) -> score`. `gap` is the mean's gain over the best value and `s` the deviation,
            in the units of `f`, and larger scores are better. A third parameter `step` gets the
            evaluations so far.
        replicates: How many runs each policy makes. By default, 100.
        model: For each policy with none of its own: `"kriging"`, the paper's and the default;
            `"adaptive"` for that of `AdaptiveKriging`; or any other that `Arm` takes.
        num_samples: Slice-sample this many θ for each replicate.
        maximize: Whether larger values are better. By default as in a test function, or else false.
        optimum: The best value, from which regret is measured. By default, a test function's.
        x0: The start, which all policies share: `n × d` for every replicate, `replicates × n × d`,
            or `"tplhd"` for the paper's. By default, a 10-point Latin hypercube for each. An
            earlier `Experiment` is carried on to `budget`, and supplies the arguments left out.
            New labels then run from its starts, and join its own.
        track_model: Whether to evaluate the model's optimum at every step, and not only the last.
        seed: Makes the experiment repeatable, even if a policy draws from a global generator.
        device: The torch device. By default, the CPU.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.
        pointwise: Whether `f` takes one NumPy point and returns one number, as in `minimize`.
        q: The points in each step, which are chosen in turn with the earlier ones pending.
        n_constraints: With k of them, `f` returns `m × (1 + k)` values, and a point is feasible if
            the last k are at most 0. The default policies are then `"kgcp"` and `"ei"`.
        checkpoint: A file that is replaced every half minute and at the end. If it exists, the
            call resumes from it. It is a pickle, so use only one that you trust.

    Raises:
        ValueError: If `f` returns a value that is not finite. Any error that ends the experiment
            carries the steps that finished as its `result`.
    """
    check_count("budget", budget, least=1)
    check_count("q", q, least=1)
    check_count("n_constraints", n_constraints, least=0)
    for name, given, least in (("replicates", replicates, 1), ("seed", seed, 0)):
        if given is not None:
            check_count(name, given, least=least)
    budget, facts, store = int(budget), facts_of(f), Checkpoint(checkpoint)
    constraints, stored, earlier = read_constraints(facts, n_constraints), store.read(), None
    if stored is not None:
        earlier = Earlier(stored, budget, replicates, f"the checkpoint {checkpoint}", "checkpoint")
    elif isinstance(x0, Experiment):
        earlier = Earlier(x0, budget, replicates, "x0", "x0")
    if earlier is None:
        defaults = DEFAULT_POLICIES[: 2 if constraints else None]
        arms = read_arms(defaults if policies is None else policies, model, num_samples)
    else:
        earlier.check_steps(q, constraints)
        arms, facts = earlier.arms(policies, model, num_samples), earlier.facts(facts, maximize)
        replicates, seed = earlier.replicates, earlier.seed if seed is None else seed
        track_model = earlier.track_model if track_model is None else track_model
    arms = {k: replace(v, model="kriging") if v.model is None else v for k, v in arms.items()}
    replicates, seed = int(replicates or _REPLICATES), seed_or_fresh(seed)
    maximize, optimum = read_direction(facts, maximize, optimum)
    if bounds is None and (bounds := facts and facts.bounds) is None:
        raise ValueError(
            "bounds is None, and f brings none of its own: give a list of (low, high)."
        )
    box = Bounds(bounds, checked_device(device))
    _check_size(replicates, budget, len(box.ends))
    objective = Objective(f, box, pointwise, constraints)
    parts = (earlier.parts if earlier else {}) | {k: Parts.of(arm) for k, arm in arms.items()}
    recipe = Recipe(parts, facts.name if facts else None, box.ends, seed, bool(track_model), int(q))
    on = Setting(box.upper, budget, seed, int(q), constraints)
    loop_of = partial(Lockstep, f=objective, bounds=box, on=on, maximize=maximize)
    start_of = partial(_start, x0, box, replicates, budget, seed)

    done = 0 if earlier is None else earlier.evaluations
    with seeded((seed, Use.USERS_CODE, done), box.low.device):
        if earlier is None:
            start, courses = start_of().expand(len(arms), -1, -1, -1), {}
            size, loops = start.shape[-2], [loop_of(arms, start=start)]
        else:
            if stored is not None:
                earlier.check_same(objective, box, seed, None if x0 is None else start_of())
            size, courses = earlier.start_size, earlier.courses(arms, box)
            unfinished = {k: arm for k, arm in arms.items() if not earlier.is_finished(k)}
            loops = cohorts.resumed(unfinished, courses, loop_of)
        if isinstance(f, GaussianSample) and maximize and optimum is None:
            optimum = optima(f, replicates, box)
        settings: dict[str, Any] = {"maximize": maximize, "optimum": optimum, "budget": budget}
        result_of = partial(Experiment.of, recipe=recipe, start_size=size, **settings)
        result = cohorts.run(loops, courses, result_of, store, recipe.track_model, progress)
    if isinstance(f, GaussianSample) and isinstance(optimum, Tensor) and result.evaluations:
        result.optimum = optimum.to(box.low).maximum(optima_reached(f, result, box))
    _warn_of_faults(result)
    return result


def _start(x0: Any, box: Bounds, replicates: int, budget: int, seed: int) -> Tensor:
    if isinstance(x0, Experiment):
        return next(iter(x0.X.values()))[:, : x0.start_size]
    return read_start(x0, box, replicates, budget, np.random.default_rng([seed, Use.START, 0]))


def _check_size(replicates: int, budget: int, d: int) -> None:
    check_size(budget, d)
    if replicates * budget * d > _MOST_COORDINATES:
        raise ValueError(
            f"replicates × budget × variables is past the limit of {_MOST_COORDINATES:,}: run "
            "fewer replicates at a time, each time with another seed."
        )


def _warn_of_faults(e: Experiment) -> None:
    if e.budget <= e.start_size:
        warnings.warn(
            f"No policy ran: the start takes the whole budget of {e.budget}. Raise budget, or give "
            "a smaller start as x0.",
            stacklevel=3,
        )
    if not isinstance(e.optimum, float) or not e.evaluations:
        return
    values = to_numpy(torch.cat([*map(e.feasible_y, e.y), *e.model_y.values()], -1))
    if not len(values := values[np.isfinite(values)]):
        return
    best = float(values.max() if e.maximize else values.min())
    excess = best - e.optimum if e.maximize else e.optimum - best
    if excess > _ROUNDING * max(abs(e.optimum), np.median(np.abs(values))):
        warnings.warn(
            f"f reached {best!r}, which beats the optimum of {e.optimum!r}, so some regrets are "
            "negative. Check maximize, or pass the true optimum with all its digits.",
            stacklevel=3,
        )
