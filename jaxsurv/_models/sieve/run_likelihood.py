"""The likelihood of subjects that are runs of cells: the chain rule, taken twice."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.functions import weigh
from jaxsurv._engine.jacobians import Jacobian, PerRow, chain_rule
from jaxsurv._engine.likelihood import Expansion
from jaxsurv._engine.newton import Local, Result, Slacks
from jaxsurv._models.sieve.design import Design, rising_order
from jaxsurv._models.sieve.likelihood import (
    Derivatives,
    Limits,
    Linearized,
    SieveLikelihood,
    chained,
)
from jaxsurv._models.sieve.row import RowFunction
from jaxsurv._models.sieve.runs import Runs, Tally
from jaxsurv._numerics.arrays import is_direct, sum_by, xp


class _Stages(NamedTuple):
    """Each subject's weighted log-likelihood, with its derivatives in the subject's own inputs.

    Attributes:
        falls, bends: The first and second derivatives of what each cell gives, in its inputs.
    """

    rows: PerRow
    slopes: list[PerRow]
    curvatures: list[list[PerRow]]
    falls: list[PerRow]
    bends: list[list[PerRow]]


class RunLikelihood(SieveLikelihood):
    """Its design's rows are cells, and its own rows are subjects.

    Attributes:
        rises: If only each subject's cumulative hazard must rise, the map from the walls of the
            cells to those of the subjects, and the latter's offsets.
        stays: Whether every subject stays in one stratum, which keeps its derivatives sparse.
    """

    rises: tuple[Tally, Slacks] | None = None
    stays: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, design: Design, chart: Chart, limit: Limits) -> "RunLikelihood":
        cells = SieveLikelihood.of(design, chart, limit)
        rises = None
        if design.function.family._needs_only_rising_rows:
            rises = _rises(design, cells.walls.offset.size - 2 * design.rows.size)
        groups, runs = cells.inputs[0].groups, design.runs
        # The first cells are one for each subject.
        stays = not (groups and runs) or np.array_equal(groups.code[runs.owner], groups.code)
        return cells.extended(cls, rises=rises, stays=stays)

    @property
    def runs(self) -> Runs:
        assert self.design.runs is not None
        return self.design.runs

    @property
    def response(self) -> RowFunction:
        assert self.runs.function is not None
        return self.runs.function

    def rows(self, point: Point) -> PerRow:
        return self.response.values(self.runs.arguments(super().rows(point)))

    def slacks(self, point: Point) -> Slacks:
        return self._of_subjects(super().slacks(point))

    def scores_at(self, at: Linearized) -> Float[Array, "n p"]:
        found = self.stages(at)
        return chained(self._summed(at, found.falls), found.slopes)

    def differentiated(self, at: Linearized, weights: PerRow) -> Derivatives:
        rows, slopes, curvatures, falls, bends = self.stages(at, weights)
        pulls = self.runs.tally.transposed(xp.concatenate(slopes))
        return Derivatives(
            xp.sum(rows),
            [weigh(x, pulls) for x in falls],
            [[weigh(x, pulls) for x in each] for each in bends],
            chain_rule(self._summed(at, falls), slopes, curvatures)[1],
        )

    def derivatives(self, point: Point, weights: PerRow) -> Expansion:
        return Expansion(*self.local(point, 0 * self._of_subjects(self.walls.offset), weights)[:3])

    def local(self, point: Point, multipliers: Slacks, weights: PerRow) -> Local:
        if self.rises is None:
            return super().local(point, multipliers, weights)
        tally = self.rises[0]
        *loss, slacks, normals, bend = super().local(point, tally.transposed(multipliers), weights)
        return Local._make(
            [*loss, self._of_subjects(slacks), Jacobian.of(tally(normals.dense)), bend]
        )

    def on_bound(self, result: Result) -> Bool[Array, " n"]:
        count = self.runs.times.shape[1]
        if self.rises is not None:
            return self._held(result, count)
        return sum_by(self.runs.owner, super().on_bound(result).astype(float), count) > 0

    def stages(self, at: Linearized, weights: PerRow | None = None) -> _Stages:
        runs, ones = self.runs, xp.ones(self.design.rows.size)
        values, falls, bends = self.design.function.second_order(at.arguments, ones)
        weights = xp.ones(runs.times.shape[1]) if weights is None else weights
        return _Stages(*self.response.second_order(runs.arguments(values), weights), falls, bends)

    def _slopes(self, at: Linearized) -> list[PerRow]:
        found = self.stages(at)
        pulls = self.runs.tally.transposed(xp.concatenate(found.slopes))
        return [weigh(x, pulls) for x in found.falls]

    def _summed(self, at: Linearized, falls: list[PerRow]) -> list[Jacobian]:
        """The derivatives of each subject's inputs."""
        runs, groups = self.runs, at.jacobians[0].groups
        lines = zip(*(jacobian.matrix for jacobian in at.jacobians), strict=True)
        if not is_direct():
            matrix = xp.asarray(sum(x * j.matrix for x, j in zip(falls, at.jacobians, strict=True)))
        else:  # a line at a time, which stays in the processor's cache
            matrix = np.empty(at.jacobians[0].matrix.shape)  # type: ignore[assignment]
            for total, each in zip(matrix, lines, strict=True):
                total[:] = sum(map(xp.multiply, falls, each))
        if groups is not None:
            own = replace(groups, code=groups.code[: runs.times.shape[1]])
            matrix = matrix if self.stays else Jacobian(matrix, None, groups).dense
            groups = own if self.stays else None
        return [Jacobian.of(x, groups) for x in xp.swapaxes(runs.add_up(matrix), 0, 1)]

    def _of_subjects(self, slacks: Slacks) -> Slacks:
        return slacks if self.rises is None else self.rises[0](slacks) + self.rises[1]


def _rises(design: Design, bounds: int) -> tuple[Tally, Slacks]:
    """Each subject's mean hazard between its times, from each cell's; the `bounds` stay first."""
    runs, (end, begin) = design.runs, design.rows.times
    assert runs is not None and runs.function is not None
    readings, count = runs.function.readings, runs.times.shape[1]
    lines = np.array([k for k, reading in enumerate(readings) if reading.order == 0])
    order, gaps = rising_order(list(runs.times[lines]), design.entry)
    width, (line, subject) = len(lines), xp.divmod(runs.tally.target, count)
    position = np.cumsum(np.isin(np.arange(len(runs.times)), lines)) - 1
    rank = xp.argsort(order)[subject, xp.asarray(position)[line]]
    cell = runs.tally.source
    rise = runs.tally.weight * (end - begin)[cell] * xp.isin(line, lines)
    # A cumulative hazard adds to the wall that ends at its time, and takes from the next.
    wall = xp.concatenate([subject * width + rank, subject * width + (rank + 1) % width])
    rise = xp.concatenate([rise, -rise * (rank + 1 < width)])
    gaps, own = gaps.ravel(), xp.arange(bounds)
    tally = Tally(
        xp.concatenate([own, bounds + wall]),
        xp.concatenate([own, bounds + xp.tile(2 * cell + 1, 2)]),
        xp.concatenate(
            [xp.ones(bounds, rise.dtype), rise / xp.where(gaps > 0, gaps, xp.inf)[wall]]
        ),
        (bounds + gaps.size, bounds + 2 * end.size),
    )
    return tally, xp.pad(gaps == 0, (bounds, 0)).astype(rise.dtype)


def likelihood_of(design: Design, chart: Chart, limit: Limits) -> SieveLikelihood:
    return (SieveLikelihood if design.runs is None else RunLikelihood).of(design, chart, limit)
