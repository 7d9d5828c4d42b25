"""What a response declares and what it reads, found by handing it curves that are made up.

`curves`, `unit` and `entry` are optional, and a class may have fields of those names that mean
something else. So each counts only if the class is written for it.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsurv._compile.direct import start_of
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.responses.base import PRESENT, Response, Row, called, times_of
from jaxsurv._models.responses.curve import Curve, Quantity, with_limits
from jaxsurv._numerics.arrays import using
from jaxsurv._numerics.pytrees import is_built_in
from jaxsurv._numerics.quadrature import Rule, integrating_by

# From a time, and its position if it is a declared one, to log S and the log hazard.
Formula = Callable[[Array, int | None], tuple[Array, Array]]


class MadeUpCurve(Curve):
    """A curve with a given formula, which notes in `asked` what is read of it and where."""

    def __init__(
        self, times: Sequence[Array], formula: Formula, asked: set, log_factor: ArrayLike = 0.0
    ) -> None:
        super().__init__(times)
        self._formula, self._asked, self._log_factor = formula, asked, log_factor

    def shifted(self, z: ArrayLike) -> Curve:
        self._asked.add((None, "shifted"))
        return self.scaled(jnp.exp(z))

    def scaled(self, factor: ArrayLike) -> Curve:
        self._asked.add((None, "scaled"))
        log_factor = self._log_factor + jnp.log(factor)
        return MadeUpCurve(self._times, self._formula, self._asked, log_factor)

    def _at_declared(self, position: int, quantity: Quantity) -> Array:
        return self._at_any(self._times[position], quantity, position)

    def _at_any(self, time: Array, quantity: Quantity, position: int | None = None) -> Array:
        self._asked.add((position, quantity))
        time = against_rows(time, jnp.shape(self._times[0]))
        log_s, log_hazard = self._formula(jnp.where(time < jnp.inf, time, 0), position)
        if quantity == "log_survival":
            return with_limits(log_s * jnp.exp(self._log_factor), time)
        log_hazard += self._log_factor
        return log_hazard if quantity == "log_hazard" else jnp.exp(log_hazard)


def against_rows(time: Array, rows: tuple[int, ...]) -> Array:
    """In a unit, the times with a last axis of rows."""
    if rows and time.ndim and time.shape[-1] not in (1, *rows):
        raise TypeError(
            f"In a unit, the last axis of the times in curve.at runs over its rows, but these have "
            f"shape {time.shape}. To read several times in each row, stack them on the first axis."
        )
    return time + jnp.zeros(rows, time.dtype)


def times_in(response: Response, rows: Row, curve: str | None) -> list[Array]:
    """A curve's declared times, in one row or in each of a unit's."""
    if PRESENT not in rows or not jnp.ndim(rows[PRESENT]):
        return times_of(response, rows, curve)
    return jax.vmap(lambda row: times_of(response, row, curve))(rows)


class Reads(NamedTuple):
    """What a response does with its curves.

    Attributes:
        hazards: The positions of the declared times at which it reads a hazard.
        only_declared: Whether it reads its curves as they are, and only at declared times.
        integrates: Whether it takes an integral or an expectation.
        selects: Whether its likelihood is conditional on being sampled.
        padded: Whether it asks which of a unit's rows are present.
        shifts: Whether it adds to a curve's predictor.
    """

    hazards: tuple[int, ...]
    only_declared: bool
    integrates: bool
    selects: bool
    padded: bool
    shifts: bool


class _WatchedRows(dict):
    is_present_read = False

    def __getitem__(self, key: str) -> Array:
        self.is_present_read |= key == PRESENT
        return super().__getitem__(key)


def reads_of(response: Response, seen: Row, curves: int = 1, width: int | None = None) -> Reads:
    """For rows with these columns, and for a unit of `width` rows if that is given."""
    kinds = tuple((name, column.dtype == bool) for name, column in seen.items())
    find = _remembered_reads if is_built_in(response) else _traced_reads
    return find(response, kinds, curves, width)


def _traced_reads(
    response: Response, kinds: tuple[tuple[str, bool], ...], count: int, width: int | None
) -> Reads:
    asked, sampled = set[tuple[int | None, str]](), set[tuple[int | None, str]]()
    rows, shape = _WatchedRows(), () if width is None else (width,)

    def made_up(asked: set) -> list[Curve]:
        names = curves_of(response) or [None] * count
        times = (times_in(response, dict(rows), name) for name in names)
        return [MadeUpCurve(each, lambda time, _: (-time, 0 * time), asked) for each in times]

    def run() -> None:
        rows.update({name: jnp.ones(shape, bool if flag else float) for name, flag in kinds})
        rows.update({} if width is None else {PRESENT: jnp.ones(shape)})
        further = {name: jnp.full((), 0.5) for name in start_of(response)}
        called(response.loglik, rows, *made_up(asked), **further)
        log_sampled(response, dict(rows), made_up(sampled), further)

    with using(jnp), integrating_by(Rule(4, 4)) as integrals:
        jax.eval_shape(run)
    hazards = sorted({k for k, quantity in asked if k is not None and quantity != "log_survival"})
    only_declared = all(position is not None for position, _ in asked) and not integrals
    flags = only_declared, bool(integrals), bool(sampled), rows.is_present_read
    return Reads(tuple(hazards), *flags, (None, "shifted") in asked)


def log_sampled(
    response: Response, rows: Row, curves: Sequence[Curve], further: dict[str, Scalar]
) -> Scalar:
    """`response.log_sampled`, which gets those of the further parameters that it names."""
    named = inspect.signature(response.log_sampled).parameters
    takes_all = any(each.kind == each.VAR_KEYWORD for each in named.values())
    further = {name: x for name, x in further.items() if takes_all or name in named}
    return called(response.log_sampled, rows, *curves, **further)


_remembered_reads = functools.cache(_traced_reads)


def curves_of(response: Response | None) -> tuple[str, ...]:
    """The names of its curves; none if it has one, which needs no name."""
    names = getattr(response, "curves", None)
    if response is None or names is None or callable(names):
        return ()
    is_sound = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
    if _is_field(response, "curves") and not (is_sound and _takes_curves(response, len(names))):
        return ()
    if not is_sound or not are_curve_names(names):
        raise TypeError(
            f"{type(response).__name__}.curves must be a tuple of distinct names, with no '~' or "
            f"'/' in them, such as ('ill', 'dead'); not {names!r}."
        )
    return tuple(names)


def check_order(response: Response) -> None:
    """Curves are passed by position, so an argument with a curve's name must be in its place."""
    names = curves_of(response)
    arguments = list(inspect.signature(response.loglik).parameters)[1:]
    if any(own != name and own in names for own, name in zip(arguments, names, strict=False)):
        raise TypeError(
            f"{type(response).__name__}.loglik gets its curves in the order of `curves`, {names}, "
            f"but calls them {tuple(arguments[: len(names)])}. Put both in one order."
        )


