"""A unit's likelihood as a weighted sum over nodes: `log sum_k exp(a_k)`.

Its gradient is the mean of the nodes' own under their posterior, `exp(a_k) / sum exp(a)`. Its
Hessian is the mean of theirs, plus the posterior covariance of their gradients (Louis, 1982). So
the rows' derivatives, weighted by the posterior, go through the usual `X'WX`.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurv._engine.jacobians import Matrix
from jaxsurv._engine.newton import Result
from jaxsurv._engine.solution import Status, first_failure
from jaxsurv._numerics.arrays import is_direct, stop_gradient, xp

ByNode = Float[Array, " nodes"]
ByUnit = Float[Array, " units"]

_TOLERANCE = 0.01
# Below eps to this power, a node's posterior is 0, and its derivatives, which may overflow, unread.
_NEGLIGIBLE = 1.6


class Segments(NamedTuple):
    """Entries in `size` groups. On the direct route they are in order, and no group is empty."""

    code: Int[Array, " entries"]
    size: int

    def sum(self, values: Array) -> Array:
        if not is_direct():
            return jax.ops.segment_sum(values, self.code, self.size)
        return xp.asarray(np.add.reduceat(values, self._starts()))

    def max(self, values: Array) -> Array:
        if not is_direct():
            return jax.ops.segment_max(values, self.code, self.size)
        return xp.asarray(np.maximum.reduceat(values, self._starts()))

    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.code, np.arange(self.size))


class Posterior(NamedTuple):
    """Each unit's log-likelihood, and the share of it that each node holds."""

    units: Segments
    loglik: ByUnit
    shares: ByNode

    @classmethod
    def of(cls, terms: ByNode, units: Segments) -> "Posterior":
        """From the logarithms of the nodes' weighted likelihoods."""
        terms = possible(terms)
        top = stop_gradient(units.max(terms))
        top = xp.where(xp.isfinite(top), top, 0)
        scaled = xp.exp(terms - top[units.code])
        totals = units.sum(scaled)
        shares = scaled / xp.where(totals > 0, totals, 1)[units.code]
        least = float(xp.finfo(shares.dtype).eps) ** _NEGLIGIBLE
        return cls(units, top + xp.log(totals), xp.where(shares < least, 0, shares))

    def mean(self, scores: Float[Array, "nodes p"]) -> Float[Array, "units p"]:
        return self.units.sum(self.shares[:, None] * scores)

    def spread(self, scores: Float[Array, "nodes p"], weights: ByUnit) -> Matrix:
        """The weighted sum, over units, of the covariance of their nodes' scores."""
        centred = scores - self.mean(scores)[self.units.code]
        return (centred.T * (self.shares * weights[self.units.code])) @ centred


def judged(result: Result, error: Float[Array, ""]) -> Result:
    """Given about how far a quadrature has moved the log-likelihood."""
    status = first_failure((error > _TOLERANCE, Status.INEXACT), otherwise=result.status)
    return result._replace(status=status)


def possible(terms: Array) -> Array:
    """A node so far out that its likelihood is `inf - inf` holds none."""
    return xp.where(xp.isnan(terms), -xp.inf, terms)
