"""The covariance of a step baseline's levels, with the terms known. Nothing here is traced.

The levels are taken to have a tridiagonal information, as they have when times are exact. With
clusters the covariance is the sandwich, or infinitesimal jackknife, as in R's `survfit`.
"""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsurv._nonparametric.step.curves import Jumps

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Vector = Float[np.ndarray, " blocks"]
Blocks = Int[np.ndarray, "..."]


class LevelErrors(NamedTuple):
    """In one period, the inverse information of levels `j <= k` is `early[j] late[k]`.

    Attributes:
        pivots, ratios: The information is `L diag(pivots) L'`, where `L` has ones on its diagonal
            and `-ratios` below it.
        scores: Of each cluster; None if rows are independent.
    """

    period: Int[np.ndarray, " blocks"]
    pivots: Vector
    ratios: Vector
    early: Vector
    late: Vector
    scores: "csr_array | None"
    df: float = np.inf

    @classmethod
    def of(cls, jumps: Jumps, scores: "csr_array | None" = None) -> "LevelErrors":
        diagonal, below, restart = (
            np.asarray(x) for x in (jumps.diagonal, jumps.below, jumps.restart)
        )
        forward = _pivots(diagonal, below)
        backward = _pivots(diagonal[::-1], np.append(below[1:], 0)[::-1])[::-1]
        variance = np.where(restart, 0, 1 / (forward + backward - diagonal))
        ratios, period = -below / np.append(1, forward[:-1]), np.cumsum(restart)
        linked = np.where(restart | np.roll(restart, 1), 1, np.maximum(ratios, np.finfo(float).eps))
        # Bracketed events may leave neighbours unlinked. Their variance is only a first guess.
        decay = np.exp(np.maximum(_running(np.log(linked), period), -300))
        return cls(period, forward, ratios, ~restart / decay, variance * decay, scores)

    def slopes(self, gradients: Float[np.ndarray, "blocks k"]) -> Float[np.ndarray, "depth k"]:
        """A root of the covariance of the functions that have these gradients in the levels."""
        if self.scores is None:
            return self._sweep(gradients) / np.sqrt(self.pivots)[:, None]
        return self.scores @ self._solve(gradients)

    def covariances(self, start: Blocks, end: Blocks) -> tuple[np.ndarray, ...]:
        """The variances at `start` and at `end`, no earlier in its period, and their covariance."""
        if self.scores is None:
            variance = self.early * self.late
            return variance[start], variance[end], self.early[start] * self.late[end]
        variance, covariance = self._clustered(self.scores), np.zeros(start.shape)
        for block in np.unique(start[self.late[start] != 0]):
            moves = self.slopes(1.0 * (np.arange(variance.size) == block)[:, None])
            covariance[start == block] = self._solve(self.scores.T @ moves)[end[start == block], 0]
        return variance[start], variance[end], covariance

    def _clustered(self, scores: "csr_array") -> Vector:
        """Every level's variance, in one pass over the scores.

        A cluster moves level `k` by `late[k] past + early[k] ahead`, where `past` sums its scores
        up to `k` times `early`, and `ahead` the rest times `late`. Both change only at its scores.
        """
        entries = scores.tocoo()
        (cluster, block), size = entries.coords, self.period.size
        run = cluster.astype(int) * (size + 1) + self.period[block]
        gained, lost = entries.data * self.early[block], entries.data * self.late[block]
        past, ahead = _running(gained, run), _running(lost[::-1], run[::-1])[::-1] - lost

        def so_far(changes: np.ndarray) -> Vector:
            return _running(np.bincount(block, changes, size), self.period)

        pasts = so_far(past**2 - (past - gained) ** 2)
        both = so_far(past * ahead - (past - gained) * (ahead + lost))
        leaving = np.bincount(block, (ahead + lost) ** 2 - ahead**2, size)
        aheads = _running(leaving[::-1], self.period[::-1])[::-1] - leaving
        variance = self.late**2 * pasts + 2 * self.late * self.early * both + self.early**2 * aheads
        return np.maximum(variance, 0)

    def _sweep(self, right: np.ndarray, *, back: bool = False) -> np.ndarray:
        """Solves with `L`, or with its transpose."""
        from scipy.linalg.lapack import dtbtrs

        band = np.stack([np.ones(self.ratios.size), -np.roll(self.ratios, -1)])
        return dtbtrs(band, right, "L", "T" if back else "N")[0]

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return self._sweep(self._sweep(right) / self.pivots[:, None], back=True)


def _pivots(diagonal: Vector, beside: Vector) -> Vector:
    entries = zip(diagonal, beside**2, strict=True)
    found = itertools.accumulate(entries, lambda last, x: x[0] - x[1] / last, initial=1.0)
    return np.array(list(found)[1:])


def _running(values: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Running sums that begin afresh, free of rounding from before, wherever `runs` changes."""
    sums, gap = values.astype(float), 1
    while (same := runs[gap:] == runs[:-gap]).any():
        sums[gap:] += np.where(same, sums[:-gap], 0)
        gap *= 2
    return sums
