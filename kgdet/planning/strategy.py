"""The choices that shape a run."""

from dataclasses import dataclass
from typing import ClassVar

from kgdet.support.arguments import check_count


@dataclass(frozen=True)
class Levers:
    """Where the default loop departs from the paper. These are private, so that they can change.

    Attributes:
        prior: Put the weak prior on θ.
        pool: Draw the θ of the variables towards each other.
        warp: Let the likelihood compress the poor values.
        shear: Let the likelihood turn the metric away from the axes.
        smoothnesses: The values of nu among which the likelihood chooses.
        pessimism: Expect no better than the worst value far from the data.
        exploit: Spend some evaluations on the model's optimum.
        restart: Look elsewhere once the best point's basin is used up.
        near_best: Screen candidates near the best points, as well as uniform ones.
        warm: Refit from the last step's parameters, and from fresh starts only now and then.
    """

    prior: bool = True
    pool: bool = True
    warp: bool = True
    shear: bool = True
    smoothnesses: tuple[float, ...] = (2.5, 1.5, float("inf"))
    pessimism: bool = True
    exploit: bool = True
    restart: bool = True
    near_best: bool = True
    warm: bool = True


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """How the loop chooses its points. The default needs no tuning.

    Attributes:
        policy: `"kgcp"`, `"ei"`, or `"ucb"` (the mean plus two deviations).
        hyperparameters: `"mle"`, or `"slice"` to average the policy over sampled θ.
        num_samples: How many θ `"slice"` draws.
        design: The start: `"lhs"`, a maximin Latin hypercube, or the paper's `"tplhd"`.
        n_initial: The size of the start. By default 10; fewer for one variable or a small budget.
        search: `"gradient"`, or `"swarm"` for a particle swarm on the unsmoothed policy.
    """

    policy: str = "kgcp"
    hyperparameters: str = "mle"
    num_samples: int = 100
    design: str = "lhs"
    n_initial: int | None = None
    search: str = "gradient"

    _levers: ClassVar[Levers] = Levers()

    def __post_init__(self) -> None:
        for name, options in _OPTIONS.items():
            if getattr(self, name) not in options:
                raise ValueError(f"{name} is {getattr(self, name)!r}: use one of {options}.")
        check_count("num_samples", self.num_samples, least=1)
        if self.n_initial is not None:
            check_count("n_initial", self.n_initial, least=1)

    @staticmethod
    def paper(policy: str = "kgcp", hyperparameters: str = "mle") -> "Strategy":
        """Return the paper's protocol, with nothing added.

        It starts from a 10-point TPLHD, refits ordinary Kriging by plain likelihood at every step,
        climbs the policy from the best 10 of a uniform sample, and never evaluates its own optimum.
        """
        return PaperStrategy(
            policy=policy, hyperparameters=hyperparameters, design="tplhd", n_initial=10
        )


class PaperStrategy(Strategy):
    _levers = Levers(
        prior=False,
        pool=False,
        warp=False,
        shear=False,
        smoothnesses=(2.5,),
        pessimism=False,
        exploit=False,
        restart=False,
        near_best=False,
        warm=False,
    )


_OPTIONS = {
    "policy": ("kgcp", "ei", "ucb"),
    "hyperparameters": ("mle", "slice"),
    "design": ("lhs", "tplhd"),
    "search": ("gradient", "swarm"),
}
