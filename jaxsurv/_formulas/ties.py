"""Times that are equal but for rounding, such as 0.3 and 0.1 + 0.2, made equal.

Every tolerance is relative, so that the unit of time changes nothing.
"""

import numpy as np
import pandas as pd

# Arithmetic leaves errors of 1e-16 of its operands, which may be calendar years where the result is
# days. Real gaps are wider: one second in the seconds since 1970 is 6e-10.
_ROUNDING = 1e-11
# A time far below the typical one is judged by its own size, at the tolerance of R's `aeqSurv`.
_WIDEST = 1.5e-8
_RESIDUE = 1e-14  # of a typical time: what a difference that should be 0 may come to


def merged(times: dict[str, np.ndarray], slack: float = 0.0) -> dict[str, np.ndarray]:
    """The columns, with each set of tied times, across all of them, replaced by its least.

    Args:
        times: columns on one axis. Values that are not finite stay as they are.
        slack: rounding that is known to be there, such as that of an origin taken away.
    """
    distinct = _distinct(*times.values())
    follows = _tied(distinct[:-1], distinct[1:], _typical(distinct), slack)
    if not follows.any():
        return times
    least = distinct[np.r_[True, ~follows]]
    columns = {name: x.copy() for name, x in times.items()}
    for x in columns.values():
        # In a large table few times move, and to search for all would be a quarter of a fit.
        moves = pd.Index(x.ravel()).isin(distinct[1:][follows]).reshape(x.shape)
        x[moves] = least[np.searchsorted(least, x[moves]) - 1]
    return columns


def snapped(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`times`, with each that is tied to one of the `known` times replaced by it."""
    known = _distinct(known)
    if not len(known):
        return times
    nearest = known[np.searchsorted((known[:-1] + known[1:]) / 2, times)]
    return np.where(_tied(times, nearest, _typical(known)), nearest, times)


def residue(times: dict[str, np.ndarray]) -> float:
    """How far from 0 a start of follow-up may lie among these times, and yet mean 0."""
    return _RESIDUE * _typical(_distinct(*times.values()))


def _distinct(*columns: np.ndarray) -> np.ndarray:
    values = np.concatenate(columns)
    return np.unique(values[np.isfinite(values)])


def _typical(distinct: np.ndarray) -> float:
    return float(np.median(np.abs(distinct))) if len(distinct) else 0.0


@np.errstate(over="ignore", invalid="ignore")
def _tied(a: np.ndarray, b: np.ndarray, typical: float, slack: float = 0.0) -> np.ndarray:
    size = np.abs(b)
    tolerance = np.minimum(_ROUNDING * np.maximum(size, typical), _WIDEST * size) + slack
    return (np.abs(a - b) <= tolerance) | _is_single(a, b) | _is_single(b, a)


def _is_single(stored: np.ndarray, decimal: np.ndarray) -> np.ndarray:
    """Whether `stored` is a short `decimal` that a file or a column kept in single precision."""
    found = (stored == decimal.astype(np.float32)) & (stored != decimal) & (abs(stored) < 2**24)
    found[found] = [float(f"{value:.7g}") == value for value in decimal[found]]
    return found
