"""Estimates and errors where the hazard has a plateau or a jump, against the law that was drawn."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import jaxsurv as js

STEPPED = "Surv(time, event) ~ varying(z, knots=[1], degree=0)"


def followed(random, onset, **columns):
    end = random.uniform(1.5, 6, onset.size).clip(max=3)
    return pd.DataFrame({"time": np.minimum(onset, end), "event": onset <= end, **columns})


def arrays(table, *names):
    right = table["time"].where(table["event"], np.inf)
    return js.Data(table["time"], right, covariates={name: table[name] for name in names})


def partly_cured(random, n):
    onset = np.where(random.uniform(size=n) < 0.45, np.inf, random.lognormal(-0.7, 0.7, n))
    return followed(random, onset, toss=random.integers(2, size=n))


def vaccinated(random, n, early):
    """A hazard of 0.4, with the log hazard ratio `early` until time 1."""
    z, level = random.integers(2, size=n), random.exponential(size=n)
    first = 0.4 * np.exp(early * z)
    return followed(random, np.where(level < first, level / first, 1 + (level - first) / 0.4), z=z)


@pytest.mark.parametrize("n", [40, 600])
@pytest.mark.filterwarnings("error:.*may be too small")
def test_a_coin_toss_accelerates_nothing_on_a_plateau(n):
    random = np.random.default_rng(0)
    fits = [js.fit("Surv(time, event) ~ toss", partly_cured(random, n), "aft") for _ in range(60)]
    squares = sum((fit.coef["toss"] / fit.se["toss"]) ** 2 for fit in fits)
    assert squares < stats.chi2.ppf(0.995, 60)
    # Few events leave the baseline nearly straight, and on a plateau its errors are then too wide.
    assert n < 100 or squares > stats.chi2.ppf(0.005, 60)


def test_an_unknown_law_costs_little_when_it_is_weibull():
    random = np.random.default_rng(0)
    for _ in range(5):
        z = random.integers(2, size=600)
        table = followed(random, random.weibull(1.5, 600) * np.exp(0.5 * z), z=z)
        free, law = (js.fit("Surv(time, event) ~ z", table, model) for model in ("aft", "weibull"))
        assert free.se["z"] == approx(law.se["z"], rel=0.15)
        assert free.coef["z"] == approx(law.coef["z"], abs=0.6 * law.se["z"])


def relapses(cured, ratio):
    """Relapses come early, and follow-up goes on for long after the last."""
    random, z = np.random.default_rng(0), np.arange(2000) % 2
    onset = random.lognormal(0, 0.8, z.size) * ratio**z
    onset = np.where(random.uniform(size=z.size) < np.take(cured, z), np.inf, onset)
    end = random.uniform(1, 40, z.size)
    return pd.DataFrame({"time": np.minimum(onset, end), "event": onset <= end, "z": z})


@pytest.mark.parametrize("options", [{}, {"cluster": "pair"}])
def test_time_ratios_are_rejected_where_groups_level_off_apart(options):
    table = relapses(cured=[0.92, 0.8], ratio=1).assign(pair=np.arange(2000) // 2)
    with pytest.warns(js.FitWarning, match="reject these time ratios"):
        js.fit("Surv(time, event) ~ z", table, "aft", **options)


@pytest.mark.parametrize(("cured", "part"), [([0.85, 0.85], ""), ([0.92, 0.8], "; cured ~ z")])
def test_time_ratios_stand_where_they_are_true_of_the_uncured(cured, part):
    fit = js.fit(f"Surv(time, event) ~ z{part}", relapses(cured, ratio=2), "aft")
    assert not fit.summary().warnings
    assert fit.coef["z"] == approx(np.log(2), abs=3 * fit.se["z"])


def test_a_likelihood_ratio_says_when_the_fit_is_on_a_lesser_peak():
    table = relapses(cured=[0.8, 0.4], ratio=1)
    with pytest.warns(js.FitWarning, match="reject these time ratios"):
        fit = js.fit("Surv(time, event) ~ z", table, "aft")
    assert fit.loglik < js.fit("Surv(time, event) ~ 1", table, "aft").loglik
    with pytest.warns(js.FitWarning, match="stopped at a lesser peak"):
        fit.likelihood_ratio_test("z")


def test_the_noise_of_a_shape_is_counted_alike_under_jit():
    table = partly_cured(np.random.default_rng(0), 300)
    data = arrays(table, "toss")
    model = js.Model("aft", js.Spline(10, penalty="auto"), [js.Linear("toss")])

    def error(data):
        return js.standard_errors(model.fit(data))["coef"]

    assert_allclose(jax.jit(error)(data), error(data), rtol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_stepped_effect_keeps_its_jump_whichever_group_is_the_reference(sign):
    table = vaccinated(np.random.default_rng(0), 4000, -3)
    early = table.assign(time=table["time"].clip(0, 1), event=table["event"] & (table["time"] < 1))
    events, exposure = early.groupby("z")[["event", "time"]].sum().to_numpy().T
    fit = js.fit(STEPPED, table.assign(z=table["z"] if sign > 0 else 1 - table["z"]))
    found = fit.effect("varying(z)", [0.5])
    assert found["estimate"].item() == approx(
        sign * np.diff(np.log(events / exposure))[0], abs=0.02
    )
    assert found["se"].item() == approx(np.sqrt(np.sum(1 / events)), rel=0.02)


def test_two_stepped_effects_share_their_knots_in_files_and_under_jit(tmp_path):
    random = np.random.default_rng(0)
    table = vaccinated(random, 500, -1).assign(w=random.normal(size=500))
    fit = js.fit(f"{STEPPED} + varying(w, knots=[1, 2], degree=0)", table)
    fit.save(tmp_path / "fit")
    new = {"z": [0, 1], "w": [0, 1]}
    pd.testing.assert_frame_equal(js.load(tmp_path / "fit").survival(2, new), fit.survival(2, new))

    data = arrays(table, "z", "w")
    terms = [js.Varying(name, knots=[1.0], degree=0) for name in "zw"]
    model = js.Model("cox", js.Spline(8, penalty="auto"), terms)
    direct, traced = model.fit(data), jax.jit(model.fit)(data)
    assert traced.converged
    assert_allclose(traced.params["z"], direct.params["z"], atol=1e-3)


@pytest.mark.parametrize("baseline", ["spline", "step"])
def test_a_group_with_no_early_event_has_an_infinite_early_effect(baseline):
    table = vaccinated(np.random.default_rng(0), 400, -30)
    with pytest.warns(js.FitWarning, match=r"varying\(z\).* from 0 to 1: it runs to infinity"):
        fit = js.fit(STEPPED, table, baseline=baseline)
    early, late = fit.effect("varying(z)", [0.5, 2]).itertuples()
    assert early.estimate < -15 and early.lower == -np.inf
    events = table[table["time"] > 1].groupby("z")["event"].sum()
    assert late.se == approx(np.sqrt(np.sum(1 / events)), rel=0.02)


def test_likelihood_ratios_and_profiles_allow_for_the_noise_of_a_shape_as_wald_does():
    table, formula = partly_cured(np.random.default_rng(0), 3000), "Surv(time, event) ~ toss"
    fit = js.fit(formula, table, "aft")
    curvature = js.profile_information(fit.solution, "coef").item()
    assert fit.se["toss"] > 1.03 / np.sqrt(curvature)
    assert js.fit(formula, table, "aft", se="profile").se["toss"] == approx(
        fit.se["toss"], rel=0.03
    )
    width = np.ptp(fit.confint(method="likelihood").to_numpy())
    assert width == approx(2 * 1.96 * fit.se["toss"], rel=0.03)


@pytest.mark.parametrize("baseline", ["spline", js.Spline(df=7)])
def test_two_accelerated_fits_are_compared_on_one_baseline_or_it_is_said(tmp_path, baseline):
    table = partly_cured(np.random.default_rng(0), 300)
    with warnings.catch_warnings(action="ignore", category=js.FitWarning):  # of the fixed shapes
        small, large = (
            js.fit(f"Surv(time, event) ~ {x}", table, "aft", baseline) for x in ("1", "toss")
        )
    large.save(tmp_path / "rows.jaxsurv", rows=True)
    large.save(tmp_path / "bare.jaxsurv")
    expected = large.likelihood_ratio_test(small)["statistic"].item()
    found = js.load(tmp_path / "rows.jaxsurv").likelihood_ratio_test(small)
    assert found["statistic"].item() == approx(expected, rel=1e-4)
    assert expected == approx(large.likelihood_ratio_test("toss")["statistic"].item(), rel=0.01)
    with pytest.warns(js.FitWarning, match="saved without its rows"):
        js.load(tmp_path / "bare.jaxsurv").likelihood_ratio_test(small)


def test_a_law_that_cannot_follow_the_jump_of_its_reference_group_is_rejected():
    table = vaccinated(np.random.default_rng(0), 1000, -2)
    with warnings.catch_warnings(action="error", category=js.FitWarning):
        js.fit(STEPPED, table, "weibull")
    with pytest.warns(js.FitWarning, match="reject the shape of this law.*model='cox'"):
        js.fit(STEPPED, table.eval("z = 1 - z"), "weibull")


def test_a_baseline_does_not_steepen_without_limit_before_the_first_event():
    random = np.random.default_rng(0)
    for _ in range(4):
        table = partly_cured(random, 2000)
        visits = random.uniform(0.2, 0.8, (2000, 15)).cumsum(axis=1) - random.uniform(
            0, 0.2, (2000, 1)
        )
        visits, time = visits.clip(max=3), table["time"].where(table["event"], np.inf).to_numpy()
        table["left"] = np.where(visits < time[:, None], visits, 0).max(axis=1)
        table["right"] = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
        formula = "Interval(left, right) ~ toss"
        fit, law = js.fit(formula, table, "aft"), js.fit(formula, table, js.Cure("lognormal"))
        assert fit.status == js.Status.CONVERGED
        assert fit.se["toss"] == approx(law.se["toss"], rel=0.35)


def test_the_penalty_of_an_accelerated_baseline_has_the_derivatives_of_its_formula():
    data = arrays(partly_cured(np.random.default_rng(0), 300), "toss")
    solution = js.Model("aft", js.Spline(penalty="auto"), [js.Linear("toss")]).fit(data)
    likelihood, point = solution._problem.likelihood, jnp.asarray(solution._point)

    def penalty(point):
        return solution.fitted.baseline.penalty(likelihood.chart(point)["baseline"])

    expected = penalty(point), jax.grad(penalty)(point), jax.hessian(penalty)(point)
    for found, right in zip(likelihood.penalty.expansion(point), expected, strict=True):
        assert_allclose(found, right, rtol=1e-6, atol=1e-8 * np.abs(right).max())
