"""Accelerated failure time, with an unknown law."""

import jax.numpy as jnp

from jaxsurv._models.families.base import TIME_RATIOS, Description, Family, Scalar
from jaxsurv._models.families.odds_rate import OddsRate
from jaxsurv._numerics.logs import log_or_impossible


class Accelerated(Family):
    """`log(-log S(t | x)) = H(t exp(-eta(x)))`. If H is straight in log time, it is Weibull's."""

    ratio = TIME_RATIOS.ratio
    _description = Description("aft", "Accelerated failure time", TIME_RATIOS)

    def baseline_time(self, time: Scalar, eta: Scalar) -> Scalar:
        return time * jnp.exp(-eta)

    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar, **_: Scalar) -> Scalar:
        return OddsRate(0).log_survival(baseline)

    def log_hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **_: Scalar
    ) -> Scalar:
        return baseline + log_or_impossible(slope)

    def _level(self, share: Scalar, time: Scalar) -> Scalar:
        return OddsRate(0)._quantile(share)
