"""A primal-dual interior-point Newton method (Nocedal and Wright, 2006, ch. 19).

It minimises f(x) subject to c(x) >= 0, with slacks s = c(x) and multipliers z, in three parts:

- the descent, `direction.predictor_corrector`, says which way to go;
- the search, `_line_from` and `_try`, backtracks along that line until a merit function falls;
- the stopping rule, `_status`, says when to end. `endings` then says what was reached.

Each pass of the loop evaluates the derivatives at one trial point, and either moves there or
shortens the step, so the objective is traced once. Tolerances assume that f is a mean over rows.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Bool, Int

from jaxsurv._engine.chart import Point
from jaxsurv._engine.direction import (
    Local,
    Scalar,
    Slacks,
    precision,
    predictor_corrector,
)
from jaxsurv._engine.endings import QUIET_ERROR, Trail
from jaxsurv._engine.jacobians import Matrix
from jaxsurv._engine.solution import Status, first_failure
from jaxsurv._numerics.arrays import switch, while_loop, xp
from jaxsurv._numerics.fusion import folded, sums_and_maxima
from jaxsurv._numerics.indexing import either
from jaxsurv._numerics.linalg import diagonal

# The search.
_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the fall that the slope promises
_ROUNDING = 16  # times eps: a rise in the merit that is only noise
_BACKTRACK = 0.3
_LONGEST_STEP = 20  # times the size of the point, since a flat objective asks for any length
_LEAST_MARGIN, _MOST_MARGIN = 1e-4, 0.01  # the share of the way to a constraint that a step leaves
_PRICE = 2  # times the largest multiplier; above 1, the merit is least where the constraints hold
_FIRST_SLACK = 0.1  # at least, for a constraint that the start breaks

# The stopping rule.
_RUNNING = -1
# Along a curved valley that falls for ever, the error shrinks too slowly to reach the tolerance.
# So this many steps in a row that are merely near it end the search too.
_QUIET_STEPS = 20
_QUIET, _NEARLY = 10, 100  # times the tolerance: near it; and good enough if no step can be taken
_BROKEN = 1e-3  # a total violation of the constraints that is not rounding


class Result(NamedTuple):
    point: Point
    slacks: Slacks
    multipliers: Slacks
    value: Scalar
    hessian: Matrix | None
    drift: Point  # the way in which coordinates that run away are going; else 0
    status: Int[Array, ""]
    steps: Int[Array, ""]


class _Line(NamedTuple):
    """An accepted point, and the line search that leaves it."""

    x: Point
    s: Slacks
    z: Slacks  # the multipliers after their own step, which is never shortened
    dx: Point
    ds: Slacks
    length: Scalar
    barrier: Scalar
    price: Scalar  # of violating the constraints, in the merit function
    merit: Scalar
    slope: Scalar  # of the merit
    error: Scalar
    closable: Scalar  # what a whole step is known to take from the error
    quiet: Int[Array, ""]  # steps in a row with an error near the tolerance
    trail: Trail


class _Trial(NamedTuple):
    x: Point
    s: Slacks
    at: Local
    log_slack: Scalar
    violation: Scalar
    finite: Bool[Array, ""]
    accepted: Bool[Array, ""]


class _State(NamedTuple):
    line: _Line
    reached: tuple[Scalar, Point, Matrix]  # the value, gradient and Hessian at `line.x`
    status: Int[Array, ""]
    steps: Int[Array, ""]


def interior_point(
    evaluate: Callable[[Point, Slacks], Local],
    start: Point,
    constraints: Slacks,
    *,
    barrier_damping: Slacks,
    gap: ArrayLike,
    fixed: Bool[Array, " p"] | None,
    max_steps: int,
) -> tuple[Result, Trail, Point]:
    """Minimise from `start`, which need not satisfy the constraints.

    Args:
        evaluate: Gives the `Local` problem at a point and multipliers.
        start: The first point.
        constraints: Their values at `start`.
        barrier_damping: The barrier of each constraint is least at a slack of `1 /
            barrier_damping`. Without it, a bounded coordinate that the objective ignores would be
            pushed to infinity.
        gap: The first duality gap: about how far the objective is above its minimum.
        fixed: Coordinates that stay at `start`.
        max_steps: The most evaluations.

    Returns:
        The result; and, for `endings`, how it was approached and the gradient there.
    """

    def advance(state: _State) -> _State:
        line, first = state.line, state.steps == 0
        trial = _try(line, evaluate, barrier_damping)
        status = _status(line, trial, first, last=state.steps + 1 >= max_steps)

        def go_on() -> _Line:
            return _line_from(trial, line, barrier_damping, fixed)

        def arrive() -> _Line:
            trail = line.trail.arrived(line.dx, line.z, state.reached[2], trial.at)
            return line._replace(x=trial.x, s=trial.s, trail=trail)

        def backtrack() -> _Line:
            # The last step only polishes, so it is given up at once.
            return line._replace(length=xp.where(_settled(line, 0), 0, _BACKTRACK * line.length))

        which = trial.accepted * (1 + (status == _RUNNING))
        return _State(
            switch(which, [backtrack, arrive, go_on]),
            either(trial.accepted | first, trial.at[:3], tuple(state.reached)),
            status,
            state.steps + 1,
        )

    blank = (
        xp.zeros((), start.dtype),
        xp.zeros_like(start),
        xp.zeros((start.size,) * 2, start.dtype),
    )
    line, (value, gradient, hessian), status, steps = while_loop(
        lambda state: state.status == _RUNNING,
        advance,
        _State(_first_line(start, constraints, gap), blank, xp.int32(_RUNNING), xp.int32(0)),
    )
    result = Result(line.x, line.s, line.z, value, hessian, line.trail.drift, status, steps)
    return result, line.trail, gradient


def _line_from(trial: _Trial, last: _Line, barrier_damping: Slacks, fixed: Array | None) -> _Line:
    """The search from a newly accepted point. It begins just short of the nearest constraint."""
    x, s, z = trial.x, trial.s, last.z
    to = predictor_corrector(trial.at, s, z, barrier_damping, fixed)
    pulled, shrink_s, shrink_z, price = sums_and_maxima(
        [to.pull * to.ds], [-to.ds / s, 1 - to.z / z, _PRICE * abs(to.z)]
    )
    descent, size, stride = sums_and_maxima([trial.at.gradient * to.dx], [abs(x), abs(to.dx)])
    fraction = 1 - xp.minimum(xp.maximum(xp.sqrt(to.error), _LEAST_MARGIN), _MOST_MARGIN)
    to_boundary = fraction / xp.maximum(shrink_s, fraction)
    dual_length = fraction / xp.maximum(shrink_z, fraction)
    trail = last.trail.extended(to, x, last.x, last.error, last.quiet >= _QUIET_STEPS // 2)
    is_quiet = to.error < max(QUIET_ERROR, _QUIET * precision(x.dtype).tolerance)
    return _Line(
        x=x,
        s=s,
        z=z + (to.z - z) * dual_length,
        dx=to.dx,
        ds=to.ds,
        length=xp.minimum(to_boundary, _LONGEST_STEP * (1 + size) / stride),
        barrier=to.barrier,
        price=price,
        merit=_merit(trial.at.value, trial.log_slack, trial.violation, to.barrier, price),
        slope=descent - pulled - price * trial.violation,
        error=to.error,
        closable=xp.maximum(to.closable, 0) * dual_length * (trail.drift == 0).all(),
        quiet=(last.quiet + 1) * is_quiet,
        trail=trail,
    )


def _try(
    line: _Line, evaluate: Callable[[Point, Slacks], Local], barrier_damping: Slacks
) -> _Trial:
    """Evaluate the present length, and judge it by Armijo's rule."""
    x, s = line.x + line.length * line.dx, line.s + line.length * line.ds
    at = evaluate(x, line.z)
    # A slack takes its constraint's true value, unless that has curved far towards the constraint.
    s = xp.where(at.constraints > s / 2, at.constraints, s)
    damped, missed = s / (1 + barrier_damping * s) ** 2, abs(at.constraints - s)
    log_slack, violation = sums_and_maxima(
        [xp.log(folded(xp.multiply, damped, 1)), folded(xp.add, missed, 0)], []
    )
    merit = _merit(at.value, log_slack, violation, line.barrier, line.price)
    wanted = line.merit + _SUFFICIENT_DECREASE * line.length * xp.minimum(line.slope, 0)
    noise = _ROUNDING * precision(x.dtype).eps * (1 + abs(at.value))
    finite = xp.isfinite(merit + (at.gradient + diagonal(at.hessian)).sum())
    return _Trial(x, s, at, log_slack, violation, finite, finite & (merit <= wanted + noise))


