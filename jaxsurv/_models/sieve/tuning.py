"""Fits that need an outer loop: to choose smoothness, and to let an index leave its start."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurv._engine.implicit import differentiable
from jaxsurv._engine.newton import Result
from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.solution import Pin, Status, first_failure
from jaxsurv._models.sieve.likelihood import SieveLikelihood
from jaxsurv._models.terms.penalties import Roughness, Strengths
from jaxsurv._numerics.arrays import is_direct, scan, stop_gradient, while_loop, xp

_ROUNDS = 40
_UPDATES = 20  # of the quadratic expansion, in each round
_SETTLED_EDF = 0.01
_STRAIGHT_EDF = 0.005


class _Round(NamedTuple):
    number: Array
    result: Result
    strengths: Strengths  # those that gave the result
    move: Strengths  # what the update proposes for their logarithms
    pace: Strengths
    done: Array


def _fellner_schall(
    roughness: Roughness, root: Float[Array, "r p"], point: Array
) -> tuple[Strengths, Array]:
    """Raise the marginal likelihood (Wood and Fasiolo, 2017) of the fit's quadratic expansion.

    Returns the new strengths, and the change that they make to the degrees of freedom.
    """
    old, members, tuned = roughness.strengths, roughness.members, np.array(roughness.tuned)
    root, estimate = root @ roughness.contrasts.T, roughness.contrasts @ point
    covariance, identity = root.T @ root, xp.eye(len(estimate), dtype=estimate.dtype)

    def update(strengths: Strengths, _: Array) -> tuple[Strengths, Array]:
        shrink = xp.linalg.inv(identity + covariance * ((strengths - old) @ members))
        edf = members @ (1 - (strengths @ members) * xp.sum(shrink * covariance, axis=1))
        wanted = xp.maximum(edf, 1e-6) / (members @ (shrink @ estimate) ** 2)
        wanted = xp.where((edf < _STRAIGHT_EDF) & (wanted > strengths), strengths, wanted)
        wanted = xp.clip(wanted, xp.maximum(old / 30, 1e-6), old * 1000)
        return xp.where(tuned, wanted, old), edf

    new, edf = scan(update, old, np.arange(_UPDATES))
    return new, xp.abs(edf[-1] - edf[0]) * tuned


def _with_strengths(problem: Optimum, strengths: Strengths) -> Optimum:
    return eqx.tree_at(lambda p: p.likelihood.penalty.roughness.strengths, problem, strengths)


def solve_in_rounds(problem: Optimum) -> tuple[Optimum, Result]:
    """Alternate fits with updates of the smoothness. An index keeps its direction in the first.

    Returns the problem at the chosen smoothness too. Derivatives hold that smoothness fixed.
    """
    likelihood = problem.likelihood
    assert isinstance(likelihood, SieveLikelihood)
    chart, roughness = likelihood.chart, likelihood.penalty.roughness
    indices, tuned = likelihood.design.predictor.indices, np.array(roughness.tuned, bool)
    if not indices and not tuned.any():
        return problem, problem.solve()._state
    directions = chart.select(f"{term.name}/direction" for term in indices)
    constant, frozen = stop_gradient((problem, roughness))

    def fit(round_: Array, point: Array, strengths: Strengths) -> tuple[Result, Strengths, Array]:
        current = _with_strengths(constant, strengths)
        pin = Pin(directions & (round_ == 0), chart.origin) if indices else None
        solution = current.solve(point, pin, warm=round_ > 0)
        if not tuned.any():
            return solution._state, 0 * strengths, 0 * strengths
        root = current.covariance(solution).root
        new, change = _fellner_schall(replace(frozen, strengths=strengths), root, solution._point)
        return solution._state, xp.log(xp.where(tuned, new / strengths, 1)), change

    def advance(state: _Round) -> _Round:
        strengths = state.strengths * xp.exp(state.pace * state.move)
        result, move, change = run(state.number, state.result.point, strengths)
        # An update that turns back has overshot, so the steps are halved as in a bisection.
        pace = xp.where(move * state.move < 0, state.pace / 2, state.pace)
        done = ~xp.any(pace * change > _SETTLED_EDF) & (state.number >= bool(indices))
        done |= result.status == Status.NOT_FINITE
        result = result._replace(steps=result.steps + state.result.steps)
        return _Round(state.number + 1, result, strengths, move, pace, done)

    first, zero = frozen.strengths, xp.int32(0)
    if is_direct():
        run, blank = fit, Result._make([chart.origin, *[zero] * (len(Result._fields) - 1)])
    else:
        run = jax.jit(fit)  # so that asking for shapes and running share one trace
        blank = jax.tree.map(xp.zeros_like, jax.eval_shape(run, zero, chart.origin, first)[0])
    end = while_loop(
        lambda state: ~state.done & (state.number < _ROUNDS),
        advance,
        _Round(zero, blank, first, 0 * first, 0 * first + 1, xp.asarray(False)),
    )
    unsettled = ~end.done & (end.result.status <= Status.NUISANCE_DIVERGES)
    status = first_failure((unsettled, Status.SMOOTHING_UNSETTLED), otherwise=end.result.status)
    problem = _with_strengths(problem, xp.where(tuned, end.strengths, roughness.strengths))
    result = end.result._replace(status=status)
    return problem, differentiable(result, problem.likelihood, problem.weights, chart.origin, None)
