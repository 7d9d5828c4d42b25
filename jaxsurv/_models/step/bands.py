"""Pointwise confidence bands for a step curve.

Where events are only bracketed, the curve converges at the cube root of the sample size, and
neither the normal approximation nor the ordinary bootstrap is valid. The likelihood ratio is
(Banerjee and Wellner, 2001, 2005). Where every event time is exact, the delta method is.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxsurv._engine.batching import Progress, batch_map
from jaxsurv._engine.compiling import jit_summary
from jaxsurv._models.data import Covariates, Data, standardize
from jaxsurv._models.responses.intervals import Intervals
from jaxsurv._models.step.candidates import Ends
from jaxsurv._models.step.curves import StepCurves
from jaxsurv._models.step.scales import Scale, choose_scale, is_cox
from jaxsurv._models.step.search import Buffers
from jaxsurv._models.step.tilting import Evidence, Question, likelihood_ratio_limit
from jaxsurv._models.step.variance import cell_at, spread_of

# From the median to the 99% point, the limiting law of the ratio is this multiple of chi-square.
_CUBE_ROOT_FACTOR = 0.6
_WIDTH = 256


class Band(NamedTuple):
    """Limits for survival, with a row for each row of the covariates and a column for each time."""

    lower: np.ndarray
    upper: np.ndarray
    method: str


def survival_band(
    fitted: StepCurves,
    params: PyTree,
    root: PyTree,
    times: ArrayLike,
    covariates: Covariates,
    *,
    level: float = 0.95,
    given: ArrayLike | None = None,
    data: Data | None = None,
    progress: Progress | None = None,
) -> Band:
    """Pointwise limits for `S(t | x)`, or for `S(t | x) / S(given | x)`. It cannot be traced.

    The baseline's uncertainty is measured with the terms fixed, so one pair of searches serves
    every row at a time. That of the terms is independent of it in the limit, and the two are added
    in squares on the scale of the log cumulative hazard (Zou and Donner, 2008).

    Args:
        fitted, params: Those of a solution.
        root: Of the parameters' covariance, as in `Uncertainty`; None takes them to be known.
        times: Of shape `(times,)`, or `(rows, times)`.
        covariates: One array for each name.
        level: The confidence level.
        given: The time to which survival is taken for granted, for all rows or for each.
        data: The rows that were fitted. They are needed if `fitted.needs_rows`.
        progress: Called as the likelihood-ratio searches end.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    if fitted.needs_rows and data is None:
        raise ValueError(
            "The band of a step curve on interval data is found by refitting, so it needs the rows."
        )
    fitted = fitted.trimmed()
    columns = {name: np.asarray(x, float).reshape(-1, 1) for name, x in covariates.items()}
    since = np.asarray(0 if given is None else given, float).reshape(-1, 1)
    grid = np.atleast_2d(np.asarray(times, float)), np.maximum(since, 0), columns
    shape = np.broadcast_shapes(*(x.shape for x in jax.tree.leaves(grid)))
    queries = jax.tree.map(lambda x: np.broadcast_to(x, shape).ravel(), grid)
    found = batch_map(cell_at, queries, spread_of(fitted, root), params, width=_WIDTH)
    cells, time = jax.device_get(found), queries[0]
    z = NormalDist().inv_cdf((1 + level) / 2)
    wanted = (time > cells.since) & np.isfinite(time) & ~np.isnan(cells.estimate)

    with np.errstate(all="ignore"):
        if data is not None and fitted.needs_rows:
            least, most = np.array([cells.estimate, cells.estimate], float)
            if wanted.any():
                asked = jax.tree.map(lambda x: x[wanted], cells)
                limits = _searched(fitted, params, data, asked, time[wanted], z, progress)
                least[wanted], most[wanted] = _widened(asked, *limits, z)
            method = "likelihood ratio"
        else:
            margin = np.exp(z * np.sqrt(cells.baseline_variance + cells.terms_variance))
            least, most = cells.seen / margin, np.where(cells.walled, np.inf, cells.seen * margin)
            method = "Greenwood, on the log-log scale"
        # A variance that cannot be had sets no limit.
        least, most = np.nan_to_num(least, nan=0), np.nan_to_num(most, nan=np.inf)
        least = np.where(wanted, np.minimum(least, cells.estimate), cells.estimate)
        most = np.where(wanted, np.maximum(most, cells.estimate), cells.estimate)
    return Band(np.exp(-most).reshape(shape), np.exp(-least).reshape(shape), method)


