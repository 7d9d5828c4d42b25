"""Every family and response that R can fit, on shipped data, against R's stored numbers.

They are from R 4.2.2, with survival 3.5.3, icenReg 2.0.16, lme4 1.1.31, mgcv 1.8.41 and tram 1.4.1.
Where `glm` reports the expected information, the observed one is from `numDeriv::hessian`.

The rest are held to likelihoods written for SciPy: Gompertz's law, cure and the smooth "aft" in
`test_laws.py`; a gamma frailty, a cutoff, an uncertain origin and bracketed causes in their own
files; and the linear model's scores in `models/linear`.
"""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxsurv as js

# These fits are chosen to equal R's, and not to describe the data.
pytestmark = pytest.mark.filterwarnings("ignore:The data reject the shape")

MICE, DIABETES, LUNG, ADULTS = map(js.datasets.load, js.datasets.names())
LUNG = LUNG.assign(time=LUNG["left"], died=np.isfinite(LUNG["right"]), id=np.arange(len(LUNG)))
LATE = LUNG.assign(entry=10 * (LUNG["id"] % 10)).query("time > entry")
BRACKETED, SURVEYED = "Interval(left, right) ~ male", "CurrentStatus(time, event) ~ male"
LINE, PIECES = js.Spline(df=2), js.PiecewiseConstant(knots=[200, 400])


def assert_equals_r(fit, loglik, estimates):
    assert fit.converged
    assert fit.loglik == approx(loglik, abs=1e-4)
    for name, (estimate, se) in estimates.items():
        assert fit.coef[name] == approx(estimate, abs=1e-3 * se)
        assert fit.se[name] == approx(se, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "loglik", "male"),
    [
        # survreg(Surv(left, right, type="interval2") ~ male, dist=law), with NA for a left of 0
        ("exponential", -2427.03358, (0.0585349, 0.0767764)),
        ("weibull", -2027.19633, (0.0457583, 0.0275011)),
        ("lognormal", -2026.11821, (0.0864284, 0.0304479)),
        ("loglogistic", -2003.69549, (0.0791899, 0.0283127)),
        # ic_par(cbind(left, right) ~ male, model="aft", dist="gamma"), and "generalgamma"
        ("gamma", -2007.12651, (0.0690805, 0.0288905)),
        ("gengamma", -2006.23927, (0.0649969, 0.0286061)),
    ],
)
def test_laws(law, loglik, male):
    assert_equals_r(js.fit(BRACKETED, DIABETES, law), loglik, {"male": male})


def test_accelerated_time_with_a_straight_baseline_is_weibulls():
    fit = js.fit(BRACKETED, DIABETES, "aft", LINE)
    assert_equals_r(fit, -2027.19633, {"male": (0.0457583, 0.0275011)})


def test_a_part_for_the_scale():
    # survreg(... ~ male + strata(male)), and the difference of its two log scales
    fit = js.fit(f"{BRACKETED}; scale ~ male", DIABETES, "weibull")
    estimates = {"male": (0.0662161, 0.0301217), "scale~male": (-0.11175, 0.0579102)}
    assert_equals_r(fit, -2025.30685, estimates)


def test_weights_and_clusters():
    # survreg(Surv(time, died) ~ male, cluster=age), with each row written out 1 + id %% 3 times
    fit = js.fit("Surv(time, died) ~ male", LUNG, "weibull", weights=1 + LUNG.id % 3, cluster="age")
    # With clusters our weights are scaled to mean 1, and these have mean 2.
    assert_equals_r(fit, -2309.03756 / 2, {"male": (-0.380963, 0.120187)})


@pytest.mark.parametrize(
    ("link", "loglik", "male"),
    [
        # glm(event ~ male + log(time), binomial(link)): "cloglog", "logit", "probit", "cauchit"
        ("cox", -1486.67430, (0.322119, 0.0813844)),
        ("odds", -1485.07556, (0.359364, 0.0931657)),
        ("probit", -1483.15135, (0.192508, 0.052198)),
        ("cauchy", -1518.88538, (0.541987, 0.128747)),
        # linkinv = 1 - (1 + exp(z) / 2)^-2
        (js.OddsRate(0.5), -1485.79454, (0.341028, 0.0872556)),
        # linkinv = 0.5 + sign(z) * pgamma(abs(z)^1.5, 1 / 1.5) / 2
        (js.ExponentialPower(1.5), -1484.48029, (0.173732, 0.0450868)),
    ],
)
def test_links(link, loglik, male):
    assert_equals_r(js.fit(SURVEYED, ADULTS, link, LINE), loglik, {"male": male})


def test_an_imperfect_test():
    # The same glm, with linkinv = 0.02 + 0.88 * plogis(z)
    formula = "CurrentStatus(time, event, sensitivity=0.9, specificity=0.98) ~ male"
    fit = js.fit(formula, ADULTS, "odds", LINE)
    assert_equals_r(fit, -1492.41331, {"male": (0.430347, 0.108182)})


