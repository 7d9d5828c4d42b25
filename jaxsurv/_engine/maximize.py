"""The public entry to the engine."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from jaxsurv._compile.compiling import jit_fit
from jaxsurv._engine.arguments import check_function, named_leaves, read_rows, refuse_steps, traced
from jaxsurv._engine.chart import Chart
from jaxsurv._engine.descent import Descent, descend
from jaxsurv._engine.functions import close_over
from jaxsurv._engine.labels import shared_labels, with_labels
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
        data: A pytree with the rows on the leading axis of every array or list; or a data frame,
            which `loglik` sees as a dict of arrays. Row labels, where there are any, must agree.
        weights: Frequencies, one per row.
        penalty: A smooth, scalar function of the parameters.
        constraints: `constraints(params, data)` gives arrays that must not be negative: `1 - m`,
            and not `m <= 1`.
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
    check_function(loglik)
    labels = shared_labels(named_leaves(data) | {"weights": weights})
    chart = Chart(start, scale)
    origin = jax.eval_shape(lambda: chart.origin)
    if origin.size == 0:
        raise ValueError("start holds no parameters. Give a pytree of arrays.")
    params = jax.tree.map(_zeros, eqx.filter_eval_shape(chart, origin))
    rows, data, count = read_rows(loglik, params, data)
    weights = jnp.ones(count) if weights is None else jnp.asarray(weights)
    if weights.shape != (count,):
        raise ValueError(f"weights has shape {weights.shape}, but the data have {count} rows.")
    nuisance = (nuisance,) if isinstance(nuisance, str) else tuple(nuisance)
    if unknown := [name for name in nuisance if not chart.select([name]).any()]:
        raise ValueError(f"nuisance names {unknown}, but the parameters are {list(chart.paths)}.")

    cost = None if penalty is None else traced("penalty", penalty, params)
    if cost is not None and (shape := eqx.filter_eval_shape(cost, params).shape) != ():
        raise ValueError(f"penalty must return a scalar, not shape {shape}. Sum its terms.")
    bounds = None if constraints is None else traced("constraints", constraints, params, data)
    likelihood = Functions(chart, rows, cost, bounds, data)
    problem = Optimum(likelihood, weights.astype(origin.dtype), nuisance, max_steps)
    if solver is None:
        return with_labels(_newton(problem), labels)
    refuse_steps(likelihood)
    if size := getattr(solver, "batch_size", None):
        batch = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), data)
        rows = close_over(loglik, params, batch)
    return with_labels(descend(solver, problem, rows), labels)


def _zeros(leaf: object) -> object:
    return jnp.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


@jit_fit
def _newton(problem: Optimum) -> Solution:
    assert isinstance(problem.likelihood, Functions)
    refuse_steps(problem.likelihood)
    return replace(problem, likelihood=problem.likelihood.with_matrices()).with_margins().solve()
