"""CSV and LaTeX in which names and labels stay text."""

import csv
import math
from collections.abc import Sequence

import pandas as pd

_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, these would be read as options of the `\\` before them.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        **dict.fromkeys(map(chr, range(32)), " "),
    }
)
_HEADINGS = {"sd": "SD", "se": "SE", "rmse": "RMSE"}


def latex_escape(text: str) -> str:
    """LaTeX that typesets `text` as it reads."""
    return text.translate(_LATEX)


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""

    def inert(value: object) -> object:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{value}"
        return value

    safe = table.copy()
    for i, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(i, pd.Series(map(inert, table.iloc[:, i]), table.index, dtype=object))
    safe.columns = pd.Index([inert(name) for name in table.columns])
    # Quoted, so that a reader that splits at semicolons or tabs does not start a new cell.
    return safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)


def summary_latex(
    summary: pd.DataFrame, labels: Sequence[str], measures: Sequence[str], digits: int
) -> str:
    """A `booktabs` table, with Monte Carlo standard errors in brackets."""

    def number(value: float) -> str:
        return f"${value:z.{digits}f}$" if math.isfinite(value) else "--"

    def cell(row: dict, name: str) -> str:
        if name in labels:
            return latex_escape(str(row[name]))
        if name in ("failed", "used"):
            return str(row[name])
        error = row.get(f"{name}_mcse", math.nan)
        return number(row[name]) + (f" ({number(error)})" if math.isfinite(error) else "")

    headings = [latex_escape(name) for name in labels]
    headings += [_HEADINGS.get(name, name) for name in measures]
    rows = [
        " & ".join(cell(row, name) for name in [*labels, *measures]) + r" \\"
        for row in summary.to_dict("records")
    ]
    lines = [
        rf"\begin{{tabular}}{{{'l' * len(labels)}{'r' * len(measures)}}}",
        r"\toprule",
        " & ".join(headings) + r" \\",
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
