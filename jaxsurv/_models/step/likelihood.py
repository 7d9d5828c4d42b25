"""The log-likelihood of a step baseline with terms, and the pieces of its derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.functions import Affine, as_affine, linearize, second_order
from jaxsurv._models.data import Covariates, Weights
from jaxsurv._models.step.candidates import Candidates
from jaxsurv._models.step.indexing import add_up
from jaxsurv._models.step.scales import Scale
from jaxsurv._models.terms.base import Term
from jaxsurv._models.terms.predictor import Predictor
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


class Local(NamedTuple):
    """The penalised log-likelihood near one baseline and one point of the terms' chart."""

    value: Scalar
    rows: RowDerivatives
    jacobian: Float[Array, "n p"]  # of eta, less `centre`
    centre: Point
    gradient: Point
    information: Float[Array, "p p"]


class StepLikelihood(Module):
    """log{S(left) - S(right)} - log S(entry), in which an exact time has the mass of its jump."""

    candidates: Candidates
    scale: Scale
    predictor: Predictor
    covariates: Covariates
    chart: Chart
    design: Affine | None  # eta, where it is linear

    def __init__(
        self, candidates: Candidates, scale: Scale, predictor: Predictor, covariates: Covariates
    ) -> None:
        self.candidates, self.scale = candidates, scale
        self.predictor, self.covariates = predictor, covariates
        self.chart = Chart(predictor.start(), predictor.scale())
        self.design = as_affine(self.eta, self.chart.origin)

    def eta(self, point: Point) -> ByRow:
        eta = self.predictor(self.chart(point), self.covariates)
        return jnp.broadcast_to(eta, self.candidates.origin.shape)

    def penalty_at(self, point: Point) -> Scalar:
        return jnp.asarray(self.predictor.penalty(self.chart(point)), point.dtype)

    def local(
        self,
        levels: Levels,
        point: Point,
        offset: Scalar,
        weights: Weights,
        bracketed: Bool[Array, " n"],
    ) -> Local:
        """The levels belong to `eta = offset`. A row that is not `bracketed` is right-censored.

        Levels that are hazards must grow exponentially to make up for a shift in eta, and Newton's
        method would crawl along that curve. So a step moves the offset too, by `centre @ move`.
        """
        if self.design is None:
            eta, columns = linearize(self.eta, point)
            jacobian = columns.T
        else:
            eta, columns, jacobian = (
                self.design(point),
                self.design.jacobian.matrix,
                self.design.jacobian.transposed,
            )
        rows = self._rows(levels, eta - offset, weights, bracketed)
        centre = jnp.zeros_like(point)
        if self.scale.floor == 0:
            informed = jnp.abs(rows.eta_eta)
            centre = columns @ informed / (jnp.sum(informed) + jnp.finfo(point.dtype).tiny)
            columns, jacobian = columns - centre[:, None], jacobian - centre
        value, gradient = jnp.sum(rows.loglik), columns @ rows.eta
        information = (columns * rows.eta_eta) @ jacobian
        if self.design is None:
            information -= jax.hessian(lambda x: rows.eta @ self.eta(x))(point)
        if any(type(term).penalty is not Term.penalty for term in self.predictor.terms):
            penalty, slope, bend = second_order(self.penalty_at, point)
            value, gradient, information = value - penalty, gradient - slope, information + bend
        return Local(value, rows, jacobian, centre, gradient, information)

    def _rows(
        self, levels: Levels, eta: ByRow, weights: Weights, bracketed: Array
    ) -> RowDerivatives:
        """With cumulative hazards A, a row is `A(entry) - A(left) + log(1 - exp(-width))`."""
        hazard = self.scale.hazard(levels, self.candidates.cells, eta)
        signs = _SIGNS[: len(hazard.value)]
        width = jnp.where(bracketed, hazard.value[1] - hazard.value[0], 1)
        probability = -jnp.expm1(-width)
        odds = jnp.where(bracketed, 1 / probability - 1, 0)
        before = hazard.value[0] - (hazard.value[2] if len(signs) == 3 else 0)
        loglik = weights * (jnp.where(bracketed, jnp.log(probability), 0) - before)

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
