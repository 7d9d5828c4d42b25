"""What the constraints say about a nuisance, where the log-likelihood has no curvature.

On a plateau it falls along a straight line in each increment, so the information would let them
wander far to either side. But they cannot be negative, and the line soon takes them out of reach.
A law cut off at a constraint is taken as normal in the logarithm of the distance from it, as in
Laplace's method. That adds the curvature of a logarithmic barrier, at the barrier's own optimum.
"""

import numpy as np
from jaxtyping import Array, Float

from jaxsurv._engine.chart import Point
from jaxsurv._engine.direction import Local
from jaxsurv._engine.jacobians import Matrix
from jaxsurv._numerics.arrays import fori_loop, stop_gradient, xp
from jaxsurv._numerics.linalg import add_to_diagonal, cholesky_solve, inverse_root

_BARRIER = 0.1  # set by benchmarks/calibration.py; 1 would be a flat prior, and covers too seldom
_STEPS = 8
_MOST_FALL = 4  # the factor by which a slack may shrink in one step


def within_constraints(
    root: Matrix, information: Matrix, slope: Point, at: Local, own: np.ndarray
) -> Matrix:
    """A root of the covariance in which the coordinates `own` respect their constraints.

    The others keep the covariance that `root` gives them, and `own` its regression on them.
    `slope` is that of the total loss.
    """
    block = information[own][:, own]
    barrier = _information(
        *stop_gradient((block, slope[own], at.normals.dense[own], at.constraints))
    )
    others = root[:, np.setdiff1d(np.arange(len(slope)), own)]
    shared = inverse_root(others.T @ others)[0] @ others.T @ root
    alone = inverse_root(block + barrier)[0] @ np.eye(len(slope), dtype=root.dtype)[own]
    return xp.where(xp.isfinite(barrier).all(), xp.concatenate([shared, alone]), root)


def _information(
    block: Matrix, slope: Point, normals: Float[Array, "p m"], constraints: Float[Array, " m"]
) -> Matrix:
    normals, room, weights = _nearest(normals, constraints)
    block = add_to_diagonal(block, xp.finfo(block.dtype).eps ** 0.7 * abs(block.diagonal()))

    def closer(_: Array, slacks: Array) -> Array:
        stiffness = weights / slacks**2
        force = normals @ (stiffness * (2 * slacks - room)) - slope
        move = cholesky_solve(block + (normals * stiffness) @ normals.T, force)
        return xp.maximum(room + move @ normals, slacks / _MOST_FALL)

    # Each starts as if its coordinate alone could move.
    rate = normals.diagonal() + (normals.diagonal() == 0)
    spread = rate / xp.maximum(xp.sqrt(abs(block.diagonal())), abs(slope))
    slacks = fori_loop(0, _STEPS, closer, room + xp.minimum(spread, 1))
    return (normals * weights / slacks**2) @ normals.T


def _nearest(
    normals: Float[Array, "k m"], slacks: Float[Array, " m"]
) -> tuple[Float[Array, "k k"], Float[Array, " k"], Float[Array, " k"]]:
    """The first constraint that each coordinate would meet: its normal, slack and weight."""
    slacks = xp.maximum(slacks, 0)
    nearest = xp.argmin(
        xp.where(normals > 0, slacks / xp.where(normals > 0, normals, 1), xp.inf), 1
    )
    met = (normals > 0).any(axis=1)
    sharing = xp.sum((nearest == nearest[:, None]) & met, axis=1)
    return normals[:, nearest] * met, slacks[nearest], _BARRIER * met / xp.maximum(sharing, 1)
