"""The scale on which the baseline's levels are held, chosen so that Newton's method does well."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv._models.families.links import Link, Values
from jaxsurv._models.families.odds_rate import OddsRate
from jaxsurv._models.step.indexing import Indices, take
from jaxsurv._numerics.pytrees import Module


class Hazard(NamedTuple):
    """A cumulative hazard, with its derivatives by the baseline's level and by eta."""

    value: Values
    level: Values
    eta: Values
    level_level: Values
    level_eta: Values
    eta_eta: Values


class Scale(Module):
    """Says what cumulative hazard a level of the baseline and a predictor eta stand for."""

    link: Link
    # The level before the first jump.
    floor: ClassVar[float] = 0.0
    # Whether what follows a row's entry is free of what came before it.
    forgets: ClassVar[bool] = False

    @abc.abstractmethod
    def hazard(self, levels: Values, index: Indices, eta: Values) -> Hazard:
        """At `levels[index]`."""

    def roughly(self, hazard: Values) -> Values:
        """Levels near those with these cumulative hazards at eta = 0."""
        return hazard


class Transformed(Scale):
    """A level is H itself. Without truncation, a log-concave link makes the likelihood concave."""

    floor: ClassVar[float] = -np.inf

    def hazard(self, levels: Values, index: Indices, eta: Values) -> Hazard:
        level = take(levels, index)
        begun = level > -jnp.inf
        value, slope, bend = (
            jnp.where(begun, x, 0) for x in _expand(self.link, jnp.where(begun, level + eta, 0))
        )
        return Hazard(value, slope, slope, bend, bend, bend)

    def roughly(self, hazard: Values) -> Values:
        return jnp.log(hazard) if is_cox(self.link) else jnp.sinh(_look_up(self.link, hazard))


class Proportional(Scale):
    """A level is the Cox model's cumulative hazard, in which truncated rows too are concave."""

    forgets: ClassVar[bool] = True

    def hazard(self, levels: Values, index: Indices, eta: Values) -> Hazard:
        ratio = jnp.exp(eta)
        value = take(levels, index) * ratio
        ratio = jnp.broadcast_to(ratio, value.shape)
        return Hazard(value, ratio, value, jnp.zeros_like(value), ratio, value)


class Cumulative(Scale):
    """A level is the cumulative hazard at eta = 0, for truncated rows under any other link.

    The hazard before the first entry is barely identified. On this scale, unlike that of H, the
    ridge that it leaves in the likelihood is straight, and its end at zero can be reached.
    """

    def hazard(self, levels: Values, index: Indices, eta: Values) -> Hazard:
        z = _invert(self.link, levels + jnp.finfo(levels.dtype).eps ** (2 / 3))
        _, slope, bend = _expand(self.link, z)
        z, rate, turn = (take(x, index) for x in (z, 1 / slope, bend / slope))
        value, slope, bend = _expand(self.link, z + eta)
        return Hazard(
            value, slope * rate, slope, (bend - slope * turn) * rate**2, bend * rate, bend
        )


def choose_scale(link: Link, *, truncated: bool) -> Scale:
    if not truncated:
        return Transformed(link)
    return Proportional(link) if is_cox(link) else Cumulative(link)


def is_cox(link: Link) -> bool:
    return isinstance(link, OddsRate) and link.g == 0


def _expand(link: Link, z: Values) -> tuple[Values, Values, Values]:
    """The cumulative hazard and its first two derivatives."""
    if is_cox(link):
        value = -link.log_survival(z)
        return value, value, value
    ones = jnp.ones_like(z)

    def with_slope(z: Values) -> tuple[Values, Values]:
        return jax.jvp(lambda z: -link.log_survival(z), (z,), (ones,))

    (value, slope), (_, bend) = jax.jvp(with_slope, (z,), (ones,))
    return value, slope, bend


def _log_hazard(link: Link, y: Values) -> Values:
    """The log cumulative hazard at `z = sinh(y)`: one table in `y` spans light and heavy tails."""
    return jnp.log(-link.log_survival(jnp.sinh(y)))


def _look_up(link: Link, hazard: Values) -> Values:
    grid = jnp.linspace(-32, 32, 1025, dtype=hazard.dtype)
    table = _log_hazard(link, grid)
    table = jnp.clip(jnp.where(jnp.isnan(table), 1e3 * grid, table), -1e3, 1e3)
    return jnp.interp(jnp.log(hazard), table, grid)


def _invert(link: Link, hazard: Values) -> Values:
    """The `z` at which the cumulative hazard has these values."""
    wanted = jnp.log(hazard)

    def newton(_: Array, y: Values) -> Values:
        value, slope = jax.jvp(lambda y: _log_hazard(link, y), (y,), (jnp.ones_like(y),))
        return y - (value - wanted) / slope

    return jnp.sinh(jax.lax.fori_loop(0, 4, newton, _look_up(link, hazard)))
