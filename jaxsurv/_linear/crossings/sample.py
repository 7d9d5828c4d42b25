"""Current-status rows in standard coordinates, and their isotonic fit at given slopes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._numerics.arrays import is_direct, set_at, sum_by, xp
from jaxsurv._numerics.indexing import min_at, positions, take
from jaxsurv._numerics.isotonic import pool_violators, sort_with_ties
from jaxsurv._numerics.kernels import Windows
from jaxsurv._numerics.running import running_sum

Vector = Float[Array, " n"]
Slopes = Float[Array, " d"]

# A program has room for one row in so many being in doubt, unless that is too few to be likely.
_SHARE_INFORMATIVE = 6
_FEWEST_INFORMATIVE = 64


class ThresholdSample(NamedTuple):
    """A row's residual is `offset - slopes @ columns`: its threshold, less its predictor.

    `event` is the share of the row's weight that has had the event. It is 0 or 1 in data, and in
    between when the bootstrap redraws a row that stands for several subjects.
    """

    offset: Vector
    columns: Float[Array, "d n"]
    event: Vector
    weights: Vector

    def ranked(self, slopes: Slopes) -> "Ranked":
        return self._ranked(self._residual(slopes))

    def where_informative(self, total: Callable[["Ranked"], Array], slopes: Slopes) -> Array:
        """`total(self.ranked(slopes))`, for a sum to which a row whose law is 0 or 1 adds nothing.

        Such are the rows before the first event and after the last without one. When the error is
        small beside the thresholds' range they are most of the rows, and need no sorting.
        """
        residual = self._residual(slopes)
        if is_direct():
            rows = xp.flatnonzero(self._informative(residual))
            if 0 < rows.size < residual.size / 2:
                return total(self._take(rows)._ranked(residual[rows]))
            return total(self._ranked(residual))
        room = residual.size // _SHARE_INFORMATIVE

        def of_all() -> Array:
            return total(self._ranked(residual))

        def of_few_or_all() -> Array:
            kept = self._informative(residual)
            index, place = positions(kept.size), running_sum(kept)

            def of_few() -> Array:
                rows = min_at(xp.where(kept, place - 1, room), index, room, index.size)
                few = self._take(rows)
                few = few._replace(weights=xp.where(positions(room) < place[-1], few.weights, 0))
                return total(few._ranked(take(residual, rows)))

            return jax.lax.cond(place[-1] <= room, of_few, of_all)

        if room < _FEWEST_INFORMATIVE:
            return of_all()
        # In an accelerator's wide `vmap`, every lane would take both branches.
        return jax.lax.platform_dependent(cpu=of_few_or_all, default=of_all)

    def _residual(self, slopes: Slopes) -> Vector:
        return self.offset - xp.sum(slopes[:, None] * self.columns, axis=0)

    def _informative(self, residual: Vector) -> Bool[Array, " n"]:
        """With their ties; and with the farthest row, by which ties are measured."""
        real = self.weights > 0
        size = xp.where(real, xp.abs(residual), 0)
        first = xp.min(xp.where(real & (self.event > 0), residual, xp.inf))
        last = xp.max(xp.where(real & (self.event < 1), residual, -xp.inf))
        largest = xp.max(size)
        margin = xp.finfo(size.dtype).eps ** 0.6 * largest
        sure = (residual < first - margin) | (residual > last + margin)
        return real & ~(sure & (size < largest))

    def _take(self, rows: Int[Array, " few"]) -> "ThresholdSample":
        return ThresholdSample(*(x.take(rows, axis=-1, mode="clip") for x in self))

    def _ranked(self, residual: Vector) -> "Ranked":
        # A row without weight ties with the last real one, and so can move no jump.
        real = self.weights > 0
        last = xp.max(xp.where(real, residual, -xp.inf))
        residual, order, is_new = sort_with_ties(xp.where(real, residual, last))
        event, weights = self.event[order], self.weights[order]
        return Ranked(
            residual, self.columns.take(order, axis=1, mode="clip"), event, weights, order, is_new
        )


class Ranked(NamedTuple):
    """A sample in the order of its residuals."""

    residual: Vector
    columns: Float[Array, "d n"]
    event: Vector
    weights: Vector
    order: Int[Array, " n"]
    is_new: Bool[Array, " n"]

    def isotonic(self) -> tuple[Vector, Int[Array, " n"]]:
        """The maximum likelihood estimate of the error law at each row, and its level sets."""
        return pool_violators(self.event, self.weights, self.is_new)

    def loglik(self, law: Vector) -> Float[Array, ""]:
        events = self.weights * self.event
        pairs = (events, law), (self.weights - events, 1 - law)
        return xp.sum(sum(count * xp.log(xp.where(count == 0, 1, p)) for count, p in pairs))

    def windows(self, bandwidth: Array) -> Windows:
        return Windows.of(self.residual, self.residual, bandwidth)

    def jumps(self, law: Vector) -> tuple[Vector, Vector]:
        """Where the law may rise before each row, and by how much; nothing before the first.

        The likelihood leaves a jump anywhere between two residuals. Halfway has no bias, and
        favours neither direction of the threshold.
        """
        before = xp.concatenate([self.residual[:1], self.residual[:-1]])
        return (before + self.residual) / 2, xp.diff(law, prepend=law[:1])

    def widths(self) -> Vector:
        """The length of the stretch that is nearer to a row's residual than to any other."""
        padded = xp.pad(self.residual, 1, mode="edge")
        tie = running_sum(self.is_new.astype(padded.dtype)).astype(int) - 1
        return sum_by(tie, (padded[2:] - padded[:-2]) / 2, tie.size)[tie]

    def mean(self, law: Vector) -> Float[Array, ""]:
        """The mean of a law given at each row. Mass beyond the residuals is put at their ends."""
        locations, masses = self.jumps(law)
        return law[0] * self.residual[0] + masses @ locations + (1 - law[-1]) * self.residual[-1]

    def smoothed(self, law: Vector, bandwidth: Array) -> tuple[Vector, Vector]:
        """The isotonic law with its jumps spread by the kernel, and its density, at each row."""
        locations, masses = self.jumps(law)
        windows = Windows.of(locations, self.residual, bandwidth)
        return xp.clip(law[0] + windows.cumulative(masses), 0, 1), windows.density(masses)

    def unsorted(self, values: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        return set_at(xp.zeros_like(values), self.order, values)
