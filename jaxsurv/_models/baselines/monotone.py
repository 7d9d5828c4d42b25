"""A monotone spline on known knots."""

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.parameters import Monotone
from jaxsurv._models.baselines.base import Baseline, Codes, Values
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.splines import Polynomials, derivative_basis, greville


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
        terms = (coefficients[..., k][..., stratum] * x for k, x in enumerate(basis))
        return sum(terms, next(terms))

    def _pieces(self) -> tuple[Array, int]:
        return self.knots, self.degree

    def _tabulated(self) -> Baseline:
        each = xp.eye(self.knots.size + self.degree - 2, dtype=self.knots.dtype)
        basis = Polynomials.of(lambda u, k: self._read(each, None, u, k, None), *self._pieces())
        return _Tabulated(basis)


class _Tabulated(Baseline):
    basis: Polynomials

    def start(self) -> PyTree:
        raise TypeError("This form of a baseline is only for reading.")

    def __call__(self, params: PyTree, u: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.basis(u) @ params

    def _pieces(self) -> tuple[Array, int]:
        return self.basis.knots, len(self.basis.table) - 1
