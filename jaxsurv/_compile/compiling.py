"""`jit` for whole fits, with XLA's effort matched to the size of the job.

A fit is hundreds of tiny kernels, so on a CPU compiling it takes thousands of times as long as
running it on a small table. Options can be given only to an outermost `jit`; inside a user's own
`jit`, `vmap` or `grad`, these functions are ordinary.

They never run stale code. If the function or an argument holds a user's code, it is traced afresh
in each call, and compiled code is found by the program that results. To pay only for tracing the
user's part, pass that through `tracing.trace` first.
"""

import functools
import gc
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree

from jaxsurv._compile.settings import exact_products, run_compiled
from jaxsurv._compile.tracing import DERIVATIVES, Skeleton, is_fixed, split, trace, trace_context

Function = TypeVar("Function", bound=Callable)

# In JAX 0.10 the older emitters compile twice as fast, and their code is no slower. Not optimising
# it halves the time again, and runs at under half the speed.
_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_OPTIONS = {
    "quick": _EMITTERS | {"xla_backend_optimization_level": 0},
    "full": _EMITTERS | {"xla_backend_optimization_level": 1},
}
_CROWDED = 0.7
_MOST_PROGRAMS = 1024


def is_tracing() -> bool:
    # The arguments cannot tell: a function may close over a tracer.
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


def options_for(effort: str) -> dict[str, bool | int] | None:
    """XLA's options for an outermost `jit`, unless the user has chosen them."""
    chosen_by_user = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
    return None if chosen_by_user or jax.default_backend() != "cpu" else _OPTIONS[effort]


def is_crowded() -> bool:
    """Whether compiled code is about to exhaust the process.

    Each kernel takes memory maps, and Linux allows a process only enough for some dozens of fits.
    Past that, XLA fails or aborts.
    """
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return False
    return used > _CROWDED * allowed


class _Result(eqx.Module):
    arrays: list[Array]
    skeleton: Skeleton = eqx.field(static=True)


def _run(arrays: list[Array], skeleton: Skeleton) -> _Result:
    called, args, kwargs = skeleton.fill(arrays)
    return _Result(*split(called(*args, **kwargs)))


# The least recently used comes first. Each has a `jit` of its own, so that it can be dropped alone.
_programs: OrderedDict[Hashable, jax.stages.Wrapped] = OrderedDict()
_lock = threading.RLock()


def _program(name: str, skeleton: Skeleton, arrays: list[Array], effort: str | None) -> Callable:
    key = skeleton, tuple(array.shape for array in arrays), effort

    def run(arrays: list[Array]) -> _Result:
        return _run(arrays, skeleton)

    with _lock:
        if (program := _programs.pop(key, None)) is None:
            while len(_programs) >= _MOST_PROGRAMS or (_programs and is_crowded()):
                for _ in range(1 + len(_programs) // 4):
                    _programs.popitem(last=False)[1].clear_cache()  # type: ignore[attr-defined]
                gc.collect()
            run.__name__ = run.__qualname__ = name
            program = jax.jit(run, compiler_options=options_for(effort) if effort else None)
        _programs[key] = program
    return program


def _jit_by_size(quick_up_to: int, function: Function) -> Function:
    name = getattr(function, "__name__", "run")

    def run_fixed(arrays: list[Array], skeleton: Skeleton) -> PyTree:
        largest = max((array.size for array in arrays), default=0)
        effort = None if is_tracing() else "quick" if largest <= quick_up_to else "full"
        # One trace context for all fixed code, whose traces therefore last.
        with trace_context("fixed"), exact_products():
            result = _program(name, skeleton, arrays, effort)(arrays)
        return result.skeleton.fill(result.arrays)

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        arrays, skeleton = split((function, args, kwargs))
        if is_fixed(skeleton):
            return run_fixed(arrays, skeleton)
        if is_tracing() and trace_context.value is not None:
            # This is a part of a larger program, which is itself being traced afresh.
            result = jax.jit(lambda arrays: _run(arrays, skeleton))(arrays)
            return result.skeleton.fill(result.arrays)
        derivatives = DERIVATIVES if is_tracing() else 0
        traced = trace(_apply, function, args, kwargs, derivatives=derivatives)
        job = split((traced.program, (traced.captured, arrays), {}))
        calls_python = traced.program.calls_python and not is_tracing()
        return traced.result.fill(run_compiled(calls_python, run_fixed, *job))

    return cast(Function, call)


def _apply(function: Callable, args: tuple, kwargs: dict[str, PyTree]) -> PyTree:
    return function(*args, **kwargs)


def jit_batch(function: Function) -> Function:
    """Like `equinox.filter_jit`, for a function that does many fits: always optimised."""
    return _jit_by_size(-1, function)


def jit_fit(function: Function) -> Function:
    """Like `equinox.filter_jit`, for one fit: optimised unless the table is small."""
    return _jit_by_size(600, function)


def jit_summary(function: Function) -> Function:
    """Like `equinox.filter_jit`, for one pass over a fit: optimised only for large arrays."""
    return _jit_by_size(200_000, function)
