"""Small formulas on which no fit's comparison with a peer depends, each worked by hand."""

import numpy as np
from pytest import approx
from scipy import stats

import jaxsurv as js
from jaxsurv._numerics.moments import Standardizer
from jaxsurv._results.bands import Uncertain
from jaxsurv._results.significance import boundary_test
from tests import cases


def test_a_bound_beside_free_parameters_mixes_two_chi_squared_laws():
    # Case 6 of Self and Liang (1987): 5.138 is the 95% point for one bound and one free parameter.
    assert boundary_test(5.138, 2)["p"] == approx(0.05, abs=1e-4)
    assert boundary_test(4.0, 3)["p"] == approx(stats.chi2.sf(4.0, [2, 3]).mean())


def test_a_difference_pairs_each_limit_with_the_opposite_one():
    # Newcombe's (1998) example, 56/70 less 48/80, from the two Wilson intervals.
    def share(count, n):
        limits = stats.binomtest(count, n).proportion_ci(method="wilson")
        return Uncertain(np.array([count / n]), np.array(limits)[:, None], "ends")

    band = (share(56, 70) - share(48, 80)).band(0.95)
    assert np.ravel(band) == approx([0.2, 0.0524, 0.3339], abs=1e-4)


def test_calibration_weighs_the_predicted_risks(table):
    cox, new = js.fit("Surv(time, died) ~ x", table), cases.cohort(1, 120)
    risks = 1 - cox.survival(5, new, level=None)["estimate"].to_numpy()
    weights = np.where(risks > np.median(risks), 5, 1)
    drawn = cox.plot_calibration(new, time=5, groups=1, weights=weights).lines[0].get_xdata()
    assert drawn == approx([np.average(risks, weights=weights)])


def test_covariates_are_standardised_as_their_rows_written_out():
    columns, counts = np.array([[1.0, 2, 4, 8], [0, 1, 1, 0]]), np.array([5, 1, 2, 0])
    found, rows = Standardizer.of(columns, 1.0 * counts), columns.repeat(counts, axis=1)
    assert np.asarray(found.centre) == approx(rows.mean(axis=1))
    assert np.asarray(found.spread) == approx(rows.std(axis=1))
    assert np.asarray(found.correlation) == approx(np.corrcoef(rows))
