import jax
import numpy as np
import pytest
from scipy import integrate, interpolate

import jaxsurv as js
from jaxsurv._numerics import splines
from jaxsurv._numerics.arrays import using
from jaxsurv._numerics.linalg import inverse_root, invert_lower
from jaxsurv._numerics.quantiles import distinct_quantiles, sort

KNOTS = np.array([-1.0, 0.2, 0.5, 2.0, 3.0])
X = np.linspace(-2, 4, 61)


def scipy_spline(coefficients, degree=3):
    return interpolate.BSpline(np.pad(KNOTS, degree, "edge"), coefficients, degree)


def with_linear_tails(spline, x):
    inside = np.clip(x, KNOTS[0], KNOTS[-1])
    return (spline(inside).T + spline(inside, 1).T * (x - inside)).T


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_basis_is_scipys_with_linear_tails(degree):
    expected = with_linear_tails(scipy_spline(np.eye(4 + degree), degree), X)
    basis = jax.jit(lambda x, k: js.bspline_basis(x, k, degree=degree))(X, KNOTS)
    np.testing.assert_allclose(basis, expected, atol=1e-13)


@pytest.mark.parametrize("module", [np, jax.numpy])
def test_derivatives_are_scipys_on_both_routes(module):
    coefficients, x = np.random.default_rng(0).normal(size=7), X + 0.01
    spline, inside = scipy_spline(coefficients), (x > -1) & (x < 3)

    def run():
        knots = module.array(KNOTS)
        return [coefficients @ splines.derivative_basis(x, knots, 3, k) for k in range(3)]

    with using(module):
        value, slope, bend = run() if module is np else jax.jit(run)()
    np.testing.assert_allclose(value, with_linear_tails(spline, x), atol=1e-12)
    np.testing.assert_allclose(slope, spline(np.clip(x, -1, 3), 1), atol=1e-11)
    np.testing.assert_allclose(bend, inside * spline(x, 2), atol=1e-11)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_single_piece_is_the_same_when_traced(degree):
    knots = np.array([-1.0, 3.0])
    traced = jax.jit(lambda x, k: js.bspline_basis(x, k, degree=degree))(X, knots)
    with using(np):
        np.testing.assert_allclose(traced, js.bspline_basis(X, knots, degree=degree), atol=1e-14)


@pytest.mark.parametrize("sets", [2, 5])
def test_slope_sums_are_scipys(sets):
    weights, x = np.random.default_rng(2).normal(size=(sets, len(X))), X + 0.01
    slopes = np.array([scipy_spline(unit)(np.clip(x, -1, 3), 1) for unit in np.eye(7)])
    found = jax.jit(splines.slope_sums, static_argnums=2)(x, np.array(KNOTS), 3, weights)
    np.testing.assert_allclose(found, weights @ slopes.T, atol=1e-10)


def test_roughness_is_a_sum_of_squares():
    theta = np.random.default_rng(1).normal(size=6)
    spline = scipy_spline(np.asarray(jax.jit(splines.roughness_basis)(KNOTS)) @ theta)
    roughness = integrate.quad(lambda x: spline(x, 2) ** 2, -1, 3, points=KNOTS[1:-1])[0]
    assert roughness == pytest.approx(np.sum(theta[1:] ** 2))


def test_quantiles_ignore_ties_and_missing_values():
    quantiles = jax.jit(distinct_quantiles, static_argnums=1)
    x = np.array([5.0, -2, 5, 5, np.nan, 1, np.inf, 5, 9, -2])
    np.testing.assert_allclose(quantiles(x, 4), np.quantile([-2, 1, 5, 9], np.linspace(0, 1, 5)))
    assert np.all(np.diff(quantiles(np.full(10, 3.0), 4)) > 0)


def test_sort_orders_negative_numbers():
    x = np.random.default_rng(2).normal(size=50)
    np.testing.assert_array_equal(jax.jit(sort)(x), np.sort(x))


def test_inverse_skips_a_redundant_coordinate():
    columns = np.random.default_rng(3).normal(size=(30, 4)) * [1e-4, 1, 1e5, 1]
    columns[:, 3] = 2 * columns[:, 1]
    matrix = columns.T @ columns
    root, flat = jax.jit(inverse_root)(matrix)
    np.testing.assert_allclose((root.T @ root)[:3, :3], np.linalg.inv(matrix[:3, :3]), rtol=1e-8)
    np.testing.assert_allclose(flat[3] / flat[3, 3], [0, -2, 0, 1])
    assert not root[:, 3].any() and not flat[:3].any()


def test_triangular_inverse_in_groups_of_columns():
    factor = np.tril(np.random.default_rng(4).normal(size=(45, 45))) + 9 * np.eye(45)
    np.testing.assert_allclose(jax.jit(invert_lower)(factor) @ factor, np.eye(45), atol=1e-12)
