"""The functions that users hand to `maximize`, made fit to store and to differentiate twice."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.chart import Point
from jaxsurv._engine.tracing import trace


class Composed(eqx.Module):
    """A log-likelihood in which each row depends on the parameters through a few predictors.

    `Composed(row, predictors)(params, data)` is `row(predictors(params, data), data)`. Written so,
    its Hessian is one matrix product, `J'WJ`, which is several times faster on large data. Where
    the predictors are linear in the parameters, `J` is computed only once.

    Attributes:
        row: Takes the list of predictors and the data to one value per row. Row i may use only
            entry i of each predictor.
        predictors: Takes the parameters and the data to a list of arrays, each with one entry
            per row.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> poisson = js.Composed(lambda eta, d: d["y"] * eta[0] - jnp.exp(eta[0]),
        ...                       lambda beta, d: [beta * d["x"]])
        >>> poisson(0.0, {"x": jnp.ones(2), "y": jnp.ones(2)}).tolist()
        [-1.0, -1.0]
    """

    row: Callable[[list[Array], PyTree], Float[Array, " n"]]
    predictors: Callable[[PyTree, PyTree], list[Array]]

    def __call__(self, params: PyTree, data: PyTree) -> Float[Array, " n"]:
        return self.row(self.predictors(params, data), data)


def close_over(function: Callable, *args: PyTree) -> Callable:
    """Turn the arrays that a function captures into leaves, for arguments shaped like `args`.

    A fit can then be differentiated with respect to them and returned from `vmap`, and it does
    not go on using the old value of a variable that has changed since it was compiled.
    """
    if isinstance(function, Composed):
        predictors = close_over(function.predictors, *args)
        values = jax.tree.map(jnp.zeros_like, eqx.filter_eval_shape(predictors, *args))
        return Composed(close_over(function.row, values, args[1]), predictors)
    # A constant, such as a penalty of 0, is an array like any other result.
    return trace(lambda *args: jax.tree.map(jnp.asarray, function(*args)), *args)


class Affine(eqx.Module):
    """`point @ matrix + offset`."""

    matrix: Float[Array, "p m"]
    transposed: Float[Array, "m p"]
    offset: Float[Array, " m"]

    def __call__(self, point: Point) -> Float[Array, " m"]:
        return point @ self.matrix + self.offset


def linearize(function: Callable[[Point], PyTree], point: Point) -> tuple[PyTree, PyTree]:
    """A vector function's value, and its derivative with one row for each coordinate."""
    directions = jnp.eye(point.size, dtype=point.dtype)
    return jax.vmap(lambda v: jax.jvp(function, (point,), (v,)), out_axes=(None, 0))(directions)


def second_order(
    function: Callable[[Point], Array], point: Point
) -> tuple[Float[Array, ""], Point, Float[Array, "p p"]]:
    """A scalar function's value, gradient and Hessian."""
    (value, gradient), (_, hessian) = linearize(jax.value_and_grad(function), point)
    return value, gradient, hessian


def partial_hessian(
    function: Callable[[Point], Array], point: Point, curved: np.ndarray
) -> Float[Array, "p p"]:
    """The Hessian of a function that is linear once the `curved` coordinates are given."""
    picks = np.eye(point.size, dtype=point.dtype)[curved]
    rows = jax.vmap(lambda v: jax.jvp(jax.grad(function), (point,), (v,))[1])(picks)
    half = picks.T @ (rows * np.where(curved, 0.5, 1).astype(point.dtype))
    return half + half.T


def _is_constant(function: Callable[[Array], Array], example: Array) -> bool:
    try:
        # `vmap` tracks what depends on its argument, and refuses `out_axes=None` for that.
        jax.eval_shape(jax.vmap(function, out_axes=None), example[None])
    except ValueError:
        return False
    return True


def as_affine(function: Callable[[Point], PyTree], point: Point) -> PyTree:
    """An `Affine` for each vector of the result; None unless the function is provably affine."""
    origin = jnp.zeros_like(point)
    derivative = jax.jit(lambda x: linearize(function, x))
    if not _is_constant(lambda x: derivative(x)[1], origin):
        return None

    def affine(offset: Array, matrix: Array) -> Affine:
        # Both layouts are kept, because X'WX is a third faster from one of each.
        return Affine(matrix, jax.lax.optimization_barrier(matrix.T), offset)

    return jax.tree.map(affine, *derivative(origin))
