"""The estimators that search give one answer, in NumPy and traced."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.nonparametric.reference import SIZE, regression, simulate

MODELS = {
    "step": regression("probit"),
    "linear": js.Model(js.LinearRegression("simple", log_time=True), terms=[js.Linear("x")]),
}


def summary(name, data):
    solution = MODELS[name].fit(data)
    curves = solution.fitted.log_survival(solution.params, [0.3, 0.8], data.covariates)
    return solution.status, solution.loglik, solution.params, js.standard_errors(solution), curves


TRACED = {name: jax.jit(functools.partial(summary, name)) for name in MODELS}


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=12)
@given(seed=st.integers(0, 1000), exact=st.sampled_from([0, 0.5, 1]), most=st.integers(1, 3))
def test_the_routes_agree(name, seed, exact, most):
    kind = {"exact": exact} if name == "step" else {"visits": 1}
    rows = simulate(seed, SIZE, "probit", groups=2, **kind)
    counts = np.random.default_rng(seed).integers(0 if most > 1 else 1, most + 1, SIZE)
    data = js.Data(rows.left, rows.right, None, counts, rows.covariates)
    direct, traced = (jax.tree.leaves(x) for x in (summary(name, data), TRACED[name](data)))
    for ours, theirs in zip(direct, traced, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
