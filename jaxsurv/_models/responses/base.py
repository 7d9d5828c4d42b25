"""What a response is."""

import abc
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsurv._compile.direct import over_rows
from jaxsurv._models.data import Data, weights_of
from jaxsurv._models.families.base import Family, Scalar, Start, hazard
from jaxsurv._models.responses.curve import Curve, Quantity
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module, is_built_in

Row = dict[str, Array]
Times = list[Float[Array, " n"]]

ENTRY = "(entry)"  # in a row that began after time 0, beside its columns
PRESENT = "present"  # in a unit's rows: 1 for each that is real, and 0 for its padding


class Evidence(NamedTuple):
    """What the rows show before any fit, for knots, starting values and units.

    Attributes:
        times: Every time at which something was seen, with NaN for the rest.
        weights: Of each of those.
        share: About how many of them had had the event.
        rate: A crude constant hazard.
        last: The latest time that is read.
        valid: Whether every row is possible.
        informed: Whether there are both events and survival.
        last_event: The latest time at which an event may have come, if that is known.
    """

    times: Float[Array, " times"]
    weights: Float[Array, " times"]
    share: Scalar
    rate: Scalar
    last: Scalar
    valid: Bool[Array, ""]
    informed: Bool[Array, ""]
    last_event: Scalar | None = None

    def until(self, end: Scalar | float | None) -> "Evidence":
        """For a baseline that is not read after `end`, and has all its events by then."""
        if end is None:
            return self
        kept = self.times <= end
        times, weights = xp.where(kept, self.times, xp.nan), self.weights * kept
        return self._replace(
            times=times,
            weights=weights,
            share=self.share * xp.sum(self.weights) / xp.sum(weights),
            rate=xp.maximum(self.rate, xp.sum(weights) / (2 * weights @ xp.nan_to_num(times))),
            last=xp.minimum(self.last, end),
        )


class Response(Module):
    """What was seen of the event time, and so the likelihood of a row.

    To add one, name the table's `columns` that it reads, and define `times` and `loglik`; and
    `start` if it has further parameters, as a `Family` does. A row is a dict of floats, in which
    true and yes are 1. Where an empty cell has a meaning, `if_missing` gives the number that it
    stands for, as in `if_missing = {"right": jnp.inf}`.

    Three more things may be declared. `curves` is a tuple of names, and `loglik` then gets one
    curve for each. `unit` names a column whose rows come to `loglik` together, as arrays that are
    padded with the last row and marked in `rows["present"]`. `entry(row)` gives the time at which
    observation began, on which `loglik` is conditional.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> class ImperfectTest(js.Response):
        ...     columns = ("age", "positive")
        ...     def start(self):
        ...         return {"sensitivity": js.UnitInterval(0.9)}
        ...     def times(self, row):
        ...         return [row["age"]]
        ...     def loglik(self, row, curve, sensitivity):
        ...         found = sensitivity * -jnp.expm1(curve.log_survival[0])
        ...         return jnp.log(jnp.where(row["positive"], found, 1 - found))
        >>> model = js.Model("odds", terms=[js.Linear("arm")], response=ImperfectTest())
    """

    if TYPE_CHECKING:  # a checker would take an AbstractVar for an argument of every subclass

        @property
        def columns(self) -> Sequence[str]: ...

    else:
        columns: eqx.AbstractVar[Sequence[str]]

    if_missing: ClassVar[Mapping[str, float]] = {}

    def start(self) -> Start:
        """The further parameters: for each name a number, a `Positive` or a `UnitInterval`."""
        return {}

    @abc.abstractmethod
    def times(self, row: Row) -> Sequence[ArrayLike] | Mapping[str, Sequence[ArrayLike]]:
        """When a row was seen, for knots and starting values; 0 and infinity may be among them.

        With several curves, it may be a dict that gives each its own times.
        """

    @abc.abstractmethod
    def loglik(self, row: Row, curve: Curve, *args: Any, **further: Any) -> Scalar:
        """One row's log-likelihood, or one unit's.

        `curve.log_survival`, `curve.log_hazard` and `curve.hazard` hold the values at `times(row)`,
        and `curve.at(t)` has the same three at any time. `curve.shifted(z)` adds to the predictor,
        and `curve.scaled(w)` multiplies the hazard.
        """

    def log_sampled(self, row: Row, *curves: Curve) -> Scalar | float:
        """The log of the chance that `loglik` was divided by, which a frailty must average apart.

        By default it is survival on all curves until the row's entry.
        """
        if ENTRY not in row:
            return 0.0
        reached = sum(curve.at(row[ENTRY]).log_survival for curve in curves)
        return jnp.sum(row.get(PRESENT, 1) * reached) if jnp.ndim(reached) else reached

    # ---- What the library asks of a response. The defaults suit any.

    def _read(self, data: Data) -> Row:
        """Every row, as `times` and `loglik` take it."""
        rows = filled(self, {name: data.covariates[name] for name in self.columns})
        return rows if data.entry is None else rows | {ENTRY: data.entry}

    def _evidence(self, data: Data, curve: str | None = None) -> Evidence:
        """Nothing is known of the events, so each time counts as an even chance."""
        rows, weights = self._read(data), weights_of(data)
        times = xp.stack(times_of_rows(self, rows, curve))
        valid = xp.all(times >= 0) & ~xp.any(xp.isnan(xp.stack(list(rows.values()))))
        entry = rows.get(ENTRY, 0)
        seen = (times > entry) & (times < xp.inf)
        shares, finite = (weights * seen).ravel(), xp.where(seen, times, 0).ravel()
        rate = xp.log(2) * xp.sum(shares) / (shares @ xp.where(seen, times - entry, 0).ravel())
        times, half = xp.where(seen, times, xp.nan).ravel(), xp.full_like(rate, 0.5)
        return Evidence(times, shares, half, rate, xp.max(finite), valid, xp.any(seen))


