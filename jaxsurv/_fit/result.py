"""The result of `jaxsurv.fit`. Each method hands its work to a module of `_results` or `_plots`."""

import dataclasses
import functools
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv._engine.solution import Solution, Status
from jaxsurv._errors import DataError
from jaxsurv._fit.fitting import fit_rows
from jaxsurv._results import coefficients
from jaxsurv._results.checks import calibration, concordance, residuals
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.hypotheses import comparison, constancy, intervals, likelihood, wald
from jaxsurv._results.predictions import (
    cure,
    effects,
    frailties,
    functionals,
    incidence,
    regression,
    steps,
)
from jaxsurv._results.predictions.forecast import Forecast
from jaxsurv._results.probe import CodeProbe, has_own_code
from jaxsurv._results.record import FitRecord
from jaxsurv._results.subjects import Path, Subjects, numbers, read_times
from jaxsurv._results.summary import overview
from jaxsurv._results.summary.tables import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit:
    """A fitted model, from `jaxsurv.fit` or `jaxsurv.load`. All it returns is NumPy or pandas.

    Predictions share three arguments. `table` holds the covariates, one row for each subject; it
    can be left out if the formula is `~ 1`. `given` is a time that subjects are known to reach
    event-free: by default 0 or, under truncation, the first entry. `level` is the coverage of the
    pointwise intervals, or None to skip them. Extrapolation raises a `FitWarning`. If the
    response has several curves, `curve` names one.

    With `subject` and `since`, as in `jaxsurv.fit`, the table's rows are the periods of paths of
    covariates. There is then one curve for each subject, and the column `row` names the subject.

    Example:
        >>> import jaxsurv as js
        >>> fit = js.fit("CurrentStatus(time, event) ~ germ_free", js.datasets.load("mice"))
        >>> fit.converged, fit.n, list(fit.coef.index)
        (True, 144, ['germ_free'])
        >>> list(fit.survival([500, 700], {"germ_free": [0, 1]}).columns)
        ['row', 'time', 'estimate', 'lower', 'upper']
        >>> fit.wald_test("germ_free")["df"].tolist()
        [1]
    """

    def __init__(self, record: FitRecord) -> None:
        self._source = FittedData(record.rows, record.model, fit_rows, record)
        if has_own_code(record.model):
            probe = CodeProbe.of(self._estimates, record.rows, record.model)
            self._source = dataclasses.replace(self._source, probe=probe)

    @classmethod
    def _restored(cls, estimates: Estimates, source: FittedData) -> "Fit":
        fit = object.__new__(cls)
        fit._estimates, fit._source = estimates, source
        return fit

    def __reduce__(self) -> tuple:
        """For sending between processes. The solver's state stays behind, to be found again."""
        return Fit._restored, (self._estimates, dataclasses.replace(self._source, record=None))

    @functools.cached_property
    def _estimates(self) -> Estimates:
        return Estimates.of(self._record)

    @property
    def _record(self) -> FitRecord:
        return self._source.record or self._source.need_record("The solution")

    @property
    def _curves(self) -> Estimates:
        """The estimates, for whatever runs the model's code again."""
        if self._source.probe is not None:
            self._source.probe.check_curves()
        return self._estimates

    @property
    def _compared(self) -> comparison.Compared:
        return comparison.Compared(self._estimates, self._source)

    # ---- Estimates

    @property
    def coef(self) -> pd.Series:
        """The coefficients by name, then an index's loadings, as "index[u1]".

        Those of a further parameter's part follow, as "cured~Intercept" and "cured~arm".
        """
        fit = self._estimates
        return pd.Series(fit.coef, coefficients.index(fit.names), name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """Their standard errors: inf where the data do not identify one, NaN if there are none."""
        fit = self._estimates
        return pd.Series(fit.se, coefficients.index(fit.names), name="se", copy=True)

    @property
    def parameters(self) -> pd.DataFrame:
        """The further parameters that are constants: `estimate`, `se`, `lower` and `upper`.

        The 95% interval is Wald's on the scale of the logarithm or the logit. Near a bound it is on
        the parameter's own scale, and one-sided.
        """
        return coefficients.constants(self._estimates, 0.95)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of `coef`."""
        return wald.covariance(self._estimates)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth and of the index."""
        terms = effects.curved_terms(self._estimates)
        values = [effects.edf(self._estimates, term) for term in terms]
        return pd.Series(values, coefficients.index([t.name for t in terms]), float, "edf")

    @property
    def loglik(self) -> float:
        """The log-likelihood, without any penalty."""
        return self._estimates.loglik

    @property
    def aic(self) -> float:
        """`-2 loglik + 2 df`, as in `jaxsurv.compare`; NaN for a linear regression."""
        return overview.criteria(self._estimates)[0]

    @property
    def bic(self) -> float:
        """`-2 loglik + log(n) df`, with `n` the sum of the weights."""
        return overview.criteria(self._estimates)[1]

    @property
    def n(self) -> int:
        """The number of rows used; of subjects, for a long table."""
        return self._estimates.design.n if self._source.rows is None else self._source.rows.n

    @property
    def status(self) -> Status:
        """How the fit ended; `status.advice` explains it."""
        return self._estimates.status

    @property
    def converged(self) -> bool:
        """Whether the log-likelihood and the coefficients have settled."""
        return self.status.converged

    @property
    def solution(self) -> Solution:
        """The array-level result, for `jaxsurv.profile_loglik` and its kin; use it in float64."""
        return self._record.solution

    def summary(self, *, level: float = 0.95) -> Summary:
        """The tables and notes of the fit. Print it, or use `to_frame`, `to_csv` or `to_latex`."""
        return overview.summarise(self._estimates, self._source, level)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    # ---- Inference

    def confint(self, *names: str, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """Intervals, `lower` and `upper`, for the named coefficients or for all.

        "wald" is `estimate +- z se`, or Student's t if the summary says so. "likelihood" gives the
        values of a linear coefficient that the likelihood-ratio test accepts (Venzon and
        Moolgavkar, 1988); under separation, one end of that interval is still finite.

        A constant of `parameters` may be named too. Near a bound, its interval is one-sided.
        """
        return intervals.confint(self._estimates, self._source, names, level, method)

    def contrast(self, weights: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Estimates of `weights @ coef`, with the columns of the summary.

        Args:
            weights: A dict such as `{"arm[T.b]": 1, "arm[T.c]": -1}`, or a weight for every
                coefficient; or a list of either.
            level: Of the intervals.
        """
        return wald.contrast(self._estimates, weights, level)

    def wald_test(self, *claims: Any, value: Any = 0.0) -> pd.DataFrame:
        """Tests that `L coef = value`, by `(L coef - value)' (L V L')^-1 (L coef - value)`.

        A hypothesis is the name of a term or of a coefficient, or the `weights` of `contrast`; a
        list is tested jointly. By default every term is tested. The result has `statistic`, `df`
        and `p`. The law is chi-squared or, after a jackknife, F with `df2` (Ma and Kosorok, 2005).
        A smooth has the test of Wood (2013).
        """
        return wald.wald_tests(self._estimates, claims, value)

    def likelihood_ratio_test(self, *terms: "str | Fit") -> pd.DataFrame:
        """Tests by twice the fall in the log-likelihood (Wilks, 1938): `statistic`, `df` and `p`.

        Name linear terms or coefficients, each to be held at zero in turn; by default, every linear
        term. Or pass one other fit, nested in this one or containing it. The test of "frailty"
        allows for its variance being on its bound (Self and Liang, 1987).
        """
        if len(terms) == 1 and isinstance(terms[0], Fit):
            return comparison.nested_test(self._compared, terms[0]._compared)
        likelihood.check_applies(self._estimates)
        record = self._source.need_record("A likelihood-ratio test of a term")
        return likelihood.term_tests(self._estimates, record, tuple(map(str, terms)))

    def effect(
        self,
        name: str,
        values: Any = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        reference: float | None = None,
    ) -> pd.DataFrame:
        """A term's centred curve: the columns `value`, `estimate`, `se`, `lower` and `upper`.

        Args:
            name: A smooth, as "s(age)", "age" or "s(age):arm[b]"; "index"; or a linear column.
                Or "varying(x)": its variable is time, and its effect is given whole, not centred.
            values: Of its variable; by default 200 across the data's range.
            level: Of the band.
            simultaneous: Whether the band holds for the whole curve at once, over the data's range
                (Ruppert, Wand and Carroll, 2003), and not only at each value.
            reference: A value to compare with, in place of centring. If the model has a ratio, it
                is then added, with `ratio_lower` and `ratio_upper`.
        """
        term = effects.find(self._estimates, name)
        return effects.effect(self._estimates, term, values, level, simultaneous, reference)

    def error_distribution(self, errors: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """A linear regression's error law at `errors`: smooth, with its band, and as a `step`."""
        return regression.error_distribution(self._estimates, errors, level)

    # ---- Predictions

    def curve(self, name: str | None) -> "Fit":
        """The same fit, whose predictions and plots are of one of a response's named `curves`.

        For a competing cause, they follow from that cause's own hazard alone.
        """
        return self if name is None else Fit._restored(self._estimates.of_curve(name), self._source)

    def survival(
        self,
        times: Any,
        table: Any = None,
        *,
        given: Any = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
        curve: str | None = None,
    ) -> pd.DataFrame:
        """`S(t | x) / S(given | x)`: the columns `row`, `time`, `estimate`, `lower` and `upper`.

        Rows are outermost, and named by the table's index. A step baseline adds `defined`, which is
        false where the data allow any value between two steps.
        """
        forecast, at = self.curve(curve)._forecast_at(
            times, table, Path(subject, since), given, level
        )
        return forecast.curve_frame(at, forecast.survival(at))

    def cumulative_hazard(
        self,
        times: Any,
        table: Any = None,
        *,
        given: Any = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
        curve: str | None = None,
    ) -> pd.DataFrame:
        """Minus the logarithm of `survival`, in the same columns."""
        forecast, at = self.curve(curve)._forecast_at(
            times, table, Path(subject, since), given, level
        )
        return forecast.curve_frame(at, forecast.cumulative_hazard(at))

    def hazard(
        self,
        times: Any,
        table: Any = None,
        *,
        given: Any = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
        curve: str | None = None,
    ) -> pd.DataFrame:
        """The slope of the cumulative hazard, for a smooth baseline. `given` does not change it."""
        forecast, at = self.curve(curve)._forecast_at(
            times, table, Path(subject, since), given, level
        )
        return forecast.frame("time", at, forecast.hazard(at))

    def restricted_mean(
        self,
        times: Any,
        table: Any = None,
        *,
        given: Any = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
        curve: str | None = None,
    ) -> pd.DataFrame:
        """`E[min(T, t) | x, T > given]`: `given` plus the area under `survival` up to each time."""
        forecast, at = self.curve(curve)._forecast_at(
            times, table, Path(subject, since), given, level
        )
        return forecast.frame("time", at, functionals.restricted_mean(forecast, at))

    def quantile(
        self,
        probabilities: Any = 0.5,
        table: Any = None,
        *,
        given: Any = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
        curve: str | None = None,
    ) -> pd.DataFrame:
        """The first time by which each share has had the event; inf if the curve never gets there.

        The interval holds the times at which the band of `survival` covers `1 - probability`
        (Brookmeyer and Crowley, 1982). The column `probability` stands in place of `time`.
        """
        subjects = Subjects.along(self._estimates, table, Path(subject, since), given)
        forecast = self.curve(curve)._forecast(subjects, given, level)
        shares = numbers(probabilities, "probabilities")
        band = functionals.quantile(forecast, shares)
        forecast.warn(band.estimate)
        return forecast.frame("probability", shares, band)

    def standardized_survival(
        self,
        times: Any,
        table: Any = None,
        *,
        by: str | None = None,
        values: Any = None,
        weights: Any = None,
        given: Any = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
        curve: str | None = None,
    ) -> pd.DataFrame:
        """Survival averaged over the rows of a table, by default those of the fit (Makuch, 1982).

        With `by`, every row is given each value of that column in turn, or each of `values`, and
        the column `group` says which. `weights` is a column of the table or an array. The band
        takes the table's covariates as fixed.
        """
        at = read_times(self._estimates, times)
        subjects = self._population(table, Path(subject, since), given, weights)
        curves = self.curve(curve)._standardized(at, subjects, by, values, given, level)
        return functionals.standardized_frame(curves, at)

    def survival_difference(
        self,
        times: Any,
        table: Any = None,
        *,
        by: str,
        reference: Any = None,
        values: Any = None,
        weights: Any = None,
        given: Any = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
        curve: str | None = None,
    ) -> pd.DataFrame:
        """Each group's `standardized_survival` less that of `reference`, by default the first."""
        at = read_times(self._estimates, times)
        subjects = self._population(table, Path(subject, since), given, weights)
        curves = self.curve(curve)._standardized(at, subjects, by, values, given, level)
        return functionals.survival_difference(curves, at, by, reference)

    def restricted_mean_difference(
        self,
        times: object,
        table: object = None,
        *,
        by: str,
        reference: object = None,
        values: object = None,
        weights: object = None,
        given: float | None = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
        curve: str | None = None,
    ) -> pd.DataFrame:
        """The event-free time gained by each time: the area under `survival_difference`."""
        at = read_times(self._estimates, times)
        subjects = self._population(table, Path(subject, since), given, weights)
        curves = self.curve(curve)._standardized(at, subjects, by, values, given, level)
        return functionals.restricted_mean_difference(curves, at, by, reference)

    def cured(self, table: object = None, *, level: float | None = 0.95) -> pd.DataFrame:
        """In a cure model, each row's chance of never having the event, as it stood at time 0.

        The columns are `row`, `estimate`, `lower` and `upper`. A constant share needs no table.
        """
        return cure.cured_share(self._curves, table, level)

    def uncured_survival(
        self,
        times: object,
        table: object = None,
        *,
        given: float | None = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
    ) -> pd.DataFrame:
        """In a cure model, `survival` among those who are not cured."""
        rest = Fit._restored(cure.uncured(self._curves), self._source)
        cure.warn_unless_mixture(self._curves, has_path=subject is not None)
        return rest.survival(times, table, given=given, level=level, subject=subject, since=since)

    # ---- Competing risks

    def incidence(
        self,
        times: object,
        table: object = None,
        *,
        given: object = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
    ) -> pd.DataFrame:
        """The chance of an event of each cause by each time: `survival`'s columns, and `cause`.

        It is the integral of the cause's hazard times `survival`, which is from all causes. So the
        incidences and `survival` add up to one.
        """
        incidence.check_causes(self._estimates)
        forecast, at = self._forecast_at(times, table, Path(subject, since), given, level)
        return incidence.frame(forecast, at)

    def standardized_incidence(
        self,
        times: object,
        table: object = None,
        *,
        by: str | None = None,
        values: object = None,
        weights: object = None,
        given: object = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
    ) -> pd.DataFrame:
        """`incidence`, averaged over the rows of a table as in `standardized_survival`."""
        at = read_times(self._estimates, times)
        subjects = self._population(table, Path(subject, since), given, weights)
        return incidence.standardized_frame(
            self._standardized(at, subjects, by, values, given, level), at
        )

    def incidence_difference(
        self,
        times: object,
        table: object = None,
        *,
        by: str,
        reference: object = None,
        values: object = None,
        weights: object = None,
        given: object = None,
        level: float | None = 0.95,
        subject: str | None = None,
        since: str | None = None,
    ) -> pd.DataFrame:
        """Each group's `standardized_incidence` less that of `reference`, by default the first."""
        at = read_times(self._estimates, times)
        subjects = self._population(table, Path(subject, since), given, weights)
        curves = self._standardized(at, subjects, by, values, given, level)
        return incidence.difference(curves, at, by, reference)

    def plot_incidence(
        self,
        table: object = None,
        *,
        by: str | None = None,
        given: object = None,
        level: float | None = 0.95,
        ax: "Axes | None" = None,
        subject: str | None = None,
        since: str | None = None,
    ) -> "Axes":
        """Draws `incidence` for each row of a table; with `by` or no table, its average."""
        from jaxsurv._plots.incidence import plot
        from jaxsurv._plots.survival import row_names

        subjects = self._population(table, Path(subject, since), given)
        if table is None or by is not None:
            curves = self._standardized(np.zeros(1), subjects, by, None, given, level)
            return plot({f"{by} = {key}" * bool(by): x for key, x in curves.items()}, ax)
        rows = zip(row_names(self._estimates, subjects), subjects.blocks(1), strict=True)
        self._forecast(subjects, given, level).warn(subjects.spans(self._estimates).last)
        return plot({", ".join(k): self._forecast(x, given, level) for k, (_, x) in rows}, ax)

    # ---- A frailty

    def conditional(self, frailty: float | None = None) -> "Fit":
        """The same fit, whose predictions hold the frailty at a value and do not average over it.

        By default that is its mean: a gamma factor of 1, or a normal intercept of 0.
        """
        return Fit._restored(frailties.conditional(self._estimates, frailty), self._source)

    def frailties(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's frailty, given its rows and the estimates.

        `estimate` and `se` are the posterior's mean and SD; `lower` and `upper` are its quantiles.
        """
        record = self._source.need_record("A cluster's frailty")
        return frailties.posteriors(self._estimates, record, level)

    # ---- Checking

    def residuals(self, kind: str = "martingale", *, seed: int = 0) -> pd.Series:
        """One residual for each row used, under the table's index.

        "cox-snell" is the cumulative hazard from entry to the event, averaged over the row's
        interval, and "martingale" is 1 minus that; "deviance" is the signed root of the row's
        deviance (Farrington, 2000). "quantile" draws a time within the interval, from `seed`, and
        is standard normal if the model holds (Dunn and Smyth, 1996).
        """
        return residuals.residuals(
            self._curves,
            self._source.need_rows("A residual").need_intervals("A residual"),
            kind,
            seed,
        )

    def constant_effect_test(self) -> pd.DataFrame:
        """Tests that each term's effect, and all together, do not change with time.

        It is the score test of adding `effect * log(t)` to the predictor, or
        `effect * (1 - exp(-r t))` to an additive hazard, with `r` the crude event rate; compare
        Grambsch and Therneau (1994). It allows for clusters. `trend` says which way an effect
        moves. A step baseline is refitted as a spline. A `varying()` term gets a Wald test of its
        own departures from a constant.
        """
        return constancy.constancy_tests(self._estimates, self._source)

    def concordance(self, table: object = None, *, weights: object = None) -> pd.Series:
        """The share of pairs that the fit puts in the right order: `estimate` and `se`.

        This is the C of Harrell et al. (1982), over the pairs in one stratum whose order is known;
        tied predictions count half. `table` holds new rows, with the response, and `weights` their
        frequencies. The standard error takes the fit as fixed.
        """
        return concordance.concordance(self._curves, self._source, table, weights)

    # ---- Plots

    def plot(
        self, *, level: float = 0.95, rug: bool = True, axes: Any = None, curve: str | None = None
    ) -> np.ndarray:
        """Draws survival at the covariates' means, then every curve. Returns an array of axes."""
        from jaxsurv._plots.effects import overview

        return overview(self.curve(curve)._curves, self._source, level, rug, axes)

    def plot_survival(
        self,
        table: Any = None,
        *,
        by: str | None = None,
        given: Any = None,
        level: float | None = 0.95,
        bands: bool | None = None,
        at_risk: bool | None = None,
        ax: "Axes | None" = None,
        subject: str | None = None,
        since: str | None = None,
        curve: str | None = None,
    ) -> "Axes":
        """Draws `survival` for each row of a table or, with `by`, `standardized_survival`.

        By default up to three curves have `bands`, and the numbers `at_risk` stand under the axis
        where they are defined. Under your own `ax`, they do so if its figure has a layout engine.
        """
        from jaxsurv._plots import survival

        options = survival.PlotOptions(given, level, bands, at_risk, Path(subject, since))
        if by is None:
            return survival.plot_rows(self.curve(curve)._curves, self._source, table, options, ax)
        subjects = self._population(table, options.path, given)
        return survival.plot_groups(
            self.curve(curve)._curves, self._source, subjects, by, options, ax
        )

    def plot_effect(
        self,
        name: str,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        rug: bool = True,
        reference: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draws `effect(name)`, over a rug of the data; with a `reference`, as a ratio to it."""
        from jaxsurv._plots.effects import plot_effect

        term = effects.find(self._estimates, name)
        return plot_effect(
            self._estimates, self._source, term, level, simultaneous, rug, reference, ax
        )

    def plot_forest(
        self, *, level: float = 0.95, part: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draws the linear terms' intervals, as ratios if the model has them; or a `part`'s."""
        from jaxsurv._plots.forest import plot_forest

        return plot_forest(self._estimates, level, part, ax)

    def plot_check(
        self, by: str | None = None, *, given: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draws each group's mean fitted curve over its own Turnbull (1976) estimate."""
        from jaxsurv._plots.checks import plot_check

        return plot_check(self._curves, self._source, by, given, ax)

    def plot_calibration(
        self,
        table: object = None,
        *,
        time: float | None = None,
        groups: int = 5,
        weights: object = None,
        given: float | None = None,
        level: float | None = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draws the nonparametric risk by `time` against the predicted, in `groups` of the latter.

        `table` holds new rows, with the response, and `weights` their frequencies. By default,
        `time` is that by which half of the rows' events had been seen.
        """
        from jaxsurv._plots.checks import plot_calibration

        fit, source = self._curves, self._source
        found = calibration.calibration(fit, source, table, weights, time, groups, given, level)
        return plot_calibration(fit, found, level, ax)

    # ---- Saving

    def report(self, path: str | PathLike, *, by: str | None = None, level: float = 0.95) -> None:
        """Writes one page of HTML, with the summary, warnings, data, curves and checks.

        The page needs no other file, and runs no script. Its pictures are grouped by the column
        `by`: by default, the formula's first that has at most six values.
        """
        from jaxsurv._plots import report

        report.write(self._curves, self._source, path, by, level)

    def save(self, path: str | PathLike, *, rows: bool = False) -> None:
        """Writes the fit for `jaxsurv.load`, replacing the file in one step.

        The file holds no rows of the data unless `rows` is true. Residuals, rugs, checks,
        likelihood intervals and the band of a step curve for bracketed events need them.
        """
        from jaxsurv._saving import save

        save(path, self._estimates, self._source, rows)

    def _forecast(self, subjects: Subjects, given: Any, level: float | None) -> Forecast:
        return steps.forecast(self._curves, self._source, subjects, given, level)

    def _forecast_at(
        self, times: Any, table: Any, path: Path, given: Any, level: float | None
    ) -> tuple[Forecast, np.ndarray]:
        at = read_times(self._estimates, times)
        forecast = self._forecast(Subjects.along(self._estimates, table, path, given), given, level)
        forecast.warn(at)
        return forecast, at

    def _population(self, table: Any, path: Path, given: Any, weights: Any = None) -> Subjects:
        if table is not None or any(path) or not self._estimates.encoder.columns:
            return Subjects.along(self._estimates, table, path, given, weights)
        if weights is not None:
            raise ValueError("weights= needs a table. Without one, the fit's own weights are used.")
        return Subjects.fitted(self._source.need_rows("Without a table, an average"))

    def _standardized(
        self, at: Any, subjects: Subjects, by: Any, values: Any, given: Any, level: Any
    ) -> dict:
        if values is not None and np.size(values) == 0:
            raise DataError(
                f"values is empty. Name some values of {by!r}, or leave it out for all."
            )
        forecast = functools.partial(self._forecast, given=given, level=level)
        return functionals.standardized(self._estimates, subjects, at, by, values, forecast)
