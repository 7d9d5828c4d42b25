"""The sizes of a step curve's jumps, for any likelihood that reads two sums of them in each row.

The log-likelihood is `sum(w * (f(seen) - g(sampled)))`, and no size may be negative. Each round
takes three steps, all in time linear in the rows: that of self-consistency (Efron and Petrosian,
1999), which mends jumps of the wrong size; that of the convex minorant (Jongbloed, 1998), which
removes and adds jumps; and Newton's, by conjugate gradients, on the jumps in use. The number of
jumps depends on the data, so nothing here can be traced.
"""

import abc
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Vector = np.ndarray

MAX_ROUNDS = 500
_SETTLED = 1e-12  # the gain of a round, for each unit of weight
_HALVINGS = 12
_INNER_STEPS = 50


class JumpSums:
    """A weighted sum of jumps for each row, held as a few terms in their running total."""

    def __init__(self, matrix: "csr_array") -> None:
        self.matrix, self.transposed = matrix, matrix.T.tocsr()
        self.squares = self.transposed.power(2)

    @classmethod
    def of(
        cls, row: Vector, first: Vector, end: Vector, factor: Vector, shape: tuple[int, int]
    ) -> "JumpSums":
        """Each entry adds to its row `factor` times the jumps from `first` up to before `end`."""
        from scipy.sparse import csr_array  # slow to import

        column = np.concatenate([end, first]) - 1
        kept = (column >= 0) & np.tile(first < end, 2)
        values, places = np.append(factor, -factor)[kept], (np.tile(row, 2)[kept], column[kept])
        matrix = csr_array((values, places), shape)
        matrix.eliminate_zeros()
        return cls(matrix)

    def __call__(self, sizes: Vector) -> Vector:
        return self.matrix @ np.cumsum(sizes)

    def pull(self, rows: Vector) -> Vector:
        """The transpose: from a value for each row to one for each jump."""
        return np.cumsum((self.transposed @ rows)[::-1])[::-1]


class Trial(NamedTuple):
    sizes: Vector
    seen: Vector
    sampled: Vector
    loglik: float


@dataclass(frozen=True)
class JumpSearch(abc.ABC):
    seen: JumpSums
    sampled: JumpSums
    weights: Vector

    @abc.abstractmethod
    def at(self, sizes: Vector) -> Trial:
        """The two sums and the log-likelihood."""

    @abc.abstractmethod
    def slopes(self, point: Trial) -> tuple[Vector, Vector]:
        """The derivatives of `f` and `g` in each row."""

    @abc.abstractmethod
    def bends(self, point: Trial) -> tuple[Vector, Vector, float]:
        """Minus their second derivatives; and how firmly to hold a total that they leave free."""

    def maximum(self, start: Vector) -> tuple[Trial, int]:
        """With the number of rounds taken."""
        with np.errstate(all="ignore"):
            point, least = self.at(start), _SETTLED * self.weights.sum()
            for rounds in range(1, MAX_ROUNDS + 1):
                before = point.loglik
                for target in (self._self_consistent, self._minorant, self._newton):
                    point = self._towards(point, target(point))
                if not point.loglik - before > least:
                    return point, rounds
        return point, MAX_ROUNDS + 1

    def _towards(self, point: Trial, target: Vector) -> Trial:
        step = target - point.sizes
        for halvings in range(_HALVINGS if np.abs(step).max(initial=0) > 1e-14 else 0):
            trial = self.at(np.maximum(point.sizes + step / 2**halvings, 0))
            if trial.loglik >= point.loglik:
                return trial
        return point

    def _pulls(self, point: Trial) -> tuple[Vector, Vector]:
        """The gradient is the first less the second."""
        gain, cost = self.slopes(point)
        return self.seen.pull(self.weights * gain), self.sampled.pull(self.weights * cost)

    def _self_consistent(self, point: Trial) -> Vector:
        return np.where(point.sizes > 0, point.sizes * np.divide(*self._pulls(point)), 0)

    def _minorant(self, point: Trial) -> Vector:
        """A Newton step in the running total, with a diagonal Hessian."""
        from scipy.optimize import isotonic_regression  # slow to import

        slopes = -np.diff(np.subtract(*self._pulls(point)), append=0)
        curvatures = self.seen.squares @ (self.weights * self.bends(point)[0])
        curvatures = np.maximum(curvatures, 1e-12 * self.weights.sum())
        wanted = np.cumsum(point.sizes) + slopes / curvatures
        totals = isotonic_regression(wanted, weights=curvatures).x if wanted.size else wanted
        return np.diff(np.maximum(totals, 0), prepend=0)

    def _newton(self, point: Trial) -> Vector:
        """In each jump's relative change."""
        sizes, total, (up, down) = point.sizes, self.weights.sum(), self._pulls(point)
        first, second, firmness = self.bends(point)

        def curvature(change: Vector) -> Vector:
            moved = sizes * change
            bend = self.seen.pull(self.weights * first * self.seen(moved))
            bend -= self.sampled.pull(self.weights * second * self.sampled(moved))
            # The last term, 0 at the maximum, lets a jump that has no maximum fall geometrically.
            return sizes * (bend + firmness * moved.sum() + np.maximum(down - up, 0) * change)

        scale = np.where(sizes > 0, 1 / (sizes * up), 0)
        residual, change = sizes * (up - down), np.zeros_like(sizes)
        direction = scale * residual
        size = residual @ direction
        enough = max(size * min(0.01, size / total), 1e-3 * _SETTLED * total)
        for _ in range(_INNER_STEPS):
            bent = curvature(direction)
            if size <= enough or not (bend := direction @ bent) > 0:
                break
            change, residual = change + size / bend * direction, residual - size / bend * bent
            size, last = residual @ (scale * residual), size
            direction = scale * residual + size / last * direction
        return sizes * (1 + change)
