"""A family's bound, such as a hazard that may not be negative, for the assembler of units.

It is asked of stretches of time in which a row's predictors are fixed. Those are the rows of a
plain design, of which only the constraints are used.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.jacobians import Matrix
from jaxsurv._engine.newton import Slacks
from jaxsurv._likelihood.design import Design, Observations, rising_edges
from jaxsurv._likelihood.form import Form
from jaxsurv._likelihood.matrices import NO_BOUNDS, Matrices, is_held
from jaxsurv._likelihood.paths import POINTS, THIRDS
from jaxsurv._likelihood.sample import Sample
from jaxsurv._likelihood.surfaces import design_of
from jaxsurv._models.changes import Changes, periods
from jaxsurv._models.responses.base import ENTRY
from jaxsurv._models.terms.base import TIME
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._numerics.arrays import sum_by, where_needed, xp
from jaxsurv._numerics.pytrees import Module


class Stretches(NamedTuple):
    """A design with a row for each stretch, and the sample's row that each belongs to.

    Attributes:
        gap, share: If only a row's cumulative hazard must rise between its times: the gap that
            each stretch lies in, and its share of that gap's length.
        is_empty: Whether each gap has no length.
    """

    design: Design
    owner: Int[Array, " stretches"]
    gap: Int[Array, " stretches"] | None = None
    share: Float[Array, " stretches"] | None = None
    is_empty: Bool[Array, " gaps"] | None = None

    @classmethod
    def of(cls, form: Form, sample: Sample) -> "Stretches":
        count, grid, by_gaps = sample.size, form.predictor.grid, form.family._needs_only_rising_rows
        times = sample.times(form.place.name)
        edges = rising_edges(times, sample.entry)[1].T
        if not by_gaps:
            last = xp.max(edges) if form.axis.logarithmic else form.axis.reference
            edges = xp.stack([edges[0], xp.maximum(edges[0], last)])
        changes = sample.changes or Changes.none()
        owners, cuts = changes.owners(count), xp.zeros(0) if grid is None else grid.cuts
        cuts = xp.pad(cuts, 1, constant_values=(0, np.inf))[:, None, None]
        begin, end = (
            xp.clip(x, edges[:-1, owners], edges[1:, owners]) for x in changes.spans(count)
        )
        begin, end = xp.clip(cuts[:-1], begin, end), xp.clip(cuts[1:], begin, end)
        _, gap, period = kept = where_needed(begin < end)
        begin, end = begin[kept], end[kept]
        middle = (begin + end) / 2
        if grid is not None and grid.smooth:
            shares = (xp.asarray(x[:, None], end.dtype) for x in (THIRDS[:-1], THIRDS[1:], POINTS))
            begin, end, middle = [((1 - x) * begin + x * end).ravel() for x in shares]
            gap, period = xp.tile(gap, 3), xp.tile(period, 3)
        owner, covariates = owners[period], periods(sample.covariates, sample.changes)
        covariates = {name: x[period] for name, x in covariates.items()} | {TIME: middle}
        if not by_gaps:
            # Covariates that hold at all times need no window, and then have far fewer constraints.
            is_whole = sample.entry is None and sample.changes is None and grid is None
            rows = Observations({}, [end], covariates, None if is_whole else (begin, end))
            return cls(design_of(form, rows, 0), owner)
        gaps, rows = xp.diff(edges, axis=0), Observations({ENTRY: begin}, [end, begin], covariates)
        share = (end - begin) / xp.where(gaps > 0, gaps, 1)[gap, owner]
        return cls(design_of(form, rows, 2), owner, gap * count + owner, share, gaps.ravel() == 0)


class Constraints(Module):
    """Those of one curve."""

    matrices: Matrices
    stretches: Stretches

    @classmethod
    def of(cls, stretches: Stretches, chart: Chart) -> "Constraints":
        return cls(Matrices.of(stretches.design, chart, NO_BOUNDS), stretches)

    @property
    def size(self) -> int:
        is_empty = self.stretches.is_empty
        return self.matrices.constraints.offset.size if is_empty is None else is_empty.size

    def with_terms(self, predictor: Predictor, chart: Chart) -> "Constraints":
        return replace(self, matrices=self.matrices.with_terms(predictor, chart))

    def slacks(self, chart: Chart, point: Point) -> Slacks:
        return self._of_gaps(self.matrices.slacks(chart, point), 1)

    def local(
        self, chart: Chart, point: Point, multipliers: Slacks
    ) -> tuple[Slacks, Float[Array, "p constraints"], Matrix | float]:
        """The slacks, their derivatives, and the `bend` of `Local`."""
        at, (_, _, gap, share, _) = self.matrices.linearized(chart, point), self.stretches
        bend: Matrix | float = 0.0
        if self.matrices.moving:
            if gap is not None and share is not None:
                multipliers = xp.outer(multipliers[gap] * share, xp.arange(2)).ravel()
            bend = self.matrices.curvature(chart, point, at, [], multipliers)[1]
        return self._of_gaps(at.slacks, 1), self._of_gaps(at.normals.dense.T, 0).T, bend

    def held_rows(self, slacks: Slacks, multipliers: Slacks, count: int) -> Bool[Array, " n"]:
        if self.stretches.gap is not None:
            return is_held(slacks, multipliers).reshape(-1, count).any(axis=0)
        held = self.matrices.held_rows(slacks, multipliers)
        return sum_by(self.stretches.owner, held.astype(int), count) > 0

    def _of_gaps(self, constraints: Array, if_empty: int) -> Array:
        """A gap's mean hazard. That of a stretch is the second of its two constraints."""
        _, _, gap, share, is_empty = self.stretches
        if gap is None or share is None or is_empty is None:
            return constraints
        return (
            sum_by(gap, (constraints[1::2].T * share).T, is_empty.size).T + if_empty * is_empty
        ).T
