"""Inference by autodiff, for any solution.

Where a function takes `of`, that is a key of `solution.params` ("a/b" for a key within a key) or a
function of the parameters.
"""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxsurv._compile.compiling import jit_summary
from jaxsurv._compile.direct import routed
from jaxsurv._compile.settings import exact_products
from jaxsurv._engine.chart import Point
from jaxsurv._engine.functions import push_forward
from jaxsurv._engine.profile import profile
from jaxsurv._engine.solution import Solution
from jaxsurv._engine.uncertainty import Method, column_norms, uncertainty
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.linalg import inverse_root

Selector = str | Callable[[PyTree], PyTree] | None
Boundary = Literal["held", "free"]


class Estimate(NamedTuple):
    estimate: PyTree
    se: PyTree


def _select(params: PyTree, of: Selector) -> PyTree:
    if not isinstance(of, str):
        return eqx.filter(params, eqx.is_array) if of is None else of(params)
    try:
        return functools.reduce(lambda tree, key: tree[key], of.split("/"), params)
    except (KeyError, TypeError, IndexError):
        keys = list(params) if isinstance(params, dict) else "not a dict: pass a function"
        raise KeyError(f"There is no parameter {of!r}. The parameters are {keys}.") from None


def _at(solution: Solution, of: Selector) -> Callable[[Point], PyTree]:
    return lambda point: _select(solution._problem.params(point), of)


def _jacobian(solution: Solution, of: Selector) -> Float[Array, "q p"]:
    return jax.jacfwd(lambda point: ravel_pytree(_at(solution, of)(point))[0])(solution._point)


def _to_coordinates(solution: Solution) -> Float[Array, "p q"]:
    """How the chart's coordinates change with the parameters' own values."""
    jacobian = _jacobian(solution, None)
    lengths = jnp.linalg.norm(jacobian, axis=0)
    return jnp.linalg.pinv(jacobian / lengths) / lengths[:, None]


@routed
def _scores(solution: Solution) -> Float[Array, "n p"]:
    return solution._problem.scores(solution)


@routed
def _root(solution: Solution, boundary: Boundary) -> Float[Array, "r p"]:
    if boundary not in ("held", "free"):
        raise ValueError(f"boundary is 'held' or 'free', not {boundary!r}.")
    root = solution._problem.covariance(solution, held=boundary == "held").root
    return xp.where(solution.converged, root, jnp.nan)


@jit_summary
def scores(solution: Solution) -> PyTree:
    """Each row's unweighted score: a tree like `params`, with the rows on a leading axis.

    The derivatives are with respect to the constrained values, and along the sphere for a `Sphere`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> solution = js.maximize(lambda m, y: -((y - m) ** 2) / 2, 0.0, jnp.array([1.0, 3.0]))
        >>> js.scores(solution).round(4).tolist()
        [-1.0, 1.0]
    """
    unravel = ravel_pytree(_select(solution.params, None))[1]
    return jax.vmap(unravel)(_scores(solution) @ _to_coordinates(solution))


@jit_summary
def information(solution: Solution) -> Float[Array, "q q"]:
    """The observed information: minus the Hessian of the penalised log-likelihood.

    Rows and columns are in the order of `jax.flatten_util.ravel_pytree(solution.params)`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> solution = js.maximize(lambda m, y: -((y - m) ** 2) / 2, 0.0, jnp.array([1.0, 3.0]))
        >>> js.information(solution).tolist()
        [[2.0]]
    """
    change = _to_coordinates(solution)
    return change.T @ solution._problem.information(solution) @ change


@exact_products()
def profile_information(
    solution: Solution, of: Selector, *, boundary: Boundary = "held"
) -> Float[Array, "q q"]:
    """The information on some parameters when the others are maximised out.

    This is the Schur complement `I_aa - I_ab I_bb^-1 I_ba`, and the curvature of the profile
    log-likelihood (Murphy and van der Vaart, 2000).

    Args:
        solution: A fit.
        of: A key of `params`, or a function of them.
        boundary: "held" keeps active constraints active, as a refit would. "free" ignores them,
            as the default standard errors do.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> solution = js.maximize(lambda m, y: -((y - m) ** 2) / 2, 0.0, jnp.array([1.0, 3.0]))
        >>> js.profile_information(solution, lambda m: 2 * m).round(4).tolist()
        [[0.5]]
    """
    root = _root(solution, boundary) @ _jacobian(solution, of).T
    spread = jnp.linalg.norm(root, axis=0)
    correlation = (root / spread).T @ (root / spread)
    rounding = jnp.finfo(root.dtype).eps ** (2 / 3)
    return jnp.linalg.pinv(correlation, rtol=rounding, hermitian=True) / spread / spread[:, None]


@exact_products()
def influence(solution: Solution, of: Selector = None, *, boundary: Boundary = "held") -> PyTree:
    """The derivative of the estimates with respect to each row's weight, rows on a leading axis.

    Leaving out row i changes the estimates by about `-influence[i]` (Hampel, 1974). The arguments
    are those of `profile_information`; by default the result is a tree like `params`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> solution = js.maximize(lambda m, y: -((y - m) ** 2) / 2, 0.0, jnp.array([1.0, 3.0]))
        >>> js.influence(solution).round(4).tolist()
        [-0.5, 0.5]
    """
    root = _root(solution, boundary)
    return push_forward(_at(solution, of), solution._point, _scores(solution) @ root.T @ root)


