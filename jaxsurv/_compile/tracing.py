"""Trace a user's code afresh, and know it by what was traced.

JAX knows a function by its identity, so it misses a change in anything that the function reads.
A `Program` is equal to another when the operations and constants are, so as a static argument of
`jit` it finds compiled code exactly when that code is right.
"""

import dataclasses
import enum
import functools
import gc
import sys
from collections.abc import Callable, Hashable
from types import GenericAlias, ModuleType, UnionType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxsurv._compile.digest import Digest, digest, is_in_library
from jaxsurv._compile.settings import exact_products

# Part of the key of all JAX's caches. Under a new value, even an inner `jit` or the body of a
# `scan` is traced again.
trace_context = jax.make_user_context(None)

# A hazard, its Hessian, and a derivative of the fit.
DERIVATIVES = 4

_MOST_TRACES = 10_000  # Of about 10 kB each.


class Skeleton(NamedTuple):
    """A pytree without its arrays."""

    structure: PyTreeDef
    constants: tuple[tuple[type, Hashable] | None, ...]  # with their types, since 1 == 1.0 == True

    def fill(self, arrays: list) -> PyTree:
        rest = iter(arrays)
        return self.structure.unflatten(next(rest) if c is None else c[1] for c in self.constants)


def split(tree: PyTree) -> tuple[list, Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    constants = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    arrays = [leaf for leaf, constant in zip(leaves, constants, strict=True) if constant is None]
    return arrays, Skeleton(structure, constants)


@dataclasses.dataclass(frozen=True)
class Program:
    """Operations on the captured arrays and then the arguments' arrays."""

    digest: Digest
    derivatives: int
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)

    def __hash__(self) -> int:
        return hash(self.digest.text)

    @property
    def calls_python(self) -> bool:
        return self.digest.calls_python

    def __call__(self, captured: list[Array], arrays: list[Array]) -> list[Array]:
        # A constant result would otherwise be a Python number.
        return [jnp.asarray(x) for x in jax.core.eval_jaxpr(self.jaxpr, captured, *arrays)]


class Traced(eqx.Module):
    """A function as it was when traced. The arrays that it captured are its leaves."""

    captured: list[Array]
    program: Program = eqx.field(static=True)
    result: Skeleton = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.result.fill(self.program(self.captured, split(args)[0]))


def trace(function: Callable, *args: PyTree, derivatives: int = DERIVATIVES) -> Traced:
    """What `function` does now, for arguments shaped like `args`, whose non-arrays are static.

    Hand the result to a compiled function, which then compiles again only if the program differs.
    `derivatives` is how often it may be differentiated. With 0, which is quicker, its custom
    derivatives go unread, so it must not be differentiated.
    """
    arrays, arguments = split(args)
    results = []

    def flat(arrays: list) -> list:
        outputs, result = split(function(*arguments.fill(arrays)))
        results.append(result)
        return outputs

    flat.__name__ = flat.__qualname__ = getattr(function, "__name__", type(function).__name__)
    _forget_old_traces()
    with trace_context(object()), exact_products():
        closed = jax.make_jaxpr(flat)(arrays)
        program = Program(digest(closed.jaxpr, derivatives), derivatives, closed.jaxpr)
    # A NumPy array is copied, since its owner may write to it.
    captured = [x if isinstance(x, jax.Array) else _copy(x) for x in closed.consts]
    return Traced(captured, program, results[0])


def _forget_old_traces() -> None:
    """JAX keeps the inner traces of every context, without limit. Compiled code is kept."""
    # The cache is private, so it may be absent; only memory rests on it.
    cache = getattr(sys.modules.get("jax._src.interpreters.partial_eval"), "trace_to_jaxpr", None)
    if cache and hasattr(cache, "cache_info") and cache.cache_info().currsize > _MOST_TRACES:
        cache.cache_clear()


def _copy(array: np.ndarray) -> Array:
    return jax.device_put(np.array(array)) if np.ndim(array) else jnp.asarray(array)


def is_fixed(skeleton: Skeleton) -> bool:
    """Whether a pytree holds only data, programs and library code: nothing that a user can edit."""
    try:
        return _is_fixed_skeleton(skeleton)
    except TypeError:  # Unhashable.
        return False


@functools.lru_cache(maxsize=256)
def _is_fixed_skeleton(skeleton: Skeleton) -> bool:
    waiting: list = [skeleton.structure, *(c[1] for c in skeleton.constants if c is not None)]
    seen: dict[int, object] = {}
    while waiting:
        value = waiting.pop()
        if id(value) in seen or _is_inert(value):
            continue
        seen[id(value)] = value
        if isinstance(value, PyTreeDef):
            kind, static = value.node_data() or (tuple, None)
            waiting += [*value.children(), static, *([kind] if _has_behaviour(kind) else [])]
        elif isinstance(value, ModuleType):
            return False
        elif hasattr(value, "__qualname__"):
            if not is_in_library(value):
                return False
        else:
            waiting += [type(value), *gc.get_referents(value)]
    return True


def _is_inert(value: object) -> bool:
    """A program, a label, or an annotation, such as a bound method carries along."""
    if isinstance(value, Program | enum.Enum | np.dtype | UnionType | GenericAlias | None):
        return True
    return type(value).__module__.partition(".")[0] in ("jaxtyping", "typing")


def _has_behaviour(kind: type) -> bool:
    """False for a mere container, such as a user's named tuple, whose methods we never call."""
    return any(
        "__call__" in vars(base) or base.__module__.startswith("jaxsurv.") for base in kind.__mro__
    )
