"""The one place where fitted curves are evaluated: in NumPy, in float64, a block at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsurv._compile.direct import directly
from jaxsurv._likelihood.curves import HazardOf, SmoothFit
from jaxsurv._models.data import Covariates
from jaxsurv._results import cutoffs
from jaxsurv._results.bands import Kind, Uncertain
from jaxsurv._results.estimates import Errors, Estimates
from jaxsurv._results.subjects import Subjects

UNDERFLOW = 746.0  # the cumulative hazard at which survival is 0 in float64
_VALUES = 2_000_000  # held at once
_CELLS = 16_384  # of a step or a regression curve, whose working takes many values for each
_MOST_SUBJECTS = 4096  # each may need a grid of times, to look for a negative hazard


class Evaluator:
    """Evaluates a fit for subjects at times, with the sampling error unless `level` is None.

    `level` matters only to an estimator that supplies its own bands.
    """

    def __init__(self, fit: Estimates, level: float | None) -> None:
        self.fit, self.level = fit, level
        self.kind: Kind = "none"
        self.stack, self.factor, self.depth = None, 1.0, 0
        if fit.errors is None or level is None:
            return
        self.kind, self.stack = "slopes", fit.errors.root
        if fit.is_regression or (fit.baseline == "step" and fit.fitted._has_own_bands):
            self.kind = "ends"
        elif fit.errors.draws is not None and fit.errors.centre == "mean":
            self.kind = "jackknife" if fit.errors.method == "jackknife" else "bootstrap"
            self.stack, self.factor = usable_draws(fit.errors)
        self.depth = 2 if self.kind == "ends" else len(jax.tree.leaves(self.stack)[0])

    def blocks(self, subjects: Subjects, times: int) -> Iterator[tuple[np.ndarray, Subjects]]:
        """As many subjects at a time as memory allows."""
        return subjects.blocks(max(1, _VALUES // (times * (1 + self.depth))))

    def log_survival(self, subjects: Subjects, times: np.ndarray) -> Uncertain:
        """Of shape (subjects, times). `times` is one vector, or has a row for each subject."""
        if self.fit.fitted.each:
            if self.fit.fitted.last_cutoff is None:
                return self._smooth(subjects, times, hazard=False)
            return cutoffs.log_survival(self._to_cutoff(subjects, times))
        curves, params = self.fit.fitted, self.fit.params
        value = _in_blocks(lambda *at: [curves.log_survival(params, *at)], subjects, times)[0]
        if self.kind != "ends":
            return Uncertain(value, value[None][:0], "none")

        def ends(times: np.ndarray, covariates: Covariates) -> np.ndarray:
            return np.log(curves.survival_band(params, self.stack, times, covariates, self.level))

        return Uncertain(value, _in_blocks(ends, subjects, times), "ends")

    def in_place_of_infinity(self, subjects: Subjects, times: np.ndarray) -> np.ndarray:
        """The times, with a distant one for infinity wherever a smooth curve levels off.

        One that has fallen to 0 by then is level too: its band need not have fallen with it.
        """

        def log_survival(distant: np.ndarray) -> np.ndarray:
            value = Evaluator(self.fit, None).log_survival(subjects, distant).value
            return np.maximum(value, -UNDERFLOW)

        if not self.fit.fitted.each or not np.isinf(times).any():
            return times
        times = np.broadcast_to(times, (len(subjects), times.shape[-1]))
        with directly():
            return self.fit.fitted.in_place_of_infinity(times, log_survival)  # type: ignore[arg-type, return-value]

    def hazard(self, subjects: Subjects, times: np.ndarray) -> Uncertain:
        rate = self._smooth(subjects, times, hazard=True)
        if self.fit.fitted.last_cutoff is None:
            return rate
        return cutoffs.hazard(rate, self._to_cutoff(subjects, times))

    def by_cause(self) -> list["Evaluator"]:
        """One for each competing cause, as if it were the only one; if none compete, this one."""
        if not self.fit.fitted.each or len(curves := self.fit.fitted.predicted) == 1:
            return [self]
        return [Evaluator(self.fit.of_curve(curve.place.name), self.level) for curve in curves]

    def hazard_of_cause(self, position: int, subjects: Subjects, times: np.ndarray) -> Uncertain:
        """Among those who are free of every cause."""
        return self._of_part(self.fit.fitted, subjects, times, (position,))

    def steps(self, subjects: Subjects, times: np.ndarray, given: np.ndarray | float) -> np.ndarray:
        """A step curve's log survival since `given`; then the least and greatest as likely."""
        curves, params = self.fit.fitted, self.fit.params
        if curves._follows_paths:
            times = np.broadcast_to(times, (len(subjects), np.shape(times)[-1]))
            return curves._curves(params, times, subjects.covariates, given, subjects.changes)

        def three(*at: np.ndarray | Covariates) -> list[np.ndarray]:
            return [curves.log_survival(params, *at), *curves.envelope(params, *at)]

        return _in_blocks(three, subjects, times, np.broadcast_to(np.ravel(given), len(subjects)))

    def beyond_thresholds(self, subjects: Subjects, times: np.ndarray) -> np.ndarray:
        """Where a linear regression's curve rests on no data."""
        curves, params = self.fit.fitted, self.fit.params
        return _in_blocks(lambda *at: [curves.extrapolated(params, *at)], subjects, times)[0]

    @property
    def may_reach_zero(self) -> bool:
        """Whether a cumulative hazard can be estimated as 0, with a positive standard error."""
        return bool(self.fit.fitted.each) and not self.fit.fitted.predicted[0].axis.logarithmic

    def negative_hazard(self, subjects: Subjects, since: float) -> np.ndarray:
        """Whether the model implies a negative hazard for each subject, at some later time."""
        if not self.may_reach_zero:
            return np.zeros(len(subjects), dtype=bool)
        found, curves = [], self.fit.fitted
        with directly():
            for _, block in subjects.blocks(_MOST_SUBJECTS):
                flags = [
                    curve.negative_hazard(self.fit.params, block.covariates, block.changes, since)
                    for curve in curves.predicted
                ]
                found.append(np.broadcast_to(np.any(flags, axis=0), len(block)))
        return np.concatenate(found)

    def _to_cutoff(self, subjects: Subjects, times: np.ndarray) -> Uncertain:
        """log S at the times, as far as each subject's last cutoff, and then at the last cutoff."""
        last = self.fit.fitted.last_cutoff[subjects.strata, None]
        return self._smooth(subjects, np.hstack([np.minimum(times, last), last]), hazard=False)

    def _smooth(self, subjects: Subjects, times: np.ndarray, *, hazard: bool) -> Uncertain:
        first, *rest = (self._of_part(x, subjects, times, hazard) for x in self.fit.fitted.summands)
        return sum(rest, first)

    def _of_part(
        self, curves: SmoothFit, subjects: Subjects, times: np.ndarray, hazard: HazardOf
    ) -> Uncertain:
        params, values, others = self.fit.params, [], []
        times = np.broadcast_to(times, (len(subjects), np.shape(times)[-1]))
        with directly():
            for where, block in subjects.blocks(_MOST_SUBJECTS):
                rows: tuple[Any, Any, Any] = times[where], block.covariates, block.changes
                prediction = curves.prediction(*rows, hazard)
                if self.kind == "slopes":
                    value, other = prediction.linearized(params, self.stack)
                else:
                    value = prediction.values(params)
                    other = (
                        value[None][:0] if self.stack is None else prediction.for_each(self.stack)
                    )
                values.append(
                    value if hazard else curves.without_negative_hazard(value, params, *rows)
                )
                if self.kind != "slopes":
                    other = other + np.where(values[-1] == value, 0, values[-1] - value)
                others.append(other)
        joined = np.concatenate(values), np.concatenate(others, axis=1)
        return Uncertain(*joined, self.kind, self.fit.df, self.factor)


