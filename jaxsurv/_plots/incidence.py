"""Cumulative incidence curves: a colour for each cause, and a dash for each row or group."""

from matplotlib.axes import Axes

from jaxsurv._errors import DataError
from jaxsurv._plots import curves, style, survival
from jaxsurv._results.predictions import incidence
from jaxsurv._results.predictions.forecast import Forecast
from jaxsurv._text import percent

_DASHES = ("-", "--", ":", "-.")


def plot(forecasts: dict[str, Forecast], ax: Axes | None) -> Axes:
    """Each forecast's mean over its subjects, under its name."""
    if len(forecasts) > len(_DASHES):
        raise DataError(
            f"There are {len(forecasts):,} rows or groups, too many for a curve for each cause. "
            f"Choose up to {len(_DASHES)}."
        )
    # An average is made to start at the latest first entry, which is no choice of the user's.
    entry = max(x.subjects.spans(x.fit).start.max() for x in forecasts.values())
    is_given = any(x.is_given and x.start != entry for x in forecasts.values())
    forecasts = survival.past_collapses(forecasts, is_given=is_given)
    ax, entries = style.axes(ax, curves.size(1, False)), {}
    for (name, forecast), dash in zip(forecasts.items(), _DASHES, strict=False):
        fit, subjects = forecast.fit, forecast.subjects
        start, last = forecast.starts(subjects).max(), subjects.spans(fit).last.min()
        times = survival.time_grid(fit, start, last)
        bands = zip(
            incidence.names(forecast), *incidence.standardized(forecast, times), strict=True
        )
        for number, (cause, estimate, lower, upper) in enumerate(bands):
            values = curves.PlottedValues(times, estimate, times, lower, upper)
            line = curves.draw_values(ax, fit, values, style.line(number) | {"linestyle": dash})
            entries[", ".join(filter(None, [f"cause {cause}", name]))] = line
    banded = forecast.evaluator.kind != "none"
    given = curves.condition(list(forecasts.values()), "no event by")
    time = style.time_name(fit.encoder.parsed.response)
    title = f"{percent(forecast.level)} pointwise band" * banded
    style.label_axes(ax, time, f"cumulative incidence{given}", title)
    ax.set_ylim(bottom=0)
    style.legend(ax, dict(entries.items()))
    return ax
