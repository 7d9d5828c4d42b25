"""The estimated law of the error, in a fixed space whatever the number of rows."""

from jaxtyping import Array, ArrayLike, Float, Int

from jaxsurv._linear.crossings.sample import Ranked, Vector
from jaxsurv._numerics.arrays import sum_by, xp
from jaxsurv._numerics.kernels import ROUGHNESS, Windows
from jaxsurv._numerics.pytrees import Module
from jaxsurv._numerics.running import least_ahead, running_max, running_sum

_JUMPS = 512
_GRID = 128


class ErrorLaw(Module):
    """A step distribution function, and what its smooth version and their errors need.

    Attributes:
        locations: The jumps, padded by repeating the last. If there are more than 512, which takes
            tens of millions of rows or large counts, neighbours merge at their centre of mass.
        masses: Their sizes; 0 in the padding.
        first: The value at the lowest residual.
        bandwidth: That of the smooth version.
        grid: Quantiles of the residuals, from the least to the greatest.
        counts: The effective number of rows behind the smooth version, on the grid.
        centres: The mean of each covariate among the rows near each point of the grid.
        tails: The mass found below the lowest residuals, and above the highest.
        mean_variance: The variance of the law's mean if rows are independent and slopes known.
        distinct: The number of distinct residuals.
        total: The sum of the weights.
    """

    locations: Float[Array, " jumps"]
    masses: Float[Array, " jumps"]
    first: Float[Array, ""]
    bandwidth: Float[Array, ""]
    grid: Float[Array, " grid"]
    counts: Float[Array, " grid"]
    centres: Float[Array, "d grid"]
    tails: Float[Array, " 2"]
    mean_variance: Float[Array, ""]
    distinct: Int[Array, ""]
    total: Float[Array, ""]

    @classmethod
    def of(cls, rows: Ranked, law: Vector, bandwidth: Array) -> "ErrorLaw":
        """From rows whose residuals and columns are in the units wanted, and their isotonic law."""
        weights = rows.weights
        passed = running_sum(weights)
        total = passed[-1]
        # Shares that no whole count equals, so that rounding cannot choose between two rows.
        shares = (xp.arange(1, _GRID - 1) + 2**-0.5 - 0.5) / (_GRID - 1)
        ranks = xp.searchsorted(passed, shares.astype(total.dtype) * total)
        inner = rows.residual.take(ranks, mode="clip")
        grid = xp.concatenate([rows.residual[:1], inner, rows.residual[-1:]])
        windows = Windows.of(rows.residual, grid, bandwidth)
        sums = windows.density(xp.concatenate([weights[None], weights * rows.columns]))
        counts = xp.minimum(sums[0] * bandwidth / ROUGHNESS, windows.total(weights))

        # At the very first row the isotonic law is nearly always 0, whatever the truth.
        few = xp.minimum(xp.sqrt(total * xp.minimum(xp.max(weights), 1)), total / 2)
        lowest = xp.clip(few - (passed - weights), 0, weights)
        highest = xp.clip(few - (total - passed), 0, weights)
        locations, masses = _compact(*rows.jumps(law))
        density = xp.interp(rows.residual, grid, sums[0])
        return cls(
            locations,
            masses,
            law[0],
            bandwidth,
            grid,
            counts,
            sums[1:] / sums[0],
            xp.stack([lowest @ law, highest @ (1 - law)]) / few,
            weights @ (law * (1 - law) / density**2),
            xp.sum(rows.is_new),
            total,
        )

    def step(self, errors: Array) -> Array:
        levels = self.first + xp.pad(running_sum(self.masses), (1, 0))
        return self._bounded(errors, levels[xp.searchsorted(self.locations, errors, "right")])

    def smooth(self, errors: Array) -> Array:
        """The step law with each jump spread by the kernel; level beyond the residuals."""
        at = xp.clip(errors, self.grid[0], self.grid[-1]).ravel()
        rise = Windows.of(self.locations, at, self.bandwidth).cumulative(self.masses)
        return self._bounded(errors, self.first + rise.reshape(errors.shape))

    def interval(self, errors: Array, quantile: ArrayLike) -> tuple[Array, Array]:
        """Wilson's interval for the smooth law, which stays open where the estimate is 0 or 1."""
        at = xp.concatenate([self.grid, errors.ravel()])
        law = self.smooth(at)
        prior = quantile**2 / xp.interp(at, self.grid, self.counts)
        half = xp.sqrt(prior * law * (1 - law) + prior**2 / 4)
        lower, upper = ((law + prior / 2 + sign * half) / (1 + prior) for sign in (-1, 1))
        lower = xp.where(at < self.grid[0], 0, lower)
        upper = xp.where(at > self.grid[-1], 1, upper)
        # The law never falls, so where rows are sparse it borrows limits from where they are not.
        cell = xp.searchsorted(self.grid, at)
        floor = xp.pad(running_max(lower[:_GRID]), (1, 0))[cell]
        ceiling = xp.append(least_ahead(upper[:_GRID]), 1)[cell]
        lower, upper = xp.clip(lower, floor, law), xp.maximum(xp.minimum(upper, ceiling), law)
        lower, upper = (x[_GRID:].reshape(errors.shape) for x in (lower, upper))
        return self._bounded(errors, lower), self._bounded(errors, upper)

    def centres_at(self, errors: Array) -> Float[Array, "d ..."]:
        each = [xp.interp(errors, self.grid, centre) for centre in self.centres]
        return xp.array(each).reshape(len(each), *errors.shape)

    @staticmethod
    def _bounded(errors: Array, law: Array) -> Array:
        law = xp.where(xp.isinf(errors), errors > 0, xp.clip(law, 0, 1))
        return xp.where(xp.isnan(errors), xp.nan, law)


def _compact(locations: Vector, masses: Vector) -> tuple[Array, Array]:
    rank = running_sum((masses > 0).astype(masses.dtype))
    slot = (xp.maximum(rank - 1, 0) * _JUMPS // xp.maximum(rank[-1], _JUMPS)).astype(int)
    moment, mass = sum_by(slot, xp.stack([masses * locations, masses], 1), _JUMPS).T
    last = xp.max(xp.where(mass > 0, moment / mass, locations[0]))
    return xp.where(mass > 0, moment / mass, last), mass
