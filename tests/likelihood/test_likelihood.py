"""Rows, links and whole fits, against formulas written separately in NumPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import interpolate, optimize, stats

import jaxsurv as js
from jaxsurv._likelihood.row import Arguments, RowFunction
from jaxsurv._models.baselines.base import TimeAxis
from jaxsurv._models.data import standardize
from jaxsurv._models.families.additive import Additive
from jaxsurv._models.families.names import LINKS
from jaxsurv._models.families.transformation import Transformation
from jaxsurv._models.responses.interval import Interval
from tests.models.samples import mixed

LAWS = [
    (LINKS["cox"], stats.gumbel_l),
    (LINKS["odds"], stats.logistic),
    (LINKS["probit"], stats.norm),
    (LINKS["cauchy"], stats.cauchy),
    (js.ExponentialPower(1.5), stats.gennorm(1.5)),
]


@pytest.mark.parametrize(("link", "law"), LAWS)
def test_links_are_scipys_laws(link, law):
    z = np.array([-6, -1, 0, 0.5, 3, 5.5])
    log_s, log_hazard, by_autodiff = jax.jit(
        lambda z: (link.log_survival(z), link.log_hazard(z), js.Link.log_hazard(link, z))
    )(z)
    np.testing.assert_allclose(log_s, law.logsf(z), rtol=1e-8)
    np.testing.assert_allclose(log_hazard, law.logpdf(z) - law.logsf(z), atol=1e-8)
    np.testing.assert_allclose(by_autodiff, log_hazard, atol=1e-8)


def test_odds_rate_is_its_formula():
    assert js.OddsRate(2.0).log_survival(1.0) == approx(math.log((1 + 2 * math.e) ** -0.5))


def row_loglik(family, data, baseline):
    """Each row's log-likelihood, where `baseline(u)` gives the baseline and its slope."""
    axis, response = TimeAxis(1.0, family.baseline == "transformation"), Interval(True, True)
    function = RowFunction(family, response, axis, jnp.zeros(0, bool), (), 3, (0,))
    seen = response._read(standardize(data, None))
    series = [baseline(axis(axis.usable(time))) for time in response.times(seen)]
    inputs = [series[time][order] for time, order in function.readings]
    return function.values(Arguments(inputs, seen, []))


@jax.jit
def unit_hazard(data):
    """The log-likelihood, and its derivatives in the rate, of a constant hazard of 1."""

    def loglik(rate):
        return row_loglik(Additive(), data, lambda u: (rate * u, rate + 0 * u))[0]

    return loglik(1.0), jax.grad(loglik)(1.0), jax.hessian(loglik)(1.0)


@pytest.mark.parametrize("row", [(800, 801, 800), (0, 2, 1), (np.nan, 1, 0)])
def test_entry_conditions_the_row(row):
    # Each says that the event came within one unit of entry: log(1 - exp(-rate)).
    e = math.e
    expected = (math.log(1 - 1 / e), 1 / (e - 1), -e / (e - 1) ** 2)
    assert unit_hazard(js.Data(*([x] for x in row))) == approx(expected)


@pytest.mark.parametrize("link", [link for link, _ in LAWS])
def test_every_kind_of_row_has_right_and_finite_derivatives(link):
    left, right = [0, 1, 1, 2, 1], [1, np.inf, 2, 2, 3]
    data = js.Data(left, right, [0, 0, 0.5, 1, 1])

    def loglik(level):
        return row_loglik(Transformation(link), data, lambda u: (level + u, 1 + 0 * u))

    first = jax.jacrev(loglik)
    at = jax.jit(lambda level: jnp.stack([loglik(level), first(level), jax.jacfwd(first)(level)]))
    for level in (-2.0, 0.3, 2.0):
        differences = (at(level + 1e-5) - at(level - 1e-5))[:2] / 2e-5
        np.testing.assert_allclose(at(level)[1:], differences, rtol=1e-5, atol=1e-7)
    assert np.isfinite([at(-20.0), at(60.0)]).all()


