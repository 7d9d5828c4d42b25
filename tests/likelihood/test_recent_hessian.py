"""A Hessian that is kept from step to step, and from one search to the next."""

import numpy as np
from numpy.testing import assert_array_equal

from jaxsurv._likelihood.recent_hessian import RecentHessian

POINT, GRADIENT = np.zeros(2), np.ones(2)


def next_search_begins_with(last):
    earlier = RecentHessian()
    earlier.at(POINT, GRADIENT, lambda: last)
    return RecentHessian(earlier).at(POINT, GRADIENT, lambda: np.eye(2))


def test_a_search_inherits_the_last_hessian_only_if_it_is_finite():
    assert_array_equal(next_search_begins_with(3 * np.eye(2)), 3 * np.eye(2))
    assert_array_equal(next_search_begins_with(np.full((2, 2), np.nan)), np.eye(2))
