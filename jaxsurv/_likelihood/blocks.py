"""Ragged units, cut into blocks of a few fixed shapes, so that little is compiled.

A block holds whole clusters of units; a unit holds rows; and a row holds periods. The last two are
padded to the block's shape. On the traced route no size is known, and one block holds everything.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._likelihood.paths import Periods
from jaxsurv._models.changes import Changes, Covariates, periods
from jaxsurv._numerics.arrays import is_direct, stop_gradient, sum_by, xp
from jaxsurv._numerics.pytrees import Module

Counts = Int[np.ndarray, " groups"]

UNITS, _PERIODS = 256, 4096  # in a block, at most, unless one cluster has more
# Padding with this many periods costs about as much as compiling for another shape.
_WORTH_A_SHAPE = 50_000
_SIZES = np.unique(np.outer(2 ** np.arange(31), [1, 3]))
_NARROWEST = 4  # rows, if any unit has as many: a likelihood may pick out its first few


class Blocks(Module):
    """Blocks of one shape; or, without the leading axis, one of them.

    Attributes:
        rows: The places of each unit's rows in the data. Padding repeats the last.
        present: False for that padding, and for a unit that only fills its block.
        cluster: Of each unit, counted within its block.
        periods: How many each row is padded to.
    """

    rows: Int[Array, "*blocks units width"]
    present: Bool[Array, "*blocks units width"]
    cluster: Int[Array, "*blocks units"]
    periods: int = eqx.field(static=True)

    def by_row(self, values: Float[Array, "blocks units ..."], count: int) -> Float[Array, "n ..."]:
        """Each unit's value, in its first row."""
        rows = xp.where(self.present[..., 0], self.rows[..., 0], count).ravel()
        return sum_by(rows, values.reshape(rows.size, *values.shape[2:]), count + 1)[:count]


class Histories(Module):
    """Every row's periods, as `Changes` numbers them.

    Attributes:
        second, counts: The number of each row's second period, and how many changes it has.
        starts: Of each period.
        mean: The mean number of a row's periods. On the traced route, each has as many.
        changing: The names of the covariates that change at all.
    """

    covariates: Covariates
    second: Int[Array, " n"]
    counts: Int[Array, " n"]
    starts: Float[Array, " periods"]
    mean: int = eqx.field(static=True)
    changing: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, covariates: Covariates, changes: Changes | None, count: int) -> "Histories":
        later = changes or Changes.none()
        counts, starts = later.counts(count), later.spans(count)[0]
        second = count + xp.cumsum(counts) - counts
        sizes = second, counts, starts, starts.size // count
        return cls(periods(covariates, changes), *sizes, tuple(later.values))

    def repeated(self, times: int) -> "Histories":
        """As far as their lengths go, those of each row repeated."""
        return replace(self, counts=xp.repeat(self.counts, times))

    def of_rows(
        self, rows: Int[Array, "*rows"], width: int, names: list[str]
    ) -> tuple[Int[Array, "*rows periods"], Periods]:
        """The numbers of these rows' periods, padded with the first; and some of what they hold."""
        is_real = np.arange(width - 1) < self.counts[rows][..., None]
        later = xp.where(
            is_real, self.second[rows][..., None] + np.arange(width - 1), rows[..., None]
        )
        numbers = xp.concatenate([rows[..., None], later], axis=-1)
        places = {name: numbers if name in self.changing else rows[..., None] for name in names}
        covariates = {name: self.covariates[name][where] for name, where in places.items()}
        return numbers, Periods(xp.where(is_real, self.starts[later], xp.inf), covariates)


class Units(NamedTuple):
    """The rows in the order of their units; and where each unit begins there, and its size."""

    order: Int[Array, " n"]
    first: Int[Array, " units"]
    sizes: Int[Array, " units"]

    @classmethod
    def of(cls, labels: Array | None, real: Bool[Array, " n"], most: int | None = None) -> "Units":
        """Without labels each row is a unit. On the traced route there are the `most` possible."""
        if labels is None:
            return cls(xp.arange(real.size), xp.arange(real.size), real.astype(int))
        labels = xp.where(real, stop_gradient(labels), xp.inf)
        order = xp.argsort(labels, stable=True)
        codes = xp.cumsum(labels[order] != xp.roll(labels[order], 1))
        sizes = sum_by(codes - codes[0], real[order].astype(int), real.size)[:most]
        return cls(order, xp.cumsum(sizes) - sizes, sizes)

    def padded(self, units: Array, width: int) -> tuple[Array, Array]:
        """The rows of these units, and which of those are real."""
        sizes, places = self.sizes[units][..., None], xp.arange(width)
        first = xp.where(sizes > 0, self.first[units][..., None], 0)
        return self.order[first + xp.clip(places, 0, xp.maximum(sizes - 1, 0))], places < sizes


