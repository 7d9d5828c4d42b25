"""The choice of a basis size by BIC."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsurv._engine.solution import Solution
from jaxsurv._engine.uncertainty import standard_errors
from jaxsurv._models.data import Data, weights_of
from jaxsurv._models.model import Model
from jaxsurv._numerics.arrays import set_at, xp


class Selection(NamedTuple):
    """The chosen size, the BIC of every candidate size, and what was kept of the chosen fit."""

    df: Int[Array, ""]
    bic: Float[Array, " sizes"]
    result: PyTree


def select_by_bic(
    model_for: Callable[[int], Model],
    data: Data,
    *,
    sizes: Iterable[int] | None = None,
    keep: Callable[[Solution], PyTree] | None = None,
) -> Selection:
    """Choose a basis size as the first local minimum of BIC (Lu and Song, 2015).

    `BIC = -2 loglik + k log n`, where `k` counts the free parameters and `n` is the sum of the
    weights. Sizes are tried in turn until BIC stops falling. Under `jit` every size is compiled,
    so offer few, though only those needed are run; under `vmap` all are run.

    Args:
        model_for: Gives the model for a size.
        data: The rows.
        sizes: The candidates, in increasing order. By default the paper's, from `max(n^(1/5), 4)`
            to `10 + 2 n^(1/5)`, with `n` here the number of rows. Those of weight 0 count only
            if the weights are traced: give `sizes` then.
        keep: Gives what to return of the chosen solution. Under `jit` its shapes must not depend
            on the size. By default, the linear coefficients as a replicate of `monte_carlo`
            returns them: a dict of `"estimate"`, `"se"` and `"converged"`.

    Returns:
        A named tuple of `df`, the chosen size; `bic`, with one value for each size, inf where the
        fit failed and NaN where it was not needed; and `result`, from `keep`. If every fit fails,
        the result is that of the last, and says so.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> def model_for(df):
        ...     terms = [js.Linear("x1", "x2"), js.Smooth("w1", df), js.Smooth("w2", df)]
        ...     return js.Model("additive", js.Spline(df), terms)
        >>> data = js.designs.lu_song.simulate(jax.random.key(0), 400)  # doctest: +SKIP
        >>> int(js.select_by_bic(model_for, data).df)  # doctest: +SKIP
        4
    """
    if isinstance(model_for, Model) or not callable(model_for):
        raise TypeError("model_for must be a function that gives the Model for a size.")
    weights = weights_of(data)
    candidates = default_sizes(_rows_that_count(weights)) if sizes is None else list(sizes)
    if not candidates or candidates != sorted(set(candidates)):
        raise ValueError(f"sizes must hold one or more sizes in increasing order: {candidates}.")
    log_n = xp.log(xp.sum(weights))
    extract = _coefficients if keep is None else keep

    def fit(i: int, bic: Array) -> tuple[Solution, Array]:
        model = model_for(candidates[i])
        if model._is_regression:
            raise ValueError("BIC needs a likelihood family, such as 'additive' or 'cox'.")
        solution = model.fit(data)
        value = -2 * solution.loglik + log_n * solution.fitted.dof
        return solution, set_at(bic, i, xp.where(solution.converged, value, xp.inf))

    def choose(i: int, solution: Solution, bic: Array) -> Selection:
        """The choice, given that BIC has not stopped falling before size `i`."""

        def stop(bic: Array) -> Selection:
            return Selection(xp.asarray(candidates[i], int), bic, extract(solution))

        if i + 1 == len(candidates):
            return stop(bic)
        following, bic = fit(i + 1, bic)
        go_on = (bic[i + 1] < bic[i]) | ~solution.converged
        if isinstance(go_on, jax.core.Tracer):
            return jax.lax.cond(go_on, lambda bic: choose(i + 1, following, bic), stop, bic)
        return choose(i + 1, following, bic) if go_on else stop(bic)

    return choose(0, *fit(0, xp.full(len(candidates), xp.nan)))


def _rows_that_count(weights: Array) -> int:
    if isinstance(weights, jax.core.Tracer):
        return weights.shape[-1]
    return int(np.count_nonzero(np.asarray(weights)))


def default_sizes(rows: float) -> list[int]:
    root = round(rows**0.2, 9)
    return list(range(max(math.ceil(root), 4), math.floor(10 + 2 * root) + 1))


def _coefficients(solution: Solution) -> dict[str, Array]:
    return {
        "estimate": solution.params["coef"],
        "se": standard_errors(solution)["coef"],
        "converged": solution.converged,
    }
