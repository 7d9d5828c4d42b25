"""What the manual says of lifelines' closed intervals."""

import numpy as np
import pytest

import jaxsurv as js

lifelines = pytest.importorskip("lifelines")


def test_lifelines_agrees_once_its_left_ends_are_opened():
    left, right = np.array([0.0, 1, 1, 2]), np.array([1.0, 2, 2, 3])

    def theirs(left):
        curve = lifelines.KaplanMeierFitter().fit_interval_censoring(left, right)
        return curve.survival_function_.loc[2.0, "NPMLE_estimate_lower"]

    ours = js.fit("Interval(l, r) ~ 1", {"l": left, "r": right}, baseline="step").survival([2])
    # One of four disjoint intervals lies beyond 2. Closed, all the mass falls on the times 1 and 2.
    assert ours["estimate"].item() == pytest.approx(1 / 4)
    assert theirs(left + 1e-6) == pytest.approx(1 / 4, abs=1e-4)
    assert theirs(left) != pytest.approx(1 / 4, abs=0.1)
