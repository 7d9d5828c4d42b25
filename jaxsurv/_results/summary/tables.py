"""A fit's summary, for a terminal, a notebook, a spreadsheet or a paper."""

import html
import math
import re
import textwrap
from dataclasses import dataclass, field
from os import PathLike

import pandas as pd

from jaxsurv._archives import write_file
from jaxsurv._text import listing, number, p_value, percent, printable, width

Grid = list[list[str]]  # the first row is the heading; the first column holds names

_WIDTH = 80
_MOST_GROUPS = 24  # that are printed
_TABLES = ("coefficients", "parameters", "curves", "groups")
_COUNTS = ("rows", "weight", "events")
_TIMES = ("first_entry", "last_seen", "median", "median_lower", "median_upper")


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
        parameters: One row for each further parameter that is a constant, as in `Fit.parameters`;
            then one for each parameter of your own terms.
        groups: One row for each stratum: `rows`, `events` and the end of follow-up, `last_seen`;
            `weight` and `first_entry` where they apply; and for a Kaplan-Meier or Turnbull
            estimate the `median`, with `lower` and `upper`.
    """

    title: str
    facts: dict[str, str]
    coefficients: pd.DataFrame
    curves: pd.DataFrame
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    level: float
    parameters: pd.DataFrame
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)

    def to_frame(self, table: str | None = None) -> pd.DataFrame:
        """A copy of one table: "coefficients", "parameters", "curves" or "groups".

        The default is the first of those that has any rows, so a Kaplan-Meier estimate gives its
        groups.
        """
        if table is None:
            table = next((name for name in _TABLES if len(getattr(self, name))), _TABLES[0])
        if table not in _TABLES:
            raise ValueError(f"table must be one of {listing(_TABLES)}, not {table!r}.")
        return getattr(self, table).copy()

    def to_csv(self, path: str | PathLike | None = None, table: str | None = None) -> str:
        """The table that `to_frame` gives, as CSV, also written to `path` if there is one.

        A name that a spreadsheet would run as a formula is given a leading apostrophe.
        """
        from jaxsurv._studies.export import csv_text

        frame = self.to_frame(table)
        frame = frame.reset_index(names=frame.index.name or "name", allow_duplicates=True)
        return _deliver(csv_text(frame), path)

    def to_latex(self, path: str | PathLike | None = None) -> str:
        """The tables in LaTeX, for the package `booktabs`, also written to `path` if given."""
        from jaxsurv._studies.export import latex_escape

        def line(row: list[str], numeric: bool) -> str:
            cells = [_latex_number(x) if numeric else latex_escape(x) for x in row[1:]]
            return " & ".join([latex_escape(row[0]), *cells]) + r" \\"

        lines = []
        for heading, *rows in self._grids(most_groups=None):
            lines += [rf"\begin{{tabular}}{{l{'r' * (len(heading) - 1)}}}", r"\toprule"]
            lines += [line(heading, False), r"\midrule", *(line(row, True) for row in rows)]
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        lines += [latex_escape(printable(f"Warning: {text}")) + "\n" for text in self.warnings]
        return _deliver("\n".join(lines), path)

    def to_html(self) -> str:
        """The whole summary as a fragment of HTML."""

        facts = "".join(_html_row(list(fact), "td", "left") for fact in self.facts.items())
        parts = [f"<p><strong>{escaped(self.title)}</strong></p>"] * bool(self.title)
        parts += [f"<table>{facts}</table>", *map(html_table, self._grids())]
        parts += [f"<p>{escaped(text)}</p>" for text in self._remarks()]
        parts += [f"<p><strong>Warning:</strong> {escaped(text)}</p>" for text in self.warnings]
        # These classes stop a notebook from reading dollar signs as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        margin = max(map(len, self.facts)) + 2
        facts = [_fact(name.ljust(margin), text) for name, text in self.facts.items()]
        grids = self._grids()
        for k in reversed(range(len(self._coefficient_tables()))):
            if _breadth(grids[k]) > _WIDTH:
                grids[k : k + 1] = _halves(grids[k])
        remarks = [*self._remarks(), *(f"Warning: {text}" for text in self.warnings)]
        blocks = [[_filled(self.title), *facts], *map(_aligned, grids), map(_filled, remarks)]
        return "\n\n".join(filter(None, map("\n".join, blocks)))

    def _remarks(self) -> list[str]:
        more = f"Of {len(self.groups):,} strata, {_MOST_GROUPS} are shown; summary.groups has all."
        return [more] * (len(self.groups) > _MOST_GROUPS) + list(self.notes)

    def _coefficient_tables(self) -> list[pd.DataFrame]:
        """The rows that have a ratio, with its interval; then the others, with their own."""
        table = self.coefficients
        ratio = [table.columns[-3]] if "ratio_lower" in table else []
        if table["se"].isna().all():
            return [table[["estimate", *ratio]]] * bool(len(table))
        test, has_ratio = ["z" if "z" in table else "t", "p"], table[ratio].notna().any(axis=1)
        parts = [table.loc[~has_ratio, ["estimate", "se", "lower", "upper", *test]]]
        if ratio:
            columns = ["estimate", "se", *ratio, "ratio_lower", "ratio_upper", *test]
            parts.insert(0, table.loc[has_ratio, columns])
        return [part for part in parts if len(part)]

    def _grids(self, most_groups: int | None = _MOST_GROUPS) -> list[Grid]:
        share = percent(self.level)
        groups = self.groups[:most_groups]
        groups = groups.rename(columns={end: f"median_{end}" for end in ("lower", "upper")})
        tables = *self._coefficient_tables(), self.parameters, self.curves
        grids = [grid(x, share) for x in tables if len(x)]
        return grids + ([grid(groups, share, groups.index.name or "")] if len(groups) else [])


def grid(table: pd.DataFrame, share: str = "", corner: str = "") -> Grid:
    """A table as text. `share` is the coverage of its intervals."""

    def cell(column: str, value: float | str) -> str:
        if isinstance(value, str):
            return value
        if column in ("z", "t", "edf", "statistic") and abs(value) < 1e6:
            return f"{value:z.2f}"
        if column in ("df", "df2", *_COUNTS, *_TIMES) and not pd.isna(value):
            digits = 5 if abs(value) < 1e4 else len(f"{value:.0f}")
            return "NR" if value == math.inf else f"{value:.{digits}g}"
        return p_value(value) if column == "p" else number(value)

    def heading(column: str) -> str:
        if column.endswith(("lower", "upper")):
            return f"{share} {column[-5:]}"
        return {"se": "SE", "edf": "EDF"}.get(column, column.replace("_", " "))

    rows = zip(table.index, table.to_numpy(object), strict=True)
    body = ([printable(name), *map(cell, table.columns, row)] for name, row in rows)
    return [[printable(corner), *map(heading, table.columns)], *body]


def _sizes(grid: Grid) -> list[int]:
    return [max(map(width, column)) for column in zip(*grid, strict=True)]


def _breadth(grid: Grid) -> int:
    return sum(size + 2 for size in _sizes(grid)) - 2


def _halves(grid: Grid) -> list[Grid]:
    """The coefficients with their tests, then with their intervals."""
    if grid[0][-1] != "p":
        return [grid]
    return [[row[:3] + row[-2:] for row in grid], [row[:1] + row[3:-2] for row in grid]]


def _aligned(grid: Grid) -> list[str]:
    """A name too long for its column has a line to itself."""
    sizes, lines = _sizes(grid), []
    room = max(sizes[0] - max(_breadth(grid) - _WIDTH, 0), 0)
    for name, *cells in grid:
        lines += [name] * (width(name) > room)
        name = name if width(name) <= room else ""
        lines.append(
            "  ".join([name + " " * (room - width(name)), *map(str.rjust, cells, sizes[1:])])
        )
    return lines


def _fact(lead: str, text: str) -> str:
    """Broken between its clauses, as far as they fit."""
    lines: list[str] = []
    for clause in re.split(r"(?<=[,;+]) ", printable(text)):
        joins = lines and width(f"{lead}{lines[-1]} {clause}") <= _WIDTH
        lines.append(f"{lines.pop()} {clause}" if joins else clause)
    return "\n".join(_filled(x, " " * len(lead) if k else lead) for k, x in enumerate(lines))


def _filled(text: str, lead: str = "") -> str:
    return textwrap.fill(
        printable(text),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=bool(lead),  # a formula may have no spaces
        break_on_hyphens=False,
    )


def escaped(text: str) -> str:
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def html_table(grid: Grid) -> str:
    body = "".join(_html_row(row, "td") for row in grid[1:])
    return f"<table><thead>{_html_row(grid[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _html_row(row: list[str], tag: str, side: str = "right") -> str:
    rest = "".join(f'<{tag} style="text-align: {side}">{escaped(x)}</{tag}>' for x in row[1:])
    return f'<tr><th style="text-align: left">{escaped(row[0])}</th>{rest}</tr>'


def _latex_number(text: str) -> str:
    if text in ("-", "NR"):
        return text.replace("-", "--")
    mantissa, _, exponent = text.replace("inf", r"\infty").partition("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"


def _deliver(text: str, path: str | PathLike | None) -> str:
    if path is not None:
        write_file(path, text)
    return text
