"""Effects that change with time, against likelihoods that are integrated here."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxsurv as js
from tests.likelihood.test_runs import LINE, LONG, histories, maximum

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)
TIMES = np.array([0.3, 1.0, 2.5])


@pytest.fixture(scope="module")
def table():
    subjects = histories(300)[::3].reset_index(drop=True)
    return subjects.assign(x=(subjects.dose > 1) * 1.0, arm=np.where(subjects.dose > 1, "b", "a"))


def loglik(hazard, table):
    """By Gauss's rule on each side of time 1, in the root of time."""

    def cumulative(time):
        total = 0
        for low, high in ((0, 1), (1, 9)):
            root = np.sqrt(np.clip(time, low, high))
            at = low**0.5 + (root - low**0.5) * (NODES[:, None] + 1) / 2 + 1e-100
            total += (root - low**0.5) * (WEIGHTS @ (at * hazard(at**2, x)))
        return total

    left, right, entry, x = (table[name].to_numpy() for name in ("left", "right", "entry", "x"))
    low = cumulative(left)
    chance = np.where(np.isinf(right), 1, -np.expm1(low - cumulative(right)))
    chance = np.where(left == right, hazard(left + 1e-100, x), chance)
    return np.sum(np.log(chance) - low + cumulative(entry))


SHAPES = {
    "knots=[1], degree=0": lambda t: [t <= 1, t > 1],
    "df=2, degree=1": lambda t: [t**0, t],
}


@pytest.mark.parametrize("model", ["cox", "additive"])
@pytest.mark.parametrize("options", SHAPES)
def test_the_fit_maximises_the_integrated_likelihood(table, model, options):
    def hazard(p):
        def at(t, x):
            effect = x * sum(b * column for b, column in zip(p, SHAPES[options](t), strict=False))
            return p[2] + effect if model == "additive" else p[2] * t ** p[3] * np.exp(effect)

        return at

    start = [0.1, 0.1, 0.8, 0.1][: 3 + (model == "cox")]
    best, top, covariance = maximum(lambda p: loglik(hazard(p), table), start)
    formula = f"Interval(left, right, entry=entry) ~ varying(x, {options})"
    fit = js.fit(formula, table, model, LINE)
    basis, found = np.array(SHAPES[options](TIMES), float), fit.effect("varying(x)", TIMES)
    assert fit.loglik == approx(top, abs=2e-3)
    assert_allclose(found["estimate"], best[:2] @ basis, atol=1e-3)
    assert_allclose(found["se"] ** 2, np.sum(basis * (covariance[:2, :2] @ basis), 0), rtol=0.02)
    rates = fit.hazard(TIMES, {"x": [1]})["estimate"]
    assert_allclose(rates, hazard(best)(TIMES, 1), rtol=3e-3)
    censored = pd.DataFrame({"left": [2.5], "right": np.inf, "entry": 0.0, "x": 1.0})
    spent = fit.cumulative_hazard(2.5, censored)["estimate"].item()
    assert spent == approx(-loglik(hazard(best), censored), rel=2e-3)


def test_steps_are_covariates_that_change(table):
    early, late = table.assign(since=0, a=table.x, b=0), table.assign(since=1, a=0, b=table.x)
    response, baseline = "Interval(left, right, entry=entry) ~ ", js.Spline(5)
    split = js.fit(
        response + "a + b", pd.concat([early, late]), "odds", baseline, "sandwich", **LONG
    )
    fit = js.fit(
        response + "varying(arm, knots=[1], degree=0)", table, "odds", baseline, "sandwich"
    )
    assert_allclose(fit.effect("varying(arm)", [1, 2])["estimate"], split.coef, atol=1e-5)
    wald = split.wald_test({"a": 1, "b": -1})["statistic"].item()
    assert fit.constant_effect_test()["statistic"].item() == approx(wald, rel=0.01)
    assert fit.wald_test()["p"].item() == approx(split.wald_test(["a", "b"])["p"].item(), rel=1e-3)
    plain = js.fit(response + "arm", table, "odds", baseline)
    assert fit.likelihood_ratio_test(plain)["df"].item() == 1


def waning(effect, n=1500, seed=0):
    rng, grid = np.random.default_rng(seed), np.arange(1, 1001) / 500
    x = rng.integers(0, 2, n)
    spent = np.cumsum(np.exp(effect(grid) * x[:, None]), axis=1) / 500
    time = np.append(grid, np.inf)[(spent < rng.exponential(size=(n, 1))).sum(axis=1)]
    return {"time": np.minimum(time, 2) - rng.random(n) / 500, "event": time <= 2, "x": x}


def test_by_default_it_follows_a_waning_effect_and_shrinks_to_a_constant(tmp_path):
    formula, baseline = "Surv(time, event) ~ varying(x)", js.Spline(5)
    tables = (waning(lambda t: -0.5 + 0 * t, 200, seed) for seed in range(7))
    steady = [js.fit(formula, table, baseline=baseline) for table in tables]
    flattest = min(steady, key=lambda fit: fit.edf.item())
    assert np.median([fit.edf.item() for fit in steady]) < 1.2
    assert np.median([fit.constant_effect_test()["p"].item() for fit in steady]) > 0.1
    early, late = flattest.effect("varying(x)", [0.4, 1.8]).itertuples()
    assert late.estimate == approx(early.estimate, abs=0.01) and late.se > 1.3 * early.se
    fit = js.fit(formula, waning(lambda t: -2 * np.exp(-2 * t)), baseline=baseline)
    band = fit.effect("varying(x)", times := np.array([0.2, 0.6, 1.5]))
    assert band["se"].max() < 0.2
    assert (abs(band["estimate"] + 2 * np.exp(-2 * times)) < 4 * band["se"]).all()
    test = fit.constant_effect_test().loc["varying(x)"]
    assert test["p"] < 1e-6 and test["trend"] == "rising"
    ax = fit.plot_effect("varying(x)")
    assert (ax.get_ylabel(), ax.get_yscale()) == ("hazard ratio of x", "log")
    assert_allclose(ax.lines[-1].get_ydata(), np.exp(fit.effect("varying(x)")["estimate"]))
    fit.save(tmp_path / "fit")
    assert js.load(tmp_path / "fit").survival(1, {"x": [1]}).equals(fit.survival(1, {"x": [1]}))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + varying(x)", "holds the constant effect"),
        ("arm + varying(x)", "collinear"),
        ("varying(x, degree=4)", "degree must be a whole number from 0 to 3"),
        ("varying(x, knots=[0, 1])", "knots above 0"),
        ("varying(x, knots=[1, 7], degree=0)", "knot at 7"),
        ("varying(x):dose", "cannot be part of an interaction"),
    ],
)
def test_terms_that_have_no_meaning(table, terms, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(f"Interval(left, right) ~ {terms}", table)


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_a_covariate_far_to_one_side_of_its_zero(model):
    rng = np.random.default_rng(0)
    dose = 20.0 * rng.integers(0, 5, 150)
    table = {"time": rng.exponential(np.exp(0.035 * dose)), "event": [1] * 150, "dose": dose}
    plain = js.fit("Surv(time, event) ~ dose", table, model)
    fit = js.fit("Surv(time, event) ~ varying(dose)", table, model)
    assert fit.converged and -0.1 < fit.loglik - plain.loglik < 5
    if model == "cox":
        shifted = js.fit("Surv(time, event) ~ varying(dose)", table | {"dose": dose + 1})
        assert shifted.loglik == approx(fit.loglik, abs=1e-6)
