"""The maximum of a smooth likelihood, as a `Problem`: solved, refitted and measured."""

from dataclasses import replace
from typing import Generic, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._compile.tracing import is_fixed, split
from jaxsurv._engine.chart import Point
from jaxsurv._engine.direction import Local, Slacks
from jaxsurv._engine.endings import Trail, unbounded
from jaxsurv._engine.implicit import differentiable, held_root, stiffness
from jaxsurv._engine.jacobians import PerRow
from jaxsurv._engine.likelihood import Likelihood
from jaxsurv._engine.margins import Margins
from jaxsurv._engine.newton import Result, interior_point
from jaxsurv._engine.ridge import Ridge
from jaxsurv._engine.solution import Covariance, Pin, Problem, Solution, Status, first_failure
from jaxsurv._numerics.arrays import set_at, stop_gradient, xp
from jaxsurv._numerics.linalg import diagonal, inverse_root

_COLD_GAP = 0.1  # about how far a row's log-likelihood is from its best, at the starting values
_LEAST_RETREAT, _MOST_RETREAT = 0.003, 0.1  # of the way back to them, for a refit
_LEAST_SLOPE = 1e-3  # of the log-likelihood at a bound; a smaller one is the barrier's own
_SHORTFALL = 3e-4  # of the log-likelihood; the true one may be far more, if rounding blurs it


Maximised = TypeVar("Maximised", bound=Likelihood, covariant=True)


