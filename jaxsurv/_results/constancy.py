"""Tests that effects do not change with time."""

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxsurv._engine.direct import directly
from jaxsurv._engine.solution import Solution
from jaxsurv._models.sieve.design import Design
from jaxsurv._models.sieve.likelihood import SieveLikelihood
from jaxsurv._numerics.arrays import xp
from jaxsurv._results import hypotheses
from jaxsurv._results.drift import with_trend
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData

OVERALL = "(all terms)"
_DEPARTURES = 2  # about a trend and a bend


def _check_applies(fit: Estimates) -> None:
    if fit.encoder.causes:
        raise ValueError(
            "This check takes one kind of event. Fit each cause alone, with the others as "
            "censoring, and check those fits."
        )
    if fit.is_regression:
        raise ValueError(
            "This check needs a likelihood family, such as model='cox' or 'probit'. For linear "
            "regression, see plot_check and the residuals."
        )
    if fit.baseline == "none" and set(fit.encoder.parts) - {"cured"}:
        raise ValueError(
            "In a parametric law, the part for its scale or shape already lets effects change with "
            "time. Test that part's terms with wald_test, or run this check without the part."
        )
    if not any(term.kind != "strata" for term in fit.encoder.terms):
        raise ValueError("The formula has no effect to check.")
    if fit.design.first == fit.design.last:
        raise ValueError(
            "Every subject was seen at the same time, so no change with time can show."
        )


def constancy_tests(fit: Estimates, source: FittedData) -> pd.DataFrame:
    _check_applies(fit)
    source.need_rows("This test")
    record = source.refit("spline") if fit.baseline == "step" else source.need_record("This test")
    solution, terms = record.solution, record.encoder.terms
    if not solution.converged:
        raise ValueError("The fit did not converge, so its effects cannot be checked.")
    curves = [term for term in terms if term.kind in ("smooth", "index")]
    varying = [term for term in terms if term.kind == "varying"]
    weights = np.asarray(record.data.weights)[:, None]
    with directly():
        scores = np.asarray(_efficient_scores(solution, tuple(term.key for term in curves)))
        departures = [_departures(solution, term.key) for term in varying]
    scores = np.where(weights > 0, scores, 0)
    total = np.concatenate([(weights * scores).sum(axis=0), *(x for x, _ in departures)])
    count = len(record.encoder.coef_names)
    columns = {term.name: list(term.positions) for term in terms if term.kind == "linear"}
    columns |= {term.name: [count + number] for number, term in enumerate(curves)}
    for term, (_, influence) in zip(varying, departures, strict=True):
        columns[term.name] = list(scores.shape[1] + np.arange(influence.shape[1]))
        scores = np.column_stack([scores, influence])
    root = np.sqrt(weights) * scores
    if (units := solution._problem.units if record.cluster is None else record.cluster) is not None:
        root = pd.DataFrame(weights * scores).groupby(np.asarray(units)).sum().to_numpy()
    if len(columns) > 1:
        columns[OVERALL] = list(range(len(total)))
    sloped = {term.name for term in varying}
    rows = {}
    for name, own in columns.items():
        # A curve's effect is its value times 1, which a positive trend strengthens.
        trend = np.sign(total[own[0]]) if len(own) == 1 or name in sloped else np.nan
        rows[name] = hypotheses.quadratic_test(total[own], root[:, own], np.inf) | {"trend": trend}
    frame = hypotheses.test_frame(rows)
    return frame.assign(trend=frame["trend"].map({1: "rising", -1: "falling"}).fillna(""))


def _departures(solution: Solution, key: str) -> tuple[np.ndarray, np.ndarray]:
    """How a varying effect departs from a constant, and each row's influence on that.

    Of a penalised one, only the best determined departures count. The penalty shrinks each and its
    error alike, so the test does not depend on the tuning. The first is positive if it is a rise.
    """
    problem, curve = solution._problem, solution.fitted.predictor[key].curve
    own = np.flatnonzero(problem.likelihood.chart.select([key]))[1:]  # type: ignore[attr-defined]
    root = np.asarray(problem.covariance(solution).root)
    directions = np.linalg.eigh(root[:, own].T @ root[:, own])[1]
    directions = directions[:, : _DEPARTURES if curve.tuned else None]
    estimates = np.asarray(solution._point)[own] @ directions
    rise = (curve.transform[-1, 1:] - curve.transform[0, 1:]) @ directions @ estimates
    signs = np.where(estimates * rise < 0, -1, 1)
    influence = problem.scores(solution) @ (root.T @ (root[:, own] @ directions))
    return estimates * signs, np.asarray(influence) * signs


def _efficient_scores(solution: Solution, curves: tuple[str, ...]) -> Float[Array, "n effects"]:
    """Each row's score for a trend in each effect, less its projection on the fitted parameters.

    An effect drifts with `log t`, unless it adds to a cumulative hazard. It then drifts with the
    share that a crude constant hazard would have lost by `t`, so that late rows cannot dominate.
    """
    problem, point = solution._problem, solution._point
    likelihood = getattr(problem, "likelihood", None)
    if not isinstance(likelihood, SieveLikelihood):
        raise ValueError("This check needs an exact maximum. Fit the model without solver=.")
    design, linear = likelihood.design, solution.fitted.predictor["coef"]
    covariates = design.rows.covariates
    columns = list(linear(np.eye(len(linear.names)), covariates))
    columns += [design.predictor[key]._value(solution.params[key], covariates) for key in curves]
    if not columns:
        return xp.zeros((problem.weights.size, 0))
    effects = xp.stack(columns)

    at, times = likelihood.linearized(point), design.baseline_times(solution.params)
    family = design.function.family
    if family._eta_joins_baseline or family._accelerates or family._is_bounded:
        # An accelerated baseline is read earlier as eta rises.
        effects = -effects if family._accelerates else effects
        drifts = [_drift(design, effects, times[k], order) for k, order in design.function.readings]
    else:
        drifts = [0 * effects] * len(at.jacobians) + [effects]
        likelihood, at = with_trend(likelihood, at)
    root, p = problem.covariance(solution).root, point.size
    scores, hessian = likelihood.with_further(at, drifts, problem.weights)
    return scores[:, p:] + scores[:, :p] @ (root.T @ (root @ hessian[:p, p:]))


def _drift(design: Design, effects: Array, time: Array, order: int) -> Float[Array, "effects n"]:
    """What a unit of each trend adds to the baseline at a time, or to a derivative of it."""
    axis, total = design.function.axis, design.shift(effects, time, 0)
    if axis.logarithmic:
        return total * (axis(time) if order == 0 else order == 1)
    entry = design.entry
    since, rate = time - (0 if entry is None else xp.min(entry)), design.predictor.unit
    pace = (since + xp.expm1(-rate * since) / rate) / time
    if order == 0:
        return total * pace
    quickening = (-xp.expm1(-rate * since) - pace) / time * axis.reference
    return design.shift(effects, time, 1) * pace + total * quickening