def _merit(
    value: Scalar, log_slack: Scalar, violation: Scalar, barrier: Scalar, price: Scalar
) -> Scalar:
    return value - barrier * log_slack + price * violation


def _settled(line: _Line, length: ArrayLike) -> Bool[Array, ""]:
    """Whether a step of this length is the last. The gap that it closes is not held against it."""
    left = line.error - length * line.closable
    return (left < precision(line.x.dtype).tolerance) | (line.quiet >= _QUIET_STEPS)


def _status(line: _Line, trial: _Trial, first: Array, last: Array) -> Int[Array, ""]:
    eps, tolerance, _ = precision(line.x.dtype)
    settled, nearly = _settled(line, line.length), line.error < _NEARLY * tolerance
    stuck = ~trial.accepted & ~settled & (line.length < eps**0.75)  # a step lost in rounding
    return first_failure(
        (~trial.finite & first, Status.NOT_FINITE),
        ((settled & trial.accepted) | (stuck & nearly), Status.CONVERGED),
        ((stuck | last) & (trial.violation > _BROKEN), Status.INFEASIBLE),
        (stuck, Status.STALLED),
        (last, Status.STEP_LIMIT),
        otherwise=_RUNNING,
    )


def _first_line(start: Point, constraints: Slacks, gap: ArrayLike) -> _Line:
    """A search of no length, whose first trial is accepted if it is finite."""
    s = xp.where(constraints > 0, constraints, xp.maximum(-constraints, _FIRST_SLACK))
    zero, still = xp.zeros((), start.dtype), xp.zeros(start.shape, start.dtype)
    return _Line(
        x=start,
        s=s,
        z=(xp.asarray(gap) / max(s.size, 1) / s).astype(start.dtype),
        dx=still,
        ds=xp.zeros(s.shape, s.dtype),
        length=zero + 1,
        barrier=zero,
        price=zero,
        merit=zero + xp.inf,
        slope=zero,
        error=zero + xp.inf,
        closable=zero,
        quiet=xp.int32(0),
        trail=Trail(still, still, still, still, still, zero, zero),
    )
