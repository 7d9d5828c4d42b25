"""The Cox model with a step baseline, when covariates or their effects change over time.

For given terms `Exposure` finds the jumps, and Newton's method climbs what is left: the profile
likelihood, whose curvature gives the standard errors. It runs on the direct route only.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.solution import Covariance, Pin, Problem, Solution, Status
from jaxsurv._models.changes import Changes, Covariates, periods
from jaxsurv._models.terms.base import TIME
from jaxsurv._models.terms.penalties import Penalty
from jaxsurv._models.terms.predictor import Predictor, TimeGrid
from jaxsurv._models.terms.strata import Strata
from jaxsurv._nonparametric.curves import Support
from jaxsurv._nonparametric.step.candidates import Ends
from jaxsurv._nonparametric.step.exposure import (
    Exposure,
    Exposures,
    Numbers,
    solver,
    spread,
    stretches_of,
)
from jaxsurv._nonparametric.step.likelihood import slopes_of
from jaxsurv._nonparametric.step.paths import PathCurves
from jaxsurv._numerics.linalg import inverse_root

if TYPE_CHECKING:
    from scipy.sparse import coo_array

_MOST_STEPS = 60
_SETTLED = 1e-10  # the gain that a step promises, for each unit of weight
_LONGEST_STEP = 2.0  # in the chart, where a unit moves eta by about one SD
_RUNNING = 0.01  # a step that is still this long when nothing is left to gain
# A smooth effect is read at every jump, unless that makes more stretches than this. It is then
# read at the middle of each of so many groups of jumps, or of the fewest.
_MOST_STRETCHES, _FEWEST_GROUPS = 200_000, 48


class State(NamedTuple):
    """The profile likelihood at a point.

    Attributes:
        follow: How the jumps above zero move with the point.
        held: The information about those jumps, with the point held.
    """

    point: np.ndarray
    sizes: Numbers
    value: float
    gradient: Numbers
    information: Float[np.ndarray, "p p"]
    scores: Float[np.ndarray, "n p"]
    follow: Float[np.ndarray, "jumps p"]
    held: "coo_array"


class ChangingProblem(Problem):
    """The baseline is profiled out: information and scores are the efficient ones."""

    candidates: Support
    stretches: Exposures
    covariates: Covariates  # of each stretch
    predictor: Predictor
    strata: Strata | None
    chart: Chart
    penalty: Penalty
    weights: Float[Array, " n"]
    compiles: ClassVar[bool] = False

    @classmethod
    def of(
        cls,
        ends: Ends,
        covariates: Covariates,
        changes: Changes | None,
        predictor: Predictor,
        strata: Strata | None,
        weights: Array,
    ) -> "ChangingProblem":
        changes = changes or Changes.none()
        covariates, count = periods(covariates, changes), weights.size + changes.time.size
        codes = (
            np.zeros(count, int) if strata is None else np.asarray(strata._codes(covariates), int)
        )
        candidates, stretches = stretches_of(ends, changes, codes)
        timed = {}
        if (grid := predictor.grid) is not None:
            stretches, timed[TIME] = _by_time(stretches, candidates, grid)
        covariates = {name: x[stretches.period] for name, x in covariates.items()} | timed  # type: ignore[assignment]
        chart = Chart(predictor.start(), predictor.scale())
        parts = covariates, predictor, strata, chart, Penalty.of(chart, predictor)
        return cls(candidates, stretches, *parts, weights)

    @property
    def runs_directly(self) -> bool:
        return True

    @property
    def interest(self) -> np.ndarray:
        return ~self.chart.select(self.predictor.nuisance)

    def params(self, point: Point) -> PyTree:
        return self.chart(point)

    def push(self, point: Point, moves: Float[Array, "r p"]) -> PyTree:
        return self.chart.push(point, moves)

    def maximum(
        self, start: Point, sizes: Numbers | None = None, pin: Pin | None = None
    ) -> Solution:
        exposure = Exposure.of(self.stretches, np.asarray(self.weights), len(self.candidates.right))
        fixed, held = (np.zeros(start.size, bool), start) if pin is None else map(np.asarray, pin)
        at, found = self._profile(exposure, np.where(fixed, held, start), sizes)
        status, steps, step = Status.STEP_LIMIT, 0, np.zeros(start.size)
        while np.isfinite(at.value) and (steps := steps + 1) <= _MOST_STEPS:
            step = self._step(at, fixed)
            promise, length = at.gradient @ step, 1.0
            if promise < _SETTLED * self.weights.sum():
                status = Status.CONVERGED if found else Status.STALLED
                break
            while length > 1e-6:
                point = np.clip(at.point + length * step, self.chart.lower, self.chart.upper)
                sizes, kept = at.sizes.copy(), at.sizes > 0
                sizes[kept] *= np.exp(np.clip(at.follow @ (point - at.point) / sizes[kept], -3, 3))
                trial, found = self._profile(exposure, point, sizes)
                if trial.value > at.value:
                    break
                length /= 3
            else:
                status = Status.CONVERGED if promise < 1e-5 else Status.STALLED
                break
            at = trial
        running = (np.abs(step) > _RUNNING) & (status == Status.CONVERGED)
        if running.any():
            status = (
                Status.DIVERGES if (running & self.interest).any() else Status.NUISANCE_DIVERGES
            )
        return Solution(
            params=self.chart(at.point),  # type: ignore[arg-type]
            loglik=at.value + self.penalty.value(at.point),  # type: ignore[arg-type]
            status=np.int32(status if np.isfinite(at.value) else Status.NOT_FINITE),  # type: ignore[arg-type]
            steps=np.int32(steps),  # type: ignore[arg-type]
            runaway=self.chart.touched(at.point, running),  # type: ignore[arg-type]
            _problem=self,
            _point=at.point,  # type: ignore[arg-type]
            _state=at._replace(held=None),  # type: ignore[arg-type]
            fitted=PathCurves.of(
                self.predictor,
                self.strata,
                self.candidates,
                exposure.endless,
                *at[:2],
                at.follow,
                at.held,
            ),
        )

    def refit(self, solution: Solution, weights: Array, pin: Pin | None = None) -> Solution:
        return replace(self, weights=weights).maximum(solution._point, solution._state.sizes, pin)

    def information(self, solution: Solution) -> Float[Array, "p p"]:
        return solution._state.information

    def covariance(self, solution: Solution, *, held: bool = False) -> Covariance:
        information, bound = self.information(solution), self.chart.on_bound(solution._point)
        root, flat = inverse_root(information * ~(held & (bound | bound[:, None])), bound)
        return Covariance(root, flat * self.interest)

    def scores(self, solution: Solution) -> Float[Array, "n p"]:
        return solution._state.scores

    def penalty_at(self, solution: Solution) -> ArrayLike:
        return self.penalty.value(solution._point)

    def _step(self, at: State, fixed: np.ndarray) -> Numbers:
        """Newton's, made to climb where the profile is not concave."""
        outward = np.where(
            at.gradient < 0, at.point <= self.chart.lower, at.point >= self.chart.upper
        )
        free, step = ~fixed & ~outward, np.zeros(at.point.size)
        values, vectors = np.linalg.eigh(at.information[np.ix_(free, free)])
        step[free] = vectors @ (at.gradient[free] @ vectors / np.maximum(np.abs(values), 1e-10))
        return step / max(np.max(np.abs(step), initial=0) / _LONGEST_STEP, 1)

    def _profile(
        self, exposure: Exposure, point: np.ndarray, sizes: Numbers | None
    ) -> tuple[State, bool]:
        """Also whether the jumps were found. A term's own curvature, of mean zero, is left out."""
        (owner, _, *ranges), weights = exposure.stretches, exposure.weights
        eta = np.asarray(self.predictor(self.chart(point), self.covariates))  # type: ignore[arg-type]
        exposure = exposure._replace(ratio=np.exp(eta) + np.zeros(owner.size))
        sizes, found = exposure.best(sizes)
        slopes = slopes_of(self.predictor.terms, self.chart, point, self.covariates)  # type: ignore[arg-type]
        lines, jumps = np.broadcast_to(slopes, (point.size, owner.size)), np.flatnonzero(sizes > 0)
        (before, within), odds = exposure.spent(sizes), exposure.odds(sizes)
        residual, root = odds[owner] * within - before, exposure.brackets(odds, jumps)

        def by_subject(values: np.ndarray) -> Float[np.ndarray, "n p"]:
            return np.array(list(map(exposure.by_subject, values))).reshape(-1, weights.size).T

        own = by_subject(lines * within) * np.sqrt(weights * odds * (1 + odds))[:, None]
        pulls = np.array([np.subtract(*exposure.pulls(odds, line))[jumps] for line in lines])
        cross, held = root.T @ own - pulls.reshape(point.size, jumps.size).T, root.T @ root
        follow = -solver(held)(cross)
        information = own.T @ own - (lines * weights[owner] * residual) @ lines.T + cross.T @ follow
        moved = np.pad(np.cumsum(follow, axis=0), ((1, 0), (0, 0))).T
        first, middle, last = (moved[:, np.searchsorted(jumps, x)] for x in ranges)
        shifts = exposure.ratio * (odds[owner] * (last - middle) - (middle - first))
        scores, penalty = by_subject(lines * residual + shifts), self.penalty.expansion(point)  # type: ignore[arg-type]
        value = exposure.loglik(sizes) - float(penalty.value)
        derivatives = weights @ scores - penalty.gradient, information + penalty.hessian
        return State(
            point, sizes, value, *map(np.asarray, derivatives), scores, follow, held.tocoo()
        ), found  # type: ignore[call-arg, arg-type]


def _by_time(
    stretches: Exposures, candidates: Support, grid: TimeGrid
) -> tuple[Exposures, Numbers]:
    """Cut so that every effect has one value in each stretch; with the time that gives it."""
    times = candidates.right
    breaks = np.diff(np.searchsorted(grid.cuts, times)) | np.diff(candidates.stratum)
    edges = np.union1d(np.flatnonzero(breaks) + 1, [0, times.size])
    if grid.smooth:
        stride = -(-np.sum(stretches.last - stretches.first) // _MOST_STRETCHES)
        stride = max(min(stride, times.size // _FEWEST_GROUPS), 1)
        edges = np.union1d(edges, np.arange(0, times.size, stride))
    low = np.searchsorted(edges, stretches.first, "right") - 1
    which, group = spread(low, np.searchsorted(edges, stretches.last))
    owner, period, *ranges = stretches.take(which)
    ranges = [np.clip(x, edges[group], edges[group + 1]) for x in ranges]
    return Exposures(owner, period, *ranges), times[(edges[group] + edges[group + 1] - 1) // 2]
