import datetime
import gzip
import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings, strategies as st

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = pd.DataFrame(
    {
        "left": [0, 1.5, 2.25, 12.0, 3.5],
        "right": [2.5, np.nan, 4, np.nan, 1250.75],
        "größe": [170, 165, 181, 158, 177],
        "arm": ["placébo", "drug, high", "placébo", "drug; low", "placébo"],
    }
)
CSV = CLEAN.to_csv(index=False)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")
TSV = CLEAN.to_csv(index=False, sep="\t")


def read(content, **options):
    return js.read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SAME = {
    "clean": CSV,
    "tabs": TSV,
    "bars": CLEAN.to_csv(index=False, sep="|"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA"),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": TSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "code page": EUROPEAN.encode("cp1252"),
    "two encodings": CSV.encode().replace("é".encode(), "é".encode("cp1252"), 1),
    "padded with NUL": CSV.replace("bo\n", "bo\0\0\n"),
    "semicolons and decimal commas": EUROPEAN,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": EUROPEAN.replace("1250,75", "1.250,75"),
    "spaced thousands": EUROPEAN.replace("1250,75", "1\xa0250,75"),
    "declared separator": "sep=;\r\n" + EUROPEAN,
    "title": "Trial 7\n\n" + CSV,
    "padded title": "Trial 7;;;\n;;;\nExported;2020-01-31;;\n" + EUROPEAN,
    "title as wide as the table": "Trial, arms, visits, all sites\n" + CSV,
    "blank rows": "\n" + CSV.replace("\n", "\n\n,,,\n"),
    "padded cells": TSV.replace("\t", "\xa0 \t  "),
    "trailing separators": CSV.replace("\n", ",\n"),
    "carriage returns": CSV.replace("\n", "\r"),
    "gzip": gzip.compress(CSV.encode()),
    "zip": zipped({"a.csv": CSV}),
    **{word: CLEAN.to_csv(index=False, na_rep=word) for word in ("NA", ".", "#N/A", "NULL", "-")},
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_text_files_give_the_clean_table(content):
    pd.testing.assert_frame_equal(read(content), CLEAN)


@pytest.mark.parametrize("word", ["Inf", "inf", "+Inf", "Infinity", "∞"])
def test_infinity(word):
    text = CLEAN.to_csv(index=False, na_rep=word, sep=";", decimal=",")
    pd.testing.assert_frame_equal(read(text), CLEAN.fillna(np.inf))


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "dta": lambda table, path: table.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_binary_files_give_the_clean_table_or_say_that_they_are_cut_short(suffix, tmp_path):
    table = CLEAN.rename(columns={"größe": "height"})
    WRITERS[suffix](table, path := tmp_path / f"table.{suffix}")
    pd.testing.assert_frame_equal(js.read_table(path), table, check_dtype=False)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(js.DataError, match=path.name):
        js.read_table(path)


def test_value_labels_are_applied_on_request(tmp_path):
    path, names = tmp_path / "table.sav", {"arm": {1: "placebo", 2: "drug"}}
    pyreadstat.write_sav(pd.DataFrame({"arm": [2, 1, 3]}), path, variable_value_labels=names)
    assert js.read_table(path).arm.tolist() == [2, 1, 3]
    assert list(js.read_table(path, labels=True).arm.cat.categories) == ["placebo", "drug", "3"]


def test_stored_dates_may_lie_far_ahead(tmp_path):
    days = [datetime.date(2020, 2, 1), None, datetime.date(9999, 12, 31)]
    pyreadstat.write_sav(pd.DataFrame({"day": days}), path := tmp_path / "table.sav")
    assert js.read_table(path).day.dt.year.fillna(0).tolist() == [2020, 0, 9999]


def test_sheets():
    one, other = [["a", "b"], [1.125, "NA"], [950, "2,5"]], [["c", "d"], [3, 4]]
    assert read(workbook(notes=[["Read me"]], data=one)).fillna(0).values.tolist() == [
        [1.125, 0],
        [950, 2.5],
    ]
    with pytest.raises(js.DataError, match=r"sheets 'one', 'other'.*sheet"):
        read(workbook(one=one, other=other))
    assert read(workbook(one=one, other=other), sheet="other").d.tolist() == [4]
    assert read(workbook(one=one, other=other), columns=["d"]).d.tolist() == [4]
    with pytest.raises(js.DataError, match="never been computed"):
        read(workbook(data=[["left", "right"], [1, "=A2+1"]]))
    dated = read(workbook(data=[["a", "b"], [1, datetime.date(2020, 2, 1)]]))
    assert dated.b[0] == pd.Timestamp("2020-02-01")


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("a;b\n1,250;1\n950;0\n", 1250, 1.25),
        ("a;b\n1.250;1\n2.500;0\n", 1.25, 1250),
        ('a,b\n"1,250",1\n950,0\n', 1250, 1.25),
        ("a\tb\n1.250\t1\n950\t0\n", 1.25, 1250),
    ],
)
def test_an_ambiguous_number_is_refused_until_the_mark_is_given(text, point, comma):
    with pytest.raises(js.DataError, match=r"'a', line 2, '1.250' is ambiguous.*decimal="):
        read(text)
    assert (read(text, decimal=".").a[0], read(text, decimal=",").a[0]) == (point, comma)
    assert read(text, columns=["b"]).b.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1,250;0,5\n", 1.25),
        ("a;b\n1,250;0.5\n", 1250),
        ("a;b\n1.250;1\n3,5;1\n", 1250),
        ("a,b\n1.250,1\n950,1\n", 1.25),
        ("a\tb\n1.250\t1\n2.125\t1\n", 1.25),
        ("a;b\n\u22121,5E-2;1\n", -0.015),
    ],
)
def test_other_cells_settle_a_number(text, expected):
    assert read(text).a[0] == expected


