from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate, optimize, stats

import jaxsurv as js
from jaxsurv._results.checks.residuals import _from_limits
from jaxsurv._results.predictions import effects
from tests import cases

pytestmark = pytest.mark.filterwarnings("error::jaxsurv.FitWarning")


def profile(counts, difference):
    """The log-likelihood of two exponential samples whose rates differ by so much."""
    events, exposure = counts

    def loss(rate):
        both = np.array([rate, rate + difference])
        return both @ exposure - events @ np.log(both)

    return -optimize.minimize_scalar(
        loss, bounds=(max(-difference, 0), 2), options={"xatol": 1e-12}
    ).fun


def test_wald_inference_for_two_rates(rates, counts):
    events, exposure = counts
    change, se = np.diff(events / exposure).item(), np.sqrt(np.sum(events / exposure**2))
    assert rates.covariance.loc["treated", "treated"] == approx(se**2, rel=1e-5)
    assert rates.confint(level=0.9).iloc[0].tolist() == approx(
        stats.norm.interval(0.9, change, se), rel=1e-5
    )
    found = rates.wald_test("treated", value=0.03).iloc[0]
    assert found["p"] == approx(2 * stats.norm.sf(abs(change - 0.03) / se), rel=1e-4)
    assert rates.aic == approx(4 - 2 * profile(counts, change))
    assert rates.bic - rates.aic == approx(2 * np.log(200) - 4)


def test_likelihood_inference_for_two_rates(rates, counts):
    statistic = 2 * (rates.loglik - profile(counts, 0))
    found = rates.likelihood_ratio_test().loc["treated"]
    assert found.tolist() == approx([statistic, 1, stats.chi2.sf(statistic, 1)], rel=1e-5)
    ends = rates.confint("treated", method="likelihood").iloc[0]
    assert ends["lower"] < rates.coef["treated"] < ends["upper"]
    falls = [2 * (rates.loglik - profile(counts, end)) for end in ends]
    assert falls == approx([stats.chi2.ppf(0.95, 1)] * 2, rel=1e-4)


def test_a_likelihood_interval_has_one_finite_end_under_separation():
    mice = js.datasets.load("mice")
    with pytest.warns(js.FitWarning, match="separation"):
        fit = js.fit(cases.MICE, mice.assign(event=mice["event"] * (1 - mice["germ_free"])))
    lower, upper = fit.confint(method="likelihood").iloc[0]
    assert lower == -np.inf and -10 < upper < 0


def test_terms_and_contrasts_do_not_depend_on_the_reference(table):
    cox = js.fit(cases.COHORT, table, baseline=js.Spline(6))
    other = js.fit(cases.COHORT.replace("arm", "C(arm, ref='c')"), table, baseline=js.Spline(6))
    assert other.wald_test("arm").iloc[0].tolist() == approx(
        cox.wald_test("arm").iloc[0].tolist(), rel=1e-5
    )
    found = cox.contrast({"arm[T.b]": 1, "arm[T.c]": -1})
    assert found.index.tolist() == ["arm[T.b] - arm[T.c]"]
    assert_allclose(found, other.summary().to_frame().loc[["arm[T.b]"]], rtol=1e-5)
    assert found["hazard_ratio"].item() == approx(np.exp(found["estimate"].item()))


def test_a_joint_test_is_the_quadratic_form(cox):
    names = ["arm[T.b]", "arm[T.c]"]
    form = cox.coef[names] @ np.linalg.solve(cox.covariance.loc[names, names], cox.coef[names])
    every_pair = [[0, 1, 0], [0, 0, 1], [0, 1, -1]]
    for hypothesis in ("arm", ["arm"], names, every_pair, np.array(every_pair)):
        assert cox.wald_test(hypothesis).iloc[0].tolist() == approx([form, 2, np.exp(-form / 2)])
    assert cox.wald_test().index.tolist() == ["x", "arm"]


