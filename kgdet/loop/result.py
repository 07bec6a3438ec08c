"""What a run found."""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kgdet.goals.goal import Reliability
from kgdet.loop.uncertainty import Uncertainty
from kgdet.planning.strategy import Strategy
from kgdet.records.history import History
from kgdet.records.margins import governing, margins_of, stored_prices
from kgdet.records.output_table import shown_outputs, table_of, used_outputs
from kgdet.records.record import Doubt, Record
from kgdet.space.ranges import is_number
from kgdet.space.space import Point, Space
from kgdet.space.variables import Choice
from kgdet.support.arguments import check_count, check_size, needs_extra, quoted
from kgdet.support.arrays import Array
from kgdet.support.storage import opened, public, public_within, stamped

if TYPE_CHECKING:
    import pandas

    from kgdet.models.kriging import Kriging
    from kgdet.planning.final_model import FinalModel
    from kgdet.planning.planner import Planner

_RECENT = 0.75  # of the results: a fit of fewer is too old to give the noise
_MOST_NAMED = 3  # in a message
QUICK_MODEL = 600  # results, whose model takes seconds
_MOST_LIMITS, _MOST_SAMPLES = 10, 100_000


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

    def noise(self, history: History) -> dict[str, float] | None:
        """Return what the run's last fit found, unless that was of other results or outputs."""
        match self.memory.get("noise"):
            case [int(count) | float(count), dict(noise)]:
                names, size = used_outputs(history.records), len(history.records)
                has_all = all(isinstance(noise.get(name), int | float) for name in names)
                if has_all and _RECENT * size <= count <= size:
                    return {name: float(noise[name]) for name in names}
        return None

    def planner(self, history: History, *, is_stored: bool = False) -> "Planner":
        # Importing torch takes seconds, and reading a result needs none of it.
        from kgdet.planning.planner import Planner
        from kgdet.support.hardware import checked_device, stored_device

        device = stored_device(self.device) if is_stored else checked_device(self.device)
        planner = Planner(history, self.strategy, self.budget, self.first, device)
        planner.seed, planner.memory = self.seed, self.memory
        return planner


