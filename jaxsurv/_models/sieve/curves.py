"""A model with its knots and centring frozen: all that is needed to predict, and no rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxsurv._engine.direct import routed
from jaxsurv._models.baselines.base import Baseline, TimeAxis
from jaxsurv._models.causes import CAUSE
from jaxsurv._models.changes import Changes, History, aligned, periods
from jaxsurv._models.data import Covariates, as_floats, predicting
from jaxsurv._models.families.base import Family, Scalar, Wording
from jaxsurv._models.fitted import Fitted, Surface, conditioned
from jaxsurv._models.frailty import Law
from jaxsurv._models.further import Further
from jaxsurv._models.responses.base import Curve, Response, Row, Times
from jaxsurv._models.sieve.design import Design, Observations
from jaxsurv._models.sieve.row import RowFunction
from jaxsurv._models.sieve.runs import FALL, FURTHER, HAZARD, Cell, Summed, cut
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.strata import Strata
from jaxsurv._numerics.arrays import cond, sum_by, xp

_GRID = 200
_LEVEL = 0.1  # the most that log S may still change, far out, in a curve that levels off


class AtTime(Response):
    """A prediction, as a row whose log-likelihood is log S(time), or the hazard there."""

    hazard: bool = eqx.field(static=True, default=False)
    columns = ()

    def times(self, row: Row) -> Times:
        return [row["time"]]

    def loglik(self, row: Row, curve: Curve) -> Scalar:
        return (curve.hazard if self.hazard else curve.log_survival)[0]

    def _hazards(self) -> tuple[int, ...]:
        return (0,) * self.hazard


class Curves(Fitted):
    """A likelihood family with a smooth baseline, or none.

    Times have shape `(times,)`, or `(rows, times)` for each row's own. `changes` is as in `Data`.
    At an infinite time, `log_survival` gives its limit.
    """

    family: Family
    axis: TimeAxis
    baseline: Baseline | None
    predictor: Predictor
    strata: Strata | None
    dof: Float[Array, ""]
    further: tuple[Further, ...] = eqx.field(static=True, default=())
    frailty: Law | None = None
    causes: tuple[str, ...] = eqx.field(static=True, default=())
    horizon: Float[Array, " strata"] | None = None
    _follows_paths: ClassVar[bool] = True

    def log_survival(
        self,
        params: PyTree,
        times: ArrayLike,
        covariates: Covariates,
        changes: History = None,
        *,
        given: ArrayLike | None = None,
    ) -> Surface:
        def of_all_causes(times: Array) -> Surface:
            each = [columns]
            if self.causes and CAUSE not in columns:
                each = [columns | {CAUSE: as_floats(k)} for k in range(len(self.causes))]
            first, *rest = (_log_survival(self, params, times, x, changes) for x in each)
            return sum(rest, first)

        with predicting(covariates) as columns:
            return conditioned(of_all_causes, times, given)

    def transformed(
        self,
        params: PyTree,
        times: ArrayLike,
        covariates: Covariates,
        changes: Changes | None = None,
    ) -> Surface:
        """The scale on which a built-in model is additive: `H(t) + eta`, or a cumulative hazard."""
        surface = self.surface(as_floats(times), covariates, changes)
        if not self.axis.logarithmic:
            return -self.values(surface, params)
        return surface.arguments(params).inputs[0].reshape(-1, surface.rows.each)

    def negative_hazard(
        self, params: PyTree, covariates: Covariates, changes: History = None, since: float = 0.0
    ) -> Bool[Array, " rows"]:
        """Whether the hazard is below zero, at some time after `since`, for these covariates."""
        return _negative_hazard(self, params, _floats(covariates), changes, as_floats(since))

    @property
    def _wording(self) -> Wording:
        return self.family._wording

    @property
    def _horizon(self) -> Float[Array, " strata"] | None:
        return self.horizon

    def is_linked(self, further: Further) -> bool:
        """Whether a further parameter has a predictor, and is not a constant."""
        return not self.causes and further.name not in dict(self.predictor.parts)

    @property
    def constants(self) -> list[Further]:
        """The further parameters that have no predictor, under their keys."""
        if not self.causes:
            return [x for x in self.further if not self.is_linked(x)]
        return [x._replace(name=f"{cause}~{x.name}") for cause in self.causes for x in self.further]

    def function(self, response: Response, count: int, seen: Row) -> RowFunction:
        """For a response with `count` times. A prediction reads only the family's parameters."""
        further = tuple(x for x in self.further if x.of_family or not isinstance(response, AtTime))
        linked = xp.array(list(map(self.is_linked, further)), bool)
        hazards = response._hazards()
        parts = self.family, response, self.axis, linked, further, count
        read = tuple(range(count)) if hazards is None else hazards
        function = RowFunction(*parts, read, self.frailty)
        if hazards is None and not function.reads_hazard(seen):
            return replace(function, hazards=())
        return function

    def design(
        self, response: Response, rows: Observations, changes: Changes | None = None
    ) -> Design:
        """Of the rows themselves or, if anything changes with time, of their cells."""
        function, grid = self.function(response, len(rows.times), rows.seen), self.predictor.grid
        if changes is None and grid is None:
            parts = self.baseline, self.predictor, self.strata
            return Design(function, *parts, rows, causes=self.causes)
        own = tuple(x for x in self.further if not x.of_family)
        axis = TimeAxis(xp.ones_like(self.axis.reference), logarithmic=False)
        function = replace(
            function, family=Summed(), axis=axis, further=own, linked=xp.zeros(len(own), bool)
        )
        # A parameter of the response reads the covariates in force at the first of its times.
        times = [rows.times[x.time] for x in function.readings] + rows.times[:1] * len(own)
        kinds = [(FALL, HAZARD)[x.order] for x in function.readings]
        kinds += range(FURTHER, FURTHER + len(own))
        reach = None
        if self.family._is_bounded and not self.family._needs_only_rising_rows:
            entry = response._entry(rows.seen)
            last = xp.max(xp.where(xp.isfinite(xp.stack(times)), xp.stack(times), 0))
            last = last if self.axis.logarithmic else self.axis.reference
            reach = xp.zeros_like(times[0]) if entry is None else entry, last
        cells = cut(rows.covariates, changes, grid, xp.stack(times), np.array(kinds), reach)
        runs = replace(cells.runs, function=function, seen=rows.seen)
        function = self.function(Cell(bool(function.hazards)), 2, cells.seen)
        parts = self.baseline, self.predictor, self.strata
        return Design(function, *parts, Observations.of(cells), runs)

    def surface(
        self, times: Array, covariates: Covariates, changes: History, hazard: bool = False
    ) -> Design:
        """The design whose rows are those of the covariates at each time, covariates outermost."""
        times = xp.atleast_2d(xp.asarray(times, float))
        covariates, changes, count = aligned(covariates, changes, len(times))
        times, grid = xp.broadcast_to(times, (count, times.shape[1])), self.predictor.grid
        response: Response = AtTime(hazard)
        runs = None
        if changes is None and grid is None:
            flat = times.ravel()
            rows = Observations({"time": flat}, [flat], covariates, each=times.shape[1])
        else:
            kinds = np.full(times.shape[1], HAZARD if hazard else FALL)
            cells = cut(covariates, changes, grid, times.T, kinds)
            rows, runs = Observations.of(cells), cells.runs
            rows = replace(rows, times=rows.times[:1]) if hazard else rows
            response = response if hazard else Cell(False)
        function = self.function(response, len(rows.times), rows.seen)
        parts = self.baseline, self.predictor, self.strata
        return Design(function, *parts, rows, runs, causes=self.causes)

    def linearized(self, surface: Design, params: PyTree, moves: PyTree) -> tuple[Surface, Array]:
        """A surface's values, and their derivatives along a stack of moves."""
        times = surface.baseline_times(params)
        value, slopes = surface.function.first_order(surface.arguments(params))
        pushed = surface.inputs(surface.sums(params, moves), times)
        changes = sum(map(xp.multiply, slopes, pushed))
        changes = xp.broadcast_to(changes, (len(moves["coef"]), value.size))
        return _by_time(surface, value), _by_time(surface, changes, 0.0)

    def for_each(self, surface: Design, draws: PyTree) -> Float[Array, "draws rows times"]:
        """A surface's values for each of a stack of parameters."""
        count, parts = len(draws["coef"]), (self.baseline, *self.predictor.terms)
        if self.family._accelerates or not all(x is None or x._is_linear for x in parts):
            each = (
                jax.tree.map(lambda x, k=k: x[k] if eqx.is_array(x) else x, draws)
                for k in range(count)
            )
            return xp.stack([self.values(surface, params) for params in each])
        inputs = surface.inputs(surface.sums(draws, draws), surface.baseline_times(draws))
        arguments = surface.with_inputs(inputs, [])
        shape = count, surface.rows.size
        arguments = jax.tree.map(lambda x: xp.broadcast_to(x, shape).ravel(), arguments)
        return _by_time(surface, surface.function.values(arguments).reshape(shape))

    def without_negative_hazard(
        self, log_s: Surface, params: PyTree, times: Array, covariates: Covariates, changes: History
    ) -> Surface:
        """A hazard can be negative for covariates beyond the data's. It then counts as zero."""

        def on_grid() -> Surface:
            steps = xp.broadcast_to(
                self._steps(params, covariates, changes), (len(log_s), _GRID + 1)
            )
            kept, falls = xp.maximum(steps, 0), xp.pad(steps < 0, ((0, 0), (1, 1)))
            position = xp.where(xp.isfinite(times), times, 0) / self.axis.reference * _GRID
            cell = xp.broadcast_to(xp.clip(position, 0, _GRID).astype(int), log_s.shape)
            near = falls[:, :-2] | falls[:, 1:-1] | falls[:, 2:]
            each = kept, xp.cumsum(kept, axis=1) - kept, xp.cumsum(kept - steps, axis=1), near
            step, before, lost, near = (xp.take_along_axis(x, cell, axis=1) for x in each)
            # Near a fall the curve is drawn straight, so that it cannot rise within a step.
            straight = -(before + xp.maximum(position - cell, 0) * step)
            return xp.where(near & xp.isfinite(times), straight, log_s - lost) + 0.0

        if self.family.baseline != "cumulative_hazard":
            return log_s
        return cond(self._may_be_negative(params, covariates, changes), on_grid, lambda: log_s)

    def in_place_of_infinity(
        self, times: Surface, log_survival: Callable[[Array], Surface]
    ) -> Surface:
        """Each row's times, with a distant one for infinity if the row's curve levels off.

        No family is asked about infinity itself, where survival counts as 0. To tell whether that
        is its limit, the curve is read at 10^30 and 10^60 times the data's scale (in float64).
        """

        def replaced() -> Surface:
            factor = float(np.finfo(times.dtype).max) ** 0.1
            distant = (self.axis.reference * xp.array([factor, factor**2])).astype(times.dtype)
            log_s = log_survival(distant)
            is_level = xp.abs(log_s[:, 1:] - log_s[:, :1]) < _LEVEL
            return xp.where((times == xp.inf) & is_level, distant[0], times)

        return cond(xp.any(times == xp.inf), replaced, lambda: times)

    def values(self, surface: Design, params: PyTree) -> Surface:
        return _by_time(surface, surface.function.values(surface.arguments(params)))

    def _steps(self, params: PyTree, covariates: Covariates, changes: History) -> Surface:
        """The rise of the cumulative hazard in equal steps, from 0 to one step past the data."""
        times = xp.arange(_GRID + 2) / _GRID * self.axis.reference
        return -xp.diff(self.values(self.surface(times, covariates, changes), params))

    def _may_be_negative(self, params: PyTree, covariates: Covariates, changes: History) -> Array:
        """False if the family's bound holds at the baseline's least slope."""
        if not self.family._is_bounded or self.baseline is None:
            return xp.asarray(True)
        if self.predictor.grid is not None:
            return xp.asarray(True)
        surface = self.surface(xp.ones(1), periods(*aligned(covariates, changes, 1)[:2]), None)
        sums, ends = surface.sums(params), xp.zeros(surface.rows.size)
        slopes = self.baseline._least_slopes(
            params["baseline"], None, ends, ends + 1, surface.codes
        )
        rate = sums.level + xp.min(slopes, axis=-1) / self.axis.reference
        values = self.family.nonnegative(rate, sums.predictors[None])
        return xp.any(xp.array([xp.any(xp.less(value, 0)) for value in values]))


