"""A model that is ready to be fitted, and its fit by Newton's method."""

from dataclasses import replace

import jax
from jaxtyping import Array, PyTree

from jaxsurv._compile.direct import start_of
from jaxsurv._engine.chart import Chart
from jaxsurv._engine.maximize import MAX_STEPS
from jaxsurv._engine.newton import Result
from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.parameters import is_parameter
from jaxsurv._engine.solution import Solution
from jaxsurv._likelihood import refinement
from jaxsurv._likelihood.acceleration import NoisyShape
from jaxsurv._likelihood.assembly import assembled, constrained
from jaxsurv._likelihood.base import ModelOptimum
from jaxsurv._likelihood.constraints import Stretches
from jaxsurv._likelihood.curves import SmoothFit
from jaxsurv._likelihood.cutting_planes import solve_by_cutting_planes
from jaxsurv._likelihood.design import Design
from jaxsurv._likelihood.matrices import Limit
from jaxsurv._likelihood.sample import Sample
from jaxsurv._likelihood.starting import Probe, lowest_level, ridge_of
from jaxsurv._likelihood.tuning import searched
from jaxsurv._likelihood.undersmoothing import undersmoothed
from jaxsurv._models.families.base import accelerates
from jaxsurv._models.terms.penalties import Penalty, penalised
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module


class Setup(Module):
    """A model's curves, with knots and units but no estimates yet, and its sample.

    Attributes:
        first: The starting values of the intercepts, and of any terms that a pilot fit has given.
        probes: Of each curve's family.
        usable: Whether every row is possible, and whether there are both events and survival.
    """

    fitted: SmoothFit
    sample: Sample
    first: dict[str, PyTree]
    probes: tuple[Probe, ...]
    usable: tuple[Array, Array]

    def start(self) -> dict[str, PyTree]:
        start = self.fitted.predictor.start()
        start |= {key: x for key, x in self.first.items() if key in start}
        for curve in self.fitted.each:
            intercept, baseline = map(curve.place.key, ("intercept", "baseline"))
            own = {
                key: start_of(curve.baseline) if key == baseline else self.first[intercept]
                for key in curve.keys
            }
            if count := curve.place.stacked(curve.strata):
                own = jax.tree.map(lambda x, n=count: xp.broadcast_to(x, (n, *xp.shape(x))), own)
            start |= own
        return start

    def scale(self, start: dict[str, PyTree]) -> dict[str, PyTree]:
        scale = self.fitted.predictor.scale()
        for curve in self.fitted.each:
            intercept, baseline = map(curve.place.key, ("intercept", "baseline"))
            ones = jax.tree.map(lambda _: 1.0, start.get(baseline), is_leaf=is_parameter)
            level = curve.predictor.unit if curve.axis.logarithmic else 2 * self.first[intercept]
            scale |= {key: ones if key == baseline else level for key in curve.keys}
        return scale

    def chart(self) -> Chart:
        start = self.start()
        return Chart(start, self.scale(start))

    @property
    def nuisance(self) -> tuple[str, ...]:
        """Without a baseline, the intercept is a coefficient like any other."""
        own = (key for x in self.fitted.each if x.baseline is not None for key in x.keys)
        return *dict.fromkeys(own), *self.fitted.predictor.nuisance

    def problem(self, stretches: list[Stretches] | None = None) -> ModelOptimum:
        chart, each, ridge = self.chart(), self.fitted.each, None
        lowest = [(curve.place.key("intercept"), lowest_level(curve)) for curve in each]
        limits = [Limit(key, 1, level) for key, level in lowest if level is not None]
        late = [k for k, curve in enumerate(each) if self.sample.is_on_ridge(curve.family)]
        if late:
            places, in_logs = [each[k].place for k in late], self.sample.works_in_logs
            ridge = ridge_of(self.probes[late[0]], chart, places, in_logs=in_logs)
            keys = dict.fromkeys(each[k].place.key("intercept") for k in late)
            limits += [Limit(key, -1, ridge.limit) for key in keys]
        likelihood = assembled(self.fitted, self.sample, chart, limits, stretches)
        return Optimum(
            likelihood, self.sample.weights, self.nuisance, MAX_STEPS, ridge=ridge
        ).with_margins()

    def newton(self) -> Solution:
        problem, result = refinement.refined(*self._solved(), self.fitted.baselines)
        likelihood, setup = problem.likelihood, self
        if self.fitted.predictor.indices:
            # An index may have been reversed; the coordinates mean the same either way.
            setup = self.settled(problem.params(result.point))
            likelihood = likelihood.with_terms(setup.fitted.predictor, setup.chart())
        solution = replace(problem, likelihood=likelihood).solution(result)
        return setup.finished(solution, likelihood.penalty)

    def _solved(self) -> tuple[ModelOptimum, Result]:
        if len(stretches := constrained(self.fitted, self.sample)) != 1:
            return searched(self.problem(stretches))

        def solve(design: Design) -> tuple[ModelOptimum, Result]:
            return searched(self.problem([stretches[0]._replace(design=design)]))

        return solve_by_cutting_planes(stretches[0].design, solve)

    def settled(self, params: PyTree) -> "Setup":
        return self.with_predictor(self.fitted.predictor.settle(params, *self.sample.periods))

    def with_predictor(self, predictor: Predictor) -> "Setup":
        return replace(self, fitted=replace(self.fitted, predictor=predictor))  # type: ignore[call-arg]

    def finished(self, solution: Solution, penalty: Penalty) -> Solution:
        """With the fitted curves, and their degrees of freedom."""
        fitted, predictor = self.fitted, self.fitted.predictor
        dof = xp.asarray(solution._point.size, self.sample.weights.dtype)
        moved = [x for x in fitted.each if accelerates(x.family) and x.baseline is not None]
        if not penalty.is_zero:
            root = solution._problem.covariance(solution).root
            roughness = penalty.roughness.near(solution._point)
            lost = roughness.lost(root)
            dof = dof - penalty.lost_to_others(solution._point, root) - xp.sum(lost)
            fitted = fitted.with_baselines(roughness.recorded_baselines(fitted.baselines, lost))
            predictor = roughness.recorded(predictor, lost)
            # An accelerated effect is read from the baseline's slope: a rougher one adds noise.
            tuned = [x for x in fitted.each if penalised(x.baselines) and not accelerates(x.family)]
            if tuned:
                solution = undersmoothed(solution, root, tuple(k for x in tuned for k in x.keys))
        if moved:
            solution = NoisyShape.of(solution, replace(fitted, predictor=predictor))  # type: ignore[call-arg]
        # The intercept of a cumulative hazard repeats the baseline's own slope.
        idle = {x.place.key("intercept") for x in fitted.each if not x.axis.logarithmic}
        dof -= sum(solution.params[key].size for key in idle & solution.params.keys())
        if predictor.grid is not None and isinstance(problem := solution._problem, Optimum):
            errors = problem.likelihood.chart, problem.covariance(solution).root
            predictor = predictor.with_errors(*errors)
        return replace(solution, fitted=replace(fitted, predictor=predictor, dof=dof))  # type: ignore[call-arg]
