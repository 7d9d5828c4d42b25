"""The span of follow-up. Each stratum has a baseline, and so a span, of its own."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.rows import Rows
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
        seen, spans = rows.times, []
        for where in members(rows):
            start = rows.origin if rows.entry is None else rows.entry[where].min()
            own = seen[where]
            ends = np.fmin.reduce(own, axis=None), np.fmax.reduce(own, axis=None)
            spans.append([start, *np.nan_to_num(ends, nan=start)])
        return cls(*np.array(spans, dtype=float).T)

    @property
    def differ(self) -> bool:
        return any((times != times[0]).any() for times in self)


def members(rows: Rows) -> Iterator[slice | np.ndarray]:
    """What picks out the rows of each stratum in turn."""
    if not rows.encoder.strata:
        yield slice(None)
        return
    codes = rows.covariates["strata"]
    yield from np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def within(encoder: Encoder, codes: Sequence[int] | np.ndarray) -> str:
    """Words that confine a statement to some strata; none if there are no strata."""
    if not encoder.strata:
        return ""
    names = [", ".join(encoder.strata[code]) for code in np.unique(codes)]
    return f" in {'stratum' if len(names) == 1 else 'strata'} {listing(names)}"
