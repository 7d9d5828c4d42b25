"""The left side of a formula as intervals (left, right] and entry times."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas import accuracy, dates, ties
from jaxsurv._formulas.columns import Column, Table, on_one_clock
from jaxsurv._formulas.expressions import Calculator, check_codes
from jaxsurv._formulas.parsing import LeftSide
from jaxsurv._formulas.syntax import Node
from jaxsurv._text import as_number, label, listing

_TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n"), 0.0),
}
_TIMES = ("left", "right", "time", "entry", "cutoff", "origin", "origin_end")
_LOCAL_DATE = re.compile(r"\s*\d{1,4}[-./ ](\d\d?|[^\W\d]{3,9})[-./ ]\d{1,4}\b")


@dataclass(frozen=True)
class Times:
    """One interval for each row. The open ends are `start` and infinity.

    Attributes:
        left: never below `entry`.
        entry: None if no row is truncated.
        raised: the number of rows whose `left` was raised to `entry`.
        rounded: the number of rows with a time that was moved onto another, equal but for rounding.
        since: in a long table, the time from which each row holds.
        width: of the origin's window, if any is not a point. Times count from its start.
        details: what else is known of how each row was observed, as in `Data`.
        lowered: the number of rows whose `right` was lowered to their cutoff.
    """

    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray | None
    raised: int
    rounded: int
    since: np.ndarray | None
    width: np.ndarray | None = None
    details: dict[str, np.ndarray] = field(default_factory=dict)
    lowered: int = 0


def missing_responses(response: LeftSide, table: Table) -> dict[str, np.ndarray]:
    """Masks of the rows that have no response, by the start of the sentence that says so."""
    evaluate, parts = Calculator(table, {}), response.parts
    times, masks = _from_origin(response, table)[0], {}
    for role, node in parts.items():
        if role == "event":
            masks[f"{node.name!r} is missing"] = np.isnan(event_flags(evaluate(node), table, node))
        elif role in ("origin", "origin_end"):
            masks[f"{node.name!r} is missing"] = np.isnan(times_or_dates(node, evaluate).values)
        elif role in accuracy.ROLES:
            masks[f"{node.name!r} is missing"] = np.isnan(evaluate.numbers(node))
        elif role in ("time", "entry", "cutoff"):
            masks[f"{node.name!r} is missing"] = np.isnan(times[role])
    if "cause" in parts:
        event = times.get("right", np.inf) < np.inf
        if "event" in parts:
            event = event_flags(evaluate(parts["event"]), table, parts["event"]) == 1
        cause = evaluate(parts["cause"])
        masks[f"There is an event, but its cause {cause.name!r} is missing"] = event & np.isnan(
            cause.values
        )
    if response.form == "Interval":
        ends = f"Both {parts['left'].name!r} and {parts['right'].name!r} are missing"
        masks[ends] = ~(times["left"] > -np.inf) & ~(times["right"] < np.inf)
    return masks


def read_response(
    response: LeftSide, table: Table, *, start: float = 0.0, since: str | None = None
) -> Times:
    """Reads and checks the response.

    Args:
        response: the left side of a formula.
        table: the rows.
        start: the start of time: 0, or minus infinity if times may be negative.
        since: a further column of times on the same axis.
    """
    for problem, mask in missing_responses(response, table).items():
        if mask.any():
            raise DataError(f"{problem} in {table.rows(mask)}. Fill in or remove those rows.")
    parts = response.parts
    names = {role: repr(node.name) for role, node in parts.items()}
    given, slack = _from_origin(response, table, since)
    times = _without_rounding(given, slack)
    moved = [(times[role] != x) & np.isfinite(x) for role, x in given.items()]
    rounded, periods = int(np.any(moved, axis=0).sum()), times.pop("since", None)

    def refuse(mask: np.ndarray, problem: str, shown: tuple[str, ...], remedy: str) -> None:
        if mask.any():
            first = mask.argmax()
            example = ", ".join(f"{role}={label(times[role][first])}" for role in shown)
            raise DataError(f"{problem} in {table.rows(mask)}, for example {example}. {remedy}")

    width = _window(times, names, refuse) if "origin_end" in times else None
    _check_each(times, names, start, refuse, dated="origin" in parts)
    if response.form == "Interval":
        end = "right"
        left, right = np.fmax(times["left"], start), np.fmin(times["right"], np.inf)
        if start < 0 and not (times["left"] < 0).any() and not (right <= 0).any():
            left[(left == 0) & (right < np.inf)] = start
        refuse(
            right < left,
            f"{names['right']} is below {names['left']}",
            ("left", "right"),
            f"Swap the columns if they are reversed; leave {names['right']} empty for a subject "
            "still event-free.",
        )
    else:
        end, time = "time", times["time"]
        check_codes(parts["event"], table)
        event = event_flags(Calculator(table, {})(parts["event"]), table, parts["event"]) == 1
        left = np.where(event & (response.form == "CurrentStatus"), start, time)
        right = np.where(event, time, np.inf)
    refuse(
        right <= start,
        f"By {names[end]}, the event comes at or before time 0",
        (end,),
        "Times must be positive: count them from an earlier origin, or give the interval in "
        "which the event fell, such as (0, 1].",
    )
    details, lowered = accuracy.read_accuracy(response, table), 0
    if (cutoff := times.get("cutoff")) is not None:
        begin = "left" if end == "right" else end
        refuse(
            (left >= cutoff) & (right > cutoff),
            f"By {names[begin]}, the event comes after the cutoff {names['cutoff']}",
            (begin, "cutoff"),
            "A subject is sampled only if the event has come by its cutoff. Correct or remove "
            "those rows, and see that all times count from the same origin.",
        )
        details, lowered = {"cutoff": cutoff}, int(np.count_nonzero(right > cutoff))
        right = np.minimum(right, cutoff)
        if "entry" in times:
            refuse(
                cutoff <= times["entry"],
                f"{names['cutoff']} is not after {names['entry']}",
                ("entry", "cutoff"),
                "The event must fall between them. Correct or remove those rows.",
            )
    entry = times.get("entry")
    if entry is None or not entry.any():
        return Times(left, right, None, 0, rounded, periods, width, details, lowered)
    early = (right <= entry) if end == "right" else (right <= entry) | (left < entry)
    refuse(
        early,
        f"{names[end]} is not after {names['entry']}",
        ("entry", end),
        "A subject is sampled only if still event-free at entry. Correct or remove those rows, "
        "and see that all times count from the same origin.",
    )
    raised = np.count_nonzero((left < entry) & (left > start))
    left = np.maximum(left, entry)
    return Times(left, right, entry, int(raised), rounded, periods, width, details, lowered)


def read_since(response: LeftSide | None, table: Table, since: str) -> np.ndarray:
    """A column of times without the response: numbers as they are, and dates from its origin."""
    column = times_or_dates(Node("column", since), Calculator(table, {}))
    if column.kind != "date":
        return column.values
    if response is None or "origin" not in response.parts:
        raise DataError(f"{since!r} holds dates, but the formula has no origin=. Give numbers.")
    return _from_origin(
        LeftSide(response.form, {"origin": response.parts["origin"]}), table, since
    )[0]["since"]


def _window(
    times: dict[str, np.ndarray], names: dict[str, str], refuse: Callable[..., None]
) -> np.ndarray | None:
    """The width of each origin's window. A `left` or an entry before it is moved to its start."""
    width, end = times["origin_end"], "right" if "right" in times else "time"
    refuse(
        width < 0,
        f"{names['origin_end']} is below {names['origin']}",
        ("origin_end",),
        "That is counted from the window's start. Swap the columns if they are reversed.",
    )
    refuse(
        (times[end] < 0) | ((times[end] == 0) & (end == "right")),
        f"{names[end]} is not after {names['origin']}, so the row lies wholly before its origin,",
        (end,),
        "That is counted from the window's start. Correct or remove those rows. If both fell on "
        "one day, give each window as that whole day, as in Interval(day, day + 1).",
    )
    for role in times.keys() & {"left", "entry"}:
        times[role] = np.maximum(times[role], 0)
    return width if width.any() else None


