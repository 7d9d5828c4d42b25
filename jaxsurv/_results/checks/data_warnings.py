"""What the rows alone say about how far a fit can be trusted."""

from collections.abc import Iterator

import numpy as np

from jaxsurv._formulas.encoder import FormulaTerm
from jaxsurv._formulas.rows import Rows
from jaxsurv._results.spans import Spans, by_stay, members, within
from jaxsurv._text import SHOWN, label, listing, plural

# Exact times are coarse if they are as concentrated as this many equally common ones,
_FEW_TIMES = 20
_TIED = 3  # and an event shares its time with this many on average, itself included.
_FOLLOWING = 0.5  # the share of late entries; fewer may meet another row's end by chance


def notes(rows: Rows) -> Iterator[str]:
    """Limits on what the curves mean."""
    rows = by_stay(rows)
    starts = Spans.of(rows).start if rows.entry is not None else np.zeros(1)
    if starts.min() < starts.max():
        late = np.flatnonzero(starts > 0)
        each = [label(starts[code]) + within(rows.encoder, [code]) for code in late[:SHOWN]]
        yield (
            f"Nobody is observed before {', or '.join(each)}{', and so on' * (len(late) > SHOWN)}, "
            "so curves are conditional on reaching their stratum's first entry time event-free. "
            "Standardised curves and differences start at the latest of their strata's."
        )
    elif starts[0] > 0:
        yield (
            f"Nobody is observed before {label(starts[0])}, so curves are conditional on reaching "
            "that first entry time event-free."
        )
    if rows.cause is not None and (names := rows.encoder.causes):
        counts = np.bincount(rows.cause[rows.right < np.inf].astype(int), minlength=len(names) + 1)
        events = (f"{count:,} of {name!r}" for name, count in zip(names, counts[1:], strict=True))
        yield f"Rows with an event: {', '.join(events)}."
    if rows.observed is not None:
        return
    floor = np.full(rows.n, rows.origin) if rows.entry is None else rows.entry
    once: dict[float, list[int]] = {}
    for code, where in enumerate(members(rows)):
        left, right = rows.left[where], rows.right[where]
        time = right.min(initial=np.inf)
        if (((right == time) & (left == floor[where])) | ((left == time) & np.isinf(right))).all():
            once.setdefault(time, []).append(code)
    once.pop(np.inf, None)
    for time, codes in list(once.items())[:SHOWN]:
        yield (
            f"Every subject{within(rows.encoder, codes)} was inspected at the same time, "
            f"{label(time)}. The coefficients and survival at that time are estimated; the shape "
            "of the curve is not."
        )


def no_maximum(rows: Rows, step: str) -> str | None:
    """A smooth curve can come ever closer to a jump at a time that every row allows."""
    rows = by_stay(rows)
    shared = [_shared(rows.left[where], rows.right[where]) for where in members(rows)]
    if not all(shared):
        return None
    when = _shared(rows.left, rows.right) or "at one time in its stratum"
    return (
        f"Every row allows the event to fall {when}, so the likelihood has no finite maximum: "
        "it grows as the curve steepens there. Neither the curve nor the coefficients can be "
        f"trusted; {step} shows what the data do say."
    )


def _shared(left: np.ndarray, right: np.ndarray) -> str | None:
    latest, earliest = left.max(initial=-np.inf), right.min(initial=np.inf)
    if latest < earliest:
        return f"in ({label(latest)}, {label(earliest)}]"
    if latest == earliest and (right[left == latest] == latest).all():
        return f"at {label(latest)}"
    return None


def against_smoothness(rows: Rows, step: str) -> Iterator[str]:
    """Strata whose rows ask for jumps, which a smooth curve cannot make."""
    rows = by_stay(rows)
    steep, coarse, counts = [], [], []
    for code, where in enumerate(members(rows)):
        left, right = rows.left[where], rows.right[where]
        if (right < np.inf).any() and _shared(left, right):
            steep.append(code)
        elif (exact := left == right).any():
            weights = rows.weights[where]
            held = np.bincount(np.unique(left[exact], return_inverse=True)[1], weights[exact])
            tied = held @ held / weights[right < np.inf].sum()
            if tied >= max(_TIED, held.sum() / _FEW_TIMES) and held.sum() >= _TIED * len(held):
                coarse.append(code)
                counts.append(len(held))
    if steep:
        yield (
            f"Every row{within(rows.encoder, steep)} allows the event to fall at one and the same "
            "time, so the curve there steepens without limit and cannot be trusted. Merge strata."
        )
    if coarse:
        yield (
            f"The exact events{within(rows.encoder, coarse)} fall on only "
            f"{plural(max(counts), 'distinct time')}. A smooth curve passes through the middle of "
            "such jumps, so survival at those times comes out too high. If an event was only known "
            f"to come since the time before, write Interval(left, right); else use {step}."
        )


