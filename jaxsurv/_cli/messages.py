"""Errors and warnings on stderr, in the command line's own terms."""

import re
import sys
from typing import Any

_KEYWORD = re.compile(
    r"(?<![\w'`])(missing|contradictions|decimal|separator|date_format|cluster|weights|subject|since|model|baseline|se|given)=(?!js)"
    r"(?:'([^'\s]*)'|\"([^\"\s]*)\"|(None))?"
)
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def report(text: str) -> None:
    """Prints a line in which no character from a user's file can steer the terminal."""
    shown = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)
    print(f"jaxsurv: {shown}", file=sys.stderr)


def show_error(error: Exception) -> None:
    text = str(error)
    if isinstance(error, OSError) and error.filename is not None:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, MemoryError):
        text = f"out of memory. {text}"
    report("\n".join([f"error: {_as_options(text)}", *getattr(error, "__notes__", ())]))


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    report(f"warning: {_as_options(str(message))}")


def _as_options(text: str) -> str:
    """Rewrites missing='drop' as --missing drop."""

    def option(match: re.Match) -> str:
        value = match[2] or match[3] or (match[4] or "").lower()
        value = f"'{value}'" if re.search(r"[^\w-]", value) else value
        return f"--{match[1].replace('_', '-')} {value}".strip()

    text = re.sub(r"model=js\.Cure\('(\w+)'\)", r"--model cure:\1", text)
    return _KEYWORD.sub(option, text)
