"""What a fit knows without its rows. This is what `Fit.save` writes."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv._engine.resampling import Bootstrap, Jackknife
from jaxsurv._engine.solution import Status
from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.baselines import PiecewiseLinear, Spline
from jaxsurv._models.families import Additive, Transformation
from jaxsurv._models.links import LINKS, ExponentialPower, OddsRate
from jaxsurv._results.record import FitRecord
from jaxsurv._text import label, plural

Tree = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Design:
    """The size and reach of the data.

    Attributes:
        n: the number of rows.
        total: the sum of their weights.
        kinds: the number of rows of each kind.
        clusters: how many, or None.
        start: when follow-up begins: the first entry, or the origin of time.
        first: the earliest time at which a subject was seen.
        last: the latest.
        ranges: the least and greatest value of each covariate.
        means: the weighted mean of each.
    """

    n: int
    total: float
    kinds: dict[str, int]
    clusters: int | None
    start: float
    first: float
    last: float
    ranges: dict[str, tuple[float, float]]
    means: dict[str, float]

    @classmethod
    def of(cls, rows: Rows) -> "Design":
        seen = np.concatenate([rows.left[rows.left > rows.origin], rows.right[rows.right < np.inf]])
        return cls(
            n=rows.n,
            total=float(rows.weights.sum()),
            kinds=rows.kinds,
            clusters=None if rows.cluster is None else int(rows.cluster.max()) + 1,
            start=float(rows.origin if rows.entry is None else rows.entry.min()),
            first=float(seen.min()),
            last=float(seen.max()),
            ranges={name: (float(x.min()), float(x.max())) for name, x in rows.covariates.items()},
            means={
                name: float(np.mean(rows.weights @ x) / rows.weights.sum())
                for name, x in rows.covariates.items()
            },
        )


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
    """

    method: str
    se: Tree
    root: Tree
    draws: Tree | None
    failed: int
    df: float


@dataclass(frozen=True, eq=False)
class Estimates:
    """A finished fit, in NumPy.

    Attributes:
        family: a key of `FAMILIES`, or "link" for any other transformation family.
        title: the model, in words.
        baseline: "spline", "piecewise", "step", "own", or "none" in linear regression.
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
    measure: Callable[[], Design]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, record: FitRecord) -> "Estimates":
        solution, law, errors = record.solution, record.uncertainty, None
        if law is not None:
            resampled = isinstance(record.se, Bootstrap | Jackknife)
            method = type(record.se).__name__.lower() if resampled else str(record.se)
            errors = Errors(method, law.se, law.root, law.draws, int(law.failed), float(law.df))
        family, name = _family(record.model.family)
        baseline, shape = _baseline(record.model.baseline)
        return cls(
            encoder=record.encoder,
            family=family,
            title=f"{name}, {shape}" if shape else name,
            baseline=baseline,
            fitted=solution.fitted.trimmed() if baseline == "step" else solution.fitted,
            params=solution.params,
            loglik=float(solution.loglik),
            status=Status(int(solution.status)),
            errors=errors,
            measure=functools.partial(Design.of, record.rows),
            notes=record.notes,
            warnings=record.warnings,
        )

    @functools.cached_property
    def design(self) -> Design:
        return self.measure()

    @property
    def is_regression(self) -> bool:
        """Whether this is current-status linear regression, which is not a likelihood family."""
        return self.family in REGRESSIONS

    @property
    def df(self) -> float:
        return np.inf if self.errors is None else self.errors.df

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return coefficient_names(self.encoder, self.is_regression)

    @functools.cached_property
    def coef(self) -> np.ndarray:
        return coefficients(self.params, self.encoder, self.is_regression)

    @functools.cached_property
    def se(self) -> np.ndarray:
        if self.errors is None:
            return np.full(len(self.names), np.nan)
        return coefficients(self.errors.se, self.encoder, self.is_regression)

    @functools.cached_property
    def root(self) -> np.ndarray:
        """For the coefficients alone."""
        return coefficients(self.need_errors().root, self.encoder, self.is_regression)

    def need_errors(self) -> Errors:
        if self.errors is None:
            raise ValueError("This fit was made with se=None. Fit it again with standard errors.")
        return self.errors


REGRESSIONS = ("linear", "aft")
FAMILIES = {
    "additive": "Additive hazards",
    "cox": "Proportional hazards",
    "odds": "Proportional odds",
    "probit": "Probit transformation model",
    "cauchy": "Cauchy transformation model",
    "linear": "Current-status linear regression",
    "aft": "Current-status accelerated failure time",
}


def coefficient_names(encoder: Encoder, intercept: bool) -> tuple[str, ...]:
    return (*["Intercept"] * intercept, *encoder.coef_names, *encoder.loading_names)


def coefficients(tree: Tree, encoder: Encoder, intercept: bool) -> np.ndarray:
    """The entries of a tree like the parameters that have a name in `Fit.coef`."""
    parts = [np.asarray(tree["intercept"])[..., None]] if intercept else []
    parts.append(tree["coef"])
    if encoder.loading_names:
        parts.append(tree["index"]["direction"])
    return np.concatenate(parts, axis=-1, dtype=float)


def family_name(family: Any) -> str:
    if isinstance(family, Additive):
        return "additive"
    if not isinstance(family, Transformation):
        return "aft" if family.log_time else "linear"
    own = type(family.link), getattr(family.link, "g", None)
    known = (name for name, link in LINKS.items() if (type(link), getattr(link, "g", None)) == own)
    return next(known, "link")


def _family(family: Any) -> tuple[str, str]:
    name = family_name(family)
    if name in REGRESSIONS:
        return name, f"{FAMILIES[name]}, {family.method} estimator"
    if name != "link":
        return name, FAMILIES[name]
    link = family.link
    shape = f"({label(link.g)})" if isinstance(link, OddsRate | ExponentialPower) else ""
    return name, f"Transformation model with the link {type(link).__name__}{shape}"


def _baseline(baseline: Any) -> tuple[str, str]:
    if baseline is None:
        return "none", ""
    if isinstance(baseline, Spline):
        return "spline", f"spline baseline (df={baseline.df})"
    if isinstance(baseline, PiecewiseLinear):
        pieces = baseline.pieces if baseline.knots is None else len(baseline.knots) + 1
        return "piecewise", f"piecewise-linear baseline ({plural(pieces or 0, 'piece')})"
    if hasattr(baseline, "_fit"):
        return "step", "step baseline"
    return "own", f"baseline {type(baseline).__name__}"


def fingerprint(rows: Rows) -> str:
    """Equal for the same responses and weights, in any order and however they are merged."""
    import pandas as pd

    entry = np.zeros(rows.n) if rows.entry is None else rows.entry
    times = {"left": np.maximum(rows.left, 0), "right": rows.right, "entry": entry}
    totals = pd.Series(rows.weights).groupby(list(times.values())).sum().reset_index().to_numpy()
    totals[:, -1] = totals[:, -1].astype(np.float32)  # sums in another order round differently
    return hashlib.sha256((totals + 0.0).astype("<f8").tobytes()).hexdigest()
