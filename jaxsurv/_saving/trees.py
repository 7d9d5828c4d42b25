"""Trees of modules and arrays as JSON, and back. No name in a file is ever imported or called."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsurv._saving import tags
from jaxsurv._saving.archive import Arrays
from jaxsurv._saving.migrations import by_cause

_SEQUENCES = {"tuple": tuple, "list": list}
_NOTHING = object()


class MissingPart(ValueError):
    """The file needs a class or a function of the user's that `load` was not given."""


class Writer:
    """Turns trees into JSON, and notes in `own` the user's classes that it meets."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays, self.own = arrays, list[str]()

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray | jax.Array):
            return {"array": self.arrays.add(value)}
        if type(value) in (tuple, list):
            return {type(value).__name__: [self(item) for item in value]}
        if type(value) is dict:
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if part := tags.by_class(type(value)):
            fields = {key: getattr(value, name) for key, name in part.fields.items()}
            usual = {key for key, usual in part.defaults.items() if (fields[key] == usual) is True}
            fields = {key: self(item) for key, item in fields.items() if key not in usual}
            return {"part": {"tag": part.tag, "fields": fields}}
        if (names := _field_names(type(value))) is None:
            return {"supplied": type(value).__name__}  # a function, say: it is not data
        self.own.append(type(value).__name__)
        fields = {name: self(getattr(value, name)) for name in names}
        return {"own": {"class": type(value).__name__, "fields": fields}}


class Reader:
    """Rebuilds trees. The user's classes and functions come from the objects `supplied`."""

    def __init__(self, arrays: Arrays, supplied: Sequence[Any]) -> None:
        self.arrays = arrays
        self.supplied = [part for item in supplied for part in _walk(item)]

    def __call__(self, node: Any, twin: Any = _NOTHING) -> Any:
        """`twin` is the user's object that stands at the same place as `node`."""
        if node is None or isinstance(node, bool | int | float | str):
            return node
        ((kind, body),) = node.items()
        if kind == "float":
            return float(body)
        if kind == "array":
            return self.arrays.get(body)
        if kind in _SEQUENCES:
            return _SEQUENCES[kind](self(item, _item(twin, at)) for at, item in enumerate(body))
        if kind == "dict":
            keys = [self(key) for key, _ in body]
            return {k: self(item, _item(twin, k)) for k, (_, item) in zip(keys, body, strict=True)}
        if kind == "part":
            part = tags.by_tag(body["tag"])
            wanted = (
                key for key in part.fields if key in body["fields"] or key not in part.defaults
            )
            fields = {part.fields[key]: self(body["fields"][key]) for key in wanted}
            built = _build(part.kind, _defaults(part.kind) | fields)
            if "causes" in body["fields"]:
                return by_cause(built, self(body["fields"]["causes"]))
            return built
        if kind == "own":
            return self._own(str(body["class"]), body["fields"], twin)
        if kind != "supplied":
            raise ValueError(f"it has an entry of the unknown kind {kind!r}")
        if twin is _NOTHING:
            raise MissingPart(
                f"A part of this model holds a {str(body)[:60]!r}, which is code and so was not "
                "saved. Pass load the object that jaxsurv.fit was given, and not just its class."
            )
        return twin

    def _own(self, name: str, stored: dict[str, Any], twin: Any) -> Any:
        if type(twin).__name__ != name:
            twin = self._find(name, stored.get("name"))
        kind = twin if isinstance(twin, type) else type(twin)
        names = _field_names(kind) or ()
        if set(names) != set(stored):
            raise MissingPart(
                f"The class {name!r} had the fields {sorted(stored)} when this fit was saved, but "
                f"the one passed to load has {sorted(names)}."
            )
        instance = _NOTHING if twin is kind else twin
        return _build(kind, {k: self(stored[k], getattr(instance, k, _NOTHING)) for k in names})

    def _find(self, name: str, term: Any) -> Any:
        def fits(item: Any) -> bool:
            return (item if isinstance(item, type) else type(item)).__name__ == name

        found = sorted(filter(fits, self.supplied), key=lambda x: getattr(x, "name", None) != term)
        if not found:
            raise MissingPart(
                f"This fit uses your own class {name[:60]!r}, and a saved fit holds no code. "
                "Pass it to load as family=, response=, link=, baseline= or terms=[...]."
            )
        return found[0]


def _defaults(kind: type) -> dict[str, Any]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {x.name: x.default for x in fields if x.default is not dataclasses.MISSING}


def _field_names(kind: type) -> tuple[str, ...] | None:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", None) if issubclass(kind, tuple) else None


def _build(kind: type, fields: dict[str, Any]) -> Any:
    """As JAX rebuilds a pytree: without the constructor, which takes other arguments."""
    if issubclass(kind, tuple):
        return kind(**fields)
    instance: Any = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


def _item(container: Any, key: Any) -> Any:
    if isinstance(container, dict):
        return container.get(key, _NOTHING)
    within = isinstance(container, tuple | list) and isinstance(key, int) and key < len(container)
    return container[key] if within else _NOTHING


def _walk(item: Any) -> Iterator[Any]:
    """The modules and classes of modules in a tree, outermost first."""
    inner: Any = ()
    if isinstance(item, type):
        yield from [item] * (_field_names(item) is not None)
    elif (names := _field_names(type(item))) is not None:
        yield item
        inner = (getattr(item, name) for name in names)
    elif isinstance(item, tuple | list | dict):
        inner = item.values() if isinstance(item, dict) else item
    for part in inner:
        yield from _walk(part)