def _by_time(surface: Design, values: Array, at_infinity: float = -np.inf) -> Array:
    """From a value for each row of a surface's design to a line for each row of the covariates."""
    if (runs := surface.runs) is None:
        return values.reshape(*values.shape[:-1], -1, surface.rows.each)
    return xp.swapaxes(xp.where(runs.times == xp.inf, at_infinity, runs.add_up(values)), -1, -2)


def _floats(covariates: Covariates) -> Covariates:
    return {name: as_floats(values) for name, values in covariates.items()}


@routed
def _log_survival(
    curves: Curves, params: PyTree, times: Array, covariates: Covariates, changes: History
) -> Surface:
    def at(times: Array) -> tuple[Design, Surface]:
        surface = curves.surface(times, covariates, changes)
        log_s = curves.values(surface, params)
        return surface, curves.without_negative_hazard(log_s, params, times, covariates, changes)

    times = xp.atleast_2d(times)
    times = xp.broadcast_to(times, (aligned(covariates, changes, len(times))[2], times.shape[1]))
    surface, log_s = at(curves.in_place_of_infinity(times, lambda distant: at(distant)[1]))
    if curves.strata is None:
        return log_s
    unknown = ~curves.strata._known(surface.rows.covariates)
    if surface.runs is not None:
        unknown = sum_by(surface.runs.owner, unknown.astype(log_s.dtype), len(log_s)) > 0
    return xp.where(unknown[:, None], xp.nan, log_s)


@routed
def _negative_hazard(
    curves: Curves, params: PyTree, covariates: Covariates, changes: History, since: Array
) -> Bool[Array, " rows"]:
    never = xp.zeros(max([1, *(len(xp.atleast_1d(x)) for x in covariates.values())]), bool)

    def on_grid() -> Array:
        steps = curves._steps(params, covariates, changes)
        later = xp.arange(_GRID + 1) / _GRID * curves.axis.reference >= since
        least = -1e-8 * xp.max(xp.abs(steps), axis=1, keepdims=True)
        return never | xp.any(later & (steps < least), axis=1)

    if curves.family.baseline != "cumulative_hazard":
        return never
    return cond(curves._may_be_negative(params, covariates, changes), on_grid, lambda: never)
