"""A say in which operations XLA joins into one loop."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv._numerics.arrays import is_direct

Tree = TypeVar("Tree")

_FOLDS = 8


def computed_once(tree: Tree) -> Tree:
    """The same arrays of floats, stored before they are used.

    Left alone, XLA works them out again in every loop that reads them, and for every entry of an
    array that they are broadcast to. That costs time to compile, as well as to run. Their
    derivatives are stored too, in either direction.
    """
    return jax.tree.map(lambda x: _stored(x) if isinstance(x, jax.core.Tracer) else x, tree)


def _stored(values: Array) -> Array:
    if jax.__version_info__ >= (0, 11):
        return jax.lax.optimization_barrier(values)
    # JAX 0.10 fuses through a barrier on a CPU, but it will not repeat a division.
    return values / jnp.where(jnp.isnan(values), 2, jnp.ones_like(values))


def entrywise(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """For a function of each entry by itself: a derivative along any direction is one product.

    Otherwise each direction of a Hessian goes through all the function's steps again.
    """
    wrapped = jax.custom_jvp(function)

    def slope(x: Array) -> Array:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    wrapped.defjvps(lambda move, _, x: entrywise(slope)(x) * move)
    return wrapped


def folded(combine: Callable, x: Float[Array, " n"], identity: float) -> Float[Array, " fewer"]:
    """A shorter vector with the same sum or product, where that saves time.

    XLA takes float64 logarithms one at a time, so a sum of them is quicker by way of products.
    These are in range if the entries are between 1e-38 and 1e38.
    """
    if is_direct() or x.dtype != jnp.float64:
        return x
    padded = jnp.pad(x, (0, -x.size % _FOLDS), constant_values=identity)
    return functools.reduce(combine, padded.reshape(_FOLDS, padded.size // _FOLDS))


def sums_and_maxima(sums: list[Array], maxima: list[Array]) -> tuple[Array, ...]:
    """Sums, then maxima (of at least 0), in one pass. Apart, each would cost XLA three kernels."""
    if is_direct():
        return (*map(np.add.reduce, sums), *[np.maximum.reduce(x, initial=0) for x in maxima])
    count, terms = len(sums), (*sums, *maxima)

    def combine(a: tuple, b: tuple) -> tuple:
        both = enumerate(zip(a, b, strict=True))
        return tuple(x + y if i < count else jnp.maximum(x, y) for i, (x, y) in both)

    totals = jax.lax.reduce(terms, (jnp.zeros((), terms[0].dtype),) * len(terms), combine, (0,))
    # XLA leaves out the initial value when there is only one entry.
    return (*totals[:count], *(jnp.maximum(total, 0) for total in totals[count:]))
