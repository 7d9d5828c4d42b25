"""Columns of text as numbers, dates, flags or text. What could be read in two ways is refused."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._files import dates
from jaxsurv._files.options import Options
from jaxsurv._text import MISSING_WORDS, as_number, exact_number, label

_GAP = re.compile(r"[-\u2013\u2014]{1,2}|\.[a-z]|none|nat", re.IGNORECASE)  # not among text
_INFINITY = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
_NUMBER = {
    point: re.compile(
        rf"[-+]?(?=[{point}]?\d)(\d*|[1-9]\d{{0,2}}([{group} '])\d{{3}}(\2\d{{3}})*)"
        rf"([{point}]\d*)?([eE][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}
_LONG = re.compile(r"(?m)^[-+]?\d{16}")
_PADDED = re.compile(r"(?m)^0\d+$")
_USUAL_GAPS = dict.fromkeys(("", ".", "NA"), "nan")
_Number = dict[str, Any]  # by decimal mark: a float, or a Decimal if no float holds it


class Stored(str):
    """The text of a cell that its file stores as a number, and that so has one reading."""


@dataclass
class _Readings:
    """The values of a column's distinct cells, under each convention that fits all of them."""

    cells: list[str]
    codes: np.ndarray
    values: dict[str, np.ndarray]
    evidence: set[str] = field(default_factory=set)  # conventions that some cell insists on
    default: str | None = None


def typed_columns(
    names: list[str],
    columns: list[Sequence[str]],
    options: Options,
    separator: str | None,
    lines: list[int] | None = None,
) -> list[Any]:
    """An array for each column. A cell that could be read in two ways follows those that cannot."""
    readings = [
        _read(cells, options, separator, options.text.get(name))
        for name, cells in zip(names, columns, strict=True)
    ]
    evidence = set().union(*(column.evidence for column in readings))
    arrays = []
    for name, column in zip(names, readings, strict=True):
        usual = {column.default} if column.default else set()
        agreed = column.evidence or evidence.intersection(column.values) or usual
        if len(column.values) == 1:
            (values,) = column.values.values()
        elif len(agreed) == 1:
            values = column.values[min(agreed)]
        else:
            raise _ambiguity(name, column, lines)
        values = _finished(values[column.codes], options)
        dated = values.dtype.kind == "M"
        arrays.append(dates.with_offsets(column.cells, column.codes, values) if dated else values)
    return arrays


def _read(
    cells: Sequence[str], options: Options, separator: str | None, labels: set[str] | None
) -> _Readings:
    """With `labels`, the cells stay as they are spelt."""
    spelt = any("," in code and as_number(code) is None for code in options.missing_values)
    bulk = separator and not options.date_format and not spelt and not labels
    if bulk and (plain := _read_plain(cells, options.decimal)):
        return plain
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    texts = list(distinct)
    known = labels or ()
    present = np.array([x in known or x.lower() not in MISSING_WORDS for x in texts], dtype=bool)
    if options.missing_values:
        present &= ~np.array([_is_code(text, options) for text in texts], dtype=bool)
    found = [text for text, keep in zip(texts, present, strict=True) if keep]
    column = _Readings(texts, codes, {})
    if labels:
        column.values[""] = np.array(list(map(str, found)), dtype=object)
    elif options.date_format is not None:
        _read_dates(column, found, options.date_format)
    if not column.values:
        _read_numbers(column, found, options.decimal, separator)
    if not column.values:
        _read_dates(column, found, None)
    if not column.values:
        flags = {text.lower() for text in found} <= {"true", "false"}
        values = [text.lower() == "true" if flags else str(text) for text in found]
        column.values[""] = np.array(values, dtype=bool if flags and present.all() else object)
    for convention, array in column.values.items():
        if not present.all():
            gap = np.datetime64("NaT", "us") if array.dtype.kind == "M" else np.nan
            column.values[convention] = np.full(len(texts), gap, dtype=array.dtype)
            column.values[convention][present] = array
    return column


def _is_code(text: str, options: Options) -> bool:
    """Whether a cell is one of `missing_values`, whichever the decimal mark turns out to be."""
    if text.lower() in options.missing_words:
        return True
    values = (_number(text, options.decimal) or {}).values() if options.missing_numbers else ()
    return bool(values) and all(value in options.missing_numbers for value in values)


def _read_plain(cells: Sequence[str], decimal: str | None) -> _Readings | None:
    """The usual column, of numbers with no doubt about the decimal mark, read in bulk."""
    text = "\n".join(cells)
    mark = decimal or ("," if "," in text else ".")
    certain = re.search(rf"\d[{mark}](?!\d{{3}}\b)|\b0[{mark}]", text)
    marked = re.search(rf"\d[{mark}]|[{mark}]\d", text)
    if (marked and not (certain or decimal)) or "_" in text or _LONG.search(text):
        return None
    if mark == "," and re.search(r"\d\.|\.\d", text):
        return None
    parts = text.replace(",", ".").split("\n") if mark == "," else cells
    try:
        values = np.array([*map(float, map(_USUAL_GAPS.get, parts, parts))])
    except ValueError:
        return None
    may_merge = _PADDED.search(text) and len(set(cells)) > len(pd.unique(values))
    if len(values) != len(cells) or may_merge:
        return None
    return _Readings([], np.arange(len(cells)), {mark: values}, {mark} if certain else set())