def _in_blocks(
    surfaces: Callable[..., Sequence | np.ndarray],
    subjects: Subjects,
    times: np.ndarray,
    *vectors: np.ndarray,
) -> np.ndarray:
    """A stack of (subjects, times) functions of the times, the covariates and any `vectors`."""
    times = np.broadcast_to(np.asarray(times, float), (len(subjects), np.shape(times)[-1]))
    blocks = subjects.blocks(max(_CELLS // max(times.shape[1], 1), 1))
    with directly():
        parts = [surfaces(times[k], x.covariates, *(v[k] for v in vectors)) for k, x in blocks]
    return np.concatenate(parts, axis=1)


def usable_draws(errors: Errors) -> tuple[PyTree, float]:
    """The refits that succeeded, and the ratio of the variance to their sample variance."""

    def matrix(tree: PyTree) -> np.ndarray:
        return np.column_stack([x.reshape(len(x), x[0].size) for x in jax.tree.leaves(tree)])

    draws = matrix(errors.draws)
    usable = ~np.isnan(draws).all(axis=1)
    if usable.sum() < 2:
        return jax.tree.map(lambda x: np.full_like(x[:2], np.nan), errors.draws), 1.0
    variances = np.var(draws[usable], axis=0, ddof=1)
    widest = np.argmax(np.nan_to_num(variances, posinf=0))
    factor = np.sum(matrix(errors.root)[:, widest] ** 2) / max(variances[widest], 1e-300)
    return jax.tree.map(lambda x: x[usable], errors.draws), float(factor)
