"""The step baseline, as a part of a `Model`."""

import math
from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.implicit import no_derivative
from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.solution import Solution, Status, first_failure
from jaxsurv._likelihood.preparation import prepared
from jaxsurv._models.baselines.splines import Spline
from jaxsurv._models.changes import period_weights, periods
from jaxsurv._models.data import Data, changes_of, weights_of
from jaxsurv._models.estimator import Estimator, Specification
from jaxsurv._models.families.base import is_bounded
from jaxsurv._models.families.names import LINKS
from jaxsurv._models.options import check_size
from jaxsurv._models.responses.intervals import Intervals
from jaxsurv._models.terms.base import of_kind
from jaxsurv._models.terms.index import Index
from jaxsurv._models.terms.penalties import Penalty
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.strata import Strata
from jaxsurv._models.terms.varying import Varying
from jaxsurv._nonparametric.step.candidates import Candidates, Ends
from jaxsurv._nonparametric.step.changing import ChangingProblem
from jaxsurv._nonparametric.step.likelihood import StepLikelihood
from jaxsurv._nonparametric.step.problem import NO_DERIVATIVE, StepProblem
from jaxsurv._nonparametric.step.scales import choose_scale
from jaxsurv._nonparametric.step.search import LARGEST_DENSE, Buffers
from jaxsurv._numerics.arrays import is_direct, xp

_SAMPLE = 2048
_SUPPORT_CONSTANT = 2.7


class Step(Estimator):
    """The nonparametric maximum likelihood baseline, for `P(T <= t | x) = F(H(t) + eta(x))`.

    `H` is the step function that, with the terms, maximises the likelihood; an exact time counts
    with the mass of its jump. With no terms this is the estimator of Turnbull (1976), and on
    right-censored data that of Kaplan and Meier (1958). `H` is not among the `params`: read it
    from `solution.fitted`. Standard errors are from the profile information (Murphy and van der
    Vaart, 2000). In the Cox model, covariates and effects may change over time (Zeng, Mao and Lin,
    2016); such a fit cannot be traced.

    Args:
        jumps: The most jumps that the search may hold at once; twice the final number is ample.
            Giving it makes a traced program smaller, but `Model.fit` ends with
            `Status.BUFFER_FULL` if it is too few. By default, and always in `jaxsurv.fit`, there
            is room for a jump at every candidate.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("odds", js.Step(), [js.Linear("treated"), js.Smooth("age")])
    """

    jumps: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_size("jumps", self.jumps, 1)

    def _check(self, model: Specification) -> None:
        if (family := model._law) is None:
            raise ValueError("This family estimates its own error law. Leave the baseline out.")
        if family._link is None:
            reason = (
                "its hazard must stay positive between the jumps"
                if is_bounded(family)
                else "that needs the form F(H(t) + eta), which a Link gives"
            )
            raise ValueError(
                f"{family._description.title} has no step baseline: {reason}. Use "
                "baseline='piecewise', or a transformation model such as 'cox'."
            )
        if model.response is not None:
            raise ValueError(
                "A step baseline is searched for among the ends of intervals, which your own "
                "response does not have. Use baseline='spline' or 'piecewise'."
            )

    def _baseline_for(self, model: Specification, data: Data) -> "Step":
        """Size the buffer, so that a program holds only one form of the matrix."""
        if is_direct():  # there will be no program, and so no reason for a limit
            return Step()
        if self.jumps is not None:
            return self
        strata = 1 if model._strata is None else model._strata.levels
        rows, expected = np.size(data.left), _expected_jumps(data, strata)
        jumps = _usual_jumps(rows, strata)
        if expected > 0.8 * jumps:
            jumps = min(1 << int(1.5 * expected).bit_length(), rows)
        return Step(jumps=jumps)

    def _fit(self, model: Specification, data: Data) -> Solution:
        model, data = no_derivative((model, data), NO_DERIVATIVE)
        assert model._link is not None
        rows, weights, strata = Intervals(data), weights_of(data), model._strata
        ends = Ends.of(rows, strata)
        predictor, start, unsettled = _prepare(model, data)
        if data.changes is not None or predictor.grid is not None:
            return _fit_changing(ends, data, predictor, strata, start, unsettled)
        # With no effect to estimate every link gives the same curves, and this one is cheapest.
        bare = start.size == 0 and len(predictor.terms) == 1
        link = LINKS["cox"] if bare else model._link
        scale = choose_scale(link, truncated=rows.entry is not None)
        likelihood = StepLikelihood.of(Candidates.of(ends), scale, predictor, rows.covariates)
        buffers = _buffers(weights.size, ends.strata, self.jumps)
        problem = StepProblem(
            likelihood=likelihood,
            weights=weights,
            strata=strata,
            needs_rows=xp.any(rows.has_right),
            buffers=buffers,
        )
        result = problem.maximum(start)

        if of_kind(model.terms, Index):
            predictor = predictor.settle(
                problem.params(result.estimate.point), rows.covariates, weights
            )
            likelihood = StepLikelihood.of(likelihood.candidates, scale, predictor, rows.covariates)
            problem = replace(problem, likelihood=likelihood)
        return _finished(problem.solution(result), predictor, likelihood.penalty, unsettled)


