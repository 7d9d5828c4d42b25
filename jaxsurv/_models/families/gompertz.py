"""A hazard that grows or fades exponentially."""

import jax.numpy as jnp

from jaxsurv._models.families.base import HAZARD_RATIOS, Description, Family, Scalar, Start
from jaxsurv._models.families.odds_rate import OddsRate
from jaxsurv._numerics.logs import log1mexp


def _log_growth(x: Scalar) -> Scalar:
    """log{(exp(x) - 1) / x}."""
    small = jnp.abs(x) < 0.02
    near, size = jnp.where(small, x, 0), jnp.where(small, 1, jnp.abs(x))
    series = near / 2 + near**2 / 24 - near**4 / 2880 + near**6 / 181440
    return jnp.where(small, series, jnp.maximum(x, 0) + log1mexp(size) - jnp.log(size))


class Gompertz(Family):
    """`hazard(t | x) = exp(eta(x) + shape * t)`. Under a negative shape, some never fail."""

    baseline = None
    ratio = HAZARD_RATIOS.ratio
    _description = Description("gompertz", "Gompertz regression", HAZARD_RATIOS, ("exponential",))

    def start(self) -> Start:
        return {"shape": 0.0}

    def log_survival(
        self, time: Scalar, baseline: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        return OddsRate(0).log_survival(eta + jnp.log(time) + _log_growth(further["shape"] * time))

    def log_hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        return eta + further["shape"] * time

    def _units(self, time: Scalar) -> dict[str, Scalar]:
        return {"shape": 1 / time}
