"""Residuals for events that are only bracketed."""

import numpy as np
import pandas as pd

from jaxsurv._formulas.rows import Rows
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.evaluation import Evaluator
from jaxsurv._results.subjects import Subjects

KINDS = ("martingale", "deviance", "cox-snell", "quantile")


def residuals(fit: Estimates, rows: Rows, kind: str, seed: int) -> pd.Series:
    if kind not in KINDS:
        raise ValueError(f"kind is one of {KINDS}, not {kind!r}.")
    entry = np.full(rows.n, rows.origin) if rows.entry is None else rows.entry
    times = np.column_stack([entry, rows.left, rows.right])
    evaluator, subjects = Evaluator(fit, None), Subjects.fitted(rows)
    if fit.baseline == "step":
        # Under a step curve an exact time has a probability: that of the jump.
        times[:, 1] = np.where(rows.left == rows.right, np.nextafter(rows.left, 0), rows.left)
        log_s = evaluator.steps(subjects, times, entry)[0]
    else:
        log_s = evaluator.log_survival(subjects, times).value
    log_s = np.where(times <= rows.origin, 0, np.where(times == np.inf, -np.inf, log_s))
    with np.errstate(all="ignore"):
        # Since entry, the cumulative hazard at the event is a unit exponential in (low, high].
        low, high = np.maximum(log_s[:, :1] - log_s[:, 1:], 0).T
        values = _from_limits(low, np.maximum(high, low), kind, seed)
    return pd.Series(values, rows.table.row_labels, name=kind)


def _from_limits(low: np.ndarray, high: np.ndarray, kind: str, seed: int) -> np.ndarray:
    gap = np.where(high > low, high - low, 0)
    if kind == "quantile":
        from scipy.special import ndtri_exp

        share = np.random.default_rng(seed).uniform(np.finfo(float).eps, 1, len(low))
        return -ndtri_exp(np.log1p(share * np.expm1(-gap)) - low)
    martingale = np.where(gap == 0, 1, np.where(gap == np.inf, 0, gap / np.expm1(gap))) - low
    if kind != "deviance":
        return martingale if kind == "martingale" else 1 - martingale
    # The saturated model multiplies each row's hazard by the number that suits it best.
    best = np.log1p(gap / low) / gap
    saturated = np.where(
        (low == 0) | (gap == np.inf), 0, np.log(-np.expm1(-best * gap)) - best * low
    )
    shortfall = saturated - (np.log(-np.expm1(-gap)) - low)
    shortfall = np.where(gap == 0, low - 1 - np.log(low), shortfall)
    return np.sign(martingale) * np.sqrt(2 * np.maximum(shortfall, 0))
