import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings, strategies as st

from jaxsurv import DataError
from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.sample import TableSample, encode, usable
from jaxsurv._formulas.syntax import quote

rng = np.random.default_rng(0)
N = 120
TABLE = pd.DataFrame(
    {
        "t": rng.uniform(1, 2, N),
        "e": rng.integers(0, 2, N),
        "x": rng.normal(size=N),
        "z": rng.uniform(1, 3, N),
        "w": rng.normal(size=N),
        "a": rng.choice(["p", "q", "r"], N),
        "b": rng.choice(["u", "v"], N),
        "k": rng.integers(1, 4, N),
    }
)


def rows_of(terms, table=TABLE):
    formula = f"CurrentStatus(t, e) ~ {terms}"
    sample = usable(TableSample.of(table, None, None, None, None), formula, (), "error")
    return encode(sample, formula, (), 0.0)


def design(terms, table=TABLE):
    rows = rows_of(terms, table)
    return pd.DataFrame(dict(zip(rows.encoder.coef_names, rows.covariates.values(), strict=True)))


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x + a", "x a[T.q] a[T.r]"),
        ("a * b", "a[T.q] a[T.r] b[T.v] a[T.q]:b[T.v] a[T.r]:b[T.v]"),
        ("b * x", "b[T.v] x b[T.v]:x"),
        ("a:x", "a[p]:x a[q]:x a[r]:x"),
        ("a:b", "b[T.v] a[T.q]:b[u] a[T.r]:b[u] a[T.q]:b[v] a[T.r]:b[v]"),
        ("b / x", "b[T.v] b[u]:x b[v]:x"),
        ("a / b", "a[T.q] a[T.r] a[p]:b[T.v] a[q]:b[T.v] a[r]:b[T.v]"),
        ("(x + z) / w", "x z x:z:w"),
        ("x * z * w", "x z w x:z x:w z:w x:z:w"),
        ("(x + z + b) ** 2", "x z b[T.v] x:z x:b[T.v] z:b[T.v]"),
        ("(x + z + w)^2 - w:x", "x z w x:z z:w"),
        ("x:z + b + z:x", "b[T.v] x:z"),
        ("x * z:w", "x z:w x:z:w"),
        ("-x + z - -w - 1 + 1", "z w"),
    ],
)
def test_operators_expand_to_columns_that_are_what_their_names_say(terms, names):
    def factor(name):
        column, _, level = name.rstrip("]").replace("[T.", "[").partition("[")
        return TABLE[column] == level if level else TABLE[column]

    found = design(terms)
    assert list(found.columns) == names.split()
    for name in found:
        np.testing.assert_allclose(found[name], np.prod([*map(factor, name.split(":"))], axis=0))


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("log(z)", np.log(TABLE.z)),
        ("np.sqrt(z)", np.sqrt(TABLE.z)),
        ("I(x^2 / 3 - z)", TABLE.x**2 / 3 - TABLE.z),
        ("{x * z}", TABLE.x * TABLE.z),
        ("I(x > 0 and a != 'p')", (TABLE.x > 0) & (TABLE.a != "p")),
        ("I(k in [1, 3])", TABLE.k.isin([1, 3])),
        ("scale(z)", (TABLE.z - TABLE.z.mean()) / TABLE.z.std()),
        ("cut(z, [2])", TABLE.z > 2),
        ("C(b, ref='v')", TABLE.b == "u"),
    ],
)
def test_expressions(terms, expected):
    np.testing.assert_allclose(design(terms).squeeze(), expected.astype(float))


def test_dot_stands_for_the_other_columns():
    assert list(design(". - a - b - w").columns) == ["x", "z", "k"]
    assert rows_of(". + s(w) - a").encoder.coef_names == ("x", "z", "b[T.v]", "k")


def test_declared_order_of_levels_is_kept_and_unused_levels_go():
    table = TABLE.assign(a=pd.Categorical(TABLE.a, ["r", "none", "p", "q"]))
    assert list(design("a", table).columns) == ["a[T.p]", "a[T.q]"]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda t: t.to_dict("list")])
def test_every_kind_of_table_gives_the_same_columns(convert):
    table = TABLE.assign(f=TABLE.w > 0, c=pd.Categorical(TABLE.b))
    terms = "x + a * c + C(k) + f"
    pd.testing.assert_frame_equal(design(terms, convert(table)), design(terms, table))


def test_one_row_is_encoded_as_within_the_table_after_a_trip_through_json():
    rows = rows_of("scale(x) * a + s(z) + index(x, w) + strata(b, k)")
    encoder = Encoder.from_json(json.loads(json.dumps(rows.encoder.to_json())))
    for row in (0, 7, 50):
        alone = encoder.covariates(TABLE.iloc[[row]])
        assert {k: v[0] for k, v in alone.items()} == {
            k: v[row] for k, v in rows.covariates.items()
        }


def test_an_unseen_category_is_named():
    encoder = rows_of("a + strata(b)").encoder
    with pytest.raises(DataError, match=r"'a' has the level 'new' in 1 row \(1\)"):
        encoder.covariates({"a": ["p", "new"], "b": ["u", "u"]})
    with pytest.raises(DataError, match="'b' has the level 'w'"):
        encoder.covariates({"a": ["p"], "b": ["w"]})


@pytest.mark.parametrize(
    "name", ["<b>x</b>", "[red]", "=1+1", "$a$", "s", "index", "C", "body mass", "a`b", "~", "in"]
)
def test_awkward_names_stay_names(name):
    rows = rows_of(f"{quote(name)} * b + s(z) + index(x, k)", TABLE.assign(**{name: TABLE.w}))
    assert rows.encoder.coef_names == (name, "b[T.v]", f"{name}:b[T.v]")
    np.testing.assert_array_equal(next(iter(rows.covariates.values())), TABLE.w)


