"""What the library assumes of BLAS, of a GPU's products and of XLA's threads."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import jaxsurv as js
from jaxsurv._compile.direct import directly
from jaxsurv._numerics import block_matrices

pytestmark = pytest.mark.jax_defaults

MICE, FORMULA = js.datasets.load("mice"), "CurrentStatus(time, event) ~ germ_free"


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        yield


def test_a_fit_has_one_blas_thread_and_restores_the_rest(two_threads):
    seen = []

    class Watching(js.Link):
        def log_survival(self, z):
            seen.append(blas_threads())
            return -jnp.exp(z)

    js.fit(FORMULA, MICE, Watching())
    assert seen and all(each == {1} for each in seen)
    assert blas_threads() == {2}
    with pytest.raises(js.DataError):
        js.fit(f"{FORMULA} + absent", MICE)
    assert blas_threads() == {2}


def test_overlapping_fits_restore_the_threads(two_threads):
    entered, left = threading.Event(), threading.Event()

    def later():
        with directly():
            entered.set()
            left.wait()

    with ThreadPoolExecutor(1) as pool:
        with directly():
            pool.submit(later)
            entered.wait()
            assert blas_threads() == {1}
        left.set()
    assert blas_threads() == {2}


def precisions(function, *args):
    """Of every matrix product, as a GPU would be told."""
    module = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    return {"HIGHEST, HIGHEST" in line for line in products}


def test_every_product_of_a_traced_fit_has_the_highest_precision():
    model = js.Model("cox", js.Spline(4), [js.Linear("x"), js.Smooth("w", df=4)])

    def everything(x):
        rows = {"x": x, "w": x**2}
        solution = model.fit(js.Data.current_status(x + 1, x > 0.5, covariates=rows))
        fitted, params = solution.fitted, solution.params
        return (
            js.standard_errors(solution, "sandwich"),
            js.standard_errors(solution, "profile"),
            js.delta_method(solution, lambda p: p["coef"] @ p["coef"]),
            js.efficient_scores(solution, "coef"),
            fitted.log_survival(params, x, rows),
            fitted.effect(params, "w", x),
            fitted.predictor(params, rows),
        )

    assert precisions(lambda x: x @ x, jnp.ones(20)) == {False}
    assert precisions(everything, jnp.ones(20)) == {True}


def test_so_has_every_product_of_an_own_likelihood_and_of_its_derivative():
    def slope(x):
        solution = js.maximize(lambda b, x: -((1 - x @ b) ** 2), jnp.zeros(2), x)
        return solution.params[0] + js.standard_errors(solution)[0]

    assert precisions(jax.grad(slope), jnp.ones((20, 2))) == {True}


def test_a_gpu_gets_tridiagonal_systems_of_one_column():
    generator = np.random.default_rng(0)
    below = np.append(0, -generator.uniform(size=8))
    diagonal, columns = np.full(9, 3.0), generator.normal(size=(9, 4))
    matrix = np.diag(diagonal) + np.diag(below[1:], 1) + np.diag(below[1:], -1)
    solved = block_matrices._each_column(
        *map(jnp.array, (below, diagonal, np.roll(below, -1), columns))
    )
    assert_allclose(solved, np.linalg.solve(matrix, columns), atol=1e-6)

    lanes = (jnp.stack([x] * 5) for x in (diagonal, below, columns))
    traced = jax.jit(jax.vmap(block_matrices._tridiagonal_solve)).trace(*lanes)
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert re.findall(r"gtsv.*-> \(?tensor<([\dx]+)xf32>", module) == ["5x4x9x1"]


def in_numpy(function, x):
    return jax.pure_callback(
        lambda x: function(np.asarray(x)),
        jax.ShapeDtypeStruct(x.shape, x.dtype),
        x,
        vmap_method="broadcast_all",
    )


def test_a_callback_in_a_study_gets_the_precision_of_the_study():
    def replicate(key):
        x = js.simulate.uniform(key, (100, 100))
        x = jnp.linalg.solve(x @ x.T + jnp.eye(100), x)[0]  # enough work for XLA's own threads
        return {"estimate": in_numpy(np.cbrt, x)[0], "given": x[0]}

    results = js.monte_carlo(replicate, 40).results
    assert_allclose(results.estimate, np.cbrt(results.given), rtol=1e-14)
    assert not jax.config.jax_enable_x64


def test_a_callback_in_a_link_gets_float64():
    @jax.custom_jvp
    def exp(z):
        return in_numpy(np.exp, z)

    exp.defjvp(lambda z, move: (exp(*z), exp(*z) * move[0]))

    class Cox(js.Link):
        def log_survival(self, z):
            return -exp(z)

    own, built_in = (js.fit(FORMULA, MICE, model, js.Spline(4)) for model in (Cox(), "cox"))
    assert_allclose([own.coef, own.se], [built_in.coef, built_in.se], rtol=1e-6)
    assert not jax.config.jax_enable_x64
