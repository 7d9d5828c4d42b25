"""The profile log-likelihood, by refitting with some coordinates pinned."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv._compile.batching import Progress
from jaxsurv._engine.chart import Point
from jaxsurv._engine.refits import map_refits
from jaxsurv._engine.solution import Covariance, Pin, Solution, Status
from jaxsurv._numerics.arrays import set_at, xp
from jaxsurv._numerics.linalg import Matrix, inverse_root

# A second difference is off by about its size over n, and inverting multiplies that by the
# variance inflation. Up to this product, standard errors are right to a few per cent.
_MOST_DISTORTION = 0.25
_LEAST_BEND = 1e-4  # a smaller second difference is lost in the refits' own error


def _pinned(point: Point, solution: Solution, where: Bool[Array, " p"]) -> Float[Array, ""]:
    problem = solution._problem
    refit = problem.refit(solution, problem.weights, Pin(where, point))
    # Where a coefficient runs to infinity, the log-likelihood has still reached its bound.
    return xp.where(
        refit.status <= int(Status.DIVERGES),
        refit.loglik - refit._problem.penalty_at(refit),
        xp.nan,
    )


def profile(
    solution: Solution,
    where: Bool[Array, " p"],
    points: Float[Array, "k p"],
    progress: Progress | None = None,
) -> Float[Array, " k"]:
    """The penalised log-likelihood, maximised with `where` pinned at each point; NaN on failure."""
    return map_refits(_pinned, points, solution, where, progress=progress)


def profile_covariance(
    solution: Solution, information: Covariance, progress: Progress | None
) -> Covariance:
    """The covariance from second differences of the profile (Murphy and van der Vaart, 2000).

    The profile covers the unbounded parameters of interest; the rest keep their law given those.
    """
    problem, point = solution._problem, solution._point
    chosen = np.flatnonzero(problem.profiled)
    if chosen.size == 0:
        return information
    own_root = information.root[:, chosen]
    covariance = own_root.T @ own_root
    whiten = inverse_root(covariance)[0]
    steps = _steps(solution, chosen, covariance, whiten)
    moved = steps @ np.eye(point.size, dtype=point.dtype)[chosen]
    # Central differences: the centre, then each step and each pair of steps, both ways.
    first, second = np.triu_indices(chosen.size, 1)
    axes = np.eye(chosen.size, dtype=point.dtype)
    moves = np.concatenate([axes, axes[first] + axes[second]])
    moves = np.concatenate([np.zeros_like(axes[:1]), moves, -moves])
    values = profile(solution, xp.asarray(problem.profiled), point + moves @ moved, progress)
    bend = 2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)
    own = bend[: chosen.size]
    mixed = (bend[chosen.size :] - own[first] - own[second]) / 2
    curvature = set_at(set_at(xp.diag(own), (first, second), mixed), (second, first), mixed)
    root, flat = inverse_root(curvature / problem.dispersion(solution))

    # How the other coordinates follow the chosen ones.
    follow = whiten.T @ whiten @ own_root.T @ information.root
    return Covariance(
        xp.concatenate([information.root - own_root @ follow, root @ steps @ follow]),
        xp.concatenate([information.flat, flat @ moved]),
    )


def _steps(solution: Solution, chosen: np.ndarray, covariance: Matrix, whiten: Matrix) -> Matrix:
    """The steps of the second differences, one to a row.

    They are `max(|x|, 1) / sqrt(n)` along each axis (Wang et al., 2015), which suits standardised
    coordinates. For others, they are one standard error along each of the information's own axes.
    """
    count = xp.sum(solution._problem.weights)
    step = xp.maximum(xp.abs(solution._point[chosen]), 1) / xp.sqrt(count)
    curvature = xp.sum(whiten**2, axis=0)
    bend, inflation = curvature * step**2, curvature * xp.diagonal(covariance)
    unsuited = (bend * inflation > _MOST_DISTORTION * count) | (bend < _LEAST_BEND)
    # The standard error of a coefficient that runs to infinity is no measure of anything.
    standardise = xp.any(unsuited & (curvature > 0)) & solution.converged
    return xp.where(standardise, whiten @ covariance, xp.diag(step))
