"""Empty cells in the columns of a user's own response."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxsurv as js

rng = np.random.default_rng(0)
x = rng.integers(0, 2, 200)
visit = np.floor(3 * rng.weibull(1.5, 200) * np.exp(0.4 * x))
TABLE = pd.DataFrame(
    {"left": np.minimum(visit, 4), "right": np.where(visit < 4, visit + 1, np.nan), "x": x}
)


class Between(js.Response):
    columns = ("left", "right")

    def times(self, row):
        return [row["left"], row["right"]]

    def loglik(self, row, curve):
        return js.interval_log_probability(*curve.log_survival)


class Open(Between):
    if_missing = {"left": 0, "right": jnp.inf}  # noqa: RUF012


@pytest.fixture(scope="module")
def built_in():
    return js.fit("Interval(left, right) ~ x", TABLE, "weibull")


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_declared_gaps_give_the_built_in_fit(built_in, missing, tmp_path):
    table = TABLE.assign(left=TABLE.left.replace(0, np.nan))
    fit = js.fit("~ x", table, "weibull", response=Open(), missing=missing)
    assert fit.n == len(TABLE) and fit.loglik == approx(built_in.loglik)
    fit.save(tmp_path / "fit", rows=True)
    loaded = js.load(tmp_path / "fit", response=Open())
    expected = built_in.likelihood_ratio_test()["statistic"].item()
    assert loaded.likelihood_ratio_test()["statistic"].item() == approx(expected)


def test_gaps_are_filled_on_arrays_too(built_in):
    model = js.Model("weibull", terms=[js.Linear("x")], response=Open())
    solution = jax.jit(model.fit)({name: jnp.asarray(TABLE[name], float) for name in TABLE})
    assert solution.params["coef"][0] == approx(built_in.coef["x"], rel=1e-5)


def test_undeclared_gaps_are_not_advised_away(built_in):
    with pytest.raises(js.DataError, match=r"if_missing = \{'right': jnp.inf\}") as refusal:
        js.fit("~ x", TABLE, "weibull", response=Between())
    assert "missing='drop'" not in str(refusal.value)
    filled = js.fit("~ x", TABLE.fillna(np.inf), "weibull", response=Between())
    assert filled.loglik == approx(built_in.loglik)
    with pytest.warns(js.FitWarning) as caught:
        js.fit("~ x", TABLE, "weibull", response=Between(), missing="drop")
    assert any("leaving those rows out biases" in str(warning.message) for warning in caught)


def test_a_slip_in_the_declaration_is_named():
    class Slip(Between):
        if_missing = {"Right": jnp.inf}  # noqa: RUF012

    with pytest.raises(TypeError, match=r"Slip\.if_missing reads 'Right'"):
        js.fit("~ x", TABLE, "weibull", response=Slip())
