"""The direct and the traced route are one method, and the direct one compiles next to nothing."""

import tracemalloc

import jax
import numpy as np
import pytest
from pytest import approx

import jaxsurv as js
from tests import cases
from tests.models.samples import changed, mixed

FAMILIES = ["additive", js.Additive("rows"), "cox", "probit", cases.Mixture()]
BASELINES = [js.Spline(5), js.PiecewiseLinear(3), cases.Straight()]
TERMS = [
    [js.Linear("x"), js.Strata("g", 2)],
    [js.Linear("g"), js.Smooth("w")],
    [js.Index("x", "w", df=5)],
    [js.Linear("x"), cases.Shaped(jax.numpy.tanh)],
]


def models():
    """Each family once, with baselines and terms dealt at random so that each of them occurs."""
    rng = np.random.default_rng(0)
    deals = (rng.permutation(len(FAMILIES)) % len(x) for x in (BASELINES, TERMS))
    return [js.Model(f, BASELINES[b], TERMS[t]) for f, b, t in zip(FAMILIES, *deals, strict=True)]


def results(model, data):
    solution = model.fit(data)
    new = {name: x[:3] for name, x in data.covariates.items()}
    curves = solution.fitted.log_survival(solution.params, np.array([0.6, 1.2]), new)
    errors = js.standard_errors(solution, "sandwich")
    return solution.status, solution.loglik, solution.params["coef"], errors["coef"], curves


@pytest.mark.parametrize("model", models(), ids=lambda model: model.family._description.name)
def test_the_routes_agree(model):
    traced = jax.jit(lambda data: results(model, data))
    for seed in range(4):
        data = mixed(seed, effect=lambda covariates: 0.5 * np.sin(covariates["w"]))
        data = changed(data, weights=np.random.default_rng(seed).integers(0, 3, 300) * 1.0)
        for direct, compiled in zip(results(model, data), traced(data), strict=True):
            np.testing.assert_allclose(direct, compiled, rtol=1e-4, atol=1e-6)


def test_an_edited_formula_or_table_compiles_nothing(caplog):
    table, response = cases.cohort(n=500), "CurrentStatus(seen, event) ~ "
    first = js.fit(response + "x", table)
    first.survival(5, table[:1]), first.constant_effect_test()
    with jax.log_compiles():
        for terms, rows in [("x * arm", 500), ("s(w) + strata(site)", 321), ("index(u, v)", 450)]:
            fit = js.fit(response + terms, table[:rows], se="sandwich")
            fit.quantile(0.3, table[:3]), fit.constant_effect_test(), fit.summary()
    assert not caplog.records


def test_many_strata_take_little_memory_and_equal_separate_fits():
    table = cases.cohort(n=20_000).assign(group=np.arange(20_000) % 100)
    pieces = js.PiecewiseLinear(knots=[3.0, 8.0])
    tracemalloc.start()
    fit = js.fit("Surv(time, died) ~ strata(group)", table, "additive", pieces)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    # A piece's hazard is its events over its time at risk.
    own = table[table["group"] == 37]
    events = np.sum(own["died"] & own["time"].between(3, 8))
    exposure = np.sum(np.clip(own["time"], 3, 8) - 3)
    assert fit.hazard(5, {"group": [37]})["estimate"].item() == approx(events / exposure)
