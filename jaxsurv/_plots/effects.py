"""Effects: curves, the forest plot, and the error law of a linear regression."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxsurv._formulas.encoder import FormulaTerm
from jaxsurv._plots import style, survival
from jaxsurv._results import coefficients, effects, regression
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.subjects import warn
from jaxsurv._text import number, percent

_MOST_COLUMNS = 3
_NO_RUG = "The rug needs the rows, which were not saved. Save with rows=True, or pass rug=False."


def overview(
    fit: Estimates, source: FittedData, level: float, rug: bool, axes: object
) -> np.ndarray:
    """The baseline, then each curve."""
    terms = effects.curved_terms(fit)
    panels = _panels(1 + fit.is_regression + len(terms), axes)
    survival.plot_rows(fit, source, None, None, level, panels[0])
    if rug and source.rows is None:
        warn(_NO_RUG)
    elif rug and source.rows is not None:
        times = source.rows.times
        style.rug(panels[0], times[times > fit.design.start])
    if fit.is_regression:
        plot_error_law(fit, level, panels[1])
    for term, ax in zip(terms, panels[1:], strict=False):
        plot_effect(fit, source, term, level, False, rug and source.has_rows, ax)
    return panels


def _panels(count: int, axes: object) -> np.ndarray:
    if axes is not None:
        given = np.ravel(np.asarray(axes, dtype=object))
        if len(given) < count:
            raise ValueError(f"This fit has {count} panels, but {len(given)} axes were given.")
        return given[:count]
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, _MOST_COLUMNS)
    rows = -(-count // columns)
    size = style.SIZE if count == 1 else (4.5 * columns, 3.6 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], dtype=object)


def plot_effect(
    fit: Estimates,
    source: FittedData,
    term: FormulaTerm,
    level: float,
    simultaneous: bool,
    rug: bool,
    ax: Axes | None,
) -> Axes:
    curve = effects.effect(fit, term, None, level, simultaneous)
    ax, parts = style.axes(ax), []
    ax.axhline(0, color="0.6", linewidth=0.7)
    if term.kind != "linear":
        parts.append(f"{effects.edf(fit, term):.1f} df")
    if np.isfinite(curve["se"]).all():
        ends = curve["value"], curve["lower"], curve["upper"]
        ax.fill_between(*ends, color=style.COLOURS[0], alpha=0.18, linewidth=0)
        parts.append(f"{percent(level)} {'simultaneous' if simultaneous else 'pointwise'} band")
    elif fit.errors is not None:
        parts.append("not identified: no finite band")
    ax.plot(curve["value"], curve["estimate"], **style.line(0))
    if rug and source.rows is None:
        warn(_NO_RUG)
    elif rug and source.rows is not None:
        style.rug(ax, effects.variable(fit, term, source.rows.covariates))
    name = (
        _index_name(fit, term)
        if term.kind == "index"
        else term.labels[0].removeprefix(f"{term.part}~")
    )
    style.label_axes(ax, name, _scale(fit, term), "; ".join(parts))
    return ax


def _scale(fit: Estimates, term: FormulaTerm) -> str:
    if term.part is None:
        return fit.fitted._wording.effect or "effect"
    link = next(each.link for each in fit.fitted.further if each.name == term.part)
    return f"effect on {term.part if link == 'identity' else f'{link}({term.part})'}"


def _index_name(fit: Estimates, term: FormulaTerm) -> str:
    pairs = zip(fit.params[term.key]["direction"], term.labels, strict=True)
    name = " ".join(
        f"{'-' if b < 0 else '+'} {abs(b):.2g} {x.partition('index[')[2][:-1]}" for b, x in pairs
    )
    return f"index: {name.removeprefix('+ ')}" if len(name) < 48 else "index"


def plot_forest(fit: Estimates, level: float, ax: Axes | None) -> Axes:
    names = fit.encoder.coef_names if fit.encoder.coef_names else fit.linear_names
    table = coefficients.table(fit, level).loc[list(names)]
    if table.empty:
        raise ValueError("The formula has no linear term to draw. Use plot() for its curves.")
    ratio = fit.fitted._wording.ratio if fit.encoder.coef_names else None
    columns = [ratio, "ratio_lower", "ratio_upper"] if ratio else ["estimate", "lower", "upper"]
    values, heights = table[columns].to_numpy(), np.arange(len(table))
    shown = ~np.isinf(table["se"].to_numpy())
    ax = style.axes(ax, (7.0, min(1.2 + 0.35 * len(table), 100)))
    ax.axvline(1 if ratio else 0, color="0.6", linewidth=0.7)
    ax.hlines(heights[shown], *values[shown, 1:].T, color=style.COLOURS[0])
    ax.plot(values[shown, 0], heights[shown], "s", color=style.COLOURS[0], markersize=5)
    for height, (estimate, lower, upper), known in zip(heights, values, shown, strict=True):
        text = number(estimate, 3)
        text += "" if np.isnan(lower) else f" ({number(lower, 3)}, {number(upper, 3)})"
        place: dict[str, Any] = {
            "xycoords": ax.get_yaxis_transform(),
            "va": "center",
            "fontsize": "small",
        }
        ax.annotate(text if known else "not identified", (1.02, height), **place)
    if ratio:
        _ratio_axis(ax)
    ax.set_yticks(heights, [style.short(name) for name in table.index], parse_math=False)
    ax.set_ylim(len(table) - 0.4, -0.6)
    name = ratio.replace("_", " ") if ratio else fit.fitted._wording.effect or "coefficient"
    style.label_axes(ax, name + f" ({percent(level)} interval)" * (fit.errors is not None), "term")
    return ax


def _ratio_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 5:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6))
    elif high / low < 300:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def plot_error_law(fit: Estimates, level: float, ax: Axes) -> Axes:
    law, ax = regression.error_distribution(fit, None, level), style.axes(ax)
    band = law["error"], law["lower"], law["upper"]
    ax.fill_between(*band, color=style.COLOURS[0], alpha=0.18, linewidth=0)
    entries = {
        "smooth": ax.plot(law["error"], law["estimate"], **style.line(0))[0],
        "step": ax.plot(law["error"], law["step"], drawstyle="steps-post", **style.line(1))[0],
    }
    name = "error in log time" if fit.family == "aft" else "error"
    style.label_axes(ax, name, "distribution function", f"{percent(level)} pointwise band")
    style.legend(ax, entries)
    return ax