@public
class Result:
    """The best point, the history and the final model. The model is fitted when first used.

    It can be pickled, and serves as `x0` to go on from it with other bounds.

    Attributes:
        x: The best feasible point evaluated, in the form that `f` takes; None if there is none.
            With several objectives, the one of the front that is nearest the ideal. With
            cases or scatter, a nominal design that has been run in every case.
        fun: Its true value, or NaN; with several objectives, an array of them. With scatter, the
            model's estimate of the mean.
        success: Whether there is such a point, and it is as reliable as was asked.
        cases: For each case's name, the index of its row at `x`; empty if there is none.
        reliability: With scatter, `(estimate, low, high)` for the share of parts made to `x` that
            meet every limit. The 95% interval allows for the model's own error. Otherwise None.
        message: Why the run ended.
        nfev: The calls of `f`, which leaves out rows given with `y0`.
        y: Every value in order, rows given with `y0` first, with NaN for a failure. It is
            `n × m` with several objectives.
        constraint_values: The `n × k` values of the constraints: of a formula, its largest excess.
        errors: For each row, the reason for its failure, or None.
        maximize: Whether larger values are better.
    """

    def __init__(
        self, history: History, plan: Plan, reason: str, planner: "Planner | None" = None
    ) -> None:
        """`planner` is the plan's on this history, if one is at hand that may hold its fit."""
        self._history, self._plan, self._planner = history, plan, planner
        problem, goal = history.problem, history.problem.goal
        if goal.lacks_estimate(history, of_all=False):
            self._planning().estimate_for(history)
        answer, values = history.answer(), history.values(history.rows)
        self.x: Any = None if answer is None else history.space.designs.present(answer.point)
        fun = problem.shown(history.values([answer or Record((), None)])[0])
        self.fun: Any = fun if fun.ndim else float(fun)
        self.success: bool = answer is not None and goal.is_met(history)
        runs = goal.summary(history)["cases"] if history.space.cases else {}
        self.cases: dict[str, int] = {name: run["row"] for name, run in runs.items()}
        self.reliability: Reliability | None = goal.share(history)
        remarks = [
            reason,
            _doubts(history),
            *(goal.remarks(history) if answer else ()),
            _noise(plan.noise(history)),
            _pressed(plan.memory.get("pressed"), history.space.designs, answer.point)
            if answer
            else "",
        ]
        self.message: str = " ".join(
            filter(None, remarks if answer else [_shortfall(history), reason])
        )
        self.nfev: int = history.nfev
        self.y: Array = problem.shown(values)
        self.constraint_values: Array = values[:, problem.n_objectives :]
        self.errors: list[str | None] = [record.error for record in history.rows]
        self.maximize: bool = problem.maximize

    @cached_property
    def X(self) -> Any:
        """Every point in order, as `f` got it: an `n × d` array, or a list of dicts."""
        space = self._history.space
        points = [space.present(record.point) for record in self._history.rows]
        return points if space.named else np.reshape(points, (-1, len(space.names)))

    @cached_property
    def outputs(self) -> dict[str, np.ndarray]:
        """What `f` returned by name, with a row for each of `y`; empty without `objective`.

        A row is NaN where the call failed to give that output. Texts are in an array of objects.
        An array that is shorter in some cases ends in NaN there.
        """
        return shown_outputs(self._history, self._history.rows)

    @cached_property
    def pareto(self) -> np.ndarray:
        """The indices into `X` and `y` of the feasible points that no other dominates.

        They are sorted by the first objective, and equal rows all count. With one objective they
        are the best. After a change of the simulator, `to_frame` says which are `confirmed`.
        """
        history = self._history
        rows = {id(record): row for row, record in enumerate(history.rows)}
        return np.array([rows[id(r)] for r in history.problem.goal.best_runs(history)], dtype=int)

    @cached_property
    def x_model(self) -> Any:
        """The optimum of the final model, which is the paper's answer.

        It is None without a model, or if an input constraint was lost in storing.
        """
        model = None if self._history.problem.lacks_rules else self._final_model
        return None if model is None else self._history.space.designs.present(model.optimum())

    @cached_property
    def noise(self) -> dict[str, float]:
        """The deviation of each used output's numerical noise near the answer, or 0.

        Of an array it is the root mean square. With no `objective` the outputs are y, g1, ….
        """
        if (noise := self._plan.noise(self._history)) is not None:
            return noise
        return {} if self._final_model is None else self._final_model.noise

    @cached_property
    def expected_gain(self) -> float:
        """The largest expected improvement left, in the units of `f`; NaN without a model.

        It is a hint and not a bound: the model cannot expect a peak that it has seen no sign of.
        It counts any `noise`, which may be true ripples, so it stays above about 0.4 of that.
        It is infinite while no point is feasible, and NaN with several objectives.
        """
        return math.nan if self._final_model is None else self._final_model.expected_gain()

    @cached_property
    def margins(self) -> list[dict[str, Any]]:
        """A dict for each limit, at `x` or, if nothing is feasible, at the least violation.

        `limit` is its text, or `g1`, …. `margin` is the room left in its own units, and is negative
        if it is broken. `element` and `case` say where it is tightest, or are None. `price` is what
        the objective would gain for each unit by which the limit is eased, by the model. It is 0
        where the limit does not govern, and NaN where the model cannot tell, with no answer, and
        with several objectives.
        """
        history, answer = self._history, self._history.answer()
        prices = stored_prices(history)
        if prices is None and answer and history.problem.n_constraints and self.success:
            prices = (
                None if history.problem.lacks_rules else (*self._fitted().prices(answer.point),)
            )
        return margins_of(history, prices)

    def uncertainty(
        self, sigma: float | None = None, samples: int = 2000, seed: int | None = None
    ) -> Uncertainty:
        """Return how well a calibration's measurements determine its variables.

        The objective must be a text of squares: `sum`, `mean` or `rms`, or a sum of such terms,
        also over cases. The prior is flat within the bounds and the input constraints, on each
        variable's own scale. Variables that are not real stay at `x`. This samples the model, and
        calls no simulator.

        Args:
            sigma: The deviation of the Gaussian noise in each residual, after the formula's
                weights. By default it is unknown, and the misfit shows it.
            samples: How many to draw.
            seed: Makes them repeatable.

        Raises:
            ValueError: For any other objective, and for an exact fit with no `sigma`.

        Example:
            ```python
            found = result.uncertainty()
            print(found)
            low, high = found.intervals["damping"]
            ```
        """
        if reason := self._history.problem.why_no_calibration():
            raise ValueError(f"There are no intervals, since {reason}.")
        if sigma is not None and not (is_number(sigma) and sigma > 0):
            raise ValueError(f"sigma is {quoted(sigma)}: give a deviation above 0, or None.")
        check_count("samples", samples, least=1)
        check_count("seed", 0 if seed is None else seed, least=0)
        if samples > _MOST_SAMPLES:
            raise ValueError(f"samples is {samples:,}: give at most {_MOST_SAMPLES:,}.")
        if (answer := self._history.answer()) is None:
            raise ValueError(f"There are no intervals, since there is no fit. {self.message}")
        model, space = self._fitted(), self._history.space.designs
        if not (space.real & ~space.idle(space.encode([answer.point]))).any():
            raise ValueError("There are no intervals, since every real variable is idle at x.")
        if (posterior := model.posterior(answer.point)).is_exact and sigma is None:
            raise ValueError(
                "The fit is exact, so its residuals cannot show how noisy the measurements are: "
                "give their deviation as sigma."
            )
        with model.computing():
            return Uncertainty.of(posterior, sigma, samples, seed)

    def predict(self, X: Any, output: str | None = None) -> tuple[Array, Array]:
        """Return the final model's mean and deviation at each point, in the units of `f`.

        Where the loop warped the values, these are the model's mean mapped back, and half the
        width of its one-deviation interval mapped back. A formula's mean is its value at the
        outputs' means, and its deviation is that of their draws about it. The deviations are
        scaled to fit the errors of a cross-validation. Both leave out any `noise`.

        Args:
            X: The points. With cases, those that have no `case` are designs, and get `over`.
                Scatter plays no part.
            output: The name of an output to predict, in place of the objective.
        """
        space, model = self._history.space, self._fitted()
        if space.lacks_cases(X):
            if output is not None:
                raise ValueError(f"Each case has its own {output!r}: give each point a case.")
            return model.predict_designs(space.designs.encode(space.designs.points(X, "X")))
        cube = space.encode(space.points(X, "X"))
        return model.predict(cube) if output is None else model.predict_output(output, cube)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the mean and deviation at each row of `y`, from the model without that row.

        They are in the units of `f`. A row that the model lacks, such as a failure, is predicted.

        Example:
            ```python
            mean, deviation = result.leave_one_out()
            surprises = abs(result.y - mean) > 3 * deviation
            ```
        """
        points = [record.point for record in self._history.rows]
        return self._fitted().leave_one_out(self._history.space.encode(points))

    def importance(self, output: str | None = None) -> dict[str, Any]:
        """Return, by name, each variable's total Sobol index of the mean of `predict`.

        That is the share of the mean's variance that involves the variable, over the points that
        the input constraints allow, uniform on each variable's own scale. Variables that an
        equality ties together have one index. It is NaN where the model's own error could move it
        by over 0.15. With several objectives, each variable has an array.

        Args:
            output: The name of an output, in place of the objective. The variances of an array's
                elements are summed, and so are those of the cases.

        Example:
            ```python
            idle = [name for name, share in result.importance().items() if share < 0.01]
            ```
        """
        from kgdet.planning.importance import total_indices

        indices = total_indices(self._fitted(), output)
        indices = self._history.problem.shown(indices) if output is None else indices[:, 0]
        each = indices.tolist() if indices.ndim == 1 else indices
        return dict(zip(self._history.space.designs.names, each, strict=True))

    def to_botorch(self) -> "Kriging":
        """Return the final model for BoTorch, in the units and the sign of `f`.

        It is an `AdaptiveKriging`, or a `Kriging` under `Strategy.paper`. It takes your values in
        the order of `bounds`: a `Choice` as one-hot columns, and an ordered one as its number or
        else its index. With `objective` it has a column for each element of the outputs that the
        formulas use, in the order in which they are first read. With cases, the variables are
        followed by each number that differs between them, and one-hot columns for their texts or,
        where those leave two alike, their names.

        Example:
            ```python
            posterior = result.to_botorch().posterior(torch.tensor(result.X))
            ```
        """
        from kgdet.planning.export import to_botorch

        return to_botorch(self._fitted())

    def to_frame(self) -> "pandas.DataFrame":
        """Return the history with a column for each variable, then y, g1, …, and error.

        If a variable or an output has one of those names, the added column takes a trailing
        underscore. Several objectives are y1, y2, …, and `pareto` marks their front. A column for
        each element of the outputs comes last, as in `stress[0]`. If any result is set aside, the
        column `aside` says why, and such a row is not taken as old data.
        """
        with needs_extra("notebooks"):
            import pandas
        space = self._history.space
        cells = [space.cells(r.point) for r in self._history.rows] if space.named else self.X
        frame = pandas.DataFrame(cells, columns=space.names)
        return pandas.concat([frame, pandas.DataFrame(table_of(self._history))], axis=1)

    @cached_property
    def _final_model(self) -> "FinalModel | None":
        check_size(len(self._history.records), 0)
        from kgdet.planning.final_model import FinalModel  # which imports torch

        planner = self._planning()
        return (
            None if (surrogate := planner.surrogate()) is None else FinalModel(planner, surrogate)
        )

    def _planning(self) -> "Planner":
        if self._planner is None:
            self._planner = self._plan.planner(self._history.snapshot(), is_stored=True)
        return self._planner

    def _fitted(self) -> "FinalModel":
        if self._final_model is None:
            raise ValueError(f"There is no model. {_shortfall(self._history)}")
        return self._final_model

    def __getstate__(self) -> dict[str, Any]:
        # The model is a function of the history, so it is fitted again rather than stored.
        derived = ("_history", "_plan", "_planner", "_final_model", "outputs")
        attributes = {name: value for name, value in vars(self).items() if name not in derived}
        history, plan = self._history.to_plain(), {**vars(self._plan)}
        return stamped({"history": history, "plan": plan, "attributes": attributes})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        Result.__init__(self, History.from_plain(state["history"]), Plan(**state["plan"]), "")
        vars(self).update(state["attributes"])

    def __repr__(self) -> str:
        given = len(self.errors) - self.nfev
        fun = ", ".join(f"{value:.8g}" for value in np.atleast_1d(self.fun))
        lines = [f"Result: {self.message}", f"  fun:  {fun}", f"  x:    {self.x}"]
        lines += [f"  {line}" for line in self._history.problem.goal.details(self._history)]
        if self.x is not None and (limits := governing(self._history, known_margins(self))):
            more = [f"and {len(limits) - _MOST_LIMITS} more"] * (len(limits) > _MOST_LIMITS)
            names = [*map(described_limit, limits[:_MOST_LIMITS]), *more]
            lines.append(f"  governed by: {'; '.join(names)}")
        lines.append(f"  nfev: {_tally(self.errors[given:])}")
        return "\n".join(lines + ([f"  given: {_tally(self.errors[:given])}"] if given else []))


public_within(Result, Reliability, Uncertainty)


def history_of(result: Result) -> History:
    """Return what the plots and the command read. Its `rows` are those of `result.y`."""
    return result._history


def known_margins(result: Result) -> list[dict[str, Any]]:
    """Return `margins`, but with NaN for prices if they would take torch's import to find."""
    history, has_model = result._history, result._planner is not None
    if "margins" in vars(result) or (has_model and len(history.records) <= QUICK_MODEL):
        with suppress(RuntimeError, ArithmeticError, ValueError):
            return result.margins
    return margins_of(history, stored_prices(history))