def _fit_changing(
    ends: Ends,
    data: Data,
    predictor: Predictor,
    strata: Strata | None,
    start: Point,
    unsettled: Bool[Array, ""],
) -> Solution:
    changes, weights = changes_of(data), weights_of(data)
    problem = ChangingProblem.of(ends, data.covariates, changes, predictor, strata, weights)
    solution = problem.maximum(start)
    if predictor.indices:
        seen = periods(data.covariates, changes), period_weights(weights, changes)
        predictor = predictor.settle(solution.params, *seen)
        problem = ChangingProblem.of(ends, data.covariates, changes, predictor, strata, weights)
        solution = problem.maximum(solution._point)
    predictor = predictor.with_errors(problem.chart, problem.covariance(solution).root)
    return _finished(solution, predictor, problem.penalty, unsettled)


def _finished(
    solution: Solution, predictor: Predictor, penalty: Penalty, unsettled: Bool[Array, ""]
) -> Solution:
    """With the curves' degrees of freedom."""
    root = solution._problem.covariance(solution).root
    lost = penalty.roughness.lost(root)
    predictor = penalty.roughness.recorded(predictor, lost)
    shrinkage = xp.sum(lost) + penalty.lost_to_others(solution._point, root)
    fitted = replace(solution.fitted, predictor=predictor, dof=solution.fitted.dof - shrinkage)
    status = first_failure(
        (unsettled & solution.converged, Status.SMOOTHING_UNSETTLED), otherwise=solution.status
    )
    return replace(solution, status=status, fitted=fitted)


def _buffers(rows: int, strata: int, jumps: int | None) -> Buffers:
    cells = rows + 2 * strata
    if jumps is not None:
        return Buffers.of(min(jumps + 2 * strata, cells))
    dense = _usual_jumps(rows, strata) + 2 * strata
    return Buffers(cells, 0) if cells <= 2 * dense else Buffers(dense, cells)


def _usual_jumps(rows: int, strata: int) -> int:
    """Room for the support of data from a few visits, which grows as the cube root of the rows."""
    blocks = 16 * math.ceil(strata * (rows / strata) ** (1 / 3) / 2)
    return max(min(blocks, LARGEST_DENSE) - 2 * strata, 1)


def _expected_jumps(data: Data, strata: int) -> float:
    """One for each exact time, and about as many as the intervals add; seldom too few."""
    real = slice(None) if data.weights is None else np.asarray(data.weights) > 0
    left, right = np.asarray(data.left)[real], np.asarray(data.right)[real]
    exact = left == right
    forced = min(strata * np.unique(left[exact]).size, int(np.count_nonzero(exact)))
    rows = left.size
    left, right = (x[~exact][:: rows // _SAMPLE + 1] for x in (np.fmax(left, 0), right))
    times = np.sort(np.concatenate([left[left > 0], right[right < np.inf]]))
    if times.size == 0:
        return forced
    # A row informs in inverse proportion to the share of the time axis that it leaves open.
    spanned = np.maximum(1 + np.searchsorted(times, right) - np.searchsorted(times, left), 1)
    added = _SUPPORT_CONSTANT * (np.mean(times.size / spanned) * rows / strata) ** (1 / 3)
    distinct = np.unique(times).size
    added = min(added, distinct) if 10 * distinct < times.size else added
    # An interval that holds no other time is as good as exact.
    narrow = np.mean((spanned <= 2) & (left > 0) & (right < np.inf))
    return forced + strata * added + narrow * rows


def _prepare(model: Specification, data: Data) -> tuple[Predictor, Point, Bool[Array, ""]]:
    """The frozen terms, where they start, and whether the choice of smoothness failed.

    Smoothness and an index's direction come from a fit with a spline baseline, whose marginal
    likelihood, unlike the step's, changes smoothly with the penalty.
    """
    if not any(isinstance(t, Index) or getattr(t, "rule", "") == "auto" for t in model.terms):
        changes, weights = changes_of(data), weights_of(data)
        seen = periods(data.covariates, changes), period_weights(weights, changes)
        times = None
        if of_kind(model.terms, Varying):
            start = 0 if data.entry is None else xp.min(data.entry)
            times = xp.append(Intervals(data).evidence(weights).times, start)
        predictor = Predictor.prepare(model.terms, *seen, xp.ones(()), times)
        return predictor, Chart(predictor.start(), predictor.scale()).origin, xp.asarray(False)
    pilot = prepared(Specification(model.family, Spline(), model.terms, None, {}), data).newton()
    assert isinstance(pilot._problem, Optimum)
    own = pilot._problem.likelihood.chart.select(["baseline", "intercept"])
    unsettled = pilot.status == Status.SMOOTHING_UNSETTLED
    return pilot.fitted.predictor, pilot._point[~own], unsettled
