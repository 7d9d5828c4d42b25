"""The sieve of Lu and Song (2015), which Pordeli et al. share, as the papers state it.

The cumulative baseline hazard is a rising cubic spline between the first and the last inspection,
and need not point at the origin. Beyond that, each row need only have a valid probability.
"""

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.parameters import Monotone
from jaxsurv._models.baselines.base import Baseline, Codes, Line, Times, Values
from jaxsurv._models.baselines.monotone import MonotoneSpline
from jaxsurv._models.baselines.splines import Spline
from jaxsurv._models.families.additive import Additive
from jaxsurv._models.model import Model, Terms
from jaxsurv._models.options import check_size
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.quantiles import distinct_quantiles
from jaxsurv._numerics.splines import derivative_basis, greville


def sieve_model(df: int, terms: Terms) -> Model:
    check_size("df", df, 4)
    return Model(RisingBaseline("rows"), FromFirstInspection(df), terms)


class RisingBaseline(Additive):
    """With no intercept beside it, the baseline itself must rise."""

    _takes_intercept = False


class FromFirstInspection(Spline):
    def _prepare(self, u: Times, line: Line) -> Baseline:
        assert isinstance(self.df, int)
        return OffOrigin(distinct_quantiles(u, self.df - 3), line.slope)


class OffOrigin(MonotoneSpline):
    """Every B-spline has a coefficient. Before the first knot, a line joins it to the origin."""

    degree: int = eqx.field(static=True, default=3)

    def start(self) -> PyTree:
        return Monotone(self.slope * greville(self.knots, self.degree))

    def __call__(self, params: PyTree, u: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._read(params, None, xp.asarray(u), 0, None)

    def _read(self, params: PyTree, moves: PyTree, u: Array, order: int, stratum: Codes) -> Values:
        first = self.knots[0]
        line = u / first if order == 0 else xp.full_like(u, order == 1) / first
        basis = derivative_basis(u, self.knots, self.degree, order)
        early = xp.where(xp.arange(len(basis))[:, None] == 0, line, 0)
        return (params if moves is None else moves) @ xp.where(u < first, early, basis)
