"""A score test that effects do not change with time."""

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxsurv._engine.direct import directly
from jaxsurv._engine.solution import Solution
from jaxsurv._models.sieve.design import Design
from jaxsurv._models.sieve.likelihood import SieveLikelihood
from jaxsurv._models.terms.predictor import periods
from jaxsurv._numerics.arrays import xp
from jaxsurv._results import hypotheses
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData

OVERALL = "(all terms)"


def _check_applies(fit: Estimates) -> None:
    if fit.is_regression:
        raise ValueError(
            "This check needs a likelihood family, such as model='cox' or 'probit'. For linear "
            "regression, see plot_check and the residuals."
        )
    if fit.baseline == "none":
        raise ValueError(
            "This check lets an effect bend the baseline, and this family has none. Give the "
            "covariate a place in a further parameter's part, and test it there."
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
    with directly():
        scores = np.asarray(_efficient_scores(solution, tuple(term.key for term in curves)))
    weights = np.asarray(record.data.weights)[:, None]
    scores = np.where(weights > 0, scores, 0)
    total, root = (weights * scores).sum(axis=0), np.sqrt(weights) * scores
    if record.cluster is not None:
        root = pd.DataFrame(weights * scores).groupby(record.cluster).sum().to_numpy()
    count = len(record.encoder.coef_names)
    columns = {term.name: list(term.positions) for term in terms if term.kind == "linear"}
    columns |= {term.name: [count + number] for number, term in enumerate(curves)}
    if len(columns) > 1:
        columns[OVERALL] = list(range(len(total)))
    rows = {}
    for name, own in columns.items():
        # A curve's effect is its value times 1, which a positive trend strengthens.
        trend = np.sign(total[own[0]]) if len(own) == 1 else np.nan
        rows[name] = hypotheses.quadratic_test(total[own], root[:, own], np.inf) | {"trend": trend}
    frame = hypotheses.test_frame(rows)
    return frame.assign(trend=frame["trend"].map({1: "rising", -1: "falling"}).fillna(""))


def _efficient_scores(solution: Solution, curves: tuple[str, ...]) -> Float[Array, "n effects"]:
    """Each row's score for a trend in each effect, less its projection on the fitted parameters.

    An effect on a transformation drifts with `log t`. One on a cumulative hazard drifts with the
    share that a crude constant hazard would have lost by `t`, so that late rows cannot dominate.
    """
    problem, point = solution._problem, solution._point
    likelihood = getattr(problem, "likelihood", None)
    if not isinstance(likelihood, SieveLikelihood):
        raise ValueError("This check needs an exact maximum. Fit the model without solver=.")
    design, linear = likelihood.design, solution.fitted.predictor["coef"]
    covariates, count = periods(design.rows.covariates, design.rows.changes), design.rows.size
    columns = list(linear(np.eye(len(linear.names)), covariates))
    columns += [design.predictor[key]._value(solution.params[key], covariates) for key in curves]
    effects = xp.stack(columns).reshape(len(columns), count, -1)

    at, times = likelihood.linearized(point), design.baseline_times(solution.params)
    drifts = [_drift(design, effects, times[at], order) for at, order in design.function.readings]
    _, slopes, lower = design.function.second_order(at.arguments, xp.ones(count))
    cross = xp.zeros((len(effects), point.size))
    for j, jacobian in enumerate(at.jacobians):
        pulls = sum(lower[max(j, k)][min(j, k)] * drift for k, drift in enumerate(drifts))
        cross += xp.array([jacobian.pull(pull) for pull in pulls * problem.weights])
    root = problem.covariance(solution).root
    scores = sum(map(xp.multiply, slopes, drifts)).T  # type: ignore[union-attr]
    return scores + problem.scores(solution) @ (root.T @ (root @ cross.T))


def _drift(design: Design, effects: Array, time: Array, order: int) -> Float[Array, "effects n"]:
    """What a unit of each trend adds to the baseline at a time, or to a derivative of it."""
    axis, total = design.function.axis, design.shift(effects, time, 0)
    if axis.logarithmic:
        return total * (axis(time) if order == 0 else order == 1)
    entry = design.function.response._entry(design.rows.seen)
    since, rate = time - (0 if entry is None else xp.min(entry)), design.predictor.unit
    pace = (since + xp.expm1(-rate * since) / rate) / time
    if order == 0:
        return total * pace
    quickening = (-xp.expm1(-rate * since) - pace) / time * axis.reference
    return design.shift(effects, time, 1) * pace + total * quickening
