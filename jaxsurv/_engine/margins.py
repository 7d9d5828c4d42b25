"""Bounds at which a user's formula is 0/0, as `log(1 + g x) / g` is at `g = 0`.

The likelihood has a limit there, but rounding ruins its curvature on the way, then its slope, and
then its value. So within a margin of such a bound, it is replaced by its quadratic expansion.
"""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv._engine.chart import Point
from jaxsurv._engine.direction import Local, Slacks
from jaxsurv._engine.jacobians import PerRow
from jaxsurv._engine.likelihood import Likelihood
from jaxsurv._numerics.arrays import map_over, set_at, stop_gradient, while_loop, xp
from jaxsurv._numerics.linalg import diagonal
from jaxsurv._numerics.pytrees import Module

# The margins that are tried, as shares of the way from the bound to the start.
_LADDER = 0.1 / 3.0 ** np.arange(16)
_FEWEST_RUNGS = 4
# Between two rungs, the curvature of a true pole, such as that of log(g), changes by more.
_LEVEL = 0.25
_CLEARANCE = 0.01  # of a margin: there slopes are still sound, for predictions and scores


class Margins(Module):
    """The box within which the likelihood is evaluated. It is infinite where nothing cancels."""

    lower: Point
    upper: Point

    @classmethod
    def of(cls, likelihood: Likelihood, weights: PerRow, suspects: np.ndarray) -> "Margins":
        """Probes the bounds of the suspect coordinates, one array of parameters at a time."""
        likelihood, weights = stop_gradient((likelihood, weights))
        chart, origin = likelihood.chart, likelihood.chart.origin
        probes = [
            (where, np.where(where, bound, 0).astype(origin.dtype))
            for path in chart.paths
            for bound in (chart.lower, chart.upper)
            if (where := chart.select([path]) & suspects & np.isfinite(bound)).any()
        ]
        where, bounds = (xp.asarray(np.stack(each)) for each in zip(*probes, strict=True))
        shares = map_over(lambda probe: _margin(likelihood, weights, *probe), (where, bounds))
        edges, found = bounds + shares[:, None] * (origin - bounds), where & (shares[:, None] > 0)
        return cls(
            xp.max(xp.where(found & (bounds < origin), edges, -xp.inf), axis=0),
            xp.min(xp.where(found & (bounds > origin), edges, xp.inf), axis=0),
        )

    def local(
        self, likelihood: Likelihood, point: Point, multipliers: Slacks, weights: PerRow
    ) -> Local:
        """`likelihood.local`, expanded about the nearest point of the box."""
        inside = xp.clip(point, self.lower, self.upper)
        at, move = likelihood.local(inside, multipliers, weights), point - inside
        change = at.hessian @ move
        return at._replace(
            value=at.value + (at.gradient + change / 2) @ move,
            gradient=at.gradient + change,
            constraints=likelihood.slacks(point),
        )

    def cleared(self, likelihood: Likelihood, point: Point) -> Point:
        """An estimate, kept just far enough from such a bound for the formula to be used."""
        chart = likelihood.chart
        lower, upper = (
            xp.where(xp.isfinite(edge), bound + _CLEARANCE * (edge - bound), edge)
            for edge, bound in ((self.lower, chart.lower), (self.upper, chart.upper))
        )
        return xp.clip(point, lower, upper).astype(point.dtype)


def _margin(
    likelihood: Likelihood, weights: PerRow, where: Bool[Array, " p"], bound: Point
) -> Float[Array, ""]:
    """The rung at which the curvature is steadiest; 0 unless it has a limit that rounding hides.

    Rounding shows as a change between two points that are very near the bound and each other.
    """
    origin = likelihood.chart.origin
    eps = float(xp.finfo(origin.dtype).eps)
    near, noise = eps**0.6, eps**0.25
    shares = xp.asarray(np.array([near, near * (1 + noise / 10), *_LADDER]), origin.dtype)

    def advance(state: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        count, last, changes = state
        point = xp.where(where, bound + shares[count] * (origin - bound), origin)
        curvature = xp.where(where, diagonal(likelihood.derivatives(point, weights).hessian), 0)
        size = xp.maximum(xp.abs(curvature), xp.abs(last))
        change = xp.max(xp.abs(curvature - last) / xp.where(size == 0, 1, size))
        return count + 1, curvature, set_at(changes, count, xp.where(change >= 0, change, xp.inf))

    def goes_on(state: tuple[Array, Point, Array]) -> Array:
        count, _, changes = state
        is_level = (count < 2 + _FEWEST_RUNGS) | (changes[count - 1] < _LEVEL)
        return (changes[1] > noise) & is_level & (count < len(shares))

    first = xp.int32(0), xp.zeros_like(origin), xp.full_like(shares, xp.inf)
    between_rungs = while_loop(goes_on, advance, first)[2][3:]
    return xp.where(xp.min(between_rungs) < _LEVEL, shares[2 + xp.argmin(between_rungs)], 0)
