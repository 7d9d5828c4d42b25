"""The log-likelihood of a step baseline with terms, and the pieces of its derivatives."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.jacobians import Jacobian
from jaxsurv._models.data import Covariates, Weights
from jaxsurv._models.terms.base import Term
from jaxsurv._models.terms.penalties import Penalty, Placed
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._nonparametric.step.candidates import Candidates
from jaxsurv._nonparametric.step.scales import Hazard, Scale
from jaxsurv._numerics.arrays import is_direct, xp
from jaxsurv._numerics.indexing import add_up, by_row
from jaxsurv._numerics.merging import merge_equal
from jaxsurv._numerics.pytrees import Module

Levels = Float[Array, " cells"]
Scalar = Float[Array, ""]
ByEnd = Float[Array, "ends n"]
ByRow = Float[Array, " n"]

# The signs with which the left end, the right end and the entry make up an interval's hazard.
_SIGNS = np.array([[-1], [1], [0]], np.float32)


class RowDerivatives(NamedTuple):
    """Each row's weighted log-likelihood, its scores, and minus its second derivatives.

    They are by the level at each of the row's ends, and by its eta.
    """

    loglik: ByRow
    level: ByEnd
    eta: ByRow
    level_level: ByEnd
    left_right: ByRow
    level_eta: ByEnd
    eta_eta: ByRow


class StepDerivatives(NamedTuple):
    """The penalised log-likelihood near one baseline and one point of the terms' chart."""

    value: Scalar
    rows: RowDerivatives
    jacobian: Float[Array, "n p"]  # of eta, less `centre`
    centre: Point
    gradient: Point
    information: Float[Array, "p p"]


def slopes_of(
    terms: Iterable[Term], chart: Chart, point: Point, covariates: Covariates
) -> Float[Array, "p n"]:
    """The derivatives of some terms' sum. If they read no covariate, there is one column."""
    params, moves = chart(point), chart.push(point, xp.eye(point.size, dtype=point.dtype))
    slopes = (term._push(params[term.name], moves[term.name], covariates) for term in terms)
    return sum(slopes, xp.zeros((point.size, 1), point.dtype))


class StepLikelihood(Module):
    """log{S(left) - S(right)} - log S(entry), in which an exact time has the mass of its jump.

    Attributes:
        design: The derivatives of the terms that are linear in their parameters.
        curved: The other terms.
        known: A part of eta that has no parameters.
    """

    candidates: Candidates
    scale: Scale
    predictor: Predictor
    covariates: Covariates
    chart: Chart
    penalty: Penalty
    design: Jacobian
    curved: tuple[Placed, ...]
    known: ByRow | None = None

    @classmethod
    def of(
        cls, candidates: Candidates, scale: Scale, predictor: Predictor, covariates: Covariates
    ) -> "StepLikelihood":
        chart, terms = Chart(predictor.start(), predictor.scale()), predictor.terms
        slopes = slopes_of([t for t in terms if t._is_linear], chart, chart.origin, covariates)
        design = Jacobian.of(xp.broadcast_to(slopes, (len(slopes), candidates.origin.size)))
        curved = tuple(Placed.of(chart, predictor, t) for t in terms if not t._is_linear)
        penalty = Penalty.of(chart, predictor)
        return cls(candidates, scale, predictor, covariates, chart, penalty, design, curved)

    def merged(self, weights: Weights) -> tuple["StepLikelihood", Weights]:
        """The same function of the parameters, from fewer rows if many are equal."""
        old = self.candidates
        if not is_direct() or self.curved or self.known is not None:
            return self, weights
        found = merge_equal([*old.cells, *self.design.matrix], weights)
        if found is None:
            return self, weights
        names = "cells", "origin", "has_event"
        new = replace(old, **{name: getattr(old, name).take(found.rows, -1) for name in names})
        design = Jacobian.of(self.design.matrix.take(found.rows, -1))
        return replace(self, candidates=new, design=design), xp.asarray(found.weights)

    def penalty_at(self, point: Point) -> Scalar:
        return self.penalty.value(point)

    def local(
        self,
        levels: Levels,
        point: Point,
        offset: Scalar,
        weights: Weights,
        bracketed: Bool[Array, " n"],
    ) -> StepDerivatives:
        """The levels belong to `eta = offset`. A row that is not `bracketed` is right-censored.

        Levels that are hazards must grow exponentially to make up for a shift in eta, and Newton's
        method would crawl along that curve. So a step moves the offset too, by `centre @ move`.
        """
        eta, columns, jacobian = (
            self.design.along(point),
            self.design.matrix,
            self.design.transposed,
        )
        if self.known is not None:
            eta = eta + self.known
        if self.curved:
            params, terms = self.chart(point), [placed.term for placed in self.curved]
            eta = sum((term._value(params[term.name], self.covariates) for term in terms), eta)
            columns = columns + slopes_of(terms, self.chart, point, self.covariates)
        if self.curved or jacobian is None:
            jacobian = columns.T
        table = self.scale.table(levels)

        def derivatives(cells: Array, eta: ByRow, *rest: Array) -> RowDerivatives:
            return _row_derivatives(self.scale.read(table, cells, eta - offset), *rest)

        rows = by_row(derivatives, self.candidates.cells, eta, weights, bracketed)
        centre = xp.zeros_like(point)
        if self.scale.floor == 0:
            informed = xp.abs(rows.eta_eta)
            centre = columns @ informed / (xp.sum(informed) + xp.finfo(point.dtype).tiny)
            columns, jacobian = columns - centre[:, None], jacobian - centre
        value, gradient = xp.sum(rows.loglik), columns @ rows.eta
        information = Jacobian(columns, jacobian, None).gram(rows.eta_eta)
        for placed in self.curved:
            own = placed.term._curvature(placed.chart, placed.own(point), self.covariates, rows.eta)
            information -= placed.embedded(own)
        if not self.penalty.is_zero:
            penalty, slope, bend = self.penalty.expansion(point)
            value, gradient, information = value - penalty, gradient - slope, information + bend
        return StepDerivatives(value, rows, jacobian, centre, gradient, information)


def _row_derivatives(hazard: Hazard, weights: Weights, bracketed: Array) -> RowDerivatives:
    """With cumulative hazards A, a row is `A(entry) - A(left) + log(1 - exp(-width))`."""
    signs = _SIGNS[: len(hazard.value)]
    width = xp.where(bracketed, hazard.value[1] - hazard.value[0], 1)
    probability = -xp.expm1(-width)
    odds = xp.where(bracketed, 1 / probability - 1, 0)
    before = hazard.value[0] - (hazard.value[2] if len(signs) == 3 else 0)
    loglik = weights * (xp.where(bracketed, xp.log(probability), 0) - before)

    # The first derivative by each end's A, and minus the second by the width.
    first = weights * (np.array([[-1], [0], [1]], np.float32)[: len(signs)] + signs * odds)
    second = weights * odds * (1 + odds)
    by_level, by_eta = signs * hazard.level, hazard.eta[1] - hazard.eta[0]
    return RowDerivatives(
        loglik=loglik,
        level=first * hazard.level,
        eta=add_up(first * hazard.eta),
        level_level=second * by_level**2 - first * hazard.level_level,
        left_right=-second * hazard.level[0] * hazard.level[1],
        level_eta=second * by_level * by_eta - first * hazard.level_eta,
        eta_eta=second * by_eta**2 - add_up(first * hazard.eta_eta),
    )
