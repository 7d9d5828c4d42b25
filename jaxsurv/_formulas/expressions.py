"""The functions that a formula may call, and their values on a table."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise, takewhile

import numpy as np

from jaxsurv import _limits as limits
from jaxsurv._errors import DataError
from jaxsurv._formulas import dates
from jaxsurv._formulas.columns import Column, Table, on_one_clock
from jaxsurv._formulas.syntax import Node, arguments
from jaxsurv._text import label, listing

_ELEMENTWISE: dict[str, Callable] = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
}
_ARITHMETIC: dict[str, Callable] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
}
_COMPARISONS: dict[str, Callable] = {
    **{"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal},
}
_FUNCTIONS = (*_ELEMENTWISE, "I", "center", "scale", "cut")
_TERMS = ("C", "s", "index", "strata", "varying", "frailty")
_ELSEWHERE = {
    **dict.fromkeys(("factor", "as.factor", "relevel"), "Use C(x) or C(x, ref='a')."),
    **dict.fromkeys(("bs", "ns", "cr", "pspline", "rcs", "poly"), "Use s(x) or s(x, df=5)."),
    "cluster": "Pass cluster= to the fit.",
    "Q": "Put backticks around the name.",
}

Moments = dict[str, tuple[float, float]]


def check(node: Node) -> None:
    """Refuses whatever is not a listed function of columns and constants."""
    if node.kind == "list" or (node.kind == "constant" and node.value is None):
        raise DataError(f"The formula has {node} where a column or a number belongs.")
    children = node.args
    if node.calls(*_TERMS):
        raise DataError(f"{node} is a term of its own; it cannot stand inside another expression.")
    if node.calls("cut"):
        _breaks(node)
        children = (arguments(node, ("x", "breaks"), ())["x"],)
    elif node.calls(*_FUNCTIONS):
        children = (arguments(node, ("x",), ())["x"],)
    elif node.kind == "call":
        close = difflib.get_close_matches(node.value, _FUNCTIONS + _TERMS, n=1)
        hint = _ELSEWHERE.get(node.value, f"Did you mean {close[0]}()?" if close else "")
        raise DataError(
            f"A formula cannot call {node.value!r}; it may call only "
            f"{', '.join(_TERMS + _FUNCTIONS)}. {hint or 'Add the column to the table instead.'}"
        )
    elif node.kind == "operator" and node.value == "in":
        children, choices = node.args[:1], node.args[1]
        if choices.kind != "list" or not choices.args:
            raise DataError(f"In {node}, 'in' needs a list, such as [1, 2].")
        children += choices.args
    for child in children:
        check(child)


class Calculator:
    """Computes expressions on one table. A missing value gives a missing result.

    Args:
        table: the rows.
        moments: the mean and SD behind each `center()` and `scale()`. One that is not there yet
            is computed from this table and added.
        weights: frequencies for those moments.
        zones: the time zones that columns had in the fit, which then stand for this table's.
    """

    def __init__(
        self,
        table: Table,
        moments: Moments,
        weights: np.ndarray | None = None,
        zones: Mapping[str, tuple[str, ...]] | None = None,
    ) -> None:
        self.table, self.moments, self.weights = table, moments, weights
        self.zones = zones or {}

    def __call__(self, node: Node) -> Column:
        if node.kind == "column":
            return self.table[node.value]
        if node.kind == "constant":
            if isinstance(node.value, str):
                return Column(node.name, "text", np.zeros(self.table.size), (node.value,))
            return Column(node.name, "number", np.full(self.table.size, float(node.value)))
        with np.errstate(all="ignore"):
            return self._call(node) if node.kind == "call" else self._operate(node)

    def numbers(self, node: Node) -> np.ndarray:
        return self.table.numbers(self(node))

    def dated(self, node: Node) -> Column:
        """The expression, with text in ISO 8601 form read as dates."""
        column = self._as_dates(self(node))
        if column.kind != "date" or column.name not in self.zones:
            return column
        zones = dates.named_zones(self.zones[column.name])
        days = column.values if column.zones else dates.in_utc(column.name, column.values, zones)
        return replace(column, values=days, zones=zones)

    def _as_dates(self, column: Column) -> Column:
        moments = list(takewhile(lambda m: m is not None, map(dates.as_moment, column.levels)))
        if len(moments) < len(column.levels) or all(isinstance(m, float) for m in moments):
            return column
        days, zones = dates.read(column.name, moments)
        return Column(column.name, "date", column.recoded(days), zones=zones)

    def strata(self, nodes: tuple[Node, ...]) -> tuple[np.ndarray, tuple[tuple[str, ...], ...]]:
        """Each row's combination of values as a code, and the combinations that occur."""
        columns = [self(node) for node in nodes]
        codes = np.zeros(self.table.size, dtype=np.intp)
        for column in columns:
            values, own = np.unique(column.values, return_inverse=True)
            _, first, codes = np.unique(
                codes * len(values) + own, return_index=True, return_inverse=True
            )
            if len(first) > limits.STRATA:
                raise DataError(
                    f"With {column.name!r} there are {len(first):,} strata; the limit is "
                    f"{limits.STRATA}. Merge levels, or pass an identifier as cluster=."
                )
        return codes, tuple(tuple(c.label(c.values[row]) for c in columns) for row in first)

    def _call(self, node: Node) -> Column:
        if node.value == "strata":
            codes, strata = self.strata(node.args)
            return Column(node.name, "text", 1.0 * codes, tuple(map(", ".join, strata)), True)
        argument = node.args[0] if node.args else dict(node.options)["x"]
        if node.value == "I":
            return replace(self(argument), name=node.name)
        x = self.numbers(argument)
        if node.value in _ELEMENTWISE:
            return self._defined(node, _ELEMENTWISE[node.value](x), x)
        if node.value == "cut":
            breaks = _breaks(node)
            edges = pairwise(map(label, (-np.inf, *breaks, np.inf)))
            levels = tuple(f"({low}, {high}]".replace("inf]", "inf)") for low, high in edges)
            codes = np.where(np.isnan(x), np.nan, np.searchsorted(breaks, x))
            return Column(node.name, "text", codes, levels, declared=True)
        if node.name not in self.moments:
            self.moments[node.name] = self._moments(x)
        mean, sd = self.moments[node.name]
        return Column(node.name, "number", (x - mean) / (sd if node.value == "scale" else 1.0))

    def _moments(self, x: np.ndarray) -> tuple[float, float]:
        weights = np.isfinite(x) * (1.0 if self.weights is None else self.weights)
        x, total = np.where(weights > 0, x, 0.0), weights.sum()
        mean = weights @ x / total
        variance = weights @ (x - mean) ** 2 / (total - 1 if total > 1 else total)
        return float(mean), float(np.sqrt(variance)) or 1.0

    def _operate(self, node: Node) -> Column:
        sign = node.value
        if sign == "in":
            tests = [self._compare("==", node.args[0], choice) for choice in node.args[1].args]
            return Column(node.name, "flag", np.max(tests, axis=0))
        if sign in _COMPARISONS:
            return Column(node.name, "flag", self._compare(sign, *node.args))
        if sign in ("and", "or", "not"):
            truths = np.abs(np.sign([self.numbers(arg) for arg in node.args]))
            value = {"and": truths.min(0), "or": truths.max(0), "not": 1 - truths[0]}[sign]
            return Column(node.name, "flag", value)
        if len(node.args) == 1:
            return Column(node.name, "number", -self.numbers(node.args[0]))
        left, right = on_one_clock(*map(self.dated, node.args))
        if left.kind == "date" and sign == "-" and right.kind == "date":
            return Column(node.name, "number", left.values - right.values)
        if left.kind == "date" and sign in ("+", "-"):
            shifted = _ARITHMETIC[sign](left.values, self.table.numbers(right))
            return Column(node.name, "date", shifted, zones=left.zones)
        x, y = self.table.numbers(left), self.table.numbers(right)
        return self._defined(node, _ARITHMETIC[sign](x, y), x, y)

    def _defined(self, node: Node, values: np.ndarray, *inputs: np.ndarray) -> Column:
        """Tells a value that is undefined, such as log(-1), from one that is missing."""
        missing = np.isnan(inputs).any(axis=0)
        undefined = np.isnan(values) & ~missing
        if undefined.any():
            raise DataError(
                f"{node} is undefined in {self.table.rows(undefined)}. Correct those values or "
                "choose another transform."
            )
        return Column(node.name, "number", np.where(missing, np.nan, values))

    def _compare(self, sign: str, first: Node, second: Node) -> np.ndarray:
        left, right = on_one_clock(self.dated(first), self.dated(second))
        if left.kind == right.kind == "date":
            x, y = left.values, right.values
        elif left.kind == right.kind == "text":
            if sign not in ("==", "!="):
                raise DataError(f"{left.name!r} is text, which only ==, != and 'in' can compare.")
            code = {level: position for position, level in enumerate(left.levels)}
            x, y = left.values, right.recoded(code.get(level, -1) for level in right.levels)
        elif left.kind == "text" and second.kind == "constant" and sign in ("==", "!="):
            if label(second.value) not in left.levels:
                x, y = self.table.numbers(left), right.values
            else:
                x, y = left.values, np.array(left.levels.index(label(second.value)))
        elif right.kind == "text" and second.kind == "constant" and np.isnan(left.values).all():
            return left.values
        else:
            x, y = self.table.numbers(left), self.table.numbers(right)
        return np.where(np.isnan(x) | np.isnan(y), np.nan, _COMPARISONS[sign](x, y))


