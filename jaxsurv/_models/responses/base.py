"""What a response is."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsurv._engine.direct import over_rows
from jaxsurv._models.data import Data, weights_of
from jaxsurv._models.families.base import Scalar, Start
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module

Row = dict[str, Array]
Times = list[Float[Array, " n"]]

_ENTRY = "(entry)"  # in a row, beside the columns of a user's response


class Curve(Protocol):
    """A row's curve at the response's times. `log_survival` is 0 at 0, and -inf at infinity."""

    @property
    def log_survival(self) -> Float[Array, " times"]: ...

    @property
    def log_hazard(self) -> Float[Array, " times"]: ...

    @property
    def hazard(self) -> Float[Array, " times"]: ...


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
    def times(self, row: Row) -> Sequence[ArrayLike]:
        """Where the curve is read; 0 and infinity may be among them. Knots come from these."""

    @abc.abstractmethod
    def loglik(self, row: Row, curve: Curve, **further: Scalar) -> Scalar:
        """One row's log-likelihood, from `curve.log_survival` and `curve.log_hazard` at `times`."""

    # ---- What the library asks of a response. The defaults suit any.

    def _read(self, data: Data) -> Row:
        """Every row, as `times` and `loglik` take it."""
        rows = self._filled({name: data.covariates[name] for name in self.columns})
        return rows if data.entry is None else rows | {_ENTRY: data.entry}

    def _filled(self, rows: Row) -> Row:
        """The columns, with `if_missing` in their gaps."""
        if unknown := self.if_missing.keys() - rows.keys():
            raise unknown_column(f"{type(self).__name__}.if_missing", KeyError(min(unknown)), self)
        fills = self.if_missing.items()
        return rows | {k: xp.where(xp.isnan(rows[k]), value, rows[k]) for k, value in fills}

    def _times(self, rows: Row) -> Times:
        return over_rows(_times_of_each, self, rows)

    def _entry(self, rows: Row) -> Float[Array, " n"] | None:
        """When each row's observation began, if that is known to be after time 0."""
        return rows.get(_ENTRY)

    @property
    def _selects(self) -> bool:
        """Whether `loglik` is conditional on the row's having been sampled."""
        return False

    def _log_selection(self, row: Row, curve: Curve) -> Scalar | float:
        """The logarithm of the chance of that."""
        return 0.0

    def _hazards(self) -> tuple[int, ...] | None:
        """The times, by position, whose hazard is read; None to find out by tracing."""
        return None

    def _evidence(self, data: Data) -> Evidence:
        """Nothing is known of the events, so each time counts as an even chance."""
        rows, weights = self._read(data), weights_of(data)
        times = xp.stack(self._times(rows))
        valid = xp.all(times >= 0) & ~xp.any(xp.isnan(xp.stack(list(rows.values()))))
        entry = rows.get(_ENTRY, 0)
        seen = (times > entry) & (times < xp.inf)
        shares, finite = (weights * seen).ravel(), xp.where(seen, times, 0).ravel()
        rate = xp.log(2) * xp.sum(shares) / (shares @ xp.where(seen, times - entry, 0).ravel())
        times, half = xp.where(seen, times, xp.nan).ravel(), xp.full_like(rate, 0.5)
        return Evidence(times, shares, half, rate, xp.max(finite), valid, xp.any(seen))


def _times_of_each(response: Response, rows: Row) -> Times:
    return jax.vmap(lambda row: times_of(response, row))(rows)


def times_of(response: Response, row: Row) -> list[Scalar]:
    """`response.times`, checked."""
    name = f"{type(response).__name__}.times"
    try:
        times = response.times(row)
    except KeyError as error:
        raise unknown_column(name, error, response) from error
    if not isinstance(times, list | tuple) and jnp.ndim(times) != 1:  # type: ignore[arg-type]
        raise TypeError(f"{name} must return a list of times, as in [row['age']].")
    if not len(times) or any(jnp.ndim(time) for time in times):
        shapes = [jnp.shape(time) for time in times]
        raise TypeError(f"{name} must return one or more scalars, not the shapes {shapes}.")
    return [jnp.asarray(time, float) for time in times]


def unknown_column(method: str, error: KeyError, response: Response) -> TypeError:
    return TypeError(
        f"{method} reads {error}, which its columns, {tuple(response.columns)}, lack. Add it."
    )
