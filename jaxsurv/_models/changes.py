"""Covariates that change over time, held as a list of changes, so that no history is padded."""

from dataclasses import replace

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._errors import DataError
from jaxsurv._numerics.arrays import sum_by, xp
from jaxsurv._numerics.pytrees import Module

Covariates = dict[str, Float[Array, "n ..."]]


class Changes(Module):
    """What follows each subject's first covariates, sorted by subject and then by time.

    Periods are numbered so: every subject's first, and then one for each change.

    Attributes:
        owner: The subject of each change.
        time: After which the new values hold. A change at infinity never comes.
        values: The new values, of the covariates that change at all.
    """

    owner: Int[Array, " changes"]
    time: Float[Array, " changes"]
    values: dict[str, Float[Array, " changes"]]

    @classmethod
    def none(cls) -> "Changes":
        return cls(xp.zeros(0, int), xp.zeros(0), {})

    @property
    def valid(self) -> Bool[Array, ""]:
        ordered = (xp.diff(self.owner) > 0) | (self.time[1:] >= self.time[:-1])
        finite = [xp.all(xp.isfinite(x)) for x in self.values.values()]
        return xp.all(xp.array([xp.all(ordered), xp.all(self.time >= 0), *finite]))

    def counts(self, subjects: int) -> Int[Array, " subjects"]:
        return sum_by(self.owner, xp.ones_like(self.owner), subjects)

    def owners(self, subjects: int) -> Int[Array, " periods"]:
        return xp.concatenate([xp.arange(subjects), self.owner])

    def spans(self, subjects: int) -> tuple[Float[Array, " periods"], Float[Array, " periods"]]:
        """When each period begins and ends."""
        counts, time = self.counts(subjects), xp.append(self.time, xp.inf)
        first = xp.where(counts > 0, time[xp.cumsum(counts) - counts], xp.inf)
        later = xp.where(xp.diff(self.owner, append=-1) == 0, time[1:], xp.inf)
        return xp.concatenate([xp.zeros_like(first), self.time]), xp.concatenate([first, later])

    def in_force(self, times: Float[Array, "times subjects"]) -> Int[Array, "times subjects"]:
        """The period that holds each time. At a change itself, the old values still hold."""
        subjects = times.shape[1]
        counts, earlier = self.counts(subjects), self.time < times[:, self.owner]
        past = sum_by(self.owner, earlier.T.astype(counts.dtype), subjects).T
        return xp.where(
            past > 0, subjects + xp.cumsum(counts) - counts + past - 1, np.arange(subjects)
        )

    def padded(self, subjects: int) -> "Changes":
        """With as many for each subject, the added ones at infinity. This cannot be traced."""
        counts = np.bincount(self.owner, minlength=subjects)[:, None]
        places = np.arange(counts.max())
        kept = np.minimum(np.cumsum(counts)[:, None] - counts + places, counts.sum() - 1).ravel()
        time = np.where((places < counts).ravel(), self.time[kept], np.inf)
        values = {name: x[kept] for name, x in self.values.items()}
        return Changes(np.repeat(np.arange(subjects), places.size), time, values)  # type: ignore[arg-type]

    def __getitem__(self, subjects: np.ndarray) -> "Changes":
        """Of these subjects, numbered afresh. This cannot be traced."""
        low, high = (np.searchsorted(self.owner, subjects, side) for side in ("left", "right"))  # type: ignore[call-overload]
        owner = np.repeat(np.arange(len(subjects)), high - low)
        kept = np.arange(len(owner)) + (high - np.cumsum(high - low))[owner]
        values = {name: x[kept] for name, x in self.values.items()}
        return replace(self, owner=owner, time=self.time[kept], values=values)  # type: ignore[arg-type]


History = Changes | Float[Array, "n m-1"] | None


def listed(covariates: Covariates, changes: History) -> tuple[Covariates, Changes | None]:
    """The first covariates and the changes, from the padded arrays that `Data` takes."""
    if changes is None or isinstance(changes, Changes):
        return covariates, changes
    count, width = changes.shape
    for name, x in covariates.items():
        if x.ndim > 1 and x.shape != (count, width + 1):
            raise DataError(
                f"'{name}' has shape {x.shape}. With {width} changes in a row, a covariate that "
                f"changes over time needs shape {(count, width + 1)}."
            )
    # A period that never begins may hold anything, so it gets the values of the first.
    values = {
        name: xp.where(xp.isfinite(changes), x[:, 1:], x[:, :1]).ravel()
        for name, x in covariates.items()
        if x.ndim > 1
    }
    first = {name: x[:, 0] if x.ndim > 1 else x for name, x in covariates.items()}
    owner = xp.repeat(xp.arange(count), width)
    return first, Changes(owner, changes.ravel(), values) if width else None


def aligned(
    covariates: Covariates, changes: History, least: int
) -> tuple[Covariates, Changes | None, int]:
    """The first covariates and the changes, for one number of rows; and that number."""
    covariates = {name: xp.atleast_1d(xp.asarray(x, float)) for name, x in covariates.items()}
    count = max([least, *(len(x) for x in covariates.values())])
    covariates = {k: xp.broadcast_to(x, (count, *x.shape[1:])) for k, x in covariates.items()}
    if not isinstance(changes, Changes | None):
        changes = xp.broadcast_to(xp.asarray(changes, float), (count, xp.shape(changes)[1]))
    return *listed(covariates, changes), count


def periods(covariates: Covariates, changes: Changes | None) -> Covariates:
    """The covariates with one row for each period."""
    if changes is None:
        return covariates
    later = {name: x[changes.owner] for name, x in covariates.items()} | changes.values
    return {name: xp.concatenate([x, later[name]]) for name, x in covariates.items()}


def period_weights(
    weights: Float[Array, " n"], changes: Changes | None
) -> Float[Array, " periods"]:
    """Each subject's weight, shared among its periods."""
    if changes is None:
        return weights
    begins = xp.isfinite(changes.time).astype(weights.dtype)
    share = weights / (1 + sum_by(changes.owner, begins, weights.size))
    return xp.concatenate([share, share[changes.owner] * begins])
