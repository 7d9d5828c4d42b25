"""The cells that may hold mass, and each row's two sums over them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxsurv._models.data import Data
from jaxsurv._nonparametric.search import JumpSums, Vector


class Ranges(NamedTuple):
    """Each adds to its row `factor` times the mass in `(low, high]`, or at `high` if they meet."""

    row: Vector
    low: Vector
    high: Vector
    factor: Vector
    cause: Vector  # from 1; 0 for any

    @classmethod
    def of(cls, *columns: ArrayLike) -> "Ranges":
        row, low, high, factor, cause = np.broadcast_arrays(*columns)
        kept = (factor != 0) & (high > 0) & (low < np.inf)
        return cls(row[kept], low[kept], high[kept], factor[kept], cause[kept])

    def of_cause(self, cause: int) -> "Ranges":
        return Ranges(*(x[(self.cause == cause) | (self.cause == 0)] for x in self))


class Cells(NamedTuple):
    """By cause and then time. A row's probability is `seen(masses) / sampled(masses)`."""

    cause: Vector  # from 0
    opens: Vector
    closes: Vector
    seen: JumpSums
    sampled: JumpSums

    @classmethod
    def of(cls, data: Data, rows: Vector, causes: int) -> "Cells":
        seen, sampled = _ranges(data, rows)
        each = [_candidates(seen.of_cause(k + 1), sampled) for k in range(causes)]
        closes = [ends[1] for ends in each]
        cause = np.repeat(np.arange(causes), list(map(len, closes)))
        sums = (_sums(ranges, closes, len(rows)) for ranges in (seen, sampled))
        return cls(cause, *np.concatenate(each, axis=1), *sums)


def _ranges(data: Data, rows: Vector) -> tuple[Ranges, Ranges]:
    """What each of these rows saw, and what made it be sampled."""
    index, details = np.arange(len(rows)), {name: x[rows] for name, x in data.details.items()}
    entry = 0.0 if data.entry is None else np.asarray(data.entry)[rows]
    sampled = Ranges.of(index, entry, details.get("cutoff", np.inf), 1.0, 0)
    event = np.asarray(data.event)[rows]
    if "sensitivity" in details:
        time, hit, clear = data.time[rows], details["sensitivity"], details["specificity"]
        factors = [np.where(event, hit, 1 - hit), np.where(event, 1 - clear, clear)]
        ends = np.stack([0 * time, time, time + np.inf])
        return Ranges.of(index, ends[:2], ends[1:], np.stack(factors), 0), sampled
    left, right = np.fmax(data.left[rows], entry), np.where(event, data.right[rows], np.inf)
    cause = 0 if data.cause is None else np.where(event, data.cause[rows], 0)
    return Ranges.of(index, left, right, 1.0, cause), sampled


def _candidates(seen: Ranges, sampled: Ranges) -> Vector:
    """The two ends of each stretch from which mass can move neither way without some loss.

    Moving later, mass gains where it enters a row's first sum or leaves its second, and loses where
    it does the reverse. So a cell runs from a gain to a loss that comes straight after it.
    """
    # Where two of a row's ranges meet, only the difference of their factors counts.
    both = np.concatenate([seen.low, seen.high])
    exact = seen.low == seen.high
    # At one time, an exact event's cell opens first, then cells close, and then the others open.
    turn = np.concatenate([np.where(exact, 0, 2), np.ones(len(exact))])
    gains = np.concatenate([seen.factor, -seen.factor])
    keys = np.column_stack([np.tile(seen.row, 2), both, turn == 0])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    gains = np.bincount(group.ravel(), gains)
    turn = np.where(turn[first] == 0, 0, np.where(gains > 0, 2, 1))
    cutoffs = sampled.high[sampled.high < np.inf]
    times = np.concatenate([both[first], cutoffs, sampled.low])
    turn = np.concatenate([turn, np.full(len(cutoffs), 2), np.ones(len(sampled.low))])
    order = np.lexsort((turn, times))
    times, opens = times[order], turn[order] != 1
    at = np.flatnonzero(opens[:-1] & ~opens[1:])
    # A cell that no row saw can only lower the likelihood.
    closes, lows = times[at + 1], np.where(exact, np.nextafter(seen.low, 0), seen.low)
    at = at[np.searchsorted(np.sort(lows), closes) > np.searchsorted(np.sort(seen.high), closes)]
    return np.stack([times[at], times[at + 1]])


def _sums(ranges: Ranges, closes: list[Vector], count: int) -> JumpSums:
    """`closes` has the cells of each cause, which follow one another."""
    starts, entries = np.cumsum([0, *map(len, closes)]), []
    for k, ends in enumerate(closes):
        own = ranges.of_cause(k + 1)
        first = np.searchsorted(ends, own.low, "right") - (own.low == own.high)
        last = np.searchsorted(ends, own.high, "right")
        entries.append((own.row, starts[k] + first, starts[k] + last, own.factor))
    row, first, last, factor = map(np.concatenate, zip(*entries, strict=True))
    return JumpSums.of(row, first, last, factor, (count, starts[-1]))
