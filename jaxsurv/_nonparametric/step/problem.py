"""The maximum over a step baseline, as a `Problem` in the coordinates of the terms alone."""

from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxsurv._engine.chart import Point
from jaxsurv._engine.implicit import no_derivative
from jaxsurv._engine.solution import Covariance, Pin, Problem, Solution, Status, first_failure
from jaxsurv._models.data import Weights
from jaxsurv._models.terms.strata import Strata
from jaxsurv._nonparametric.step.curves import Jumps, StepCurves
from jaxsurv._nonparametric.step.likelihood import StepLikelihood
from jaxsurv._nonparametric.step.periods import cold_levels, find_periods, holds_event, warm_levels
from jaxsurv._nonparametric.step.search import Buffers, StepEstimate, StepResult, search
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.indexing import add_up, first_of, take
from jaxsurv._numerics.linalg import inverse_root

NO_DERIVATIVE = (
    "A fit with a step baseline cannot be differentiated: its support changes with the data. "
    "Use baseline='spline' or 'piecewise'."
)


class StepProblem(Problem):
    """The baseline is profiled out: information and scores are the efficient ones."""

    likelihood: StepLikelihood
    weights: Weights
    strata: Strata | None
    needs_rows: Bool[Array, ""]
    buffers: Buffers = eqx.field(static=True)

    @property
    def runs_directly(self) -> bool:
        return True

    @property
    def interest(self) -> np.ndarray:
        return ~self.likelihood.chart.select(self.likelihood.predictor.nuisance)

    @property
    def profiled(self) -> np.ndarray:
        return self.interest & np.isinf(self.likelihood.chart.lower)

    def params(self, point: Point) -> PyTree:
        return self.likelihood.chart(point)

    def push(self, point: Point, moves: Float[Array, "r p"]) -> PyTree:
        return self.likelihood.chart.push(point, moves)

    def maximum(self, start: Point | StepEstimate, pin: Pin | None = None) -> StepResult:
        """Search from a point, or from the estimate of a fit that gave weight to all these rows."""
        self, start, pin = no_derivative((self, start, pin), NO_DERIVATIVE)
        weights = xp.where(xp.all(self.weights >= 0), self.weights, xp.nan)
        likelihood, weights = self.likelihood.merged(weights)
        candidates, scale = likelihood.candidates, likelihood.scale
        periods = find_periods(candidates, scale, weights)
        if isinstance(start, StepEstimate):
            start = start._replace(levels=warm_levels(start.levels, scale, periods))
        else:
            levels = cold_levels(candidates, scale, periods, weights)
            start = StepEstimate(levels, start, xp.zeros((), start.dtype))
        fixed = None
        if pin is not None:
            start, fixed = (
                start._replace(point=xp.where(pin.where, pin.point, start.point)),
                pin.where,
            )
        return search(likelihood, weights, periods, start, fixed, self.buffers)

    def solution(self, result: StepResult) -> Solution:
        likelihood, (_, point, offset) = self.likelihood, result.estimate
        loglik = result.value + likelihood.penalty_at(point)
        jumps = self._jumps(result)
        drifting = result.drifting & ~likelihood.chart.on_bound(point)
        status = first_failure(
            (xp.any(drifting & self.interest), Status.DIVERGES),
            ((result.status == Status.CONVERGED) & xp.any(jumps.breaks), Status.NUISANCE_DIVERGES),
            otherwise=result.status,
        )
        dof = (xp.sum(~jumps.restart) + point.size).astype(point.dtype)
        fitted = StepCurves(
            scale=likelihood.scale,
            predictor=likelihood.predictor,
            strata=self.strata,
            jumps=jumps,
            point=point,
            offset=offset,
            centre=result.curvature.centre,
            loglik=loglik,
            needs_rows=self.needs_rows,
            dof=dof,
        )
        return Solution(
            params=self.params(point),
            loglik=loglik,
            status=status,
            steps=result.steps,
            runaway=likelihood.chart.touched(point, drifting),
            _problem=self,
            _point=point,
            _state=result,
            fitted=fitted,
        )

    def refit(self, solution: Solution, weights: Array, pin: Pin | None = None) -> Solution:
        problem = replace(self, weights=weights)
        return problem.solution(problem.maximum(solution._state.estimate, pin))

    def information(self, solution: Solution) -> Float[Array, "p p"]:
        return solution._state.curvature.profile

    def covariance(self, solution: Solution, *, held: bool = False) -> Covariance:
        information = self.information(solution)
        bound = self.likelihood.chart.on_bound(solution._point)
        if held:
            information = xp.where(bound | bound[:, None], 0, information)
        optional = bound | (solution._state.drifting & ~self.interest)
        root, flat = inverse_root(information, optional, xp.asarray(self.profiled))
        return Covariance(root, flat * self.interest)

    def scores(self, solution: Solution) -> Float[Array, "n p"]:
        likelihood, result = self.likelihood, solution._state
        periods = find_periods(likelihood.candidates, likelihood.scale, self.weights)
        ones = xp.ones_like(self.weights)
        levels, point, offset = result.estimate
        at = likelihood.local(levels, point, offset, ones, periods.bracketed)
        follow = take(result.curvature.follow, take(result.block, likelihood.candidates.cells))
        jacobian = at.jacobian + at.centre - result.curvature.centre
        scores = at.rows.eta[:, None] * jacobian - add_up(at.rows.level[..., None] * follow)
        return xp.where(self.weights[:, None] > 0, scores, 0)

    def penalty_at(self, solution: Solution) -> ArrayLike:
        return self.likelihood.penalty_at(solution._point)

    def _jumps(self, result: StepResult) -> Jumps:
        candidates, scale = self.likelihood.candidates, self.likelihood.scale
        size = candidates.size
        first = first_of(result.block, result.curvature.diagonal.size)
        used = first < size

        def pick(values: Array, padding: ArrayLike) -> Array:
            return xp.where(used, take(values, first), padding)

        restart = pick(result.restart, True)
        return Jumps(
            stratum=pick(candidates.stratum, 1 if self.strata is None else self.strata.levels),
            opens=pick(candidates.opens, xp.inf),
            closes=pick(candidates.closes, 0),
            levels=pick(result.estimate.levels, scale.floor),
            restart=restart,
            fatal=restart & pick(holds_event(candidates, self.weights), False),
            candidate=xp.where(used, first, candidates.count),
            diagonal=xp.where(used, result.curvature.diagonal, 1),
            below=result.curvature.below,
            follow=result.curvature.follow,
        )
