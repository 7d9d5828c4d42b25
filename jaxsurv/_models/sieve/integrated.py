"""The likelihood of rows that are sums over nodes in time, and the check of its quadrature."""

from dataclasses import replace

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.functions import weigh
from jaxsurv._engine.jacobians import PerRow
from jaxsurv._engine.newton import Result, Scalar
from jaxsurv._engine.nodes import ByNode, Posterior, Segments
from jaxsurv._models.sieve.curves import Curves
from jaxsurv._models.sieve.design import Design, Observations
from jaxsurv._models.sieve.likelihood import (
    Derivatives,
    Limits,
    Linearized,
    SieveLikelihood,
    chained,
)
from jaxsurv._models.sieve.panels import Integrals
from jaxsurv._numerics.arrays import is_direct, sum_by, xp
from jaxsurv._numerics.pytrees import Module

_ERROR = 2e-3  # in the log-likelihood, past which the worst rows get more nodes
_MOST_PIECES = 64


class Terms(Module):
    """How a design's rows add up to nodes, and those to the data's `count` rows."""

    unit: Int[Array, " nodes"]
    log_weights: ByNode
    size: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def of_nodes(self, cells: Array) -> Array:
        return xp.sum(cells.reshape(self.unit.size, -1, *cells.shape[1:]), axis=1)

    def of_rows(self, units: Array) -> Array:
        return units if self.size == self.count else units[: self.count] - units[self.count :]

    def signed(self, weights: PerRow) -> Float[Array, " units"]:
        return xp.concatenate([weights, -weights])[: self.size]

    def posterior(self, cells: PerRow) -> Posterior:
        return Posterior.of(self.of_nodes(cells) + self.log_weights, Segments(self.unit, self.size))

    def loglik(self, cells: PerRow) -> PerRow:
        return self.of_rows(self.posterior(cells).loglik)


def expanded(curves: Curves, integrals: Integrals) -> tuple[Design, Terms]:
    knots, degree = xp.zeros(0, integrals.data.left.dtype), 0
    if curves.baseline is not None:
        u, degree = curves.baseline._pieces()
        knots = curves.axis.reference * (xp.exp(u) if curves.axis.logarithmic else u)[:-1]
    response, seen, covariates, units, log_weights = integrals.nodes(knots, degree == 1)
    design = curves.design(response, Observations(seen, response._times(seen), covariates))
    return design, Terms(units.code, log_weights, units.size, integrals.data.left.size)


def refined(
    curves: Curves, integrals: Integrals, params: PyTree, rows: PerRow, weights: PerRow
) -> tuple[Scalar, Integrals | None]:
    """How far twice the nodes move the log-likelihood `rows`; and finer integrals, if need be."""
    design, terms = expanded(curves, integrals.finer())
    gaps = xp.abs(weigh(terms.loglik(design.loglik(params, design.rows)) - rows, weights))
    # The rows' errors are as likely to cancel as to add, and the tolerance allows for either.
    error = xp.sum(gaps) / xp.maximum(xp.sum(weights) / 1000, 1) ** 0.5
    # A hazard that is all but a spike at time 0 gains little from more nodes, however many.
    if not is_direct() or not _ERROR < error < integrals.coarser / 2:
        return error, None
    worst = (gaps > xp.sum(gaps) / error * _ERROR / 8 / gaps.size) & (
        integrals.pieces < _MOST_PIECES
    )
    if not xp.sum(gaps * worst) > xp.sum(gaps) / 2:
        return error, None
    finer = integrals.finer(worst).finer(worst & (gaps > 16 * _ERROR / gaps.size))
    return error, replace(finer, coarser=float(error))


class IntegratedLikelihood(SieveLikelihood):
    """Its design's rows belong to nodes, and its own rows are the data's."""

    terms: Terms

    @classmethod
    def over(
        cls, curves: Curves, integrals: Integrals, chart: Chart, limit: Limits
    ) -> "IntegratedLikelihood":
        design, terms = expanded(curves, integrals)
        return SieveLikelihood.of(design, chart, limit).extended(cls, terms=terms)

    def rows(self, point: Point) -> PerRow:
        # From the function that the fit has compiled already.
        at = self.linearized(point, derivatives=False).arguments
        return self.terms.loglik(self.design.function.second_order(at, self._ones)[0])

    def scores_at(self, at: Linearized) -> Float[Array, "n p"]:
        posterior, slopes, _ = self._weighed(at)
        nodes = self.terms.of_nodes(chained(at.jacobians, slopes))
        return self.terms.of_rows(posterior.mean(nodes))

    def differentiated(self, at: Linearized, weights: PerRow) -> Derivatives:
        (posterior, slopes, curvatures), signed = self._weighed(at), self.terms.signed(weights)
        coupling = posterior.spread(self.terms.of_nodes(chained(at.jacobians, slopes)), signed)
        pulls = self._by_cell(posterior.shares * signed[self.terms.unit])
        slopes, curvatures = jax.tree.map(lambda x: x * pulls, (slopes, curvatures))
        return Derivatives(xp.sum(weigh(posterior.loglik, signed)), slopes, curvatures, coupling)

    def predictor_scores(self, point: Point, part: str | None) -> PerRow:
        return self._by_row(super().predictor_scores(point, part))

    def on_bound(self, result: Result) -> Bool[Array, " n"]:
        return self._by_row(super().on_bound(result).astype(float)) > 0

    def _slopes(self, at: Linearized) -> list[PerRow]:
        return self.differentiated(at, xp.ones(self.terms.count)).slopes

    def _weighed(self, at: Linearized) -> tuple[Posterior, list[PerRow], list[list[PerRow]]]:
        values, *derivatives = self.design.function.second_order(at.arguments, self._ones)
        posterior = self.terms.posterior(values)
        read = self._by_cell(posterior.shares > 0)
        slopes, curvatures = jax.tree.map(lambda x: xp.where(read, x, 0), derivatives)
        return posterior, slopes, curvatures

    @property
    def _ones(self) -> PerRow:
        return xp.ones(self.design.rows.size, self.terms.log_weights.dtype)

    def _by_cell(self, nodes: Array) -> Array:
        return xp.repeat(nodes, self.design.rows.size // nodes.size)

    def _by_row(self, cells: PerRow) -> PerRow:
        terms = self.terms
        return sum_by(terms.unit % terms.count, terms.of_nodes(cells), terms.count)
