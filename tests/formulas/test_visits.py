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
