"""What a user's own response does with a curve, learnt by handing it a made-up one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsurv._engine.direct import directly
from jaxsurv._models.baselines.base import TimeAxis
from jaxsurv._models.further import declared
from jaxsurv._models.responses.base import Response, Row
from jaxsurv._models.sieve.row import Arguments, RowFunction
from jaxsurv._models.sieve.runs import Summed
from jaxsurv._numerics.arrays import xp

_ROUNDING = 1e-10


class Reaction(NamedTuple):
    """Each row's log-likelihood, and its derivatives by log S and the log hazard at its times."""

    times: Float[np.ndarray, "times n"]
    loglik: Float[np.ndarray, " n"]
    to_survival: Float[np.ndarray, "times n"]
    to_hazard: Float[np.ndarray, "times n"]

    @classmethod
    def of(cls, response: Response, rows: Row) -> "Reaction":
        """Each row gets a constant hazard, and a cumulative hazard of 1 at its last time."""
        with directly():
            times, further = np.stack(response._times(rows)), declared(Summed(), response)
            finite = np.where(times < np.inf, times, 0)
            last = np.where(finite.any(axis=0), finite.max(axis=0), 1)
            inputs = [x for time in finite for x in (-time / last, -xp.log(last))]
            inputs += [first + 0 * last for first in further.values()]
            axis, linked = TimeAxis(xp.ones(()), logarithmic=False), xp.zeros(len(further), bool)
            every = tuple(range(count := len(times)))
            function = RowFunction(Summed(), response, axis, linked, tuple(further), count, every)
            loglik, slopes = function.first_order(Arguments(inputs, rows, []))
        by_curve = np.stack(slopes[: 2 * count])
        return cls(times, np.asarray(loglik), by_curve[::2], by_curve[1::2])

    @property
    def entry(self) -> Float[np.ndarray, " n"] | None:
        """When each row's observation began; None if all began at 0.

        A row is conditional on reaching its earliest time if one constant, added to all its
        log S, changes nothing.
        """
        size = np.abs(self.to_survival).sum(axis=0)
        late = np.isfinite(size) & (np.abs(self.to_survival.sum(axis=0)) <= _ROUNDING * size)
        if not np.any(late & (size > 0)):
            return None
        earliest = np.where(self.times > 0, self.times, np.inf).min(axis=0)
        return np.where(late & (earliest < np.inf), earliest, 0)

    @property
    def is_density(self) -> bool:
        return bool(np.any(np.nan_to_num(self.to_hazard)))
