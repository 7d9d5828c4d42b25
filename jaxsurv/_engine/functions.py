"""The functions that users hand to `maximize`, made fit to store and to differentiate twice."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsurv._compile.tracing import trace
from jaxsurv._engine.chart import Point
from jaxsurv._engine.jacobians import Jacobian, PerRow
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module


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


class Affine(Module):
    """`jacobian @ point + offset`."""

    offset: PerRow
    jacobian: Jacobian

    def __call__(self, point: Point) -> PerRow:
        return self.jacobian.along(point) + self.offset


def weigh(rows: PerRow, weights: PerRow) -> PerRow:
    # A row of no weight counts for nothing, even if its log-likelihood is infinite.
    return weights * xp.where((weights != 0) | xp.isfinite(rows), rows, 0)


def row_derivatives(
    function: Callable[[list[PerRow]], PerRow], inputs: list[PerRow], weights: PerRow
) -> tuple[PerRow, list[PerRow], list[list[PerRow]]]:
    """Each row's weighted value, with its derivatives in the row's inputs as `chain_rule` wants."""

    def total(inputs: list[PerRow]) -> tuple[Array, PerRow]:
        rows = weigh(function(inputs), weights)
        return jnp.sum(rows), rows

    slopes, second, rows = jax.linearize(jax.grad(total, has_aux=True), inputs, has_aux=True)
    # Rows are separate, so a tangent of ones gives every row's second derivative at once.
    units = ([jnp.full_like(x, j == k) for j, x in enumerate(inputs)] for k in range(len(inputs)))
    return rows, slopes, [second(unit)[: k + 1] for k, unit in enumerate(units)]


def linearize(function: Callable[[Point], PyTree], point: Point) -> tuple[PyTree, PyTree]:
    """A vector function's value, and its derivative with one row for each coordinate."""
    directions = jnp.eye(point.size, dtype=point.dtype)
    return jax.vmap(lambda v: jax.jvp(function, (point,), (v,)), out_axes=(None, 0))(directions)


def push_forward(function: Callable[[PyTree], PyTree], at: PyTree, directions: PyTree) -> PyTree:
    """The derivative of a function along each of a stack of directions."""
    return jax.vmap(lambda direction: jax.jvp(function, (at,), (direction,))[1])(directions)


def second_order(
    function: Callable[[Point], Array], point: Point
) -> tuple[Float[Array, ""], Point, Float[Array, "p p"]]:
    """A scalar function's value, gradient and Hessian."""
    (value, gradient), (_, hessian) = linearize(jax.value_and_grad(function), point)
    return value, gradient, hessian


def is_constant(function: Callable[[Array], Array], example: Array) -> bool:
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
    if not is_constant(lambda x: derivative(x)[1], origin):
        return None
    return jax.tree.map(lambda at, slopes: Affine(at, Jacobian.of(slopes)), *derivative(origin))
