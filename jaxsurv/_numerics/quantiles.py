"""Sorting, and quantiles of distinct values, at the speed of an integer sort."""

import jax
from jaxtyping import Array, Float, Int

from jaxsurv._numerics.arrays import (
    is_direct,
    xp,
)


def _flip_negatives(bits: Int[Array, " n"]) -> Int[Array, " n"]:
    return xp.where(bits < 0, bits ^ xp.iinfo(bits.dtype).max, bits)


@jax.custom_jvp
def sort(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """`jnp.sort` for values without NaN. XLA sorts integers several times faster on a CPU."""
    bits = jax.lax.bitcast_convert_type(x, xp.dtype(f"int{8 * x.dtype.itemsize}"))
    ordered = jax.lax.sort(_flip_negatives(bits), is_stable=False)
    return jax.lax.bitcast_convert_type(_flip_negatives(ordered), x.dtype)


@sort.defjvp
def _sort_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return sort(*primals), tangents[0][xp.argsort(*primals)]


def count_below(ordered: Array, values: Array) -> Int[Array, "..."]:
    """How many entries of a sorted vector lie below each value. One of the two must be short."""
    if is_direct():
        return xp.searchsorted(ordered, values)
    return xp.sum(ordered < values[..., None], axis=-1, dtype=xp.int32)


def distinct_quantiles(x: Float[Array, " n"], pieces: int) -> Float[Array, " pieces+1"]:
    """The minimum, the maximum and the quantiles between that cut the distinct values evenly.

    Values that are not finite are left out. Ties count once, so the result increases strictly and
    does not change when rows are repeated. A single distinct value gets the unit interval below it.
    """
    if pieces == 1:
        signs = 2 * xp.arange(2, dtype=x.dtype) - 1
        ends = signs * xp.max(xp.where(xp.isfinite(x), signs[:, None] * x, -xp.inf), axis=1)
        return ends - (ends[0] == ends[1]) * (signs < 0)
    ordered = (xp.sort if is_direct() else sort)(xp.where(xp.isfinite(x), x, xp.inf))
    is_new = xp.isfinite(ordered) & xp.pad(
        ordered[1:] != ordered[:-1], (1, 0), constant_values=True
    )
    rank = xp.cumsum(is_new, dtype=xp.int32) - 1
    share = xp.linspace(0, 1, pieces + 1, dtype=x.dtype)
    position = share * rank[-1]
    below = xp.floor(position).astype(rank.dtype)
    wanted = xp.stack([below, xp.minimum(below + 1, rank[-1])])
    lower, upper = ordered[count_below(rank, wanted)]
    return lower + (position - below) * (upper - lower) + xp.where(rank[-1] > 0, 0, share - 1)
