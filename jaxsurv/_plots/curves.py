"""How survival curves are drawn: bands or labels, censoring marks, and numbers at risk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxsurv._plots import style
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.predictions import groups, steps
from jaxsurv._results.predictions.forecast import Forecast
from jaxsurv._results.predictions.outcomes import Outcomes
from jaxsurv._text import AS_TYPED, percent

MOST_BANDS = 3  # more would hide the curves
MOST_NAMED = 12
_MARKS = 100  # the places along the time axis at which a censoring mark may stand
_LINE = 1.35  # the height of a line of text, in font sizes
_LABEL_GAP = 0.055  # in survival
_LONGEST_ROW_NAME = 22


class PlottedValues(NamedTuple):
    """A curve and its limits, as the predictions give them. A costly band has fewer times."""

    times: np.ndarray
    estimate: np.ndarray
    band_times: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class PlottedCurve(NamedTuple):
    """One curve.

    Attributes:
        name: Its lines in a legend.
        brief: Its name beside its numbers at risk.
        forecast: Of the subject, or of those averaged.
        seen: The fitted rows that it stands for, if their numbers at risk are known.
    """

    name: tuple[str, ...]
    brief: str
    forecast: Forecast
    values: PlottedValues
    seen: Outcomes | None


def draw(curves: Sequence[PlottedCurve], title: str, at_risk: bool, ax: Axes | None) -> Axes:
    forecast, count = curves[0].forecast, len(curves)
    labelled = MOST_BANDS < count <= MOST_NAMED
    ax = style.axes(ax, size(count, at_risk))
    entries: dict[style.Name, Artist] = {}
    for number, curve in enumerate(curves):
        line = draw_values(ax, forecast.fit, curve.values, style.line(number))
        entries |= {curve.name: line} if 1 < count <= MOST_BANDS else {}
    for number, curve in enumerate(curves[:MOST_NAMED]):
        colour = style.line(number)["color"]
        if groups.estimator_name(forecast.fit) and curve.seen is not None:
            entries |= _mark_censored(ax, curve, curve.seen, colour)
        if isinstance(curve.forecast, steps.StepForecast) and len(curve.forecast.subjects) == 1:
            entries |= _shade_undefined(ax, curve.forecast, curve.values.times, colour)
    if labelled:
        _label_ends(ax, curves)
    if at_risk:
        _numbers_at_risk(ax, curves)
    title = "; ".join(filter(None, [title, f"{count:,} curves" * (count > MOST_NAMED)]))
    return finish(ax, [curve.forecast for curve in curves], entries, title)


def size(count: int, at_risk: bool) -> tuple[float, float]:
    wide = 6.4 + 1.2 * (MOST_BANDS < count <= MOST_NAMED)
    return wide, style.SIZE[1] + at_risk * 0.17 * (count + 1)


def drawstyle(fit: Estimates) -> str:
    return "steps-post" if fit.baseline == "step" else "default"


def condition(forecasts: Sequence[Forecast], reaching: str) -> str:
    """What an axis's name adds, if the curves start later than time does."""
    starts = np.unique(np.concatenate([x.starts(x.subjects) for x in forecasts]))
    if len(starts) > 1:
        own = "start" if any(x.is_given for x in forecasts) else "first entry"
        return f", given each group's {own}"
    origin = -np.inf if forecasts[0].fit.family == "linear" else 0
    return f", given {reaching} {starts[0]:.6g}" if starts[0] > origin else ""


def finish(
    ax: Axes, forecasts: Sequence[Forecast], entries: dict[style.Name, Artist], title: str
) -> Axes:
    forecast, fit, parts = forecasts[0], forecasts[0].fit, [title]
    if forecast.evaluator.kind != "none":
        method = fit.fitted._band_method if fit.baseline == "step" else "pointwise"
        parts.append(f"{percent(forecast.level)} {method} band")
    name = "survival" + " free of every cause" * bool(fit.encoder.causes)
    name = f"survival on {chosen}" if (chosen := getattr(fit.fitted, "chosen", None)) else name
    name += condition(forecasts, "survival to")
    time = style.time_name(fit.encoder.parsed.response)
    style.label_axes(ax, time, name, "; ".join(filter(None, parts)))
    ax.set_ylim(-0.04, 1.03)
    style.legend(ax, entries)
    return ax


def draw_values(ax: Axes, fit: Estimates, values: PlottedValues, look: style.Look) -> Line2D:
    if not np.isnan(values.lower).all():
        shade = {"color": look["color"], "alpha": 0.15, "linewidth": 0}
        shade["step"] = "post" if fit.baseline == "step" else None
        ax.fill_between(values.band_times, values.lower, values.upper, **shade)
    return ax.plot(values.times, values.estimate, drawstyle=drawstyle(fit), **look)[0]


