"""The jackknife of Ma and Kosorok's Remark 16, which measures refits from the full fit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js

TIMES, GROUP = np.random.default_rng(0).exponential(size=40), np.arange(40) // 8
JACKKNIFE = js.Jackknife(5, centre="estimate")


def by_hand(function):
    """An exponential law's estimate of the mean is the sample's."""
    refits = np.array([function(TIMES[k != GROUP].mean()) for k in range(5)])
    return np.sqrt(4 / 5 * np.sum((refits - function(TIMES.mean())) ** 2))


def test_errors_bands_and_a_saved_fit(tmp_path):
    table = {"t": TIMES, "g": GROUP}
    fit = js.fit("Interval(t, t) ~ 1", table, "exponential", se=JACKKNIFE, cluster="g")
    usual = js.fit("Interval(t, t) ~ 1", table, "exponential", se=js.Jackknife(5), cluster="g")
    assert_allclose(fit.se, by_hand(np.log), rtol=1e-5)
    assert fit.se.iloc[0] > 1.0001 * usual.se.iloc[0]
    fit.save(tmp_path / "fit")
    reach = stats.t.ppf(0.975, 4) * by_hand(np.log) * np.array([1, -1])
    for each in fit, js.load(tmp_path / "fit"):
        band = each.survival([1.0])[["lower", "upper"]].to_numpy()[0]
        assert_allclose(band, np.exp(-np.exp(reach) / TIMES.mean()), rtol=1e-5)
        assert "centred at the estimate" in " ".join(str(each.summary()).split())


def test_under_jit():
    def se(times):
        solution = js.maximize(lambda x, t: x - t * jax.numpy.exp(x), 0.0, times)
        return js.standard_errors(solution, JACKKNIFE, cluster=GROUP)

    assert_allclose(jax.jit(se)(TIMES), by_hand(np.log), rtol=1e-5)


def test_a_bad_centre():
    with pytest.raises(ValueError, match="'mean' or 'estimate'"):
        js.Jackknife(centre="median")
