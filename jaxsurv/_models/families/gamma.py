"""The gamma law and its generalisation."""

import jax.numpy as jnp

from jaxsurv._engine.parameters import Positive
from jaxsurv._models.families.base import TIME_RATIOS, Description, Scalar, Start
from jaxsurv._models.families.parametric import Parametric
from jaxsurv._numerics.log_gamma import log_survival_and_hazard

_WITHIN = "exponential", "weibull", "lognormal", "gamma"


def _logs(error: Scalar, scale: Scalar, shape: Scalar) -> tuple[Scalar, Scalar]:
    log_survival, log_hazard = log_survival_and_hazard(error / scale, shape)
    return log_survival, log_hazard - jnp.log(scale)


class GeneralizedGamma(Parametric):
    """Prentice's (1974) form. A shape of 1 is Weibull's law, and 0 the log-normal."""

    _description = Description("gengamma", "Generalised gamma regression", TIME_RATIOS, _WITHIN)

    def start(self) -> Start:
        return {"scale": Positive(1.0), "shape": 0.5}

    def _logs(self, error: Scalar, **further: Scalar) -> tuple[Scalar, Scalar]:
        return _logs(error, further["scale"], further["shape"])


class Gamma(Parametric):
    """The gamma law with rate `exp(-eta)`."""

    _description = Description("gamma", "Gamma regression", TIME_RATIOS, ("exponential",))

    def start(self) -> Start:
        return {"shape": Positive(1.0)}

    def _logs(self, error: Scalar, **further: Scalar) -> tuple[Scalar, Scalar]:
        spread = further["shape"] ** -0.5
        return _logs(error - jnp.log(further["shape"]), spread, spread)
