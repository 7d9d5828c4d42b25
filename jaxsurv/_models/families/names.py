"""The families that `model=` knows by name."""

from jaxsurv._models.families.accelerated import Accelerated
from jaxsurv._models.families.additive import Additive
from jaxsurv._models.families.base import Family
from jaxsurv._models.families.cauchy import Cauchy
from jaxsurv._models.families.gamma import Gamma, GeneralizedGamma
from jaxsurv._models.families.gompertz import Gompertz
from jaxsurv._models.families.links import Link
from jaxsurv._models.families.odds_rate import OddsRate
from jaxsurv._models.families.parametric import LocationScale
from jaxsurv._models.families.probit import Probit
from jaxsurv._models.families.transformation import Transformation

LINKS: dict[str, Link] = {
    "cox": OddsRate(0),
    "odds": OddsRate(1),
    "probit": Probit(),
    "cauchy": Cauchy(),
}
FAMILIES: dict[str, Family] = {
    "additive": Additive(),
    **{name: Transformation(link) for name, link in LINKS.items()},
    **{law: LocationScale(law) for law in ("exponential", "weibull", "lognormal", "loglogistic")},
    "gamma": Gamma(),
    "gengamma": GeneralizedGamma(),
    "gompertz": Gompertz(),
    "aft": Accelerated(),
}


def as_family(given: object) -> Family | None:
    """The family that a name or a link stands for; None if it is neither, nor a family."""
    if isinstance(given, Link):
        return Transformation(given)
    if isinstance(given, str):
        return FAMILIES.get(given)
    return given if isinstance(given, Family) else None
