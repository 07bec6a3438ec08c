"""The choices that shape a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from kgdet.support.arguments import check_count, quoted
from kgdet.support.storage import opened, public, public_within, stamped


@dataclass(frozen=True)
class Heuristics:
    """Where the default loop departs from the paper. These are not public, so that they can change.

    Attributes:
        model: Changes to the parts of `AdaptiveKriging`; None for the paper's model.
        pessimism: Expect no better than the worst value far from the data.
        exploit: Spend some evaluations on the model's optimum.
        local: Spend some on a second model, of the best points alone.
        idle: Probe whether variables do nothing, and hold those still.
        log_scale: Let the likelihood put wide, positive variables on a log scale.
        coarse_start: Begin a long run with a coarse model, whose points lie apart.
        restart: Search coarsely, and descend elsewhere, once the best point's basin is used up.
        near_best: Screen candidates near the best points, as well as uniform ones.
        quick: Climb the policy less precisely, and continue the last step's chains of θ.
    """

    model: Mapping[str, Any] | None = field(default_factory=dict)
    pessimism: bool = True
    exploit: bool = True
    local: bool = True
    idle: bool = True
    log_scale: bool = True
    coarse_start: bool = True
    restart: bool = True
    near_best: bool = True
    quick: bool = True


@public
@dataclass(frozen=True, kw_only=True)
class Strategy:
    """How the loop chooses its points. The default needs no tuning.

        kgdet.minimize(f, bounds, 60, strategy=kgdet.Strategy(policy="ei", n_initial=20))

    Attributes:
        policy: `"kgcp"`, `"ei"`, or `"ucb"` (the mean plus two deviations).
        hyperparameters: `"mle"`, or `"slice"` to average the policy over sampled θ.
        num_samples: How many θ `"slice"` draws.
        design: The start: `"lhs"`, a maximin Latin hypercube, or the paper's `"tplhd"`.
        n_initial: The size of the start. By default 10; fewer for one variable or a small budget.
        search: `"gradient"`, or `"swarm"` for a particle swarm on the unsmoothed policy.
        nugget: By default a model takes one if its values are clearly noisy. 0 rules that out.
    """

    policy: str = "kgcp"
    hyperparameters: str = "mle"
    num_samples: int = 100
    design: str = "lhs"
    n_initial: int | None = None
    search: str = "gradient"
    nugget: float | None = None

    heuristics: ClassVar[Heuristics] = Heuristics()

    def __post_init__(self) -> None:
        for name, options in (_OPTIONS | {"policy": _policies(self.policy)}).items():
            if getattr(self, name) not in options:
                raise ValueError(f"{name} is {quoted(getattr(self, name))}: use one of {options}.")
        check_count("num_samples", self.num_samples, least=1)
        if self.n_initial is not None:
            check_count("n_initial", self.n_initial, least=1)

    def __getstate__(self) -> dict[str, Any]:
        return stamped(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(opened(state, self))

    @staticmethod
    def paper(policy: str = "kgcp", hyperparameters: str = "mle") -> "Strategy":
        """Return the paper's protocol, with nothing added.

        It starts from a 10-point TPLHD, refits ordinary Kriging by plain likelihood at every step,
        climbs the policy from the best 10 of a uniform sample, and never evaluates its own optimum.
        """
        return PaperStrategy(
            policy=policy, hyperparameters=hyperparameters, design="tplhd", n_initial=10, nugget=0
        )


class PaperStrategy(Strategy):
    heuristics = Heuristics(
        model=None,
        pessimism=False,
        exploit=False,
        local=False,
        idle=False,
        log_scale=False,
        coarse_start=False,
        restart=False,
        near_best=False,
        quick=False,
    )


public_within(Strategy, PaperStrategy)


def _policies(wanted: Any) -> tuple[str, ...]:
    if wanted == Strategy.policy:  # reading a journal needs the default strategy, and no torch
        return (wanted,)
    from kgdet.policy.policies import POLICIES

    return tuple(POLICIES)


_OPTIONS = {
    "hyperparameters": ("mle", "slice"),
    "design": ("lhs", "tplhd"),
    "search": ("gradient", "swarm"),
    "nugget": (None, 0),
}
