"""Monotone splines."""

import math
from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.parameters import Monotone
from jaxsurv._models.baselines.base import Baseline, Codes, Line, Times, Values
from jaxsurv._models.options import as_knots, check_size, enclose
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.quantiles import distinct_quantiles
from jaxsurv._numerics.splines import derivative_basis, greville

DEFAULT_DF = 6


class MonotoneSpline(Baseline):
    """A B-spline with rising coefficients, on known knots."""

    knots: Float[Array, " knots"]
    slope: Float[Array, ""]  # of the straight line that the fit starts from
    degree: int = eqx.field(static=True)
    _is_linear = True

    def start(self) -> PyTree:
        return Monotone(self.slope * (greville(self.knots, self.degree)[1:] - self.knots[0]))

    def __call__(self, params: PyTree, u: Float[Array, " n"]) -> Float[Array, " n"]:
        return params @ derivative_basis(xp.asarray(u), self.knots, self.degree)[1:]

    def _read(self, params: PyTree, moves: PyTree, u: Array, order: int, stratum: Codes) -> Values:
        basis = derivative_basis(u, self.knots, self.degree, order)[1:]
        if order == 0:
            basis -= derivative_basis(xp.zeros(1, u.dtype), self.knots, self.degree)[1:]
        coefficients = params if moves is None else moves
        if stratum is None:
            return coefficients @ basis
        return sum(coefficients[..., k][..., stratum] * x for k, x in enumerate(basis))

    def _pieces(self) -> tuple[Array, int]:
        return self.knots, self.degree


def _quantile_knots(u: Times, pieces: int, line: Line) -> Float[Array, " pieces+1"]:
    if line.axis.logarithmic:
        return distinct_quantiles(u, pieces)
    return distinct_quantiles(xp.append(u, 0), pieces)


class _Recipe(Baseline):
    """A baseline that has no form until it has seen the times."""

    def start(self) -> PyTree:
        raise TypeError("This baseline gets its knots in a fit: use solution.fitted.baseline.")

    def __call__(self, params: PyTree, u: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.start()


class Spline(_Recipe):
    """A monotone cubic B-spline, with knots at quantiles of the distinct times (Lu and Song, 2015).

    It is in time for the additive family, and in log time for transformation families. Beyond the
    data it goes on as a straight line.

    Args:
        df: The number of B-splines: 4 is a cubic with no interior knot, and fewer lower the
            degree. By default 6, or in `jaxsurv.fit` as many as the distinct times identify.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("odds", baseline=js.Spline(df=8))
    """

    df: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_size("df", self.df, 2)

    def _prepare(self, u: Times, line: Line, rows: int) -> Baseline:
        df = int(self.df or DEFAULT_DF)
        degree = min(3, df - 1)
        return MonotoneSpline(_quantile_knots(u, df - degree, line), line.slope, degree)

    def _adapt(self, identified: int, rows: float) -> Baseline:
        return replace(self, df=self.df or max(2, min(DEFAULT_DF, identified + 1)))


class PiecewiseLinear(_Recipe):
    """A monotone baseline of degree 1. In the additive family the hazard is piecewise constant.

    Args:
        pieces: How many, cut at quantiles of the distinct times. By default the cube root of the
            number of rows, rounded down (Wang et al., 2015).
        knots: Or the interior knots, in the data's time units. The last piece runs on.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("additive", baseline=js.PiecewiseLinear(knots=[6.0, 12.0]))
    """

    pieces: int | None = eqx.field(static=True, default=None)
    knots: Float[Array, " knots"] | None = eqx.field(default=None, converter=as_knots)

    def __check_init__(self) -> None:
        check_size("pieces", self.pieces, 1)
        if self.knots is None:
            return
        if self.pieces not in (None, self.knots.size + 1):
            raise ValueError("Give PiecewiseLinear either pieces or knots.")
        if isinstance(self.knots, np.ndarray) and np.any(self.knots <= 0):
            raise ValueError("knots are the interior ones, so they must be above 0.")

    def _prepare(self, u: Times, line: Line, rows: int) -> Baseline:
        if self.knots is None:
            knots = _quantile_knots(u, int(self.pieces or _cube_root(rows)), line)
        else:
            knots = enclose(line.axis(xp.asarray(self.knots)), _quantile_knots(u, 1, line))
        return MonotoneSpline(knots, line.slope, 1)

    def _adapt(self, identified: int, rows: float) -> Baseline:
        if self.knots is not None:
            return self
        return replace(self, pieces=self.pieces or max(1, min(_cube_root(rows), identified, 100)))


def _cube_root(rows: float) -> int:
    return max(math.floor(rows ** (1 / 3) + 1e-9), 1)
