"""A model that has seen its data: knots, starting values, and the fit by Newton's method."""

from dataclasses import replace

import jax
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.chart import Chart
from jaxsurv._engine.direct import start_of
from jaxsurv._engine.maximize import MAX_STEPS
from jaxsurv._engine.nodes import judged
from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.parameters import is_parameter
from jaxsurv._engine.solution import Solution
from jaxsurv._models.baselines.base import Baseline, Line
from jaxsurv._models.baselines.penalised import PenalisedSpline
from jaxsurv._models.baselines.splines import Spline
from jaxsurv._models.changes import Changes, Covariates, period_weights, periods
from jaxsurv._models.data import Data, Weights, changes_of, weights_of
from jaxsurv._models.estimator import Specification
from jaxsurv._models.families.base import Family
from jaxsurv._models.frailty import FIRST_VARIANCE, LAWS, VARIANCE, Frailty
from jaxsurv._models.further import declared
from jaxsurv._models.horizon import last_cutoffs
from jaxsurv._models.responses.base import Response
from jaxsurv._models.responses.choice import response_of
from jaxsurv._models.sieve.acceleration import NoisyShape, Pilot
from jaxsurv._models.sieve.curves import Curves
from jaxsurv._models.sieve.design import Design, Observations
from jaxsurv._models.sieve.guarding import solve_guarded
from jaxsurv._models.sieve.integrated import IntegratedLikelihood, refined
from jaxsurv._models.sieve.likelihood import Limits, SieveLikelihood
from jaxsurv._models.sieve.panels import Integrals, integrals_of
from jaxsurv._models.sieve.probing import evidence_of
from jaxsurv._models.sieve.run_likelihood import likelihood_of
from jaxsurv._models.sieve.shared import SharedLikelihood
from jaxsurv._models.sieve.starting import Probe, guess, lowest_level, paces_of, ridge_of
from jaxsurv._models.sieve.tuning import solve_in_rounds
from jaxsurv._models.sieve.undersmoothing import undersmoothed
from jaxsurv._models.terms.index import Index
from jaxsurv._models.terms.linear import Level
from jaxsurv._models.terms.penalties import Penalty
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.varying import Shifts, VaryingCurve
from jaxsurv._numerics.arrays import stop_gradient, sum_by, xp
from jaxsurv._numerics.pytrees import Module


