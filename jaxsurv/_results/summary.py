"""A fit's summary, for a terminal, a notebook, a spreadsheet or a paper."""

import html
import textwrap
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import pandas as pd

from jaxsurv._text import number, p_value, percent, printable, width

Grid = list[list[str]]  # the first row is the heading; the first column holds names

_WIDTH = 96


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What `Fit.summary` returns. Print it, or show it in a notebook.

    Attributes:
        title: The model, in words.
        facts: The formula, the rows, the log-likelihood and so on, as text.
        coefficients: One row for each coefficient: `estimate`, `se`, `lower`, `upper`, `z` (or `t`)
            and `p`; then, in a model that has one, the ratio with `ratio_lower` and `ratio_upper`.
        curves: One row for each smooth or index: `edf`, and a test that the term is zero.
        notes: How to read the result.
        warnings: Reasons to doubt it.
        level: The coverage of the intervals.
        parameters: One row for each further parameter that is a constant, as in `Fit.parameters`.
    """

    title: str
    facts: dict[str, str]
    coefficients: pd.DataFrame
    curves: pd.DataFrame
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    level: float
    parameters: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A copy of `coefficients`."""
        return self.coefficients.copy()

    def to_csv(self, path: str | PathLike | None = None) -> str:
        """The coefficients as CSV, also written to `path` if there is one.

        A name that a spreadsheet would run as a formula is given a leading apostrophe.
        """
        from jaxsurv._studies.export import csv_text

        return _deliver(csv_text(self.coefficients.reset_index()), path)

    def to_latex(self, path: str | PathLike | None = None) -> str:
        """The tables in LaTeX, for the package `booktabs`, also written to `path` if given."""
        from jaxsurv._studies.export import latex_escape

        def line(row: list[str], numeric: bool) -> str:
            cells = [_latex_number(x) if numeric else latex_escape(x) for x in row[1:]]
            return " & ".join([latex_escape(row[0]), *cells]) + r" \\"

        lines = []
        for heading, *rows in self._grids():
            lines += [rf"\begin{{tabular}}{{l{'r' * (len(heading) - 1)}}}", r"\toprule"]
            lines += [line(heading, False), r"\midrule", *(line(row, True) for row in rows)]
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        lines += [latex_escape(printable(f"Warning: {text}")) + "\n" for text in self.warnings]
        return _deliver("\n".join(lines), path)

    def to_html(self) -> str:
        """The whole summary as a fragment of HTML."""

        def cell(tag: str, text: str, side: str) -> str:
            return f'<{tag} style="text-align: {side}">{_html(text)}</{tag}>'

        def line(row: list[str], tag: str, side: str = "right") -> str:
            rest = "".join(cell(tag, text, side) for text in row[1:])
            return f"<tr>{cell('th', row[0], 'left')}{rest}</tr>"

        facts = "".join(line(list(fact), "td", "left") for fact in self.facts.items())
        parts = [f"<p><strong>{_html(self.title)}</strong></p>", f"<table>{facts}</table>"]
        for heading, *rows in self._grids():
            body = "".join(line(row, "td") for row in rows)
            parts.append(
                f"<table><thead>{line(heading, 'th')}</thead><tbody>{body}</tbody></table>"
            )
        parts += [f"<p>{_html(text)}</p>" for text in self.notes]
        parts += [f"<p><strong>Warning:</strong> {_html(text)}</p>" for text in self.warnings]
        # These classes stop a notebook from reading dollar signs as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        margin = max(map(len, self.facts))
        facts = [f"{name:<{margin}}  {printable(text)}" for name, text in self.facts.items()]
        blocks = ["\n".join([printable(self.title), *facts]), *map(_aligned, self._grids())]
        remarks = [*self.notes, *(f"Warning: {text}" for text in self.warnings)]
        wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
        blocks.append("\n".join(wrapper.fill(printable(text)) for text in remarks))
        return "\n\n".join(filter(None, blocks))

    def _grids(self) -> list[Grid]:
        table, share = self.coefficients, percent(self.level)
        ratio = table.columns[-3] if "ratio_lower" in table else None
        if table["se"].isna().all():
            shown = ["estimate", *filter(None, [ratio])]
        else:
            ends = ["lower", "upper"] if ratio is None else [ratio, "ratio_lower", "ratio_upper"]
            if ratio and len(table) and table[ratio].isna().all():
                ends = ["lower", "upper"]
            shown = ["estimate", "se", *ends, "z" if "z" in table else "t", "p"]
        headings = {"se": "SE", "edf": "EDF"}
        for end in ("lower", "upper"):
            headings[end] = headings[f"ratio_{end}"] = f"{share} {end}"
        return [_grid(x, headings) for x in (table[shown], self.parameters, self.curves) if len(x)]


def _grid(table: pd.DataFrame, headings: dict[str, str]) -> Grid:
    def cell(column: str, value: float) -> str:
        if column in ("z", "t", "edf", "statistic") and abs(value) < 1e6:
            return f"{value:z.2f}"
        if column in ("df", "df2") and not pd.isna(value):
            return f"{value:g}"
        return p_value(value) if column == "p" else number(value)

    heading = ["", *(headings.get(name, name.replace("_", " ")) for name in table.columns)]
    rows = zip(table.index, table.to_numpy(float), strict=True)
    return [heading, *([printable(name), *map(cell, table.columns, row)] for name, row in rows)]


def _aligned(grid: Grid) -> str:
    sizes = [max(map(width, column)) for column in zip(*grid, strict=True)]
    return "\n".join(
        "  ".join([row[0] + " " * (sizes[0] - width(row[0])), *map(str.rjust, row[1:], sizes[1:])])
        for row in grid
    )


def _html(text: str) -> str:
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _latex_number(text: str) -> str:
    if text == "-":
        return "--"
    mantissa, _, exponent = text.replace("inf", r"\infty").partition("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"


def _deliver(text: str, path: str | PathLike | None) -> str:
    if path is not None:
        Path(path).expanduser().write_text(text, encoding="utf-8", errors="backslashreplace")
    return text