@pytest.mark.parametrize(
    "cells",
    [
        ("2020-02-01", "2020-03-25 00:00:00"),
        ("01/02/2020", "25/03/2020"),
        ("2/1/2020", "3/25/2020 0:00"),
        ("01.02.2020", "25.03.2020"),
        ("01feb2020", "25-Mar-2020"),
    ],
)
def test_dates(cells):
    found = read("id,day\n1,{}\n2,{}\n3,NA\n4,Inf\n".format(*cells)).day
    assert found.tolist() == [
        pd.Timestamp("2020-02-01"),
        pd.Timestamp("2020-03-25"),
        pd.NaT,
        pd.NaT,
    ]


def test_an_ambiguous_date_is_refused_until_the_format_is_given():
    text = "id,day\n1,01/01/2020\n2,01/02/2020\n"
    with pytest.raises(js.DataError, match=r"line 3, '01/02/2020' is ambiguous.*date_format="):
        read(text)
    assert read(text, date_format="%d/%m/%Y").day[1] == pd.Timestamp("2020-02-01")


def test_a_guessed_code_page_is_reported_and_can_be_given():
    content = "время;группа\n1,5;контрольная\n2;лечение\n".encode("cp1251")
    with pytest.warns(UserWarning, match="give its encoding"):
        assert read(content).iloc[:, 0].tolist() == [1.5, 2]
    assert read(content, encoding="cp1251")["время"].tolist() == [1.5, 2]


@pytest.mark.parametrize("extra", ["Total,9,851,", "Source: the registry", "left,right,größe,arm"])
def test_lines_that_are_not_data_are_reported(extra):
    with pytest.warns(UserWarning, match="not data, by line: '7: "):
        pd.testing.assert_frame_equal(read(f"{CSV}{extra}\n"), CLEAN)


@pytest.mark.parametrize("units", ["(days),(days),[cm],", "-,-,cm,", "days,days,cm,"])
def test_a_row_of_units_is_reported(units):
    with pytest.warns(UserWarning, match="not data, by line: '2: "):
        pd.testing.assert_frame_equal(read(CSV.replace("\n", f"\n{units}\n", 1)), CLEAN)


def test_short_lines_are_reported():
    with pytest.warns(UserWarning, match="Line 3 has fewer cells"):
        assert read("a,b\n1,2\n3\n4,5\n").b.isna().tolist() == [False, True, False]


def test_further_missing_codes_long_identifiers_and_row_names():
    text = '"id" "x"\n"1" 90071992547409931 -99\n"2" 90071992547409932 unknown\n"3" 1 2\n'
    found = read(text, missing_values=[-99, "unknown"])
    assert found.id.nunique() == 3
    assert found.x.isna().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n5,6\n", "No line of column names"),
        ("a,b\n1,2\n3,4\n1,5,2\n", "Line 4 has 3 cells"),
        ("a,b\n1,5,2\n3,5,4\n", "Line 2 has 3 cells"),
        ('a,b\n1,2\n3,4\n5,"x\n6,y\n', "Line 4 opens a quote"),
        ('[{"a": 1}]', "JSON"),
        (b"\xd0\xcf\x11\xe0....", r"\.xls"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "'a.csv', 'b.csv'"),
        (gzip.compress(CSV.encode())[:-9], "cut short"),
    ],
    ids=range(9),
)
def test_what_holds_no_table_is_refused(content, message):
    with pytest.raises(js.DataError, match=message):
        read(content)


pieces = [*',;\t\n\n\n" .-#', "1", "25", "1,250", "0.5", "NA", "a", "é", "Inf", "1/2/2020", "Total"]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(pieces), max_size=30).map("".join) | st.binary() | st.text())
def test_any_content_gives_a_table_or_our_error(content):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            assert isinstance(read(content), pd.DataFrame)
        except js.DataError as error:
            assert str(error).startswith("The file: ")


number = st.floats(-1e7, 1e7) | st.integers(0, 99_999).map(lambda k: k / 1000) | st.just(np.nan)


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.integers(0, 2000), number, number), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (",", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Résumé of visits\n", "Visits, 2020\n\n"]),
    st.sampled_from(["", "NA", "."]),
)
def test_numbers_are_read_exactly_or_called_ambiguous(rows, marks, encoding, title, gap):
    table = pd.DataFrame(rows, columns=["id", "left end", "right"])
    text = title + table.to_csv(index=False, sep=marks[0], decimal=marks[1], na_rep=gap)
    try:
        found = read(text.encode(encoding))
    except js.DataError as error:
        assert "is ambiguous" in str(error)
        found = read(text.encode(encoding), decimal=marks[1])
    pd.testing.assert_frame_equal(found, table, check_dtype=False, check_exact=True)
