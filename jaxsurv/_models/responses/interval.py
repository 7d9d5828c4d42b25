"""An event between two times, at one, or after the last; perhaps after late entry."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv._models.data import Data, weights_of
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.responses.base import ENTRY, Evidence, Response, Row, Times
from jaxsurv._models.responses.curve import Curve
from jaxsurv._models.responses.intervals import Intervals
from jaxsurv._numerics.arrays import may_hold, xp
from jaxsurv._numerics.logs import interval_log_probability


class Interval(Response):
    """`log{S(left) - S(right)} - log S(entry)`, or the density if exact (Turnbull, 1976).

    Attributes:
        exact, truncated: Whether there may be such rows. Each costs one more number in every row.
    """

    exact: bool = eqx.field(static=True)
    truncated: bool = eqx.field(static=True)
    columns = ()

    @classmethod
    def of(cls, data: Data) -> "Interval":
        """The cheapest that reads these rows."""
        return cls(may_hold(_as_good_as_exact(*_ends(data))), data.entry is not None)

    def times(self, row: Row) -> Times:
        return [row["left"], row["right"], *([row[ENTRY]] if self.truncated else [])]

    def loglik(self, row: Row, *curves: Curve) -> Scalar:
        return self.log_chance(row, *curves) - self.log_sampled(row, *curves)

    def log_chance(self, row: Row, *curves: Curve) -> Scalar:
        """Of what was seen, with nothing conditioned on. An exact row has no right end."""
        left, right = curves[0].at(row["left"]), curves[0].at(row["right"])
        chance = interval_log_probability(left.log_survival, right.log_survival)
        if not self.exact:
            return chance
        return chance + jnp.where(row["exact"], left.log_hazard + row["log_width"], 0)

    def _read(self, data: Data) -> Row:
        left, right = _ends(data)
        rows = {"left": left, "right": right}
        if self.exact:
            exact = _as_good_as_exact(left, right)
            width = xp.where(exact, right - left, 0)
            rows = {"left": left + width / 2, "right": xp.where(exact, xp.inf, right)}
            rows |= {"exact": exact, "log_width": xp.log(xp.where(width > 0, width, 1))}
        return rows if data.entry is None or not self.truncated else rows | {ENTRY: data.entry}

    def _evidence(self, data: Data, curve: str | None = None) -> Evidence:
        if self.exact:
            left, right = _ends(data)
            exact, middle = _as_good_as_exact(left, right), (left + right) / 2
            ends = xp.where(exact, middle, data.left), xp.where(exact, middle, data.right)
            data = eqx.tree_at(lambda d: (d.left, d.right), data, ends)
        return Intervals(data).evidence(weights_of(data))


def _ends(data: Data) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    left = xp.where(xp.isnan(data.left), 0, data.left)
    left = left if data.entry is None else xp.where(left < data.entry, data.entry, left)
    return left, xp.where(xp.isnan(data.right), xp.inf, data.right)


def _as_good_as_exact(left: Array, right: Array) -> Bool[Array, " n"]:
    """Exact times, and intervals so narrow that `S(left) - S(right)` would be mostly rounding.

    There the density at the middle, times the width, is out by only the relative width squared.
    """
    finite = right < xp.inf
    span = xp.max(xp.where(finite, right, 0)) - xp.min(xp.where(finite, right, xp.inf))
    least = float(xp.finfo(right.dtype).eps) ** 0.25 * xp.minimum(right, span)
    return finite & (right >= left) & (right - left <= least)
