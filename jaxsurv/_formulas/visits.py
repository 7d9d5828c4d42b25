"""From one row per visit to one interval per subject."""

import warnings
from typing import Literal

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._formulas import dates, histories, labels, ties
from jaxsurv._formulas.columns import Column, Table, on_one_clock
from jaxsurv._formulas.expressions import Calculator
from jaxsurv._formulas.frames import as_array
from jaxsurv._formulas.response import event_flags, times_or_dates
from jaxsurv._formulas.syntax import Node
from jaxsurv._text import listing, plural

ADDED = ("left", "right", "first_visit")


def intervals_from_visits(
    table: object,
    subject: str,
    time: str,
    result: str,
    *,
    contradictions: Literal["error", "first", "last", "drop"] = "error",
    missing: Literal["error", "drop"] = "error",
    since: str | None = None,
) -> pd.DataFrame:
    """Turn a long table of visits and test results into one interval for each subject.

    The event lies after the last negative test, and no later than the first positive one. Times
    that are equal but for rounding are one time, and dates keep their time zone.

    Args:
        table: one row for each visit, in any order.
        subject: the column that identifies subjects.
        time: the column of visit times or dates.
        result: the column that says whether the event had happened: 0/1, true/false or yes/no.
        contradictions: what to do with a subject who tests negative at or after a positive test.
            "error" names them; "first" believes the first positive test; "last" believes the last
            negative one; "drop" leaves the subject out. All but "error" warn, and name them too.
        missing: "drop" leaves out visits that have no subject, time or result.
        since: for covariates that change, a name to pass to `jaxsurv.fit` too. If the table has no
            such column it is added: what a visit measures holds until the next visit, and the
            first's holds from time 0 (with dates, from that visit). If the table has it, this is
            a start-stop table: a row holds from `since` to `time`, when the test was made.

    Returns:
        One row for each subject, in order of appearance: the subject; `left`, missing if the first
        test was positive; `right`, missing if none was; `first_visit`, which is the entry time if
        only subjects negative then were enrolled; and every other column as at the first visit.
        With `since`, one row for each period of follow-up, with its own covariates.

    Example:
        >>> import jaxsurv as js
        >>> visits = {"id": [1, 1, 1, 2, 2], "month": [3, 6, 9, 3, 7], "hiv": [0, 0, 1, 0, 0]}
        >>> js.intervals_from_visits(visits, "id", "month", "hiv")
           id  left  right  first_visit
        0   1   6.0    9.0          3.0
        1   2   7.0    NaN          3.0
        >>> visits["partners"] = [1, 4, 2, 0, 1]
        >>> js.intervals_from_visits(visits, "id", "month", "hiv", since="since")
           id  left  right  first_visit  since  partners
        0   1   6.0    9.0          3.0    0.0         1
        1   1   6.0    9.0          3.0    6.0         4
        2   2   7.0    NaN          3.0    0.0         0
    """
    found = labelled_intervals(table, subject, time, result, contradictions, missing, since)
    return found.reset_index(drop=True)


