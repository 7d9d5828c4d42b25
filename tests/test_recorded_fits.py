import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.recorded import FORMULAS, TRACED, numbers, recorded


@pytest.mark.parametrize("name", [*FORMULAS, *TRACED])
def test_a_fit_is_within_a_fiftieth_of_a_standard_error_of_its_record(name):
    then, now = recorded()[name], numbers(name)
    moves = np.abs(np.subtract(now["estimates"], then["estimates"]))
    assert (moves <= 0.02 * np.array(then["se"]) + 1e-7).all(), moves / then["se"]
    assert_allclose(now["se"], then["se"], rtol=0.02)
    # The rule of integration moves the choice of smoothness a little, and that the log-likelihood.
    freedom = abs(now["dof"] - then.get("dof", now["dof"]))
    assert freedom < 0.02
    assert now["loglik"] == pytest.approx(then["loglik"], abs=0.02 + freedom)
