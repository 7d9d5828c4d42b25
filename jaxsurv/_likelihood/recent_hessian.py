"""A costly Hessian, kept from one Newton step to the next while it still serves."""

from collections.abc import Callable

import numpy as np

from jaxsurv._engine.chart import Point
from jaxsurv._engine.jacobians import Matrix

_MISMATCH = 0.25  # a gradient is far cheaper; and a curvature that fades away is out by more


class RecentHessian:
    """It is worked out anew when it fails to predict the last step's change in the gradient.

    This holds state, so it belongs to one search on the direct route. A search by a finer rule of
    integration begins with the last Hessian of the `earlier` one.
    """

    def __init__(self, earlier: "RecentHessian | None" = None) -> None:
        self._hessian: Matrix | None = None if earlier is None else earlier._hessian
        self._last: tuple[Point, Point] | None = None
        self._exact_at: Point | None = None

    def at(self, point: Point, gradient: Point, exact: Callable[[], Matrix]) -> Matrix:
        if self._hessian is not None and not np.isfinite(gradient).all():
            return self._hessian  # the search will not accept this point
        last, self._last = self._last, (point, gradient)
        if self._hessian is None or (last and not _predicts(*last, self._hessian, point, gradient)):
            self._hessian, self._exact_at = exact(), point
        return self._hessian

    def drop_unless_at(self, point: Point) -> bool:
        """Whether it was another point's. The next one is then worked out anew."""
        if self._exact_at is not None and np.array_equal(point, self._exact_at):
            return False
        self._hessian = None
        return True


def _predicts(start: Point, before: Point, hessian: Matrix, end: Point, after: Point) -> bool:
    step, sizes = end - start, np.sqrt(np.abs(np.diagonal(hessian))) + np.finfo(end.dtype).tiny
    expected = hessian @ step
    error = after - before - expected
    along = abs(step @ error) <= _MISMATCH * abs(step @ expected)
    across = np.linalg.norm(error / sizes) <= _MISMATCH * np.linalg.norm(expected / sizes)
    return bool(along and across)
