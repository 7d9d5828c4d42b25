"""Rows that bracket the event, with each one's kind worked out."""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxsurv._models.data import Covariates, Data, Weights
from jaxsurv._models.responses.base import Evidence
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module


class Intervals(Module):
    """Standardised data, with each row's kind worked out and every time finite and positive.

    A time that a row lacks holds a stand-in, and its mask is false. For current-status data,
    `left` and `right` are both the inspection time.
    """

    left: Float[Array, " n"]
    right: Float[Array, " n"]
    entry: Float[Array, " n"] | None
    has_left: Bool[Array, " n"]
    has_right: Bool[Array, " n"]  # false for an exact row
    has_entry: Bool[Array, " n"] | None
    exact: Bool[Array, " n"]
    valid: Bool[Array, " n"]
    covariates: Covariates
    is_current_status: bool = eqx.field(static=True)

    def __init__(self, data: Data) -> None:
        left = xp.where(xp.isnan(data.left), 0, data.left)
        right = xp.where(xp.isnan(data.right), xp.inf, data.right)
        entry = xp.zeros_like(left) if data.entry is None else data.entry
        valid = (left >= 0) & (left < xp.inf) & (right >= left) & (entry >= 0) & (right > entry)
        valid &= ~(xp.isnan(data.left) & xp.isinf(right))
        left = xp.where(left < entry, entry, left)
        self.valid, self.exact = valid, left == right
        self.has_left, self.has_right = left > 0, xp.isfinite(right) & ~self.exact
        latest = xp.where(self.has_right, right, left)
        self.right = xp.where(latest > 0, latest, xp.max(latest))
        self.left = xp.where(self.has_left, left, self.right)
        self.has_entry = None if data.entry is None else entry > 0
        self.entry = None if data.entry is None else xp.where(entry > 0, entry, self.left)
        self.covariates = data.covariates
        self.is_current_status = data.is_current_status

    @property
    def survived(self) -> Bool[Array, " n"]:
        """Whether the row was seen event-free for a while after it entered."""
        if self.entry is None or self.has_entry is None:
            return self.has_left
        return self.has_left & ~(self.has_entry & (self.left <= self.entry))

    def evidence(self, weights: Weights) -> Evidence:
        """Each end of an interval is read as one inspection, with or without the event."""
        event, survived = self.has_right | self.exact, self.survived
        if self.is_current_status:
            seen = self.has_left | self.has_right
            times, shares = xp.where(seen, self.right, xp.nan), weights * seen
        else:
            seen = xp.concatenate([survived, event])
            times = xp.where(seen, xp.concatenate([self.left, self.right]), xp.nan)
            shares = xp.concatenate([weights, weights]) * seen
        at_risk = xp.where(self.has_left, self.left, 0)
        at_risk = xp.where(self.has_right, (at_risk + self.right) / 2, at_risk)
        if self.entry is not None and self.has_entry is not None:
            at_risk -= xp.where(self.has_entry, self.entry, 0)
        events = weights @ event
        return Evidence(
            times=times,
            weights=shares,
            share=events / xp.sum(shares),
            rate=events / (weights @ at_risk),
            last=xp.max(self.right),
            valid=xp.all(self.valid),
            informed=(events > 0) & (weights @ survived > 0),
            last_event=xp.max(xp.where(event & (weights > 0), self.right, 0)),
        )
