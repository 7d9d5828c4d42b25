"""The likelihood of clusters that share a frailty: each is a sum over nodes of the frailty.

The nodes of a cluster are evenly spaced over the range that holds its posterior. For such smooth
integrands the trapezoid rule's error is squared as the spacing halves (Trefethen and Weideman,
2014), so the gap between the sums of the odd and the even nodes measures it at no cost.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._engine.chart import Point
from jaxsurv._engine.functions import weigh
from jaxsurv._engine.jacobians import Jacobian, Matrix, PerRow
from jaxsurv._engine.newton import Result
from jaxsurv._engine.nodes import ByUnit, Posterior, Segments, judged, possible
from jaxsurv._models.frailty import VARIANCE
from jaxsurv._models.sieve.likelihood import Derivatives, Linearized, SieveLikelihood
from jaxsurv._models.sieve.row import Arguments, Node, RowFunction
from jaxsurv._numerics.arrays import is_direct, stop_gradient, sum_by, while_loop, xp
from jaxsurv._numerics.linalg import inverse_root

Grid = Float[Array, "units nodes"]

_BLOCK = 2048  # rows whose nodes are held at one time, on the direct route
_SCANNED, _SCANS = 17, 12  # nodes in a search for the posterior's range, and the most searches
_REACH = 8.0  # of the first search
_DEPTH, _SHALLOW = 20.0, 16.0  # falls in the log posterior: where a range ends, and may end
_FEWEST, _MOST = 24, 600
_GAP = 1e-3  # between the odd and the even nodes; the error is about its square


class _Sum(NamedTuple):
    """The nodes of some clusters, and what they add up to."""

    z: Grid
    posterior: Posterior
    derivatives: tuple[list[Array], list[list[Array]]]  # by row and node, if they were asked for

    @property
    def shares(self) -> Grid:
        return self.posterior.shares.reshape(self.z.shape)

    @property
    def gaps(self) -> ByUnit:
        return xp.abs(self.shares @ (-1) ** np.arange(self.z.shape[1]))


class _Clusters(NamedTuple):
    """Whole clusters, with the log-likelihood of their rows or only that of their selection."""

    function: RowFunction
    where: Int[Array, " rows"] | slice
    arguments: Arguments
    members: Segments
    counts: PerRow
    portions: PerRow  # one over the weight of the row's cluster
    selection: bool

    @property
    def sign(self) -> int:
        return -1 if self.selection else 1

    def integral(self, points: int, derivatives: bool) -> _Sum:
        """With `points` nodes, or on the direct route as many more as are needed."""
        low, high = stop_gradient(self)._range()
        while True:
            found = self._summed(_between(low, high, points), derivatives)
            if not is_direct() or not (gap := found.gaps.max()) > _GAP or points >= _MOST:
                return found
            growth = np.clip(np.log(_GAP / 4) / np.log(min(float(gap) / 2, 0.5)), 1.2, 3)
            points = min(math.ceil(points * growth), _MOST)

    def _summed(self, z: Grid, derivatives: bool) -> _Sum:
        rows, shape = self._at(z), (len(self.counts), z.shape[1])
        if derivatives:
            found = self.function.second_order(rows, xp.ones_like(rows.inputs[0]))
            values, slopes, curvatures = jax.tree.map(lambda x: x.reshape(shape), found)
        else:
            values, slopes, curvatures = self.function.values(rows), [], []
        terms = self._terms(values, z) + xp.log((z[:, 1:2] - z[:, :1]) / math.sqrt(2 * math.pi))
        units = Segments(xp.repeat(xp.arange(len(z)), z.shape[1]), len(z))
        return _Sum(z, Posterior.of(terms.ravel(), units), (slopes, curvatures))

    def _at(self, z: Grid) -> Arguments:
        rows, portions = jax.tree.map(
            lambda x: xp.repeat(x, z.shape[1]), (self.arguments, self.portions)
        )
        return rows._replace(node=Node(z[self.members.code].ravel(), portions, self.selection))

    def _terms(self, values: Array, z: Grid) -> Grid:
        values = weigh(values.reshape(-1, z.shape[1]), self.counts[:, None])
        return self.members.sum(values) - z**2 / 2

    def _range(self) -> tuple[ByUnit, ByUnit]:
        """Zooms in on each posterior, or out. It need have no single peak and no derivative."""

        def scan(state: tuple) -> tuple[ByUnit, ByUnit, Bool[Array, " units"], Array]:
            low, high, done, count = state
            z, width = _between(low, high, _SCANNED), high - low
            terms = possible(self._terms(self.function.values(self._at(z)), z))
            fall = xp.max(terms, axis=1, keepdims=True) - terms
            before, after = (xp.argmax(x < _DEPTH, axis=1) for x in (fall, fall[:, ::-1]))
            below, above = fall[:, 0] < _SHALLOW, fall[:, -1] < _SHALLOW
            step = width / (_SCANNED - 1)
            lower = low + xp.where(below, -width, step * xp.maximum(before - 1, 0))
            upper = high - xp.where(above, -width, step * xp.maximum(after - 1, 0))
            settled = ~below & ~above & (upper - lower >= width / 2)
            return (
                xp.where(done, low, lower),
                xp.where(done, high, upper),
                done | settled,
                count + 1,
            )

        reach = xp.full(self.members.size, _REACH, self.counts.dtype)
        first = -reach, reach, reach < 0, xp.int32(0)
        return while_loop(lambda state: ~xp.all(state[2]) & (state[3] < _SCANS), scan, first)[:2]


def _between(low: ByUnit, high: ByUnit, points: int) -> Grid:
    # Exactly symmetric if the range is: at a variance near 0, the derivatives rest on that.
    offsets = xp.asarray((np.arange(points) - (points - 1) / 2) / (points - 1), low.dtype)
    return (low + high)[:, None] / 2 + (high - low)[:, None] * offsets


class SharedLikelihood(SieveLikelihood):
    """`log E[prod L_i(frailty)] - log E[prod P(row i is sampled | frailty)]` for each cluster.

    The second term conditions on late entry (van den Berg and Drepper, 2016). A cluster's value and
    score are shared among its rows, so that weights that scale whole clusters resample it.

    Attributes:
        counts: The rows' frequencies within their clusters.
        points: The number of nodes on the traced route.
    """

    clusters: Int[Array, " n"]
    counts: PerRow
    size: int = eqx.field(static=True)
    points: int = eqx.field(static=True)

    @classmethod
    def over(
        cls, plain: SieveLikelihood, labels: PerRow, counts: PerRow, points: int
    ) -> "SharedLikelihood":
        if plain.design.runs is not None:
            raise ValueError(
                "A frailty takes no covariates or effects that change over time. Take it "
                "out, and allow for the clusters with cluster=."
            )
        padded = {} if is_direct() else {"size": labels.size}
        distinct, codes = xp.unique(stop_gradient(labels), return_inverse=True, **padded)  # type: ignore[arg-type]
        return plain.extended(cls, clusters=codes, counts=counts, size=len(distinct), points=points)

    @property
    def units(self) -> Int[Array, " n"]:
        return self.clusters

    def rows(self, point: Point) -> PerRow:
        sums = self.sums(self.linearized(point, derivatives=False))
        each = [(b.where, b.sign * found.posterior.loglik[b.members.code]) for b, found in sums]
        return self._gathered(each) * self._portions()

    def scores_at(self, at: Linearized) -> Float[Array, "n p"]:
        totals = sum_by(self.clusters, super().scores_at(at) * self.counts[:, None], self.size)
        return totals[self.clusters] * self._portions()[:, None]

    def differentiated(self, at: Linearized, weights: PerRow) -> Derivatives:
        value, spread, means = xp.zeros(()), xp.zeros(()), []
        for block, found in self.sums(at, derivatives=True):
            members, shares = block.members, found.shares[block.members.code]
            multiples = block.sign * members.sum(weights[block.where] * block.portions)
            value += xp.sum(weigh(found.posterior.loglik, multiples))
            slopes, curvatures = jax.tree.map(
                lambda x, read=shares > 0: xp.where(read, x, 0), found.derivatives
            )
            lines = xp.stack([_block_of(j, block.where).T for j in at.jacobians], axis=1)
            scores = members.sum(xp.stack(slopes, axis=-1) @ (lines * block.counts[:, None, None]))
            spread = spread + found.posterior.spread(
                scores.reshape(-1, scores.shape[-1]), multiples
            )
            pulls = shares * (multiples[members.code] * block.counts)[:, None]
            leaves, structure = jax.tree.flatten((slopes, curvatures))
            means.append((block.where, xp.stack([xp.sum(x * pulls, axis=1) for x in leaves], 1)))
        slopes, curvatures = jax.tree.unflatten(structure, list(self._gathered(means).T))
        return Derivatives(value, slopes, curvatures, spread)

    def checked(self, result: Result) -> Result:
        constant, point = stop_gradient((self, result.point))
        sums = constant.sums(constant.linearized(point, derivatives=False))
        error = xp.sum(xp.array([xp.sum(found.gaps**2) for _, found in sums]))
        return judged(result, error)._replace(hessian=self._steep_at_zero(result))

    def _steep_at_zero(self, result: Result) -> Matrix | None:
        """At a variance of 0 the log-likelihood may fall with no curvature to give an interval.

        With a slope of `g` it has fallen by 2 at `2 / g`, so the standard error is at most `1 / g`.
        """
        if (hessian := result.hessian) is None:
            return None
        own = self.chart.select([VARIANCE.name])
        slope = result.multipliers[np.argmax(own[self.bounded()[0]])]
        rest = xp.where(own | own[:, None], 0, hessian)
        root = inverse_root(rest, self.chart.on_bound(result.point))[0]
        column = hessian[np.argmax(own)]
        curvature = column[np.argmax(own)] - xp.sum((root @ column) ** 2)
        lacking = xp.maximum(xp.sum(self.counts) * slope**2 - curvature, 0)
        return hessian + xp.diag(own * self.chart.on_bound(result.point) * lacking)

    def sums(
        self, at: Linearized, *, derivatives: bool = False, fewest: int = _FEWEST
    ) -> Iterator[tuple[_Clusters, _Sum]]:
        function, portions = self.design.function, self._portions()
        for where, members in self._blocks():
            own = jax.tree.map(lambda x, rows=where: x[rows], (at.arguments, self.counts, portions))
            for selection in (False, True)[: 1 + function.response._selects]:
                block = _Clusters(function, where, own[0], members, own[1], own[2], selection)
                yield block, block.integral(fewest if is_direct() else self.points, derivatives)

    def _slopes(self, at: Linearized) -> list[PerRow]:
        slopes = self.differentiated(at, self.counts).slopes
        return [x / xp.where(self.counts > 0, self.counts, 1) for x in slopes]

    def _gathered(self, parts: list[tuple[Array | slice, Array]]) -> Array:
        """Each row's sum of what the blocks give it."""
        if not is_direct():
            return xp.sum(xp.stack([values for _, values in parts]), axis=0)
        rows, values = map(np.concatenate, zip(*parts, strict=True))
        return sum_by(xp.asarray(rows), xp.asarray(values), self.counts.size)

    def _portions(self) -> PerRow:
        totals = sum_by(self.clusters, self.counts, self.size)
        return 1 / xp.where(totals > 0, totals, 1)[self.clusters]

    def _blocks(self) -> Iterator[tuple[Array | slice, Segments]]:
        if not is_direct():
            yield slice(None), Segments(self.clusters, self.size)
            return
        order = xp.argsort(self.clusters, stable=True)
        codes = self.clusters[order]
        for rows in np.split(order, np.unique(np.searchsorted(codes, codes[::_BLOCK]))[1:]):
            own = self.clusters[rows] - self.clusters[rows[0]]
            yield xp.asarray(rows), Segments(own, int(own[-1]) + 1)


def _block_of(jacobian: Jacobian, rows: Array | slice) -> Float[Array, "p rows"]:
    groups = jacobian.groups and replace(jacobian.groups, code=jacobian.groups.code[rows])
    return Jacobian(jacobian.matrix[:, rows], None, groups).dense
