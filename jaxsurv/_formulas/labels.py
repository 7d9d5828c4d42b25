"""Labels that count as different, though the user probably meant them as one."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from jaxsurv._formulas.columns import Column, Table
from jaxsurv._formulas.dates import ISO_DATE
from jaxsurv._formulas.expressions import Calculator
from jaxsurv._formulas.parsing import Formula
from jaxsurv._formulas.syntax import Node
from jaxsurv._text import MISSING_WORDS, as_number, exact_number, listing


def in_formula(parsed: Formula, table: Table) -> Iterator[str]:
    """Warnings about the categories, strata, clusters and comparisons of a formula."""
    for node in parsed.nodes:
        if node.kind == "column" or node.calls("I"):
            yield from of_groups(Calculator(table, {})(node))
    for name in parsed.grouping:
        yield from of_identifiers(table[name])
    response = parsed.response.parts.values() if parsed.response else ()
    compared: dict[str, set[str]] = {}
    for name, text in _comparisons((*response, *parsed.nodes)):
        compared.setdefault(name, set()).add(text)
    for name, texts in compared.items():
        # Only a level that the formula misses can do harm, and only if it resembles one it names.
        levels, named = _occurring(table[name]), set(map(_spelling, texts))
        alike = [level for level in levels if _spelling(level) in named]
        if not texts.issuperset(alike):
            yield from _of_spellings(name, alike)
        yield from _of_gaps(name, [level for level in levels if level not in texts])


def of_identifiers(column: Column) -> Iterator[str]:
    """Warnings about a column that names subjects or clusters."""
    levels = _occurring(column)
    yield from _of_spellings(column.name, levels)
    yield from _of_gaps(column.name, levels)


def of_groups(column: Column) -> Iterator[str]:
    """Those warnings; and for groups, unlike identifiers, "1" beside "01" is doubtful too."""
    yield from of_identifiers(column)
    numbers = [x for x in _occurring(column) if x == x.strip() and as_number(x) is not None]
    if alike := _alike([x for x in numbers if x.lower() not in MISSING_WORDS], exact_number):
        yield (
            f"{column.name!r} is text, with the levels {listing(alike)}, which spell the same "
            "number. If they are one level, or a measurement, spell them alike."
        )


def _occurring(column: Column) -> list[str]:
    if column.kind != "text":
        return []
    codes = np.unique(column.values[~np.isnan(column.values)]).astype(int)
    return [column.levels[code] for code in codes.tolist()]


def _spelling(level: str) -> str:
    return "".join(unicodedata.normalize("NFKC", level).casefold().split())


def _alike(levels: Sequence[str], key: Callable[[str], object]) -> list[str]:
    """The levels that share their key with another, side by side."""
    keys = list(map(key, levels))
    counts = Counter(keys)
    shared = [(str(k), level) for k, level in zip(keys, levels, strict=True) if counts[k] > 1]
    return [level for _, level in sorted(shared)]


def _of_spellings(name: str, levels: Sequence[str]) -> Iterator[str]:
    if alike := _alike(levels, _spelling):
        yield (
            f"{name!r} has the levels {listing(alike)}, which differ only in case or spacing. "
            "If they are one level, spell them alike."
        )


def _of_gaps(name: str, levels: Sequence[str]) -> Iterator[str]:
    if gaps := [level for level in levels if level.strip().lower() in MISSING_WORDS]:
        yield (
            f"{name!r} has the level {listing(gaps)}, which is fitted as a group of its own. "
            "If it marks a missing value, empty those cells."
        )


def _comparisons(nodes: Iterable[Node]) -> Iterator[tuple[str, str]]:
    """Each column that is tested for equality with some text, and that text."""
    for node in nodes:
        if node.kind == "operator" and node.value in ("==", "!=", "in"):
            first, second = node.args
            sides = first, *(second.args if second.kind == "list" else [second])
            texts = [x.value for x in sides if x.kind == "constant" and isinstance(x.value, str)]
            texts = [text for text in texts if not ISO_DATE.fullmatch(text)]
            yield from ((x.value, text) for x in sides if x.kind == "column" for text in texts)
        yield from _comparisons((*node.args, *(value for _, value in node.options)))
