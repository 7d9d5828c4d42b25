"""Mistakes in a user's own family or response, found from a fit and named."""

from dataclasses import replace

import numpy as np
from jaxtyping import PyTree

from jaxsurv._engine.solution import Solution, Status
from jaxsurv._errors import DataError
from jaxsurv._formulas.rows import Rows
from jaxsurv._likelihood.base import ModelLikelihood
from jaxsurv._likelihood.curves import Curves, SmoothFit
from jaxsurv._likelihood.probing import Sensitivities
from jaxsurv._models.families.cure import horizon_of
from jaxsurv._models.model import Model
from jaxsurv._models.responses.declarations import curves_of
from jaxsurv._results.checks.own_response import check_response
from jaxsurv._text import label

_SUBJECTS, _TIMES = 64, 32
_ROUNDING = 1e-9


def check_own_code(rows: Rows, model: Model, solution: Solution) -> None:
    """Raises for what is wrong at the starting values. On the direct route."""
    likelihood, each = getattr(solution._problem, "likelihood", None), solution.fitted.each
    if not isinstance(likelihood, ModelLikelihood):
        return
    start = likelihood.chart(likelihood.chart.origin)
    for curve in each:
        if is_own(curve) and (problem := not_a_survival(rows, curve, start)):
            raise DataError(
                f"{problem} at the starting values. It must be the logarithm of a probability that "
                "falls as the time and the baseline rise: check its sign, and the starting values."
            )
        end = horizon_of(curve.family)
        if end is not None and (late := (rows.left > end) & np.isfinite(rows.right)).any():
            raise DataError(
                f"The event comes after the horizon, {label(float(end))}, in "
                f"{rows.table.rows(late)}. Give Cure a later horizon, or none."
            )
    check_response(rows, model, likelihood.sample)
    if any(map(is_own, each)) or curves_of(model.response):
        _check_curves_are_read(likelihood, each)
    if solution.status == Status.NOT_FINITE and (any(map(is_own, each)) or model.response):
        _name_what_is_not_finite(rows, model, likelihood, solution.fitted)


def bracketed(rows: Rows, model: Model) -> Rows:
    """The rows with their exact times and brackets, as far as a user's response shows them."""
    if rows.observed is None or model.response is None:
        return rows
    left, right = map(np.asarray, Sensitivities.of(model.response, rows.observed.columns).brackets)  # type: ignore[arg-type]
    if not (left == right).any():
        return rows
    return replace(rows, left=np.minimum(left, right), right=right, observed=None)


def is_own(curves: Curves) -> bool:
    return not _code(curves).__module__.startswith("jaxsurv.")


def _code(curves: Curves) -> type:
    """The class that defines the curve, and so is named when the curve is wrong."""
    return type((core := curves.family._core)._link or core)


def not_a_survival(rows: Rows, curves: Curves, params: PyTree) -> str | None:
    """What is wrong with the curves of some of the rows, over the times that were seen."""
    some = np.unique(np.linspace(0, rows.n - 1, _SUBJECTS).astype(int))
    times = np.nanquantile(rows.times[:: max(rows.n // 4096, 1)], np.linspace(0, 1, _TIMES))
    covariates = {name: values[some] for name, values in rows.covariates.items()}
    changes = None if rows.changes is None else rows.changes[some]
    log_s = np.asarray(curves.prediction(times, covariates, changes).values(params))  # type: ignore[arg-type]
    rises = np.diff(log_s, prepend=log_s[:, :1]) > _ROUNDING * (1 + np.abs(log_s))
    problems = {"is NaN": np.isnan(log_s), "rises": rises, "is above 0": log_s > _ROUNDING}
    for problem, where in problems.items():
        if where.any():
            time = label(float(f"{times[where.any(axis=0).argmax()]:.4g}"))
            return f"{_code(curves).__name__}.log_survival {problem} at time {time}"
    return None


def _check_curves_are_read(likelihood: ModelLikelihood, each: tuple[Curves, ...]) -> None:
    chart = likelihood.chart
    is_read = np.any(likelihood.scores(chart.origin) != 0, axis=0)
    for curve in each:
        if curve.place.name is not None and not is_read[chart.select(curve.keys)].any():
            raise DataError(
                f"The likelihood does not change with the curve {curve.place.name!r}. Read it in "
                f"{type(likelihood.sample.response).__name__}.loglik, or take it out of `curves`; "
                "and see that the table has rows which bear on it."
            )
        if curve.baselines and not is_read[chart.select(curve.baselines)].any():
            raise DataError(
                f"The likelihood does not change with the baseline. If {_code(curve).__name__} "
                "needs none, say `baseline = None` in its class; eta then holds an intercept."
            )


def _name_what_is_not_finite(
    rows: Rows, model: Model, likelihood: ModelLikelihood, fitted: SmoothFit
) -> None:
    origin = likelihood.chart.origin
    value, params = likelihood.rows(origin), likelihood.chart(origin)
    owners = list(
        dict.fromkeys(f"{_code(x).__name__}.log_survival" for x in fitted.each if is_own(x))
    )
    owners += [] if model.response is None else [f"{type(model.response).__name__}.loglik"]
    start = ", ".join(
        f"{each.name}={label(float(f'{float(params[each.name]):.4g}'))}"
        for each in fitted.constants
    )
    where = f"at the starting values{f' ({start})' * bool(start)}"
    if (bad := ~np.isfinite(value)).any():
        raise DataError(
            f"The log-likelihood is {value[bad][0]} in {rows.table.rows(bad)} {where}. Look in "
            f"{' and '.join(owners)} for the logarithm of zero or of a negative number, or start "
            "elsewhere."
        )
    if (bad := ~np.asarray(likelihood.is_smooth(origin))).any():
        raise DataError(
            f"A derivative of {' or '.join(owners)} is not finite in {rows.table.rows(bad)} "
            f"{where}. An infinity in the unused branch of jnp.where spoils it: replace that "
            "branch's input by a harmless value first."
        )