def _check_each(
    times: dict[str, np.ndarray],
    names: dict[str, str],
    start: float,
    refuse: Callable[..., None],
    *,
    dated: bool,
) -> None:
    for role, values in times.items():
        impossible = {"left": values == np.inf, "right": values == -np.inf}
        impossible["cutoff"] = impossible["right"]
        refuse(
            impossible[role] if role in impossible else np.isinf(values),
            f"{names[role]} is infinite",
            (role,),
            "Only the open end of an interval can be.",
        )
        refuse(
            (values < start) & (values > -np.inf),
            f"{names[role]} is {'before the origin' if dated else 'negative'}",
            (role,),
            "Times count from 0. If such a value is a code for an open end, empty those cells. "
            "Only model='linear' takes negative times.",
        )


def _from_origin(
    response: LeftSide, table: Table, since: str | None = None
) -> tuple[dict[str, np.ndarray], float]:
    """Every time by its role, counted from the origin; and the rounding that this may leave.

    Dates give days.
    """
    nodes = {role: response.parts[role] for role in _TIMES if role in response.parts}
    nodes |= {} if since is None else {"since": Node("column", since)}
    found = (times_or_dates(node, Calculator(table, {})) for node in nodes.values())
    columns = dict(zip(nodes, on_one_clock(*found), strict=True))
    origin = columns.pop("origin", None)
    for column in columns.values():
        _check_origin(column, origin, response)
    if origin is None:
        return {role: column.values for role, column in columns.items()}, 0.0
    times = {role: column.values - origin.values for role, column in columns.items()}
    if origin.kind == "date":
        return {role: dates.seconds(days) / 86400 for role, days in times.items()}, 0.0
    largest = np.max(np.abs(origin.values), initial=0, where=np.isfinite(origin.values))
    return times, float(4 * np.spacing(largest))


