"""Whether the data clearly reject a baseline that was fixed, or a parametric law.

The verdict is a likelihood ratio against the self-tuned baseline. That costs a second fit, so a
score test first lets nearly every sound fit pass.
"""

from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from jaxsurv._engine.solution import Solution
from jaxsurv._fit.rivals import proportional, self_tuned_rival
from jaxsurv._formulas.rows import Rows
from jaxsurv._likelihood.shape_scores import Knots, shape_scores
from jaxsurv._likelihood.unit_likelihood import UnitLikelihood
from jaxsurv._models.baselines.penalised import reaching_knots, rich_size
from jaxsurv._models.baselines.splines import Spline
from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Family, accelerates
from jaxsurv._models.families.relatives import with_any_baseline
from jaxsurv._models.frailty import Frailty
from jaxsurv._models.model import Model
from jaxsurv._models.terms.varying import Varying
from jaxsurv._numerics.arrays import sum_by, xp
from jaxsurv._numerics.splines import derivative_basis

_LEVEL = 0.001  # and one more degree of freedom, since the rival's were chosen to fit
_DOUBTFUL = 5.0  # the excess of the score statistic over its number of directions
_MOST_DIRECTIONS = 20
_STEP = 1e-6  # in log time, for a hazard by differences


def rejections(rows: Rows, model: Model, data: Data, solution: Solution) -> list[str]:
    """To be called on the direct route."""
    if not solution.converged or (rival := self_tuned_rival(model, partial(_freed, model))) is None:
        return []
    inflation = 1.0
    if (by_curve := _scores(rows, solution)) is not None:
        statistics = [_statistic(x @ rows.weights, x * rows.weights @ x.T) for x in by_curve]
        statistic, weighted = max(statistics), by_curve[np.argmax(statistics)] * rows.weights
        if statistic < len(weighted) + _DOUBTFUL:
            return []
        if rows.cluster is not None:
            sums = sum_by(xp.asarray(rows.cluster), xp.asarray(weighted.T), rows.cluster.max() + 1)
            robust = _statistic(weighted.sum(axis=1), np.asarray(sums.T @ sums))
            inflation = max(statistic / robust, 1.0)
    elif rows.cluster is not None:
        return []
    better = rival.adapt(data).fit(data)
    gain, extra = better.loglik - solution.loglik, better.fitted.dof - solution.fitted.dof
    if not (better.converged and 2 * gain / inflation > chdtri(max(extra, 1) + 1, _LEVEL)):
        return []
    remedy = "Leave baseline= out"
    if is_law := not solution.fitted.baselines:
        cured, _, law = better.fitted.family._description.name.rpartition(":")
        law = f"js.Cure({law!r})" if cured else repr(law)
        remedy = f"Use model={law} with baseline='spline'"
    return [
        f"The data reject the shape of this {'law' if is_law else 'baseline'}: a "
        f"self-tuned baseline raises the log-likelihood by {gain:,.1f}, on {better.fitted.dof:.1f} "
        f"df against {solution.fitted.dof:.4g}. Curves and their bands may be well off, and "
        f"coefficients less so. {remedy}."
    ]


def _freed(model: Model, family: Family, baseline: object) -> Family | None:
    """The family of one curve, for a self-tuned baseline in place of its own."""
    if isinstance(baseline, Spline) and (baseline.penalty or not baseline.df):
        return None
    free = with_any_baseline(family)
    is_costly = model._curve_names or any(isinstance(x, Frailty | Varying) for x in model.terms)
    if free is None or not (accelerates(free) and is_costly):
        return free
    # That fit would take many times as long as the one that it checks. Cox's model is quick.
    if baseline is not None or model._frailty is not None or model._curve_names:
        return None
    return proportional(free)


def _scores(rows: Rows, solution: Solution) -> Float[np.ndarray, "curves tents n"] | None:
    """The rows' scores for adding each of some tents in log time to a log cumulative hazard.

    None where the second fit costs less than they would.
    """
    seen, likelihood = rows.times, solution._problem.likelihood  # type: ignore[attr-defined]
    events = rows.weights @ (np.isfinite(rows.right) | (rows.observed is not None))
    pieces = min(rich_size(events, 1), _MOST_DIRECTIONS) - 1
    knots = reaching_knots(xp.log(seen[seen > 0]), pieces, logarithmic=True)
    if all(part is None for part in (rows.observed, rows.changes, rows.cause, rows.onset)):
        return _plain_scores(rows, solution, knots)[None]
    if not isinstance(likelihood, UnitLikelihood):
        return None
    scores = np.asarray(shape_scores(likelihood, solution._point, knots))[: rows.n]
    return np.moveaxis(scores, 0, -1) if np.isfinite(scores).all() else None


def _plain_scores(rows: Rows, solution: Solution, knots: Knots) -> Float[np.ndarray, "tents n"]:
    """For plain intervals they have a closed form, and nothing need be compiled."""
    curves, exact = solution.fitted, rows.left == rows.right

    def read(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative hazard, and the log of a time that is usable."""
        usable = np.where((times > 0) & (times < np.inf), times, 1.0)
        prediction = curves.prediction(usable[:, None], rows.covariates, None)
        values = -prediction.values(solution.params)[:, 0]
        return np.where(times == usable, values, times), np.log(usable)

    def tents(u: np.ndarray, weights: np.ndarray, order: int = 0) -> np.ndarray:
        weights = np.where(np.isfinite(weights), weights, 0)
        return np.asarray(derivative_basis(xp.asarray(u), knots, 1, order)) * weights

    (low, left), (high, right) = read(rows.left), read(rows.right * np.exp(_STEP * exact))
    odds = np.where(exact, 0, 1 / np.expm1(high - low))
    scores = tents(left, exact - low * (1 + odds)) + tents(right, high * odds)
    if exact.any():
        scores += tents(left, np.where(exact, low * _STEP / (high - low), 0), order=1)
    if rows.entry is not None:
        before, entry = read(rows.entry)
        scores += tents(entry, before)
    if "cutoff" in rows.details:
        before, entry = read(np.zeros(rows.n) if rows.entry is None else rows.entry)
        after, cutoff = read(rows.details["cutoff"])
        odds = 1 / np.expm1(after - before)
        scores += tents(entry, before * odds) - tents(cutoff, after * odds)
    if "sensitivity" in rows.details:
        # A result counts for the share of its chance that the truth, and not an error, explains.
        hit, clear = rows.details["sensitivity"], rows.details["specificity"]
        positive, power = rows.right < np.inf, hit + clear - 1
        true = power * np.where(positive, -np.expm1(-high), np.exp(-low))
        scores *= true / (true + np.where(positive, 1 - clear, 1 - hit))
    return scores


def _statistic(total: np.ndarray, variance: np.ndarray) -> float:
    return float(total @ np.linalg.lstsq(variance, total)[0])
