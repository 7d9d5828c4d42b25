"""The variance of a step curve's log cumulative hazard, from the information at the fit."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxsurv._engine.chart import Chart
from jaxsurv._engine.compiling import jit_summary
from jaxsurv._models.data import Covariates
from jaxsurv._models.step.curves import StepCurves, Vector
from jaxsurv._models.step.indexing import following, positions, previous, take
from jaxsurv._models.step.likelihood import Scalar
from jaxsurv._numerics.pytrees import Module
from jaxsurv._numerics.running import least_ahead, running_sum

# The blocks on either side of a time that show whether its support is sparse.
_NEIGHBOURS = 4


class Spread(Module):
    """The covariance of a fit, in a form that gives any variance in a few operations.

    The levels are taken to have a tridiagonal information, as they have when times are exact.

    Attributes:
        variance: Of each level, with the terms known.
        decay: The covariance of levels `j <= k` is `variance[k] * exp(decay[k] - decay[j])`.
        last: The last block of each one's period.
        root: Of the covariance of the terms' coordinates.
    """

    fitted: StepCurves
    variance: Vector
    decay: Vector
    last: Array
    root: Float[Array, "r p"]


class Cell(NamedTuple):
    """One row's curve at one time."""

    eta: Scalar
    stratum: Array
    since: Scalar  # no earlier than the first time from which survival is identified
    estimate: Scalar  # of the cumulative hazard
    seen: Scalar  # the part of it that comes before any wall
    walled: Bool[Array, ""]
    baseline_variance: Scalar  # of log(seen)
    terms_variance: Scalar
    regularity: Scalar  # 1 where every candidate nearby has mass, and near 0 where few do


@jit_summary
def spread_of(fitted: StepCurves, root: PyTree) -> Spread:
    """`root` is a tree like the parameters with a leading axis, or None if they are known."""
    jumps, point = fitted.jumps, fitted.point

    def pivot(last: Scalar, entries: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        last = entries[0] - entries[1] ** 2 / last
        return last, last

    one, above = jnp.ones((), point.dtype), following(jumps.below)
    forward = jax.lax.scan(pivot, one, (jumps.diagonal, jumps.below))[1]
    backward = jax.lax.scan(pivot, one, (jumps.diagonal, above), reverse=True)[1]
    variance = jnp.where(jumps.wall, 0, 1 / (forward + backward - jumps.diagonal))
    ratio = jnp.maximum(-jumps.below / previous(forward, 1), jnp.finfo(point.dtype).eps)
    size = variance.size
    last = least_ahead(jnp.where(following(jumps.wall, True), positions(size), size))

    coordinates = jnp.zeros((0, point.size), point.dtype)
    if root is not None and point.size:
        chart = _chart(fitted)
        jacobian = jax.jacfwd(lambda x: ravel_pytree(eqx.filter(chart(x), eqx.is_array))[0])(point)
        flat = jax.vmap(lambda row: ravel_pytree(row)[0])(root)
        unit = 1 / jnp.linalg.norm(jacobian, axis=1).clip(min=jnp.finfo(point.dtype).tiny ** 0.5)
        coordinates = jnp.linalg.lstsq(jacobian * unit[:, None], (flat * unit).T)[0].T
    return Spread(fitted, variance, running_sum(jnp.log(ratio)), last, coordinates)


def cell_at(query: tuple[Scalar, Scalar, Covariates], spread: Spread, params: PyTree) -> Cell:
    """At one time, given survival to another, for one row's covariates."""
    time, since, covariates = query
    covariates = {name: x[None] for name, x in covariates.items()}
    fitted, jumps = spread.fitted, spread.fitted.jumps
    eta, stratum = (x[0, 0] for x in fitted._query(params, time, covariates, since)[:2])
    start, end = jumps.find(stratum, jnp.stack([since, time]))
    unentered = following(jumps.wall & ~jumps.fatal & (jumps.opens == 0))[start]
    start += unentered
    end = jnp.maximum(end, start)
    reached = jnp.minimum(end, spread.last[start])
    blocks = jnp.stack([start, reached])

    hazard = fitted.scale.hazard(take(jumps.levels, blocks), jnp.arange(2), eta)
    seen = hazard.value[1] - hazard.value[0]
    before, after = contrast = jnp.where(take(jumps.wall, blocks), 0, hazard.level) / seen
    variance = take(spread.variance, blocks)
    covariance = variance[1] * jnp.exp(spread.decay[reached] - spread.decay[start])
    chart = _chart(fitted)
    slope = jax.grad(lambda x: fitted.predictor(chart(x), covariates)[0])(fitted.point)
    follow = take(jumps.follow, blocks)
    gradient = (
        (hazard.eta[1] - hazard.eta[0]) / seen * (slope - fitted.centre)
        + before * follow[0]
        - after * follow[1]
    )

    near = jnp.clip(end + jnp.arange(-_NEIGHBOURS, _NEIGHBOURS) + 1, 1, jumps.wall.size - 1)
    own = (take(jumps.stratum, near) == stratum) & (take(jumps.stratum, near - 1) == stratum)
    candidates = take(jumps.candidate, near) - take(jumps.candidate, near - 1)
    exact = take(jumps.opens == jumps.closes, near)
    regularity = jnp.maximum(
        jnp.sum(own) / jnp.sum(own * candidates), jnp.sum(own & exact) / jnp.sum(own)
    )
    return Cell(
        eta=eta,
        stratum=stratum.astype(jnp.int32),
        since=jnp.where(unentered, jnp.maximum(since, jumps.closes[start]), since),
        estimate=-fitted.log_survival(params, time, covariates, since)[0, 0],
        seen=seen,
        walled=reached < end,
        baseline_variance=jnp.where(
            seen > 0, contrast**2 @ variance - 2 * before * after * covariance, 0
        ),
        terms_variance=jnp.where(seen > 0, jnp.sum((spread.root @ gradient) ** 2), 0),
        regularity=regularity.astype(eta.dtype),
    )


def _chart(fitted: StepCurves) -> Chart:
    return Chart(fitted.predictor.start(), fitted.predictor.scale())
