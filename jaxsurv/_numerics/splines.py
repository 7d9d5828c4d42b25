"""B-splines on knots that may be traced, continued as straight lines beyond the outer knots."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsurv._numerics.arrays import (
    is_direct,
    xp,
)
from jaxsurv._numerics.linalg import cholesky, invert_lower, thin_product
from jaxsurv._numerics.pytrees import Module

Knots = Float[Array, " knots"]


def _clamp(knots: Knots, degree: int) -> Array:
    return knots[np.clip(np.arange(-degree, knots.size + degree), 0, knots.size - 1)]


def _inside(x: Array, knots: Knots) -> Array:
    # Unlike `clip`, this has slope 1 on the outer knots themselves.
    return xp.where(x < knots[0], knots[0], xp.where(x > knots[-1], knots[-1], x))


def _basis(x: Float[Array, " n"], knots: Knots, degree: int) -> Float[Array, "df n"]:
    """The Cox-de Boor recursion, for points within the knots. A piece is (a, b].

    Each function has its own triangle of terms, so that the whole is one elementwise loop.
    """
    if is_direct():
        return _basis_by_pieces(x, knots, degree)
    if knots.size == 2:
        return _bernstein((x - knots[0]) / (knots[1] - knots[0]), degree)
    size, t = knots.size + degree - 1, _clamp(knots, degree)[:, None]
    edges = xp.pad(knots[1:-1], degree + 1, constant_values=(-np.inf, np.inf))[:, None]
    after = [x > edges[j : j + size] for j in range(degree + 2)]
    terms = [(a & ~b).astype(x.dtype) for a, b in itertools.pairwise(after)]
    for d in range(1, degree + 1):
        width = t[d:] - t[:-d]
        slope = 1 / xp.where(width > 0, width, 1)  # over no width, the term is zero anyway
        rising = [(x - t[j : j + size]) * slope[j : j + size] * b for j, b in enumerate(terms)]
        terms = [rising[j] + (terms[j + 1] - rising[j + 1]) for j in range(len(terms) - 1)]
    return terms[0]


def _bernstein(share: Float[Array, " n"], degree: int) -> Float[Array, "df n"]:
    """What the recursion comes to on a single piece, with a quarter of the arithmetic."""
    place = xp.arange(degree + 1, dtype=share.dtype)[:, None]
    # The binomial coefficient is built up beside the powers.
    factors = (
        xp.where(place > k, (degree - k) / (k + 1) * share, 1 - share) for k in range(degree)
    )
    return functools.reduce(xp.multiply, factors) if degree else xp.ones_like(share)[None]


def _basis_by_pieces(x: Float[Array, " n"], knots: Knots, degree: int) -> Float[Array, "df n"]:
    """The same, from the `degree + 1` functions that are not zero at each point.

    NumPy stores every intermediate array, so there indexing is far cheaper than the full triangle.
    """
    piece, t = np.searchsorted(knots[1:-1], x), _clamp(knots, degree)
    after = [x - t[piece + degree - j] for j in range(degree)]
    before = [t[piece + degree + 1 + j] - x for j in range(degree)]
    terms = [1 + 0 * x]
    for d in range(degree):
        shares = [term / (before[j] + after[d - j]) for j, term in enumerate(terms)]
        rising: list = [0, *(after[d - j] * share for j, share in enumerate(shares))]
        terms = [before[j] * share + rising[j] for j, share in enumerate(shares)] + rising[-1:]
    basis, places = np.zeros((knots.size + degree - 1, x.size)), piece * x.size + np.arange(x.size)
    for j, term in enumerate(terms):
        basis.ravel()[places + j * x.size] = term
    return xp.asarray(basis)


def derivative_matrix(knots: Knots, degree: int) -> Float[Array, "df-1 df"]:
    """Takes a spline's coefficients to those of its derivative, a spline of one degree less."""
    t = _clamp(knots, degree - 1)
    differences = np.diff(np.eye(knots.size + degree - 1, dtype=knots.dtype), axis=0)
    return degree / (t[degree:] - t[:-degree])[:, None] * differences


def greville(knots: Knots, degree: int) -> Float[Array, " df"]:
    """The coefficients of the spline that equals its argument."""
    t = _clamp(knots, degree - 1)
    return t[np.arange(t.size - degree + 1)[:, None] + np.arange(degree)].mean(axis=1)


def _with_tails(x: Float[Array, " n"], knots: Knots, degree: int) -> Float[Array, "df n"]:
    inside, slopes = _inside(x, knots), derivative_matrix(knots, degree)
    tail = xp.where(x < knots[0], slopes[0, :, None], slopes[-1, :, None]) * (x - inside)
    return _basis(inside, knots, degree) + tail


def spline(
    coefficients: Float[Array, "*stack df"],
    x: Float[Array, " n"],
    knots: Knots,
    degree: int,
    order: int = 0,
) -> Float[Array, "*stack n"]:
    """A spline or a derivative of it, for one set of coefficients or for a stack of them."""
    if order == 0:
        return coefficients @ _with_tails(x, knots, degree)
    if order > degree:
        return xp.zeros((*coefficients.shape[:-1], x.size), x.dtype)
    for k in range(order):
        coefficients = coefficients @ derivative_matrix(knots, degree - k).T
    inside = _inside(x, knots)
    values = coefficients @ _basis(inside, knots, degree - order)
    return values if order == 1 else xp.where(x == inside, values, 0)


