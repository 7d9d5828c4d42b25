"""Survival curves with their bands, and fitted curves over nonparametric ones."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxsurv._errors import DataError
from jaxsurv._plots import style
from jaxsurv._results import functionals, steps
from jaxsurv._results.bands import Band
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import Forecast
from jaxsurv._results.subjects import NO_PATH, Path, Subjects
from jaxsurv._text import label, percent

_POINTS = 170
_MOST_CURVES = 12
_UNDEFINED = "undefined within"


def time_grid(fit: Estimates, start: float, last: float | None = None) -> np.ndarray:
    """Over follow-up. For a step curve, the ends of the support's intervals."""
    start = fit.design.first if start == -np.inf else start
    last = fit.design.last if last is None else last
    if start >= last:
        raise DataError(
            f"Follow-up ends at {label(last)}, so there is no curve after {label(start)}."
        )
    if fit.baseline != "step":
        return np.linspace(start, last, _POINTS)
    support = fit.fitted.support()
    ends = np.concatenate([support.left, support.right, np.linspace(start, last, 12)])
    return np.unique(ends[(ends >= start) & (ends <= last)])


def plot_rows(
    fit: Estimates,
    source: FittedData,
    table: Any,
    given: Any,
    level: float | None,
    ax: Axes | None,
    path: Path = NO_PATH,
) -> Axes:
    """A curve for each row of a table or, without one, for each stratum at the means."""
    subjects = _typical(fit) if table is None else Subjects.along(fit, table, path, given)
    if table is not None and len(subjects) > _MOST_CURVES:
        raise DataError(
            f"The table has {len(subjects):,} rows, too many for a curve each. Choose up to "
            f"{_MOST_CURVES}, or pass by= for curves averaged over the table."
        )
    forecast = steps.forecast(fit, source, subjects, given, level).coarse()
    times = time_grid(fit, forecast.start)
    times = np.union1d(times, np.clip(subjects.spans(fit), times[0], times[-1]))
    # Each curve is drawn over its own stratum's follow-up.
    starts, lasts = forecast.starts(subjects), subjects.spans(fit).last
    shown = (times >= starts) & (times <= lasts)
    forecast.warn(times[:1] if fit.is_regression else np.clip(times, starts, lasts))
    names = _stratum_names(fit) if table is None else _row_names(fit, subjects)
    if path.subject is not None:
        names = [f"{path.subject} = {name}" for name in subjects.table.row_labels]
    band, ax, entries = forecast.survival(times), style.axes(ax), {}
    for number, name in enumerate(names):
        own = Band(*(x[number, shown[number]] for x in band))
        entries[name] = _draw(ax, fit, times[shown[number]], own, style.line(number))
    entries = entries if 1 < len(entries) <= _MOST_CURVES else {}
    if isinstance(forecast, steps.StepForecast):
        entries |= _shade_undefined(ax, forecast, times)
    has_covariates = table is None and set(fit.design.means) - {"strata"}
    return _finish(ax, forecast, entries, "At the covariates' means" if has_covariates else "")


def plot_groups(
    fit: Estimates, source: FittedData, subjects: Subjects, by: str, given: Any, level: Any, ax: Any
) -> Axes:
    def forecast_for(subjects: Subjects) -> Forecast:
        return steps.forecast(fit, source, subjects, given, level).coarse()

    curves = functionals.standardized(fit, subjects, np.zeros(1), by, None, forecast_for)
    ax, entries = style.axes(ax), {}
    for number, (value, forecast) in enumerate(curves.items()):
        times = time_grid(fit, forecast.start, forecast.subjects.spans(fit).last.min())
        band = forecast.standardized(times)
        entries[f"{by} = {label(value)}"] = _draw(ax, fit, times, band, style.line(number))
    return _finish(ax, forecast, entries, "Standardised" if len(fit.encoder.columns) > 1 else "")


def plot_check(
    fit: Estimates, source: FittedData, by: str | None, given: Any, ax: Axes | None
) -> Axes:
    rows = source.need_rows("This plot").need_intervals("The nonparametric curve")
    everyone = Subjects.fitted(rows)
    groups = {None: np.arange(rows.n)} if by is None else everyone.groups(by)
    ax, entries = style.axes(ax), {}
    for number, (value, members) in enumerate(groups.items()):
        # Each group's curves start when it is first observed.
        first = None if rows.entry is None else rows.entry[members].min()
        start = first if given is None else given
        forecast = steps.forecast(fit, source, everyone.take(members).merged(), start, None)
        times = time_grid(fit, forecast.start, forecast.subjects.spans(fit).last.max())
        mean = forecast.mean_over_subjects(times).value
        entries[f"{by} = {label(value)}"] = ax.plot(
            times, mean, drawstyle=_drawstyle(fit), linewidth=1.8, **style.line(number)
        )[0]
        free = _nonparametric(source, members, forecast.start, times)
        ax.plot(*free, drawstyle="steps-post", linewidth=0.9, alpha=0.75, **style.line(number))
    entries = {} if by is None else entries
    entries["fitted, averaged over the rows"] = Line2D([], [], color="0.2", linewidth=1.8)
    entries["nonparametric"] = Line2D([], [], color="0.2", linewidth=0.9, alpha=0.75)
    return _finish(ax, steps.forecast(fit, source, forecast.subjects, given, None), entries, "")


