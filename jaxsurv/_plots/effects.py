"""Effects: curves, and the error law of a linear regression."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxsurv._formulas.encoder import FormulaTerm
from jaxsurv._plots import style, survival
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import effects, regression
from jaxsurv._results.subjects import warn
from jaxsurv._text import label, percent

_MOST_COLUMNS = 3
_NO_RUG = "The rug needs the rows, which were not saved. Save with rows=True, or pass rug=False."


def overview(
    fit: Estimates, source: FittedData, level: float, rug: bool, axes: object
) -> np.ndarray:
    """The baseline, then each curve."""
    terms, each = effects.curved_terms(fit), fit.apart
    panels = _panels(len(each) + fit.is_regression + len(terms), axes)
    options = survival.PlotOptions(level=level, at_risk=None if len(panels) == 1 else False)
    if rug and source.rows is None:
        warn(_NO_RUG)
    for curve, ax in zip(each, panels, strict=False):
        survival.plot_rows(curve, source, None, options, ax)
        if rug and source.rows is not None:
            style.rug(ax, source.rows.times[source.rows.times > fit.design.start])
    if fit.is_regression:
        plot_error_law(fit, level, panels[1])
    for term, ax in zip(terms, panels[len(each) :], strict=False):
        plot_effect(fit, source, term, level, False, rug and source.has_rows, None, ax)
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
    size = (6.4, 4.6) if count == 1 else (4.5 * columns, 3.6 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], dtype=object)


def plot_effect(
    fit: Estimates,
    source: FittedData,
    term: FormulaTerm,
    level: float,
    simultaneous: bool,
    rug: bool,
    reference: float | None,
    ax: Axes | None,
) -> Axes:
    curve = effects.effect(fit, term, None, level, simultaneous, reference)
    ratio = fit.fitted._wording.ratio if "ratio_lower" in curve else None
    columns = [ratio, "ratio_lower", "ratio_upper"] if ratio else ["estimate", "lower", "upper"]
    estimate, lower, upper = curve[columns].to_numpy().T
    ax, parts = style.axes(ax), [term.name] * (len(term.covariates) == 2 and term.kind == "smooth")
    ax.axhline(1 if ratio else 0, color="0.6", linewidth=0.7)
    if term.kind != "linear":
        parts.append(f"{effects.edf(fit, term):.1f} df")
    if np.isfinite(curve["se"]).all():
        ax.fill_between(
            curve["value"], lower, upper, color=style.COLOURS[0], alpha=0.18, linewidth=0
        )
        parts.append(f"{percent(level)} {'simultaneous' if simultaneous else 'pointwise'} band")
    elif fit.errors is not None:
        parts.append("not identified: no finite band")
    ax.plot(curve["value"], estimate, **style.line(0))
    if ratio:
        style.ratio_axis(ax, "y")
    if rug and source.rows is None:
        warn(_NO_RUG)
    elif rug and source.rows is not None:
        style.rug(ax, effects.variable(fit, term, source.rows))
    name = (
        _index_name(fit, term)
        if term.kind == "index"
        else term.labels[0].removeprefix(f"{term.part}~")
    )
    scale = ratio.replace("_", " ") if ratio else scale_name(fit, term)
    if term.kind == "varying":
        variable = name.removeprefix("varying(").replace(")[", "[").removesuffix(")")
        name, scale = style.time_name(fit.encoder.parsed.response), f"{scale} of {variable}"
    scale += "" if reference is None else f" against {name} = {label(reference)}"
    style.label_axes(ax, name, scale, "; ".join(parts))
    return ax


def scale_name(fit: Estimates, term: FormulaTerm) -> str:
    if wording := fit.wording(term.part):
        return wording.effect or "effect"
    link = next(each.link for each in fit.fitted.further if each.name == term.part)
    return f"effect on {term.part if link == 'identity' else f'{link}({term.part})'}"


def _index_name(fit: Estimates, term: FormulaTerm) -> str:
    pairs = zip(fit.params[term.key]["direction"], term.labels, strict=True)
    name = " ".join(
        f"{'-' if b < 0 else '+'} {abs(b):.2g} {x.partition('index[')[2][:-1]}" for b, x in pairs
    )
    return f"index: {name.removeprefix('+ ')}" if len(name) < 48 else "index"


def plot_error_law(fit: Estimates, level: float, ax: Axes) -> Axes:
    law, ax = regression.error_distribution(fit, None, level), style.axes(ax)
    band = law["error"], law["lower"], law["upper"]
    ax.fill_between(*band, color=style.COLOURS[0], alpha=0.18, linewidth=0)
    entries: dict[style.Name, Artist] = {
        "smooth": ax.plot(law["error"], law["estimate"], **style.line(0))[0],
        "step": ax.plot(law["error"], law["step"], drawstyle="steps-post", **style.line(1))[0],
    }
    name = "error in log time" if fit.family == "aft" else "error"
    style.label_axes(ax, name, "distribution function", f"{percent(level)} pointwise band")
    style.legend(ax, entries)
    return ax
