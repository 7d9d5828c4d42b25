"""A fitted curve that a likelihood may read anywhere, along a path of covariates that change.

The hazard at each time is that of the predictors in force then. So log S is a sum over stretches
of time, in each of which any family can say how far it falls.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxsurv._likelihood.form import Form
from jaxsurv._models.data import Covariates
from jaxsurv._models.families.base import Family, Scalar
from jaxsurv._models.frailty import VARIANCE
from jaxsurv._models.responses.base import called, rate_of
from jaxsurv._models.responses.curve import Curve, Quantity, with_limits
from jaxsurv._models.responses.declarations import against_rows
from jaxsurv._models.terms.base import TIME
from jaxsurv._numerics.fusion import computed_once

ETA = "eta"  # among the predictors, beside the further parameters by name
Predictors = dict[str, Float[Array, "*rows periods"]]
Instants = Float[Array, " times"]

# Where an effect moves smoothly, a stretch counts as its thirds, each with the effect at a point of
# Chebyshev's rule. A rule of higher order needs a negative weight, which a fit would exploit.
THIRDS, POINTS = np.arange(4) / 3, 0.5 + np.array([-1, 0, 1]) * 8**-0.5


class Periods(NamedTuple):
    """Of one row, or of each of a unit's. What does not change has one value for all periods.

    Attributes:
        starts: Of the periods after the first; infinity for one that never comes.
        covariates: Those that are read here: the strata, and those of effects that vary.
    """

    starts: Float[Array, "*rows periods-1"]
    covariates: Covariates


class _InForce(NamedTuple):
    """What holds in one period of one row."""

    predictors: dict[str, Scalar]
    covariates: dict[str, Scalar]


class _Scaled(Family):
    """A family whose hazard is multiplied by a factor."""

    family: Family
    factor: Scalar

    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar, **rest: Scalar) -> Scalar:
        return self.factor * called(self.family.log_survival, time, baseline, eta, **rest)

    def log_hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **rest: Scalar
    ) -> Scalar:
        own = called(self.family.log_hazard, time, baseline, slope, eta, **rest)
        return own + jnp.log(self.factor)


class _Row(NamedTuple):
    """One row's curve."""

    form: Form
    params: PyTree
    periods: Periods
    predictors: Predictors
    shift: Scalar | None
    factor: Scalar | None

    def log_survival(self, times: Instants) -> Instants:
        grid, starts = self.form.predictor.grid, self.periods.starts
        finite = jnp.where(times < jnp.inf, times, 0)
        if grid is None and not starts.size:
            state = self.in_force(times[0])
            return with_limits(self._between(state, finite, None, finite > 0), times)
        # Cuts that are the same in every row read the baseline once for all.
        cuts = starts if grid is None else grid.cuts
        cuts = jnp.sort(jnp.concatenate([starts, cuts])) if grid and starts.size else cuts
        edges = jnp.pad(cuts, (1, 0))
        # A stretch that ends before a time counts whole. The one that holds it counts up to it.
        passed = cuts < finite[:, None]
        since = jnp.max(jnp.where(edges < finite[:, None], edges, 0), axis=1)
        whole = self._falls(edges[:-1], cuts, passed.any(axis=0), each_period=grid is None)
        total = jnp.where(passed, whole, 0).sum(axis=1) + self._falls(since, finite, finite > 0)
        return with_limits(total, times)

    def rate(self, time: Scalar, quantity: Quantity) -> Scalar:
        """The hazard, or its logarithm."""
        state, time = self.in_force(time), self.form.axis.usable(time)
        eta, further = self.inputs(state, time, of_family=True)
        baseline = functools.partial(self._baseline, state, eta=eta)
        value, slope = jax.jvp(baseline, (time,), (jnp.ones_like(time),))
        family = self._family(self.factor)
        return rate_of(family, quantity, time, value, slope, eta, **further)

    def in_force(self, time: Scalar) -> _InForce:
        """At a change itself, the old values still hold."""
        starts = self.periods.starts
        is_current = jnp.arange(starts.size + 1) == jnp.sum(starts < time)
        state = _InForce(self.predictors, self.periods.covariates)
        return jax.tree.map(
            lambda x: x[0] if x.size == 1 else jnp.where(is_current, x, 0).sum(), state
        )

    def inputs(
        self, state: _InForce, time: Scalar | None, *, of_family: bool
    ) -> tuple[Scalar, dict[str, Scalar]]:
        """eta, and the further parameters of the family or of the response."""
        form, sums = self.form, dict(state.predictors)
        columns = {name: x[None] for name, x in state.covariates.items()}
        columns |= {} if time is None else {TIME: time[None]}
        for term in form.predictor.terms:
            part = form.predictor.part_of(term) or ETA
            sums[part] = sums.get(part, 0) + term(self.params[term.name], columns)[0]
        eta = sums[ETA] if self.shift is None else sums[ETA] + self.shift
        own = (each for each in form.further if each.of_family == of_family and each != VARIANCE)
        return eta if form.baseline is not None else eta + self._own("intercept", state), {
            x.name: x.from_predictor(sums[x.name]) if x.name in self.predictors else sums[x.name]
            for x in own
        }

    def _falls(
        self, begins: Instants, ends: Instants, needed: Array, *, each_period: bool = False
    ) -> Instants:
        """The change in log S over each of some stretches, within which nothing is cut."""
        if not each_period:
            return jax.vmap(lambda a, b, c: self._fall(self.in_force(b), a, b, c))(
                begins, ends, needed
            )
        whole = _InForce(self.predictors, self.periods.covariates)
        states = jax.tree.map(lambda x: x[0] if x.size == 1 else x[:-1], whole)
        axes = jax.tree.map(lambda x: 0 if x.ndim else None, states)
        return jax.vmap(self._fall, (axes, 0, 0, 0))(states, begins, ends, needed)

    def _fall(self, state: _InForce, begin: Scalar, end: Scalar, needed: Bool[Array, ""]) -> Scalar:
        def over(ends: Float[Array, " 2"], middle: Scalar) -> Scalar:
            return jnp.diff(with_limits(self._between(state, ends, middle, needed), ends))[0]

        def at(shares: np.ndarray) -> Array:
            share = jnp.asarray(shares, end.dtype)
            return (1 - share) * begin + share * end

        begin, end = (jnp.where(end < jnp.inf, x, 0) for x in (begin, end))
        if (grid := self.form.predictor.grid) is None or not grid.smooth:
            return over(jnp.stack([begin, end]), (begin + end) / 2)
        return jax.vmap(over)(at(np.stack([THIRDS[:-1], THIRDS[1:]], axis=1)), at(POINTS)).sum()

    def _between(
        self, state: _InForce, times: Instants, effects_at: Scalar | None, needed: Array
    ) -> Instants:
        """log S at some times, were these predictors to hold throughout.

        Where it is not `needed`, an overflow in its derivatives goes no further.
        """

        def one(time: Scalar, needed: Array) -> Scalar:
            def if_needed(tree: PyTree) -> PyTree:
                return jax.tree.map(lambda x: jnp.where(needed, x, jax.lax.stop_gradient(x)), tree)

            eta, further, factor = if_needed((*inputs, self.factor))
            method = self._family(factor).log_survival
            return called(method, time, if_needed(self._baseline(state, time, eta)), eta, **further)

        inputs = self.inputs(state, effects_at, of_family=True)
        axes = 0, 0 if needed.ndim else None
        return jax.vmap(one, axes)(self.form.axis.usable(times), needed)

    def _family(self, factor: Scalar | None) -> Family:
        family = self.form.family
        return family if factor is None else family._on_core(lambda own: _Scaled(own, factor))

    def _baseline(self, state: _InForce, time: Scalar, eta: Scalar) -> Scalar:
        form = self.form
        if form.baseline is None:
            return jnp.zeros_like(time)
        read = called(form.family.baseline_time, time, eta)
        own, level = self._own("baseline", state), self._own("intercept", state)
        rise = form.baseline(own, form.axis(read)[None])
        return rise[0] + (level if form.axis.logarithmic else level * read)

    def _own(self, what: str, state: _InForce) -> PyTree:
        """The baseline's parameters or the intercept, of the row's stratum."""
        form = self.form
        params = self.params.get(form.place.key(what), 0.0)
        if (code := form.place.code(form.strata, state.covariates)) is None:
            return params
        own = form.place.position if form.strata is None else code
        return jax.tree.map(lambda x: x[own] if eqx.is_array(x) else x, params)


