"""Where Newton's method goes next: Mehrotra's (1992) predictor and corrector.

For min f(x) subject to c(x) >= 0, with slacks s and multipliers z, a step solves

    (H + A' diag(z / s) A) dx = A' (barrier / s - z / s * (c - s)) - gradient,

where H is the Lagrangian's Hessian and A the Jacobian of c (Nocedal and Wright, 2006, ch. 19).
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv._engine.chart import Point
from jaxsurv._engine.jacobians import Jacobian, Matrix
from jaxsurv._numerics.arrays import while_loop, xp
from jaxsurv._numerics.fusion import sums_and_maxima
from jaxsurv._numerics.linalg import add_to_diagonal, cholesky, diagonal, invert_lower

Scalar = Float[Array, ""]
Slacks = Float[Array, " m"]

# Damping that only has to beat rounding is found in long strides. Past `_HEAVY_DAMPING` it
# shortens the step, and the strides are short.
_HEAVY_DAMPING, _LONG_STRIDE, _SHORT_STRIDE = 1e-4, 100, 4
# A barrier that falls faster than the objective settles would trap the search at a constraint. So
# the gap aimed for is at least this share of the Newton decrement, though it always halves.
_GAP_PER_DECREMENT = 0.01
_LEAST_GAP = 1e-3  # of the tolerance: a smaller one would only spoil the matrix
_TRUSTED_PREDICTOR = 0.1  # the length below which its second-order terms mean nothing


class Local(NamedTuple):
    """The problem near a point.

    `hessian` is what the result reports; the Lagrangian f - z'c has the Hessian `hessian - bend`.
    """

    value: Scalar
    gradient: Point
    hessian: Matrix
    constraints: Slacks
    normals: Jacobian
    bend: Matrix | float


class Precision(NamedTuple):
    eps: float
    tolerance: float  # the error at which one more step, which about squares it, ends the search
    least_damping: float  # well above rounding, so that a direction without curvature stays put


@functools.cache
def precision(dtype: np.dtype) -> Precision:
    eps = float(jax.dtypes.finfo(dtype).eps)
    return Precision(eps, eps**0.65, eps**0.7)


class Direction(NamedTuple):
    dx: Point
    ds: Slacks
    z: Slacks  # the multipliers after a whole step
    barrier: Scalar
    pull: Slacks  # of the barrier on each slack
    newton: Point  # the predictor: the step if there were no barrier
    error: Scalar  # how far the point is from an optimum, in units of the objective
    closable: Scalar  # the part of it that is linear in the step, and that a whole one removes
    spread: Point  # the diagonal of the matrix's inverse
    damping: Scalar


class _System(NamedTuple):
    """The Newton equations, factored. The matrix's inverse is `root.T @ root`."""

    at: Local
    stiffness: Slacks  # z / s
    residual: Slacks  # c - s
    root: Matrix
    damping: Scalar

    def descent(self, forces: Slacks) -> Point:
        """`root` times the right-hand side, when the constraints push with these forces."""
        return self.root @ (self.at.normals.pull(forces) - self.at.gradient)

    def step(self, descent: Point) -> tuple[Point, Slacks]:
        dx = descent @ self.root
        return dx, self.at.normals.along(dx) + self.residual


class _Prediction(NamedTuple):
    dx: Point
    change: Slacks  # ds / s
    length: Scalar  # at which it meets a constraint
    aim: Scalar  # the duality gap that the corrector should reach
    error: Scalar
    of_constraints: (
        Scalar  # the part of the error that does not come from the objective's curvature
    )


