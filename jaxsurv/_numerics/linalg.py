"""Inverses of symmetric matrices that may be singular or indefinite."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import lapack

from jaxsurv._numerics.arrays import is_direct, scan, stop_gradient, xp

Matrix = Float[Array, "p p"]

# An optional coordinate may at most double the variance of one that is watched.
_INFLATION = 1.0
_THIN = 4


def _in_groups(solve: Callable[[Array, Array], Array], factor: Matrix, columns: Array) -> Array:
    """Given 1,024 entries or more, OpenBLAS starts threads that spin, which on busy cores is 50
    times slower. So a middling system is solved a few columns at a time."""
    if columns.size < 1024 or len(columns) > 200:
        return solve(factor, columns)
    size, count = columns.shape
    width = 1023 // size
    groups = xp.pad(columns, ((0, 0), (0, -count % width))).reshape(size, -1, width).swapaxes(0, 1)
    solved = solve(xp.broadcast_to(factor, (len(groups), size, size)), groups)
    return solved.swapaxes(0, 1).reshape(size, -1)[:, :count]


def diagonal(matrix: Matrix) -> Float[Array, " p"]:
    """As a slice, which XLA joins to the loop that reads it. `jnp.diagonal` takes two kernels."""
    return matrix.diagonal() if is_direct() else matrix.ravel()[:: len(matrix) + 1]


def thin_product(few: Float[Array, "k n"], rows: Float[Array, "r n"]) -> Float[Array, "k r"]:
    """`few @ rows.T`. With only a few rows, XLA is ten times quicker taking one at a time."""
    if is_direct() or len(few) > _THIN:
        return few @ rows.T
    return xp.stack([rows @ each for each in few])


def add_to_diagonal(matrix: Matrix, values: Float[Array, " p"]) -> Matrix:
    if not is_direct():
        return matrix + xp.eye(len(matrix), dtype=matrix.dtype) * values
    total = np.array(matrix, order="C")
    total.ravel()[:: len(total) + 1] += values
    return xp.asarray(total)


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, from the lower triangle; NaN unless the matrix is positive definite."""
    if not is_direct():
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    factor, failed = lapack.dpotrf(matrix, lower=True)
    return factor * np.nan if failed else factor


def invert_lower(factor: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix."""
    if is_direct():
        return lapack.dtrtri(factor, lower=True)[0] if factor.size else factor
    solve = partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)
    return _in_groups(solve, factor, xp.eye(len(factor), dtype=factor.dtype))


def cholesky_solve(matrix: Matrix, columns: Float[Array, "p ..."]) -> Float[Array, "p ..."]:
    """From the lower triangle; NaN unless the matrix is positive definite."""
    factor = cholesky(matrix)
    if is_direct():
        return lapack.dpotrs(factor, columns, lower=True)[0] if columns.size else columns
    return _in_groups(lambda a, b: jax.scipy.linalg.cho_solve((a, True), b), factor, columns)


def inverse_root(
    matrix: Matrix,
    optional: Bool[Array, " p"] | None = None,
    watched: Bool[Array, " p"] | None = None,
    late: Bool[Array, " p"] | None = None,
) -> tuple[Matrix, Matrix]:
    """Invert a symmetric matrix, holding fixed the coordinates that would spoil the inverse.

    Coordinates enter one at a time (Gram-Schmidt in the matrix's inner product), ending with the
    `late` and then the `optional` ones. One that adds no positive curvature is skipped, as is an
    optional one that adds so little that the inverse would blow up at a `watched` coordinate.

    Returns:
        `root`, with `root.T @ root` the inverse on the coordinates kept and zero elsewhere; and
        `flat`, whose row `j` is the direction without curvature that coordinate `j` revealed, or
        zero. Late and optional coordinates reveal none.
    """
    size = matrix.shape[0]
    if size == 0:
        return matrix, matrix
    none, index = xp.zeros(size, bool), xp.arange(size)
    optional = none if optional is None else optional
    deferred = optional if late is None else optional | late
    watched = none if watched is None else watched & ~optional
    sizes = stop_gradient(xp.abs(diagonal(matrix)))
    unit = 1 / xp.sqrt(xp.where(sizes > 0, sizes, 1))
    tolerance = float(xp.finfo(matrix.dtype).eps) ** (2 / 3)
    turn = index + size * deferred + size * optional
    rank = xp.sum(turn < turn[:, None], axis=1)

    # Row j holds coordinate j's products with all the others, and then its own direction, each
    # less its projection on the coordinates that have entered.
    def enter(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        table, variances = state
        curvature, squares = table[j, j], table[j, size:] ** 2
        inflates = xp.any(watched & (squares > _INFLATION * curvature * variances))
        keep = (curvature > tolerance) & ~(optional[j] & inflates)
        inverse = xp.where(keep, 1 / xp.where(keep, curvature, 1), 0)
        shares = xp.where(rank > rank[j], table[:, j] * inverse, 0)
        return (_eliminate(table, shares, j), variances + squares * inverse), inverse

    table = xp.concatenate([matrix * unit * unit[:, None], xp.eye(size, dtype=matrix.dtype)], 1)
    order = xp.sum((rank == index[:, None]) * index, axis=1)
    if is_direct():
        table, variances, inverses = _enter_at_once(table, order, size - optional.sum(), tolerance)
        if len(inverses) < size:
            (table, _), rest = scan(enter, (table, variances), order[len(inverses) :])
            inverses = xp.concatenate([inverses, rest])
    else:
        (table, _), inverses = scan(enter, (table, xp.zeros_like(unit)), order)
    directions, inverses = table[:, size:], inverses[rank, None]
    root = xp.where(inverses > 0, directions * xp.sqrt(xp.where(inverses > 0, inverses, 1)), 0)
    is_flat = (inverses == 0) & ~deferred[:, None] & (xp.abs(directions) > tolerance**0.25)
    root = xp.where(xp.all(xp.isfinite(sizes)), root, xp.nan)
    return root * unit, xp.where(is_flat, directions, 0) * unit


def _enter_at_once(
    table: Array, order: Array, most: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """The table, variances and inverses when the coordinates before any skipped one have entered.

    That much of the elimination is a Cholesky factorisation, which LAPACK does far faster.
    """
    size, work = len(table), np.asarray(table)
    matrix = work[:, order][order]
    factor, failed = lapack.dpotrf(matrix[:most, :most], lower=True)
    pivots = factor.diagonal()[: failed - 1 if failed else most]
    count = np.logical_and.accumulate(pivots**2 > tolerance).sum()
    first, rest, pivots = order[:count], order[count:], pivots[:count]
    root = invert_lower(factor[:count, :count])
    across = root @ matrix[:count, count:]
    work[first[:, None], size + first] = root * pivots[:, None]
    work[rest[:, None], size + first] = -across.T @ root
    work[rest[:, None], rest] -= across.T @ across
    variances = np.bincount(first, (root**2).sum(axis=0), size)
    return xp.asarray(work), xp.asarray(variances), 1 / pivots**2


def _eliminate(table: Array, shares: Array, pivot: Array) -> Array:
    if not is_direct():
        return table - shares[:, None] * table[pivot]
    # Strata leave most shares at zero.
    rows = np.flatnonzero(shares)
    table[rows] -= shares[rows, None] * table[pivot]
    return table


def square_root(matrix: Matrix) -> Matrix:
    """`root` with `root.T @ root` equal to a positive semidefinite matrix."""
    return inverse_root(matrix)[0] @ matrix