def described_limit(limit: dict[str, Any]) -> str:
    element = [] if limit["element"] is None else [f"element {limit['element']}"]
    places = [*element, *([] if limit["case"] is None else [f"case {limit['case']}"])]
    return limit["limit"] + (f" ({', '.join(places)})" if places else "")


def with_quick_model(result: Result) -> Result:
    """Return the result with a model of at most `QUICK_MODEL` results: the best, and a spread."""
    if len(result._history.records) <= QUICK_MODEL:
        return result
    twin, history = Result.__new__(Result), result._history.thinned(QUICK_MODEL)
    vars(twin).update(vars(result), _planner=result._plan.planner(history, is_stored=True))
    vars(twin).pop("_final_model", None)
    return twin


def final_model_of(result: Result) -> "FinalModel | None":
    return result._final_model


def _shortfall(history: History) -> str:
    """Say why there is no answer."""
    if all(record.values is None for record in history.log):
        return "No evaluation has succeeded."
    is_unchecked = any(record.aside is Doubt.UNCHECKED for record in history.log)
    if not is_unchecked and (reason := history.problem.goal.shortfall(history)):
        return f"{reason} {_doubts(history)}".strip()
    if history.unbeaten() or is_unchecked:
        return (
            "There is no answer until a run has checked the earlier results, since the simulator "
            f"or the way of reading has changed. Resume with a budget above {history.nfev}, or "
            "undo the change."
        )
    if doubts := _doubts(history):
        return f"No feasible result is left. {doubts} Resume with a larger budget, or undo that."
    rules = " and input_constraints" if history.forbidden else ""
    return f"No feasible point was found within the bounds{rules}."


