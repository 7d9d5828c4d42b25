"""Which survival curves a plot shows: one for each stratum, row or group."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Column
from jaxsurv._plots import curves
from jaxsurv._plots.curves import MOST_BANDS, MOST_NAMED, Curve
from jaxsurv._results import functionals, groups, outcomes, steps
from jaxsurv._results.bands import Band
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.outcomes import Outcomes
from jaxsurv._results.predictions import Forecast
from jaxsurv._results.subjects import NO_PATH, Path, Subjects
from jaxsurv._text import label

_POINTS = 170
_PER_LINE = 3  # covariates in a line of a curve's name


class Options(NamedTuple):
    """As in `Fit.plot_survival`."""

    given: object = None
    level: float | None = 0.95
    bands: bool | None = None
    at_risk: bool | None = None
    path: Path = NO_PATH

    def level_for(self, count: int) -> float | None:
        return self.level if (count <= MOST_BANDS if self.bands is None else self.bands) else None


def time_grid(fit: Estimates, start: float, last: float) -> np.ndarray:
    """Over follow-up. For a step curve, the ends of the support's intervals."""
    start = fit.design.first if start == -np.inf else start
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
    fit: Estimates, source: FittedData, table: object, options: Options, ax: Axes | None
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
    everyone.warn(np.array([everyone.start]) if fit.is_regression else np.maximum(starts, lasts))
    seen, reason = _seen(fit, source)
    if table is not None and estimator is None:
        seen, reason = None, "these curves are those of single rows; use by="
    # A stratum whose follow-up ends before the start has no curve; if none has, that is an error.
    for row in np.flatnonzero((starts < lasts) | (starts >= lasts).all()):
        one, stratum = subjects.take(np.array([row])), subjects.strata[row]
        forecast = steps.forecast(fit, source, one, options.given, level).coarse()
        times = time_grid(fit, starts[row, 0], lasts[row, 0])
        band = Band(*(x[0] for x in forecast.survival(times)))
        own = seen and seen.take(Subjects.fitted(source.need_rows("This")).strata == stratum)
        found.append(Curve(names[row], strata[stratum], forecast, times, band, own))
    title = "At the covariates' means" * bool(set(fit.design.means) - {"strata"})
    if table is not None:
        title = ", ".join(names[0]) * (len(subjects) == 1 and len(names[0]) == 1)
    return _draw(found, estimator or title, options, reason, ax)


def plot_groups(
    fit: Estimates,
    source: FittedData,
    subjects: Subjects,
    by: str,
    options: Options,
    ax: Axes | None,
) -> Axes:
    """A curve for each value of a column, standardised over the subjects."""
    level = options.level_for(len(subjects.groups(by)))

    def forecast_for(subjects: Subjects) -> Forecast:
        return steps.forecast(fit, source, subjects, options.given, level).coarse()

    forecasts = functionals.standardized(fit, subjects, np.zeros(1), by, None, forecast_for)
    (seen, reason), rows, found = _seen(fit, source), source.rows, []
    members = {}
    if rows is not None and rows.changes is not None:
        seen, reason = None, "subjects may move between the groups"
    elif rows is not None:
        column = rows.table[by]
        values, codes = np.unique(column.values, return_inverse=True)
        members = {column.label(x): codes == k for k, x in enumerate(values[: MOST_NAMED**2])}
    for value, forecast in forecasts.items():
        last, own = forecast.subjects.spans(fit).last.min(), members.get(label(value))
        if rows is not None and own is not None:
            last = np.fmin(last, np.fmax.reduce(rows.times[own], axis=None))
        elif seen is not None:
            reason = f"no fitted row has {by} = {label(value)}"
        times = time_grid(fit, forecast.start, last)
        name, band = f"{by} = {label(value)}", forecast.standardized(times)
        risk = None if seen is None or own is None else seen.take(own)
        found.append(Curve((name,), label(value), forecast, times, band, risk))
    title = "Standardised" if len(fit.encoder.columns) > 1 else groups.estimator_name(fit)
    return _draw(found, title or "", options, reason, ax)


def _draw(found: list[Curve], title: str, options: Options, reason: str, ax: Axes | None) -> Axes:
    """`reason` says why there are no numbers at risk, if there are none."""
    reason = reason or "there are too many curves" * (len(found) > MOST_NAMED)
    if options.at_risk and reason:
        raise DataError(f"There are no numbers at risk: {reason}.")
    # Under axes that no layout engine places, the table would run into whatever lies below.
    has_room = ax is None or ax.figure.figure.get_layout_engine() is not None
    at_risk = has_room and not reason if options.at_risk is None else options.at_risk
    return curves.draw(found, title, at_risk, ax)


def _seen(fit: Estimates, source: FittedData) -> tuple[Outcomes | None, str]:
    """The fitted rows, if it is known who is at risk at each time; or else why not."""
    if outcomes.obstacle(fit.encoder.parsed.response):
        return None, "this response does not say who is at risk"
    if source.rows is None:
        return None, "the rows were not saved with this fit; save it with rows=True"
    seen = outcomes.of_fit(fit, source, None, None, "This")[1]
    if seen.bracketed:
        return None, "within an interval, it is not known who is still event-free"
    return seen, ""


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
