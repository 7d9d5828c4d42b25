"""Additive hazards."""

import equinox as eqx
from jaxtyping import ArrayLike

from jaxsurv._models.families.base import Description, Family, Scalar, Wording
from jaxsurv._numerics.logs import log_or_impossible

RULES = ("always", "rows")
_DIFFERENCES = Wording(
    None,
    "hazard difference",
    "A coefficient is a difference in hazard, per unit of time: positive means an earlier event.",
)


class Additive(Family):
    """`hazard(t | x) = hazard0(t) + eta(x)` (Lin and Ying, 1994; Lu and Song, 2015).

    With no bound the likelihood has no maximum, so the hazard is kept valid by one of two rules.

    Args:
        valid: "always" keeps each row's hazard at 0 or above for as long as its covariates hold:
            from its entry, or from a change, to its next change or the end of the study. "rows"
            asks only for what the row's own likelihood reads: a cumulative hazard that rises from
            its entry through its ends, and a positive hazard at an exact time.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model(js.Additive(valid="rows"), terms=[js.Linear("treated")])
    """

    valid: str = eqx.field(static=True, default="always")

    baseline = "cumulative_hazard"

    def __check_init__(self) -> None:
        if self.valid not in RULES:
            raise ValueError(f"valid is one of {RULES}, not {self.valid!r}.")

    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar) -> Scalar:
        return -(baseline + eta * time)

    def log_hazard(self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar) -> Scalar:
        return log_or_impossible(slope + eta)

    def nonnegative(self, rate: ArrayLike, eta: ArrayLike) -> list[ArrayLike]:
        return [rate + eta]

    @property
    def _description(self) -> Description:
        title = "Additive hazards" + " (valid='rows')" * self._needs_only_rising_rows
        return Description("additive", title, _DIFFERENCES)

    @property
    def _eta_joins_baseline(self) -> bool:
        return type(self).log_survival is Additive.log_survival

    @property
    def _needs_only_rising_rows(self) -> bool:
        return self.valid == "rows"
