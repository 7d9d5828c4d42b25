"""The public entry to the engine."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from jaxsurv._engine.chart import Chart
from jaxsurv._engine.compiling import jit_fit
from jaxsurv._engine.descent import Descent, descend
from jaxsurv._engine.functions import close_over
from jaxsurv._engine.likelihood import Functions
from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.solution import Solution

MAX_STEPS = 200


def maximize(
    loglik: Callable[[PyTree, PyTree], ArrayLike],
    start: PyTree,
    data: PyTree,
    weights: ArrayLike | None = None,
    penalty: Callable[[PyTree], ArrayLike] | None = None,
    constraints: Callable[[PyTree, PyTree], PyTree] | None = None,
    *,
    nuisance: Sequence[str] = (),
    scale: PyTree = None,
    solver: Descent | None = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Maximise `sum(weights * loglik(params, data)) - penalty(params)`.

    The method is an interior-point Newton method with derivatives by autodiff, so an optimum on
    the boundary is no trouble. It works under `jit` and `vmap`. Under `grad`, the solution is
    differentiated by the implicit function theorem with respect to the data, the weights and
    whatever the functions capture; the derivative of a failed fit is NaN. Values never make it
    raise: look at `converged` and `status`.

    Args:
        loglik: A pure function that gives one value per row. It sees constrained values.
        start: A pytree of arrays, `Monotone`, `Sphere`, `Positive` and `UnitInterval`.
        data: A pytree with the rows on the leading axis of every array.
        weights: Frequencies, one per row.
        penalty: A scalar function of the parameters.
        constraints: `constraints(params, data)` gives arrays that must not be negative.
        nuisance: Keys of `start` that may run to infinity in a fit that still counts as
            converged, and that profile standard errors maximise out. "a/b" is a key within a key.
        scale: Each parameter's typical size, as a pytree like `constrain(start)`. It helps where
            sizes are very far from 1.
        solver: A `Descent`, to use an Optax optimiser in place of Newton's method.
        max_steps: The most Newton steps.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> def loglik(params, time):
        ...     return jnp.log(params["rate"]) - params["rate"] * time
        >>> solution = js.maximize(loglik, {"rate": js.Positive(1.0)}, jnp.array([1.0, 3.0, 8.0]))
        >>> round(float(solution.params["rate"]), 4), bool(solution.converged)
        (0.25, True)
    """
    data = jax.tree.map(jnp.asarray, data)
    chart = Chart(start, scale)
    origin = jax.eval_shape(lambda: chart.origin)
    if origin.size == 0:
        raise ValueError("start holds no parameters. Give a pytree of arrays.")
    count = row_count(data)
    weights = jnp.ones(count) if weights is None else jnp.asarray(weights)
    if weights.shape != (count,):
        raise ValueError(f"weights has shape {weights.shape}, but the data have {count} rows.")
    nuisance = (nuisance,) if isinstance(nuisance, str) else tuple(nuisance)
    if unknown := [name for name in nuisance if not chart.select([name]).any()]:
        raise ValueError(f"nuisance names {unknown}, but the parameters are {list(chart.paths)}.")

    params = jax.tree.map(_zeros, eqx.filter_eval_shape(chart, origin))
    rows = close_over(loglik, params, data)
    check_rows(eqx.filter_eval_shape(rows, params, data), count)
    if penalty is not None:
        penalty = close_over(penalty, params)
        if (shape := eqx.filter_eval_shape(penalty, params).shape) != ():
            raise ValueError(f"penalty must return a scalar, not shape {shape}. Sum its terms.")
    if constraints is not None:
        constraints = close_over(constraints, params, data)
    functions: tuple[Any, Any, Any] = rows, penalty, constraints
    problem = Optimum(
        Functions(chart, *functions, data), weights.astype(origin.dtype), nuisance, max_steps
    )
    if solver is None:
        return _newton(problem)
    if size := getattr(solver, "batch_size", None):
        batch = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), data)
        rows = close_over(loglik, params, batch)
    return descend(solver, problem, rows)


def row_count(data: PyTree) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(
            f"Every array in data must have the rows on its leading axis; the shapes are {shapes}. "
            "Let the likelihood capture what is not a row, such as knots."
        )
    return shapes[0][0]


def check_rows(rows: Any, count: int) -> None:
    shape = getattr(rows, "shape", None)
    if shape != (count,):
        found = "a single number" if shape == () else f"shape {shape}"
        raise ValueError(
            f"loglik must return one value per row, shape ({count},), but it returned {found}. "
            "Do not sum the rows: weights, scores and resampling need them apart."
        )


def _zeros(leaf: Any) -> Any:
    return jnp.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


@jit_fit
def _newton(problem: Optimum) -> Solution:
    assert isinstance(problem.likelihood, Functions)
    return replace(problem, likelihood=problem.likelihood.with_matrices()).solve()
