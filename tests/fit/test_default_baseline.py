"""The default baseline on few distinct times, and on strata of unlike time scales."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxsurv as js


def visits(times, events):
    counts = np.append(events, 200 - np.array(events))
    return pd.DataFrame({"t": times * 2, "e": np.repeat([1, 0], len(times)), "w": counts})


@pytest.mark.parametrize("model", ["additive", "cox", "odds"])
@pytest.mark.parametrize("events", [[60, 80, 90], [20, 22, 160, 162]])
def test_a_few_visits_give_the_observed_shares(model, events):
    times = [1, 6, 12, 24][: len(events)]
    fit = js.fit("CurrentStatus(t, e) ~ 1", visits(times, events), model, weights="w")
    assert fit.survival(times)["estimate"].to_numpy() == approx(1 - np.array(events) / 200)


def test_an_accelerated_curve_stays_smooth_and_nears_them():
    times, events = [1, 6, 12], np.array([60, 80, 90])
    table = visits(times, events)
    fit = js.fit("CurrentStatus(t, e) ~ 1", table, "aft", "spline", weights="w")
    assert fit.survival(times)["estimate"].to_numpy() == approx(1 - events / 200, abs=0.005)


def test_each_stratum_is_smoothed_on_its_own_time_scale(tmp_path):
    unit, at = np.random.default_rng(0).weibull(2, (2, 200)), np.array([0.3, 0.8, 1.5])
    table = {"t": np.append(unit[0], 300 * unit[1]), "e": np.ones(400), "g": np.repeat([0, 1], 200)}
    js.fit("Surv(t, e) ~ strata(g)", table, "additive").save(tmp_path / "fit")
    fit = js.load(tmp_path / "fit")
    for code, scale in enumerate([1, 300]):
        found = fit.survival(at * scale, {"g": [code]})["estimate"].to_numpy()
        assert found == approx((unit[code] > at[:, None]).mean(axis=1), abs=0.02)


@pytest.mark.parametrize("model", ["cox", "additive"])
def test_a_band_on_a_plateau_is_about_greenwoods(model):
    random = np.random.default_rng(0)
    onset = np.where(random.uniform(size=150) < 0.6, np.inf, random.weibull(2, 150))
    end = random.uniform(5, 10, 150)
    table = {"time": np.minimum(onset, end), "event": onset <= end}
    band = js.fit("Surv(time, event) ~ 1", table, model).survival([7.0]).iloc[0]
    # Nobody leaves before the last event, so Greenwood's variance is the binomial one.
    share = np.mean(onset > end)
    width = 2 * 1.96 * np.sqrt(share * (1 - share) / 150)
    assert band["upper"] - band["lower"] == approx(width, rel=0.15)


def test_one_early_dropout_leaves_a_late_entry_fit_as_smooth_as_it_was():
    """It moves the first knot far before the first visit, where nothing bounds the slope."""
    random, count = np.random.default_rng(0), 2000
    entry = random.uniform(-0.3, 0.3, count).clip(0)
    visits = entry[:, None] + random.uniform(0.4, 0.7, (count, 5)).cumsum(axis=1)
    onset = np.interp(random.exponential(size=count), [0, 0.3, 0.9, 9], [0, 1, 1.5, 28])[:, None]
    left = np.where(visits < onset, visits, entry[:, None]).max(axis=1)
    right = np.where(visits >= onset, visits, np.inf).min(axis=1)
    table = pd.DataFrame({"entry": entry, "left": left, "right": right})[onset[:, 0] > entry]
    dropout = pd.DataFrame({"entry": [0.0], "left": [0.001], "right": [np.inf]})
    plain, other = (
        js.fit("Interval(left, right, entry=entry) ~ 1", rows)
        for rows in (table, pd.concat([table, dropout], ignore_index=True))
    )
    edf = [float(fit.solution.fitted.baseline.edf) for fit in (plain, other)]
    assert edf[1] == approx(edf[0], abs=2)
    assert other.survival([0.25])["estimate"].item() == approx(np.exp(-0.075), abs=0.03)


def test_entry_between_few_visits_gives_the_shares_of_the_saturated_model():
    """The counts are those expected, so the true curve maximises the likelihood."""
    truth = pd.Series({0: 1, 1: 0.98, 2: 0.85, 3: 0.62, 6: 0.40, 9: 0.37, np.inf: 0})
    table = pd.DataFrame(
        (entry, left, right, 3000 * (truth[left] - truth[right]))
        for entry in (0, 1, 2)
        for left, right in [(entry, 3), (3, 6), (6, 9), (9, np.inf)]
    ).set_axis(["entry", "left", "right", "count"], axis=1)
    fit = js.fit("Interval(left, right, entry=entry) ~ 1", table, weights="count")
    found = fit.survival([1, 2, 3, 6, 9])["estimate"]
    assert found.to_numpy() == approx(truth.iloc[1:-1].to_numpy(), abs=0.015)


def test_a_fall_among_the_ages_of_entry_is_followed():
    """Nearly all the events come before the earliest inspection."""
    random, count = np.random.default_rng(0), 8000
    entry, level = random.uniform(60, 62, count), random.exponential(size=count)
    age = entry + random.uniform(1, 20, count)

    def hazard(age):
        return -0.8 * np.expm1((60 - age) / 0.7)

    left, right = np.where(level < hazard(age), [entry, age], [age, np.full(count, np.inf)])
    table = pd.DataFrame({"entry": entry, "left": left, "right": right})[level > hazard(entry)]
    found = js.fit("Interval(left, right, entry=entry) ~ 1", table).survival([61, 65], given=60.05)
    truth = np.exp(hazard(60.05) - hazard(np.array([61, 65])))
    assert found["estimate"].to_numpy() == approx(truth, abs=0.04)
