"""Time zones last from a file, through a fit and its saving, to a prediction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js


def read(tmp_path, *cells):
    (tmp_path / "t.csv").write_text("e,seen\n" + "".join(f"1,{cell}\n" for cell in cells))
    return js.read_table(tmp_path / "t.csv")


def days(table, origin):
    fit = js.fit(f"Surv(seen, e, origin={origin!r}) ~ 1", table, "exponential", missing="drop")
    return fit._record.rows.left


@pytest.mark.parametrize("offset", ["+01:00", "-0330", "Z"])
def test_a_files_offset_is_the_zone_of_the_origin(tmp_path, offset):
    table = read(tmp_path, f"2020-03-02T00:00{offset}", "", f"2020-03-04 12:00:00{offset}")
    assert_allclose(days(table, "2020-03-01"), [1, 3.5])


def test_a_file_with_several_offsets_needs_one_for_the_origin(tmp_path):
    table = read(tmp_path, "2020-03-02T00:00+01:00", "", "2020-04-01T01:00+02:00")
    with pytest.raises(js.DataError, match="several"):
        days(table, "2020-03-01")
    assert_allclose(days(table, "2020-03-01T00:00+01:00"), [1, 31])


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "+09:00"])
def test_a_date_in_the_formula_keeps_the_zone_of_the_fit(tmp_path, zone):
    joined = pd.date_range("2020-02-29 04:00", periods=40, freq="h", tz=zone)
    table = pd.DataFrame({"joined": joined, "t": np.r_[1:21, 3:63:3], "e": 1})
    fit = js.fit("Surv(t, e) ~ I(joined >= '2020-03-01')", table, "exponential")
    fit.save(tmp_path / "fit", rows=True)
    loaded, expected = js.load(tmp_path / "fit"), np.exp(-5 / np.repeat([10.5, 31.5], 20))
    for each in (fit, loaded):
        for dates in (joined, joined.tz_convert("America/New_York"), joined.tz_localize(None)):
            assert_allclose(each.survival(5, {"joined": dates}).estimate, expected, rtol=1e-5)
    assert loaded._source.rows.table["joined"].zones
