"""Curves, indices and users' own terms with a step baseline."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.nonparametric import reference
from tests.nonparametric.reference import SIZE, simulate


class Harmful(js.Term):
    """`a**2 x + b z`, with `b` at least zero: not linear, and with a bound."""

    name = "harm"

    def start(self):
        return {"a": jnp.array(0.5), "b": js.Positive(1.0)}

    def __call__(self, params, covariates):
        return params["a"] ** 2 * covariates["x"] + params["b"] * covariates["z"]


def test_a_users_term_keeps_its_bound():
    model = js.Model("probit", js.Step(jumps=SIZE), [Harmful()])
    # z is protective in these data, so b stops at zero; with z reversed it is free.
    data = simulate(0, 60, "probit")
    reversed_z = js.Data(
        data.left, data.right, None, data.weights, data.covariates | {"z": -data.covariates["z"]}
    )
    for rows, names in ((data, ["x"]), (reversed_z, ["x", "z"])):
        solution = model.fit(rows)
        loglik, coef = reference.maximise(rows, "probit", names)
        assert solution.status == js.Status.CONVERGED
        assert_allclose(solution.loglik, loglik, atol=1e-5)
        a, b = (float(solution.params["harm"][name]) for name in "ab")
        assert_allclose([a**2, b], np.append(coef, 0)[:2], atol=1e-3)


def test_a_self_tuned_curve_and_an_index():
    n = 1500
    generator = np.random.default_rng(0)
    x, w, u, v = generator.uniform(-2, 2, (4, n))
    eta = 0.5 * x + np.sin(1.5 * w) + (0.6 * u - 0.8 * v) ** 2 / 2
    time = generator.exponential(size=n) * np.exp(-eta)
    first = generator.uniform(0, 0.5, n)
    visits = np.c_[np.zeros(n), first, first + generator.uniform(0.1, 1, n), np.full(n, np.inf)]
    passed = (visits < time[:, None]).sum(axis=1)
    left, right = visits[np.arange(n), passed - 1], visits[np.arange(n), passed]
    data = js.Data(left, right, None, np.ones(n), {"x": x, "w": w, "u": u, "v": v})
    terms = [js.Linear("x"), js.Smooth("w"), js.Index("u", "v", df=5)]
    solution = js.Model("cox", js.Step(jumps=100), terms).fit(data)
    params, fitted = solution.params, solution.fitted

    assert solution.status == js.Status.CONVERGED
    se = js.standard_errors(solution)
    assert abs(params["coef"][0] - 0.5) < 3 * se["coef"][0] < 0.15
    error = np.abs(params["index"]["direction"] - np.array([0.6, -0.8]))
    assert np.all(error < 3 * se["index"]["direction"])
    assert np.std(fitted.effect(params, "w", w) - np.sin(1.5 * w)) < 0.15
    assert 3 < fitted.edf["w"] < 8
    free = len(fitted.support().left) - 1
    assert_allclose(fitted.dof, free + 1 + fitted.edf["w"] + 1 + 4)
    assert_allclose(reference.loglik_of_curves(solution, data), solution.loglik, atol=1e-6)
