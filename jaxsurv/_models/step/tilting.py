"""Likelihood-ratio limits for a step curve, by refitting with one imaginary row.

A row that is censored at `t`, or whose event came by `t`, adds a monotone function of `S(t)` to
the log-likelihood. Its weight is therefore a Lagrange multiplier: the refit is the best baseline
among all that share its `S(t)`. The weight is raised until the deviance reaches its critical value.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsurv._models.data import Covariates, Weights
from jaxsurv._models.step.candidates import Candidates, Ends
from jaxsurv._models.step.likelihood import Scalar, StepLikelihood
from jaxsurv._models.step.periods import cold_levels, find_periods
from jaxsurv._models.step.scales import Scale
from jaxsurv._models.step.search import Buffers, Estimate, search
from jaxsurv._models.terms.base import Term
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._numerics.logs import log1mexp
from jaxsurv._numerics.pytrees import Module

_MOST_REFITS = 24
# In the logarithm of the deviance; the half-width is out by half as much.
_TOLERANCE = 0.004
# A cumulative hazard beyond which survival is zero for every purpose.
_CERTAIN = 30.0


class Evidence(Module):
    """The rows, with the terms fixed at their estimates, and the greatest log-likelihood."""

    ends: Ends
    eta: Float[Array, " n"]
    weights: Weights
    scale: Scale
    loglik: Scalar
    buffers: Buffers = eqx.field(static=True)


class Question(NamedTuple):
    """How high, or how low, may the cumulative hazard over `(since, time]` be?"""

    stratum: Int[Array, ""]
    since: Scalar
    time: Scalar
    eta: Scalar
    high: Bool[Array, ""]
    critical: Scalar
    weight: Scalar  # a first guess


class Limit(NamedTuple):
    """The levels at `since` and at `time`, unless the data set no limit."""

    levels: Float[Array, " 2"]
    bounded: Bool[Array, ""]


class _Known(Term):
    name: str = eqx.field(static=True, default="eta")

    def start(self) -> PyTree:
        return jnp.zeros(0)

    def __call__(self, params: PyTree, covariates: Covariates) -> Float[Array, " n"]:
        return covariates["eta"]


class _Trial(NamedTuple):
    number: Array
    levels: Array
    log_weight: Scalar  # to try next
    last: tuple[Scalar, Scalar]  # the log weight tried before, and by how much it missed
    bracket: tuple[Scalar, Scalar]
    found: Array
    failed: Array


def likelihood_ratio_limit(question: Question, evidence: Evidence) -> Limit:
    """One end of the interval. A search that fails sets no limit, which errs on the safe side."""
    high, scale, ends = question.high, evidence.scale, evidence.ends
    ends = Ends(
        jnp.append(ends.left, jnp.where(high, question.since, question.time)),
        jnp.append(ends.right, jnp.where(high, question.time, jnp.inf)),
        None if ends.entry is None else jnp.append(ends.entry, question.since),
        None if ends.stratum is None else jnp.append(ends.stratum, question.stratum),
        ends.strata,
    )
    candidates = Candidates.of(ends)
    covariates = {"eta": jnp.append(evidence.eta, question.eta)}
    likelihood = StepLikelihood(candidates, scale, Predictor((_Known(),), jnp.ones(())), covariates)
    weights = jnp.append(evidence.weights, question.weight)
    periods = find_periods(candidates, scale, weights)
    own = candidates.cells[:, -1]
    first = candidates.origin[-1] if ends.entry is None else own[2]
    span = jnp.stack([first, jnp.where(high, own[1], own[0])])

    def refit(trial: _Trial) -> _Trial:
        x, weight = trial.log_weight, jnp.exp(trial.log_weight)
        tilted = weights.at[-1].set(weight)
        start = Estimate(trial.levels, jnp.zeros(0, weights.dtype), jnp.zeros_like(weight))
        result = search(likelihood, tilted, periods, start, None, evidence.buffers)
        levels = result.estimate.levels
        hazard = jnp.diff(scale.hazard(levels[span], jnp.arange(2), question.eta).value)[0]
        imaginary = weight * jnp.where(high, log1mexp(hazard), -hazard)
        deviance = 2 * (evidence.loglik - result.value + imaginary)
        miss = jnp.log(jnp.maximum(deviance / question.critical, 1e-6))
        lower = jnp.where(miss < 0, x, trial.bracket[0])
        upper = jnp.where(miss < 0, trial.bracket[1], x)
        # The deviance grows as a power of the weight, so the secant method works in logarithms.
        power = jnp.clip(
            jnp.nan_to_num((miss - trial.last[1]) / (x - trial.last[0]), nan=1.5), 0.3, 4
        )
        guess = x - jnp.clip(miss / power, -2.5, 2.5)
        guess = jnp.where((guess > lower) & (guess < upper), guess, (lower + upper) / 2)
        spent = (miss < 0) & jnp.where(high, hazard > _CERTAIN, hazard <= 0)
        found = (jnp.abs(miss) < _TOLERANCE) | (upper - lower < _TOLERANCE)
        failed = (result.status > 1) | (spent & ~found)
        return _Trial(trial.number + 1, levels, guess, (x, miss), (lower, upper), found, failed)

    nan, inf = (jnp.asarray(x, weights.dtype) for x in (jnp.nan, jnp.inf))
    levels = cold_levels(candidates, scale, periods, weights)
    # An interval that holds a wall may have an infinite hazard at no cost.
    free = high & ~periods.bracketed[-1]
    start = _Trial(
        jnp.int32(0), levels, jnp.log(question.weight), (nan, nan), (-inf, inf), free & False, free
    )
    end = jax.lax.while_loop(
        lambda t: ~t.found & ~t.failed & (t.number < _MOST_REFITS), refit, start
    )
    return Limit(end.levels[span], end.found & ~end.failed)
