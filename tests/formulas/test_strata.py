"""An effect in each stratum."""

import numpy as np
import pytest

import jaxsurv as js
from tests.formulas.test_formula import TABLE, design, rows_of


def spans(columns, wanted, groups):
    """Whether `columns` and a constant in each group are a basis for the same as `wanted` is."""
    held = [groups == group for group in set(groups)]
    ours, theirs = np.column_stack([*held, columns]), np.column_stack([*held, *wanted])
    ranks = {np.linalg.matrix_rank(x.astype(float)) for x in (ours, theirs, np.c_[ours, theirs])}
    return ranks == {ours.shape[1]}


@pytest.mark.parametrize(
    ("effect", "values"),
    [
        ("a", [TABLE.a == "q", TABLE.a == "r"]),
        ("x", [TABLE.x]),
        ("C(a)", [TABLE.a == "q", TABLE.a == "r"]),
    ],
)
@pytest.mark.parametrize("group", ["b", "flag", "code"])
@pytest.mark.parametrize(
    "form",
    [
        *("{0} * strata({1})", "{0}:strata({1})", "strata({1}) / {0}", "{0} * {1} + strata({1})"),
        *("{0}:C({1}) + strata({1})", "{0} * C({1}) + strata({1})", "{0}:strata(C({1}))"),
    ],
)
def test_every_spelling_gives_an_effect_in_each_stratum(form, group, effect, values):
    table = TABLE.assign(flag=TABLE.b == "v", code=np.where(TABLE.b == "v", 7, 3))
    rows = rows_of(form.format(effect, group), table)
    columns = [x for name, x in rows.covariates.items() if name != "strata"]
    np.testing.assert_array_equal(rows.covariates["strata"], TABLE.b == "v")
    wanted = [x * (TABLE.b == level) for x in values for level in "uv"]
    assert spans(np.column_stack(columns), wanted, TABLE.b)


def test_names_say_whether_a_coefficient_is_an_effect_or_a_difference():
    assert rows_of("b:strata(k)").encoder.coef_names == tuple(
        f"b[T.v]:strata(k)[{k}]" for k in (1, 2, 3)
    )
    assert rows_of("x * strata(b)").encoder.coef_names == ("x", "x:strata(b)[T.v]")


def test_only_the_combinations_that_occur_get_an_effect():
    table = TABLE[(TABLE.a != "p") | (TABLE.b != "u")]
    rows = rows_of("x:strata(a, b)", table)
    assert len(rows.encoder.coef_names) == len(rows.encoder.strata) == 5
    alone = rows.encoder.covariates({"x": [2.0], "a": ["q"], "b": ["v"]})
    assert [x[0] for x in alone.values()] == [0, 0, 2, 0, 0, 2]


def test_without_strata_the_margins_stay():
    assert list(design("x * b").columns) == ["x", "b[T.v]", "x:b[T.v]"]


def test_the_effects_are_those_of_separate_fits():
    def coef(terms, table):
        return js.fit(f"Surv(t, e) ~ {terms}", table, baseline="step", se=None).coef.tolist()

    apart = [coef("b", part)[0] for _, part in TABLE.groupby("k")]
    assert coef("b:strata(k)", TABLE) == pytest.approx(apart, abs=1e-5)
