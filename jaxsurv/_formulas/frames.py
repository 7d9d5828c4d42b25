"""The tables and columns of other libraries, with their row labels, levels and time zones."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._text import SHOWN, is_identifier, listing

Array: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray


def opened(source: Any) -> tuple[Any, list[Any], int, pd.Index | None]:
    """A table as something that gives columns by key; its keys, its length and its row labels."""
    if _library(source) == "xarray":
        source = source.to_dataframe()
    if isinstance(source, Mapping):
        size = _common_length(source)
        columns, index = _aligned(source)
        return columns, list(source), size, index
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = pd.DataFrame(source)
    if isinstance(source, pd.DataFrame):
        return source, list(source.columns), len(source), source.index
    frame = _through_narwhals(source)
    if isinstance(native := frame.to_native(), pd.DataFrame):
        return opened(native)
    # Arrow keeps the index of a pandas frame as columns, under made-up names if it had none.
    notes = getattr(getattr(native, "schema", None), "pandas_metadata", None) or {}
    stored = [key for key in notes.get("index_columns", ()) if key in frame.columns]
    keys = [key for key in frame.columns if key not in stored or not key.startswith("__index_")]
    return frame, keys, len(frame), native.select(stored).to_pandas().index if stored else None


def row_labels(values: Any) -> pd.Index | None:
    """The labels that a column carries, if any."""
    if _library(values) == "narwhals":
        values = values.to_native()
    if _library(values) == "xarray" and values.ndim == 1:
        return values.indexes.get(values.dims[0])
    return values.index if isinstance(values, pd.Series) else None


def check_labels(name: str, values: Any, index: pd.Index | None) -> None:
    """Refuses a separate column whose row labels are not the table's `index`."""
    own = row_labels(values)
    if own is None:
        return
    by_position = f"{name}.to_numpy() to match by position"
    if index is None:
        positions = pd.RangeIndex(len(own))
        if not own.equals(positions) and _covers(own, positions):
            raise DataError(
                f"'{name}' has the table's row numbers in another order. Pass {name}.sort_index() "
                f"to match by number, or {by_position}."
            )
    elif not own.equals(index):
        if _covers(own, index):
            raise DataError(
                f"'{name}' has the table's row labels in another order, or more of them. Pass "
                f"{name}.loc[table.index] to match by label"
                + (f", or {by_position}." if len(own) == len(index) else ".")
            )
        if len(own) == len(index):
            raise DataError(
                f"'{name}' has the row labels {listing(own, 3)}, and the table has "
                f"{listing(index, 3)}. Give it the table's labels, or pass {by_position}."
            )


def as_array(values: Any, size: int) -> Array:
    """A NumPy or pandas array from any library's column; a scalar is repeated."""
    if _library(values) == "narwhals":
        values = values.to_native()
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, np.ma.MaskedArray):
        return np.array(values.tolist(), dtype=object)  # masked entries become None
    if isinstance(values, pd.api.extensions.ExtensionArray):
        is_coded = hasattr(getattr(values.dtype, "pyarrow_dtype", None), "index_type")
        return _from_arrow(values.__arrow_array__()) if is_coded else values
    if isinstance(values, list | tuple | range):
        return np.fromiter(values, dtype=object, count=len(values))
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values)
    if _library(values) == "polars":
        return _from_series(values)
    array = np.asarray(values)
    return np.repeat(array, size) if array.ndim == 0 else array


def length(name: object, values: Any) -> int | None:
    """The number of values in a column; None for a scalar."""
    if isinstance(values, str | bytes) or not hasattr(values, "__len__"):
        return None
    dimensions = getattr(values, "ndim", 1)
    if dimensions > 1 or isinstance(values, Mapping | set | frozenset):
        raise DataError(
            f"{str(name)!r} must be a flat sequence, with one value for each row. If it has one "
            "for each visit, give each visit a column of its own."
        )
    return len(values) if dimensions else None


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _covers(own: pd.Index, index: pd.Index) -> bool:
    return own.is_unique and own.nlevels == index.nlevels and bool(index.isin(own).all())


def _common_length(columns: Mapping) -> int:
    lengths = {length(name, values): name for name, values in columns.items()}
    sizes = [size for size in lengths if size is not None]
    if len(sizes) > 1:
        found = ", ".join(f"{str(lengths[size])!r} has {size:,}" for size in sizes[:SHOWN])
        raise DataError(f"The columns differ in length: {found}.")
    return sizes[0] if sizes else min(len(columns), 1)


def _aligned(columns: Mapping) -> tuple[Mapping, pd.Index | None]:
    """A dict's labelled columns, matched by label to the first of them; and its labels."""
    labels = {key: own for key, x in columns.items() if (own := row_labels(x)) is not None}
    if not labels:
        return columns, None
    (first, index), result = next(iter(labels.items())), dict(columns)
    # Nothing says in which of two orders a column without labels would be.
    bare = any(key not in labels and length(key, x) for key, x in columns.items())
    for key, own in labels.items():
        if own.equals(index):
            continue
        if bare or not index.is_unique or not _covers(own, index):
            raise DataError(
                f"The columns {str(first)!r} and {str(key)!r} have different row labels "
                f"({listing(index, 3)}; {listing(own, 3)}). Give every column the same labels, or "
                "call .to_numpy() on each to match them by position."
            )
        result[key] = as_array(columns[key], len(own))[own.get_indexer(index)]
    return result, index


def _through_narwhals(source: Any) -> Any:
    import narwhals as nw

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


def _from_arrow(values: Any) -> Array:
    import pyarrow as pa

    values = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
    if not pa.types.is_dictionary(values.type):
        return _from_series(values)
    levels = pd.Index([level for chunk in values.chunks for level in chunk.dictionary.to_pylist()])
    return pd.Categorical(values.to_pylist(), levels.dropna().unique(), values.type.ordered)


def _from_series(values: Any) -> Array:
    import narwhals as nw

    series = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return np.asarray(values)
    if isinstance(series.dtype, nw.Enum):
        return pd.Categorical(series.to_list(), categories=series.dtype.categories)
    if series.dtype == nw.Categorical:  # in Polars, it has no order but the alphabet's
        return pd.Categorical(series.to_list())
    if isinstance(series.dtype, nw.Datetime) and series.dtype.time_zone:
        utc = pd.DatetimeIndex(series.to_numpy()).tz_localize("UTC")
        return utc.tz_convert(series.dtype.time_zone).array
    # NumPy has no 128-bit integers, and would hold integers that have gaps as floats.
    is_long = series.dtype.is_integer() and any(map(is_identifier, (series.min(), series.max())))
    if is_long or series.dtype.is_nested() or series.dtype == nw.Unknown:
        return as_array(series.to_list(), len(series))
    return (series.cast(nw.Int64) if series.dtype in (nw.Int128, nw.UInt128) else series).to_numpy()
