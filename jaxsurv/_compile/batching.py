"""The one place that decides how many items run at once, and where."""

import math
import os
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array, ArrayLike, PyTree

from jaxsurv._compile.compiling import is_tracing, jit_batch
from jaxsurv._compile.settings import current_settings, one_blas_thread, run_compiled, using
from jaxsurv._compile.stragglers import NARROWEST, vmap_in_two_passes
from jaxsurv._compile.tracing import Program, split, trace

Progress = Callable[[int, int], None]

_CHUNK_ITEMS = 256
_CHUNK_BYTES = 2**23
_CHUNK_SECONDS = 0.2
_WIDEST = 1024
# A fit holds about this many arrays of the size of its largest at one time.
_LIVE_ARRAYS = 16


def batch_map(
    function: Callable[..., PyTree],
    xs: PyTree,
    *args: PyTree,
    width: int | None = None,
    progress: Progress | None = None,
) -> PyTree:
    """Stack `function(x, *args)` over the leading axis of `xs`, on every core and device.

    The result is that of `vmap`. On a CPU a wide `vmap` of an iterative fit is slow, since every
    lane waits for the slowest, so items run one after another in compiled chunks, one chunk per
    core. On an accelerator a chunk is one `vmap`, as wide as its memory allows, whose
    slowest lanes finish in a narrower one. Under `jit`,
    `vmap` or `grad` this is a `lax.map`, and `progress` is not called.

    Args:
        function: A pure function. It is traced in each call, and compiled again only if it then
            does something else. The number of items and the values of arrays do not count.
        xs: A pytree whose arrays share their leading axis.
        *args: Pytrees common to all items. Arrays are traced, and all else is static.
        width: The number of items in one `vmap`. By default, chosen by backend and memory.
        progress: Called as `progress(done, total)` when a chunk ends.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> js.batch_map(jnp.dot, jnp.eye(3), jnp.array([1.0, 2.0, 3.0])).tolist()
        [1.0, 2.0, 3.0]
    """
    if width is not None and (not isinstance(width, int | np.integer) or width < 1):
        raise ValueError(f"width must be a whole number of at least 1, not {width!r}.")
    width = width and int(width)
    xs, common = eqx.partition(xs, eqx.is_array)
    total = _length(xs)
    task = eqx.Partial(_item, function, common, args)
    if total == 0 or is_tracing():
        stacked, static = _map_in_trace(task, xs, total, width)
    else:
        stacked, static = _map_on_threads(task, _to_host(xs), total, width, progress)
    return eqx.combine(_wrap_keys(stacked), static.value)


def stream_chunks(
    function: Callable[..., PyTree],
    xs: PyTree,
    *args: PyTree,
    width: int | None = None,
    cores: int | None = None,
) -> Generator[tuple[slice, PyTree]]:
    """`batch_map` on the host, chunk by chunk: yields rows of `xs` and their results in NumPy.

    Chunks come in any order, after a first one that is empty. Close the generator to stop early.
    """
    with closing(
        _chunks(_task(function, xs, args), _to_host(xs), _length(xs), width, cores)
    ) as chunks:
        for rows, (arrays, static) in chunks:
            yield rows, eqx.combine(arrays, static.value)


def items_at_once(
    function: Callable[..., PyTree], xs: PyTree, *args: PyTree, width: int | None = None
) -> int:
    """How many items `stream_chunks` needs, to fill the lanes of every device here."""
    devices = _devices()
    width = width or _default_width(_task(function, xs, args), _to_host(xs))
    return width * (1 if devices[0].platform == "cpu" else len(devices))


def available_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def width_for_memory(largest_array_bytes: int, device_bytes: int) -> int:
    """The widest `vmap`, a power of two, that takes at most half of a device's memory."""
    lanes = device_bytes // (2 * _LIVE_ARRAYS * max(largest_array_bytes, 1))
    return min(_WIDEST, 2 ** max(lanes.bit_length() - 1, 0))


class _Static(eqx.Module):
    value: object = eqx.field(static=True)


