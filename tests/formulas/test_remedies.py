"""Each mistake is made, and then what its message says is done."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxsurv import DataError
from jaxsurv._formulas.sample import TableSample, encode, usable
from tests.formulas.test_formula import TABLE, N

DAY = pd.Timestamp("2020-02-01") + pd.to_timedelta(np.arange(N), "D")
WIDE = TABLE.assign(
    born=DAY - pd.to_timedelta(TABLE.k, "D"),
    birth=DAY - pd.to_timedelta(TABLE.k, "D"),
    joined=DAY,
    visit=DAY + pd.Timedelta(days=9),
    offsets=[f"2020-06-01T00:00+0{k}:00" for k in TABLE.k],
    status=TABLE.e.map({0: "alive", 1: "it's over"}),
    start=TABLE.t / 2,
    later=TABLE.t + 1,
    age=40 + 15 * TABLE.x,
    five=np.arange(N) % 5,
    codes=(np.arange(N) % 9).astype(str),
    sizes=[f"{k % 13} mm" for k in range(N)],
    id=[f"p{k}" for k in range(N)],
    gap=TABLE.x.mask(TABLE.index == 3),
    cell=TABLE.b.where(TABLE.a != "p", "u"),
    Intercept=TABLE.w,
    **{"body mass": TABLE.w, "r%": TABLE.w},
)


def rows_of(formula, table=WIDE, missing="error", origin=0.0, **given):
    formula = formula if "~" in formula.partition(";")[0] else f"Surv(t, e) ~ {formula}"
    given = dict.fromkeys(("weights", "cluster", "subject", "since")) | given
    return encode(usable(TableSample.of(table, **given), formula, (), missing), formula, (), origin)


def message_of(formula, *table, **given):
    with pytest.raises(DataError) as caught:
        rows_of(formula, *table, **given)
    return str(caught.value)


@pytest.mark.parametrize(
    ("wrong", "offer", "mended"),
    [
        ("Surv(start, t, e) ~ x", r"by name: (Surv\(.*?\))", "{} ~ x"),
        ("Surv(event=e, time=visit) ~ x", r"date: (Surv\(.*?\))", "{} ~ x"),
        ("Surv(visit, e, entry=joined) ~ x", r"date: (Surv\(.*entry=joined.*?\))", "{} ~ x"),
        ("Interval(right=visit, left=joined) ~ x", r"date: (Interval\(.*?\))", "{} ~ x"),
        ("Surv(visit, e) ~ x", r"or (origin='.*?')", "Surv(visit, e, {}) ~ x"),
        (
            "Surv(offsets, e, origin='2020-01-01') ~ x",
            "as in ('.*')",
            "Surv(offsets, e, origin={}) ~ x",
        ),
        ("Surv(t, k) ~ x", "as in (.*), or code", "Surv(t, {}) ~ x"),
        ("Surv(t, k + 1) ~ x", "as in (.*), or code", "Surv(t, {}) ~ x"),
        ("Surv(t, status) ~ x", "as in (.*), or code", "Surv(t, {}) ~ x"),
        ("Surv(t, e) ~", "write '(~ 1)'", "Surv(t, e) {}"),
        ("x;", "as in '(.*?)'", "x{}"),
        ("x; cured ~ strata(k)", r"Use (C\(k\))", "x; cured ~ {}"),
        ("2 * x", r": (I\(.*\))", "{}"),
        ("factor(x)", r"Use (C)\(x\)", "{}(k)"),
        ("bs(x)", r"Use (s\(x\))", "{}"),
        ("poly(x, 3)", r"or (s\(x, df=5\))", "{}"),
        ("sqr(z)", r"Did you mean (\w+)", "{}(z)"),
        ("Age", "Did you mean '(.*?)'", "{}"),
        ("index(`body mass`)", r"use (s\(.*\))", "{}"),
        ("C(a, Treatment('q'))", r"with (C\(a, ref=)", "{}'q')"),
        ("s(five, df=8)", r"Set (df=\d+)", "s(five, {})"),
        ("s(age, knots=[60, 40])", r"as in (.*)\.", "{}"),
        ("cut(age, 3)", r"as in (.*)\.", "{}"),
        ("visit", r"as in (.*)\.", "{}"),
        ("I(k in 1)", r"such as (.*)\.", "I(k in {})"),
        ("I(a == 'P')", "values are ('.*?')", "I(a == {})"),
        ("C(a, ref='z')", "which has ('.*?')", "C(a, ref={})"),
    ],
)
def test_what_a_message_spells_out_can_be_pasted_in(wrong, offer, mended):
    assert rows_of(mended.format(re.search(offer, message_of(wrong))[1])).n == N


@pytest.mark.parametrize(
    ("wrong", "advice", "mended"),
    [
        ("~ x", "Give it one", "x"),
        ("t ~ x", "must be Interval", "Interval(t, later) ~ x"),
        ("Interval(later, t) ~ x", "Swap the columns", "Interval(t, later) ~ x"),
        ("Surv(t - t, e) ~ x", "an earlier origin", "Surv(t - t, e, origin=-1) ~ x"),
        ("Surv(t, e, origin=born) ~ x", "all dates or all", "Surv(visit, e, origin=born) ~ x"),
        ("CurrentStatus(t, e, entry=start) ~ x", "Use Interval", "Interval(0, t, entry=start) ~ x"),
        ("0 + a", "Take '0 +'", "a"),
        ("body mass", "backticks", "`body mass`"),
        ("r%", "backticks", "`r%`"),
        ("Q('body mass')", "backticks", "`body mass`"),
        ("s('x')", "bare or in backticks", "s(x)"),
        ("x > 0", "inside I()", "I(x > 0)"),
        ("log(s(z))", "a term of its own", "s(z)"),
        ("strata(strata(b))", "a term of its own", "strata(b)"),
        ("s(x):b", "add it with '+'", "s(x) + b"),
        ("s(x):b", "strata() can interact", "a:strata(b)"),
        ("s(x, z)", "s(a) + s(b)", "s(x) + s(z)"),
        ("s(x, z)", "index(a, b)", "index(x, z)"),
        ("s(x, df=6, knots=[0])", "either df or", "s(x, knots=[0])"),
        ("s(x, penalty='high')", "'auto', 'rate'", "s(x, penalty='rate')"),
        ("s(k)", "Make it linear", "k"),
        ("s(k)", "use C()", "C(k)"),
        ("index(x, z) + index(w, k)", "Merge them", "index(x, z, w, k)"),
        ("index(x, z) + index(w, k)", "s() for the others", "index(x, z) + s(w)"),
        ("index(x, z, a)", "a term of its own", "index(x, z) + a"),
        ("index(x, z, C(k))", "a term of its own", "index(x, z) + C(k)"),
        ("x + z + index(x, z)", "Take at least one", "x + index(x, z)"),
        ("x + s(x)", "Take one of them out", "s(x)"),
        ("b + x + strata(b)", "out of the formula", "x + strata(b)"),
        ("b + x + strata(b, k)", "out of strata()", "b + x + strata(k)"),
        ("a * cell", "drop the interaction", "a + cell"),
        ("a * cell", "Merge levels", "I(a == 'r') * cell"),
        ("C(a, ref='q') + C(a):x", "the same ref=", "C(a, ref='q') + C(a, ref='q'):x"),
        ("codes", "inside C()", "C(codes)"),
        ("sizes", "inside C()", "C(sizes)"),
        ("I(a > 'p')", "==, != and 'in'", "I(a in ['q', 'r'])"),
        ("x; cured ~ x; cured ~ z", "Join their terms", "x; cured ~ x + z"),
        ("x; cured ~ Intercept", "rename one", "x; cured ~ w"),
    ],
)
def test_advice_in_words_works(wrong, advice, mended):
    assert advice in message_of(wrong)
    assert rows_of(mended).n == N


@pytest.mark.parametrize(
    ("wrong", "advice", "mended", "given", "size"),
    [
        ("gap", "missing='drop'", "gap", {"missing": "drop"}, N - 1),
        ("x + id", "cluster=", "x", {"cluster": "id"}, N),
        ("x + strata(id)", "cluster=", "x", {"cluster": "id"}, N),
        ("x + cluster(id)", "cluster=", "x", {"cluster": "id"}, N),
        ("CurrentStatus(x, e) ~ z", "'linear'", "CurrentStatus(x, e) ~ z", {"origin": -np.inf}, N),
    ],
)
def test_an_argument_that_is_offered_works(wrong, advice, mended, given, size):
    assert advice in message_of(wrong)
    assert rows_of(mended, **given).n == size


@pytest.mark.parametrize(
    ("table", "weights", "offers"),
    [
        (TABLE[::-1], TABLE.z, 2),
        (TABLE[10:], TABLE.z, 1),
        (TABLE.set_axis(TABLE.index + 5), TABLE.z, 1),
        (TABLE.to_dict("list"), TABLE.z[::-1], 2),
    ],
)
def test_every_way_offered_to_match_labels_works(table, weights, offers):
    found = re.findall(r"weights\.\w+(?:\(\)|\[.*?\])", message_of("x", table, weights=weights))
    assert len(found) == offers
    for offer in found:
        rows = rows_of("x", table, weights=eval(offer, {"weights": weights, "table": table}))
        expected = weights if "to_numpy" in offer else weights[rows.table.row_labels]
        np.testing.assert_array_equal(rows.weights, expected)


def test_a_first_period_that_starts_late_is_mended_by_a_row_at_zero():
    table = pd.DataFrame(
        {"id": [1, 2, 3], "from": [1, 0, 0], "t": [2, 3, 4], "e": 1, "x": [1, 0, 2]}
    )
    given = {"subject": "id", "since": "from"}
    assert "Add a row at time 0" in message_of("x", table, **given)
    added = pd.concat([table, table[:1].assign(**{"from": 0, "x": 0})])
    assert rows_of("x", added, **given).changes.time.tolist() == [1]
