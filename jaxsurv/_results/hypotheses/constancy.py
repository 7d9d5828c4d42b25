"""Tests that effects do not change with time."""

import itertools

import numpy as np
import pandas as pd

from jaxsurv._compile.direct import directly
from jaxsurv._engine.solution import Solution
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.hypotheses import wald
from jaxsurv._results.hypotheses.drift import efficient_scores

OVERALL = "(all terms)"
_DEPARTURES = 2  # about a trend and a bend


def _check_applies(fit: Estimates) -> None:
    if fit.is_regression:
        raise ValueError(
            "This check needs a likelihood family, such as model='cox' or 'probit'. For linear "
            "regression, see plot_check and the residuals."
        )
    if fit.baseline == "none" and {x.rpartition("~")[2] for x in fit.encoder.parts} - {
        "cured",
        *fit.encoder.curves,
    }:
        raise ValueError(
            "In a parametric law, the part for its scale or shape already lets effects change with "
            "time. Test that part's terms with wald_test, or run this check without the part."
        )
    if not any(term.kind != "strata" for term in fit.encoder.all_terms if fit.wording(term.part)):
        raise ValueError("The formula has no effect to check.")
    if fit.design.first == fit.design.last:
        raise ValueError(
            "Every subject was seen at the same time, so no change with time can show."
        )


def constancy_tests(fit: Estimates, source: FittedData) -> pd.DataFrame:
    _check_applies(fit)
    source.need_rows("This test")
    record = source.refit("spline") if fit.baseline == "step" else source.need_record("This test")
    solution, encoder = record.solution, record.encoder
    if not solution.converged:
        raise ValueError("The fit did not converge, so its effects cannot be checked.")
    owners = [encoder.parts[name] for name in encoder.curves] or [encoder]
    curves = {x.part: [t for t in x.terms if t.kind in ("smooth", "index")] for x in owners}
    varying = [term for owner in owners for term in owner.terms if term.kind == "varying"]
    weights = np.asarray(solution._problem.weights)[:, None]
    with directly():
        keys = {part: [term.key for term in terms] for part, terms in curves.items()}
        scores = np.asarray(efficient_scores(solution, keys))
        departures = [_departures(solution, term.key) for term in varying]
    scores = np.where(weights > 0, scores, 0)
    total = np.concatenate([(weights * scores).sum(axis=0), *(x for x, _ in departures)])
    places = itertools.count()
    columns = {
        term.name: [next(places) for _ in term.positions or [None]]
        for owner in owners
        for term in owner.terms
        if term.kind in ("linear", "smooth", "index")
    }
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
        rows[name] = wald.quadratic_test(total[own], root[:, own], np.inf) | {"trend": trend}
    frame = wald.test_frame(rows)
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
    influence = problem.scores_along(solution, (root[:, own] @ directions).T @ root)
    return estimates * signs, np.asarray(influence) * signs
