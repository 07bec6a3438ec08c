"""What a run's models say, in the units and the sign of `f`."""

from typing import TYPE_CHECKING

import numpy as np

from kgdet.acquisition.score import POLICIES
from kgdet.planning.planner import Planner
from kgdet.planning.surrogate import Surrogate
from kgdet.space.space import Point
from kgdet.support.arrays import Array

if TYPE_CHECKING:
    from kgdet.kriging.model import Kriging


class FinalModel:
    """The models of a history that no longer changes. Points are rows of the unit cube."""

    def __init__(self, planner: Planner, surrogate: Surrogate) -> None:
        self._planner, self._surrogate = planner, surrogate
        self.policy = planner.strategy.policy

    @classmethod
    def of(cls, planner: Planner) -> "FinalModel | None":
        """Fit the planner's history; None if nothing in it has succeeded."""
        surrogate = planner.surrogate()
        return None if surrogate is None else cls(planner, surrogate)

    def predict(self, cube: Array) -> tuple[Array, Array]:
        """Return the mean and the deviation at each point."""
        with self._planner.computing():
            mean, deviation = self._surrogate.predict(cube)
        return (mean if self._planner.history.maximize else -mean), deviation

    def optimum(self) -> Point:
        return self._planner.recommend(self._surrogate)

    def policy_scores(self, cube: Array) -> Array:
        """Return the policy's score at each point, scaled to run from 0 to 1."""
        with self._planner.computing():
            score = self._surrogate.score(POLICIES[self.policy], self._surrogate.ranked[:0])
            values = score(cube)
        if score.policy.log or score.constraints:
            values = np.exp(values - values.max())
        # The loop scores a transformed output, whose units would mean nothing to the user.
        return (values - values.min()) / (np.ptp(values) or 1)

    def internal(self) -> "Kriging":
        return self._surrogate.kriging()
