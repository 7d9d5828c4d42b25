"""Pointwise confidence bands for a step curve.

Where events are only bracketed, the curve converges at the cube root of the sample size, and
neither the normal approximation nor the ordinary bootstrap is valid. The likelihood ratio is
(Banerjee and Wellner, 2001, 2005). Where every event time is exact, the delta method is.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxsurv._compile.batching import Progress
from jaxsurv._compile.direct import directly, to_numpy
from jaxsurv._models.data import Covariates, Data, standardize, weights_of
from jaxsurv._models.responses.intervals import Intervals
from jaxsurv._nonparametric.step.candidates import Ends
from jaxsurv._nonparametric.step.clusters import Clustering
from jaxsurv._nonparametric.step.curves import StepCurves
from jaxsurv._nonparametric.step.levels import LevelErrors
from jaxsurv._nonparametric.step.scales import choose_scale, is_cox
from jaxsurv._nonparametric.step.tilting import ProfiledRows, Question, likelihood_ratio_limit
from jaxsurv._nonparametric.step.variance import LinearHazard, RowCurves
from jaxsurv._numerics.arrays import xp

# From the median to the 99% point, the limiting law of the ratio is this multiple of chi-square.
_CUBE_ROOT_FACTOR = 0.6


class StepBand(NamedTuple):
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
    clustering: Clustering | None = None,
    progress: Progress | None = None,
) -> StepBand:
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
        clustering: Of those rows, if they are not independent.
        progress: Called as the likelihood-ratio searches end.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    if fitted.needs_rows and data is None:
        raise ValueError(
            "The band of a step curve on interval data is found by refitting, so it needs the rows."
        )
    fitted, params, root, data = to_numpy((fitted, params, root, data))
    columns = {name: np.asarray(x, float).ravel() for name, x in covariates.items()}
    count = max([1, *map(len, columns.values())])
    since = np.maximum(np.asarray(0 if given is None else given, float), 0)
    z = NormalDist().inv_cdf((1 + level) / 2)

    with directly():
        rows = {name: xp.broadcast_to(x, count) for name, x in columns.items()}
        expansion = LinearHazard.of(fitted, params, root, xp.asarray(times, float), rows, since)
        scores = None if clustering is None or fitted.needs_rows else clustering.scores
        cells = expansion.cells(fitted.jumps, LevelErrors.of(fitted.jumps, scores))
        wanted = (cells.time > cells.since) & np.isfinite(cells.time) & ~np.isnan(cells.estimate)
        if data is not None and fitted.needs_rows:
            least, most = np.array([cells.estimate, cells.estimate], float)
            if wanted.any():
                asked = RowCurves(*(x[wanted] for x in cells))
                limits = _searched(fitted, params, data, clustering, asked, z, progress)
                least[wanted], most[wanted] = _widened(asked, *limits, z)
            method = "likelihood ratio"
        else:
            margin = np.exp(z * np.sqrt(cells.baseline_variance + cells.terms_variance))
            least, most = (
                cells.seen / margin,
                np.where(cells.restarted, np.inf, cells.seen * margin),
            )
            method = "Greenwood, on the log-log scale"
        # A variance that cannot be had sets no limit.
        least, most = np.nan_to_num(least, nan=0), np.nan_to_num(most, nan=np.inf)
        least = np.where(wanted, np.minimum(least, cells.estimate), cells.estimate)
        most = np.where(wanted, np.maximum(most, cells.estimate), cells.estimate)
    return StepBand(np.exp(-most), np.exp(-least), method)


def _searched(
    fitted: StepCurves,
    params: PyTree,
    data: Data,
    clustering: Clustering | None,
    cells: RowCurves,
    z: float,
    progress: Progress | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest cumulative hazard, with the terms known."""
    conditional = bool(np.any(cells.since > 0))
    # Rows share a search where their curves are functions of one another.
    own = (cells.since > 0) & (not is_cox(fitted.scale.link))
    keys = np.column_stack([cells.stratum, cells.since, cells.time, np.where(own, cells.eta, 0)])
    _, first, search = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    asked = RowCurves(*(xp.tile(x[first], 2) for x in cells))
    high = np.repeat([False, True], len(first))
    # The limit is chi-square where every candidate has mass, as on a coarse grid of visits.
    critical = z**2 * (_CUBE_ROOT_FACTOR + (1 - _CUBE_ROOT_FACTOR) * asked.regularity)
    pull = np.where(high, asked.seen / np.expm1(asked.seen), asked.seen)
    weight = np.sqrt(critical / asked.baseline_variance) / pull
    weight = np.where(np.isfinite(weight) & (weight > 0) & ~asked.restarted, weight, 1)
    parts = asked.stratum, asked.since, asked.time, asked.eta, high, critical, weight
    evidence = _evidence(fitted, params, data, conditional)
    evidence = evidence.merged() if clustering is None else evidence
    levels, bounded = np.zeros((len(high), 2)), np.zeros(len(high), bool)
    for k, question in enumerate(zip(*parts, strict=True)):
        if (found := likelihood_ratio_limit(Question(*question), evidence, clustering)) is not None:
            levels[k], bounded[k] = found, True
        if progress is not None:
            progress(k + 1, len(high))

    each = xp.stack([search.ravel(), search.ravel() + len(first)])
    ends = xp.stack([2 * each, 2 * each + 1])
    before, after = evidence.scale.hazard(xp.ravel(levels), ends, cells.eta).value
    least, most = np.where(bounded[each], after - before, np.array([[0], [np.inf]]))
    return least, most


def _widened(cells: RowCurves, least: np.ndarray, most: np.ndarray, z: float) -> list[np.ndarray]:
    """Add the uncertainty of the terms."""
    centre, margin = np.log(cells.estimate), z * np.sqrt(cells.terms_variance)

    def widen(limit: np.ndarray, sign: int) -> np.ndarray:
        both = np.exp(centre + sign * np.hypot(np.log(limit) - centre, margin))
        return np.where(np.isfinite(centre), both, limit)

    return [widen(least, -1), widen(most, 1)]


def _evidence(fitted: StepCurves, params: PyTree, data: Data, conditional: bool) -> ProfiledRows:
    standard = standardize(data, None)
    rows = Intervals(standard)
    ends = Ends.of(rows, fitted.strata)
    if conditional and ends.entry is None:
        ends = Ends(ends.left, ends.right, xp.zeros_like(ends.left), ends.stratum, ends.strata)
    eta = fitted.predictor(params, rows.covariates) - xp.full_like(ends.left, fitted.offset)
    scale = choose_scale(fitted.scale.link, truncated=ends.entry is not None)
    return ProfiledRows(ends, eta, weights_of(standard), scale, fitted.loglik)
