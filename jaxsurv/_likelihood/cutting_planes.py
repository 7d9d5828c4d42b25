"""The bound on an additive hazard in a large table, asked of the few rows that it can hold back.

With windows each row has a constraint for every piece of the baseline. But at any time only the row
with the least predictor matters. So the fit keeps the constraints of some rows, and is made again
with more until no other row breaks the bound (Kelley, 1960). Refits keep the constraints of the
same rows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxsurv._engine.newton import Result
from jaxsurv._engine.solution import Status
from jaxsurv._likelihood.base import ModelOptimum
from jaxsurv._likelihood.design import Design
from jaxsurv._models.baselines.base import slope_bounds
from jaxsurv._models.families.base import is_bounded
from jaxsurv._models.terms.base import TIME
from jaxsurv._numerics.arrays import is_direct

Flags = Bool[np.ndarray, " n"]
Numbers = Float[np.ndarray, " n"]
Fitted = tuple[ModelOptimum, Result]

# In the matrix of all rows' constraints, past which it costs more than a second fit.
_MANY_VALUES = 2**21
_LAYERS = 8  # of the lowest rows that join in each round, so that nearby estimates are served too
_SPREAD = 200  # rows from all over the table, which keep the first fit near the last
_BROKEN = -1e-8  # a slack, in units of eta's size


def solve_by_cutting_planes(design: Design, solve: Callable[[Design], Fitted]) -> Fitted:
    if not _is_large(design):
        return solve(design)
    working_set = np.zeros(design.rows.size, bool)
    working_set[:: max(design.rows.size // _SPREAD, 1)] = True
    for name in design.rows.covariates.keys() - {TIME}:
        values = np.asarray(design.rows.covariates[name])
        working_set |= _lowest(design, values, 1) | _lowest(design, -values, 1)
    while True:
        problem, result = solve(replace(design, working_set=np.flatnonzero(working_set)))
        if result.status > Status.DIVERGES:
            return solve(design)
        params = problem.params(result.point)
        eta = design.sums(params).predictors.get(None, 0.0) + np.zeros(design.rows.size)
        added = _lowest(design, np.asarray(eta), _LAYERS) & ~working_set
        if not added.any():
            return problem, result
        others = design.block(np.flatnonzero(added))
        constraints = others.constraints(others.sums(params), [])
        if np.min(constraints + others.constraint_offsets(constraints.shape[-1])) > _BROKEN:
            return problem, result
        working_set |= added


def _is_large(design: Design) -> bool:
    family, baseline = design.function.family, design.baseline
    if not is_direct() or baseline is None or design.windows() is None:
        return False
    additive = family._eta_joins_baseline and is_bounded(family)
    linear = baseline._is_linear and all(term._is_linear for term in design.predictor.terms)
    large = design.rows.size * slope_bounds(baseline) ** 2 > _MANY_VALUES
    return additive and not family._needs_only_rising_rows and linear and large


def _lowest(design: Design, values: Numbers, layers: int) -> Flags:
    """Rows whose value is their stratum's least at some time; then of the rest; and so on."""
    windows, codes = design.windows(), design.codes
    assert windows is not None
    begin, end = map(np.asarray, windows)
    chosen, order = np.zeros(len(values), bool), np.lexsort((begin, values))
    order = order[begin[order] < end[order]]
    strata = [order] if codes is None else [order[codes[order] == k] for k in np.unique(codes)]
    for rows in strata:
        for _ in range(layers):
            rows = rows[~chosen[rows]]
            chosen[_first_to_cover(rows, begin, end)] = True
    return chosen


def _first_to_cover(rows: np.ndarray, begin: Numbers, end: Numbers) -> np.ndarray:
    """Rows among which are all whose window has a time that no earlier one's has."""
    chosen, batch = rows[:0], 1
    while len(rows):
        # Growing batches bound the work when nearly every row is the first at some time.
        chosen, rows, batch = np.append(chosen, rows[:batch]), rows[batch:], 1 + len(chosen) // 8
        by_time = chosen[np.argsort(begin[chosen])]
        opens, reach = begin[by_time], np.maximum.accumulate(end[by_time])
        apart = np.append(True, opens[1:] > reach[:-1])
        opens, closes = opens[apart], reach[np.append(apart[1:], True)]
        run = np.searchsorted(opens, begin[rows], side="right") - 1
        rows = rows[(run < 0) | (end[rows] > closes[run])]
    return chosen
