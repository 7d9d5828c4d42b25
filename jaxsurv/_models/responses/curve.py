"""The curve that a response is handed: one row's, or those of a unit's rows."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Quantity = Literal["log_survival", "log_hazard", "hazard"]


class Values:
    """A curve at some times. Only what is asked for is worked out."""

    def __init__(self, read: Callable[[Quantity], Array]) -> None:
        self._read = read

    @functools.cached_property
    def log_survival(self) -> Float[Array, "..."]:
        """It is 0 at time 0, and -inf at infinity."""
        return self._read("log_survival")

    @functools.cached_property
    def log_hazard(self) -> Float[Array, "..."]:
        return self._read("log_hazard")

    @functools.cached_property
    def hazard(self) -> Float[Array, "..."]:
        return self._read("hazard")


class Curve(Values, abc.ABC):
    """Its own `log_survival`, `log_hazard` and `hazard` are those at the response's `times`.

    In a unit, each value has a last axis with an entry for each row.
    """

    def __init__(self, times: Sequence[Array]) -> None:
        self._times = times
        super().__init__(self._at_all_declared)

    def at(self, time: ArrayLike) -> Values:
        """The curve at a time, or at an array of times. Before time 0 its hazard is 0."""
        for position, declared in enumerate(self._times):
            if time is declared:
                return Values(functools.partial(self._at_declared, position))
        return Values(functools.partial(self._at_other, jnp.asarray(time, float)))

    @abc.abstractmethod
    def shifted(self, z: ArrayLike) -> "Curve":
        """The curve with `z` added to its predictor `eta`."""

    @abc.abstractmethod
    def scaled(self, factor: ArrayLike) -> "Curve":
        """The curve with its hazard times `factor`; in a cure model, that of the uncured."""

    @abc.abstractmethod
    def _at_any(self, time: Array, quantity: Quantity) -> Array: ...

    def _at_other(self, time: Array, quantity: Quantity) -> Array:
        before = -jnp.inf if quantity == "log_hazard" else 0
        return jnp.where(time < 0, before, self._at_any(time, quantity))

    def _at_declared(self, position: int, quantity: Quantity) -> Array:
        return self._at_any(self._times[position], quantity)

    def _at_all_declared(self, quantity: Quantity) -> Array:
        return jnp.stack([self._at_declared(k, quantity) for k in range(len(self._times))])


def with_limits(log_survival: Array, time: Array) -> Array:
    """No family is asked about the times 0 and infinity."""
    return jnp.where(time <= 0, 0, jnp.where(time == jnp.inf, -jnp.inf, log_survival))
