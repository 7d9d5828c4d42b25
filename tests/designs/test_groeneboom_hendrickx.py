"""The simulator against the paper's formula, and a small run of the reproduction."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv.designs import groeneboom_hendrickx as design
from tests.linear import plain


def test_the_simulator():
    data = jax.device_get(jax.jit(lambda key: design.simulate(key, 50_000))(jax.random.key(0)))
    x = data.covariates["x"]
    assert min(stats.kstest(values / 2, "uniform").pvalue for values in (x, data.time)) > 0.001
    chance = stats.beta.cdf(data.time - 0.5 * x, 2, 2, 0.375, 0.25)
    for direction in 1, x, chance - 0.5:
        variance = np.sum(direction**2 * chance * (1 - chance))
        assert abs(np.sum(direction * (data.event - chance))) < 3.5 * np.sqrt(variance)


def test_all_four_estimators_beside_the_papers_table(uncompiled):
    uncompiled(design, 500)
    found = js.designs.reproduce("groeneboom-hendrickx", 20)
    slope, intercept = (part.table for part in found.tables)
    assert slope["method"].tolist() == ["simple", "efficient", "plugin", "mle"]
    assert_allclose(slope["n_variance_published"], [0.221, 0.230, 0.192, 0.228], atol=5e-4)
    for table in slope, intercept:
        assert (table["failed"] == 0).all() and table["mean"].nunique() == 4
        assert (table["coverage"][:3] >= 0.8).all() and np.isnan(table["coverage"][3])
        sd = np.sqrt(table["n_variance_published"] / 500)
        assert (abs(table["mean"] - table["mean_published"]) < 3.5 * sd / 20**0.5).all()
        ratio = table["n_variance"] / table["n_variance_published"]
        assert ratio.between(*stats.chi2.ppf([0.0005, 0.9995], 19) / 19).all()
    (law,) = found.curves
    assert_allclose(law.table["mean"], law.table["truth"], atol=0.1)


def test_each_column_of_a_replicate_is_the_estimator_that_it_names(uncompiled):
    uncompiled(design, 500)
    key = jax.random.key(0)
    data, found = design.simulate(key, 500), design._replicate(key, 500)["estimate"]
    rows = np.asarray(data.time), np.asarray(data.event), np.asarray(data.covariates["x"])[None]
    slopes = {name: np.array([found[f"{name} slope"]]) for name in design.METHODS}
    for name in "simple", "efficient", "plugin":
        fitted = js.Model(js.LinearRegression(name), terms=[js.Linear("x")]).fit(data).fitted
        score, width = getattr(plain, f"{name}_score"), float(fitted.bandwidth)
        values = [score(slopes[name] + move, *rows, width) for move in (-1e-4, 0, 1e-4)]
        assert min(values) < 0 < max(values)
    assert max(slopes, key=lambda name: plain.loglik(slopes[name], *rows)) == "mle"