def _read_numbers(
    column: _Readings, found: list[str], decimal: str | None, separator: str | None
) -> None:
    if not found:
        column.values["."] = np.zeros(0)
        return
    pairs = [_number(text, decimal) for text in found]
    numeric = [pair for pair in pairs if pair and not math.isnan(next(iter(pair.values())))]
    if not numeric or pairs.count(None) > 0.5 * len(pairs) or _would_merge(found, pairs, separator):
        return
    column.evidence = {next(iter(pair)) for pair in numeric if len(pair) == 1}
    for point in ".,":
        values = [pair.get(point, next(iter(pair.values()))) if pair else None for pair in pairs]
        column.values[point] = np.array(values, dtype=float)
    differ = not np.array_equal(column.values["."], column.values[","], equal_nan=True)
    if None in pairs:
        # The column stays text. Its numbers lose their commas, so that errors name the strays.
        tidy = column.evidence == {","} and len(numeric) > 5
        cells = zip(found, pairs, column.values[","], strict=True)
        texts = [label(value) if pair and tidy else str(text) for text, pair, value in cells]
        column.values, column.evidence = {"": np.array(texts, dtype=object)}, set()
    elif not differ:
        del column.values[","]
    elif not any("," in text for text in found):
        # A thousands mark in "1.250" is credible beside "950", or where semicolons separate.
        whole = any(text.isdigit() and len(text) == 3 for text in found)
        if separator == "," or (separator != ";" and not whole):
            column.default = "."


def _would_merge(found: list[str], pairs: list[_Number | None], separator: str | None) -> bool:
    """Whether these distinct cells are identifiers, which would not all stay distinct as floats.

    Such are very long integers; "007" beside "7"; and "1.1" beside "1.10", if stored as text.
    """
    labels = []
    for text, pair in zip(found, pairs, strict=True):
        values = tuple((pair or {}).values())
        if any(isinstance(value, Decimal) for value in values):
            return True
        stored_as_text = separator is None and not isinstance(text, Stored)
        if values and math.isfinite(values[0]) and (stored_as_text or text.isdecimal()):
            labels.append(values[0])
    return len(set(labels)) < len(labels)


def _number(text: str, decimal: str | None) -> _Number | None:
    """A cell's value under each decimal mark that it allows."""
    if isinstance(text, Stored):
        return dict.fromkeys(".,", exact_number(text))
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    text = re.sub(r"""^'|^="(.*)"$""", r"\1", text)  # how spreadsheets mark a number as text
    if _GAP.fullmatch(text):
        return dict.fromkeys(".,", np.nan)
    if _INFINITY.fullmatch(text):
        return dict.fromkeys(".,", -np.inf if text[0] == "-" else np.inf)
    return {
        point: exact_number(re.sub(rf"[^-+\deE{point}]", "", text).replace(",", "."))
        for point in decimal or ".,"
        if _NUMBER[point].fullmatch(text)
    } or None


def _read_dates(column: _Readings, found: list[str], given: str | None) -> None:
    ends = np.array([bool(_INFINITY.fullmatch(c) or _GAP.fullmatch(c)) for c in found], dtype=bool)
    for convention, days in dates.from_text(list(compress(found, ~ends)), given).items():
        column.values[convention] = np.full(len(found), np.datetime64("NaT", "us"))
        column.values[convention][~ends] = days
    if "" in column.values:
        return
    if len(column.values) == 1:
        column.evidence = set(column.values)
    elif column.values:
        day_first, month_first = column.values.values()
        if np.array_equal(day_first, month_first, equal_nan=True):
            column.values.popitem()


def _finished(values: np.ndarray, options: Options) -> np.ndarray:
    if values.dtype.kind == "M":
        values[np.isin(values, options.missing_dates)] = np.datetime64("NaT", "us")
    if values.dtype.kind != "f":
        return values
    values[np.isin(values, options.missing_floats)] = np.nan
    whole = len(values) and (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole else values


def _ambiguity(name: str, column: _Readings, lines: list[int] | None) -> DataError:
    (first, one), (second, other) = column.values.items()
    row = ((one != other) & ~pd.isna(one))[column.codes].argmax()
    cell = column.codes[row]
    where = f"line {lines[row]}" if lines else f"row {row}"
    if one.dtype.kind == "M":
        option, one, other = "date_format", one.astype("M8[D]"), other.astype("M8[D]")
        if "-" in column.cells[cell]:
            first, second = first.replace("/", "-"), second.replace("/", "-")
    else:
        option = "decimal"
    return DataError(
        f"In {name!r}, {where}, {column.cells[cell]!r} is ambiguous: it is {label(one[cell])} with "
        f"{option}={first!r}, and {label(other[cell])} with {option}={second!r}. Give one of them."
    )