def _searched(
    fitted: StepCurves,
    params: PyTree,
    data: Data,
    cells: Any,
    time: np.ndarray,
    z: float,
    progress: Progress | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest cumulative hazard, with the terms known."""
    conditional = bool(np.any(cells.since > 0))
    # Rows share a search where their curves are functions of one another.
    own = (cells.since > 0) & (not is_cox(fitted.scale.link))
    keys = np.column_stack([cells.stratum, cells.since, time, np.where(own, cells.eta, 0)])
    _, first, search = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    asked = jax.tree.map(lambda x: np.tile(x[first], 2), cells)
    high = np.repeat([False, True], len(first))
    # The limit is chi-square where every candidate has mass, as on a coarse grid of visits.
    critical = z**2 * (_CUBE_ROOT_FACTOR + (1 - _CUBE_ROOT_FACTOR) * asked.regularity)
    pull = np.where(high, asked.seen / np.expm1(asked.seen), asked.seen)
    weight = np.sqrt(critical / asked.baseline_variance) / pull
    weight = np.where(np.isfinite(weight) & (weight > 0) & ~asked.walled, weight, 1)
    times = np.tile(time[first], 2)
    parts: Any = asked.stratum, asked.since, times, asked.eta, high, critical, weight
    blocks = 2 * fitted.jumps.wall.size
    evidence = _evidence(fitted, params, data, conditional, Buffers.of(blocks))
    found = batch_map(likelihood_ratio_limit, Question(*parts), evidence, progress=progress)

    each = np.concatenate([search.ravel(), search.ravel() + len(first)])
    limits = jax.tree.map(lambda x: np.asarray(x)[each], found)
    rows = limits.levels, np.tile(cells.eta, 2)
    hazard = np.asarray(batch_map(_hazard_between, rows, evidence.scale, width=_WIDTH))
    least, most = np.where(limits.bounded, hazard, np.where(high[each], np.inf, 0)).reshape(2, -1)
    return least, most


def _widened(cells: Any, least: np.ndarray, most: np.ndarray, z: float) -> list[np.ndarray]:
    """Add the uncertainty of the terms."""
    centre, margin = np.log(cells.estimate), z * np.sqrt(cells.terms_variance)

    def widen(limit: np.ndarray, sign: int) -> np.ndarray:
        both = np.exp(centre + sign * np.hypot(np.log(limit) - centre, margin))
        return np.where(np.isfinite(centre), both, limit)

    return [widen(least, -1), widen(most, 1)]


def _hazard_between(row: tuple[Array, Array], scale: Scale) -> Array:
    return jnp.diff(scale.hazard(row[0], jnp.arange(2), row[1]).value)[0]


@jit_summary
def _evidence(
    fitted: StepCurves, params: PyTree, data: Data, conditional: bool, buffers: Buffers
) -> Evidence:
    standard: Any = standardize(data, None)
    rows = Intervals(standard)
    ends = Ends.of(rows, fitted.strata)
    if conditional and ends.entry is None:
        ends = Ends(ends.left, ends.right, jnp.zeros_like(ends.left), ends.stratum, ends.strata)
    eta = fitted.predictor(params, rows.covariates) - jnp.full_like(ends.left, fitted.offset)
    scale = choose_scale(fitted.scale.link, truncated=ends.entry is not None)
    return Evidence(ends, eta, standard.weights, scale, fitted.loglik, buffers)
