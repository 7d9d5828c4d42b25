"""Checks of the sizes and knots that baselines and terms are given."""

from typing import cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsurv._numerics.arrays import xp


def check_size(name: str, value: object, least: int) -> None:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool) and value >= least
    if value is not None and not whole:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")


class Constant(np.ndarray):
    """An array with a hash, which `jax.jit(model.fit)` asks of everything in the model."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self.tobytes())


def as_knots(knots: ArrayLike | None) -> Array | None:
    """Interior knots as a vector, checked unless they are traced."""
    if knots is None or isinstance(knots, jax.core.Tracer):
        return knots
    values = np.array(knots, dtype=float)
    if values.ndim != 1 or not np.all(np.isfinite(values)) or np.any(np.diff(values) <= 0):
        raise ValueError(f"knots must be finite and strictly increasing, not {values}.")
    return cast(Array, values.view(Constant))


def enclose(interior: Array, ends: Float[Array, " 2"]) -> Float[Array, " knots"]:
    """Interior knots between the ends of the data, which move out if a knot lies beyond them."""
    if interior.size == 0:
        return ends
    margin = 0.1 * (ends[1] - ends[0])
    lower = xp.where(ends[0] < interior[0], ends[0], interior[0] - margin)
    upper = xp.where(ends[1] > interior[-1], ends[1], interior[-1] + margin)
    return xp.concatenate([lower[None], interior, upper[None]])
