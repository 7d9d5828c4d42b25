"""The measurements as Markdown tables and a plot."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks.comparisons import Comparison
from benchmarks.measuring import Job, Measurement

Results = Mapping[Job, Measurement | str]  # a string says why there is no measurement


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"


def seconds(value: float) -> str:
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{_digits(value * scale)} {unit}"


def _size(value: float) -> str:
    return f"{value / 1e9:.2f} GB"


def _table(header: str, rows: Sequence[Sequence[str]]) -> str:
    names = header.split(", ")
    return "\n".join(f"| {' | '.join(row)} |" for row in (names, ["---"] * len(names), *rows))


def _pairs(comparisons: Sequence[Comparison], results: Results) -> list[tuple]:
    both = ((c, results[c.ours], results[c.theirs]) for c in comparisons)
    return [(c, a, b) for c, a, b in both if not isinstance(a, str) and not isinstance(b, str)]


def _gap(ours: Measurement, theirs: Measurement) -> float:
    return float(np.max(np.abs(np.subtract(ours.answer, theirs.answer))))


def disagreements(comparisons: Sequence[Comparison], results: Results) -> list[str]:
    return [
        f"{c.work}: {ours.answer}, but {c.against} gives {theirs.answer}"
        for c, ours, theirs in _pairs(comparisons, results)
        if c.tolerance is not None and not _gap(ours, theirs) <= c.tolerance
    ]


def speed(comparisons: Sequence[Comparison], results: Results) -> str:
    def row(c: Comparison) -> list[str]:
        ours, theirs = results[c.ours], results[c.theirs]
        if isinstance(ours, str) or isinstance(theirs, str):
            reason = ours if isinstance(ours, str) else str(theirs)
            return [c.work, "", c.against, reason, "", "", ""]
        own, other = getattr(ours, c.fields[0]), getattr(theirs, c.fields[1])
        gain, show = other / own, _size if "memory" in c.fields else seconds
        if c.target is not None and c.target < 0:
            ratio, met = f"{_digits(1 / gain)} times the cost", 1 / gain <= -c.target
        else:
            ratio, met = f"{_digits(gain)} times faster", gain >= (c.target or 0)
            ratio = ratio if gain >= 1 else f"{_digits(1 / gain)} times the cost"
        target = "" if c.target is None else f"{abs(c.target):g}" + ("" if met else ", **missed**")
        gap = "" if c.tolerance is None else f"{_gap(ours, theirs):.0e}"
        return [c.work, show(own), c.against, show(other), ratio, target, gap]

    header = "work, jaxsurv, against, theirs, ratio, target, answers differ by"
    return _table(header, [row(c) for c in comparisons])


def costs(works: Mapping[Job, str], results: Results) -> str:
    found = [(work, results[job]) for job, work in works.items()]
    rows = [
        [work, seconds(x.first), seconds(x.warm), _size(x.memory)]
        for work, x in found
        if not isinstance(x, str)
    ]
    return _table("work, first call, warm, peak memory", rows)


def plot(comparisons: Sequence[Comparison], results: Results, path: Path) -> None:
    """The speed-ups over other packages."""
    from matplotlib.figure import Figure

    shown = [
        (c, getattr(theirs, c.fields[1]) / getattr(ours, c.fields[0]))
        for c, ours, theirs in _pairs(comparisons, results)
        if c.theirs.function.startswith(("peers", "loops")) and (c.target or 0) >= 0
    ]
    figure = Figure(figsize=(8.5, 1 + 0.42 * len(shown)), layout="constrained")
    ax, places = figure.subplots(), -np.arange(len(shown))
    gains = np.array([gain for _, gain in shown])
    ax.barh(places, gains - 1, left=1, height=0.6, color="#0072B2")
    targets = [c.target or np.nan for c, _ in shown]
    ax.plot(targets, places, "|", color="#E69F00", markersize=20, mew=2.5, label="target")
    # A figure stands at the end of its bar, unless the target's mark is in the way.
    ends = np.where(np.array(targets) < 1.4 * gains, np.fmax(gains, targets), np.fmax(gains, 1))
    for place, gain, end in zip(places, gains, ends, strict=True):
        ax.annotate(_digits(gain), (end, place), (6, 0), textcoords="offset points", va="center")
    ax.set_yticks(places, [f"{c.work}\nagainst {c.against}" for c, _ in shown], fontsize=8.5)
    ax.set(xscale="log", xlabel="times faster; after the first call, unless the row says so")
    ax.set_xlim(min(1, 0.8 * gains.min()), 2 * np.fmax(gains, targets).max())
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower right", borderpad=1)
    figure.savefig(path, dpi=110)
