"""A costly Hessian, kept from one Newton step to the next while it still serves."""

from collections.abc import Callable

import numpy as np

from jaxsurv._engine.chart import Point
from jaxsurv._engine.jacobians import Matrix

_MISMATCH = 0.25  # a gradient is far cheaper; and a curvature that fades away is out by more


class RecentHessian:
    """It is corrected by each step's change in the gradient, or worked out anew if far off.

    This holds state, so it belongs to one search on the direct route. A search by a finer rule of
    integration begins with the last Hessian of the `earlier` one.
    """

    def __init__(self, earlier: "RecentHessian | None" = None) -> None:
        last = None if earlier is None else earlier._hessian
        self._hessian: Matrix | None = None if last is None or not np.isfinite(last).all() else last
        self._last: tuple[Point, Point] | None = None
        self._exact_at: Point | None = None

    def at(self, point: Point, gradient: Point, exact: Callable[[], Matrix]) -> Matrix:
        if self._hessian is not None and not np.isfinite(gradient).all():
            return self._hessian  # the search will not accept this point
        last, self._last = self._last, (point, gradient)
        if self._hessian is not None and last is not None:
            self._hessian = _corrected(self._hessian, point - last[0], gradient - last[1])
        if self._hessian is None:
            self._hessian, self._exact_at = exact(), point
        return self._hessian

    def drop_unless_at(self, point: Point) -> bool:
        """Whether it was another point's. The next one is then worked out anew."""
        if self._exact_at is not None and np.array_equal(point, self._exact_at):
            return False
        self._hessian = None
        return True


def _corrected(hessian: Matrix, step: Point, change: Point) -> Matrix | None:
    """The nearest matrix that gives this change in the gradient (Powell, 1970); None if far off."""
    sizes = np.sqrt(np.abs(np.diagonal(hessian))) + np.finfo(step.dtype).tiny
    expected = hessian @ step
    error = change - expected
    along = abs(step @ error) <= _MISMATCH * abs(step @ expected)
    across = np.linalg.norm(error / sizes) <= _MISMATCH * np.linalg.norm(expected / sizes)
    if not (along and across):
        return None
    if (length := np.sum((sizes * step) ** 2)) == 0:
        return hessian
    dual = sizes**2 * step / length
    half = np.outer(error - dual * (step @ error) / 2, dual)
    return hessian + half + half.T
