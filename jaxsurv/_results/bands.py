"""Arrays that carry their sampling error through sums, differences and transformations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from jaxsurv._results.significance import critical_value

Function = Callable[[np.ndarray], np.ndarray]
Limit = np.ndarray | float
Kind = Literal["none", "slopes", "bootstrap", "jackknife", "ends"]


class Band(NamedTuple):
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def falling(self, function: Function) -> "Band":
        """The band of a decreasing function."""
        return Band(function(self.estimate), function(self.upper), function(self.lower))

    def rising(self, points: np.ndarray, anchors: np.ndarray, at_anchors: "Band") -> "Band":
        """For a curve that never falls: limits at earlier and later `anchors` bound it too."""
        _, lower, upper = at_anchors
        floor = np.fmax.accumulate(np.insert(lower, 0, -np.inf, axis=-1), axis=-1)
        ceiling = np.fmin.accumulate(np.insert(upper[..., ::-1], 0, np.inf, axis=-1), axis=-1)
        passed = np.broadcast_to(np.searchsorted(anchors, points), self.estimate.shape)
        floor = np.take_along_axis(floor, passed, axis=-1)
        ceiling = np.take_along_axis(ceiling, len(anchors) - passed, axis=-1)
        lower = np.clip(floor, self.lower, self.estimate)
        return Band(self.estimate, lower, np.clip(ceiling, self.estimate, self.upper))


@dataclass(frozen=True, eq=False)
class Uncertain:
    """An estimate, and a stack of arrays like it that says how it varies.

    Attributes:
        kind: what `others` holds. "slopes": derivatives along a root of the covariance, for the
            delta method. "bootstrap" or "jackknife": the value in each refit. "ends": the two ends
            of a band that the estimator itself supplies. "none": nothing.
        df: of Student's t.
        factor: the variance over the sample variance of jackknife refits.
    """

    value: np.ndarray
    others: np.ndarray
    kind: Kind
    df: float = np.inf
    factor: float = 1.0

    def linear(self, function: Function) -> "Uncertain":
        """Applies to the last axes a selection, or a sum with weights that are not negative."""
        return replace(self, value=function(self.value), others=function(self.others))

    def map(self, function: Function, slope: Function) -> "Uncertain":
        """Applies a monotone function."""
        with np.errstate(all="ignore"):
            if self.kind != "slopes":
                return replace(self, value=function(self.value), others=function(self.others))
            steep = slope(self.value)
            others = np.where(steep == 0, 0, self.others * steep)
            return replace(self, value=function(self.value), others=others)

    def __add__(self, other: "Uncertain") -> "Uncertain":
        return replace(self, value=self.value + other.value, others=self.others + other.others)

    def __sub__(self, other: "Uncertain") -> "Uncertain":
        with np.errstate(invalid="ignore"):
            value, others = self.value - other.value, self.others - other.others
            if self.kind == "ends":
                # Squaring and adding (Newcombe, 1998) errs wide, as the two errors rise together.
                own, its = (np.sort(x.others, axis=0) - x.value for x in (self, other))
                down, up = np.nan_to_num(np.hypot(own, its[::-1]), nan=np.inf, posinf=np.inf)
                others = np.stack([value - down, value + up])
        return replace(self, value=value, others=others)

    def unless(self, unknown: np.ndarray) -> "Uncertain":
        """With no bound on the error where `unknown` holds."""
        return replace(self, others=np.where(unknown, np.nan, self.others))

    def exactly(self, value: np.ndarray, where: np.ndarray) -> "Uncertain":
        """Equal to `value`, with no error, `where` that holds."""
        others = np.where(where, 0 if self.kind == "slopes" else value, self.others)
        return replace(self, value=np.where(where, value, self.value), others=others)

    def band(self, level: float, low: Limit = -np.inf, high: Limit = np.inf) -> Band:
        """On the estimate's own scale. Where the error is unknown, it runs from `low` to `high`."""
        if self.kind == "none":
            return Band(self.value, *np.full((2, *self.value.shape), np.nan))
        with np.errstate(all="ignore"):
            if self.kind == "ends":
                lower, upper = self.others.min(axis=0), self.others.max(axis=0)
            elif self.kind == "bootstrap":
                tails = [(1 - level) / 2, (1 + level) / 2]
                lower, upper = np.quantile(self.others, tails, axis=0, method="weibull")
            else:
                reach = critical_value(level, self.df) * self._se()
                lower, upper = self.value - reach, self.value + reach
        return _around(self.value, lower, upper, low, high)

    def positive_band(self, level: float, *, multiplicative: bool) -> Band:
        """For a hazard or a cumulative hazard, on the log scale.

        Unless the model is `multiplicative`, the estimate can be 0 with a positive standard error.
        The scale is then `log(x + se)`, which differs only within a few standard errors of 0.
        """
        if self.kind not in ("slopes", "jackknife"):
            return self.band(level, 0)
        with np.errstate(all="ignore"):
            shift = np.where(multiplicative & (self.value > 0), 0, self._se())
            logs = self.map(lambda x: np.log(x + shift), lambda x: 1 / (x + shift)).band(level)
            lower, upper = np.exp(logs.lower) - shift, np.exp(logs.upper) - shift
            certain = (self.value == 0) & (self._se() == 0)
        lower, upper = np.where(certain, 0, lower), np.where(certain, 0, upper)
        return _around(self.value, lower, upper, 0, np.inf)

    def _se(self) -> np.ndarray:
        if self.kind == "slopes":
            return np.sqrt(np.einsum("k...,k...->...", self.others, self.others))
        return np.sqrt(self.factor) * np.std(self.others, axis=0, ddof=1)


def _around(value: np.ndarray, lower: np.ndarray, upper: np.ndarray, *limits: Limit) -> Band:
    lower, upper = np.fmax(lower, limits[0]), np.fmin(upper, limits[1])
    return Band(value, np.fmin(lower, value), np.fmax(upper, value))