def scipy_optimum(data, family, knots):
    """The same model by SLSQP, in the increments, with SciPy's B-splines."""
    keep = data.weights > 0
    entry, right = data.entry[keep], data.right[keep]
    left, exact = np.maximum(data.left[keep], entry), data.left[keep] == right
    x = np.column_stack([data.covariates[name][keep] for name in ("x", "g")])

    def curve(theta, t):
        """Log survival and the hazard."""
        spline = interpolate.BSpline(np.pad(knots, 3, "edge"), np.r_[0, np.cumsum(theta[3:])], 3)
        eta, safe = theta[0] + x @ theta[1:3], np.where((t > 0) & np.isfinite(t), t, 1)
        if family == "additive":
            log_s, hazard = -spline(safe) - eta * safe, spline(safe, 1) + eta
        else:
            u = np.clip(np.log(safe), knots[0], knots[-1])
            z = spline(u) + spline(u, 1) * (np.log(safe) - u) + eta
            log_s, hazard = stats.logistic.logsf(z), stats.logistic.cdf(z) * spline(u, 1) / safe
        return np.where(t == 0, 0, np.where(np.isinf(t), -np.inf, log_s)), hazard

    def loss(theta):
        (at_left, hazard), at_right = curve(theta, left), curve(theta, right)[0]
        chance = np.where(exact, hazard * np.exp(at_left), np.exp(at_left) - np.exp(at_right))
        return -np.mean(np.log(np.maximum(chance, 1e-300)) - curve(theta, entry)[0])

    # From each row's entry on, the hazard lies among the B-spline coefficients of that part.
    slopes = interpolate.BSpline(np.pad(knots, 3, "edge"), np.tri(6, 5, -1), 3).derivative()
    walls = []
    for row, start in zip(x, entry, strict=True) if family == "additive" else ():
        part = slopes.insert_knot(start, 2) if start > 0 else slopes
        later = part.c[: len(part.t) - 3][part.t[1:-2] >= start]
        walls += [np.r_[1, row, coefficient] for coefficient in later]
    walls = np.array(walls)
    valid = {"type": "ineq", "fun": lambda theta: walls @ theta, "jac": lambda _: walls}
    best = optimize.minimize(
        loss,
        np.r_[0.5 if family == "additive" else -3, 0, 0, np.full(5, 0.8)],
        method="SLSQP",
        bounds=[(None, None)] * 3 + [(0, None)] * 5,
        constraints=[valid] if family == "additive" else [],
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    return -best.fun * keep.sum(), best.x[1:3]


@pytest.mark.parametrize("n", [40, 300])
@pytest.mark.parametrize("family", ["additive", "odds"])
def test_the_optimum_is_scipys(family, n):
    for seed in (0, 1):
        data = mixed(seed, n)
        solution = js.Model(family, terms=[js.Linear("x", "g")]).fit(data)
        knots, reference = (
            np.asarray(solution.fitted.baseline.knots),
            solution.fitted.axis.reference,
        )
        knots = knots * reference if family == "additive" else knots + np.log(reference)
        loglik, coef = scipy_optimum(data, family, np.asarray(knots))
        assert solution.converged and solution.loglik == approx(loglik, abs=1e-5)
        np.testing.assert_allclose(solution.params["coef"], coef, atol=1e-3)


def test_covariates_that_change_over_time():
    # With a constant baseline and exact times, each state's hazard is its events over its exposure.
    rng = np.random.default_rng(0)
    switch = np.where(rng.random(200) < 0.7, rng.uniform(0, 2, 200), np.inf)
    time = rng.exponential(size=200)
    time = np.where(time > switch, switch + rng.exponential(size=200) / 3, time)
    state = np.column_stack([np.zeros(200), np.where(np.isinf(switch), np.nan, 1)])
    data = js.Data(time, time, covariates={"on": state}, changes=switch[:, None])
    solution = js.Model("additive", js.PiecewiseLinear(1), [js.Linear("on")]).fit(data)
    after = time > switch
    events = np.array([np.sum(~after), np.sum(after)])
    rates = events / [np.minimum(time, switch).sum(), (time - switch)[after].sum()]
    assert solution.params["coef"][0] == approx(rates[1] - rates[0])
    assert js.standard_errors(solution)["coef"][0] == approx(np.sqrt(np.sum(rates**2 / events)))
    ratio = js.Model("cox", js.PiecewiseLinear(1), [js.Linear("on")]).fit(data).params["coef"][0]
    assert ratio == approx(np.log(rates[1] / rates[0]), abs=0.1)
