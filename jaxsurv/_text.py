"""Numbers and users' names as text."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

MISSING_WORDS = frozenset({"", ".", "na", "n/a", "nan", "null", "#n/a", "<na>"})
SHOWN = 5  # items named in a message
# Keywords with which Matplotlib draws text as it is: neither as mathematics nor through TeX.
AS_TYPED: dict = {"parse_math": False, "usetex": False}
_UNSAFE = ("Cc", "Cs", "Zl", "Zp", "Cn")
_REORDERING = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def label(value: object) -> str:
    """A level's name. 2, 2.0 and "2" are one level, whichever reader made the table."""
    if isinstance(value, float | np.floating):
        return repr(float(value) + 0.0).removesuffix(".0")
    return str(value)


def listing(items: Iterable[object], shown: int = SHOWN) -> str:
    """The first few items, quoted."""
    texts = [repr(item if len(item) <= 60 else item[:57] + "...") for item in map(str, items)]
    rest = f" and {len(texts) - shown:,} more" if len(texts) > shown else ""
    return ", ".join(texts[:shown]) + rest


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def as_number(text: str) -> float | None:
    """The number that `text` spells, NaN if it marks a gap, else None."""
    if text.strip().lower() in MISSING_WORDS:
        return np.nan
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def exact_number(text: str) -> float | Decimal | None:
    """As `as_number`, but a whole number that a float would round keeps all its digits."""
    value = as_number(text)
    whole = len(text) > 15 and re.fullmatch(r"[-+]?\d+(\.0*)?", text)
    return Decimal(text) if whole and Decimal(text) != value else value


def is_identifier(value: object) -> bool:
    """Whether a stored integer or decimal is so long that floats would merge it with the next."""
    if isinstance(value, Decimal):
        return value.is_finite() and abs(value) > 2**53
    return isinstance(value, numbers.Integral) and abs(int(value)) > 2**53


def printable(text: object) -> str:
    """One line in which no character can steer a terminal: such characters are spelt out."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in _UNSAFE or c in _REORDERING else c
        for c in str(text)
    )


def width(text: str) -> int:
    """The number of cells that a terminal gives to `text`."""
    shown = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in shown)


def number(value: float, digits: int = 4) -> str:
    """`digits` significant figures, and a dash for no value."""
    if math.isnan(value):
        return "-"
    if 10**digits - 0.5 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:z#.{digits}g}".removesuffix(".") if value else "0"


def p_value(value: float) -> str:
    if math.isnan(value):
        return "-"
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"
