"""Which survival curves a plot shows: one for each stratum, row or group."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from matplotlib.axes import Axes

from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Column
from jaxsurv._plots import curves
from jaxsurv._plots.curves import MOST_BANDS, MOST_NAMED, PlottedCurve, PlottedValues
from jaxsurv._results.bands import Band
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import functionals, groups, outcomes, steps
from jaxsurv._results.predictions.forecast import Forecast
from jaxsurv._results.predictions.outcomes import Outcomes
from jaxsurv._results.subjects import NO_PATH, Path, Subjects
from jaxsurv._text import label

_POINTS = 170
_JUST_AFTER = 1e-7  # as a share of the time axis: more than rounding, and too little to see
_FIRST_SEARCHES = 16
_UNSEEN = 0.01  # the most that a costly limit moves between two times at which it is found
_PER_LINE = 3  # covariates in a line of a curve's name
_Key = TypeVar("_Key")


class PlotOptions(NamedTuple):
    """As in `Fit.plot_survival`."""

    given: object = None
    level: float | None = 0.95
    bands: bool | None = None
    at_risk: bool | None = None
    path: Path = NO_PATH

    def level_for(self, count: int) -> float | None:
        return self.level if (count <= MOST_BANDS if self.bands is None else self.bands) else None


def time_grid(fit: Estimates, start: float, last: float) -> np.ndarray:
    """Over follow-up. For a step curve, the times from which it or its envelope takes a value."""
    start = fit.design.first if start == -np.inf else start
    if start >= last:
        raise DataError(
            f"Follow-up ends at {label(last)}, so there is no curve after {label(start)}."
        )
    if fit.baseline != "step":
        return np.linspace(start, last, _POINTS)
    opens, closes = map(np.asarray, fit.fitted._corners)
    return _with_ends(np.append(closes, last), np.append(opens[opens < closes], start), start, last)


def past_collapses(forecasts: dict[_Key, Forecast], *, is_given: bool) -> dict[_Key, Forecast]:
    """Unless their start is given, step curves start after their baseline's early collapses."""
    one = next(iter(forecasts.values()))
    if not isinstance(one, steps.StepForecast):
        return forecasts
    strata = np.concatenate([x.subjects.stays.stratum for x in forecasts.values()])
    starts = {key: float(x.starts(x.subjects).max()) for key, x in forecasts.items()}
    clear = outcomes.drawn_from(
        one.fit, one.source, strata, min(starts.values()), is_given=is_given
    )
    return {key: x.starting_at(clear) if clear > starts[key] else x for key, x in forecasts.items()}


def _with_ends(times: np.ndarray, ends: np.ndarray, start: float, last: float) -> np.ndarray:
    """Adds the ends of intervals. Those are open on the left, so a step may come just after one."""
    times = np.concatenate([times, ends, ends + _JUST_AFTER * (last - start)])
    return np.unique(times[(times >= start) & (times <= last)])


def _values(
    forecast: Forecast,
    source: FittedData,
    predict: Callable[[Forecast, np.ndarray], Band],
    start: float,
    last: float,
) -> PlottedValues:
    """What `predict` gives over follow-up.

    A likelihood-ratio band takes refits at each time, and may step at any time in the data. So
    those are bisected until neither limit moves by more than `_UNSEEN` between two neighbours.
    """
    times = time_grid(forecast.fit, start, last)
    if not forecast.costly or forecast.evaluator.kind == "none":
        estimate, lower, upper = map(np.ravel, predict(forecast, times))
        return PlottedValues(times, estimate, times, lower, upper)
    seen = Outcomes.of(source.need_rows("This band"))
    candidates = _with_ends(times, np.concatenate([seen.left, seen.right, seen.entry]), start, last)
    limits, known = np.empty((2, len(candidates))), np.zeros(0, int)
    chosen = np.unique(np.linspace(0, len(candidates) - 1, _FIRST_SEARCHES).astype(int))
    while chosen.size:
        limits[:, chosen] = np.vstack(predict(forecast, candidates[chosen])[1:])
        known = np.union1d(known, chosen)
        moves = np.abs(np.diff(limits[:, known])).max(axis=0) > _UNSEEN
        chosen = (known[:-1] + known[1:])[moves & (np.diff(known) > 1)] // 2
    estimate = predict(forecast.without_bands(), times).estimate.ravel()
    return PlottedValues(times, estimate, candidates[known], *limits[:, known])


