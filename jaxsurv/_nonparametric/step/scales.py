"""The scale on which the baseline's levels are held, chosen so that Newton's method does well."""

import abc
import math
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxsurv._compile.direct import over_rows
from jaxsurv._models.families.links import Link, Values
from jaxsurv._numerics.arrays import fori_loop, xp
from jaxsurv._numerics.indexing import Indices, take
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

    def hazard(self, levels: Values, index: Indices, eta: Values) -> Hazard:
        """At `levels[index]`."""
        return self.read(self.table(levels), index, eta)

    def table(self, levels: Values) -> list[Values]:
        """What `read` needs of each level, whatever the row."""
        return [levels]

    @abc.abstractmethod
    def read(self, table: list[Values], index: Indices, eta: Values) -> Hazard: ...

    def roughly(self, hazard: Values) -> Values:
        """Levels near those with these cumulative hazards at eta = 0."""
        return hazard


class Transformed(Scale):
    """A level is H itself. Without truncation, a log-concave link makes the likelihood concave."""

    floor: ClassVar[float] = -np.inf

    def read(self, table: list[Values], index: Indices, eta: Values) -> Hazard:
        level = take(table[0], index)
        if is_cox(self.link):
            return Hazard(*[_exp(level + eta)] * 6)
        begun = level > -xp.inf
        value, slope, bend = (
            xp.where(begun, x, 0) for x in _expand(self.link, xp.where(begun, level + eta, 0))
        )
        return Hazard(value, slope, slope, bend, bend, bend)

    def roughly(self, hazard: Values) -> Values:
        return xp.log(hazard) if is_cox(self.link) else xp.sinh(_look_up(self.link, hazard))


class CoxScale(Scale):
    """A level is the Cox model's cumulative hazard, in which truncated rows too are concave."""

    forgets: ClassVar[bool] = True

    def read(self, table: list[Values], index: Indices, eta: Values) -> Hazard:
        ratio = xp.exp(eta)
        value = take(table[0], index) * ratio
        ratio = xp.broadcast_to(ratio, value.shape)
        return Hazard(value, ratio, value, xp.zeros_like(value), ratio, value)


class Cumulative(Scale):
    """A level is the cumulative hazard at eta = 0, for truncated rows under any other link.

    The hazard before the first entry is barely identified. On this scale, unlike that of H, the
    ridge that it leaves in the likelihood is straight, and its end at zero can be reached.
    """

    def table(self, levels: Values) -> list[Values]:
        z = _invert(self.link, levels + xp.finfo(levels.dtype).eps ** (2 / 3))
        _, slope, bend = _expand(self.link, z)
        return [z, 1 / slope, bend / slope]

    def read(self, table: list[Values], index: Indices, eta: Values) -> Hazard:
        z, rate, turn = (take(x, index) for x in table)
        value, slope, bend = _expand(self.link, z + eta)
        return Hazard(
            value, slope * rate, slope, (bend - slope * turn) * rate**2, bend * rate, bend
        )


def choose_scale(link: Link, *, truncated: bool) -> Scale:
    if not truncated:
        return Transformed(link)
    return CoxScale(link) if is_cox(link) else Cumulative(link)


def is_cox(link: Link) -> bool:
    return link._name == "cox"


def _exp(z: Values) -> Values:
    """Straight beyond a point that no data can reach, as in the Cox link itself."""
    limit = math.log(xp.finfo(z.dtype).max) / 4
    return xp.exp(xp.minimum(z, limit)) * xp.maximum(z + (1 - limit), 1)


def _expand(link: Link, z: Values) -> list[Values]:
    """The cumulative hazard and its first two derivatives."""
    if z.size == 0:
        return [z] * 3
    return [x.reshape(z.shape) for x in over_rows(_derivatives, link, z.ravel())]


def _derivatives(link: Link, z: Values) -> list[Values]:
    ones = xp.ones_like(z)

    def with_slope(z: Values) -> tuple[Values, Values]:
        return jax.jvp(lambda z: -link.log_survival(z), (z,), (ones,))

    (value, slope), (_, bend) = jax.jvp(with_slope, (z,), (ones,))
    return [value, slope, bend]


def _log_hazard(link: Link, y: Values) -> tuple[Values, Values]:
    """The log cumulative hazard at `z = sinh(y)`, and its slope.

    One table in `y` spans light and heavy tails.
    """
    value, slope, _ = _expand(link, xp.sinh(y))
    return xp.log(value), slope / value * xp.cosh(y)


def _look_up(link: Link, hazard: Values) -> Values:
    grid = xp.linspace(-32, 32, 1025, dtype=hazard.dtype)
    table = _log_hazard(link, grid)[0]
    table = xp.clip(xp.where(xp.isnan(table), 1e3 * grid, table), -1e3, 1e3)
    return xp.interp(xp.log(hazard), table, grid)


def _invert(link: Link, hazard: Values) -> Values:
    """The `z` at which the cumulative hazard has these values."""
    wanted = xp.log(hazard)

    def newton(_: Array, y: Values) -> Values:
        value, slope = _log_hazard(link, y)
        return y - (value - wanted) / slope

    return xp.sinh(fori_loop(0, 4, newton, _look_up(link, hazard)))