class _KeyData(eqx.Module):
    """Random keys as integers, which NumPy can slice and join."""

    data: Array
    impl: PyTree = eqx.field(static=True)


def _unwrap_keys(tree: PyTree) -> PyTree:
    def unwrap(leaf: Array) -> Array | _KeyData:
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return _KeyData(jax.random.key_data(leaf), jax.random.key_impl(leaf))
        return leaf

    return jax.tree.map(unwrap, tree)


def _wrap_keys(tree: PyTree) -> PyTree:
    def is_key(node: object) -> bool:
        return isinstance(node, _KeyData)

    def wrap(node: PyTree) -> PyTree:
        return jax.random.wrap_key_data(node.data, impl=node.impl) if is_key(node) else node

    return jax.tree.map(wrap, tree, is_leaf=is_key)


def _to_host(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, _unwrap_keys(tree))


def _length(xs: PyTree) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(xs)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(
            f"The arrays to map over must share a leading axis; their shapes are {shapes}. "
            "Pass what all items have in common as a further argument."
        )
    return int(shapes[0][0])


def _item(function: Callable, common: PyTree, args: tuple, x: PyTree) -> tuple[PyTree, _Static]:
    result = function(eqx.combine(_wrap_keys(x), common), *args)
    arrays, static = eqx.partition(result, eqx.is_array)
    return _unwrap_keys(arrays), _Static(static)


def _task(function: Callable, xs: PyTree, args: tuple) -> Callable:
    return eqx.Partial(_item, function, jax.tree.map(lambda _: None, xs), args)


@jit_batch
def _call(task: Callable, x: PyTree) -> tuple[PyTree, _Static]:
    """Under `jit`, so that the trace of a task that holds no user's code is reused."""
    return task(x)


def _group(run: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
    if _length(xs) > 1:
        return jax.vmap(run)(xs)
    # A vmap of width 1 would still turn every `cond` into a select of both branches.
    result = run(jax.tree.map(lambda leaf: leaf[0], xs))
    return jax.tree.map(lambda leaf: leaf[None], result)


def _run_group(program: Program, captured: list, shared: list, xs: PyTree) -> list[Array]:
    """`program` is that of one item."""

    def run(x: PyTree) -> list[Array]:
        return program(captured, shared + jax.tree.leaves(x))

    return vmap_in_two_passes(run, xs) if _length(xs) >= NARROWEST else _group(run, xs)


def _default_width(task: Callable, xs: PyTree) -> int:
    device = _devices()[0]
    if device.platform == "cpu":
        return 1
    item = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), xs)
    jaxpr = jax.make_jaxpr(lambda x: _call(task, x))(item).jaxpr
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    return width_for_memory(max(_array_bytes(jaxpr), default=1), memory)


def _array_bytes(jaxpr: Jaxpr) -> Iterator[int]:
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            if isinstance(variable.aval, jax.core.ShapedArray):
                yield math.prod(variable.aval.shape) * variable.aval.dtype.itemsize
        for inner in jaxprs_in_params(equation.params):
            yield from _array_bytes(inner)


def _devices() -> list:
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _map_in_trace(task: Callable, xs: PyTree, total: int, width: int | None) -> PyTree:
    width = min(width or _default_width(task, xs), total)
    if width <= 1:
        return jax.lax.map(task, xs)
    # Repeating the last item keeps one shape; `lax.map(batch_size=)` compiles a remainder too.
    rows = np.minimum(np.arange(math.ceil(total / width) * width), total - 1).reshape(-1, width)
    groups = jax.tree.map(lambda leaf: leaf[rows], xs)
    result = jax.lax.map(lambda group: _group(lambda x: _call(task, x), group), groups)
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:total], result)


