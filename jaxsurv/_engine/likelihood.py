"""A smooth likelihood with its data: the derivatives that Newton's method and inference need."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.direction import Local, Scalar, Slacks
from jaxsurv._engine.functions import (
    Affine,
    Composed,
    as_affine,
    linearize,
    row_derivatives,
    second_order,
    weigh,
)
from jaxsurv._engine.jacobians import Jacobian, Matrix, PerRow, chain_rule
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module


class Expansion(NamedTuple):
    """The loss to second order."""

    value: Scalar
    gradient: Point
    hessian: Matrix


class Likelihood(Module):
    """The functions of a problem, in the coordinates of its chart. Weights are arguments."""

    chart: Chart
    # Whether its methods are written against `xp`, and so run on the direct route.
    runs_directly: ClassVar[bool] = False

    @property
    def units(self) -> Array | None:
        """As in `Problem`."""
        return None

    @abc.abstractmethod
    def rows(self, point: Point) -> PerRow:
        """Each row's log-likelihood."""

    @abc.abstractmethod
    def penalty_at(self, point: Point) -> Scalar: ...

    @abc.abstractmethod
    def slacks(self, point: Point) -> Slacks:
        """All that must not be negative: first the chart's bounds, then the constraints."""

    @abc.abstractmethod
    def scores(self, point: Point) -> Float[Array, "n p"]: ...

    def scores_along(self, point: Point, moves: Float[Array, "k p"]) -> Float[Array, "n k"]:
        return self.scores(point) @ moves.T

    def knowing(self, hessian: Matrix | None) -> Self:
        """For use at one point, where the loss has this Hessian. A costly one is not repeated."""
        return self

    @abc.abstractmethod
    def derivatives(self, point: Point, weights: PerRow) -> Expansion:
        """Of the loss, with the information for its Hessian."""

    @abc.abstractmethod
    def local(self, point: Point, multipliers: Slacks, weights: PerRow) -> Local:
        """The loss and the constraints near a point."""

    def total(self, point: Point, weights: PerRow) -> Scalar:
        return weighted_sum(self.rows(point), weights)

    def loss(self, point: Point, weights: PerRow) -> Scalar:
        """What is minimised: the penalty less the log-likelihood, per unit of weight."""
        return (self.penalty_at(point) - self.total(point, weights)) / xp.sum(weights)

    def bounded(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates with a lower bound, and those with an upper one."""
        return np.flatnonzero(self.chart.lower > -np.inf), np.flatnonzero(self.chart.upper < np.inf)

    def room(self, point: Point) -> Slacks:
        """How far those coordinates are from their bounds."""
        below, above = self.bounded()
        lower, upper = self.chart.lower.astype(point.dtype), self.chart.upper.astype(point.dtype)
        return xp.concatenate([point[below] - lower[below], upper[above] - point[above]])


class Functions(Likelihood):
    """A likelihood given as JAX functions of the parameters, which autodiff does the rest for."""

    loglik: Callable[[PyTree, PyTree], PerRow]
    penalty: Callable[[PyTree], Scalar] | None
    constraints: Callable[[PyTree, PyTree], PyTree] | None
    data: PyTree
    # The predictors and the constraints as matrices, where they are linear.
    design: list[Affine] | None = None
    linear_constraints: Affine | None = None

    def with_matrices(self) -> "Functions":
        origin = self.chart.origin
        design = as_affine(self._predictors, origin) if isinstance(self.loglik, Composed) else None
        return replace(self, design=design, linear_constraints=as_affine(self.slacks, origin))

    def rows(self, point: Point) -> PerRow:
        if self.design is None:
            return self.loglik(self.chart(point), self.data)
        return self._rows_of([predictor(point) for predictor in self.design])

    def penalty_at(self, point: Point) -> Scalar:
        value = 0 if self.penalty is None else self.penalty(self.chart(point))
        return xp.asarray(value, point.dtype)

    def slacks(self, point: Point) -> Slacks:
        if self.linear_constraints is not None:
            return self.linear_constraints(point)
        pieces = [self.room(point)]
        if self.constraints is not None:
            pieces += jax.tree.leaves(self.constraints(self.chart(point), self.data))
        return xp.concatenate([xp.ravel(piece) for piece in pieces]).astype(point.dtype)

    def scores(self, point: Point) -> Float[Array, "n p"]:
        return linearize(self.rows, point)[1].T

    def derivatives(self, point: Point, weights: PerRow) -> Expansion:
        shares = weights / -xp.sum(weights)
        if isinstance(self.loglik, Composed):
            parts = self._assemble(point, shares)
        else:
            parts = second_order(lambda x: self.total(x, shares), point)
        if self.penalty is None:
            return Expansion(*parts)
        penalty = second_order(lambda x: self.penalty_at(x) / xp.sum(weights), point)
        return Expansion(*map(xp.add, parts, penalty))

    def local(self, point: Point, multipliers: Slacks, weights: PerRow) -> Local:
        loss = self.derivatives(point, weights)
        if self.linear_constraints is not None:
            return Local(*loss, self.linear_constraints(point), self.linear_constraints.jacobian, 0)
        slacks, normals = linearize(self.slacks, point)
        bend = second_order(lambda x: multipliers @ self.slacks(x), point)[2]
        return Local(*loss, slacks, Jacobian.of(normals), bend)

    def _predictors(self, point: Point) -> list[PerRow]:
        assert isinstance(self.loglik, Composed)
        return jax.tree.leaves(self.loglik.predictors(self.chart(point), self.data))

    def _rows_of(self, predictors: list[PerRow]) -> PerRow:
        assert isinstance(self.loglik, Composed)
        return self.loglik.row(predictors, self.data)

    def _assemble(self, point: Point, weights: PerRow) -> tuple[Scalar, Point, Matrix]:
        """Differentiate each row by its predictors, and apply the chain rule by matrix products."""
        if self.design is None:
            predictors, matrices = linearize(self._predictors, point)
            jacobians = list(map(Jacobian.of, matrices))
        else:
            predictors = [predictor(point) for predictor in self.design]
            jacobians = [predictor.jacobian for predictor in self.design]
        rows, slopes, curvatures = row_derivatives(self._rows_of, predictors, weights)
        gradient, hessian = chain_rule(jacobians, slopes, curvatures)
        if self.design is None:

            def pulled(x: Point) -> Scalar:
                return xp.asarray(sum(map(xp.dot, slopes, self._predictors(x))))

            hessian += second_order(pulled, point)[2]
        return xp.sum(rows), gradient, hessian


def weighted_sum(rows: PerRow, weights: PerRow) -> Scalar:
    return xp.sum(weigh(rows, weights))
