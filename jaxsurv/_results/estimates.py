"""What a fit knows without its rows. This is what `Fit.save` writes."""

import copy
import functools
import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._engine.resampling import Jackknife
from jaxsurv._engine.solution import Status
from jaxsurv._engine.uncertainty import name_of
from jaxsurv._errors import DataError
from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.baselines.constant import PiecewiseConstant
from jaxsurv._models.baselines.penalised import PenalisedSpline
from jaxsurv._models.baselines.splines import PiecewiseLinear, Spline
from jaxsurv._models.estimator import Estimator
from jaxsurv._models.families.base import Wording
from jaxsurv._models.families.cure import as_cure
from jaxsurv._models.model import Model
from jaxsurv._models.terms.penalties import penalised
from jaxsurv._results.layout import Layout
from jaxsurv._results.record import FitRecord
from jaxsurv._results.spans import Spans
from jaxsurv._text import label, listing, plural

Tree = dict[str, Any]


@dataclass(frozen=True, eq=False)
class DataShape:
    """The size and reach of the data.

    Attributes:
        n: the number of rows.
        total: the sum of their weights.
        kinds: the number of rows of each kind.
        clusters: how many, or None.
        spans: of follow-up, in each stratum. `start`, `first` and `last` cover them all.
        ranges: the least and greatest value of each covariate.
        means: the weighted mean of each.
    """

    n: int
    total: float
    kinds: dict[str, int]
    clusters: int | None
    spans: Spans
    ranges: dict[str, tuple[float, float]]
    means: dict[str, float]

    @classmethod
    def of(cls, rows: Rows) -> "DataShape":
        covariates, shares = rows.periods
        return cls(
            n=rows.n,
            total=float(rows.weights.sum()),
            kinds=rows.kinds,
            clusters=None if rows.cluster is None else int(rows.cluster.max()) + 1,
            spans=Spans.of(rows),
            ranges={name: (float(x.min()), float(x.max())) for name, x in covariates.items()},
            means={name: float(shares @ x / shares.sum()) for name, x in covariates.items()},
        )

    @property
    def start(self) -> float:
        return float(self.spans.start.min())

    @property
    def first(self) -> float:
        return float(self.spans.first.min())

    @property
    def last(self) -> float:
        return float(self.spans.last.max())


@dataclass(frozen=True, eq=False)
class Errors:
    """The sampling law of the parameters.

    Attributes:
        method: "information", "sandwich", "profile", "bootstrap" or "jackknife".
        se: a tree like the parameters.
        root: the same with a leading axis; the covariance is `root.T @ root`.
        draws: the refitted parameters, NaN where a refit failed; or None.
        failed: the number of refits that failed.
        df: of Student's t; inf for the normal law.
        centre: what a jackknife measured its refits from.
    """

    method: str
    se: Tree
    root: Tree
    draws: Tree | None
    failed: int
    df: float
    centre: str = "mean"


@dataclass(frozen=True, eq=False)
class Estimates:
    """A finished fit, in NumPy.

    Attributes:
        family: as in `model=`; "link" for any other transformation family, and else "own". It
            is "several" if a model's curves differ in that, as is `baseline`.
        title: the model, in words.
        baseline: "spline", "piecewise", "constant", "step", "own", or "none".
        fitted: the curves, with knots and centring frozen.
        measure: gives `design`, which costs a pass over the rows.
    """

    encoder: Encoder
    family: str
    title: str
    baseline: str
    fitted: Any
    params: Tree
    loglik: float
    status: Status
    errors: Errors | None
    measure: Callable[[], DataShape]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, record: FitRecord) -> "Estimates":
        solution, law, errors = record.solution, record.uncertainty, None
        if law is not None:
            method = str(name_of(record.se))
            centre = record.se.centre if isinstance(record.se, Jackknife) else "mean"
            counts = int(law.failed), float(law.df)
            errors = Errors(method, law.se, law.root, law.draws, *counts, centre)
        return cls(
            record.encoder,
            *_described(record.model),
            fitted=solution.fitted,
            params=solution.params,
            loglik=float(solution.loglik),
            status=Status(int(solution.status)),
            errors=errors,
            measure=functools.partial(DataShape.of, record.rows),
            notes=record.notes,
            warnings=record.warnings,
        )

    @functools.cached_property
    def design(self) -> DataShape:
        return self.measure()

    @property
    def is_regression(self) -> bool:
        """Whether this is current-status linear regression, which is not a likelihood family."""
        return self.family in REGRESSIONS and self.baseline == "none"

    @property
    def is_law_of_log_time(self) -> bool:
        """Whether the model is parametric, with coefficients that stretch time, and none cured."""
        if self.baseline != "none" or self.is_regression:
            return False
        return self.fitted._wording.ratio == "time_ratio" and as_cure(self.fitted.family) is None

    @property
    def tuned_baselines(self) -> dict[str, PenalisedSpline]:
        """By the keys of their parameters."""
        return penalised({key: x for own in self.fitted.each for key, x in own.baselines.items()})

    def of_curve(self, name: object) -> "Estimates":
        """The same fit, whose predictions are of one of its curves; with None, this one."""
        if name is None:
            return self
        if label(name) not in (names := self.encoder.curves if self.fitted.each else ()):
            known = f"Its curves are {listing(names, 12)}" if names else "It has no named curves"
            raise DataError(f"This fit has no curve {name!r}. {known}.")
        fitted = replace(self.fitted, chosen=label(name))
        changes = {"fitted": fitted, "measure": functools.partial(copy.copy, self.design)}
        if not self.encoder.causes:
            is_law = fitted.baseline is None
            changes |= {
                "family": fitted.family._description.name,
                "baseline": "none" if is_law else "spline",
            }
        return replace(self, **changes)

    @property
    def apart(self) -> list["Estimates"]:
        """One for each curve of a user's response; or else this one."""
        is_whole = self.encoder.causes or not self.encoder.curves or self.fitted.chosen
        return [self] if is_whole else list(map(self.of_curve, self.encoder.curves))

    def wording(self, part: str | None) -> Wording | None:
        """That of the coefficients of a curve; None for those of a further parameter."""
        if part not in (None, *self.encoder.curves):
            return None
        return self.fitted._wording if part is None else self.of_curve(part).fitted._wording

    @property
    def df(self) -> float:
        return np.inf if self.errors is None else self.errors.df

    @property
    def short_name(self) -> str:
        return type(self.fitted.family).__name__ if self.family == "own" else self.family

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(self.encoder, self.fitted)

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.names

    @functools.cached_property
    def coef(self) -> np.ndarray:
        return self.layout.of(self.params)

    @functools.cached_property
    def se(self) -> np.ndarray:
        if self.errors is None:
            return np.full(len(self.names), np.nan)
        return self.layout.errors(self.errors.se, self.errors.root)

    @functools.cached_property
    def root(self) -> np.ndarray:
        """For the coefficients alone."""
        return self.layout.of(self.need_errors().root)

    def need_errors(self) -> Errors:
        if self.errors is None:
            raise ValueError("This fit was made with se=None. Fit it again with standard errors.")
        return self.errors