class Optimum(Problem, Generic[Maximised]):
    """Maximises a `Likelihood` by Newton's method."""

    likelihood: Maximised
    weights: PerRow
    nuisance: tuple[str, ...] = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    ridge: Ridge | None = eqx.field(default=None, kw_only=True)
    margins: Margins | None = eqx.field(default=None, kw_only=True)

    @property
    def runs_directly(self) -> bool:
        return self.likelihood.runs_directly

    @property
    def units(self) -> Array | None:
        return self.likelihood.units

    @property
    def interest(self) -> np.ndarray:
        return ~self.likelihood.chart.select(self.nuisance)

    @property
    def profiled(self) -> np.ndarray:
        return self.interest & np.isinf(self.likelihood.chart.lower)

    def params(self, point: Point) -> PyTree:
        return self.likelihood.chart(point)

    def push(self, point: Point, moves: Float[Array, "r p"]) -> PyTree:
        return self.likelihood.chart.push(point, moves)

    def with_margins(self) -> "Optimum":
        """Kept from any bound at which a user's formula is 0/0. Built-in ones are sound there."""
        chart = self.likelihood.chart
        suspects = np.isfinite(chart.lower) & (self.interest | ~chart.in_array)
        if not suspects.any() or (self.runs_directly and is_fixed(split(self.likelihood)[1])):
            return self
        return replace(self, margins=Margins.of(self.likelihood, self.weights, suspects))

    def solve(
        self, near: Point | None = None, pin: Pin | None = None, warm: ArrayLike = True
    ) -> Solution:
        """Fit from the starting values, or from `near` another optimum if `warm`."""
        start, gap = self.likelihood.chart.origin, xp.asarray(_COLD_GAP)
        if near is not None:
            # An optimum lies on its constraints, where an interior-point method cannot begin.
            retreat = xp.clip(xp.sum(self.weights) ** -0.5, _LEAST_RETREAT, _MOST_RETREAT)
            retreat = xp.where(warm, retreat * (self.likelihood.slacks(near).size > 0), 1)
            start, gap = self._between(near, start, retreat), gap * retreat
        fixed = None
        if pin is not None:
            start, fixed = xp.where(pin.where, pin.point, start), pin.where
        constant, at, gap = stop_gradient((self, start, gap))
        result = constant._search(at, gap, fixed)
        return self.solution(differentiable(result, self.likelihood, self.weights, start, fixed))

    def solution(self, result: Result) -> Solution:
        return Solution(
            params=self.params(result.point),
            loglik=self.likelihood.penalty_at(result.point) - result.value * xp.sum(self.weights),
            status=result.status,
            steps=result.steps,
            runaway=self.likelihood.chart.touched(result.point, result.drift != 0),
            _problem=self,
            _point=result.point,
            _state=result,
        )

    def refit(self, solution: Solution, weights: Array, pin: Pin | None = None) -> Solution:
        refitted = replace(self, weights=weights).solve(solution._point, pin)
        return replace(refitted, fitted=solution.fitted)

    def information(self, solution: Solution) -> Float[Array, "p p"]:
        if (hessian := solution._state.hessian) is None:
            hessian = self.likelihood.derivatives(solution._point, self.weights).hessian
        return (hessian + hessian.T) / 2 * xp.sum(self.weights)

    def covariance(self, solution: Solution, *, held: bool = False) -> Covariance:
        point, result = solution._point, solution._state
        if held:
            known = replace(self, likelihood=self.likelihood.knowing(result.hessian))
            at = known._local(point, result.multipliers, self.weights)
            root = held_root(at, stiffness(at, result), None) / xp.sqrt(xp.sum(self.weights))
            return Covariance(root, xp.zeros((0, point.size), point.dtype))
        # Every coordinate is left free, which gives the best coverage at the boundary. Only a
        # nuisance that spoils the inverse is held: one running away, or a curve's on its bound.
        chart, interest = self.likelihood.chart, self.interest
        on_bound = chart.on_bound(point)
        optional = ((on_bound & chart.in_array) | (result.drift != 0)) & ~interest
        free = on_bound & ~optional
        information = self.information(solution)
        root, flat = inverse_root(information, optional, xp.asarray(self.profiled), late=free)
        root += xp.diag(self._reach_of_slopes(result, information) * optional * (root == 0).all(0))
        if (bounded := np.flatnonzero(np.isfinite(chart.lower) & interest)).size:
            # On a bound the information need not be positive. That parameter then has no error.
            unknown = free & (root == 0).all(axis=0)
            flat = xp.concatenate([flat, xp.diag(unknown)[bounded]])
        return Covariance(root, flat * interest)

    def scores(self, solution: Solution) -> Float[Array, "n p"]:
        return self.likelihood.scores(solution._point)

    def scores_along(self, solution: Solution, moves: Float[Array, "k p"]) -> Float[Array, "n k"]:
        return self.likelihood.scores_along(solution._point, moves)

    def penalty_at(self, solution: Solution) -> ArrayLike:
        return self.likelihood.penalty_at(solution._point)

    def _reach_of_slopes(self, result: Result, information: Float[Array, "p p"]) -> Point:
        """A standard error for each coordinate whose log-likelihood falls straight from its bound.

        That is a hazard's in a piece with no events. With a slope of `g` it has fallen by 2 at
        `2 / g`, so its error is `1 / g`. The other coordinates get 0.
        """
        below = self.likelihood.bounded()[0]
        pulls = result.multipliers[: below.size] * xp.sum(self.weights)
        slopes = stop_gradient(set_at(xp.zeros_like(result.point), below, pulls))
        is_straight = (slopes > _LEAST_SLOPE) & (xp.abs(diagonal(information)) < slopes**2 / 100)
        return is_straight / xp.where(is_straight, slopes, 1)

    def _between(self, a: Point, b: Point, share: Array) -> Point:
        return a + share * (b - a) if self.ridge is None else self.ridge.between(a, b, share)

    def _local(self, point: Point, multipliers: Slacks, weights: PerRow) -> Local:
        if self.margins is None:
            return self.likelihood.local(point, multipliers, weights)
        return self.margins.local(self.likelihood, point, multipliers, weights)

    def _search(self, start: Point, gap: Array, fixed: Array | None) -> Result:
        likelihood, chart = self.likelihood, self.likelihood.chart
        weights = xp.where(xp.all(self.weights >= 0), self.weights, xp.nan)
        ridge = None if self.ridge is None else self.ridge.releasing(fixed)

        def evaluate(x: Point, multipliers: Slacks) -> Local:
            if ridge is None:
                return self._local(x, multipliers, weights)
            at = self._local(ridge.bend(x), multipliers, weights)
            return ridge.local(at, x, likelihood.slacks(x))

        start = start if ridge is None else ridge.straighten(start)
        slacks, below = likelihood.slacks(start), likelihood.bounded()[0]
        damping = np.isinf(chart.upper[below]) / chart.origin[below]
        damping = xp.concatenate([damping, xp.zeros(slacks.size - below.size, damping.dtype)])
        result, trail, gradient = interior_point(
            evaluate,
            start,
            slacks,
            barrier_damping=damping,
            gap=gap,
            fixed=fixed,
            max_steps=self.max_steps,
        )
        return self._judged(result, trail, gradient if fixed is None else gradient * ~fixed, ridge)

    def _judged(self, result: Result, trail: Trail, gradient: Point, ridge: Ridge | None) -> Result:
        """With a status that says what the search has reached."""
        chart, interest, status = self.likelihood.chart, self.interest, result.status
        assert result.hessian is not None
        blurred = (trail.unresolved(result.hessian) & interest).any()
        is_short = blurred & (xp.sum(self.weights) * trail.left > _SHORTFALL)
        escape = unbounded(chart, result.point, result.value, gradient, result.hessian)
        loose = trail.loose(result.point) & self.profiled
        result = result if ridge is None else ridge.result(result, self.likelihood.slacks)
        # A coordinate on its way to its own bound is not running away.
        drift = result.drift * np.isinf(chart.upper)
        drift = xp.where(np.isinf(chart.lower), drift, xp.maximum(drift, 0))
        drift += (loose & (drift == 0)) * (result.point - chart.origin)
        converged = (status == int(Status.CONVERGED)) & ~trail.at_saddle
        searched = status <= int(Status.STALLED)
        escaped, exhausted = searched & (escape != 0).any(), searched & is_short
        status = first_failure(
            (escaped, Status.DIVERGES),
            (exhausted, Status.PRECISION_EXHAUSTED),
            (converged & ((drift != 0) & interest).any(), Status.DIVERGES),
            (converged & (drift != 0).any(), Status.NUISANCE_DIVERGES),
            (~converged & (status == int(Status.CONVERGED)), Status.SADDLE),
            otherwise=status,
        )
        point = xp.clip(result.point, chart.lower, chart.upper).astype(result.point.dtype)
        point = point if self.margins is None else self.margins.cleared(self.likelihood, point)
        drift = xp.where(escaped, escape, drift * (converged & ~exhausted))
        return result._replace(point=point, drift=drift, status=status)
