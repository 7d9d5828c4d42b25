"""The variance of a step curve's log cumulative hazard, from the information at the fit.

The levels are taken to have a tridiagonal information, as they have when times are exact. Nothing
here is traced.
"""

import itertools
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, PyTree

from jaxsurv._engine.chart import Chart
from jaxsurv._models.data import Covariates
from jaxsurv._models.fitted import Surface
from jaxsurv._models.step.curves import Blocks, Jumps, StepCurves, Vector
from jaxsurv._models.step.indexing import following, positions, previous
from jaxsurv._models.step.likelihood import slopes_of
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.running import least_ahead

# The blocks on either side of a time that show whether its support is sparse.
_NEIGHBOURS = 4


class Cells(NamedTuple):
    """Each row's curve at each time."""

    eta: Surface
    stratum: Blocks
    time: Surface
    since: Surface  # no earlier than the first time from which survival is identified
    estimate: Surface  # of the cumulative hazard
    seen: Surface  # the part of it that comes before any wall
    walled: Bool[Array, "rows times"]
    baseline_variance: Surface  # of log(seen)
    terms_variance: Surface
    regularity: Surface  # 1 where every candidate nearby has mass, and near 0 where few do


def cells_at(
    fitted: StepCurves,
    params: PyTree,
    root: PyTree,
    times: Array,
    covariates: Covariates,
    given: Array,
) -> Cells:
    """`root` is a tree like the parameters with a leading axis, or None if they are known."""
    jumps = fitted.jumps
    estimate = -fitted.log_survival(params, times, covariates, given)
    eta, stratum, time, since = fitted._query(params, times, covariates, given)
    start, end = jumps.find(stratum, since), jumps.find(stratum, time)
    eta, time, since = xp.broadcast_arrays(eta, time, since)
    unentered = following(jumps.wall & ~jumps.fatal & (jumps.opens == 0))[start]
    start = xp.broadcast_to(start + unentered, eta.shape)
    end, size = xp.maximum(end, start), jumps.wall.size
    last = least_ahead(xp.where(following(jumps.wall, True), positions(size), size))
    reached = xp.minimum(end, last[start])
    blocks = xp.stack([start, reached])

    hazard = fitted.scale.hazard(jumps.levels, blocks, eta)
    seen = hazard.value[1] - hazard.value[0]
    before, after = contrast = xp.where(jumps.wall[blocks], 0, hazard.level) / seen
    variance, decay = _level_covariance(jumps)
    covariance = variance[reached] * xp.exp(decay[reached] - decay[start])
    of_baseline = xp.sum(contrast**2 * variance[blocks], axis=0) - 2 * before * after * covariance

    of_terms, by_eta = xp.zeros_like(seen), (hazard.eta[1] - hazard.eta[0]) / seen
    if root is not None and fitted.point.size:
        chart = Chart(fitted.predictor.start(), fitted.predictor.scale())
        moves = _as_moves(chart, fitted.point, root)
        slopes = slopes_of(fitted.predictor.terms, chart, fitted.point, covariates)
        shifts = moves @ (slopes - fitted.centre[:, None])
        for shift, follow in zip(shifts, moves @ jumps.follow.T, strict=True):
            change = by_eta * shift[:, None] + before * follow[start] - after * follow[reached]
            of_terms += change**2
    return Cells(
        eta=eta,
        stratum=jumps.stratum[start],
        time=time,
        since=xp.where(unentered, xp.maximum(since, jumps.closes[start]), since),
        estimate=estimate,
        seen=seen,
        walled=reached < end,
        baseline_variance=xp.where(seen > 0, of_baseline, 0),
        terms_variance=xp.where(seen > 0, of_terms, 0),
        regularity=_regularity(jumps)[end],
    )


def _level_covariance(jumps: Jumps) -> tuple[Vector, Vector]:
    """With the terms known, that of levels `j <= k` is `variance[k] exp(decay[k] - decay[j])`."""

    def pivots(diagonal: Vector, beside: Vector) -> Vector:
        entries = zip(diagonal, beside**2, strict=True)
        found = itertools.accumulate(entries, lambda last, x: x[0] - x[1] / last, initial=1.0)
        return xp.array(list(found)[1:])

    forward = pivots(jumps.diagonal, jumps.below)
    backward = pivots(jumps.diagonal[::-1], following(jumps.below)[::-1])[::-1]
    variance = xp.where(jumps.wall, 0, 1 / (forward + backward - jumps.diagonal))
    ratio = xp.maximum(-jumps.below / previous(forward, 1), xp.finfo(float).eps)
    return variance, xp.cumsum(xp.log(ratio))


def _as_moves(chart: Chart, point: Array, root: PyTree) -> Float[Array, "r p"]:
    """A stack of changes in the parameters, in the chart's coordinates."""
    jacobian, flat = (
        xp.concatenate([x.reshape(len(x), x[0].size) for x in jax.tree.leaves(tree)], axis=1)
        for tree in (chart.push(point, xp.eye(point.size)), root)
    )
    unit = 1 / xp.linalg.norm(jacobian, axis=0).clip(min=xp.finfo(float).tiny ** 0.5)
    return (flat * unit) @ xp.linalg.pinv(jacobian * unit)


def _regularity(jumps: Jumps) -> Vector:
    size = jumps.wall.size
    near = xp.clip(positions(size) + xp.arange(-_NEIGHBOURS, _NEIGHBOURS)[:, None] + 1, 1, size - 1)
    own = (jumps.stratum[near] == jumps.stratum) & (jumps.stratum[near - 1] == jumps.stratum)
    candidates = own * (jumps.candidate[near] - jumps.candidate[near - 1])
    count, exact = own.sum(axis=0), (own & (jumps.opens == jumps.closes)[near]).sum(axis=0)
    return xp.maximum(count / candidates.sum(axis=0), exact / count)
