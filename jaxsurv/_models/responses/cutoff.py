"""Right truncation: a row is sampled only because its event had come by a cutoff."""

from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.responses.base import Curve, Evidence, Row, Times
from jaxsurv._models.responses.interval import Interval
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.logs import interval_log_probability


class Cutoff(Interval):
    """`log{S(left) - S(right)} - log{S(entry) - S(cutoff)}` (Lagakos et al., 1988)."""

    def times(self, row: Row) -> Times:
        return [*super().times(row), row["cutoff"]]

    _times = times  # type: ignore[assignment]

    @property
    def _selects(self) -> bool:
        return True

    def _log_selection(self, row: Row, curve: Curve) -> Scalar:
        return interval_log_probability(super()._log_selection(row, curve), curve.log_survival[-1])

    def _read(self, data: Data) -> Row:
        return super()._read(data) | {"cutoff": data.details["cutoff"]}

    def _evidence(self, data: Data) -> Evidence:
        evidence, cutoff = super()._evidence(data), data.details["cutoff"]
        # `Data` has lowered to the cutoff every interval that begins before it.
        possible = (data.right <= cutoff) | (cutoff == xp.inf)
        return evidence._replace(valid=evidence.valid & xp.all(possible))
