"""Each unit's scores for changes in the shapes of its curves, whatever its likelihood.

A curve's log cumulative hazard gains a broken line in log time, and JAX differentiates in the
line's heights, at 0.
"""

from collections.abc import Sequence
from dataclasses import fields

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._engine.chart import Point
from jaxsurv._engine.functions import weigh
from jaxsurv._likelihood.paths import Predictors
from jaxsurv._likelihood.unit import Block, UnitFunction
from jaxsurv._likelihood.unit_likelihood import UnitLikelihood
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.responses.base import Row
from jaxsurv._models.responses.curve import Curve, Quantity

Knots = Float[Array, " knots"]

_HEIGHTS = "/heights"  # among a unit's columns


def shape_scores(
    likelihood: UnitLikelihood, point: Point, knots: Knots
) -> Float[Array, "n curves knots"]:
    """In each unit's first row, for a weight of 1. The knots are in log time."""
    arguments = (likelihood.chart(point), knots), likelihood.predictors(point)
    return likelihood.by_unit(_scores, *arguments)


def _scores(
    function: UnitFunction,
    arguments: tuple[PyTree, Knots],
    predictors: list[Predictors],
    block: Block,
) -> Float[Array, "units curves knots"]:
    params, knots = arguments
    bending = _Bending(**{x.name: getattr(function, x.name) for x in fields(function)}, knots=knots)

    def total(heights: Array) -> Scalar:
        bent = block._replace(seen=block.seen | {_HEIGHTS: heights})
        return jnp.sum(weigh(bending(params, predictors, bent), block.counts))

    own = len(function.forms), knots.size
    slopes = jax.grad(total)(jnp.zeros((*block.periods.starts.shape[:-1], *own)))
    counts = jnp.where(block.counts > 0, block.counts, 1)
    return slopes.reshape(counts.size, -1, *own).sum(axis=1) / counts[:, None, None]


class _Bending(UnitFunction):
    knots: Knots

    def _loglik(self, seen: Row, curves: Sequence[Curve], further: dict[str, Scalar]) -> Scalar:
        return super()._loglik(*self._bent(seen, curves), further)

    def _log_sampled(self, seen: Row, curves: Sequence[Curve], further: dict) -> Scalar:
        return super()._log_sampled(*self._bent(seen, curves), further)

    def _bent(self, seen: Row, curves: Sequence[Curve]) -> tuple[Row, list[Curve]]:
        """A unit's rows share the heights of its first."""
        seen = dict(seen)
        heights = seen.pop(_HEIGHTS).reshape(-1, len(curves), self.knots.size)[0]
        return seen, [_Bent(x, self.knots, own) for x, own in zip(curves, heights, strict=True)]


class _Bent(Curve):
    """It is right to first order in the heights."""

    def __init__(self, curve: Curve, knots: Knots, heights: Knots) -> None:
        super().__init__(curve._times)
        self._curve, self._knots, self._heights = curve, knots, heights

    def shifted(self, z: ArrayLike) -> Curve:
        return _Bent(self._curve.shifted(z), self._knots, self._heights)

    def scaled(self, factor: ArrayLike) -> Curve:
        return _Bent(self._curve.scaled(factor), self._knots, self._heights)

    def _at_any(self, time: Array, quantity: Quantity) -> Array:
        plain, usable = self._curve.at(time), jnp.where((time > 0) & (time < jnp.inf), time, 1)
        bend, slope = jax.jvp(self._line, (usable,), (jnp.ones_like(usable),))
        cumulative = jnp.where(jnp.isfinite(plain.log_survival), -plain.log_survival, 0)
        if quantity == "log_survival":
            return plain.log_survival - cumulative * bend
        if quantity == "hazard":
            return plain.hazard * (1 + bend) + cumulative * slope
        ratio = jnp.where(plain.hazard > 0, cumulative / plain.hazard, 0)
        return plain.log_hazard + bend + ratio * slope

    def _line(self, time: Array) -> Array:
        return jnp.interp(jnp.log(time), self._knots, self._heights)
