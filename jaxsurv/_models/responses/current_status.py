"""One inspection."""

import jax.numpy as jnp

from jaxsurv._models.data import Data, weights_of
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.responses.base import Evidence, Response, Row, Times
from jaxsurv._models.responses.curve import Curve
from jaxsurv._models.responses.intervals import Intervals
from jaxsurv._numerics.logs import log1mexp


class CurrentStatus(Response):
    """`log{1 - S(time)}` if the event had happened by `time`, and else `log S(time)`."""

    columns = ()

    def times(self, row: Row) -> Times:
        return [row["time"]]

    def loglik(self, row: Row, curve: Curve) -> Scalar:
        log_s = curve.log_survival[0]
        return jnp.where(row["event"], log1mexp(jnp.where(row["event"], -log_s, 1)), log_s)

    def _read(self, data: Data) -> Row:
        return {"time": data.time, "event": data.event}

    def _evidence(self, data: Data, curve: str | None = None) -> Evidence:
        return Intervals(data).evidence(weights_of(data))
