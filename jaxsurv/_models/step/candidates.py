"""Where the baseline may jump: the innermost intervals of Turnbull (1976) and Frydman (1994).

The likelihood wants the baseline low at a row's left end, and high at its right end and at its
entry. So it need rise only where a time of the first kind is followed by one of the second. These
candidates cut the time axis into cells, and candidate `j` leads from cell `j - 1` into cell `j`.
The cells of all strata lie end to end.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._models.responses.intervals import Intervals
from jaxsurv._models.step.indexing import min_at, positions, previous, take
from jaxsurv._models.terms.strata import Strata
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
        left = jnp.where(rows.has_left, rows.left, 0)
        right = jnp.where(rows.has_right | rows.exact, rows.right, jnp.inf)
        entry = rows.entry
        if entry is not None and rows.has_entry is not None:
            entry = jnp.where(rows.has_entry, entry, 0)
        if strata is None:
            return cls(left, right, entry, None, 1)
        codes = jnp.clip(rows.covariates[strata.name].astype(jnp.int32), 0, strata.levels - 1)
        return cls(left, right, entry, codes, strata.levels)


class Candidates(Module):
    """The cells, padded to one for each row and two for each stratum, and the rows' places in them.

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
        size = rows + 2 * strata
        # An exact time is the interval from the number just below it.
        keys = [_key(ends.left, low=True) - 2 * (ends.left == ends.right), _key(ends.right)]
        if ends.entry is not None:
            entered = (ends.entry > 0) & (ends.entry < ends.left)
            idle = jnp.where(ends.entry > 0, keys[0], _key(jnp.zeros_like(ends.left), low=True))
            keys.append(jnp.where(entered, _key(ends.entry), idle))
        # Every stratum begins and ends with a cell of its own.
        limits = jnp.repeat(jnp.array([0, jnp.inf], ends.left.dtype), strata)
        points = jnp.concatenate([*keys, _key(limits), _key(limits, low=True)])

        if ends.stratum is None:
            ordered = jax.lax.sort(points, is_stable=False)
        else:
            codes = jnp.concatenate([*[ends.stratum] * len(keys), *[positions(strata)] * 4])
            operands = codes, points, positions(points.size)
            codes, ordered, order = jax.lax.sort(operands, num_keys=2, is_stable=False)
        low = (ordered & 1).astype(bool)
        cell = running_sum(previous(low) & ~low)
        first = min_at(cell, positions(cell.size), size, cell.size)
        used = first < cell.size
        closes, opens = take(ordered, first), take(previous(ordered, ordered[-1]), first)

        if ends.stratum is None:
            found = _search(jnp.where(used, closes, jnp.iinfo(closes.dtype).max), jnp.stack(keys))
            origin, stratum = jnp.zeros(rows, jnp.int32), jnp.where(used, 0, 1)
        else:
            found = jnp.zeros_like(cell).at[order].set(cell, unique_indices=True)
            found, starts = found[: len(keys) * rows].reshape(-1, rows), found[len(keys) * rows :]
            origin, stratum = (
                take(starts, ends.stratum),
                jnp.where(used, take(codes, first), strata),
            )
        opens = jnp.where(opens == closes - 1, closes, opens)
        opens, closes = (_time(key, ends.left.dtype) for key in (opens, closes))
        has_event = jnp.isfinite(ends.right)
        return cls(found, origin, has_event, opens, closes, stratum.astype(jnp.int32), cell[-1] + 1)

    @property
    def size(self) -> int:
        return self.opens.size


def _key(time: Array, *, low: bool = False) -> Keys:
    """Integers in the order of the times, which XLA sorts far faster. At a tie, `low` is later."""
    width = 8 * time.dtype.itemsize
    bits = jax.lax.bitcast_convert_type(jnp.abs(time), jnp.dtype(f"int{width}"))
    return 2 * (bits - 2 ** (width - 2)) + low


def _time(key: Keys, dtype: jnp.dtype) -> Array:
    return jax.lax.bitcast_convert_type((key >> 1) + 2 ** (8 * key.dtype.itemsize - 2), dtype)


def _search(ordered: Keys, keys: Array) -> Array:
    """The position of the last entry that does not exceed each key."""
    digits = ordered.size.bit_length()

    def halve(digit: Array, found: Array) -> Array:
        trial = jnp.minimum(found + (1 << (digits - 1 - digit)), ordered.size - 1)
        return jnp.where(take(ordered, trial) <= keys, trial, found)

    return jax.lax.fori_loop(jnp.int32(0), digits, halve, jnp.zeros(keys.shape, jnp.int32))
