"""The log-likelihood of each unit in a block, as a JAX function of the curves' inputs.

The inputs are the parameters that all rows share, and the predictors of each row's periods. JAX
gives every derivative in those. On the direct route only this is compiled.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.functions import weigh
from jaxsurv._likelihood.form import Form
from jaxsurv._likelihood.paths import PathCurve, Periods, Predictors
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.frailty import VARIANCE, Law
from jaxsurv._models.responses.base import Response, Row, called
from jaxsurv._models.responses.curve import Curve
from jaxsurv._models.responses.declarations import curves_of, log_sampled, times_in
from jaxsurv._numerics.pytrees import Module
from jaxsurv._numerics.quadrature import Integrand, Rule, integrating_by, log_expectation, posterior

ByUnit = Float[Array, " units"]


class Block(NamedTuple):
    """The data of some units. Each array has a leading axis of units, and in a unit one of rows.

    Attributes:
        cluster, counts: With a frailty, each unit's cluster and its frequency there.
    """

    seen: Row
    periods: Periods
    cluster: Int[Array, " units"]
    counts: ByUnit


class Inputs(NamedTuple):
    """The coordinates of the shared parameters, and each curve's predictors in each period."""

    shared: Point
    predictors: list[Predictors]


class UnitFunction(Module):
    """A response with its curves, and perhaps a frailty that wraps it.

    Attributes:
        selects: Whether the response is conditional on being sampled.
    """

    forms: tuple[Form, ...]
    response: Response
    frailty: Law | None
    rule: Rule
    selects: bool = eqx.field(static=True)

    def __call__(self, params: PyTree, predictors: list[Predictors], block: Block) -> ByUnit:
        """With a frailty, a cluster's log-likelihood is shared among its units.

        It is `log E[prod L_i P_i] - log E[prod P_i]`, where `P_i` is the chance that unit `i` is
        sampled, given the frailty (van den Berg and Drepper, 2016).
        """
        if self.frailty is None:
            return self._each(self._loglik, params, predictors, block, None)
        shape = block.counts.shape
        with integrating_by(self.rule):
            total = log_expectation(self.of_clusters(params, predictors, block), shape)
            if self.selects:
                sampled = self.of_clusters(params, predictors, block, self._log_sampled)
                total -= log_expectation(sampled, shape)
        sizes = jax.ops.segment_sum(block.counts, block.cluster, shape[0])
        return (total / jnp.where(sizes > 0, sizes, 1))[block.cluster]

    def of_clusters(
        self,
        params: PyTree,
        predictors: list[Predictors],
        block: Block,
        method: Callable | None = None,
    ) -> Integrand:
        """From each cluster's `z` to the log of its chance; by default, of all that was seen."""

        def given(frailties: ByUnit) -> ByUnit:
            own = frailties[block.cluster]
            each = self._each(method or self._log_chance, params, predictors, block, own)
            return jax.ops.segment_sum(weigh(each, block.counts), block.cluster, each.size)

        assert self.frailty is not None
        return self.frailty.in_z(given, params[VARIANCE.name])

    def _each(
        self,
        method: Callable,
        params: PyTree,
        predictors: list[Predictors],
        block: Block,
        frailties: ByUnit | None,
    ) -> ByUnit:
        def one(
            seen: Row, periods: Periods, predictors: list[Predictors], frailty: Scalar
        ) -> Scalar:
            names = curves_of(self.response) or [None] * len(self.forms)
            curves = [
                PathCurve(form, params, periods, own, times_in(self.response, seen, name))
                for form, own, name in zip(self.forms, predictors, names, strict=True)
            ]
            further, corners = curves[0].of_response(), _corners(curves)
            if self.frailty is not None:
                curves = [self.frailty.given(curve, frailty) for curve in curves]  # type: ignore[misc]
            with integrating_by(replace(self.rule, corners=corners)):
                return method(seen, curves, further)

        return jax.vmap(one)(block.seen, block.periods, predictors, frailties)  # type: ignore[arg-type]

    def _loglik(self, seen: Row, curves: Sequence[Curve], further: dict[str, Scalar]) -> Scalar:
        return called(self.response.loglik, seen, *curves, **further)

    def _log_sampled(self, seen: Row, curves: Sequence[Curve], further: dict) -> Scalar:
        return log_sampled(self.response, seen, curves, further)

    def _log_chance(self, *unit: PyTree) -> Scalar:
        return self._loglik(*unit) + (self._log_sampled(*unit) if self.selects else 0)


def posteriors(
    function: UnitFunction,
    arguments: tuple[PyTree, Array],
    predictors: list[Predictors],
    block: Block,
) -> Float[Array, "units 2+k"]:
    """The mean, the SD and some quantiles of each unit's frailty, given its cluster's rows."""
    params, levels = arguments
    assert function.frailty is not None
    with integrating_by(function.rule):
        z, terms = posterior(function.of_clusters(params, predictors, block), block.counts.shape)

    def summary(values: Array, shares: Array) -> Array:
        mean, passed = shares @ values, jnp.cumsum(shares) - shares / 2
        spread = jnp.sqrt(shares @ (values - mean) ** 2)
        return jnp.append(jnp.stack([mean, spread]), jnp.interp(levels, passed, values))

    values = function.frailty.value(z, params[VARIANCE.name])
    return jax.vmap(summary, 1)(values, jax.nn.softmax(terms, axis=0))[block.cluster]


def _corners(curves: list[PathCurve]) -> Float[Array, " corners"] | None:
    """Curves that are stacked share their knots, and all share the times of change."""
    knots = {(curve.key, curve.corners.size): curve.corners for curve in curves}
    corners = jnp.concatenate([curves[0].changes, *knots.values()])
    return jnp.sort(corners) if corners.size else None


class Expanded(NamedTuple):
    """Each unit's value, and the gradient of their weighted sum; and the slopes of both."""

    values: ByUnit
    gradient: Inputs
    slopes: tuple[Float[Array, "directions units"], Inputs] | None


def expand(
    function: UnitFunction,
    chart: Chart,
    block: Block,
    weights: ByUnit,
    inputs: Inputs,
    directions: Inputs | None,
    count: Int[Array, ""],
) -> Expanded:
    """The slopes are along the first `count` of a stack of directions; the others' are zero.

    So one compiled program serves any number of parameters, at a cost in proportion to it.
    """

    def total(inputs: Inputs) -> tuple[Scalar, ByUnit]:
        values = function(chart(inputs.shared), inputs.predictors, block)
        return jnp.sum(weigh(values, weights)), values

    def both(inputs: Inputs) -> tuple[ByUnit, Inputs]:
        return jax.grad(total, has_aux=True)(inputs)[::-1]

    if directions is None:
        return Expanded(*both(inputs), None)
    found, along = jax.linearize(both, inputs)

    # Taken one at a time: across a batch of directions, XLA works out shared values over again.
    def one(numbered: tuple[Array, Inputs]) -> tuple[Array, Inputs]:
        number, direction = numbered
        return jax.lax.cond(
            number < count, along, lambda _: jax.tree.map(jnp.zeros_like, found), direction
        )

    slopes = jax.lax.map(one, (jnp.arange(len(directions.shared)), directions))
    return Expanded(found[0], found[1], slopes)
