"""`cause=` in a response: which of several competing events each row had."""

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Column, Table
from jaxsurv._text import listing

_MOST = 30
_NONE = ("0", "", "none", "censored")


def read(column: Column, event: np.ndarray, table: Table) -> tuple[tuple[str, ...], np.ndarray]:
    """The causes' names, and each row's code: from 1, or 0 where there is no event."""
    values, codes = np.unique(column.values[event], return_inverse=True)
    names = tuple(map(column.label, values[: _MOST + 1]))
    if len(names) > _MOST:
        raise DataError(
            f"{column.name!r} has {len(values):,} distinct values among the events, and each cause "
            f"gets a model of its own. Merge them into at most {_MOST}."
        )
    others = np.unique(column.values[~event & ~np.isnan(column.values)])
    marks_none = len(others) == 1 and column.label(others[0]).strip().lower() in _NONE
    if marks_none and (none := event & (column.values == others[0])).any():
        raise DataError(
            f"There is an event but no cause in {table.rows(none)}: {column.name!r} is "
            f"{column.label(others[0])!r} there, as in the rows with no event. Give those rows "
            "their cause, or a code of its own for an unknown one, or mark them as event-free."
        )
    if odd := [name for name in names if not name or set(name) & set("~/")]:
        raise DataError(
            f"{column.name!r} has the cause {listing(odd)}. A cause's name starts those of its "
            "coefficients, so it cannot be empty or hold '~' or '/'. Rename it."
        )
    coded = np.zeros(len(event))
    coded[event] = codes + 1
    return names, coded
