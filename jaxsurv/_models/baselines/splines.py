"""The baselines that a user asks for, which get their knots from the data."""

import math
from dataclasses import replace
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurv._models.baselines.base import Baseline, Line, Room, Times
from jaxsurv._models.baselines.monotone import MonotoneSpline
from jaxsurv._models.baselines.penalised import PenalisedSpline, rich_size
from jaxsurv._models.options import as_knots, check_size, enclose
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.quantiles import distinct_quantiles

DEFAULT_DF = 6
_FOR_FEW_TIMES = 20  # B-splines; with four to a time, a cubic can level off at each
Size = int | Literal["bic"] | None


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
            degree. With neither argument it is 6 in a `Model`, and `jaxsurv.fit` tunes it.
            In `jaxsurv.fit`, "bic" chooses it as `select_by_bic` does.
        penalty: "auto" for a self-tuned baseline: many B-splines (`df`, if given), on knots that
            also reach where times are few, with a penalty on changes of slope. Its strength varies
            along the curve, and is chosen with that of the smooths.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("odds", baseline=js.Spline(df=8))
        >>> model = js.Model("cox", baseline=js.Spline(penalty="auto"))
    """

    df: Size = eqx.field(static=True, default=None)
    penalty: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_size("df", None if self.df == "bic" and not self.penalty else self.df, 2)
        if self.penalty not in (None, "auto"):
            raise ValueError(f"A Spline's penalty is 'auto' or None, not {self.penalty!r}.")

    def _sized(self, room: Room) -> Baseline:
        identified = room.identified
        if self.df:
            return self
        if not self.penalty or identified < 2:  # a straight line leaves no bias to tune away
            return Spline(int(max(2, min(DEFAULT_DF, identified + 1))))
        if room.may_have_corners and identified < DEFAULT_DF:
            # A smooth curve with a parameter for each time cannot both level off and keep rising.
            return PiecewiseLinear(int(identified))
        # A monotone curve needs spare functions to pass through given points.
        enough = max(2 * identified, min(4 * identified, _FOR_FEW_TIMES))
        return replace(self, df=int(min(rich_size(room.events, room.strata), enough)))

    def _prepare(self, u: Times, line: Line) -> Baseline:
        df = _settled(self.df)
        if self.penalty and df > 2:
            return PenalisedSpline.on(u, line, df)
        degree = min(3, df - 1)
        return MonotoneSpline(_quantile_knots(u, df - degree, line), line.slope, degree)


class PiecewiseLinear(_Recipe):
    """A monotone baseline of degree 1. In the additive family the hazard is piecewise constant.

    Args:
        pieces: How many, cut at quantiles of the distinct times. By default the cube root of the
            number of rows, rounded down (Wang et al., 2015). In `jaxsurv.fit`, "bic" chooses it.
        knots: Or the interior knots, in the data's time units. The last piece runs on.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("additive", baseline=js.PiecewiseLinear(knots=[6.0, 12.0]))
    """

    pieces: Size = eqx.field(static=True, default=None)
    knots: Float[Array, " knots"] | None = eqx.field(default=None, converter=as_knots)

    def __check_init__(self) -> None:
        check_size("pieces", None if self.pieces == "bic" else self.pieces, 1)
        if self.knots is None:
            return
        if self.pieces not in (None, self.knots.size + 1):
            raise ValueError("Give PiecewiseLinear either pieces or knots.")
        if isinstance(self.knots, np.ndarray) and np.any(self.knots <= 0):
            raise ValueError("knots are the interior ones, so they must be above 0.")

    def _prepare(self, u: Times, line: Line) -> Baseline:
        if self.knots is None:
            knots = _quantile_knots(u, _settled(self.pieces), line)
        else:
            knots = enclose(line.axis(xp.asarray(self.knots)), _quantile_knots(u, 1, line))
        return MonotoneSpline(knots, line.slope, 1)

    def _sized(self, room: Room) -> Baseline:
        if self.knots is not None or self.pieces:
            return self
        return replace(self, pieces=int(max(1, min(_cube_root(room.rows), room.identified, 100))))


def _settled(size: Size) -> int:
    if size is None or size == "bic":
        raise ValueError("Only jaxsurv.fit takes 'bic'. With a Model, use jaxsurv.select_by_bic.")
    return int(size)


def _cube_root(rows: float) -> int:
    return max(math.floor(rows ** (1 / 3) + 1e-9), 1)
