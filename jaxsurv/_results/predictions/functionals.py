"""Quantiles, restricted means and standardised curves."""

import bisect
import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._results.bands import Band, Uncertain
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.predictions.forecast import Forecast
from jaxsurv._results.subjects import Subjects
from jaxsurv._text import label, listing

_GRID, _PANELS = 48, 48
_DIGITS = 9  # that a search adds to those of the grid
_FREE_CELLS = 400
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)


def quantile(forecast: Forecast, probabilities: np.ndarray) -> Band:
    """The first times at which survival and the ends of its band fall to `1 - p`.

    That is the interval of Brookmeyer and Crowley (1982). A curve that never does gives infinity.
    In a law's tails the band may never fall, so a law has Wald's interval for the log of the time.
    """
    if not ((probabilities > 0) & (probabilities < 1)).all():
        raise DataError("probabilities must lie between 0 and 1; 0.5 gives the median.")
    # A curve that equals 1 - p, as steps often do, has reached it whatever the rounding.
    target = -np.log1p(-probabilities) * (1 - 1e-9)
    grid, alone = _search_grid(forecast), not set(forecast.subjects.covariates) - {"strata"}
    if forecast.costly and alone and forecast.evaluator.kind != "none":
        _, rows, own = np.unique(forecast.subjects.strata, return_index=True, return_inverse=True)
        found = np.array([_bisected(forecast, row, grid, target) for row in rows])
        return Band(*np.append(grid, np.inf)[found[own].transpose(2, 0, 1)])
    forecast = forecast.coarse()
    coarse = forecast.cumulative_hazard(grid)
    reached = np.stack([coarse.estimate, coarse.upper, coarse.lower])[..., None] >= target
    first = reached.argmax(axis=2).transpose(1, 0, 2)  # subjects, curves, probabilities
    low, high = grid[np.maximum(first - 1, 0)], grid[first]
    # A few searches cost no more at many points than at one.
    sections = int(np.clip(_FREE_CELLS // low.size, 2, 64))
    rounds = 0 if forecast.fit.baseline == "step" else math.ceil(_DIGITS / math.log10(sections))
    for _ in range(rounds):
        width = (high - low) / sections
        trials = low[..., None] + width[..., None] * np.arange(1, sections)
        band = forecast.cumulative_hazard(trials.reshape(len(trials), -1))
        curves = (x.reshape(trials.shape) for x in (band.estimate, band.upper, band.lower))
        short = np.stack([x[:, own] for own, x in enumerate(curves)], axis=1) < target[:, None]
        low = low + width * np.cumprod(short, axis=-1).sum(axis=-1)
        high = low + width
    times = np.where(first.transpose(1, 0, 2) == 0, forecast.start, high.transpose(1, 0, 2))
    estimate, lower, upper = np.where(reached.any(axis=2), times, np.inf)
    if forecast.evaluator.kind == "none":
        return Band(estimate, *np.full((2, *estimate.shape), np.nan))
    band = Band(estimate, np.minimum(lower, estimate), np.maximum(upper, estimate))
    if forecast.fit.is_law_of_log_time and forecast.evaluator.kind in ("slopes", "jackknife"):
        band = Band(*np.where(np.isfinite(estimate), forecast.around_times(estimate), band))
    return band


def _bisected(forecast: Forecast, row: int, grid: np.ndarray, targets: np.ndarray) -> list[tuple]:
    """Where in the grid a step curve and its limits reach each target, by bisection."""
    one = copy.copy(forecast)
    one.subjects, one.negative = forecast.subjects.take(np.array([row])), forecast.negative[[row]]
    band = functools.cache(lambda k: one.cumulative_hazard(grid[[k]]))
    curve = -one.evaluator.steps(one.subjects, grid, one.starts(one.subjects))[0, 0]

    def places(target: float) -> tuple[int, int, int]:
        points, at = range(len(grid)), int(np.sum(curve < target))
        early = bisect.bisect_left(points, target, hi=at, key=lambda k: band(k).upper.item())
        late = bisect.bisect_left(points, target, lo=at, key=lambda k: band(k).lower.item())
        return at, early, late

    return list(map(places, targets))


def _search_grid(forecast: Forecast) -> np.ndarray:
    fit, start = forecast.fit, forecast.start
    if fit.baseline == "step":
        # The band also changes where the estimate does not: up to the end of follow-up.
        return np.unique([start, *corners(fit, start, np.inf), max(start, fit.design.last)])
    first, last = fit.design.first, max(fit.design.last, start)
    reach = (last - first) or abs(last) or 1.0
    beyond = reach * np.geomspace(0.1, 1e6, 15)
    inside = np.linspace(first, last, _GRID)
    before = first - beyond if fit.family == "linear" else first * np.geomspace(1e-12, 0.7, 15)
    grid = np.unique(np.concatenate([before, inside, last + beyond]))
    return grid if start == -np.inf else np.append(start, grid[grid > start])


def corners(fit: Estimates, start: float, end: float) -> np.ndarray:
    """The times between `start` and `end` at which a step curve may jump."""
    times = np.unique(fit.fitted.support().right)
    return times[(times > start) & (times < end)]


def restricted_mean(forecast: Forecast, limits: np.ndarray) -> Band:
    """`E min(T, t)`: the start plus the area under the curve from there to `t`."""
    if not np.isfinite(limits).all():
        raise DataError("A restricted mean needs a finite time to stop at.")
    fit, forecast, parts = forecast.fit, forecast.coarse(), []
    for limit in limits:
        if fit.is_regression:
            start, times, shares = _regression_quadrature(forecast, limit)
        else:
            start = np.minimum(forecast.start, limit)
            times, shares = _quadrature(fit, float(start), limit)
        average = forecast.mean_over_time(times, shares)
        parts.append([start + (limit - start) * x[:, 0] for x in average])
    return Band(*np.stack(parts, axis=-1))


def _regression_quadrature(forecast: Forecast, limit: float) -> tuple[np.ndarray, ...]:
    """Each subject's start, times and shares. Its curve is level beyond the error law's range."""
    fit, covariates = forecast.fit, forecast.subjects.covariates
    means = np.full(len(forecast.subjects), fit.params["intercept"])
    for coefficient, name in zip(
        fit.params["coef"], fit.fitted.predictor["coef"].names, strict=True
    ):
        means += coefficient * covariates[name]
    low, high = fit.fitted.error_range
    edges = means[:, None] + np.linspace(low, high, _PANELS + 1)
    edges = np.exp(edges) if fit.family == "aft" else edges
    # What the thresholds leave below the law's range counts as lying at its lower end.
    start = edges[:, 0] if forecast.start == -np.inf else np.full(len(means), forecast.start)
    start = np.minimum(start, limit)
    edges = np.column_stack([start, edges, np.full(len(means), limit)])
    return start, *_gauss(np.clip(edges, start[:, None], limit))


def _gauss(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = np.diff(edges)[..., None] / 2
    times = edges[..., :-1, None] + half * (_NODES + 1)
    weights = (half * _NODE_WEIGHTS + np.finfo(float).tiny).reshape(*edges.shape[:-1], -1)
    return times.reshape(weights.shape), weights / weights.sum(axis=-1, keepdims=True)


def _quadrature(fit: Estimates, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Times, and shares that sum to one, for the mean of a curve from `start` to `end`."""
    if end == start:
        return np.array([start]), np.ones(1)
    if fit.baseline == "step":
        edges = np.concatenate([[start], corners(fit, start, end), [end]])
        return (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (end - start)
    # Short panels at the start, where the curve may be steep, and long ones beyond the data.
    middle = min(end, fit.design.last) if fit.design.last > start else end
    edges = start + (middle - start) * np.linspace(0, 1, _PANELS + 1) ** 2
    if end > middle:
        edges = np.append(edges, start + np.geomspace(middle - start, end - start, _PANELS)[1:])
    return _gauss(edges)


def standardized(
    fit: Estimates,
    subjects: Subjects,
    times: np.ndarray,
    by: str | None,
    values: Any,
    forecast_for: Callable[[Subjects], Forecast],
) -> dict[Any, Forecast]:
    """Forecasts for the subjects, had all of them had each value of `by` in turn."""
    if by is None and values is not None:
        raise ValueError("values= are values of a column: name it with by=.")
    worlds = {None: subjects}
    if by is not None:
        chosen = subjects.values(fit, by) if values is None else pd.Series(values).tolist()
        worlds = {value: subjects.with_value(fit, by, value) for value in chosen}
    forecasts = {key: forecast_for(x.merged()) for key, x in worlds.items()}
    # Curves can be averaged and compared only from a time by which all their strata are observed.
    start = max(float(x.starts(x.subjects).max()) for x in forecasts.values())
    forecasts = {key: forecast.starting_at(start) for key, forecast in forecasts.items()}
    for forecast in forecasts.values():
        forecast.warn(times)
    return forecasts


def standardized_frame(curves: dict, times: np.ndarray) -> pd.DataFrame:
    bands = {key: forecast.standardized(times) for key, forecast in curves.items()}
    frame = stacked(bands, times)
    return frame.drop(columns="group") if None in curves else frame


def survival_difference(
    curves: dict, times: np.ndarray, by: str, reference: object
) -> pd.DataFrame:
    strata = [set(forecast.subjects.strata) for forecast in curves.values()]
    if next(iter(curves.values())).fit.baseline == "step" and set.intersection(*strata):
        # The groups share the baseline's error, which mostly cancels: their bands cannot show that.
        means = {key: x.areas(times, np.eye(len(times))) for key, x in curves.items()}
    else:
        means = {key: forecast.mean_over_subjects(times) for key, forecast in curves.items()}
    return differences(curves, means, 1, times, by, reference)


def restricted_mean_difference(
    curves: dict, limits: np.ndarray, by: str, reference: object
) -> pd.DataFrame:
    """The areas between the groups' standardised curves."""
    if not np.isfinite(limits).all():
        raise DataError("A restricted mean needs a finite time to stop at.")
    first = next(iter(curves.values()))
    start = first.start
    if start == -np.inf:
        start = min(_regression_quadrature(x, limits.max())[0].min() for x in curves.values())
    spans = np.maximum(limits - start, 0)
    rules = [_quadrature(first.fit, start, start + span) for span in spans]
    times = np.concatenate([nodes for nodes, _ in rules])
    owner = np.repeat(np.arange(len(spans)), [len(nodes) for nodes, _ in rules])
    shares = np.concatenate([shares for _, shares in rules])
    widths = (owner[:, None] == np.arange(len(spans))) * shares[:, None] * spans
    areas = {key: forecast.coarse().areas(times, widths) for key, forecast in curves.items()}
    return differences(curves, areas, spans, limits, by, reference)


def differences(
    curves: dict,
    means: dict[object, Uncertain],
    limit: np.ndarray | float,
    times: np.ndarray,
    by: str,
    reference: object,
) -> pd.DataFrame:
    """Each group's mean less that of the reference group; none can be larger than `limit`."""
    names = {label(key): key for key in curves}
    if len(curves) < 2:
        raise DataError(f"{by!r} takes only one value at the start. Give two or more as values=.")
    base = next(iter(curves)) if reference is None else names.get(label(reference), reference)
    if base not in curves:
        raise DataError(f"The reference {reference!r} is not among {listing(names, 10)}.")
    subtracted, level = means.pop(base), curves[base].level
    bands = {key: (mean - subtracted).band(level, -limit, limit) for key, mean in means.items()}
    frame = stacked(bands, times)
    frame.insert(1, "reference", base)
    return frame


def stacked(bands: dict[Any, Band], times: np.ndarray) -> pd.DataFrame:
    parts = [{"group": key, "time": times, **band._asdict()} for key, band in bands.items()]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)
