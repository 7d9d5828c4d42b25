"""Dates as people write them, and as Stata, SPSS and SAS count them.

All are held in microseconds, which reach the year 9999 that registries write for "not yet".
"""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._text import label

_DATE_LIKE = re.compile(
    r"\d{1,4}[-./ ]?(\d\d?|[a-z]{3,9})[-./ ]?\d{1,4}|[a-z]{3,9} \d", re.IGNORECASE
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_OFFSET = re.compile(r"\d\d:?\d\d(:?\d\d([.,]\d+)?)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)$")
_DAYS = {
    "": (
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y"),
        *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    ),
    "%d/%m/%Y": ("%d/%m/%Y", "%d-%m-%Y"),
    "%m/%d/%Y": ("%m/%d/%Y", "%m-%d-%Y"),
}
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")

# For each program: the start of a display format, the unit that it counts, and the date of count
# 0 (None for a length of time). The first that matches holds.
_COUNTS: dict[str, list[tuple[str, str, str | None]]] = {
    "Stata": [
        ("%-?t[cC]", "millisecond", "1960"),
        ("%-?t?d", "day", "1960"),
        ("%-?tw", "week", "1960"),
        ("%-?tm", "month", "1960"),
        ("%-?tq", "quarter", "1960"),
        ("%-?th", "half", "1960"),
        ("%-?ty", "year", "0000"),
    ],
    "SPSS": [
        ("[AEJS]?DATE|DATETIME|YMDHMS|(Q|MO|WK)YR", "second", "1582-10-14"),
        ("[DM]?TIME", "second", None),
    ],
    "SAS": [
        ("DATE(TIME|AMPM)|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)", "second", "1960"),
        ("([BE]|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT", "second", "1960"),
        ("TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|([BE]|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)", "second", None),
        ("(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YYQZ", "day", "1960"),
        ("(H|HEB)?DATE|(WEEK|WORD)DAT[EX]|([BE]|IS)8601DA|(NL|J)DATE[A-Z]*", "day", "1960"),
        ("(JUL|WEEK)?DAY|(DOW|MON)NAME|MONTH|QTRR?|YEAR|(YY)?WEEK[UVW]", "day", "1960"),
        ("JULIAN|PDJUL[GI]|J?NENGO|MINGUO|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)", "day", "1960"),
    ],
}
_SECONDS = {"millisecond": 1e-3, "second": 1, "day": 86_400}
_MONTHS = {"month": 1, "quarter": 3, "half": 6, "year": 12, "week": 12 / 52}
_MONTH_SECONDS = 2_629_746  # on average
_FIRST, _END = np.datetime64("0001", "us"), np.datetime64("10000", "us")


def from_text(cells: list[str], given: str | None) -> dict[str, np.ndarray]:
    """The dates under each order of day and month that fits every cell; "" if none is in doubt."""
    readings: dict[str, np.ndarray] = {}
    if not cells or (given is None and not all(map(_DATE_LIKE.match, cells))):
        return readings
    clocks = _CLOCKS[:1] if given and re.search("%[HI]", given) else _CLOCKS
    for order, days in ({"": (given,)} if given else _DAYS).items():
        dates = _parsed(cells, ["ISO8601", *(day + clock for clock in clocks for day in days)])
        if dates is not None:
            readings[order] = dates
            if not order:
                break
    return readings


def with_offsets(cells: list[str], codes: np.ndarray, dates: np.ndarray) -> np.ndarray | pd.Index:
    """A column of dates, back on the clocks that its distinct cells name; those were read as UTC.

    Where offsets differ, as across a change to summer time, each cell keeps its own.
    """
    zones = [_zone(cell) if ":" in cell else None for cell in cells]
    if not any(zones):
        return dates
    stamps = pd.DatetimeIndex(dates)
    used = {zones[code] for code in np.unique(codes[~np.isnat(dates)])}
    if len(used) == 1 and None not in used:
        return stamps.tz_localize(UTC).tz_convert(used.pop())
    each = zip(stamps, (zones[code] for code in codes), strict=True)
    return pd.Index([x.tz_localize(UTC).tz_convert(z) if z else x for x, z in each], dtype=object)


def _zone(cell: str) -> timezone | None:
    if (found := _OFFSET.search(cell)) is None:
        return None
    if found[3] in ("Z", "UTC"):
        return UTC
    offset = timedelta(hours=int(found[3][1:3]), minutes=int(found[3][3:].lstrip(":") or 0))
    return timezone(-offset if found[3][0] == "-" else offset)


def _parsed(texts: list[str], formats: list[str]) -> np.ndarray | None:
    cells = pd.Index(list(map(str, texts)), dtype=object)  # pandas refuses a subclass of str
    dates = np.full(len(cells), np.datetime64("NaT", "us"))
    for form in formats:
        todo = np.isnat(dates)
        if form == "ISO8601":
            todo &= cells.str.match(_ISO.pattern)
        if todo.any():
            parsed = pd.to_datetime(cells[todo], format=form, errors="coerce", utc=True)
            dates[todo] = parsed.tz_localize(None).to_numpy(dtype="M8[us]")
    # A parser would take the number 123456 for 1234-5-6, so a far date must be written in full.
    is_far = ~((dates > np.datetime64("1677", "us")) & (dates < np.datetime64("2263", "us")))
    if (is_far & (cells.str.len() < len("99991231"))).any():
        return None
    for position in np.flatnonzero(np.isnat(dates)):
        if (moment := _far(texts[position], formats)) is None:
            return None
        dates[position] = moment
    return dates


def _far(cell: str, formats: list[str]) -> datetime | None:
    """pandas 2 parses only the years 1677 to 2262."""
    for form in formats:
        with suppress(ValueError, OverflowError):
            iso = form == "ISO8601" and _ISO.match(cell)
            moment = datetime.fromisoformat(cell) if iso else datetime.strptime(cell, form)
            return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    return None


def from_counts(column: pd.Series, program: str, shown: str) -> pd.Series:
    """Numbers as dates or lengths of time, if their display format says that they are.

    A week, month, quarter or year becomes its first day.
    """
    for pattern, unit, origin in _COUNTS[program]:
        whole = pattern if program == "Stata" else rf"(?i:{pattern})[\d.]*$"
        if re.match(whole, shown):
            return pd.Series(_counted(column, unit, origin, shown), column.index, name=column.name)
    return column


def _counted(column: pd.Series, unit: str, origin: str | None, shown: str) -> np.ndarray:
    counts = column.to_numpy(dtype=float, na_value=np.nan)
    seconds = counts * (_SECONDS.get(unit) or _MONTHS[unit] * _MONTH_SECONDS)
    seconds[np.abs(seconds) > 1e12] = np.nan  # would overflow; refused below
    # Whole seconds apart, since a float cannot count the microseconds of centuries.
    fraction, whole = np.modf(seconds)
    values = whole.astype("m8[s]") + np.rint(fraction * 1e6).astype("m8[us]")
    if unit in _MONTHS:
        steps = np.where(np.isnan(seconds), np.nan, np.floor(counts))
        # Stata's year has 52 weeks, the last of them longer.
        years, weeks = np.divmod(steps, 52)
        months, days = (12 * years, 7 * weeks) if unit == "week" else (steps * _MONTHS[unit], 0)
        first = np.datetime64(origin, "M") + months.astype("m8[M]")
        values = first.astype("M8[us]") + np.asarray(days).astype("m8[D]")
    elif origin:
        values = np.datetime64(origin, "us") + values
    valid = (values >= _FIRST) & (values < _END) if origin else ~np.isnat(values)
    if (wrong := ~valid & ~np.isnan(counts)).any():
        raise DataError(
            f"{column.name!r} has the format {shown}, but {label(counts[wrong][0])} in row "
            f"{wrong.argmax()} is no date or time. If it is a code, add it to missing_values."
        )
    return values
