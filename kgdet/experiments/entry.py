"""`experiment`: reads its arguments, runs the loop, and says what is amiss with the result."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.experiments.arguments import Bounds, facts_of, read_direction, read_start
from kgdet.experiments.arm import DEFAULT_POLICIES, Arm, read_arms
from kgdet.experiments.batch import Setting, Use, seeded
from kgdet.experiments.earlier import Earlier
from kgdet.experiments.lockstep import Lockstep
from kgdet.experiments.objective import Objective
from kgdet.experiments.results import Experiment, Parts, Recipe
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
    optimum: float | None = None,
    x0: Any = None,
    track_model: bool | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
    pointwise: bool = False,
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
            and `"ucb"`; the other names are `"alternating"` and `"random"`. A policy may also be an
            `Arm`, a BoTorch acquisition class, or a torch function `(gap, s) -> score`. `gap` is
            the mean's gain over the best value and `s` the deviation, in the units of `f`, and
            larger scores are better. A third parameter `step` gets the evaluations so far.
        replicates: How many runs each policy makes. By default, 100.
        model: For each policy with none of its own: `"kriging"`, the paper's and the default;
            `"adaptive"` for that of `AdaptiveKriging`; or any other that `Arm` takes.
        num_samples: Slice-sample this many θ for each replicate.
        maximize: Whether larger values are better. By default as in a test function, or else false.
        optimum: The best value, from which regret is measured. By default, a test function's.
        x0: The start, which all policies share: `n × d` for every replicate, `replicates × n × d`,
            or `"tplhd"` for the paper's. By default, a 10-point Latin hypercube for each. An
            earlier `Experiment` is carried on to `budget`, and supplies the arguments left out.
        track_model: Whether to evaluate the model's optimum at every step, and not only the last.
        seed: Makes the experiment repeatable, even if a policy draws from a global generator.
        device: The torch device. By default, the CPU.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.
        pointwise: Whether `f` takes one NumPy point and returns one number, as in `minimize`.

    Raises:
        ValueError: If `f` returns a value that is not finite. Any error that ends the experiment
            carries the steps that finished as its `result`.
    """
    check_count("budget", budget, least=1)
    for name, count, least in (("replicates", replicates, 1), ("seed", seed, 0)):
        if count is not None:
            check_count(name, count, least=least)
    budget, facts = int(budget), facts_of(f)
    earlier = Earlier(x0, budget, replicates) if isinstance(x0, Experiment) else None
    if earlier is None:
        arms = read_arms(DEFAULT_POLICIES if policies is None else policies, model, num_samples)
    else:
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
    objective = Objective(f, box, pointwise)
    if earlier is None:
        start = read_start(x0, box, replicates, budget, np.random.default_rng([seed, Use.START, 0]))
        start, start_size = start.expand(len(arms), -1, -1, -1), start.shape[-2]
    else:
        start, start_size = earlier.points(box), earlier.start_size
    parts = {label: Parts.of(arm) for label, arm in arms.items()}
    recipe = Recipe(parts, facts.name if facts else None, box.ends, seed, bool(track_model))
    settings = {"maximize": maximize, "optimum": optimum, "budget": budget}

    with seeded((seed, Use.USERS_CODE, start.shape[-2]), start.device):
        loop = Lockstep(arms, objective, box, start, Setting(box.upper, budget, seed), maximize)
        if earlier is not None:
            loop.restore(*earlier.values(start))
        try:
            loop.run(recipe.track_model, progress)
        except Exception as error:
            vars(error)["result"] = _result(loop, recipe, start_size, settings)
            raise
    result = _result(loop, recipe, start_size, settings)
    _warn_of_faults(result)
    return result


def _check_size(replicates: int, budget: int, d: int) -> None:
    check_size(budget, d)
    if replicates * budget * d > _MOST_COORDINATES:
        raise ValueError(
            f"replicates × budget × variables is past the limit of {_MOST_COORDINATES:,}: run "
            "fewer replicates at a time, each time with another seed."
        )


def _result(loop: Lockstep, recipe: Recipe, start_size: int, settings: Any) -> Experiment:
    n = loop.n
    first = start_size if recipe.track_model else max(n, start_size)
    tensors = loop.X[:, :, :n], loop.y[..., :n], loop.model_y[..., first : n + 1]
    by_label = (dict(zip(recipe.arms, map(torch.clone, t), strict=True)) for t in tensors)
    return Experiment(*by_label, start_size=start_size, recipe=recipe, **settings)


def _warn_of_faults(e: Experiment) -> None:
    if e.budget <= e.start_size:
        warnings.warn(
            f"No policy ran: the start takes the whole budget of {e.budget}. Raise budget, or give "
            "a smaller start as x0.",
            stacklevel=3,
        )
    if e.optimum is None or not e.evaluations:
        return
    values = to_numpy(torch.cat([*e.y.values(), *e.model_y.values()], -1))
    best = float(np.nanmax(values) if e.maximize else np.nanmin(values))
    excess = best - e.optimum if e.maximize else e.optimum - best
    if excess > _ROUNDING * max(abs(e.optimum), np.nanmedian(np.abs(values))):
        warnings.warn(
            f"f reached {best!r}, which beats the optimum of {e.optimum!r}, so some regrets are "
            "negative. Check maximize, or pass the true optimum with all its digits.",
            stacklevel=3,
        )
