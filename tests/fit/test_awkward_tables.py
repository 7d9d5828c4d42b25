"""Tables one step off the usual path: coarse or narrow times, survey weights, empty groups."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsurv as js
from tests.results.predictions.test_spans import said

SIX = js.Spline(df=6)


def cohort(n=200):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    time = rng.exponential(size=n) * np.exp(-0.5 * x)
    table = {"t": np.minimum(time, 2), "e": time < 2, "x": x, "z": z, "id": np.arange(n) // 2}
    return pd.DataFrame(table).assign(w=rng.uniform(0.5, 2, n))


@pytest.mark.parametrize("model", ["cox", "additive"])
@pytest.mark.parametrize("width", [1e-12, 1e-8, 1e-5])
def test_narrow_intervals_give_the_estimates_of_exact_times(model, width):
    table = cohort().assign(r=lambda d: np.where(d.e, d.t + width, np.inf))
    exact = js.fit("Surv(t, e) ~ z", table, model, SIX)
    narrow = js.fit("Interval(t, r) ~ z", table, model, SIX)
    assert narrow.converged
    assert_allclose([narrow.coef, narrow.se], [exact.coef, exact.se], atol=2e-3)


def test_narrow_intervals_when_traced():
    table = cohort()
    table.loc[0, ["t", "e"]] = 0.3, True
    right = np.where(table.e, table.t + 1e-8, np.inf)
    right[0] = 0.1 + 0.2
    data = js.Data(table.t.to_numpy(), right, covariates={"x": table.x.to_numpy()})
    model, exact = (
        js.Model("cox", SIX, [js.Linear("x")]),
        js.fit("Surv(t, e) ~ x", table, "cox", SIX),
    )
    widths = np.log(right - table.t)[table.e].sum()
    for solution in (model.fit(data), jax.jit(model.fit)(data)):
        assert solution.converged
        assert_allclose(solution.params["coef"], exact.coef, atol=1e-4)
        assert_allclose(solution.loglik, exact.loglik + widths, atol=0.05)


@pytest.mark.parametrize("merged", [False, True])
def test_exact_times_on_a_coarse_grid_call_for_intervals(merged):
    table = pd.DataFrame({"t": [1.0, 2, 3, 4, 5], "e": 1, "n": [100, 60, 40, 25, 25]})
    table = table if merged else table.loc[table.index.repeat(table.n)].assign(n=1)
    text = said(js.fit, "Surv(t, e) ~ 1", table, weights="n")[1]
    assert "only 5 distinct times" in text and "Interval(" in text and "baseline='step'" in text
    step = js.fit("Surv(t, e) ~ 1", table, baseline="step", weights="n", se=None)
    assert_allclose(step.survival(1).estimate, 0.6, atol=1e-6)
    smooth = js.fit("Interval(t - 1, t) ~ 1", table, baseline=SIX, weights="n")
    assert_allclose(smooth.survival(1).estimate, 0.6, atol=0.01)


def test_times_rounded_to_days_are_not_coarse():
    table = cohort(2000).assign(t=lambda d: np.ceil(100 * d.t))
    assert not said(js.fit, "Surv(t, e) ~ x", table, baseline=SIX)[1]


@pytest.mark.parametrize("se", ["sandwich", js.Bootstrap(5), js.Jackknife(5)])
def test_with_clusters_the_scale_of_the_weights_is_nothing(se):
    def results(scale):
        table = cohort().assign(w=lambda d: scale * d.w)
        options = {"weights": "w", "cluster": "id", "se": se}
        fit = js.fit("Surv(t, e) ~ scale(z) + s(x)", table, baseline=SIX, **options)
        assert "scaled to mean 1" in str(fit.summary().notes) and fit.edf.iloc[0] < 2.5
        band = fit.survival(1, table[:1]).to_numpy()[0]
        return np.hstack([fit.coef, fit.se, fit.edf, fit.aic, fit.wald_test("scale(z)").p, band])

    assert_allclose([results(1000), results(0.001)], [results(1)] * 2, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_with_clusters_equal_weights_give_the_unweighted_step_band():
    table = cohort(40).assign(w=1000)
    options = {"baseline": "step", "cluster": "id"}
    fits = (js.fit("Surv(t, e) ~ 1", table, weights=w, **options) for w in ("w", None))
    assert_allclose(*(fit.survival(0.7)[["lower", "upper"]] for fit in fits))


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("baseline", [SIX, "step"])
def test_a_group_with_no_events_leaves_the_other_likelihood_intervals(baseline):
    table = cohort(80).assign(g=lambda d: 1 * (d.index < 8), e=lambda d: d.e & (d.g == 0))
    # In the limit that group's rows add nothing. Its times are others', so the knots stay.
    table.loc[:7, "t"] = table.t[8:16].to_numpy()
    fit = js.fit("Surv(t, e) ~ x + g", table, baseline=baseline)
    rest = js.fit("Surv(t, e) ~ x", table[8:], baseline=baseline)
    ends, tests = fit.confint(method="likelihood"), fit.likelihood_ratio_test()
    assert_allclose(ends.loc["x"], rest.confint(method="likelihood").loc["x"], atol=1e-3)
    assert_allclose(tests.statistic["x"], rest.likelihood_ratio_test().statistic["x"], atol=1e-2)
    assert ends.lower["g"] == -np.inf and ends.upper["g"] < 0 and 0 < tests.p["g"] < 0.05


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_a_group_with_no_events_has_the_poisson_interval_in_the_additive_model():
    table = cohort().assign(g=lambda d: 1 * (d.index < 20), e=lambda d: d.e & (d.g == 0))
    fit = js.fit("Surv(t, e) ~ g", table, "additive", js.PiecewiseLinear(1))
    events, (usual, spared) = table.e.sum(), table.groupby("g").t.sum()

    def excess(effect):
        rate = max(events / (usual + spared), -effect)
        profile = events * np.log(rate) - rate * usual - (rate + effect) * spared
        return 2 * (events * np.log(events / usual) - events - profile) - stats.chi2.ppf(0.95, 1)

    ends = [optimize.brentq(excess, -events / usual, end) for end in (-9, 0)]
    assert_allclose(fit.confint(method="likelihood").loc["g"], ends, atol=1e-4)


def visits(times=(1.0, 2.0, 3.0)):
    """Current status, with 30, 55 and 75 per cent positive."""
    shares = np.array([30, 55, 75])[: len(times)]
    table = {"t": np.tile(times, 2), "e": np.repeat([1, 0], len(times))}
    return pd.DataFrame(table).assign(n=np.r_[shares, 100 - shares])


@pytest.mark.parametrize("model", ["cox", "additive"])
@pytest.mark.parametrize(
    "baseline",
    [js.Spline(df=12), js.PiecewiseLinear(9), js.PiecewiseLinear(knots=[0.5, 1.2, 1.5, 2, 2.5, 4])],
)
def test_three_visit_times_identify_three_parameters(model, baseline):
    fit = js.fit("CurrentStatus(t, e) ~ 1", visits(), model, baseline, weights="n")
    assert "only 3 distinct times, the baseline was reduced" in str(fit.summary().notes)
    assert_allclose(fit.aic + 2 * fit.loglik, 2 * 3)
    assert_allclose(fit.survival([1, 2, 3]).estimate, [0.7, 0.45, 0.25], atol=1e-5)


def test_each_stratum_counts_the_parameters_that_its_own_times_identify():
    table = pd.concat([visits().assign(g="a"), visits((1.5, 2.5)).assign(g="b")])
    fit = js.fit("CurrentStatus(t, e) ~ strata(g)", table, "cox", js.Spline(df=12), weights="n")
    assert "fewer distinct times in stratum 'b'" in str(fit.summary().notes)
    assert_allclose(fit.aic + 2 * fit.loglik, 2 * (3 + 2))


@pytest.mark.parametrize("se", [js.Bootstrap(6), js.Jackknife(6)])
def test_refits_that_all_fail_are_explained(se):
    table = cohort().assign(e=lambda d: d.e & (d.z == 0))
    fit, text = said(js.fit, "Surv(t, e) ~ x + z", table, baseline=SIX, se=se)
    assert "6 of 6" in text and "DIVERGES in 6" in text and "se='sandwich'" in text
    assert np.isnan(fit.se["x"])
    assert said(js.fit, "Surv(t, e) ~ x + z", table, baseline=SIX, se="sandwich")[0].se["x"] < 1
