"""Arrays of a few fixed sizes, so that a new table reuses compiled code."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._formulas.rows import Rows
from jaxsurv._models.data import Data

_SMALLEST = 256
_WORTH_MERGING = 2048
_PROBE = 1024


def padded_size(rows: int) -> int:
    """A power of two up to 1,024; then two sizes to each doubling, and from 16,384 eight."""
    power = max(1 << (rows - 1).bit_length(), _SMALLEST)
    step = power // (1 if rows <= 1024 else 4 if rows <= 16_384 else 16)
    return -(-rows // step) * step


def padded_data(rows: Rows, *, merge: bool) -> tuple[Data, np.ndarray | None]:
    """The solver's data and cluster codes. With `merge`, equal rows may become one heavier row."""
    weights, kept = rows.weights, None
    if merge and rows.n > _WORTH_MERGING and rows.changes is None and rows.cluster is None:
        times = [rows.left, rows.right, *([] if rows.entry is None else [rows.entry])]
        if groups := _equal_rows([*rows.covariates.values(), *times]):
            kept, weights = groups[0], np.bincount(groups[1], weights)
    count = len(weights)
    size = padded_size(count)

    def pad(values: np.ndarray) -> np.ndarray:
        padded = np.empty((size, *values.shape[1:]), values.dtype)
        padded[:count], padded[count:] = values if kept is None else values[kept], values[0]
        return padded

    rest: dict[str, Any] = {
        "weights": np.concatenate([weights, np.zeros(size - count)]),
        "covariates": {name: pad(values) for name, values in rows.covariates.items()},
        "changes": rows.changes,
    }
    left, right = pad(rows.left), pad(rows.right)
    event = right < np.inf
    if rows.entry is None and not (event & (left > rows.origin)).any():
        data = Data.current_status(np.where(event, right, left), event, **rest)
    else:
        data = Data(left, right, None if rows.entry is None else pad(rows.entry), **rest)
    return data, None if rows.cluster is None else pad(rows.cluster)


def _equal_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """One row of each group of equal rows, and each row's group; None if merging saves little."""
    count = len(columns[0])
    probe = _hashes([column[:: count // _PROBE] for column in columns])
    if len(np.unique(probe)) == len(probe):
        return None
    group, distinct = pd.factorize(_hashes(columns))
    if len(distinct) > 0.75 * count:
        return None
    member = np.empty(len(distinct), np.intp)
    member[group] = np.arange(count)
    # Equal hashes do not prove that rows are equal.
    same = member[group]
    return (member, group) if all((column[same] == column).all() for column in columns) else None


def _hashes(columns: list[np.ndarray]) -> np.ndarray:
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed ^= np.asarray(column, float).view(np.uint64)
        mixed ^= mixed >> np.uint64(32)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
    return mixed
