"""What a baseline is, and the scale of time on which it is a function."""

import abc
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsurv._compile.direct import alone
from jaxsurv._engine.functions import push_forward
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module

Times = Float[Array, " times"]
Values = Float[Array, "*moves n"]
Codes = Int[Array, " n"] | None

_CUTS = 8  # of the time axis, in which the slope of a user's baseline is taken to be quadratic


class TimeAxis(Module):
    """The scale on which a baseline is a function: `t / reference`, or its logarithm."""

    reference: Float[Array, ""]
    logarithmic: bool = eqx.field(static=True)

    def __call__(self, time: Array) -> Array:
        return xp.log(time / self.reference) if self.logarithmic else time / self.reference

    def slope(self, time: Array) -> Array:
        return 1 / (time if self.logarithmic else self.reference)

    def usable(self, time: Array) -> Array:
        """The time itself, or in place of 0 and infinity one that is harmless."""
        return xp.where((time <= 0) | (time == xp.inf), self.reference, time)


class Line(NamedTuple):
    """The straight baseline that a fit starts from."""

    axis: TimeAxis
    slope: Float[Array, ""]
    on_ridge: bool = False  # whether late entry lets the level rise as the slope shrinks
    is_one_of_several: bool = False  # so that the first times may say nothing of this curve
    rates: Float[Array, " strata"] | None = None  # each stratum's slope, as a multiple of `slope`
    moved_events: Float[Array, ""] | None = None  # in a stratum, if the terms move their times


class Room(NamedTuple):
    """How large a baseline the data can bear.

    Attributes:
        events: The most that a stratum has.
        identified: How many increments the distinct times can identify.
        may_have_corners: Whether straight pieces may stand in for a spline, if the times are few.
    """

    rows: float
    events: float
    strata: int
    identified: float = math.inf
    may_have_corners: bool = False


class Baseline(Module):
    """A baseline: a function `g(params, u)` that never falls as `u` grows.

    For a cumulative hazard, `u` is time over the last time in the data, and the curve is
    `g(u) - g(0)`, plus `intercept * t` in the additive family. For a transformation, `u` is the
    logarithm of time over a middle time, and `H = g(u) - g(0) + intercept`.

    To add one, define `start` and `__call__`. Its parameters are `params["baseline"]`.

    Example:
        >>> import jaxsurv as js
        >>> class Straight(js.Baseline):  # with the Cox link, this is the Weibull model
        ...     def start(self):
        ...         return js.Positive(1.0)
        ...     def __call__(self, shape, u):
        ...         return shape * u
        >>> model = js.Model("cox", baseline=Straight())
    """

    def prepare(self, u: Times) -> "Baseline":
        """A copy that has learnt what it needs, such as knots, from the times; NaN marks none."""
        return self

    @abc.abstractmethod
    def start(self) -> PyTree:
        """The starting values, which may be constrained parameters."""

    @abc.abstractmethod
    def __call__(self, params: PyTree, u: Float[Array, " n"]) -> Float[Array, " n"]:
        """The baseline at each `u`."""

    # ---- What the library asks of a baseline. The defaults suit any.

    # Whether it is linear in its parameters, and written against `xp`.
    _is_linear: ClassVar[bool] = False

    def _sized(self, room: Room) -> "Baseline":
        """With any size that was left to the library settled."""
        return self

    def _prepare(self, u: Times, line: Line) -> "Baseline":
        if type(self).prepare is Baseline.prepare:
            return self
        return alone(type(self).prepare, self, u)

    def _read(self, params: PyTree, moves: PyTree, u: Array, order: int, stratum: Codes) -> Values:
        """`g(u) - g(0)` or a derivative in `u`; with `moves`, its derivatives along those.

        With `stratum`, the parameters have a leading axis, and each row reads its own.
        """
        return alone(_by_autodiff, self, params, moves, u, order, stratum)

    def _tabulated(self) -> "Baseline":
        """The same less `g(0)`, for reading under JAX at any time."""
        return _FromZero(self)

    def _pieces(self) -> tuple[Array, int]:
        """Knots between which it is a polynomial, or nearly, and the degree."""
        return xp.asarray(np.linspace(0, 1, _CUTS + 1)), 3


def least_slopes(
    baseline: Baseline, params: PyTree, moves: PyTree, low: Array, high: Array, stratum: Codes
) -> Float[Array, "*moves n bounds"]:
    """Numbers whose least is a lower bound on the slope between `low` and `high`.

    They are the B-spline coefficients of that part of the slope, which it lies among.
    """
    knots, degree = baseline._pieces()
    edges = knots if degree == 1 else xp.concatenate([knots[:1], knots, knots[-1:]])
    # A piece is open on the left, and so is the window.
    low = xp.minimum(low + 100 * xp.finfo(low.dtype).eps, high)
    edges = xp.minimum(xp.maximum(edges, low[:, None]), high[:, None])

    def slope(u: Array) -> Array:
        codes = None if stratum is None else xp.repeat(stratum, u.shape[1])
        values = baseline._read(params, moves, u.ravel(), 1, codes)
        return values.reshape(*values.shape[:-1], *u.shape)

    middle = slope((edges[:, 1:] + edges[:, :-1]) / 2)
    if degree == 1:
        return middle
    ends = slope(edges)
    return 2 * middle - (ends[..., 1:] + ends[..., :-1]) / 2


def slope_bounds(baseline: Baseline) -> int:
    """How many numbers `least_slopes` gives for a window."""
    knots, degree = baseline._pieces()
    return knots.size + (1 if degree > 1 else -1)


class _FromZero(Baseline):
    whole: Baseline

    def start(self) -> PyTree:
        return self.whole.start()

    def __call__(self, params: PyTree, u: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.whole(params, u) - self.whole(params, jnp.zeros(1))


def _by_autodiff(
    baseline: Baseline, params: PyTree, moves: PyTree, u: Array, order: int, stratum: Codes
) -> Values:
    def derivative(params: PyTree, u: Array, order: int) -> Array:
        if order == 0:
            return baseline(params, u) - baseline(params, jnp.zeros(1))
        return jax.jvp(lambda u: derivative(params, u, order - 1), (u,), (jnp.ones_like(u),))[1]

    arrays, rest = eqx.partition(params, eqx.is_array)

    def read(arrays: PyTree) -> Array:
        def one(arrays: PyTree) -> Array:
            return derivative(eqx.combine(arrays, rest), u, order)

        if stratum is None:
            return one(arrays)
        return jnp.take_along_axis(jax.vmap(one)(arrays), stratum[None], axis=0)[0]

    return read(arrays) if moves is None else push_forward(read, arrays, moves)
