"""Fits that need an outer loop: to choose smoothness, and to let an index leave its start."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurv._engine.implicit import differentiable
from jaxsurv._engine.newton import Result
from jaxsurv._engine.solution import Pin, Status, first_failure
from jaxsurv._likelihood.base import ModelOptimum, with_exact_hessian
from jaxsurv._models.terms.penalties import Roughness, Strengths
from jaxsurv._numerics.arrays import is_direct, scan, stop_gradient, while_loop, xp

_ROUNDS = 40
_UPDATES = 20  # of the quadratic expansion, in each round
_SETTLED_EDF = 0.01
_STRAIGHT_EDF = 0.005
# A baseline's bends are many, and some would fit noise. Charging this much more than their degrees
# of freedom straightens those, and a fraction of one degree changes no curve that can be seen.
_BEND_CHARGE, _SETTLED_BEND_EDF = 0.3, 0.25


class _Round(NamedTuple):
    number: Array
    result: Result
    strengths: Strengths  # those that gave the result
    move: Strengths  # what the update proposes for their logarithms
    step_length: Strengths
    done: Array


def _fellner_schall(
    covariance: Float[Array, "... k k"],
    estimate: Float[Array, "... k"],
    old: Float[Array, "... curves"],
    members: Float[Array, "curves k"],
    counted: Float[Array, "curves k"],
    tuned: np.ndarray,
    charge: float,
    least: Array | None = None,
) -> tuple[Array, Array]:
    """Raise the marginal likelihood (Wood and Fasiolo, 2017) of the fit's quadratic expansion.

    `counted` is how much each contrast counts in choosing each strength. Returns the new
    strengths, and the change that they make to the degrees of freedom.
    """
    identity = xp.eye(estimate.shape[-1], dtype=estimate.dtype)

    def update(strengths: Array, _: Array) -> tuple[Array, Array]:
        shrink = xp.linalg.inv(identity + covariance * ((strengths - old) @ members)[..., None, :])
        edf = (1 - (strengths @ members) * xp.sum(shrink * covariance, axis=-1)) @ counted.T
        squares = (shrink @ estimate[..., None])[..., 0] ** 2 @ counted.T
        wanted = (xp.maximum(edf, 1e-6) + charge) / squares
        wanted = xp.where((edf < _STRAIGHT_EDF) & (wanted > strengths), strengths, wanted)
        wanted = xp.clip(wanted, xp.maximum(old / 30, 1e-6 if least is None else least), old * 1000)
        return xp.where(tuned, wanted, old), edf

    new, edf = scan(update, old, np.arange(_UPDATES))
    return new, xp.abs(edf[-1] - edf[0]) * tuned


def _retuned(roughness: Roughness, root: Float[Array, "r p"], point: Array) -> tuple[Array, Array]:
    """New strengths, and their effect in units of what counts as settled.

    The terms are updated together, and each stratum's baseline by itself.
    """
    count, tuned, found = len(roughness.names), np.array(roughness.tuned), []
    values, roughness = roughness.values(point), roughness.near(point)
    if count:
        own = slice(roughness.members.shape[1] - (tuned.size - count))
        contrasts, members = roughness.contrasts[own], roughness.members[:count, own]
        spread, old = root @ contrasts.T, roughness.strengths[:count]
        new, change = _fellner_schall(
            spread.T @ spread, values[own], old, members, members, tuned[:count], 0.0
        )
        found.append((new, change / _SETTLED_EDF))
    for bends in roughness.baselines:
        new, change = _fellner_schall(
            roughness.covariance(bends, root),
            roughness.by_stratum(bends, values),
            roughness.by_stratum(bends, roughness.strengths),
            xp.eye(len(bends.neighbours), dtype=point.dtype),
            bends.neighbours,
            tuned[count + bends.first],
            _BEND_CHARGE,
            bends.least,
        )
        # Among many strata a few are always on the move, so it is the mean that must settle.
        change = xp.tile(xp.mean(change, axis=0), len(change))
        found.append((new.ravel(), change / _SETTLED_BEND_EDF))
    return xp.concatenate([x for x, _ in found]), xp.concatenate([x for _, x in found])


def roughness_of(problem: ModelOptimum) -> Roughness:
    return problem.likelihood.penalty.roughness


def with_strengths(problem: ModelOptimum, strengths: Strengths) -> ModelOptimum:
    return eqx.tree_at(lambda p: roughness_of(p).strengths, problem, strengths)


def searched(problem: ModelOptimum, near: Array | None = None) -> tuple[ModelOptimum, Result]:
    """Alternate fits with updates of the smoothness. An index keeps its direction in the first.

    Returns the problem at the chosen smoothness too. Derivatives hold that smoothness fixed. The
    Hessian may be approximate, until `refinement.refined` ends the search.
    """
    likelihood = problem.likelihood.searching()
    problem = replace(problem, likelihood=likelihood)
    chart, roughness = likelihood.chart, likelihood.penalty.roughness
    indices, tuned = likelihood.predictor.indices, np.array(roughness.tuned, bool)
    if not indices and not tuned.any():
        return problem, problem.solve(near)._state
    directions = chart.select(f"{term.name}/direction" for term in indices)
    constant, frozen = stop_gradient((problem, roughness))

    def fit(round_: Array, point: Array, strengths: Strengths) -> tuple[Result, Strengths, Array]:
        current, is_cold = with_strengths(constant, strengths), (round_ == 0) & (near is None)
        pin = Pin(directions & is_cold, chart.origin) if indices else None
        solution = current.solve(point, pin, warm=~is_cold)
        if not tuned.any():
            return solution._state, 0 * strengths, 0 * strengths
        solution = replace(solution, _state=with_exact_hessian(current, solution._state))
        root = current.covariance(solution).root
        new, change = _retuned(replace(frozen, strengths=strengths), root, solution._point)
        return solution._state, xp.log(xp.where(tuned, new / strengths, 1)), change

    def advance(state: _Round) -> _Round:
        strengths = state.strengths * xp.exp(state.step_length * state.move)
        result, move, change = run(state.number, state.result.point, strengths)
        # An update that turns back has overshot, so the steps are halved as in a bisection.
        step_length = xp.where(move * state.move < 0, state.step_length / 2, state.step_length)
        done = ~xp.any(step_length * change > 1) & (state.number >= bool(indices))
        done |= result.status == Status.NOT_FINITE
        result = result._replace(steps=result.steps + state.result.steps)
        return _Round(state.number + 1, result, strengths, move, step_length, done)

    first, zero = frozen.strengths, xp.int32(0)
    if is_direct():
        run, blank = (
            fit,
            Result._make(
                [chart.origin if near is None else near, *[zero] * (len(Result._fields) - 1)]
            ),
        )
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
    problem = with_strengths(problem, xp.where(tuned, end.strengths, roughness.strengths))
    result = end.result._replace(status=status)
    return problem, differentiable(result, problem.likelihood, problem.weights, chart.origin, None)
