"""The error law of a current-status linear regression."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from jaxsurv._engine.compiling import jit_summary
from jaxsurv._results.bands import Band
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.significance import check_level
from jaxsurv._results.subjects import numbers

_POINTS = 512


def error_distribution(fit: Estimates, errors: Any, level: float) -> pd.DataFrame:
    if not fit.is_regression:
        raise ValueError("Only model='linear' and 'aft' estimate an error law. Use survival().")
    with jax.enable_x64(True):
        low, high = np.asarray(_limits(fit.fitted))
        grid = np.linspace(low, high, _POINTS)
        errors = grid if errors is None else numbers(errors, "errors")
        padded = np.resize(np.append(grid, errors), (1 - (-len(errors) // _POINTS), _POINTS))
        anchors, *parts = (_law(fit.fitted, x, np.asarray(check_level(level))) for x in padded)
    *smooth, step = np.concatenate(parts, axis=1)[:, : len(errors)]
    band = Band(*smooth).rising(errors, grid, Band(*np.asarray(anchors)[:3]))
    return pd.DataFrame({"error": errors, **band._asdict(), "step": step})


@jit_summary
def _limits(fitted: Any) -> Float[Array, " 2"]:
    return fitted.error_limits


@jit_summary
def _law(fitted: Any, errors: ArrayLike, level: ArrayLike) -> Float[Array, "4 errors"]:
    smooth, step = (fitted.error_distribution(errors, curve=name) for name in ("smooth", "step"))
    return jnp.stack([smooth, *fitted.error_band(errors, level=level), step])
