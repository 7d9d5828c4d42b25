"""Dates as days since 1970, and the time zone in which one that names none is read."""

import datetime
import re
import zoneinfo
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._text import MISSING_WORDS, listing

ISO_DATE = re.compile(r"\d{4}-\d\d?-\d\d?([T ]\d\d?:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?")
_DURATION = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
Zones = tuple[datetime.tzinfo, ...]
Moment: TypeAlias = pd.Timestamp | float  # NaN for a gap; infinite for an open end


def as_moment(text: str) -> Moment | None:
    """The ISO 8601 date, the gap or the open end that `text` spells, else None."""
    text = text.strip()
    if text.lower() in MISSING_WORDS or text == "NaT":
        return np.nan
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return float(text)
    try:
        return pd.Timestamp(text) if ISO_DATE.fullmatch(text) else None
    except ValueError:
        return None


def durations(texts: Sequence[str]) -> list[float | None]:
    """Lengths of time, in days, if each text is h:mm:ss or marks a gap; else an empty list."""
    days: list[float | None] = []
    for text in map(str.strip, texts):
        found = _DURATION.fullmatch(text)
        if not found and text.lower() not in MISSING_WORDS:
            return []
        hours, minutes, rest = map(float, found.groups()) if found else [np.nan] * 3
        days.append((3600 * hours + 60 * minutes + rest) / 86400)
    return days


def to_days(stamps: np.ndarray) -> np.ndarray:
    return (stamps - np.datetime64(0, "D")) / np.timedelta64(1, "D")


def to_stamps(days: np.ndarray, zones: Zones = ()) -> pd.DatetimeIndex:
    """The inverse of `to_days`, on the clock of the one zone, or of UTC if there are several."""
    ticks = np.rint(seconds(np.where(np.isfinite(days), days, np.nan)) * 1e6)
    stamps = pd.DatetimeIndex(ticks.astype("m8[us]") + np.datetime64(0, "us"))
    stamps = stamps if (ticks % 1e6 > 0).any() else stamps.as_unit("s")
    if not zones:
        return stamps
    return stamps.tz_localize("UTC").tz_convert(zones[0] if len(zones) == 1 else "UTC")


def seconds(days: np.ndarray) -> np.ndarray:
    """To 10 microseconds, which is free of the rounding in a count of days since 1970."""
    return np.round(days * 86400, 5)


def read(name: str, moments: Sequence[Moment]) -> tuple[np.ndarray, Zones]:
    """A column's cells as days, in UTC if any of them has a zone; and those zones."""
    days = np.array([m if isinstance(m, float) else to_days(m.to_datetime64()) for m in moments])
    own = [getattr(moment, "tzinfo", None) for moment in moments]
    zones = distinct(zone for zone in own if zone is not None)
    local = np.array([zone is None for zone in own], dtype=bool)
    days[local] = in_utc(name, days[local], zones)
    return days, zones


def distinct(zones: Iterable[datetime.tzinfo]) -> Zones:
    return tuple({str(zone): zone for zone in zones}.values())


def zone_names(zones: Zones) -> tuple[str, ...]:
    """For a file: the name in the time zone database, or the offset; none if a zone has neither."""

    def name(zone: datetime.tzinfo) -> str:
        offset = zone.utcoffset(None)
        if offset is not None:
            return str(datetime.timezone(offset))
        return str(zone).rpartition("zoneinfo/")[2].removesuffix("')")  # dateutil shows a path

    names = tuple(map(name, zones))
    try:
        named_zones(names)
    except DataError:
        return ()
    return names


def named_zones(names: Iterable[str]) -> Zones:
    def zone(name: str) -> datetime.tzinfo:
        if re.fullmatch(r"UTC([+-][\d:]+)?", name):
            return datetime.datetime.strptime(name[3:] or "Z", "%z").tzinfo or datetime.UTC
        try:
            return zoneinfo.ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise DataError(
                f"The time zone {name!r} is not known here. Install the package tzdata."
            ) from None

    return tuple(map(zone, names))


def in_utc(name: str, days: np.ndarray, zones: Zones) -> np.ndarray:
    """Dates that name no zone, read in that of the dates beside them."""
    known = np.isfinite(days)
    if not zones or not known.any():
        return days
    remedy = "Give it a zone, or an offset as in '2020-03-01T00:00+01:00'."
    if len(zones) > 1:
        raise DataError(
            f"{name!r} has a date with no time zone, and the dates beside it have several "
            f"({listing(zones)}). {remedy}"
        )
    # A day whose midnight the clocks skip begins when they resume.
    stamps = to_stamps(days).tz_localize(zones[0], ambiguous="NaT", nonexistent="shift_forward")
    if (twice := known & stamps.isna()).any():
        raise DataError(
            f"{name!r} has {to_stamps(days[twice])[0]}, which the clocks of {zones[0]} showed "
            f"twice. {remedy}"
        )
    return np.where(known, to_days(stamps.tz_convert(None).to_numpy()), days)
