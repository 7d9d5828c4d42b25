"""What the rows alone say about how far a fit can be trusted."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxsurv._formulas.encoder import FormulaTerm
from jaxsurv._formulas.rows import Rows
from jaxsurv._text import MISSING_WORDS, label, listing, plural


def notes(rows: Rows) -> Iterator[str]:
    """Limits on what the curves mean."""
    if rows.entry is not None and (first := rows.entry.min()) > 0:
        yield (
            f"Nobody is observed before {label(first)}, so curves are conditional on reaching that "
            "first entry time event-free."
        )
    if rows.observed is not None:
        return
    time, floor = rows.right.min(), rows.origin if rows.entry is None else rows.entry
    before, after = (rows.right == time) & (rows.left == floor), rows.left == time
    if (before | (after & np.isinf(rows.right))).all():
        yield (
            f"Every subject was inspected at the same time, {label(time)}. The coefficients and "
            "survival at that time are estimated; the shape of the curve is not."
        )


def no_maximum(rows: Rows) -> str | None:
    """A smooth curve can come ever closer to a jump at a time that every row allows."""
    latest, earliest = rows.left.max(), rows.right.min()
    if latest < earliest:
        shared = f"in ({label(latest)}, {label(earliest)}]"
    elif latest == earliest and (rows.right[rows.left == latest] == latest).all():
        shared = f"at {label(latest)}"
    else:
        return None
    return (
        f"Every row allows the event to fall {shared}, so the likelihood has no finite maximum: "
        "it grows as the curve steepens there. Neither the curve nor the coefficients can be "
        "trusted; baseline='step' shows what the data do say."
    )


def warnings(rows: Rows) -> Iterator[str]:
    encoders = rows.encoder, *rows.encoder.parts.values()
    for name, levels in {k: x for encoder in encoders for k, x in encoder.levels.items()}.items():
        spellings = Counter(level.strip().casefold() for level in levels)
        if alike := [level for level in levels if spellings[level.strip().casefold()] > 1]:
            yield (
                f"{name!r} has the levels {listing(alike)}, which differ only in case or spacing. "
                "If they are one level, spell them alike."
            )
        if gaps := [level for level in levels if level.strip().lower() in MISSING_WORDS]:
            yield (
                f"{name!r} has the level {listing(gaps)}, which is fitted as a group of its own. "
                "If it marks a missing value, empty those cells."
            )
    if rows.encoder.strata and rows.observed is None:
        term = rows.encoder.terms[-1]
        events = np.bincount(rows.covariates["strata"], np.isfinite(rows.right))
        if not events.all():
            empty = listing(term.labels[code] for code in np.flatnonzero(events == 0))
            yield f"In {term.name}, {empty} has no events, so its baseline is not estimated."


def gaps(rows: Rows) -> Iterator[str]:
    if rows.entry is None:
        return
    # When the k-th entry comes after the first k - 1 exits, nobody is under observation.
    entries = np.sort(rows.entry)[1:]
    exits = np.sort(np.where(np.isinf(rows.right), rows.left, rows.right))[:-1]
    found = np.flatnonzero((entries > exits) & (entries < rows.right[rows.right < np.inf].max()))
    if len(found):
        start, end = label(exits[found[-1]]), label(entries[found[-1]])
        more = f" (the last of {plural(len(found), 'gap')})" * (len(found) > 1)
        yield (
            f"Nobody is at risk between {start} and {end}{more}, so no subject links the early "
            "period to the late one, and survival across the gap is not identified. "
            + conditioning(end)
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
