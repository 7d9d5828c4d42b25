"""Isotonic regression against SciPy and by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxsurv as js
from jaxsurv._numerics.arrays import using
from jaxsurv._numerics.isotonic import _split, pool_violators, sort_with_ties

N = 12
VALUES = st.lists(st.integers(-3, 3) | st.floats(-1e6, 1e6), min_size=N, max_size=N)
WEIGHTS = st.lists(st.sampled_from([0, 1, 1e-9, 0.3, 1e7]), min_size=N, max_size=N).filter(any)


@given(VALUES, WEIGHTS)
def test_agrees_with_scipy_and_ignores_rows_without_weight(y, weights):
    y, weights = np.array(y, float), np.array(weights, float)
    real = weights > 0
    fit = np.asarray(js.isotonic_regression(np.where(real, y, np.nan), weights))
    expected = optimize.isotonic_regression(y[real], weights=weights[real]).x
    assert_allclose(fit[real], expected, rtol=1e-9, atol=1e-8)
    assert (np.diff(fit) >= 0).all() and set(fit) == set(fit[real])


def test_a_long_rise_before_a_fall():
    y = np.sin(np.linspace(0, 4, 100_000))
    assert_allclose(js.isotonic_regression(y), optimize.isotonic_regression(y).x, atol=1e-10)


def test_batches_and_single_precision():
    y = np.random.default_rng(0).normal(size=(3, N)).astype(np.float32)
    with jax.enable_x64(False):
        fits = jax.jit(jax.vmap(js.isotonic_regression))(y)
    assert fits.dtype == np.float32
    assert_allclose(fits, [optimize.isotonic_regression(row).x for row in y], atol=1e-6)


def test_the_derivative_averages_within_a_level_set():
    jacobian = jax.jit(jax.jacrev(js.isotonic_regression))(
        jnp.array([1.0, 4, 2]), jnp.array([1, 1, 3])
    )
    assert_allclose(jacobian, [[1, 0, 0], [0, 0.25, 0.75], [0, 0.25, 0.75]])


@pytest.mark.parametrize(("value", "weight"), [(np.nan, 1), (np.inf, 1), (1, -1), (1, np.nan)])
def test_a_bad_entry_spoils_the_whole_fit(value, weight):
    y, weights = np.r_[value, np.arange(N - 1.0)], np.r_[weight, np.ones(N - 1)]
    assert np.isnan(js.isotonic_regression(y, weights)).all()


def test_shapes():
    assert js.isotonic_regression([]).shape == (0,)
    assert js.isotonic_regression([True]).tolist() == [1.0]
    with pytest.raises(ValueError, match="vmap"):
        js.isotonic_regression(np.ones((2, 2)))
    with pytest.raises(ValueError, match="one length"):
        js.isotonic_regression([1, 2], [1])


def test_ties_are_pooled_before_they_are_compared():
    # The tie (0, 1, 1) has the mean 2/3, so it does not violate 0.5, though its first entry does.
    y, may_start = np.array([0.5, 0, 1, 1]), np.array([True, True, False, False])
    fit, block = jax.jit(pool_violators)(y, np.ones(4), may_start)
    assert_allclose(fit, [0.5, 2 / 3, 2 / 3, 2 / 3])
    assert_array_equal(block, [0, 1, 1, 1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_form_for_accelerators_finds_the_same_level_sets(dtype):
    rng = np.random.default_rng(0)
    events = rng.random((40, 500)) < np.linspace(-0.2, 1.2, 500) * rng.random((40, 1))
    weights, may_start = rng.integers(1, 4, events.shape), rng.random(events.shape) < 0.7
    lanes = events.astype(dtype), weights.astype(dtype), may_start
    fits, blocks = jax.jit(jax.vmap(_split))(*lanes)
    with using(np):
        expected = [pool_violators(*lane) for lane in zip(*lanes, strict=True)]
    assert_allclose(fits, [fit for fit, _ in expected], atol=1e-6)
    assert_array_equal(blocks, [block for _, block in expected])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sorting_finds_ties_that_rounding_split(dtype):
    x = np.array([0.3, -5, 0.1 + 0.2, 2, -1e-3], dtype)
    ordered, order, is_new = jax.jit(sort_with_ties)(x)
    assert_allclose(ordered, np.sort(x), atol=1e-12)
    assert_allclose(x[np.asarray(order)], np.sort(x))
    assert is_new.tolist() == [True, True, True, False, True]
