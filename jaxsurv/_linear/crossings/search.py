"""Zeros and maxima of functions that jump. Lengths are in standard errors of the slopes."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurv._linear.crossings.sample import Slopes
from jaxsurv._numerics.arrays import map_over, while_loop, xp

_FARTHEST = 2.0**20
_SETTLED = 0.02
# For each dimension: the points on a radius of the grid, and how much it shrinks in a round.
GRIDS = {1: (20, 0.1), 2: (5, 0.3), 3: (3, 0.4)}


class Found(NamedTuple):
    """`miss` is the length of the score that remains; it is not finite if the search failed."""

    slopes: Slopes
    miss: Float[Array, ""]
    steps: Int[Array, ""]


class _Bracket(NamedTuple):
    """The score is negative at `below`, positive at `above`, and zero on `level` in between."""

    below: Array
    above: Array
    level: tuple[Array, Array]
    score_below: Slopes
    score_above: Slopes
    reach: Array
    steps: Array

    def widest_gap(self) -> tuple[Array, Array]:
        end, start = xp.minimum(self.level[0], self.above), xp.maximum(self.level[1], self.below)
        first = end - self.below >= self.above - start
        return xp.where(first, self.below, start), xp.where(first, end, self.above)


def zero_crossing(score: Callable[[Slopes], Slopes], start: Slopes) -> Found:
    """A point about which a rising score takes values that surround zero.

    Each round bisects for a change of sign along the Newton direction, and takes the middle of any
    stretch where the score is zero. The next direction comes from the shortest mixture of the
    scores on the two sides, and so runs along a jump instead of across it (Wolfe, 1975). In one
    dimension that mixture is zero, and one round is enough.
    """
    size = start.size
    zero = xp.finfo(start.dtype).eps ** 0.6
    infinity = xp.full((), xp.inf, start.dtype)
    # No halving lands exactly on one of these limits, where rounding would choose the path.
    tolerance, coarseness = (1.01 * 2.0**-8, 0.0) if size == 1 else (_SETTLED / 2, 0.26)

    def advance(state: tuple) -> tuple:
        point, value, rounds, stalls, steps = state
        # The score is compiled once: round 0 only evaluates it at the start.
        begun, length = rounds > 0, xp.linalg.norm(value)
        level = begun & (length <= zero)
        direction = xp.where(length > zero, -value / length, 1)

        def probe(line: _Bracket) -> _Bracket:
            low, high = line.widest_gap()
            at = xp.where(high == xp.inf, low + line.reach, (low + high) / 2)
            at = xp.where(begun, xp.where(low == -xp.inf, high - line.reach, at), 0)
            found = score(point + at * direction)
            flat = begun & (xp.linalg.norm(found) <= zero)
            positive = ~flat & (~begun | (found @ direction > 0))
            negative = ~flat & ~positive
            below, above = xp.where(negative, at, line.below), xp.where(positive, at, line.above)
            kept = (below < line.level[0]) & (line.level[1] < above)
            first = xp.minimum(xp.where(kept, line.level[0], xp.inf), xp.where(flat, at, xp.inf))
            last = xp.maximum(xp.where(kept, line.level[1], -xp.inf), xp.where(flat, at, -xp.inf))
            return _Bracket(
                below,
                above,
                (first, last),
                xp.where(negative, found, line.score_below),
                xp.where(positive, found, line.score_above),
                line.reach * xp.where(xp.isinf(high - low), 2, 1),
                line.steps + 1,
            )

        def is_open(line: _Bracket) -> Array:
            low, high = line.widest_gap()
            wide = high - low > xp.maximum(tolerance, coarseness * xp.minimum(high, _FARTHEST))
            return (line.steps == 0) | (
                begun & wide & (line.reach < _FARTHEST) & (line.steps < 100)
            )

        nowhere = xp.where(level, 0, infinity)
        reach = xp.clip(1.5 * length, 1.9 * _SETTLED, 2)
        line = _Bracket(
            xp.where(level, -infinity, 0),
            infinity,
            (nowhere, -nowhere),
            value,
            value,
            reach,
            steps * 0,
        )
        line = while_loop(is_open, probe, line)

        jump = line.score_above - line.score_below
        share = xp.clip(-(line.score_below @ jump) / xp.maximum(jump @ jump, zero**2), 0, 1)
        flat, width = line.level[0] <= line.level[1], line.above - line.below
        move = xp.where(flat, (line.level[0] + line.level[1]) / 2, line.below + share * width)
        value = xp.where(flat, 0, line.score_below + share * jump)
        value = xp.where(begun, xp.where(xp.isfinite(width), value, xp.nan), line.score_above)
        point = point + xp.where(begun & xp.isfinite(move), move, 0) * direction
        stalls = xp.where(begun & (move < _SETTLED), stalls + 1, 0)
        return point, value, rounds + 1, stalls, steps + line.steps

    def unsettled(state: tuple) -> Array:
        _, value, rounds, stalls, _ = state
        if size == 1:
            return (rounds < 2) & xp.isfinite(value[0])
        length = xp.linalg.norm(value)
        stuck = (stalls >= 2) & (length < 0.25)
        return (rounds == 0) | ((length > _SETTLED) & ~stuck & (rounds < 40 + 5 * size))

    none = xp.int32(0)
    state = start, xp.zeros_like(start), none, none, none
    point, value, _, _, steps = while_loop(unsettled, advance, state)
    return Found(point, xp.linalg.norm(value), steps)


def grid_maximum(
    function: Callable[[Slopes], Array], start: Slopes, axes: Float[Array, "d d"]
) -> Found:
    """The best point of ever finer grids, the first reaching four standard errors from `start`.

    A grid whose best point is on its rim moves there without shrinking. Among equal values, the
    point nearest the centre wins.
    """
    count, shrink = GRIDS[start.size]
    grid = np.array(list(itertools.product(range(-count, count + 1), repeat=start.size)))
    lengths = np.linalg.norm(grid, axis=1)
    chosen = np.argsort(lengths, kind="stable")[: np.sum(lengths <= count)]
    offsets = grid[chosen].astype(start.dtype) @ axes
    on_rim = xp.asarray(lengths[chosen] > count - 0.5)
    eps = xp.finfo(start.dtype).eps

    def zoom(state: tuple) -> tuple:
        centre, spacing, rounds = state
        values = map_over(function, centre + spacing * offsets)
        top = xp.max(values)
        best = xp.argmax(values >= top - 16 * eps * xp.abs(top))
        finer = spacing * xp.where(on_rim[best], 1, shrink)
        return centre + spacing * offsets[best], finer, rounds + 1

    def coarse(state: tuple) -> Array:
        return state[1] > 0.05 * shrink

    state = start, xp.asarray(4 / count, start.dtype), xp.int32(0)
    state = while_loop(lambda state: coarse(state) & (state[2] < 40), zoom, state)
    miss = xp.where(coarse(state), xp.inf, 0).astype(start.dtype)
    return Found(state[0], miss, state[2] * len(offsets))
