"""Predictions from a step baseline, which has bands of its own and is undefined in places."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._engine.direct import directly
from jaxsurv._models.step import survival_band
from jaxsurv._models.step.variance import cells_at
from jaxsurv._results import masses
from jaxsurv._results.bands import Band, Uncertain
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.evaluation import Evaluator
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import Forecast
from jaxsurv._results.significance import critical_value
from jaxsurv._results.subjects import Subjects
from jaxsurv._text import label

_COARSE_TIMES = 30


class StepForecast(Forecast):
    def __init__(
        self,
        fit: Estimates,
        subjects: Subjects,
        given: Any,
        level: float | None,
        source: FittedData,
    ) -> None:
        super().__init__(fit, subjects, given, level)
        self.source, self.sparing = source, False
        self.costly = bool(fit.fitted.needs_rows)
        self.lacks_rows = self.costly and self.evaluator.kind != "none" and not source.has_rows
        if self.lacks_rows:
            self.evaluator = Evaluator(fit, None)

    def coarse(self) -> Forecast:
        other = copy.copy(self)
        other.sparing = self.costly
        return other

    def envelope(self, times: np.ndarray) -> np.ndarray:
        """The least and the greatest survival that fit the data equally well."""
        return np.exp(self.evaluator.steps(self.subjects, self.tied(times), self.start)[1:])

    def areas(self, times: np.ndarray, widths: np.ndarray) -> Uncertain:
        """Those under Kaplan-Meier curves have Greenwood's variance, as in R's `survfit`."""
        areas, fit = super().areas(times, widths), self.fit
        modelled = fit.fitted._follows_paths or set(self.subjects.covariates) - {"strata"}
        if self.costly or areas.kind == "none" or modelled:
            return areas
        order, shares = np.argsort(times), self.subjects.weights / self.subjects.weights.sum()
        with directly():
            query = self.tied(times[order]), self.subjects.covariates, self.starts(self.subjects)
            cells = cells_at(fit.fitted, fit.params, None, *query)  # type: ignore[arg-type]
        # The log of the curve has independent increments, and each moves all the area after it.
        increments = np.diff(cells.baseline_variance * cells.seen**2, prepend=0)
        after = np.cumsum((np.exp(-cells.estimate)[..., None] * widths[order])[:, ::-1], axis=1)
        variance = np.einsum("s,st,sta->a", shares**2, increments, after[:, ::-1] ** 2)
        reach = critical_value(self.level) * np.sqrt(variance)
        return Uncertain(areas.value, np.stack([areas.value - reach, areas.value + reach]), "ends")

    def curve_frame(self, times: np.ndarray, band: Band) -> pd.DataFrame:
        lower, upper = self.envelope(times)
        return self.frame("time", times, band).assign(defined=(upper - lower < 1e-9).ravel())

    def _log_survival(self, block: Subjects, times: np.ndarray) -> Uncertain:
        value, *envelope = self.evaluator.steps(block, times, self.start)
        if self.conditional and self.start >= self.fit.design.last:
            reached = self.evaluator.steps(block, np.array([self.start]), self.fit.design.start)
            self._check_reached(block, reached[0, :, 0])
        if self.evaluator.kind == "none":
            return Uncertain(value, np.zeros((0, *value.shape)), "none")
        if self.unbounded or not self.fit.status.converged:
            return Uncertain(value, np.full((2, *value.shape), np.nan), "ends")
        grid = np.unique(times[(times > self.start) & (times < np.inf)])
        if self.sparing and len(grid) > _COARSE_TIMES:
            grid = grid[np.linspace(0, len(grid) - 1, _COARSE_TIMES).round().astype(int)]
        # Survival never rises, so the band at the next and at the last point of the grid holds.
        lower, upper = self._band(block, grid)
        lower = np.pad(lower, ((0, 0), (0, 1)))[:, np.searchsorted(grid, times)]
        upper = np.pad(upper, ((0, 0), (1, 0)), constant_values=1)
        upper = upper[:, np.searchsorted(grid, times, side="right")]
        with np.errstate(divide="ignore"):
            ends = np.fmin(np.log(lower), envelope[0]), np.fmax(np.log(upper), envelope[1])
        return Uncertain(value, np.stack(ends), "ends")

    def _band(self, block: Subjects, times: np.ndarray) -> np.ndarray:
        fit = self.fit
        if times.size == 0:
            return np.zeros((2, len(block), 0))
        if fit.fitted._follows_paths:
            query = np.tile(times, (len(block), 1)), block.covariates, self.start, block.changes
            return fit.fitted.band(fit.params, fit.need_errors().root, self.level, *query)
        band = survival_band(
            fit.fitted,
            fit.params,
            fit.need_errors().root,
            times,
            block.covariates,
            level=self.level,
            given=self.start if self.conditional else None,
            data=self.source.data if self.costly else None,
        )
        shape = len(block), len(times)
        return np.stack([np.broadcast_to(band.lower, shape), np.broadcast_to(band.upper, shape)])

    def _doubts(self) -> Iterable[str]:
        yield from super()._doubts()
        if self.lacks_rows:
            yield (
                "The likelihood-ratio band of a step curve needs the rows, which were not saved, "
                "so it is left out. Save the fit with rows=True."
            )
        elif self.fit.design.clusters is not None and self.evaluator.kind != "none":
            yield (
                "The band of a step curve allows for clusters in the coefficients, but not in the "
                "baseline, so it may be too narrow. With baseline='spline' it allows for both."
            )

    def _extrapolations(self, times: np.ndarray) -> Iterable[str]:
        yield from super()._extrapolations(times)
        strata = set(self.subjects.covariates.get("strata", [0]))
        breaks = [time for stratum, time in self.fit.fitted.breaks() if stratum in strata]
        if crossed := [time for time in breaks if self.start < time < times.max()]:
            yield (
                f"No subject links the time before {label(max(crossed))} to the time after it. For "
                f"later times, pass given={label(max(crossed))}."
            )


class MassForecast(StepForecast):
    """Its bands come from the bootstrap, which allows for clusters too."""

    areas, _doubts, _log_survival = Forecast.areas, Forecast._doubts, masses.log_survival


def band_method(fit: Estimates) -> str:
    if not fit.fitted._has_own_bands:
        return "bootstrap percentile"
    if fit.fitted._follows_paths:
        return "Wald"
    return "likelihood-ratio" if fit.fitted.needs_rows else "Greenwood-type"


def forecast(
    fit: Estimates, source: FittedData, subjects: Subjects, given: Any, level: float | None
) -> Forecast:
    """The forecast that suits a fit."""
    if fit.baseline == "step":
        kind = StepForecast if fit.fitted._has_own_bands else MassForecast
        return kind(fit, subjects, given, level, source)
    return Forecast(fit, subjects, given, level)
