"""Derivatives through a fit, by the implicit function theorem."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxsurv._compile.settings import exact_products
from jaxsurv._engine.chart import Point
from jaxsurv._engine.direction import Local, Slacks
from jaxsurv._engine.jacobians import PerRow
from jaxsurv._engine.likelihood import Likelihood
from jaxsurv._engine.newton import Result
from jaxsurv._engine.solution import Status
from jaxsurv._numerics.arrays import (
    is_direct,
    stop_gradient,
    xp,
)
from jaxsurv._numerics.linalg import inverse_root


def stiffness(at: Local, result: Result) -> Slacks:
    """Each constraint as a spring: very stiff where it is active, and slack elsewhere."""
    eps = xp.finfo(at.hessian.dtype).eps
    curvature = xp.abs(xp.diagonal(at.hessian))
    curvature = xp.maximum(curvature, 1e-3 * xp.mean(curvature) + eps)
    natural = 1 / xp.maximum(at.normals.squared_lengths(1 / curvature), eps**2)
    active = result.multipliers > natural * result.slacks
    # Stiffer than this, rounding would swamp the curvature along the constraint.
    return stop_gradient(xp.where(active, natural * eps**-0.47, 0))


def held_root(at: Local, springs: Slacks, fixed: Bool[Array, " p"] | None) -> Float[Array, "p p"]:
    """A root of the loss's inverse Hessian, within the active constraints."""
    matrix = at.hessian - at.bend + at.normals.gram(springs)
    if fixed is not None:
        matrix = xp.where(fixed | fixed[:, None], 0, matrix)
    return inverse_root(matrix)[0]


def differentiable(
    result: Result, likelihood: Likelihood, weights: PerRow, start: Point, fixed: Array | None
) -> Result:
    """Give a constant result its dependence on the likelihood, the weights and pinned values."""
    if is_direct():
        return result
    found = _optimum((likelihood, weights, start), result=result, fixed=fixed)
    return result._replace(point=found[0], multipliers=found[1], value=found[2], hessian=found[3])


@eqx.filter_custom_jvp
def _optimum(inputs: PyTree, *, result: Result, fixed: Array | None) -> tuple:
    return result.point, result.multipliers, result.value, result.hessian


@_optimum.def_jvp
@exact_products()
def _optimum_jvp(
    primals: tuple, tangents: tuple, *, result: Result, fixed: Array | None
) -> tuple[tuple, tuple]:
    """Differentiate the optimality conditions: no gradient, and active constraints at zero."""
    found = _optimum(*primals, result=result, fixed=fixed)
    point, multipliers = found[:2]
    likelihood, weights, _ = primals[0]
    at = likelihood.local(point, multipliers, weights)
    springs = stiffness(at, result)
    root = held_root(at, springs, fixed)

    def pinned(start: Point) -> Point:
        moved = start - stop_gradient(start)
        return xp.zeros_like(point) if fixed is None else xp.where(fixed, moved, 0)

    def conditions(inputs: PyTree) -> tuple[Point, Slacks, Point]:
        likelihood, weights, start = inputs
        x = point + pinned(start)
        force = jax.grad(lambda x: likelihood.loss(x, weights) - multipliers @ likelihood.slacks(x))
        return force(x), likelihood.slacks(x), x

    def loss_and_hessian(inputs: PyTree, x: Point) -> tuple[Array, Array]:
        value, _, hessian = inputs[0].derivatives(x, inputs[1])
        return value, hessian

    force, shift, direct = _change(conditions, primals, tangents)
    # A spring gives a little. A second pass, with the first one's pull known, takes that out.
    pull = xp.zeros_like(multipliers)
    for _ in range(2):
        move = -(root @ (force + at.normals.pull(springs * shift - pull))) @ root
        pull -= springs * (at.normals.along(move) + shift)
    # Away from an optimum the theorem says nothing, and zero would look like an answer.
    valid = xp.where(result.status <= Status.NUISANCE_DIVERGES, 1, np.nan).astype(point.dtype)
    total = valid * (move + direct)
    rest = _change(loss_and_hessian, (*primals, point), (*tangents, total))
    return found, (total, pull, *rest)


def _change(function: Callable[..., tuple], primals: tuple, tangents: tuple) -> list[Array]:
    pairs = zip(*eqx.filter_jvp(function, primals, tangents), strict=True)
    return [xp.zeros_like(value) if change is None else change for value, change in pairs]


def no_derivative(tree: PyTree, message: str) -> PyTree:
    """Return `tree` unchanged, but raise a `TypeError` if anything differentiates through it."""
    if is_direct():
        return tree

    @jax.custom_jvp
    def guard(arrays: PyTree) -> PyTree:
        return arrays

    @guard.defjvp
    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise TypeError(message)

    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(guard(arrays), rest)
