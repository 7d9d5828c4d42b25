"""A primal-dual interior-point Newton method (Mehrotra, 1992; Nocedal and Wright, 2006, ch. 19).

It minimises f(x) subject to c(x) >= 0, with slacks s = c(x) and multipliers z. The loop evaluates
the derivatives at one trial point per pass and either moves there or shortens the step, so the
objective is traced once. Tolerances assume that f is a mean over rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsurv._engine.chart import Point
from jaxsurv._engine.jacobians import Jacobian
from jaxsurv._engine.solution import Status, first_failure
from jaxsurv._numerics.arrays import (
    is_direct,
    switch,
    while_loop,
    xp,
)
from jaxsurv._numerics.linalg import cholesky, invert_lower

Scalar = Float[Array, ""]
Slacks = Float[Array, " m"]
Matrix = Float[Array, "p p"]

_RUNNING = -1
# Along a curved valley that falls for ever, the error shrinks too slowly to reach the tolerance.
# So this many steps in a row that are merely near it end the search too.
_QUIET_STEPS, _QUIET_ERROR = 20, 1e-6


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


class Result(NamedTuple):
    point: Point
    slacks: Slacks
    multipliers: Slacks
    value: Scalar
    hessian: Matrix | None
    drift: Point  # the way in which coordinates that run away are going; else 0
    loose: Bool[Array, " p"]  # where the objective had a hold at the start, and has lost it
    status: Int[Array, ""]
    steps: Int[Array, ""]


class _Search(NamedTuple):
    """An accepted point, and the line search that leaves it."""

    x: Point
    s: Slacks
    z: Slacks  # the multipliers after their own step, which is never shortened
    dx: Point
    ds: Slacks
    drift: Point
    spread: Float[
        Array, "2 p"
    ]  # the diagonal of the Newton matrix's inverse: first, and near the end
    length: Scalar
    barrier: Scalar
    price: Scalar  # of violating the constraints, in the merit function
    merit: Scalar
    slope: Scalar
    error: Scalar
    damping: Scalar
    quiet: Int[Array, ""]


def _tolerance(x: Array) -> float:
    """The error at which one more step, which about squares it, ends the search."""
    return float(xp.finfo(x.dtype).eps) ** 0.65


def _reduce(sums: list[Array], maxima: list[Array]) -> tuple[Scalar, ...]:
    """Sums, then maxima (of at least 0), in one pass. Apart, each would cost XLA three kernels."""
    if is_direct():
        return (*(x.sum() for x in sums), *(x.max(initial=0) for x in maxima))
    count, terms = len(sums), (*sums, *maxima)

    def combine(a: tuple, b: tuple) -> tuple:
        both = enumerate(zip(a, b, strict=True))
        return tuple(x + y if i < count else xp.maximum(x, y) for i, (x, y) in both)

    totals = jax.lax.reduce(terms, (xp.zeros((), terms[0].dtype),) * len(terms), combine, (0,))
    # XLA leaves out the initial value when there is only one entry.
    return (*totals[:count], *(xp.maximum(total, 0) for total in totals[count:]))


def _factor(matrix: Matrix, curvature: Point) -> tuple[Matrix, Scalar]:
    """The inverse Cholesky factor after the least damping that works, and that damping."""
    eps = float(xp.finfo(matrix.dtype).eps)
    identity = xp.eye(matrix.shape[0], dtype=matrix.dtype)
    ridge = xp.where(curvature > eps**4, curvature, eps**0.5)

    def failed(state: tuple[Array, Scalar]) -> Array:
        return xp.isnan(state[0][-1, -1]) & (state[1] < 1 / eps**2)

    def attempt(state: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        damping = state[1] * xp.where(state[1] < 1e-4, 100, 4)
        damped = matrix + identity * (damping * ridge + 4 * eps * xp.abs(matrix))
        return cholesky(damped), damping

    first = xp.full_like(matrix, xp.nan), xp.asarray(eps**0.7 / 100, matrix.dtype)
    factor, damping = while_loop(failed, attempt, first)
    return invert_lower(factor), damping


def _plan(
    x: Point,
    s: Slacks,
    at: Local,
    tether: Slacks,
    sums: tuple,
    last: _Search,
    fixed: Bool[Array, " p"] | None,
) -> _Search:
    """The predictor-corrector direction from an accepted point."""
    tolerance, z = _tolerance(x), last.z
    log_slack, violation = sums
    stiffness, residual = z / s, at.constraints - s
    hessian = at.hessian - at.bend
    matrix = hessian + at.normals.gram(stiffness)
    if fixed is not None:
        matrix = xp.where(fixed | fixed[:, None], xp.diag(fixed), matrix)
    root, damping = _factor(matrix, xp.abs(xp.diagonal(hessian)))
    root = root if fixed is None else xp.where(fixed, 0, root)

    def move(whitened: Point) -> tuple[Point, Slacks]:
        dx = whitened @ root
        return dx, at.normals.along(dx) + residual

    # The predictor aims straight at the optimum; how far it gets sets the barrier. A multiplier
    # that it would make negative marks a wall that the search has yet to leave.
    force = -stiffness * residual
    newton, ds = move(root @ (at.normals.pull(force) - at.gradient))
    change = ds / s
    gap, first, second, shrink_s, shrink_z, leaving, infeasible = _reduce(
        [z * s, z * ds, z * ds * change],
        [-change, 1 + change, z * change, xp.abs(residual) / (1 + s)],
    )
    primal, dual = 1 / xp.maximum(shrink_s, 1), 1 / xp.maximum(shrink_z, 1)
    left = (1 - dual) * (gap + primal * first) - dual * (first + primal * second)
    decrement = xp.abs(at.gradient @ newton)
    aim = gap * xp.clip(left / xp.maximum(gap, tolerance**2), 0, 1) ** 3
    # A barrier that falls faster than the objective settles would trap the search at a wall.
    aim = xp.maximum(aim, xp.minimum(0.5 * gap, 0.01 * decrement))
    barrier = xp.maximum(aim, 1e-3 * tolerance) / max(s.size, 1)

    # The second-order correction is left out where it would undo much of the descent.
    pull, correction = (
        barrier * (1 - tether * s) / (s * (1 + tether * s)),
        z * change * (1 + change),
    )
    plain = root @ (at.normals.pull(force + pull) - at.gradient)
    extra = root @ (at.normals.pull(correction))
    helps = (plain @ (plain + 2 * extra) > 0) & (primal > 0.1)
    dx, ds = move(plain + helps * extra)
    wanted = barrier / s + helps * correction - stiffness * ds
    pulled, shrink_s, shrink_z, price = _reduce(
        [pull * ds], [-ds / s, 1 - wanted / z, 2 * xp.abs(wanted)]
    )
    error = decrement + gap + leaving**2 + infeasible**2
    fraction = 1 - xp.clip(xp.sqrt(error), 1e-4, 0.01)
    descent, size, stride = _reduce([at.gradient * dx], [xp.abs(x), xp.abs(dx)])
    spread = xp.sum(root**2, axis=0)
    widest = xp.maximum(spread, xp.where(last.error < 10 * _QUIET_ERROR, last.spread[1], 0))
    moving = xp.abs(newton) > xp.maximum(1e-3 * (xp.abs(x) + 0.1), 0.2 * xp.abs(x - last.x))
    return _Search(
        x=x,
        s=s,
        z=z + (wanted - z) * fraction / xp.maximum(shrink_z, fraction),
        dx=dx,
        ds=ds,
        drift=xp.where(moving, newton, 0),
        spread=xp.stack([xp.where(xp.isinf(last.error), spread, last.spread[0]), widest]),
        length=xp.minimum(fraction / xp.maximum(shrink_s, fraction), 20 * (1 + size) / stride),
        barrier=barrier,
        price=price,
        merit=at.value - barrier * log_slack + price * violation,
        slope=descent - pulled - price * violation,
        error=error,
        damping=damping,
        quiet=xp.where(error < max(_QUIET_ERROR, 10 * tolerance), last.quiet + 1, 0),
    )


def interior_point(
    evaluate: Callable[[Point, Slacks], Local],
    start: Point,
    constraints: Slacks,
    *,
    tether: Slacks,
    gap: ArrayLike,
    fixed: Bool[Array, " p"] | None,
    max_steps: int,
) -> Result:
    """Minimise from `start`, which need not satisfy the constraints.

    Args:
        evaluate: Gives the `Local` problem at a point and multipliers.
        start: The first point.
        constraints: Their values at `start`.
        tether: The barrier of each constraint is least at a slack of `1 / tether`. Without it, a
            bounded coordinate that the objective ignores would be pushed to infinity.
        gap: The first duality gap: about how far the objective is above its minimum.
        fixed: Coordinates that stay at `start`.
        max_steps: The most evaluations.
    """
    eps = float(xp.finfo(start.dtype).eps)

    def advance(state: tuple) -> tuple:
        search, _, hessian, _, steps = state
        x = search.x + search.length * search.dx
        at = evaluate(x, search.z)
        s = search.s + search.length * search.ds
        s = xp.where(at.constraints > s / 2, at.constraints, s)
        sums = _reduce([xp.log(s / (1 + tether * s) ** 2), xp.abs(at.constraints - s)], [])
        merit = at.value - search.barrier * sums[0] + search.price * sums[1]
        wanted = search.merit + 1e-4 * search.length * xp.minimum(search.slope, 0)
        finite = xp.isfinite(merit + xp.sum(at.gradient + xp.diagonal(at.hessian)))
        accept = finite & (merit <= wanted + 16 * eps * (1 + xp.abs(at.value)))
        settled = (search.error < _tolerance(x)) | (search.quiet >= _QUIET_STEPS)
        nearly = search.error < 100 * _tolerance(x)
        stuck = ~accept & ~settled & (search.length < eps**0.75)
        status = first_failure(
            (~finite & (steps == 0), Status.NOT_FINITE),
            ((settled & accept) | (stuck & nearly), Status.CONVERGED),
            ((stuck | (steps + 1 >= max_steps)) & (sums[1] > 1e-3), Status.INFEASIBLE),
            (stuck, Status.STALLED),
            (steps + 1 >= max_steps, Status.STEP_LIMIT),
            otherwise=_RUNNING,
        )
        search = switch(
            xp.where(accept, xp.where(status == _RUNNING, 0, 1), 2),
            [
                lambda: _plan(x, s, at, tether, sums, search, fixed),
                lambda: search._replace(x=x, s=s, drift=_confirm(search, hessian, at.hessian)),
                lambda: search._replace(length=xp.where(settled, 0, 0.3 * search.length)),
            ],
        )
        return search, at.value, at.hessian, status, steps + 1

    blank = xp.zeros((), start.dtype), xp.zeros((start.size,) * 2, start.dtype)
    first = _first_search(start, constraints, gap), *blank, xp.int32(_RUNNING), xp.int32(0)
    search, value, hessian, status, steps = while_loop(
        lambda state: state[3] == _RUNNING, advance, first
    )
    saddle = (status == Status.CONVERGED) & (search.damping > 0.01) & xp.all(search.drift == 0)
    status = first_failure((saddle, Status.SADDLE), otherwise=status)
    before, after, tolerance = *search.spread, _tolerance(start)
    loose = (after > before * tolerance**-0.5) & (after > (search.x**2 + 1) * tolerance**-0.35)
    return Result(search.x, search.s, search.z, value, hessian, search.drift, loose, status, steps)


def _confirm(search: _Search, before: Matrix, after: Matrix) -> Point:
    """A last step is drift if it is far too long for its gain, or the curvature fades along it."""
    faded = search.dx @ (0.8 * before - after) @ search.dx > 0
    return xp.where(faded | (search.drift**2 > 1e6 * _tolerance(search.x)), search.drift, 0)


def _first_search(start: Point, constraints: Slacks, gap: ArrayLike) -> _Search:
    """A search of no length, whose first trial is accepted if it is finite."""
    s = xp.where(constraints > 0, constraints, xp.maximum(-constraints, 0.1))
    zero, infinity = xp.zeros((), start.dtype), xp.full((), xp.inf, start.dtype)
    return _Search(
        x=start,
        s=s,
        z=(xp.asarray(gap) / max(s.size, 1) / s).astype(start.dtype),
        dx=xp.zeros_like(start),
        ds=xp.zeros_like(s),
        drift=xp.zeros_like(start),
        spread=xp.zeros((2, start.size), start.dtype),
        length=zero + 1,
        barrier=zero,
        price=zero,
        merit=infinity,
        slope=zero,
        error=infinity,
        damping=zero,
        quiet=xp.int32(0),
    )
