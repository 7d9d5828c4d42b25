"""A row's log-likelihood as a function of a few numbers. On the direct route only this is compiled.

The numbers, a row's *inputs*, are the baseline where the response reads the curve, and then the
predictors. A hazard needs the baseline's slope too. An accelerated family reads the baseline at a
time that moves with eta, so there the inputs are its Taylor series about the present time.
"""

import functools
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsurv._compile.direct import over_rows
from jaxsurv._engine.functions import row_derivatives
from jaxsurv._engine.jacobians import PerRow
from jaxsurv._models.baselines.base import TimeAxis
from jaxsurv._models.families.base import Family, Scalar, accelerates
from jaxsurv._models.further import Further
from jaxsurv._models.responses.base import Response, Row, called, rate_of, times_of
from jaxsurv._models.responses.curve import Curve, Quantity, with_limits
from jaxsurv._numerics.arrays import is_direct
from jaxsurv._numerics.pytrees import Module


class Reading(NamedTuple):
    """An input that is the baseline, or a derivative of it, at one of the response's times."""

    time: int
    order: int


class Arguments(NamedTuple):
    """Of one row, or of all.

    Attributes:
        anchors: For an accelerated family, the points of the time axis that the series are about.
    """

    inputs: list[Array]
    seen: Row
    anchors: list[Array]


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

    @property
    def readings(self) -> list[Reading]:
        if self.family.baseline is None:
            return []
        depth = 1 + 2 * accelerates(self.family)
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

    def _one(self, row: Arguments) -> Scalar:
        curve = _CurveOfInputs(self, row)
        return called(self.response.loglik, row.seen, curve, **curve.further(False))


class _CurveOfInputs(Curve):
    """One row's curve at its declared times, which is all that a plain response reads."""

    def __init__(self, function: RowFunction, row: Arguments) -> None:
        super().__init__(times_of(function.response, row.seen))
        self._function, self._anchors = function, row.anchors
        self._inputs = dict(
            zip([*function.readings, *function.predictors], row.inputs, strict=True)
        )
        self._zero = jnp.zeros_like(row.inputs[0])
        self._eta = self._inputs.get(None, self._zero)

    def further(self, of_family: bool) -> dict[str, Scalar]:
        values = {}
        for further, linked in zip(self._function.further, self._function.linked, strict=True):
            if further.of_family == of_family:
                given = self._inputs[further.name]
                value = further.from_predictor(jnp.where(linked, given, 0))
                values[further.name] = jnp.where(linked, value, given)
        return values

    def _at_declared(self, position: int, quantity: Quantity) -> Scalar:
        family, (time, baseline, slope) = self._function.family, self._baseline(position)
        if quantity == "log_survival":
            value = called(family.log_survival, time, baseline, self._eta, **self.further(True))
            return with_limits(value, self._times[position])
        return rate_of(family, quantity, time, baseline, slope, self._eta, **self.further(True))

    def _elsewhere(self, *_: object) -> NoReturn:
        raise TypeError(
            f"{type(self._function.response).__name__}.loglik reads its curve in another way each "
            "time that it is traced. It must be a pure function of its arguments."
        )

    shifted = scaled = _at_any = _elsewhere  # type: ignore[assignment]

    def _baseline(self, position: int) -> tuple[Scalar, Scalar, Scalar]:
        """A usable time, the baseline there, and its slope in time."""
        function, zero = self._function, self._zero
        time = function.axis.usable(self._times[position]).astype(zero.dtype)
        series = [self._inputs.get(Reading(position, order), zero) for order in range(4)]
        if not accelerates(function.family):
            return time, series[0], series[1] * function.axis.slope(time)

        def baseline(time: Scalar) -> Scalar:
            read = function.family.baseline_time(time, self._eta)
            shift = function.axis(read) - self._anchors[position]
            return series[0] + shift * (series[1] + shift / 2 * (series[2] + shift / 3 * series[3]))

        value, slope = jax.jvp(baseline, (time,), (jnp.ones_like(time),))
        return time, value, slope


def _first_order(function: RowFunction, rows: Arguments) -> list[PerRow]:
    values, pull = jax.vjp(lambda x: function.values(rows._replace(inputs=x)), rows.inputs)
    return [values, *pull(jnp.ones_like(values))[0]]


def _second_order(function: RowFunction, weighted: tuple[Arguments, PerRow]) -> list[PerRow]:
    rows, weights = weighted

    def values(inputs: list[PerRow]) -> PerRow:
        return function.values(rows._replace(inputs=inputs))

    return jax.tree.leaves(row_derivatives(values, rows.inputs, weights))


def accelerated(family: Family, times: list[PerRow], eta: PerRow) -> list[PerRow]:
    """The times at which the baseline is read."""
    return over_rows(_accelerated, family, (times, eta))


def _accelerated(family: Family, rows: tuple[list[PerRow], PerRow]) -> list[PerRow]:
    read = jax.vmap(functools.partial(called, family.baseline_time))
    return [read(time, rows[1]) for time in rows[0]]
