"""A rich monotone spline whose changes of slope are penalised, each with a strength of its own."""

import math
from dataclasses import replace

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
# Divided by the number of events. With a weaker penalty, a few events that happen to lie together
# make a cliff in the hazard, and that pins an accelerated effect wherever it lines them up.
_LEAST_STRENGTH = 250.0
# A ratio of slopes is bounded, so alone it would let the curve steepen without limit before the
# first event. This share of the bend itself, in units of the first slope, is added to it.
_UNDIVIDED = 0.05
# With late entry, this share of a bend is measured against the first slope, and the rest against
# the present mean. The first alone is escaped by flattening the whole curve, and the second by a
# cliff before the first visit, beside which every other bend looks small. A larger share would
# hide an effect under any link but Cox's, by rewarding flat curves, at which it is not identified.
_PLAIN = 0.2
# One of several curves has room for a far wider cliff. So its mean slope leaves out the earliest of
# this many parts of the times, and no share is measured against the first slope.
_PARTS = 5
# Of the knots' range, for times to move in: at an outer knot the likelihood has a corner.
_ROOM = 0.1
_LEAST_SLOPE = 1e-3  # of the mean one, so that no bend is measured against 0


class PenalisedSpline(MonotoneSpline):
    """Its bends, the changes in slope from one coefficient to the next, are shrunk towards zero.

    Attributes:
        strengths: Of each bend's penalty; after a fit, in each stratum.
        edf: The effective number of B-splines, in all strata together.
        tuned: Whether the data choose the strengths.
        relative: Whether the bends are measured against the present slope too, as late entry needs.
        rates: What each stratum's bends are divided by, if its slope is not the common one.
        least: The least strength, if the terms move the times. Their effects are then read from the
            log of the slope, so each bend is measured against the slope beside it, and its width.
        since: Where the mean slope is taken from, if not from the first knot.
    """

    strengths: Float[Array, "*strata bends"]
    edf: Float[Array, ""]
    tuned: bool = eqx.field(static=True)
    relative: bool = eqx.field(static=True)
    rates: Float[Array, " strata"] | None = None
    least: Float[Array, ""] | None = None
    since: Float[Array, ""] | None = None

    @classmethod
    def on(cls, u: Times, line: Line, df: int) -> "PenalisedSpline":
        degree = min(3, df - 1)
        knots = reaching_knots(u, df - degree, line.axis.logarithmic)
        # It starts rough: the marginal likelihood can have a second maximum at the straight line.
        strengths = xp.full(df - 2, _FIRST_STRENGTH * (df - 2), knots.dtype)
        edf = xp.asarray(df, knots.dtype)
        spline = cls(knots, line.slope, degree, strengths, edf, True, line.on_ridge, line.rates)
        if line.moved_events is None:
            is_later = line.on_ridge and line.is_one_of_several
            return replace(spline, since=distinct_quantiles(u, _PARTS)[1] if is_later else None)
        least = _LEAST_STRENGTH / xp.maximum(line.moved_events, 1)
        room = _ROOM * (knots[-1] - knots[0])
        knots = xp.concatenate([knots[:1] - room, knots[1:-1], knots[-1:] + room])
        strengths = xp.maximum(strengths, least)
        return replace(spline, knots=knots, strengths=strengths, relative=True, least=least)

    @property
    def slopes(self) -> Float[Array, "increments increments"]:
        """From the increments of the coefficients to slopes, in units of the first."""
        return xp.diag(1 / xp.diff(greville(self.knots, self.degree))) / self.slope

    @property
    def bends(self) -> Float[Array, "bends increments"]:
        """From the increments to the bends."""
        bends = xp.diff(self.slopes, axis=0)
        if self.least is None:
            return bends
        places = greville(self.knots, self.degree)
        widths = places[2:] - places[:-2]
        return bends * xp.sqrt(xp.mean(widths) / widths)[:, None]

    @property
    def sizes(self) -> Float[Array, "bends increments"]:
        """From the increments to the slope that each bend is measured against, if `relative`."""
        places = greville(self.knots, self.degree)
        counted = xp.ones_like(self.bends) * (self.since is None or places[1:] > self.since)
        mean = counted / (self.slope * counted[:1] @ xp.diff(places))
        if self.least is None:
            return mean / (1 - self.undivided)
        return (self.slopes[1:] + self.slopes[:-1]) / 2 + _LEAST_SLOPE * mean

    @property
    def undivided(self) -> float:
        if self.least is not None:
            return _UNDIVIDED
        return _PLAIN if self.relative and self.since is None else 0.0

    def penalty(self, params: Float[Array, "*strata increments"]) -> Float[Array, ""]:
        increments = xp.diff(params, prepend=0)
        bends = increments @ self.bends.T
        if self.relative:
            bends = bends / (increments @ self.sizes.T) + self.undivided * bends
        bends = bends if self.rates is None else bends / self.rates[:, None]
        return xp.sum(self.strengths * bends**2) / 2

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
