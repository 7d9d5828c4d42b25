"""The self-tuned baseline, the choice of a size by BIC, and the warning about a fixed shape."""

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.stats import norm

import jaxsurv as js
from tests import cases

SURV = "Surv(time, event) ~ x"
GRID = np.linspace(0, 11, 4000) ** 2


def mortality(age):
    """A cumulative hazard that is steep in infancy, has a hump at 22, and grows with age."""
    hump = norm.cdf(age, 22, 4) - norm.cdf(0, 22, 4)
    return 0.05 * -np.expm1(-age) + 0.05 * hump + 5e-4 * age + 3e-4 * np.expm1(0.095 * age)


def weibull(age):
    return (age / 60) ** 1.5


def lives(cumulative, n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=n)
    time = np.interp(rng.exponential(size=n) * np.exp(-0.5 * x), cumulative(GRID), GRID)
    return pd.DataFrame({"time": np.minimum(time, 100), "event": time < 100, "x": x})


def degrees(fit):
    return float(fit.summary().facts["Baseline"].split()[0])


@pytest.mark.parametrize("model", ["cox", "odds", "additive"])
def test_the_default_follows_a_mortality_curve(model):
    table = lives(mortality, 10_000).query("x == 0")
    ages = np.array([0.5, 2, 10, 18, 22, 26, 45, 70, 90])
    band = js.fit("Surv(time, event) ~ 1", table, model).survival(ages)
    observed = (table["time"].to_numpy() > ages[:, None]).mean(axis=1)
    binomial = 2 * 1.96 * np.sqrt(observed * (1 - observed) / len(table))
    assert np.all((band["lower"] < observed) & (observed < band["upper"]))
    assert (band["upper"] - band["lower"]).to_numpy() == approx(binomial, rel=0.15)


def test_a_weibull_truth_shrinks_it_to_the_line():
    found = [degrees(js.fit(SURV, lives(weibull, 600, seed), se=None)) for seed in range(9)]
    assert np.median(found) < 2.5


def test_each_stratum_gets_the_flexibility_that_it_needs():
    simple, hard = lives(weibull, 1500), lives(mortality, 1500)
    assert degrees(js.fit(SURV, hard)) > 8
    both = pd.concat([simple.assign(g="a"), hard.assign(g="b")], ignore_index=True)
    fit = js.fit(f"{SURV} + strata(g)", both)
    band = fit.survival([5, 45], {"x": 0, "g": ["a", "b"]})
    # Against the step curve of the same rows, which shares their sampling error.
    step = js.fit(f"{SURV} + strata(g)", both, baseline="step")
    free = step.survival([5, 45], {"x": 0, "g": ["a", "b"]}, level=None)["estimate"].to_numpy()
    assert band["estimate"].to_numpy() == approx(free, abs=0.02)
    strengths = np.median(fit._estimates.tuned_baselines["baseline"].strengths, axis=1)
    assert strengths[0] > 100 * strengths[1]
    assert js.compare(fit)["df"].item() == approx(degrees(fit) + 1, abs=0.05)


def test_the_fit_maximises_the_penalised_likelihood():
    table = lives(mortality, 200)
    fit = js.fit(SURV, table)
    fitted, (time, event, x) = fit._estimates.fitted, table.to_numpy(float).T
    knots = np.pad(fitted.baseline.knots, 3, "edge")
    spans, u = (knots[4:-1] - knots[1:-4]) / 3, np.log(time / fitted.axis.reference)

    def minus_penalised(p):
        spline = BSpline(knots, p[0] + np.append(0, np.cumsum(spans * p[2:])), 3)
        z = spline(u) + p[1] * x
        loglik = event @ (z + np.log(spline(u, 1) / time)) - np.exp(z).sum()
        bends = np.diff(p[2:]) / fitted.baseline.slope
        return fitted.baseline.strengths[0] @ bends**2 / 2 - loglik

    start, bounds = [-5, 0, *[0.5] * len(spans)], [(None, None)] * 2 + [(1e-9, None)] * len(spans)
    best = minimize(minus_penalised, start, method="SLSQP", bounds=bounds, tol=1e-12)
    assert fit.coef["x"] == approx(best.x[1], abs=1e-4)


