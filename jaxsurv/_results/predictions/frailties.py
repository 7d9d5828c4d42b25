"""What a fit with a frailty adds: each cluster's own, the curves given one, and a test of none."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv._compile.direct import directly
from jaxsurv._errors import DataError
from jaxsurv._models.frailty import VARIANCE, Law
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.record import FitRecord
from jaxsurv._results.significance import check_level
from jaxsurv._results.subjects import numbers, plain


def law_of(fit: Estimates) -> Law:
    if (law := getattr(fit.fitted, "frailty", None)) is None:
        raise DataError("This fit has no frailty. Add frailty(id) to its formula.")
    return law


def conditional(fit: Estimates, frailty: float | None) -> Estimates:
    law = law_of(fit)
    value = numbers(law.typical if frailty is None else frailty, "frailty")
    if value.size != 1 or not np.isfinite(value[0]) or (law.name == "gamma" and value[0] <= 0):
        raise DataError("frailty is one finite number; for a gamma frailty, a factor above 0.")
    return replace(fit, fitted=replace(fit.fitted, frailty=replace(law, held=value.reshape(()))))  # type: ignore[arg-type]


def posteriors(fit: Estimates, record: FitRecord, level: float) -> pd.DataFrame:
    law_of(fit)
    shared, solution = fit.encoder.parsed.frailty, record.solution
    assert shared is not None
    tails = np.array([1 - check_level(level), 1 + level]) / 2
    with directly():
        likelihood = solution._problem.likelihood  # type: ignore[attr-defined]
        firsts = np.unique(likelihood.sample.clusters, return_index=True)[1]
        lines = likelihood.posteriors(solution._point, tails)[firsts]
    labels = pd.Index(plain(shared.clusters(record.rows.table)[0]), name=shared.column)
    if labels.dtype == float and (labels % 1 == 0).all():
        labels = labels.astype(int)
    return pd.DataFrame(lines, labels, ["estimate", "se", "lower", "upper"])


def notes(fit: Estimates) -> list[str]:
    if (shared := fit.encoder.parsed.frailty) is None:
        return []
    what = "factor on the hazard" if shared.law == "gamma" else "intercept"
    found = [
        f"Rows with the same {shared.column!r} share a {shared.law} {what}. Coefficients compare "
        "subjects of the same frailty; the log-likelihood and the curves average over it."
    ]
    if fit.params[VARIANCE.name] < 1e-6:
        found.append("The frailty's variance is at its bound of 0: the clusters do not differ.")
    return found
