"""What a Newton search has reached: a maximum, a saddle, infinity, or the limit of its precision.

A small error does not tell these apart, so the search keeps a `Trail` of its approach.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.direction import Direction, Local, Scalar, Slacks, precision
from jaxsurv._engine.jacobians import Matrix
from jaxsurv._numerics.arrays import cond, xp
from jaxsurv._numerics.linalg import diagonal

QUIET_ERROR = 1e-6  # from here on, the objective has all but settled
_LATE_ERROR = 10 * QUIET_ERROR

# Near a maximum the steps collapse. A coordinate drifts if its step is still a share of its size
# (taken to be at least `_SMALL`), and a share of its step before.
_SHARE_OF_SIZE, _SMALL, _SHARE_OF_STEP = 1e-3, 0.1, 0.2
_FADED = 0.8  # of the curvature along the last step; an exponential tail keeps 1/e
_TOO_LONG = 1e6  # times the tolerance: a squared step that only a flat objective allows
_SADDLE_DAMPING = 0.01  # more than rounding could call for
_BLURRED = 0.003  # the least damping, as a share of a curvature; sums of many rows err by more
_FAR = 1e5  # times the starting size
_FAR_IN_LOGS = 10  # the same, where a density has become a spike, as when a log scale falls
_GAIN = 100  # times the tolerance: more than a search that has converged can have left
_STILL_CLIMBING = 1e-3  # Newton's step, as a share of the way gone or left


class Trail(NamedTuple):
    """How the search came to its point. A spread is the diagonal of the Newton matrix's inverse."""

    newton: Point  # the last step, as it would be with no barrier
    drift: Point  # that step, in the coordinates where it has not collapsed
    crept: Point  # the way gone since the error should have vanished, and did not
    first_spread: Point
    late_spread: Point  # the largest since the objective all but settled
    damping: Scalar
    left: Scalar  # about how much of the objective is still to be gained

    def extended(
        self, to: Direction, x: Point, last_x: Point, last_error: Scalar, is_overdue: Array
    ) -> "Trail":
        least = xp.maximum(_SHARE_OF_SIZE * (abs(x) + _SMALL), _SHARE_OF_STEP * abs(x - last_x))
        return Trail(
            newton=to.newton,
            drift=xp.where(abs(to.newton) > least, to.newton, 0),
            crept=(self.crept + x - last_x) * is_overdue,
            first_spread=xp.where(last_error == xp.inf, to.spread, self.first_spread),
            late_spread=xp.maximum(
                to.spread, xp.where(last_error < _LATE_ERROR, self.late_spread, 0)
            ),
            damping=to.damping,
            left=to.error,
        )

    def arrived(self, step: Point, z: Slacks, before: Matrix, at: Local) -> "Trail":
        """A last step is drift if the curvature fades along it, or it is too long for its gain.

        In a curved valley any one step may be short, so the way that was crept counts too. A search
        that converges, however slowly, has by then no such way to go.
        """
        _, tolerance, least_damping = precision(step.dtype)
        curvature = step @ before @ step
        faded = step @ at.hessian @ step < _FADED * curvature
        drift = xp.where(faded | (self.drift**2 > _TOO_LONG * tolerance), self.drift, 0)
        drift = xp.where(abs(self.crept) > _SMALL, self.crept, drift)
        # The slope that the step has left is explained if a curvature above rounding has faded.
        explained = faded & (curvature > least_damping * (abs(diagonal(before)) @ step**2))
        slope = at.gradient @ self.newton - z @ at.normals.along(self.newton)
        left = slope**2 / xp.maximum(self.left, tolerance**2) * ~(explained & (drift != 0).any())
        return self._replace(drift=drift, left=left)

    @property
    def at_saddle(self) -> Bool[Array, ""]:
        return (self.damping > _SADDLE_DAMPING) & (self.drift == 0).all()

    def loose(self, x: Point) -> Bool[Array, " p"]:
        """Where the objective had a hold at the start, and has lost it.

        One long step can land where the objective is flat to rounding, and no drift is left. The
        spread has then grown by many orders, and is vast beside the coordinate itself.
        """
        tolerance = precision(x.dtype).tolerance
        grown = self.late_spread > self.first_spread * tolerance**-0.5
        return grown & (self.late_spread > (x**2 + 1) * tolerance**-0.35)

    def unresolved(self, hessian: Matrix) -> Bool[Array, " p"]:
        """The coordinates that others make up for so nearly that rounding blurs the curvature.

        The steps are then too short, and the error looks small far from the maximum.
        """
        inflation = abs(diagonal(hessian)) * self.late_spread
        return inflation * precision(hessian.dtype).least_damping > _BLURRED


def unbounded(chart: Chart, x: Point, value: Scalar, gradient: Point, hessian: Matrix) -> Point:
    """The way in which coordinates go while the objective falls without limit; else 0.

    Such a coordinate has gone very far out, or very near a bound, and Newton's method would still
    take it a good share further. It may do so alone, or together with the others that have.
    """
    eps, tolerance, _ = precision(x.dtype)
    origin, curvature = chart.origin, diagonal(hessian)
    is_spike = (value < 0) & (abs(curvature).max() > 1 / eps)
    far = abs(x - origin) > xp.where(is_spike, _FAR_IN_LOGS, _FAR * (1 + abs(origin)))
    to_bound = xp.where(x - chart.lower < chart.upper - x, chart.lower - x, chart.upper - x)
    near = abs(to_bound) < eps**0.75 * abs(origin)
    way = xp.where(near, to_bound, far * x).astype(x.dtype)

    def climbing(gain: Array, bend: Array) -> Array:
        return (gain > max(_LATE_ERROR, _GAIN * tolerance)) & (gain > _STILL_CLIMBING * bend)

    def judged() -> Point:
        out = way * far
        together = climbing(-gradient @ out, out @ hessian @ out) & far
        return way * (together | climbing(-gradient * way, curvature * way * way))

    return cond((way != 0).any(), judged, lambda: way)
