"""The assembler for plain rows: the row function's derivatives, times design matrices.

A plain row reads one curve at a few fixed times. Its cost does not grow with the number of
parameters, but for the products of the matrices.
"""

from dataclasses import replace
from functools import reduce

from jaxtyping import Array, Bool, Float

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.jacobians import Jacobian, PerRow, chain_rule
from jaxsurv._engine.likelihood import Expansion
from jaxsurv._engine.newton import Local, Result, Slacks
from jaxsurv._likelihood.base import ModelLikelihood
from jaxsurv._likelihood.matrices import Linearized, Matrices
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._numerics.arrays import map_over, xp


class RowLikelihood(ModelLikelihood):
    matrices: Matrices

    def with_terms(self, predictor: Predictor, chart: Chart) -> "RowLikelihood":
        matrices = self.matrices.with_terms(predictor, chart)
        return replace(self, chart=chart, predictor=predictor, matrices=matrices)

    def rows(self, point: Point) -> PerRow:
        at = self.matrices.linearized(self.chart, point, derivatives=False)
        return self.matrices.design.function.values(at.arguments)

    def slacks(self, point: Point) -> Slacks:
        return self.matrices.slacks(self.chart, point)

    def scores(self, point: Point) -> Float[Array, "n p"]:
        return self._scores(point).dense.T

    def scores_along(self, point: Point, moves: Float[Array, "k p"]) -> Float[Array, "n k"]:
        return map_over(self._scores(point).along, moves).T

    def predictor_scores(self, point: Point, curve: str | None, part: str | None) -> PerRow:
        at = self.matrices.linearized(self.chart, point, derivatives=False)
        return self.matrices.pulled(at, part, self._unweighted(at)[1], None)[0]

    def is_smooth(self, point: Point) -> Bool[Array, " n"]:
        at = self.matrices.linearized(self.chart, point, derivatives=False)
        _, slopes, curvatures = self._unweighted(at)
        return xp.isfinite(xp.stack([*slopes, *(x for each in curvatures for x in each)])).all(0)

    def derivatives(self, point: Point, weights: PerRow) -> Expansion:
        return Expansion(*self.local(point, 0 * self.matrices.constraints.offset, weights)[:3])

    def local(self, point: Point, multipliers: Slacks, weights: PerRow) -> Local:
        matrices, total = self.matrices, xp.sum(weights)
        at = matrices.linearized(self.chart, point)
        rows, slopes, curvatures = matrices.design.function.second_order(
            at.arguments, weights / -total
        )
        loss = Expansion(xp.sum(rows), *chain_rule(at.jacobians, slopes, curvatures))
        value, gradient, hessian = self._penalised(loss, point, total)
        if not matrices.moving:
            return Local(value, gradient, hessian, at.slacks, at.normals, 0)
        observed, bend = matrices.curvature(self.chart, point, at, slopes, multipliers)
        return Local(value, gradient, hessian + observed, at.slacks, at.normals, bend)

    def on_bound(self, result: Result) -> Bool[Array, " n"]:
        return self.matrices.held_rows(result.slacks, result.multipliers)

    def _scores(self, point: Point) -> Jacobian:
        at = self.matrices.linearized(self.chart, point)
        pairs = zip(self._unweighted(at)[1], at.jacobians, strict=True)
        lines = reduce(xp.add, (slope * jacobian.matrix for slope, jacobian in pairs))
        return Jacobian(lines, None, at.jacobians[0].groups)

    def _unweighted(self, at: Linearized) -> tuple[PerRow, list[PerRow], list[list[PerRow]]]:
        # From the function that the fit has compiled already.
        design = self.matrices.design
        return design.function.second_order(at.arguments, xp.ones(design.rows.size))
