"""What a user may say about a file."""

import difflib
import unicodedata
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._files import dates
from jaxsurv._text import exact_number, label, listing


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table`; and the columns that stay `text`, with their known labels."""

    columns: tuple[str, ...] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    header: int | None = None
    sheet: str | None = None
    missing_values: tuple[str, ...] = ()
    labels: bool = False
    text: dict[str, set[str]] = field(default_factory=dict)

    @classmethod
    def checked(cls, *, columns: Any = None, missing_values: Any = (), **rest: Any) -> "Options":
        def several(given: Any) -> tuple[str, ...]:
            return tuple(map(label, [given] if np.isscalar(given) else given))

        wanted = None if columns is None else several(columns)
        options = cls(columns=wanted, missing_values=several(missing_values), **rest)
        if options.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {options.decimal!r}.")
        separator = options.separator
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise ValueError(f"separator must be one character, such as ';', not {separator!r}.")
        if options.header is not None and options.header < 1:
            raise ValueError("header is the number of a line, and the first line is 1.")
        if options.encoding is not None:
            try:
                "a".encode(options.encoding)
            except LookupError:
                raise ValueError(f"There is no text encoding {options.encoding!r}.") from None
        if options.date_format is not None:
            pd.to_datetime(["-"], format=options.date_format, errors="coerce")
        return options

    @cached_property
    def missing_words(self) -> set[str]:
        return {unicodedata.normalize("NFC", code).strip().lower() for code in self.missing_values}

    @cached_property
    def missing_numbers(self) -> list[float | Decimal]:
        numbers = [x for x in map(exact_number, self.missing_values) if x is not None and x == x]
        # In single precision, Stata's default, the code 99.9 is stored as 99.90000153.
        return numbers + [float(np.float32(x)) for x in numbers if float(x) % 1 > 0]

    @cached_property
    def missing_floats(self) -> np.ndarray:
        """For a column of floats, which holds each code as nearly as it can."""
        return np.array(self.missing_numbers, dtype=float)

    @cached_property
    def missing_dates(self) -> np.ndarray:
        readings = (
            dates.from_text([code], self.date_format) or dates.from_text([code], None)
            for code in self.missing_values
        )
        return np.array([day[0] for found in readings for day in found.values()], dtype="M8[us]")

    def is_missing(self, value: object) -> bool:
        """Whether a stored value, or a label, is one of `missing_values`."""
        text = value.decode(errors="replace") if isinstance(value, bytes) else label(value)
        word = unicodedata.normalize("NFC", text).strip().lower()
        return word in self.missing_words or exact_number(word) in self.missing_numbers

    def selected(self, names: list[str]) -> list[int]:
        """The positions of the columns to read."""
        for name in self.columns or ():
            if name not in names:
                lowered = {other.lower(): other for other in names}
                close = difflib.get_close_matches(name.lower(), lowered, n=1)
                hint = f" Did you mean {lowered[close[0]]!r}?" if close else ""
                raise DataError(
                    f"There is no column {name!r}.{hint} The columns are {listing(names, 12)}."
                )
        return [k for k, name in enumerate(names) if self.columns is None or name in self.columns]
