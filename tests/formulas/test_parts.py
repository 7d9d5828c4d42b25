import json

import numpy as np
import pytest

from jaxsurv import DataError
from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.parsing import parse
from jaxsurv._formulas.sample import TableSample, usable
from tests.formulas.test_formula import TABLE, rows_of

TERMS = "b + s(z) + strata(k); cured ~ C(b, ref='v') + scale(x) + s(z) + index(x, w); shape ~ 1"


def test_a_part_has_its_own_names_levels_and_arrays():
    rows = rows_of(TERMS)
    encoder, cured = rows.encoder, rows.encoder.parts["cured"]
    assert encoder.columns == ("b", "z", "k", "x", "w")
    assert (encoder.coef_names, encoder.loading_names) == (("b[T.v]",), ())
    assert cured.coef_names == ("cured~b[T.u]", "cured~scale(x)")
    assert cured.loading_names == ("cured~index[x]", "cured~index[w]")
    assert encoder.parts["shape"].terms == ()
    assert [(t.part, t.name, t.key, t.covariates, t.positions) for t in encoder.all_terms] == [
        (None, "b", "coef", ("_x0",), (0,)),
        (None, "s(z)", "_s0", ("_s0",), ()),
        (None, "strata(k)", "strata", ("strata",), ()),
        ("cured", "cured~C(b)", "coef", ("cured~_x0",), (0,)),
        ("cured", "cured~scale(x)", "coef", ("cured~_x1",), (1,)),
        ("cured", "cured~s(z)", "cured~_s0", ("cured~_s0",), ()),
        ("cured", "cured~index", "cured~index", ("cured~_u0", "cured~_u1"), ()),
    ]
    np.testing.assert_array_equal(rows.covariates["_x0"], TABLE.b == "v")
    np.testing.assert_array_equal(rows.covariates["cured~_x0"], TABLE.b == "u")
    np.testing.assert_array_equal(rows.covariates["cured~_u1"], TABLE.w)


def test_terms_are_found_by_their_prefix():
    encoder = rows_of(TERMS).encoder
    asked = ["z", "cured~s(z)", "cured ~ z", "cured~index(x, w)", "cured~b"]
    found = ["s(z)", "cured~s(z)", "cured~s(z)", "cured~index", "cured~C(b)"]
    assert [encoder.term(name).name for name in asked] == found
    with pytest.raises(DataError, match=r"Its terms are .*'cured~s\(z\)'"):
        encoder.term("shape~z")


def test_parts_survive_json_and_add_nothing_to_a_formula_without_them():
    rows = rows_of("x; shape ~ a; cured ~ scale(z) + b")
    stored = json.loads(json.dumps(rows.encoder.to_json(), sort_keys=True))
    encoder = Encoder.from_json(stored)
    assert encoder == rows.encoder
    assert encoder.all_terms == rows.encoder.all_terms
    alone = encoder.covariates(TABLE.iloc[[7]])
    assert {k: v[0] for k, v in alone.items()} == {k: v[7] for k, v in rows.covariates.items()}
    plain = ["formula", "available", "levels", "strata", "moments", "extra"]
    assert list(rows_of("a").encoder.to_json()) == plain
    with pytest.raises(DataError, match="parts do not match"):
        Encoder.from_json({key: stored[key] for key in plain})


def test_a_part_ignores_the_strata_and_the_main_terms():
    encoder = rows_of("x + strata(b); cured ~ x + b").encoder
    assert encoder.parts["cured"].coef_names == ("cured~x", "cured~b[T.v]")


def test_a_semicolon_in_quotes_or_backticks_is_text():
    table = TABLE.assign(**{"m;n": TABLE.x, "c": TABLE.b.replace("u", "u;~")})
    encoder = rows_of("`m;n` + I(c == 'u;~')", table).encoder
    assert (encoder.coef_names, encoder.parts) == (("m;n", "I(c == 'u;~')"), {})


def test_the_left_side_may_be_empty():
    formula = "~ b + s(z); sensitivity ~ a"
    parsed = parse(formula)
    assert parsed.response is parsed.parts["sensitivity"].response is None
    assert parsed.columns == ("b", "z", "a")
    with pytest.raises(DataError, match="pass response="):
        usable(TableSample.of(TABLE, None, None, None, None), formula, (), "error")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x; cured ~ strata(b)", r"'cured' cannot hold strata\(\).*C\(b\)"),
        ("x; cured ~ x; cured ~ z", "two parts for 'cured'"),
        ("x;", "nothing after a ';'"),
        ("x; cured", "'cured' after a ';'"),
        ("x; ~ z", "after a ';'"),
        ("x; cured ~", "after a ';'"),
        ("x; cured + shape ~ z", "name of one parameter"),
        ("x + cured ~ z", "a ';' before each further part"),
        ("(x; cured ~ z)", "';' must stand outside all brackets"),
        ("x; cured ~ s(z, df=1)", "In the part for 'cured': .*df must be"),
        ("x; cured ~ z + I(2 * z)", "collinear with 'cured~z'"),
        ("x; cured ~ I(0 * z)", r"'cured~I\(0 \* z\)' is constant"),
        ("x; cured ~ Intercept", "'cured~Intercept' twice"),
        ("x; cured ~ gap", "'gap' is missing in 1 row"),
    ],
)
def test_mistakes_are_named(terms, message):
    with pytest.raises(DataError, match=message):
        rows_of(terms, TABLE.assign(Intercept=TABLE.w, gap=TABLE.w.mask(TABLE.index == 3)))
