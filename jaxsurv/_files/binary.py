"""Files that store typed columns, through their own readers."""

import importlib
import io
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._extras import require
from jaxsurv._files import dates
from jaxsurv._files.cells import typed_columns
from jaxsurv._files.options import Options
from jaxsurv._text import is_identifier, label

_FORMATS = {
    rb"PAR1": "parquet",
    rb"ARROW1|FEA1": "feather",
    # Before release 117, a Stata file starts with its release, its byte order and a 1.
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "dta",
    rb"\$FL[23]": "sav",
    rb".{456,480}SPSSPORT": "por",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
}
_SUFFIXES = {".dta": "dta", ".por": "por", ".sas7bdat": "sas7bdat"}  # for a damaged mark
_NAMES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "xport": "SAS", "sas7bdat": "SAS"}


def marked(content: bytes, marks: dict[bytes, str]) -> str | None:
    """The format whose mark starts the content."""
    return next((kind for mark, kind in marks.items() if re.match(mark, content, re.DOTALL)), None)


def read_frame(
    name: str, content: bytes, options: Options, cautions: list[str]
) -> pd.DataFrame | None:
    """The table in a file that stores typed columns; None for any other file."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("Old (.xls) and locked workbooks cannot be read. Save it as .xlsx or CSV.")
    kind = marked(content, _FORMATS) or _SUFFIXES.get(Path(name).suffix.lower())
    if kind is None:
        return None
    if kind in _NAMES:
        return _tidied(_read_statistical(kind, content, options, cautions), options)
    require("pyarrow", "files", f"Reading {kind.title()}")
    reader = importlib.import_module(f"pyarrow.{kind}")
    # In nanoseconds, the far dates of Spark's files would wrap round.
    settings = {"coerce_int96_timestamp_unit": "us"} if kind == "parquet" else {}
    with reading(kind.title()):
        table = reader.read_table(io.BytesIO(content), **settings)
        frame = table.to_pandas(integer_object_nulls=True)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return _tidied(_selected(frame, options), options)


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turns whatever another package's reader raises into a `DataError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never about values
            yield
    except (DataError, MemoryError):
        raise
    except NotImplementedError as error:
        raise DataError(
            f"It has a column of a type that cannot be read ({error}). Save that column as text."
        ) from error
    except Exception as error:  # each reader has its own errors, and many of Python's
        raise DataError(f"It is not a whole, valid {kind} file ({error}).") from error


def _read_statistical(
    kind: str, content: bytes, options: Options, cautions: list[str]
) -> pd.DataFrame:
    program = _NAMES[kind]
    pyreadstat = require("pyreadstat", "files", f"Reading {program} files")
    settings = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    with reading(program), tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "table").write_bytes(content)
        # It knows only some of the formats of dates.
        read = getattr(pyreadstat, f"read_{kind}")
        frame, about = read(str(path), disable_datetime_conversion=True, **settings)
    frame = _selected(frame, options)
    for name in frame:
        shown = about.original_variable_types.get(name) or ""
        labels = about.variable_value_labels.get(name, {})
        codes = [code for code, text in labels.items() if options.is_missing(text)]
        # Before the codes turn into dates or labels. Integers with gaps come as objects.
        column = frame[name].infer_objects()
        column = _without_missing(column.mask(column.isin(codes)), options)
        if pd.api.types.infer_dtype(column) != "string":
            column = dates.from_counts(column, program, shown)
        if shown.replace("-", "").startswith("%tb"):
            cautions.append(f"{name!r} counts the days of a business calendar, and stays a number.")
        if options.labels and labels and column.dtype.kind not in "Mm":
            column = _labelled(column, labels)
        frame[name] = column
    return frame


def _labelled(column: pd.Series, labels: dict[object, str]) -> pd.Categorical:
    """Codes that share a label stay apart, as "other (8)" and "other (9)"."""
    names = {code: labels.get(code, label(code)) for code in sorted(column.dropna().unique())}
    uses = Counter(names.values())
    levels = {
        code: name if uses[name] == 1 else f"{name} ({label(code)})" for code, name in names.items()
    }
    return pd.Categorical(column.map(levels), list(levels.values()))


def _selected(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    names = [str(name).strip() for name in frame.columns]
    return frame.set_axis(names, axis=1).iloc[:, options.selected(names)].reset_index(drop=True)


def _tidied(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Gives the columns the reading that they would get in a text file."""
    texts = {}
    for position, (_, column) in enumerate(frame.items()):
        held = pd.api.types.infer_dtype(column)
        if held == "string":
            texts[position] = column.fillna("").str.strip().tolist()
            continue
        if held == "date":
            column = pd.Series(np.array(column.where(column.notna(), None), dtype="M8[us]"))
        if held == "integer" and column.dtype == object and not _has_identifiers(column):
            column = column.astype(float)
        frame.isetitem(position, _without_missing(column, options))
    typed = typed_columns([frame.columns[k] for k in texts], list(texts.values()), options, None)
    for position, values in zip(texts, typed, strict=True):
        frame.isetitem(position, values)
    return frame


def _has_identifiers(integers: pd.Series) -> bool:
    present = integers.dropna()
    return is_identifier(present.min()) or is_identifier(present.max())


def _without_missing(column: pd.Series, options: Options) -> pd.Series:
    if not options.missing_values:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        gone = _without_missing(levels.to_series(), options).isna().to_numpy()
        return column.cat.remove_categories(levels[gone]).cat.reorder_categories(levels[~gone])
    if column.dtype.kind == "M":
        local = column.dt.tz_localize(None).to_numpy(dtype="M8[us]")
        return column.mask(np.isin(local, options.missing_dates))
    if column.dtype.kind in "iu" and _has_identifiers(column):
        column = column.astype(object)  # a gap would turn them into floats
    if column.dtype.kind in "fiu":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        return column.mask(np.isin(numbers, options.missing_floats))
    return column.mask(np.array([*map(options.is_missing, column)], dtype=bool))
