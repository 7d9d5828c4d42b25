"""Many refits of one solution, by whichever route finishes first."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsurv._compile.batching import Progress, batch_map
from jaxsurv._compile.compiling import is_tracing
from jaxsurv._compile.direct import directly, in_jax, to_jax, to_numpy
from jaxsurv._engine.jacobians import in_both_layouts
from jaxsurv._engine.solution import Solution
from jaxsurv._numerics.arrays import is_direct

# Rough costs in seconds, from the benchmarks. The choice rests on sizes and never on a clock, so
# that the same call always gives the same digits.
_COMPILING = 3.0
_CALLS_IN_A_STEP = 4e-4  # what NumPy spends on a Newton step before any arithmetic
_SAVED_ON_A_ROW = 1e-7  # in each step, by compiled code on two cores
_WIDEST_TRACED = 60  # coordinates; beyond, strata make the direct route the faster for each refit


def map_refits(
    function: Callable[..., PyTree],
    xs: PyTree,
    solution: Solution,
    *args: PyTree,
    progress: Progress | None = None,
) -> PyTree:
    """`batch_map` for a function that refits a solution."""
    count = len(jax.tree.leaves(xs)[0])
    if is_tracing() or not solution._runs_directly or _worth_compiling(solution, count):
        return in_jax(batch_map, function, xs, in_both_layouts(solution), *args, progress=progress)
    results = []
    with directly():
        xs, solution, args = to_numpy((xs, solution, args))
        for done in range(count):
            results.append(function(jax.tree.map(lambda x, k=done: x[k], xs), solution, *args))
            if progress is not None:
                progress(done + 1, count)
    stacked = jax.tree.map(lambda *each: np.stack(each), *results)
    return stacked if is_direct() else to_jax(stacked)


def _worth_compiling(solution: Solution, refits: int) -> bool:
    if not solution._problem.compiles:
        return False
    steps = min(int(np.asarray(solution.steps)), 10)
    saved = refits * steps * (_CALLS_IN_A_STEP + _SAVED_ON_A_ROW * solution._problem.weights.size)
    return saved > _COMPILING and solution._point.size <= _WIDEST_TRACED
