"""Row labels, orders of levels and time zones, in every kind of table."""

import enum

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxsurv as js
from jaxsurv._formulas.columns import Table
from jaxsurv._formulas.sample import TableSample
from jaxsurv._results.subjects import plain
from tests.formulas.test_formula import TABLE, design, rows_of
from tests.formulas.test_responses import read

SHUFFLED = TABLE.sample(frac=1, random_state=0)
ORDER = ["r", "p", "q"]
CODED = pd.Series(pd.Categorical(TABLE.a, ORDER, ordered=True))
Level = enum.Enum("Level", ORDER)


def test_a_dict_of_series_is_aligned_and_keeps_its_labels():
    table = {"t": SHUFFLED.t, "e": TABLE.e, "x": TABLE.x[::-1], "a": CODED, "one": 1}
    rows, expected = rows_of("x + a", table), rows_of("x + a", SHUFFLED.assign(a=CODED))
    np.testing.assert_equal((rows.right, rows.covariates), (expected.right, expected.covariates))
    assert rows.table.row_labels.equals(SHUFFLED.index)


@pytest.mark.parametrize(
    "others",
    [
        {"x": TABLE.x.set_axis(TABLE.index + 1)},
        {"x": TABLE.x.set_axis(TABLE.index // 2)},
        {"x": SHUFFLED.x, "z": TABLE.z.to_numpy()},
    ],
)
def test_series_that_cannot_be_aligned_are_refused(others):
    with pytest.raises(js.DataError, match="'t' and 'x' have different row labels"):
        rows_of("x", {"t": TABLE.t, "e": TABLE.e} | others)


@pytest.mark.parametrize("argument", ["weights", "cluster", "subject"])
@pytest.mark.parametrize("convert", [pd.DataFrame, dict, nw.from_native, pa.table, pl.from_pandas])
def test_a_separate_series_must_have_the_labels_of_the_table(convert, argument):
    def sample(table, values):
        given = {"weights": None, "cluster": None, "subject": None} | {argument: values}
        return TableSample.of(convert(table), **given, since="t" if argument == "subject" else None)

    np.testing.assert_array_equal(sample(TABLE, TABLE.z).columns[0].values, TABLE.z)
    with pytest.raises(js.DataError, match="in another order"):
        sample(TABLE, SHUFFLED.z)
    if convert is not pl.from_pandas:  # which leaves the labels behind
        np.testing.assert_array_equal(sample(SHUFFLED, SHUFFLED.z).columns[0].values, SHUFFLED.z)
        with pytest.raises(js.DataError, match="has the row labels '0', '1'"):
            sample(SHUFFLED.set_axis(SHUFFLED.index + 5), TABLE.z)


def test_an_index_stored_in_arrow_labels_the_rows_and_is_no_covariate():
    rows = rows_of(".", pa.table(SHUFFLED[["t", "e", "x"]]))
    assert rows.encoder.coef_names == ("x",)
    assert rows.table.row_labels.equals(SHUFFLED.index)


@pytest.mark.parametrize(
    "table",
    [
        pa.table(TABLE.assign(a=CODED)),
        pa.table(TABLE.assign(a=CODED.cat.as_unordered())),
        pa.RecordBatch.from_pandas(TABLE.assign(a=CODED)),
        pa.table(TABLE.assign(a=CODED)).to_pandas(types_mapper=pd.ArrowDtype),
        nw.from_native(TABLE.assign(a=CODED.cat.as_unordered())),
        pl.from_pandas(TABLE).cast({"a": pl.Enum(ORDER)}).lazy(),
        dict(TABLE) | {"a": pa.array(CODED)},
        dict(TABLE) | {"a": pa.chunked_array([pa.array(CODED[:9]), pa.array(CODED[9:])])},
        dict(TABLE) | {"a": pd.CategoricalIndex(CODED)},
        dict(TABLE) | {"a": [Level[name] for name in TABLE.a]},
    ],
    ids=range(10),
)
def test_a_declared_order_of_levels_is_kept(table):
    found = design("a", table)
    np.testing.assert_array_equal(found, np.column_stack([TABLE.a == "p", TABLE.a == "q"]))
    strata = rows_of("strata(a)", table).encoder.strata
    assert [name.removeprefix("Level.") for (name,) in strata] == ORDER


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table, pl.from_pandas])
def test_a_table_for_prediction_is_read_by_level_whatever_its_order(convert):
    encoder = rows_of("a", TABLE.assign(a=CODED)).encoder
    new = pd.DataFrame({"a": pd.Categorical(["p", "r"], ["q", "unused", "r", "p"])})
    np.testing.assert_equal(encoder.covariates(convert(new)), {"_x0": [1, 0], "_x1": [0, 0]})


BERLIN = pd.Series(pd.to_datetime(["2020-03-02 00:00", "2020-03-03 12:00"])).dt.tz_localize(
    "Europe/Berlin"
)


@pytest.mark.parametrize(
    "column",
    [
        *(BERLIN, list(BERLIN), [x.to_pydatetime() for x in BERLIN], BERLIN.astype(str)),
        *(
            pl.from_pandas(BERLIN),
            pa.array(BERLIN),
            pd.arrays.ArrowExtensionArray(pa.array(BERLIN)),
        ),
        ["2020-03-02T00:00+01:00", "2020-03-03 12:00"],
    ],
    ids=range(8),
)
@pytest.mark.parametrize(
    "response",
    [
        *("Surv(t, 1, origin='2020-03-01')", "Surv(t, 1, origin=naive)", "Surv(t - naive, 1)"),
        *("Surv(t, 1, origin='2020-02-29T23:00Z')", "Surv(t + 1 - '2020-03-02', 1)"),
    ],
)
def test_a_date_without_a_zone_is_read_in_that_of_the_columns(response, column):
    times = read(response, t=column, naive=pd.to_datetime(["2020-03-01"] * 2))
    assert times.right == pytest.approx([1, 2.5], abs=1e-10)


def test_one_zone_serves_the_whole_response_and_days_are_elapsed_time():
    # Berlin's clocks went forward on 29 March.
    times = read("Interval(a, b, origin='2020-03-01')", a=BERLIN, b=["2020-03-02", "2020-04-01"])
    assert times.right == pytest.approx([1, 31 - 1 / 24], abs=1e-12)
    assert times.left[0] == times.right[0]


def test_comparisons_and_levels_go_by_the_local_clock():
    table = TABLE.assign(d=BERLIN[TABLE.k % 2].array)
    for terms in ("I(d >= '2020-03-02' and d < '2020-03-03')", "I(d in ['2020-03-02'])"):
        np.testing.assert_array_equal(design(terms, table).squeeze(), TABLE.k == 2)
    assert list(design("C(d, ref='2020-03-02')", table)) == ["d[T.2020-03-03T12:00:00]"]
    assert list(plain(Table(table)["d"])) == list(table.d)


def test_a_date_whose_zone_or_hour_is_in_doubt_is_refused():
    with pytest.raises(js.DataError, match="dates beside it have several"):
        read("Interval(a, b, origin='2020-03-01')", a=BERLIN, b=BERLIN.dt.tz_convert("Asia/Tokyo"))
    with pytest.raises(js.DataError, match="showed twice"):
        read("Surv(a, 1, origin='2019-10-27 02:30')", a=BERLIN)


def test_visits_keep_their_zone():
    found = js.intervals_from_visits({"id": [1, 1], "t": BERLIN, "y": [0, 1]}, "id", "t", "y")
    assert [found.left[0], found.right[0]] == list(BERLIN)
    assert str(found.left.dt.tz) == "Europe/Berlin"
