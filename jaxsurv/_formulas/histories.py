"""Covariates that change over time: from one row per period to one row per subject."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._formulas import ties
from jaxsurv._formulas.columns import Column, Table
from jaxsurv._formulas.design import check_design
from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.response import read_since
from jaxsurv._formulas.rows import Rows
from jaxsurv._formulas.syntax import Node
from jaxsurv._models.changes import Changes
from jaxsurv._models.responses.base import Response
from jaxsurv._models.responses.declarations import reads_other_times
from jaxsurv._text import label, listing, plural

Covariates = dict[str, np.ndarray]

_REMEDIES = {
    "subject": "Only covariates may change; repeat everything else on each of a subject's rows. "
    "For a start-stop table, write Surv(stop, event, entry=start) with since='start', or use "
    "intervals_from_visits.",
    "unit": "A weight, a cluster, a frailty and the covariates of a response's own parameters "
    "belong to the whole unit. Give all of its rows one value.",
}


def check_pair(subject: object, since: object) -> None:
    if (subject is None) != (since is None):
        raise ValueError(
            "A long table needs both subject=, the column that identifies subjects, and "
            "since=, the time from which each row's covariates hold."
        )
    if not isinstance(since, str | None):
        raise TypeError(f"since= is the name of a column, not a {type(since).__name__}.")


def check_constant(
    columns: list[Column], subject: Column, table: Table, noun: str = "subject"
) -> None:
    """Refuses a column that differs between the rows of one subject, or of one unit."""
    codes, distinct = pd.factorize(subject.values, use_na_sentinel=False)
    first = np.empty(len(distinct), np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    for column in columns:
        differs = column.values != column.values[first][codes]
        if (differs := differs & ~np.isnan(column.values)).any():
            raise DataError(
                f"{column.name} differs between the rows of {_subjects(subject, differs, noun)}: "
                f"see {table.rows(differs)}. {_REMEDIES[noun]}"
            )


def by_subject(rows: Rows, subject: Column, since: Column, response: Response | None) -> Rows:
    """Joins each subject's rows. A row's covariates hold from `since` until the next row's.

    Periods outside follow-up are left out, unless the likelihood reads them: a frailty is
    conditioned on the whole history before entry.
    """
    order = in_order(subject, since, rows.table)
    parsed = rows.encoder.parsed
    if parsed.response is not None and parsed.response.parts.get("entry") == Node(
        "column", since.name
    ):
        rows = _from_start_stop(rows, subject, since, order)
    entry = np.zeros(rows.n) if rows.entry is None else rows.entry
    seen = {} if rows.observed is None else rows.observed.columns
    fixed = [("The response", x) for x in (rows.left, rows.right, entry, *seen.values())]
    fixed += [(f"The {name}", x) for name, x in rows.details.items()]
    fixed += [] if rows.cause is None else [("The cause", rows.cause)]
    fixed += [("The weight", rows.weights)]
    fixed += [] if rows.cluster is None else [("The cluster", rows.cluster)]
    check_constant([Column(name, "number", x) for name, x in fixed], subject, rows.table)

    last = np.where(np.isinf(rows.right), rows.left, rows.right)
    if (cutoff := rows.details.get("cutoff")) is not None:  # the chance of being sampled reads on
        last = np.where(cutoff < np.inf, cutoff, last)
    _check_known(order, entry, subject, since, rows.table)
    reads_anywhere = response is not None and reads_other_times(response)
    first = 0 * entry if reads_anywhere or parsed.frailty is not None else entry
    order = _during(order, first, last + (np.inf if reads_anywhere else 0), subject, since)
    check_design(rows.encoder, {k: x[order] for k, x in rows.covariates.items()})
    heads, changes = _joined(order, rows.covariates, subject, since)
    note = f"The {plural(rows.n, 'row')} are periods of {plural(len(heads), 'subject')}"
    unused = rows.n - len(order)
    note += f"; {unused:,} of them lie outside follow-up and play no part." if unused else "."
    if (since.values[heads] > first[heads]).any():
        note += " Before a subject's first row, its covariates are taken to be those of that row."
    return replace(
        rows,
        table=rows.table.take(heads),
        left=rows.left[heads],
        right=rows.right[heads],
        entry=None if rows.entry is None else entry[heads],
        weights=rows.weights[heads],
        covariates={name: x[heads] for name, x in rows.covariates.items()},
        changes=changes,
        cluster=None if rows.cluster is None else rows.cluster[heads],
        notes=(*rows.notes, note),
        observed=jax.tree.map(lambda x: x[heads], rows.observed),
        cause=None if rows.cause is None else rows.cause[heads],
        details={name: x[heads] for name, x in rows.details.items()},
    )


def paths(
    encoder: Encoder, table: Table, subject: str, since: str, start: float
) -> tuple[np.ndarray, Covariates, Changes | None]:
    """For predictions from the time `start`: each subject's first row, its covariates, the rest."""
    ids, times = table[subject], read_since(encoder.parsed.response, table, since)
    starts = Column(since, "number", ties.snapped(times, np.array([start])))
    for column in (ids, starts):
        if (missing := np.isnan(column.values)).any():
            raise DataError(f"{column.name!r} is missing in {table.rows(missing)}.")
    order, entry = in_order(ids, starts, table), np.full(table.size, start)
    _check_known(order, entry, ids, starts, table)
    # Under a frailty, what a subject has survived tells of its frailty, and so of its future.
    first = entry if encoder.parsed.frailty is None else 0 * entry
    order = _during(order, first, np.full(table.size, np.inf), ids, starts)
    covariates = encoder.covariates(table)
    heads, changes = _joined(order, covariates, ids, starts)
    return heads, {name: x[heads] for name, x in covariates.items()}, changes


