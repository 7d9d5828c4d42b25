"""What became of some subjects, for comparing them with each other or with a fit."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Table
from jaxsurv._formulas.parsing import LeftSide
from jaxsurv._formulas.response import read_response
from jaxsurv._formulas.rows import Rows
from jaxsurv._results.bands import Band
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import steps
from jaxsurv._results.predictions.forecast import Forecast
from jaxsurv._results.spans import by_stay, members, within
from jaxsurv._results.subjects import Subjects, warn
from jaxsurv._text import label

# With `cause`, the event is the first of any cause, as it is in a fit's survival.
_PLAIN_PARTS = ("left", "right", "time", "event", "entry", "origin", "cause")
_MOST = 0.5  # a collapse is early if more than this share of the weight is followed after it
_TAIL = 0.1  # with less than this share after it, a collapse is only where a drawn curve ends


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
        cls, response: LeftSide, table: Table, weights: np.ndarray, origin: float = 0.0
    ) -> "Outcomes":
        times = read_response(response, table, start=origin)
        entry = np.full(table.size, origin) if times.entry is None else times.entry
        return cls(times.left, times.right, entry, weights, origin)

    @classmethod
    def of(cls, rows: Rows) -> "Outcomes":
        entry = np.full(rows.n, rows.origin) if rows.entry is None else rows.entry
        return cls(rows.left, rows.right, entry, rows.weights, rows.origin)

    def take(self, rows: np.ndarray) -> "Outcomes":
        columns = self.left, self.right, self.entry, self.weights
        left, right, entry, weights = (x[rows] for x in columns)
        return Outcomes(left, right, entry, weights, self.origin)

    @property
    def bracketed(self) -> bool:
        """Whether some event is known only to lie in an interval."""
        return bool(((self.left < self.right) & (self.right < np.inf)).any())

    @property
    def exits(self) -> np.ndarray:
        """When each subject was last seen."""
        return np.where(self.right < np.inf, self.right, self.left)

    @property
    def last(self) -> float:
        """The end of follow-up."""
        return float(self.exits.max())

    def followed(self, time: float) -> float:
        """The share of the weight that is seen after a time."""
        return float(np.average(self.exits > time, weights=self.weights))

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
        if self._is_trivial:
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

    def collapses(self, source: FittedData, where: str) -> list["Collapse"]:
        """Those of that curve. It has none if everybody enters together."""
        if self._is_trivial or (self.entry == self.entry[0]).all():
            return []
        breaks = self.nonparametric(source).fit.fitted.breaks()
        return self.collapses_at((time for _, time in breaks), where)

    def collapses_at(self, breaks: Iterable[float], where: str) -> list["Collapse"]:
        """The breaks of a step curve at which an event can lie; the others are mere gaps."""
        events = self.take(np.flatnonzero(self.right < np.inf))
        return [
            Collapse(time, max(time, float(later.min())), self, where)
            for time in breaks
            if ((events.left <= time) & (time <= events.right)).any()
            and (later := self.entry[self.exits > time]).size
        ]

    @property
    def _is_trivial(self) -> bool:
        no_event = np.isinf(self.right).all()
        return bool(no_event or len(self.left) < 2 or (self.left <= self.entry).all())


class Collapse(NamedTuple):
    """Under late entry, a group's step curve falls to 0 at `time`, yet follow-up `resumes`."""

    time: float
    resumes: float
    group: Outcomes
    where: str  # words that name the group


def fitted_collapses(fit: Estimates, source: FittedData, strata: np.ndarray) -> list[Collapse]:
    """Those of a fit's own step baseline, in some strata."""
    if fit.baseline != "step" or source.rows is None or source.rows.entry is None:
        return []
    stays, breaks = by_stay(source.rows), fit.fitted.breaks()
    seen, places, found = Outcomes.of(stays), list(members(stays)), []
    for code in np.unique(strata):
        own, where = seen.take(np.arange(stays.n)[places[code]]), within(fit.encoder, [code])
        if fit.fitted._has_own_bands:
            found += own.collapses_at((time for each, time in breaks if each == code), where)
        elif not obstacle(fit.encoder.parsed.response):
            found += own.collapses(source, where)  # masses mark no breaks, but sum to this curve
    return found


def after_early(collapses: Iterable[Collapse], start: float, everyone: Outcomes) -> float:
    """The start, moved past each collapse that most of its group and of `everyone` outlast."""
    early = (
        x.resumes
        for x in collapses
        if min(x.group.followed(x.resumes), everyone.followed(x.resumes)) > _MOST
    )
    return max([start, *early])


def warn_of_collapses(collapses: Iterable[Collapse]) -> None:
    if last := max(collapses, key=lambda x: x.resumes, default=None):
        warn(
            f"The nonparametric curve{last.where} falls to 0 at {label(last.time)}, although "
            "subjects who enter later are event-free. Count from later, with "
            f"given={label(last.resumes)}."
        )


def spoiling(collapses: Iterable[Collapse], start: float) -> list[Collapse]:
    """Those that hide more than the tail of a curve that is drawn from `start`."""
    return [
        x
        for x in collapses
        if x.time > start and x.group.followed(x.resumes) >= _TAIL * x.group.followed(start)
    ]


def drawn_from(
    fit: Estimates, source: FittedData, strata: np.ndarray, start: float, *, is_given: bool
) -> float:
    """When a plot of a fit's curves in some strata starts. It warns of a collapse after that."""
    if not (collapses := fitted_collapses(fit, source, strata)):
        return start
    if not is_given:
        stays = by_stay(source.need_rows("This"))
        drawn = np.flatnonzero(np.isin(Subjects.fitted(stays).strata, strata))
        last = fit.design.spans.last[strata].min()  # every curve keeps some of its follow-up
        passable = (x for x in collapses if x.resumes < last)
        start = after_early(passable, start, Outcomes.of(stays).take(drawn))
    warn_of_collapses(spoiling(collapses, start))
    return start


def quantiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")


def _at_least(values: np.ndarray, weights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    tails = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
    return tails[np.searchsorted(values[order], limits)]


def obstacle(response: LeftSide | None) -> str:
    """Why a response's rows are not plain intervals that hold the event; empty if they are."""
    if response is None:
        return "your own response does not give"
    if "origin_end" in response.parts:
        return "an uncertain origin does not give"
    others = [name for name in response.parts if name not in _PLAIN_PARTS]
    return f"a response with {others[0]}= does not give" if others else ""


def need_plain(response: LeftSide | None, purpose: str) -> LeftSide:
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
    return Subjects.fitted(rows), Outcomes.of(rows)


def in_strata(fit: Estimates, source: FittedData, purpose: str) -> tuple[Subjects, Outcomes]:
    """The strata and the outcomes of the fit's own rows, cut where a subject changes strata."""
    need_plain(fit.encoder.parsed.response, purpose)
    rows = source.need_rows(purpose)
    subject, _, begin, _ = Subjects.fitted(rows).stays
    left, right = rows.left[subject], rows.right[subject]
    if (inside := (left < begin) & (begin < right) & (right < np.inf)).any():
        where = rows.table.rows(np.isin(np.arange(rows.n), subject[inside]))
        raise DataError(
            f"{purpose} needs the stratum of each event, but the subjects that start in {where} "
            "change strata within the interval that holds it. Fit the column as a covariate, and "
            "use wald_test."
        )
    return Subjects.fitted(stays := by_stay(rows)), Outcomes.of(stays)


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
