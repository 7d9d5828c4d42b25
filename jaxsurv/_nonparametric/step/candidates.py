"""Where the baseline may jump: the innermost intervals of Turnbull (1976) and Frydman (1994).

The likelihood wants the baseline low at a row's left end, and high at its right end and at its
entry. So it need rise only where a time of the first kind is followed by one of the second. These
candidates cut the time axis into cells, and candidate `j` leads from cell `j - 1` into cell `j`.
The cells of all strata lie end to end.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._models.responses.intervals import Intervals
from jaxsurv._models.terms.strata import Strata
from jaxsurv._numerics.arrays import fori_loop, is_direct, set_at, xp
from jaxsurv._numerics.indexing import first_of, positions, previous, take
from jaxsurv._numerics.pytrees import Module
from jaxsurv._numerics.running import running_sum

Keys = Int[Array, " points"]


class Ends(Module):
    """Each row's times, with 0 for no left end or no entry, and inf for no right end."""

    left: Float[Array, " n"]
    right: Float[Array, " n"]
    entry: Float[Array, " n"] | None
    stratum: Int[Array, " n"] | None
    strata: int = eqx.field(static=True)

    @classmethod
    def of(cls, rows: Intervals, strata: Strata | None) -> "Ends":
        left = xp.where(rows.has_left, rows.left, 0)
        right = xp.where(rows.has_right | rows.exact, rows.right, xp.inf)
        entry = rows.entry
        if entry is not None and rows.has_entry is not None:
            entry = xp.where(rows.has_entry, entry, 0)
        if strata is None:
            return cls(left, right, entry, None, 1)
        return cls(left, right, entry, strata._codes(rows.covariates), strata.levels)


class Candidates(Module):
    """The cells, and the rows' places in them.

    When traced, the cells are padded to one for each row and two for each stratum.

    Attributes:
        cells: The cell of each row's left end, right end and, if there is truncation, entry.
        origin: The first cell of each row's stratum.
        has_event: Whether a row's right end is finite.
        opens, closes: Candidate `j` is the interval `(opens[j], closes[j]]`, or an exact time if
            the two are equal. A stratum's first cell opens at infinity and closes at 0.
        stratum: Of each cell.
        count: The number of cells in use.
    """

    cells: Int[Array, "ends n"]
    origin: Int[Array, " n"]
    has_event: Bool[Array, " n"]
    opens: Float[Array, " cells"]
    closes: Float[Array, " cells"]
    stratum: Int[Array, " cells"]
    count: Int[Array, ""]

    @classmethod
    def of(cls, ends: Ends) -> "Candidates":
        rows, strata = ends.left.size, ends.strata
        # An exact time is the interval from the number just below it.
        keys = [_key(ends.left, low=True) - 2 * (ends.left == ends.right), _key(ends.right)]
        if ends.entry is not None:
            entered = (ends.entry > 0) & (ends.entry < ends.left)
            idle = xp.where(ends.entry > 0, keys[0], _key(xp.zeros_like(ends.left), low=True))
            keys.append(xp.where(entered, _key(ends.entry), idle))
        # Every stratum begins and ends with a cell of its own.
        limits = xp.repeat(xp.array([0, xp.inf], ends.left.dtype), strata)
        points = xp.concatenate([*keys, _key(limits), _key(limits, low=True)])

        codes = None
        if ends.stratum is not None:
            codes = xp.concatenate([*[ends.stratum] * len(keys), *[positions(strata)] * 4])
        ordered, order = _sort(points, codes)
        low = (ordered & 1).astype(bool)
        cell = running_sum(previous(low) & ~low)
        first = first_of(cell, int(cell[-1]) + 1 if is_direct() else rows + 2 * strata)
        used = first < cell.size
        closes, opens = take(ordered, first), take(previous(ordered, ordered[-1]), first)

        if order is None:
            found = _search(xp.where(used, closes, xp.iinfo(closes.dtype).max), xp.stack(keys))
        else:
            places = set_at(xp.zeros_like(cell), order, cell)
            found, starts = places[: len(keys) * rows].reshape(-1, rows), places[len(keys) * rows :]
        if codes is None or order is None or ends.stratum is None:
            origin, stratum = xp.zeros_like(found[0]), xp.where(used, 0, 1)
        else:
            origin = take(starts, ends.stratum)
            stratum = xp.where(used, take(codes, take(order, first)), strata)
        opens = xp.where(opens == closes - 1, closes, opens)
        opens, closes = (_time(key, ends.left.dtype) for key in (opens, closes))
        has_event = xp.isfinite(ends.right)
        return cls(found, origin, has_event, opens, closes, stratum.astype(xp.int32), cell[-1] + 1)

    @property
    def size(self) -> int:
        return self.opens.size


def _key(time: Array, *, low: bool = False) -> Keys:
    """Integers in the order of the times, which XLA sorts far faster. At a tie, `low` is later."""
    width = 8 * time.dtype.itemsize
    bits = xp.abs(time).view(f"int{width}")
    return 2 * (bits - 2 ** (width - 2)) + low


def _time(key: Keys, dtype: np.dtype) -> Array:
    return ((key >> 1) + 2 ** (8 * key.dtype.itemsize - 2)).view(dtype)


def _sort(points: Keys, codes: Keys | None) -> tuple[Keys, Keys | None]:
    """By stratum and key, with the order; unless XLA is faster to search for each key again."""
    if is_direct():
        order = points.argsort()
        if codes is not None:
            narrow = codes.astype(np.min_scalar_type(codes.max()))  # sorted in linear time
            order = order[narrow[order].argsort(stable=True)]
        return points[order], order
    if codes is None:
        return jax.lax.sort(points, is_stable=False), None
    operands = codes, points, positions(points.size)
    _, ordered, order = jax.lax.sort(operands, num_keys=2, is_stable=False)
    return ordered, order


def _search(ordered: Keys, keys: Array) -> Array:
    """The position of the last entry that does not exceed each key."""
    digits = ordered.size.bit_length()

    def halve(digit: Array, found: Array) -> Array:
        trial = xp.minimum(found + (1 << (digits - 1 - digit)), ordered.size - 1)
        return xp.where(take(ordered, trial) <= keys, trial, found)

    return fori_loop(xp.int32(0), digits, halve, xp.zeros(keys.shape, xp.int32))
