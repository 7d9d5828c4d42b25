"""The check of a likelihood's integrals, at its maximum.

A rule is fine enough if one with twice the nodes would move no estimate by more than a hundredth
of its standard error. The log-likelihood that is reported is the finer rule's.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Array, Float

from jaxsurv._engine.implicit import held_root, stiffness
from jaxsurv._engine.likelihood import weighted_sum
from jaxsurv._engine.newton import Result
from jaxsurv._engine.solution import Status, first_failure
from jaxsurv._likelihood.base import ModelOptimum, with_exact_hessian
from jaxsurv._likelihood.tuning import searched, with_strengths
from jaxsurv._likelihood.unit_likelihood import UnitLikelihood
from jaxsurv._models.frailty import VARIANCE
from jaxsurv._models.terms.penalties import Baselines, Roughness
from jaxsurv._numerics.arrays import may_hold, stop_gradient, xp
from jaxsurv._numerics.linalg import inverse_root

_MOVE = 0.01  # of a standard error
_CHANGE = 0.01  # in the log-likelihood of up to 1,000 rows
# Where nodes cannot be added, a fit is called inexact only if it is out by this many times those.
_TOLERATED = 5.0
_MISLED = 300.0  # times those, beyond which a fit is no start for a finer one
_MOST_POINTS = 192
_LAST_STEP = 1e-3  # a longer one lies along a flat direction, and would outdate the Hessian


def refined(
    problem: ModelOptimum, result: Result, baselines: Baselines
) -> tuple[ModelOptimum, Result]:
    """Fitted again by finer rules until one is fine enough, where nodes can be added.

    A supple hazard can gather at the nodes of a rule that is far too coarse, and the tuning then
    weakens its penalty there. So such a fit is made afresh, from the strengths that its
    terms and `baselines` began with.
    """
    likelihood, weights = problem.likelihood, problem.weights
    if not isinstance(likelihood, UnitLikelihood):
        return problem, result
    sample, correction, error = likelihood.sample, likelihood.correction, xp.zeros(())
    if sample.clusters is not None or sample.reads.integrates:
        correction, error = _errors(*stop_gradient((likelihood, problem, result)))
        if not may_hold(error <= 1) and likelihood.function.rule.points < _MOST_POINTS:
            finer = replace(problem, likelihood=likelihood.finer())
            if error > _MISLED:
                first = Roughness.of(likelihood.chart, likelihood.predictor, baselines).strengths
                return refined(*searched(with_strengths(finer, first)), baselines)
            return refined(*searched(finer, result.point), baselines)
    if likelihood.recent is not None:
        result = _polished(problem, with_exact_hessian(problem, result))
    problem = replace(problem, likelihood=replace(likelihood, correction=correction, recent=None))
    result = _steep_at_zero(likelihood, result)._replace(
        value=result.value - weighted_sum(correction, weights) / xp.sum(weights)
    )
    failures = (~sample.fits_its_units, Status.BUFFER_FULL), (error > _TOLERATED, Status.INEXACT)
    return problem, result._replace(status=first_failure(*failures, otherwise=result.status))


def _polished(problem: ModelOptimum, result: Result) -> Result:
    """A search counts on its last step to square the error, which takes the exact Hessian."""
    likelihood = problem.likelihood
    at = problem._local(result.point, result.multipliers, problem.weights)
    springs = stiffness(at, result)
    root = held_root(at, springs, None)
    step = (root @ (at.normals.pull(result.multipliers * (springs > 0)) - at.gradient)) @ root
    point = xp.clip(result.point + step, likelihood.chart.lower, likelihood.chart.upper)
    is_safe = (abs(step) < _LAST_STEP).all() and (likelihood.slacks(point) >= 0).all()
    return result._replace(point=point) if is_safe and result.status == Status.CONVERGED else result


def _errors(
    likelihood: UnitLikelihood, problem: ModelOptimum, result: Result
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """What the finer rule adds to each row, and how far it is from this one, in tolerances."""
    weights = problem.weights
    coarse, fine = (each.sums(result.point, weights) for each in (likelihood, likelihood.finer()))
    correction = xp.where(fine.rows == coarse.rows, 0, fine.rows - coarse.rows)
    change = xp.abs(weighted_sum(correction, weights)) / xp.maximum(xp.sum(weights) / 1000, 1)
    # A coordinate that a bound holds, or that runs to infinity, is not moved by a slope.
    is_held = likelihood.chart.on_bound(result.point) | (result.drift != 0)
    information = problem.information(problem.solution(_steep_at_zero(likelihood, result)))
    root = inverse_root(xp.where(is_held | is_held[:, None], 0, information))[0]
    errors = xp.linalg.norm(root, axis=0)
    moves = xp.abs(root @ (fine.gradient - coarse.gradient) @ root) / xp.where(
        errors > 0, errors, 1
    )
    has_maximum = result.status <= int(Status.DIVERGES)
    error = xp.fmax(change / _CHANGE, xp.where(has_maximum, xp.max(moves) / _MOVE, 0))
    return xp.nan_to_num(correction), xp.nan_to_num(error)


def _steep_at_zero(likelihood: UnitLikelihood, result: Result) -> Result:
    """At a variance of 0 the log-likelihood may fall with no curvature to give an interval.

    With a slope of `g` it has fallen by 2 at `2 / g`, so the standard error is at most `1 / g`.
    """
    if (hessian := result.hessian) is None or likelihood.sample.clusters is None:
        return result
    own, on_bound = (
        likelihood.chart.select([VARIANCE.name]),
        likelihood.chart.on_bound(result.point),
    )
    slope = result.multipliers[np.argmax(own[likelihood.bounded()[0]])]
    root = inverse_root(xp.where(own | own[:, None], 0, hessian), on_bound)[0]
    column = hessian[np.argmax(own)]
    curvature = column[np.argmax(own)] - xp.sum((root @ column) ** 2)
    lacking = xp.maximum(xp.sum(likelihood.sample.weights) * slope**2 - curvature, 0)
    return result._replace(hessian=hessian + xp.diag(own * on_bound * lacking))
