"""The settings of JAX that change what a function computes.

They belong to a thread: neither a new thread nor a worker inherits them.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

import jax

Settings = Mapping[str, object]

_NAMES = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)


def current_settings() -> dict[str, object]:
    return {name: getattr(jax.config, f"jax_{name}") for name in _NAMES}


@contextmanager
def using(settings: Settings) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield
