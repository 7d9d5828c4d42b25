from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

ROWS = js.Data(np.ones(400), np.ones(400))


def select(values):
    """The rule, on models whose BIC is given; NaN stands for a fit that fails."""

    def model_for(df):
        bic = values[df - 4]
        fit = SimpleNamespace(
            loglik=(df * np.log(400) - bic) / 2,
            converged=~jnp.isnan(bic),
            fitted=SimpleNamespace(dof=df),
        )
        return SimpleNamespace(_is_regression=False, fit=lambda data: fit)

    return js.select_by_bic(model_for, ROWS, sizes=range(4, 8), keep=lambda s: s.fitted.dof)


@pytest.mark.parametrize(
    ("values", "df", "bic"),
    [
        ([1, 2, 0, 0], 4, [1, 2, np.nan, np.nan]),
        ([3, 2, 4, 0], 5, [3, 2, 4, np.nan]),
        ([4, 3, 2, 1], 7, [4, 3, 2, 1]),
        ([np.nan, np.nan, 5, 6], 6, [np.inf, np.inf, 5, 6]),
        ([3, 2, np.nan, 0], 5, [3, 2, np.inf, np.nan]),
    ],
)
@pytest.mark.parametrize("rule", [select, jax.jit(select)])
def test_the_first_local_minimum_is_chosen(rule, values, df, bic):
    selection = rule(np.array(values, float))
    assert selection.df == selection.result == df
    assert_allclose(selection.bic, bic)


def test_the_default_sizes_are_the_papers():
    tried = []

    def model_for(df):
        tried.append(df)
        fit = SimpleNamespace(loglik=9.0 * df, converged=np.True_, fitted=SimpleNamespace(dof=df))
        return SimpleNamespace(_is_regression=False, fit=lambda data: fit)

    js.select_by_bic(model_for, js.Data(np.ones(3125), np.ones(3125)), keep=lambda s: None)
    assert tried == list(range(5, 21))


def test_bic_of_a_weighted_table_by_hand():
    # Inspections at 1 and 2, with 20 and 80 of 100 failed. Two pieces fit both shares exactly.
    data = js.Data.current_status([1, 1, 2, 2], [1, 0, 1, 0], weights=[20, 80, 80, 20])
    model = js.Model("additive", js.PiecewiseLinear(knots=[1.0]))
    selection = js.select_by_bic(lambda df: model, data, sizes=[2], keep=lambda s: s.converged)
    loglik = 200 * (0.2 * np.log(0.2) + 0.8 * np.log(0.8))
    assert selection.result
    assert_allclose(selection.bic, -2 * loglik + 2 * np.log(200), rtol=1e-7)


def test_bad_arguments_are_explained():
    with pytest.raises(TypeError, match="must be a function"):
        js.select_by_bic(js.Model("cox"), ROWS)
    with pytest.raises(ValueError, match="increasing order"):
        js.select_by_bic(lambda df: js.Model("cox"), ROWS, sizes=[5, 4])
    with pytest.raises(ValueError, match="needs a likelihood family"):
        js.select_by_bic(lambda df: js.Model("linear", terms=[js.Linear("x")]), ROWS)