def warnings(rows: Rows) -> Iterator[str]:
    yield from rows.warnings
    if rows.encoder.strata and rows.observed is None:
        term, stays = rows.encoder.terms[-1], by_stay(rows)
        events = np.bincount(stays.covariates["strata"], stays.right < np.inf, len(term.labels))
        if not events.all():
            empty = listing(term.labels[code] for code in np.flatnonzero(events == 0))
            yield f"In {term.name}, {empty} has no events, so its baseline is not estimated."


def recurrences(rows: Rows) -> Iterator[str]:
    """Rows of one cluster that follow on from each other are one subject's, and no fresh sample."""
    if (shared := rows.encoder.parsed.frailty) is None or rows.entry is None:
        return
    cluster = rows.table[shared.column].values
    exits = np.where(rows.right < np.inf, rows.right, rows.left)
    following = (rows.entry > 0) & np.isin(cluster + 1j * rows.entry, cluster + 1j * exits)
    if following.sum() > _FOLLOWING * np.sum(rows.entry > 0):
        yield (
            f"In {plural(following.sum(), 'row')}, the entry is the end of another row with the "
            f"same {shared.column!r}. If these are one subject's successive periods, the frailty's "
            "variance is wrong, since each entry is taken as a condition for being sampled. For "
            "recurrent events, fit the times between them with no entry=, or use cluster= in "
            "place of frailty()."
        )


def gaps(rows: Rows) -> Iterator[str]:
    rows = by_stay(rows)
    if rows.entry is not None:
        found = [_gap(rows, rows.entry, code, where) for code, where in enumerate(members(rows))]
        yield from list(filter(None, found))[:SHOWN]


def unwatched(entry: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The starts and the ends of the times before the last event at which nobody is at risk."""
    # When the k-th entry comes after the first k - 1 exits, nobody is under observation.
    entries, exits = np.sort(entry)[1:], np.sort(np.where(right < np.inf, right, left))[:-1]
    found = (entries > exits) & (entries < right[right < np.inf].max(initial=0))
    return np.column_stack([exits[found], entries[found]])


def _gap(rows: Rows, entry: np.ndarray, code: int, where: slice | np.ndarray) -> str | None:
    if not len(found := unwatched(entry[where], rows.left[where], rows.right[where])):
        return None
    start, end = map(label, found[-1])
    more = f" (the last of {plural(len(found), 'gap')})" * (len(found) > 1)
    return (
        f"Nobody{within(rows.encoder, [code])} is at risk between {start} and {end}{more}, so no "
        "subject links the early period to the late one, and survival across the gap is not "
        f"identified. {conditioning(end)}"
    )


def conditioning(time: str) -> str:
    return f"Use survival conditional on reaching {time}, by predicting with given={time}."


def separations(rows: Rows) -> Iterator[tuple[tuple[str, ...], str]]:
    """Coefficients whose likelihood never turns down, each set with the sentence that says why.

    That is so when all the events sit at one end of a covariate's range, or all the rows that were
    seen event-free do. The solver finds such a coefficient running away, except in the additive
    family, where it stops at a hazard of zero.
    """
    if rows.observed is not None:
        return
    floor = rows.origin if rows.entry is None else rows.entry
    sides = {"no events": np.isfinite(rows.right), "only events": rows.left > floor}
    for outcome, informative in sides.items():
        where = np.flatnonzero(informative)
        if len(where) in (0, rows.n):
            continue
        for term in rows.encoder.terms:
            for names, group, values in _contrasts(term, rows):
                value = values[where[0]]
                if (values[where[:20]] != value).any():
                    continue
                if (values[where] == value).all() and value in (values.min(), values.max()):
                    others = values[values != value]
                    if len(others):
                        yield names, _separation(names, group, outcome, others, value)


def _contrasts(term: FormulaTerm, rows: Rows) -> Iterator[tuple[tuple[str, ...], str, np.ndarray]]:
    """A linear term's columns and, for a category, the indicator of its reference level."""
    if term.kind != "linear" or (rows.changes and rows.changes.values.keys() & term.covariates):
        return
    columns = [rows.covariates[name] for name in term.covariates]
    for name, values in zip(term.labels, columns, strict=True):
        yield (name,), name, values
    levels = rows.encoder.levels.get(term.name)
    if levels and len(levels) > 2:
        yield term.labels, f"{term.name}[{levels[0]}]", 1 - np.sum(columns, axis=0)


def _separation(
    names: tuple[str, ...], group: str, outcome: str, others: np.ndarray, value: float
) -> str:
    if others.min() == others.max():
        condition = f"is {label(others[0])}"
    else:
        condition = f"is {'above' if others[0] > value else 'below'} {label(value)}"
    return (
        f"There are {outcome} in the {plural(len(others), 'row')} where {group!r} {condition} "
        f"(separation), so the data put no bound on the effect of {listing(names)}, and no "
        "interval is given. Merge that group with another, or leave it out."
    )
