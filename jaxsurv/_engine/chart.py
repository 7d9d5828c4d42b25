"""One flat vector of local coordinates for a whole tree of parameters."""

import functools
import itertools
import math
from collections.abc import Iterable

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxsurv._engine.parameters import Parameter, Values, inverse_softplus, is_parameter
from jaxsurv._numerics.arrays import (
    sigmoid,
    softplus,
    stop_gradient,
    xp,
)
from jaxsurv._numerics.pytrees import Module

Point = Float[Array, " p"]
Shapes = tuple[tuple[int, ...], ...]


class _Real(Parameter):
    @property
    def value(self) -> Values:
        return self.raw

    def _log_jacobian(self) -> Values:
        return xp.zeros(())


def path_name(path: tuple) -> str:
    """A leaf's place in a tree, such as "index/direction"."""
    return jax.tree_util.keystr(path, simple=True, separator="/")


def named_entries(tree: PyTree, leading: int = 0) -> dict[str, np.ndarray]:
    """Each entry of each array under a name such as "beta[1]", keeping `leading` axes whole."""
    return {
        (path_name(path) or "params") + (str(list(index)) if index else ""): np.asarray(leaf)[
            (slice(None),) * leading + index
        ]
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf)[leading:])
    }


def _as_parameter(leaf: ArrayLike | Parameter) -> Parameter | None:
    if isinstance(leaf, Parameter):
        return leaf
    if eqx.is_array_like(leaf):
        return _Real(xp.asarray(leaf, dtype=xp.result_type(getattr(leaf, "dtype", leaf), float)))
    return None


