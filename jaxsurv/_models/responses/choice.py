"""Which built-in response reads some rows."""

from jaxsurv._models.data import Data
from jaxsurv._models.responses.base import Response
from jaxsurv._models.responses.competing import Competing
from jaxsurv._models.responses.current_status import CurrentStatus
from jaxsurv._models.responses.cutoff import Cutoff
from jaxsurv._models.responses.imperfect_test import ImperfectTest
from jaxsurv._models.responses.interval import Interval
from jaxsurv._models.responses.origin import UncertainOrigin


def response_of(data: Data) -> Response:
    """The cheapest one."""
    if data.is_current_status:
        return ImperfectTest() if "sensitivity" in data.details else CurrentStatus()
    kind = Competing if data.cause is not None else Cutoff if "cutoff" in data.details else Interval
    return kind.of(data) if data.onset is None else UncertainOrigin(kind.of(data))
