"""Values that differ in a file or a table never become one."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pyreadstat
import pytest

import jaxsurv as js
from jaxsurv._formulas.columns import Table
from tests.files.test_stored_values import read, workbook
from tests.formulas.test_formula import TABLE, design

pytestmark = pytest.mark.filterwarnings("error")

CODES = [None, *(k % 100 for k in range(1, len(TABLE)))]


def long_ids(first=2**60):
    return [None if code is None else first + code for code in CODES]


def stored(values, write=pyarrow.parquet.write_table):
    write(pa.table({"id": values}), buffer := io.BytesIO())
    return buffer.getvalue()


def as_csv(cells):
    return "id,x\n" + "".join(f"{'' if cell is None else cell},1\n" for cell in cells)


COLUMNS = {
    "polars": lambda: pl.Series(long_ids()),
    "polars, unsigned": lambda: pl.Series(long_ids(2**63), dtype=pl.UInt64),
    "polars, 128 bits": lambda: pl.Series(long_ids(2**100), dtype=pl.Int128),
    "polars, short in 128 bits": lambda: pl.Series(CODES, dtype=pl.Int128),
    "polars, decimal": lambda: pl.Series(long_ids()).cast(pl.Decimal(38, 0)),
    "arrow": lambda: pa.array(long_ids()),
    "arrow, negative": lambda: pa.array(long_ids(-(2**63))),
    "parquet": lambda: read(stored(long_ids()))["id"],
    "parquet, decimal": lambda: read(stored([x and Decimal(x) for x in long_ids()]))["id"],
    "parquet, a code": lambda: read(stored([-9, *long_ids()[1:]]), missing_values=[-9])["id"],
    "feather": lambda: read(stored(long_ids(), pyarrow.feather.write_feather))["id"],
    "csv, negative": lambda: read(as_csv(long_ids(-(2**62))))["id"],
    "csv, with a point": lambda: read(as_csv(x and f"{x}.0" for x in long_ids()))["id"],
    "csv, marked as text": lambda: read(as_csv(x and f"'{x}" for x in long_ids()))["id"],
    "bytes": lambda: [None if code is None else bytes([128 + code]) for code in CODES],
}


@pytest.fixture(scope="module")
def clustered():
    def fit(ids):
        table = dict(TABLE) | {"id": ids}
        return js.fit("Surv(t, e) ~ x", table, cluster="id", missing="drop")

    return fit


@pytest.mark.parametrize("kind", COLUMNS)
def test_long_identifiers_with_a_gap_give_the_clusters_of_short_ones(kind, clustered):
    fit = clustered(COLUMNS[kind]())
    assert fit.n == len(TABLE) - 1
    assert fit.summary().facts["Standard errors"].endswith("100 clusters")
    np.testing.assert_allclose(fit.se, clustered(CODES).se, rtol=1e-9)


def test_short_integers_with_a_gap_are_floats():
    np.testing.assert_array_equal(read(stored([1, None]))["id"].to_numpy(), [1.0, np.nan])


@pytest.mark.parametrize("write", [stored, as_csv])
@pytest.mark.parametrize("gone", [0, 1])
def test_a_long_missing_code_spares_its_neighbours(write, gone):
    ids = [2**60, 2**60 + 1, 2**60 + 2]
    found = read(write(ids), missing_values=[ids.pop(gone)])["id"]
    assert list(map(int, found.dropna())) == ids


def test_a_formula_tells_a_long_identifier_from_the_next():
    table = TABLE.assign(id=2**60 + TABLE.k)
    np.testing.assert_array_equal(design(f"I(id == {2**60 + 1})", table).squeeze(), TABLE.k == 1)


def test_cells_that_spell_one_number_stay_apart_if_they_are_labels():
    padded, nested = ["007", "07", "7"], ["1.1", "1.10", "1.2"]
    assert list(read(as_csv(padded))["id"]) == padded
    assert list(read(stored(nested))["id"]) == nested
    assert list(read(workbook([["id", "x"], *([cell, 1] for cell in nested)]))["id"]) == nested
    assert list(read(as_csv(nested))["id"]) == [1.1, 1.1, 1.2]
    assert list(read(as_csv(["01", "02", "10"]))["id"]) == [1, 2, 10]


def test_codes_that_share_a_value_label_stay_apart(tmp_path):
    labels = {"site": {1: "home", 8: "other", 9: "other"}}
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(pd.DataFrame({"site": [1, 8, 9]}), path, variable_value_labels=labels)
    assert list(js.read_table(path, labels=True)["site"]) == ["home", "other (8)", "other (9)"]


@pytest.mark.parametrize(
    "column", [pl.Series([{"a": 1}]), pl.Series([[1, 2]], dtype=pl.Array(pl.Int64, 2))]
)
def test_nested_columns_are_refused(column):
    with pytest.raises(js.DataError, match="'x' has cells that hold lists"):
        Table({"x": column})["x"]


def test_a_stored_type_that_arrow_lacks_is_not_called_damage():
    pl.DataFrame({"id": pl.Series([1], dtype=pl.Int128)}).write_ipc(buffer := io.BytesIO())
    with pytest.raises(js.DataError, match="Save that column as text"):
        read(buffer.getvalue())


@pytest.mark.parametrize("convert", [list, pl.Series, pa.array])
def test_clock_times_count_in_days_where_numbers_are_needed(convert):
    table = Table({"t": convert([datetime.time(1, 30), None, datetime.time(18)])})
    np.testing.assert_array_equal(table.numbers(table["t"]), [1 / 16, np.nan, 3 / 4])


def test_clock_times_do_not_mix_with_numbers():
    table = Table({"t": ["1:30:00", "5"]})
    with pytest.raises(js.DataError, match="must hold numbers"):
        table.numbers(table["t"])