def in_order(subject: Column, since: Column, table: Table) -> np.ndarray:
    """The rows by subject and then by time."""
    order = np.lexsort((since.values, subject.values))
    if (tied := _follows(subject, order) & _follows(since, order)).any():
        tied = _in_table(tied, order)
        raise DataError(
            f"{since.name!r} repeats a time for {_subjects(subject, tied)}: see "
            f"{table.rows(tied)}. Keep one row for each subject and time."
        )
    return order


def check_joins(
    subject: Column, start: Column, stop: np.ndarray, order: np.ndarray, table: Table
) -> None:
    """That each of a subject's periods starts where the one before it stops."""
    step = np.where(_follows(subject, order), start.values[order] - np.roll(stop[order], 1), 0)
    if (overlaps := _in_table(step < 0, order)).any():
        raise DataError(
            f"The periods of {_subjects(subject, overlaps)} overlap: {start.name!r} comes before "
            f"the end of the period before it in {table.rows(overlaps)}. Correct those times."
        )
    if (gaps := _in_table(step > 0, order)).any():
        raise DataError(
            f"The periods of {_subjects(subject, gaps)} leave a gap before {table.rows(gaps)}. Add "
            "the missing periods. If nobody was at risk in a gap, fit the rows as they are, with "
            f"entry={start.name} and without subject= and since=."
        )


def _from_start_stop(rows: Rows, subject: Column, start: Column, order: np.ndarray) -> Rows:
    """Each row has its own entry and outcome. The subject's are its first and its last."""
    follows = _follows(subject, order)
    if (late := _in_table(follows & np.roll(rows.right[order] < np.inf, 1), order)).any():
        raise DataError(
            f"There are periods after the event for {_subjects(subject, late)}: see "
            f"{rows.table.rows(late)}. Remove them. For recurrent events, leave out subject= and "
            "since=, and pass the subject as cluster=."
        )
    check_joins(subject, start, rows.left, order, rows.table)
    owner = np.empty(rows.n, np.intp)
    owner[order] = np.cumsum(~follows) - 1
    first, last = order[~follows][owner], order[~np.roll(follows, -1)][owner]
    entry = start.values[first]
    ends = {"left": rows.left[last], "right": rows.right[last]}
    cause = None if rows.cause is None else rows.cause[last]
    return replace(rows, **ends, entry=entry if entry.any() else None, cause=cause)


def _check_known(
    order: np.ndarray, entry: np.ndarray, subject: Column, since: Column, table: Table
) -> None:
    starts = since.values[order]
    if (late := ~_follows(subject, order) & (starts > entry[order])).any():
        where = _in_table(late, order)
        raise DataError(
            f"The covariates of {_subjects(subject, where)} are unknown when follow-up starts: "
            f"{since.name!r} begins later in {table.rows(where)}, for example at "
            f"{label(starts[late][0])}. Add a row at time 0, or at the entry time."
        )


def _during(
    order: np.ndarray, first: np.ndarray, last: np.ndarray, subject: Column, since: Column
) -> np.ndarray:
    """Those of the ordered rows that overlap their subject's span from `first` to `last`."""
    starts, follows, first = since.values[order], _follows(subject, order), first[order]
    ends = np.roll(np.where(follows, starts, np.inf), -1)
    return order[(ends > first) & ((starts < last[order]) | (starts <= first) | ~follows)]


def _joined(
    order: np.ndarray, covariates: Covariates, subject: Column, since: Column
) -> tuple[np.ndarray, Changes | None]:
    """Each subject's first row, in the table's order; and the rows at which something changes."""
    follows = _follows(subject, order)
    differs = {name: follows & (x[order] != np.roll(x[order], 1)) for name, x in covariates.items()}
    differs = {name: mask for name, mask in differs.items() if mask.any()}
    heads = order[~follows]
    if not differs:
        return np.sort(heads), None
    changed = np.logical_or.reduce(list(differs.values()))
    owner = np.argsort(np.argsort(heads))[np.cumsum(~follows)[changed] - 1]
    later = order[changed][np.argsort(owner, kind="stable")]
    values = {name: covariates[name][later].astype(float) for name in differs}
    return np.sort(heads), Changes(np.sort(owner), since.values[later], values)  # type: ignore[arg-type]


def _follows(column: Column, order: np.ndarray) -> np.ndarray:
    """Whether each of the ordered rows has the value of the one before."""
    return np.diff(column.values[order], prepend=np.nan) == 0


def _in_table(mask: np.ndarray, order: np.ndarray) -> np.ndarray:
    found = np.zeros(len(order), bool)
    found[order[mask]] = True
    return found


def _subjects(subject: Column, mask: np.ndarray, noun: str = "subject") -> str:
    values = np.unique(subject.values[mask])
    return f"{noun}{'s' * (len(values) > 1)} {listing(map(subject.label, values))}"