def test_additive_hazards():
    # glm(1 - event ~ 0 + I(-time) + I(-time * germ_free), binomial("log"))
    fit = js.fit("CurrentStatus(time, event) ~ germ_free", MICE, "additive", js.PiecewiseLinear(1))
    assert_equals_r(fit, -81.32588, {"germ_free": (0.00107723, 0.000319988)})


def test_a_normal_frailty():
    # glmer(event ~ male + log(time) + (1 | floor(bmi)), family=binomial("cloglog"), nAGQ=25)
    table = ADULTS.head(1000).assign(band=np.floor(ADULTS["bmi"]))
    fit = js.fit(f"{SURVEYED} + frailty(band, 'normal')", table, "cox", LINE)
    assert_equals_r(fit, -370.01342, {"male": (0.222613, 0.164576)})
    assert fit.parameters["estimate"]["frailty_variance"] == approx(0.284045, rel=1e-3)


# The next three: glm(died ~ ... + offset(log(time - entry)), poisson) on the rows that survSplit
# cuts at 200 and 400, less the offsets of the deaths.


def test_late_entry():
    fit = js.fit("Surv(time, died, entry=entry) ~ male", LATE, "cox", PIECES)  # piece + male
    assert_equals_r(fit, -1059.22618, {"male": (0.476331, 0.171625)})


def test_a_covariate_that_changes():
    periods = pd.concat(
        LATE.assign(since=since, dose=(LATE["id"] + piece) % 2)
        for piece, since in enumerate([0, 200, 400], 1)
    )
    formula = "Surv(time, died, entry=entry) ~ dose"  # piece + dose
    fit = js.fit(formula, periods, "cox", PIECES, subject="id", since="since")
    assert_equals_r(fit, -1063.24277, {"dose": (-0.0238037, 0.165854)})


def test_an_effect_that_changes():
    formula = "Surv(time, died, entry=entry) ~ varying(male, knots=[200, 400], degree=0)"
    fit = js.fit(formula, LATE, "cox", PIECES)  # piece + piece:male
    effect = fit.effect("varying(male)", [100, 300, 500])
    assert_equals_r(fit, -1058.55222, {})
    assert effect["estimate"].tolist() == approx([0.693555, 0.474116, 0.186607], abs=3e-4)
    se = (effect["upper"] - effect["estimate"]) / 1.959964
    assert se.tolist() == approx([0.291937, 0.284961, 0.325543], rel=1e-3)


def test_competing_causes():
    table, response = LUNG.assign(kind=1 + LUNG["id"] % 2), "Surv(time, died, cause=kind)"
    # survreg(Surv(time, died & kind == k) ~ male), for each k
    estimates = {"1~male": (-0.479807, 0.166681), "2~male": (-0.286726, 0.196546)}
    assert_equals_r(js.fit(f"{response} ~ male", table, "weibull"), -1260.20169, estimates)
    # survfit(Surv(time, factor(died * kind)) ~ 1)
    curves = js.fit(f"{response} ~ 1", table, baseline="step", se=None)
    found = curves.incidence([200, 500], level=None)["estimate"].tolist()
    assert found == approx([0.1245565, 0.3274931, 0.1951707, 0.3792377], abs=1e-6)


@pytest.mark.parametrize(
    ("link", "loglik", "male"), [("cox", -1964.95960, -0.140236), ("odds", -1962.39982, -0.401265)]
)
def test_the_step_baseline(link, loglik, male):
    # ic_sp(cbind(left, right) ~ male, model="ph"), and "po", whose odds are of survival
    fit = js.fit(BRACKETED, DIABETES, link, "step")
    assert fit.loglik == approx(loglik, abs=1e-4)
    assert fit.coef["male"] == approx(male, abs=1e-3 * fit.se["male"])


@pytest.mark.parametrize(
    ("link", "male", "se"),
    # tram's Coxph, Colr and BoxCox (its sign reversed), whose baseline is a Bernstein polynomial
    [
        ("cox", -0.144693, 0.0778309),
        ("odds", -0.389068, 0.138857),
        ("probit", -0.219765, 0.0794858),
    ],
)
def test_the_default_baseline_is_near_another_smooth_one(link, male, se):
    fit = js.fit(BRACKETED, DIABETES, link)
    assert fit.coef["male"] == approx(male, abs=0.3 * se)
    assert fit.se["male"] == approx(se, rel=0.1)


def test_self_tuned_smooths_are_near_mgcvs():
    # gam(event ~ male + chol + s(log(time)) + s(bmi) + s(hdl), binomial("cloglog"), method="REML")
    fit = js.fit(f"{SURVEYED} + chol + s(bmi) + s(hdl)", ADULTS)
    estimates, se = np.array([0.051867, -0.00696401]), np.array([0.0897432, 0.00107087])
    assert (fit.coef / se).tolist() == approx(estimates / se, abs=0.4)
    assert fit.se.tolist() == approx(se, rel=0.1)