class PathCurve(Curve):
    """One row's curve, or those of a unit's rows, whose arrays then have a leading axis."""

    def __init__(
        self,
        form: Form,
        params: PyTree,
        periods: Periods,
        predictors: Predictors,
        times: Sequence[Array],
    ) -> None:
        super().__init__(times)
        self._row = _Row(form, params, periods, predictors, None, None)
        self._rows = periods.starts.shape[:-1]

    def shifted(self, z: ArrayLike) -> "PathCurve":
        shift = self._row.shift
        return self._with(shift=self._for_each_row(z, "shifted") + (0 if shift is None else shift))

    def scaled(self, factor: ArrayLike) -> "PathCurve":
        old = self._row.factor
        return self._with(factor=self._for_each_row(factor, "scaled") * (1 if old is None else old))

    @property
    def key(self) -> str:
        """Of its baseline's parameters."""
        return self._row.form.place.key("baseline")

    @property
    def changes(self) -> Instants:
        """The times at which the covariates of any of its rows change."""
        return self._row.periods.starts.ravel()

    @property
    def corners(self) -> Instants:
        """The other times at which its hazard may jump."""
        form, found = self._row.form, [jnp.zeros(0)]
        if (grid := form.predictor.grid) is not None and not grid.smooth:
            found.append(grid.cuts)
        if form.baseline is not None and (pieces := form.baseline._pieces())[1] == 1:
            inner = pieces[0][1:-1]
            found.append(form.axis.reference * (jnp.exp(inner) if form.axis.logarithmic else inner))
        return jnp.concatenate(found)

    def of_response(self) -> dict[str, Scalar]:
        """The response's further parameters, for the covariates at the first row's first time."""
        row, time = self._row, self._times[0]
        if self._rows:
            periods, predictors, time = jax.tree.map(lambda x: x[0], (*row[2:4], time))
            row = row._replace(periods=periods, predictors=predictors)
        time = jnp.where(time < jnp.inf, time, 0)
        return row.inputs(row.in_force(time), time, of_family=False)[1]

    @functools.cached_property
    def _declared_log_survival(self) -> Array:
        # Read together, so that the stretches before them are worked out once.
        return self._at_any(jnp.stack(list(self._times)), "log_survival")

    def _at_declared(self, position: int, quantity: Quantity) -> Array:
        is_cut = self.changes.size or self._row.form.predictor.grid
        if quantity == "log_survival" and is_cut:
            return self._declared_log_survival[position]
        return super()._at_declared(position, quantity)

    def _at_any(self, time: Array, quantity: Quantity) -> Array:
        def of_row(own: tuple, time: Array) -> Array:
            row, times = _Row(*self._row[:2], *own), time.ravel()
            if quantity == "log_survival":
                return row.log_survival(times).reshape(time.shape)
            return jax.vmap(lambda t: row.rate(t, quantity))(times).reshape(time.shape)

        read: Callable = jax.vmap(of_row, (0, -1), -1) if self._rows else of_row
        return computed_once(read(self._row[2:], against_rows(time, self._rows)))

    def _for_each_row(self, value: ArrayLike, method: str) -> Array:
        if jnp.shape(value) not in ((), self._rows):
            raise TypeError(
                f"curve.{method} takes one number{', or one for each row' * bool(self._rows)}; not "
                f"the shape {jnp.shape(value)}. For several values, use jax.vmap."
            )
        return jnp.broadcast_to(jnp.asarray(value, float), self._rows)

    def _with(self, **changes: Array) -> "PathCurve":
        other = PathCurve(*self._row[:4], self._times)
        other._row = self._row._replace(**changes)  # type: ignore[arg-type]
        return other


def columns_read(forms: Sequence[Form]) -> list[str]:
    """The covariates that `Periods` must hold for these curves."""
    strata = [form.strata.name for form in forms if form.strata is not None]
    terms = (term for form in forms for term in form.predictor.terms)
    return list(dict.fromkeys([*strata, *(name for t in terms for name in t._columns() or ())]))
