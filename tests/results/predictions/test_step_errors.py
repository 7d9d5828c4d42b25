"""Restricted means and clustered bands of step curves, against R's survival and by derivation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

Z = 1.959963985
ARMS = {"arm": [0, 1]}


@pytest.fixture(scope="module")
def pairs():
    """No random numbers, so that R can make the same table."""
    k = np.arange(80)
    time = 1 + (k // 2 * 7) % 23 + (k * k) % 5
    return pd.DataFrame({"id": k // 2, "arm": (k % 3 == 0) * 1, "time": time}).assign(
        died=k % 7 < 5, entry=(k % 4 == 1) * time / 3.1, w=1 + k % 5 / 2, x=np.sin(k)
    )


def se(frame):
    return (frame["upper"] - frame["estimate"]) / Z


def test_a_restricted_mean_has_the_variance_of_survfit(pairs):
    fit = js.fit("Surv(time, died, entry=entry) ~ strata(arm)", pairs, baseline="step")
    found = fit.restricted_mean(20, ARMS)
    assert_allclose(
        [found["estimate"], se(found)],
        [[14.7589464, 13.8874076], [0.800055669, 1.34801545]],
        rtol=1e-6,
    )


def test_clusters_give_the_robust_survfit(pairs, tmp_path):
    formula = "Surv(time, died, entry=entry) ~ strata(arm)"
    fit = js.fit(formula, pairs, baseline="step", cluster="id", weights="w")
    band = fit.survival([8, 18], ARMS)
    assert_allclose(band["lower"], [0.674430564, 0.212550524, 0.599416864, 0.20803994], rtol=1e-6)
    later = fit.survival(18, ARMS, given=8.5)
    assert_allclose(later["upper"], [0.628343255, 0.725878391], rtol=1e-6)
    # From the derivative of survfit's means in the weight of each cluster, which spans the arms.
    assert_allclose(se(fit.restricted_mean_difference(20, by="arm")), 1.074962, rtol=1e-6)

    fit.save(tmp_path / "with", rows=True)
    pd.testing.assert_frame_equal(js.load(tmp_path / "with").survival([8, 18], ARMS), band)
    fit.save(tmp_path / "without")
    with pytest.warns(js.FitWarning, match="rows=True"):
        assert js.load(tmp_path / "without").survival(8, ARMS)["lower"].isna().all()


@pytest.mark.parametrize("model", ["cox", "odds"])
def test_an_area_over_one_step_has_the_error_of_survival_there(pairs, model):
    fit = js.fit("Surv(time, died) ~ x + arm", pairs, model, "step")
    new = {"x": [-1, 2], "arm": [0, 1]}
    curve, area = fit.survival(11, new, given=10), fit.restricted_mean(11.5, new, given=10)
    hazard, least = -np.log(curve["estimate"]), -np.log(curve["upper"])
    error = curve["estimate"] * hazard * np.log(hazard / least) / Z
    assert_allclose((area["estimate"] - area["lower"]) / Z, error / 2, rtol=1e-6)


@pytest.mark.parametrize("response", ["Surv(time, died)", "Interval(left, right)"])
@pytest.mark.parametrize("weight", [0.001, 50])
def test_copies_within_a_cluster_add_nothing(pairs, response, weight):
    left = pairs["time"] // 4 * 4 + pairs["x"] / 2 + 0.5
    table = pairs.assign(left=left, right=np.where(pairs["died"], left + 5, np.inf), w=weight)
    copies = pd.concat([table.reset_index()] * 3, ignore_index=True)
    alone = js.fit(f"{response} ~ 1", table, baseline="step")
    together = js.fit(f"{response} ~ 1", copies, baseline="step", cluster="index", weights="w")
    assert_allclose(*(fit.survival([9, 15, 20]).lower for fit in (alone, together)), atol=1e-3)


def at_visits(random, n):
    arm, end = random.integers(2, size=n), random.integers(4, 12, (n, 1))
    onset = random.weibull(1.2, (n, 1)) * 500 * np.exp(0.4 * arm[:, None])
    visits = np.where(np.arange(12) < end, random.uniform(80, 100, (n, 12)).cumsum(axis=1), np.nan)
    left = np.where(visits < onset, visits, 0).max(axis=1)
    right = np.where(visits >= onset, visits, np.inf).min(axis=1)
    return pd.DataFrame({"left": left, "right": right, "arm": arm, "id": np.arange(n)})


@pytest.mark.parametrize("terms", ["strata(arm)", "arm"])
def test_the_area_between_curves_on_intervals_has_its_sampling_width(terms):
    random, formula = np.random.default_rng(0), f"Interval(left, right) ~ {terms}"
    fits = [js.fit(formula, at_visits(random, 300), baseline="step") for _ in range(120)]
    found = pd.concat(fit.restricted_mean_difference(700, by="arm") for fit in fits)
    assert se(found).mean() == pytest.approx(found["estimate"].std(), rel=0.15)


@pytest.mark.parametrize("cluster", [None, "id"])
def test_on_a_grid_of_visits_an_area_has_the_multinomial_variance(cluster):
    place = np.repeat([0, 1, 2, 3] * 2, [10, 20, 15, 25, 5, 10, 25, 30])
    table = pd.DataFrame({"left": place, "right": np.where(place < 3, place + 1, np.inf)})
    table = table.assign(arm=np.repeat([0, 1], 70), id=np.arange(140))
    fit = js.fit("Interval(left, right) ~ strata(arm)", table, baseline="step", cluster=cluster)
    variances = table["right"].clip(upper=3).groupby(table["arm"]).var(ddof=0) / 70
    assert_allclose(se(fit.restricted_mean_difference(3, by="arm")), np.sqrt(variances.sum()), 1e-5)
    # One arm's mean is also lower if the events came at the start of their intervals.
    means = table["left"].groupby(table["arm"]).mean()
    assert_allclose(fit.restricted_mean(3, ARMS)["lower"], means - Z * np.sqrt(variances), 1e-5)


def test_groups_that_share_a_step_baseline_share_its_error():
    table = at_visits(np.random.default_rng(0), 600)
    step, smooth = (
        js.fit("Interval(left, right) ~ arm", table, baseline=x).survival_difference(450, by="arm")
        for x in ("step", "spline")
    )
    assert_allclose(se(step), se(smooth), rtol=0.05)
