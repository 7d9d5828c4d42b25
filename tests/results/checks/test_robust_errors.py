"""Errors from the spread among clusters, where few clusters carry an effect or a curve's end."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js


def clustered(random, clusters=60, size=10):
    """The rows of a cluster share a risk, and a value of `w` that has no effect."""
    cluster = np.repeat(np.arange(clusters), size)
    risk, w = random.normal(size=(2, clusters))[:, cluster]
    time = random.exponential(np.exp(-risk))
    return pd.DataFrame({"time": time.clip(max=3), "event": time < 3, "w": w, "cluster": cluster})


def test_a_smooth_of_what_clusters_share_is_significant_only_by_chance():
    random, tested, banded = np.random.default_rng(0), 0, 0
    for _ in range(40):
        fit = js.fit("Surv(time, event) ~ s(w)", clustered(random), cluster="cluster")
        band = fit.effect("w", simultaneous=True)
        tested += fit.wald_test("s(w)")["p"].item() < 0.05
        banded += band.eval("lower > 0 or upper < 0").any()
    assert max(tested, banded) <= stats.binom.ppf(0.995, 40, 0.05)


def test_a_true_curve_is_still_found_and_coefficients_keep_the_sandwich():
    random = np.random.default_rng(0)
    table = clustered(random, 200, 4).assign(x=random.normal(size=800))
    table["time"] *= np.exp(1.5 * np.cos(table["w"]))
    fit = js.fit("Surv(time, event) ~ x + s(w)", table, cluster="cluster")
    assert fit.wald_test("s(w)")["p"].item() < 1e-3
    plain = js.standard_errors(fit.solution, "sandwich", cluster=table["cluster"].to_numpy())
    assert fit.se["x"] == pytest.approx(float(plain["coef"][0]))


@pytest.mark.parametrize("baseline", ["spline", "step"])
def test_an_effect_or_a_stratum_of_few_clusters_is_named(baseline):
    table = clustered(np.random.default_rng(0)).eval("rare = cluster < 2\ncommon = cluster % 2")

    def fit(terms, **options):
        formula = f"Surv(time, event) ~ {terms}"
        return js.fit(formula, table, baseline=baseline, cluster="cluster", **options)

    with pytest.warns(js.FitWarning, match="effect of 'rare' rests on as few as 2 of the 60"):
        fit("rare + common")
    with pytest.warns(js.FitWarning, match="as few as 2 of the 60 clusters in stratum"):
        fit("common + strata(rare)")
    with warnings.catch_warnings(action="error", category=js.FitWarning):
        fit("w + strata(common)")
