"""The information in the blocks' levels: a dense matrix if they are few, and the rows if not.

Only a row's two ends couple two levels. For exact times these are neighbours, so a large support
has a matrix that is nearly tridiagonal. Both forms hold the part beyond the three diagonals.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.lax.linalg import tridiagonal_solve
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse
from scipy.linalg import lapack

from jaxsurv._numerics.arrays import is_direct, while_loop, xp
from jaxsurv._numerics.indexing import following, positions, previous, sum_at, take
from jaxsurv._numerics.linalg import cholesky_solve
from jaxsurv._numerics.pytrees import Module

Vector = Float[Array, " blocks"]
Columns = Float[Array, "blocks k"]

_MOST_GRADIENT_STEPS = 1000
# OpenBLAS gives larger jobs to threads that spin, which is 50 times slower on busy cores.
_LARGEST_FACTORED = 127


def _tridiagonal_solve(diagonal: Vector, below: Vector, columns: Columns) -> Columns:
    """`below[k]` couples `k - 1` and `k`."""
    if is_direct():
        *_, solved, failed = lapack.dptsv(diagonal, below[1:], columns)
        return solved * xp.nan if failed else solved
    operands = below, diagonal, following(below), columns
    return jax.lax.platform_dependent(*operands, cpu=tridiagonal_solve, default=_each_column)


def _each_column(below: Vector, diagonal: Vector, above: Vector, columns: Columns) -> Columns:
    """On a GPU, jaxlib solves a batch at once only if each system has one column.

    Otherwise it loops over the lanes of a `vmap`. So each column becomes a system of its own.
    """
    below, diagonal, above = (xp.broadcast_to(x, columns.T.shape) for x in (below, diagonal, above))
    return tridiagonal_solve(below, diagonal, above, columns.T[..., None])[..., 0].T


class Dense(Module):
    far: Float[Array, "blocks blocks"]

    @classmethod
    def of(cls, ends: Int[Array, "2 n"], coupling: Array, free: Array) -> tuple["Dense", Vector]:
        """The matrix, and the couplings of neighbours, which it leaves out."""
        size = free.size
        lower = sum_at(ends[1] * size + ends[0], coupling, size * size)
        below = previous(xp.append(lower[size :: size + 1], 0))
        lower = lower.reshape(size, size)
        kept = free & free[:, None] & _bands(size)[2]
        return cls(xp.where(kept, lower + lower.T, 0)), below

    def solve(self, diagonal: Vector, below: Vector, columns: Columns) -> Columns:
        if diagonal.size > _LARGEST_FACTORED and jax.default_backend() == "cpu":
            return _conjugate_gradients(lambda x: self.far @ x, diagonal, below, columns)
        on, under, _ = _bands(diagonal.size)
        beside = xp.where(under, below[:, None], self.far)
        return cholesky_solve(xp.where(on, diagonal[:, None], beside), columns)


class Sparse(Module):
    ends: Int[Array, "2 n"]
    coupling: Float[Array, " n"]

    @classmethod
    def of(cls, ends: Int[Array, "2 n"], coupling: Array, free: Array) -> tuple["Sparse", Vector]:
        near = ends[1] == ends[0] + 1
        below = sum_at(ends[1], xp.where(near, coupling, 0), free.size)
        return cls(ends, xp.where(~near & take(free, ends[0]), coupling, 0)), below

    def solve(self, diagonal: Vector, below: Vector, columns: Columns) -> Columns:
        if is_direct():
            kept, shape = xp.flatnonzero(self.coupling), (diagonal.size,) * 2
            half = sparse.csr_array((self.coupling[kept], tuple(self.ends[:, kept])), shape)
            return _conjugate_gradients((half + half.T).dot, diagonal, below, columns)

        def far(x: Columns) -> Columns:
            return sum_at(self.ends, self.coupling[:, None] * take(x, self.ends[::-1]), len(x))

        return _conjugate_gradients(far, diagonal, below, columns)


def _bands(size: int) -> tuple[Array, Array, Array]:
    """Which entries are on the diagonal, just below it, and beyond the three."""
    kept = is_direct() and size <= _LARGEST_FACTORED
    return _kept_bands(size) if kept else _kept_bands.__wrapped__(size)


@functools.cache
def _kept_bands(size: int) -> tuple[Array, Array, Array]:
    offsets = positions(size)[:, None] - positions(size)
    return offsets == 0, offsets == 1, xp.abs(offsets) > 1


class _Iterate(NamedTuple):
    steps: Array
    x: Columns
    residual: Columns
    direction: Columns
    size: Float[Array, " k"]  # of each residual, squared
    enough: Float[Array, " k"]


def _conjugate_gradients(
    far: Callable[[Columns], Columns], diagonal: Vector, below: Vector, columns: Columns
) -> Columns:
    """Preconditioned by the three diagonals. NaN unless the matrix is positive definite."""
    eps = xp.finfo(diagonal.dtype).eps

    def multiply(x: Columns) -> Columns:
        edge = xp.zeros_like(x[:1])
        near = xp.concatenate([edge, below[1:, None] * x[:-1]])
        near += xp.concatenate([below[1:, None] * x[1:], edge])
        return diagonal[:, None] * x + near + far(x)

    def advance(last: _Iterate) -> _Iterate:
        smoothed = _tridiagonal_solve(diagonal, below, last.residual)
        size = xp.sum(last.residual * smoothed, axis=0)
        # The first residual may be mostly the pull of stiff springs, so the second sets the scale.
        enough = xp.where(last.steps == 1, xp.maximum(last.enough, eps**0.6 * size), last.enough)
        enough = xp.where(last.steps == 0, eps**1.2 * size, enough)
        moving = size > enough
        memory = xp.where(moving & (last.steps > 0), size / last.size, 0)
        direction = smoothed + memory * last.direction
        product = multiply(direction)
        curvature = xp.sum(direction * product, axis=0)
        length = xp.where(moving, xp.where(curvature > 0, size / curvature, xp.nan), 0)
        x, residual = last.x + length * direction, last.residual - length * product
        return _Iterate(last.steps + 1, x, residual, direction, size, enough)

    def unsettled(last: _Iterate) -> Bool[Array, ""]:
        return xp.any(last.size > last.enough) & (last.steps < _MOST_GRADIENT_STEPS)

    zeros = xp.zeros_like(columns)
    first = _Iterate(xp.int32(0), zeros, columns, zeros, zeros[0] + 1, zeros[0])
    x = while_loop(unsettled, advance, first).x
    # With no positive entry off its diagonal, a matrix is definite if this has a positive solution.
    probe = _tridiagonal_solve(diagonal, below, xp.ones_like(columns[:, :1]))
    return xp.where(xp.all(probe > 0), x, xp.nan)
