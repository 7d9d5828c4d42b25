"""Right truncation: a row is sampled only because its event had come by a cutoff."""

from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.responses.base import Evidence, Row, Times
from jaxsurv._models.responses.curve import Curve
from jaxsurv._models.responses.interval import Interval
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.logs import interval_log_probability


class Cutoff(Interval):
    """`log{S(left) - S(right)} - log{S(entry) - S(cutoff)}` (Lagakos et al., 1988)."""

    def times(self, row: Row) -> Times:
        return [*super().times(row), row["cutoff"]]

    def log_sampled(self, row: Row, *curves: Curve) -> Scalar:
        reached = super().log_sampled(row, *curves)
        return interval_log_probability(reached, curves[0].at(row["cutoff"]).log_survival)

    def _read(self, data: Data) -> Row:
        return super()._read(data) | {"cutoff": data.details["cutoff"]}

    def _evidence(self, data: Data, curve: str | None = None) -> Evidence:
        evidence, cutoff = super()._evidence(data), data.details["cutoff"]
        # `Data` has lowered to the cutoff every interval that begins before it.
        possible = (data.right <= cutoff) | (cutoff == xp.inf)
        return evidence._replace(valid=evidence.valid & xp.all(possible))
