"""Cumulative incidence curves: a colour for each cause, and a dash for each row or group."""

import numpy as np
from matplotlib.axes import Axes

from jaxsurv._errors import DataError
from jaxsurv._plots import curves, style, survival
from jaxsurv._results import incidence
from jaxsurv._results.predictions import Forecast
from jaxsurv._text import percent

_DASHES = ("-", "--", ":", "-.")


def plot(forecasts: dict[str, Forecast], ax: Axes | None) -> Axes:
    """Each forecast's mean over its subjects, under its name."""
    if len(forecasts) > len(_DASHES):
        raise DataError(
            f"There are {len(forecasts):,} rows or groups, too many for a curve for each cause. "
            f"Choose up to {len(_DASHES)}."
        )
    ax, entries = style.axes(ax, curves.size(1, False)), {}
    for (name, forecast), dash in zip(forecasts.items(), _DASHES, strict=False):
        fit, subjects = forecast.fit, forecast.subjects
        start, last = forecast.starts(subjects).max(), subjects.spans(fit).last.min()
        times, step = survival.time_grid(fit, start, last), curves.drawstyle(fit)
        bands = zip(
            incidence.names(forecast), *incidence.standardized(forecast, times), strict=True
        )
        for number, (cause, estimate, lower, upper) in enumerate(bands):
            colour = style.line(number)["color"]
            if not np.isnan(lower).all():
                edge = "post" if fit.baseline == "step" else None
                ax.fill_between(times, lower, upper, step=edge, color=colour, alpha=0.15, lw=0)  # type: ignore[arg-type]
            line = ax.plot(times, estimate, color=colour, linestyle=dash, drawstyle=step)[0]
            entries[", ".join(filter(None, [f"cause {cause}", name]))] = line
    banded = forecast.evaluator.kind != "none"
    given = f", given no event by {start:.6g}" * forecast.conditional
    time = style.time_name(fit.encoder.parsed.response)
    title = f"{percent(forecast.level)} pointwise band" * banded
    style.label_axes(ax, time, f"cumulative incidence{given}", title)
    ax.set_ylim(bottom=0)
    style.legend(ax, dict(entries.items()))
    return ax
