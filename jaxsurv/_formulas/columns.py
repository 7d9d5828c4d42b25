"""Any supported table, seen as named columns of floats."""

import datetime
import difflib
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._text import MISSING_WORDS, SHOWN, as_number, label, listing, plural

ISO_DATE = re.compile(r"\d{4}-\d\d?-\d\d?([T ]\d\d?:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?")


@dataclass(frozen=True)
class Column:
    """Values as float64, NaN where missing. Text is codes into `levels`; dates are days."""

    name: str
    kind: Literal["number", "flag", "text", "date"]
    values: np.ndarray
    levels: tuple[str, ...] = ()
    declared: bool = False  # the table itself says that this is a category

    def label(self, value: float) -> str:
        """One of this column's values, as the user would write it."""
        if np.isnan(value):
            return "missing"
        if self.kind == "text":
            return self.levels[int(value)]
        if self.kind == "flag":
            return str(bool(value))
        if self.kind == "date" and np.isfinite(value):
            return str(np.datetime64(round(value * 86400), "s")).removesuffix("T00:00:00")
        return label(value)

    def recoded(self, per_level: Iterable[float]) -> np.ndarray:
        """For text: each row's entry in a list that has one number per level."""
        lookup = np.array([*per_level, np.nan], dtype=float)
        return lookup[np.nan_to_num(self.values, nan=-1).astype(np.intp)]


def as_days(text: str) -> float | None:
    """Days since 1970 of an ISO 8601 date, NaN if `text` marks a gap, else None."""
    text = text.strip()
    if text.lower() in MISSING_WORDS or text == "NaT":
        return np.nan
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return float(text)
    try:
        return _days(pd.Timestamp(text)) if ISO_DATE.fullmatch(text) else None
    except ValueError:
        return None


class Table:
    """A pandas, Polars or Arrow table or a dict of arrays, or some of its rows.

    A column is converted when it is first asked for. Messages name rows by the pandas index, or
    else by position from 0.
    """

    def __init__(self, source: Any) -> None:
        self._cache: dict[str, Column] = {}
        self.kept: np.ndarray | None = None  # positions in the source; None for all
        self._index = source.index if isinstance(source, pd.DataFrame) else None
        if isinstance(source, pd.DataFrame):
            keys, self.size = list(source.columns), len(source)
        elif isinstance(source, Mapping):
            keys, self.size = list(source), _common_length(source)
        else:
            source = _through_narwhals(source)
            keys, self.size = source.columns, len(source)
        self._source, self._source_size = source, self.size
        self.names = tuple(map(str, keys))
        self._keys = dict(zip(self.names, keys, strict=True))

    @classmethod
    def of(cls, table: Any) -> "Table":
        return table if isinstance(table, Table) else cls(table)

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these positions, still named as in the source."""
        part = object.__new__(Table)
        part.__dict__.update(self.__dict__)
        part.kept, part.size = self.positions[rows], len(rows)
        part._cache = {name: replace(c, values=c.values[rows]) for name, c in self._cache.items()}
        return part

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.size) if self.kept is None else self.kept

    @property
    def row_labels(self) -> pd.Index:
        if self._index is None:
            return pd.Index(self.positions)
        return self._index if self.kept is None else self._index[self.kept]

    def rows(self, mask: np.ndarray) -> str:
        """Names the rows where `mask` holds: "2 rows (17, 203)"."""
        where = np.flatnonzero(mask)
        shown = ", ".join(map(str, self.row_labels[where[:SHOWN]]))
        more = ", ..." if len(where) > SHOWN else ""
        return f"{plural(len(where), 'row')} ({shown}{more})"

    def with_array(self, name: str, values: Any) -> Column:
        """A separate array with one value per row of the source, as a column."""
        if _length(name, values) != self._source_size:
            raise DataError(
                f"'{name}' must be a column name or have one value for each of the table's "
                f"{self._source_size:,} rows."
            )
        if isinstance(values, pd.Series) and self._index is not None:
            shuffled = not values.index.equals(self._index) and values.index.is_unique
            if shuffled and self._index.isin(values.index).all():
                raise DataError(
                    f"'{name}' has the table's row labels in another order. Pass "
                    f"{name}.loc[table.index] to match by label, or {name}.to_numpy() by position."
                )
        return self._convert(name, values)

    def __getitem__(self, name: str) -> Column:
        if name not in self._cache:
            self._cache[name] = self._convert(name, self.raw(name))
        return self._cache[name]

    def raw(self, name: str) -> Any:
        """A column of the source, unconverted and with all its rows."""
        if name not in self._keys:
            lowered = {other.lower(): other for other in self.names}
            close = difflib.get_close_matches(name.lower(), lowered, n=1)
            hint = f" Did you mean {lowered[close[0]]!r}?" if close else ""
            raise DataError(
                f"The table has no column {name!r}.{hint} Its columns are "
                f"{listing(self.names, 12) or 'none'}. In a formula, put backticks around a name "
                "that has spaces or signs."
            )
        if len(self._keys) < len(self.names) and self.names.count(name) > 1:
            raise DataError(f"The table has several columns named {name!r}. Rename all but one.")
        return self._source[self._keys[name]]

    def _convert(self, name: str, values: Any) -> Column:
        column = _column(name, as_array(values, self._source_size))
        return column if self.kept is None else replace(column, values=column.values[self.kept])

    def numbers(self, column: Column) -> np.ndarray:
        """The values of a column that must be numeric; text that spells numbers will do."""
        if column.kind == "date":
            raise DataError(
                f"{column.name!r} holds dates where numbers are needed. Subtract another date to "
                "get days, as in I(visit - birth)."
            )
        if column.kind != "text":
            return column.values
        parsed = [as_number(level) for level in column.levels]
        bad = column.recoded(value is None for value in parsed) == 1
        if bad.any():
            raise DataError(
                f"{column.name!r} must hold numbers, but has text in {self.rows(bad)}, for example "
                f"{listing([column.label(column.values[bad][0])])}. Correct or empty those cells."
            )
        return column.recoded(np.nan if value is None else value for value in parsed)


def as_array(values: Any, size: int) -> Any:
    """A NumPy or pandas array from any library's column; a scalar is repeated."""
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, np.ma.MaskedArray):
        return np.array(values.tolist(), dtype=object)  # masked entries become None
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, list | tuple | range):
        return np.fromiter(values, dtype=object, count=len(values))
    if type(values).__module__.partition(".")[0] in ("narwhals", "polars", "pyarrow"):
        return _series_through_narwhals(values)
    array = np.asarray(values)
    return np.repeat(array, size) if array.ndim == 0 else array