def predictor_corrector(
    at: Local, s: Slacks, z: Slacks, barrier_damping: Slacks, fixed: Bool[Array, " p"] | None
) -> Direction:
    system = _factor(at, s, z, fixed)
    force = -system.stiffness * system.residual
    predicted = _predict(system, force, s, z)
    barrier, slack = predicted.aim / max(s.size, 1), barrier_damping * s
    pull = barrier * (1 - slack) / (s * (1 + slack))
    correction = z * predicted.change * (1 + predicted.change)
    plain, extra = system.descent(force + pull), system.root @ at.normals.pull(correction)
    # The correction is left out where it would undo half of the descent.
    helps = (plain @ (plain + 2 * extra) > 0) & (predicted.length > _TRUSTED_PREDICTOR)
    dx, ds = system.step(plain + helps * extra)
    return Direction(
        dx=dx,
        ds=ds,
        z=barrier / s + helps * correction - system.stiffness * ds,
        barrier=barrier,
        pull=pull,
        newton=predicted.dx,
        error=predicted.error,
        closable=predicted.of_constraints - predicted.aim,
        spread=(system.root**2).sum(axis=0),
        damping=system.damping,
    )


def _predict(system: _System, force: Slacks, s: Slacks, z: Slacks) -> _Prediction:
    """Aim straight at the optimum. How much of the gap that closes sets the barrier."""
    tolerance = precision(s.dtype).tolerance
    dx, ds = system.step(system.descent(force))
    change = ds / s
    gap, first, second, shrink_s, shrink_z, leaving, infeasible = sums_and_maxima(
        [z * s, z * ds, z * ds * change],
        [-change, 1 + change, z * change, abs(system.residual) / (1 + s)],
    )
    primal, dual = 1 / xp.maximum(shrink_s, 1), 1 / xp.maximum(shrink_z, 1)
    gap_left = (1 - dual) * (gap + primal * first) - dual * (first + primal * second)
    centring = xp.minimum(xp.maximum(gap_left / xp.maximum(gap, tolerance**2), 0), 1) ** 3
    decrement = abs(system.at.gradient @ dx)
    aim = xp.maximum(gap * centring, xp.minimum(gap / 2, _GAP_PER_DECREMENT * decrement))
    # A multiplier that the step would make negative marks a constraint that has yet to be left.
    error = decrement + gap + leaving**2 + infeasible**2
    aim, of_constraints = (
        xp.maximum(aim, _LEAST_GAP * tolerance),
        gap + xp.minimum(second, decrement),
    )
    return _Prediction(dx, change, primal, aim, error, of_constraints)


def _factor(at: Local, s: Slacks, z: Slacks, fixed: Bool[Array, " p"] | None) -> _System:
    stiffness, hessian = z / s, at.hessian - at.bend
    matrix = hessian + at.normals.gram(stiffness)
    if fixed is not None:
        matrix = xp.where(fixed | fixed[:, None], xp.diag(fixed), matrix)
    factor, damping = _damped_cholesky(matrix, abs(diagonal(hessian)))
    root = invert_lower(factor)
    root = root if fixed is None else xp.where(fixed, 0, root)
    return _System(at, stiffness, at.constraints - s, root, damping)


def _damped_cholesky(matrix: Matrix, curvature: Point) -> tuple[Matrix, Scalar]:
    """Add the least multiple of each coordinate's curvature that works (Marquardt, 1963)."""
    eps, _, least = precision(matrix.dtype)
    unit = xp.where(curvature > eps**4, curvature, eps**0.5)  # one with none is damped too
    rounding = 4 * eps * abs(diagonal(matrix))

    def failed(state: tuple[Matrix, Scalar]) -> Array:
        factor, damping = state
        return xp.isnan(factor[-1, -1]) & (damping < 1 / eps**2)

    def attempt(state: tuple[Matrix, Scalar]) -> tuple[Matrix, Scalar]:
        damping = state[1] * xp.where(state[1] < _HEAVY_DAMPING, _LONG_STRIDE, _SHORT_STRIDE)
        return cholesky(add_to_diagonal(matrix, damping * unit + rounding)), damping

    untried = xp.full(matrix.shape, xp.nan, matrix.dtype)
    return while_loop(failed, attempt, (untried, xp.asarray(least / _LONG_STRIDE, matrix.dtype)))
