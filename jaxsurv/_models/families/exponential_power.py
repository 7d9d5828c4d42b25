"""The exponential power link."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsurv._models.families.links import Link, Values
from jaxsurv._text import label


class ExponentialPower(Link):
    """The law with density proportional to `exp(-|z| ** g)`, for `g >= 1` (Ma and Kosorok, 2005).

    `g = 1` is Laplace's law, and `g = 2` the normal law with variance 1/2.

    Example:
        >>> import jaxsurv as js
        >>> round(float(js.ExponentialPower(1.0).log_survival(2.0)), 4)  # log(1/2) - 2
        -2.6931
    """

    g: float = eqx.field(static=True, converter=float)

    def __check_init__(self) -> None:
        if not 1 <= self.g < math.inf:
            raise ValueError(f"ExponentialPower needs g >= 1, not {self.g}.")

    def log_survival(self, z: Values) -> Values:
        return _power_log_survival(self.g, jnp.asarray(z, jnp.result_type(z, float)))

    def log_hazard(self, z: Values) -> Values:
        return _power_log_density(self.g, z) - self.log_survival(z)

    @property
    def _title(self) -> str:
        return f"{type(self).__name__}({label(self.g)})"


def _power_log_density(g: float, z: Values) -> Values:
    power = z**2 if g == 2 else jnp.where(z == 0, 0, jnp.abs(jnp.where(z == 0, 1, z)) ** g)
    return math.log(g / 2) - math.lgamma(1 / g) - power


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power_log_survival(g: float, z: Values) -> Values:
    a, x = 1 / g, jnp.abs(z) ** g
    # Past the switch the incomplete gamma function underflows, and its series is accurate.
    switch = -0.7 * math.log(jnp.finfo(z.dtype).tiny)
    far, series = jnp.maximum(x, switch), jnp.ones_like(x)
    for k in range(6, 0, -1):
        series = 1 + (a - k) / far * series
    log_tail = math.log(0.5) + jnp.where(
        x < switch,
        jnp.log(jax.lax.igammac(jnp.asarray(a, z.dtype), jnp.minimum(x, switch))),
        (a - 1) * jnp.log(far) - far - math.lgamma(a) + jnp.log(series),
    )
    return jnp.where(z < 0, jnp.log1p(-jnp.exp(log_tail)), log_tail)


@_power_log_survival.defjvp
def _power_log_survival_jvp(
    g: float, primals: tuple[Values], tangents: tuple[Values]
) -> tuple[Values, Values]:
    value = _power_log_survival(g, *primals)
    return value, -jnp.exp(_power_log_density(g, *primals) - value) * tangents[0]