def _capacity(items: PyTree, width: int) -> int:
    """How many items like these one chunk holds: a multiple of the width."""
    size = sum(math.prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in jax.tree.leaves(items))
    return width * max(min(_CHUNK_ITEMS, _CHUNK_BYTES // max(size, 1)) // width, 1)


@jit_batch
def run_chunk(task: Callable, xs: PyTree, count: Array, width: int) -> list[Array]:
    """Run the first `count` items of a buffer. The count is traced: one program serves all."""

    @jax.jit  # so that it is traced once
    def run(items: PyTree) -> list[Array]:
        return task(items)

    def items(group: ArrayLike) -> PyTree:
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, group * width, width), xs)

    def store(group: Array, results: PyTree) -> PyTree:
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, group * width, 0),
            results,
            run(items(group)),
        )

    shapes = run.eval_shape(items(0))
    room = min(_length(xs), _capacity(shapes, width))
    empty = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape[1:]), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, (count + width - 1) // width, store, empty)


def _map_on_threads(
    task: Callable, xs: PyTree, total: int, width: int | None, progress: Progress | None
) -> PyTree:
    with closing(_chunks(task, xs, total, width, None)) as chunks:
        _, empty = next(chunks)
        stacked = jax.tree.map(lambda x: np.empty((total, *x.shape[1:]), x.dtype), empty)
        done = 0
        for rows, result in chunks:
            for whole, part in zip(jax.tree.leaves(stacked), jax.tree.leaves(result), strict=True):
                whole[rows] = part
            done += rows.stop - rows.start
            if progress is not None:
                progress(done, total)
    return jax.device_put(stacked)


def _chunks(
    task: Callable, xs: PyTree, total: int, chosen_width: int | None, cores: int | None
) -> Generator[tuple[slice, PyTree]]:
    width = chosen_width or _default_width(task, xs)
    buffer = _capacity(xs, width)
    devices = _devices()[: max(math.ceil(total / width), 1)]
    threads = len(devices)
    if devices[0].platform == "cpu":
        threads = max(threads, min(cores or available_cores(), math.ceil(total / width)))
    # Traced once, here: the threads see only the program.
    item = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), xs)
    blank = jax.tree.map(lambda leaf: leaf[None], item)
    traced = trace(_call, task, item, derivatives=0)
    task = eqx.Partial(_run_group, traced.program, traced.captured, split(task)[0])
    shared, static = eqx.partition(task, eqx.is_array)
    tasks = [eqx.combine(jax.device_put(shared, device), static) for device in devices]
    settings = current_settings()

    def run(thread: int, start: int, count: int) -> tuple[slice, PyTree]:
        rows = start + np.minimum(np.arange(buffer), max(count - 1, 0))
        slot = thread % len(devices)
        with using(settings):
            items = jax.tree.map(lambda leaf: leaf[rows], xs if count else blank)
            items, size = jax.device_put((items, np.int32(count)), devices[slot])
            job = tasks[slot], items, size, width
            result = run_compiled(traced.program.calls_python, run_chunk, *job)
        # The copy lets go of the buffer, which may be mostly empty.
        filled = [np.asarray(leaf)[:count].copy() for leaf in result]
        return slice(start, start + count), traced.result.fill(filled)

    # An empty chunk compiles the program here, rather than once in each thread.
    rows, empty = run(0, 0, 0)
    yield rows, empty
    capacity = min(buffer, _capacity(empty, width))
    lock, stop = threading.Lock(), threading.Event()
    finished: queue.SimpleQueue = queue.SimpleQueue()
    taken = 0

    def work(thread: int) -> None:
        nonlocal taken
        groups = 1
        while not stop.is_set():
            with lock:
                # Chunks shrink towards the end, so that the threads finish together.
                groups = min(groups, math.ceil((total - taken) / (threads * width)))
                start, count = taken, min(groups * width, capacity, total - taken)
                taken += count
            if count == 0:
                return
            began = time.perf_counter()
            finished.put(run(thread, start, count))
            pace = _CHUNK_SECONDS / max(time.perf_counter() - began, 1e-6)
            groups = max(int(pace * count / width), 1)

    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        try:
            for thread in range(threads):
                pool.submit(work, thread).add_done_callback(finished.put)
            working = threads
            while working:
                chunk = finished.get()
                if isinstance(chunk, Future):
                    chunk.result()  # A thread has ended: this raises its error, if it had one.
                    working -= 1
                else:
                    yield chunk
        finally:
            stop.set()
