"""Step curves under a cutoff, an imperfect test or competing causes, against known estimates."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore:Follow-up")


def step(formula, table, se=None, **options):
    return js.fit(formula, table, baseline="step", se=se, **options)


def truncated(n=300):
    rng = np.random.default_rng(0)
    time, cutoff = np.ceil(30 * rng.weibull(1.7, n)), rng.integers(10, 80, n)
    table = pd.DataFrame({"time": time, "cutoff": cutoff, "count": rng.integers(1, 4, n)})
    return table[time <= cutoff].assign(group=lambda t: t.index % 2)


def test_a_cutoff_gives_the_product_limit_in_reversed_time():
    table = truncated()
    fit = step("Surv(time, 1, cutoff=cutoff) ~ strata(group)", table, weights="count")
    assert fit.summary().title == "Lynden-Bell estimate"
    for group, rows in table.groupby("group"):
        times = np.unique(rows.time)[:, None]
        events = (rows.time.values == times) @ rows["count"]
        at_risk = ((rows.time.values <= times) & (times <= rows.cutoff.values)) @ rows["count"]
        below = np.append(np.cumprod((1 - events / at_risk)[:0:-1])[::-1], 1)
        found = fit.survival(times.ravel(), {"group": [group]})
        assert 1 - found.estimate.to_numpy() == approx(below, abs=1e-6)


def test_an_imperfect_test_gives_the_clipped_isotonic_fit():
    # McKeown and Jewell (2010): the isotonic chance of a positive result, corrected and clipped.
    rng = np.random.default_rng(1)
    age = np.sort(rng.uniform(0, 6, 500))
    positive = rng.random(500) < np.where(rng.exponential(size=500) < age, 0.8, 0.1)
    formula = "CurrentStatus(age, positive, sensitivity=0.8, specificity=0.9) ~ 1"
    fit = step(formula, {"age": age, "positive": positive})
    known = np.clip((optimize.isotonic_regression(positive).x - 0.1) / 0.7, 0, 1)
    assert 1 - fit.survival(age).estimate.to_numpy() == approx(known, abs=1e-6)


def test_exact_causes_give_aalen_and_johansens_estimate():
    rng = np.random.default_rng(2)
    entry, cause = rng.integers(0, 4, 400), rng.choice(3, 400)
    time = entry + rng.integers(1, 12, 400)
    table = {"time": time, "entry": entry, "cause": cause}
    fit = step("Surv(time, cause > 0, entry=entry, cause=cause) ~ 1", table, js.Bootstrap(40))
    times = np.arange(1, 12)[:, None]
    at_risk = ((entry < times) & (times <= time)).sum(1)
    hazards = np.array([((time == times) & (cause == k)).sum(1) / at_risk for k in (1, 2)])
    alive = np.cumprod(np.append(1, 1 - hazards.sum(0)))
    found = fit.incidence(times.ravel())
    assert found.estimate.to_numpy() == approx(np.cumsum(alive[:-1] * hazards, 1).ravel(), abs=1e-6)
    assert fit.survival(times.ravel()).estimate.to_numpy() == approx(alive[1:], abs=1e-6)
    assert ((found.lower < found.estimate) & (found.estimate < found.upper)).all()
    assert "bootstrap percentile bands" in fit.summary().notes[-1]


@pytest.mark.parametrize("option", ["cause=cause", "cutoff=cutoff"])
def test_intervals_reach_the_maximum_over_a_full_grid(option):
    rng = np.random.default_rng(3)
    left = rng.integers(0, 9, 120)
    entry, right = (left - rng.integers(0, 9, 120)).clip(0), left + rng.integers(1, 4, 120)
    cause, cutoff = rng.choice(3, 120), right + rng.integers(0, 9, 120)
    if option == "cause=cause":
        right, cutoff = np.where(cause, right, np.inf), np.full(120, np.inf)
    else:
        cause = np.ones(120)
    time, kind = np.tile(np.arange(1, 21), 2), np.repeat([1, 2], 20)
    seen = (left[:, None] < time) & (time <= right[:, None])
    seen &= (cause[:, None] == kind) | (cause[:, None] == 0)
    sampled = (entry[:, None] < time) & (time <= cutoff[:, None])

    def loss(masses):
        up, down = seen @ masses, sampled @ masses
        return np.log(down / up).sum(), (1 / down) @ sampled - (1 / up) @ seen

    limits = {"bounds": [(1e-10, None)] * 40, "options": {"ftol": 1e-15, "gtol": 1e-9}}
    best = optimize.minimize(loss, np.ones(40), jac=True, **limits)
    table = {"left": left, "right": right, "entry": entry, "cause": cause, "cutoff": cutoff}
    fit = step(f"Interval(left, right, entry=entry, {option}) ~ 1", table)
    assert fit.loglik == approx(-best.fun, abs=1e-6)


def test_copies_within_a_cluster_do_not_narrow_the_band():
    table, formula = truncated().reset_index(), "Surv(time, 1, cutoff=cutoff) ~ 1"
    once, thrice = (
        step(formula, rows, js.Bootstrap(20), cluster="index").survival([20, 30])
        for rows in (table, pd.concat([table] * 3, ignore_index=True))
    )
    assert thrice.lower.to_numpy() == approx(once.lower.to_numpy(), abs=1e-5)


def test_rows_that_nothing_links_are_warned_of():
    table = {"time": [1, 3, 4, 5], "cutoff": [2, 9, 9, 9]}
    with pytest.warns(js.FitWarning, match="nothing links"):
        step("Surv(time, 1, cutoff=cutoff) ~ 1", table)


def test_what_it_cannot_do_names_what_can():
    with pytest.raises(js.DataError, match="baseline='spline'"):
        step("Surv(time, 1, cutoff=cutoff) ~ group", truncated())
    with pytest.raises(ValueError, match="se='bootstrap'"):
        step("Surv(time, 1, cutoff=cutoff) ~ 1", truncated(), "information")