def reads_other_times(response: Response) -> bool:
    """Whether it may read its curves at other times than its own, and so need all of a history."""
    width = None if unit_of(response) is None else usable_width(response, (1, 2, 3, 4))
    kinds = tuple((name, False) for name in response.columns)
    return (
        bool(entry_method(response)) or not _traced_reads(response, kinds, 1, width).only_declared
    )


def are_curve_names(names: Sequence[object]) -> bool:
    """Each starts the names of its curve's coefficients and keys."""
    sound = all(isinstance(name, str) and name and not set(name) & set("~/") for name in names)
    return sound and 0 < len(names) == len(set(names))


def unit_of(response: Response | None) -> str | None:
    """The column whose rows come together."""
    column = getattr(response, "unit", None)
    if response is None or not isinstance(column, str):
        return None
    if _is_field(response, "unit") and _runs(response, None):
        return None
    return column


def entry_method(response: Response) -> Callable[[Row], Scalar] | None:
    method = getattr(response, "entry", None)
    return method if inspect.ismethod(method) else None


def usable_width(response: Response, widths: Sequence[int]) -> int:
    """The first number of rows for which a unit's likelihood can be traced; or else the last."""
    return next((width for width in widths[:-1] if _runs(response, width)), widths[-1])


def _runs(response: Response, width: int | None) -> bool:
    try:
        _traced_reads(response, tuple((name, False) for name in response.columns), 1, width)
    except (TypeError, ValueError, IndexError):
        return False
    return True


def _is_field(response: Response, name: str) -> bool:
    return name in {field.name for field in dataclasses.fields(response)}


def _takes_curves(response: Response, count: int) -> bool:
    try:
        inspect.signature(response.loglik).bind(*range(1 + count), **start_of(response))
    except TypeError:
        return False
    return True
