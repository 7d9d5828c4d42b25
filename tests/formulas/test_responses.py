"""Censoring, entry, event codes and dates, as `js.fit` reads them."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv._formulas.columns import Table
from jaxsurv._formulas.parsing import parse
from jaxsurv._formulas.response import read_response

pytestmark = pytest.mark.filterwarnings("error::jaxsurv.FitWarning")

NAN, INF = np.nan, np.inf
INTERVALS = "Interval(left, right) ~ x"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    x = rng.integers(0, 2, 90)
    time = 40 * rng.weibull(1.5, 90) * np.exp(-0.4 * x)
    first = rng.integers(5, 30, 90).astype(float)
    second = first + rng.integers(5, 30, 90)
    left = np.select([time > second, time > first], [second, first], 0)
    right = np.select([time > second, time > first], [INF, second], first)
    return pd.DataFrame({"left": left, "right": right, "x": x})


def assert_same(one, other):
    assert (one.loglik, list(one.coef), list(one.se)) == (
        other.loglik,
        list(other.coef),
        list(other.se),
    )


def read(response, **columns):
    return read_response(parse(f"{response} ~ 1").response, Table(columns))


@pytest.mark.parametrize("end", [NAN, None, "", "NA", "Inf", pd.NA])
def test_every_spelling_of_an_open_right_end_gives_one_fit(table, end):
    spelt = table.assign(right=[end if t == INF else t for t in table.right])
    assert_same(js.fit(INTERVALS, spelt), js.fit(INTERVALS, table))


@pytest.mark.parametrize("end", [NAN, None, "", -INF])
def test_every_spelling_of_an_open_left_end_gives_one_fit(table, end):
    spelt = table.assign(left=[end if t == 0 else t for t in table.left])
    assert_same(js.fit(INTERVALS, spelt), js.fit(INTERVALS, table))


def test_entry_at_zero_is_no_entry(table):
    entered = js.fit("Interval(left, right, entry=entry) ~ x", table.assign(entry=0))
    assert_same(entered, js.fit(INTERVALS, table))


@pytest.mark.parametrize("form", [pd.to_datetime, lambda d: d.dt.date, lambda d: d.astype(str)])
def test_dates_count_in_days_from_their_origin(table, form):
    born = pd.Series(pd.date_range("2019-12-01", periods=len(table), freq="3D"))
    days = table[["left", "right"]].replace(INF, NAN).apply(pd.to_timedelta, unit="D")
    dated = table.assign(
        born=form(born), left=form(born + days.left), right=form(born + days.right)
    )
    assert_same(js.fit("Interval(left, right, origin=born) ~ x", dated), js.fit(INTERVALS, table))
    with pytest.raises(js.DataError, match=r"'left' holds dates.*origin="):
        js.fit(INTERVALS, dated)


def test_one_date_can_be_the_origin():
    times = read(
        "Interval(a, b, origin='2020-02-01')", a=[None, "2020-03-01"], b=["2020-02-03", "Inf"]
    )
    assert (times.left.tolist(), times.right.tolist()) == ([0, 29], [2, INF])


@pytest.mark.parametrize(
    "codes", [(0, 1), (False, True), ("no", "yes"), ("NO", " Yes"), ("FALSE", "true"), ("0", "1.0")]
)
def test_event_codes(codes):
    inspected = read("CurrentStatus(t, e)", t=[2, 3], e=codes)
    assert (inspected.left.tolist(), inspected.right.tolist()) == ([2, 0], [INF, 3])
    followed = read("Surv(t, e)", t=[2, 3], e=codes)
    assert (followed.left.tolist(), followed.right.tolist()) == ([2, 3], [INF, 3])


@pytest.mark.parametrize(
    ("codes", "test"), [((1, 2), "e == 2"), (("alive", "dead"), "e == 'dead'")]
)
def test_other_event_codes_get_a_question_whose_answer_works(codes, test):
    with pytest.raises(js.DataError, match=f"Which code is the event.*{test}"):
        js.fit("Surv(t, e) ~ 1", {"t": [2, 3], "e": codes})
    assert read(f"Surv(t, {test})", t=[2, 3], e=codes).right.tolist() == [INF, 3]


def test_left_is_raised_to_entry():
    times = read("Interval(a, b, entry=c)", a=[0, 0.5, 3], b=[2, 2, 4], c=[1, 1, 1])
    assert (times.left.tolist(), times.raised) == ([1, 1, 3], 1)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((NAN, NAN, 0), "Both 'left' and 'right' are missing"),
        ((NAN, INF, 0), "Both 'left' and 'right' are missing"),
        ((12, 9, 0), "'right' is below 'left'"),
        ((-1, 2, 0), "'left' is negative"),
        ((1, -99, 0), "'right' is negative"),
        ((1, 2, -1), "'entry' is negative"),
        ((1, 2, NAN), "'entry' is missing"),
        ((INF, INF, 0), "'left' is infinite"),
        ((0, 0, 0), "at or before time 0"),
        ((2, 2, 2), "'right' is not after 'entry'"),
        ((2, 2, 3), "'right' is not after 'entry'"),
        ((1, "soon", 0), "'right' must hold numbers, but has text"),
    ],
)
def test_impossible_rows_are_named(row, message):
    rows = [(1, 2, 0), row, (3, INF, 1), row]
    table = pd.DataFrame(rows, [10, 17, 20, 203], ["left", "right", "entry"])
    with pytest.raises(js.DataError, match=rf"{message} in 2 rows \(17, 203\)"):
        js.fit("Interval(left, right, entry=entry) ~ 1", table)


@pytest.mark.parametrize(
    ("response", "columns", "message"),
    [
        ("Surv(a, b, entry=c)", ([1], [0], [2]), "'a' is not after 'c'"),
        ("Interval(a, b, origin=c)", (["2020-01-01"], [None], ["2021-01-01"]), "before the origin"),
        ("Interval(a, b, origin=c)", ([1], [2], ["2021-01-01"]), "all dates or all numbers"),
        ("Interval(a, b, origin=c)", (["01/02/20"], [None], ["2019-01-01"]), "2020-12-31"),
        ("Surv(c, a, b)", ([1], [0], [2]), r"Surv\(a, b, entry=c\)"),
    ],
)
def test_other_mistakes(response, columns, message):
    with pytest.raises(js.DataError, match=message):
        read(response, **dict(zip("abc", columns, strict=True)))


def test_a_point_in_every_interval_means_no_finite_maximum():
    table = {"left": [1, 2, 3] * 2, "right": [9, 8, INF, 7, 6, 5], "x": [0, 0, 0, 1, 1, 1]}
    with pytest.warns(js.FitWarning) as caught:
        fit = js.fit(INTERVALS, table)
    assert "(3, 5], so the likelihood has no finite maximum" in str(caught[0].message)
    assert not np.isfinite(fit.se["x"])


@pytest.mark.parametrize(
    ("left", "right", "entry", "survival"),
    [
        ([1, 4, 4, 4, *[0.5] * 4], [1, *[4] * 7], 0, {2: 0.75}),
        ([1, 2, 3, 4, 5], [1, INF, 3, 4, INF], 0, {1: 0.8, 3: 0.8 * 2 / 3, 4: 0.8 / 3}),
        ([1, 3, 2, 4], [1, 3, 2, 4], [0, 0, 1, 1], {1: 1 / 2, 2: 1 / 3, 3: 1 / 6}),
    ],
)
def test_step_curves_worked_by_hand(left, right, entry, survival):
    table = {"left": left, "right": right, "entry": entry}
    fit = js.fit("Interval(left, right, entry=entry) ~ 1", table, baseline="step", se=None)
    assert list(fit.survival(list(survival)).estimate) == pytest.approx(
        list(survival.values()), abs=1e-6
    )


@pytest.mark.parametrize(("entry", "left"), [(1, 0), (800, 800)])
def test_entry_conditions_the_row(entry, left):
    # A constant hazard, and one unit of follow-up in which a share 1 - 1/e has the event: hazard 1.
    share = 1 - np.exp(-1)
    table = {
        "left": [left, entry + 1],
        "right": [entry + 1, INF],
        "entry": entry,
        "w": [share, 1 - share],
    }
    formula = "Interval(left, right, entry=entry) ~ 1"
    fit = js.fit(formula, table, "additive", js.PiecewiseLinear(1), se=None, weights="w")
    assert fit.loglik == pytest.approx(share * np.log(share) - (1 - share), abs=1e-6)
