"""The search for a single index's starting direction."""

import numpy as np
from jaxtyping import Array, Float

from jaxsurv._compile.direct import map_in_groups
from jaxsurv._engine.jacobians import PerRow
from jaxsurv._numerics.arrays import scan, stop_gradient, xp

Directions = Float[Array, "k d"]

# Overlapping triangular windows along an index of unit variance.
_WINDOW = 0.4
_CENTRES = np.arange(-6, 7) * _WINDOW
_FINALISTS = 3
_CACHED_ROWS = 2048  # over all the directions rated at once, whose windows then stay in the cache
_JITTER = np.array([0.4, 0.25, 0.15, 0.1, 0.05])


def _normalise(directions: Array) -> Array:
    return directions / xp.linalg.norm(directions, axis=-1, keepdims=True)


def _statistic(direction: Array, white: Array, score: PerRow, variance: PerRow) -> Float[Array, ""]:
    """The score test of no effect along a direction, summed over the windows."""
    centres = xp.asarray(_CENTRES, score.dtype)
    index = xp.clip(direction @ white, centres[0], centres[-1])
    windows = xp.maximum(1 - xp.abs(index - centres[:, None]) / _WINDOW, 0)
    return xp.sum((windows @ score) ** 2 / (windows @ variance + 1e-3 * xp.sum(variance)))


def best_direction(
    white: Float[Array, "d n"], scores: PerRow, weights: PerRow
) -> Float[Array, " d"]:
    """The direction along which a fit without the index leaves the most structure.

    The candidates are the axes, the linear trend, the principal Hessian directions (Li, 1992) and
    a spread of others that doubles with each dimension. The best few then climb by local jitter.

    Args:
        white: The covariates, uncorrelated and of unit variance.
        scores: The derivative of each row's log-likelihood with respect to its predictor.
        weights: The rows' frequencies.
    """
    size, count = white.shape
    scores = xp.nan_to_num(scores, posinf=0, neginf=0)
    score = weights * scores
    variance = weights * (scores**2 + score @ scores / xp.sum(weights)) / 2
    constants = stop_gradient((white, score, variance))

    def rate(directions: Directions) -> Float[Array, " k"]:
        width = max(_CACHED_ROWS // count, 1)
        values = map_in_groups(_statistic, stop_gradient(directions), *constants, width=width)
        return xp.nan_to_num(values, nan=-1)

    # The same directions on every call: a fit is a function of its data alone.
    generator = np.random.default_rng(0)
    spread = generator.standard_normal((min(16 * 2**size, 2048), size))
    bends = xp.linalg.eigh(xp.nan_to_num((white * score) @ white.T))[1].T
    fixed = xp.asarray(np.concatenate([np.eye(size), spread]), white.dtype)
    candidates = _normalise(xp.concatenate([fixed, (white @ score)[None], bends]))
    # An eigenvector's sign is arbitrary, and must not depend on rounding.
    candidates *= xp.where(candidates @ fixed[-1] < 0, -1, 1)[:, None]
    values = rate(candidates)
    best = xp.argsort(-values, stable=True)[:_FINALISTS]

    def climb(state: tuple[Directions, Array], moves: Directions) -> tuple[tuple, None]:
        trials = _normalise(state[0][:, None] + moves)
        values = rate(trials.reshape(-1, size)).reshape(_FINALISTS, -1)
        winner = xp.arange(_FINALISTS), xp.argmax(values, axis=1)
        return (trials[winner], values[winner]), None

    moves = generator.standard_normal((len(_JITTER), 3 * size, size)) / np.sqrt(size)
    moves = np.concatenate([0 * moves[:, :1], moves, -moves], axis=1) * _JITTER[:, None, None]
    finalists, values = scan(climb, (candidates[best], values[best]), moves.astype(white.dtype))[0]
    return finalists[xp.argmax(values)]
