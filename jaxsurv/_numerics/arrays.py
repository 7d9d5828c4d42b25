"""One spelling of arrays and loops for both routes.

Numerical code is written against `xp`, which is `jax.numpy` on the traced route and NumPy on the
direct one. Loops and branches go through this module: `lax` when traced, and Python when not.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree
from scipy.special import expit, ndtri

State = TypeVar("State")
Index = Array | np.ndarray | slice | int | tuple


class _Route(threading.local):
    module: ModuleType = jnp

    def __getattr__(self, name: str) -> object:
        # Kept until the module changes: coming here takes as long as a small array's arithmetic.
        found = vars(self)[name] = getattr(self.module, name)
        return found

    def turn_to(self, module: ModuleType) -> None:
        if module is not self.module:
            vars(self).clear()
            self.module = module


_route = _Route()
if TYPE_CHECKING:
    xp = jnp
else:
    xp = _route


def is_direct() -> bool:
    """Whether `xp` is NumPy."""
    return _route.module is np


@contextmanager
def using(module: ModuleType) -> Iterator[None]:
    """Makes `xp` stand for `numpy` or `jax.numpy` in this thread. As in JAX, NaN is a value."""
    before = _route.module
    _route.turn_to(module)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _route.turn_to(before)


def may_hold(condition: ArrayLike) -> bool:
    """Whether any entry is true. On the traced route that is not known, so any may be."""
    return not is_direct() or bool(np.any(condition))


def where_needed(needed: ArrayLike) -> tuple[Array, ...]:
    """The places of the true entries; or of all, on the traced route, where shapes are fixed."""
    taken = np.asarray(needed) if is_direct() else np.ones(np.shape(needed))
    return tuple(map(xp.asarray, np.nonzero(taken)))


def while_loop(
    go_on: Callable[[State], ArrayLike], advance: Callable[[State], State], state: State
) -> State:
    if not is_direct():
        return jax.lax.while_loop(go_on, advance, state)
    while go_on(state):
        state = advance(state)
    return state


def fori_loop(
    start: ArrayLike, stop: ArrayLike, advance: Callable[[Array, State], State], state: State
) -> State:
    if not is_direct():
        return jax.lax.fori_loop(start, stop, advance, state)
    for index in xp.arange(start, stop):
        state = advance(index, state)
    return state


def scan(
    advance: Callable[[State, PyTree], tuple[State, PyTree]], state: State, items: PyTree
) -> tuple[State, PyTree]:
    """For short sequences, of one item or more."""
    if not is_direct():
        return jax.lax.scan(advance, state, items)
    outputs = []
    leaves, structure = jax.tree.flatten(items)
    for item in zip(*leaves, strict=True):
        state, output = advance(state, jax.tree.unflatten(structure, item))
        outputs.append(output)
    return state, jax.tree.map(lambda *each: np.stack(each), *outputs)


def map_over(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    """The results for each item in turn, stacked."""
    return scan(lambda _, item: (None, function(item)), None, items)[1]


def switch(which: ArrayLike, branches: Sequence[Callable[[], State]]) -> State:
    if is_direct():
        return branches[int(np.asarray(which))]()
    return jax.lax.switch(which, branches)


def cond(test: ArrayLike, then: Callable[[], State], otherwise: Callable[[], State]) -> State:
    if is_direct():
        return then() if test else otherwise()
    return jax.lax.cond(test, then, otherwise)


def first_code(pairs: Sequence[tuple[ArrayLike, int]], otherwise: ArrayLike) -> Array:
    """The code beside the first condition that is true."""
    if is_direct():
        return xp.int32(next((code for condition, code in pairs if condition), otherwise))
    found = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(pairs):
        found = jnp.where(condition, jnp.int32(code), found)
    return found


def stop_gradient(tree: State) -> State:
    if is_direct():
        return tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def set_at(array: Array, index: Index, values: ArrayLike) -> Array:
    if not is_direct():
        return jnp.asarray(array).at[index].set(values)
    array = array.copy()
    array[index] = values
    return array


def sum_by(group: Array, values: Array, count: int) -> Array:
    """For each of `count` groups, the sum of its entries along the first axis."""
    if not is_direct():
        return jax.ops.segment_sum(values, group, count)
    columns = np.reshape(values, (len(values), math.prod(values.shape[1:]))).T
    sums = np.array([np.bincount(group, column, count) for column in columns])
    return xp.asarray(sums.T.reshape(count, *values.shape[1:]), values.dtype)


def softplus(x: ArrayLike) -> Array:
    return xp.logaddexp(x, 0)


def sigmoid(x: ArrayLike) -> Array:
    return expit(x) if is_direct() else jax.nn.sigmoid(x)


def normal_quantile(share: ArrayLike) -> Array:
    return ndtri(share) if is_direct() else jax.scipy.special.ndtri(share)
