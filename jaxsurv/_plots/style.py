"""One look for every plot, in which users' names stay text."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import Transform

from jaxsurv._formulas.parsing import LeftSide
from jaxsurv._text import AS_TYPED, printable

Look = dict[str, Any]  # keywords of Matplotlib
Name = str | tuple[str, ...]  # one line, or several

# Okabe and Ito's colours, then five more. Dashes differ too, to tell lines apart in grey.
COLOURS: tuple[str, ...] = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
COLOURS += ("#332288", "#999933", "#882255", "#44AA99", "#777777")
_DASHES = ("-", "--", "-.", (0, (1, 1)))
SIZE = (5.6, 4.0)
_LONGEST = 60
_RUG = 1000


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line(number: int) -> Look:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def short(text: object, longest: int = _LONGEST) -> str:
    shown = printable(text)
    return shown if len(shown) <= longest else shown[: longest - 3] + "..."


def lines(name: Name) -> str:
    return "\n".join(map(short, [name] if isinstance(name, str) else name))


def note(
    ax: Axes,
    text: str,
    place: tuple[float, float],
    offset: tuple[float, float],
    frame: Transform,
    side: str,
    colour: str = "black",
) -> None:
    """Small text, some points away from a place; it may lie outside the axes."""
    look: Look = {"ha": side, "va": "center", "color": colour, "fontsize": "small"}
    ax.annotate(
        text, place, offset, frame, "offset points", annotation_clip=False, **AS_TYPED, **look
    )


def ratio_axis(ax: Axes, side: str) -> None:
    """A logarithmic "x" or "y" axis, with plain numbers."""
    ax.set(**{f"{side}scale": "log"})
    axis = ax.xaxis if side == "x" else ax.yaxis
    low, high = ax.get_xlim() if side == "x" else ax.get_ylim()
    if high / low < 5:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high / low < 300:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def label_axes(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(short(x), **AS_TYPED)
    ax.set_ylabel(short(y), **AS_TYPED)
    if title:
        ax.set_title(printable(title), loc="left", fontsize="medium", **AS_TYPED)


def legend(ax: Axes, entries: Mapping[Name, Artist], **options: Any) -> None:
    if not entries:
        return
    # Matplotlib would skip a label that starts with an underscore, so they are set afterwards.
    box = ax.legend(
        entries.values(), ["x"] * len(entries), frameon=False, fontsize="small", **options
    )
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=lines(name), **AS_TYPED)


def rug(ax: Axes, values: np.ndarray) -> None:
    """Ticks at the values or, of very many, at evenly spaced ranks."""
    values = np.sort(values[np.isfinite(values)])
    values = np.unique(values[np.linspace(0, len(values) - 1, _RUG).round().astype(int)])
    place: Look = {"transform": ax.get_xaxis_transform(), "label": "_rug"}
    ax.vlines(values, 0, 0.025, color="black", alpha=0.35, linewidth=0.6, **place)


def time_name(response: LeftSide | None) -> str:
    if response is None:
        return "time"
    name = response.parts["time"].name if "time" in response.parts else "time"
    origin = response.parts.get("origin")
    return name if origin is None else f"time since {origin.name}"
