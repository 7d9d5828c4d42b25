"""The columns that a user's own `Response` reads."""

from collections.abc import Iterator

import numpy as np

from jaxsurv._compile.direct import directly
from jaxsurv._errors import DataError
from jaxsurv._formulas import ties
from jaxsurv._formulas.columns import Table
from jaxsurv._formulas.response import event_flags
from jaxsurv._formulas.rows import Observed
from jaxsurv._models.responses.base import Response, filled, times_of_rows
from jaxsurv._models.responses.declarations import unit_of
from jaxsurv._text import as_number


def columns_of(response: Response) -> tuple[str, ...]:
    columns = response.columns
    if isinstance(columns, str) or not columns or not all(isinstance(c, str) for c in columns):
        raise TypeError(
            f"{type(response).__name__}.columns must be a tuple of one or more names, such as "
            f"('age', 'positive'), not {columns!r}."
        )
    return tuple(columns)


def read_columns(response: Response, table: Table) -> dict[str, np.ndarray]:
    """As numbers. A gap stays NaN, unless the response says what it stands for."""
    columns = {name: _numbers(name, table) for name in columns_of(response)}
    with directly():
        return filled(response, columns)  # type: ignore[arg-type, return-value]


def open_ends(response: Response, table: Table) -> Iterator[str]:
    """For each column whose gaps may be the open end of an interval, how to say that they are."""
    columns = read_columns(response, table)
    for name, values in columns.items():
        if (gaps := np.isnan(values)).any():
            times = _times(response, columns | {name: np.where(gaps, np.inf, values)})[gaps]
            if (np.isinf(times).any(axis=1) & np.isfinite(times).any(axis=1)).any():
                yield (
                    f"If an empty {name!r} marks an open end, leaving those rows out biases the "
                    f"fit. Give {type(response).__name__} the attribute if_missing = "
                    f"{{{name!r}: jnp.inf}} (0 for a left end), or fill the cells with that value."
                )


def observe(response: Response, table: Table) -> Observed:
    columns = ties.merged(read_columns(response, table))
    times = _times(response, columns)
    method = f"{type(response).__name__}.times"
    if (bad := ~(times >= 0).all(axis=1)).any():
        raise DataError(
            f"{method} is negative or NaN in {table.rows(bad)}. Times count from 0; infinity may "  # type: ignore[arg-type]
            "stand for an open end."
        )
    if not ((times > 0) & (times < np.inf)).any():
        raise DataError(f"{method} is 0 or infinite in every row, so no curve can be estimated.")
    unit = unit_of(response)
    return Observed(columns, times, {} if unit is None else {unit: table[unit].values})


def _times(response: Response, columns: dict[str, np.ndarray]) -> np.ndarray:
    with directly():
        return np.column_stack(times_of_rows(response, columns))  # type: ignore[arg-type]


def _numbers(name: str, table: Table) -> np.ndarray:
    column = table[name]
    if column.kind == "text" and all(as_number(level) is None for level in column.levels):
        return event_flags(column, table)
    return table.numbers(column)
