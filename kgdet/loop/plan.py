"""What a planner is built from, held without importing it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from kgdet.planning.strategy import Strategy
from kgdet.records.history import History
from kgdet.space.space import Point

if TYPE_CHECKING:
    from kgdet.planning.planner import Planner


@dataclass(frozen=True)
class Plan:
    """With a history, this decides the next point and the final model. See `Planner`."""

    seed: int
    memory: dict[str, Any]
    strategy: Strategy = field(default_factory=Strategy)
    budget: int | None = None
    first: list[Point] = field(default_factory=list)
    device: str | None = None

    @classmethod
    def of(cls, planner: "Planner") -> "Plan":
        arguments = (planner.strategy, planner.budget, planner.first, str(planner.device))
        return cls(planner.seed, planner.memory, *arguments)

    def planner(self, history: History, *, is_stored: bool = False) -> "Planner":
        # Importing torch takes seconds, and reading a result needs none of it.
        from kgdet.planning.planner import Planner
        from kgdet.support.hardware import checked_device, stored_device

        device = stored_device(self.device) if is_stored else checked_device(self.device)
        planner = Planner(history, self.strategy, self.budget, self.first, device)
        planner.seed, planner.memory = self.seed, self.memory
        return planner
