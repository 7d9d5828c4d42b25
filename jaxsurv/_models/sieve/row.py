"""A row's log-likelihood as a function of a few numbers. On the direct route only this is compiled.

The numbers, a row's *inputs*, are the baseline where the response reads the curve, and then the
predictors. A hazard needs the baseline's slope too. An accelerated family reads the baseline at a
time that moves with eta, so there the inputs are its Taylor series about the present time.
"""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv._engine.direct import over_rows
from jaxsurv._engine.functions import row_derivatives
from jaxsurv._engine.jacobians import PerRow
from jaxsurv._models.baselines.base import TimeAxis
from jaxsurv._models.families.base import Family, Scalar
from jaxsurv._models.frailty import VARIANCE, Law
from jaxsurv._models.further import Further
from jaxsurv._models.responses.base import Response, Row, times_of, unknown_column
from jaxsurv._numerics.arrays import is_direct, using, xp
from jaxsurv._numerics.pytrees import Module


class Reading(NamedTuple):
    """An input that is the baseline, or a derivative of it, at one of the response's times."""

    time: int
    order: int


class Node(Module):
    """A value of a row's frailty, as the `z` of its law.

    Attributes:
        portion: The row's part in the density of that value, which its cluster counts once.
        selection: Whether to give only the chance of being sampled. If not, nothing is conditioned.
    """

    z: Array
    portion: Array
    selection: bool = eqx.field(static=True)


class Arguments(NamedTuple):
    """Of one row, or of all.

    Attributes:
        anchors: For an accelerated family, the points of the time axis that the series are about.
        node: None for the curve that a frailty's law predicts.
    """

    inputs: list[Array]
    seen: Row
    anchors: list[Array]
    node: Node | None = None


class RowFunction(Module):
    """A family and a response together.

    Attributes:
        linked: Whether each further parameter's input is a predictor, and not the value itself.
        count: The number of the response's times.
        hazards: Those of them, by position, at which the hazard is read.
    """

    family: Family
    response: Response
    axis: TimeAxis
    linked: Bool[Array, " further"]
    further: tuple[Further, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)
    hazards: tuple[int, ...] = eqx.field(static=True)
    frailty: Law | None = None

    @property
    def readings(self) -> list[Reading]:
        if self.family.baseline is None:
            return []
        depth = 1 + 2 * self.family._accelerates
        orders = (range(depth + (time in self.hazards)) for time in range(self.count))
        return [Reading(time, order) for time, each in enumerate(orders) for order in each]

    @property
    def predictors(self) -> list[str | None]:
        """The inputs after the readings: None for eta, and the further parameters by name."""
        eta = [] if self.family._eta_joins_baseline else [None]
        return [*eta, *(further.name for further in self.further)]

    def values(self, rows: Arguments) -> PerRow:
        if is_direct():
            return self.first_order(rows)[0]
        return jax.vmap(self._one)(rows)

    def first_order(self, rows: Arguments) -> tuple[PerRow, list[PerRow]]:
        """Each row's value, and its derivative in each input."""
        value, *slopes = over_rows(_first_order, self, rows)
        return value, slopes

    def second_order(
        self, rows: Arguments, weights: PerRow
    ) -> tuple[PerRow, list[PerRow], list[list[PerRow]]]:
        """As `row_derivatives` gives them."""
        flat = iter(over_rows(_second_order, self, (rows, weights)))
        value, slopes = next(flat), [next(flat) for _ in rows.inputs]
        return value, slopes, [[next(flat) for _ in range(k + 1)] for k in range(len(slopes))]

    def usable(self, time: Array) -> Array:
        """The time itself, or in place of 0 and infinity one that is harmless."""
        return xp.where((time <= 0) | (time == xp.inf), self.axis.reference, time)

    def accelerated(self, times: list[PerRow], eta: PerRow) -> list[PerRow]:
        return over_rows(_accelerated, self.family, (times, eta))

    def _one(self, row: Arguments, curve: "_Curve | None" = None) -> Scalar:
        curve = curve or _Curve(self, row)
        if row.node is None or self.frailty is None:
            return self._loglik(row, curve)
        weight = self.frailty.log_weight(row.node.z, curve.variance)
        value = row.node.portion * weight + self.response._log_selection(row.seen, curve)
        return value if row.node.selection else value + self._loglik(row, curve)

    def _loglik(self, row: Arguments, curve: "_Curve") -> Scalar:
        try:
            return _scalar(self.response.loglik, row.seen, curve, **curve.further(False))
        except KeyError as error:
            method = f"{type(self.response).__name__}.loglik"
            raise unknown_column(method, error, self.response) from error

    def reads_hazard(self, seen: Row) -> bool:
        """Whether the response asks its curve for a hazard, which `hazards` must allow for now."""
        asked: list[str] = []

        def run() -> None:
            inputs = [jnp.ones(()) for _ in (*self.readings, *self.predictors)]
            row = {name: jnp.ones((), column.dtype) for name, column in seen.items()}
            arguments = Arguments(inputs, row, [jnp.ones(())] * self.count)
            curve = _Curve(self, arguments)
            self._one(arguments, curve)
            asked.extend(vars(curve).keys() & {"log_hazard", "hazard"})

        with using(jnp):
            jax.eval_shape(run)
        return bool(asked)


