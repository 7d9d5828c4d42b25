"""Competing causes: the first event is seen, with its cause."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.responses.base import Row
from jaxsurv._models.responses.curve import Curve
from jaxsurv._models.responses.interval import Interval
from jaxsurv._numerics.arrays import may_hold, xp
from jaxsurv._numerics.fusion import computed_once, entrywise
from jaxsurv._numerics.logs import log_or_impossible
from jaxsurv._numerics.quadrature import steps


class Competing(Interval):
    """The integral, from `left` to `right`, of the cause's hazard times survival from all causes.

    It is taken against the distribution: each short step's fall in survival is shared among the
    causes as their cumulative hazards are, so no hazard is read. The error falls with the square of
    the steps' length, and is extrapolated away (Richardson, 1911).

    Attributes:
        bracketed: Whether any event may be known only to lie in an interval.
    """

    bracketed: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, data: Data) -> "Competing":
        plain = Interval.of(data)
        bracketed = may_hold(plain._read(data)["right"] < xp.inf) or data.onset is not None
        return cls(plain.exact, plain.truncated, bracketed)

    def log_chance(self, row: Row, *curves: Curve) -> Scalar:
        left, right = row["left"], row["right"]
        own = jnp.arange(len(curves)) + 1 == row["cause"]
        edges = (
            steps(left, jnp.where(right < jnp.inf, right, left)) if self.bracketed else left[None]
        )
        log_s = jnp.stack([curve.at(edges).log_survival for curve in curves])
        chance = log_s[:, 0].sum()
        if self.bracketed:
            rises = computed_once(log_s[:, :-1] - log_s[:, 1:])
            before = computed_once((log_s[:, :-1] - log_s[:, :1]).sum(axis=0))
            fine = _log_share(own, before, rises)
            coarse = _log_share(own, before[::2], rises.reshape(len(curves), -1, 2).sum(axis=-1))
            error = jnp.where(jnp.isfinite(coarse - fine), (coarse - fine) / 3, 0)
            chance += jnp.where(right < jnp.inf, fine - error, 0)
        if self.exact:
            hazards = jnp.stack([curve.at(left).log_hazard for curve in curves])
            chance += jnp.where(own & row["exact"], hazards + row["log_width"], 0).sum()
        return chance

    def _read(self, data: Data) -> Row:
        assert data.cause is not None
        return super()._read(data) | {"cause": xp.where(data.event, data.cause, 0)}


def _log_share(
    own: Bool[Array, " causes"], before: Float[Array, " steps"], rises: Float[Array, "causes steps"]
) -> Scalar:
    """From log S at the start of each step, and the rises in the cumulative hazards over it."""
    falls = computed_once(jnp.exp(before) * _fall_per_hazard(computed_once(rises.sum(axis=0))))
    return log_or_impossible(computed_once(falls @ jnp.where(own[:, None], rises, 0).sum(axis=0)))


@entrywise
def _fall_per_hazard(hazard: Array) -> Array:
    """`(1 - exp(-hazard)) / hazard`, with its derivatives at 0."""
    small = jnp.abs(hazard) < 1e-2
    near, far = jnp.where(small, hazard, 0), jnp.where(small, 1, hazard)
    series = jnp.polyval(
        jnp.array([-1 / 720, 1 / 120, -1 / 24, 1 / 6, -1 / 2, 1], near.dtype), near
    )
    return jnp.where(small, series, -jnp.expm1(-far) / far)
