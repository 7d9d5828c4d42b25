"""Plots of a study's estimates and coverage."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsurv._text import AS_TYPED

_MOST_COLUMNS = 4
_SIDEWAYS: dict[str, Any] = (
    {"orientation": "horizontal"} if matplotlib.__version_info__ >= (3, 10) else {"vert": False}
)


class Cell(NamedTuple):
    """One parameter in one scenario."""

    scenario: str
    parameter: str
    estimates: np.ndarray
    summary: dict[str, Any]


def draw(cells: Sequence[Cell], kinds: Sequence[str], level: float) -> Figure:
    """A panel for each kind and parameter, with the scenarios down the side."""
    scenarios = list(dict.fromkeys(cell.scenario for cell in cells))
    parameters = list(dict.fromkeys(cell.parameter for cell in cells))
    columns = min(len(parameters), _MOST_COLUMNS)
    rows = -(-len(parameters) // columns) * len(kinds)
    margin = 0.08 * max(map(len, scenarios))
    size = (1 + margin + 3.4 * columns, rows * (1.3 + 0.38 * len(scenarios)) + 0.4)
    figure = plt.figure(figsize=size, layout="constrained")
    legend: dict[str, Artist] = {}
    for j, parameter in enumerate(parameters):
        panel = [(scenarios.index(c.scenario), c) for c in cells if c.parameter == parameter]
        for k, kind in enumerate(kinds):
            row, column = j // columns * len(kinds) + k, j % columns
            axis = figure.add_subplot(rows, columns, row * columns + column + 1)
            if kind == "estimates":
                _draw_estimates(axis, panel)
            else:
                _draw_coverage(axis, panel, level)
            if k == 0:
                axis.set_title(parameter, **AS_TYPED)
            labels = scenarios if column == 0 else [""] * len(scenarios)
            axis.set_yticks(range(len(scenarios)), labels, **AS_TYPED)
            axis.set_ylim(len(scenarios) - 0.4, -0.6)
            axis.locator_params(axis="x", nbins=5)
            legend |= dict(zip(*axis.get_legend_handles_labels()[::-1], strict=True))
    if legend:
        box = figure.legend(  # type: ignore[call-overload]
            list(legend.values()),
            list(legend),
            loc="outside lower center",
            ncols=2 * columns,
            frameon=False,
            fontsize="small",
        )
        plt.setp(box.get_texts(), **AS_TYPED)
    return figure


def _draw_estimates(axis: Axes, panel: Sequence[tuple[int, Cell]]) -> None:
    for y, cell in panel:
        if len(cell.estimates):
            axis.boxplot(
                cell.estimates,
                positions=[y],
                widths=0.5,
                manage_ticks=False,
                medianprops={"color": "black"},
                flierprops={"markersize": 2, "alpha": 0.4},
                **_SIDEWAYS,
            )
            axis.plot(cell.summary["mean"], y, "o", color="C0", ms=4, zorder=4, label="mean")
        if np.isfinite(truth := cell.summary["truth"]):
            axis.vlines(truth, y - 0.42, y + 0.42, color="C3", zorder=3, label="truth")
        if failed := cell.summary["failed"]:
            note = axis.text(0.99, y - 0.12, f"{failed:,} failed", fontsize="x-small", **AS_TYPED)
            note.set(ha="right", va="bottom", transform=axis.get_yaxis_transform())
    axis.set_xlabel("estimate", **AS_TYPED)


def _draw_coverage(axis: Axes, panel: Sequence[tuple[int, Cell]], level: float) -> None:
    y, share, error = np.transpose(
        [(y, cell.summary["coverage"], cell.summary["coverage_mcse"]) for y, cell in panel]
    )
    axis.axvline(level, color="grey", lw=1, ls="--", label="nominal")
    axis.errorbar(share, y, xerr=1.96 * error, fmt="s", ms=4, label="95% Monte Carlo interval")
    axis.set_xlabel("coverage", **AS_TYPED)