def _mark_censored(
    ax: Axes, curve: PlottedCurve, seen: Outcomes, colour: str
) -> dict[style.Name, Artist]:
    grid = curve.values.times
    times = seen.left[(seen.right == np.inf) & (seen.left > np.maximum(seen.entry, grid[0]))]
    places = np.floor(_MARKS * (times - grid[0]) / np.ptp(grid))
    times = times[np.unique(places, return_index=True)[1]]
    heights = curve.values.estimate[grid.searchsorted(times, side="right") - 1]
    ax.scatter(times, heights, s=28, marker="|", color=colour, linewidths=0.8, label="_censored")
    key = Line2D([], [], color="0.2", marker="|", linestyle="", markeredgewidth=0.8)
    return {"censored": key} if times.size else {}


def _shade_undefined(
    ax: Axes, forecast: steps.StepForecast, times: np.ndarray, colour: str
) -> dict[style.Name, Artist]:
    """A hatched box over each interval in which the curve may fall in any way."""
    # The grid may cut an interval in several; the support's own ends do not.
    support = forecast.fit.fitted.support()
    own = np.isin(support.stratum, forecast.subjects.stays.stratum)
    ends = np.unique(np.clip([*support.left[own], *support.right[own]], times[0], times[-1]))
    if len(ends) < 2:
        return {}
    lower, upper = forecast.envelope((ends[1:] + ends[:-1]) / 2)[:, 0]
    where = upper - lower > 1e-9
    sides = (upper - lower)[where], np.diff(ends)[where], lower[where]
    ax.bar(ends[:-1][where], *sides, align="edge", ec=colour, fc="none", hatch="//////", lw=0.5)
    key = Patch(edgecolor="0.2", facecolor="none", hatch="//////", linewidth=0.5)
    return {"undefined within": key} if where.any() else {}


def _label_ends(ax: Axes, curves: Sequence[PlottedCurve]) -> None:
    """Names in the right margin, beside samples of their lines, as near the ends as may be."""
    from scipy.optimize import isotonic_regression

    ends = np.array([curve.values.estimate[-1] for curve in curves])
    order = np.lexsort(([curve.values.times[-1] for curve in curves], ends))
    tall = _LABEL_GAP * np.array([len(curves[k].name) for k in order])
    stacked = np.cumsum(tall) - tall / 2 - tall[0] / 2
    shifts = np.clip(isotonic_regression(ends[order] - stacked).x, 0, max(1 - stacked[-1], 0))
    for number, height in zip(order, shifts + stacked, strict=True):
        look = style.line(number)
        ax.annotate(
            style.lines(curves[number].name),
            (1, height),
            (26, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            arrowprops={"arrowstyle": "-", "relpos": (0, 0.5), "linewidth": 1.5, **look},
            annotation_clip=False,
            va="center",
            fontsize="small",
            **AS_TYPED,
        )


def _numbers_at_risk(ax: Axes, curves: Sequence[PlottedCurve]) -> None:
    """Under the axis, at its ticks. They are part of the axes, so they follow it in any layout."""
    first = min(curve.values.times[0] for curve in curves)
    last = max(curve.values.times[-1] for curve in curves)
    ticks = np.array([time for time in ax.get_xticks() if first <= time <= last])
    ax.set_xticks(ticks)
    font = rcParams["font.size"]

    def write(text: str, time: float | None, line: int, colour: str) -> None:
        style.note(
            ax,
            text,
            (0 if time is None else time, 0),
            (-font * (time is None), -font * (4.4 + 0.83 * _LINE * line)),
            ax.transAxes if time is None else ax.get_xaxis_transform(),
            "right" if time is None else "center",
            colour,
        )

    weights = np.concatenate([curve.seen.weights for curve in curves if curve.seen is not None])
    heading, decimals = "At risk", 0
    if (weights % 1).any():
        fit = curves[0].forecast.fit
        scaled = fit.design.clusters is not None and fit.encoder.parsed.frailty is None
        heading = "Scaled weight at risk" if scaled else "Weight at risk"
        decimals = max(2 - int(np.floor(np.log10(weights.sum() / len(curves)))), 0)
    write(heading, None, 0, "black")
    for number, curve in enumerate(curves):
        assert curve.seen is not None
        colour, name = style.line(number)["color"], style.short(curve.brief, _LONGEST_ROW_NAME)
        line = number + (len(curves) > 1)
        if len(curves) > 1:
            write(name, None, line, colour)
        # Those who are there from the start are at risk just after it.
        opening = np.isin(ticks, [curve.seen.entry.min(), curve.values.times[0]])
        times = np.where(opening, np.nextafter(ticks, np.inf), ticks)
        for time, count in zip(ticks, curve.seen.at_risk(times), strict=True):
            write(f"{count:z.{decimals}f}", time, line, "black")
