"""The direct route: NumPy does the work, and only small functions of a row are compiled.

A fit on the traced route is one program, compiled anew for each formula and size of table. Here
nothing that is compiled depends on either, so an edited formula is answered at once.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._compile.batching import batch_map
from jaxsurv._compile.compiling import is_tracing, jit_summary, options_for
from jaxsurv._compile.settings import exact_products, one_blas_thread, run_compiled
from jaxsurv._compile.tracing import Program, Skeleton, Traced, is_fixed, split, trace
from jaxsurv._numerics.arrays import is_direct, using, xp
from jaxsurv._numerics.pytrees import Module, is_built_in

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable)
Columns = list[Float[Array, " n"]]

# Rows in one call of a compiled function: a small table wastes a tenth of a millisecond, and a
# large one spends a tenth of its time on the calls.
BLOCK = 2048
_SMALL = 4096  # rows, up to which optimising that function would cost more than it saves


class _Call(threading.local):
    """Users' functions as they were traced in the present call of the library."""

    traces: dict[tuple, Traced] | None = None


_call = _Call()


@contextmanager
def on_host() -> Iterator[None]:
    """Work on concrete numbers, on one core, even while the caller is being traced."""
    with one_blas_thread():
        if not is_tracing():
            yield
            return
        try:
            with jax.core.eval_context():
                yield
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "jaxsurv.fit, a Fit's methods and Model.adapt need numbers, but in a replicate, or "
                "under jit, vmap or grad, arrays are only placeholders. There, put them in a "
                "jaxsurv.Data, call jaxsurv.Model(...).fit(data), and predict from solution.fitted."
            ) from error


@contextmanager
def directly() -> Iterator[None]:
    """Work in NumPy, in float64. A user's code is traced once in the outermost of these."""
    outer = _call.traces
    _call.traces = {} if outer is None else outer
    try:
        with on_host(), jax.enable_x64(True), exact_products(), using(np):
            yield
    finally:
        _call.traces = outer


def to_numpy(tree: Result) -> Result:
    def convert(leaf: object) -> object:
        if not eqx.is_array(leaf) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):  # type: ignore[attr-defined]
            return leaf
        array = np.asarray(leaf)
        return array.astype(float) if array.dtype == np.float32 else array

    return jax.tree.map(convert, tree)


def to_jax(tree: Result) -> Result:
    """In the precision that JAX is set to."""
    arrays, skeleton = split(tree)
    return skeleton.fill(jax.device_put([np.asarray(array) for array in arrays]))


def routed(function: Function) -> Function:
    """For a function written against `xp`: it runs in NumPy, unless it is being traced.

    If its first argument is a solution of the user's own JAX code, it is compiled whole. Either
    way, a caller outside the direct route gets JAX's arrays.
    """
    compiled = jit_summary(function)

    @functools.wraps(function)
    def call(first: PyTree, *args: PyTree, **kwargs: PyTree) -> PyTree:
        in_numpy = getattr(first, "_runs_directly", True)
        if is_direct() and in_numpy:
            return function(first, *args, **kwargs)
        if is_tracing() or not in_numpy:
            return in_jax(compiled, first, *args, **kwargs)
        with directly():
            first, args, kwargs = to_numpy((first, args, kwargs))
            result = function(first, *args, **kwargs)
        return to_jax(result)

    return call  # type: ignore[return-value]


def in_jax(function: Callable[..., Result], *args: PyTree, **kwargs: PyTree) -> Result:
    """Calls, from either route, a function that belongs to the traced one."""
    if not is_direct():
        return function(*args, **kwargs)
    with using(jnp):
        return to_numpy(function(*args, **kwargs))


def start_of(owner: Any) -> PyTree:
    """`owner.start()`, from either route. A user's is JAX code, which may trace ours in turn."""
    return owner.start() if is_built_in(owner) else in_jax(owner.start)


