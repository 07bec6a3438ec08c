"""The best design of which enough parts meet every limit, in every case.

This is reliability-based design on a model. The limits become one on a quantile of each part's
least margin, which is continuous where a share of parts is not (Moustapha et al. 2016). Runs go to
the parts that the model cannot place on one side of a limit.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kgdet.goals.cases import Design, OverCases
from kgdet.goals.goal import Estimate, Reliability
from kgdet.goals.parts import Expansion, at_parts, deviates, population
from kgdet.space.ranges import is_number
from kgdet.space.space import Point
from kgdet.support.arguments import quoted
from kgdet.support.arrays import FAR, Array, distinct

if TYPE_CHECKING:
    from torch import Tensor

    from kgdet.planning.surrogate import Surrogate
    from kgdet.records.history import History
    from kgdet.records.record import Record

DEFAULT_RELIABILITY, _RANGE = 0.95, (0.5, 0.999)

_AIM = 0.95  # of the share that may fail, so that counting the parts does not take it over
_FOR_A_MEAN, _FOR_THE_ANSWER = 64, 1024  # parts
_MOST_RUNS = 2048  # that are predicted to find a quantile, if the parts that fail are far fewer
_WINDOW = 64  # order statistics on each side of a quantile, which smooth it
_NEIGHBOURS = 1e-4  # in the unit cube: designs this near have the same worst parts
_CANDIDATES, _HOPELESS = 8, 1.0  # designs to judge in full; and deviations past a rough quantile
_Z = 1.96
_SPARE_RUNS = 6  # beyond two for each variable
_DOUBT = 3.0  # times the share that may fail: an interval that reaches further supports no claim


@dataclass(frozen=True)
class Tolerances(OverCases):
    """Its methods take designs. Those of `OverCases` say what one part is worth.

    Attributes:
        reliability: The share of parts that must meet every limit.
        is_rough: Whether to take the parts' values for normal, which needs only a few of them.
    """

    reliability: float = DEFAULT_RELIABILITY
    is_rough: bool = False

    explores_every = 4

    @property
    def arguments(self) -> dict[str, Any]:
        return super().arguments | {"reliability": self.reliability}

    @property
    def rough(self) -> Self:
        return replace(self, is_rough=True)

    # The answer

    def designs(self, history: "History") -> dict[Point, Design]:
        designs, is_nominal = history.space.designs, history.nominal
        found = super().designs(history).items()
        return {p: d for p, d in found if designs.contains(p) and not is_nominal.rules_broken_by(p)}

    def estimates(self, history: "History") -> list[Estimate]:
        """Return those that rest on the results and the problem as they are now."""
        bases = history.checksums() if history.estimates else []
        return [e for e in history.estimates if bases[e.results : e.results + 1] == [e.basis]]

    def best(self, history: "History") -> Design | None:
        latest = self.estimates(history)[-1:]
        return self.designs(history).get(latest[0].design or ()) if latest else None

    def cost(self, history: "History", design: Design) -> float:
        return history.problem.sign * self.estimates(history)[-1].fun

    def share(self, history: "History") -> Reliability | None:
        return self.estimates(history)[-1].reliability if self.best(history) else None

    def is_met(self, history: "History") -> bool:
        return (share := self.share(history)) is not None and self._suffices(share)

    def _suffices(self, share: Reliability) -> bool:
        return share.estimate >= self.reliability and 1 - share.low <= _DOUBT * (
            1 - self.reliability
        )

    def lacks_estimate(self, history: "History", *, of_all: bool) -> bool:
        counts = [estimate.results for estimate in self.estimates(history)]
        is_known = len(history.told) in counts if of_all else self.best(history) is not None
        return not is_known and bool(self.complete(history))

    def estimate(self, model: "Surrogate", history: "History") -> Estimate:
        """Choose the best complete design that is reliable enough, or else the most reliable."""
        designs = self.complete(history)
        points = [d.point for d in designs if not d.is_lost] or [d.point for d in designs]
        cube = model.space.designs.encode(points)
        gains, room = self.rough.pieces(model, cube)[:, 0], self._rough_room(model, cube)
        safest = np.argsort(-room, kind="stable")[:2]
        hopeful = [row for row in np.argsort(-gains, kind="stable") if room[row] > -_HOPELESS]
        surely = [row for row in hopeful if room[row] > 0]
        shares: dict[int, Reliability] = {}
        for row in dict.fromkeys([*hopeful[:_CANDIDATES], *surely[:_CANDIDATES], *safest]):
            shares[row] = self._share(model, cube[[row]])
            if self._suffices(shares[row]):
                break
        else:
            row = max(shares, key=lambda row: shares[row].estimate)
        fun = -history.problem.sign * self._mean(model, cube[[row]], _FOR_THE_ANSWER).item()
        design = points[row] if math.isfinite(fun) else None
        return Estimate(len(history.told), history.checksums()[-1], design, fun, shares[row])

    def _rough_room(self, model: "Surrogate", cube: Array) -> Array:
        """Return by how many of the parts' deviations each design's quantiles clear the limits."""
        margins = self._expanded(model, cube)
        room = margins.quantile(self.reliability) / (margins.deviation + 1 / FAR)
        return np.asarray(room.min(axis=1, initial=FAR))

    def _share(self, model: "Surrogate", design: Array) -> Reliability:
        """The model's errors at all the parts are taken to go one way, which errs wide."""
        from scipy.special import ndtr

        normals, slack = population(model, self.reliability), partial(self._safety, model)
        least = self._least(model, design, normals, self._expanded(model, design).units, 0.0)[0]
        # Deviations cost far more than means. So of the safer parts, a few stand for the rest.
        count = min(len(normals), 4 * self._tail(normals))
        worst, others = np.split(np.argsort(least, kind="stable"), [count])
        few = others[:: max(len(others) // count, 1)]
        safety = at_parts(slack, model, design, normals[[*worst, *few]])[0, :, 0]
        weights = np.repeat([1, len(others) / max(len(few), 1)], [count, len(few)])
        estimate, low, high = np.average([ndtr(safety), safety > _Z, safety > -_Z], 1, weights)
        if not model.limits and not model.formulas:
            return Reliability(float(estimate), float(low), float(high))
        low, high = _wilson(low, len(normals), -_Z), _wilson(high, len(normals), _Z)
        # Too few runs to check a model are worth no more than as many parts that were tried.
        if (runs := len(model.data.points)) < 2 * len(model.space.names) + _SPARE_RUNS:
            low = min(low, _wilson(estimate, runs, -_Z))
        return Reliability(float(estimate), min(low, float(estimate)), max(high, float(estimate)))

    def _safety(self, model: "Surrogate", parts: Array) -> Array:
        """Return by how many of the model's deviations each part meets all its limits."""
        runs = model.space.in_cases(parts)
        margins, deviations = model.slack(runs)
        safety = (margins / deviations).min(axis=1, initial=FAR)
        safety[~np.isfinite(model.gains(runs)[:, 0])] = -FAR  # such a run would be a failure
        return np.asarray(safety.reshape(-1, len(parts), 1).min(axis=0))

    def weights_of_squares(self, cases: int) -> Sequence[float]:
        raise ValueError("a variable scatters, which makes this a design: leave scatter out")

    def shortfall(self, history: "History") -> str | None:
        if history.space.cases:
            return super().shortfall(history)
        return "No nominal design has been run with success yet: go on, with a larger budget."

    def progress(self, history: "History", records: list["Record"]) -> tuple[Array, np.ndarray]:
        costs = {
            id(history.log[each.results - 1]): history.problem.sign * each.fun
            for each in self.estimates(history)
            if each.design and self._suffices(each.reliability)
        }
        found = np.array([costs.get(id(record), math.nan) for record in records])
        return found[:, None], ~np.isnan(found)

    # The search

    def pieces(self, model: "Surrogate", cube: Array) -> Array:
        if self.is_rough:
            return Expansion.of(partial(self._gains, model), model, cube).mean
        return self._mean(model, cube, _FOR_A_MEAN)

    def _mean(self, model: "Surrogate", cube: Array, count: int) -> Array:
        normals = deviates(count, len(model.space.scattered))
        gains = at_parts(partial(self._gains, model), model, cube, normals / normals.std(axis=0))
        defined = np.isfinite(gains)
        with np.errstate(all="ignore"):
            return np.asarray(np.where(defined, gains, 0).sum(axis=1) / defined.sum(axis=1))

    def _gains(self, model: "Surrogate", parts: Array) -> Array:
        return super().pieces(model, parts).min(axis=1, keepdims=True)

    def _expanded(self, model: "Surrogate", cube: Array) -> Expansion:
        return Expansion.of(partial(super().margins, model, deviations=0.0), model, cube)

    def margins(self, model: "Surrogate", cube: Array, deviations: float) -> Array:
        """Each limit's own quantile shows the search where it lies, before it comes to govern."""
        each = self._expanded(model, cube)
        if not each.centre.shape[1]:
            return each.centre
        caution = np.zeros_like(each.centre)
        if deviations:
            nominal = super().margins(model, model.space.nominal(cube), deviations)
            caution = np.nan_to_num(each.centre - nominal, nan=0.0, posinf=0.0, neginf=0.0)
        if self.is_rough:
            return each.quantile(self.reliability) - caution
        are_near = np.abs(cube - cube[0]).max() < _NEIGHBOURS
        groups = [slice(None)] if are_near else [slice(i, i + 1) for i in range(len(cube))]
        joint = [
            self._quantile(model, cube[rows], Expansion(*(a[rows] for a in each)), deviations)
            for rows in groups
        ]
        # The joint limit is the tighter, unless the values are far from normal.
        loose = (each.centre + each.quantile(self.reliability)) / 2 - caution
        return np.column_stack([np.concatenate(joint), loose])

    def _quantile(
        self, model: "Surrogate", cube: Array, each: Expansion, deviations: float
    ) -> Array:
        """Return that of the least margin, from the parts that are near it in the first design."""
        normals = population(model, self.reliability)
        place = _AIM * (1 - self.reliability) * len(normals) - 0.5
        normals = self._worst(model, cube[:1], each)
        if deviations:
            least = self._least(model, cube[:1], normals, each.units, deviations)[0]
            normals = normals[np.argsort(least, kind="stable")]
        weights = min(place / 2, _WINDOW) - np.abs(np.arange(len(normals)) - place)
        least = self._least(model, cube, normals[weights > 0], each.units, deviations)
        return np.asarray(np.average(least, axis=1, weights=weights[weights > 0]))

    def _worst(self, model: "Surrogate", design: Array, each: Expansion) -> Array:
        """Return the deviates with the least margins, three times as many as may fail."""
        normals = population(model, self.reliability)
        tail = self._tail(normals)
        normals = each.lowest(normals, max(_MOST_RUNS // model.space.n_cases, 6 * tail))
        least = self._least(model, design, normals, each.units, 0.0)[0]
        return normals[np.argsort(least, kind="stable")[: 3 * tail]]

    def _tail(self, normals: Array) -> int:
        return math.ceil((1 - self.reliability) * len(normals))

    def _least(
        self, model: "Surrogate", cube: Array, normals: Array, units: Array, deviations: float
    ) -> Array:
        def least(parts: Array) -> Array:
            with np.errstate(all="ignore"):
                margins = OverCases.margins(self, model, parts, deviations) / units
            return np.nan_to_num(margins, nan=-FAR).min(axis=1, keepdims=True, initial=FAR)

        return at_parts(least, model, cube, normals)[..., 0]

    def residuals(self, model: "Surrogate", cube: Array) -> None:
        return None

    def draws(self, model: "Surrogate", X: "Tensor", count: int) -> tuple[Array, "Tensor"]:
        """The parts share the model's error at the nominal design."""
        from scipy.special import log_ndtr

        cube = X.cpu().numpy()
        nominal = model.space.nominal(cube)
        gains = super().draws(model, model.tensor(nominal), count)[0]
        gains = gains + Expansion.of(partial(self._gains, model), model, cube).bends.sum(axis=1)
        each = self._expanded(model, cube)
        errors = each.centre - super().margins(model, nominal, 1.0)
        with np.errstate(all="ignore"):
            safety = np.nan_to_num(each.quantile(self.reliability) / errors.clip(0), nan=-FAR)
        chance = np.exp(log_ndtr(safety.min(axis=1, initial=FAR))) + 1 / FAR**8
        return gains, model.tensor(chance).expand(count, -1)

    def runs(self, model: "Surrogate", designs: Array, pending: Array) -> Iterator[Array]:
        """A part's worth is KGCP's own form: that of learning which side of a limit it is on."""
        from kgdet.policy.policies import kgcp

        believer, space = model.reinterpolated().past_failures().fantasized(pending), model.space
        for design in distinct(designs)[:, None]:
            typical = deviates(_FOR_A_MEAN // 2, len(space.scattered))
            each = self._expanded(believer, design)
            critical = self._worst(believer, design, each) if each.centre.size else typical[:0]
            normals = np.vstack([typical, critical])
            runs = space.in_cases(space.parts(design, normals)[0])
            doubts = kgcp(*map(model.tensor, believer.slack(runs))).cpu().numpy()
            worth = doubts.max(axis=1, initial=0.0).reshape(space.n_cases, -1)
            worth *= math.sqrt(2 * math.pi)
            worth[:, : len(typical)] += self._worth_to_the_mean(believer, design, typical)
            yield from runs[np.argsort(-worth.ravel(), kind="stable")]

    def _worth_to_the_mean(self, model: "Surrogate", design: Array, normals: Array) -> Array:
        """Return by how much each part, in each case, may move the estimate of the mean."""
        runs = model.tensor(model.space.in_cases(model.space.parts(design, normals)[0]))
        gains = model.draws(runs, _FOR_A_MEAN)[0].reshape(_FOR_A_MEAN, -1, len(normals))
        is_worst = gains == gains.min(axis=1, keepdims=True)
        shares = is_worst.mean(axis=0) if self.weights is None else np.array(self.weights)[:, None]
        errors = shares * gains.std(axis=0) / (model.data.costs.std() or 1.0)
        correlation = model.correlation(runs.unflatten(0, errors.shape).swapaxes(0, 1))
        effects = (correlation @ errors[..., None])[..., 0] / np.abs(shares).sum(axis=0)
        return np.asarray(np.abs(effects) / len(normals))

    # What is shown

    def remarks(self, history: "History") -> list[str]:
        share = self.share(history)
        assert share is not None
        what = "the mean over the parts" + f", of the cases' {self._how}" * bool(
            history.space.cases
        )
        remarks = [f"fun is the model's estimate of {what}. {self._claim(share)}."]
        if not self.is_met(history):
            remarks.append(
                f"No design is known to reach {self.reliability:g}, and x is the most "
                "reliable. Go on with a larger budget, or ease the limits or the scatter."
            )
        return remarks

    @staticmethod
    def _claim(share: Reliability) -> str:
        return "The reliability is {:.4f}, with a 95% interval of {:.4f} to {:.4f}".format(*share)

    def standing(self, history: "History") -> tuple[str, str]:
        return super().standing(history) if self.is_met(history) else ("best", "none")

    def headline(self, history: "History") -> str:
        share = self.share(history)
        assert share is not None
        return f"Mean value {self._value(history)}, with a reliability of {share.estimate:.4f}"


def _wilson(share: float, count: int, z: float) -> float:
    """Return an end of the interval of a share of so many parts (Wilson 1927)."""
    width = z * math.sqrt(max(share * (1 - share), 0) / count + (z / count / 2) ** 2)
    return min(max(float(share + z**2 / count / 2 + width) / (1 + z**2 / count), 0.0), 1.0)


def read_reliability(reliability: Any) -> float:
    if reliability is None:
        return DEFAULT_RELIABILITY
    if not (is_number(reliability) and _RANGE[0] <= reliability <= _RANGE[1]):
        raise ValueError(
            f"reliability is {quoted(reliability)}: give the share of parts that must meet the "
            f"limits, from {_RANGE[0]} to {_RANGE[1]}."
        )
    return float(reliability)
