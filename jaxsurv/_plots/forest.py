"""The forest plot: a row for each coefficient and each reference level, beside its numbers."""

from collections.abc import Iterator

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes

from jaxsurv._formulas.encoder import Encoder
from jaxsurv._plots import effects, style
from jaxsurv._results import coefficients
from jaxsurv._results.estimates import Estimates
from jaxsurv._text import AS_TYPED, listing, number, p_value, percent

_TERM_GAP = 0.4  # in rows
_DIGIT = 0.53  # the width of a small digit, in font sizes
_MOST_DECIMALS = 4


def plot_forest(fit: Estimates, level: float, part: str | None, ax: Axes | None) -> Axes:
    """A part's linear terms; by default the main predictor's or, if it has none, every part's."""
    parts = fit.encoder.parts
    if part is not None and str(part) not in parts:
        raise ValueError(f"The formula has no part {part!r}. It has {listing(parts) or 'none'}.")
    encoders = [fit.encoder] if fit.encoder.coef_names else list(parts.values())
    encoders = encoders if part is None else [parts[str(part)]]
    terms = [term for encoder in encoders for term in _terms(encoder)]
    if not terms:
        raise ValueError("The formula has no linear term to draw. Use plot() for its curves.")
    labels, names = zip(*(row for term in terms for row in term), strict=True)
    gaps = np.repeat(np.arange(len(terms)), list(map(len, terms))) * _TERM_GAP
    heights = np.arange(len(names)) + gaps
    table = coefficients.table(fit, level).reindex(names)
    has_ratios = "ratio_lower" in table and table[fit.fitted._wording.ratio].count() == len(
        table.dropna(subset="estimate")
    )
    ratio = fit.fitted._wording.ratio if has_ratios else None
    columns = [ratio, "ratio_lower", "ratio_upper"] if ratio else ["estimate", "lower", "upper"]
    values, null, colour = table[columns].to_numpy(), 1.0 if ratio else 0.0, style.COLOURS[0]
    reference = np.array([name is None for name in names])
    shown = ~reference & ~np.isinf(table["se"].to_numpy())
    ax = style.axes(ax, (7.6, min(1.3 + 0.27 * (heights[-1] + 1), 100)))
    ax.axvline(null, color="0.6", linewidth=0.7)
    ax.hlines(heights[shown], *values[shown, 1:].T, color=colour)
    ax.plot(values[shown, 0], heights[shown], "s", color=colour, markersize=5)
    ax.plot(np.full(reference.sum(), null), heights[reference], "s", color=colour, ms=5, mfc="w")
    if ratio:
        style.ratio_axis(ax, "x")
    else:
        ax.ticklabel_format(axis="x", scilimits=(-2, 5))
    ax.set_yticks(heights, list(map(style.short, labels)), **AS_TYPED)
    ax.set_ylim(heights[-1] + 0.7, -0.7)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    scales = {effects.scale_name(fit, t) for x in encoders for t in x.terms if t.kind == "linear"}
    name = scales.pop() if len(scales) == 1 else "coefficient"
    style.label_axes(ax, ratio.replace("_", " ") if ratio else name, "")

    texts = iter(_numbers(values[shown]))
    cells = [["estimate", f"{percent(level)} interval", "p"]]
    for is_reference, known, p in zip(reference, shown, table["p"], strict=True):
        other = [
            "reference" if is_reference else "unknown",
            "" if is_reference else "not identified",
            "",
        ]
        cells.append([*next(texts), p_value(p)] if known else other)
    _write_columns(ax, [row[: 1 if fit.errors is None else 3] for row in cells], [-1.2, *heights])
    return ax


def _terms(encoder: Encoder) -> Iterator[list[tuple[str, str | None]]]:
    """For each linear term, plain labels with their coefficients' names; None for a reference."""
    lead = "" if encoder.part is None else f"{encoder.part}: "
    for factors, products in zip(encoder.parsed.linear, encoder._products, strict=True):
        rows: list[tuple[str, str | None]] = []
        levels = encoder.levels.get(factors[0].name, ())
        if len(factors) == 1 and len(products) == len(levels) - 1:
            rows.append((f"{lead}{factors[0].node.name} = {levels[0]}", None))
        for name, parts in products:
            words = (
                f.node.name + ("" if code is None else f" = {encoder.levels[f.name][code]}")
                for f, code in parts
            )
            rows.append((lead + " \N{MULTIPLICATION SIGN} ".join(words), encoder.prefix + name))
        yield rows


def _numbers(values: np.ndarray) -> list[list[str]]:
    """Estimates and intervals, all to the decimals that the narrowest interval needs."""
    widths = np.where(np.isnan(values[:, 1]), abs(values[:, 0]), values[:, 2] - values[:, 1])
    decimals = max(1 - int(np.floor(np.log10(widths[widths > 0].min(initial=1) * 3))), 2)
    fixed = decimals <= _MOST_DECIMALS and np.nanmax(abs(values), initial=0) < 1e5
    texts = [[f"{x:z.{decimals}f}" if fixed else number(x, 3) for x in row] for row in values]
    # A minus sign is nearer to a digit's width than a hyphen is, and a figure space has just that.
    texts = [[x.replace("-", "\N{MINUS SIGN}") for x in row] for row in texts]
    size = max((len(row[2]) for row in texts), default=0)
    return [[x, f"{low} to {high.rjust(size, chr(0x2007))}"] for x, low, high in texts]


def _write_columns(ax: Axes, cells: list[list[str]], heights: list[float]) -> None:
    sizes = [max(map(len, column)) + 2 for column in zip(*cells, strict=True)]
    edges = np.cumsum(sizes) * _DIGIT * rcParams["font.size"]
    for row, height in zip(cells, heights, strict=True):
        for text, edge in zip(row, edges, strict=True):
            style.note(ax, text, (1, height), (edge, 0), ax.get_yaxis_transform(), "right")
