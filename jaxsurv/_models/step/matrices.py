"""The information in the blocks' levels: a dense matrix if they are few, and the rows if not.

Only a row's two ends couple two levels. For exact times these are neighbours, so a large support
has a matrix that is nearly tridiagonal. Both forms hold the part beyond the three diagonals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._models.step.indexing import following, positions, sum_at, take
from jaxsurv._numerics.linalg import cholesky_solve
from jaxsurv._numerics.pytrees import Module

Vector = Float[Array, " blocks"]
Columns = Float[Array, "blocks k"]

_MOST_GRADIENT_STEPS = 1000
# OpenBLAS gives larger jobs to threads that spin, which is 50 times slower on busy cores.
_LARGEST_FACTORED = 127


def _tridiagonal_solve(diagonal: Vector, below: Vector, columns: Columns) -> Columns:
    """`below[k]` couples `k - 1` and `k`."""
    return jax.lax.linalg.tridiagonal_solve(below, diagonal, following(below), columns)


class Dense(Module):
    far: Float[Array, "blocks blocks"]

    @classmethod
    def of(cls, ends: Int[Array, "2 n"], coupling: Array, free: Array) -> tuple["Dense", Vector]:
        """The matrix, and the couplings of neighbours, which it leaves out."""
        size = free.size
        lower = sum_at(ends[1] * size + ends[0], coupling, size * size)
        below = jnp.pad(lower[size :: size + 1], (1, 0))
        lower = lower.reshape(size, size)
        kept = free & free[:, None] & (jnp.abs(_offsets(size)) > 1)
        return cls(jnp.where(kept, lower + lower.T, 0)), below

    def solve(self, diagonal: Vector, below: Vector, columns: Columns) -> Columns:
        if diagonal.size > _LARGEST_FACTORED and jax.default_backend() == "cpu":
            return _conjugate_gradients(lambda x: self.far @ x, diagonal, below, columns)
        offsets = _offsets(diagonal.size)
        beside = jnp.where(offsets == 1, below[:, None], self.far)
        return cholesky_solve(jnp.where(offsets == 0, diagonal[:, None], beside), columns)


class Sparse(Module):
    ends: Int[Array, "2 n"]
    coupling: Float[Array, " n"]

    @classmethod
    def of(cls, ends: Int[Array, "2 n"], coupling: Array, free: Array) -> tuple["Sparse", Vector]:
        near = ends[1] == ends[0] + 1
        below = sum_at(ends[1], jnp.where(near, coupling, 0), free.size)
        return cls(ends, jnp.where(~near & take(free, ends[0]), coupling, 0)), below

    def solve(self, diagonal: Vector, below: Vector, columns: Columns) -> Columns:
        def far(x: Columns) -> Columns:
            return sum_at(self.ends, self.coupling[:, None] * take(x, self.ends[::-1]), len(x))

        return _conjugate_gradients(far, diagonal, below, columns)


def _offsets(size: int) -> Array:
    return positions(size)[:, None] - positions(size)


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
    eps = jnp.finfo(diagonal.dtype).eps

    def multiply(x: Columns) -> Columns:
        near = jnp.pad(below[1:, None] * x[:-1], ((1, 0), (0, 0)))
        near += jnp.pad(below[1:, None] * x[1:], ((0, 1), (0, 0)))
        return diagonal[:, None] * x + near + far(x)

    def advance(last: _Iterate) -> _Iterate:
        smoothed = _tridiagonal_solve(diagonal, below, last.residual)
        size = jnp.sum(last.residual * smoothed, axis=0)
        # The first residual may be mostly the pull of stiff springs, so the second sets the scale.
        enough = jnp.where(last.steps == 1, jnp.maximum(last.enough, eps**0.6 * size), last.enough)
        enough = jnp.where(last.steps == 0, eps**1.2 * size, enough)
        moving = size > enough
        memory = jnp.where(moving & (last.steps > 0), size / last.size, 0)
        direction = smoothed + memory * last.direction
        product = multiply(direction)
        curvature = jnp.sum(direction * product, axis=0)
        length = jnp.where(moving, jnp.where(curvature > 0, size / curvature, jnp.nan), 0)
        x, residual = last.x + length * direction, last.residual - length * product
        return _Iterate(last.steps + 1, x, residual, direction, size, enough)

    def unsettled(last: _Iterate) -> Bool[Array, ""]:
        return jnp.any(last.size > last.enough) & (last.steps < _MOST_GRADIENT_STEPS)

    zeros = jnp.zeros_like(columns)
    first = _Iterate(jnp.int32(0), zeros, columns, zeros, zeros[0] + 1, zeros[0])
    x = jax.lax.while_loop(unsettled, advance, first).x
    # With no positive entry off its diagonal, a matrix is definite if this has a positive solution.
    probe = _tridiagonal_solve(diagonal, below, jnp.ones_like(columns[:, :1]))
    return jnp.where(jnp.all(probe > 0), x, jnp.nan)
