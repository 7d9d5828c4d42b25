"""Coordinates in which a curved ridge of the likelihood is straight.

Some likelihoods rise for ever as one parameter grows while others shrink to make up for it.
Newton's method follows such a curve in hundreds of tiny steps, and a straight line in a few.
"""

from collections.abc import Callable
from dataclasses import replace

from jaxtyping import Array, Bool, Float

from jaxsurv._engine.chart import Point
from jaxsurv._engine.direction import Local, Slacks
from jaxsurv._engine.newton import Result
from jaxsurv._numerics.arrays import (
    sigmoid,
    xp,
)
from jaxsurv._numerics.pytrees import Module
from jaxsurv._numerics.splines import derivative_basis

_FAR = 100.0  # the factor by which the followers have shrunk


class Ridge(Module):
    """As a leading coordinate grows, its followers shrink as `1 / (1 + exp(log_rate(leader)))`.

    A follower may have no constraint but a bound at zero. The problem's own constraints must keep
    each leader below `limit`, and one that ends there is reported as running away.
    """

    leaders: Float[Array, "k p"]  # each row picks one coordinate
    followers: Float[Array, "k p"]
    knots: Float[Array, " knots"]
    log_rate: Float[Array, " df"]  # the coefficients of a cubic spline on those knots
    limit: Float[Array, ""]

    def releasing(self, fixed: Bool[Array, " p"] | None) -> "Ridge":
        return self if fixed is None else replace(self, followers=self.followers * ~fixed)

    def straighten(self, point: Point) -> Point:
        return point * self._stretch(point)

    def bend(self, straight: Point) -> Point:
        return straight / self._stretch(straight)

    def between(self, a: Point, b: Point, share: Array) -> Point:
        """Along the ridge if `a` is far out on it, since a straight line would leave it by far."""
        along = self.bend((1 - share) * self.straighten(a) + share * self.straighten(b))
        return xp.where(xp.max(self._stretch(a)) > _FAR, along, a + share * (b - a))

    def local(self, at: Local, straight: Point, slacks: Slacks) -> Local:
        """The chain rule, for the problem `at` the bent point. Its own Hessian is kept."""
        log_rate, first, second = (self._log_rate(straight, order) for order in range(3))
        # The derivatives, by its leader, of the share that a follower keeps.
        kept, lost = sigmoid(-log_rate), sigmoid(log_rate)
        slope = -kept * lost * first
        bow = slope * first * (kept - lost) - kept * lost * second
        change = xp.diag(1 / self._stretch(straight))
        change += (self.leaders.T * slope) @ (self.followers * straight)
        pulls = self.followers * at.gradient
        across = (self.leaders.T * slope) @ pulls
        curvature = across + across.T + xp.diag((bow * (pulls @ straight)) @ self.leaders)
        hessian = change @ (at.hessian - at.bend) @ change.T + curvature
        return at._replace(
            gradient=change @ at.gradient, constraints=slacks, bend=at.hessian - hessian
        )

    def result(self, straight: Result, slacks: Callable[[Point], Slacks]) -> Result:
        point = self.bend(straight.point)
        before, after = slacks(straight.point), slacks(point)
        ratio = xp.where((before > 0) & (after > 0), after / before, 1)
        escaped = (self.leaders @ point > self.limit - 0.01) @ self.leaders
        return straight._replace(
            point=point,
            slacks=straight.slacks * ratio,
            multipliers=straight.multipliers / ratio,
            drift=straight.drift + escaped,
        )

    def _stretch(self, point: Point) -> Point:
        return 1 + xp.exp(self._log_rate(point)) @ self.followers

    def _log_rate(self, point: Point, order: int = 0) -> Float[Array, " k"]:
        return self.log_rate @ derivative_basis(self.leaders @ point, self.knots, 3, order)
