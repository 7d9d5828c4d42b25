"""A clock that started at an unknown time within a window."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.responses.base import ENTRY, Evidence, Response, Row, Times
from jaxsurv._models.responses.curve import Curve
from jaxsurv._models.responses.interval import Interval
from jaxsurv._numerics.arrays import stop_gradient, xp
from jaxsurv._numerics.logs import interval_log_probability
from jaxsurv._numerics.quadrature import average

Chance = Callable[[Scalar, Scalar], Scalar]  # the log of that of an event between two delays


class UncertainOrigin(Response):
    """The mean of `S(left - e) - S(right - e)` over a uniform origin `e` (Reich et al., 2009).

    Times count from the start of the window. Being sampled is an event in `(entry, cutoff]`, whose
    chance is a mean of the same form.

    Attributes:
        known: The response of the same rows, were their origins known.
    """

    known: Interval
    columns = ()

    def times(self, row: Row) -> Times:
        ends = row["left"], row["right"]
        return [*ends, *(xp.maximum(end - row["width"], 0) for end in ends)]

    def loglik(self, row: Row, *curves: Curve) -> Scalar:
        def chance(left: Scalar, right: Scalar) -> Scalar:
            is_exact = left == right
            seen = {"left": left, "right": jnp.where(is_exact, jnp.inf, right), "exact": is_exact}
            return self.known.log_chance(row | seen | {"log_width": 0 * left}, *curves)

        mean = _over_window(chance, row["left"], row["right"], row["width"], curves)
        return mean - self.log_sampled(row, *curves)

    def log_sampled(self, row: Row, *curves: Curve) -> Scalar | float:
        if "since" not in row:
            return 0.0

        def chance(left: Scalar, right: Scalar) -> Scalar:
            ends = jnp.stack([left, right])
            log_s = jnp.asarray(sum(curve.at(ends).log_survival for curve in curves))
            return interval_log_probability(*log_s)

        return _over_window(chance, row["since"], row["cutoff"], row["width"], curves)

    def _read(self, data: Data) -> Row:
        assert data.onset is not None
        width, left, entry = data.onset.T
        cutoff = data.details.get("cutoff", xp.full_like(width, xp.inf))
        rows = {"left": left, "right": xp.minimum(data.right, cutoff), "width": width}
        rows |= {key: x for key, x in self.known._read(data).items() if key in ("cause", ENTRY)}
        is_selected = data.entry is not None or "cutoff" in data.details
        return rows | {"since": entry, "cutoff": cutoff} if is_selected else rows

    def _evidence(self, data: Data, curve: str | None = None) -> Evidence:
        return self.known._evidence(data)


def _over_window(
    chance: Chance, left: Scalar, right: Scalar, width: Scalar, curves: tuple[Curve, ...]
) -> Scalar:
    """The logarithm of the mean of `exp(chance(left - e, right - e))`, with delays raised to 0."""
    least, is_known = jnp.maximum(left - width, 0), width == 0
    top = stop_gradient(sum(curve.at(least).log_survival for curve in curves))
    spread, is_exact = jnp.where(is_known, 1, width), (left == right) & ~is_known

    # An origin before `left`. The mean of a density is the chance of an interval, over the width.
    def early(delay: Scalar) -> Scalar:
        ends = jnp.where(is_exact, least, delay), jnp.where(is_exact, left, delay + (right - left))
        return jnp.exp(chance(*ends) - top)

    # An origin after `left`, which leaves only the delay until `right` to be integrated over.
    share = jnp.maximum(jnp.minimum(width, right) - left, 0) / spread
    is_bounded = (share > 0) & (right < jnp.inf)

    def late(delay: Scalar) -> Scalar:
        return jnp.exp(chance(0 * left, jnp.where(is_bounded, delay, jnp.inf)))

    ends = (jnp.where(is_bounded, jnp.maximum(right - x, 0), 0) for x in (width, left))
    before = jnp.where(is_known | is_exact, 1, left - least) / spread
    return top + jnp.log(before * average(early, least, left) + share * average(late, *ends))
