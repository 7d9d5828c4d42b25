"""A user's data and functions for `maximize`, put in order, with each likely mistake named."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsurv._engine.chart import path_name
from jaxsurv._engine.functions import close_over, is_constant
from jaxsurv._engine.likelihood import Functions

_NOT_JAX = (
    "{} must be written in JAX, which runs it on placeholders and not on numbers. It {}. "
    "The error above shows the line."
)
_BRANCHES = "uses a value in Python's if, and, or, min or max: use jnp.where, &, | and jnp.minimum"
_CONVERTS = "hands a value to NumPy, SciPy, math or float: use jax.numpy and jax.scipy"
_MASKS = "picks rows by a mask, as in x[x > 0]: keep every row, and use jnp.where"
# JAX has classes for some of these errors, and only messages for those about whole arrays.
_SIGNS = {
    "truth value of an array": _BRANCHES,
    "boolean conversion of traced array": _BRANCHES,
    "boolean indices must be concrete": _MASKS,
    "__array__() was called on traced array": _CONVERTS,
    "Only scalar arrays can be converted": _CONVERTS,
    "concrete value is expected": _CONVERTS,
}
_FLAT = {
    "constraints": "constraints must give amounts that may not be negative, not true or false or "
    "steps, which have no slope to follow. For m <= 1, return 1 - m; for a >= b, return a - b; "
    "for several, return a list of them.",
    "penalty": "penalty must be a smooth amount, not true or false or steps, which have no slope "
    "to follow. To forbid values, use constraints=: for m <= 1, return 1 - m.",
    "loglik": "loglik must return each row's log-likelihood, not true or false, or None.",
}


def _is_frame(data: object) -> bool:
    return hasattr(data, "columns") and hasattr(data, "shape")


def _columns_of(data: PyTree) -> PyTree:
    """A data frame as a dict of its columns; any other data as they are."""
    if not _is_frame(data):
        return data
    return {name: data[name] for name in getattr(data, "column_names", data.columns)}


def _is_plain_list(node: object) -> bool:
    """A list of numbers, or of such lists, is an array. A list of arrays is a pytree."""
    if not isinstance(node, list | tuple | range) or hasattr(node, "_fields") or not node:
        return False
    return all(x is None or np.isscalar(x) for x in node) or all(
        isinstance(x, list) and _is_plain_list(x) for x in node
    )


def _numbers(values: PyTree) -> Array | None:
    if isinstance(values, jax.Array):
        return values
    array = np.asarray(values)
    if array.dtype.kind == "O" and not any(isinstance(x, str) for x in array.flat):
        # Missing values, and pandas' own types.
        try:
            known = hasattr(values, "isna")
            array = values.to_numpy(float, na_value=np.nan) if known else array.astype(float)
        except (TypeError, ValueError):
            return None
    return jnp.asarray(array) if array.dtype.kind in "biufc" else None


def _as_arrays(data: PyTree) -> tuple[PyTree, list]:
    """The data without the columns that are not numbers, and the names of those."""
    arrays = jax.tree.map(_numbers, data, is_leaf=_is_plain_list)
    columns = arrays if isinstance(arrays, dict) else {}
    text = [name for name, x in columns.items() if x is None and data[name] is not None]
    for name in text:
        del arrays[name]
    if len(jax.tree.leaves(arrays)) + len(text) < len(named_leaves(data)):
        raise TypeError("data must hold numbers, but has text or other objects. Code them first.")
    return arrays, text


def named_leaves(data: PyTree) -> dict[str, PyTree]:
    leaves = jax.tree.leaves_with_path(_columns_of(data), is_leaf=_is_plain_list)
    return {path_name(path) or "data": leaf for path, leaf in leaves}


def check_function(loglik: object) -> None:
    if not callable(loglik):
        raise TypeError(
            f"loglik must be a function loglik(params, data), not a {type(loglik).__name__}. Fit a "
            "Model by model.fit(data). To learn which rows spoil it, give its family, response and "
            "terms to jaxsurv.fit, whose errors name them."
        )


def read_rows(loglik: Callable, params: PyTree, data: PyTree) -> tuple[Callable, PyTree, int]:
    """The traced log-likelihood, the data as arrays, and the number of rows."""
    arrays, text = _as_arrays(_columns_of(data))
    try:
        count = _row_count(arrays)
        rows = traced("loglik", loglik, params, arrays)
    except (TypeError, ValueError, KeyError, AttributeError) as error:
        if isinstance(error, KeyError) and error.args and error.args[0] in text:
            raise TypeError(
                f"loglik reads the column {error}, which does not hold numbers. Code it as numbers."
            ) from error
        if _is_frame(data):
            # The function may be written for the frame as a matrix.
            try:
                return read_rows(loglik, params, np.asarray(data))
            except (TypeError, ValueError, IndexError, AttributeError):
                error.add_note("loglik gets a data frame as a dict of arrays: write data['name'].")
        raise
    _check_rows(eqx.filter_eval_shape(rows, params, arrays), count, arrays)
    return rows, arrays, count


def _row_count(data: PyTree) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(
            f"Every array in data must have the rows on its leading axis; the shapes are {shapes}. "
            "Let the likelihood capture what is not a row, such as knots."
        )
    return shapes[0][0]


def _check_rows(rows: object, count: int, data: PyTree) -> None:
    shape = getattr(rows, "shape", None)
    if shape == (count,):
        return
    found = "a single number" if shape == () else f"shape {shape}" if shape else "no array"
    remedy = "Do not sum the rows: weights, scores and resampling need them apart."
    if shape and len(shape) > 1:
        remedy = "Sum over the other axes, or flatten a column with .ravel()."
        if tall := [n for n, x in named_leaves(data).items() if jnp.shape(x) == (count, 1)]:
            remedy = (
                f"The column {', '.join(map(repr, tall))} has shape ({count}, 1), which broadcasts "
                "against a vector: flatten it with .ravel()."
            )
    raise ValueError(
        f"loglik must return one value per row, shape ({count},), but it returned {found}. {remedy}"
    )


@contextmanager
def _naming_mistakes(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        for sign, mistake in _SIGNS.items():
            if sign in str(error):
                raise TypeError(_NOT_JAX.format(name, mistake)) from error
        raise


def traced(name: str, function: Callable, *args: PyTree) -> Callable:
    """`close_over` for the argument of `maximize` that has this name."""
    with _naming_mistakes(name):
        function = close_over(function, *args)
    result = eqx.filter_eval_shape(function, *args)
    if result is None or any(leaf.dtype == bool for leaf in jax.tree.leaves(result)):
        raise TypeError(_FLAT[name])
    return function


def refuse_steps(likelihood: Functions) -> None:
    """A comparison made into a number, as by `jnp.where(m <= 1, 0, -1)`, would be ignored too."""
    chart, origin, constraints = likelihood.chart, likelihood.chart.origin, likelihood.constraints
    pieces: list[tuple[str, Callable[[Array], Array]]] = [("penalty", likelihood.penalty_at)]
    if constraints is not None:

        def amounts(point: Array) -> list[Array]:
            found = jax.tree.leaves(constraints(chart(point), likelihood.data))
            return [jnp.sum(x, dtype=point.dtype) for x in found]

        count = len(jax.eval_shape(amounts, origin))
        pieces += [("constraints", partial(lambda k, x: amounts(x)[k], k)) for k in range(count)]
    for name, piece in pieces:
        if not is_constant(piece, origin) and _has_no_slope(piece, origin):
            raise TypeError(_FLAT[name])


def _has_no_slope(function: Callable[[Array], Array], point: Array) -> bool:
    return is_constant(lambda pull: jax.vjp(function, point)[1](pull)[0], jnp.ones((), point.dtype))
