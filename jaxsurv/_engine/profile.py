"""The profile log-likelihood, by refitting with some coordinates pinned."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv._engine.batching import Progress
from jaxsurv._engine.chart import Point
from jaxsurv._engine.refits import map_refits
from jaxsurv._engine.solution import Covariance, Pin, Solution, Status
from jaxsurv._numerics.arrays import set_at, xp
from jaxsurv._numerics.linalg import inverse_root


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

    The step is `max(|x|, 1) / sqrt(n)` in standardised coordinates (Wang et al., 2015). The profile
    covers the unbounded parameters of interest; the rest keep their law given those.
    """
    problem, point = solution._problem, solution._point
    chosen = np.flatnonzero(problem.profiled)
    if chosen.size == 0:
        return information
    step = xp.maximum(xp.abs(point[chosen]), 1) / xp.sqrt(xp.sum(problem.weights))
    # Central differences: the centre, then each axis and each pair of axes, both ways.
    first, second = np.triu_indices(chosen.size, 1)
    axes = np.eye(chosen.size, dtype=point.dtype)
    moves = np.concatenate([axes, axes[first] + axes[second]])
    moves = np.concatenate([np.zeros_like(axes[:1]), moves, -moves])
    points = point + (moves * step) @ np.eye(point.size, dtype=point.dtype)[chosen]
    values = profile(solution, xp.asarray(problem.profiled), points, progress)
    bend = 2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)
    own = bend[: chosen.size]
    mixed = (bend[chosen.size :] - own[first] - own[second]) / 2
    curvature = set_at(set_at(xp.diag(own), (first, second), mixed), (second, first), mixed)
    root, flat = inverse_root(curvature / step / step[:, None])

    # How the other coordinates follow the chosen ones.
    own_root = information.root[:, chosen]
    whiten = inverse_root(own_root.T @ own_root)[0]
    follow = whiten.T @ whiten @ own_root.T @ information.root
    return Covariance(
        xp.concatenate([information.root - own_root @ follow, root @ follow]),
        xp.concatenate([information.flat, flat @ np.eye(point.size, dtype=point.dtype)[chosen]]),
    )
