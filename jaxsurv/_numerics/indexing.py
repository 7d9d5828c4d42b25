"""Indexed access, in the forms that NumPy runs fastest, and that XLA runs and compiles fastest."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxsurv._numerics.arrays import is_direct, sum_by, xp
from jaxsurv._numerics.running import running_max

# None is negative, and telling XLA so saves a pass over them.
Indices = Int[Array, "..."]

_CACHED_ROWS = 8192


def take(values: Array, index: Indices) -> Array:
    if is_direct():
        return values.take(index, axis=0, mode="clip")
    return jnp.asarray(values).at[index].get(mode="clip", wrap_negative_indices=False)


def sum_at(index: Indices, values: Array, size: int) -> Array:
    """For each place, the sum of the values whose index it is."""
    rest = values.shape[index.ndim :]
    if not is_direct():
        zeros = jnp.zeros((size, *rest), values.dtype)
        return zeros.at[index].add(values, mode="drop", wrap_negative_indices=False)
    if rest:
        return sum_by(index.ravel(), values.reshape(index.size, *rest), size)
    return xp.asarray(np.bincount(index.ravel(), values.ravel(), size))


def sum_products_at(
    index: Int[Array, "k n"], factors: Float[Array, "k n"], rows: Float[Array, "n p"], size: int
) -> Float[Array, "size p"]:
    """`sum_at` for each factor times its row."""
    if not is_direct():
        return sum_at(index, factors[..., None] * rows, size)
    products = np.empty(factors.shape)
    sums = [sum_at(index, xp.asarray(np.multiply(factors, x, products)), size) for x in rows.T]
    return xp.array(sums).reshape(-1, size).T


def max_at(index: Indices, values: Array, size: int, empty: ArrayLike) -> Array:
    found = xp.full(size, empty, values.dtype)
    if not is_direct():
        return found.at[index].max(values, mode="drop", wrap_negative_indices=False)
    np.maximum.at(found, index, values)  # type: ignore[arg-type]
    return found


def min_at(index: Indices, values: Array, size: int, empty: ArrayLike) -> Array:
    found = xp.full(size, empty, values.dtype)
    if not is_direct():
        return found.at[index].min(values, mode="drop", wrap_negative_indices=False)
    np.minimum.at(found, index, values)  # type: ignore[arg-type]
    return found


def first_of(groups: Indices, size: int) -> Indices:
    """Where each group begins, if they are numbered in order; past the end for those left over."""
    if is_direct():
        return groups.searchsorted(positions(size))
    return min_at(groups, positions(groups.size), size, groups.size)


def add_up(values: Array) -> Array:
    """The sum over a short first axis, which unlike `jnp.sum` fuses with its neighbours."""
    return sum(values[1:], values[0])


def previous(values: Array, first: ArrayLike = 0) -> Array:
    """Each entry's predecessor."""
    if is_direct():
        shifted = np.empty_like(values)
        shifted[0], shifted[1:] = first, values[:-1]
        return xp.asarray(shifted)
    return jax.lax.pad(values, jnp.asarray(first, values.dtype), [(1, -1, 0)])


def following(values: Array, last: ArrayLike = 0) -> Array:
    """Each entry's successor."""
    if is_direct():
        shifted = np.empty_like(values)
        shifted[:-1], shifted[-1] = values[1:], last
        return xp.asarray(shifted)
    return jax.lax.pad(values, jnp.asarray(last, values.dtype), [(-1, 1, 0)])


def positions(size: int) -> Indices:
    return xp.arange(size, dtype=np.intp if is_direct() else np.int32)


def last_marked(marks: Array) -> Indices:
    """The position of the nearest mark at or before each entry."""
    return running_max(xp.where(marks, positions(marks.size), 0))


def visited(successor: Int[Array, " n"]) -> Bool[Array, " n"]:
    """The places reached by going from 0 to each one's successor, until that is past the end."""
    size = successor.size
    if is_direct():
        marks, place = np.zeros(size, bool), successor.item(0)
        while place < size:
            marks[place], place = True, successor.item(place)
        return xp.asarray(marks)

    def mark(state: tuple[Array, Array]) -> tuple[Array, Array]:
        place, marks = state
        return successor[place], jax.lax.dynamic_update_index_in_dim(marks, True, place, 0)

    def in_turn() -> Array:
        first = successor[0], jnp.zeros(size, bool)
        return jax.lax.while_loop(lambda state: state[0] < size, mark, first)[1]

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        leap, marks = state
        marks = marks.at[jnp.where(marks, leap, size)].set(True, mode="drop")
        return leap.at[leap].get(mode="fill", fill_value=size), marks

    def by_doubling() -> Array:
        first = successor, positions(size) == successor[0]
        return jax.lax.fori_loop(0, size.bit_length(), double, first)[1]

    return jax.lax.platform_dependent(cpu=in_turn, default=by_doubling)


def by_row(function: Callable[..., PyTree], *arrays: Array) -> PyTree:
    """For a function that treats apart the entries of its arrays' last axis.

    NumPy takes a few at a time, so that what it works out on the way stays in the cache.
    """
    count = arrays[0].shape[-1]
    if not is_direct() or count <= _CACHED_ROWS:
        return function(*arrays)
    results: list[np.ndarray] = []
    for start in range(0, count, _CACHED_ROWS):
        rows = np.s_[..., start : start + _CACHED_ROWS]
        parts, shape = jax.tree.flatten(function(*(x[rows] for x in arrays)))
        results = results or [np.empty((*part.shape[:-1], count)) for part in parts]
        for whole, part in zip(results, parts, strict=True):
            whole[rows] = part
    return jax.tree.unflatten(shape, results)


def either(test: Bool[Array, ""], then: PyTree, otherwise: PyTree) -> PyTree:
    if is_direct():
        return then if test else otherwise
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), then, otherwise)
