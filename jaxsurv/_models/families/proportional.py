"""Cox's model, written on the cumulative hazard."""

import jax.numpy as jnp

from jaxsurv._models.families.base import HAZARD_RATIOS, Description, Family, Scalar
from jaxsurv._numerics.logs import log_or_impossible


class Proportional(Family):
    """`hazard(t | x) = hazard0(t) exp(eta(x))`, for a baseline that describes the hazard itself."""

    baseline = "cumulative_hazard"
    ratio = HAZARD_RATIOS.ratio
    _description = Description("cox", "Proportional hazards", HAZARD_RATIOS)

    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar, **_: Scalar) -> Scalar:
        return -baseline * jnp.exp(eta)

    def log_hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **_: Scalar
    ) -> Scalar:
        return log_or_impossible(slope) + eta
