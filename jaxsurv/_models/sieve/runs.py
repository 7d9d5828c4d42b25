"""A subject as a run of cells, whose changes in log S add up.

A cell is a stretch of time with fixed covariates, so any family can say how far log S falls in it.
The curve at a time is the sum over the cells before it, and the hazard is that of the last.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._models.changes import Changes, Covariates, periods
from jaxsurv._models.families.base import Family, Scalar
from jaxsurv._models.responses.base import Curve, Response, Row, Times
from jaxsurv._models.sieve.row import Arguments, RowFunction
from jaxsurv._models.terms.base import TIME
from jaxsurv._models.terms.predictor import Grid
from jaxsurv._numerics.arrays import is_direct, sum_by, xp
from jaxsurv._numerics.pytrees import Module

# What a cell gives. The kinds after these are the response's further parameters, in order.
FALL, HAZARD, FURTHER = range(3)
# Where an effect moves smoothly, a stretch counts as its thirds, each with the effect at a point of
# Chebyshev's rule. A rule of higher order needs a negative weight, which a fit would exploit.
_EDGES, _POINTS = np.arange(4) / 3, 0.5 + np.array([-1, 0, 1]) * 8**-0.5


class Cell(Response):
    """A cell, as a row whose log-likelihood is what the cell gives."""

    hazard: bool = eqx.field(static=True)
    columns = ()

    def times(self, row: Row) -> Times:
        return [row["time"], row["since"]]

    def loglik(self, row: Row, curve: Curve, **further: Scalar) -> Scalar:
        value = curve.log_survival[0] - curve.log_survival[1]
        if self.hazard:
            value = jnp.where(row["kind"] == HAZARD, curve.log_hazard[0], value)
        for kind, parameter in enumerate(further.values(), FURTHER):
            value = jnp.where(row["kind"] == kind, parameter, value)
        return value

    def _hazards(self) -> tuple[int, ...]:
        return (0,) * self.hazard


class Summed(Family):
    """A whole subject, whose log S and log hazard come as the baseline and its slope."""

    _eta_joins_baseline = True

    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar) -> Scalar:  # type: ignore[override]
        return baseline

    def log_hazard(self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar) -> Scalar:  # type: ignore[override]
        return slope

    def _hazard(self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar) -> Scalar:  # type: ignore[override]
        return jnp.exp(slope)


class Tally(Module):
    """A sparse matrix: each entry adds a multiple of a source to a target."""

    target: Int[Array, " entries"]
    source: Int[Array, " entries"]
    weight: Float[Array, " entries"]
    shape: tuple[int, int] = eqx.field(static=True)

    def __call__(self, values: Float[Array, "*stack sources"]) -> Float[Array, "*stack targets"]:
        lines = values.reshape(-1, self.shape[1])
        if not is_direct():
            sums = sum_by(self.target, (lines[:, self.source] * self.weight).T, self.shape[0]).T
        else:
            from scipy.sparse import coo_array

            matrix = coo_array((self.weight, (self.target, self.source)), self.shape)
            sums = xp.array([matrix @ line for line in lines])
        return sums.reshape(*values.shape[:-1], self.shape[0])

    @property
    def transposed(self) -> "Tally":
        return Tally(self.source, self.target, self.weight, self.shape[::-1])


class Runs(Module):
    """How the cells make up their subjects.

    Attributes:
        owner, period: Each cell's subject, and its period as `Changes` numbers them.
        times: Of each number that is asked of each subject.
        tally: From the cells to those numbers.
        function, seen: In a fit, the response's row function of those numbers, and its rows.
    """

    owner: Int[Array, " cells"]
    period: Int[Array, " cells"]
    times: Float[Array, "asked subjects"]
    tally: Tally
    function: RowFunction | None = None
    seen: Row | None = None

    def add_up(self, cells: Float[Array, "*stack cells"]) -> Float[Array, "*stack asked subjects"]:
        return self.tally(cells).reshape(*cells.shape[:-1], *self.times.shape)

    def arguments(self, cells: Float[Array, " cells"]) -> Arguments:
        assert self.seen is not None
        return Arguments(list(self.add_up(cells)), self.seen, [])


class Cells(NamedTuple):
    """With `window`, from when until when each one's covariates must keep a family's bound."""

    seen: Row
    covariates: Covariates
    window: tuple[Array, Array]
    runs: Runs


class _Stretches(NamedTuple):
    period: Int[Array, " n"]
    begin: Float[Array, " n"]
    end: Float[Array, " n"]

    def take(self, kept: Array) -> "_Stretches":
        return _Stretches(*(x[kept] for x in self))


def cut(
    covariates: Covariates,
    changes: Changes | None,
    grid: Grid | None,
    times: Float[Array, "asked subjects"],
    kinds: Int[np.ndarray, " asked"],
    reach: tuple[Array, Scalar] | None = None,
) -> Cells:
    """The cells that give each subject's number of each kind, at its time.

    Args:
        covariates: Each subject's first.
        changes: The later ones.
        grid: Where effects that vary with time cut every period.
        times: 0 and infinity both give a sum of nothing.
        kinds: One for each line of `times`.
        reach: For a bounded family, each subject's entry and the end of the study.
    """
    count, asked = times.shape[1], xp.where(times < xp.inf, times, 0)
    changes = changes or Changes.none()
    owners, falls = changes.owners(count), np.flatnonzero(kinds == FALL)
    whole = _Stretches(xp.arange(owners.size), *changes.spans(count))
    current = changes.in_force(asked).ravel()
    last = _Stretches(current, whole.begin[current], asked.ravel())
    if grid is not None:
        edges = xp.pad(grid.cuts, 1, constant_values=(0, np.inf))
        whole, last = _refined(whole, edges), _since_a_cut(last, edges)

    # A stretch that ends before a time counts whole. The one that holds the time counts up to it.
    counted = (whole.end < asked[falls][:, owners[whole.period]]) & (whole.begin < whole.end)
    summed, window = xp.any(counted, axis=0), (0 * asked[0, :1], 0 * asked[0, :1])
    if reach is not None:
        entry = reach[0][owners[whole.period]]
        window = xp.clip(whole.begin, entry, reach[1]), xp.clip(whole.end, entry, reach[1])
    # One that is needed only for the bound stops with the study, and one not needed at all is void.
    needed = summed | (window[0] < window[1])
    end = xp.where(summed, whole.end, xp.where(needed, window[1], 0))
    whole = _Stretches(whole.period, xp.minimum(whole.begin, end), end)
    kept = _where(needed)[0]
    whole, (line, stretch) = whole.take(kept), _where(counted[:, kept])
    target = xp.asarray(falls)[line] * count + owners[whole.period[stretch]]
    weight = counted[:, kept][line, stretch].astype(times.dtype)

    own, kind = xp.arange(times.size), xp.repeat(kinds, count)
    tally = Tally(
        xp.concatenate([own, target]),
        xp.concatenate([own, own.size + stretch]),
        xp.concatenate([xp.ones(own.size, times.dtype), weight]),
        (times.size, own.size + kept.size),
    )
    cells = _Stretches(*map(xp.concatenate, zip(last, whole, strict=True)))
    kind, walled = xp.pad(kind, (0, kept.size)), xp.arange(tally.shape[1]) >= own.size
    middle = (cells.begin + cells.end) / 2
    if grid is not None and grid.smooth:
        cells, middle, tally = _in_thirds(cells, kind == FALL, tally)
        kind, walled = xp.tile(kind, 3), xp.tile(walled, 3)

    owner, (period, begin, end) = owners[cells.period], cells
    covariates = {name: x[period] for name, x in periods(covariates, changes).items()}
    if grid is not None:
        covariates[TIME] = xp.where(kind == FALL, middle, end)
    window = 0 * end, 0 * end
    if reach is not None:
        low, high = (xp.clip(x, reach[0][owner], reach[1]) for x in (begin, end))
        window = low, xp.where(walled, high, low)
    seen = {"time": end, "since": xp.where(kind == FALL, begin, 0), "kind": kind.astype(end.dtype)}
    return Cells(seen, covariates, window, Runs(owner, period, times, tally))


def _where(needed: Bool[Array, "..."]) -> tuple[Array, ...]:
    """The places that are needed; or all, on the traced route, where shapes are fixed."""
    return tuple(map(xp.asarray, np.nonzero(needed if is_direct() else np.ones(needed.shape))))


def _refined(whole: _Stretches, edges: Array) -> _Stretches:
    begin, end = whole.begin[:, None], whole.end[:, None]
    period, piece = _where((begin < edges[1:]) & (edges[:-1] < end))
    begin = xp.maximum(whole.begin[period], edges[piece])
    return _Stretches(
        period, begin, xp.maximum(xp.minimum(whole.end[period], edges[piece + 1]), begin)
    )


def _since_a_cut(last: _Stretches, edges: Array) -> _Stretches:
    return last._replace(begin=xp.maximum(last.begin, edges[xp.searchsorted(edges[1:], last.end)]))


def _in_thirds(
    cells: _Stretches, falls: Bool[Array, " n"], tally: Tally
) -> tuple[_Stretches, Array, Tally]:
    """Three cells for each fall, and when each reads the effect. Other kinds need only the last."""

    def at(shares: np.ndarray) -> Array:
        share = xp.asarray(shares[:, None], cells.end.dtype)
        return ((1 - share) * cells.begin + share * cells.end).ravel()

    counted = (falls | (np.arange(3) == 2)[:, None])[:, tally.source]
    third, entry = _where(counted)
    source, weight = tally.source[entry], counted[third, entry] * tally.weight[entry]
    shape = tally.shape[0], 3 * falls.size
    tally = Tally(tally.target[entry], third * falls.size + source, weight, shape)
    return _Stretches(xp.tile(cells.period, 3), at(_EDGES[:-1]), at(_EDGES[1:])), at(_POINTS), tally