def labelled_intervals(
    table: object,
    subject: str,
    time: str,
    result: str,
    contradictions: str,
    missing: str,
    since: str | None,
) -> pd.DataFrame:
    """`intervals_from_visits`, with each row labelled as the visit that it comes from."""
    if contradictions not in ("error", "first", "last", "drop") or missing not in ("error", "drop"):
        raise ValueError(
            "contradictions must be 'error', 'first', 'last' or 'drop'; missing must be 'error' "
            "or 'drop'."
        )
    visits = Table.of(table)
    others = [name for name in visits.names if name not in (subject, time, result)]
    if since in (subject, time, result, *ADDED):
        raise ValueError(f"since= must name a new column, or that of the starts; not {since!r}.")
    if taken := [name for name in (subject, *others) if name in ADDED]:
        raise DataError(f"The result will have a column {listing(taken)}. Rename the table's own.")
    kept = _complete(visits, subject, time, result, missing)
    ids, moments, positive = _columns(kept, subject, time, result)
    for caution in labels.of_identifiers(ids):
        warnings.warn(caution, stacklevel=3)
    owner, subjects = pd.factorize(ids.values)
    when, positive = moments.values, positive == 1
    starts = _starts(kept, since, moments) if since in others and since is not None else None
    if moments.kind != "date":
        when, starts = _tied(when, starts)
    if starts is not None:
        _check_periods(ids, Column(str(since), "number", starts), when, kept)

    def extreme(choose: np.ufunc, mask: np.ndarray) -> np.ndarray:
        found = np.full(len(subjects), np.nan)
        choose.at(found, owner[mask], when[mask])
        return found

    left, right = extreme(np.fmax, ~positive), extreme(np.fmin, positive)
    if (reverts := left >= right).any():
        names = listing(map(ids.label, subjects[reverts]), 20)
        problem = (
            f"{result!r} is negative at or after a positive test for "
            f"{plural(int(reverts.sum()), 'subject')} ({names})."
        )
        if contradictions == "error":
            raise DataError(
                f"{problem} Correct the results, or pass contradictions='first' to believe the "
                "first positive test, 'last' to believe the last negative one, or 'drop'."
            )
        warnings.warn(f"{problem} Settled by contradictions={contradictions!r}.", stacklevel=3)
        if contradictions == "first":
            left = extreme(np.fmax, ~positive & ~(when >= right[owner]))
        else:
            right = extreme(np.fmin, positive & ~(when <= left[owner]))

    order = np.lexsort((when, owner))
    opens = np.diff(owner[order], prepend=-1) > 0
    entry = (when if starts is None else starts)[order[opens]]
    if starts is not None:
        left = np.fmax(left, entry)
    if since is not None and starts is None:
        starts = when.copy()
        if moments.kind != "date":
            starts[order[opens]] = np.minimum(entry, 0)
    # What is measured once the event is known, or at the last visit, explains nothing.
    rows = order[opens if starts is None else opens | (starts < np.fmax(left, right)[owner])[order]]
    rows = rows[~reverts[owner[rows]]] if contradictions == "drop" else rows
    ends = {name: x[owner[rows]] for name, x in zip(ADDED, (left, right, entry), strict=True)}
    ends |= {} if since is None or starts is None else {since: starts[rows]}
    times = {
        k: dates.to_stamps(x, moments.zones) if moments.kind == "date" else x
        for k, x in ends.items()
    }
    carried = {
        name: as_array(visits.raw(name), visits.size)[kept.positions[rows]]
        for name in (subject, *others)
        if name != since
    }
    intervals = pd.DataFrame({subject: carried[subject]} | times | carried).infer_objects()
    return intervals.set_axis(kept.row_labels[rows])


def _starts(visits: Table, since: str, stops: Column) -> np.ndarray:
    starts = on_one_clock(times_or_dates(Node("column", since), Calculator(visits, {})), stops)[0]
    if (starts.kind == "date") != (stops.kind == "date"):
        raise DataError(f"{since!r} and {stops.name!r} must both hold dates, or both numbers.")
    return starts.values


def _tied(stops: np.ndarray, starts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    times = ties.merged({"stop": stops} | ({} if starts is None else {"start": starts}))
    return times["stop"], times.get("start")


def _check_periods(ids: Column, starts: Column, stops: np.ndarray, visits: Table) -> None:
    if (empty := ~(starts.values < stops)).any():
        raise DataError(
            f"{starts.name!r} is missing, or not before the period's end, in {visits.rows(empty)}. "
            "Correct or remove those rows."
        )
    histories.check_joins(ids, starts, stops, histories.in_order(ids, starts, visits), visits)


def _columns(
    visits: Table, subject: str, time: str, result: str
) -> tuple[Column, Column, np.ndarray]:
    moments = times_or_dates(Node("column", time), Calculator(visits, {}))
    return visits[subject], moments, event_flags(visits[result], visits)


def _complete(visits: Table, subject: str, time: str, result: str, missing: str) -> Table:
    ids, moments, positive = _columns(visits, subject, time, result)
    gaps = {
        subject: np.isnan(ids.values),
        time: ~np.isfinite(moments.values),
        result: np.isnan(positive),
    }
    for name, mask in gaps.items():
        if mask.any() and missing == "error":
            raise DataError(
                f"{name!r} is missing in {visits.rows(mask)}. Fill in those values, or pass "
                "missing='drop' to leave those visits out."
            )
    whole = ~np.logical_or.reduce(list(gaps.values()))
    lost = np.setdiff1d(ids.values[~gaps[subject]], ids.values[whole])
    if len(lost):
        warnings.warn(
            f"Left out for having no complete visit: {plural(len(lost), 'subject')} "
            f"({listing(map(ids.label, lost), 20)}).",
            stacklevel=4,
        )
    return visits.take(np.flatnonzero(whole))
