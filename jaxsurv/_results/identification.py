"""Which curves and effects the data still identify, when some of the model is beyond them."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.solution import Solution, Status
from jaxsurv._engine.uncertainty import Uncertainty, uncertainty
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.frailty import VARIANCE
from jaxsurv._models.terms.varying import VaryingCurve
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.linalg import inverse_root
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.evaluation import Evaluator
from jaxsurv._results.subjects import Subjects
from jaxsurv._text import label

# Cumulative hazards by the end of follow-up that only a search on its way to infinity reaches.
_NEVER, _SURELY = 1e-5, 12.0
_FLAT_EFFECT = 5.0  # a standard error, for one SD of the covariate and in units of the predictor
_FLAT_VARIANCE = 3.0  # a frailty's standard error, over its variance or over 1


def lost_curves(
    fit: Estimates, evaluator: Evaluator, unbounded: list[str], subjects: Subjects
) -> Bool[np.ndarray, "subjects causes"]:
    """Whose hazard of each cause, or of the one event, has no band.

    A coefficient that runs to infinity takes some groups' hazards to 0, or their survival. The
    others' are what they would be without those groups.
    """
    each = evaluator.by_cause()
    everyone = np.ones((len(subjects), len(each)), bool)
    if not unbounded and fit.status.converged:
        return ~everyone
    columns = {
        name: covariate
        for term in fit.encoder.all_terms
        if term.kind == "linear" and term.part in (None, *fit.encoder.curves)
        for name, covariate in zip(term.labels, term.covariates, strict=True)
    }
    unbounded = [name for name in unbounded if name.rpartition("~")[2] != "Intercept"]
    is_separated = fit.status == Status.DIVERGES and unbounded and set(unbounded) <= set(columns)
    if not is_separated or evaluator.kind != "slopes" or subjects.changes is not None:
        return everyone
    spans = np.stack([fit.design.spans.start, fit.design.spans.last], axis=1)[subjects.strata]
    with np.errstate(invalid="ignore"):
        rises = np.hstack([-np.diff(own.log_survival(subjects, spans).value) for own in each])
    lost = ~(rises.max(axis=1) < _SURELY)
    for name in unbounded:  # between the groups, a curve depends on where the search stopped
        lost |= ~np.isin(subjects.covariates[columns[name]], fit.design.ranges[columns[name]])
    return lost[:, None] | (rises < _NEVER)


def lost_effects(
    term: VaryingCurve, params: np.ndarray, se: np.ndarray, width: float, times: np.ndarray
) -> Bool[np.ndarray, " times"]:
    """When an effect has no interval. `width` is the range of its covariate.

    If it runs to infinity at some times, that explains its parameters' infinite errors.
    """
    if np.isfinite(se).all():
        return np.zeros(len(times), bool)
    infinite = np.abs(term.effect(params, xp.append(times, _middles(term)))) * width > _SURELY
    return infinite[: len(times)] | (term.curve.degree > 0) | ~infinite.any()


def varying_effects(
    rows: Rows, solution: Solution, spread: Uncertainty | None
) -> Iterator[tuple[str, str]]:
    """The key of each that is not identified at some time, and the warning."""
    if spread is None or solution.status > Status.DIVERGES:
        return
    for named in (term for term in rows.encoder.all_terms if term.kind == "varying"):
        predictor, key = solution.fitted.predictor, named.key
        term, width = predictor[key], np.ptp(rows.periods[0][named.covariates[0]])
        times, params = _middles(term), solution.params[key]
        # Refits stay wherever they start on a flat likelihood, so ask its curvature.
        own = spread if spread.draws is None else uncertainty(solution)
        root = own.root[key] / predictor.unit_of(term)
        se = own.se[key] + (np.inf if _is_flat_along(solution, key) else 0)
        lost = lost_effects(term, params, se, width, times)
        infinite = lost & (np.abs(term.effect(params, times)) * width > _SURELY)
        lost |= np.linalg.norm(term.curve(root, times), axis=0) > _FLAT_EFFECT
        # A direction with no curvature at all is held fixed, and then seems to have no error.
        lost |= not lost.any() and (root == 0).all(axis=0).any()
        if not lost.any():
            continue
        knots = np.asarray(term.curve.knots)
        span = f"from {label(knots[:-1][lost][0])} to {label(knots[1:][lost][-1])}"
        reason = "the likelihood is flat, or almost so, as it changes. Use fewer knots, or none"
        if infinite.any():
            reason = (
                "it runs to infinity, as when a group has no event then. No interval is given "
                "there. Move or remove a knot"
            )
        yield key, f"The effect of {named.name} is not identified at times {span}: {reason}."


def _is_flat_along(solution: Solution, key: str) -> bool:
    """Whether a term takes part in a direction with no curvature, though the baseline may too.

    The covariance may then hold the baseline's share fixed, and the term seems well determined.
    """
    if not isinstance(problem := solution._problem, Optimum):
        return False
    chart = problem.likelihood.chart
    flat = inverse_root(problem.information(solution), chart.on_bound(solution._point))[1]
    return bool(flat[:, chart.select([key])].any())


def frailty_variance(rows: Rows, solution: Solution, spread: Uncertainty | None) -> Iterator[str]:
    curves, shared = solution.fitted, rows.encoder.parsed.frailty
    if shared is None or not solution.converged:
        return
    variance = float(solution.params[VARIANCE.name])
    se = np.nan if spread is None else float(spread.se[VARIANCE.name])
    is_alone = len(np.unique(np.asarray(solution._problem.units))) == rows.n
    if is_alone and curves.baselines and (rows.is_seen_once or not rows.encoder.terms):
        reason = (
            f"each {shared.column!r} has one row, so only the assumed form of the baseline and "
            "the effects tells it from none"
        )
    elif _FLAT_VARIANCE * max(variance, 1) < se < np.inf:
        reason = f"it is {variance:.3g}, with a standard error of {se:.3g}"
    else:
        return
    yield (
        f"The frailty's variance is not identified: {reason}. The coefficients depend on it. Leave "
        "frailty() out, and use cluster= if rows may be dependent."
    )


def _middles(term: VaryingCurve) -> Float[np.ndarray, " pieces"]:
    knots = np.asarray(term.curve.knots)
    return (knots[1:] + knots[:-1]) / 2
