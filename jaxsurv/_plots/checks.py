"""A fit beside nonparametric estimates: curves for groups, and calibration in groups of risk."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxsurv._plots import curves, style
from jaxsurv._plots.survival import time_grid
from jaxsurv._results.checks.calibration import Calibration
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import outcomes, steps
from jaxsurv._results.predictions.outcomes import Outcomes
from jaxsurv._text import label, percent


def plot_check(
    fit: Estimates, source: FittedData, by: str | None, given: object, ax: Axes | None
) -> Axes:
    source.need_rows("This plot").need_intervals("The nonparametric curve")
    everyone, seen = outcomes.of_fit(fit, source, None, None, "The nonparametric curve")
    groups = {None: np.arange(len(everyone))} if by is None else everyone.groups(by)
    ax, forecasts, spoiling = style.axes(ax), [], []
    entries: dict[style.Name, Artist] = {}
    for number, (value, members) in enumerate(groups.items()):
        # Each group's curves run over its own follow-up.
        own, look = seen.take(members), style.line(number)
        subjects = everyone.take(members).merged()
        first = max(own.entry.min(), subjects.spans(fit).start.max())
        name = f"{by} = {label(value)}" + " at first" * everyone.moves(fit, by) if by else ""
        collapses = own.collapses(source, name and f" for {name}")
        collapses += outcomes.fitted_collapses(fit, source, subjects.strata)
        clear = outcomes.after_early(collapses, first, own)
        start = clear if given is None and clear > 0 else given
        forecast = steps.forecast(fit, source, subjects, start, None)
        spoiling += [x for x in outcomes.spoiling(collapses, forecast.start) if x.time <= own.last]
        times = time_grid(fit, forecast.start, own.last)
        mean = forecast.mean_over_subjects(times).value
        (line,) = ax.plot(times, mean, drawstyle=curves.drawstyle(fit), linewidth=1.8, **look)
        free = _nonparametric(source, own, forecast.start, times)
        ax.plot(*free, drawstyle="steps-post", linewidth=0.9, alpha=0.75, color=look["color"])
        if by is not None:
            moved = given is None and clear > first
            entries[name + f", from {clear:.6g}" * bool(moved)] = line
        forecasts.append(forecast)
    outcomes.warn_of_collapses(spoiling)
    entries["fitted, averaged over the rows"] = Line2D([], [], color="0.2", linewidth=1.8)
    entries["nonparametric"] = Line2D([], [], color="0.2", linewidth=0.9, alpha=0.75)
    return curves.finish(ax, forecasts, entries, "")


def _nonparametric(
    source: FittedData, seen: Outcomes, start: float, span: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turnbull's estimate for some rows, where they are observed."""
    times = np.unique(np.concatenate([seen.left, seen.right, [start]]))
    times = times[(times >= max(start, span[0])) & np.isfinite(times)]
    return times, seen.survival(source, times, start, None).estimate


def plot_calibration(
    fit: Estimates, found: Calibration, level: float | None, ax: Axes | None
) -> Axes:
    table, ax, colour = (
        found.table.dropna(subset="estimate"),
        style.axes(ax, (4.8, 4.6)),
        style.COLOURS[0],
    )
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=colour, linewidth=1.2)
    ax.plot(table["predicted"], table["estimate"], "o", color=colour, markersize=5)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8, zorder=0)
    top = min(1.08 * np.nanmax(table[["predicted", "estimate", "upper"]]), 1)
    ax.set(xlim=(-0.02 * top, 1.02 * top), ylim=(-0.02 * top, 1.02 * top))
    when = f"by {style.time_name(fit.encoder.parsed.response)} = {found.time:.4g}"
    when += f", from {found.start:.6g}" * bool(found.start > 0)
    title = f"{len(table)} groups of risk" + (f"; {percent(level)} intervals" if level else "")
    style.label_axes(ax, f"predicted risk {when}", f"observed risk ({found.estimator})", title)
    return ax
