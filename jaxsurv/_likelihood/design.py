"""From the parameters to each row's inputs, and to what the family says must not be negative.

Both are sums over the baseline, the intercept and the terms. Given `moves`, a stack of changes in
the parameters, the same sums give derivatives; given `keys`, only those parameters' shares.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsurv._engine.jacobians import PerRow
from jaxsurv._likelihood.form import Place
from jaxsurv._likelihood.row import Arguments, RowFunction, accelerated
from jaxsurv._models.baselines.base import Baseline, Codes, Values, least_slopes, slope_bounds
from jaxsurv._models.data import Covariates
from jaxsurv._models.families.base import accelerates, is_bounded
from jaxsurv._models.responses.base import ENTRY, Row, Times
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.strata import Strata
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module

Keys = Collection[str] | None
Window = tuple[Float[Array, " n"], Float[Array, " n"]]
ConstraintValues = Float[Array, "*moves n constraints"]


class Observations(Module):
    """What the response reads of each row, and the covariates."""

    seen: Row
    times: Times
    covariates: Covariates
    window: Window | None = None  # when each row's covariates must keep the bound
    # In a prediction, the number of rows in a run that share one row of the covariates.
    each: int = eqx.field(static=True, default=1)

    @property
    def size(self) -> int:
        return len(self.times[0])


class Sums(NamedTuple):
    """The intercept and each predictor, and the parameters behind the baseline."""

    level: Values
    predictors: dict[str | None, Values]
    baseline: tuple[PyTree, PyTree] | None  # its parameters, and their moves


class Design(Module):
    function: RowFunction
    baseline: Baseline | None
    predictor: Predictor
    strata: Strata | None
    rows: Observations
    place: Place = eqx.field(static=True)
    working_set: Int[np.ndarray, " some"] | None = (
        None  # the rows that have constraints, if not all
    )
    # Whether the bound is asked only of the times at which a row's covariates hold.
    windowed: bool = eqx.field(static=True, default=True)

    def loglik(self, params: PyTree, rows: Observations) -> PerRow:
        return self.function.values(replace(self, rows=rows).arguments(params))

    def arguments(self, params: PyTree) -> Arguments:
        times = self.baseline_times(params)
        return self.with_inputs(self.inputs(self.sums(params), times), times)

    def with_inputs(self, inputs: list[Values], times: Times) -> Arguments:
        function = self.function
        anchors = list(map(function.axis, times)) if accelerates(function.family) else []
        return Arguments(inputs, self.rows.seen, anchors)

    def block(self, rows: slice | np.ndarray) -> "Design":
        return replace(self, rows=jax.tree.map(lambda x: x[rows], self.rows))

    @property
    def codes(self) -> Codes:
        """Each row's place on the leading axis of its baseline's parameters, if they have one."""
        code = self.place.code(self.strata, self.rows.covariates)
        return None if code is None else self._full(self._by_row(xp.atleast_1d(code)))

    def sums(self, params: PyTree, moves: PyTree = None, keys: Keys = None) -> Sums:
        covariates, zero = self.rows.covariates, xp.zeros(1, self.predictor.unit.dtype)

        def wanted(key: str) -> bool:
            return key in params and (keys is None or key in keys)

        predictors: dict[str | None, Values] = {}
        for term in self.predictor.terms:
            if wanted(name := term.name):
                if moves is None:
                    values = term._value(params[name], covariates)
                else:
                    values = term._push(params[name], moves[name], covariates)
                part, values = self.predictor.part_of(term), self._by_row(values)
                predictors[part] = predictors.get(part, zero) + values
        level, (intercept, baseline) = zero, map(self.place.key, ("intercept", "baseline"))
        if wanted(intercept):
            level = xp.asarray((params if moves is None else moves)[intercept])
            level = level[..., None] if (codes := self.codes) is None else level[..., codes]
        own = (params[baseline], moves and moves[baseline]) if wanted(baseline) else None
        return Sums(level, predictors, own)

    def baseline_times(self, params: PyTree) -> Times:
        times = list(map(self.function.axis.usable, self.rows.times))
        if not accelerates(self.function.family):
            return times
        eta = self.sums(params, keys=[term.name for term in self.predictor.of(None)])
        return accelerated(self.function.family, times, self._full(eta.predictors[None]))

    def inputs(self, sums: Sums, times: Times) -> list[Values]:
        function, zero = self.function, xp.zeros(1, self.predictor.unit.dtype)
        predictors = {
            part: sums.predictors.get(part, zero) for part in (None, *function.predictors)
        }
        level, inputs = sums.level, []
        if function.family._eta_joins_baseline:
            level = level + predictors[None]
        elif self.baseline is None:
            predictors[None] = predictors[None] + level
        for position, order in function.readings:
            value = self.shift(level, times[position], order)
            if self.baseline is not None and sums.baseline is not None:
                u = function.axis(times[position])
                value = value + self.baseline._read(*sums.baseline, u, order, self.codes)
            inputs.append(value)
        inputs += [predictors[part] for part in function.predictors]
        return list(map(self._full, inputs))

    def constraints(self, sums: Sums, inputs: list[Values]) -> ConstraintValues:
        """What must not be negative, in units of eta's size, less `constraint_offsets`."""
        family = self.function.family
        if not is_bounded(family):
            return xp.zeros((self.rows.size, 0), self.predictor.unit.dtype)
        if family._needs_only_rising_rows:
            return self._mean_hazards(inputs) / self.predictor.unit
        rate, eta = sums.level[..., None], sums.predictors.get(None, 0 * sums.level)[..., None]
        if family.baseline != "cumulative_hazard":
            rate, eta = 0 * rate, eta + rate * (self.baseline is None)
        elif (windows := self.windows()) is not None:
            # Over the whole axis the least rate is the intercept. Within a window it is more.
            rate = rate + self._least_rates(sums, *windows)
        values = zip(family.nonnegative(rate, eta), family.nonnegative(0.0, 0.0), strict=True)
        constraints = xp.stack(
            [xp.subtract(value, offset) + 0 * (rate + eta) for value, offset in values], -1
        )
        constraints = xp.where(self._holds()[..., None, None], constraints / self.predictor.unit, 0)
        return constraints.reshape(*constraints.shape[:-2], -1)

    def constraint_offsets(self, count: int) -> Float[Array, "n constraints"]:
        """Each row's `count` constraints with every parameter at zero; 1 for one that is void."""
        family, unit = self.function.family, self.predictor.unit
        if count == 0:
            return xp.zeros((self.rows.size, 0), unit.dtype)
        if family._needs_only_rising_rows:
            return (self._spans()[1] == 0).astype(unit.dtype)
        holds, offsets = self._holds(), xp.asarray(family.nonnegative(0.0, 0.0), unit.dtype) / unit
        offsets = xp.tile(offsets, count // offsets.size)
        return xp.where(holds[..., None], offsets, 1)

    def shift(self, level: Values, time: PerRow, order: int) -> Values:
        """What the intercept adds to a reading: itself to H, and its integral to a hazard's."""
        axis = self.function.axis
        if order > (not axis.logarithmic):
            return xp.zeros(1, level.dtype)
        return level if axis.logarithmic else level * (axis.reference if order else time)

    def windows(self) -> Window | None:
        """From when until when each row's covariates hold; None if all hold throughout."""
        if not self.windowed or self.function.axis.logarithmic:
            return None
        entry, last = self.rows.seen.get(ENTRY), self.function.axis.reference
        return self.rows.window if entry is None else (entry, xp.full(self.rows.size, last))

    def _holds(self) -> Bool[Array, " n"]:
        windows = self.windows()
        return xp.ones(self.rows.size, bool) if windows is None else windows[0] < windows[1]

    def _least_rates(self, sums: Sums, begin: Array, end: Array) -> Float[Array, "*moves n k"]:
        assert self.baseline is not None
        axis = self.function.axis
        if sums.baseline is None:
            return xp.zeros((begin.size, slope_bounds(self.baseline)), begin.dtype)
        slopes = least_slopes(self.baseline, *sums.baseline, axis(begin), axis(end), self.codes)
        return slopes / axis.reference

    def _spans(self) -> tuple[Array, Float[Array, "n times"]]:
        """The order of each row's times, and the lengths of the gaps between."""
        order, edges = rising_edges(self.rows.times, self.rows.seen.get(ENTRY))
        return order, xp.diff(edges)

    def _mean_hazards(self, inputs: list[Values]) -> ConstraintValues:
        """Between each of a row's times and the one before."""
        readings = zip(self.function.readings, inputs, strict=False)
        values = [value for reading, value in readings if reading.order == 0]
        pairs = zip(self.rows.times, values, strict=True)
        values = [xp.where((time > 0) & (time < xp.inf), value, 0) for time, value in pairs]
        order, gaps = self._spans()
        cumulative = xp.stack(values, axis=-1)
        cumulative = xp.take_along_axis(cumulative, xp.broadcast_to(order, cumulative.shape), -1)
        return xp.where(gaps > 0, xp.diff(cumulative, prepend=0) / xp.where(gaps > 0, gaps, 1), 0)

    def _by_row(self, values: Values) -> Values:
        return values if values.shape[-1] == 1 else self._repeat(values)

    def _repeat(self, values: Array) -> Array:
        return values if self.rows.each == 1 else xp.repeat(values, self.rows.each, -1)

    def _full(self, values: Values) -> Values:
        return xp.broadcast_to(values, (*values.shape[:-1], self.rows.size))


def rising_edges(times: Times, entry: PerRow | None) -> tuple[Array, Float[Array, "n times+1"]]:
    """The order of each row's times, in which infinity counts as 0; and its entry, then those."""
    stacked = xp.stack(times, axis=-1)
    stacked = xp.where(stacked < xp.inf, stacked, 0)
    # No row's likelihood reads the time before its entry, so that gap counts as empty.
    first = xp.zeros_like(stacked[:, :1]) if entry is None else entry[:, None]
    return xp.argsort(stacked), xp.concatenate([first, xp.maximum(xp.sort(stacked), first)], axis=1)
