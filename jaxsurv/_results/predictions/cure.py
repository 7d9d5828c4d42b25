"""What a cure model adds: the cured share, the curve of the rest, and warnings about follow-up."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxsurv._compile.direct import directly
from jaxsurv._engine.solution import Solution
from jaxsurv._formulas.rows import Rows
from jaxsurv._likelihood.curves import Curves
from jaxsurv._likelihood.form import Form
from jaxsurv._models.families import cure as families
from jaxsurv._models.families.cure import as_cure, horizon_of
from jaxsurv._models.terms.base import TIME
from jaxsurv._numerics.arrays import xp
from jaxsurv._results import coefficients
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.significance import check_level, critical_value
from jaxsurv._results.subjects import Subjects, read_rows, warn

AnyForm = TypeVar("AnyForm", bound=Form)

_WATCHED = 10  # follow-up counts as lasting while this many, or a tenth, are still event-free
_PLATEAU = 0.25  # the last part of it, in which the curve should be level
_REMAINING = 0.05  # the share of the uncured who may be left when that part begins
_BEYOND = 3  # subjects past the last event, if the rule for them is to have any force
_SUBJECTS = 512


def uncured(fit: Estimates) -> Estimates:
    """The same fit, with the curves of those who are not cured."""
    if not fit.fitted.each or as_cure(fit.fitted.predicted[0].family) is None:
        raise ValueError(
            "This fit has no cured share. Fit jaxsurv.Cure('cox'), or add '; cured ~ arm' to the "
            "formula."
        )
    return replace(fit, fitted=fit.fitted.with_forms(_uncured))


def warn_unless_mixture(fit: Estimates, *, has_path: bool = False) -> None:
    if has_path or fit.fitted.predicted[0].predictor.grid is not None:
        warn(
            "Where covariates or effects change over time, the hazard at each time is that of a "
            "cure model with the predictors then in force. So survival is no mixture of this cured "
            "share and this curve of the uncured. Its plateau is survival(np.inf)."
        )


def _uncured(form: AnyForm) -> AnyForm:
    return replace(form, family=families.uncured(form.family))


def _with_cure(solution: Solution) -> list[Curves]:
    return [curve for curve in solution.fitted.each if as_cure(curve.family) is not None]


def cured_share(fit: Estimates, table: object, level: float | None) -> pd.DataFrame:
    (curve,) = uncured(fit).fitted.predicted
    warn_unless_mixture(fit)
    further = next(each for each in curve.further if each.name == "cured")
    linked, part = curve.is_linked(further), curve.place.part("cured")
    subjects = _of_part(fit, part, table) if linked or table is not None else Subjects.made_up({})
    ends, coverage = ["estimate", "lower", "upper"], 0.95 if level is None else check_level(level)
    if linked:
        logit, se = _logit(fit, part, subjects)
        reach = critical_value(coverage, fit.df) * se
        with directly():
            values = [further.from_predictor(x) for x in (logit, logit - reach, logit + reach)]
    else:
        values = list(coefficients.constants(fit, coverage).loc[part, ends])
    labels = subjects.table.row_labels.to_flat_index()
    frame = pd.DataFrame({"row": labels} | dict(zip(ends, values, strict=True)))
    return frame.assign(lower=np.nan, upper=np.nan) if level is None else frame


def _of_part(fit: Estimates, part: str, table: object) -> Subjects:
    """The table needs only the columns of the cured share's own part."""
    own = fit.encoder.parts.get(part)
    if table is None:
        return Subjects.of(fit if own is None else replace(fit, encoder=own), None)
    rows = read_rows(table)
    unread = {name: np.zeros(rows.size) for name in fit.design.ranges}
    return Subjects(rows, unread | (own.covariates(rows) if own else {}), np.ones(rows.size))


def _logit(fit: Estimates, part: str, subjects: Subjects) -> tuple[np.ndarray, np.ndarray]:
    """The predictor of the cured share at time 0, and its standard error."""
    terms, params, zeros = fit.fitted.predictor.of(part), fit.params, np.zeros(len(subjects))
    columns = subjects.covariates | {TIME: zeros}
    with directly():
        value = sum((term._value(params[term.name], columns) for term in terms), zeros)
        if fit.errors is None:
            return value, zeros + np.nan
        root = fit.errors.root
        moves = sum((t._push(params[t.name], root[t.name], columns) for t in terms), zeros)
    known = np.isfinite(fit.se[[name.startswith(f"{part}~") for name in fit.names]]).all()
    return value, np.linalg.norm(moves, axis=0) if known else zeros + np.inf


def notes(solution: Solution) -> Iterator[str]:
    for curve in _with_cure(solution):
        where = f" on {curve.place.name!r}" if curve.place.name else ""
        if (end := horizon_of(curve.family)) is not None and end < np.inf:
            yield f"Whoever is event-free{where} after time {float(end):.6g} counts as cured."
        if solution.runaway.get(curve.place.part("cured~intercept")):
            yield (
                f"The cured share{where} is on its bound, in every row or in a group. For a "
                "one-sided interval, make it a constant: use jaxsurv.Cure and no 'cured ~' part."
            )


def short_follow_up(rows: Rows, solution: Solution) -> Iterator[str]:
    for curve in _with_cure(solution) if solution.converged else ():
        yield from _without_plateau(rows, curve, solution)


def _without_plateau(rows: Rows, whole: Curves, solution: Solution) -> Iterator[str]:
    """The share is the height of a plateau, so the uncured must be gone well before the end."""
    curves = _uncured(whole)
    first, latest = np.nanmin(rows.times), np.nanmax(rows.times)
    if _mean_survival(rows, whole, solution, latest) < _REMAINING:
        return  # whatever the tail, hardly anyone can be cured
    seen = rows.left if rows.observed is None else np.nan_to_num(rows.times).max(axis=1)
    order = np.argsort(-seen)
    watched = np.cumsum(rows.weights[order])
    last = max(seen[order[np.searchsorted(watched, min(_WATCHED, watched[-1] / 10))]], first)
    time, end = last - _PLATEAU * (last - first), horizon_of(curves.family)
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