def test_the_jackknife_has_hotellings_law():
    fit = js.load(cases.SAMPLES / "fit-v1-additive.jaxsurv")
    form = fit.coef @ np.linalg.solve(fit.covariance, fit.coef)
    ratio = form * (10 - 3) / (3 * (10 - 1))
    found = fit.wald_test(list(fit.coef.index)).iloc[0]
    assert found.tolist() == approx([ratio, 3, 7, stats.f.sf(ratio, 3, 7)])
    assert fit.wald_test("x")["p"].item() == approx(fit.summary().to_frame().loc["x", "p"])


def test_nested_fits_are_compared(fit_rates, rates, table):
    null = fit_rates(table.iloc[::-1], "Surv(time, died) ~ 1", se=None)
    events, exposure = table["died"].sum(), table["time"].sum()
    assert null.loglik == approx(events * np.log(events / exposure) - events)
    for found in (rates.likelihood_ratio_test(null), null.likelihood_ratio_test(rates)):
        pd.testing.assert_frame_equal(found, rates.likelihood_ratio_test(), rtol=1e-5)
    ranked = js.compare(null, rates)
    assert ranked.index.tolist() == ["additive: treated", "additive: 1"]
    assert ranked["df"].tolist() == [2, 1]
    assert ranked["delta_aic"].tolist() == approx([0, 2 * (rates.loglik - null.loglik) - 2])
    with pytest.raises(ValueError, match="not nested"):
        rates.likelihood_ratio_test(fit_rates(table, "Surv(time, died) ~ x"))


def test_counts_are_compared_as_the_rows_written_out(fit_rates, table):
    some = table.iloc[:80].assign(count=np.arange(80) % 3 + 1)
    long = some.loc[some.index.repeat(some["count"])]
    counted, written = fit_rates(some, weights="count"), fit_rates(long)
    assert js.compare(counted=counted, written=written)["delta_bic"].max() < 1e-6
    pd.testing.assert_frame_equal(
        counted.constant_effect_test(), written.constant_effect_test(), rtol=1e-4
    )


def test_fits_that_are_not_comparable_are_refused(
    fit_rates, rates, table, weibull, step, linear, curved
):
    for other in (table.iloc[1:], table.assign(time=2 * table["time"])):
        with pytest.raises(ValueError, match="different data"):
            js.compare(rates, fit_rates(other))
    with pytest.raises(ValueError, match="step baseline's likelihood"):
        js.compare(weibull, step)
    with pytest.raises(ValueError, match="linear regression"):
        js.compare([linear, linear])
    with pytest.raises(ValueError, match="models differ"):
        weibull.likelihood_ratio_test(curved)
    assert js.compare({"own": weibull, "curved": curved}).index[0] == "curved"
    assert js.compare(step)["df"].item() == 1


def test_likelihood_ratios_are_refused_where_they_are_invalid(rates, linear, curved):
    design = replace(rates._estimates.design, clusters=20)
    clustered = js.Fit._restored(replace(rates._estimates, measure=lambda: design), rates._source)
    for fit, message in ((clustered, "clusters"), (linear, "Linear regression")):
        with pytest.raises(ValueError, match=message):
            fit.likelihood_ratio_test()
    with pytest.raises(ValueError, match="no direction"):
        curved.wald_test("index")
    with pytest.raises(js.DataError, match="no coefficient 'z'"):
        curved.contrast({"z": 1})


def test_an_effect_is_what_the_predictions_use(curved, table):
    rows = table.iloc[:30].assign(x=0.0, site="north")
    index = rows[["u", "v"]] @ curved.coef[["index[u]", "index[v]"]].to_numpy()
    parts = [curved.effect(k, x)["estimate"] for k, x in (("w", rows["w"]), ("index", index))]
    probit = stats.norm.isf(curved.survival(8, rows)["estimate"])
    assert np.ptp(probit - parts[0] - parts[1]) < 1e-8
    assert curved.effect("s(w)", table["w"])["estimate"].mean() == approx(0, abs=1e-10)
    line = curved.effect("x", table["x"].mean() + np.array([0, -2]))
    assert line["se"].tolist() == approx([0, 2 * curved.se["x"]])
    with pytest.raises(js.DataError, match="not a curve"):
        curved.effect("site")