def _doubts(history: History) -> str:
    """Count the successes that are set aside."""
    counts = Counter(record.aside for record in history.log if record.values and record.aside)
    return " ".join(f"{count} set aside: {doubt}." for doubt, count in counts.items())


def _pressed(found: Any, space: Space, point: Point) -> str:
    """Name the answer's bounds that the last steps' model would go past."""
    ends = [
        f"the {'upper' if variable.end_at(value) > 0 else 'lower'} bound of {quoted(name)}"
        for name, variable, value in zip(space.names, space.variables, point, strict=True)
        if isinstance(found, dict) and found.get(name) == value and not isinstance(variable, Choice)
    ]
    listed = " and ".join(ends[:_MOST_NAMED]) + " and more" * (len(ends) > _MOST_NAMED)
    return listed and f"x lies on {listed}, which the model would go past."


def _noise(noise: dict[str, float] | None) -> str:
    found = [f"{deviation:.2g} in {name}" for name, deviation in (noise or {}).items() if deviation]
    more = ", and more in other outputs" * (len(found) > _MOST_NAMED)
    listed = ", ".join(found[:_MOST_NAMED])
    return listed and f"The results have noise, of deviation {listed}{more}."


def _tally(errors: list[str | None]) -> str:
    failures = sum(error is not None for error in errors)
    return f"{len(errors)} ({failures} failed)" if failures else str(len(errors))