class Chart(Module):
    """Maps a point to constrained values: increments for `Monotone`, a tangent for `Sphere`.

    Args:
        start: A pytree of arrays and constrained parameters.
        scale: Each parameter's typical size, as a pytree like `constrain(start)`; coordinates are
            in these units.
    """

    parameters: tuple[Parameter, ...]
    scales: tuple[Array, ...]
    paths: tuple[str, ...] = eqx.field(static=True)
    shapes: Shapes = eqx.field(static=True)  # of each one's coordinates
    structure: PyTreeDef = eqx.field(static=True)
    # The leaves that are not numbers, such as a network's activation; None stands for the rest.
    constants: tuple[object, ...] = eqx.field(static=True)

    def __init__(self, start: PyTree, scale: PyTree = None) -> None:
        named, self.structure = jax.tree.flatten_with_path(start, is_leaf=is_parameter)
        found = [_as_parameter(leaf) for _, leaf in named]
        scales = [1.0] * len(named) if scale is None else self.structure.flatten_up_to(scale)
        kept = [(i, parameter) for i, parameter in enumerate(found) if parameter is not None]
        self.parameters = stop_gradient(tuple(parameter for _, parameter in kept))
        self.scales = tuple(stop_gradient(xp.asarray(scales[i], p.raw.dtype)) for i, p in kept)
        self.paths = tuple(path_name(named[i][0]) for i, _ in kept)
        self.shapes = tuple(parameter._local_shape() for _, parameter in kept)
        self.constants = tuple(
            leaf if parameter is None else None
            for (_, leaf), parameter in zip(named, found, strict=True)
        )

    def __call__(self, point: Point) -> PyTree:
        triples = zip(self.parameters, self._split(point), self.scales, strict=True)
        values = (parameter._at(local, scale) for parameter, local, scale in triples)
        return self.structure.unflatten([next(values) if c is None else c for c in self.constants])

    def push(self, point: Point, moves: Float[Array, "r p"]) -> PyTree:
        """The values' derivatives along each move: a tree like them, with a leading axis."""
        parts = zip(
            self.parameters, self._split(point), self._split(moves), self.scales, strict=True
        )
        values = (parameter._push(local, move, scale) for parameter, local, move, scale in parts)
        return self.structure.unflatten(
            [next(values) if c is None else None for c in self.constants]
        )

    @property
    def origin(self) -> Point:
        """The starting values."""
        pairs = zip(self.parameters, self.scales, strict=True)
        pieces = [parameter._origin(scale).ravel() for parameter, scale in pairs]
        return xp.concatenate(pieces) if pieces else xp.zeros(0)

    @property
    def lower(self) -> np.ndarray:
        return self._spread(tuple(parameter._lower for parameter in self.parameters), float)

    @property
    def upper(self) -> np.ndarray:
        return self._spread(tuple(parameter._upper for parameter in self.parameters), float)

    @property
    def in_array(self) -> np.ndarray:
        """False at the parameters that are single numbers."""
        return self._spread(tuple(map(bool, self.shapes)), bool)

    def on_bound(self, point: Point) -> Bool[Array, " p"]:
        room = xp.minimum(point - self.lower, self.upper - point)
        return room < xp.finfo(point.dtype).eps ** (1 / 3) * xp.abs(self.origin)

    def from_unconstrained(self, free: Point) -> Point:
        """The point that unconstrained numbers stand for, as in the parameters' own `raw`."""
        one_bound = xp.where(np.isfinite(self.lower), softplus(free), free)
        return xp.where(np.isfinite(self.upper), sigmoid(free), one_bound)

    def to_unconstrained(self, point: Point) -> Point:
        one_bound = xp.where(np.isfinite(self.lower), inverse_softplus(point), point)
        return xp.where(np.isfinite(self.upper), xp.log(point / (1 - point)), one_bound)

    def log_volume(self, free: Point) -> Float[Array, ""]:
        """The log-Jacobian of the values at unconstrained numbers, up to a constant."""
        total = np.isfinite(self.lower) @ jax.nn.log_sigmoid(free)
        total += np.isfinite(self.upper) @ jax.nn.log_sigmoid(-free)
        pairs = zip(self.parameters, self._split(free), strict=True)
        return total + sum(parameter._log_volume(local) for parameter, local in pairs)

    def select(self, names: Iterable[str]) -> np.ndarray:
        """True at the coordinates of the named keys; "a/b" names a key inside another."""
        prefixes = tuple(f"{name}/" for name in names)
        return self._spread(tuple(f"{path}/".startswith(prefixes) for path in self.paths), bool)

    def only(self, keys: Iterable[str]) -> "Chart":
        """The chart of some of a dict's keys. Its coordinates are those that `select` marks."""
        (start, scale), kept = self._arguments(), set(keys)
        return Chart({key: start[key] for key in kept}, {key: scale[key] for key in kept})

    def extended(self, more: dict[str, Array]) -> "Chart":
        """With more keys in a dict, which start at these values."""
        start, scale = self._arguments()
        return Chart(start | more, scale | dict.fromkeys(more, 1.0))

    def _arguments(self) -> tuple[PyTree, PyTree]:
        pairs = zip(self.parameters, self.scales, strict=True)
        leaves = [next(pairs) if c is None else (c, 1.0) for c in self.constants]
        start, scale = (self.structure.unflatten(each) for each in zip(*leaves, strict=True))
        return start, scale

    def leading_index(self) -> np.ndarray:
        """Each coordinate's place on the first axis of its parameter."""
        shapes = [shape or (1,) for shape in self.shapes]
        return np.concatenate([np.indices(shape)[0].ravel() for shape in shapes])

    def touched(self, point: Point, coordinates: Array) -> PyTree:
        """A tree like the parameters: true where a value depends on a marked coordinate."""
        # Unequal sizes, so that the marked coordinates do not cancel one another.
        push = coordinates * np.sqrt(np.arange(2, point.size + 2)).astype(point.dtype)
        return jax.tree.map(lambda change: change[0] != 0, self.push(point, push[None]))

    def _split(self, point: Point) -> list[Values]:
        batch = point.shape[:-1]
        return [point[..., part].reshape(batch + shape) for part, shape in _parts(self.shapes)]

    def _spread(self, values: tuple, dtype: type) -> np.ndarray:
        return _repeated(values, self.shapes, dtype).copy()


# A fit asks for these many times, and they depend only on the shapes.
@functools.lru_cache(maxsize=256)
def _parts(shapes: Shapes) -> list[tuple[slice, tuple[int, ...]]]:
    ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, shapes))])
    return [(slice(*end), shape) for end, shape in zip(ends, shapes, strict=True)]


@functools.lru_cache(maxsize=256)
def _repeated(values: tuple, shapes: Shapes, dtype: type) -> np.ndarray:
    return np.repeat(np.array(values, dtype), np.array(list(map(math.prod, shapes)), int))