def test_a_simultaneous_band_holds_the_whole_curve(curved):
    fit, band = curved._estimates, curved.effect("w", simultaneous=True)
    curve = effects.shape(fit, fit.encoder.term("w"), band["value"].to_numpy())
    errors = (
        np.random.default_rng(5).normal(size=(4000, len(curve.root))) @ curve.root @ curve.basis.T
    )
    inside = np.abs(errors) < (band["upper"] - band["estimate"]).to_numpy()
    assert inside.all(axis=1).mean() == approx(0.95, abs=0.012)
    assert (band["upper"] > curved.effect("w")["upper"]).all()


def test_the_summary_tests_each_smooth(curved):
    curves = curved.summary().curves
    assert curves["edf"].equals(curved.edf) and curves.index.tolist() == ["s(w)", "index"]
    assert curves.loc["s(w)", "p"] == curved.wald_test("w")["p"].item() < 0.001
    assert curves.loc["s(w)", "edf"] - 0.05 <= curves.loc["s(w)", "df"] <= 9
    # Two strata of six parameters each, one coefficient, and one angle.
    assert js.compare(curved)["df"].item() == approx(14 + curved.edf.sum())


def test_residuals_of_exact_and_censored_rows(rates, counts, table):
    hazard = (counts[0] / counts[1])[table["treated"]] * table["time"]
    martingale = table["died"] - hazard
    assert_allclose(rates.residuals(), martingale, atol=1e-5)
    deviance = np.sqrt(-2 * (martingale + table["died"] * np.log(hazard)))
    assert_allclose(rates.residuals("deviance"), np.sign(martingale) * deviance, atol=1e-5)
    drawn = stats.norm.sf(rates.residuals("quantile"))
    assert_allclose(drawn[table["died"]], np.exp(-hazard[table["died"]]), atol=1e-5)
    assert (drawn <= np.exp(-hazard) + 1e-5).all()


def test_residuals_of_an_interval():
    low, high = np.array([0.4]), np.array([1.7])

    def chance(multiple):
        return np.exp(-0.4 * multiple) - np.exp(-1.7 * multiple)

    mean = integrate.quad(lambda h: h * np.exp(-h), 0.4, 1.7)[0] / chance(1)
    best = -optimize.minimize_scalar(lambda m: -chance(m), bounds=(0, 9)).fun
    assert _from_limits(low, high, "cox-snell", 0) == approx(mean)
    assert _from_limits(low, high, "deviance", 0) ** 2 == approx(2 * np.log(best / chance(1)))


def test_martingale_residuals_are_the_scores_of_a_cox_model(cox, table):
    residuals = cox.residuals()
    assert residuals.index.equals(table.index)
    assert [residuals.sum(), residuals @ table["x"]] == approx([0, 0], abs=1e-4)


def test_the_test_of_constancy_worked_by_hand(rates, counts, table):
    # The alternative adds g (x - mean) (1 - exp(-r t)) to the hazard. The rates are projected out.
    time, died, group = (table[name].to_numpy() for name in ("time", "died", "treated"))
    rate, centred = (counts[0] / counts[1])[group], group - group.mean()
    crude = died.sum() / time.sum()
    lost = 1 - np.exp(-crude * time)
    trend, level = centred * (lost * died / rate - time + lost / crude), died / rate - time
    slope = np.bincount(group, centred * lost * died) / counts[0]
    efficient = trend - slope[group] * level
    found = rates.constant_effect_test().loc["treated"]
    assert found["statistic"] == approx(efficient.sum() ** 2 / np.sum(efficient**2), rel=1e-4)


def test_hazards_that_cross_are_found(fit_rates, table):
    # The treated group's hazard falls, and the other's rises.
    time = np.random.default_rng(0).weibull(np.where(table["treated"], 0.7, 2))
    found = fit_rates(table.assign(time=time, died=True)).constant_effect_test().loc["treated"]
    assert found["p"] < 0.001 and found["trend"] == "falling"
