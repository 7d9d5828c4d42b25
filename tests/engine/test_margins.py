"""A formula that is 0/0 on a bound gives what its series gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

generator = np.random.default_rng(1)
X = generator.normal(size=400)
EVENT_TIME, LAST = generator.exponential(np.exp(-0.5 * X)), generator.uniform(0.1, 2.5, 400)
ROWS = {"time": np.minimum(EVENT_TIME, LAST), "event": EVENT_TIME <= LAST, "x": X}

FORMS = {
    "log1p": lambda g, h: jnp.log1p(g * h) / g,
    "log": lambda g, h: jnp.log(1 + g * h) / g,
    "power": lambda g, h: -jnp.log((1 + g * h) ** (-1 / g)),
}


def series(g, h):
    z, small = g * h, g * h < 1e-3
    safe = jnp.where(small, 1, z)
    return h * jnp.where(small, 1 - z / 2 + z**2 / 3 - z**3 / 4, jnp.log1p(safe) / safe)


def between(form):
    class Between(js.Family):
        def start(self):
            return {"g": js.Positive(0.5)}

        def log_survival(self, time, baseline, eta, g):
            return -form(g, jnp.exp(baseline + eta))

    return Between()


@pytest.mark.parametrize("se", ["information", "sandwich"])
@pytest.mark.parametrize("form", FORMS)
def test_a_family_on_its_bound(form, se):
    fit, sound = (
        js.fit("Surv(time, event) ~ x", ROWS, between(each), se=se)
        for each in (FORMS[form], series)
    )
    assert fit.converged and fit.parameters.loc["g", "estimate"] < 1e-5
    assert_allclose(fit.parameters, sound.parameters, rtol=2e-3, atol=1e-5)
    assert_allclose([fit.coef, fit.se], [sound.coef, sound.se], rtol=2e-3)
    assert_allclose(fit.loglik, sound.loglik, atol=1e-5)
    assert_allclose(*(x.survival([0.5, 1], {"x": [1]}) for x in (fit, sound)), rtol=2e-3)


@pytest.mark.jax_defaults
def test_a_traced_fit_in_float32():
    data = js.Data(ROWS["time"], np.where(ROWS["event"], ROWS["time"], np.inf), covariates={"x": X})

    def errors(form):
        model = js.Model(between(form), js.Spline(4), [js.Linear("x")])
        return jax.jit(lambda data: js.standard_errors(model.fit(data))["g"])(data)

    assert_allclose(errors(FORMS["log1p"]), errors(series), rtol=0.05)


@pytest.mark.parametrize("start", [js.Positive(0.01), js.Positive(5.0), js.UnitInterval(0.5)])
def test_a_gompertz_law_whose_hazard_does_not_rise(start):
    # The log-likelihood is log(rate) + g t - rate (exp(g t) - 1) / g. At g = 0 the rate is 1 over
    # the mean, and the information is n / rate^2, sum(t^2) / 2 and rate sum(t^3) / 3.
    t = np.random.default_rng(0).weibull(0.8, 300) / 10
    rate, upper = 1 / t.mean(), isinstance(start, js.UnitInterval)
    across = np.sum(t**2) / 2
    information = [[t.size / rate**2, across], [across, rate * np.sum(t**3) / 3]]

    def loglik(params, t):
        g = 1 - params["g"] if upper else params["g"]
        return jnp.log(params["rate"]) + g * t - params["rate"] * (jnp.exp(g * t) - 1) / g

    solution = js.maximize(loglik, {"rate": js.Positive(5.0), "g": start}, t)
    errors = js.standard_errors(solution)
    assert solution.converged
    assert_allclose(solution.params["rate"], rate, rtol=1e-4)
    expected = np.sqrt(np.diag(np.linalg.inv(information)))
    assert_allclose([errors["rate"], errors["g"]], expected, rtol=0.01)


@pytest.mark.parametrize("power", [1, 2])
def test_an_estimate_far_below_its_start_is_left_alone(power):
    # With S(t) = exp(-(rate t)^power), the estimate is mean(t^power)^(-1 / power).
    t = 1e5 * np.random.default_rng(0).weibull(power, 200)
    solution = js.maximize(lambda r, t: power * jnp.log(r) - (r * t) ** power, js.Positive(1.0), t)
    rate = np.mean(t**power) ** (-1 / power)
    assert_allclose(solution.params, rate, rtol=1e-6)
    assert_allclose(js.standard_errors(solution), rate / power / 200**0.5, rtol=1e-6)
