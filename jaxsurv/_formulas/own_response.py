"""The columns that a user's own `Response` reads."""

import numpy as np

from jaxsurv._engine.direct import directly
from jaxsurv._errors import DataError
from jaxsurv._formulas import ties
from jaxsurv._formulas.columns import Table
from jaxsurv._formulas.response import event_flags
from jaxsurv._formulas.rows import Observed
from jaxsurv._models.responses.base import Response
from jaxsurv._text import as_number


def columns_of(response: Response) -> tuple[str, ...]:
    columns = response.columns
    if isinstance(columns, str) or not columns or not all(isinstance(c, str) for c in columns):
        raise TypeError(
            f"{type(response).__name__}.columns must be a tuple of one or more names, such as "
            f"('age', 'positive'), not {columns!r}."
        )
    return tuple(columns)


def observe(response: Response, table: Table) -> Observed:
    columns = ties.merged({name: _numbers(name, table) for name in columns_of(response)})
    with directly():
        times = np.column_stack(response._times(columns))  # type: ignore[arg-type]
    method = f"{type(response).__name__}.times"
    if (bad := ~(times >= 0).all(axis=1)).any():
        raise DataError(
            f"{method} is negative or NaN in {table.rows(bad)}. Times count from 0; infinity may "  # type: ignore[arg-type]
            "stand for an open end."
        )
    if not ((times > 0) & (times < np.inf)).any():
        raise DataError(f"{method} is 0 or infinite in every row, so no curve can be estimated.")
    return Observed(columns, times)


def _numbers(name: str, table: Table) -> np.ndarray:
    column = table[name]
    if column.kind == "text" and all(as_number(level) is None for level in column.levels):
        return event_flags(column, table)
    return table.numbers(column)
