"""Exact sums of the triweight kernel, in O(n log n) time and O(n) memory.

The kernel is a polynomial on its support, so a sum over a window is a combination of running sums
of powers. Powers are taken about the centres of cells as wide as a window: they stay within
[-1, 1] however far the points spread, and a window meets only two cells.
"""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.polynomial import Polynomial

from jaxsurv._numerics.arrays import is_direct, map_over, xp
from jaxsurv._numerics.running import running_sum

TRIWEIGHT = 35 / 32 * Polynomial([1, 0, -1]) ** 3
ROUGHNESS = 350 / 429  # The integral of its square.


class Windows(NamedTuple):
    """The sorted points that lie within one bandwidth of each target."""

    within_cell: Float[Array, " n"]
    from_edge: Float[Array, " m"]
    bounds: Int[Array, "3 m"]  # the first point, the first past the cells' edge, and the end
    bandwidth: Float[Array, ""]

    @classmethod
    def of(
        cls, points: Float[Array, " n"], at: Float[Array, " m"], bandwidth: ArrayLike
    ) -> "Windows":
        points, at = points / bandwidth, at / bandwidth
        edge = 2 * xp.round(at / 2)
        bounds = xp.searchsorted(points, xp.stack([at - 1, edge, at + 1]))
        within_cell = points - 2 * xp.floor(points / 2) - 1
        return cls(within_cell, at - edge, bounds, xp.asarray(bandwidth))

    def density(self, values: Float[Array, "... n"]) -> Float[Array, "... m"]:
        """`sum(values * K((at - points) / h)) / h` at each target."""
        return self._sums(values, TRIWEIGHT)[..., 0, :] / self.bandwidth

    def density_and_slope(self, values: Float[Array, "... n"]) -> tuple[Array, Array]:
        """`density`, and its derivative with respect to the target."""
        sums = self._sums(values, TRIWEIGHT, TRIWEIGHT.deriv()) / self.bandwidth
        return sums[..., 0, :], sums[..., 1, :] / self.bandwidth

    def cumulative(self, values: Float[Array, " n"]) -> Float[Array, " m"]:
        """The integral of `density` up to each target."""
        return self._running(values)[0] + self._sums(values, TRIWEIGHT.integ(lbnd=-1))[0]

    def total(self, values: Float[Array, " n"]) -> Float[Array, " m"]:
        """The plain sum over each window."""
        first, _, end = self._running(values)
        return end - first

    def _running(self, values: Float[Array, "n ..."]) -> Float[Array, "3 m ..."]:
        padded = xp.concatenate([xp.zeros_like(values[:1]), values])
        if is_direct():
            return running_sum(padded).take(self.bounds, axis=0)
        return running_sum(padded).at[self.bounds].get(mode="promise_in_bounds")

    def _sums(self, values: Array, *kernels: Polynomial) -> Float[Array, "... kernels m"]:
        terms = max(len(kernel) for kernel in kernels)
        table = np.stack([_expansion(kernel, terms) for kernel in kernels], axis=1)
        offsets = _powers(xp.stack([self.from_edge + 1, self.from_edge - 1]), terms)
        with jax.default_matmul_precision("highest"):
            factors = xp.tensordot(offsets, table.astype(offsets.dtype), 1)
        powers = _powers(self.within_cell, terms)

        def column(values: Array) -> Array:
            moments = xp.diff(self._running(values[:, None] * powers), axis=0)
            if is_direct():
                return xp.einsum("smkt,smt->km", factors, moments)
            return xp.sum(factors[0] * moments[0, :, None] + factors[1] * moments[1, :, None], -1).T

        return column(values) if values.ndim == 1 else map_over(column, values)


def _expansion(kernel: Polynomial, terms: int) -> np.ndarray:
    """The coefficient of `a**j * b**k` in `kernel(a - b)`."""
    table = np.zeros((terms, terms))
    for degree, coefficient in enumerate(np.asarray(kernel.coef, float)):
        for k in range(degree + 1):
            table[degree - k, k] = coefficient * math.comb(degree, k) * (-1) ** k
    return table


def _powers(x: Array, terms: int) -> Array:
    if is_direct():
        ones = xp.ones_like(x)
        return xp.stack([*itertools.accumulate([x] * (terms - 1), xp.multiply, initial=ones)], -1)
    exponent, square = np.arange(terms), x[..., None]
    powers = xp.ones_like(square)
    for bit in range((terms - 1).bit_length()):
        powers, square = powers * xp.where(exponent >> bit & 1, square, 1), square**2
    return powers
