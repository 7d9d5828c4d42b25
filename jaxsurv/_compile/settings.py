"""The settings of JAX and of BLAS that the library's work depends on.

JAX's belong to a thread: neither a new thread nor a worker inherits them.
"""

import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  (it loads a BLAS of its own, which must be there to be found)
from threadpoolctl import ThreadpoolController

Settings = Mapping[str, object]
Result = TypeVar("Result")

_NAMES = (
    "enable_x64",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)

_lock = threading.Lock()
_precisions: list[bool] = []  # the process's own, once for each running program that calls Python


def current_settings() -> dict[str, object]:
    return {name: getattr(jax.config, f"jax_{name}") for name in _NAMES}


@contextmanager
def using(settings: Settings) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


@contextmanager
def exact_products() -> Iterator[None]:
    """Matrix products that are traced inside keep every bit of their operands.

    By default a GPU keeps 10 of float32's 23, which is too few for Newton's method to converge.
    """
    with jax.default_matmul_precision("highest"):
        yield


@functools.cache
def _blas() -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and setting their threads microseconds."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's threads spin between a fit's small products, which on busy cores is 20 times slower.

    The limit may be the whole process's, so of several threads only the one that set it lifts it.
    """
    with ExitStack() as stack:
        with _lock:
            if any((library.num_threads or 1) > 1 for library in _blas().lib_controllers):
                stack.enter_context(_blas().limit(limits=1))
        yield


def run_compiled(calls_python: bool, function: Callable[..., Result], *args: object) -> Result:
    """XLA calls Python from threads of its own, which have the process's precision and not ours.

    So that is set to ours, until the last of the programs that call Python has ended.
    """
    if not calls_python:
        return function(*args)
    with _lock:
        _precisions.append(_precisions[0] if _precisions else jax.enable_x64.get_global())
        jax.config.update("jax_enable_x64", jax.enable_x64.value)
    try:
        return jax.block_until_ready(function(*args))
    finally:
        with _lock:
            before = _precisions.pop()
            if not _precisions:
                jax.config.update("jax_enable_x64", before)
