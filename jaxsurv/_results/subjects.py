"""The rows and the times that a prediction is asked for."""

import inspect
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxsurv
from jaxsurv._compile.direct import on_host
from jaxsurv._errors import DataError, FitWarning
from jaxsurv._formulas import dates, histories, labels
from jaxsurv._formulas.columns import Column, Table
from jaxsurv._formulas.frames import as_array
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.changes import Changes
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.spans import Spans, Stays
from jaxsurv._text import as_number, label, listing

_PACKAGE = os.path.dirname(jaxsurv.__file__)
MOST_GROUPS = 50


def warn(message: str) -> None:
    """Raises a `FitWarning` at the caller's own line."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, FitWarning, stacklevel=depth)


class Path(NamedTuple):
    """The columns that make a table's rows the periods of subjects."""

    subject: str | None
    since: str | None


NO_PATH = Path(None, None)


@dataclass(frozen=True, eq=False)
class Subjects:
    """Rows of covariates, under their array-level names."""

    table: Table
    covariates: dict[str, np.ndarray]
    weights: np.ndarray
    changes: Changes | None = None

    @classmethod
    def of(cls, fit: Estimates, table: Any, weights: Any = None) -> "Subjects":
        if table is None:
            if needed := fit.encoder.columns:
                raise DataError(
                    f"Predictions need a table with the columns {listing(needed, 12)}, such as "
                    f"{{{needed[0]!r}: [...]{', ...' * (len(needed) > 1)}}}."
                )
            table = pd.DataFrame(index=[0])
        table = read_rows(table)
        with on_host():
            return cls(table, fit.encoder.covariates(table), read_weights(table, weights))

    @classmethod
    def along(
        cls, fit: Estimates, table: Any, path: Path, given: Any, weights: Any = None
    ) -> "Subjects":
        """With a `path`, the rows of the table are periods, and subjects go by their own names."""
        histories.check_pair(*path)
        if path.subject is None or path.since is None:
            return cls.of(fit, table, weights)
        if table is None:
            raise DataError("subject= and since= name columns of a table. Pass one.")
        rows = cls.of(fit, table, weights)
        table, start = rows.table, read_start(fit, given)
        heads, first, changes = histories.paths(fit.encoder, table, path.subject, path.since, start)
        if changes is not None and not fit.fitted._follows_paths:
            raise DataError(
                "This estimator cannot predict for covariates that change. Use a likelihood family "
                "with baseline='spline' or 'piecewise'."
            )
        ids = table[path.subject]
        for caution in labels.of_identifiers(ids):
            warn(caution)
        histories.check_constant([Column("The weight", "number", rows.weights)], ids, table)
        names = as_array(table.raw(path.subject), table.size)[heads]
        return cls(table.take(heads).named(pd.Index(names)), first, rows.weights[heads], changes)

    @classmethod
    def fitted(cls, rows: Rows) -> "Subjects":
        return cls(rows.table, rows.covariates, rows.weights, rows.changes)

    @classmethod
    def made_up(cls, covariates: dict[str, np.ndarray]) -> "Subjects":
        size = max(map(len, covariates.values()), default=1)
        return cls(Table(pd.DataFrame(index=range(size))), covariates, np.ones(size))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def strata(self) -> np.ndarray:
        return np.asarray(self.covariates.get("strata", np.zeros(len(self))), dtype=int)

    @property
    def stays(self) -> Stays:
        return Stays.of(self.strata, self.changes)

    def spans(self, fit: Estimates) -> Spans:
        """The follow-up in each subject's stratum, as columns.

        On a path through several strata, it ends when the path first outlasts that of one.
        """
        spans, stays, last = fit.design.spans, self.stays, np.full(len(self), np.inf)
        ends = np.maximum(spans.last[stays.stratum], stays.begin)
        np.minimum.at(last, stays.subject, np.where(ends < stays.end, ends, np.inf))
        return Spans(spans.start[self.strata, None], spans.first[self.strata, None], last[:, None])

    def moves(self, fit: Estimates, column: str) -> bool:
        """Whether a term that reads a column changes over time."""
        terms = (term for term in fit.encoder.all_terms if column in term.columns)
        later = {} if self.changes is None else self.changes.values
        return any(later.keys() & term.covariates for term in terms)

    def extremes(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's least and greatest value of a covariate."""
        least, most = self.covariates[name].copy(), self.covariates[name].copy()
        if self.changes is not None and name in self.changes.values:
            np.minimum.at(least, self.changes.owner, self.changes.values[name])
            np.maximum.at(most, self.changes.owner, self.changes.values[name])
        return least, most

    def take(self, positions: np.ndarray) -> "Subjects":
        covariates = {name: x[positions] for name, x in self.covariates.items()}
        changes = None if self.changes is None else self.changes[positions]
        return Subjects(self.table.take(positions), covariates, self.weights[positions], changes)

    def blocks(self, size: int) -> Iterator[tuple[np.ndarray, "Subjects"]]:
        for start in range(0, len(self), size):
            where = np.arange(start, min(start + size, len(self)))
            yield where, self if size >= len(self) else self.take(where)

    def merged(self) -> "Subjects":
        """For averages: each distinct row once, with the sum of its weights."""
        if self.changes is not None:
            return self
        columns = [np.zeros(len(self)), *self.covariates.values()]
        group = pd.Series(self.weights).groupby(columns, sort=False).ngroup().to_numpy()
        first = np.unique(group, return_index=True)[1]
        return replace(self.take(first), weights=np.bincount(group, self.weights))

    def with_value(self, fit: Estimates, column: str, value: Any) -> "Subjects":
        """The same subjects, had each of them had `value` in `column`."""
        if column not in fit.encoder.columns:
            raise DataError(
                f"{column!r} is not a covariate of this model, so setting it changes nothing. The "
                f"covariates are {listing(fit.encoder.columns, 12) or 'none'}."
            )
        changed = [term for term in fit.encoder.all_terms if column in term.columns]
        later = {} if self.changes is None else self.changes.values
        for term in changed:
            if len(term.columns) > 1 and later.keys() & term.covariates:
                raise DataError(
                    f"{term.name!r} changes over time. Pass a table of fixed covariates."
                )
        others = (name for name in fit.encoder.columns if name != column)
        table = {name: plain(self.table[name]) for name in others}
        table[column] = as_array([value] * len(self), len(self))
        # Other terms keep their values, which may be histories.
        names = {column, *(name for term in changed for name in term.covariates)}
        new = {k: x for k, x in fit.encoder.covariates(table).items() if k in names}
        later = {name: x for name, x in later.items() if name not in names}
        changes = replace(self.changes, values=later) if self.changes and later else None
        return replace(self, covariates=self.covariates | new, changes=changes)

    def values(self, fit: Estimates, column: str) -> list:
        """Those that a column takes, at first or later."""
        first = list(self.groups(column))
        if self.changes is None or not self.moves(fit, column):
            return first
        found, later = self.table[column], self.changes.values
        as_it_stands = (column,), (f"varying({column})",)
        names = [t.covariates[0] for t in fit.encoder.all_terms if t.labels in as_it_stands]
        levels = _levels(fit, column)
        if found.kind == "flag":
            every = np.array([0.0, 1.0])
        elif found.kind == "text" and levels:
            found = replace(found, levels=tuple(dict.fromkeys([*found.levels, *levels])))
            every = np.array([found.levels.index(level) for level in levels], float)
        elif found.kind == "number" and levels:
            every = np.array([number for x in levels if (number := as_number(x)) is not None])
        elif found.kind == "number" and names:
            every = np.asarray(later[names[0]])
        else:
            warn(
                f"{column!r} changes over time, and only the values that subjects start with are "
                "compared. Name others with values=."
            )
            return first
        found = replace(found, values=np.union1d(found.values, every))
        return list(replace(self, table=Table.of({column: plain(found)})).groups(column))

    def groups(self, column: str) -> dict[Any, np.ndarray]:
        """The positions of the rows that have each value of a column."""
        found = self.table[column]
        if (missing := np.isnan(found.values)).any():
            raise DataError(f"{column!r} is missing in {self.table.rows(missing)}.")
        codes = np.unique(found.values)
        if len(codes) > MOST_GROUPS:
            raise DataError(
                f"{column!r} has {len(codes):,} distinct values, too many for one curve each. Cut "
                "it into groups or, where values= is taken, choose some."
            )
        for caution in labels.of_groups(found):
            warn(caution)
        values = pd.Series(plain(replace(found, values=codes))).tolist()
        values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
        return {v: np.flatnonzero(found.values == c) for v, c in zip(values, codes, strict=True)}


def read_rows(table: Any) -> Table:
    """A table of subjects, which has at least one. A Series is one row."""
    table = Table.of(table.to_dict() if isinstance(table, pd.Series) else table)
    if table.size == 0:
        raise DataError("The table has no rows.")
    return table


def plain(column: Column) -> Any:
    """A column as an array that a table would read back alike."""
    if column.kind == "text":
        return pd.Categorical.from_codes(
            np.nan_to_num(column.values, nan=-1).astype(int), column.levels
        )
    if column.kind == "date":
        return dates.to_stamps(column.values, column.zones).array
    return column.values.astype(bool) if column.kind == "flag" else column.values


def _levels(fit: Estimates, column: str) -> list[str]:
    """Those that the fit knows, if the column itself is a category or makes strata."""
    for position, node in enumerate(fit.encoder.parsed.strata):
        if node.name == column:
            return list(dict.fromkeys(stratum[position] for stratum in fit.encoder.strata))
    for encoder in (fit.encoder, *fit.encoder.parts.values()):
        for factor in chain.from_iterable(encoder.parsed.factors):
            if factor.node.name == column and factor.name in encoder.levels:
                return list(encoder.levels[factor.name])
    return []


def read_weights(table: Table, weights: Any) -> np.ndarray:
    if weights is None:
        return np.ones(table.size)
    column = table[weights] if isinstance(weights, str) else table.with_array("weights", weights)
    values = table.numbers(column)
    if (bad := ~((values >= 0) & (values < np.inf))).any():
        raise DataError(f"{column.name!r} is missing, negative or infinite in {table.rows(bad)}.")
    if not values.any():
        raise DataError(f"{column.name!r} is zero in every row.")
    return values


def numbers(values: Any, name: str) -> np.ndarray:
    """An argument that is one number or a flat sequence of them."""
    try:
        if np.asarray(values).dtype.kind in "Mm" or (
            hasattr(values, "keys") and np.ndim(values) != 1
        ):
            raise TypeError
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.zeros((0, 0))
    if array.ndim != 1 or array.size == 0:
        raise DataError(
            f"{name} must be a number or a flat sequence of numbers, in the units of the fit; not "
            f"this {type(values).__name__}. A table of covariates comes after it."
        )
    if np.isnan(array).any():
        raise DataError(f"{name} has a missing value.")
    return array


def read_times(fit: Estimates, times: Any, name: str = "times") -> np.ndarray:
    values = numbers(times, name)
    if fit.family != "linear" and (values < 0).any():
        raise DataError(f"{name} cannot be negative, but has {label(values.min())}.")
    return values


def read_start(fit: Estimates, given: Any) -> float:
    """The time that subjects are known to reach event-free: by default, the first entry."""
    if given is None:
        return fit.design.start
    values = read_times(fit, given, "given")
    if values.size != 1 or values[0] == np.inf:
        raise DataError("given is one finite time, which every subject is known to reach.")
    return float(values[0])
