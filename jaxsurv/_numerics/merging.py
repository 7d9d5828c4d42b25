"""Equal rows as one heavier row, which spares a search most of its work on a grid of visits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

_WORTH_MERGING = 2048  # rows
_PROBE = 1024  # rows, among which some must be equal


class Merged(NamedTuple):
    """One row of each group of equal rows, and the group's weight."""

    rows: np.ndarray
    weights: np.ndarray


def merge_equal(columns: list[ArrayLike], weights: ArrayLike) -> Merged | None:
    """None if that would save little."""
    arrays, count = list(map(np.asarray, columns)), np.size(weights)
    if count <= _WORTH_MERGING:
        return None
    probe = _hashes([column[:: count // _PROBE] for column in arrays])
    if len(np.unique(probe)) > 0.98 * len(probe):
        return None
    # With its position in the low bits of each hash, a plain sort does the work of `argsort`.
    bits = np.uint64(count.bit_length())
    ordered = np.sort(_hashes(arrays) >> bits << bits | np.arange(count, dtype=np.uint64))
    order = (ordered - (ordered >> bits << bits)).astype(np.intp)
    # Equal hashes do not prove that rows are equal.
    in_order = (column[order] for column in arrays)
    differs = np.any([column[1:] != column[:-1] for column in in_order], axis=0)
    starts = np.flatnonzero(np.append(True, differs))
    if len(starts) > 0.75 * count:
        return None
    return Merged(order[starts], np.add.reduceat(np.asarray(weights)[order], starts))


def _hashes(columns: list[np.ndarray]) -> np.ndarray:
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed ^= np.asarray(column, float).view(np.uint64)
        mixed ^= mixed >> np.uint64(32)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
    return mixed