class _Curve:
    """One row's curve. Only what the response asks for is worked out."""

    def __init__(self, function: RowFunction, row: Arguments) -> None:
        self._function, self._anchors = function, row.anchors
        self._inputs = dict(
            zip([*function.readings, *function.predictors], row.inputs, strict=True)
        )
        self._times = times_of(function.response, row.seen)
        self._zero = jnp.zeros_like(row.inputs[0])
        self._eta = self._inputs.get(None, self._zero)
        self._family = function.family
        if (law := function.frailty) is not None:
            if row.node is None:
                self._family = law.predicted(self._family, self.variance)
            else:
                self._family = law.at_node(self._family, row.node.z, self.variance)

    @property
    def variance(self) -> Scalar:
        return self._inputs[VARIANCE.name]

    def further(self, of_family: bool) -> dict[str, Scalar]:
        values = {}
        for further, linked in zip(self._function.further, self._function.linked, strict=True):
            if further.of_family == of_family and further != VARIANCE:
                given = self._inputs[further.name]
                value = further.from_predictor(jnp.where(linked, given, 0))
                values[further.name] = jnp.where(linked, value, given)
        return values

    @functools.cached_property
    def log_survival(self) -> Float[Array, " times"]:
        values, method = [], self._family.log_survival
        for position, time in enumerate(self._times):
            at, baseline, _ = self._baseline(position)
            value = _scalar(method, at, baseline, self._eta, **self.further(True))
            values.append(jnp.where(time <= 0, 0, jnp.where(time == jnp.inf, -jnp.inf, value)))
        return jnp.stack(values)

    @functools.cached_property
    def log_hazard(self) -> Float[Array, " times"]:
        return self._with_slope(self._family.log_hazard)

    @functools.cached_property
    def hazard(self) -> Float[Array, " times"]:
        return self._with_slope(self._family._hazard)

    def _with_slope(self, method: Callable) -> Float[Array, " times"]:
        values = [self._zero + jnp.nan] * len(self._times)
        for position in self._function.hazards:
            arguments = *self._baseline(position), self._eta
            values[position] = _scalar(method, *arguments, **self.further(True))
        return jnp.stack(values)

    def _baseline(self, position: int) -> tuple[Scalar, Scalar, Scalar]:
        """A usable time, the baseline there, and its slope in time."""
        function, zero = self._function, self._zero
        time = function.usable(self._times[position]).astype(zero.dtype)
        series = [self._inputs.get(Reading(position, order), zero) for order in range(4)]
        if not function.family._accelerates:
            return time, series[0], series[1] * function.axis.slope(time)

        def baseline(time: Scalar) -> Scalar:
            read = function.family.baseline_time(time, self._eta)
            shift = function.axis(read) - self._anchors[position]
            return series[0] + shift * (series[1] + shift / 2 * (series[2] + shift / 3 * series[3]))

        value, slope = jax.jvp(baseline, (time,), (jnp.ones_like(time),))
        return time, value, slope


def _scalar(method: Callable, *args: object, **further: Scalar) -> Scalar:
    """Calls a method of a family or a response, and names what is wrong with it."""
    name = f"{type(getattr(method, '__self__', None)).__name__}.{method.__name__}"
    try:
        inspect.signature(method).bind(*args, **further)
    except TypeError as error:
        raise TypeError(
            f"{name} must take {len(args)} arguments and then, by name, the parameters that start "
            f"declares: {list(further) or 'none'}. Here: {error}."
        ) from None
    try:
        value = method(*args, **further)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} is traced by JAX, so it cannot use NumPy, math, float() or `if` on its "
            "arguments. Use jax.numpy, and jnp.where in place of `if`."
        ) from error
    if not eqx.is_array_like(value) or jnp.ndim(value):
        found = f"shape {jnp.shape(value)}" if eqx.is_array(value) else type(value).__name__
        raise TypeError(f"{name} must return one number, for one row and time, not {found}.")
    return jnp.asarray(value, float)


def _first_order(function: RowFunction, rows: Arguments) -> list[PerRow]:
    values, pull = jax.vjp(lambda x: function.values(rows._replace(inputs=x)), rows.inputs)
    return [values, *pull(jnp.ones_like(values))[0]]


def _second_order(function: RowFunction, weighted: tuple[Arguments, PerRow]) -> list[PerRow]:
    rows, weights = weighted

    def values(inputs: list[PerRow]) -> PerRow:
        return function.values(rows._replace(inputs=inputs))

    return jax.tree.leaves(row_derivatives(values, rows.inputs, weights))


def _accelerated(family: Family, rows: tuple[list[PerRow], PerRow]) -> list[PerRow]:
    read = jax.vmap(functools.partial(_scalar, family.baseline_time))
    return [read(time, rows[1]) for time in rows[0]]
