"""How an experiment was run, which is what carrying it on must keep to."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from kgdet.experiments.arm import Arm


class Parts(NamedTuple):
    """An arm's fields. A pickle holds no code, so there a class or function is a text in <>."""

    policy: Any
    model: Any
    num_samples: int | None

    @classmethod
    def of(cls, arm: Arm) -> "Parts":
        return cls(arm.policy, arm.model, arm.num_samples and int(arm.num_samples))

    def as_text(self) -> "Parts":
        return Parts(_as_text(self.policy), _as_text(self.model), self.num_samples)

    def model_name(self) -> str:
        samples = f" with {self.num_samples} samples" if self.num_samples else ""
        return _as_text(self.model).strip("<>") + samples


@dataclass(frozen=True)
class Recipe:
    """The arguments that a result does not show. `function` is the name of a test function."""

    arms: dict[Any, Parts]
    function: str | None
    bounds: list[tuple[float, float]]
    seed: int
    track_model: bool

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"arms": {k: tuple(v.as_text()) for k, v in self.arms.items()}}

    @classmethod
    def opened(cls, stored: dict[str, Any]) -> "Recipe":
        return replace(cls(**stored), arms={k: Parts(*v) for k, v in stored["arms"].items()})


def is_left_out(part: Any) -> bool:
    return isinstance(part, str) and part.startswith("<")


def _as_text(part: Any) -> str:
    if isinstance(part, str):
        return part
    return f"<{part.__name__}>" if isinstance(part, type) else "<a function>"
