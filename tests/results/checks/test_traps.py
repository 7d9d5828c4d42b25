"""Calls that are natural in other packages, and tables on which a figure would mislead."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._cli.messages import _as_options


def test_a_laws_quantiles_have_the_intervals_of_a_normal_sample():
    logs = np.random.default_rng(0).normal(1, 0.5, 12)
    fit = js.fit("Surv(time, 1) ~ 1", {"time": np.exp(logs)}, "lognormal")
    z, sd = np.array([-1.644854, 0]), logs.std()
    reach = 1.959964 * sd * np.sqrt((1 + z**2 / 2) / 12)
    expected = np.exp((logs.mean() + z * sd)[:, None] + reach[:, None] * [-1, 1])
    assert_allclose(fit.quantile([0.05, 0.5])[["lower", "upper"]], expected, rtol=1e-4)


def test_a_frailty_warns_of_rows_that_follow_on_from_each_other():
    ends = np.random.default_rng(0).exponential(size=(30, 2)).cumsum(axis=1)
    table = {"stop": ends.ravel(), "start": (ends[:, ::-1] * [0, 1]).ravel()}
    table["id"] = np.arange(30).repeat(2)
    with pytest.warns(js.FitWarning, match="In 30 rows, the entry is the end of another row"):
        js.fit("Surv(stop, 1, entry=start) ~ frailty(id)", table, "weibull", se=None)


def test_calibration_warns_of_a_group_that_nobody_watched_for_a_time():
    rng = np.random.default_rng(0)
    arm, entry = np.arange(80) % 2, np.where(np.arange(80) % 2, 2.0, 0)
    table = pd.DataFrame({"arm": arm, "entry": entry, "time": entry + rng.exponential(3, 80)})
    table.loc[1, ["entry", "time"]] = 0, 1
    fit = js.fit("Surv(time, time != 1, entry=entry) ~ arm", table, "exponential")
    with pytest.warns(js.FitWarning, match="nobody is at risk between 1 and 2.*given=2"):
        fit.plot_calibration(time=4)


def test_a_cured_share_needs_only_its_own_columns():
    rng = np.random.default_rng(0)
    arm, age = np.arange(200) % 2, rng.normal(size=200)
    time = np.where(rng.uniform(size=200) < 0.4, 20, rng.exponential(size=200))
    table = {"time": time, "event": time < 20, "arm": arm, "age": age}
    fit = js.fit("Surv(time, event) ~ age; cured ~ arm", table, "exponential")
    shares = [np.mean(time[arm == k] == 20) for k in (0, 1)]
    assert_allclose(fit.cured({"arm": [0, 1]})["estimate"], shares, atol=1e-4)
    (line,) = (x for x in repr(fit.summary()).splitlines() if x.startswith("cured~arm"))
    shown = [float(x) for x in line.split()[3:5]]
    assert_allclose(shown, fit.confint().loc["cured~arm"], rtol=1e-3)


def test_a_difference_finds_a_value_that_nobody_starts_with():
    rng = np.random.default_rng(0)
    time = 1 + rng.exponential(size=40)
    table = pd.DataFrame({"id": range(40), "time": time, "since": 0, "treated": 0})
    table = pd.concat([table, table[::2].assign(since=1, treated=1)], ignore_index=True)
    fit = js.fit("Surv(time, 1) ~ treated", table, "weibull", subject="id", since="since")
    each = fit.survival(2, {"treated": [0, 1]})["estimate"]
    assert_allclose(fit.survival_difference(2, by="treated")["estimate"], each[1] - each[0])


def test_advice_is_put_in_the_command_lines_terms():
    text = "Use model=js.Cure('aft') with baseline='spline', or pass contradictions='first'."
    shown = "Use --model cure:aft with --baseline spline, or pass --contradictions first."
    assert _as_options(text) == shown


def test_a_sandwich_far_above_the_information_is_remarked_on():
    rng = np.random.default_rng(0)
    table = {"time": rng.lognormal(0, 2.5, 400), "x": np.arange(400) % 2}
    with pytest.warns(js.FitWarning) as caught:
        js.fit("Surv(time, 1) ~ x", table, "exponential", se="sandwich")
    # The information's variance is 1/n in each group; the sandwich's is CV^2 / n.
    groups = table["time"].reshape(-1, 2).T
    ratio = np.sqrt(np.mean(groups.var(axis=1) / groups.mean(axis=1) ** 2))
    assert any(f"'x' is {ratio:.1f} times" in str(each.message) for each in caught)
