"""Predictions from a step baseline, which has bands of its own and is undefined in places."""

import copy
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._compile.direct import directly
from jaxsurv._nonparametric.step import survival_band
from jaxsurv._nonparametric.step.clusters import Clustering
from jaxsurv._nonparametric.step.information import BracketedErrors
from jaxsurv._nonparametric.step.levels import LevelErrors
from jaxsurv._nonparametric.step.variance import LinearHazard
from jaxsurv._results.bands import Band, Uncertain
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.evaluation import Evaluator
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import masses
from jaxsurv._results.predictions.forecast import Forecast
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
        self.clustered = fit.design.clusters is not None and self._has_levels
        needs_rows = (self.costly or self.clustered) and self.evaluator.kind != "none"
        self.lacks_rows = needs_rows and not source.has_rows
        if self.lacks_rows:
            self.evaluator = Evaluator(fit, None)

    def coarse(self) -> Forecast:
        other = copy.copy(self)
        other.sparing = self.costly
        return other

    def envelope(self, times: np.ndarray) -> np.ndarray:
        """The least and the greatest survival that fit the data equally well."""
        return np.exp(self.evaluator.steps(self.subjects, self.tied(times), self.start)[1:])

    def mean_over_time(self, times: np.ndarray, shares: np.ndarray) -> Band:
        if not self._is_regular:
            return super().mean_over_time(times, shares)
        parts = [self._uncertain(*x[1:]) for x in self._areas(times, shares[:, None])]
        bands = (part.band(self.level, 0, 1) for part in parts)
        mean, lower, upper = map(np.concatenate, zip(*bands, strict=True))
        if self.costly:
            # The curve falls at the end of each support interval, and might as well fall earlier.
            least, most = self.envelope(times) @ shares[:, None] - mean
            lower, upper = np.fmax(lower + least, 0), np.fmin(upper + most, 1)
        return Band(mean, lower, upper)

    def areas(self, times: np.ndarray, widths: np.ndarray) -> Uncertain:
        if not self._is_regular:
            return super().areas(times, widths)
        shares = self.subjects.weights / self.subjects.weights.sum()
        parts = (
            np.vstack([shares[where] @ areas, shares[where] @ gradients])
            for where, areas, gradients in self._areas(times, widths)
        )
        total = functools.reduce(np.add, parts)
        return self._uncertain(total[0], total[1:])

    @property
    def _has_levels(self) -> bool:
        return self.fit.fitted._has_own_bands and not self.fit.fitted._follows_paths

    @property
    def _is_regular(self) -> bool:
        """Whether the delta method holds for areas."""
        sound = self.evaluator.kind != "none" and self.fit.status.converged and not self.unbounded
        return sound and self._has_levels

    @functools.cached_property
    def _clustering(self) -> Clustering | None:
        if not self.clustered:
            return None
        codes = np.asarray(self.source.need_rows("This").cluster)
        return Clustering.of(self.fit.fitted, self.fit.params, self.source.data, codes)

    @functools.cached_property
    def _level_errors(self) -> LevelErrors | BracketedErrors:
        fit, scores = self.fit, self._clustering and self._clustering.scores
        if self.costly:
            return BracketedErrors.of(fit.fitted, fit.params, self.source.data, scores)
        with directly():
            return LevelErrors.of(fit.fitted.jumps, scores)

    def _areas(self, times: np.ndarray, widths: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For a block of subjects at a time: their places, their areas, and the gradients."""
        fit, times = self.fit, self.tied(times)
        depth = max(fit.fitted.jumps.restart.size, fit.design.clusters or 0)
        for where, block in self.evaluator.blocks(self.subjects, depth * widths.shape[1]):
            self._check_start(block)
            query = times, block.covariates, self.starts(block)
            with directly():
                found = LinearHazard.of(fit.fitted, fit.params, fit.need_errors().root, *query)  # type: ignore[arg-type]
                areas, gradients = np.exp(-found.estimate) @ widths, found.area_gradients(widths)
            yield where, areas, gradients

    def _uncertain(self, areas: np.ndarray, gradients: np.ndarray) -> Uncertain:
        levels, terms = np.split(gradients, [self.fit.fitted.jumps.restart.size])
        with np.errstate(invalid="ignore"):
            slopes = self._level_errors.slopes(levels.reshape(len(levels), -1))
        slopes = np.concatenate([slopes.reshape(-1, *areas.shape), terms])
        return Uncertain(areas, slopes, "slopes", self._level_errors.df)

    def curve_frame(self, times: np.ndarray, band: Band) -> pd.DataFrame:
        lower, upper = self.envelope(times)
        return self.frame("time", times, band).assign(defined=(upper - lower < 1e-9).ravel())

    def _log_survival(self, block: Subjects, times: np.ndarray) -> Uncertain:
        value, *envelope = self.evaluator.steps(block, times, self.start)
        self._check_start(block)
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

    def _check_start(self, block: Subjects) -> None:
        if self.conditional and self.start >= self.fit.design.last:
            reached = self.evaluator.steps(block, np.array([self.start]), self.fit.design.start)
            self._check_reached(block, reached[0, :, 0])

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
            block.covariates,  # type: ignore[arg-type]
            level=self.level,
            given=self.start if self.conditional else None,
            data=self.source.data if self.costly else None,
            clustering=self._clustering,
        )
        shape = len(block), len(times)
        return np.stack([np.broadcast_to(band.lower, shape), np.broadcast_to(band.upper, shape)])

    def _cautions(self) -> Iterable[str]:
        yield from super()._cautions()
        if self.lacks_rows:
            kind = "likelihood-ratio" if self.costly else "cluster-robust"
            yield (
                f"The {kind} band of a step curve needs the rows, which were not saved, so it is "
                "left out. Save the fit with rows=True."
            )
        elif self.fit.design.clusters and not self.clustered and self.evaluator.kind != "none":
            yield (
                "Where covariates or effects change, the band of a step curve allows for clusters "
                "only in the coefficients, so it may be too narrow. With baseline='spline' it "
                "allows for them in the baseline too."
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

    _cautions, _log_survival = Forecast._cautions, masses.log_survival


def forecast(
    fit: Estimates, source: FittedData, subjects: Subjects, given: Any, level: float | None
) -> Forecast:
    """The forecast that suits a fit."""
    if fit.baseline == "step":
        kind = StepForecast if fit.fitted._has_own_bands else MassForecast
        return kind(fit, subjects, given, level, source)
    return Forecast(fit, subjects, given, level)
