import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxsurv as js

VISITS = pd.DataFrame(
    [
        ("b", 9, "Yes", 31),
        ("a", 2, "no", 50),
        ("b", 3, "no", 30),
        ("c", 4, "yes", 70),
        ("b", 6, "no", 30),
        ("a", 8, "no", 51),
        ("b", 12, "yes", 31),
    ],
    columns=["id", "month", "found", "age"],
)
REVERTING = {"id": [1, 1, 1, 1, 2], "month": [1, 2, 3, 4, 1], "found": [0, 1, 0, 1, 1]}


def intervals(table, **options):
    return js.intervals_from_visits(table, "id", "month", "found", **options)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, lambda t: t.to_dict("list")])
def test_last_negative_and_first_positive(convert):
    expected = {"id": ["b", "a", "c"], "left": [6, 8, np.nan], "right": [9, np.nan, 4]}
    expected |= {"first_visit": [3.0, 2, 4], "age": [30, 50, 70]}
    pd.testing.assert_frame_equal(intervals(convert(VISITS)), pd.DataFrame(expected))


def test_dates_stay_dates():
    found = intervals(VISITS.assign(month=[f"2020-{month:02}-01" for month in VISITS.month]))
    assert found.left.tolist() == [pd.Timestamp("2020-06-01"), pd.Timestamp("2020-08-01"), pd.NaT]


def test_contradictions_are_named():
    with pytest.raises(js.DataError, match=r"1 subject \('1'\).*contradictions="):
        intervals(REVERTING)
    with pytest.raises(js.DataError, match="'7'"):
        intervals({"id": [7, 7], "month": [2, 2], "found": [0, 1]})


@pytest.mark.parametrize(("rule", "ends"), [("first", [1, 2]), ("last", [3, 4]), ("drop", [0, 1])])
def test_contradictions_are_settled_by_a_rule(rule, ends):
    with pytest.warns(UserWarning, match=r"1 subject \('1'\)"):
        found = intervals(REVERTING, contradictions=rule)
    assert found.loc[0, ["left", "right"]].fillna(0).tolist() == ends


def test_missed_visits():
    table = VISITS.assign(found=VISITS.found.mask(VISITS.month.isin([4, 6])))
    with pytest.raises(js.DataError, match=r"'found' is missing in 2 rows \(3, 4\)"):
        intervals(table)
    with pytest.warns(UserWarning, match=r"no complete visit: 1 subject \('c'\)"):
        assert intervals(table, missing="drop").left.tolist() == [3, 8]


def panel():
    """Visits at times 0 to 4 until the first positive test, with a dose measured at each."""
    rng = np.random.default_rng(0)
    dose = rng.integers(0, 2, (200, 5))
    found = np.cumsum(rng.random((200, 4)) < 0.1 + 0.2 * dose[:, :4], axis=1) > 0
    found = np.pad(found, ((0, 0), (1, 0)))
    columns = {"id": np.repeat(np.arange(200), 5), "time": np.tile(np.arange(5.0), 200)}
    visits = pd.DataFrame(columns | {"found": found.ravel(), "dose": dose.ravel()})
    following = visits.groupby("id").shift(-1)
    gaps = visits.assign(stop=following.time, found=following.found)[~visits.found].dropna()
    return visits, gaps.astype({"found": bool})


@pytest.mark.parametrize("layout", ["visits", "dates", "start-stop"])
def test_visits_with_covariates_give_the_chance_of_the_event_in_each_gap(layout):
    visits, gaps = panel()
    low, high = -np.log1p(-gaps.groupby("dose").found.mean())
    formula = "Interval(left, right) ~ dose"
    if layout == "dates":
        visits["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(visits.time, "D")
        formula = "Interval(left, right, origin=first_visit) ~ dose"
    table, time, since = (gaps, "stop", "time") if "-" in layout else (visits, "time", "since")
    periods = js.intervals_from_visits(table[::-1], "id", time, "found", since=since)
    assert len(periods) == len(gaps)
    fit = js.fit(formula, periods, "cox", js.PiecewiseConstant(1), subject="id", since=since)
    assert (fit.n, fit.coef["dose"]) == pytest.approx((200, np.log(high / low)), abs=1e-5)


@pytest.mark.parametrize(
    ("starts", "message"),
    [([0, 1], "subject 'a' overlap"), ([0, 3], "subject 'a' leave a gap"), ([0, 4], "not before")],
)
def test_periods_that_do_not_join(starts, message):
    table = {"id": ["a", "a"], "start": starts, "stop": [2, 4], "found": [0, 1]}
    with pytest.raises(js.DataError, match=message):
        js.intervals_from_visits(table, "id", "stop", "found", since="start")
