"""What every reproduction returns: tables beside the published ones, and curves."""

from __future__ import annotations

import io
import json
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Comparison:
    """One table. A statistic `x` has the columns `x`, `x_mcse` and perhaps `x_published`."""

    title: str
    table: pd.DataFrame
    note: str = ""


@dataclass(frozen=True, eq=False)
class CurveRecovery:
    """A true curve, with the mean and the 2.5% and 97.5% points of its estimates."""

    title: str
    label: str
    table: pd.DataFrame


def read_published(text: str) -> pd.DataFrame:
    """A table typed as aligned columns under a header, with `-` where there is no figure."""
    return pd.read_csv(io.StringIO(text.strip()), sep=r"\s+", na_values="-", keep_default_na=False)


def compare(
    title: str,
    summary: pd.DataFrame,
    published: pd.DataFrame,
    *,
    on: Sequence[str],
    also: Sequence[str] = (),
    note: str = "",
) -> Comparison:
    """Set rows of `summary` beside each row of `published`, matched by the columns `on`.

    The other columns of `published` name the statistics to compare, and `also` names statistics
    of ours that the paper does not give. Each needs a column `<name>_mcse` in `summary`.
    """
    statistics = [name for name in published if name not in on]
    theirs = published.rename(columns={name: f"{name}_published" for name in statistics})
    joined = theirs.merge(summary, on=list(on), how="left", validate="one_to_one", indicator=True)
    if (absent := joined["_merge"] != "both").any():
        raise ValueError(f"{title}: no scenario matches\n{joined.loc[absent, list(on)]}")
    columns = [*on]
    for name in [*statistics, *also]:
        columns += [name, f"{name}_mcse", f"{name}_published"][: 2 + (name in statistics)]
    columns += [name for name in ("failed", "used") if name in joined]
    return Comparison(title, joined[columns], note)


def summarise_curve(
    title: str, label: str, x: ArrayLike, truth: ArrayLike, estimates: np.ndarray
) -> CurveRecovery:
    """Summarise `estimates`, one row per replicate, of the curve `truth` on the grid `x`."""
    if len(estimates) == 0:
        estimates = np.full((1, np.size(x)), np.nan)
    lower, upper = np.quantile(estimates, [0.025, 0.975], axis=0)
    columns = {"x": x, "truth": truth, "mean": estimates.mean(0), "lower": lower, "upper": upper}
    return CurveRecovery(title, label, pd.DataFrame({k: np.asarray(v) for k, v in columns.items()}))


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """A paper's simulation study, rerun. Print it to see our figures beside the published ones.

    Attributes:
        paper: The authors and the subject.
        replicates: The number of replicates in each scenario.
        tables: Each has a `title`, a `note` and a data frame `table`, in which a statistic `x`
            has the columns `x`, `x_mcse` (its Monte Carlo standard error) and `x_published`.
        curves: Each has a `title` and a data frame `table` with the columns `x`, `truth`, `mean`,
            `lower` and `upper`; the last two hold 95% of the estimates between them.
    """

    paper: str
    replicates: int
    tables: Sequence[Comparison]
    curves: Sequence[CurveRecovery] = ()

    def __repr__(self) -> str:
        parts = [
            f"{self.paper}\n{self.replicates:,} replicates. "
            "Cells read: ours (Monte Carlo standard error) [published]."
        ]
        for comparison in self.tables:
            lines = [comparison.title, _cells(comparison.table).to_string(index=False)]
            parts.append("\n".join([*lines, *textwrap.wrap(comparison.note, 100)]))
        return "\n\n".join(parts)

    def to_dict(self) -> dict[str, Any]:
        """Every figure, as lists and dictionaries that JSON can hold; `None` for a missing one."""
        return {
            "paper": self.paper,
            "replicates": self.replicates,
            "tables": [
                {"title": part.title, "note": part.note, "rows": _records(part.table)}
                for part in self.tables
            ],
            "curves": [{"title": part.title, "rows": _records(part.table)} for part in self.curves],
        }

    def plot(self) -> Figure:
        """Draw the curves, and each of our statistics against the published one."""
        import matplotlib.pyplot as plt

        names = dict.fromkeys(
            name.removesuffix("_published")
            for comparison in self.tables
            for name in comparison.table
            if name.endswith("_published")
        )
        # The curves fill rows of up to four panels, and the statistics start a new one.
        rows = [min(4, n - i) for n in (len(self.curves), len(names)) for i in range(0, n, 4)]
        size = (max(3.5 * max(rows), 7), 3.1 * len(rows) + 0.4)
        figure = plt.figure(figsize=size, layout="constrained")
        strips = figure.subfigures(len(rows), squeeze=False).ravel()
        axes = [
            strip.add_subplot(1, count, i + 1)
            for strip, count in zip(strips, rows, strict=True)
            for i in range(count)
        ]
        for axis, curve in zip(axes, self.curves, strict=False):
            _draw_curve(axis, curve)
        for axis, name in zip(axes[len(self.curves) :], names, strict=True):
            _draw_agreement(axis, name, self.tables)
        words = axes[0].legend(frameon=False, fontsize="small").get_texts()
        words.append(figure.suptitle(f"{self.paper} ({self.replicates:,} replicates)", wrap=True))
        words += [
            text for axis in axes for text in (axis.title, axis.xaxis.label, axis.yaxis.label)
        ]
        plt.setp(words, usetex=False)
        return figure


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return json.loads(table.to_json(orient="records", double_precision=12))


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    def text(name: str, pattern: str) -> pd.Series:
        return table[name].map(lambda x: pattern.format(f"{x:.3f}" if np.isfinite(x) else "-"))

    cells = {}
    for name in table:
        if f"{name}_mcse" in table:
            cells[name] = " " + text(name, "{}") + text(f"{name}_mcse", " ({})")
            if f"{name}_published" in table:
                theirs = text(f"{name}_published", "[{}]")
                cells[name] += " " + theirs.str.rjust(theirs.str.len().max())
        elif not name.endswith(("_mcse", "_published")):
            cells[name] = table[name]
    return pd.DataFrame(cells)


def _draw_curve(axis: Any, curve: CurveRecovery) -> None:
    table = curve.table
    axis.fill_between(
        table["x"], table["lower"], table["upper"], alpha=0.2, lw=0, label="95% of estimates"
    )
    axis.plot(table["x"], table["truth"], color="black", label="truth")
    axis.plot(table["x"], table["mean"], "--", color="C0", label="mean estimate")
    axis.set(title=curve.title, xlabel=curve.label)


def _draw_agreement(axis: Any, name: str, comparisons: Sequence[Comparison]) -> None:
    columns = [f"{name}_published", name, f"{name}_mcse"]
    tables = [part.table[columns] for part in comparisons if columns[0] in part.table]
    theirs, ours, error = pd.concat(tables).dropna(subset=columns[0]).to_numpy(float).T
    axis.errorbar(
        theirs, ours, 1.96 * error, fmt="o", ms=3, lw=0.8, label="with 95% Monte Carlo interval"
    )
    axis.axline((theirs[0], theirs[0]), slope=1, color="grey", lw=0.8)
    axis.locator_params(nbins=5)
    axis.set(title=name, xlabel="published", ylabel="jaxsurv")
