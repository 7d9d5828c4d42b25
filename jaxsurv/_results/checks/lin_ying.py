"""The least-squares estimate of additive hazards, which no bound holds (Lin and Ying, 1994)."""

import numpy as np

from jaxsurv._formulas.rows import Rows
from jaxsurv._results.spans import members


def applies(rows: Rows) -> bool:
    """It needs exact or right-censored times, and linear terms that do not change."""
    linear = all(term.kind in ("linear", "strata") for term in rows.encoder.all_terms)
    exact = ((rows.left == rows.right) | np.isinf(rows.right)).all()
    plain = not (rows.observed or rows.details) and rows.changes is None and not rows.encoder.extra
    return bool(linear and exact and plain)


def estimate(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and their standard errors."""
    names = [name for t in rows.encoder.terms if t.kind == "linear" for name in t.covariates]
    x = np.column_stack([rows.covariates[name] for name in names])
    unit = x.std(axis=0)
    entry = np.zeros(rows.n) if rows.entry is None else rows.entry
    columns = (x - x.mean(axis=0)) / unit, entry, rows.left, rows.right < np.inf, rows.weights
    shares = (_sums(*(column[where] for column in columns)) for where in members(rows))
    spread, score, meat = (np.sum(each, axis=0) for each in zip(*shares, strict=True))
    inverse = np.linalg.pinv(spread)
    return inverse @ score / unit, np.sqrt(np.abs(np.diag(inverse @ meat @ inverse))) / unit


def _sums(
    x: np.ndarray, entry: np.ndarray, end: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariates' spread in the risk set over time; the events' deviations, and their own."""
    times, places = np.unique(np.concatenate([entry, end]), return_inverse=True)
    enters, leaves = places.reshape(2, -1)

    def at_risk(values: np.ndarray) -> np.ndarray:  # just after each time
        size = len(times)
        return np.cumsum(np.bincount(enters, values, size) - np.bincount(leaves, values, size))

    count = at_risk(weights)
    totals = np.column_stack([at_risk(weights * column) for column in x.T])
    means = totals / np.where(count > weights.min() / 2, count, np.inf)[:, None]
    spread = (x.T * weights * (end - entry)) @ x - (means[:-1].T * np.diff(times)) @ totals[:-1]
    deviations = (x - means[leaves - 1])[event]
    return spread, weights[event] @ deviations, (deviations.T * weights[event]) @ deviations
