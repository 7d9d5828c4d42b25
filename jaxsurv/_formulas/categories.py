"""Levels of categories, and the dummy columns that keep a set of terms at full rank."""

import re
from itertools import combinations

import numpy as np

from jaxsurv import _limits as limits
from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Column, Table
from jaxsurv._text import as_number, label, listing

_AMOUNT = re.compile(r"[-+<>$€£ ]*\d[\d.,]* ?([%$€£]|[^\W\d]{1,6})?")  # "12%", "<0,5", "70 kg"
_SYNONYMS = {"True": "1", "False": "0", "1": "True", "0": "False"}
Piece = tuple[frozenset[str], frozenset[str]]  # a product of measurements and of contrasts


def find_levels(column: Column, reference: str | float | None = None) -> tuple[str, ...]:
    """The levels that occur, the reference first."""
    values = np.unique(column.values)
    if len(values) > limits.LEVELS:
        raise DataError(
            f"{column.name!r} has {len(values):,} levels; a category may have {limits.LEVELS}. If "
            "it identifies subjects or sites, pass it as cluster=; if it is a measurement, make it "
            "numeric."
        )
    levels = [column.label(value) for value in values]
    if reference is not None:
        first = _position(label(reference), {level: at for at, level in enumerate(levels)})
        if first < 0:
            raise DataError(
                f"The reference {label(reference)!r} is not a level of {column.name!r}, which has "
                f"{listing(levels, 10)}."
            )
        levels.insert(0, levels.pop(first))
    return tuple(levels)


def check_not_measurement(column: Column, table: Table) -> None:
    """Refuses to take for a category a numeric column that a stray cell turned into text."""
    levels = () if column.declared else column.levels[: 2 * limits.LEVELS]
    numeric = sum(as_number(level) is not None for level in levels)
    decorated = sum(_AMOUNT.fullmatch(level) is not None for level in levels)
    if (numeric > 5 and numeric >= 0.7 * len(levels)) or decorated >= max(0.7 * len(levels), 12):
        try:
            table.numbers(column)
        except DataError as error:
            raise DataError(f"{error} If it is a category, put it inside C().") from None
        raise DataError(
            f"{column.name!r} holds numbers stored as text, with {len(column.levels):,} levels. "
            "Convert a measurement to numbers, put a category inside C(), or pass an identifier as "
            "cluster=."
        )


def level_codes(column: Column, levels: tuple[str, ...], table: Table) -> np.ndarray:
    """Each row's position in `levels`. A level that is not among them is an error."""
    known = {level: position for position, level in enumerate(levels)}
    values = np.unique(column.values)
    found = np.array([_position(column.label(value), known) for value in values], dtype=np.int32)
    codes = found[np.searchsorted(values, column.values)]
    if (found < 0).any():
        respelt = column.kind == "number" and set(values[found < 0]) & set(map(as_number, levels))
        raise DataError(
            f"{column.name!r} has the level {listing(map(column.label, values[found < 0]))} in "
            f"{table.rows(codes < 0)}, which the fit never saw. It knows {listing(levels, 10)}."
            + " Read the column as text, so that its labels keep their spelling."
            * bool(respelt)
        )
    return codes


def _position(level: str, known: dict[str, int]) -> int:
    return known.get(level, known.get(_SYNONYMS.get(level, level), -1))


def codings(
    categories: tuple[str, ...],
    measurements: frozenset[str],
    held: frozenset[str],
    spanned: set[Piece],
) -> list[dict[str, bool]]:
    """The blocks of columns that a term adds to those `spanned`, which is updated.

    A block maps categories to whether they keep their reference level. A term spans one piece for
    each subset of its categories; pieces that earlier terms gave are left out, and two that differ
    by one category merge into a block where that category keeps every level. The baselines give the
    intercept, and every piece made only of the factors `held` fixed within a stratum.
    """
    if len(categories) > limits.CATEGORIES_PER_TERM:
        raise DataError(f"An interaction may hold up to {limits.CATEGORIES_PER_TERM} categories.")
    blocks: list[dict[str, bool]] = []
    for size in range(len(categories) + 1):
        for subset in combinations(categories[::-1], size):
            if measurements.union(subset) <= held or (measurements, frozenset(subset)) in spanned:
                continue
            spanned.add((measurements, frozenset(subset)))
            block = dict.fromkeys(subset, False)
            for name in subset:
                rest = {other: whole for other, whole in block.items() if other != name}
                if rest in blocks:
                    blocks.remove(rest)
                    block[name] = True
            blocks.append(block)
    return blocks
