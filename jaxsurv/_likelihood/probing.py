"""What a user's own response does with its curves, learnt by handing it some that are made up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv._compile.direct import over_rows, start_of
from jaxsurv._engine.jacobians import PerRow
from jaxsurv._engine.parameters import constrain
from jaxsurv._models.data import Data, namespace
from jaxsurv._models.families.base import Family, Scalar
from jaxsurv._models.families.cure import as_cure
from jaxsurv._models.responses.base import PRESENT, Evidence, Response, Row, called, times_of
from jaxsurv._models.responses.declarations import (
    MadeUpCurve,
    curves_of,
    entry_method,
    times_in,
    unit_of,
    usable_width,
)
from jaxsurv._numerics.arrays import stop_gradient, xp
from jaxsurv._numerics.quadrature import Rule, integrating_by, is_in_integral


class Sensitivities(NamedTuple):
    """Each row's log-likelihood, and its derivatives by log S and the log hazard at its times.

    A curve that is read between those times counts as read at the nearest, but in an integral
    as straight between them, so that a hazard there is no sign of a density. Several curves count
    together, and a row of a unit stands in one made of copies of itself.
    """

    times: Float[Array, "times n"]
    loglik: Float[Array, " n"]
    to_survival: Float[Array, "times n"]
    to_hazard: Float[Array, "times n"]

    @classmethod
    def of(cls, response: Response, rows: Row) -> "Sensitivities":
        """Each row gets a constant hazard, and a cumulative hazard of 1 at its last time."""
        loglik, *rest = over_rows(_sensitivities, response, rows)
        times, to_survival, to_hazard = xp.stack(rest).reshape(3, -1, len(loglik))
        return cls(times, loglik, to_survival, to_hazard)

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
    def brackets(self) -> tuple[PerRow, PerRow]:
        """The last time at which each row favours survival; and by which it favours an event."""
        where = namespace(self.times).where
        seen, exact = (self.times > self.entries) & (self.times < np.inf), abs(self.to_hazard) > 0
        left = where(seen & (exact | (self.to_survival > 0)), self.times, 0).max(axis=0)
        right = where(seen & (exact | (self.to_survival < 0)), self.times, 0).max(axis=0)
        return left, where(right > 0, right, np.inf)

    @property
    def is_density(self) -> bool:
        return bool(np.any(np.nan_to_num(self.to_hazard)))


def _sensitivities(response: Response, rows: Row) -> list[PerRow]:
    further, names = constrain(start_of(response)), curves_of(response) or [None]
    further = {name: jnp.asarray(value, float) for name, value in further.items()}
    width = None if unit_of(response) is None else usable_width(response, (1, 2, 3, 4))

    def one(row: Row) -> tuple[Scalar, Array]:
        times = jnp.stack(times_of(response, row))
        last = jnp.max(jnp.where(times < jnp.inf, times, 0))
        last, is_read = jnp.where(last > 0, last, 1), (times > 0) & (times < jnp.inf)
        if width is not None:
            row = {name: jnp.full(width, x) for name, x in (row | {PRESENT: 1.0}).items()}

        def loglik(nudges: Float[Array, "2 times"]) -> Scalar:
            def between(time: Array) -> Array:
                knots = jnp.append(jnp.where(is_read, times, 0), 0)
                order = jnp.argsort(knots)
                return jnp.interp(time, knots[order], jnp.append(nudges[0] * is_read, 0)[order])

            def formula(time: Array, position: int | None) -> tuple[Array, Array]:
                if position is None and is_in_integral():
                    slope = jnp.ones_like(time)
                    log_s, fall = jax.jvp(lambda t: between(t) - t / last, (time,), (slope,))
                    return log_s, jnp.log(-fall)
                nearest = jnp.argmin(jnp.where(is_read, abs(times - time[..., None]), jnp.inf), -1)
                own = nudges[:, nearest if position is None or len(names) > 1 else position]
                return own[0] - time / last, own[1] - jnp.log(last) + 0 * time

            curves = [MadeUpCurve(times_in(response, row, name), formula, set()) for name in names]
            return called(response.loglik, row, *curves, **further)

        value, slopes = jax.value_and_grad(loglik)(jnp.zeros((2, times.size)))
        return value, jnp.concatenate([times, *slopes])

    with integrating_by(Rule(6, 8)):
        values, rest = jax.vmap(one)(rows)
    return [values, *rest.T]


def entries_of(response: Response, rows: Row) -> PerRow:
    """When each row's observation began: as the response declares, or as its likelihood shows."""
    if entry_method(response) is None:
        return Sensitivities.of(response, stop_gradient(rows)).entries
    return over_rows(_declared_entries, response, rows)[0]


def _declared_entries(response: Response, rows: Row) -> list[PerRow]:
    return [jax.vmap(lambda row: called(response.entry, row))(rows)]  # type: ignore[attr-defined]


def evidence_of(response: Response, family: Family, data: Data, curve: str | None) -> Evidence:
    """A cure model needs the last event, which a user's response does not declare."""
    evidence = response._evidence(data, curve)
    if evidence.last_event is not None or as_cure(family) is None or curve is not None:
        return evidence
    right = Sensitivities.of(response, stop_gradient(response._read(data))).brackets[1]
    last = xp.max(xp.where(right < xp.inf, right, 0))
    return evidence._replace(last_event=xp.where(last > 0, last, xp.inf))
