"""Any supported table, seen as named columns of floats."""

import datetime
import difflib
import enum
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Literal

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._formulas import dates, frames
from jaxsurv._text import SHOWN, as_number, is_identifier, label, listing, plural

Kind = Literal["number", "flag", "text", "date"]


@dataclass(frozen=True)
class Column:
    """Values as float64, NaN where missing. Text is codes into `levels`; dates are days."""

    name: str
    kind: Kind
    values: np.ndarray
    levels: tuple[str, ...] = ()
    declared: bool = False  # the table itself says that this is a category
    zones: dates.Zones = ()  # those that its dates were given in; if any, its days are of UTC

    def label(self, value: float) -> str:
        """One of this column's values, as the user would write it."""
        if np.isnan(value):
            return "missing"
        if self.kind == "text":
            return self.levels[int(value)]
        if self.kind == "flag":
            return str(bool(value))
        if self.kind == "date" and np.isfinite(value):
            clock = dates.to_stamps(np.array([value]), self.zones).tz_localize(None)
            return str(clock.round("s").to_numpy("M8[s]")[0]).removesuffix("T00:00:00")
        return label(value)

    def recoded(self, per_level: Iterable[float]) -> np.ndarray:
        """For text: each row's entry in a list that has one number per level."""
        lookup = np.array([*per_level, np.nan], dtype=float)
        return lookup[np.nan_to_num(self.values, nan=-1).astype(np.intp)]


def on_one_clock(*columns: Column) -> list[Column]:
    """The columns, with dates that name no time zone read in that of the others."""
    zones = dates.distinct(zone for column in columns for zone in column.zones)
    return [
        replace(column, values=dates.in_utc(column.name, column.values, zones), zones=zones)
        if column.kind == "date" and not column.zones
        else column
        for column in columns
    ]


class Table:
    """A pandas, Polars or Arrow table or a dict of arrays, or some of its rows.

    A column is converted when it is first asked for. Messages name rows by the table's own labels,
    or else by position from 0.
    """

    def __init__(self, source: object) -> None:
        self._cache: dict[str, Column] = {}
        self.kept: np.ndarray | None = None  # positions in the source; None for all
        self._source, keys, self.size, self._index = frames.opened(source)
        self._source_size = self.size
        self.names = tuple(map(str, keys))
        self._keys = dict(zip(self.names, keys, strict=True))

    @classmethod
    def of(cls, table: object) -> "Table":
        return table if isinstance(table, Table) else cls(table)

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these positions, still named as in the source."""
        part = object.__new__(Table)
        part.__dict__.update(self.__dict__)
        part.kept, part.size = self.positions[rows], len(rows)
        part._cache = {name: replace(c, values=c.values[rows]) for name, c in self._cache.items()}
        return part

    def named(self, labels: pd.Index) -> "Table":
        """With other labels for these rows."""
        codes = np.zeros(self._source_size, np.intp)
        codes[self.positions] = np.arange(self.size)
        part = self.take(np.arange(self.size))
        part._index = labels[codes]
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

    def with_array(self, name: str, values: object) -> Column:
        """A separate array with one value per row of the source, as a column."""
        frames.check_labels(name, values, self._index)
        if frames.length(name, values) != self._source_size:
            raise DataError(
                f"'{name}' must be a column name or have one value for each of the table's "
                f"{self._source_size:,} rows."
            )
        return self._convert(name, values)

    def __getitem__(self, name: str) -> Column:
        if name not in self._cache:
            self._cache[name] = self._convert(name, self.raw(name))
        return self._cache[name]

    def raw(self, name: str) -> object:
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

    def _convert(self, name: str, values: object) -> Column:
        column = _column(name, frames.as_array(values, self._source_size))
        return column if self.kept is None else replace(column, values=column.values[self.kept])

    def numbers(self, column: Column) -> np.ndarray:
        """A column's values, which must be numeric; text that spells numbers or h:mm:ss will do."""
        if column.kind == "date":
            raise DataError(
                f"{column.name!r} holds dates where numbers are needed. Subtract another date to "
                "get days, as in I(visit - birth)."
            )
        if column.kind != "text":
            return column.values
        parsed = dates.durations(column.levels) or [as_number(level) for level in column.levels]
        bad = column.recoded(value is None for value in parsed) == 1
        if bad.any():
            raise DataError(
                f"{column.name!r} must hold numbers, but has text in {self.rows(bad)}, for example "
                f"{listing([column.label(column.values[bad][0])])}. Correct or empty those cells."
            )
        return column.recoded(np.nan if value is None else value for value in parsed)


def _column(name: str, array: frames.Array) -> Column:
    if isinstance(array, pd.Categorical):
        return _text(name, array.codes, list(map(label, array.categories)), declared=True)
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        days = dates.to_days(pd.DatetimeIndex(array).tz_convert(None).to_numpy())
        return Column(name, "date", days, zones=(array.dtype.tz,))
    kind = array.dtype.kind
    if kind in "iu" and len(array) and (abs(array) > 2**53).any():
        kind = "O"  # identifiers that floats would merge
    elif kind in "fiub":
        if not isinstance(array, np.ndarray):
            array = array.to_numpy(dtype=float, na_value=np.nan)
        # Always a copy: the user's table may change after the fit.
        return Column(name, "flag" if kind == "b" else "number", array.astype(float))
    if kind in "Mm" and isinstance(array, np.ndarray):
        days = dates.to_days(array) if kind == "M" else array / np.timedelta64(1, "D")
        return Column(name, "date" if kind == "M" else "number", days)
    try:
        codes, uniques = pd.factorize(np.asarray(array, dtype=object))
    except TypeError:
        raise DataError(
            f"{name!r} has cells that hold lists or other containers. Give each of their entries, "
            "such as each visit, a column of its own."
        ) from None
    return _from_objects(name, codes, list(uniques))


def _from_objects(name: str, codes: np.ndarray, uniques: list) -> Column:
    def column(kind: Kind, values: Iterable[float]) -> Column:
        return Column(name, kind, np.array([*values, np.nan], dtype=float)[codes])

    if uniques and all(isinstance(u, bool | np.bool_) for u in uniques):
        return column("flag", uniques)
    if uniques and all(isinstance(u, datetime.timedelta | np.timedelta64) for u in uniques):
        return column("number", (pd.Timedelta(u) / pd.Timedelta(days=1) for u in uniques))
    if all(isinstance(u, numbers.Real | Decimal) and not is_identifier(u) for u in uniques):
        return column("number", map(float, uniques))
    if all(isinstance(u, datetime.date | np.datetime64) for u in uniques):
        days, zones = dates.read(name, list(map(pd.Timestamp, uniques)))
        return replace(column("date", days), zones=zones)
    if isinstance(uniques[0], enum.Enum) and len(set(map(type, uniques))) == 1:
        members = list(type(uniques[0]))
        if all(u in members for u in uniques):
            codes = np.array([*map(members.index, uniques), -1])[codes]
            return _text(name, codes, list(map(label, members)), declared=True)
    return _text(name, codes, list(map(_name, uniques)), declared=False)


def _name(value: object) -> str:
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else label(value)


def _text(name: str, codes: np.ndarray, names: list[str], *, declared: bool) -> Column:
    present = [text for text in dict.fromkeys(names) if text.strip()]
    levels = tuple(present if declared else sorted(present))
    code = {level: float(position) for position, level in enumerate(levels)}
    lookup = np.array([*(code.get(text, np.nan) for text in names), np.nan])
    return Column(name, "text", lookup[codes], levels, declared)
