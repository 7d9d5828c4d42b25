"""The public functions that make, load and compare a `Fit`."""

import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import _saving
from jaxsurv._compile.direct import on_host
from jaxsurv._engine.descent import Descent
from jaxsurv._errors import FitWarning
from jaxsurv._fit.fitting import Request, fit_record, fit_rows
from jaxsurv._fit.result import Fit
from jaxsurv._formulas.sample import TableSample
from jaxsurv._models.responses.base import Response
from jaxsurv._models.terms.base import Term
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.hypotheses import comparison, logrank


def fit(
    formula: str,
    table: Any,
    model: Any = "cox",
    baseline: Any = "auto",
    se: Any = "auto",
    weights: Any = None,
    cluster: Any = None,
    missing: str = "error",
    seed: int = 0,
    *,
    response: Response | None = None,
    subject: str | None = None,
    since: str | None = None,
    terms: Iterable[Term] = (),
    solver: "Descent | None" = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a regression model to censored and truncated event times.

    Each row adds `log{S(left|x) - S(right|x)} - log S(entry|x)` to the log-likelihood (Turnbull,
    1976), with the density for an exact time. The fit runs in float64, whatever JAX is set to.

    Args:
        formula: `Interval(left, right, entry=...)`, `CurrentStatus(time, event)` or
            `Surv(time, event, entry=...)`, then `~` and the terms: columns, categories,
            interactions, `s(w)`, `s(w, df=6)`, `index(u1, u2)`, `strata(g)`, `varying(x)`,
            `frailty(id)` and `frailty(id, 'normal')`. After a `;`, a further parameter of the
            family or the response may have terms too: `; cured ~ arm`. `Interval` and `Surv` take
            `cutoff=`, for right truncation, and `CurrentStatus` `sensitivity=` and `specificity=`.
        table: A pandas or Polars data frame, an Arrow table, or a dict of arrays.
        model: "additive", for `hazard(t|x) = hazard0(t) + eta(x)`. "cox", "odds", "probit",
            "cauchy" or a `Link`, for `P(T <= t|x) = F(H(t) + eta(x))`. "linear", "aft" or a
            `LinearRegression`, for `T` or `log T = eta(x) + error`; "aft" is a likelihood with a
            spline unless every row is current status. A law: "exponential", "weibull", "lognormal",
            "loglogistic", "gamma", "gengamma" or "gompertz". Or a `Family`, such as `Cure`.
        baseline: "spline" (the default), which takes its flexibility from the data; "piecewise",
            "constant", "step", or an instance such as `Spline(8)` or `Spline("bic")`.
        se: "information" (the default for a likelihood; with clusters, "sandwich"), "sandwich",
            "profile", "bootstrap", "jackknife", a `Bootstrap`, a `Jackknife`, or None.
        weights: Frequencies, as a column's name or an array. With clusters, only ratios count.
        cluster: Labels of groups whose rows may be dependent, as a column's name or an array.
        missing: "drop" leaves out rows with a missing value, and the summary counts them.
        seed: Of the bootstrap's draws and the jackknife's blocks.
        response: Your own `Response`. The formula then starts at the `~`.
        subject: For covariates that change over time: the column that identifies subjects in a
            table with one row for each subject and period.
        since: In such a table, the time from which each row's covariates hold. If that column is
            also the response's `entry`, it is a start-stop table: each row has its own outcome.
        terms: Your own `Term`s or a `Network`, added to the formula's. They read the table's
            numeric columns by name.
        solver: A `Descent`, to use an Optax optimiser in place of Newton's method.
        progress: Whether resampling draws a progress bar. By default, in a terminal or a notebook.

    Raises:
        DataError: If the formula or the table cannot be used.

    Warns:
        FitWarning: If the fit failed, or there is a reason to doubt it.

    Example:
        >>> import jaxsurv as js
        >>> mice = js.datasets.load("mice")
        >>> fit = js.fit("CurrentStatus(time, event) ~ germ_free", mice, model="additive")
        >>> fit.converged, list(fit.coef.index)
        (True, ['germ_free'])
    """
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    request = Request(formula, model, baseline, terms, se, missing, int(seed), solver, progress)
    with on_host():
        record = fit_record(
            request, TableSample.of(table, weights, cluster, subject, since, response)
        )
        for warning in record.warnings:
            warnings.warn(warning, FitWarning, stacklevel=2)
        return Fit(record)


def load(
    path: str | PathLike,
    *,
    link: object = None,
    baseline: object = None,
    terms: Iterable[object] = (),
    family: object = None,
    response: object = None,
) -> "Fit":
    """Read a fit that `Fit.save` wrote. Nothing in the file is run as code.

    A file therefore cannot hold a class of your own. Pass the object that the model was fitted
    with, or its class; what it learnt in the fit comes from the file.

    Args:
        path: The file.
        link: Your own `Link`, if the model has one.
        baseline: Your own `Baseline`.
        terms: Your own `Term`s, and any `Network`.
        family: Your own `Family`.
        response: Your own `Response`.

    Raises:
        DataError: If the file is damaged, cut short or from a newer release, or if it needs an
            object that was not passed.

    Example:
        >>> import pathlib, tempfile
        >>> import jaxsurv as js
        >>> fit = js.fit("CurrentStatus(time, event) ~ germ_free", js.datasets.load("mice"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "mice.jaxsurv"))
        ...     again = js.load(pathlib.Path(folder, "mice.jaxsurv"))
        >>> again.coef.equals(fit.coef)
        True
    """
    own = [link, baseline, family, response, *(terms if isinstance(terms, Iterable) else [terms])]
    return Fit._restored(*_saving.load(path, own, fit_rows))


def compare(*fits: "Fit | Mapping[str, Fit] | list[Fit]", **named: "Fit") -> pd.DataFrame:
    """A table of fits to the same rows, best first by AIC.

    `AIC = -2 loglik + 2 df` (Akaike, 1974) and `BIC = -2 loglik + log(n) df` (Schwarz, 1978), where
    `df` counts a smooth baseline, and a penalised curve by its effective degrees of freedom; `n` is
    the sum of the weights. Families, smooth baselines and terms may all differ.

    Args:
        *fits: Fits, or one list or dict of them. They are named by their model and terms.
        **named: Fits under names of your own.

    Returns:
        The columns `loglik`, `df`, `aic`, `bic`, `delta_aic` and `delta_bic`.

    Raises:
        ValueError: If the fits are not comparable: their rows, weights or time units differ; one
            has a step baseline and another has not; one failed; or one is a linear regression.

    Example:
        >>> import jaxsurv as js
        >>> mice = js.datasets.load("mice")
        >>> formula = "CurrentStatus(time, event) ~ germ_free"
        >>> fits = {model: js.fit(formula, mice, model) for model in ("cox", "additive")}
        >>> sorted(js.compare(fits).index)
        ['additive', 'cox']
    """
    labelled = _labelled(fits, named)
    return comparison.criteria_table({name: fit._compared for name, fit in labelled.items()})


def logrank_test(
    formula: str,
    table: object,
    *,
    weights: object = None,
    method: str = "logrank",
    missing: str = "error",
) -> pd.DataFrame:
    """Test that two or more groups have the same survival.

    On exact and right-censored rows this is R's `survdiff` (Mantel, 1966). If any event is only
    bracketed, it is the test of Sun (1996): scores from the pooled Turnbull estimate, with their
    permutation variance. That assumes that the groups are inspected alike.

    Args:
        formula: A response, which may have `entry=`; then `~`, the columns whose values make the
            groups, and any `strata()` within which to compare them.
        table: The data.
        weights: Frequencies, as a column's name or an array.
        method: "wilcoxon" weighs each time by the pooled survival (Peto and Peto, 1972), as
            `rho=1` does in R, and so stresses early differences.
        missing: "drop" leaves out rows with a missing value.

    Returns:
        One row, with the columns `statistic` (chi-squared), `df` and `p`.

    Example:
        >>> import jaxsurv as js
        >>> rows = {"time": [1, 2, 3, 4], "event": [1, 1, 1, 0], "arm": ["a", "a", "b", "b"]}
        >>> js.logrank_test("Surv(time, event) ~ arm", rows).round(3).to_numpy().tolist()
        [[2.882, 1.0, 0.09]]
    """
    with on_host():
        sample = TableSample.of(table, weights, None, None, None)
        source = FittedData(None, None, fit_rows)
        return logrank.logrank_test(formula, sample, method, missing, source)


def _labelled(fits: tuple, named: dict[str, "Fit"]) -> dict[str, "Fit"]:
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        named = {str(name): fit for name, fit in fits[0].items()} | named
        fits = ()
    elif len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = tuple(fits[0])
    everything = [*fits, *named.values()]
    if not everything or not all(isinstance(fit, Fit) for fit in everything):
        raise TypeError(
            "compare takes results of jaxsurv.fit: compare(a, b) or compare(cox=a, ...)."
        )
    estimates = [fit._estimates for fit in fits]
    labels = [f"{x.short_name}: {' '.join(x.encoder.right_side.split())}" for x in estimates]
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({x.baseline})" for label, x in zip(labels, estimates, strict=True)]
    if len({*labels, *named}) < len(everything):
        labels = [f"{label} #{number}" for number, label in enumerate(labels, 1)]
    return dict(zip(labels, fits, strict=True)) | named