def check_codes(node: Node, table: Table) -> None:
    """Refuses a comparison with text that no row holds: it is nearly always a slip."""
    if node.kind == "operator" and node.value in ("==", "!=", "in"):
        subject, other = node.args
        column = table[subject.value] if subject.kind == "column" else None
        for choice in other.args if other.kind == "list" else (other,):
            text = choice.value if choice.kind == "constant" else None
            comparable = column is not None and column.kind == "text" and isinstance(text, str)
            unknown = column and comparable and text not in column.levels
            if column and unknown and dates.as_moment(str(text)) is None:
                raise DataError(
                    f"{column.name!r} never equals {text!r}; its values are "
                    f"{listing(column.levels)}."
                )
    for child in (*node.args, *(value for _, value in node.options)):
        check_codes(child, table)


def _breaks(node: Node) -> list[float]:
    return increasing(arguments(node, ("x", "breaks"), ())["breaks"], node, "cut(age, [40, 60])")


def increasing(given: Node, call: Node, example: str) -> list[float]:
    """A list of finite numbers that increase."""
    breaks = [item.value for item in given.args] if given.kind == "list" else []
    finite = breaks and all(isinstance(b, float) and np.isfinite(b) for b in breaks)
    if not finite or sorted(set(breaks)) != breaks:
        raise DataError(f"{call} needs a list of increasing numbers, as in {example}.")
    return breaks
