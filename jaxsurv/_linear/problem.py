"""The four estimators on one sample, with their standard errors and their bootstrap."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxsurv._compile.compiling import jit_batch
from jaxsurv._compile.direct import alone, in_jax
from jaxsurv._engine.chart import Point
from jaxsurv._engine.solution import Covariance, Pin, Problem, Solution, Status, first_failure
from jaxsurv._engine.weights import uniforms
from jaxsurv._linear.crossings import scores
from jaxsurv._linear.crossings.pilot import LogisticPilot
from jaxsurv._linear.crossings.sample import Ranked, Slopes, ThresholdSample, Vector
from jaxsurv._linear.crossings.search import Found, grid_maximum, zero_crossing
from jaxsurv._numerics.arrays import cond, map_over, set_at, xp
from jaxsurv._numerics.kernels import TRIWEIGHT
from jaxsurv._numerics.linalg import inverse_root, square_root

# Constants and rates for `Pilot.bandwidth`. In the design of Groeneboom and Hendrickx (2018) the
# first three give their 0.5 n^(-1/7), 0.5 n^(-1/5) and 0.75 n^(-1/3).
SCORE_BANDWIDTHS = {"efficient": (5.9, 1 / 7), "plugin": (5.0, 1 / 5)}
_INTERCEPT_BANDWIDTH = 5.2, 1 / 3
# About 0.7 of what is best for a normal error, so that the bias is small beside the bands.
_LAW_BANDWIDTH = 2.5, 1 / 5

_TRIAL_DRAWS = 100
_TRIAL_MULTIPLES = 2.0 ** np.arange(-2, 1.6, 0.5)


class LinearProblem(Problem):
    """A sample in the pilot's coordinates. `refusal` is the status of data that give no fit."""

    sample: ThresholdSample
    pilot: LogisticPilot
    bandwidth: Float[Array, ""]
    refusal: Int[Array, ""]
    method: str = eqx.field(static=True)
    intercept: str = eqx.field(static=True)
    trim: float = eqx.field(static=True)

    @property
    def weights(self) -> Vector:
        return self.sample.weights

    @property
    def runs_directly(self) -> bool:
        return True

    @property
    def law_bandwidth(self) -> Float[Array, ""]:
        return self.pilot.bandwidth(*_LAW_BANDWIDTH)

    @property
    def default_method(self) -> str:
        return "information" if self.method == "simple" else "bootstrap"

    @property
    def df(self) -> Float[Array, ""]:
        """The formula's variance rests on the few rows whose outcome is in doubt."""
        size = self.pilot.origin.shape[-1]
        return xp.fmax(self.pilot.informative - size, size)

    @property
    def interest(self) -> np.ndarray:
        return np.ones(self.pilot.origin.shape[-1], bool)

    @property
    def profiled(self) -> np.ndarray:
        raise ValueError(
            "The profile likelihood of a linear regression jumps, so neither its curvature nor its "
            f"height measures precision. Use {self.default_method!r} standard errors."
        )

    def params(self, point: Point) -> PyTree:
        values = self.pilot.origin + point @ self.pilot.basis
        return {"coef": values[:-1], "intercept": values[-1]}

    def push(self, point: Point, moves: Float[Array, "r p"]) -> PyTree:
        changes = moves @ self.pilot.basis
        return {"coef": changes[:, :-1], "intercept": changes[:, -1]}

    def solve(self) -> Solution:
        """The estimate. Its `_state` is the isotonic law, in the order of the residuals."""
        found = self._refine(self._simple(), self.bandwidth)
        rows = self.sample.ranked(found.slopes)
        law, _ = rows.isotonic()
        level = rows.mean(
            law
            if self.intercept == "step"
            else scores.kernel_law(rows, self.pilot.bandwidth(*_INTERCEPT_BANDWIDTH))
        )
        point = xp.append(found.slopes, level)
        separated = self.pilot.separated
        status = first_failure(
            (~((law[-1] > 0) & (law[0] < 1)), Status.NO_EVENTS),
            (~self._accepts(found) | ~xp.isfinite(level), Status.NO_ROOT),
            otherwise=Status.CONVERGED,
        )
        status = xp.where(self.refusal > 0, self.refusal, status)
        blank = xp.where(status > int(Status.DIVERGES), xp.nan, 0)
        params, loglik = jax.tree.map(lambda x: x + blank, (self.params(point), rows.loglik(law)))
        runaway = {"coef": separated, "intercept": xp.any(separated)}
        runaway = jax.tree.map(lambda x: x & (status == int(Status.DIVERGES)), runaway)
        return Solution(params, loglik, status, found.steps, runaway, self, point, law)

    def refit(self, solution: Solution, weights: Array, pin: Pin | None = None) -> Solution:
        if pin is not None:
            _ = self.profiled
        return replace(self, sample=self.sample._replace(weights=weights)).solve()

    def resample(
        self, solution: Solution, key: PRNGKeyArray, cluster: Int[Array, " n"] | None
    ) -> Solution:
        """The smooth bootstrap: thresholds and covariates stay, and events are drawn afresh.

        Fresh events are independent, which would erase what clusters share. With clusters this is
        therefore the weighted bootstrap of whole clusters.
        """
        if cluster is not None:
            return super().resample(solution, key, cluster)
        chance = self._chance(self.sample.ranked(solution._point[:-1]), solution._state)
        redrawn, slopes = self._redrawn(key, chance), solution._point[:-1]
        return redrawn._from(slopes).solve()

    def covariance(self, solution: Solution, *, held: bool = False) -> Covariance:
        covariance, _, flat = self._influence(solution)
        return Covariance(square_root(covariance), flat)

    def scores(self, solution: Solution) -> Float[Array, "n p"]:
        """Each row's influence times the information, so that the usual sandwich holds."""
        covariance, influence, _ = self._influence(solution)
        root, _ = inverse_root(covariance)
        return influence @ root.T @ root

    def with_best_bandwidth(self, key: PRNGKeyArray) -> "LinearProblem":
        """With the bandwidth whose slopes have the least mean squared error in the bootstrap."""
        # Its hundreds of fits repay compiling at any size.
        return replace(self, bandwidth=in_jax(LinearProblem._best_bandwidth, self, key))

    @jit_batch
    def _best_bandwidth(self, key: PRNGKeyArray) -> Float[Array, ""]:
        truth = self._simple().slopes
        rows = self.sample.ranked(truth)
        chance = self._chance(rows, rows.isotonic()[0])
        candidates = self.bandwidth * _TRIAL_MULTIPLES.astype(truth.dtype)

        def squared_errors(key: PRNGKeyArray) -> Array:
            problem = self._redrawn(key, chance)._from(truth)
            start = problem._simple()
            found = map_over(lambda bandwidth: problem._refine(start, bandwidth), candidates)
            return xp.where(self._accepts(found), xp.sum(found.slopes**2, axis=1), xp.nan)

        errors = map_over(squared_errors, jax.random.split(key, _TRIAL_DRAWS))
        # A draw that fails counts as the worst that did not.
        errors = xp.where(xp.isnan(errors), xp.nanmax(errors), errors)
        return candidates[xp.argmin(xp.mean(errors, axis=0))]

    def _from(self, slopes: Slopes) -> "LinearProblem":
        """The same problem, with slopes measured from these."""
        offset = self.sample.offset - xp.sum(slopes[:, None] * self.sample.columns, axis=0)
        origin = self.pilot.origin + slopes @ self.pilot.basis[:-1]
        sample, pilot = self.sample._replace(offset=offset), self.pilot._replace(origin=origin)
        return replace(self, sample=sample, pilot=pilot)

    def _boosted(self) -> ThresholdSample:
        return self.sample._replace(weights=self.weights * self.pilot.boost)

    def _accepts(self, found: Found) -> Array:
        return found.miss < self.pilot.grain

    def _simple(self) -> Found:
        start = xp.zeros_like(self.pilot.origin[:-1])
        if start.size == 0:
            return Found(start, xp.zeros((), start.dtype), xp.int32(0))
        score = partial(scores.simple_score, trim=self.trim)
        return zero_crossing(partial(self._boosted().where_informative, score), start)

    def _refine(self, simple: Found, bandwidth: Array) -> Found:
        """The other estimators start from the simple one: their scores also vanish far away."""
        if self.method == "simple" or simple.slopes.size == 0:
            return simple

        sample = self._boosted()

        def loglik(rows: Ranked) -> Array:
            return rows.loglik(rows.isotonic()[0])

        if self.method == "mle":
            # Principal axes, so that the grid does not depend on how the covariates are coded.
            columns = self.sample.columns
            axes = xp.linalg.eigh(xp.nan_to_num((columns * self.weights) @ columns.T))[1].T
            found = grid_maximum(partial(sample.where_informative, loglik), simple.slopes, axes)
        else:
            score = scores.efficient_score if self.method == "efficient" else scores.plugin_score
            found = zero_crossing(
                lambda at: score(sample.ranked(at), self.trim, bandwidth), simple.slopes
            )
        return found._replace(steps=simple.steps + found.steps)

    def _chance(self, rows: Ranked, law: Vector) -> Vector:
        return rows.unsorted(rows.smoothed(law, self.law_bandwidth)[0])

    def _redrawn(self, key: PRNGKeyArray, chance: Vector) -> "LinearProblem":
        """A row of weight `w` is `w` subjects; a fraction of one is present with that chance."""
        rounding, single, several = jax.random.split(key, 3)
        whole = xp.floor(self.weights)
        counts = whole + (uniforms(rounding, chance.size) < self.weights - whole)
        event = cond(
            xp.all(counts <= 1),
            lambda: (uniforms(single, chance.size) < chance).astype(chance.dtype),
            lambda: alone(_binomials, several, counts, chance),
        )
        sample = self.sample._replace(event=event / xp.maximum(counts, 1), weights=counts)
        return replace(self, sample=sample)

    def _influence(self, solution: Solution) -> tuple[Array, Array, Array]:
        """The covariance of a point, each row's influence on it, and its flat directions.

        With `r = x - E[x | u]`, the score's own weight `q` and `A = sum q f r r'`, a row moves the
        slopes by `-inverse(A) q r (event - F)` (Theorems 4.1 and 4.5). It moves the mean by
        `-(event - F) / g(u)`, with `g` the density of the residuals, and through the slopes
        (Theorem 5.1).
        """
        if self.method == "mle":
            raise ValueError(
                "LinearRegression('mle') has no known formula for its variance. Use 'bootstrap' "
                "standard errors, or the method 'simple'."
            )
        rows, step = self.sample.ranked(solution._point[:-1]), solution._state
        law, density = rows.smoothed(step, self.law_bandwidth)
        weights = rows.weights
        sums = rows.windows(self.law_bandwidth).density(
            xp.concatenate([weights[None], weights * rows.columns])
        )
        centres = sums[1:] / sums[0]
        centred = rows.columns - centres
        weighted = centred * self._score_weights(rows, step, law)
        root, flat = inverse_root((weighted * weights * density) @ centred.T)
        masses = xp.diff(xp.append(step[:-1], 1), prepend=0)
        follow = xp.column_stack([xp.eye(len(centres), dtype=law.dtype), -centres @ masses])
        # A residual with no neighbour within the bandwidth speaks for the whole gap around it.
        stretch = xp.maximum(rows.widths() * float(TRIWEIGHT(0)) / self.law_bandwidth, 1)
        loadings = weighted.T @ root.T @ root @ follow
        loadings = set_at(loadings, np.s_[:, -1], loadings[:, -1] + stretch / sums[0])
        covariance = (loadings.T * weights * law * (1 - law)) @ loadings
        return covariance, rows.unsorted(loadings * (law - rows.event)[:, None]), flat @ follow

    def _score_weights(self, rows: Ranked, step: Vector, law: Vector) -> Vector:
        """1 for the simple score, and `f / (F (1 - F))` for the efficient ones.

        The sandwich tends to the inverse of equation 4.7. That squares `f`, noise and all, and
        gives standard errors a tenth too small; so here `f` has a density's wider bandwidth.
        """
        if self.method == "simple":
            return scores.counted(law, self.trim).astype(law.dtype)
        wide, density = rows.smoothed(step, self.pilot.bandwidth(*SCORE_BANDWIDTHS["efficient"]))
        return scores.over_variance(density, wide, self.trim)


def _binomials(key: PRNGKeyArray, counts: Vector, chance: Vector) -> Vector:
    return jax.random.binomial(key, counts, chance, dtype=chance.dtype)
