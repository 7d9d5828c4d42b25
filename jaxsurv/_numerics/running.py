"""Running totals. On a CPU a plain loop runs twice as fast as XLA's tree, and compiles faster."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Shaped

from jaxsurv._numerics.arrays import is_direct, xp


def _running(
    combine: Callable, tree: Callable, values: Array, start: ArrayLike, *, reverse: bool = False
) -> Array:
    at_once = functools.partial(tree, reverse=reverse)
    # The tree's rounding errors are smaller, which only single precision needs.
    if values.dtype == jnp.float32:
        return at_once(values)

    def advance(total: Array, value: Array) -> tuple[Array, Array]:
        total = combine(total, value)
        return total, total

    def in_turn(values: Array) -> Array:
        first = jnp.full(values.shape[1:], start, values.dtype)
        return jax.lax.scan(advance, first, values, reverse=reverse)[1]

    return jax.lax.platform_dependent(values, cpu=in_turn, default=at_once)


def running_sum(values: Shaped[Array, "n ..."]) -> Shaped[Array, "n ..."]:
    """`cumsum` down the rows."""
    if is_direct():
        return values.cumsum(axis=0)
    values = values.astype(jnp.int32) if values.dtype == bool else values
    return _running(jax.lax.add, jax.lax.cumsum, values, 0)


def running_max(values: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
    """Of numbers that are not negative."""
    if is_direct():
        return xp.asarray(np.maximum.accumulate(values))
    return _running(jax.lax.max, jax.lax.cummax, values, 0)


def least_ahead(values: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
    """The least of each entry and all that follow it."""
    if is_direct():
        return xp.asarray(np.minimum.accumulate(values[::-1])[::-1])
    return _running(jax.lax.min, jax.lax.cummin, values, values[-1], reverse=True)


def rising_totals(increments: Array) -> Array:
    """Along the last axis, which is short."""
    if is_direct():
        return xp.cumsum(increments, axis=-1)
    # Unlike in XLA's `cumsum`, every total adds in one order, so rounding cannot make one fall.
    earlier = np.tri(increments.shape[-1], dtype=bool)
    return xp.sum(xp.where(earlier, increments[..., None, :], 0), axis=-1)
