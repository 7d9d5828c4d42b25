"""Finds the header and the body among the rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from jaxsurv._errors import DataError
from jaxsurv._files.options import Options
from jaxsurv._text import MISSING_WORDS, listing, plural

Row = tuple[str, ...]

_VALUE = re.compile(
    r"[-+\u2212]?([.,]?\d(\d|[-.,/:'\u2019\xa0\u202fT]| (?=\d))*([eE][-+]?\d+)?Z?|inf|infinity|∞)"
    r"|true|false",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[].*[)\]]|:?-+:?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|summe|gesamt):?", re.IGNORECASE)
_TOP = 60


@dataclass(frozen=True)
class Grid:
    """Rows that are not blank, their line numbers, and the separator (None for a sheet).

    `flaws` says, by line and column, why a cell cannot be read. That matters only in the table.
    """

    rows: list[Row]
    lines: list[int]
    separator: str | None
    flaws: dict[tuple[int, int], str] = field(default_factory=dict)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, and so not like a column's name."""
    return _VALUE.fullmatch(cell) is not None


def find_table(
    grid: Grid, options: Options, cautions: list[str]
) -> tuple[list[str], list[Sequence[str]], list[int]]:
    """The names of the columns to read, their cells, and the line of each row."""
    header = options.header
    if not grid.rows:
        raise DataError("It is empty.")
    if header is not None and header not in grid.lines:
        raise DataError(f"Line {header} is blank or past the end, so it cannot be the header.")
    top = _header(grid) if header is None else grid.lines.index(header)
    names = grid.rows[top]
    rows, lines = _body(names, grid.rows[top + 1 :], grid.lines[top + 1 :], cautions)
    if rows and _has_row_names(names, rows):
        names = ("", *names)
    width = len(names)
    ragged = [position for position, row in enumerate(rows) if len(row) != width]
    if long := [position for position in ragged if any(rows[position][width:])]:
        raise DataError(
            f"Line {lines[long[0]]} has {len(rows[long[0]])} cells, but the header (line "
            f"{grid.lines[top]}) has {width}. Quote cells that hold the separator, such as "
            "numbers with a decimal comma; or give the separator or the header line."
        )
    named = max(position + 1 for position, name in enumerate(names) if name)
    if short := [lines[position] for position in ragged if len(rows[position]) < named]:
        problem = (
            f"Line {short[0]} has fewer cells than the header ({plural(len(short), 'such line')})"
        )
        if grid.separator == " ":
            raise DataError(f"{problem}, and spaces do not show which are missing. Write NA there.")
        cautions.append(f"{problem}; the last cells are taken as missing.")
    for position in ragged:
        rows[position] = (rows[position] + ("",) * width)[:width]
    cells = list(zip(*rows, strict=True)) or [()] * width
    kept = [position for position, name in enumerate(names) if name or any(cells[position])]
    titles = {k: re.sub(r"\s*\n\s*", " ", names[k]) or f"column{k + 1}" for k in kept}
    kept = [kept[position] for position in options.selected(list(titles.values()))]
    used = {grid.lines[top], *lines} if grid.flaws else ()
    for (line, position), flaw in grid.flaws.items():
        if line in used and position in kept:
            raise DataError(flaw)
    return [titles[k] for k in kept], [cells[k] for k in kept], lines


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _header(grid: Grid) -> int:
    """The fullest row of text above the first row of values."""
    rows = grid.rows[: 4 * _TOP]
    counts = Counter(k for row in rows[len(rows) // 2 :] for k, c in enumerate(row) if is_value(c))
    typed = [k for k, count in counts.items() if count >= max(counts.values()) / 2]

    def tally(row: Row) -> tuple[int, int]:
        cells = [row[k] for k in typed if k < len(row) and row[k].lower() not in MISSING_WORDS]
        values = sum(map(is_value, cells))
        return values, len(cells) - values

    if not typed:
        return max(range(len(rows[:_TOP])), key=lambda k: _filled(rows[k]))
    width = max(map(_filled, rows[len(rows) // 2 :]))
    candidates: list[int] = []
    for position, row in enumerate(rows[:_TOP]):
        values, words = tally(row)
        if words > values and _filled(row) >= width / 2:
            candidates.append(position)
            continue
        under_names = candidates and _filled(rows[candidates[-1]]) > 1
        whole = values == len(typed) and _filled(row) == width and (width == 1 or values > 1)
        if whole or (under_names and values >= max(words, 1)):
            break
    if not candidates:
        raise DataError(
            "No line of column names was found above the data. Add one or, if the names are "
            "numbers, give the header line."
        )

    def merit(position: int) -> tuple[int, int]:
        return len({c for c in rows[position] if c and not _UNIT.fullmatch(c)}), position

    return max(candidates, key=merit)


def _body(
    names: Row, rows: list[Row], lines: list[int], cautions: list[str]
) -> tuple[list[Row], list[int]]:
    """Leaves out repeats of the header, a row of units, comments, and notes or totals below."""
    skipped = {k for k, row in enumerate(rows) if row == names and len(names) > 1}
    if rows and _holds_units(rows[0], rows[1:_TOP]):
        skipped.add(0)
    if len(names) > 1:
        skipped.update(k for k, row in enumerate(rows) if row[0][:1] == "#" and not any(row[1:]))
    for position in reversed(range(max(len(rows) - 10, 1), len(rows))):
        row = rows[position]
        words = [cell for cell in row if cell]
        total = _TOTAL.fullmatch(words[0]) and sum(words[0] in other for other in rows) == 1
        remark = not any(row[1:]) and not is_value(row[0]) and _filled(names) > 1
        if not (total or (remark and (len(row) == 1 or " " in row[0]))):
            break
        skipped.add(position)
    if not skipped:
        return rows, lines
    found = (f"{lines[k]}: {' '.join(filter(None, rows[k]))}" for k in sorted(skipped))
    cautions.append(f"Passed over as not data, by line: {listing(found)}.")
    kept = [position for position in range(len(rows)) if position not in skipped]
    return [rows[k] for k in kept], [lines[k] for k in kept]


def _holds_units(first: Row, below: list[Row]) -> bool:
    """Whether each cell is in brackets, a dash or, in a wider table, a word above numbers."""

    def above_numbers(k: int) -> bool:
        cells = [row[k] for row in below if k < len(row) and row[k].lower() not in MISSING_WORDS]
        word = not is_value(first[k]) and first[k].lower() not in MISSING_WORDS
        return word and len(first) > 1 and len(cells) > 2 and all(map(is_value, cells))

    return all(_UNIT.fullmatch(cell) or above_numbers(k) for k, cell in enumerate(first) if cell)


def _has_row_names(names: Row, rows: list[Row]) -> bool:
    """R's `write.table` starts each row with a name of its own, and gives that column none."""
    return (
        all(len(row) == len(names) + 1 for row in rows)
        and any(row[-1] for row in rows)
        and all(row[0] == str(number) for number, row in enumerate(rows, 1))
    )