@pytest.mark.parametrize(
    "template",
    [
        "open('{}', 'w')",
        "I(open('{}', 'w').write('a'))",
        "{{__import__('pathlib').Path('{}').touch()}}",
        "I(x.to_csv('{}'))",
        "np.save('{}', x)",
        "s(x, df=open('{}', 'w'))",
        "C(a, ref=open('{}', 'w'))",
    ],
)
def test_no_code_is_run(template, tmp_path):
    with pytest.raises(DataError):
        rows_of(template.format(tmp_path / "made"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("X", "no column 'X'. Did you mean 'x'"),
        ("x - 1", "intercept cannot be removed"),
        ("0 + x", "intercept cannot be removed"),
        ("x z", "cannot be read"),
        ("x +", "cannot be read"),
        ("(x + z) ** 1.5", "cannot be read"),
        ("2 * x", "A number cannot be part of a term"),
        ("bs(x)", r"Use s\(x\)"),
        ("log(x)", r"log\(x\) is undefined in \d+ rows"),
        ("log(k - 1)", "not a finite number"),
        ("I(a == 'P')", "never equals 'P'"),
        ("s(a)", "'a' is a category"),
        ("s(k)", "'k' has only 3 distinct values"),
        ("s(x):b", "cannot be part of an interaction"),
        ("s(x, df=2)", "df must be"),
        ("index(x)", r"use s\(x\)"),
        ("index(x, a)", "'a' is a category"),
        ("C(a, ref='z')", "not a level of 'a'"),
        ("I(0 * x)", "is constant"),
        ("x + z + w + I(x - 2 * z)", "collinear with 'x', 'z':"),
        ("x + s(x)", r"'s\(x\)' is collinear with 'x'"),
        ("b + strata(b)", "constant within each stratum"),
        ("x + z + index(x, z)", "Every column of the index"),
        ("C(z) + x", "120 coefficients and the table only 120 rows"),
    ],
)
def test_mistakes_are_named(terms, message):
    with pytest.raises(DataError, match=message):
        rows_of(terms)


@pytest.mark.parametrize("form", ["{:.3f}", "{:.1f} kg", "{:.0%}"])
def test_a_measurement_stored_as_text_is_not_taken_for_a_category(form):
    text = TABLE.z.map(form.format).mask(TABLE.index == 17, "refused")
    with pytest.raises(DataError, match=r"'m' must hold numbers.*C\(\)"):
        rows_of("m", TABLE.assign(m=text))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("id", "50,000 levels"),
        ("strata(id)", "50,000 strata"),
        ("g * h", "coefficients; the limit"),
        (" + ".join(["x"] * 9000), "characters; the limit"),
        ("(" * 30 + "x" + ")" * 30, "nests brackets"),
        ("I(" + " + ".join(["x"] * 300) + ")", "chains more than"),
        (" * ".join(f"I(x + {k})" for k in range(40)), "too many terms"),
        ("(" + " + ".join(f"I(x + {k})" for k in range(40)) + ") ** 30", "too many terms"),
    ],
    ids=lambda text: text[:20],
)
def test_limits(terms, message):
    ids = np.arange(50_000)
    table = {"t": 1 + ids, "e": ids % 2, "x": ids, "id": ids.astype(str)}
    table |= {"g": pd.Categorical(ids % 400), "h": pd.Categorical(ids % 399)}
    with pytest.raises(DataError, match=message):
        rows_of(terms, table)


atoms = st.sampled_from(
    ["x", "z", "a", "b", "k", "`w`", "0", "2", "1e999", "'p'", "True", "[1, 2]"]
)
calls = ["I", "C", "s", "index", "strata", "log", "scale", "cut", "exp", "", "-", "not "]
signs = ["+", "-", "*", "/", ":", "**", "==", "<", " in ", " and ", ",", ", df=", ", ref="]
grammatical = st.recursive(
    atoms,
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(calls), inner)
        | st.builds("{}{}{}".format, inner, st.sampled_from(signs), inner)
    ),
    max_leaves=5,
)
soup = st.lists(atoms | st.sampled_from([*signs, *calls, *"()[]{}.~;`'\n"]), max_size=8).map(
    "".join
)


@settings(max_examples=400)
@given(grammatical | soup | st.text(max_size=12), st.booleans())
def test_any_formula_gives_finite_columns_or_our_error(text, in_response):
    formula = f"Surv({text}, e) ~ x" if in_response else f"CurrentStatus(t, e) ~ {text}"
    try:
        sample = usable(TableSample.of(TABLE, None, None, None, None), formula, (), "error")
        rows = encode(sample, formula, (), 0.0)
    except DataError:
        return
    assert all(np.isfinite(column).all() for column in rows.covariates.values())
    assert (rows.left <= rows.right).all()


@given(st.text(max_size=10).filter(lambda name: name not in TABLE))
def test_backticks_quote_any_name(name):
    assert rows_of(quote(name), TABLE.assign(**{name: TABLE.x})).encoder.coef_names == (name,)


cell = st.none() | st.floats() | st.integers() | st.text(max_size=3) | st.booleans() | st.dates()


@settings(max_examples=150)
@given(st.lists(cell, min_size=1, max_size=3), st.sampled_from(["t", "e", "x"]))
def test_any_cells_give_finite_columns_or_our_error(cells, name):
    table = TABLE.to_dict("list") | {name: (cells * N)[:N]}
    try:
        rows = rows_of("x", table)
    except DataError:
        return
    assert all(np.isfinite(column).all() for column in rows.covariates.values())
