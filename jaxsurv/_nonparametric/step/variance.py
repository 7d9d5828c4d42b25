"""The delta method for a step curve's cumulative hazard. Nothing here is traced."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsurv._engine.chart import Chart
from jaxsurv._models.data import Covariates
from jaxsurv._models.fitted import Surface
from jaxsurv._nonparametric.step.curves import Blocks, Jumps, StepCurves, Vector
from jaxsurv._nonparametric.step.levels import LevelErrors
from jaxsurv._nonparametric.step.likelihood import slopes_of
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.indexing import following, positions
from jaxsurv._numerics.running import least_ahead

# The blocks on either side of a time that show whether its support is sparse.
_NEIGHBOURS = 4


class RowCurves(NamedTuple):
    """Each row's curve at each time."""

    eta: Surface
    stratum: Blocks
    time: Surface
    since: Surface  # no earlier than the first time from which survival is identified
    estimate: Surface  # of the cumulative hazard
    seen: Surface  # the part of it that comes before any restart
    restarted: Bool[Array, "rows times"]
    baseline_variance: Surface  # of log(seen)
    terms_variance: Surface
    regularity: Surface  # 1 where every candidate nearby has mass, and near 0 where few do


class LinearHazard(NamedTuple):
    """Each row's cumulative hazard at each time, to first order in the levels and the terms.

    The first fields are those of `RowCurves`.

    Attributes:
        blocks: The two whose levels make up `seen`.
        by_level, by_eta: Its derivatives.
        shifts, follows: Along a root of the terms' covariance, how eta rises and the levels fall.
    """

    eta: Surface
    stratum: Blocks
    time: Surface
    since: Surface
    estimate: Surface
    seen: Surface
    restarted: Bool[Array, "rows times"]
    blocks: Int[Array, "2 rows times"]
    by_level: Float[Array, "2 rows times"]
    by_eta: Surface
    shifts: Float[Array, "r rows"]
    follows: Float[Array, "r blocks"]

    @classmethod
    def of(
        cls,
        fitted: StepCurves,
        params: PyTree,
        root: PyTree,
        times: Array,
        covariates: Covariates,
        given: Array,
    ) -> "LinearHazard":
        """`root` is a tree like the parameters with a leading axis, or None if they are known."""
        jumps = fitted.jumps
        estimate = -fitted.log_survival(params, times, covariates, given)
        eta, stratum, time, since = fitted._query(params, times, covariates, given)
        start, end = jumps.find(stratum, since), jumps.find(stratum, time)
        eta, time, since = xp.broadcast_arrays(eta, time, since)
        unentered = following(jumps.restart & ~jumps.fatal & (jumps.opens == 0))[start]
        start = xp.broadcast_to(start + unentered, eta.shape)
        end, size = xp.maximum(end, start), jumps.restart.size
        last = least_ahead(xp.where(following(jumps.restart, True), positions(size), size))
        reached = xp.minimum(end, last[start])
        blocks = xp.stack([start, reached])
        hazard = fitted.scale.hazard(jumps.levels, blocks, eta)

        shifts, follows = xp.zeros((0, len(eta))), xp.zeros((0, size))
        if root is not None and fitted.point.size:
            chart = Chart(fitted.predictor.start(), fitted.predictor.scale())
            moves = _as_moves(chart, fitted.point, root)
            slopes = slopes_of(fitted.predictor.terms, chart, fitted.point, covariates)
            shifts, follows = moves @ (slopes - fitted.centre[:, None]), moves @ jumps.follow.T
        return cls(
            eta=eta,
            stratum=jumps.stratum[start],
            time=time,
            since=xp.where(unentered, xp.maximum(since, jumps.closes[start]), since),
            estimate=estimate,
            seen=hazard.value[1] - hazard.value[0],
            restarted=reached < end,
            blocks=blocks,
            by_level=xp.where(jumps.restart[blocks], 0, hazard.level) * xp.array([[[-1]], [[1]]]),
            by_eta=hazard.eta[1] - hazard.eta[0],
            shifts=shifts,
            follows=follows,
        )

    def cells(self, jumps: Jumps, errors: LevelErrors) -> RowCurves:
        before, after = self.by_level
        first, last, both = errors.covariances(*np.asarray(self.blocks))
        of_baseline = before**2 * first + after**2 * last + 2 * before * after * both
        of_terms = xp.zeros_like(self.seen)
        for shift, follow in zip(self.shifts, self.follows, strict=True):
            followed = xp.sum(self.by_level * follow[self.blocks], axis=0)
            of_terms += (self.by_eta * shift[:, None] - followed) ** 2
        logs = (xp.where(self.seen > 0, x / self.seen**2, 0) for x in (of_baseline, of_terms))
        end = jumps.find(self.stratum, xp.maximum(self.time, self.since))
        return RowCurves._make([*self[:7], *logs, _regularity(jumps)[end]])

    def area_gradients(self, widths: Float[np.ndarray, "times areas"]) -> np.ndarray:
        """Of each row's survival times `widths`: in the levels, then along the terms' root.

        The shape is `(blocks + r, rows, areas)`.
        """
        rows, size, found = len(self.eta), self.follows.shape[1], []
        for width in widths.T:
            own = np.flatnonzero(width)
            pull = -np.exp(-self.estimate[:, own]) * width[own]
            places = self.blocks[..., own].astype(int) * rows + np.arange(rows)[:, None]
            values = (self.by_level[..., own] * pull).ravel()
            levels = np.bincount(places.ravel(), values, size * rows).reshape(size, rows)
            terms = self.shifts * np.sum(pull * self.by_eta[:, own], axis=1) - self.follows @ levels
            found.append(np.concatenate([levels, terms]))
        return np.stack(found, axis=-1)


def _as_moves(chart: Chart, point: Array, root: PyTree) -> Float[Array, "r p"]:
    """A stack of changes in the parameters, in the chart's coordinates."""
    jacobian, flat = (
        xp.concatenate([x.reshape(len(x), x[0].size) for x in jax.tree.leaves(tree)], axis=1)
        for tree in (chart.push(point, xp.eye(point.size)), root)
    )
    unit = 1 / xp.linalg.norm(jacobian, axis=0).clip(min=xp.finfo(float).tiny ** 0.5)
    return (flat * unit) @ xp.linalg.pinv(jacobian * unit)


def _regularity(jumps: Jumps) -> Vector:
    size = jumps.restart.size
    near = xp.clip(positions(size) + xp.arange(-_NEIGHBOURS, _NEIGHBOURS)[:, None] + 1, 1, size - 1)
    own = (jumps.stratum[near] == jumps.stratum) & (jumps.stratum[near - 1] == jumps.stratum)
    candidates = own * (jumps.candidate[near] - jumps.candidate[near - 1])
    count, exact = own.sum(axis=0), (own & (jumps.opens == jumps.closes)[near]).sum(axis=0)
    return xp.maximum(count / candidates.sum(axis=0), exact / count)
