"""Differences in restricted mean, curves against a reference, and a curve for each group."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxsurv as js

Z = 1.959963985


def test_restricted_means_of_constant_hazards_differ_as_derived(rates, counts):
    events, exposure = counts
    rate, horizons = events / exposure, np.array([[0.0], [4.0], [10.0]])
    means = -np.expm1(-rate * horizons) / rate
    slopes = (horizons * np.exp(-rate * horizons) - means) / rate
    se = np.sqrt(slopes**2 @ (rate**2 / events))
    found = rates.restricted_mean_difference(horizons.ravel(), by="treated", reference=1)
    assert found[["group", "reference"]].drop_duplicates().to_numpy().tolist() == [[0, 1]]
    assert_allclose(found["estimate"], means[:, 0] - means[:, 1], rtol=1e-5)
    assert_allclose(found["upper"] - found["estimate"], Z * se, rtol=1e-4)


def test_a_line_against_a_reference_is_a_contrast(cox):
    found, known = cox.effect("x", [1.5, -0.5], reference=-0.5), cox.contrast({"x": 2})
    names = ["estimate", "se", "hazard_ratio", "ratio_lower", "ratio_upper"]
    assert_allclose(found[names], [known[names].iloc[0], [0, 0, 1, 1, 1]])


def test_a_cubic_against_a_reference_is_that_of_its_powers(table):
    smooth = js.fit("Surv(time, died) ~ s(w, df=4)", table, baseline=js.Spline(6))
    powers = js.fit("Surv(time, died) ~ w + I(w**2) + I(w**3)", table, baseline=js.Spline(6))
    found, known = smooth.effect("w", 2, reference=1), powers.contrast([1, 3, 7])
    assert_allclose(found[["hazard_ratio", "se"]], known[["hazard_ratio", "se"]], rtol=1e-4)
    with pytest.raises(js.DataError, match="one finite value"):
        smooth.effect("w", reference=[0, 1])


def test_a_cubic_by_group_is_an_interaction(table, tmp_path):
    fit = js.fit("Surv(time, died) ~ s(w, by=arm, df=4)", table, baseline=js.Spline(6))
    formula = "Surv(time, died) ~ arm * (w + I(w**2) + I(w**3))"
    powers = js.fit(formula, table, baseline=js.Spline(6))
    assert list(fit.edf.index) == ["s(w):arm[a]", "s(w):arm[b]", "s(w):arm[c]"]
    assert list(fit.coef.index) == ["arm[T.b]", "arm[T.c]"] and fit.loglik == approx(powers.loglik)
    fit.save(tmp_path / "by")
    new = {"w": [-1, 0, 1], "arm": ["c", "a", "c"]}
    assert_allclose(js.load(tmp_path / "by").survival(5, new), powers.survival(5, new), rtol=1e-4)
    assert_allclose(*(x.survival_difference(5, new, by="arm").lower for x in (fit, powers)), 1e-4)
    own = table.loc[table["arm"] == "b", "w"]
    assert fit.effect("s(w):arm[b]", own)["estimate"].mean() == approx(0, abs=1e-9)
    with pytest.raises(js.DataError, match="several curves"):
        fit.effect("w")


def test_each_group_has_its_own_smoothness():
    rng = np.random.default_rng(0)
    w, bent = rng.uniform(-2, 2, 1500), rng.integers(0, 2, 1500)
    rows = {"t": rng.exponential(np.exp(-np.where(bent, np.sin(3 * w), w / 2))), "w": w}
    fit = js.fit("Surv(t, e) ~ s(w, by=bent)", rows | {"bent": bent, "e": 1 + 0 * bent})
    assert fit.edf["s(w):bent[0]"] < 3 and fit.edf["s(w):bent[1]"] > 6
    curve = fit.effect("s(w):bent[1]", [-0.5, 0.5], reference=0)
    assert (abs(curve["estimate"] - np.sin([-1.5, 1.5])) < 3 * curve["se"]).all()


def test_by_takes_groups(table):
    with pytest.raises(js.DataError, match=r"by=C\(x\)"):
        js.fit("Surv(time, died) ~ s(w, by=x)", table)
