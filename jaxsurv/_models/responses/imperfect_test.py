"""One inspection, by a test that can be wrong."""

import jax.numpy as jnp

from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.responses.base import Evidence, Row
from jaxsurv._models.responses.current_status import CurrentStatus
from jaxsurv._models.responses.curve import Curve
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.logs import log_or_impossible


class ImperfectTest(CurrentStatus):
    """`P(positive) = sensitivity F + (1 - specificity) S` (McKeown and Jewell, 2010)."""

    def loglik(self, row: Row, curve: Curve) -> Scalar:
        log_s, before, after = curve.log_survival[0], row["before"], row["after"]
        either = log_or_impossible(before * jnp.exp(log_s) - after * jnp.expm1(log_s))
        # A result that rules the event out stays on the log scale, where S cannot underflow.
        return jnp.where(after > 0, either, jnp.log(before) + log_s)

    def _read(self, data: Data) -> Row:
        """With the chance of each row's result, were it tested before its event or after."""
        sensitivity, specificity = data.details["sensitivity"], data.details["specificity"]
        return {
            "time": data.time,
            "before": xp.where(data.event, 1 - specificity, specificity),
            "after": xp.where(data.event, sensitivity, 1 - sensitivity),
        }

    def _evidence(self, data: Data, curve: str | None = None) -> Evidence:
        evidence = super()._evidence(data)
        sensitivity, specificity = data.details["sensitivity"], data.details["specificity"]
        possible = (sensitivity <= 1) & (specificity <= 1) & (sensitivity + specificity > 1)
        return evidence._replace(valid=evidence.valid & xp.all(possible))