def in_blocks(
    units: Units,
    histories: Histories,
    *,
    width: int | None = None,
    clusters: Array | None = None,
    strata: Array | None = None,
) -> tuple[Blocks, ...]:
    """All the units, each in one block.

    Args:
        units: Of the rows.
        histories: Of the rows. On the traced route each has as many periods.
        width: The number of rows to pad each unit to, if that is fixed.
        clusters: A label for each row, if units with the same one must stay together.
        strata: A code for each row. Units are sorted by it, so that a block reads few baselines.
    """
    heads = units.padded(xp.arange(units.sizes.size), 1)[0][:, 0]
    labels = xp.arange(heads.size) if clusters is None else stop_gradient(clusters)[heads]
    if not is_direct():
        codes = (
            labels
            if clusters is None
            else xp.unique(labels, return_inverse=True, size=heads.size)[1]
        )
        rows = units.padded(xp.arange(heads.size)[None], width or 1)
        return (Blocks(*rows, codes[None], histories.mean),)
    real = np.flatnonzero(units.sizes)
    groups = np.unique(labels[real], return_inverse=True)[1]
    members, counts = real[np.argsort(groups, kind="stable")], np.bincount(groups)
    firsts = np.cumsum(counts) - counts
    longest = np.zeros(heads.size, int)
    longest[real] = np.maximum.reduceat(histories.counts[units.order], units.first[real]) + 1
    widths, lengths = (np.maximum.reduceat(x[members], firsts) for x in (units.sizes, longest))
    if width is None:
        widths = _rounded(np.maximum(widths, min(widths.max(), _NARROWEST)))
    else:
        widths = np.full_like(counts, width)
    shapes = _shapes(counts, widths, _rounded(lengths))
    codes = np.zeros(counts.size) if strata is None else np.asarray(strata)[heads[members[firsts]]]
    found = []
    for capacity, rows_each, periods_each in np.unique(shapes, axis=0):
        own = np.flatnonzero((shapes == (capacity, rows_each, periods_each)).all(axis=1))
        own = own[np.argsort(codes[own], kind="stable")]
        places, cluster, is_real = _packed(firsts[own], counts[own], capacity)
        taken, present = units.padded(members[places], rows_each)
        found.append(Blocks(taken, present & is_real[..., None], cluster, int(periods_each)))
    return tuple(found)


def _rounded(sizes: Counts) -> Counts:
    return _SIZES[np.searchsorted(_SIZES, sizes)]


def _shapes(counts: Counts, widths: Counts, lengths: Counts) -> Int[np.ndarray, "groups 3"]:
    """For each cluster, the units, rows and periods of its block."""
    kinds, kind = np.unique(np.column_stack([widths, lengths]), axis=0, return_inverse=True)
    units, shape, chosen = np.bincount(kind.ravel(), counts), None, kinds.copy()
    for k in np.argsort(-kinds.prod(axis=1), kind="stable"):
        if shape is None or (kinds[k] > shape).any():
            shape = kinds[k]
        is_worth_one = units[k] * (shape.prod() - kinds[k].prod()) > _WORTH_A_SHAPE
        shape = chosen[k] = kinds[k] if is_worth_one else shape
    chosen = chosen[kind.ravel()]
    usual = np.clip(_PERIODS // chosen.prod(axis=1), 1, UNITS)
    capacity = usual * 4 ** np.ceil(np.log2(np.maximum(counts / usual, 1)) / 2).astype(int)
    if counts.sum() * capacity.max() / capacity.min() < _WORTH_A_SHAPE:
        capacity = np.full_like(capacity, capacity.max()) if len(kinds) == 1 else capacity
    return np.column_stack([capacity, chosen])


def _packed(firsts: Counts, counts: Counts, capacity: int) -> tuple[Array, Array, Array]:
    """For each slot of each block: its unit's place, its cluster, and whether it is real."""
    ends, cuts = np.cumsum(counts), [0]
    starts = ends - counts
    while cuts[-1] < counts.size:
        cuts.append(int(np.searchsorted(ends, starts[cuts[-1]] + capacity, "right")))
    begin, end = starts[cuts[:-1], None], ends[np.subtract(cuts[1:], 1), None]
    slots = np.minimum(begin + np.arange(capacity), end - 1)
    group = np.searchsorted(ends, slots, "right")
    is_real = begin + np.arange(capacity) < end
    return firsts[group] + slots - starts[group], group - group[:, :1], is_real  # type: ignore[return-value]