class Setup(Module):
    """A model that is ready to be fitted.

    Attributes:
        usable: Whether every row is possible, and whether there are both events and survival.
        pilot: Starting values from an earlier fit, in place of some terms' own.
    """

    curves: Curves
    response: Response
    rows: Observations
    changes: Changes | None
    weights: Weights
    intercept: Float[Array, ""]
    probe: Probe
    usable: tuple[Array, Array]
    pilot: dict[str, PyTree] | None = None
    frailty: Frailty | None = None
    integrals: Integrals | None = None

    @classmethod
    def of(cls, model: Specification, data: Data) -> "Setup":
        family, baseline = model.family, model.baseline
        assert isinstance(family, Family) and isinstance(baseline, Baseline | None)
        response, weights = model.response or response_of(data), weights_of(data)
        further, evidence = declared(family, model.response), evidence_of(response, family, data)
        family = family._ending_at(evidence.last_event)
        evidence = evidence.until(family._end)
        line, intercept, unit, probe = guess(family, further, evidence)
        if (frailty := model._frailty) is not None:
            further[VARIANCE] = xp.full_like(unit, FIRST_VARIANCE)
        changes = changes_of(data)
        covariates, shares = periods(data.covariates, changes), period_weights(weights, changes)
        times = xp.append(evidence.times, 0 if data.entry is None else xp.min(data.entry))
        causes = model._causes
        predictor = Predictor.prepare(
            () if causes else model.terms, covariates, shares, unit, times
        )
        for cause in causes:
            own = Predictor.prepare(model.parts.get(cause, model.terms), covariates, shares, unit)
            predictor = predictor.with_part(cause, *own.terms)
        for each, first in further.items():
            size = family._units(evidence.last).get(each.name)
            if each.name in model.parts:
                own_unit = xp.ones_like(unit) if size is None else size
                own = Predictor.prepare(model.parts[each.name], covariates, shares, own_unit, times)
                level = Level(f"{each.name}~intercept", each.to_predictor(first), unit=size)
                predictor = predictor.with_part(each.name, level, *own.terms)
                continue
            for name in [f"{cause}~{each.name}" for cause in causes] or [each.name]:
                predictor = predictor.with_part(name, Level(name, first, each.link, size))
        dof = xp.zeros(())
        curves = Curves(
            family=family,
            axis=line.axis,
            baseline=None,
            predictor=predictor,
            strata=model._strata,
            dof=dof,
            further=tuple(further),
        )
        curves = replace(curves, frailty=LAWS[frailty.law]() if frailty else None, causes=causes)
        if baseline is not None:
            curves = replace(curves, horizon=last_cutoffs(data, model._strata))
        seen = response._read(data)
        rows = Observations(seen, response._times(seen), data.covariates)
        usable = evidence.valid, evidence.informed
        setup = cls(curves, response, rows, changes, weights, intercept, probe, usable)
        setup = replace(setup, frailty=frailty, integrals=integrals_of(data, len(causes)))
        if setup.integrals and (frailty or changes or predictor.grid or model.response):
            raise ValueError(
                "Competing causes and an uncertain origin take no frailty, and nothing that "
                "changes over time. Use fixed covariates and effects, with cluster= for clusters."
            )
        if baseline is not None:
            strata = (1 if model._strata is None else model._strata.levels) * max(len(causes), 1)
            baseline = baseline._sized(weights.size / strata, strata)
            if (groups := model._strata) is not None and not line.axis.logarithmic:
                paces = paces_of(
                    evidence, data.entry, groups._codes(data.covariates), groups.levels
                )
                line = line._replace(paces=xp.tile(paces, max(len(causes), 1)))
            if family._accelerates:
                events = evidence.share * xp.sum(evidence.weights)
                line = line._replace(moved_events=events / strata)
            setup = setup._with_baseline(
                baseline, evidence.times, line._replace(on_ridge=setup.on_ridge)
            )
        return setup._with_indices(model)

    @property
    def design(self) -> Design:
        return self.curves.design(self.response, self.rows, self.changes)

    @property
    def periods(self) -> tuple[Covariates, Weights]:
        covariates = periods(self.rows.covariates, self.changes)
        return covariates, period_weights(self.weights, self.changes)

    def start(self) -> dict[str, PyTree]:
        curves, own = self.curves, {}
        if curves.baseline is not None:
            own["baseline"] = start_of(curves.baseline)
        if curves.family._has_intercept:
            own["intercept"] = self.intercept
        if curves.strata is not None or curves.causes:
            count = self.design.baselines
            own = jax.tree.map(lambda x: xp.broadcast_to(x, (count, *xp.shape(x))), own)
        return own | curves.predictor.start() | (self.pilot or {})

    def scale(self, start: dict[str, PyTree]) -> dict[str, PyTree]:
        curves = self.curves
        ones = jax.tree.map(lambda _: 1.0, start.get("baseline"), is_leaf=is_parameter)
        level = curves.predictor.unit if curves.axis.logarithmic else 2 * self.intercept
        own = {"baseline": ones, "intercept": level}
        return {key: own[key] for key in own if key in start} | curves.predictor.scale()

    @property
    def nuisance(self) -> tuple[str, ...]:
        """Without a baseline, the intercept is a coefficient like any other."""
        own = () if self.curves.baseline is None else ("baseline", "intercept")
        return *own, *self.curves.predictor.nuisance

    @property
    def on_ridge(self) -> bool:
        late = self.response._entry(self.rows.seen) is not None
        return late and self.curves.family.baseline == "transformation"

    def problem(self, design: Design | None = None) -> Optimum:
        start, ridge = self.start(), None
        chart = Chart(start, self.scale(start))
        if self.on_ridge:
            ridge = ridge_of(self.probe, chart)
        limit = Limits(lowest_level(self.curves), None if ridge is None else ridge.limit)
        if self.integrals is None:
            likelihood = likelihood_of(design or self.design, chart, limit)
        else:
            likelihood = IntegratedLikelihood.over(self.curves, self.integrals, chart, limit)
        if (frailty := self.frailty) is not None:
            labels = self.rows.covariates[frailty.name]
            likelihood = SharedLikelihood.over(likelihood, labels, self.weights, frailty.points)
        return Optimum(
            likelihood, self.weights, self.nuisance, MAX_STEPS, ridge=ridge
        ).with_margins()

    def newton(self) -> Solution:
        if self.integrals is None:
            problem, result = solve_guarded(self.design, lambda x: solve_in_rounds(self.problem(x)))
        else:
            problem, result = solve_in_rounds(self.problem())
            at, fixed, point = stop_gradient((self, problem.likelihood, result.point))
            rows = fixed.chart(point), fixed.rows(point), at.weights
            error, finer = refined(at.curves, at.integrals or self.integrals, *rows)
            if finer is not None:
                return replace(self, integrals=finer).newton()
            result = judged(result, error)
        likelihood = problem.likelihood
        assert isinstance(likelihood, SieveLikelihood)
        result = likelihood.checked(result)
        setup = self.settled(problem.params(result.point)) if likelihood.curved else self
        if self.curves.predictor.indices:
            # An index may have been reversed; the coordinates mean the same either way.
            start = setup.start()
            chart = Chart(start, setup.scale(start))
            problem = replace(
                problem, likelihood=likelihood.with_terms(setup.curves.predictor, chart)
            )
        return setup.finished(problem.solution(result), likelihood.penalty)

    def settled(self, params: PyTree) -> "Setup":
        return self._with(self.curves.predictor.settle(params, *self.periods))

    def finished(self, solution: Solution, penalty: Penalty) -> Solution:
        """With the fitted curves, and their degrees of freedom."""
        curves, dof = self.curves, xp.asarray(solution._point.size, self.weights.dtype)
        if not penalty.is_zero:
            root = solution._problem.covariance(solution).root
            dof -= penalty.lost_to_others(solution._point, root)
            roughness = penalty.roughness.near(solution._point)
            lost = roughness.lost(root)
            if isinstance(baseline := curves.baseline, PenalisedSpline):
                curves = replace(curves, baseline=roughness.recorded_baseline(baseline, lost))
                # An accelerated effect is read from the baseline's slope: a rougher one adds noise.
                if not curves.family._accelerates:
                    solution = undersmoothed(solution, root)
            curves, dof = (
                replace(curves, predictor=roughness.recorded(curves.predictor, lost)),
                dof - xp.sum(lost),
            )
        if curves.family._accelerates and curves.baseline is not None:
            solution = NoisyShape.of(solution, curves.predictor, curves.baseline)
        if curves.family._has_intercept and not curves.axis.logarithmic:
            dof -= solution.params["intercept"].size  # it repeats the baseline's own slope
        if curves.predictor.grid is not None and isinstance(problem := solution._problem, Optimum):
            errors = problem.likelihood.chart, problem.covariance(solution).root
            curves = replace(curves, predictor=curves.predictor.with_errors(*errors))
        return replace(solution, fitted=replace(curves, dof=dof))

    def _with(self, predictor: Predictor) -> "Setup":
        return replace(self, curves=replace(self.curves, predictor=predictor))

    def _with_baseline(self, baseline: Baseline, times: Array, line: Line) -> "Setup":
        u = xp.where(xp.isnan(times), xp.nan, line.axis(xp.nan_to_num(times, nan=1.0)))
        if not self.curves.family._accelerates:
            return self._placed(baseline, u, line)
        straight = self._placed(Spline(2), u, line)
        pilot = Pilot.of(straight.design, straight.problem().solve(), straight.start(), times, line)
        setup = replace(self, intercept=pilot.intercept, pilot=pilot.terms)
        return setup._placed(baseline, pilot.u, pilot.line)

    def _placed(self, baseline: Baseline, u: Array, line: Line) -> "Setup":
        baseline = baseline._prepare(u, line, self.weights.size)
        setup = replace(self, curves=replace(self.curves, baseline=baseline))
        if not isinstance(baseline, PenalisedSpline):
            return setup
        # Off its centre, a varying effect would stand in for the bends that the penalty holds back.
        predictor = self.curves.predictor
        varying = [term._centred() for term in predictor.curves if isinstance(term, VaryingCurve)]
        return setup._with(predictor.with_terms(*varying, *Shifts.beside(predictor.of(None))))

    def _with_indices(self, model: Specification) -> "Setup":
        """Aim each index by the scores of a fit without any."""
        parts = model._predictors
        indices = [
            (part, t) for part, terms in parts.items() for t in terms if isinstance(t, Index)
        ]
        if not indices:
            return self
        problem, predictor = self.problem(), self.curves.predictor
        assert isinstance(problem.likelihood, SieveLikelihood)
        point, (covariates, shares) = problem.solve()._point, self.periods
        for part, index in indices:
            scores = problem.likelihood.predictor_scores(point, part)
            if (runs := problem.likelihood.design.runs) is not None:
                scores = sum_by(runs.period, scores * self.weights[runs.owner], shares.size)
                scores /= xp.where(shares > 0, shares, 1)
            unit = predictor.unit if part is None else xp.ones_like(predictor.unit)
            aimed = index._aim(covariates, shares, unit, scores)
            predictor = predictor.with_part(part, aimed)
        return self._with(predictor)
