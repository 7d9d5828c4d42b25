"""Row labels, such as a pandas index. Rows are paired by position, so the labels must agree."""

import weakref
from collections.abc import Collection, Mapping
from typing import TypeVar

from jaxsurv._errors import DataError

Holder = TypeVar("Holder")
Labels = tuple[str, Collection] | None  # an index, and the name of what carried it

# By identity, while the holder lives: pytrees of arrays have no hash, and no room for more fields.
_noted: dict[int, Labels] = {}


def shared_labels(named: Mapping[str, object], known: Labels = None) -> Labels:
    """The labels of those values that have any; an error if they differ, or differ from `known`."""
    for name, values in named.items():
        index = getattr(values, "index", None)
        if index is None or not hasattr(index, "equals"):
            continue
        known = known or (name, index)
        first, other = known
        if len(index) == len(other) and not index.equals(other):
            pairs = zip(other, index, strict=True)
            if found := next(((k, a, b) for k, (a, b) in enumerate(pairs) if a != b), None):
                raise DataError(
                    f"'{name}' and '{first}' have different row labels: position {found[0]} is "
                    f"{found[2]!r} in one and {found[1]!r} in the other. Give them one index, with "
                    ".reindex(), or pass .to_numpy() to pair the rows by position."
                )
    return known


def with_labels(holder: Holder, labels: Labels) -> Holder:
    """Note the labels outside the pytree, so that no compiled code depends on them.

    A transformation or a copy drops them, and its rows are then known only by position.
    """
    if labels is not None:
        _noted[id(holder)] = labels
        weakref.finalize(holder, _noted.pop, id(holder), None)
    return holder


def labels_of(holder: object) -> Labels:
    return _noted.get(id(holder))
