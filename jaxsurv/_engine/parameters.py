"""Constrained parameters: unconstrained numbers, and the values that they stand for."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._numerics.arrays import (
    sigmoid,
    softplus,
    xp,
)
from jaxsurv._numerics.pytrees import Module
from jaxsurv._numerics.running import rising_totals

Values = Float[Array, "..."]


class Parameter(Module):
    """A constrained array, which has two sets of coordinates.

    `raw` is unconstrained, for gradient methods and samplers. Newton's method instead uses local
    coordinates between `_lower` and `_upper`, in which the boundary is a finite distance away.
    """

    raw: Values
    _lower: ClassVar[float] = -np.inf
    _upper: ClassVar[float] = np.inf

    @property
    @abc.abstractmethod
    def value(self) -> Values:
        """The constrained value."""

    @abc.abstractmethod
    def _log_jacobian(self) -> Values: ...

    def _origin(self, scale: ArrayLike) -> Values:
        """This value in local coordinates, strictly inside their bounds."""
        return self.value / scale

    def _at(self, local: Values, scale: ArrayLike) -> Values:
        return local * scale

    def _push(self, local: Values, moves: Values, scale: ArrayLike) -> Values:
        """The derivatives of `_at` along a stack of moves."""
        return self._at(moves, scale)

    def _local_shape(self) -> tuple[int, ...]:
        return self.raw.shape

    def _log_volume(self, local: Values) -> ArrayLike:
        """The log-Jacobian of `_at`, up to a constant."""
        return 0.0


def _floats(value: ArrayLike, valid: Callable[[np.ndarray], ArrayLike], rule: str) -> Values:
    if not isinstance(value, jax.core.Tracer):
        host = np.asarray(value, dtype=float)
        if not (np.all(np.isfinite(host)) and np.all(valid(host))):
            raise ValueError(f"{rule}; the starting value given was {host}.")
    array = xp.asarray(value)
    return array.astype(xp.result_type(array, float))


def inverse_softplus(x: Values) -> Values:
    return x + xp.log(-xp.expm1(-x))


class Monotone(Parameter):
    """Values with `0 <= a[0] <= a[1] <= ...` on the last axis: `a = cumsum(softplus(raw))`.

    Tied starting values are moved a little apart, since no finite `raw` gives a tie.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> js.constrain(js.Monotone(jnp.array([0.5, 1.0, 3.0]))).round(4).tolist()
        [0.5, 1.0, 3.0]
    """

    _lower: ClassVar[float] = 0.0

    def __init__(self, value: ArrayLike) -> None:
        value = _floats(
            value,
            lambda a: a.ndim > 0 and np.diff(a, prepend=0) >= 0,
            "Monotone needs a vector with 0 <= a[0] <= a[1] <= ...",
        )
        increments = xp.diff(value, prepend=0)
        least = xp.finfo(value.dtype).eps ** 0.75 * xp.maximum(value[..., -1:], 1)
        self.raw = inverse_softplus(xp.where(increments > 0, increments, least))

    @property
    def value(self) -> Values:
        return rising_totals(softplus(self.raw))

    def _log_jacobian(self) -> Values:
        return xp.sum(jax.nn.log_sigmoid(self.raw))

    def _origin(self, scale: ArrayLike) -> Values:
        increments = softplus(self.raw) / scale
        typical = xp.mean(increments, axis=-1, keepdims=True)
        return xp.maximum(increments, 0.01 * xp.where(typical > 1e-5, typical, 1))

    def _at(self, local: Values, scale: ArrayLike) -> Values:
        return rising_totals(local * scale)


class Positive(Parameter):
    """Values that are not negative: `softplus(raw)`.

    Example:
        >>> import jaxsurv as js
        >>> round(float(js.constrain(js.Positive(2.0))), 4)
        2.0
    """

    _lower: ClassVar[float] = 0.0

    def __init__(self, value: ArrayLike) -> None:
        self.raw = inverse_softplus(
            _floats(value, lambda a: a > 0, "Positive needs to start above 0")
        )

    @property
    def value(self) -> Values:
        return softplus(self.raw)

    def _log_jacobian(self) -> Values:
        return xp.sum(jax.nn.log_sigmoid(self.raw))


class UnitInterval(Parameter):
    """Values between 0 and 1: `sigmoid(raw)`.

    Example:
        >>> import jaxsurv as js
        >>> round(float(js.constrain(js.UnitInterval(0.25))), 4)
        0.25
    """

    _lower: ClassVar[float] = 0.0
    _upper: ClassVar[float] = 1.0

    def __init__(self, value: ArrayLike) -> None:
        value = _floats(
            value, lambda a: (a > 0) & (a < 1), "UnitInterval needs to start strictly inside (0, 1)"
        )
        self.raw = xp.log(value) - xp.log1p(-value)

    @property
    def value(self) -> Values:
        return sigmoid(self.raw)

    def _log_jacobian(self) -> Values:
        return xp.sum(jax.nn.log_sigmoid(self.raw) + jax.nn.log_sigmoid(-self.raw))

    def _origin(self, scale: ArrayLike) -> Values:
        return self.value

    def _at(self, local: Values, scale: ArrayLike) -> Values:
        return local


def _normalise(vector: Values) -> Values:
    return vector / xp.linalg.norm(vector, axis=-1, keepdims=True)


class Sphere(Parameter):
    """A vector of unit length on the last axis: `raw / |raw|`. Its sign is never changed.

    Standard errors come from the sphere's tangent space.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> js.constrain(js.Sphere(jnp.array([0.0, -2.0]))).tolist()
        [0.0, -1.0]
    """

    def __init__(self, value: ArrayLike) -> None:
        self.raw = _normalise(
            _floats(
                value,
                lambda a: a.ndim > 0 and np.any(a != 0, axis=-1),
                "Sphere needs a vector that is not zero",
            )
        )

    @property
    def value(self) -> Values:
        return _normalise(self.raw)

    def _log_jacobian(self) -> Values:
        # The length is arbitrary. A standard normal `raw` makes it proper, and the value uniform.
        return -xp.sum(self.raw**2) / 2

    def _local_shape(self) -> tuple[int, ...]:
        return (*self.raw.shape[:-1], self.raw.shape[-1] - 1)

    def _log_volume(self, local: Values) -> ArrayLike:
        return -local.shape[-1] * xp.sum(xp.log1p(xp.sum(local**2, axis=-1) / 4))

    def _origin(self, scale: ArrayLike) -> Values:
        return xp.zeros_like(self.raw[..., 1:])

    def _at(self, local: Values, scale: ArrayLike) -> Values:
        return _normalise(self._ray(local, scale))

    def _push(self, local: Values, moves: Values, scale: ArrayLike) -> Values:
        ray, turn = self._ray(local, scale), self._turn(local, moves, scale)
        length = xp.linalg.norm(ray, axis=-1, keepdims=True)
        return (turn - ray * xp.sum(ray * turn, -1, keepdims=True) / length**2) / length

    def _ray(self, local: Values, scale: ArrayLike) -> Values:
        """The value at some length: a stereographic projection about the start."""
        return self._reflect(1 - xp.sum(local**2, -1, keepdims=True) / 4, local, scale)

    def _turn(self, local: Values, moves: Values, scale: ArrayLike) -> Values:
        """The derivatives of `_ray` along a stack of moves."""
        return self._reflect(-xp.sum(local * moves, -1, keepdims=True) / 2, moves, scale)

    def _reflect(self, first: Values, rest: Values, scale: ArrayLike) -> Values:
        """The linear map that takes the first axis to the start."""
        pole, point = _normalise(self.raw / scale), xp.concatenate([first, rest], axis=-1)
        sign = xp.where(pole[..., :1] < 0, -1, 1)
        mirror = _normalise(pole + sign * (np.arange(pole.shape[-1]) == 0))
        return -sign * scale * (point - 2 * mirror * xp.sum(mirror * point, -1, keepdims=True))


def is_parameter(node: object) -> bool:
    return isinstance(node, Parameter)


def constrain(tree: PyTree) -> PyTree:
    """Replace each `Monotone`, `Sphere`, `Positive` and `UnitInterval` in a pytree by its value.

    Such a tree holds only unconstrained numbers, so `jax.grad`, Optax and BlackJAX can work on
    `lambda tree: loglik(constrain(tree), data).sum()`.

    Example:
        >>> import jaxsurv as js
        >>> float(js.constrain({"share": js.UnitInterval(0.5), "slope": 2.0})["share"])
        0.5
    """
    return jax.tree.map(lambda x: x.value if is_parameter(x) else x, tree, is_leaf=is_parameter)


def log_jacobian(tree: PyTree) -> Float[Array, ""]:
    """log |d constrain(tree) / d tree|, to add to a log density that is to be sampled.

    The prior is then flat on the constrained values, and uniform on a sphere.

    Example:
        >>> import jaxsurv as js
        >>> round(float(js.log_jacobian(js.UnitInterval(0.5))), 4)  # log(1/4)
        -1.3863
    """
    leaves = jax.tree.leaves(tree, is_leaf=is_parameter)
    return sum((x._log_jacobian() for x in leaves if is_parameter(x)), xp.zeros(()))
