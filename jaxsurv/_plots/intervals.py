"""The data, drawn as intervals."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Table
from jaxsurv._formulas.parsing import parse
from jaxsurv._formulas.response import Times, read_response
from jaxsurv._formulas.sample import response_of
from jaxsurv._results.subjects import Subjects

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from jaxsurv._plots.style import Look, Name


def plot_intervals(
    formula: str,
    table: object,
    *,
    by: str | None = None,
    limit: int = 200,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each row as the interval that holds its event, in order of time.

    A thin line is the time for which the subject is known to be event-free, from its entry. A bar
    brackets the event, a dot is an exact time, and an arrowhead ends a right-censored row.

    Args:
        formula: A response, such as "Interval(left, right)". Terms after a `~` are ignored.
        table: The data.
        by: A column whose groups are drawn apart.
        limit: The most rows to draw. Of more, evenly spaced ones are shown, and the axis says so.
        ax: Matplotlib axes to draw on; by default, new ones.

    Example:
        >>> import jaxsurv as js
        >>> mice = js.datasets.load("mice")
        >>> ax = js.plot_intervals("CurrentStatus(time, event)", mice, by="germ_free")
        >>> ax.get_xlabel()
        'time'
    """
    from jaxsurv._plots import style

    if not isinstance(formula, str):
        raise TypeError("The first argument is a response, such as 'Interval(left, right)'.")
    if not isinstance(limit, int | np.integer) or limit < 1:
        raise ValueError(f"limit must be a whole number, 1 or more, not {limit!r}.")
    table = Table.of(table)
    if table.size == 0:
        raise DataError("The table has no rows.")
    whole = formula if "~" in "".join(formula.split("`")[::2]) else f"{formula} ~ 1"
    response = response_of(parse(whole, table.names))
    times = read_response(response, table, start=-np.inf if response.form == "CurrentStatus" else 0)
    everyone = Subjects(table, {}, np.ones(table.size))
    groups = {None: np.arange(table.size)} if by is None else everyone.groups(by)
    start = _start(times)
    left = np.maximum(times.left, start)
    middle = np.where(np.isinf(times.right), left, (left + times.right) / 2)
    ax, drawn, ticks = style.axes(ax, (6.4, 5.2)), 0, {}
    for number, (value, members) in enumerate(groups.items()):
        order = members[np.lexsort((middle[members], np.isinf(times.right[members])))]
        count = max(round(len(order) * min(limit / table.size, 1)), 1)
        chosen = order[np.linspace(0, len(order) - 1, count).round().astype(int)]
        heights = 1 + drawn + number * max(min(limit, table.size) // 40, 1) + np.arange(count)
        colour = style.line(number)["color"]
        _draw(
            ax, times, chosen, heights, start, colour, np.clip(220 / min(limit, table.size), 0.6, 5)
        )
        ticks[style.short(value)], drawn = heights.mean(), drawn + count
    ticks = {} if by is None else ticks
    ax.set_yticks(list(ticks.values()), list(ticks), parse_math=False)
    ax.invert_yaxis()
    share = f"{drawn:,} of {table.size:,} rows" if drawn < table.size else f"{drawn:,} rows"
    style.label_axes(ax, style.time_name(response), share if by is None else f"{by} ({share})")
    style.legend(ax, _key(times), loc="lower left", bbox_to_anchor=(0, 1), ncols=4, columnspacing=1)
    return ax


def _start(times: Times) -> float:
    """Where left-censored rows begin: at 0, unless there are negative thresholds."""
    seen = np.concatenate([times.left, times.right])
    seen = seen[np.isfinite(seen)]
    return 0.0 if seen.min() >= 0 else float(seen.min() - 0.05 * np.ptp(seen))


def _draw(
    ax: "Axes",
    times: Times,
    chosen: np.ndarray,
    heights: np.ndarray,
    start: float,
    colour: str,
    size: float,
) -> None:
    left, right = np.maximum(times.left[chosen], start), times.right[chosen]
    entry = np.full(len(chosen), start) if times.entry is None else times.entry[chosen]
    exact, censored = left == right, np.isinf(right)
    ax.hlines(heights, entry, left, color="0.75", linewidth=min(size / 2, 0.8))
    ax.hlines(heights[~censored], left[~censored], right[~censored], color=colour, linewidth=size)
    ax.plot(left[exact], heights[exact], "o", color=colour, markersize=1.5 + size)
    ax.plot(left[censored], heights[censored], ">", color=colour, markersize=2 + size, mew=0)


def _key(times: Times) -> "dict[Name, Artist]":
    from matplotlib.lines import Line2D

    exact, censored = times.left == times.right, np.isinf(times.right)
    entries: dict[str, tuple[bool | np.bool, Look]] = {
        "event-free": (True, {"color": "0.75", "linewidth": 1}),
        "event within": ((~exact & ~censored).any(), {"linewidth": 2.5}),
        "exact time": (exact.any(), {"marker": "o", "linestyle": ""}),
        "right-censored": (censored.any(), {"marker": ">", "linestyle": ""}),
    }
    common: Look = {"color": "0.2", "markersize": 4}
    return {name: Line2D([], [], **common | look) for name, (on, look) in entries.items() if on}
