"""Scenarios, and the random keys that their values determine."""

import dataclasses
import enum
import functools
import hashlib
import itertools
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

Scenarios = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None

_Array = np.ndarray | np.generic | jax.Array

_DEEPEST = 8
_LONGEST_ARRAY = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """The keyword arguments of a replicate, and the plain labels that stand for them in tables."""

    values: Mapping[str, Any]
    labels: Mapping[str, Any]

    @functools.cached_property
    def identity(self) -> str:
        """Text that depends on neither the order of the names nor the types of the numbers."""
        return ", ".join(f"{name}={describe(self.labels[name])}" for name in sorted(self.labels))

    def key_data(self, seed: int) -> np.ndarray:
        """Stored checkpoints and published seeds depend on this derivation: never change it."""
        digest = hashlib.sha256(f"{seed}|{self.identity}".encode()).digest()
        return np.frombuffer(digest[:8], ">u4").astype(np.uint32)


def replicate_key(key_data: ArrayLike, number: ArrayLike) -> PRNGKeyArray:
    """The key of one replicate of the scenario whose `key_data` is given."""
    key = jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")
    return jax.random.fold_in(key, number)


def expand(scenarios: Scenarios) -> list[Scenario]:
    """Cross the keys of a mapping, or take a list of mappings as it stands."""
    if scenarios is None or isinstance(scenarios, Mapping):
        choices = [_choices(name, values) for name, values in (scenarios or {}).items()]
        rows = list(itertools.product(*choices))
    elif isinstance(scenarios, Sequence) and all(isinstance(row, Mapping) for row in scenarios):
        rows = [tuple(_choice(*item) for item in row.items()) for row in scenarios]
    else:
        raise TypeError(
            "scenarios must be a dict of lists, such as {'n': [200, 400]}, or a list of dicts."
        )
    if not rows:
        raise ValueError("scenarios is an empty list. Leave it out to run a single scenario.")
    found: dict[str, Scenario] = {}
    for row in rows:
        if not all(isinstance(name, str) for name, _, _ in row):
            raise TypeError("The keys of scenarios become keyword arguments, so must be strings.")
        scenario = Scenario({k: value for k, value, _ in row}, {k: label for k, _, label in row})
        if found.setdefault(scenario.identity, scenario) is not scenario:
            raise ValueError(
                f"Two scenarios read ({scenario.identity}), and would get the same draws. Remove "
                "one, or name the values in a dict: {'model': {'first': ..., 'second': ...}}."
            )
    return list(found.values())


def _choices(name: str, values: object) -> list[tuple[str, object, object]]:
    if isinstance(values, Mapping):
        choices = [(name, value, label_of(label)) for label, value in values.items()]
    elif isinstance(values, str) or not isinstance(values, Iterable) or _is_scalar(values):
        choices = [_choice(name, values)]
    else:
        choices = [_choice(name, value) for value in values]
    if not choices:
        raise ValueError(f"scenarios[{name!r}] is empty. Give it a value, or leave it out.")
    return choices


def _choice(name: str, value: object) -> tuple[str, object, object]:
    return name, value.item() if _is_scalar(value) else value, label_of(value)


def _is_scalar(value: object) -> TypeGuard[_Array]:
    return is_array(value) and value.ndim == 0 and not _is_key(value)


def _is_key(array: _Array) -> TypeGuard[jax.Array]:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def is_array(value: object) -> TypeGuard[_Array]:
    return isinstance(value, _Array)


def label_of(value: object) -> object:
    """A number, a string, `None` or a tuple of these, to stand for `value` in tables and files."""
    if is_array(value) and value.size <= _LONGEST_ARRAY and not _is_key(value):
        value = value.tolist()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list | tuple):
        return tuple(label_of(item) for item in value)
    return describe(value)


def describe(value: object, depth: int = 0) -> str:
    """Text for a value that holds no address, private module path or version's own `repr`."""

    def inner(item: object) -> str:
        return describe(item, depth + 1)

    if is_array(value):
        array = np.asarray(jax.random.key_data(value) if _is_key(value) else value)
        if array.size <= _LONGEST_ARRAY or array.dtype.kind not in "biuf":
            return inner(array.tolist())
        digest = hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()
        return f"array{list(array.shape)}#{digest[:12]}"
    if isinstance(value, enum.Enum):
        return value.name
    if value is None or isinstance(value, bool | int):
        return str(value)
    if isinstance(value, float):
        # 1.0 is 1, and 0.1 + 0.2 is 0.3.
        return str(int(value)) if value.is_integer() else f"{value:.12g}"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if depth > _DEEPEST:
        return "..."
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inner, value))}]"
    if isinstance(value, set | frozenset):
        return f"{{{', '.join(sorted(map(inner, value)))}}}"
    if isinstance(value, Mapping):
        return f"{{{', '.join(sorted(f'{inner(k)}: {inner(v)}' for k, v in value.items()))}}}"
    if isinstance(value, functools.partial):
        return f"partial{inner([value.func, value.args, value.keywords])}"
    if callable(value) and isinstance(name := getattr(value, "__name__", None), str):
        return name
    if dataclasses.is_dataclass(value):
        # Fields at their default are left out, so that a release may add one.
        fields = [(f, inner(getattr(value, f.name, None))) for f in dataclasses.fields(value)]
        given = [f"{f.name}={text}" for f, text in fields if text != inner(f.default)]
        return f"{type(value).__name__}({', '.join(given)})"
    text = repr(value)
    return type(value).__name__ if re.search(r" at 0x[0-9a-fA-F]+", text) else text
