"""A model's likelihood as a function of unconstrained numbers, for optimisers and samplers."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._engine.chart import Chart
from jaxsurv._engine.descent import Descent, descend
from jaxsurv._engine.functions import push_forward
from jaxsurv._engine.likelihood import Functions
from jaxsurv._engine.maximize import MAX_STEPS
from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.parameters import Positive
from jaxsurv._engine.solution import Solution
from jaxsurv._likelihood.assembly import assembled, constrained, is_plain
from jaxsurv._likelihood.curves import SmoothFit
from jaxsurv._likelihood.design import Design
from jaxsurv._likelihood.estimation import Setup
from jaxsurv._likelihood.unit_likelihood import UnitLikelihood
from jaxsurv._models.families.base import is_bounded
from jaxsurv._models.terms.penalties import Penalty, penalised
from jaxsurv._numerics.pytrees import Module

Position = Float[Array, " p"]


class LogDensity(Module):
    """What `Model.log_density` returns: pure functions of one unconstrained, standardised vector.

    Calling it gives the log posterior, up to a constant, under a flat prior on the constrained
    parameters (uniform on a sphere) with each penalty as a Gaussian prior.

    Attributes:
        fitted: The curves, to predict from `params(position)`.
    """

    fitted: SmoothFit
    _likelihood: Functions = eqx.field(repr=False)
    _weights: Float[Array, " n"] = eqx.field(repr=False)

    # `jax.jit` hashes what it is given, and a module's own hash would be that of its arrays.
    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other

    @property
    def start(self) -> Position:
        """A position to start from."""
        chart = self._likelihood.chart
        return chart.to_unconstrained(chart.origin)

    def params(self, position: Position) -> PyTree:
        """The parameters at a position, as in `solution.params`."""
        chart = self._likelihood.chart
        return chart(chart.from_unconstrained(position))

    def loglik(self, position: Position) -> Float[Array, ""]:
        """The weighted log-likelihood, with no penalty and no Jacobian."""
        point = self._likelihood.chart.from_unconstrained(position)
        return self._likelihood.total(point, self._weights)

    def penalty(self, position: Position) -> Float[Array, ""]:
        """The terms' penalty; a fit maximises `loglik` less this."""
        return self._likelihood.penalty_at(self._likelihood.chart.from_unconstrained(position))

    def __call__(self, position: Position) -> Float[Array, ""]:
        position = jnp.asarray(position)
        volume = self._likelihood.chart.log_volume(position)
        return self.loglik(position) - self.penalty(position) + volume


def _is_tuned(fitted: SmoothFit) -> bool:
    terms = (term.curve.tuned for term in fitted.predictor.curves)
    return bool(penalised(fitted.baselines)) or any(terms)


def _penalty(fitted: SmoothFit, params: PyTree) -> ArrayLike:
    bends = (each.penalty(params[key]) for key, each in penalised(fitted.baselines).items())
    return sum(bends, fitted.predictor.penalty(params))


def _of_rows(likelihood: UnitLikelihood, params: PyTree, rows: Array) -> Float[Array, " rows"]:
    return likelihood.loglik(params)[rows]


def log_density(setup: Setup) -> LogDensity:
    if _is_tuned(setup.fitted):
        setup = replace(setup, fitted=setup.newton().fitted)
    return LogDensity(setup.fitted, _functions(setup), setup.sample.weights)


def fit_by_descent(setup: Setup, solver: Descent) -> Solution:
    if _is_tuned(setup.fitted):
        raise ValueError(
            "Only Newton's method can choose a smoothness. With solver=, give each Smooth a "
            "df or a numeric penalty, each Index a df, and the baseline no penalty."
        )
    functions = _functions(setup)
    problem = Optimum(functions, setup.sample.weights, setup.nuisance, MAX_STEPS)
    solution = descend(solver, problem, functions.loglik)
    # An index may have been reversed; the coordinates mean the same either way.
    setup = setup.settled(solution.params)
    solution = replace(solution._problem, likelihood=_functions(setup)).solution(solution._state)  # type: ignore[call-arg, attr-defined]
    return setup.finished(solution, Penalty.of(functions.chart, setup.fitted.predictor))


def _functions(setup: Setup) -> Functions:
    """The likelihood, with the family's bound built into its intercept.

    That can keep it only over all times, whenever a row's covariates hold.
    """
    start, stretches = setup.start(), constrained(setup.fitted, setup.sample)
    bounded = [curve.family for curve in setup.fitted.each if is_bounded(curve.family)]
    if not bounded:
        chart = setup.chart()
    elif _can_be_lifted(setup.fitted):
        start["intercept"] = Positive(start["intercept"])
        chart = LiftedChart(start, setup.scale(start), replace(stretches[0].design, windowed=False))
    else:
        raise ValueError(
            f"Only Newton's method can keep the bound of {bounded[0]._description.title}. Use "
            "Model.fit, and leave out solver=."
        )
    penalty: Callable = jax.tree_util.Partial(_penalty, setup.fitted)
    if is_plain(setup.fitted, setup.sample):
        design = stretches[0].design
        return Functions(
            chart, jax.tree_util.Partial(Design.loglik, design), penalty, None, design.rows
        )
    loglik = jax.tree_util.Partial(
        _of_rows, assembled(setup.fitted, setup.sample, setup.chart(), stretches=[])
    )
    return Functions(chart, loglik, penalty, None, jnp.arange(setup.sample.size))


def _can_be_lifted(fitted: SmoothFit) -> bool:
    family, is_alone = fitted.each[0].family, fitted.each[0].place.name is None
    return (
        is_alone and family.baseline == "cumulative_hazard" and not family._needs_only_rising_rows
    )


class LiftedChart(Chart):
    """The intercept's coordinate is its excess over the least that the bound allows."""

    design: Design

    def __init__(self, start: PyTree, scale: PyTree, design: Design) -> None:
        super().__init__(start, scale)
        self.design = design

    def __call__(self, point: Array) -> PyTree:
        params, design = super().__call__(point), self.design
        rest = self.slacks(params | {"intercept": 0 * params["intercept"]})
        gain = self.slacks(params | {"intercept": 0 * params["intercept"] + 1}) - rest
        least = jnp.max(jnp.where(gain > 0, -rest / jnp.where(gain > 0, gain, 1), -jnp.inf), axis=1)
        if design.strata is not None:
            least = jnp.where(
                jnp.arange(design.strata.levels)[:, None] == design.codes, least, -jnp.inf
            )
        return params | {"intercept": params["intercept"] + jnp.max(least, axis=-1)}

    def slacks(self, params: PyTree) -> Float[Array, "n constraints"]:
        constraints = self.design.constraints(self.design.sums(params), [])
        return constraints + self.design.constraint_offsets(constraints.shape[-1])

    def push(self, point: Array, moves: Array) -> PyTree:
        return push_forward(lambda x: eqx.filter(self(x), eqx.is_array), point, moves)
