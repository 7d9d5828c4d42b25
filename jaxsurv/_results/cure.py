"""What a cure model adds: the cured share, the curve of the rest, and doubts about follow-up."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv._engine.direct import directly
from jaxsurv._engine.solution import Solution
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.sieve.curves import Curves
from jaxsurv._numerics.arrays import xp
from jaxsurv._results import coefficients
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.significance import check_level, critical_value
from jaxsurv._results.subjects import Subjects, read_rows

_WATCHED = 10  # follow-up counts as lasting while this many, or a tenth, are still event-free
_PLATEAU = 0.25  # the last part of it, in which the curve should be level
_REMAINING = 0.05  # the share of the uncured who may be left when that part begins
_BEYOND = 3  # subjects past the last event, if the rule for them is to have any force
_SUBJECTS = 512


def uncured(fit: Estimates) -> Estimates:
    """The same fit, with the curves of those who are not cured."""
    if (curves := _uncured(fit.fitted)) is None:
        raise ValueError(
            "This fit has no cured share. Fit jaxsurv.Cure('cox'), or add '; cured ~ arm' to the "
            "formula."
        )
    return replace(fit, fitted=curves)


def _uncured(curves: object) -> Curves | None:
    if not isinstance(curves, Curves) or (family := curves.family._uncured) is None:
        return None
    return replace(curves, family=family)


def cured_share(fit: Estimates, table: object, level: float | None) -> pd.DataFrame:
    curves = uncured(fit).fitted
    further = next(each for each in curves.further if each.name == "cured")
    linked = curves.is_linked(further)
    subjects = _of_part(fit, table) if linked or table is not None else Subjects.made_up({})
    ends, coverage = ["estimate", "lower", "upper"], 0.95 if level is None else check_level(level)
    if linked:
        logit, se = _logit(fit, subjects)
        reach = critical_value(coverage, fit.df) * se
        with directly():
            values = [further.from_predictor(x) for x in (logit, logit - reach, logit + reach)]
    else:
        values = list(coefficients.constants(fit, coverage).loc["cured", ends])
    labels = subjects.table.row_labels.to_flat_index()
    frame = pd.DataFrame({"row": labels} | dict(zip(ends, values, strict=True)))
    return frame.assign(lower=np.nan, upper=np.nan) if level is None else frame


def _of_part(fit: Estimates, table: object) -> Subjects:
    """The table needs only the columns of the cured share's own part."""
    own = fit.encoder.parts.get("cured")
    if table is None:
        return Subjects.of(fit if own is None else replace(fit, encoder=own), None)
    rows = read_rows(table)
    unread = {name: np.zeros(rows.size) for name in fit.design.ranges}
    return Subjects(rows, unread | (own.covariates(rows) if own else {}), np.ones(rows.size))


def _logit(fit: Estimates, subjects: Subjects) -> tuple[np.ndarray, np.ndarray]:
    """The predictor of the cured share, and its standard error."""
    keys, count = [term.name for term in fit.fitted.predictor.of("cured")], len(subjects)
    with directly():
        # If these are cells, the first are one for each subject.
        rows = fit.fitted.surface(np.ones(1), subjects.covariates, None)
        value = np.resize(rows.sums(fit.params, keys=keys).predictors["cured"], count)
        if fit.errors is None:
            return value, np.full(count, np.nan)
        moves = rows.sums(fit.params, fit.errors.root, keys).predictors["cured"]
    known = np.isfinite(fit.se[[name.startswith("cured~") for name in fit.names]]).all()
    return value, np.resize(np.linalg.norm(moves, axis=0) if known else np.inf, count)


def notes(solution: Solution) -> Iterator[str]:
    curves = _uncured(solution.fitted)
    if curves is not None and (end := curves.family._end) is not None and end < np.inf:
        yield f"Whoever is event-free after time {float(end):.6g} counts as cured."
    if curves is not None and solution.runaway.get("cured~intercept"):
        yield (
            "The cured share is on its bound, in every row or in a group. For a one-sided "
            "interval, make it a constant: use jaxsurv.Cure and no 'cured ~' part."
        )


def short_follow_up(rows: Rows, solution: Solution) -> Iterator[str]:
    """The share is the height of a plateau, so the uncured must be gone well before the end."""
    if (curves := _uncured(solution.fitted)) is None or not solution.converged:
        return
    first, latest = np.nanmin(rows.times), np.nanmax(rows.times)
    if _mean_survival(rows, solution.fitted, solution, latest) < _REMAINING:
        return  # whatever the tail, hardly anyone can be cured
    seen = rows.left if rows.observed is None else np.nan_to_num(rows.times).max(axis=1)
    order = np.argsort(-seen)
    watched = np.cumsum(rows.weights[order])
    last = max(seen[order[np.searchsorted(watched, min(_WATCHED, watched[-1] / 10))]], first)
    time, end = last - _PLATEAU * (last - first), curves.family._end
    if (share := _mean_survival(rows, curves, solution, time)) > _REMAINING:
        yield (
            f"Follow-up is too short to identify the cured share: {share:.0%} of the uncured are "
            f"still event-free at time {time:.4g}, and few subjects are seen after {last:.4g}. The "
            "curve has no plateau, so the share and the coefficients rest on what is assumed of "
            "its tail. Report survival at fixed times, or fit the model without a cured share."
        )
    elif end is not None and end < np.inf and rows.weights @ (seen >= end) < _BEYOND:
        yield (
            f"Follow-up may be too short to identify the cured share: hardly anyone is seen "
            f"event-free after the last event, which may be as late as {float(end):.4g}. The share "
            "and the coefficients then rest on the baseline's shape. Compare a parametric law, as "
            "in Cure('weibull')."
        )


def _mean_survival(rows: Rows, curves: Curves, solution: Solution, time: float) -> float:
    """From the first entry, over some of the rows."""
    some = np.unique(np.linspace(0, rows.n - 1, _SUBJECTS).astype(int))
    subjects = Subjects.fitted(rows).take(some)
    times = xp.array([0.0 if rows.entry is None else rows.entry.min(), time])
    covariates = {name: xp.asarray(x) for name, x in subjects.covariates.items()}
    log_s = curves.log_survival(solution.params, times, covariates, subjects.changes)
    left = np.exp(log_s[:, 1] - log_s[:, 0]) + np.zeros(len(some))
    return float(np.average(left, weights=subjects.weights))
