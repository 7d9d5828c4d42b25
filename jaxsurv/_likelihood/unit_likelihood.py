"""The assembler for any likelihood: of several curves, several rows, or latent variables.

JAX gives a block's gradient and Hessian-vector products in its inputs. The design takes the
coordinates to those inputs, and their derivatives back.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsurv._compile.direct import alone
from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.functions import Affine, weigh
from jaxsurv._engine.jacobians import Jacobian, Matrix, PerRow
from jaxsurv._engine.likelihood import Expansion
from jaxsurv._engine.newton import Local, Result, Slacks
from jaxsurv._likelihood.base import ModelLikelihood
from jaxsurv._likelihood.blocks import Blocks, Histories, Units, in_blocks
from jaxsurv._likelihood.constraints import Constraints, Stretches
from jaxsurv._likelihood.curves import SmoothFit
from jaxsurv._likelihood.form import Form
from jaxsurv._likelihood.matrices import Bounds, curved_terms, term_curvature
from jaxsurv._likelihood.paths import ETA, columns_read
from jaxsurv._likelihood.recent_hessian import RecentHessian
from jaxsurv._likelihood.sample import Sample
from jaxsurv._likelihood.unit import Block, Inputs, UnitFunction, expand, posteriors
from jaxsurv._models.responses.base import PRESENT
from jaxsurv._models.terms.base import Term
from jaxsurv._models.terms.penalties import Penalty, Placed
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._numerics.arrays import is_direct, map_over, scan, sum_by, where_needed, xp
from jaxsurv._numerics.pytrees import Module

ByPeriod = Float[Array, " periods"]

_POSTERIOR = 200  # nodes, so that quantiles are right to a hundredth of a standard deviation
_DIRECTIONS = 48  # in one call of the compiled function, on the direct route


class _Outer(Module):
    """One predictor in every period, with its derivatives in the coordinates that it reads."""

    terms: tuple[Term, ...]
    picks: Float[Array, "q p"]
    lines: Float[Array, "q periods"]
    values: ByPeriod

    @classmethod
    def of(cls, terms: Sequence[Term], chart: Chart, point: Point, rows: Histories) -> "_Outer":
        own = chart.select(term.name for term in terms)
        picks = xp.asarray(np.eye(own.size)[own], point.dtype)
        params, pushed, zero = chart(point), chart.push(point, picks), 0 * rows.starts[:0].sum()
        zeros = xp.full(rows.starts.size, zero)
        values = sum((t._value(params[t.name], rows.covariates) for t in terms), zeros)
        lines = (t._push(params[t.name], pushed[t.name], rows.covariates) for t in terms)
        return cls(tuple(terms), picks, sum(lines, zeros + picks[:, :1] * 0), values)

    def at(self, chart: Chart, point: Point, rows: Histories) -> "_Outer":
        if all(term._is_linear for term in self.terms):
            return replace(self, values=self.picks @ point @ self.lines)
        return self.of(self.terms, chart, point, rows)


class _Sums(NamedTuple):
    """Each unit's value in its first row, and the derivatives of a weighted sum of those.

    Attributes:
        slopes: In each curve's predictors, in each period.
        hessian: Its product with some moves, without the terms' own curvature.
        scores: Each unit's own slope along those moves.
    """

    rows: PerRow
    gradient: Point
    slopes: list[dict[str, ByPeriod]]
    hessian: Float[Array, "k p"]
    scores: Float[Array, "n k"]


class UnitLikelihood(ModelLikelihood):
    """A cluster's value and score are shared among its units, so weights that scale it resample it.

    Attributes:
        shared: The chart of the parameters that the function reads itself; `picks` finds them.
        stacks: For each coordinate, its place among stacked baselines; -1 if every row reads it.
        correction: What a finer rule of integration adds to each row, at the estimate.
        needs_hessian: If so, its program gives gradients too. If not, it is compiled on demand.
        recent: While a search may make do with the Hessian of an earlier step.
        known: The Hessian of the loss, if it is wanted only where that is known.
    """

    function: UnitFunction
    shared: Chart
    picks: Float[Array, "s p"]
    stacks: Int[Array, " p"]
    outer: list[dict[str, _Outer]]
    curved: tuple[Placed, ...]
    histories: Histories
    blocks: tuple[Blocks, ...]
    bounds: Affine
    constraints: tuple[Constraints, ...]
    correction: PerRow
    needs_hessian: bool = eqx.field(static=True, default=True)
    recent: RecentHessian | None = eqx.field(static=True, default=None)
    known: Matrix | None = None

    @classmethod
    def of(
        cls,
        fitted: SmoothFit,
        sample: Sample,
        chart: Chart,
        bounds: Bounds,
        stretches: Sequence[Stretches],
    ) -> "UnitLikelihood":
        forms, origin = tuple(curve.inner for curve in fitted.each), chart.origin
        histories = Histories.of(sample.covariates, sample.changes, sample.size)
        keys = [key for form in forms for key in form.all_keys]
        stacked = [key for form in forms if form.strata is not None for key in form.keys]
        identity = np.eye(origin.size, dtype=origin.dtype)
        strata = None if fitted.strata is None else fitted.strata._codes(sample.covariates)
        levels = 1 if fitted.strata is None else fitted.strata.levels
        sides = xp.asarray(identity[:, bounds.coordinates] * bounds.signs, origin.dtype)
        rule = replace(sample.rule, scale=forms[0].axis.reference)
        units = sample.units or Units.of(None, sample.weights != 0)
        return cls(
            chart=chart,
            sample=sample,
            predictor=fitted.predictor,
            penalty=Penalty.of(chart, fitted.predictor, fitted.baselines),
            function=UnitFunction(
                forms, sample.response, fitted.frailty, rule, sample.reads.selects
            ),
            shared=chart.only(keys),
            picks=xp.asarray(identity[chart.select(keys)]),
            stacks=xp.asarray(np.where(chart.select(stacked), chart.leading_index() % levels, -1)),
            outer=[_outer(curve, chart, histories) for curve in fitted.each],
            curved=curved_terms(chart, fitted.predictor),
            histories=histories,
            blocks=in_blocks(
                units, histories, width=sample.width, clusters=sample.clusters, strata=strata
            ),
            bounds=Affine(xp.concatenate(bounds.offsets).astype(origin.dtype), Jacobian.of(sides)),
            constraints=tuple(Constraints.of(each, chart) for each in stretches),
            correction=0 * sample.weights,
        )

    @property
    def units(self) -> Int[Array, " n"] | None:
        if (labels := self.sample.clusters) is None:
            return None
        return (
            xp.searchsorted(xp.sort(labels), labels)
            if not is_direct()
            else xp.unique(labels, return_inverse=True)[1]
        )

    def searching(self) -> "UnitLikelihood":
        return replace(self, recent=RecentHessian(self.recent)) if is_direct() else self

    def knowing(self, hessian: Matrix | None) -> "UnitLikelihood":
        return replace(self, known=hessian, recent=None) if is_direct() else self

    def drop_hessian(self, point: Point) -> bool:
        return self.recent is not None and self.recent.drop_unless_at(point)

    def finer(self) -> "UnitLikelihood":
        """With twice the nodes."""
        function = replace(self.function, rule=self.function.rule.finer())
        return replace(self, function=function, needs_hessian=False)

    def with_terms(self, predictor: Predictor, chart: Chart) -> "UnitLikelihood":
        def changed(outer: _Outer) -> _Outer:
            return replace(outer, terms=tuple(predictor[term.name] for term in outer.terms))

        return replace(
            self,
            chart=chart,
            predictor=predictor,
            outer=[{part: changed(x) for part, x in own.items()} for own in self.outer],
            curved=curved_terms(chart, predictor),
            constraints=tuple(each.with_terms(predictor, chart) for each in self.constraints),
        )

    def rows(self, point: Point) -> PerRow:
        return self.sums(point, self.sample.weights).rows

    def loglik(self, params: PyTree) -> PerRow:
        """The same from the parameters, for the traced route."""
        covariates, zeros = self.histories.covariates, xp.zeros_like(self.histories.starts)

        def values(outer: _Outer) -> ByPeriod:
            return sum((term(params[term.name], covariates) for term in outer.terms), zeros)

        predictors = [{part: values(x) for part, x in own.items()} for own in self.outer]
        return self.by_unit(UnitFunction.__call__, params, predictors) + self.correction

    def by_unit(self, function: Callable, params: PyTree, predictors: PyTree) -> Array:
        """`function(self.function, params, predictors, block)`, in each unit's first row."""

        def one(blocks: Blocks) -> Array:
            numbers, block = self._block(blocks)
            own = jax.tree.map(lambda x: x[numbers], predictors)
            return alone(function, self.function, params, own, block)

        return sum(x.by_row(map_over(one, x), self.sample.size) for x in self.blocks)  # type: ignore[return-value]

    def posteriors(self, point: Point, shares: Float[Array, " k"]) -> Float[Array, "n 2+k"]:
        """In each unit's first row: its frailty's posterior mean, SD and these quantiles."""
        function = replace(self.function, rule=replace(self.function.rule, latent=_POSTERIOR))
        arguments = (self.chart(point), shares), self.predictors(point)
        return replace(self, function=function).by_unit(posteriors, *arguments)

    def predictors(self, point: Point) -> list[dict[str, ByPeriod]]:
        return [{part: x.values for part, x in own.items()} for own in self._outer_at(point)]

    def slacks(self, point: Point) -> Slacks:
        rest = (each.slacks(self.chart, point) for each in self.constraints)
        return xp.concatenate([self.bounds(point), *rest])

    def scores(self, point: Point) -> Float[Array, "n p"]:
        return self.scores_along(point, xp.eye(point.size, dtype=point.dtype))

    def scores_along(self, point: Point, moves: Float[Array, "k p"]) -> Float[Array, "n k"]:
        return self.sums(point, self.sample.weights, moves, scores=True).scores

    def is_smooth(self, point: Point) -> Bool[Array, " n"]:
        slopes = jax.tree.leaves(self.sums(point, self.sample.weights).slopes)
        return xp.isfinite(sum(slopes))[: self.sample.size]

    def predictor_scores(self, point: Point, curve: str | None, part: str | None) -> PerRow:
        names = [form.place.name for form in self.function.forms]
        slopes = self.sums(point, self.sample.weights).slopes[names.index(curve)][part or ETA]
        shares = self.sample.periods[1]
        return slopes / xp.where(shares > 0, shares, 1)

    def derivatives(self, point: Point, weights: PerRow) -> Expansion:
        return self._loss(point, weights)[0]

    def local(self, point: Point, multipliers: Slacks, weights: PerRow) -> Local:
        loss, bend = self._loss(point, weights)
        if not self.constraints:
            return Local(*loss, self.bounds(point), self.bounds.jacobian, bend)
        pairs = zip(self.constraints, self._by_curve(multipliers), strict=True)
        slacks, normals, bends = zip(
            *(x.local(self.chart, point, own) for x, own in pairs), strict=True
        )
        jacobian = Jacobian.of(xp.concatenate([self.bounds.jacobian.dense, *normals], axis=1))
        return Local(
            *loss, xp.concatenate([self.bounds(point), *slacks]), jacobian, bend + sum(bends)
        )

    def on_bound(self, result: Result) -> Bool[Array, " n"]:
        each = zip(self.constraints, *map(self._by_curve, result[1:3]), strict=True)
        held = [own.held_rows(slacks, pulls, self.sample.size) for own, slacks, pulls in each]
        return xp.any(xp.array([xp.zeros(self.sample.size, bool), *held]), axis=0)

    def sums(
        self,
        point: Point,
        weights: PerRow,
        along: Float[Array, "k p"] | None = None,
        *,
        scores: bool = False,
    ) -> _Sums:
        along = xp.zeros((0, point.size), point.dtype) if along is None else along
        outer, size, count = self._outer_at(point), len(along), self.sample.size

        def add(total: tuple[Point, Matrix], blocks: Blocks) -> tuple[tuple, tuple]:
            numbers, block = self._block(blocks)
            inputs = Inputs(self.picks @ point, _each(outer, lambda x: x.values[numbers]))
            lines = _each(outer, lambda x: x.lines[:, numbers.ravel()])
            own_weights = weights[blocks.rows[:, 0]] * blocks.present[:, 0]

            def pulled(cotangent: Inputs, leading: tuple[int, ...]) -> Array:
                flat = (x.reshape(*leading, -1) for x in jax.tree.leaves(cotangent.predictors))
                picks = jax.tree.leaves(_each(outer, lambda x: x.picks))
                parts = zip(flat, jax.tree.leaves(lines), picks, strict=True)
                return cotangent.shared @ self.picks + sum(x @ own.T @ y for x, own, y in parts)

            def pushed(moves: Float[Array, "d p"]) -> Inputs:
                each = _each(outer, lambda x: moves @ x.picks.T)
                each = jax.tree.map(
                    lambda x, own: (x @ own).reshape(-1, *numbers.shape), each, lines
                )
                return Inputs(moves @ self.picks.T, each)

            hessian, own_scores = total[1], xp.zeros((own_weights.size, size * scores), point.dtype)
            for picks, wanted in self._directions(block, along):
                moves = None if picks is None else pushed(picks @ along)
                arguments = block, own_weights, inputs, moves
                found = alone(expand, self.function, self.shared, *arguments, xp.asarray(wanted))
                if picks is not None and wanted and found.slopes is not None:
                    hessian = hessian + picks.T @ pulled(found.slopes[1], (len(picks),))
                    own_scores = own_scores + found.slopes[0].T @ picks if scores else own_scores
            total = total[0] + pulled(found.gradient, ()), hessian
            return total, (found.values, own_scores, numbers, found.gradient.predictors)

        total, parts = (0 * point, xp.zeros_like(along)), []
        for blocks in self.blocks:
            total, (values, own_scores, numbers, slopes) = scan(add, total, blocks)
            slopes = jax.tree.map(
                lambda x, numbers=numbers: sum_by(
                    numbers.ravel(), x.ravel(), self.histories.starts.size
                ),
                slopes,
            )
            parts.append((blocks.by_row(values, count), slopes, blocks.by_row(own_scores, count)))
        rows, slopes, by_row = jax.tree.map(lambda *each: sum(each), *parts)
        return _Sums(rows + self.correction, total[0], slopes, total[1], by_row)

    def _loss(self, point: Point, weights: PerRow) -> tuple[Expansion, Matrix | float]:
        """With the `bend` of `Local` that the terms add."""
        total = xp.sum(weights)
        bend: Matrix | float = 0.0
        sums = functools.partial(self.sums, point, weights / -total)
        every = xp.eye(point.size, dtype=point.dtype)
        is_spared = self.recent is not None or self.known is not None
        rows, gradient, slopes, hessian, _ = sums(None if is_spared else every)
        hessian = 0 * every if is_spared else hessian
        if self.recent is not None:
            hessian = self.recent.at(point, gradient, lambda: sums(every).hessian)
        for placed in self.curved:
            pairs = zip(
                jax.tree.leaves(self.outer, is_leaf=_is_outer), jax.tree.leaves(slopes), strict=True
            )
            pull = sum(
                x for outer, x in pairs if any(t.name == placed.term.name for t in outer.terms)
            )
            both = term_curvature(placed, point, self.histories.covariates, xp.asarray(pull), None)
            hessian, bend = hessian + both[0], bend + both[1]
        loss = Expansion(xp.sum(weigh(rows, weights / -total)), gradient, (hessian + hessian.T) / 2)
        loss = self._penalised(loss, point, total)
        return loss if self.known is None else loss._replace(hessian=self.known), bend

    def _outer_at(self, point: Point) -> list[dict[str, _Outer]]:
        return _each(self.outer, lambda x: x.at(self.chart, point, self.histories))

    def _block(self, blocks: Blocks) -> tuple[Int[Array, "units *rows periods"], Block]:
        """The numbers of one block's periods, and its data."""
        sample, heads = self.sample, blocks.rows[:, 0]
        rows = heads if sample.units is None else blocks.rows
        seen = {name: column[rows] for name, column in sample.seen.items()}
        if sample.units is not None:
            # A unit that only fills its block is a copy of a real one, with no weight.
            is_real = blocks.present | (np.arange(rows.shape[1]) == 0)
            is_real |= ~blocks.present[:, :1] & (xp.diff(rows, prepend=-1) != 0)
            seen[PRESENT] = is_real.astype(sample.weights.dtype)
        names = columns_read(self.function.forms)
        numbers, periods = self.histories.of_rows(rows, blocks.periods, names)
        counts = sample.weights[heads] * blocks.present[:, 0]
        return numbers, Block(seen, periods, blocks.cluster, counts)

    def _directions(
        self, block: Block, moves: Float[Array, "k p"]
    ) -> list[tuple[Float[Array, "d k"] | None, int]]:
        """Stacks that pick out the moves that a block would feel, and how many each one has."""
        size, strata = len(moves), self.function.forms[0].strata
        if not size and not (is_direct() and self.needs_hessian):
            return [(None, 0)]
        codes = -1 if strata is None else strata._codes(block.periods.covariates)
        is_read = (self.stacks < 0) | xp.isin(self.stacks, codes)
        needed = where_needed(xp.any((moves != 0) & is_read, axis=1))[0]
        most = _DIRECTIONS if is_direct() else size
        stacks = [needed[first : first + most] for first in range(0, max(needed.size, 1), most)]
        picks = [(x[:, None] == np.arange(size)).astype(moves.dtype) for x in stacks]
        return [(xp.pad(x, ((0, most - len(x)), (0, 0))), len(x)) for x in picks]

    def _by_curve(self, values: Slacks) -> list[Slacks]:
        sizes = [self.bounds.offset.size, *(each.size for each in self.constraints)]
        return xp.split(values, np.cumsum(sizes)[:-1])[1:]


def _outer(form: Form, chart: Chart, rows: Histories) -> dict[str, _Outer]:
    terms = {part or ETA: form.outer_terms(part) for part in form.outer_parts}
    return {part: _Outer.of(own, chart, chart.origin, rows) for part, own in terms.items()}


def _is_outer(node: object) -> bool:
    return type(node) is _Outer


def _each(outer: list[dict[str, _Outer]], function: Callable) -> PyTree:
    return [{part: function(x) for part, x in own.items()} for own in outer]
