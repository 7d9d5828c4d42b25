"""What became of some subjects, for comparing them with each other or with a fit."""

from dataclasses import dataclass

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Table
from jaxsurv._formulas.parsing import Response
from jaxsurv._formulas.response import read_response
from jaxsurv._results import steps
from jaxsurv._results.bands import Band
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import Forecast
from jaxsurv._results.subjects import Subjects

# With `cause`, the event is the first of any cause, as it is in a fit's survival.
_PLAIN_PARTS = ("left", "right", "time", "event", "entry", "origin", "cause")


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Each subject's event lies in `(left, right]`. Without truncation, `entry` is `origin`."""

    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray
    weights: np.ndarray
    origin: float = 0.0

    @classmethod
    def read(
        cls, response: Response, table: Table, weights: np.ndarray, origin: float = 0.0
    ) -> "Outcomes":
        times = read_response(response, table, start=origin)
        entry = np.full(table.size, origin) if times.entry is None else times.entry
        return cls(times.left, times.right, entry, weights, origin)

    def take(self, rows: np.ndarray) -> "Outcomes":
        columns = self.left, self.right, self.entry, self.weights
        left, right, entry, weights = (x[rows] for x in columns)
        return Outcomes(left, right, entry, weights, self.origin)

    @property
    def bracketed(self) -> bool:
        """Whether some event is known only to lie in an interval."""
        return bool(((self.left < self.right) & (self.right < np.inf)).any())

    @property
    def last(self) -> float:
        """The end of follow-up."""
        return float(np.where(self.right < np.inf, self.right, self.left).max())

    def event_quantiles(self, shares: np.ndarray) -> np.ndarray:
        """The times by which these shares of the events had been seen."""
        if not (events := self.right < np.inf).any():
            raise DataError("These rows have no events, so there is nothing to predict.")
        return quantiles(self.right[events], self.weights[events], shares)

    def at_risk(self, times: np.ndarray) -> np.ndarray:
        """The weight of those who entered before each time, and were event-free up to it."""
        return _at_least(self.left, self.weights, times) - _at_least(
            self.entry, self.weights, times
        )

    def nonparametric(
        self, source: FittedData, given: float | None = None, level: float | None = None
    ) -> Forecast:
        """Turnbull's (1976) curve, which is Kaplan and Meier's if no event is bracketed.

        It needs an event, and times that are not negative.
        """
        table = {"left": self.left, "right": self.right, "entry": self.entry}
        fit, data = source.turnbull(table | {"weights": self.weights}, errors=level is not None)
        return steps.forecast(fit, data, Subjects.of(fit, None), given, level)

    def survival(
        self, source: FittedData, times: np.ndarray, start: float, level: float | None
    ) -> Band:
        """That curve from `start` on, for any rows. With no event it is 1, and has no band."""
        if np.isinf(self.right).all() or len(self.left) < 2 or (self.left <= self.entry).all():
            return Band(
                np.where(times < self.right.min(), 1.0, 0), *np.full((2, len(times)), np.nan)
            )
        # It depends only on the order of the times, so negative thresholds can be moved.
        ends = np.concatenate([self.left, self.right])
        shift = 0.0 if self.origin == 0 else 2 * np.abs(ends[np.isfinite(ends)]).max()
        left, right, entry = (np.maximum(x + shift, 0) for x in (self.left, self.right, self.entry))
        moved = Outcomes(left, right, entry, self.weights)
        forecast = moved.nonparametric(source, max(start + shift, 0), level)
        return Band(*(x[0] for x in forecast.survival(np.maximum(times + shift, 0))))


def quantiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")


def _at_least(values: np.ndarray, weights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    tails = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
    return tails[np.searchsorted(values[order], limits)]


def obstacle(response: Response | None) -> str:
    """Why a response's rows are not plain intervals that hold the event; empty if they are."""
    if response is None:
        return "your own response does not give"
    if "origin_end" in response.parts:
        return "an uncertain origin does not give"
    others = [name for name in response.parts if name not in _PLAIN_PARTS]
    return f"a response with {others[0]}= does not give" if others else ""


def need_plain(response: Response | None, purpose: str) -> Response:
    if reason := obstacle(response):
        raise DataError(
            f"{purpose} needs rows that surely bracket the event, with no selection but late "
            f"entry, which {reason}. Compare fits with jaxsurv.compare, and groups with wald_test."
        )
    assert response is not None
    return response


def of_fit(
    fit: Estimates, source: FittedData, table: object, weights: object, purpose: str
) -> tuple[Subjects, Outcomes]:
    """The covariates and the outcomes in a new table or, without one, of the fit's own rows."""
    response = need_plain(fit.encoder.parsed.response, purpose)
    if table is not None:
        subjects = Subjects.of(fit, table, weights)
        subjects = subjects.take(np.flatnonzero(subjects.weights))
        origin = -np.inf if fit.family == "linear" else 0.0
        return subjects, Outcomes.read(response, subjects.table, subjects.weights, origin)
    if weights is not None:
        raise ValueError("weights= needs a table. Without one, the fit's own weights are used.")
    rows = source.need_rows(f"{purpose}, without a table,")
    entry = np.full(rows.n, rows.origin) if rows.entry is None else rows.entry
    return Subjects.fitted(rows), Outcomes(rows.left, rows.right, entry, rows.weights, rows.origin)


def at_start(
    fit: Estimates, source: FittedData, table: object, weights: object, purpose: str
) -> tuple[Subjects, Outcomes]:
    """The same, for judging predictions, which may not use what was learnt during follow-up."""
    subjects, seen = of_fit(fit, source, table, weights, purpose)
    if subjects.changes is not None:
        raise DataError(
            f"{purpose} judges predictions made at the start, but these covariates change over "
            "time. Pass a table with one row for each subject."
        )
    return subjects, seen
