"""Workbooks, and the files of statistical packages, through their own readers."""

import datetime
import io
import tempfile
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._extras import require
from jaxsurv._files.cells import Stored
from jaxsurv._files.layout import Grid
from jaxsurv._files.options import Options
from jaxsurv._text import label, listing

_FORMATS = {
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_SUFFIXES = {".dta": "dta", ".por": "por", ".sas7bdat": "sas7bdat"}  # not all of these have a mark
_NAMES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "xport": "SAS", "sas7bdat": "SAS"}


def read_frame(name: str, content: bytes, options: Options) -> pd.DataFrame | None:
    """The table in a file that stores typed columns; None for any other file."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("Old (.xls) and locked workbooks cannot be read. Save it as .xlsx or CSV.")
    kind = next((kind for magic, kind in _FORMATS.items() if content.startswith(magic)), None)
    kind = kind or _SUFFIXES.get(Path(name).suffix.lower())
    if kind is None:
        return None
    if kind in ("parquet", "feather"):
        require("pyarrow", "files", f"Reading {kind.title()}")
        with _reading(kind.title()):
            return getattr(pd, f"read_{kind}")(io.BytesIO(content))
    pyreadstat = require("pyreadstat", "files", f"Reading {_NAMES[kind]} files")
    settings = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    with _reading(_NAMES[kind]), tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "table").write_bytes(content)
        frame, about = getattr(pyreadstat, f"read_{kind}")(str(path), **settings)
    for column in frame:
        if pd.api.types.infer_dtype(frame[column]) in ("date", "datetime"):
            # In microseconds, which reach the year 9999 that registries write for "not yet".
            dates = [None if pd.isna(cell) else cell for cell in frame[column]]
            frame[column] = np.array(dates, dtype="M8[us]")
    for column, labels in about.variable_value_labels.items() if options.labels else ():
        codes = sorted(frame[column].dropna().unique())
        levels = {code: labels.get(code, label(code)) for code in codes}
        frame[column] = pd.Categorical(frame[column].map(levels), [*dict.fromkeys(levels.values())])
    return frame


def read_sheet(content: bytes, options: Options) -> Grid:
    """The rows of the workbook's one table, or of the sheet that was asked for."""
    sheets = _sheets(content, options.sheet, computed=True)
    grids = {title: _grid(rows) for title, rows in sheets.items()}
    tables = [title for title, grid in grids.items() if _is_table(grid, options.columns or ())]
    tables = tables or [title for title, grid in grids.items() if _is_table(grid, ())]
    if len(tables) > 1:
        raise DataError(f"It has tables in the sheets {listing(tables, 10)}. Give the sheet.")
    title = tables[0] if tables else max(grids, key=lambda title: len(grids[title].rows))
    if any(None in row for row in sheets[title]):
        written = _sheets(content, title, computed=False)[title]
        results = [
            value
            for rows in zip(written, sheets[title], strict=False)
            for cell, value in zip(*rows, strict=False)
            if cell != value
        ]
        if results and all(value is None for value in results):
            raise DataError(
                "Its formulas have never been computed. Open it in a spreadsheet and save it."
            )
    return grids[title]


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never about values
            yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each reader has its own errors, and many of Python's
        raise DataError(f"It is not a whole, valid {kind} file ({error}).") from error


def _sheets(content: bytes, wanted: str | None, *, computed: bool) -> dict[str, list[tuple]]:
    openpyxl = require("openpyxl", "files", "Reading Excel files")
    with _reading("Excel (.xlsx)"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheets = [s for s in book.worksheets if s.title == wanted] if wanted else shown
        if not sheets:
            raise DataError(f"It has no sheet {wanted!r}, only {listing(book.sheetnames, 10)}.")
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs store a wrong size
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in sheets}


def _grid(rows: list[tuple]) -> Grid:
    numbered = ((line, tuple(map(_text, row))) for line, row in enumerate(rows, 1))
    filled = {line: row for line, row in numbered if any(row)}
    width = max((k + 1 for row in filled.values() for k, cell in enumerate(row) if cell), default=0)
    return Grid([(row + ("",) * width)[:width] for row in filled.values()], list(filled), None)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(days=1)
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Stored(label(cell))
    return "" if cell is None else unicodedata.normalize("NFC", str(cell)).strip()


def _is_table(grid: Grid, columns: tuple[str, ...]) -> bool:
    wide = [row for row in grid.rows[:100] if sum(map(bool, row)) > 1]
    return len(wide) > 1 and any(set(columns) <= set(row) for row in wide)
