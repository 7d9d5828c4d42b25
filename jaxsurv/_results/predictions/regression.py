"""The error law of a current-status linear regression."""

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from jaxsurv._compile.direct import directly
from jaxsurv._results.bands import Band
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.significance import check_level
from jaxsurv._results.subjects import numbers

_POINTS = 512


def error_distribution(fit: Estimates, errors: ArrayLike | None, level: float) -> pd.DataFrame:
    if not fit.is_regression:
        raise ValueError("Only model='linear' and 'aft' estimate an error law. Use survival().")
    curves, level = fit.fitted, check_level(level)

    def smooth(errors: np.ndarray) -> Band:
        return Band(curves.error_distribution(errors), *curves.error_band(errors, level))

    with directly():
        grid = np.linspace(*curves.error_limits, _POINTS)  # type: ignore[call-overload]
        at = grid if errors is None else numbers(errors, "errors")
        band, step = (
            smooth(at).rising(at, grid, smooth(grid)),
            curves.error_distribution(at, "step"),
        )
    return pd.DataFrame({"error": at, **band._asdict(), "step": step})