REGRESSIONS = ("linear", "aft")


def _described(model: Model) -> tuple[str, str, str]:
    """The `family`, `title` and `baseline` of its estimates."""
    families, titles, kinds = {}, {}, {}
    for name, (family, baseline) in model._curves.items():
        families[name], (kinds[name], shape) = family._description.name, _baseline(baseline)
        titles[name] = ", ".join(filter(None, [family._description.title, shape]))
    title = _common(titles, "; ".join(f"{name}: {text}" for name, text in titles.items()))
    title += f", response {type(model.response).__name__}" if model.response else ""
    return _common(families, "several"), title, _common(kinds, "several")


def _common(values: dict[str | None, str], otherwise: str) -> str:
    first, *rest = set(values.values())
    return otherwise if rest else first


def _baseline(baseline: object) -> tuple[str, str]:
    if isinstance(baseline, Spline) and baseline.penalty and baseline.df != 2:
        return "spline", "self-tuned spline baseline"
    if baseline is None:
        return "none", ""
    if isinstance(baseline, Spline):
        return "spline", f"spline baseline (df={baseline.df})"
    if isinstance(baseline, PiecewiseLinear):
        pieces = baseline.pieces if baseline.knots is None else len(baseline.knots) + 1
        count = plural(int(pieces or 0), "piece")
        if isinstance(baseline, PiecewiseConstant):
            return "constant", f"piecewise-constant baseline hazard ({count})"
        return "piecewise", f"piecewise-linear baseline ({count})"
    if isinstance(baseline, Estimator):
        return "step", "step baseline"
    return "own", f"baseline {type(baseline).__name__}"


class DataDigest(NamedTuple):
    """Tells whether two fits have the same data, in any order and however rows are merged.

    Attributes:
        intervals: Of the times and the weights; empty for a user's own response.
        columns: Of the columns that the response reads, which is all that is known of such a one.
    """

    intervals: str
    columns: str

    @classmethod
    def of(cls, rows: Rows) -> "DataDigest":
        response = rows.encoder.parsed.response
        if rows.observed is not None or response is None:
            return cls("", _of_each(rows.observed.columns.values() if rows.observed else (), rows))
        entry = np.zeros(rows.n) if rows.entry is None else rows.entry
        more = [
            *([] if rows.cause is None else [rows.cause]),
            *([] if rows.onset is None else rows.onset.T),
            *(rows.details[name] for name in sorted(rows.details)),
        ]
        intervals = _digest([np.maximum(rows.left, 0), rows.right, entry, *more], rows.weights)
        return cls(
            intervals, _of_each((rows.table[name].values for name in response.columns), rows)
        )

    def matches(self, other: "DataDigest") -> bool:
        if self.intervals and other.intervals:
            return self.intervals == other.intervals
        return self.columns == other.columns


def _of_each(columns: Iterable[np.ndarray], rows: Rows) -> str:
    return " ".join(sorted(_digest([x.astype(np.float32)], rows.weights)[:16] for x in columns))


def _digest(columns: list[np.ndarray], weights: np.ndarray) -> str:
    totals = pd.Series(weights).groupby(columns).sum().reset_index().to_numpy(float)
    totals[:, -1] = totals[:, -1].astype(np.float32)  # sums in another order round differently
    return hashlib.sha256((totals + 0.0).astype("<f8").tobytes()).hexdigest()
