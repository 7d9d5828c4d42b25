"""What a replicate returns, put in a fixed form."""

from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv._studies.records import OUTPUT, Parameter

# What a replicate may say about each estimate, and what stands in where it says nothing.
_DEFAULTS = {"se": np.nan, "df": np.inf, "lower": np.nan, "upper": np.nan, "converged": 1.0}


def tabulate(output: object) -> tuple[tuple[Parameter, ...], dict[str, Array]]:
    """The parameters' names, and a column for each field with one value for each parameter."""
    if not isinstance(output, Mapping) or output.get("estimate") is None:
        found = f"the keys {list(output)}" if isinstance(output, Mapping) else type(output).__name__
        raise TypeError(
            "A replicate must return a dict with the key 'estimate', and perhaps 'se' and "
            f"'converged'; this one returned {found}."
        )
    estimates = dict(_leaves(output["estimate"], (), "estimate"))
    parameters = tuple(name for path, leaf in estimates.items() for name in _names(path, leaf))
    if not parameters:
        raise ValueError("The replicate's 'estimate' is empty.")
    estimate = jnp.concatenate([leaf.astype(float).ravel() for leaf in estimates.values()])
    columns, given = {"estimate": estimate}, {}
    for field in _DEFAULTS:
        columns[field], given[field] = _align(field, output.get(field), estimates)
    if (given["lower"] != given["upper"]).any():
        raise ValueError("A replicate must return both 'lower' and 'upper', or neither.")
    # A status code is not a flag: only 1 or True means converged.
    columns["converged"] = columns["converged"] == 1
    usable = columns["converged"] & jnp.isfinite(estimate) & (columns["df"] > 0)
    usable &= ~given["se"] | (jnp.isfinite(columns["se"]) & (columns["se"] >= 0))
    usable &= ~given["lower"] | (columns["lower"] <= columns["upper"])
    columns["failed"] = ~usable
    for field in ("df", "lower", "upper"):
        if not given[field].any():
            del columns[field]
    for name in (name for name in output if name != "estimate" and name not in _DEFAULTS):
        for path, leaf in _leaves(output[name], (str(name),), name):
            columns[OUTPUT + ".".join(path)] = leaf
    return parameters, columns


def _leaves(value: object, path: tuple[str, ...], field: str) -> Iterator[tuple[tuple, Array]]:
    """The arrays within nested dicts, in the order written."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _leaves(item, (*path, str(name)), field)
    elif value is not None:
        try:
            leaf = jnp.asarray(value)
            if not any(jnp.issubdtype(leaf.dtype, t) for t in (bool, jnp.integer, jnp.floating)):
                raise TypeError(leaf.dtype)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"The replicate's {field!r} must be an array of real numbers or a dict of such "
                f"arrays, but it holds a {type(value).__name__}."
            ) from error
        yield path, leaf


def _names(path: tuple[str, ...], leaf: Array) -> list[Parameter]:
    name = ".".join(path)
    if not path and leaf.ndim <= 1:
        return list(range(leaf.size))
    if leaf.ndim == 0:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(leaf.shape)]


def _align(field: str, value: object, estimates: Mapping[tuple, Array]) -> tuple[Array, np.ndarray]:
    """One value of a field for each parameter, and whether the replicate supplied it."""
    supplied = dict(_leaves(value, (), field))
    unused = set(supplied)
    values, given = [], []
    for path, estimate in estimates.items():
        source = next((path[:i] for i in range(len(path) + 1) if path[:i] in supplied), None)
        leaf = jnp.asarray(_DEFAULTS[field]) if source is None else supplied[source]
        shared = source is None or (field in ("df", "converged") and leaf.size == 1)
        if not shared and (source != path or leaf.squeeze().shape != estimate.squeeze().shape):
            raise ValueError(
                f"The replicate's {field!r} must be shaped like its 'estimate', but it has "
                f"{leaf.shape} where {'.'.join(('estimate', *path))} has {estimate.shape}."
            )
        unused.discard(source)  # type: ignore[arg-type]
        values.append(jnp.broadcast_to(leaf.astype(float).ravel(), estimate.size))
        given += [source is not None] * estimate.size
    if unused:
        names = sorted(".".join(path) for path in unused)
        raise ValueError(f"The replicate's {field!r} has {names}, which its 'estimate' has not.")
    return jnp.concatenate(values), np.array(given)
