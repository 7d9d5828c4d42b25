"""The data, drawn as intervals."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsurv._formulas.parsing import LeftSide, parse
from jaxsurv._formulas.sample import response_of
from jaxsurv._results.predictions.outcomes import Outcomes
from jaxsurv._results.subjects import Subjects, read_rows, read_weights
from jaxsurv._text import AS_TYPED, plural

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from jaxsurv._plots.style import Look, Name

MOST_LINES = 200


def plot_intervals(
    formula: str,
    table: object,
    *,
    by: str | None = None,
    weights: object = None,
    limit: int = MOST_LINES,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each row as the interval that holds its event, in order of time.

    A thin line is the time for which the subject is known to be event-free, from its entry. A bar
    brackets the event, a dot is an exact time, and an arrowhead ends a right-censored row.

    Args:
        formula: A response, such as "Interval(left, right)". Terms after a `~` are ignored.
        table: The data.
        by: A column whose groups are drawn apart.
        weights: Frequencies, as a column or an array. A row gets lines in proportion to its own.
        limit: The most rows to draw. Of more, evenly spaced ones are shown, and the axis says so.
        ax: Matplotlib axes to draw on; by default, new ones.

    Example:
        >>> import jaxsurv as js
        >>> mice = js.datasets.load("mice")
        >>> ax = js.plot_intervals("CurrentStatus(time, event)", mice, by="germ_free")
        >>> ax.get_xlabel()
        'time'
    """
    if not isinstance(formula, str):
        raise TypeError("The first argument is a response, such as 'Interval(left, right)'.")
    if not isinstance(limit, int | np.integer) or limit < 1:
        raise ValueError(f"limit must be a whole number, 1 or more, not {limit!r}.")
    rows = read_rows(table)
    whole = formula if "~" in "".join(formula.split("`")[::2]) else f"{formula} ~ 1"
    response = response_of(parse(whole, rows.names))
    everyone = Subjects(rows, {}, read_weights(rows, weights))
    everyone = everyone.take(np.flatnonzero(everyone.weights))
    origin = -np.inf if response.form == "CurrentStatus" else 0
    seen = Outcomes.read(response, everyone.table, everyone.weights, origin)
    return draw(seen, response, by, None if by is None else everyone.groups(by), limit, ax)


def draw(
    seen: Outcomes,
    response: LeftSide | None,
    by: str | None,
    groups: dict[object, np.ndarray] | None,
    limit: int,
    ax: "Axes | None",
) -> "Axes":
    """Each line stands for the same weight, so a count is drawn as that many rows would be."""
    from jaxsurv._plots import style

    start, total = _start(seen), seen.weights.sum()
    left = np.maximum(seen.left, start)
    middle = np.where(np.isinf(seen.right), left, (left + seen.right) / 2)
    unit = 1 if (seen.weights % 1 == 0).all() else total / limit
    lines = min(limit, round(total / unit))
    ax, drawn, ticks = style.axes(ax, (6.4, 5.2)), 0, []
    for number, members in enumerate(groups.values() if groups else [np.arange(len(left))]):
        order = members[np.lexsort((middle[members], np.isinf(seen.right[members])))]
        reached = np.cumsum(seen.weights[order])
        count, margin = max(round(reached[-1] / total * lines), 1), min(unit, reached[-1]) / 2
        chosen = order[reached.searchsorted(np.linspace(margin, reached[-1] - margin, count))]
        heights = 1 + drawn + number * max(lines // 40, 1) + np.arange(count)
        colour = style.line(number)["color"]
        _draw(ax, seen.take(chosen), heights, start, colour, np.clip(220 / lines, 0.6, 5))
        ticks.append(heights.mean())
        drawn += count
    ax.set_yticks(ticks if groups else [], list(map(style.short, groups or ())), **AS_TYPED)
    ax.invert_yaxis()
    share = f"{drawn:,} of {len(left):,} rows" if drawn < len(left) else f"{drawn:,} rows"
    if (seen.weights != 1).any():
        share = f"{plural(drawn, 'line')} for a total weight of {total:,.7g}"
    style.label_axes(ax, style.time_name(response), share if by is None else f"{by} ({share})")
    style.legend(ax, _key(seen), loc="lower left", bbox_to_anchor=(0, 1), ncols=4, columnspacing=1)
    return ax


def _start(seen: Outcomes) -> float:
    """Where left-censored rows begin: at 0, unless there are negative thresholds."""
    ends = np.concatenate([seen.left, seen.right])
    ends = ends[np.isfinite(ends)]
    return 0.0 if ends.min() >= 0 else float(ends.min() - 0.05 * np.ptp(ends))


def _draw(
    ax: "Axes", seen: Outcomes, heights: np.ndarray, start: float, colour: str, size: float
) -> None:
    entry, left, right = np.maximum(seen.entry, start), np.maximum(seen.left, start), seen.right
    exact, censored = left == right, np.isinf(right)
    ax.hlines(heights, entry, left, color="0.75", linewidth=min(size / 2, 0.8))
    ax.hlines(heights[~censored], left[~censored], right[~censored], color=colour, linewidth=size)
    ax.plot(left[exact], heights[exact], "o", color=colour, markersize=1.5 + size)
    ax.plot(left[censored], heights[censored], ">", color=colour, markersize=2 + size, mew=0)


def _key(seen: Outcomes) -> "dict[Name, Artist]":
    from matplotlib.lines import Line2D

    exact, censored = seen.left == seen.right, np.isinf(seen.right)
    entries: dict[str, tuple[bool | np.bool, Look]] = {
        "event-free": (True, {"color": "0.75", "linewidth": 1}),
        "event within": ((~exact & ~censored).any(), {"linewidth": 2.5}),
        "exact time": (exact.any(), {"marker": "o", "linestyle": ""}),
        "right-censored": (censored.any(), {"marker": ">", "linestyle": ""}),
    }
    common: Look = {"color": "0.2", "markersize": 4}
    return {name: Line2D([], [], **common | look) for name, (on, look) in entries.items() if on}
