"""Likelihood-ratio limits for a step curve, by refitting with one imaginary row.

A row that is censored at `t`, or whose event came by `t`, adds a monotone function of `S(t)` to
the log-likelihood. Its weight is therefore a Lagrange multiplier: the refit is the best baseline
among all that share its `S(t)`. The weight is raised until the deviance reaches its critical value.
Nothing here is traced.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurv._engine.solution import Status
from jaxsurv._models.data import Weights
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._nonparametric.step.candidates import Candidates, Ends
from jaxsurv._nonparametric.step.clusters import Clustering
from jaxsurv._nonparametric.step.likelihood import Scalar, StepLikelihood
from jaxsurv._nonparametric.step.periods import cold_levels, find_periods
from jaxsurv._nonparametric.step.scales import Scale
from jaxsurv._nonparametric.step.search import Buffers, StepEstimate, search
from jaxsurv._numerics.arrays import set_at, xp
from jaxsurv._numerics.merging import merge_equal
from jaxsurv._numerics.pytrees import Module

_MOST_REFITS = 24
# In the logarithm of the deviance; the half-width is out by half as much.
_TOLERANCE = 0.004
# A cumulative hazard beyond which survival is zero for every purpose.
_CERTAIN = 30.0


class ProfiledRows(Module):
    """The rows, with the terms fixed at their estimates, and the greatest log-likelihood."""

    ends: Ends
    eta: Float[Array, " n"]
    weights: Weights
    scale: Scale
    loglik: Scalar

    def merged(self) -> "ProfiledRows":
        """From fewer rows, if many are equal."""
        found = merge_equal(jax.tree.leaves((self.ends, self.eta)), self.weights)
        if found is None:
            return self
        ends, eta = jax.tree.map(lambda x: x[found.rows], (self.ends, self.eta))
        return replace(self, ends=ends, eta=eta, weights=xp.asarray(found.weights))


class Question(NamedTuple):
    """How high, or how low, may the cumulative hazard over `(since, time]` be?"""

    stratum: int
    since: float
    time: float
    eta: float
    high: bool
    critical: float
    weight: float  # a first guess


def likelihood_ratio_limit(
    question: Question, evidence: ProfiledRows, clustering: Clustering | None
) -> Float[Array, " 2"] | None:
    """The levels at `since` and at `time`, at one end of the interval.

    None if the data set no limit; and if a search fails, which errs on the safe side.
    """
    high, scale = question.high, evidence.scale
    likelihood = _with_imaginary_row(question, evidence)
    candidates, weights = likelihood.candidates, xp.append(evidence.weights, question.weight)
    periods = find_periods(candidates, scale, weights)
    if high and not periods.bracketed[-1]:
        return None  # an interval that holds a restart may have an infinite hazard at no cost
    left, right, *entry = candidates.cells[:, -1]
    span = xp.array([entry[0] if entry else candidates.origin[-1], right if high else left])
    estimate = StepEstimate(
        cold_levels(candidates, scale, periods, weights), xp.zeros(0), xp.zeros(())
    )

    x, last, (lower, upper) = np.log(question.weight), (np.nan, np.nan), (-np.inf, np.inf)
    for refit in range(_MOST_REFITS):
        tilted = set_at(weights, -1, np.exp(x))
        result = search(likelihood, tilted, periods, estimate, None, Buffers(0, candidates.size))
        if result.status > Status.NUISANCE_DIVERGES:
            return None
        estimate = result.estimate
        hazard = np.diff(scale.hazard(estimate.levels, span, xp.asarray(question.eta)).value)[0]
        imaginary = tilted[-1] * (np.log(-np.expm1(-hazard)) if high else -hazard)
        deviance = 2 * (evidence.loglik - result.value + imaginary)
        if clustering is not None:
            rows = likelihood.local(*estimate, tilted, periods.bracketed).rows
            deviance /= clustering.design_effect(np.asarray(rows.loglik[:-1]))
        miss = np.log(np.maximum(deviance / question.critical, 1e-6))
        lower, upper = (x, upper) if miss < 0 else (lower, x)
        if abs(miss) < _TOLERANCE or upper - lower < _TOLERANCE:
            return estimate.levels[span]
        if miss < 0 and (hazard > _CERTAIN if high else hazard <= 0):
            return None
        # The deviance grows as a power of the weight, so the secant method works in logarithms.
        power = np.clip(np.nan_to_num((miss - last[1]) / (x - last[0]), nan=1.5), 0.3, 4)
        guess, last = x - np.clip(miss / power, -2.5, 2.5), (x, miss)
        # At a kink it may hop from side to side, so in the end the bracket is halved.
        is_slow = refit >= _MOST_REFITS // 2 and np.isfinite(upper - lower)
        x = guess if lower < guess < upper and not is_slow else (lower + upper) / 2
    return None


def _with_imaginary_row(question: Question, evidence: ProfiledRows) -> StepLikelihood:
    ends, (stratum, since, time, eta, high, *_) = evidence.ends, question
    ends = Ends(
        xp.append(ends.left, since if high else time),
        xp.append(ends.right, time if high else math.inf),
        None if ends.entry is None else xp.append(ends.entry, since),
        None if ends.stratum is None else xp.append(ends.stratum, stratum),
        ends.strata,
    )
    bare = StepLikelihood.of(Candidates.of(ends), evidence.scale, Predictor((), xp.ones(())), {})
    return replace(bare, known=xp.append(evidence.eta, eta))
