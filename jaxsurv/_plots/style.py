"""One look for every plot, in which users' names stay text."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsurv._formulas.parsing import Response
from jaxsurv._text import printable

# Okabe and Ito's colours. A line's dashes differ too, so that it can be told apart in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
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


def line(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def short(text: object) -> str:
    shown = printable(text)
    return shown if len(shown) <= _LONGEST else shown[: _LONGEST - 3] + "..."


def label_axes(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(short(x), parse_math=False)
    ax.set_ylabel(short(y), parse_math=False)
    if title:
        ax.set_title(printable(title), parse_math=False, loc="left", fontsize="medium")


def legend(ax: Axes, entries: Mapping[str, Any], **options: Any) -> None:
    if not entries:
        return
    # Matplotlib would skip a label that starts with an underscore, so they are set afterwards.
    box = ax.legend(
        entries.values(), ["x"] * len(entries), frameon=False, fontsize="small", **options
    )
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=short(name), parse_math=False)


def rug(ax: Axes, values: np.ndarray) -> None:
    """Ticks at the values or, of very many, at evenly spaced ranks."""
    values = np.sort(values[np.isfinite(values)])
    values = np.unique(values[np.linspace(0, len(values) - 1, _RUG).round().astype(int)])
    place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "label": "_rug"}
    ax.vlines(values, 0, 0.025, color="black", alpha=0.35, linewidth=0.6, **place)


def time_name(response: Response | None) -> str:
    if response is None:
        return "time"
    name = response.parts["time"].name if "time" in response.parts else "time"
    origin = response.parts.get("origin")
    return name if origin is None else f"time since {origin.name}"
