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
