"""Every combination in the manual's table, against `jax.hessian` and across the two routes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._compile.direct import directly, to_jax, to_numpy
from jaxsurv._likelihood.preparation import prepared
from tests.units import Clayton, IllnessAndDeath

ROWS = 160
# Each pair of features that may meet does so in one of these. Integrals nest, and so are costly.
COMBINATIONS = [
    "frailty changing varying cure",
    "frailty causes changing",
    "frailty origin cure",
    "causes origin varying",
    "unit frailty",
    "unit changing varying cure",
    "curves frailty",
    "curves changing varying cure",
]
REFUSED = {("causes", "cure"), ("origin", "changing")}


def table(features):
    random = np.random.default_rng(1)
    pair, x = np.arange(ROWS) // 2, random.normal(size=ROWS)
    shared = random.gamma(2, 1 / 2, ROWS // 8)[pair // 4]
    together = random.gamma(1, 1, ROWS // 2)[pair] if "unit" in features else 1
    time = random.exponential(size=ROWS) / (shared * together * np.exp(0.4 * x))
    if "cure" in features:
        time[random.random(ROWS) < 0.3] = np.inf
    visits = np.cumsum(random.uniform(0.1, 0.7, (ROWS, 12)), axis=1)
    left = np.max(np.where(visits < time[:, None], visits, 0), axis=1)
    right = np.min(np.where(visits < time[:, None], np.inf, visits), axis=1)
    return random, left, right, {"x": x, "litter": pair // 4 * 1.0, "id": pair * 1.0}


def case(features):
    random, left, right, covariates = table(features)
    terms, options, response = [js.Linear("x")], {}, None
    if "frailty" in features:
        terms.append(js.Frailty("litter"))
    if "varying" in features:
        covariates["v"] = random.integers(0, 2, ROWS) * 1.0
        terms.append(js.Varying("v", knots=[0.7], degree=0))
    if "changing" in features:
        options["changes"] = random.uniform(0.1, 2, (ROWS, 1))
        covariates["x"] = np.column_stack([covariates["x"], covariates["x"] + random.random(ROWS)])
    if "causes" in features:
        terms.append(js.Causes("one", "two"))
        options["cause"] = random.integers(1, 3, ROWS) * np.isfinite(right)
    if "origin" in features:
        options["origin"] = np.full(ROWS, -0.2), np.zeros(ROWS)
    family = js.Cure("cox") if "cure" in features else "cox"
    seen = {"left": left, "right": right}
    if "unit" in features:
        response = Clayton()
    if "curves" in features:
        response, ill = IllnessAndDeath(), np.isfinite(right)
        death = np.where(ill, right, left) + random.exponential(0.6, ROWS)
        seen |= {"entry": 0 * left, "time": death, "dead": (random.random(ROWS) < 0.6) * 1.0}
        family = {"ill": family, "dead": "cox", "dead_after": "cox"}
    model = js.Model(family, js.PiecewiseLinear(1), terms, response=response)
    if response is None:
        return model, js.Data(left, right, covariates=covariates, **options)
    return model, js.Data.from_columns(covariates | seen, **options)


def test_every_pair_that_has_a_meaning_is_tried():
    built_in = "frailty", "causes", "origin", "changing", "varying", "cure"
    wanted = set(itertools.combinations(built_in, 2)) - REFUSED
    wanted |= set(itertools.product(["unit", "curves"], ["frailty", "changing", "varying", "cure"]))
    assert all(any({*pair} <= {*x.split()} for x in COMBINATIONS) for pair in wanted)


@pytest.mark.parametrize("features", COMBINATIONS)
def test_the_assembled_derivatives_are_those_of_jax(features):
    model, data = case(features.split())
    with directly():
        model, data = to_numpy((model, data))
        likelihood = prepared(model, model._standardize(data)).problem().likelihood
        random = np.random.default_rng(0)
        point = np.asarray(likelihood.chart.origin) * random.uniform(0.9, 1.1)
        point = point + random.uniform(0, 0.05, point.size)
        weights = np.asarray(likelihood.sample.weights)
        assembled = likelihood.derivatives(point, weights)
        moves = random.normal(size=(2, point.size))
        slopes = likelihood.scores_along(point, moves)
        assert_allclose(slopes, likelihood.scores(point) @ moves.T, atol=1e-9)
        assert_allclose(-weights @ slopes / weights.sum(), moves @ assembled.gradient, atol=1e-9)

    def loss(point, likelihood):
        return -jnp.sum(weights * likelihood.loglik(likelihood.chart(point))) / weights.sum()

    def expansion(point, likelihood):
        return *jax.value_and_grad(loss)(point, likelihood), jax.hessian(loss)(point, likelihood)

    traced = to_jax(likelihood)
    expected = jax.jit(lambda point: expansion(point, traced))(point)
    for found, wanted in zip(assembled, expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("features", COMBINATIONS)
def test_the_routes_agree(features):
    model, data = case(features.split())

    def results(data):
        solution = model.fit(data)
        errors = js.standard_errors(solution)
        keys = [key for key in solution.params if key.endswith("coef")]
        estimates, errors = (
            jnp.concatenate([x[k] for k in keys]) for x in (solution.params, errors)
        )
        return solution.converged, solution.loglik, estimates, errors

    converged, loglik, estimates, errors = results(data)
    traced = jax.jit(results)(data)
    assert converged and traced[0]
    assert_allclose(traced[1], loglik, atol=0.01)
    assert_allclose((traced[2] - estimates) / errors, 0, atol=0.02)
    assert_allclose(traced[3], errors, rtol=0.01)


def test_a_pair_without_meaning_is_refused_with_its_reason():
    with pytest.raises(ValueError, match="whoever is cured of one cause"):
        case(["causes", "cure"])
    with pytest.raises(js.DataError, match="would be uncertain too"):
        case(["origin", "changing"])
