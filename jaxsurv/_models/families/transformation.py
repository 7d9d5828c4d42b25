"""Transformation models."""

from jaxsurv._models.families.base import Family, Scalar, Wording
from jaxsurv._models.families.links import Link
from jaxsurv._models.families.proportional import Proportional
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
        return {"cox": "hazard_ratio", "odds": "odds_ratio"}.get(self._name)

    @property
    def _name(self) -> str:
        return self.link._name

    @property
    def _title(self) -> str:
        return _TITLES.get(self._name, f"Transformation model with the link {self.link._title}")

    @property
    def _wording(self) -> Wording:
        return super()._wording._replace(meaning="A positive coefficient means an earlier event.")

    @property
    def _link(self) -> Link:
        return self.link

    def _on_cumulative_hazard(self) -> Family | None:
        return Proportional() if self._name == "cox" else None

    def _level(self, share: Scalar, time: Scalar) -> Scalar | None:
        return self.link._quantile(share)
