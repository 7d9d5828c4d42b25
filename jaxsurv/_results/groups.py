"""A fit's strata: their size, events and follow-up; and the medians of nonparametric curves."""

import numpy as np
import pandas as pd

from jaxsurv._formulas.rows import Rows
from jaxsurv._results import functionals, steps
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.spans import Spans
from jaxsurv._results.subjects import Subjects

# That of the intervals in a table which is saved in place of the rows.
SAVED_LEVEL = 0.95


def estimator_name(fit: Estimates) -> str | None:
    """What a step curve with no covariates is called; None for any other fit."""
    if fit.baseline != "step" or set(fit.design.ranges) - {"strata"}:
        return None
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


def columns(fit: Estimates, source: FittedData, level: float) -> dict[str, np.ndarray]:
    """A value for each stratum. What a file without rows does not hold is left out."""
    nonparametric = estimator_name(fit) is not None
    if not (fit.encoder.strata or nonparametric):
        return {}
    found = dict(source.groups or {}) if source.rows is None else _counts(source.rows)
    if nonparametric and not ("median" in found and level == SAVED_LEVEL):
        band = functionals.quantile(
            steps.forecast(fit, source, typical(fit), None, level), np.array([0.5])
        )
        within = (np.where(x[:, 0] > fit.design.spans.last, np.inf, x[:, 0]) for x in band)
        found |= dict(zip(("median", "lower", "upper"), within, strict=True))
    return {name: x for name, x in found.items() if not np.isnan(x).all()}


def _counts(rows: Rows) -> dict[str, np.ndarray]:
    strata, spans = Subjects.fitted(rows).strata, Spans.of(rows)
    counts = {"rows": np.bincount(strata)}
    if (rows.weights != 1).any():
        counts["weight"] = np.bincount(strata, rows.weights)
    if rows.observed is None:
        counts["events"] = np.bincount(strata, rows.weights * (rows.right < np.inf))
    if rows.entry is not None:
        counts["first_entry"] = spans.start
    return counts | {"last_seen": spans.last}