def slope_sums(
    x: Float[Array, " n"], knots: Knots, degree: int, weights: Float[Array, "k n"]
) -> Float[Array, "k df"]:
    """The B-splines' slopes at `x`, summed with each of a few sets of weights."""
    basis = _basis(_inside(x, knots), knots, degree - 1)
    return thin_product(weights, basis) @ derivative_matrix(knots, degree)


def derivative_basis(
    x: Float[Array, " n"], knots: Knots, degree: int, order: int = 0
) -> Float[Array, "df n"]:
    """The B-splines, or a derivative of them, with the functions on the first axis."""
    if order == 0:
        return _with_tails(x, knots, degree)
    return spline(xp.eye(knots.size + degree - 1, dtype=knots.dtype), x, knots, degree, order)


class Polynomials(Module):
    """Some splines on one set of knots, as a table of their polynomials on each piece.

    Under JAX this is far less to compile and to differentiate than the recursion.

    Attributes:
        knots: The first piece ends at the first of these, and the last begins at the last.
        table: Each piece's Taylor coefficients about its `centre`, for each spline.
    """

    knots: Knots
    centres: Float[Array, " pieces"]
    table: Float[Array, "orders pieces df"]

    @classmethod
    def of(cls, read: Callable[[Array, int], Array], knots: Knots, degree: int) -> "Polynomials":
        """`read(x, order)` gives a derivative of the splines, with the shape `(df, points)`."""
        centres = xp.concatenate([knots[:1] - 1, (knots[1:] + knots[:-1]) / 2, knots[-1:] + 1])
        table = [read(centres, k).T / math.factorial(k) for k in range(degree + 1)]
        return cls(knots, centres, xp.stack(table))

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, "n df"]:
        piece = xp.sum(x[:, None] > self.knots, axis=1, dtype=np.int32)
        shift, table = (x - self.centres[piece])[:, None], self.table[:, piece]
        return functools.reduce(lambda total, term: total * shift + term, table[::-1])


def bspline_basis(x: ArrayLike, knots: ArrayLike, *, degree: int = 3) -> Float[Array, "... df"]:
    """The `len(knots) + degree - 1` B-splines at `x` (de Boor, 1978), which sum to one.

    Args:
        x: Points, of any shape. Beyond the outer knots each function goes on as a straight line.
        knots: Strictly increasing, the two outer ones included, once each. They may be traced.
        degree: 3 is cubic, 1 is piecewise linear.

    Example:
        >>> import jaxsurv as js
        >>> js.bspline_basis(0.5, [0.0, 1.0]).tolist()
        [0.125, 0.375, 0.375, 0.125]
    """
    x, knots = xp.asarray(x), xp.asarray(knots)
    dtype = xp.result_type(x, knots, float)
    flat, knots = x.astype(dtype).ravel(), knots.astype(dtype)
    if degree < 1 or knots.ndim != 1 or knots.size < 2:
        raise ValueError("A basis needs a degree of 1 or more, and a vector of 2 or more knots.")
    basis = derivative_basis(flat, knots, degree)
    return basis.T.reshape(*x.shape, basis.shape[0])


def monotone_basis(x: ArrayLike, knots: ArrayLike, *, degree: int = 3) -> Float[Array, "... df-1"]:
    """The B-splines without the first, for use with `Monotone` coefficients.

    If `0 <= a[0] <= a[1] <= ...`, then `monotone_basis(x, knots) @ a` is zero at the first knot
    and never falls. There are `len(knots) + degree - 2` columns.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> basis = js.monotone_basis(jnp.array([0.0, 0.5, 1.0]), [0.0, 1.0])
        >>> (basis @ jnp.array([1.0, 1.0, 3.0])).tolist()
        [0.0, 1.125, 3.0]
    """
    return bspline_basis(x, knots, degree=degree)[..., 1:]


def roughness_basis(knots: Knots) -> Float[Array, "df df-1"]:
    """Coefficients of cubic splines that are zero at the first knot, one spline to a column.

    The first is the straight line. For any combination `theta` of the columns, the integral of
    the squared second derivative is `sum(theta[1:] ** 2)`.
    """
    # The second derivative is piecewise linear, and `gram` is that of its hat functions.
    width = xp.diff(knots)
    gram = xp.diag(xp.pad(width, (1, 0)) + xp.pad(width, (0, 1))) / 3
    gram += (xp.diag(width, 1) + xp.diag(width, -1)) / 6
    columns = invert_lower(cholesky(gram)).T
    for degree in (2, 3):
        t = _clamp(knots, degree - 1)
        spans = (t[degree:] - t[:-degree])[:, None] / degree
        columns = xp.pad(xp.cumsum(spans * columns, axis=0), ((1, 0), (0, 0)))
    return xp.column_stack([greville(knots, 3) - knots[0], columns])
