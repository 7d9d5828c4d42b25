"""Regression with a step baseline, against a general optimiser and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._compile.direct import routed
from jaxsurv._engine.solution import Pin
from tests.nonparametric import reference
from tests.nonparametric.reference import SIZE, refit, regression, simulate

COX = regression("cox")
CASES = [("cox", False), ("cox", True), ("cauchy", False), ("odds", True)]


def changed(data, **fields):
    parts = {name: getattr(data, name) for name in ("left", "right", "entry", "weights")}
    return js.Data(**(parts | {"covariates": data.covariates} | fields))


@pytest.mark.parametrize(("link", "truncated"), CASES)
def test_reaches_the_maximum_of_a_general_optimiser(link, truncated):
    data = simulate(3, 40, link, exact=0.5, truncated=truncated, groups=2)
    data = changed(data, weights=np.random.default_rng(0).uniform(0.5, 2, 40))
    solution = regression(link).fit(data)
    loglik, coef = reference.maximise(data, link, ["x", "z"], stratified=True)
    assert solution.converged
    assert loglik - 1e-8 < solution.loglik < loglik + 1e-4
    assert_allclose(solution.params["coef"], coef, atol=1e-3)
    assert_allclose(reference.loglik_of_curves(solution, data), solution.loglik, atol=1e-8)


@pytest.mark.parametrize(("link", "truncated"), CASES)
@pytest.mark.parametrize("kind", [{"visits": 1}, {"exact": 1.0}, {"visits": 8, "digits": 1}])
def test_converges_in_few_steps(link, truncated, kind):
    for seed in range(10):
        data = simulate(seed, SIZE, link, truncated=truncated, groups=2, **kind)
        solution = regression(link).fit(data)
        # The odds model's effects fade after a late entry, so they need not be identified.
        assert solution.converged or (link, solution.status) == ("odds", js.Status.DIVERGES)
        if solution.status == js.Status.CONVERGED:
            assert solution.steps < (15 if link == "cox" else 40)


@pytest.mark.parametrize(("link", "truncated"), CASES)
def test_a_group_without_events_runs_away(link, truncated):
    data = simulate(1, SIZE, link, exact=0.5, truncated=truncated, groups=2)
    spared = (data.covariates["z"] == 1) & np.isfinite(data.right)
    left, right = np.where(spared, data.right, data.left), np.where(spared, np.inf, data.right)
    solution = regression(link).fit(changed(data, left=left, right=right))
    assert solution.status == js.Status.DIVERGES
    assert solution.runaway["coef"].tolist() == [False, True]


def test_counts_order_and_units_change_nothing():
    data = simulate(0, 50, exact=0.3, groups=2)
    counts = np.arange(50) % 3 + 1
    weighted = COX.fit(changed(data, weights=counts))
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(50), counts))
    copies = jax.tree.map(lambda x: x[rows], data)
    covariates = copies.covariates | {"z": 1.7e9 + copies.covariates["z"]}
    copies = changed(copies, left=1e-6 * copies.left, right=1e-6 * copies.right)
    written = COX.fit(changed(copies, covariates=covariates))
    assert_allclose(written.loglik, weighted.loglik, atol=1e-6)
    assert_allclose(written.params["coef"], weighted.params["coef"], atol=1e-6)
    for method in ("information", "sandwich"):
        errors = [js.standard_errors(s, method)["coef"] for s in (written, weighted)]
        assert_allclose(*errors, rtol=1e-5)


def test_a_covariate_that_the_strata_explain_has_no_standard_error():
    data = simulate(0, SIZE, groups=2)
    solution = COX.fit(changed(data, covariates=data.covariates | {"z": data.covariates["group"]}))
    assert np.isinf(js.standard_errors(solution)["coef"]).tolist() == [False, True]


@pytest.mark.parametrize("truncated", [False, True])
def test_information_and_scores_are_the_derivatives_of_refits(truncated):
    data = simulate(2, SIZE, exact=0.5, truncated=truncated, groups=2)
    solution = COX.fit(data)
    problem, point = solution._problem, np.asarray(solution._point)
    information = np.asarray(problem.information(solution))
    for move in 1e-3 * np.array([[1, 0], [0, 1], [1, 1]]):
        pins = (Pin(np.ones(2, bool), point + sign * move) for sign in (1, -1))
        fall = sum(solution.loglik - refit(solution, data.weights, pin).loglik for pin in pins)
        assert_allclose(fall, move @ information @ move, rtol=1e-3)

    # More weight on some rows moves the estimate by the inverse information times their scores.
    free, extra = Pin(np.zeros(2, bool), point), 1e-4 * (np.arange(SIZE) % 2)
    scores = np.asarray(routed(lambda s: s._problem.scores(s))(solution))
    moved = refit(solution, data.weights + extra, free)._point - point
    assert_allclose(moved, np.linalg.solve(information, extra @ scores), rtol=2e-3)

    # Rows left out may open new restarts; a refit must still end where a fresh fit does.
    for seed in range(8):
        kept = 1.0 * (np.random.default_rng(seed).random(SIZE) < 0.4)
        warm, cold = refit(solution, kept, free), COX.fit(changed(data, weights=kept))
        assert warm.converged
        assert_allclose(warm.loglik, cold.loglik, atol=1e-8)
        assert_allclose(warm.params["coef"], cold.params["coef"], atol=1e-6)


def test_the_bootstrap_agrees_with_the_information():
    solution = COX.fit(simulate(0, SIZE, exact=1.0, groups=2))
    se = js.standard_errors(solution, js.Bootstrap(200), key=jax.random.key(0))
    assert_allclose(se["coef"], js.standard_errors(solution)["coef"], rtol=0.25)


def test_a_batch_matches_separate_fits():
    # Interval rows take the dense matrix, exact ones the sparse, and the last set is hopeless.
    sets = [simulate(0, SIZE, groups=2, exact=exact) for exact in (0, 0.7, 0)]
    sets[2] = changed(sets[2], right=np.full(SIZE, np.inf))
    model = js.Model("cox", "step", [js.Linear("x", "z"), js.Strata("group", 2)])
    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(model.fit))(jax.tree.map(lambda *x: np.stack(x), *sets))
    assert batch.loglik.dtype == np.float32
    assert batch.status.tolist() == [0, 0, js.Status.NO_EVENTS]
    for data, coef in zip(sets[:2], np.asarray(batch.params["coef"]), strict=False):
        assert_allclose(coef, COX.fit(data).params["coef"], atol=1e-3)


def test_lowers_for_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = js.Model("probit", "step", [js.Linear("x")])
    data = simulate(0, 300, truncated=True)

    @jax.jit
    def coefficients(left, right, entry, x):
        return model.fit(js.Data(left, right, entry, covariates={"x": x})).params["coef"]

    arguments = data.left, data.right, data.entry, data.covariates["x"]
    exported = jax.export.export(coefficients, platforms=["cuda"])(*arguments)
    assert "callback" not in exported.mlir_module()


def test_cannot_be_differentiated():
    data = simulate(0, SIZE, groups=2)
    with pytest.raises(TypeError, match="step baseline cannot be differentiated"):
        jax.grad(lambda w: COX.fit(changed(data, weights=w)).loglik)(jnp.ones(SIZE))
