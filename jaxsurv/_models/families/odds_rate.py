"""The links of proportional hazards and proportional odds, and those between them."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsurv._models.families.links import Link, Values
from jaxsurv._numerics.arrays import xp
from jaxsurv._text import label


def _exp(z: Values) -> Values:
    # Straight beyond a point that no data can reach, so that derivatives never overflow.
    limit = math.log(jnp.finfo(jnp.result_type(z, float)).max) / 4
    return jnp.exp(jnp.where(z < limit, z, limit)) * jnp.where(z < limit, 1, 1 + z - limit)


class OddsRate(Link):
    """The odds-rate law `F(z) = 1 - (1 + g exp(z)) ** (-1 / g)` (Dabrowska and Doksum, 1988).

    `g = 0` is the Cox model and `g = 1` is proportional odds.

    Example:
        >>> import jaxsurv as js
        >>> round(float(js.OddsRate(1.0).log_survival(0.0)), 4)
        -0.6931
    """

    g: float = eqx.field(static=True, converter=float)

    def __check_init__(self) -> None:
        if not 0 <= self.g < math.inf:
            raise ValueError(f"OddsRate needs g >= 0, not {self.g}.")

    def log_survival(self, z: Values) -> Values:
        return -_exp(z) if self.g == 0 else -jax.nn.softplus(z + math.log(self.g)) / self.g

    def log_hazard(self, z: Values) -> Values:
        return z + self.g * self.log_survival(z) if self.g else z

    @property
    def _title(self) -> str:
        return f"{type(self).__name__}({label(self.g)})"

    @property
    def _name(self) -> str:
        return {0.0: "cox", 1.0: "odds"}.get(self.g, "link") if type(self) is OddsRate else "link"

    def _quantile(self, share: Values) -> Values:
        hazard = -xp.log1p(-share)
        return xp.log(xp.expm1(xp.minimum(self.g * hazard, 8)) / self.g if self.g else hazard)
