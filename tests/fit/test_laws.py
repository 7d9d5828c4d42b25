"""Parametric laws, accelerated time, constant pieces and cure, against likelihoods in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import interpolate, optimize, special, stats

import jaxsurv as js
from tests.results.predictions.test_spans import said

FORMULA = "Interval(left, right) ~ x"
LAWS = {
    "exponential": lambda eta: stats.expon(scale=np.exp(eta)),
    "weibull": lambda eta, scale: stats.weibull_min(1 / scale, scale=np.exp(eta)),
    "lognormal": lambda eta, scale: stats.lognorm(scale, scale=np.exp(eta)),
    "loglogistic": lambda eta, scale: stats.fisk(1 / scale, scale=np.exp(eta)),
    "gamma": lambda eta, shape: stats.gamma(shape, scale=np.exp(eta)),
    "gengamma": lambda eta, scale, shape: stats.gengamma(
        shape**-2, shape / scale, scale=np.exp(eta + np.log(shape**2) * scale / shape)
    ),
    "gompertz": lambda eta, shape: stats.gompertz(np.exp(eta) / shape, scale=1 / shape),
}


def visits(cured=0.0, last=12, n=400):
    """Weibull times: some exact, and the rest between visits."""
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=n), rng.integers(0, 2, n)
    time = np.exp(0.3 * x) * rng.weibull(1.6, n)
    time[rng.random(n) < cured * (1 + arm)] = np.inf
    gap = rng.uniform(0.3, 0.6, n)
    left = np.minimum(np.minimum(time, 99) // gap, last) * gap
    right = np.where(time > last * gap, np.inf, left + gap)
    exact = np.isfinite(right) & (rng.random(n) < 0.3)
    ends = {"left": np.where(exact, time, left), "right": np.where(exact, time, right)}
    return pd.DataFrame(ends | {"x": x, "arm": arm})


TABLE, CURED = visits(last=4), visits(cured=0.2)


def total(table, survival, density):
    left, right = table["left"].to_numpy(), table["right"].to_numpy()
    later = np.where(np.isinf(right), 0, survival(np.minimum(right, 99)))
    exact = density(np.where(left == right, left, 1))
    return np.log(np.where(left == right, exact, survival(left) - later)).sum()


def assert_is_the_maximum(fit, loglik, point, se):
    """The value, the score and the leading standard errors, by differences."""
    point = np.asarray(point, float)
    steps = 1e-4 * np.eye(len(point))

    def gradient(at):
        return np.array([loglik(at + step) - loglik(at - step) for step in steps]) / 2e-4

    hessian = np.array([gradient(point + step) - gradient(point - step) for step in steps]) / 2e-4
    covariance = np.linalg.inv(-hessian)
    assert fit.converged
    assert fit.loglik == approx(loglik(point), abs=1e-6)
    assert gradient(point) @ covariance @ gradient(point) < 1e-6
    assert np.sqrt(np.diag(covariance))[: len(se)] == approx(np.asarray(se), rel=2e-3)


def estimates(fit):
    return [*fit.coef, *fit.parameters["estimate"]], [*fit.se, *fit.parameters["se"]]


@pytest.mark.parametrize("name", LAWS)
def test_a_law_maximises_scipys_likelihood(name):
    def loglik(p):
        law = LAWS[name](p[0] + p[1] * TABLE["x"].to_numpy(), *p[2:])
        return total(TABLE, law.sf, law.pdf)

    fit = js.fit(FORMULA, TABLE, name)
    assert list(fit.coef.index) == ["Intercept", "x"]
    assert_is_the_maximum(fit, loglik, *estimates(fit))


def test_gompertz_does_not_depend_on_the_unit_of_time():
    formula, seconds = f"{FORMULA}; shape ~ arm", TABLE * [1e7, 1e7, 1, 1]
    one, other = (js.fit(formula, table, "gompertz") for table in (TABLE, seconds))
    assert other.coef["x"] == approx(one.coef["x"])
    assert 1e7 * other.se["shape~arm"] == approx(one.se["shape~arm"])


def test_a_weibull_cure_model_with_parts():
    x, arm = CURED["x"].to_numpy(), CURED["arm"].to_numpy()
    fit = js.fit(f"{FORMULA}; scale ~ arm; cured ~ arm", CURED, "weibull")

    def loglik(p):
        law = LAWS["weibull"](p[0] + p[1] * x, np.exp(p[2] + p[3] * arm))
        cured = special.expit(p[4] + p[5] * arm)
        survival = lambda t: cured + (1 - cured) * law.sf(t)  # noqa: E731
        return total(CURED, survival, lambda t: (1 - cured) * law.pdf(t))

    assert_is_the_maximum(fit, loglik, *estimates(fit))
    new, p = {"x": [0.0], "arm": [1]}, fit.coef.to_numpy()
    logit = fit.contrast({"cured~Intercept": 1, "cured~arm": 1})[["estimate", "lower", "upper"]]
    assert fit.cured(new).iloc[0, 1:].tolist() == approx(special.expit(logit.iloc[0]).tolist())
    rest = LAWS["weibull"](p[0], np.exp(p[2] + p[3])).sf([0.5, 2])
    assert fit.uncured_survival([0.5, 2], new)["estimate"].tolist() == approx(rest)
    assert fit.survival(np.inf, new)["estimate"][0] == approx(fit.cured(new)["estimate"][0])


def test_nobody_cured_is_a_result_with_a_one_sided_interval():
    table = visits()
    plain, fit = (js.fit(FORMULA, table, model) for model in ("weibull", js.Cure("weibull")))
    assert fit.converged and fit.parameters.loc["cured", "estimate"] < 1e-7
    assert fit.parameters.loc["cured", "lower"] == 0
    assert fit.likelihood_ratio_test(plain)["p"].iloc[0] == 1
    lower, upper = fit.confint("cured", method="likelihood").iloc[0]
    # Every subject had the event, so the likelihood is the plain one times (1 - cured) ** n.
    assert np.isfinite(table["right"]).all()
    assert lower == 0 and upper == approx(-np.expm1(-3.8415 / 2 / len(table)), rel=1e-3)


def test_a_shape_that_creeps_to_infinity_is_never_a_silent_estimate():
    """The law tends to one with a threshold, at which a coin toss has a z of hundreds."""
    random, heard = np.random.default_rng(0), []
    for _ in range(8):
        onset = np.where(random.uniform(size=30) < 0.45, np.inf, random.lognormal(-0.7, 0.7, 30))
        table = pd.DataFrame({"time": np.minimum(onset, 3), "event": onset < 3})
        table["toss"] = random.integers(2, size=30)
        fit, words = said(js.fit, "Surv(time, event) ~ toss", table, "gengamma")
        if abs(fit.solution.params["shape"]) > 50:
            heard.append(words)
    assert len(heard) >= 4 and all(heard)
    assert any("the other standard errors may be far too small" in each for each in heard)


def test_short_follow_up_is_warned_of():
    assert js.fit(FORMULA, CURED, js.Cure("weibull")).summary().warnings == ()
    assert js.fit(FORMULA, visits(), js.Cure("weibull")).summary().warnings == ()
    with pytest.warns(js.FitWarning, match="Follow-up is too short"):
        js.fit(FORMULA, visits(cured=0.2, last=3), js.Cure("weibull"))


def in_pieces(rates, knots, t):
    edges = np.array([0, *knots, np.inf])
    exposure = np.clip(t[:, None], edges[:-1], edges[1:]) - edges[:-1]
    return exposure @ rates, rates[np.searchsorted(knots, t)]


@pytest.mark.parametrize("cure", [False, True])
def test_constant_pieces_and_the_rule_past_the_last_event(cure):
    table, knots = CURED if cure else TABLE, [0.5, 1.0]
    last = table["right"][np.isfinite(table["right"])].max() if cure else np.inf

    def loglik(p):
        risk, cured, rates = np.exp(p[0] * table["x"].to_numpy()), p[1] * cure, np.exp(p[-3:])

        def uncured(t):
            return (1 - cured) * np.exp(-risk * in_pieces(rates, knots, t)[0]) * (t <= last)

        density = lambda t: uncured(t) * risk * in_pieces(rates, knots, t)[1]  # noqa: E731
        return total(table, lambda t: cured + uncured(t), density)

    fit = js.fit(FORMULA, table, js.Cure() if cure else "cox", js.PiecewiseConstant(knots=knots))
    point, se = estimates(fit)
    rest = optimize.minimize(
        lambda p: -loglik([*point, *p]), np.zeros(3), bounds=[(-2, 1)] * 3, tol=1e-13
    ).x
    assert_is_the_maximum(fit, loglik, [*point, *rest], se)


def test_aft_maximises_the_likelihood_of_its_spline():
    fit = js.fit(FORMULA, TABLE, "aft", js.Spline(df=4))
    curves, params = fit.solution.fitted, fit.solution.params
    knots, x = np.asarray(curves.baseline.knots), TABLE["x"].to_numpy() - TABLE["x"].mean()

    def loglik(p):
        spline = interpolate.BSpline(np.repeat(knots, 4), [0, *p[2:]], 3)

        def parts(t):
            u = np.log(np.maximum(t, 1e-300) / float(curves.axis.reference)) - p[0] * x
            inside = np.clip(u, *knots)
            slope = spline(inside, 1)
            hazard = np.exp(p[1] + spline(inside) + slope * (u - inside) - spline(0))
            return np.exp(-hazard), np.exp(-hazard) * hazard * slope / np.maximum(t, 1e-300)

        return total(TABLE, lambda t: parts(t)[0], lambda t: parts(t)[1])

    point = [*fit.coef, params["intercept"], *params["baseline"]]
    assert_is_the_maximum(fit, loglik, point, fit.se)
    assert fit.coef["x"] == approx(0.3, abs=3 * fit.se["x"])
    assert js.fit(FORMULA, TABLE, "aft").summary().title.startswith("Accelerated failure time")


def test_nested_laws_have_a_likelihood_ratio():
    fits = {name: js.fit(FORMULA, TABLE, name) for name in ("lognormal", "weibull", "gengamma")}
    statistic = 2 * (fits["gengamma"].loglik - fits["weibull"].loglik)
    test = fits["weibull"].likelihood_ratio_test(fits["gengamma"]).iloc[0]
    assert test.tolist() == approx([statistic, 1, stats.chi2.sf(statistic, 1)])
    with pytest.raises(ValueError, match="the models differ"):
        js.fit(FORMULA, TABLE, "exponential").likelihood_ratio_test(fits["lognormal"])


def test_weibulls_check_of_constant_effects_is_that_of_a_straight_cox_baseline():
    fits = js.fit(FORMULA, TABLE, "weibull"), js.fit(FORMULA, TABLE, "cox", js.Spline(df=2))
    law, cox = (fit.constant_effect_test().iloc[0] for fit in fits)
    # The scores are proportional. Their variances differ by a term that vanishes with the score.
    assert law["statistic"] == approx(cox["statistic"], rel=len(TABLE) ** -0.5)
    assert law["trend"] != cox["trend"]  # a time ratio falls as a hazard ratio rises


@pytest.mark.parametrize(
    ("formula", "model", "baseline", "remedy"),
    [
        (FORMULA, "odds", "constant", "'cox' or 'additive'"),
        (FORMULA, "weibull", "step", "Leave baseline= out"),
        (FORMULA, "aft", "piecewise", "baseline='spline'"),
        (FORMULA, js.Cure("cox"), "step", "baseline='piecewise'"),
        (f"{FORMULA}; shape ~ arm", "weibull", "auto", "'scale'"),
    ],
)
def test_a_combination_without_meaning_names_one_that_works(formula, model, baseline, remedy):
    with pytest.raises(ValueError, match=remedy):
        js.fit(formula, TABLE, model, baseline)


@pytest.mark.parametrize(
    ("name", "further"), [("loglogistic", {"scale": 0.7}), ("gompertz", {"shape": 0.4})]
)
def test_draws_follow_the_law_from_entry(name, further):
    draws = js.simulate.from_family(
        jax.random.key(0), name, np.full(2000, 0.2), entry=0.5, **further
    )
    law = LAWS[name](0.2, *further.values())
    assert stats.kstest(law.sf(draws) / law.sf(0.5), "uniform").pvalue > 0.01


def test_a_compiled_study_of_a_cure_model_gives_the_direct_fit():
    model = js.Model(js.Cure("weibull"), terms=[js.Linear("x")])

    def draw(key):
        x = jnp.linspace(-1, 1, 300)
        time = js.simulate.from_family(key, "weibull", 0.3 * x, scale=0.6, cured=0.3)
        return js.simulate.inspect_at_visits(time, jnp.arange(1, 16) / 3, covariates={"x": x})

    @jax.jit
    def replicate(key):
        data = draw(key)
        return data, model.fit(data).params

    data, traced = replicate(jax.random.key(0))
    direct = model.fit(data).params
    assert np.hstack(jax.tree.leaves(traced)) == approx(np.hstack(jax.tree.leaves(direct)), 1e-5)
    assert traced["cured"] == approx(0.3, abs=0.08)
