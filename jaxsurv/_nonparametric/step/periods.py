"""What can be settled before the search: where survival falls to zero, and where to start.

If no row is known to have survived a candidate, the likelihood is greatest with an infinite jump
there. Such a candidate is a *restart*. An interval that holds one counts as right-censored, and the
baseline begins afresh behind it. The restarts cut the cells into periods that share only the terms:
one for each stratum, and more if truncation leaves a time that nobody spans.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from jaxsurv._models.data import Weights
from jaxsurv._nonparametric.step.candidates import Candidates
from jaxsurv._nonparametric.step.likelihood import Levels
from jaxsurv._nonparametric.step.scales import Scale
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.indexing import (
    last_marked,
    max_at,
    min_at,
    positions,
    previous,
    sum_at,
    take,
    visited,
)
from jaxsurv._numerics.running import least_ahead, running_max, running_sum

# The first support has this many points for each cube root of the rows.
_FIRST_POINTS = 2


class RiskPeriods(NamedTuple):
    restart: Bool[Array, " cells"]
    start: Int[Array, " cells"]  # the restart that begins each cell's period
    bracketed: Bool[Array, " n"]  # whether a row's interval lies within one period
    due: Int[Array, " cells"]  # the first right end of the bracketed rows from each cell on


def find_periods(candidates: Candidates, scale: Scale, weights: Weights) -> RiskPeriods:
    left, right = candidates.cells[:2]
    since = candidates.cells[2] if scale.forgets else candidates.origin
    restart = ~_spanned(candidates, since, left, weights > 0)
    start = last_marked(restart)
    bracketed = (weights > 0) & (take(start, right) <= left) & (left < right)
    size = candidates.size
    due = least_ahead(min_at(left, xp.where(bracketed, right, size), size, size))
    return RiskPeriods(restart & (positions(size) < candidates.count), start, bracketed, due)


def holds_event(candidates: Candidates, weights: Weights) -> Bool[Array, " cells"]:
    """Whether each candidate lies in the interval of some row with an event."""
    left, right = candidates.cells[:2]
    return _spanned(candidates, left, right, (weights > 0) & candidates.has_event)


def _spanned(candidates: Candidates, since: Array, until: Array, rows: Array) -> Array:
    reach = running_max(max_at(since, xp.where(rows, until, 0), candidates.size, 0))
    return previous(reach, -1) >= positions(candidates.size)


def cold_levels(
    candidates: Candidates, scale: Scale, periods: RiskPeriods, weights: Weights
) -> Levels:
    """A product-limit estimate, with each event spread evenly over a few points in its interval."""
    size, (left, right) = candidates.size, candidates.cells[:2]
    stride = xp.maximum(candidates.count // round(_FIRST_POINTS * left.size ** (1 / 3)), 1)
    # The fewest candidates that give every bracketed row some mass, and an even spread of others.
    support = visited(periods.due) | ((positions(size) % stride == 0) & _begun(periods))
    rank = running_sum(support)
    share = xp.where(periods.bracketed, weights / (take(rank, right) - take(rank, left)), 0)
    density = running_sum(sum_at(candidates.cells[:2], xp.stack([share, -share]), size))
    events = xp.where(support, previous(density), 0)
    entry = candidates.cells[2] if len(candidates.cells) == 3 else candidates.origin
    moves = xp.stack([weights, xp.where(periods.bracketed, 0, -weights)])
    at_risk = previous(running_sum(sum_at(xp.stack([entry, left]), moves, size) - events))
    least = xp.finfo(weights.dtype).eps ** 0.5
    chance = xp.clip(events / (xp.abs(at_risk) + least * xp.mean(weights)), least, 0.9)
    hazard = running_sum(xp.where(support, -xp.log1p(-chance), 0))
    hazard -= take(hazard, periods.start)
    return xp.where(hazard > 0, scale.roughly(hazard), scale.floor)


def warm_levels(levels: Levels, scale: Scale, periods: RiskPeriods) -> Levels:
    """The levels of a fit with other weights, in periods that may since have shrunk or split."""
    if scale.floor == 0:
        return levels - take(levels, periods.start)
    return xp.where(_begun(periods), levels, scale.floor)


def _begun(periods: RiskPeriods) -> Bool[Array, " cells"]:
    """Whether some bracketed row of the period ends in or before each cell."""
    return positions(periods.start.size) >= take(periods.due, periods.start)
