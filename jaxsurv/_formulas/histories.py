"""Covariates that change over time: from one row per period to one row per subject."""

from dataclasses import replace

import numpy as np

from jaxsurv import _limits as limits
from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Column, Table
from jaxsurv._formulas.design import check_design
from jaxsurv._formulas.rows import Rows
from jaxsurv._text import label, listing, plural


def check_constant(column: Column, subject: Column, table: Table) -> None:
    """Refuses a column that differs between the rows of one subject."""
    _, first, codes = np.unique(subject.values, return_index=True, return_inverse=True)
    differs = column.values != column.values[first][codes]
    if (differs := differs & ~np.isnan(column.values)).any():
        raise DataError(
            f"{column.name} differs between the rows of {_subjects(subject, differs)}: see "
            f"{table.rows(differs)}. In a long table only the main predictor's linear terms may "
            "change; repeat everything else on each of a subject's rows."
        )


def by_subject(rows: Rows, subject: Column, since: Column) -> Rows:
    """Joins each subject's rows. A row's covariates hold from `since` until the next row's."""
    entry = np.zeros(rows.n) if rows.entry is None else rows.entry
    linear = {name for t in rows.encoder.terms if t.kind == "linear" for name in t.covariates}
    owners = {name: t.name for t in rows.encoder.all_terms for name in t.covariates}
    fixed = [("The response", x) for x in (rows.left, rows.right, entry)]
    fixed += [("The weight", rows.weights)]
    fixed += [] if rows.cluster is None else [("The cluster", rows.cluster)]
    fixed += [(repr(owners.get(k, k)), x) for k, x in rows.covariates.items() if k not in linear]
    for name, values in fixed:
        check_constant(Column(name, "number", values), subject, rows.table)

    order = _periods(rows, entry, subject, since)
    _, first, owner = np.unique(subject.values[order], return_index=True, return_inverse=True)
    counts = np.bincount(owner)
    check_design(rows.encoder, {k: x[order] for k, x in rows.covariates.items()})
    # A power of two, so that tables with similar histories share compiled code.
    width = 1 << int(counts.max() - 1).bit_length()
    if len(first) * width * max(len(linear), 1) > limits.CELLS:
        raise DataError(
            f"{len(first):,} subjects with up to {counts.max():,} periods each is more than the "
            f"limit of {limits.CELLS:,} values. Merge periods in which nothing changes."
        )
    # Subjects keep the order of the table. A short history repeats its last period.
    appearance = np.argsort(order[first])
    first, counts = first[appearance, None], counts[appearance, None]
    slots = order[first + np.minimum(np.arange(width), counts - 1)]
    changes = np.where(np.arange(1, width) < counts, since.values[slots[:, 1:]], np.inf)
    heads = slots[:, 0]

    def joined(name: str, values: np.ndarray) -> np.ndarray:
        varies = name in linear and (values[slots] != values[heads, None]).any()
        return values[slots] if varies else values[heads]

    covariates = {name: joined(name, values) for name, values in rows.covariates.items()}
    note = f"The {plural(rows.n, 'row')} are periods of {plural(len(heads), 'subject')}"
    unused = rows.n - len(order)
    note += f"; {unused:,} of them lie outside follow-up and play no part." if unused else "."
    return replace(
        rows,
        table=rows.table.take(heads),
        left=rows.left[heads],
        right=rows.right[heads],
        entry=None if rows.entry is None else entry[heads],
        weights=rows.weights[heads],
        covariates=covariates,
        changes=changes if any(x.ndim > 1 for x in covariates.values()) else None,
        cluster=None if rows.cluster is None else rows.cluster[heads],
        notes=(*rows.notes, note),
    )


def _periods(rows: Rows, entry: np.ndarray, subject: Column, since: Column) -> np.ndarray:
    """The rows that overlap their subject's follow-up, sorted by subject and time."""
    order = np.lexsort((since.values, subject.values))
    starts, same = since.values[order], np.diff(subject.values[order]) == 0
    opens = np.r_[True, ~same]

    def in_table(mask: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(rows.n), order[mask])

    if (tied := np.r_[False, same & (starts[1:] == starts[:-1])]).any():
        raise DataError(
            f"{since.name!r} repeats a time for {_subjects(subject, in_table(tied))}: see "
            f"{rows.table.rows(in_table(tied))}. Keep one row for each subject and time."
        )
    if (late := opens & (starts > entry[order])).any():
        raise DataError(
            f"The covariates of {_subjects(subject, in_table(late))} are unknown when follow-up "
            f"starts: {since.name!r} begins later in {rows.table.rows(in_table(late))}, for "
            f"example at {label(starts[late][0])}. Add a row at time 0, or at the entry time."
        )
    ends = np.where(np.r_[same, False], np.r_[starts[1:], np.inf], np.inf)
    last = np.where(np.isinf(rows.right), rows.left, rows.right)[order]
    return order[(ends > entry[order]) & ((starts < last) | (starts <= entry[order]))]


def _subjects(subject: Column, mask: np.ndarray) -> str:
    values = np.unique(subject.values[mask])
    return f"subject{'s' * (len(values) > 1)} {listing(map(subject.label, values))}"
