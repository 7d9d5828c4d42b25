"""What a user's own response does with a curve, learnt by handing it a made-up one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsurv._engine.jacobians import PerRow
from jaxsurv._models.baselines.base import TimeAxis
from jaxsurv._models.data import Data, namespace
from jaxsurv._models.families.base import Family
from jaxsurv._models.further import declared
from jaxsurv._models.responses.base import Evidence, Response, Row
from jaxsurv._models.sieve.row import Arguments, RowFunction
from jaxsurv._models.sieve.runs import Summed
from jaxsurv._numerics.arrays import stop_gradient, xp


class Reaction(NamedTuple):
    """Each row's log-likelihood, and its derivatives by log S and the log hazard at its times."""

    times: Float[Array, "times n"]
    loglik: Float[Array, " n"]
    to_survival: Float[Array, "times n"]
    to_hazard: Float[Array, "times n"]

    @classmethod
    def of(cls, response: Response, rows: Row) -> "Reaction":
        """Each row gets a constant hazard, and a cumulative hazard of 1 at its last time."""
        times, further = xp.stack(response._times(rows)), declared(Summed(), response)
        finite = xp.where(times < xp.inf, times, 0)
        last = xp.where(finite.any(axis=0), finite.max(axis=0), 1)
        inputs = [x for time in finite for x in (-time / last, -xp.log(last))]
        inputs += [first + 0 * last for first in further.values()]
        axis, linked = TimeAxis(xp.ones(()), logarithmic=False), xp.zeros(len(further), bool)
        every = tuple(range(count := len(times)))
        function = RowFunction(Summed(), response, axis, linked, tuple(further), count, every)
        loglik, slopes = function.first_order(Arguments(inputs, rows, []))
        by_curve = xp.stack(slopes[: 2 * count])
        return cls(times, loglik, by_curve[::2], by_curve[1::2])

    @property
    def entries(self) -> PerRow:
        """When each row's observation began.

        A row is conditional on reaching its earliest time if one constant, added to all its
        log S, changes nothing.
        """
        size, total = abs(self.to_survival).sum(axis=0), self.to_survival.sum(axis=0)
        late = (size < np.inf) & (abs(total) <= np.finfo(size.dtype).eps ** 0.64 * size)
        where = namespace(size).where
        earliest = where(self.times > 0, self.times, np.inf).min(axis=0)
        return where(late & (earliest < np.inf) & (late & (size > 0)).any(), earliest, 0)

    @property
    def entry(self) -> PerRow | None:
        """None if all began at 0. This cannot be traced."""
        return entries if (entries := self.entries).any() else None

    @property
    def brackets(self) -> tuple[PerRow, PerRow]:
        """The last time at which each row favours survival; and by which it favours an event."""
        where, seen = (
            namespace(self.times).where,
            (self.times > self.entries) & (self.times < np.inf),
        )
        exact = abs(self.to_hazard) > 0
        left = where(seen & (exact | (self.to_survival > 0)), self.times, 0).max(axis=0)
        right = where(seen & (exact | (self.to_survival < 0)), self.times, 0).max(axis=0)
        return left, where(right > 0, right, np.inf)

    @property
    def is_density(self) -> bool:
        return bool(np.any(np.nan_to_num(self.to_hazard)))


def evidence_of(response: Response, family: Family, data: Data) -> Evidence:
    """A cure model needs the last event, which a user's response does not declare."""
    evidence = response._evidence(data)
    if evidence.last_event is not None or family._uncured is None:
        return evidence
    right = Reaction.of(response, stop_gradient(response._read(data))).brackets[1]
    last = xp.max(xp.where(right < xp.inf, right, 0))
    return evidence._replace(last_event=xp.where(last > 0, last, xp.inf))
