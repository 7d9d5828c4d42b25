"""A fit's strata: their size, events and follow-up; and the medians of nonparametric curves."""

import numpy as np
import pandas as pd

from jaxsurv._formulas.rows import Rows
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import functionals, steps
from jaxsurv._results.spans import Spans, by_stay
from jaxsurv._results.subjects import Subjects

# That of the intervals in a table which is saved in place of the rows.
SAVED_LEVEL = 0.95
# Rows times strata, beyond which a summary does not wait for intervals that need refitting.
_MOST_WORK = 10_000

Columns = dict[str, np.ndarray]


def estimator_name(fit: Estimates) -> str | None:
    """What a step curve with no covariates is called; None for any other fit."""
    if fit.baseline != "step" or set(fit.design.ranges) - {"strata"}:
        return None
    if not fit.fitted._has_own_bands:
        return fit.fitted.name
    return (
        "Turnbull" if fit.design.kinds["left"] or fit.design.kinds["interval"] else "Kaplan-Meier"
    )


def typical(fit: Estimates) -> Subjects:
    """One subject for each stratum, at the covariates' means."""
    count = max(len(fit.encoder.strata), 1)
    covariates = {name: np.full(count, mean) for name, mean in fit.design.means.items()}
    return Subjects.made_up(
        covariates | ({"strata": np.arange(count)} if fit.encoder.strata else {})
    )


def names(fit: Estimates) -> pd.Index:
    if not fit.encoder.strata:
        return pd.Index(["all"], dtype=object)
    column = ", ".join(node.name for node in fit.encoder.parsed.strata)
    return pd.Index(list(map(", ".join, fit.encoder.strata)), dtype=object, name=column)


def columns(fit: Estimates, source: FittedData, level: float) -> Columns:
    """A value for each stratum. What a file without rows does not hold is left out."""
    if level in source.groups or not (fit.encoder.strata or estimator_name(fit)):
        return source.groups.get(level, {})
    found = source.groups.get(SAVED_LEVEL, {}) if source.rows is None else _counts(source.rows)
    found = found | (_medians(fit, source, level) if estimator_name(fit) else {})
    found = {name: x for name, x in found.items() if not np.isnan(x).all()}
    return source.groups.setdefault(level, found) if source.has_rows else found


def _medians(fit: Estimates, source: FittedData, level: float) -> Columns:
    subjects = typical(fit)
    slow = fit.fitted.needs_rows and fit.design.n * len(subjects) > _MOST_WORK
    forecast = steps.forecast(fit, source, subjects, None, None if slow else level)
    band = np.array(functionals.quantile(forecast, np.array([0.5])))[..., 0]
    band[band > fit.design.spans.last] = np.inf
    return dict(zip(("median", "lower", "upper"), band, strict=True))


def _counts(rows: Rows) -> Columns:
    rows = by_stay(rows)
    strata, spans = Subjects.fitted(rows).strata, Spans.of(rows)
    counts = {"rows": np.bincount(strata, minlength=(size := len(spans.last)))}
    if (rows.weights != 1).any():
        counts["weight"] = np.bincount(strata, rows.weights, size)
    if rows.observed is None:
        counts["events"] = np.bincount(strata, rows.weights * (rows.right < np.inf), size)
    if rows.entry is not None:
        counts["first_entry"] = spans.start
    return counts | {"last_seen": spans.last}
