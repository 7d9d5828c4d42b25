"""Wald intervals and tests for the coefficients."""

import numpy as np
import pandas as pd

from jaxsurv._results.estimates import Estimates
from jaxsurv._results.significance import critical_value, two_sided_p

RATIOS = {"cox": "hazard_ratio", "odds": "odds_ratio", "aft": "time_ratio"}


def index(names: tuple[str, ...] | list[str]) -> pd.Index:
    return pd.Index(list(names), dtype=object, name="term")


def table(fit: Estimates, level: float) -> pd.DataFrame:
    effects = np.isin(fit.names, fit.encoder.coef_names)
    return wald_table(fit, fit.names, fit.coef, fit.se, level, effects)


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
            "z" if np.isinf(fit.df) else "t": statistic,
            "p": two_sided_p(statistic, fit.df),
        }
        if ratio := RATIOS.get(fit.family):
            parts = {ratio: "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
            columns |= {k: np.where(effects, np.exp(columns[v]), np.nan) for k, v in parts.items()}
    return pd.DataFrame(columns, index=index(names))
