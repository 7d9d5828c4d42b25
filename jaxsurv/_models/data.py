"""Censored and truncated rows, as arrays."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsurv._compile.settings import exact_products
from jaxsurv._engine.labels import Labels, shared_labels, with_labels
from jaxsurv._errors import DataError
from jaxsurv._models.changes import Changes, Covariates, listed
from jaxsurv._models.options import check_size
from jaxsurv._numerics.arrays import (
    may_hold,
    xp,
)
from jaxsurv._numerics.fusion import computed_once
from jaxsurv._numerics.pytrees import Module

Weights = Float[Array, " n"]


def as_floats(values: ArrayLike) -> Array:
    # NumPy stays NumPy until a fit reads it, so the precision is that of the fit.
    return values if isinstance(values, jax.Array) else np.asarray(values, dtype=float)  # type: ignore[return-value]


def _float_columns(covariates: Mapping[str, ArrayLike]) -> Covariates:
    columns = {}
    for name, values in covariates.items():
        try:
            columns[name] = as_floats(values)
        except ValueError as error:
            raise DataError(
                f"{name!r} is not an array of numbers: {error}. Code it as numbers. Only "
                "jaxsurv.fit and the methods of its result, such as fit.survival, read text."
            ) from None
    return columns


@contextmanager
def predicting(covariates: Mapping[str, ArrayLike]) -> Iterator[Covariates]:
    """Gives a prediction its covariates as floats, and names any that it reads and they lack."""
    columns = _float_columns(covariates)
    try:
        with exact_products():
            yield columns
    except KeyError as error:
        raise DataError(
            f"The model reads {error}, which was not given: the covariates are {list(columns)}. "
            "Give all of its parameters and columns. jaxsurv.fit codes a table's columns under "
            "other names, so to predict from a table, use fit.survival(times, table)."
        ) from error


def namespace(*arrays: ArrayLike) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _labels(given: Mapping[str, object], covariates: Mapping[str, ArrayLike] | None) -> Labels:
    return shared_labels({} if covariates is None else covariates, shared_labels(given))


def _each_row(shape: tuple[int, ...], **given: ArrayLike) -> dict[str, Array]:
    arrays = {name: as_floats(values) for name, values in given.items()}
    for name, values in arrays.items():
        if values.shape not in ((), shape):
            raise DataError(
                f"'{name}' has shape {values.shape}, but the times have shape {shape}. Give one "
                "number, or one for each row."
            )
    return {name: namespace(x).broadcast_to(x, shape) for name, x in arrays.items()}


class Data(Module):
    """Rows that each say: the event lies in `(left, right]`, and had not happened by `entry`.

    This is a pytree, so it can be made inside `jit` and stacked for `vmap`. Only shapes are
    checked here; a fit to impossible values ends with `Status.INVALID_DATA`. Rows are paired by
    position, so pandas Series must all have one index.

    Args:
        left: 0 or NaN for a left-censored row. It is raised to `entry` where that is later.
        right: inf or NaN for a right-censored row; equal to `left` for an exact time.
        entry: The left-truncation time.
        weights: Frequencies. A row of weight 0 is ignored, whatever it holds.
        covariates: One array for each name.
        changes: For covariates that change over time: the `m - 1` sorted times at which each
            row's change, padded with inf. Such a covariate has shape `(n, m)`.
        origin: Two arrays, if the clock started at a uniform time between them. The other times
            are then on their axis, and `left` and `right` become the least and greatest delay.
        cause: Of each event, from 1, for a model with `Causes`.
        points: Of the quadrature that those two need under `jit`, where it cannot adapt.
        cutoff: The right-truncation time: the row was sampled only because its event had come by
            then, so `right` is lowered to it. inf for a row that was not selected so.

    Example:
        >>> import numpy as np
        >>> import jaxsurv as js
        >>> data = js.Data([0, 2, 3], [4, 2, np.inf], covariates={"dose": [0.5, 1.0, 2.0]})
        >>> data.right.tolist()
        [4.0, 2.0, inf]
    """

    left: Float[Array, " n"]
    right: Float[Array, " n"]
    entry: Float[Array, " n"] | None
    weights: Float[Array, " n"] | None
    covariates: Covariates
    changes: Float[Array, "n m-1"] | Changes | None
    details: dict[str, Float[Array, " n"]]  # what else is known of how each row was observed
    is_current_status: bool = eqx.field(static=True)
    cause: Float[Array, " n"] | None
    # The width of the origin's window; then `left` and `entry`, counted from its start.
    onset: Float[Array, "n 3"] | None
    points: int = eqx.field(static=True)

    def __init__(
        self,
        left: ArrayLike,
        right: ArrayLike,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        *,
        changes: ArrayLike | None = None,
        origin: tuple[ArrayLike, ArrayLike] | None = None,
        cause: ArrayLike | None = None,
        points: int = 12,
        cutoff: ArrayLike | None = None,
    ) -> None:
        check_size("points", points, 4)
        given = {"left": left, "right": right, "entry": entry, "weights": weights, "cause": cause}
        given |= {f"origin[{k}]": end for k, end in enumerate(() if origin is None else origin)}
        labels = _labels(given | {"changes": changes, "cutoff": cutoff}, covariates)
        self.left, self.right = as_floats(left), as_floats(right)
        shape = self.left.shape
        if entry is not None and np.ndim(entry) == 0:
            entry = namespace(entry).full(shape, entry)
        self.entry, self.weights = (None if x is None else as_floats(x) for x in (entry, weights))
        padded = None if isinstance(changes, Changes | None) else as_floats(changes)
        self.changes = changes if isinstance(changes, Changes) else padded
        self.covariates = _float_columns({} if covariates is None else covariates)
        self.is_current_status, self.onset, self.points = False, None, points
        self.cause = None if cause is None else as_floats(cause)
        if not shape or shape[-1] == 0:
            raise DataError("'left' must be an array with one entry per row, and at least one row.")
        vectors = {"right": self.right, "entry": self.entry, "weights": self.weights}
        ends = [] if origin is None else list(map(as_floats, origin))
        vectors |= {"cause": self.cause} | {f"origin[{k}]": x for k, x in enumerate(ends) if x.ndim}
        found = [(name, x.shape) for name, x in vectors.items() if x is not None]
        tables = [*self.covariates.items(), ("changes", padded)]
        found += [(name, x.shape[: len(shape)]) for name, x in tables if x is not None]
        for name, other in found:
            if other != shape:
                raise DataError(
                    f"'{name}' has shape {other}, but the times have shape {shape}. "
                    "Give one entry for each row, and flatten an (n, 1) column with .ravel()."
                )
        if origin is not None and changes is not None:
            raise DataError(
                "An uncertain origin takes no covariates that change: the delay at which each "
                "changed would be uncertain too. Count from the middle of each window."
            )
        self.details = {} if cutoff is None else _each_row(shape, cutoff=cutoff)
        if (last := self.details.get("cutoff")) is not None:
            spans = ~(self.left >= last) & ~(self.right <= last) & (last < np.inf)
            self.right = namespace(spans).where(spans, last, self.right)
            self.details = {"cutoff": last - ends[0] if ends else last}
        if ends:
            self.left, self.right, self.entry, self.onset = _delays(self, *ends)
        with_labels(self, labels)

    @classmethod
    def current_status(
        cls,
        time: ArrayLike,
        event: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        changes: ArrayLike | None = None,
        sensitivity: ArrayLike | None = None,
        specificity: ArrayLike | None = None,
    ) -> "Data":
        """Rows inspected once, at `time`; `event` is true if it had already happened by then.

        With a `sensitivity` or a `specificity`, for all rows or for each, `event` is the result of
        a test that can be wrong.
        """
        given = {"time": time, "event": event, "weights": weights, "changes": changes}
        accuracy = {"sensitivity": sensitivity, "specificity": specificity}
        labels = _labels(given | accuracy, covariates)
        time, event = as_floats(time), as_floats(event)
        if time.shape != event.shape:
            raise DataError(f"'event' has shape {event.shape}, but 'time' has shape {time.shape}.")
        xp = namespace(time, event)
        time = xp.where(xp.isfinite(time) & ((event == 0) | (event == 1)), time, xp.nan)
        # A threshold of the linear model may be negative, and then no finite end lies below it.
        start = xp.where(time > 0, 0 * time, xp.where(xp.isnan(time), time, -xp.inf))
        left, right = xp.where(event == 1, start, time), xp.where(event == 1, time, xp.inf)
        data = cls(left, right, None, weights, covariates, changes=changes)
        object.__setattr__(data, "is_current_status", True)
        if sensitivity is not None or specificity is not None:
            known = {name: 1.0 if x is None else x for name, x in accuracy.items()}
            object.__setattr__(data, "details", _each_row(time.shape, **known))
        return with_labels(data, labels)

    @classmethod
    def from_columns(
        cls,
        columns: Mapping[str, ArrayLike],
        *,
        weights: ArrayLike | None = None,
        changes: ArrayLike | None = None,
        points: int = 12,
    ) -> "Data":
        """Rows for your own `Response`: the columns that it reads, and the covariates.

        `left` and `right` are then NaN. Without weights, `Model.fit` takes the mapping itself.
        `points` is the number of nodes that `integrate` has under `jit`, where it cannot adapt.
        """
        if not len(columns.keys()):
            raise DataError("There are no columns.")
        blank = as_floats(min((columns[name] for name in columns), key=np.ndim)) * np.nan
        return cls(
            blank, blank, None, weights, dict(columns.items()), changes=changes, points=points
        )

    @property
    def event(self) -> Bool[Array, " n"]:
        """Whether the event is known to have happened."""
        return namespace(self.right).isfinite(self.right)

    @property
    def time(self) -> Float[Array, " n"]:
        """The inspection time of a current-status row: `right` if finite, else `left`."""
        return namespace(self.left, self.right).where(self.event, self.right, self.left)


def _delays(data: Data, first: Array, last: Array) -> tuple[Array, Array, Array | None, Array]:
    """`left`, `right` and `entry` as the widest that an origin in a window allows; and `onset`."""
    xp = namespace(data.left, data.right, first, last, 0 if data.entry is None else data.entry)
    width, right = last - first + xp.zeros_like(data.left), data.right - first
    entry = xp.zeros_like(width) if data.entry is None else xp.maximum(data.entry - first, 0)
    left, right = xp.fmax(data.left - first, entry), xp.where(xp.isnan(right), xp.inf, right)
    possible = (width >= 0) & (width < xp.inf) & (right >= left) & (right > entry)
    least = xp.where(possible, xp.maximum(data.left - last, 0), xp.inf)
    entered = None if data.entry is None else xp.maximum(entry - width, 0)
    return least, right, entered, xp.stack([width, left, entry], axis=-1)


def standardize(data: Data, names: Iterable[str] | None) -> Data:
    """The data as an estimator wants them: JAX floats, weights present, only the named covariates.

    Each row of weight zero becomes a copy of the first real row, so that it can move no knot,
    break no constraint and bring no NaN.
    """
    if data.left.ndim != 1:
        if data.left.shape[1:] == (1,):
            raise DataError(f"The times have shape {data.left.shape}: flatten them with .ravel().")
        raise DataError(
            f"The times have shape {data.left.shape}. If these are several data sets, fit them "
            "with jax.vmap(model.fit). If they are each row's visits, give the last visit before "
            "the event as 'left', and the first after it as 'right'."
        )
    names = list(data.covariates if names is None else names)
    if missing := [name for name in names if name not in data.covariates]:
        raise DataError(
            f"The model needs the covariates {missing}, but the data have {list(data.covariates)}."
        )
    data = eqx.tree_at(lambda d: d.covariates, data, {n: data.covariates[n] for n in names})
    later = data.changes if isinstance(data.changes, Changes) else None
    data = data if later is None else eqx.tree_at(lambda d: d.changes, data, None)
    data = computed_once(jax.tree.map(lambda x: xp.asarray(x, xp.result_type(float)), data))
    weights = weights_of(data)
    real = weights != 0
    if data.weights is not None and may_hold(~real):
        first = xp.argmax(real)
        data = jax.tree.map(lambda x: xp.where(real, x.T, x[first].T[..., None]).T, data)
    if later is not None:
        later = replace(later, values={k: x for k, x in later.values.items() if k in names})
    return eqx.tree_at(
        lambda d: (d.weights, d.covariates, d.changes),
        data,
        (weights, *listed(data.covariates, later or data.changes)),
        is_leaf=lambda x: x is None,
    )


def with_even_periods(data: Data) -> Data:
    """The traced route needs as many periods in each row, which a long table does not give."""
    if not isinstance(data.changes, Changes) or isinstance(data.changes.owner, jax.core.Tracer):
        return data
    return eqx.tree_at(lambda d: d.changes, data, data.changes.padded(len(data.left)))


def changes_of(data: Data) -> Changes | None:
    """Of standardised data."""
    assert isinstance(data.changes, Changes | None)
    return data.changes


def weights_of(data: Data) -> Weights:
    return xp.ones_like(data.left) if data.weights is None else data.weights
