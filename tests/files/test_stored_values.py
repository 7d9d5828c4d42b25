"""What a file stores is not always what its program shows: formulas, merges, dates and codes."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("error")


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return js.read_table(io.BytesIO(content), **options)


def days(column):
    texts = [None if pd.isna(day) else str(day).removesuffix("+00:00") for day in column]
    return [text and text.removesuffix(" 00:00:00") for text in texts]


def workbook(rows, then=lambda book, sheet: None):
    with xlsxwriter.Workbook(buffer := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for line, row in enumerate(rows):
            sheet.write_row(line, 0, row)
        then(book, sheet)
    return buffer.getvalue()


def as_saved(content, *cells):
    """The workbook as a spreadsheet saves it, with these attributes and results for formulas."""
    source, cells = zipfile.ZipFile(io.BytesIO(content)), iter(cells)

    def formula(match):
        kind, result = next(cells)
        return f"{match[1]}{kind}>{match[2]}{result}"

    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            text = source.read(name).decode().replace(' fullCalcOnLoad="1"', "")
            archive.writestr(name, re.sub(r'(<c r="\w+")>(<f>[^<]*</f>)<v>0</v>', formula, text))
    return buffer.getvalue()


FORMULAS = [["days", "years"], [730, "=A2/365"], [0, "=A3/365"], [365, "=A4/365"]]
PLAIN = [["days", "years"], [730], [365]]


@pytest.mark.parametrize(
    "content",
    [
        workbook(FORMULAS),
        workbook(FORMULAS, lambda book, _: book.set_calc_mode("manual")),
        workbook(FORMULAS, lambda book, _: book.set_calc_mode("auto_except_tables")),
        workbook([["days", "years"], [730, '=IF(A2>1,"a","b")'], [1, "=A3>1"]]),
        workbook([["days", "years"], [730, "=A2/365"], [365, 1]]),
        workbook([["days", '="years"'], [730, 2], [365, 1]]),
        workbook(PLAIN, lambda _, sheet: sheet.write_array_formula("B2:B3", "{=A2:A3/365}")),
        as_saved(workbook(FORMULAS), (' t="str"', ""), ("", "<v>0</v>"), ("", "<v>1</v>")),
        as_saved(workbook(FORMULAS), *[("", "<v/>")] * 3),
    ],
    ids=range(9),
)
def test_uncomputed_formulas_are_refused_in_the_columns_that_are_read(content):
    with pytest.raises(js.DataError, match=r"formula in B[12].* has never been computed"):
        read(content)
    assert read(content, columns=["days"]).days[0] == 730


def test_computed_formulas_may_be_zero_or_empty():
    zero, empty = ("", "<v>0</v>"), (' t="str"', "<v></v>")
    assert read(as_saved(workbook(FORMULAS), zero, zero, zero)).years.tolist() == [0, 0, 0]
    assert read(as_saved(workbook(FORMULAS), empty, empty, empty)).years.isna().all()
    mixed = read(as_saved(workbook(FORMULAS), ("", "<v>2</v>"), zero, empty))
    np.testing.assert_array_equal(mixed.years, [2, 0, np.nan])


def test_a_zero_among_results_that_the_writer_supplied_is_reported():
    content = workbook(FORMULAS, lambda _, sheet: sheet.write_formula("B2", "=A2/365", None, 2))
    with pytest.warns(UserWarning, match="'B3', 'B4' hold 0 or nothing"):
        assert read(content).years.tolist() == [2, 0, 0]


def test_formulas_around_the_table_do_not_matter():
    rows = [["=TODAY()"], ["id", "days"], [1, 730], [2, 365], ["Total", "=SUM(B3:B4)"]]
    with pytest.warns(UserWarning, match="not data"):
        assert read(workbook(rows)).days.tolist() == [730, 365]


def merged(rows, **ranges):
    def merge(book, sheet):
        for span, value in ranges.items():
            sheet.merge_range(span.replace("_", ":"), value, book.add_format())

    return workbook(rows, merge)


def test_cells_merged_downwards_hold_for_each_row():
    rows = [[], [], [None, "left", "right"], [None, 1, 2], [None, 3], [None, 5, 6], [None, 7]]
    found = read(
        merged(rows, A1_C1="Trial", A2_A3="arm", B2_C2="Months", A4_A5="a", A6_A7="b", C6_C7=9)
    )
    expected = {"arm": [*"aabb"], "left": [1, 3, 5, 7], "right": [2, np.nan, 9, 9]}
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected))


def test_a_record_that_is_two_rows_high_counts_once():
    content = merged([["a", "b"], [], [], [3, 4]], A2_A3=1, B2_B3=2)
    assert read(content).values.tolist() == [[1, 2], [3, 4]]


def test_cells_merged_across_columns_are_named():
    content = merged([["id", "left", "right"], [1, 1, 2], [2], [3, 4, 5]], B3_C3=3)
    with pytest.raises(js.DataError, match="B3:C3 are merged"):
        read(content)


def stored(tmp_path, suffix, values, shown, **options):
    write = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}.get(suffix)
    table, path = pd.DataFrame({"x": values, "y": 1.0}), tmp_path / f"table.{suffix}"
    (write or pyreadstat.write_xport)(table, str(path), variable_format={"x": shown})
    return js.read_table(path, **options).x


DAY = (datetime.date(2020, 7, 1) - datetime.date(1960, 1, 1)).days
SPSS_DAY = (datetime.date(2020, 7, 1) - datetime.date(1582, 10, 14)).days
COUNTS = [
    ("dta", "%td %tdnn/dd/CCYY %-tdMon_dd,_CCYY %d %dD_m_Y", DAY, "2020-07-01"),
    ("dta", "%tc %tcDDmonCCYY_HH:MM", (DAY + 0.5) * 86_400_000, "2020-07-01 12:00:00"),
    ("dta", "%tw", 60 * 52 + 26, "2020-07-01"),  # the 183rd day of a leap year
    ("dta", "%tw", -1, "1959-12-24"),
    ("dta", "%tm %tmMon_CCYY", 60 * 12 + 6, "2020-07-01"),
    ("dta", "%tq", 60 * 4 + 2, "2020-07-01"),
    ("dta", "%th", 60 * 2 + 1, "2020-07-01"),
    ("dta", "%ty", 2020, "2020-01-01"),
    ("dta", "%td", 2_936_549, "9999-12-31"),
    ("dta", "%9.0g %tg", 12, "12.0"),
    ("sav", "MOYR8 QYR8 WKYR10 EDATE10 JDATE7 DATETIME20", SPSS_DAY * 86_400, "2020-07-01"),
    ("sav", "TIME8 DTIME11", 36 * 3600, "1 days 12:00:00"),
    ("sav", "MONTH3 WKDAY3 F8.2", 3, "3.0"),
    ("xpt", "WORDDATE18. MONYY7. YYQ6. JULIAN7. YYMMDDN8. E8601DA10. YEAR4.", DAY, "2020-07-01"),
    ("xpt", "NLDATE20. EURDFDE9. MMYYS7. WEEKDATX. date9.", DAY, "2020-07-01"),
    ("xpt", "DATETIME20. DTDATE9. E8601DZ25. NLDATM30. DTMONYY7.", DAY * 86_400, "2020-07-01"),
    ("xpt", "TIME8. HHMM5.", 36 * 3600, "1 days 12:00:00"),
    ("xpt", "BEST12. DOLLAR8.2 DAYSFMT.", 3, "3.0"),
]


@pytest.mark.parametrize(("suffix", "formats", "count", "expected"), COUNTS)
def test_the_display_format_says_what_a_number_counts(tmp_path, suffix, formats, count, expected):
    for shown in formats.split():
        assert days(stored(tmp_path, suffix, [count, np.nan], shown)) == [expected, None], shown


def test_counts_that_are_no_dates_are_named(tmp_path):
    with pytest.raises(js.DataError, match=r"'x' has the format %td, but 99999999 in row 1"):
        stored(tmp_path, "dta", [0.0, 99999999], "%td")
    found = stored(tmp_path, "dta", [0.0, 99999999], "%td", missing_values=[99999999])
    assert days(found) == ["1960-01-01", None]
    with pytest.warns(UserWarning, match="business calendar"):
        assert stored(tmp_path, "dta", [5.0], "%tbbank").tolist() == [5]


FAR = [datetime.date(2020, 3, 25), datetime.date(9999, 12, 31), datetime.date(1600, 1, 13)]


def parquet(column, **options):
    pq.write_table(pa.table({"x": column}), buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def dated_sheet(cells):
    def write(book, sheet):
        sheet.write_column("B2", cells, book.add_format({"num_format": "dd.mm.yyyy"}))

    return workbook([["id", "x"], [1], [2], [3]], write)


@pytest.mark.parametrize(
    "content",
    [
        *(
            "id;x\n" + "".join(f"1;{day:{form}}\n" for day in FAR)
            for form in ("%d.%m.%Y", "%F", "%FT00:00:00Z", "%m/%d/%Y 0:00", "%d/%m/%Y", "%d%b%Y")
        ),
        dated_sheet([*FAR[:2], "1600-01-13"]),
        parquet(FAR),
        parquet(list(map(str, FAR))),
        parquet(np.array(FAR, dtype="M8[us]")),
        parquet(np.array(FAR, dtype="M8[us]"), use_deprecated_int96_timestamps=True),
    ],
    ids=range(11),
)
def test_far_dates_are_read_and_can_be_called_missing(content):
    assert days(read(content).x) == ["2020-03-25", "9999-12-31", "1600-01-13"]
    for code in ("31.12.9999", FAR[1]):
        assert days(read(content, missing_values=[code]).x) == ["2020-03-25", None, "1600-01-13"]


def test_a_given_format_reads_far_dates_and_leaves_numbers():
    found = read("id,x\n123456,20200325\n123457,99991231\n", date_format="%Y%m%d")
    assert (found.id.tolist(), days(found.x)) == ([123456, 123457], ["2020-03-25", "9999-12-31"])


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize("code", ["Unknown", 9])
def test_a_missing_code_is_known_by_its_number_or_its_label(tmp_path, write, code):
    path = tmp_path / f"table.{write.__name__[-3:]}"
    names = {"arm": {1: "placebo", 2: "drug", 9: "unknown"}}
    write(pd.DataFrame({"arm": [2, 9, 1]}), str(path), variable_value_labels=names)
    found = js.read_table(path, labels=True, missing_values=[code]).arm
    assert (list(found.cat.categories), list(found.cat.codes)) == (["placebo", "drug"], [1, -1, 0])
    np.testing.assert_array_equal(js.read_table(path, missing_values=[code]).arm, [2, np.nan, 1])


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (parquet(pd.Categorical(["b", "unknown", "a"])), "unknown"),
        (parquet(pd.Categorical([1, -99, 2])), -99),
        (parquet(pd.Categorical(["1", "-99", "2"])), -99),
        (parquet(np.float32([1, 99.9, 2])), 99.9),
        (parquet([Decimal("1.50"), Decimal("-99.00"), Decimal("2.00")]), -99),
        (parquet([b"a", b"unknown", b"b"]), "unknown"),
        (dated_sheet([FAR[0], -99, FAR[0]]), -99),
        ("id;x\n1;0,5\n2;-9,9\n3;1\n", "-9,9"),
        ("id;x\n1;0,5\n2;-9,9\n3;1\n", -9.9),
        ("id,x\n1,a\n2,-99.0\n3,b\n", -99),
    ],
    ids=range(10),
)
def test_missing_codes_in_any_kind_of_column(content, code):
    assert read(content, missing_values=[code]).x.isna().tolist() == [False, True, False]


def test_categories_keep_their_order_without_the_missing_one():
    levels = pd.Categorical(["low", "?", "high"], ["low", "high", "?"])
    assert list(read(parquet(levels), missing_values="?").x.cat.categories) == ["low", "high"]


TEXT = b"a,b\n1,2\n3,4\n"


@pytest.mark.parametrize("level", range(1, 10))
def test_every_level_of_compression(level):
    old = lzma.compress(TEXT, lzma.FORMAT_ALONE, preset=level // 2)
    new = lzma.compress(TEXT, preset=level // 2)
    for content in (bz2.compress(TEXT, level), gzip.compress(TEXT, level), old, new):
        assert read(content).values.tolist() == [[1, 2], [3, 4]]


def test_other_packers_are_named():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    packed = {"tar": buffer.getvalue(), "Zstandard": pa.compress(TEXT, "zstd", asbytes=True)}
    for name, content in packed.items():
        with pytest.raises(js.DataError, match=f"packed with {name}"):
            read(content)


@pytest.mark.parametrize("cell", ["x" * 200_000, "7" * 200_000, "a, b\n" * 300_000 + "c"], ids=len)
def test_a_cell_may_be_long(cell):
    limit = csv.field_size_limit()
    table = pd.DataFrame({"id": [1, 2], "note": [cell, "5"], "time": [0.5, 2]})
    pd.testing.assert_frame_equal(read(table.to_csv(index=False)), table)
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize("dates_from_1904", [False, True])
@pytest.mark.parametrize(
    "shown",
    [
        "h:mm",
        "[h]:mm:ss",
        "[mm]",
        "mm:ss.0",
        "h:mm AM/PM",
        "[$-x-systime]h:mm",
        'h "hrs a day"',
        "d:hh:mm",
        "dd:hh:mm:ss",
        'd "days" h:mm',
        r"d\d\ h\h\ m\m",
        'd "days"',
        20,
    ],
)
def test_cells_that_show_no_date_are_lengths_of_time_in_days(shown, dates_from_1904):
    lengths = [0, 1.5 / 24, 1, 26 / 24]
    with xlsxwriter.Workbook(buffer := io.BytesIO(), {"date_1904": dates_from_1904}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["wait", "seen"])
        sheet.write_column(1, 0, lengths, book.add_format({"num_format": shown}))
        moments = [datetime.datetime(2020, 3, 1, 6)] * 4
        sheet.write_column(1, 1, moments, book.add_format({"num_format": "d/m/yy h:mm"}))
    table = read(buffer.getvalue())
    assert list(table["wait"]) == pytest.approx(lengths, rel=1e-15)
    assert list(table["seen"]) == moments


def formatted(values, shown):
    def then(book, sheet):
        sheet.write_column(1, 0, values, book.add_format({"num_format": shown}))

    return workbook([["t", "e"], *[[None, 1]] * len(values)], then)


@pytest.mark.parametrize("shown", ["d/m h:mm", "h:mm m/d", "ddd h:mm", "h:mm mmm", "mm", "yyyy"])
def test_a_year_a_month_or_a_weekday_makes_a_date(shown):
    assert days(read(formatted([43831, 43900], shown))["t"]) == ["2020-01-01", "2020-03-10"]


@pytest.mark.parametrize("stray", [0, 0.25, 0.125])
def test_a_cell_below_one_among_dates_is_no_date(stray):
    content = formatted([43831, stray, 43900], "yyyy-mm-dd")
    assert days(read(content)["t"]) == ["2020-01-01", str(stray), "2020-03-10"]
    assert days(read(content, missing_values=[stray])["t"]) == ["2020-01-01", None, "2020-03-10"]


def test_stored_numbers_follow_a_date_format():
    table = read(formatted([20200101, 20200310], "0"), date_format="%Y%m%d")
    assert days(table["t"]) == ["2020-01-01", "2020-03-10"]


@pytest.mark.parametrize("order", ["<", ">"])
def test_an_older_stata_file_is_known_without_its_name(order):
    table = pd.DataFrame({"time": [1.5, 2.5], "arm": ["a", "b"]})
    table.to_stata(buffer := io.BytesIO(), version=114, byteorder=order, write_index=False)
    for content in (buffer.getvalue(), gzip.compress(buffer.getvalue())):
        assert read(content).to_dict() == table.to_dict()


def test_a_portable_spss_file_is_known_without_its_name(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"TIME": [1.5, 2.5]}), tmp_path / "a")
    assert list(read((tmp_path / "a").read_bytes())["TIME"]) == [1.5, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("@RELATION trial\n@ATTRIBUTE t NUMERIC\n@DATA\n1\n2\n", "ARFF"),
        ("% About\r\n%\r\n\r\n@relation 'a b'\r\n@attribute t real\r\n@data\r\n1\r\n", "ARFF"),
        ("RDA3\nA\n3\n262914\n197888\n5\nUTF-8\n", "R's own"),
        ("d <-\nstructure(list(t = c(1, 2)))\n", "R's own"),
        ("-- Dump\nCREATE TABLE d (t real);\nINSERT INTO d VALUES (1);\n", "SQL"),
        ("<data>\n<row>1</row>\n</data>\n", "XML"),
        ("%PDF-1.4\n1 0 obj\n", "PDF"),
        ("ID;PWXL;N;E\nC;Y1;X1;K1\nE\n", "SYLK"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 12\n", "LFS"),
        ("time^arm\n1^a\n2^b\n", r"separator='\^'"),
        ('"time,arm"\n"1,a"\n"2,b"\n', "quotes around whole lines"),
    ],
    ids=range(11),
)
def test_text_of_another_format_is_not_taken_for_one_column(content, message):
    with pytest.raises(js.DataError, match=message):
        read(content)


def test_a_true_single_column_is_read():
    assert read("arm\nhigh dose\nlow dose\n").to_dict("list") == {"arm": ["high dose", "low dose"]}
    assert list(read("a:b\n1:x\n", separator="\t")["a:b"]) == ["1:x"]


def test_the_rule_of_a_markdown_table_is_no_row():
    with pytest.warns(UserWarning, match="Passed over"):
        table = read("| t | arm |\n|--:|:--|\n| 1 | a |\n| 2 | b |\n")
    assert table.to_dict("list") == {"t": [1, 2], "arm": ["a", "b"]}
