"""The Cauchy link."""

import math

import jax.numpy as jnp

from jaxsurv._models.families.links import Link, Values


class Cauchy(Link):
    """`F(z) = 1/2 + arctan(z) / pi`."""

    _name = "cauchy"

    def log_survival(self, z: Values) -> Values:
        tail = jnp.arctan2(1.0, jnp.where(z < 0, -z, z)) / math.pi
        return jnp.where(z < 0, jnp.log1p(-tail), jnp.log(tail))

    def log_hazard(self, z: Values) -> Values:
        return -jnp.log(math.pi * (1 + z**2)) - self.log_survival(z)
