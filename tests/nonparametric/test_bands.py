"""Bands for the step curve, against formulas that hold in special cases."""

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxsurv as js
from jaxsurv._engine.solution import Pin
from jaxsurv._engine.uncertainty import uncertainty
from jaxsurv._nonparametric.step import survival_band
from tests.nonparametric.reference import (
    SIZE,
    TURNBULL,
    refit,
    regression,
    simulate,
    survival,
)


def band(data, times, **options):
    solution = TURNBULL.fit(data)
    return survival_band(solution.fitted, solution.params, None, times, {}, data=data, **options)


def binomial(events, chance):
    return np.sum(special.xlogy(events, chance) + special.xlog1py(1 - events, -chance))


@pytest.mark.parametrize("given", [None, 10.0])
@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
def test_exact_times_get_greenwoods_band(given):
    generator = np.random.default_rng(0)
    time, event = np.ceil(generator.exponential(30, 60)), generator.random(60) < 0.7
    times = [15, 30, 50]
    ours = band(js.Data(time, np.where(event, time, inf)), times, level=0.9, given=given)
    later = time > (given or 0)
    sample = stats.CensoredData.right_censored(time[later], ~event[later])
    theirs = stats.ecdf(sample).sf.confidence_interval(0.9, method="log-log")
    assert_allclose(ours.lower[0], theirs.low.evaluate(times), rtol=1e-6)
    assert_allclose(ours.upper[0], theirs.high.evaluate(times), rtol=1e-6)
    assert "Greenwood" in ours.method


def test_one_inspection_gives_the_binomial_likelihood_ratio_interval():
    event = np.arange(40) < 10
    rows = js.Data.current_status(np.ones(40), event)
    ours = band(rows, [0, 0.5, 1, 2, inf])

    def excess(s):
        return 2 * (binomial(event, 0.25) - binomial(event, 1 - s)) - stats.chi2.ppf(0.95, 1)

    lower, upper = optimize.brentq(excess, 0.1, 0.75), optimize.brentq(excess, 0.75, 0.99)
    # Before the inspection survival may be anything above its value there, and after it, below.
    assert_allclose(ours.lower[0], [1, lower, lower, 0, 0], atol=5e-4)
    assert_allclose(ours.upper[0], [1, 1, upper, upper, 0], atol=5e-4)
    assert ours.method == "likelihood ratio"


def test_current_status_limits_have_equal_deviance():
    generator = np.random.default_rng(1)
    time = np.sort(generator.uniform(0, 2, SIZE))
    event = 1.0 * (generator.exponential(size=SIZE) < time)
    rows, times = js.Data.current_status(time, event), [0.3, 0.7, 1.2]
    ours = band(rows, times)

    def deviance(t, s):
        # The constrained fit is the isotonic regression on each side, cut off at 1 - s.
        before, after = (optimize.isotonic_regression(event[m]).x for m in (time < t, time > t))
        held = np.r_[np.minimum(before, 1 - s), np.maximum(after, 1 - s)]
        return 2 * (binomial(event, optimize.isotonic_regression(event).x) - binomial(event, held))

    for t, lower, upper in zip(times, ours.lower[0], ours.upper[0], strict=True):
        assert_allclose(deviance(t, lower), deviance(t, upper), rtol=0.01)
        # Between the 95% points of Banerjee and Wellner's law and of chi-square.
        assert 2.27 < deviance(t, lower) < 3.84


def test_both_bands_meet_on_exact_times_with_covariates():
    data = simulate(0, SIZE, exact=1.0, truncated=True, groups=2)
    # One bracketed event makes the same curves take the likelihood ratio.
    row = np.flatnonzero(data.left == data.right)[0]
    left = np.where(np.arange(SIZE) == row, data.left - 1e-9, data.left)
    bracketed = js.Data(left, data.right, data.entry, data.weights, data.covariates)
    rows = {"x": np.array([0.0, 1.5]), "z": np.array([1.0, 0.0]), "group": np.array([0.0, 1.0])}
    times, bands = np.array([0.0, 0.7, 0.9, 1.1, 50.0]), []
    for each in (data, bracketed):
        solution = regression("cox").fit(each)
        parts = solution.fitted, solution.params, uncertainty(solution).root
        bands.append(survival_band(*parts, times, rows, given=0.3, data=each))
        estimate = survival(solution, times, rows, np.array(0.3))
        assert np.all((bands[-1].lower <= estimate + 1e-12) & (estimate <= bands[-1].upper + 1e-12))
    assert [b.method[0] for b in bands] == ["G", "l"]
    assert_allclose(bands[0].lower[:, :4], bands[1].lower[:, :4], atol=0.02)
    assert_allclose(bands[0].upper[:, :4], bands[1].upper[:, :4], atol=0.02)
    with pytest.raises(ValueError, match="needs the rows"):
        survival_band(*parts, times, rows)


def test_the_coefficients_widen_a_band_as_much_as_they_move_the_curve():
    data = simulate(0, SIZE, exact=1.0, truncated=True, groups=2)
    solution = regression("cox").fit(data)
    rows = {"x": np.array([0.0, 1.5]), "z": np.array([1.0, 0.0]), "group": np.array([0.0, 1.0])}
    times, root = (
        np.array([0.5, 0.6, 0.7, 0.8, 0.9]),
        np.asarray(uncertainty(solution).root["coef"]),
    )

    def variance(root):
        found = survival_band(
            solution.fitted, solution.params, {"coef": root}, times, rows, given=0.3
        )
        return (np.log(np.log(found.lower) / np.log(found.upper)) / 2 / stats.norm.ppf(0.975)) ** 2

    def curve(coef):
        point = np.asarray(solution._point) * coef / np.asarray(solution.params["coef"])
        moved = refit(solution, data.weights, Pin(np.ones(2, bool), point))
        return np.log(-np.log(survival(moved, times, rows, np.array(0.3))))

    coef = np.asarray(solution.params["coef"])
    slopes = [(curve(coef + 1e-3 * row) - curve(coef - 1e-3 * row)) / 2e-3 for row in root]
    assert_allclose(variance(root) - variance(0 * root), np.sum(np.square(slopes), 0), rtol=1e-3)
