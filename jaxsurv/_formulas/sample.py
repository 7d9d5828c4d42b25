"""From a formula and a user's table to the checked rows of a fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsurv._compile.direct import directly, start_of
from jaxsurv._errors import DataError
from jaxsurv._formulas import causes, histories, labels
from jaxsurv._formulas.columns import Column, Table
from jaxsurv._formulas.design import check_design
from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.expressions import Calculator, check_codes
from jaxsurv._formulas.own_response import columns_of, observe, open_ends, read_columns
from jaxsurv._formulas.parsing import Formula, LeftSide, has_dot, parse
from jaxsurv._formulas.response import Times, missing_responses, read_response, read_since
from jaxsurv._formulas.rows import Rows
from jaxsurv._likelihood.probing import entries_of
from jaxsurv._models.data import Data
from jaxsurv._models.responses.base import Response
from jaxsurv._models.responses.declarations import curves_of, unit_of
from jaxsurv._text import label, plural


@dataclass(frozen=True)
class TableSample:
    """A table, with what the arguments of `fit` say about its rows."""

    table: Table
    weights: Column | None
    cluster: Column | None
    subject: Column | None
    since: str | None
    dropped: np.ndarray
    weightless: int = 0
    response: Response | None = None
    notes: tuple[str, ...] = ()  # on the rows that were dropped
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        table: object,
        weights: object,
        cluster: object,
        subject: object,
        since: str | None,
        response: Response | None = None,
    ) -> "TableSample":
        table = Table.of(table)
        if table.size == 0:
            raise DataError("The table has no rows.")
        histories.check_pair(subject, since)

        def column(name: str, given: object) -> Column | None:
            if given is None:
                return None
            return table[given] if isinstance(given, str) else table.with_array(name, given)

        frequencies = column("weights", weights)
        if frequencies is not None:
            frequencies = Column(frequencies.name, "number", _frequencies(frequencies, table))
        groups, subjects = column("cluster", cluster), column("subject", subject)
        return cls(
            table, frequencies, groups, subjects, since, np.zeros(0, dtype=np.intp), 0, response
        )

    @property
    def columns(self) -> list[Column]:
        return [c for c in (self.weights, self.cluster, self.subject) if c is not None]

    @property
    def response_columns(self) -> tuple[str, ...]:
        if self.response is None:
            return ()
        return *columns_of(self.response), *filter(None, [unit_of(self.response)])

    @property
    def unit(self) -> Column | None:
        """The labels by which a user's response takes rows together."""
        return None if (name := unit_of(self.response)) is None else self.table[name]

    def without(self, mask: np.ndarray) -> "TableSample":
        kept = np.flatnonzero(~mask)
        parts = {"weights": self.weights, "cluster": self.cluster, "subject": self.subject}
        columns: dict[str, Any] = {
            k: c and replace(c, values=c.values[kept]) for k, c in parts.items()
        }
        return replace(self, table=self.table.take(kept), **columns)


def usable(sample: TableSample, formula: str, extra: tuple[str, ...], missing: str) -> TableSample:
    """Leaves out rows of weight zero and, if asked to, rows with a missing value."""
    if missing not in ("error", "drop"):
        raise ValueError(f"missing must be 'error' or 'drop', not {missing!r}.")
    parsed = parse(formula, _available(sample, formula))
    if sample.weights is not None and (zero := sample.weights.values == 0).any():
        if zero.all():
            raise DataError(f"{sample.weights.name!r} is zero in every row.")
        if (whole := sample.unit or sample.subject) is not None:
            noun = "unit" if sample.unit else "subject"
            histories.check_constant([sample.weights], whole, sample.table, noun)
        sample = replace(sample.without(zero), weightless=int(zero.sum()))
    masks = {k: mask for k, mask in _gaps(sample, parsed, extra).items() if mask.any()}
    return _without_gaps(sample, masks, missing) if masks else sample


def _without_gaps(sample: TableSample, masks: dict[str, np.ndarray], missing: str) -> TableSample:
    """A subject or a unit goes whole, since one that lacks a row would be another."""
    table, subject = sample.table, sample.unit or sample.subject
    problems = "; ".join(f"{k} in {table.rows(mask)}" for k, mask in list(masks.items())[:5])
    cautions = () if sample.response is None else tuple(open_ends(sample.response, table))
    if missing == "error":
        what = "the rows out" if subject is None else "those subjects out, with all their rows"
        advice = cautions or [f"Fill in those values, or pass missing='drop' to leave {what}."]
        raise DataError(" ".join([f"{problems}.", *advice]))
    gone = incomplete = np.logical_or.reduce(list(masks.values()))
    if incomplete.all():
        raise DataError(f"No row is complete: {problems}.")
    notes: tuple[str, ...] = ()
    if subject is not None:
        lost = np.unique(subject.values[incomplete & ~np.isnan(subject.values)])
        gone = incomplete | np.isin(subject.values, lost)
        if gone.all():
            raise DataError(
                f"Every subject has a missing value, and missing='drop' drops subjects whole, with "
                f"all their rows: {problems}. Fill in those values. Or, if they are in the first "
                "periods, as with a lag, remove those rows and start each subject's follow-up at "
                "the next, with entry=."
            )
        if complete := int(np.sum(gone & ~incomplete)):
            notes = (
                f"Subjects with a missing value are dropped whole: {plural(len(lost), 'subject')}, "
                f"including {plural(complete, 'complete row')}.",
            )
    dropped = np.union1d(sample.dropped, table.positions[gone])
    warnings = tuple(f"Rows were dropped: {problems}. {caution}" for caution in cautions)
    return replace(sample.without(gone), dropped=dropped, notes=notes, warnings=warnings)