def _check_origin(column: Column, origin: Column | None, response: LeftSide) -> None:
    if origin is None and column.kind == "date":
        parts = response.parts
        given = [str(parts[role]) for role in ("left", "right", "time", "event") if role in parts]
        given += [f"{role}={parts[role]}" for role in ("entry", "cutoff") if role in parts]
        raise DataError(
            f"{column.name!r} holds dates. Say where time starts, with a column of dates or one "
            f"date: {response.form}({', '.join(given)}, origin=born) or origin='2020-01-01'. Times "
            "are then in days."
        )
    if origin is not None and (column.kind == "date") != (origin.kind == "date"):
        dated, numeric = (column, origin) if column.kind == "date" else (origin, column)
        if np.isfinite(numeric.values).any():
            raise DataError(
                f"{dated.name!r} holds dates but {numeric.name!r} holds numbers. With origin=, the "
                "origin and the times must be all dates or all numbers."
            )


def _without_rounding(given: dict[str, np.ndarray], slack: float) -> dict[str, np.ndarray]:
    times, zero = dict(given), ties.residue(given) + slack
    # Only the start of a stretch can be 0: an event or a last sighting may come however early.
    for role in times.keys() & {"left", "entry", "since"}:
        opens = (times["right"] > zero) & (times["right"] < np.inf) if role == "left" else True
        times[role] = np.where(opens & (np.abs(times[role]) <= zero), 0.0, times[role])
    return ties.merged(times, slack)


def times_or_dates(node: Node, evaluate: Calculator) -> Column:
    """An expression as numbers or as dates."""
    column = evaluate.dated(node)
    if column.kind != "text":
        return column
    if local := next(filter(_LOCAL_DATE.match, column.levels), None):
        raise DataError(
            f"{column.name!r} has the text {listing([local])}, and cannot be read as dates. Give "
            "every cell as a valid date in the form 2020-12-31, or convert the column to dates."
        )
    return Column(column.name, "number", evaluate.table.numbers(column))


def event_flags(column: Column, table: Table, node: Node | None = None) -> np.ndarray:
    """1 for an event, 0 for none and NaN for a gap, from 0/1, true/false or yes/no.

    `node` is the column's expression, if it stands in a formula.
    """
    values = column.values
    if column.kind == "text":
        codes = (_TRUTHS.get(text.strip().lower(), as_number(text)) for text in column.levels)
        values = column.recoded(-1 if code is None else code for code in codes)
    unknown = (values != 0) & (values != 1) & ~np.isnan(values)
    if unknown.any():
        found = [column.label(v) for v in np.unique(column.values[~np.isnan(values)])[:20]]
        example = found[-1] if column.kind == "number" else repr(found[-1])
        test = f"Say so in the formula, as in {node} == {example}, or code"
        raise DataError(
            f"{column.name!r} has the codes {listing(found)}, so {table.rows(unknown)} cannot be "
            f"read. Which code is the event? {test if node else 'Code'} the column as 0/1, "
            "true/false or yes/no."
        )
    return values
