"""A score test that effects do not change with time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxsurv._engine.compiling import jit_summary
from jaxsurv._engine.solution import Solution
from jaxsurv._models.predictor import periods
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
    with jax.enable_x64(True):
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


@jit_summary
def _efficient_scores(solution: Solution, curves: tuple[str, ...]) -> Float[Array, "n effects"]:
    """Each row's score for a trend in each effect, less its projection on the fitted parameters.

    A transformation model's effect drifts with `log t`. An additive hazard's drifts with the share
    that a crude constant hazard would have lost by `t`, so that a few late rows cannot dominate.
    """
    problem: Any = solution._problem
    fitted, rows = solution.fitted, problem.likelihood.data
    covariates, linear = periods(rows.covariates, rows.changes), fitted.predictor["coef"]
    columns = [linear(unit, covariates) for unit in jnp.eye(len(linear.names))]
    columns += [fitted.predictor[key](solution.params[key], covariates) for key in curves]
    effects = jnp.stack(columns).reshape(len(columns), rows.left.size, -1)

    start = 0 if rows.entry is None else jnp.min(rows.entry * rows.has_entry)
    rate = fitted.predictor.unit

    def pace(time: Array) -> Array:
        if fitted.axis.logarithmic:
            return fitted.axis(time)
        since = time - start
        return (since + jnp.expm1(-rate * since) / rate) / time

    def drift(effect: Array) -> list[Array]:
        def at(time: Array) -> Array:
            return fitted.family.shift(effect, time, rows.changes) * pace(time)

        if rows.is_current_status:
            return [at(rows.right)]
        left, slope = jax.jvp(at, (rows.left,), (jnp.ones_like(rows.left),))
        ends = [left, jnp.where(rows.exact, slope, at(rows.right))]
        return ends if rows.entry is None else [*ends, at(rows.entry)]

    drifts = jnp.stack(jax.vmap(drift)(effects))

    def trend_scores(point: Array) -> tuple[Array, Array]:
        predictors = fitted.predictors(problem.params(point), rows)
        slopes = jax.grad(lambda ends: jnp.sum(fitted.family(ends, rows)))(predictors)
        scores = jnp.einsum("en,ekn->nk", jnp.stack(slopes), drifts)
        return problem.weights @ scores, scores

    cross, scores = jax.jacfwd(trend_scores, has_aux=True)(solution._point)
    root = problem.covariance(solution).root
    return scores + problem.scores(solution) @ (root.T @ (root @ cross.T))