@exact_products()
def efficient_scores(
    solution: Solution, of: Selector, *, boundary: Boundary = "held"
) -> Float[Array, "n q"]:
    """Each row's score for some parameters, less its projection on the scores for the others.

    That is `s_a - I_ab I_bb^-1 s_b`. The arguments are those of `profile_information`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> solution = js.maximize(lambda m, y: -((y - m) ** 2) / 2, 0.0, jnp.array([1.0, 3.0]))
        >>> js.efficient_scores(solution, lambda m: m).round(4).tolist()
        [[-1.0], [1.0]]
    """
    rows = jax.vmap(lambda row: ravel_pytree(row)[0])(influence(solution, of, boundary=boundary))
    return rows @ profile_information(solution, of, boundary=boundary)


@exact_products()
def profile_loglik(solution: Solution, of: Selector, grid: ArrayLike) -> Float[Array, " k"]:
    """The penalised log-likelihood, maximised with some parameters held at each grid value.

    The refits are batched and start from `solution`. One that fails gives NaN.

    Args:
        solution: A fit.
        of: A key of `params`, or a function such as `lambda p: p["coef"][0]`, that picks plain,
            `Positive` or `UnitInterval` values.
        grid: Values of those, stacked on a leading axis.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> solution = js.maximize(lambda m, y: -((y - m) ** 2) / 2, 0.0, jnp.array([1.0, 3.0]))
        >>> js.profile_loglik(solution, lambda m: m, jnp.array([1.0, 2.0])).tolist()
        [-2.0, -1.0]
    """
    value, jacobian = ravel_pytree(_select(solution.params, of))[0], _jacobian(solution, of)
    grid = jnp.asarray(grid, value.dtype)
    if grid.ndim == 0 or grid.size != len(grid) * value.size:
        raise ValueError(
            f"`of` picks {value.size} values, so grid needs shape (points, {value.size}), "
            f"not {grid.shape}."
        )
    grid = grid.reshape(len(grid), value.size)
    where = jnp.any(jacobian != 0, axis=0)
    points = solution._point + (grid - value) @ jnp.where(jacobian != 0, 1 / jacobian, 0)
    reached = jax.vmap(lambda point: ravel_pytree(_at(solution, of)(point))[0])(points)
    slack = jnp.finfo(value.dtype).eps ** 0.5 * (jnp.abs(grid) + jnp.abs(value))
    pinnable = (jnp.count_nonzero(jacobian) == value.size) & (jnp.sum(where) == value.size)
    pinnable &= ~jnp.any(jnp.abs(reached - grid) > slack)
    if not isinstance(pinnable, jax.core.Tracer) and not pinnable:
        raise ValueError(
            "profile_loglik can hold only plain, Positive or UnitInterval parameters, not entries "
            "of a Monotone or a Sphere, nor functions of several. Use delta_method for those."
        )
    return jnp.where(pinnable, profile(solution, where, points), jnp.nan)


@exact_products()
def delta_method(
    solution: Solution,
    of: Selector,
    method: Method = "auto",
    *,
    key: PRNGKeyArray | None = None,
    cluster: ArrayLike | None = None,
) -> Estimate:
    """Any differentiable function of the parameters, and its standard error `sqrt(J V J')`.

    Returns the pair `(estimate, se)`. The other arguments are those of `standard_errors`. The error
    is inf if the data do not identify the function, whether or not they identify its arguments.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> solution = js.maximize(lambda m, y: -((y - m) ** 2) / 2, 0.0, jnp.arange(4.0))
        >>> [round(float(x), 4) for x in js.delta_method(solution, lambda m: m**2)]
        [2.25, 1.5]
    """
    law = uncertainty(solution, method, key=key, cluster=cluster)
    arrays, rest = eqx.partition(solution.params, eqx.is_array)

    def function(arrays: PyTree) -> PyTree:
        return _select(eqx.combine(arrays, rest), of)

    se = column_norms(push_forward(function, arrays, law.root))
    values, unravel = ravel_pytree(arrays)
    slopes = jax.jacfwd(lambda x: ravel_pytree(function(unravel(x)))[0])(values).T
    # What depends on a parameter that has no estimate has no standard error.
    lacking = ravel_pytree(solution.runaway)[0] | jnp.isnan(ravel_pytree(law.se)[0])
    unknown = jnp.any((slopes != 0) & lacking[:, None], axis=0)
    if law.flat is not None and len(law.flat):
        unknown |= _is_not_identified(solution, law.flat, slopes)
    se, like_estimate = ravel_pytree(se)
    se = jnp.where(unknown, jnp.where(solution.converged, jnp.inf, jnp.nan), se)
    return Estimate(jax.tree.map(jnp.asarray, function(arrays)), like_estimate(se))


def _is_not_identified(
    solution: Solution, flat: Float[Array, "s p"], slopes: Float[Array, "q k"]
) -> Bool[Array, " k"]:
    """Whether each function, given its slopes in the parameters, changes where the data do not.

    It may be identified though its arguments are not, as is the difference of a lasso's two parts.
    """
    alone, followed = (
        jnp.hstack([x.reshape(len(x), math.prod(x.shape[1:])) for x in jax.tree.leaves(moves)])
        for moves in _flat_moves(solution, flat)
    )
    rounding = jnp.finfo(slopes.dtype).eps ** 0.5 * (jnp.abs(followed) @ jnp.abs(slopes))
    cancels = jnp.abs(followed @ slopes) <= rounding
    return jnp.any((jnp.abs(alone) @ jnp.abs(slopes) > 0) & ~cancels, axis=0)


@routed
def _flat_moves(solution: Solution, flat: Float[Array, "s p"]) -> tuple[PyTree, PyTree]:
    """The parameters' moves: alone, and as the identified coordinates make up for them."""
    problem = solution._problem
    kept = xp.any(problem.covariance(solution).root != 0, axis=0)
    information = problem.information(solution)
    root = inverse_root(information * kept * kept[:, None])[0]
    followed = flat - flat @ information @ root.T @ root
    return problem.push(solution._point, flat), problem.push(solution._point, followed)
