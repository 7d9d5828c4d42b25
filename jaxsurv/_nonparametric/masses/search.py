"""The masses that maximise a weighted sum of the logarithms of ratios.

Each round takes three steps, all in time linear in the rows: that of self-consistency (Efron and
Petrosian, 1999), which mends masses of the wrong size; that of the convex minorant (Jongbloed,
1998), which empties and fills cells; and Newton's, by conjugate gradients, on the cells in use.
"""

from typing import NamedTuple

import numpy as np

from jaxsurv._nonparametric.masses.cells import Cells, Vector

MAX_ROUNDS = 500
_SETTLED = 1e-12  # the gain of a round, for each unit of weight
_HALVINGS = 12
_INNER_STEPS = 50


class Point(NamedTuple):
    masses: Vector
    seen: Vector
    sampled: Vector
    loglik: float


class Search(NamedTuple):
    cells: Cells
    weights: Vector

    def maximum(self, start: Vector) -> tuple[Point, int]:
        """With the number of rounds taken."""
        with np.errstate(all="ignore"):
            point, least = self._at(start), _SETTLED * self.weights.sum()
            for rounds in range(1, MAX_ROUNDS + 1):
                before = point.loglik
                for target in (self._self_consistent, self._minorant, self._newton):
                    point = self._towards(point, target(point))
                if not point.loglik - before > least:
                    return point, rounds
        return point, MAX_ROUNDS + 1

    def _at(self, masses: Vector) -> Point:
        masses = masses / masses.sum()
        seen, sampled = self.cells.seen(masses), self.cells.sampled(masses)
        loglik = self.weights @ np.log(seen / sampled) if seen.min() > 0 else -np.inf
        return Point(masses, seen, sampled, float(loglik))

    def _towards(self, point: Point, target: Vector) -> Point:
        step = target - point.masses
        for halvings in range(_HALVINGS if np.abs(step).max() > 1e-14 else 0):
            trial = self._at(np.maximum(point.masses + step / 2**halvings, 0))
            if trial.loglik >= point.loglik:
                return trial
        return point

    def _pulls(self, point: Point) -> tuple[Vector, Vector]:
        """The gradient is the first less the second."""
        cells, weights = self.cells, self.weights
        return cells.seen.pull(weights / point.seen), cells.sampled.pull(weights / point.sampled)

    def _self_consistent(self, point: Point) -> Vector:
        return point.masses * np.divide(*self._pulls(point))

    def _minorant(self, point: Point) -> Vector:
        """A Newton step in the running total, with a diagonal Hessian."""
        from scipy.optimize import isotonic_regression  # slow to import

        slopes = -np.diff(np.subtract(*self._pulls(point)))
        curvatures = (self.cells.seen.squares @ (self.weights / point.seen**2))[:-1]
        curvatures = np.maximum(curvatures, 1e-12 * self.weights.sum())
        wanted = np.cumsum(point.masses)[:-1] + slopes / curvatures
        totals = isotonic_regression(wanted, weights=curvatures).x if wanted.size else wanted
        return np.diff(np.clip(totals, 0, 1), prepend=0, append=1)

    def _newton(self, point: Point) -> Vector:
        """In each mass's relative change. The total, which the ratios leave free, is held."""
        cells, masses, total = self.cells, point.masses, self.weights.sum()
        up, down = self._pulls(point)
        first, second = self.weights / point.seen**2, self.weights / point.sampled**2

        def curvature(change: Vector) -> Vector:
            moved = masses * change
            bend = cells.seen.pull(first * cells.seen(moved))
            bend -= cells.sampled.pull(second * cells.sampled(moved))
            # The last term, 0 at the maximum, lets a mass that has no maximum fall geometrically.
            return masses * (bend + total * moved.sum() + np.maximum(down - up, 0) * change)

        scale = np.where(masses > 0, 1 / (masses * up), 0)
        residual, change = masses * (up - down), np.zeros_like(masses)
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
        return masses * (1 + change)
