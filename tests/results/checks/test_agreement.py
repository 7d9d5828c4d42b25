"""The default standard errors are set against the sandwich."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxsurv as js
from tests.results.predictions.test_spans import said

FORMULA = "Interval(time, time) ~ treated"


def spread_out(n, shape):
    """Gamma times, whose coefficient of variation is that of an exponential at a shape of 1."""
    random = np.random.default_rng(0)
    return pd.DataFrame({"time": random.gamma(shape, size=n), "treated": np.arange(n) % 2})


def by_hand(table):
    """The sandwich's error over the information's, for exponential times in two equal groups."""
    times = table.groupby("treated")["time"]
    return np.sqrt((times.var(ddof=0) / times.mean() ** 2).mean())


def reported(formula, table, **options):
    """The ratio in the warning, or None."""
    text = said(js.fit, formula, table, "exponential", **options)[1]
    found = re.search(r"'treated' may be too small: the sandwich gives up to ([\d.]+)", text)
    return found and float(found[1])


@pytest.mark.parametrize("se", ["auto", "profile"])
def test_errors_that_a_wrong_model_makes_too_small_get_a_warning(se):
    table = spread_out(2000, 0.5)
    assert reported(FORMULA, table, se=se) == pytest.approx(by_hand(table), abs=0.01)


@pytest.mark.parametrize("shape", [1.0, 3.0])
def test_errors_that_are_right_or_too_wide_get_none(shape):
    assert reported(FORMULA, spread_out(2000, shape)) is None


def test_the_remedy_gets_none():
    assert reported(FORMULA, spread_out(2000, 0.5), se="sandwich") is None


@pytest.mark.parametrize(("time", "warns"), [(18.0, False), (40.0, True)])
def test_an_excess_from_one_row_gets_a_warning_only_if_it_is_large(time, warns):
    table = spread_out(200, 1.0)
    table.loc[0, "time"] = time
    assert by_hand(table) > (1.5 if warns else 1.15)
    assert (reported(FORMULA, table) is not None) == warns


def test_an_effect_that_rests_on_one_long_time_gets_the_jackknife_s_ratio():
    quantiles = -np.log((np.arange(40) + 0.5) / 40)
    table = pd.DataFrame({"time": np.append(quantiles, 1.4 * quantiles)})
    table["treated"] = np.arange(80) // 40
    assert not said(js.fit, FORMULA, table.eval("time = time * 1.2**treated"), "exponential")[1]
    table.loc[40, "time"] = 16.0
    fit, text = said(js.fit, FORMULA, table, "exponential")
    assert fit.wald_test("treated")["p"].item() < 0.05

    def effect(rows):
        return np.diff(np.log(rows.groupby("treated")["time"].mean())).item()

    changes = [effect(table.drop(row)) - effect(table) for row in table.index]
    ratio = float(re.search(r"leaving out rows gives about ([\d.]+) times", text)[1])
    assert ratio == pytest.approx(np.linalg.norm(changes) / fit.se["treated"], rel=0.02)


def test_a_weight_counts_as_so_many_rows():
    table = spread_out(100, 0.5).assign(count=30)
    repeated = reported(FORMULA, table.loc[table.index.repeat(30)].reset_index(drop=True))
    assert repeated > 1.15
    assert reported(FORMULA, table, weights="count") == repeated


def test_under_a_frailty_it_is_the_sandwich_of_the_clusters():
    table = spread_out(3000, 0.4).assign(pair=np.arange(3000) // 2)
    formula = f"{FORMULA} + frailty(pair)"
    table["time"] *= np.exp(0.5 * np.random.default_rng(1).normal(size=1500))[table["pair"]]
    robust = said(js.fit, formula, table, "exponential", se="sandwich")[0]
    usual = said(js.fit, formula, table, "exponential")[0]
    ratio = robust.se["treated"] / usual.se["treated"]
    assert reported(formula, table) == pytest.approx(ratio, abs=0.01)


@pytest.mark.parametrize("se", ["auto", "profile"])
def test_a_baseline_on_its_bound_hides_no_excess_and_the_true_ratio_is_quoted(se):
    """The hazard is in proportion to a power of a skewed dose."""
    random = np.random.default_rng(0)
    dose = random.lognormal(0, 1.5, 600)
    onset, time = random.exponential(size=600) / dose**0.6, random.uniform(0, 2, 600)
    table = pd.DataFrame({"time": time, "event": onset <= time, "dose": dose})
    formula = "CurrentStatus(time, event) ~ dose"
    fit, text = said(js.fit, formula, table, se=se)
    ratio = said(js.fit, formula, table, se="sandwich")[0].se.item() / fit.se.item()
    assert ratio > 2
    assert f"the sandwich gives up to {ratio:.2f} times" in text


def test_a_cause_s_coefficient_is_checked_as_in_a_fit_of_that_cause_alone():
    table = spread_out(4000, 0.3)
    table["cause"] = np.where(table["time"].rank() % 10 == 0, "rare", "common")
    alone = reported("Surv(time, cause == 'common') ~ treated", table)
    text = said(js.fit, "Surv(time, 1, cause=cause) ~ treated", table, "exponential")[1]
    assert alone > 1.5
    assert re.search(rf"'common~treated'[^.]* too small: the sandwich gives up to {alone}", text)


def test_an_effect_on_a_law_s_scale_that_rests_on_one_time_gets_the_jackknife_s_ratio():
    quantiles = special.ndtri((np.arange(20) + 0.5) / 20)
    logs = np.concatenate([quantiles, 1.3 * quantiles[:-1], [5.0]])
    table = pd.DataFrame({"time": np.exp(logs), "treated": np.arange(40) // 20})

    def effect(rows):
        return np.diff(np.log(np.log(rows["time"]).groupby(rows["treated"]).std(ddof=0))).item()

    fit, text = said(js.fit, f"{FORMULA}; scale ~ treated", table, "lognormal")
    assert fit.coef["scale~treated"] == pytest.approx(effect(table), abs=1e-5)
    changes = [effect(table.drop(row)) - effect(table) for row in table.index]
    found = re.search(r"'scale~treated' may be too small: leaving .* about ([\d.]+) times", text)
    ratio = np.linalg.norm(changes) / fit.se["scale~treated"]
    assert float(found[1]) == pytest.approx(ratio, rel=0.02)
