"""A costly Hessian, kept from one Newton step to the next while it still serves."""

from collections.abc import Callable

import numpy as np

from jaxsurv._engine.chart import Point
from jaxsurv._engine.jacobians import Matrix

_MISMATCH = 0.1  # each step with a kept Hessian then still gains a digit


class RecentHessian:
    """It is worked out anew when it fails to predict the last step's change in the gradient.

    This holds state, so it belongs to one search on the direct route.
    """

    def __init__(self) -> None:
        self._last: tuple[Point, Point, Matrix] | None = None

    def at(self, point: Point, gradient: Point, exact: Callable[[], Matrix]) -> Matrix:
        if self._last is not None and not np.isfinite(gradient).all():
            return self._last[2]  # the search will not accept this point
        is_sound = self._last is not None and _predicts(*self._last, point, gradient)
        hessian = self._last[2] if self._last is not None and is_sound else exact()
        self._last = point, gradient, hessian
        return hessian


def _predicts(start: Point, before: Point, hessian: Matrix, end: Point, after: Point) -> bool:
    step, sizes = end - start, np.sqrt(np.abs(np.diagonal(hessian))) + np.finfo(end.dtype).tiny
    expected = hessian @ step
    error = after - before - expected
    along = abs(step @ error) <= _MISMATCH * (step @ expected)
    across = np.linalg.norm(error / sizes) <= _MISMATCH * np.linalg.norm(expected / sizes)
    return bool(along and across)
