"""Transformation models."""

from jaxsurv._models.families.base import (
    HAZARD_RATIOS,
    Description,
    Family,
    Scalar,
    wording_of,
)
from jaxsurv._models.families.links import Link
from jaxsurv._numerics.logs import log_or_impossible

_TITLES = {
    "cox": "Proportional hazards",
    "odds": "Proportional odds",
    "probit": "Probit transformation model",
    "cauchy": "Cauchy transformation model",
}


class Transformation(Family):
    """`P(T <= t | x) = F(H(t) + eta(x))` (Ma and Kosorok, 2005)."""

    link: Link

    _eta_joins_baseline = True

    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar) -> Scalar:
        return self.link.log_survival(baseline + eta)

    def log_hazard(self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar) -> Scalar:
        return self.link.log_hazard(baseline + eta) + log_or_impossible(slope)

    @property
    def ratio(self) -> str | None:  # type: ignore[override]
        return {"cox": "hazard_ratio", "odds": "odds_ratio"}.get(self.link._name)

    @property
    def _description(self) -> Description:
        name, other = self.link._name, f"Transformation model with the link {self.link._title}"
        wording = wording_of(self.ratio)._replace(meaning=HAZARD_RATIOS.meaning)
        return Description(name, _TITLES.get(name, other), wording)

    @property
    def _link(self) -> Link:
        return self.link

    def _level(self, share: Scalar, time: Scalar) -> Scalar | None:
        return self.link._quantile(share)
