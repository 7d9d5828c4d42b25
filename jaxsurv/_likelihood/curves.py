"""A model with its knots and centring frozen: all that is needed to predict, and no rows."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxsurv._compile.direct import routed
from jaxsurv._likelihood.form import Form
from jaxsurv._likelihood.surfaces import PathPrediction, PlainPrediction, Prediction
from jaxsurv._models.baselines.base import Baseline, least_slopes
from jaxsurv._models.changes import Changes, History, aligned, periods
from jaxsurv._models.data import Covariates, as_floats, predicting
from jaxsurv._models.families.base import Wording, is_bounded
from jaxsurv._models.fitted import Fitted, Surface, conditioned
from jaxsurv._models.frailty import Law
from jaxsurv._models.further import Further
from jaxsurv._models.terms.strata import Strata
from jaxsurv._numerics.arrays import cond, sum_by, xp

HazardOf = bool | tuple[int, ...]  # the positions of the causes whose hazards are wanted, or all

_GRID = 200
_LEVEL = 0.1  # the most that log S may still change, far out, in a curve that levels off


class SmoothFit(Fitted):
    """One or more curves of likelihood families, each with a smooth baseline or none.

    Times have shape `(times,)`, or `(rows, times)` for each row's own. `changes` is as in `Data`.
    At an infinite time, `log_survival` gives its limit.
    """

    _follows_paths: ClassVar[bool] = True

    if TYPE_CHECKING:  # a subclass has each as a field or as a property

        @property
        def strata(self) -> Strata | None: ...

        @property
        def frailty(self) -> Law | None: ...

    @property
    @abc.abstractmethod
    def each(self) -> tuple["Curves", ...]: ...

    @property
    def predicted(self) -> tuple["Curves", ...]:
        """Those that a prediction reads."""
        return self.each

    @property
    def causes(self) -> tuple[str, ...]:
        return tuple(str(curve.place.name) for curve in self.each if curve.place.among)

    @property
    def summands(self) -> tuple["SmoothFit", ...]:
        """The parts whose log survival adds up to that of a prediction."""
        return (self,)

    @abc.abstractmethod
    def with_forms(self, change: Callable[[Form], Form]) -> Self:
        """With a change to each curve's family, baseline or further parameters."""

    def with_baselines(self, baselines: Mapping[str, Baseline]) -> Self:
        """With these in place of those that have the same keys."""
        return self.with_forms(
            lambda x: replace(x, baseline=baselines.get(x.place.key("baseline"), x.baseline))
        )

    @abc.abstractmethod
    def prediction(
        self, times: Array, covariates: Covariates, changes: History, hazard: HazardOf = False
    ) -> Prediction:
        """Of log S or the hazard, for each row of the covariates at each time."""

    @property
    def baselines(self) -> dict[str, Baseline]:
        """By the keys of their parameters."""
        return {x.place.key("baseline"): x.baseline for x in self.each if x.baseline is not None}

    @property
    def constants(self) -> list[Further]:
        return list(
            dict.fromkeys(
                further._replace(name=curve.predictor.of(further.name)[0].name)
                for curve in self.each
                for further in curve.further
                if not curve.is_linked(further)
            )
        )

    def log_survival(
        self,
        params: PyTree,
        times: ArrayLike,
        covariates: Covariates,
        changes: History = None,
        *,
        given: ArrayLike | None = None,
    ) -> Surface:
        def in_all(times: Array) -> Surface:
            first, *rest = (
                _log_survival(x, params, times, columns, changes) for x in self.summands
            )
            return sum(rest, first)

        with predicting(covariates) as columns:
            return conditioned(in_all, times, given)

    def without_negative_hazard(
        self, log_s: Surface, params: PyTree, times: Array, covariates: Covariates, changes: History
    ) -> Surface:
        return log_s

    def in_place_of_infinity(
        self, times: Surface, log_survival: Callable[[Array], Surface]
    ) -> Surface:
        """Each row's times, with a distant one for infinity if the row's curve levels off.

        No family is asked about infinity itself, where survival counts as 0. To tell whether that
        is its limit, the curve is read at 10^30 and 10^60 times the data's scale (in float64).
        """

        def replaced() -> Surface:
            factor, scale = float(np.finfo(times.dtype).max) ** 0.1, self.each[0].axis.reference
            distant = (scale * xp.array([factor, factor**2])).astype(times.dtype)
            log_s = log_survival(distant)
            is_level = xp.abs(log_s[:, 1:] - log_s[:, :1]) < _LEVEL
            return xp.where((times == xp.inf) & is_level, distant[0], times)

        return cond(xp.any(times == xp.inf), replaced, lambda: times)