def encode(sample: TableSample, formula: str, extra: tuple[str, ...], origin: float) -> Rows:
    """The arrays of a sample that has no missing value."""
    table, available = sample.table, _available(sample, formula)
    parsed = parse(formula, available)
    if sample.response is None:
        observed = None
        times = read_response(response_of(parsed), table, start=origin, since=sample.since)
    else:
        observed = observe(sample.response, table)
        last = np.where(observed.times < np.inf, observed.times, 0).max(axis=1)
        since = None if sample.since is None else read_since(None, table, sample.since)
        with directly():
            entry = np.asarray(entries_of(sample.response, observed.columns))  # type: ignore[arg-type]
        _check_entries(sample, entry, last)
        times = Times(
            last, np.full(table.size, np.inf), entry if entry.any() else None, 0, 0, since
        )  # type: ignore[arg-type]
    weights = np.ones(table.size) if sample.weights is None else sample.weights.values
    if sample.cluster is not None and parsed.frailty is None:
        weights = _relative(weights, sample.subject)
    for node in parsed.nodes:
        check_codes(node, table)
    cautions = [*sample.warnings, *labels.in_formula(parsed, table)]
    for ids in filter(None, (sample.cluster, sample.subject, sample.unit)):
        cautions += labels.of_identifiers(ids)
    names, cause = curves_of(sample.response), None
    if parsed.response and "cause" in parsed.response.parts:
        column = Calculator(table, {})(parsed.response.parts["cause"])
        names, cause = causes.read(column, np.isfinite(times.right), table)  # type: ignore[assignment]
        cautions += labels.of_groups(
            replace(column, values=column.values[np.isfinite(times.right)])
        )
    encoder = Encoder.learn(formula, available, Calculator(table, {}, weights), extra, names)
    if observed is None and not np.isfinite(times.right).any():
        raise DataError(
            f"There are no events: all {plural(table.size, 'row')} are right-censored, so nothing "
            "can be estimated. See that the response has its columns and codes the right way round."
        )
    count = sum(len(t.labels) for t in encoder.all_terms if t.kind in ("linear", "index"))
    if count >= table.size:
        raise DataError(
            f"The formula has {plural(count, 'coefficient')} and the table only "
            f"{plural(table.size, 'row')}. Drop terms or merge levels; if a category identifies "
            "subjects, pass it as cluster=."
        )
    covariates = encoder.covariates(table)
    rows = Rows(
        table=table,
        encoder=encoder,
        left=times.left,
        right=times.right,
        entry=times.entry,
        weights=weights,
        covariates=covariates,
        changes=None,
        cluster=None if sample.cluster is None else _cluster_codes(sample.cluster),
        dropped=sample.dropped,
        weightless=sample.weightless,
        origin=origin,
        notes=tuple(_notes(sample, parsed, times)),
        observed=observed,
        cause=cause,
        details=times.details,
        warnings=tuple(dict.fromkeys(cautions)),
    )
    if sample.subject is not None and times.width is not None:
        raise DataError(
            "An uncertain origin takes no long table: the delay at which each covariate changed "
            "would be uncertain too. Count from the middle of each window."
        )
    if sample.unit is not None:
        _check_units(sample, sample.unit, parsed)
    if times.width is not None:
        delays = Data(rows.left, rows.right, rows.entry, origin=(0.0, times.width))
        rows = replace(rows, **{key: getattr(delays, key) for key in ("left", "entry", "onset")})
    if parsed.frailty is not None:
        parsed.frailty.check(table, rows.cluster)
        if sample.subject is not None:
            histories.check_constant([table[parsed.frailty.column]], sample.subject, table)
    if sample.subject is None or times.since is None:
        check_design(encoder, covariates)
        return rows
    starts = Column(str(sample.since), "number", times.since)
    return histories.by_subject(rows, sample.subject, starts, sample.response)


def _check_entries(sample: TableSample, entry: np.ndarray, last: np.ndarray) -> None:
    if (bad := ~((entry >= 0) & (entry <= last))).any():
        raise DataError(
            f"{type(sample.response).__name__}.entry is negative, NaN or after all of the row's "
            f"times in {sample.table.rows(bad)}. It is 0 for a row that was observed from the "
            "start."
        )


