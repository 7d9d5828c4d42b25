"""A rich monotone spline whose changes of slope are penalised, each with a strength of its own."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurv._models.baselines.base import Line, Times
from jaxsurv._models.baselines.monotone import MonotoneSpline
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.quantiles import distinct_quantiles
from jaxsurv._numerics.splines import greville

_FEWEST, _MOST = 6, 50
_MOST_IN_ALL = 600  # of all strata, since Newton's method factors one dense matrix
_REACH = 0.12  # of the bends, over which the weight of a neighbour falls by a factor of e
_FINE = 4  # points of each spacing, between two knots
_FIRST_STRENGTH = 0.25  # times the number of bends: the slope may wander by twice its size


class PenalisedSpline(MonotoneSpline):
    """Its bends, the changes in slope from one coefficient to the next, are shrunk towards zero.

    Attributes:
        strengths: Of each bend's penalty; after a fit, in each stratum.
        edf: The effective number of B-splines, in all strata together.
        tuned: Whether the data choose the strengths.
        relative: Whether the bends are measured against the present mean slope, and not the first.
            With late entry the penalty could otherwise be escaped, by shrinking every slope.
        paces: What each stratum's bends are divided by, if its slope is not the common one.
    """

    strengths: Float[Array, "*strata bends"]
    edf: Float[Array, ""]
    tuned: bool = eqx.field(static=True)
    relative: bool = eqx.field(static=True)
    paces: Float[Array, " strata"] | None = None

    @classmethod
    def on(cls, u: Times, line: Line, df: int) -> "PenalisedSpline":
        degree = min(3, df - 1)
        knots = reaching_knots(u, df - degree, line.axis.logarithmic)
        # It starts rough: the marginal likelihood can have a second maximum at the straight line.
        strengths = xp.full(df - 2, _FIRST_STRENGTH * (df - 2), knots.dtype)
        edf = xp.asarray(df, knots.dtype)
        return cls(knots, line.slope, degree, strengths, edf, True, line.on_ridge, line.paces)

    @property
    def bends(self) -> Float[Array, "bends increments"]:
        """From the increments of the coefficients to the bends, in units of the first slope."""
        return xp.diff(xp.diag(1 / xp.diff(greville(self.knots, self.degree))), axis=0) / self.slope

    def penalty(self, params: Float[Array, "*strata increments"]) -> Float[Array, ""]:
        bends = xp.diff(params, prepend=0) @ self.bends.T
        bends = bends * self.first_rise / params[..., -1:] if self.relative else bends
        bends = bends if self.paces is None else bends / self.paces[:, None]
        return xp.sum(self.strengths * bends**2) / 2

    @property
    def first_rise(self) -> Float[Array, ""]:
        """The sum of the increments of the line that the fit starts from."""
        return self.slope * (self.knots[-1] - self.knots[0])

    @property
    def neighbours(self) -> np.ndarray:
        """How much each bend counts in choosing the strength of each other."""
        places = np.arange(self.strengths.shape[-1])
        return np.exp(-np.abs(places - places[:, None]) / max(_REACH * places.size, 2))


def rich_size(events: float, strata: int) -> int:
    """Enough B-splines for a stratum with this many events that the penalty sets the limit."""
    return max(_FEWEST, min(math.ceil(3.2 * events**0.25), _MOST, _MOST_IN_ALL // strata))


def events_at_densest(
    times: Float[np.ndarray, "ends n"],
    strata: Int[np.ndarray, " n"],
    events: Float[np.ndarray, " s"],
) -> float:
    """The events to size a basis by. A stratum that ends early gets only a share of the knots."""
    last = np.zeros(events.size)
    np.fmax.at(last, strata, np.fmax.reduce(times))
    distinct = np.unique(times[~np.isnan(times)])
    share = np.searchsorted(distinct, last, "right") / max(distinct.size, 1)
    # A few events end early by chance: by up to 3 over their number, 19 times in 20.
    share = np.clip(share + 3 / np.maximum(events, 1), 1 / events.size, 1)
    return float(np.max(events / share**4))


def reaching_knots(u: Times, pieces: int, logarithmic: bool) -> Float[Array, " pieces+1"]:
    """Half follow the times' quantiles, a quarter are even in time, and a quarter in log time."""
    count = _FINE * pieces
    quantiles = distinct_quantiles(u, 2 * count)
    first, last = quantiles[0], quantiles[-1]
    shares = ((np.arange(count) + 0.5) / count).astype(u.dtype)
    if logarithmic:
        even = xp.log(shares + (1 - shares) * xp.exp(first - last)) + last
        geometric = first + shares * (last - first)
    else:
        # The first of the distinct times may lie far below the rest.
        even, first = shares * last, 0 * first
        geometric = last * (xp.clip(quantiles[1] / last, 1e-6, 0.1)) ** shares
    pooled = xp.sort(xp.concatenate([quantiles[1:], even, geometric]))
    step = pooled.size // pieces
    return xp.concatenate([first[None], pooled[step - 1 : -1 : step], last[None]])