def _length(name: Any, values: Any) -> int | None:
    if isinstance(values, str | bytes) or not hasattr(values, "__len__"):
        return None
    dimensions = getattr(values, "ndim", 1)
    if dimensions > 1 or isinstance(values, Mapping | set | frozenset):
        raise DataError(f"{str(name)!r} must be a flat sequence, with one value for each row.")
    return len(values) if dimensions else None


def _common_length(columns: Mapping) -> int:
    lengths = {_length(name, values): name for name, values in columns.items()}
    sizes = [size for size in lengths if size is not None]
    if len(sizes) > 1:
        found = ", ".join(f"{str(lengths[size])!r} has {size:,}" for size in sizes[:SHOWN])
        raise DataError(f"The columns differ in length: {found}.")
    return sizes[0] if sizes else min(len(columns), 1)


def _through_narwhals(source: Any) -> Any:
    import narwhals as nw

    if isinstance(source, np.ndarray) and source.dtype.names:
        return pd.DataFrame(source)
    try:
        if type(source).__name__ == "RecordBatch":
            source = nw.from_arrow(source, backend="pyarrow")
        frame = nw.from_native(source)
        return frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    except nw.exceptions.DuplicateError as error:
        raise DataError(f"The table has columns of the same name. {error}") from None
    except TypeError:
        hint = " Read a file with js.read_table(path)." * isinstance(source, str | PathLike)
        raise DataError(
            "The table must be a pandas or Polars data frame, an Arrow table or a dict of arrays, "
            f"not {type(source).__name__}.{hint}"
        ) from None


def _series_through_narwhals(values: Any) -> Any:
    import narwhals as nw

    series = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return np.asarray(values)
    if isinstance(series.dtype, nw.Enum):
        return pd.Categorical(series.to_list(), categories=series.dtype.categories)
    if series.dtype == nw.Categorical:
        return pd.Categorical(series.to_list())
    return series.to_numpy()


def _column(name: str, array: Any) -> Column:
    if isinstance(array, pd.Categorical):
        return _text(name, array.codes, list(map(label, array.categories)), declared=True)
    kind = array.dtype.kind
    if kind in "iu" and len(array) and (abs(array) > 2**53).any():
        kind = "O"  # identifiers that floats would merge
    elif kind in "fiub":
        if not isinstance(array, np.ndarray):
            array = array.to_numpy(dtype=float, na_value=np.nan)
        # Always a copy: the user's table may change after the fit.
        return Column(name, "flag" if kind == "b" else "number", array.astype(float))
    if kind in "Mm" and isinstance(array, np.ndarray):
        span = array - np.datetime64(0, "D") if kind == "M" else array
        return Column(name, "date" if kind == "M" else "number", span / np.timedelta64(1, "D"))
    try:
        codes, uniques = pd.factorize(np.asarray(array, dtype=object))
    except TypeError:
        raise DataError(f"{name!r} has cells that hold lists or other containers.") from None
    return _from_objects(name, codes, list(uniques))


def _from_objects(name: str, codes: np.ndarray, uniques: list) -> Column:
    def column(kind: Any, values: Iterable[float]) -> Column:
        return Column(name, kind, np.array([*values, np.nan], dtype=float)[codes])

    if uniques and all(isinstance(u, bool | np.bool_) for u in uniques):
        return column("flag", uniques)
    if uniques and all(isinstance(u, datetime.timedelta | np.timedelta64) for u in uniques):
        return column("number", (pd.Timedelta(u) / pd.Timedelta(days=1) for u in uniques))
    if all(isinstance(u, numbers.Real | Decimal) and not _is_identifier(u) for u in uniques):
        return column("number", map(float, uniques))
    if all(isinstance(u, datetime.date | np.datetime64) for u in uniques):
        return column("date", (_days(pd.Timestamp(u)) for u in uniques))
    names = [u.decode(errors="replace") if isinstance(u, bytes) else label(u) for u in uniques]
    return _text(name, codes, names, declared=False)


def _is_identifier(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and abs(int(value)) > 2**53


def _text(name: str, codes: np.ndarray, names: list[str], *, declared: bool) -> Column:
    present = [text for text in dict.fromkeys(names) if text.strip()]
    levels = tuple(present if declared else sorted(present))
    code = {level: float(position) for position, level in enumerate(levels)}
    lookup = np.array([*(code.get(text, np.nan) for text in names), np.nan])
    return Column(name, "text", lookup[codes], levels, declared)


def _days(moment: pd.Timestamp) -> float:
    return float((moment.to_datetime64() - np.datetime64(0, "D")) / np.timedelta64(1, "D"))
