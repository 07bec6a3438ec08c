"""`experiment`: every replicate of each policy takes its next step at once."""

import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kgdet.experiments.arguments import Bounds, read_direction, read_start
from kgdet.experiments.arm import Arm
from kgdet.experiments.objective import Objective
from kgdet.experiments.policies import PolicyFunction, read_policies
from kgdet.experiments.results import Experiment
from kgdet.gp.settings import ADAPTIVE, PAPER
from kgdet.planning.iteration import Purpose
from kgdet.support.arguments import check_count, quoted, seed_or_fresh
from kgdet.support.hardware import checked_device
from kgdet.support.limits import check_size
from kgdet.support.progress import progress_bar

_MODELS = {"kriging": PAPER, "adaptive": ADAPTIVE}
# The points of one policy then take 800 MB.
_MOST_COORDINATES = 10**8


def experiment(
    f: Callable[[Any], Any],
    bounds: Sequence[tuple[float, float]],
    budget: int,
    *,
    policies: Sequence[str] | Mapping[str, str | PolicyFunction] = ("kgcp", "ei", "ucb"),
    replicates: int = 100,
    model: str = "kriging",
    num_samples: int | None = None,
    maximize: bool | None = None,
    optimum: float | None = None,
    x0: Any = None,
    track_model: bool = False,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Experiment:
    """Compare policies over many replicates, which run as one batch on a CPU or a GPU.

    At each step every replicate refits its model, screens uniform points, and climbs its policy
    from the best 10. Ctrl-C returns the steps that all policies have finished.

        f = kgdet.problems.Branin()
        policies = {"KGCP": "kgcp", "greedy": lambda gap, s: gap + 0.5 * s}
        print(kgdet.experiment(f, f.bounds, 20, policies=policies, seed=0))

    Args:
        f: Maps an `m × d` float64 tensor on `device` to `m` values. BoTorch's test functions and
            `kgdet.problems` serve as they are.
        bounds: A list of `(low, high)`.
        budget: The evaluations in each replicate, with its start.
        policies: Names among `"kgcp"`, `"ei"`, `"ucb"` and `"alternating"`; or a dict from labels
            to a name or to a torch function `(gap, s) -> score`. `gap` is the mean's gain over the
            best value and `s` the deviation, in the units of `f`. Larger scores are better.
        replicates: How many runs each policy makes.
        model: `"kriging"` for the paper's, or `"adaptive"` for that of `AdaptiveKriging`.
        num_samples: Slice-sample this many θ for each replicate.
        maximize: Whether larger values are better. By default, as in one of `kgdet.problems`, and
            otherwise false.
        optimum: The best value, from which regret is measured. `kgdet.problems` bring their own.
        x0: The start, which all policies share: `n × d` for every replicate, `replicates × n × d`,
            or `"tplhd"` for the paper's. By default, a 10-point Latin hypercube for each.
        track_model: Whether to evaluate the model's optimum at every step, and not only the last.
        seed: Makes the experiment repeatable.
        device: The torch device. By default, the CPU.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.

    Raises:
        ValueError: If `f` returns a value that is not finite. Any error that ends the experiment
            carries the steps that finished as its `result`.
    """
    check_count("budget", budget, least=1)
    check_count("replicates", replicates, least=1)
    if num_samples is not None:
        check_count("num_samples", num_samples, least=1)
    if seed is not None:
        check_count("seed", seed, least=0)
    if model not in list(_MODELS):
        raise ValueError(f"model is {quoted(model)}: use one of {[*_MODELS]}.")
    budget, replicates, seed = int(budget), int(replicates), seed_or_fresh(seed)
    settings = replace(_MODELS[model], num_samples=num_samples)
    box = Bounds(bounds, checked_device(device))
    _check_size(replicates, budget, len(box.low))
    maximize, optimum = read_direction(f, maximize, optimum)
    objective = Objective(f, box, maximize)
    start = read_start(x0, box, replicates, budget, Purpose.DESIGN.rng(seed))
    arms = {
        label: Arm(label, policy, objective, settings, start, budget, seed)
        for label, policy in read_policies(policies, box.low).items()
    }
    run = _Lockstep(arms, objective, start, budget, track_model)
    try:
        _until_interrupted(lambda: run.take_steps(progress))
        _until_interrupted(run.conclude)
    except Exception as error:
        vars(error)["result"] = run.result(maximize, optimum)
        raise
    return run.result(maximize, optimum)


def _until_interrupted(work: Callable[[], None]) -> None:
    """Ctrl-C can land within the code that restores torch's settings, so restore them again."""
    threads, grad = torch.get_num_threads(), torch.is_grad_enabled()
    with torch.inference_mode(torch.is_inference_mode_enabled()), torch.set_grad_enabled(grad):
        try:
            work()
        except KeyboardInterrupt as interrupt:
            # A context left open would put back its own settings whenever it was collected.
            traceback.clear_frames(interrupt.__traceback__)
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)


def _check_size(replicates: int, budget: int, d: int) -> None:
    check_size(budget, d)
    if replicates * budget * d > _MOST_COORDINATES:
        raise ValueError(
            f"replicates × budget × variables is past the limit of {_MOST_COORDINATES:,}: run "
            "fewer replicates at a time, each time with another seed."
        )


class _Lockstep:
    """Advances all policies together, and counts the evaluations that all of them have."""

    def __init__(
        self, arms: dict[Any, Arm], f: Objective, start: Tensor, budget: int, track_model: bool
    ) -> None:
        self._arms, self._f, self._start, self._size = arms, f, start, start.shape[-2]
        self._budget, self._track_model = budget, track_model
        self._n, self._warned = 0, False

    def take_steps(self, progress: bool | None) -> None:
        with progress_bar(progress, total=self._budget, initial=self._size, unit="step") as bar:
            values = self._f(self._start, "the start")
            for arm in self._arms.values():
                arm.y[:, : self._size] = values
            self._n = self._size
            while self._n < self._budget:
                for arm in self._arms.values():
                    arm.advance(self._n, self._track_model)
                self._n += 1
                self._warn_of_missing_scores()
                if bar is not None:
                    bar.update()

    def conclude(self) -> None:
        for arm in self._arms.values():
            arm.conclude(self._n)

    def result(self, maximize: bool, optimum: float | None) -> Experiment:
        n, arms = self._n, self._arms.items()
        first = self._size if self._track_model else max(n, self._size)
        return Experiment(
            {label: arm.X[:, :n].contiguous() for label, arm in arms},
            {label: arm.y[:, :n].contiguous() for label, arm in arms},
            {label: arm.model_y[:, first : n + 1].contiguous() for label, arm in arms},
            maximize=maximize,
            optimum=optimum,
            start_size=self._size,
            budget=self._budget,
        )

    def _warn_of_missing_scores(self) -> None:
        arms = list(self._arms.values())
        if not self._warned and (unscored := torch.stack([arm.unscored for arm in arms])).any():
            self._warned, (index, replicate) = True, unscored.nonzero()[0].tolist()
            warnings.warn(
                f"In replicate {replicate}, {arms[index].name} had no score at any point, so it "
                "took a random one. Look for NaN in the policy, or for values that overflow.",
                stacklevel=6,
            )
