"""Survival and what follows from it, for each row of a table or averaged over the rows."""

import copy
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._formulas import ties
from jaxsurv._results import coefficients
from jaxsurv._results.bands import Band, Uncertain
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.evaluation import UNDERFLOW, Evaluator
from jaxsurv._results.identification import lost_curves
from jaxsurv._results.significance import check_level
from jaxsurv._results.spans import within
from jaxsurv._results.subjects import Subjects, read_start, warn
from jaxsurv._text import SHOWN, label, listing

_ANCHORS = 32
_AFTER_EVERY_JUMP = 1e300
_STEP = 1e-6  # in log time, for a slope by differences
_LOOSE = 1.5  # the ratio of a cumulative hazard's limits, past which they may fail to rise


class Forecast:
    """A fit's curves for some subjects, who are known to be event-free at the time `start`.

    Unless that time is given, a stratum that is first observed later starts then.
    """

    costly = False  # whether each point of a band is found by refitting

    def __init__(
        self, fit: Estimates, subjects: Subjects, given: object, level: float | None
    ) -> None:
        self.fit, self.subjects, self.is_given = fit, subjects, given is not None
        self.start = self.tied(np.array([read_start(fit, given)])).item()
        self.level = 0.95 if level is None else check_level(level)
        self.evaluator = Evaluator(fit, level)
        self.negative = self.evaluator.negative_hazard(subjects, self.start)
        self.unbounded = [n for n, se in zip(fit.names, fit.se, strict=True) if np.isinf(se)]
        constants = (
            coefficients.constants(fit, 0.95)["se"] if getattr(fit.fitted, "further", ()) else {}
        )
        self.unbounded += [name for name, se in constants.items() if np.isinf(se)]

    @property
    def conditional(self) -> bool:
        latest = self.start if self.is_given else self.fit.design.spans.start.max()
        return bool(latest > (-np.inf if self.fit.family == "linear" else 0))

    def lost(self, block: Subjects) -> np.ndarray:
        """Whether each subject's hazard of each cause has no band."""
        return lost_curves(self.fit, self.evaluator, self.unbounded, block)

    def starts(self, block: Subjects) -> np.ndarray:
        """When each subject's curve starts, as a column."""
        return (
            np.full((len(block), 1), self.start) if self.is_given else block.spans(self.fit).start
        )

    def starting_at(self, time: float) -> "Forecast":
        other = copy.copy(self)
        other.start, other.is_given = time, True
        return other

    def without_bands(self) -> "Forecast":
        other = copy.copy(self)
        other.evaluator = Evaluator(self.fit, None)
        return other

    def tied(self, times: np.ndarray) -> np.ndarray:
        """A time that is, but for rounding, one at which the curve jumps or ends becomes it.

        A step curve has reached its limit after its last jump, so it is read there for infinity.
        """
        known = list(self.fit.design.spans)
        if self.fit.baseline == "step":
            known += self.fit.fitted._corners
            times = np.minimum(times, _AFTER_EVERY_JUMP)
        return ties.snapped(times, np.concatenate(known))

    def coarse(self) -> "Forecast":
        """The same curves, for use at many times: a costly band may be a little wider."""
        return self

    def cumulative_hazard(self, times: np.ndarray) -> Band:
        """`times` is one vector, or has a row for each subject."""

        def band(where: np.ndarray, block: Subjects, times: np.ndarray) -> Band:
            def at_anchors(rows: np.ndarray) -> Band:
                return self._positive(
                    self._cumulative(where[rows], block.take(rows), self._anchors)
                )

            pointwise = self._positive(self._cumulative(where, block, times))
            limits = np.stack(self._tightened(pointwise, times, at_anchors))
            return Band(*np.where((times == np.inf) & (limits > UNDERFLOW), np.inf, limits))

        return self._each(times, band)

    def survival(self, times: np.ndarray) -> Band:
        return self.cumulative_hazard(times).falling(_decay)

    def hazard(self, times: np.ndarray) -> Band:
        if self.fit.baseline == "step" or self.fit.is_regression:
            raise ValueError(
                "This estimator gives a distribution, but no hazard. Use cumulative_hazard, or a "
                "likelihood family with baseline='spline' or 'piecewise'."
            )
        if np.isinf(times).any():
            raise DataError("The hazard needs finite times.")

        def band(where: np.ndarray, block: Subjects, times: np.ndarray) -> Band:
            rate = self._where_identified(self.evaluator.hazard(block, times), where, None)
            # A flat stretch of a monotone baseline has a hazard of 0, in any family.
            rate = rate.map(lambda x: np.maximum(x, 0), np.ones_like)
            return rate.positive_band(self.level, multiplicative=False)

        return self._each(np.maximum(times, 1e-12 * self.fit.design.last), band)

    def around_times(self, times: np.ndarray) -> Band:
        """For the times, a row for each subject, at which the curves take their present values."""

        def band(where: np.ndarray, block: Subjects, times: np.ndarray) -> Band:
            start = self.starts(block)
            here, later = (
                self._cumulative(where, block, start + (times - start) * np.exp(step))
                for step in (0, _STEP)
            )
            logs = here.map(np.log, np.reciprocal).band(self.level)
            with np.errstate(all="ignore"):
                reach = (logs.upper - logs.estimate) * _STEP / np.log(later.value / here.value)
                return Band(times, *(start + (times - start) * np.exp(x) for x in (-reach, reach)))

        return self._each(times, band)

    def mean_over_time(self, times: np.ndarray, shares: np.ndarray) -> Band:
        """Each subject's survival averaged over `times`, in proportion to `shares`."""

        def band(where: np.ndarray, block: Subjects, times: np.ndarray) -> Band:
            own = shares if shares.ndim == 1 else shares[where]
            curves = self._survival(where, block, times)
            mean = curves.linear(lambda x: np.sum(x * own, axis=-1, keepdims=True))
            return self._of_average(mean).falling(_decay)

        return self._each(times, band)

    def mean_over_subjects(self, times: np.ndarray) -> Uncertain:
        """Survival at each time, averaged over the subjects."""
        shares, total = self.subjects.weights / self.subjects.weights.sum(), None
        for where, block in self.evaluator.blocks(self.subjects, len(times) + 1):
            part = self._survival(where, block, times).linear(shares[where].__matmul__)
            total = part if total is None else total + part
        assert total is not None
        return total

    def areas(self, times: np.ndarray, widths: np.ndarray) -> Uncertain:
        """Under `mean_over_subjects`. Each column of `widths` weighs the times for one area."""
        return self.mean_over_subjects(times).linear(lambda x: x @ widths)

    def standardized(self, times: np.ndarray) -> Band:
        """`mean_over_subjects`, with a band on the scale that is used for one subject."""

        def at(times: np.ndarray) -> Band:
            return self._of_average(
                self.mean_over_subjects(times).linear(lambda x: x[..., None, :])
            )

        band = self._tightened(at(times), times, lambda _: at(self._anchors))
        return Band(*(x[0] for x in band)).falling(_decay)

    def curve_frame(self, times: np.ndarray, band: Band) -> pd.DataFrame:
        return self.frame("time", times, band)

    def frame(self, name: str, points: np.ndarray, band: Band) -> pd.DataFrame:
        """One line for each subject and point, subjects outermost."""
        rows = self.subjects.table.row_labels.to_flat_index().repeat(len(points))
        columns = {"row": rows, name: np.tile(points, len(self.subjects))}
        return pd.DataFrame(columns | {k: x.ravel() for k, x in band._asdict().items()})

    def warn(self, times: np.ndarray) -> None:
        """Says what is doubtful about these subjects at these times."""
        for message in (*self._cautions(), *self._extrapolations(times)):
            warn(message)

    def _cautions(self) -> Iterable[str]:
        fit, table = self.fit, self.subjects.table
        if not (lost := self.lost(self.subjects)).all():
            if lost.any():
                yield (
                    f"The effect of {listing(self.unbounded)} is not identified; nor is the band "
                    f"of a hazard that depends on it, in {table.rows(lost.max(axis=1))}."
                )
        elif not fit.status.converged:
            yield f"The fit did not converge ({fit.status.name}), so do not rely on its curves."
        elif self.unbounded:
            yield f"The effect of {listing(self.unbounded)} is not identified; nor is any band."
        if self.negative.any():
            yield (
                f"The model implies a negative hazard in {table.rows(self.negative)}, at times "
                "when the fit did not keep such covariates valid. It is counted as zero"
                + (
                    "."
                    if self._tolerates_negative
                    else ", and the band spans all that is possible."
                )
            )
        for term in fit.encoder.all_terms:
            if term.kind == "smooth":
                least, most = self.subjects.extremes(term.covariates[0])
                low, high = fit.design.ranges[term.covariates[0]]
                if (beyond := (least < low) | (most > high)).any():
                    yield (
                        f"{term.labels[0]!r} is outside the data's range, {low:.6g} to {high:.6g}, "
                        f"in {table.rows(beyond)}. There {term.name} is extrapolated as a line."
                    )

    def _extrapolations(self, times: np.ndarray) -> Iterable[str]:
        times = np.where(np.isfinite(times), self.tied(times), self.start)
        if self.fit.is_regression:
            beyond = self.evaluator.beyond_thresholds(self.subjects, times) & (times > self.start)
            if beyond.any():
                yield (
                    f"In {self.subjects.table.rows(beyond.any(axis=1))}, the curve at "
                    f"{_span(np.broadcast_to(times, beyond.shape)[beyond])} is an extrapolation: "
                    "no threshold reached so far into the error law."
                )
            return
        stays, cautions = self.subjects.stays, dict[str, list[str]]()
        spans, starts = self.fit.design.spans, self.starts(self.subjects)[stays.subject, 0]
        latest = np.broadcast_to(times.max(axis=-1), len(self.subjects))[stays.subject]
        reached = stays.begin < latest
        for code in np.unique(stays.stratum[reached]):
            here = reached & (stays.stratum == code)
            if times.ndim == 1:
                own = np.minimum(times, stays.end[here].max())
            else:
                own = np.minimum(times[stays.subject[here]], stays.end[here, None])
            own = own[own > stays.begin[here].min()]
            start = np.maximum(starts[here], stays.begin[here]).min()
            where = within(self.fit.encoder, [code])
            for kind, text in _outside(own, start, spans.start[code], spans.last[code]):
                cautions.setdefault(kind, []).append(text.replace("@", where))
        for texts in cautions.values():
            more = f" The like holds in {len(texts) - SHOWN} more strata." * (len(texts) > SHOWN)
            yield " ".join(texts[:SHOWN]) + more

    @property
    def _tolerates_negative(self) -> bool:
        """Under the weaker rule a negative hazard is usual among the fitted rows themselves."""
        return self.evaluator.may_reach_zero and self.fit.fitted.family._needs_only_rising_rows

    def _of_average(self, survival: Uncertain) -> Band:
        def cumulative(mean: np.ndarray) -> np.ndarray:
            # Shares that sum to one may round to a little more or less.
            return np.where(mean > 1 - 1e-14, 0, -np.log(mean))

        return self._positive(survival.map(cumulative, lambda mean: -1 / mean))

    @property
    def _anchors(self) -> np.ndarray:
        design = self.fit.design
        return np.linspace(max(design.first, self.start), max(design.last, self.start), _ANCHORS)

    def _tightened(
        self, band: Band, times: np.ndarray, at_anchors: Callable[[np.ndarray], Band]
    ) -> Band:
        """Where the data say little about a cumulative hazard, other times bound it better."""
        loose = band.upper > _LOOSE * band.lower
        if self.fit.baseline == "step" or not loose.any():
            return band
        rows, limits = np.flatnonzero(loose.any(axis=1)), np.stack(band)
        own = times if times.ndim == 1 else times[rows]
        tight = Band(*limits[:, rows]).rising(own, self._anchors, at_anchors(rows))
        limits[:, rows] = np.where(loose[rows], tight, limits[:, rows])
        return Band(*limits)

    def _each(
        self, times: np.ndarray, band: Callable[[np.ndarray, Subjects, np.ndarray], Band]
    ) -> Band:
        blocks = self.evaluator.blocks(self.subjects, times.shape[-1] + _ANCHORS)
        parts = [band(w, block, times if times.ndim == 1 else times[w]) for w, block in blocks]
        return Band(*map(np.concatenate, zip(*parts, strict=True)))

    def _log_survival(self, block: Subjects, times: np.ndarray) -> Uncertain:
        if not self.conditional:
            return self.evaluator.log_survival(block, times)
        starts = self.starts(block)
        ends = np.column_stack([starts, np.maximum(times, starts)])
        both = self.evaluator.log_survival(block, ends)
        self._check_reached(block, both.value[:, 0])
        return both.linear(lambda x: x[..., 1:]) - both.linear(lambda x: x[..., :1])

    def _check_reached(self, block: Subjects, log_survival: np.ndarray) -> None:
        if (gone := np.isneginf(log_survival)).any():
            raise DataError(
                f"The fitted chance of reaching {label(self.start)} is 0 in "
                f"{block.table.rows(gone)}, so survival given that is undefined. Choose an earlier "
                "time for given=."
            )

    def _cumulative(self, where: np.ndarray, block: Subjects, times: np.ndarray) -> Uncertain:
        times = self.evaluator.in_place_of_infinity(block, self.tied(times))
        log_s = self._log_survival(block, times)
        cumulative = log_s.map(lambda x: np.maximum(-x, 0) + 0.0, lambda x: -np.ones_like(x))
        settled = (times <= self.starts(block)) | (times == np.inf)
        exact = np.where(times == np.inf, np.inf, 0)
        cumulative = self._where_identified(cumulative, where, times)
        return cumulative.exactly(exact, settled)

    def _survival(self, where: np.ndarray, block: Subjects, times: np.ndarray) -> Uncertain:
        return self._cumulative(where, block, times).map(_decay, lambda x: -_decay(x))

    def _where_identified(
        self, curves: Uncertain, where: np.ndarray, times: np.ndarray | None
    ) -> Uncertain:
        """Without `times`, for a quantity that depends on the shape of the curve."""
        fit = self.fit
        unknown = self.negative[where, None] & (not self._tolerates_negative)
        unknown = unknown | self.lost(self.subjects.take(where)).all(axis=1, keepdims=True)
        if self.evaluator.kind != "ends":
            _, first, last = (x[self.subjects.strata[where], None] for x in fit.design.spans)
            unknown = unknown | (first == last) & (times is None or times != last)
        return curves.unless(unknown)

    def _positive(self, cumulative: Uncertain) -> Band:
        multiplicative = not (self.conditional or self.evaluator.may_reach_zero)
        return cumulative.positive_band(self.level, multiplicative=multiplicative)


def _outside(
    times: np.ndarray, start: float, entry: float, last: float
) -> Iterable[tuple[str, str]]:
    """How a curve from `start` leaves follow-up. '@' stands where the stratum is to be named."""
    if (late := times[times > max(last, start)]).size or start > last:
        text = (
            f"Follow-up@ ends at {last:.6g}, so the curve at {_span(late if late.size else times)}"
        )
        yield "late", f"{text} is an extrapolation beyond the data."
    if start < entry:
        text = f"Nobody@ is observed before {entry:.6g}, so starting the curve at {label(start)}"
        yield "start", f"{text} is an extrapolation, which the data cannot support."
    elif start == entry and (early := times[(times > 0) & (times < start)]).size:
        text = f"Curves are conditional on reaching the first entry@, {entry:.6g}"
        yield "early", f"{text}, and so say nothing about {_span(early)}."


def _decay(cumulative: np.ndarray) -> np.ndarray:
    return np.exp(-cumulative)


def _span(times: np.ndarray) -> str:
    low, high = f"{times.min():.6g}", f"{times.max():.6g}"
    return f"time {low}" if low == high else f"times {low} to {high}"
