"""The span of follow-up. Each stratum has a baseline, and so a span, of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.rows import Observed, Rows
from jaxsurv._models.changes import Changes
from jaxsurv._text import listing


class Spans(NamedTuple):
    """One value for each stratum, or for each subject.

    Attributes:
        start: when follow-up begins: the first entry, or the origin of time.
        first: the earliest time at which a subject was seen.
        last: the latest.
    """

    start: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, rows: Rows) -> "Spans":
        rows = by_stay(rows)
        seen, spans = rows.times, []
        entry = np.full(rows.n, rows.origin) if rows.entry is None else rows.entry
        for where in members(rows):
            # A stratum whose periods all lie outside follow-up has no rows.
            start = entry[where].min() if entry[where].size else entry.min()
            own = np.append(seen[where], np.nan)
            ends = np.fmin.reduce(own), np.fmax.reduce(own)
            spans.append([start, *np.nan_to_num(ends, nan=start)])
        return cls(*np.array(spans, dtype=float).T)

    @property
    def differ(self) -> bool:
        return any((times != times[0]).any() for times in self)


class Stays(NamedTuple):
    """The stretches of time `(begin, end]` that subjects spend in one stratum, in order."""

    subject: np.ndarray
    stratum: np.ndarray
    begin: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, strata: np.ndarray, changes: Changes | None) -> "Stays":
        """From each subject's first stratum, and the later changes of any covariate."""
        subject, begin = np.arange(len(strata)), np.full(len(strata), -np.inf)
        if changes is not None and "strata" in changes.values:
            subject, begin = np.append(subject, changes.owner), np.append(begin, changes.time)
            strata = np.append(strata, changes.values["strata"]).astype(int)
            order = np.lexsort((begin, subject))
            order = order[(begin[order] == -np.inf) | (np.diff(strata[order], prepend=0) != 0)]
            subject, strata, begin = subject[order], strata[order], begin[order]
        is_last = np.diff(subject, append=-1) != 0
        return cls(subject, strata, begin, np.where(is_last, np.inf, np.roll(begin, -1)))


def by_stay(rows: Rows) -> Rows:
    """If subjects change strata, a row for each stay: it enters at the move, and ends at the next.

    These rows are for saying who was followed in each stratum, and have no other covariate. An
    event belongs to the stay in which it was found, and the stays before that one count whole.
    """
    if rows.changes is None or "strata" not in rows.changes.values:
        return rows
    stays = Stays.of(rows.covariates["strata"], rows.changes)
    exits = np.where(rows.right < np.inf, rows.right, rows.left)
    # Under a cutoff, a subject's periods go on after its event.
    subject, stratum, begin, end = (x[stays.begin < exits[stays.subject]] for x in stays)
    entry = np.maximum(begin, rows.origin if rows.entry is None else rows.entry[subject])
    is_last, observed = exits[subject] <= end, rows.observed
    if observed is not None:
        times = np.where(observed.times < np.inf, observed.times, 0)[subject]
        observed = Observed({}, np.clip(times, entry[:, None], end[:, None]), {})
    return replace(
        rows,
        table=rows.table.take(subject),
        left=np.where(is_last, np.maximum(rows.left[subject], entry), end),
        right=np.where(is_last, rows.right[subject], np.inf),
        entry=entry,
        weights=rows.weights[subject],
        covariates={"strata": stratum},
        changes=None,
        cluster=None if rows.cluster is None else rows.cluster[subject],
        observed=observed,
        cause=None if rows.cause is None else rows.cause[subject] * is_last,
        details={name: values[subject] for name, values in rows.details.items()},
    )


def members(rows: Rows) -> Iterator[slice | np.ndarray]:
    """What picks out the rows of each stratum in turn. If strata can change, pass `by_stay`."""
    if not rows.encoder.strata:
        yield slice(None)
        return
    codes = rows.covariates["strata"]
    counts = np.bincount(codes, minlength=len(rows.encoder.strata))
    yield from np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])


def within(encoder: Encoder, codes: Sequence[int] | np.ndarray) -> str:
    """Words that confine a statement to some strata; none if there are no strata."""
    if not encoder.strata:
        return ""
    names = [", ".join(encoder.strata[code]) for code in np.unique(codes)]
    return f" in {'stratum' if len(names) == 1 else 'strata'} {listing(names)}"
