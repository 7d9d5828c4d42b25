"""The derivatives of one number for each row, and the products that Newton's method needs."""

import functools
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsurv._engine.chart import Point
from jaxsurv._numerics.arrays import is_direct, sum_by, xp
from jaxsurv._numerics.fusion import computed_once
from jaxsurv._numerics.pytrees import Module

PerRow = Float[Array, " n"]
Matrix = Float[Array, "p p"]

_FEW_GROUPS = 6  # up to which a pass over all rows for each group is quicker than indexing
_CACHED_VALUES = 2**15  # of each array in a product, so that all stay in the processor's cache


class Groups(Module):
    """Rows in groups, each of which reads its own few coordinates, as strata do.

    Attributes:
        code: Each row's group.
        places: For each group, the coordinate that each line of a Jacobian's matrix stands for.
    """

    code: Int[Array, " n"]
    places: Int[Array, "groups q"]
    size: int = eqx.field(static=True)  # the number of coordinates

    def members(self) -> Iterator[tuple[Array, np.ndarray]]:
        order = np.argsort(np.asarray(self.code, np.int16), kind="stable")
        ends = np.cumsum(np.bincount(self.code, minlength=len(self.places)))
        return zip(self.places, np.split(order, ends[:-1]), strict=True)


class Jacobian(Module):
    """With `groups`, only the entries that can differ from zero are held."""

    matrix: Float[Array, "q n"]
    # XLA multiplies a third faster with one factor in each layout.
    transposed: Float[Array, "n q"] | None
    groups: Groups | None

    @classmethod
    def of(cls, matrix: Float[Array, "q n"], groups: Groups | None = None) -> "Jacobian":
        if is_direct():
            return cls(matrix, None, groups)
        matrix = cls(matrix, None, groups).dense
        return cls(matrix, jax.lax.optimization_barrier(matrix.T), None)

    @property
    def dense(self) -> Float[Array, "p n"]:
        if (groups := self.groups) is None:
            return self.matrix
        if is_direct():
            if len(groups.places) <= _FEW_GROUPS:
                whole = np.zeros((groups.size, len(groups.code)))
                for group, places in enumerate(np.asarray(groups.places)):
                    whole[places] += self.matrix * (groups.code == group)
                return xp.asarray(whole)
            rows = np.zeros((len(groups.code), groups.size))
            np.put_along_axis(rows, np.asarray(groups.places[groups.code]), self.matrix.T, axis=1)
            return xp.asarray(rows.T)
        lines = xp.arange(groups.size)[:, None] == groups.places[:, None, :]
        line, read = xp.argmax(lines, axis=-1).T, xp.any(lines, axis=-1).T
        entries = xp.take_along_axis(self.matrix, line[:, groups.code], axis=0)
        return xp.where(read[:, groups.code], entries, 0)

    def along(self, move: Point) -> PerRow:
        """`J move`."""
        if self.groups is None:
            return move @ self.matrix
        own, code = move[self.groups.places], self.groups.code
        if len(own) <= _FEW_GROUPS:
            return xp.take_along_axis(own @ self.matrix, code[None], axis=0)[0]
        return xp.sum(own.T[:, code] * self.matrix, axis=0)

    def pull(self, values: PerRow) -> Point:
        """`J' values`."""
        if (groups := self.groups) is None:
            return self.matrix @ values
        if (count := len(groups.places)) <= _FEW_GROUPS:
            sums = xp.where(groups.code == np.arange(count)[:, None], values, 0) @ self.matrix.T
        else:
            sums = sum_by(groups.code, (self.matrix * values).T, count)
        return sum_by(groups.places.ravel(), sums.ravel(), groups.size)

    def gram(self, weights: PerRow) -> Matrix:
        """`J' diag(weights) J`."""
        return _products([self], [[weights]])

    def squared_lengths(self, metric: Point) -> PerRow:
        return Jacobian(self.matrix**2, None, self.groups).along(metric)


def in_both_layouts(tree: PyTree) -> PyTree:
    """With the direct route's Jacobians as the traced one holds them, ready for many refits."""

    def laid_out(node: object) -> object:
        if isinstance(node, Jacobian) and node.transposed is None and node.groups is None:
            return Jacobian(node.matrix, node.matrix.T.copy(), None)
        return node

    return jax.tree.map(laid_out, tree, is_leaf=lambda node: isinstance(node, Jacobian))


def chain_rule(
    jacobians: Sequence[Jacobian], slopes: Sequence[PerRow], curvatures: Sequence[Sequence[PerRow]]
) -> tuple[Point, Matrix]:
    """The gradient and `J'WJ` of a sum over rows, from the rows' derivatives in a few numbers.

    `curvatures[k]` holds the second derivatives in number `k` and each one up to it.
    """
    gradient = sum(j.pull(slope) for j, slope in zip(jacobians, slopes, strict=True))
    half = _products(jacobians, [[*across, own / 2] for *across, own in curvatures])
    return xp.asarray(gradient), half + half.T


def _products(jacobians: Sequence[Jacobian], weights: Sequence[Sequence[PerRow]]) -> Matrix:
    """The sum of `J[j]' diag(weights[k][j]) J[k]`."""
    if not is_direct():
        left = [j.dense for j in jacobians]
        right = [j.dense.T if j.transposed is None else j.transposed for j in jacobians]
        weights = [list(map(computed_once, each)) for each in weights]
        terms = (sum(map(xp.multiply, w, left)) @ x for w, x in zip(weights, right, strict=True))
        return sum(terms, next(terms))

    # A table seldom has every kind of row, so many pairs of inputs have no weight at all.
    pairs = [[(j, w) for j, w in enumerate(each) if np.any(w)] for each in weights]

    def over(rows: slice | np.ndarray) -> Array:
        parts = [j.matrix[:, rows] for j in jacobians]
        terms = (
            functools.reduce(xp.add, (w[rows] * parts[j] for j, w in each)) @ part.T
            for each, part in zip(pairs, parts, strict=True)
            if each
        )
        return sum(terms, xp.zeros(()))

    lines, count = jacobians[0].matrix.shape
    step = max(_CACHED_VALUES // max(lines, 1), 1024)
    if (groups := jacobians[0].groups) is None:
        blocks = (over(slice(start, start + step)) for start in range(0, count, step))
        return sum(blocks, xp.zeros((lines, lines)))
    matrix = np.zeros((groups.size, groups.size))
    for places, rows in groups.members():
        for start in range(0, len(rows), step):
            matrix[np.ix_(places, places)] += over(rows[start : start + step])
    return xp.asarray(matrix)
