"""Laws for which `log T = eta + scale * W` (Kalbfleisch and Prentice, 2002, ch. 2)."""

import abc

import equinox as eqx
import jax.numpy as jnp

from jaxsurv._engine.parameters import Positive
from jaxsurv._models.families.base import TIME_RATIOS, Description, Family, Scalar, Start
from jaxsurv._models.families.links import Link
from jaxsurv._models.families.odds_rate import OddsRate
from jaxsurv._models.families.probit import Probit
from jaxsurv._numerics.arrays import xp

_ERRORS: dict[str, tuple[str, Link]] = {
    "exponential": ("Exponential", OddsRate(0)),
    "weibull": ("Weibull", OddsRate(0)),
    "lognormal": ("Log-normal", Probit()),
    "loglogistic": ("Log-logistic", OddsRate(1)),
}


class Parametric(Family):
    """A law with no baseline, whose coefficients are log time ratios."""

    baseline = None
    ratio = TIME_RATIOS.ratio

    @abc.abstractmethod
    def _logs(self, error: Scalar, **further: Scalar) -> tuple[Scalar, Scalar]:
        """The log survival and the log hazard of `log T - eta`, at this value of it."""

    def log_survival(
        self, time: Scalar, baseline: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        return self._logs(jnp.log(time) - eta, **further)[0]

    def log_hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        return self._logs(jnp.log(time) - eta, **further)[1] - jnp.log(time)

    def _level(self, share: Scalar, time: Scalar) -> Scalar:
        return xp.log(time / -xp.log1p(-share))


class LocationScale(Parametric):
    """W has the extreme-value, normal or logistic law. The exponential law's scale is 1."""

    law: str = eqx.field(static=True)

    def start(self) -> Start:
        return {} if self.law == "exponential" else {"scale": Positive(1.0)}

    def _logs(self, error: Scalar, **further: Scalar) -> tuple[Scalar, Scalar]:
        link, scale = _ERRORS[self.law][1], further.get("scale", 1.0)
        return link.log_survival(error / scale), link.log_hazard(error / scale) - jnp.log(scale)

    @property
    def _description(self) -> Description:
        special_cases = ("exponential",) * (self.law == "weibull")
        return Description(
            self.law, f"{_ERRORS[self.law][0]} regression", TIME_RATIOS, special_cases
        )