def alone(function: Callable[..., Result], *args: PyTree) -> Result:
    """Calls JAX code from either route. On the direct one it is compiled, for these shapes."""
    if not is_direct():
        return function(*args)
    arrays, skeleton = split((function, args))
    traced = _traced(skeleton, arrays)
    outputs = _compiled(traced.program, "full")(traced.captured, arrays)
    return traced.result.fill([np.asarray(output) for output in outputs])


def padded_length(count: int) -> int:
    """One of a few lengths, so that what `alone` compiles serves many tables."""
    return max(1 << (count - 1).bit_length(), BLOCK) if is_direct() else count


def map_in_groups(function: Callable, items: Array, *args: PyTree, width: int) -> Array:
    """For a function written against `xp`. The traced route takes `width` items at a time."""
    if is_direct():
        return xp.array([function(item, *args) for item in items])
    return batch_map(function, items, *args, width=width)


def over_rows(
    function: Callable[[PyTree, PyTree], Columns], shared: PyTree, rows: PyTree
) -> Columns:
    """`function(shared, rows)`: JAX code that takes vectors to vectors, entry by entry.

    On the direct route it is compiled for one block, and so serves any number of rows.
    """
    if not is_direct():
        return function(shared, rows)
    columns, structure = jax.tree.flatten(rows)
    flags, count = tuple(column.dtype == bool for column in columns), len(columns[0])
    blank = np.empty((len(columns), BLOCK))
    layout = Skeleton(structure, (None,) * len(columns))
    arrays, skeleton = split((_on_block, (function, shared, _Layout(layout, flags), blank)))
    traced = _traced(skeleton, arrays)
    is_small = count <= _SMALL and options_for("quick") is not None
    run, results = _compiled(traced.program, "quick" if is_small else "full"), np.empty((0, count))
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        for line, column in zip(blank, columns, strict=True):
            line[:size] = column[start : start + size]
        blank[:, size:] = blank[:, :1]
        block = np.asarray(run(traced.captured, arrays)[0])
        results = results if start else np.empty((len(block), count))
        results[:, start : start + size] = block[:, :size]
    return list(results)


class _Layout(Module):
    skeleton: Skeleton = eqx.field(static=True)
    flags: tuple[bool, ...] = eqx.field(static=True)


def _on_block(function: Callable, shared: PyTree, layout: _Layout, block: Array) -> Array:
    columns = [x != 0 if flag else x for x, flag in zip(block, layout.flags, strict=True)]
    return jnp.stack(function(shared, layout.skeleton.fill(columns)), dtype=block.dtype)


def _traced(skeleton: Skeleton, arrays: list[Array]) -> Traced:
    key = skeleton, tuple((array.shape, array.dtype) for array in arrays)
    if is_fixed(skeleton):
        return _trace_once(*key)
    known = {} if _call.traces is None else _call.traces
    try:
        hash(key)
    except TypeError:
        return _trace(*key)
    if key not in known:
        known[key] = _trace(*key)
    return known[key]


def _example(shape: tuple[int, ...], dtype: np.dtype) -> ArrayLike:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return jnp.zeros(shape, dtype)
    return np.broadcast_to(np.zeros((), dtype), shape)


def _trace(skeleton: Skeleton, shapes: tuple) -> Traced:
    function, args = skeleton.fill([_example(*each) for each in shapes])
    with using(jnp):
        return trace(lambda function, args: function(*args), function, args, derivatives=0)


_trace_once = functools.lru_cache(maxsize=256)(_trace)


@functools.lru_cache(maxsize=256)
def _compiled(program: Program, effort: str) -> Callable[[list[Array], list[Array]], list[Array]]:
    def run(captured: list[Array], arrays: list[Array]) -> list[Array]:
        return program(captured, arrays)

    compiled = jax.jit(run, compiler_options=options_for(effort))
    return functools.partial(run_compiled, program.calls_python, compiled)