def plot_rows(
    fit: Estimates, source: FittedData, table: object, options: PlotOptions, ax: Axes | None
) -> Axes:
    """A curve for each row of a table or, without one, for each stratum at the means."""
    path, given = options.path, options.given
    at_means = table is None and not any(path)
    subjects = groups.typical(fit) if at_means else Subjects.along(fit, table, path, given)
    if table is not None and len(subjects) > MOST_NAMED:
        raise DataError(
            f"The table has {len(subjects):,} rows, too many for a curve each. Choose up to "
            f"{MOST_NAMED}, or pass by= for curves averaged over the table."
        )
    strata, estimator = groups.names(fit), groups.estimator_name(fit)
    names = (
        [(f"{strata.name} = {x}",) for x in strata] if table is None else row_names(fit, subjects)
    )
    if path.subject is not None:
        names = [(f"{path.subject} = {name}",) for name in subjects.table.row_labels]
    level, found = options.level_for(len(subjects)), []
    everyone = steps.forecast(fit, source, subjects, options.given, level)
    starts, lasts = everyone.starts(subjects), subjects.spans(fit).last
    first, strata_drawn = starts.min(), subjects.stays.stratum
    clear = outcomes.drawn_from(fit, source, strata_drawn, first, is_given=given is not None)
    if clear > first:
        starts = np.maximum(starts, clear)
        everyone = everyone.starting_at(starts.max())
    everyone.warn(np.array([everyone.start]) if fit.is_regression else np.maximum(starts, lasts))
    reason = _why_no_numbers(fit, source)
    if table is not None and (estimator is None or subjects.changes is not None):
        reason = "these curves are those of single rows; use by="
    stays, seen = (None, None) if reason else outcomes.in_strata(fit, source, "This")
    # A stratum whose follow-up ends before the start has no curve; if none has, that is an error.
    for row in np.flatnonzero((starts < lasts) | (starts >= lasts).all()):
        one, stratum = subjects.take(np.array([row])), subjects.strata[row]
        forecast = steps.forecast(
            fit, source, one, starts[row, 0] if clear > first else given, level
        )
        values = _values(forecast, source, Forecast.survival, starts[row, 0], lasts[row, 0])
        own = None if stays is None or seen is None else seen.take(stays.strata == stratum)
        found.append(PlottedCurve(names[row], strata[stratum], forecast, values, own))
    title = "At the covariates' means" * bool(set(fit.design.means) - {"strata"})
    if table is not None:
        title = ", ".join(names[0]) * (len(subjects) == 1 and len(names[0]) == 1)
    return _draw(found, estimator or title, options, reason, ax)


def plot_groups(
    fit: Estimates,
    source: FittedData,
    subjects: Subjects,
    by: str,
    options: PlotOptions,
    ax: Axes | None,
) -> Axes:
    """A curve for each value of a column, standardised over the subjects."""
    chosen = subjects.values(fit, by)
    level = options.level_for(len(chosen))

    def forecast_for(subjects: Subjects) -> Forecast:
        return steps.forecast(fit, source, subjects, options.given, level)

    forecasts = functionals.standardized(fit, subjects, np.zeros(1), by, chosen, forecast_for)
    forecasts = past_collapses(forecasts, is_given=options.given is not None)
    reason, rows, members, found = _why_no_numbers(fit, source), source.rows, {}, []
    if rows is not None and Subjects.fitted(rows).moves(fit, by):
        reason = "subjects may move between the groups"
    elif rows is not None:
        column = rows.table[by]
        distinct, codes = np.unique(column.values, return_inverse=True)
        members = {column.label(x): codes == k for k, x in enumerate(distinct[: MOST_NAMED**2])}
    seen = None if reason or rows is None else Outcomes.of(rows)
    for value, forecast in forecasts.items():
        last, own = forecast.subjects.spans(fit).last.min(), members.get(label(value))
        if rows is not None and own is not None:
            last = np.fmin(last, np.fmax.reduce(rows.times[own], axis=None))
        elif seen is not None:
            reason = f"no fitted row has {by} = {label(value)}"
        values = _values(forecast, source, Forecast.standardized, forecast.start, last)
        risk = None if seen is None or own is None else seen.take(own)
        found.append(
            PlottedCurve((f"{by} = {label(value)}",), label(value), forecast, values, risk)
        )
    title = "Standardised" if len(fit.encoder.columns) > 1 else groups.estimator_name(fit)
    return _draw(found, title or "", options, reason, ax)


def _draw(
    found: list[PlottedCurve], title: str, options: PlotOptions, reason: str, ax: Axes | None
) -> Axes:
    """`reason` says why there are no numbers at risk, if there are none."""
    reason = reason or "there are too many curves" * (len(found) > MOST_NAMED)
    if options.at_risk and reason:
        raise DataError(f"There are no numbers at risk: {reason}.")
    # Under axes that no layout engine places, the table would run into whatever lies below.
    has_room = ax is None or ax.figure.figure.get_layout_engine() is not None
    at_risk = has_room and not reason if options.at_risk is None else options.at_risk
    return curves.draw(found, title, at_risk, ax)


def _why_no_numbers(fit: Estimates, source: FittedData) -> str:
    """Why it is not known who is at risk at each time; empty if it is."""
    if outcomes.obstacle(fit.encoder.parsed.response):
        return "this response does not say who is at risk"
    if source.rows is None:
        return "the rows were not saved with this fit; save it with rows=True"
    if Outcomes.of(source.rows).bracketed:
        return "within an interval, it is not known who is still event-free"
    return ""


def row_names(fit: Estimates, subjects: Subjects) -> list[tuple[str, ...]]:
    """By the columns in which the rows differ; if in none, by all."""

    def cells(column: Column) -> list[str]:
        brief = [f"{value:.4g}" for value in column.values]
        if column.kind == "number" and len(set(brief)) == len(set(column.values)):
            return brief
        return list(map(column.label, column.values))

    columns = [subjects.table[name] for name in fit.encoder.columns]
    shown = [column for column in columns if np.ptp(column.values) > 0] or columns
    pairs = [[f"{column.name} = {text}" for text in cells(column)] for column in shown]
    lines = [pairs[k : k + _PER_LINE] for k in range(0, len(pairs), _PER_LINE)]
    return [
        tuple(", ".join(pair[row] for pair in line) for line in lines)
        for row in range(len(subjects))
    ]
