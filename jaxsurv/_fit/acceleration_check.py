"""Whether the data clearly reject that the terms only change the speed of the clock.

If groups level off at different heights, no time ratio lays one's curve on another's. The
likelihood then has a peak wherever some bends happen to meet, and its curvature means little.
"""

import numpy as np
from scipy.special import chdtri

from jaxsurv._engine.solution import Solution
from jaxsurv._engine.uncertainty import uncertainty
from jaxsurv._fit.rivals import proportional, self_tuned_rival
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Family, accelerates
from jaxsurv._models.model import Model
from jaxsurv._models.terms.base import Term

_LEVEL = 0.001


def unaccelerated(rows: Rows, model: Model, data: Data, solution: Solution) -> list[str]:
    """Against the Cox model, which holds the fit with no effects. On the direct route."""
    has_terms = model.parts or any(isinstance(term, Term) for term in model.terms)
    if not (solution.converged and has_terms) or (rival := self_tuned_rival(model, _freed)) is None:
        return []
    size = len(rows.encoder.linear_names)
    size += sum(term.curve.edf for term in solution.fitted.predictor.curves)
    better, least = rival.adapt(data).fit(data), chdtri(max(size, 1), _LEVEL) / 2
    if not (better.converged and better.loglik - solution.loglik > least):
        return []
    # The two baselines are smoothed differently, and what that gains is not the terms' doing.
    own, other = (_without_terms(each).adapt(data).fit(data) for each in (model, rival))
    gain = better.loglik - solution.loglik - np.fmax(other.loglik - own.loglik, 0)
    if gain <= least * _design_effect(rows, better):
        return []
    return [
        "The data reject these time ratios: as hazard ratios, the same terms raise the "
        f"log-likelihood by {gain:,.1f} more. If groups level off at different heights, a time "
        "ratio's likelihood has several peaks, and estimates and standard errors may be far off. "
        "Use model='cox', or give the terms to a cured share too."
    ]


def _freed(family: Family, baseline: object) -> Family | None:
    return proportional(family) if baseline is not None and accelerates(family) else None


def _without_terms(model: Model) -> Model:
    """Strata, causes and a frailty stay."""

    def kept(terms: tuple) -> tuple:
        return tuple(term for term in terms if not isinstance(term, Term))

    parts = {name: kept(terms) for name, terms in model.parts.items()}
    return Model(
        model.family, model.baseline, kept(model.terms), response=model.response, parts=parts
    )


def _design_effect(rows: Rows, solution: Solution) -> float:
    """By how much clusters inflate a likelihood ratio of the coefficients (Rao and Scott, 1984)."""
    if rows.cluster is None or not rows.encoder.linear_names:
        return 1.0
    both = uncertainty(solution, "sandwich", cluster=rows.cluster), uncertainty(solution)
    robust, usual = (rows.encoder.linear(each.se) for each in both)
    return float(np.fmax(np.mean((robust / usual) ** 2), 1))
