"""From an Excel workbook to rows of cells."""

import datetime
import io
import re
import unicodedata
import zipfile
from bisect import bisect_left, bisect_right
from collections import defaultdict
from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING
from xml.etree.ElementTree import iterparse

from jaxsurv._errors import DataError
from jaxsurv._extras import require
from jaxsurv._files.binary import reading
from jaxsurv._files.cells import Stored
from jaxsurv._files.layout import Grid
from jaxsurv._files.options import Options
from jaxsurv._text import label, listing

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

Rows = dict[int, list[str]]  # by their number in the sheet
Flaws = dict[tuple[int, int], str]

# Programs that write formulas but cannot compute them store 0, and leave one of these requests to
# the spreadsheet, which removes it on saving. The last is XlsxWriter's in its other modes.
_NEVER_OPENED = re.compile(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"|"124519" calcMode')
# In a number format: quoted or escaped text, and brackets that hold a colour or a locale.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^]]*\]')
# There, m is a minute after hours, before seconds or in brackets, and is otherwise a month.
_CLOCK = re.compile(r"h[^a-z]*mm?(?!m)|(?<!m)mm?[^a-z]*s|\[m+\]|am/pm")
_CALENDAR = re.compile("[yem]|ddd|aaa")  # a year, a month or a weekday
_RECALCULATE = "Open the workbook in a spreadsheet, recalculate it and save it."


def read_sheet(content: bytes, options: Options, cautions: list[str]) -> Grid:
    """The rows of the workbook's one table, or of the sheet that was asked for."""
    openpyxl = require("openpyxl", "files", "Reading Excel files")
    with reading("Excel (.xlsx)"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        _keep_times_as_days(book)
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        wanted = options.sheet
        sheets = [s for s in book.worksheets if s.title == wanted] if wanted else shown
        if not sheets:
            raise DataError(f"It has no sheet {wanted!r}, only {listing(book.sheetnames, 10)}.")
        archive = zipfile.ZipFile(io.BytesIO(content))
        settings = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        unopened = any(_NEVER_OPENED.search(archive.read(name)) for name in settings)
        notes: dict[str, list[str]] = {sheet.title: [] for sheet in sheets}
        grids = {s.title: _grid(s, options, unopened, notes[s.title]) for s in sheets}
    tables = [title for title, grid in grids.items() if _is_table(grid, options.columns or ())]
    tables = tables or [title for title, grid in grids.items() if _is_table(grid, ())]
    if len(tables) > 1:
        raise DataError(f"It has tables in the sheets {listing(tables, 10)}. Give the sheet.")
    title = tables[0] if tables else max(grids, key=lambda title: len(grids[title].rows))
    cautions += notes[title]
    return grids[title]


def _keep_times_as_days(book: "Workbook") -> None:
    """A cell that shows no year, month or weekday is a length of time, not a date in 1900."""
    from openpyxl.cell.read_only import ReadOnlyCell

    for style in list(book._date_formats):
        shown = ReadOnlyCell(book.worksheets[0], 1, 1, None, style_id=style).number_format
        codes = _LITERAL.sub("", shown.partition(";")[0].lower())
        if not _CALENDAR.search(_CLOCK.sub("", codes)):
            book._date_formats.remove(style)


def _is_table(grid: Grid, columns: tuple[str, ...]) -> bool:
    wide = [row for row in grid.rows[:100] if sum(map(bool, row)) > 1]
    return len(wide) > 1 and any(set(columns) <= set(row) for row in wide)


def _grid(sheet: "Sheet", options: Options, unopened: bool, cautions: list[str]) -> Grid:
    from openpyxl.utils.datetime import from_excel

    gaps = {None}
    for code in options.missing_floats.tolist():  # in a column of dates, a code is shown as a date
        with suppress(OverflowError, ValueError):
            gaps.add(from_excel(code, sheet.parent.epoch))
    sheet.reset_dimensions()  # some programs store a wrong size
    rows = {
        line: ["" if cell in gaps else _text(cell) for cell in row]
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1)
        if row
    }
    formulas, merges = _formulas_and_merges(sheet)
    flaws = _mark_uncomputed(rows, formulas, unopened, cautions)
    rows = {line: row for line, row in rows.items() if any(row)}
    width = max((k + 1 for row in rows.values() for k, cell in enumerate(row) if cell), default=0)
    rows = {line: (row + [""] * width)[:width] for line, row in rows.items()}
    flaws |= _fill_merged(rows, merges)
    return Grid(list(map(tuple, rows.values())), list(rows), None, flaws)


def _text(cell: object) -> str:
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(days=1)
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Stored(label(cell))
    return unicodedata.normalize("NFC", str(cell)).strip()


def _formulas_and_merges(sheet: "Sheet") -> tuple[list[tuple[str, str, str | None]], list[str]]:
    """What openpyxl does not tell: each formula's range, type and result; and the merged ranges."""
    from openpyxl.utils import coordinate_to_tuple, get_column_letter

    formulas, merges, line = [], [], 0
    with sheet._get_source() as source:
        content = source.read()
    if not re.search(rb"[<:](f|mergeCell)[\s/>]", content):
        return [], []
    for _, element in iterparse(io.BytesIO(content)):
        space, brace, tag = element.tag.rpartition("}")
        if tag == "mergeCell":
            merges.append(element.attrib["ref"])
        elif tag == "row":
            line, column = int(float(element.get("r", line + 1))), 0
            for cell in element:
                column = coordinate_to_tuple(at)[1] if (at := cell.get("r")) else column + 1
                if (formula := cell.find(f"{space}{brace}f")) is not None:
                    spilled = formula.get("t") != "shared" and formula.get("ref")
                    span = spilled or f"{get_column_letter(column)}{line}"
                    formulas.append((span, cell.get("t", "n"), cell.findtext(f"{space}{brace}v")))
            element.clear()
    return formulas, merges


def _covered(span: str, lines: list[int]) -> tuple[list[int], range]:
    """Those of `lines`, and the columns from 0, that a range such as B2:C9 covers."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(span)
    return lines[bisect_left(lines, top) : bisect_right(lines, bottom)], range(left - 1, right)


def _mark_uncomputed(
    rows: Rows, formulas: list[tuple[str, str, str | None]], unopened: bool, cautions: list[str]
) -> Flaws:
    """A stand-in for a result is told from a true one by the other formulas of its column."""
    lines, flaws = list(rows), {}
    suspects, computed = defaultdict(list), set()
    for span, kind, result in formulas:
        covered, columns = _covered(span, lines)
        absent = result is None and kind != "inlineStr"
        for line, k in product(covered, columns):
            rows[line] += [""] * (k + 1 - len(rows[line]))
            zero = unopened and result == "0" and kind == "n"
            # Only text can be empty: a result of "" has the type "str".
            if absent or (result == "" and kind != "str") or zero:
                suspects[k].append((line, span, absent))
            else:
                computed.add(k)
    unsure = []
    for k, cells in suspects.items():
        for line, span, absent in cells:
            if absent or k not in computed:
                rows[line][k] = "=formula"
                flaws[line, k] = f"The formula in {span} has never been computed. {_RECALCULATE}"
            else:
                unsure.append(span)
    if unsure:
        cautions.append(
            f"The formulas in {listing(dict.fromkeys(unsure))} hold 0 or nothing, and may not "
            f"have been computed. {_RECALCULATE}"
        )
    return flaws


def _fill_merged(rows: Rows, merges: list[str]) -> Flaws:
    """A cell merged downwards holds for each row. One merged sideways has no sure meaning."""
    lines, flaws = list(rows), {}
    for span in merges:
        covered, columns = _covered(span, lines)
        if not covered or columns[0] >= len(top := rows[covered[0]]) or not top[columns[0]]:
            continue
        for line, k in product(covered, range(columns[0], min(columns.stop, len(top)))):
            if k == columns[0]:
                rows[line][k] = rows[line][k] or top[k]
            elif not rows[line][k]:
                flaws[line, k] = (
                    f"The cells {span} are merged across columns. Unmerge them, and give each "
                    "column its own value."
                )
    return flaws
