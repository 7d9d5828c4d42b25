"""The normal link."""

import math

import jax.numpy as jnp

from jaxsurv._models.families.links import Link, Values
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.logs import normal_log_survival


class Probit(Link):
    """`F` is the standard normal law."""

    _name = "probit"

    def log_survival(self, z: Values) -> Values:
        return normal_log_survival(jnp.asarray(z, jnp.result_type(z, float)))

    def log_hazard(self, z: Values) -> Values:
        return -(z**2) / 2 - math.log(2 * math.pi) / 2 - self.log_survival(z)

    def _quantile(self, share: Values) -> Values:
        return xp.log(share / (1 - share)) / 1.8  # the logistic law, at the same variance
