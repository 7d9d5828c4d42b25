"""Wald intervals and tests for the coefficients."""

import numpy as np
import pandas as pd

from jaxsurv._models.further import Further
from jaxsurv._numerics.arrays import using
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.significance import critical_value, two_sided_p

# The most that an interval may reach on the scale of a link; past it, a bound is too near.
_LINKED_REACH = 2.0


def index(names: tuple[str, ...] | list[str]) -> pd.Index:
    return pd.Index(list(names), dtype=object, name="term")


def table(fit: Estimates, level: float) -> pd.DataFrame:
    effects = np.isin(fit.names, fit.linear_names if fit.encoder.causes else fit.encoder.coef_names)
    return wald_table(fit, fit.names, fit.coef, fit.se, level, effects)


def constants(fit: Estimates, level: float) -> pd.DataFrame:
    """The further parameters that have no predictor, on their own scale."""
    further = getattr(fit.fitted, "constants", [])
    rows = []
    for each in further:
        estimate = float(fit.params[each.name])
        se = np.nan if fit.errors is None else float(fit.errors.se[each.name])
        rows.append((estimate, se, *interval(each, estimate, critical_value(level, fit.df) * se)))
    names = index([each.name for each in further]).rename("parameter")
    return pd.DataFrame(rows, names, columns=["estimate", "se", "lower", "upper"], dtype=float)


def interval(further: Further, estimate: float, reach: float) -> np.ndarray:
    sides = np.array([-1, 1])
    with using(np):
        limits = further.from_predictor(sides * np.inf)  # type: ignore[arg-type]
        slope = {"identity": 1, "log": estimate, "logit": estimate * (1 - estimate)}[further.link]
        if not reach < _LINKED_REACH * slope:
            return np.clip(estimate + sides * reach, *limits)
        centre = further.to_predictor(np.asarray(estimate))  # type: ignore[arg-type]
        return np.asarray(further.from_predictor(centre + sides * reach / slope))


def wald_table(
    fit: Estimates,
    names: tuple[str, ...],
    estimate: np.ndarray,
    se: np.ndarray,
    level: float,
    effects: np.ndarray,
) -> pd.DataFrame:
    """Intervals and p-values, with ratios for the rows marked as `effects`."""
    reach = critical_value(level, fit.df) * se
    with np.errstate(all="ignore"):
        statistic = np.where(np.isfinite(se) & (se > 0), estimate / se, np.nan)
        columns = {
            "estimate": estimate,
            "se": se,
            "lower": estimate - reach,
            "upper": estimate + reach,
            "t" if fit.errors and fit.errors.method == "jackknife" else "z": statistic,
            "p": two_sided_p(statistic, fit.df),
        }
        if ratio := fit.fitted._wording.ratio:
            parts = {ratio: "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
            columns |= {k: np.where(effects, np.exp(columns[v]), np.nan) for k, v in parts.items()}
    return pd.DataFrame(columns, index=index(names))
