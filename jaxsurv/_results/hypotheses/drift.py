"""Effects that drift with time, for a score test that they do not.

An effect drifts with `log t`, unless it adds to a cumulative hazard. It then drifts with the share
that a crude constant hazard would have lost by `t`, so that late rows cannot dominate.
"""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.solution import Solution
from jaxsurv._likelihood.assembly import assembled
from jaxsurv._likelihood.base import ModelLikelihood
from jaxsurv._likelihood.form import Form
from jaxsurv._models.baselines.base import TimeAxis
from jaxsurv._models.data import Covariates
from jaxsurv._models.families.base import Family, Scalar, accelerates, is_bounded
from jaxsurv._models.families.cure import as_cure
from jaxsurv._models.further import Further
from jaxsurv._models.terms.base import LinearTerm, Term
from jaxsurv._numerics.arrays import xp

_TREND = Further("_trend", "identity", True)


class _Drifting(Family):
    """A family with one more parameter, `_trend`, at whose value 0 it is the `steady` one."""

    steady: Family
    axis: TimeAxis
    rate: Scalar
    start_of_follow_up: Scalar
    in_baseline: bool = eqx.field(static=True)

    baseline = property(lambda self: self.steady.baseline)  # type: ignore[assignment]
    _core = property(lambda self: self.steady._core)

    def baseline_time(self, time: Scalar, eta: Scalar) -> Scalar:
        return self.steady.baseline_time(time, eta)

    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar, **rest: Scalar) -> Scalar:
        drift = rest.pop(_TREND.name) * self._shape(time, eta)
        if self.in_baseline:
            return self.steady.log_survival(time, baseline + drift, eta, **rest)
        return self.steady.log_survival(time, baseline, eta + drift, **rest)

    def log_hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **rest: Scalar
    ) -> Scalar:
        if not self.in_baseline:
            return super().log_hazard(time, baseline, slope, eta, **rest)
        trend = rest.pop(_TREND.name)
        drift, rise = jax.jvp(lambda t: trend * self._shape(t, eta), (time,), (1 + 0 * time,))
        return self.steady.log_hazard(time, baseline + drift, slope + rise, eta, **rest)

    def _shape(self, time: Scalar, eta: Scalar) -> Scalar:
        if not self.in_baseline:
            return jnp.log(time / self.axis.reference)
        if self.axis.logarithmic:  # an accelerated baseline is read earlier as eta rises
            return self.axis(self.baseline_time(time, eta)) * (-1 if accelerates(self) else 1)
        since = time - self.start_of_follow_up
        return since + jnp.expm1(-self.rate * since) / self.rate

    def _on_core(self, change: Callable[[Family], Family]) -> Family:
        if self.in_baseline and as_cure(self.steady) is None:
            return change(self)
        return replace(self, steady=self.steady._on_core(change))


class _Trends(LinearTerm):
    """A parameter for each linear column, and for each of some curves as it was estimated."""

    name: str = eqx.field(static=True)
    linear: Term
    curves: list[tuple[Term, PyTree]]

    def start(self) -> Array:
        return xp.zeros(len(self.linear.start()) + len(self.curves))

    def __call__(self, params: Array, covariates: Covariates) -> Array:
        count = len(self.linear.start())
        total = self.linear(params[..., :count], covariates)
        for k, (term, fitted) in enumerate(self.curves):
            total = total + params[..., count + k, None] * term._value(fitted, covariates)
        return total


def efficient_scores(
    solution: Solution, curves: dict[str | None, list[str]]
) -> Float[Array, "n k"]:
    """Each row's score for a trend in each effect, less its projection on the fitted parameters.

    For each of the model's curves in turn, the effects are its linear columns and then its terms
    whose keys are in `curves`.
    """
    problem, fitted = solution._problem, solution.fitted
    steady = getattr(problem, "likelihood", None)
    if not isinstance(steady, ModelLikelihood):
        raise ValueError("This check needs an exact maximum. Fit the model without solver=.")
    sample, predictor, trends = steady.sample, fitted.predictor, {}
    start = xp.zeros(()) if sample.entry is None else xp.min(sample.entry)
    for place in (curve.place for curve in fitted.each):
        own = [(predictor[key], solution.params[key]) for key in curves[place.name]]
        term = _Trends(f"{place.part(_TREND.name)}~coef", predictor[place.part("coef")], own)
        predictor = predictor.with_part(place.part(_TREND.name), term)
        trends[term.name] = term.start()
    if not any(map(len, trends.values())):
        return xp.zeros((sample.size, 0))

    def drifting(form: Form) -> Form:
        family = form.family
        in_baseline = family._eta_joins_baseline or accelerates(family) or is_bounded(family)
        family = _Drifting(family, form.axis, form.predictor.unit, start, in_baseline)
        return replace(form, family=family, further=(*form.further, _TREND))

    chart = steady.chart.extended(trends)
    free = assembled(replace(fitted.with_forms(drifting), predictor=predictor), sample, chart)
    old = np.flatnonzero(~chart.select(trends))
    new = np.concatenate([np.flatnonzero(chart.select([key])) for key in trends])
    point = solution._point @ np.eye(old.size + new.size)[old]
    scores, root = free.scores(point), problem.covariance(solution).root
    information = free.derivatives(point, problem.weights).hessian * xp.sum(problem.weights)
    return scores[:, new] - scores[:, old] @ (root.T @ (root @ information[np.ix_(old, new)]))
