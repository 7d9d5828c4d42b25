"""At an infinite time, a prediction is the limit of those at finite times."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxsurv as js
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
BAND = ["estimate", "lower", "upper"]
FORMULA = "Interval(left, right) ~ arm"
ARMS = {"arm": [0, 1]}


@pytest.fixture(scope="module")
def rows():
    return cases.with_cure(n=300)


@pytest.fixture(scope="module")
def gompertz(rows):
    return js.fit(FORMULA, rows, "gompertz")


def rates_and_shape(fit):
    """The hazard is `rate * exp(shape * t)`, so its values at two times give both."""
    early, late = fit.hazard([1, 2], ARMS)["estimate"].to_numpy().reshape(2, 2).T
    return early**2 / late, np.log(late / early)[0]


def test_a_fading_hazard_leaves_some_event_free(gompertz, rows):
    rates, shape = rates_and_shape(gompertz)
    limits = np.exp(rates / shape)
    assert shape < 0 and limits.min() > 0.1
    assert_allclose(gompertz.survival(np.inf, ARMS)["estimate"], limits)
    assert_allclose(gompertz.cumulative_hazard(np.inf, ARMS)["estimate"], -rates / shape)
    given = gompertz.survival(np.inf, ARMS, given=2)["estimate"]
    assert_allclose(given, np.exp(rates / shape * np.exp(2 * shape)))
    assert gompertz.standardized_survival(np.inf)["estimate"][0] == approx(limits[rows.arm].mean())
    assert gompertz.survival_difference(np.inf, by="arm")["estimate"][0] == approx(np.diff(limits))


def test_the_limit_along_a_path(gompertz):
    rates, shape = rates_and_shape(gompertz)
    path = {"id": [1, 1], "since": [0, 2], "arm": [0, 1]}
    spent = (rates[0] * np.expm1(2 * shape) - rates[1] * np.exp(2 * shape)) / shape
    assert gompertz.survival(np.inf, path, **cases.LONG)["estimate"][0] == approx(np.exp(-spent))


def test_the_limit_on_arrays_and_its_derivative(rows):
    data = js.Data(rows["left"], rows["right"], covariates={"arm": rows["arm"]})
    solution = js.Model("gompertz", terms=[js.Linear("arm")]).fit(data)

    def log_survival(params, time):
        return solution.fitted.log_survival(params, np.array([time]), {"arm": np.ones(1)})[0, 0]

    assert log_survival(solution.params, np.inf) == approx(log_survival(solution.params, 1e4))
    value, slopes = jax.value_and_grad(log_survival)(solution.params, np.inf)
    # log S(inf) is -exp(eta) / |shape|, and so its own derivative in eta.
    assert -2 < value < 0 and slopes["intercept"] == approx(value)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"model": "gompertz"}),
        (FORMULA, {"model": "gompertz", "se": js.Bootstrap(20)}),
        (f"{FORMULA} + frailty(family)", {"model": "gompertz"}),
        (FORMULA, {"model": cases.Mixture()}),
        (FORMULA, {"model": js.Cure("weibull")}),
        (FORMULA, {"model": "cox"}),
        (FORMULA, {"model": "additive"}),
        (FORMULA, {"baseline": "step"}),
        ("Interval(left, right) ~ strata(arm)", {"baseline": "step"}),
    ],
)
def test_the_band_is_the_limit_of_the_band(rows, formula, options):
    fit = js.fit(formula, rows, **options)
    for predict in (fit.survival, fit.standardized_survival):
        far, limit = (predict(time, ARMS)[BAND] for time in (1e20, np.inf))
        assert_allclose(limit, far, atol=1e-6)
        assert (limit["upper"] > 0.2).all()


@pytest.mark.parametrize("model", ["gompertz", "weibull", "loglogistic", "cauchy"])
def test_a_curve_that_keeps_falling_reaches_zero_however_slowly(model):
    times = pd.DataFrame({"time": np.sqrt(-np.log(np.linspace(0.01, 0.99, 60)))})
    fit = js.fit("Surv(time, 1) ~ 1", times, model)
    assert fit.survival(np.inf)["estimate"][0] == 0
    assert fit.cumulative_hazard(np.inf)["estimate"][0] == np.inf


def test_kaplan_meier_keeps_its_last_height_and_says_that_it_is_undefined():
    fit = js.fit("Surv(t, e) ~ 1", {"t": [1, 2, 3, 4], "e": [1, 0, 1, 0]}, baseline="step")
    limit = fit.survival(np.inf).iloc[0]
    assert limit["estimate"] == approx(3 / 4 * 1 / 2)
    assert limit["lower"] == 0 and not limit["defined"]


@pytest.mark.parametrize("name", ["hazard", "restricted_mean"])
def test_what_has_no_finite_limit_is_refused(gompertz, name):
    with pytest.raises(js.DataError, match="finite time"):
        getattr(gompertz, name)(np.inf, ARMS)