@pytest.mark.parametrize("se", ["information", "sandwich", js.Jackknife(20)], ids=str)
def test_a_straight_fit_keeps_the_bands_of_a_flexible_one(se):
    table, ages = lives(weibull, 600), np.linspace(10, 90, 9)
    fits = [js.fit(SURV, table, "cox", shape, se) for shape in ("spline", js.Spline(df=6))]
    tuned, six = (fit.hazard(ages, {"x": 0}).eval("upper - lower").mean() for fit in fits)
    assert degrees(fits[0]) < 3 and tuned == approx(six, rel=0.2)


def test_late_entry_does_not_let_the_fit_escape_the_penalty():
    # A constant hazard. Unpenalised, the level of this table's baseline runs to infinity.
    fit = js.fit(cases.COHORT, cases.cohort())
    assert fit.status == js.Status.CONVERGED and degrees(fit) < 3 and np.isfinite(fit.se).all()


def test_nested_default_fits_are_tested_at_one_smoothness():
    table = lives(mortality, 600).assign(z=np.arange(600) % 3)
    small, large = js.fit(SURV, table), js.fit(f"{SURV} + C(z)", table)
    found, held = large.likelihood_ratio_test(small), large.likelihood_ratio_test("C(z)")
    assert found.to_numpy() == approx(held.to_numpy(), abs=1e-4) and found["df"].item() == 2
    by_strata = js.fit(f"{SURV} + strata(z)", table).likelihood_ratio_test(small)
    assert by_strata["df"].item() == 2 * round(degrees(small))


def test_a_model_is_tuned_only_when_asked_and_then_under_jit_vmap_and_grad_too():
    table, model = lives(mortality, 150), js.Model("cox", js.Spline(penalty="auto"), js.Linear("x"))
    right = table["time"].where(table["event"], np.inf).to_numpy()
    data = js.Data(table["time"].to_numpy(), right, covariates={"x": table["x"].to_numpy(float)})
    assert js.Model("cox").fit(data).fitted.dof == 6

    def fitted(scale):
        scaled = js.Data(data.left, data.right, covariates={"x": scale * data.covariates["x"]})
        solution = model.fit(scaled)
        se = js.standard_errors(solution)["coef"][0]
        return solution.params["coef"][0], (solution.fitted.dof, solution.loglik, scale * se)

    # A covariate in other units divides its coefficient, and changes nothing else.
    scales, (coef, summary) = np.array([1.0, 2.0]), fitted(1.0)
    slopes, summaries = jax.jit(jax.vmap(jax.grad(fitted, has_aux=True)))(scales)
    assert np.transpose(summaries) == approx(np.array([summary] * 2), rel=1e-5)
    assert np.array(slopes) == approx(-float(coef) / scales**2, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The data reject")
@pytest.mark.parametrize(("kind", "first"), [(js.Spline, 4), (js.PiecewiseConstant, 1)])
def test_bic_stops_at_its_first_minimum(kind, first):
    table = lives(mortality, 400)
    each = [js.fit(SURV, table, "cox", kind(size), None).bic for size in range(first, first + 9)]
    wanted = each[np.argmax(np.diff(each) >= 0)]
    assert wanted < each[0] and js.fit(SURV, table, "cox", kind("bic")).bic == approx(wanted)
    with pytest.raises(ValueError, match="select_by_bic"):
        js.Model("cox", kind("bic")).fit(js.Data(np.arange(1.0, 5), np.arange(2.0, 6)))


@pytest.mark.parametrize(
    ("model", "baseline", "remedy"),
    [("cox", js.Spline(df=4), "Leave baseline= out"), ("weibull", "auto", "model='aft' with")],
)
def test_only_a_fixed_shape_that_is_wrong_gets_a_warning(model, baseline, remedy):
    with pytest.warns(js.FitWarning, match=f"reject the shape.*{remedy}"):
        js.fit(SURV, lives(mortality, 1000), model, baseline)
    assert not js.fit(SURV, lives(weibull, 1000), model, baseline).summary().warnings


def test_copies_in_a_cluster_are_no_evidence_against_a_shape():
    copies = pd.concat([lives(weibull, 100).assign(id=range(100))] * 30, ignore_index=True)
    with pytest.warns(js.FitWarning, match="reject the shape"):
        js.fit(SURV, copies, "cox", js.Spline(df=2))
    assert not js.fit(SURV, copies, "cox", js.Spline(df=2), cluster="id").summary().warnings