def _check_units(sample: TableSample, unit: Column, parsed: Formula) -> None:
    """What belongs to a unit as a whole must be the same in all its rows."""
    table, own = sample.table, [sample.weights, sample.cluster]
    own += [table[name] for name in parsed.grouping]
    assert sample.response is not None
    with directly():
        further = start_of(sample.response)
    own += [
        table[name] for key in further if key in parsed.parts for name in parsed.parts[key].columns
    ]
    histories.check_constant([column for column in own if column is not None], unit, table, "unit")
    if sample.subject is not None:
        histories.check_constant([unit], sample.subject, table)


def response_of(parsed: Formula) -> LeftSide:
    """The left side, for a caller that has no other response."""
    if parsed.response is None:
        raise DataError(
            "The formula has no left side. Give it one, as in 'Interval(left, right) ~ age', or "
            "pass response=."
        )
    return parsed.response


def _available(sample: TableSample, formula: str) -> tuple[str, ...]:
    if not isinstance(formula, str):
        raise TypeError(
            "The first argument is the formula, such as 'Interval(left, right) ~ age', not "
            f"{type(formula).__name__}."
        )
    if not has_dot(formula):
        return ()
    taken = {sample.since, *sample.response_columns, *(column.name for column in sample.columns)}
    return tuple(name for name in sample.table.names if name not in taken)


def _gaps(sample: TableSample, parsed: Formula, extra: tuple[str, ...]) -> dict[str, np.ndarray]:
    table = sample.table
    names = (
        *parsed.columns,
        *parsed.grouping,
        *extra,
        *([sample.since] if sample.since else []),
    )
    columns = [*(table[name] for name in names), *sample.columns, *filter(None, [sample.unit])]
    gaps = {f"{column.name!r} is missing": np.isnan(column.values) for column in columns}
    if sample.response is None:
        return missing_responses(response_of(parsed), table) | gaps
    if parsed.response is not None:
        raise DataError(
            f"With response=, the formula starts at '~', as in '~ arm + s(age)': "
            f"{type(sample.response).__name__} names its own columns. Take the left side out."
        )
    own = read_columns(sample.response, table)
    return {f"{name!r} is missing": np.isnan(values) for name, values in own.items()} | gaps


def _frequencies(column: Column, table: Table) -> np.ndarray:
    values = table.numbers(column)
    if (bad := (values < 0) | (values == np.inf)).any():
        raise DataError(
            f"{column.name!r} is negative or infinite in {table.rows(bad)}, for example "
            f"{label(values[bad][0])}. Weights are frequencies: finite, and at least 0."
        )
    return values


def _relative(weights: np.ndarray, subject: Column | None) -> np.ndarray:
    """With clusters, weights count no subjects: only their ratios matter. Their mean becomes 1."""
    weights = weights / weights.max()
    each = weights if subject is None else weights[np.unique(subject.values, return_index=True)[1]]
    return weights / each.mean()


def _cluster_codes(column: Column) -> np.ndarray:
    groups, codes = np.unique(column.values, return_inverse=True)
    if len(groups) < 2:
        raise DataError(f"{column.name!r} puts every row in one cluster; at least two are needed.")
    return codes.astype(np.int32)


def _notes(sample: TableSample, parsed: Formula, times: Times) -> list[str]:
    notes = []
    if len(sample.dropped):
        notes.append(f"Left out for missing values: {plural(len(sample.dropped), 'row')}.")
    notes += sample.notes
    if sample.weightless:
        notes.append(f"Left out for a weight of zero: {plural(sample.weightless, 'row')}.")
    if sample.cluster is not None and sample.weights is not None and parsed.frailty is None:
        notes.append("With clusters only the weights' ratios matter: they were scaled to mean 1.")
    if times.rounded:
        notes.append(
            f"Times equal but for rounding were taken as ties in {plural(times.rounded, 'row')}."
        )
    if raised := times.raised:
        notes.append(f"The left end was raised to the entry time in {plural(raised, 'row')}.")
    if lowered := times.lowered:
        notes.append(f"The right end was lowered to the cutoff in {plural(lowered, 'row')}.")
    if "sensitivity" in times.details:
        notes.append(
            "Rows are counted by their test's result. Its sensitivity and specificity are taken as "
            "known: the standard errors allow for no doubt about them."
        )
    origin = parsed.response and parsed.response.parts.get("origin")
    if origin is not None:
        days = Calculator(sample.table, {}).dated(origin).kind == "date"  # type: ignore[arg-type]
        start = str(origin)
        if parsed.response and (end := parsed.response.parts.get("origin_end")):
            start = f"a uniform time between {origin} and {end}"
        notes.append(f"Times are {'in days' if days else 'counted'} from {start}.")
    return notes
