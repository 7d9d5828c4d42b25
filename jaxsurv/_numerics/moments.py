"""The centre and the spread of covariates."""

from jaxtyping import Array, Float

from jaxsurv._numerics.arrays import stop_gradient, xp
from jaxsurv._numerics.linalg import cholesky, diagonal
from jaxsurv._numerics.pytrees import Module


class Standardizer(Module):
    """The weighted means and SDs of some covariates. A constant one gets an SD of 1."""

    centre: Float[Array, " columns"]
    spread: Float[Array, " columns"]
    correlation: Float[Array, "columns columns"]

    @classmethod
    def of(cls, columns: Float[Array, "columns n"], weights: Float[Array, " n"]) -> "Standardizer":
        share = weights / xp.sum(weights)
        # Measured from the first row, so that a constant has a variance of exactly zero.
        offsets = columns - columns[:, :1]
        mean = offsets @ share
        centred = offsets - mean[:, None]
        covariance = (centred * share) @ centred.T
        variance = diagonal(covariance)
        spread = xp.sqrt(xp.where(variance > 0, variance, 1))
        return cls(columns[:, 0] + mean, spread, covariance / spread / spread[:, None])

    @property
    def collinear(self) -> Array:
        correlation = stop_gradient(self.correlation)
        pivots = diagonal(xp.sqrt(correlation) if correlation.size == 1 else cholesky(correlation))
        return ~xp.all(pivots > xp.finfo(pivots.dtype).eps ** 0.4)