def filled(response: Response, rows: Row) -> Row:
    """The columns, with `if_missing` in their gaps."""
    if unknown := response.if_missing.keys() - rows.keys():
        name = f"{type(response).__name__}.if_missing"
        raise unknown_column(name, KeyError(min(unknown)), response)
    fills = response.if_missing.items()
    return rows | {k: xp.where(xp.isnan(rows[k]), value, rows[k]) for k, value in fills}


def times_of_rows(response: Response, rows: Row, curve: str | None = None) -> Times:
    """`times_of` each row. A built-in response's `times` takes all the rows at once."""
    if is_built_in(response):
        return list(response.times(rows))  # type: ignore[arg-type]
    return over_rows(_times_of_each, (response, curve), rows)


def _times_of_each(which: tuple[Response, str | None], rows: Row) -> Times:
    return jax.vmap(lambda row: times_of(which[0], row, which[1]))(rows)


def times_of(response: Response, row: Row, curve: str | None = None) -> list[Scalar]:
    """`response.times`, checked: those of one curve, or of all."""
    name = f"{type(response).__name__}.times"
    try:
        given = response.times(row)
    except KeyError as error:
        raise unknown_column(name, error, response) from error
    if not isinstance(given, Mapping):
        return _as_times(name, given)
    if set(given) != set(names := getattr(response, "curves", ())) or not given:
        raise TypeError(
            f"{name} returns a dict of {list(given)}, but the curves are "
            f"{list(names) or 'not named'}. Give a list of times for each name in `curves`, or "
            "one list for all."
        )
    return [x for key in names if curve in (None, key) for x in _as_times(name, given[key])]


def _as_times(method: str, times: Sequence[ArrayLike]) -> list[Scalar]:
    if not isinstance(times, list | tuple) and jnp.ndim(times) != 1:  # type: ignore[arg-type]
        raise TypeError(f"{method} must return a list of times, as in [row['age']].")
    if not len(times) or any(jnp.ndim(time) for time in times):
        shapes = [jnp.shape(time) for time in times]
        raise TypeError(f"{method} must return one or more scalars, not the shapes {shapes}.")
    # A column is kept as the very object that it was, by which `curve.at` knows it.
    is_kept = [isinstance(time, jax.Array) and time.dtype.kind == "f" for time in times]
    return [x if kept else jnp.asarray(x, float) for x, kept in zip(times, is_kept, strict=True)]  # type: ignore[misc]


def unknown_column(method: str, error: KeyError, response: Response) -> TypeError:
    if error.args == (PRESENT,):
        return TypeError(
            f"{method} reads {error}, which only the rows of a unit have. Set `unit` to the name "
            "of one column, as in unit = 'id'; or, if the table has a column of that name, add it "
            "to `columns`."
        )
    return TypeError(
        f"{method} reads {error}, which its columns, {tuple(response.columns)}, lack. Add it."
    )


def rate_of(family: Family, quantity: Quantity, *args: Scalar, **further: Scalar) -> Scalar:
    """The hazard or its logarithm, from the arguments of `Family.log_hazard`."""
    if quantity == "log_hazard":
        return called(family.log_hazard, *args, **further)
    return hazard(family, *args, **further)


def called(method: Callable, *args: object, **further: Scalar) -> Scalar:
    """Calls a method of a family or a response, and names what is wrong with it."""
    owner = getattr(method, "__self__", None)
    name = f"{type(owner).__name__}.{method.__name__}"
    try:
        inspect.signature(method).bind(*args, **further)
    except TypeError as error:
        raise TypeError(
            f"{name} must take {len(args)} arguments and then, by name, the parameters that start "
            f"declares: {list(further) or 'none'}. Here: {error}."
        ) from None
    try:
        value = method(*args, **further)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} is traced by JAX, so it cannot use NumPy, math, float() or `if` on its "
            "arguments. Use jax.numpy, and jnp.where in place of `if`."
        ) from error
    except KeyError as error:
        if not isinstance(owner, Response):
            raise
        raise unknown_column(name, error, owner) from error
    if not eqx.is_array_like(value) or jnp.ndim(value):
        found = f"shape {jnp.shape(value)}" if eqx.is_array(value) else type(value).__name__
        what = "one row and time"
        if isinstance(args[0], Mapping) and PRESENT in args[0]:
            what = "the whole unit, as jnp.sum(rows['present'] * each) is"
        raise TypeError(f"{name} must return one number, for {what}, not {found}.")
    return jnp.asarray(value, float)
