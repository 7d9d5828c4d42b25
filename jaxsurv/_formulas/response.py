"""The left side of a formula as intervals (left, right] and entry times."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Column, Table
from jaxsurv._formulas.expressions import Evaluator, check_codes
from jaxsurv._formulas.parsing import Response
from jaxsurv._formulas.syntax import Node
from jaxsurv._text import as_number, label, listing

_TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n"), 0.0),
}
_LOCAL_DATE = re.compile(r"\s*\d{1,4}[-./ ](\d\d?|[^\W\d]{3,9})[-./ ]\d{1,4}\b")


@dataclass(frozen=True)
class Times:
    """One interval for each row. The open ends are `start` and infinity.

    Attributes:
        left: never below `entry`.
        entry: None if no row is truncated.
        raised: the number of rows whose `left` was raised to `entry`.
    """

    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray | None
    raised: int


def missing_responses(response: Response, table: Table) -> dict[str, np.ndarray]:
    """Masks of the rows that have no response, by the start of the sentence that says so."""
    evaluate, parts = Evaluator(table, {}), response.parts
    masks = {}
    for role, node in parts.items():
        if role == "event":
            masks[f"{node.name!r} is missing"] = np.isnan(event_flags(evaluate(node), table))
        elif role == "origin":
            masks[f"{node.name!r} is missing"] = np.isnan(times_or_dates(node, evaluate).values)
        elif role in ("time", "entry"):
            masks[f"{node.name!r} is missing"] = np.isnan(since_origin(node, response, table))
    if response.form == "Interval":
        left, right = (since_origin(parts[end], response, table) for end in ("left", "right"))
        ends = f"Both {parts['left'].name!r} and {parts['right'].name!r} are missing"
        masks[ends] = ~(left > -np.inf) & ~(right < np.inf)
    return masks


def read_response(response: Response, table: Table, *, start: float = 0.0) -> Times:
    """Reads and checks the response.

    Args:
        response: the left side of a formula.
        table: the rows.
        start: the start of time: 0, or minus infinity if times may be negative.
    """
    for problem, mask in missing_responses(response, table).items():
        if mask.any():
            raise DataError(f"{problem} in {table.rows(mask)}. Fill in or remove those rows.")
    parts = response.parts
    names = {role: repr(node.name) for role, node in parts.items()}
    roles: list[str] = [role for role in ("left", "right", "time", "entry") if role in parts]
    times = {role: since_origin(parts[role], response, table) for role in roles}

    def refuse(mask: np.ndarray, problem: str, shown: tuple[str, ...], remedy: str) -> None:
        if mask.any():
            first = mask.argmax()
            example = ", ".join(f"{role}={label(times[role][first])}" for role in shown)
            raise DataError(f"{problem} in {table.rows(mask)}, for example {example}. {remedy}")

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
        event = event_flags(Evaluator(table, {})(parts["event"]), table) == 1
        left = np.where(event & (response.form == "CurrentStatus"), start, time)
        right = np.where(event, time, np.inf)
    refuse(
        right <= start,
        f"By {names[end]}, the event comes at or before time 0",
        (end,),
        "Times must be positive: count them from an earlier origin, or give the interval in "
        "which the event fell, such as (0, 1].",
    )
    entry = times.get("entry")
    if entry is None or not entry.any():
        return Times(left, right, None, 0)
    early = (right <= entry) if end == "right" else (right <= entry) | (left < entry)
    refuse(
        early,
        f"{names[end]} is not after {names['entry']}",
        ("entry", end),
        "A subject is sampled only if still event-free at entry. Correct or remove those rows, "
        "and see that all times count from the same origin.",
    )
    raised = np.count_nonzero((left < entry) & (left > start))
    return Times(np.maximum(left, entry), right, entry, int(raised))


def _check_each(
    times: dict[str, np.ndarray], names: dict, start: float, refuse: Callable, *, dated: bool
) -> None:
    for role, values in times.items():
        impossible = {"left": values == np.inf, "right": values == -np.inf}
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


def since_origin(node: Node, response: Response, table: Table) -> np.ndarray:
    """A column of times or dates, counted from the response's origin. Dates give days."""
    evaluate = Evaluator(table, {})
    column = times_or_dates(node, evaluate)
    if "origin" not in response.parts:
        if column.kind == "date":
            first = ", ".join(map(str, list(response.parts.values())[:2]))
            raise DataError(
                f"{column.name!r} holds dates. Say where time starts, with a column of dates or "
                f"one date: {response.form}({first}, origin=born) or origin='2020-01-01'. Times "
                "are then in days."
            )
        return column.values
    origin = times_or_dates(response.parts["origin"], evaluate)
    if (column.kind == "date") != (origin.kind == "date"):
        dates, numbers = (column, origin) if column.kind == "date" else (origin, column)
        if np.isfinite(numbers.values).any():
            raise DataError(
                f"{dates.name!r} holds dates but {numbers.name!r} holds numbers. With origin=, the "
                "origin and the times must be all dates or all numbers."
            )
    return column.values - origin.values


def times_or_dates(node: Node, evaluate: Evaluator) -> Column:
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


def event_flags(column: Column, table: Table, *, in_formula: bool = True) -> np.ndarray:
    """1 for an event, 0 for none and NaN for a gap, from 0/1, true/false or yes/no."""
    values = column.values
    if column.kind == "text":
        codes = (_TRUTHS.get(text.strip().lower(), as_number(text)) for text in column.levels)
        values = column.recoded(-1 if code is None else code for code in codes)
    unknown = (values != 0) & (values != 1) & ~np.isnan(values)
    if unknown.any():
        found = [column.label(v) for v in np.unique(column.values[~np.isnan(values)])[:20]]
        example = repr(found[-1]) if column.kind == "text" else found[-1]
        test = f"Say so in the formula, as in {Node('column', column.name)} == {example}, or code"
        raise DataError(
            f"{column.name!r} has the codes {listing(found)}, so {table.rows(unknown)} cannot be "
            f"read. Which code is the event? {test if in_formula else 'Code'} the column as 0/1, "
            "true/false or yes/no."
        )
    return values
