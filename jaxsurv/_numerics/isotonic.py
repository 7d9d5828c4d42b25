"""Weighted isotonic regression, and the sort that comes before it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsurv._numerics.arrays import is_direct, sum_by, xp
from jaxsurv._numerics.indexing import max_at, positions, previous
from jaxsurv._numerics.running import running_sum

Vector = Float[Array, " n"]
Positions = Int[Array, " n"]


def isotonic_regression(y: ArrayLike, weights: ArrayLike | None = None) -> Vector:
    """The sequence `m` that never falls and minimises `sum(weights * (y - m) ** 2)`.

    It is the slope of the greatest convex minorant of the cumulative sums (Barlow et al., 1972).
    On events sorted by inspection time, it is the nonparametric maximum likelihood estimate of a
    distribution function from current-status data. It works under `jit`, `vmap` and `grad`.

    Args:
        y: The values, in order.
        weights: An entry of weight 0 is ignored, whatever it holds, and gets the fit of a
            neighbour. The result is NaN throughout if a weight is negative, if none is positive,
            or if a weight or a value that counts is not finite.

    Example:
        >>> import jaxsurv as js
        >>> js.isotonic_regression([1, 4, 2, 5], weights=[1, 1, 3, 1]).tolist()
        [1.0, 2.5, 2.5, 5.0]
    """
    y = jnp.asarray(y)
    weights = jnp.ones(y.shape, bool) if weights is None else jnp.asarray(weights)
    if y.ndim != 1 or weights.shape != y.shape:
        raise ValueError(
            f"y and weights must be vectors of one length, but their shapes are {y.shape} and "
            f"{weights.shape}. For several sequences, use jax.vmap."
        )
    dtype = jnp.result_type(y, weights, float)
    return _regression(y.astype(dtype), weights.astype(dtype)) if y.size else y.astype(dtype)


@jax.jit
def _regression(y: Vector, weights: Vector) -> Vector:
    y = jnp.where(weights == 0, 0, y)
    valid = jnp.all(jnp.isfinite(y * weights) & (weights >= 0)) & jnp.any(weights > 0)
    may_start = (weights > 0) & (jnp.cumsum(weights > 0) > 1)
    level, block = pool_violators(*jax.lax.stop_gradient((y, weights)), may_start)
    # The pooled level is monotone to the last bit, and the block mean brings the derivative.
    mean = block_means(y, weights, block)
    return jnp.where(valid, level + (mean - jax.lax.stop_gradient(mean)), jnp.nan)


def block_means(y: Vector, weights: Vector, block: Positions) -> Vector:
    """For each entry, the weighted mean of its block."""
    total, mass = (sum_by(block, x, y.size) for x in (weights * y, weights))
    return (total / xp.where(mass > 0, mass, 1))[block]


def pool_violators(
    y: Vector, weights: Vector, may_start: Bool[Array, " n"]
) -> tuple[Vector, Positions]:
    """The isotonic fit, and where each entry's level set begins; on a CPU, in O(n) time.

    A level set begins only at the first entry or where `may_start` is true, which keeps ties
    together. Each run between such places must have some weight.
    """
    if not is_direct():
        return jax.lax.platform_dependent(y, weights, may_start, cpu=_pool_each, default=_split)
    from scipy import optimize  # slow to import, and only this needs it

    def pooled(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mass = np.add.reduceat(weights, starts)
        return np.add.reduceat(weights * y, starts) / mass, mass

    starts = np.flatnonzero(np.append(True, may_start[1:]))
    means, mass = (y, weights) if starts.size == y.size else pooled(starts)
    if not np.all(mass > 0):
        return y * np.nan, xp.zeros(y.size, int)
    starts = starts[optimize.isotonic_regression(means, weights=mass).blocks[:-1]]
    # SciPy's running means are rounded, so it may leave apart two sets whose means are equal.
    levels = np.maximum.accumulate(pooled(starts)[0])
    rises = np.append(True, levels[1:] > levels[:-1])
    starts = starts[rises]
    sizes = np.append(starts[1:], y.size) - starts
    return xp.repeat(levels[rises], sizes), xp.repeat(starts, sizes)


class _Block(NamedTuple):
    total: Array
    mass: Array
    start: Array


def _pool(y: Vector, weights: Vector, may_start: Bool[Array, " n"]) -> tuple[Vector, Positions]:
    """With a stack of level sets.

    The inner loop only reads the stack, and the outer one writes to it once, after those reads.
    That lets XLA update it in place; a copy in each step would be quadratic.
    """

    def advance(state: tuple[_Block, Array, _Block], row: tuple) -> tuple[tuple, None]:
        stack, height, current = state
        total, mass, index, complete = row

        def below(height: Array) -> _Block:
            return jax.tree.map(lambda x: x[jnp.maximum(height, 1) - 1], stack)

        def violates(state: tuple[Array, _Block]) -> Array:
            height, block = state
            other = below(height)
            return complete & (height > 0) & (other.total / other.mass >= block.total / block.mass)

        def pool(state: tuple[Array, _Block]) -> tuple[Array, _Block]:
            height, block = state
            other = below(height)
            return height - 1, _Block(
                other.total + block.total, other.mass + block.mass, other.start
            )

        current = _Block(current.total + total, current.mass + mass, current.start)
        height, block = jax.lax.while_loop(violates, pool, (height, current))
        stack = jax.tree.map(lambda x, top: x.at[height].set(top), stack, block)
        fresh = _Block(jnp.zeros_like(total), jnp.zeros_like(mass), index + 1)
        current = jax.tree.map(lambda new, old: jnp.where(complete, new, old), fresh, block)
        return (stack, height + complete, current), None

    index = jnp.arange(y.size, dtype=jnp.int32)
    empty = _Block(jnp.zeros_like(y), jnp.zeros_like(y), jnp.zeros_like(index))
    state = empty, jnp.uint32(0), jax.tree.map(lambda x: x[0], empty)
    complete = jnp.pad(may_start[1:], (0, 1), constant_values=True)
    stack, height, _ = jax.lax.scan(advance, state, (weights * y, weights, index, complete))[0]
    starts = jnp.where(index < height.astype(index.dtype), stack.start, y.size)
    rank = running_sum(jnp.zeros_like(y).at[starts].set(1, mode="drop")).astype(index.dtype) - 1
    return (stack.total / stack.mass)[rank], stack.start[rank]


_pool_each = jax.custom_batching.custom_vmap(_pool)


@_pool_each.def_vmap
def _pool_batch(size: int, batched: list[bool], *arrays: Array) -> tuple:
    """A CPU is ten times faster on one sequence at a time, whose loop compiles to one kernel."""
    lanes = [jnp.broadcast_to(x, (size, x.shape[-1])) for x in arrays]
    return jax.lax.map(lambda lane: _pool_each(*lane), lanes), (True, True)


def _split(y: Vector, weights: Vector, may_start: Bool[Array, " n"]) -> tuple[Vector, Positions]:
    """With no loop over the entries, for an accelerator.

    The cumulative sums touch their convex minorant where they lie furthest below a chord. Each
    round cuts every block there, so there are about log2 as many rounds as level sets.
    """
    index, totals = positions(y.size), weights * y

    def cut(state: tuple[Positions, Array]) -> tuple[Positions, Array]:
        block = state[0]
        before = previous(jnp.cumsum(totals - weights * block_means(y, weights, block)))
        depth = jnp.where(may_start, before[block] - before, 0)
        rounding = jnp.finfo(y.dtype).eps * sum_by(block, jnp.abs(totals), y.size)[block]
        deep = (depth > rounding) & (depth == max_at(block, depth, y.size, 0)[block])
        return jax.lax.cummax(jnp.where(deep, index, block)), jnp.any(deep)

    block, _ = jax.lax.while_loop(lambda state: state[1], cut, (0 * index, jnp.asarray(True)))
    level = jax.lax.cummax(block_means(y, weights, block))
    return level, jax.lax.cummax(jnp.where(level > previous(level), index, 0))


def sort_with_ties(x: Vector) -> tuple[Vector, Positions, Bool[Array, " n"]]:
    """Finite `x` sorted, the order, and where a value exceeds the last by more than rounding.

    In double precision the position rides in the low bits of one integer key, which sorts
    several times faster than pairs. Values are then rounded to 2**-46 of the largest (2**-42 in a
    million rows).
    """
    index = xp.arange(x.size, dtype=xp.int32)
    info = xp.finfo(x.dtype)
    if x.dtype == xp.float64:
        bits = max(x.size.bit_length(), 16)
        grain = xp.maximum(xp.max(xp.abs(x)) * 2.0 ** (bits - 62), info.tiny)
        packed = xp.sort(xp.round(x / grain).astype(xp.int64) << bits | index, stable=False)
        ordered, order = (packed >> bits) * grain, packed & (2**bits - 1)
        order = order if is_direct() else order.astype(xp.int32)
    else:
        ordered, order = jax.lax.sort((x, index), num_keys=1, is_stable=False)
        grain = 2 * info.eps * jnp.abs(ordered[1:])
    return ordered, order, xp.append(True, ordered[1:] - ordered[:-1] > 1.5 * grain)
