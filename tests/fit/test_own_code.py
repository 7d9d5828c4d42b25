"""What is learnt from a user's own code: late entry, a later change, and which fits compare."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxsurv as js

pytestmark = pytest.mark.jax_defaults

SETTINGS = {"k": 0.1, "sensitivity": 1.0}
FIVE, SUBJECT = js.Spline(df=5), {"x": [1]}


class Late(js.Response):
    columns = ("entry", "t", "e")

    def times(self, row):
        return [row["entry"], row["t"]]

    def loglik(self, row, curve):
        return curve.log_survival[1] - curve.log_survival[0] + row["e"] * curve.log_hazard[1]


class Status(js.Response):
    columns = ("c", "e")

    def times(self, row):
        return [row["c"]]

    def loglik(self, row, curve):
        found = SETTINGS["sensitivity"] * -jnp.expm1(curve.log_survival[0])
        return jnp.log(jnp.where(row["e"], found, 1 - found))


class Exact(Status):
    def loglik(self, row, curve):
        return curve.log_survival[0] + row["e"] * curve.log_hazard[0]


class Rate(js.Family):
    k: float | None = None

    def log_survival(self, time, baseline, eta):
        k = self.k or SETTINGS["k"]
        return -jnp.log1p(k * jnp.exp(baseline + eta)) / k


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(2)
    x, seen = rng.integers(2, size=300), rng.uniform(3, 20, 300)
    time = 10 * rng.weibull(1.5, 300) * np.exp(-0.4 * x)
    columns = {"x": x, "c": seen, "t": np.minimum(time, seen), "e": time <= seen}
    table = pd.DataFrame(columns).assign(entry=rng.uniform(0, 3, 300))
    return table.query("entry < t")


@pytest.mark.parametrize("model", ["cox", "additive"])
def test_late_entry_in_an_own_response_is_treated_as_the_built_in_one(table, model):
    old = table.assign(entry=table["entry"] + 50, t=table["t"] + 50)
    own = js.fit("~ x", old, model, response=Late())
    usual = js.fit("Surv(t, e, entry=entry) ~ x", old, model)
    assert own.se["x"] == approx(usual.se["x"], rel=0.05)
    assert own.coef["x"] == approx(usual.coef["x"], abs=0.1 * usual.se["x"])
    medians = [fit.quantile(0.5, SUBJECT)["estimate"].item() for fit in (own, usual)]
    assert medians[0] == approx(medians[1], abs=0.2)
    assert "Nobody is observed before 50" in str(own.summary().notes)


def test_a_model_finds_the_entry_too(table):
    model = js.Model("additive", FIVE, js.Linear("x"), response=Late())
    wanted = js.fit("~ x", table, "additive", FIVE, response=Late()).loglik
    assert model.fit(table.astype(float)).loglik == approx(wanted)


def test_a_fit_refuses_a_family_that_has_changed(table, monkeypatch, tmp_path):
    fit = js.fit("CurrentStatus(c, e) ~ x", table, Rate(), FIVE)
    fit.save(tmp_path / "fit")
    copies = [fit, js.load(tmp_path / "fit", family=Rate()), pickle.loads(pickle.dumps(fit))]
    before = fit.survival(10, SUBJECT)
    with monkeypatch.context() as patch:
        patch.setitem(SETTINGS, "k", 5.0)
        calls = [lambda each=each: each.survival(10, SUBJECT) for each in copies]
        for call in (*calls, fit.likelihood_ratio_test, fit.residuals, lambda: fit.save(tmp_path)):
            with pytest.raises(ValueError, match="no longer gives the curves"):
                call()
        assert "Family Rate" in str(fit)
    assert fit.survival(10, SUBJECT).equals(before)


def test_a_changed_response_stops_tests_but_not_predictions(table, monkeypatch):
    fit = js.fit("~ x", table, "weibull", response=Status())
    before = fit.survival(10, SUBJECT)
    monkeypatch.setitem(SETTINGS, "sensitivity", 0.9)
    assert fit.survival(10, SUBJECT).equals(before)
    with pytest.raises(ValueError, match="response no longer gives the likelihood"):
        fit.likelihood_ratio_test()


def test_only_instances_with_the_same_fields_are_nested(table):
    large = js.fit("CurrentStatus(c, e) ~ x", table, Rate(0.1), FIVE)
    same, other = (js.fit("CurrentStatus(c, e) ~ 1", table, Rate(k), FIVE) for k in (0.1, 5.0))
    found = large.likelihood_ratio_test(same)["statistic"].item()
    assert found == approx(2 * (large.loglik - same.loglik))
    with pytest.raises(ValueError, match="Rate differ"):
        large.likelihood_ratio_test(other)


@pytest.mark.filterwarnings("ignore:The data reject")
def test_a_density_is_not_ranked_against_a_probability(table):
    status, exact = (js.fit("~ x", table, "weibull", response=r) for r in (Status(), Exact()))
    usual = js.fit("Surv(c, e) ~ x", table, "weibull")
    assert js.compare(exact, usual)["delta_aic"].max() == approx(0, abs=1e-5)
    for density in (exact, usual):
        with pytest.raises(ValueError, match="reads the hazard"):
            js.compare(status, density)


@pytest.mark.parametrize("parent", [Rate, Status, js.OddsRate])
def test_an_attribute_that_is_not_a_field_is_explained(parent):
    class Mine(parent):
        def __init__(self, size):
            self.size = size

    with pytest.raises(dataclasses.FrozenInstanceError, match="`size: float`"):
        Mine(1.0)