class Curves(Form, SmoothFit):
    """One curve, for any covariates."""

    dof: Float[Array, ""]
    frailty: Law | None = None
    last_cutoff: Float[Array, " strata"] | None = None

    @classmethod
    def of(
        cls, form: Form, dof: Array, frailty: Law | None, last_cutoff: Array | None = None
    ) -> "Curves":
        parts = {field.name: getattr(form, field.name) for field in fields(Form)}
        return cls(**parts, dof=dof, frailty=frailty, last_cutoff=last_cutoff)

    @property
    def each(self) -> tuple["Curves", ...]:
        return (self,)

    def with_forms(self, change: Callable[[Form], Form]) -> "Curves":
        return change(self)  # type: ignore[return-value]

    def prediction(
        self, times: Array, covariates: Covariates, changes: History, hazard: HazardOf = False
    ) -> Prediction:
        times, covariates, changes = for_each_row(times, covariates, changes)
        if changes is None and self.predictor.grid is None and self.frailty is None:
            return PlainPrediction(self, times, covariates, bool(hazard))
        hazard_of = (0,) if hazard else None
        return PathPrediction([self], self.frailty, times, covariates, changes, hazard_of)

    def transformed(
        self,
        params: PyTree,
        times: ArrayLike,
        covariates: Covariates,
        changes: Changes | None = None,
    ) -> Surface:
        """The scale on which a built-in model is additive: `H(t) + eta`, or a cumulative hazard."""
        if not self.axis.logarithmic:
            return -self.prediction(as_floats(times), covariates, changes).values(params)
        times, covariates, _ = for_each_row(as_floats(times), covariates, changes)
        design = PlainPrediction(self, times, covariates, False).design
        return design.arguments(params).inputs[0].reshape(times.shape)

    def negative_hazard(
        self, params: PyTree, covariates: Covariates, changes: History = None, since: float = 0.0
    ) -> Bool[Array, " rows"]:
        """Whether the hazard is below zero, at some time after `since`, for these covariates."""
        return _negative_hazard(self, params, _floats(covariates), changes, as_floats(since))

    @property
    def _wording(self) -> Wording:
        return self.family._description.wording

    @property
    def _last_cutoff(self) -> Float[Array, " strata"] | None:
        return self.last_cutoff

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

    def _steps(self, params: PyTree, covariates: Covariates, changes: History) -> Surface:
        """The rise of the cumulative hazard in equal steps, from 0 to one step past the data."""
        times = xp.arange(_GRID + 2) / _GRID * self.axis.reference
        return -xp.diff(self.prediction(times, covariates, changes).values(params))

    def _may_be_negative(self, params: PyTree, covariates: Covariates, changes: History) -> Array:
        """False if the family's bound holds at the baseline's least slope."""
        if not is_bounded(self.family) or self.baseline is None:
            return xp.asarray(True)
        if self.predictor.grid is not None:
            return xp.asarray(True)
        rows = for_each_row(xp.ones(1), periods(*aligned(covariates, changes, 1)[:2]), None)
        design, own = PlainPrediction(self, *rows[:2], False).design, self.place.key("baseline")
        sums, ends = design.sums(params), xp.zeros(design.rows.size)
        slopes = least_slopes(self.baseline, params[own], None, ends, ends + 1, design.codes)
        rate = sums.level + xp.min(slopes, axis=-1) / self.axis.reference
        values = self.family.nonnegative(rate, sums.predictors[None])
        return xp.any(xp.array([xp.any(xp.less(value, 0)) for value in values]))


def for_each_row(
    times: Array, covariates: Covariates, changes: History
) -> tuple[Surface, Covariates, Changes | None]:
    """The same, with one number of rows."""
    times = xp.atleast_2d(xp.asarray(times, float))
    covariates, changes, count = aligned(covariates, changes, len(times))
    return xp.broadcast_to(times, (count, times.shape[1])), covariates, changes


def _floats(covariates: Covariates) -> Covariates:
    return {name: as_floats(values) for name, values in covariates.items()}


@routed
def _log_survival(
    curves: SmoothFit, params: PyTree, times: Array, covariates: Covariates, changes: History
) -> Surface:
    def at(times: Array) -> Surface:
        log_s = curves.prediction(times, covariates, changes).values(params)
        return curves.without_negative_hazard(log_s, params, times, covariates, changes)

    times, covariates, changes = for_each_row(times, covariates, changes)
    log_s = at(curves.in_place_of_infinity(times, at))
    if curves.strata is None:
        return log_s
    unknown = ~curves.strata._known(periods(covariates, changes))
    if changes is not None:
        unknown = sum_by(changes.owners(len(log_s)), unknown.astype(log_s.dtype), len(log_s)) > 0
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