def _nonparametric(
    source: FittedData, members: np.ndarray, start: float, span: np.ndarray
) -> tuple:
    """Turnbull's estimate for some rows, where they are observed."""
    rows = source.need_rows("This plot")
    # It depends only on the order of the times, so negative thresholds can be moved.
    shift = 0.0 if rows.origin == 0 else max(abs(span[0]), abs(span[-1])) - min(span[0], 0)
    left, right = np.maximum(rows.left[members] + shift, 0), rows.right[members] + shift
    entry = np.zeros(len(members)) if rows.entry is None else rows.entry[members]
    start = max(start + shift, 0)
    times = np.unique(np.concatenate([left, right, [start]]))
    times = times[(times >= max(start, span[0] + shift)) & np.isfinite(times)]
    if np.isinf(right).all() or len(members) < 2 or (left <= entry).all():
        return times - shift, np.where(times < right.min(), 1.0, 0.0)
    table = {"left": left, "right": right, "entry": entry, "weights": rows.weights[members]}
    free, data = source.turnbull(table)
    forecast = steps.forecast(free, data, Subjects.of(free, None), start, None)
    return times - shift, forecast.survival(times).estimate[0]


def _typical(fit: Estimates) -> Subjects:
    count = max(len(fit.encoder.strata), 1)
    covariates = {name: np.full(count, mean) for name, mean in fit.design.means.items()}
    return Subjects.made_up(
        covariates | ({"strata": np.arange(count)} if fit.encoder.strata else {})
    )


def _stratum_names(fit: Estimates) -> list[str]:
    if not fit.encoder.strata:
        return [""]
    term = fit.encoder.terms[-1]
    return [f"{term.name.removeprefix('strata(')[:-1]} = {name}" for name in term.labels]


def _row_names(fit: Estimates, subjects: Subjects) -> list[str]:
    """By the columns in which the rows differ or, if that will not do, by their labels."""

    def cell(column: Any, value: float) -> str:
        return f"{value:.4g}" if column.kind == "number" else column.label(value)

    columns = [subjects.table[name] for name in fit.encoder.columns]
    varying = [column for column in columns if np.ptp(column.values) > 0]
    names = [
        ", ".join(f"{column.name} = {cell(column, column.values[row])}" for column in varying)
        for row in range(len(subjects))
    ]
    if len(varying) <= 3 and len(set(names)) == len(names):
        return names
    labels = subjects.table.row_labels
    return [f"row {name}" for name in (labels if labels.is_unique else range(len(labels)))]


def _drawstyle(fit: Estimates) -> str:
    return "steps-post" if fit.baseline == "step" else "default"


def _draw(ax: Axes, fit: Estimates, times: np.ndarray, band: Band, look: dict) -> Line2D:
    if not np.isnan(band.lower).all():
        lower, is_step = band.lower, fit.baseline == "step"
        if is_step and fit.fitted.needs_rows:
            # Between two times, a band that is known only at them reaches down to the later one's.
            lower = np.append(lower[1:], lower[-1])
        shade = {"color": look["color"], "alpha": 0.18, "linewidth": 0}
        ax.fill_between(times, lower, band.upper, step="post" if is_step else None, **shade)
    return ax.plot(times, band.estimate, drawstyle=_drawstyle(fit), **look)[0]


def _shade_undefined(ax: Axes, forecast: steps.StepForecast, times: np.ndarray) -> dict[str, Any]:
    """A hatched box over each interval in which the curve may fall in any way."""
    # The grid may cut an interval in several; the support's own ends do not.
    support = forecast.fit.fitted.support()
    ends = np.unique(np.clip([*support.left, *support.right], times[0], times[-1]))
    if len(ends) < 2:
        return {}
    lower, upper = forecast.envelope((ends[1:] + ends[:-1]) / 2)
    undefined = upper - lower > 1e-9
    look: dict[str, Any] = {"facecolor": "none", "hatch": "//////", "linewidth": 0.5}
    for number, where in enumerate(undefined):
        sides = (upper - lower)[number, where], np.diff(ends)[where], lower[number, where]
        colour = style.line(number)["color"]
        ax.bar(ends[:-1][where], *sides, align="edge", edgecolor=colour, **look)
    return {_UNDEFINED: Patch(edgecolor="0.2", **look)} if undefined.any() else {}


def _finish(ax: Axes, forecast: Forecast, entries: dict[str, Any], title: str) -> Axes:
    fit, parts = forecast.fit, [title]
    if forecast.evaluator.kind != "none":
        method = steps.band_method(fit) if fit.baseline == "step" else "pointwise"
        parts.append(f"{percent(forecast.level)} {method} band")
    starts = np.unique(forecast.starts(forecast.subjects))
    start = f"{starts[0]:.6g}" if len(starts) == 1 else "the stratum's first entry"
    name = f"survival, given survival to {start}" if forecast.conditional else "survival"
    time = style.time_name(fit.encoder.parsed.response)
    style.label_axes(ax, time, name, "; ".join(filter(None, parts)))
    ax.set_ylim(-0.04, 1.03)
    style.legend(ax, entries)
    return ax
