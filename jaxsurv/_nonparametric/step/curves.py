"""A fitted step baseline: its jumps and its terms, and no rows."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsurv._compile.direct import routed
from jaxsurv._engine.chart import Point
from jaxsurv._models.data import Covariates
from jaxsurv._models.families.links import Link
from jaxsurv._models.fitted import Surface
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.strata import Strata
from jaxsurv._nonparametric.curves import JumpCurves, Support
from jaxsurv._nonparametric.step.scales import Cumulative, Scale
from jaxsurv._numerics.arrays import fori_loop, xp
from jaxsurv._numerics.indexing import following, previous, take
from jaxsurv._numerics.pytrees import Module
from jaxsurv._numerics.running import running_sum

Vector = Float[Array, " blocks"]
Blocks = Int[Array, "rows times"]

# A jump in the cumulative hazard that only a search on its way to infinity makes.
_ENDLESS = 12.0


class Jumps(Module):
    """The baseline's blocks, by stratum and time. Padding has the stratum after the last.

    Attributes:
        opens, closes: The interval within which the baseline rises to the block's level.
        restart: Whether the baseline begins afresh with this block.
        fatal: Whether it is a restart with events in it, so that survival falls to zero.
        candidate: The number of candidates before it.
        diagonal, below, follow: As in `Curvature`.
    """

    stratum: Int[Array, " blocks"]
    opens: Vector
    closes: Vector
    levels: Vector
    restart: Bool[Array, " blocks"]
    fatal: Bool[Array, " blocks"]
    candidate: Int[Array, " blocks"]
    diagonal: Vector
    below: Vector
    follow: Float[Array, "blocks p"]

    @property
    def unseen(self) -> Bool[Array, " blocks"]:
        """Whether nobody was followed in the interval. The time before any entry does not count."""
        return self.restart & ~self.fatal & (self.opens > 0) & (self.opens <= self.closes)

    @property
    def breaks(self) -> Bool[Array, " blocks"]:
        """Whether nobody links the time before the interval to follow-up after it."""
        return (self.fatal | self.unseen) & (following(self.stratum, -1) == self.stratum)

    def find(self, stratum: Array, times: Array) -> Blocks:
        """The last block that has closed by each time."""
        digits = self.closes.size.bit_length()

        def halve(digit: Array, found: Blocks) -> Blocks:
            trial = xp.minimum(found + (1 << (digits - 1 - digit)), self.closes.size - 1)
            own, closed = take(self.stratum, trial), take(self.closes, trial) <= times
            return xp.where((own < stratum) | ((own == stratum) & closed), trial, found)

        times = xp.maximum(times, 0)
        first = xp.zeros(xp.broadcast_shapes(stratum.shape, times.shape), xp.int32)
        return fori_loop(xp.int32(0), digits, halve, first)

    def opened(self, closed: Blocks, times: Array) -> Blocks:
        """The last block whose interval has opened by each time, given the last closed."""
        return closed + (take(following(self.opens, xp.inf), closed) < times)


class StepCurves(JumpCurves):
    """A transformation model with a step baseline.

    Attributes:
        point: The estimate, in the coordinates of the terms' chart.
        offset, centre: The eta to which the levels belong, and how it moves with the point.
        needs_rows: Whether some event is only bracketed, so that a band needs the data.
    """

    scale: Scale
    predictor: Predictor
    strata: Strata | None
    jumps: Jumps
    point: Point
    offset: Float[Array, ""]
    centre: Point
    loglik: Float[Array, ""]
    needs_rows: Bool[Array, ""]
    dof: Float[Array, ""]

    @property
    def _free_jumps(self) -> Array:
        """The baseline's share of `dof`."""
        return (~self.jumps.restart).sum()

    @routed
    def _log_survival(
        self, params: PyTree, times: Array, covariates: Covariates, given: Array
    ) -> Surface:
        eta, stratum, times, since = self._query(params, times, covariates, given)
        start, end = (self.jumps.find(stratum, x) for x in (since, times))
        log_s = self._between(eta, start, end, self.jumps.fatal)
        return xp.where(times == xp.inf, -xp.inf, log_s) + self._unknown(stratum, times)

    @routed
    def _envelope(
        self, params: PyTree, times: Array, covariates: Covariates, given: Array
    ) -> tuple[Surface, Surface]:
        eta, stratum, times, since = self._query(params, times, covariates, given)
        jumps = self.jumps
        start, end = (jumps.find(stratum, x) for x in (since, times))
        lower = self._between(eta, start, jumps.opened(end, times), jumps.fatal | jumps.unseen)
        upper = self._between(eta, jumps.opened(start, since), end, jumps.fatal)
        lower, upper = xp.where(times > since, lower, 0), xp.where(times == xp.inf, lower, upper)
        unknown = self._unknown(stratum, times)
        return lower + unknown, upper + unknown

    def support(self) -> Support:
        jumps = jax.tree.map(np.asarray, self.jumps)
        rises = np.pad(jumps.levels[1:] > jumps.levels[:-1], (1, 0)) & ~jumps.restart
        kept = (rises | jumps.fatal | jumps.unseen) & np.isfinite(jumps.opens)
        return Support(jumps.stratum[kept], jumps.opens[kept], jumps.closes[kept])

    def breaks(self) -> list[tuple[int, float]]:
        jumps = jax.tree.map(np.asarray, self.jumps)
        marked = (jumps.fatal | jumps.unseen) & np.append(np.diff(jumps.stratum) == 0, False)
        if isinstance(self.scale, Cumulative):
            marked |= (np.diff(jumps.levels, prepend=0) > _ENDLESS) & (jumps.opens > 0)
        return [(int(jumps.stratum[k]), float(jumps.closes[k])) for k in np.flatnonzero(marked)]

    @property
    def _link(self) -> Link:
        return self.scale.link

    @property
    def _corners(self) -> list[Vector]:
        return [self.jumps.opens, self.jumps.closes]

    @property
    def _band_method(self) -> str:
        return "likelihood-ratio" if self.needs_rows else "Greenwood-type"

    @property
    def _levels(self) -> int:
        return 1 if self.strata is None else self.strata.levels

    def _query(
        self, params: PyTree, times: Array, covariates: Covariates, given: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The predictor, the stratum, the times and the start, with rows on the first axis."""
        covariates = {name: xp.atleast_1d(xp.asarray(x, float)) for name, x in covariates.items()}
        count = max([1, *(len(x) for x in covariates.values())])
        eta = self.predictor(params, covariates) - xp.full(count, self.offset)
        stratum = xp.zeros(1) if self.strata is None else covariates[self.strata.name]
        since = xp.asarray(given, float).reshape(-1, 1)
        return eta[:, None], stratum[:, None], xp.atleast_2d(xp.asarray(times, float)), since

    def _unknown(self, stratum: Array, times: Array) -> Array:
        """NaN where there is no curve, and else zero."""
        known = (stratum == xp.clip(xp.round(stratum), 0, self._levels - 1)) & ~xp.isnan(times)
        return xp.where(known & xp.isfinite(self.loglik), 0.0, xp.nan)

    def _between(self, eta: Array, start: Blocks, end: Blocks, fatal: Array) -> Surface:
        """The log probability of surviving from one block to another."""
        jumps = jax.tree.map(xp.asarray, self.jumps)
        end = xp.maximum(start, end)
        if self.scale.forgets:
            levels = running_sum(xp.where(jumps.restart, 0, jumps.levels - previous(jumps.levels)))
        else:
            # The only restart within a stratum is its last block.
            last = jumps.restart & (jumps.opens <= jumps.closes)
            levels = xp.where(last, previous(jumps.levels), jumps.levels)
        ends = xp.stack(xp.broadcast_arrays(start, end))
        before, after = self.scale.hazard(levels, ends, eta).value
        deaths = take(running_sum(xp.asarray(fatal)), ends)
        return xp.where(deaths[1] > deaths[0], -xp.inf, before - after)
