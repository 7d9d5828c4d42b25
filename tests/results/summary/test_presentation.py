"""Summaries and their exports."""

import csv
import io
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import jaxsurv as js
from jaxsurv._text import number, printable
from tests import cases

AWKWARD = ["<b>x</b>", "[red]", "=1+1", "$a$", "s", "two words", "_x", "\x1b[2J", r"\end{x}$\no$"]
SIGNS = [*"<>&$\\{}[]=+-@%#_^~'\", ;\t\n\x1b\u202eé日", "<script>", "b"]
names = st.lists(st.sampled_from(SIGNS), min_size=1, max_size=8).map("".join)


def with_examples(test):
    for name in AWKWARD:
        test = example(name=name)(test)
    return test


def fit_named(fit_rates, table, name):
    """The name is that of a column, and its double that of a level."""
    levels = pd.Categorical.from_codes(table["treated"], ["0", f"{name}{name}x"])
    return fit_rates(table.assign(**{name: levels}), f"Surv(time, died) ~ `{name}`")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.pieces.append(data)


@with_examples
@given(name=names)
def test_names_stay_text_in_summaries(fit_rates, table, name):
    fit = fit_named(fit_rates, table, name)
    summary, (term,) = fit.summary(), fit.coef.index
    assert name in term
    assert printable(term) in str(summary) and str(summary).replace("\n", "").isprintable()

    page = Page(fit._repr_html_())
    assert page.tags <= {"div", "p", "strong", "span", "table", "thead", "tbody", "tr", "th", "td"}
    assert printable(term) in "".join(page.pieces)
    assert all(piece == "$" or "$" not in piece for piece in page.pieces)

    _, (cell, estimate, *_) = csv.reader(io.StringIO(summary.to_csv()))
    assert cell in (term, f"'{term}") and not cell.lstrip().startswith(("=", "+", "-", "@"))
    assert float(estimate) == fit.coef.item()

    (row,) = summary.to_latex().split("\\midrule\n")[1].split("\n\\bottomrule")[0].split("\n")
    escapes = r"\\[&%$#_{}]|\\text[a-z]+\{\}|\{[][*]\}"
    label, *cells = re.sub(escapes, "", row.removesuffix(r" \\")).split("&")
    assert len(cells) == 6 and not set(label) & set("\\{}$%#_^~[]")


def test_the_summary_holds_ratios_and_the_facts(cox, table, tmp_path):
    summary = cox.summary(level=0.9)
    row = summary.to_frame().loc["x"]
    ends = stats.norm.interval(0.9, cox.coef["x"], cox.se["x"])
    assert row[["ratio_lower", "ratio_upper"]].tolist() == approx(np.exp(ends))
    assert row["p"] == approx(2 * stats.norm.sf(abs(row["estimate"] / row["se"])))
    exact = (table["left"] == table["right"]).sum()
    for part in (
        "hazard ratio",
        "90% lower",
        f"200: {exact} exact",
        "200 left-truncated",
        "conditional",
    ):
        assert part in str(summary)
    summary.to_csv(tmp_path / "a.csv")
    assert_allclose(pd.read_csv(tmp_path / "a.csv", index_col="term"), summary.coefficients)


def test_each_family_names_its_own_ratio(step, rates, linear):
    assert "odds_ratio" in step.summary().to_frame()
    assert "ratio" not in str(rates.summary()) and "AIC" not in str(linear.summary())
    assert list(linear.coef.index) == ["Intercept", "x"] and "later event" in repr(linear)


def test_a_fit_without_standard_errors_shows_none(fit_rates, table):
    fit = fit_rates(table, se=None)
    assert fit.se.isna().all() and "lower" not in str(fit.summary())
    assert fit.survival(5, {"treated": 0})[["lower", "upper"]].isna().all(axis=None)
    assert not fit.plot(rug=False)[0].collections
    with pytest.raises(ValueError, match="se=None"):
        fit.wald_test()


def test_changing_a_result_does_not_change_the_fit(cox):
    coef = cox.coef
    coef.iloc[0] = 99
    assert cox.coef.iloc[0] != 99


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.5, "0.5000"),
        (-1.23456e-7, "-1.235e-07"),
        (1234.56, "1235"),
        (99999.9, "100000"),
        (0, "0"),
    ],
)
def test_numbers_keep_four_figures(value, text):
    assert number(value) == text


def test_a_summary_needs_no_plotting_library():
    slow = {"matplotlib", "scipy.stats"}
    code = f"import sys, jaxsurv._fit.result; assert not {slow} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_the_summary_names_references_within_80_columns(table):
    long = "a rather long name for the arm of the trial, as a spreadsheet has it"
    formula = f"Surv(time, died) ~ `{long}` + C(site, ref='south') + x + strata(treated)"
    summary = js.fit(formula, table.assign(**{long: table["arm"]})).summary()
    assert summary.facts["Reference"] == f"{long} = a; site = south"
    assert max(map(len, str(summary).splitlines())) <= 80
    assert all(
        number(x) in str(summary)
        for x in summary.coefficients.drop(columns=["z", "p", "lower", "upper"]).iloc[0]
    )
    known = table.groupby("treated").agg({"x": "size", "died": "sum", "time": "max"})
    assert_allclose(summary.groups[["rows", "events", "last_seen"]], known)


def test_kaplan_meier_gives_the_medians_and_means_of_r(real_table):
    veteran = real_table("extensions/veteran.csv")
    fit = js.fit("Surv(time, event) ~ strata(test_drug)", veteran, baseline="step")
    summary = fit.summary()
    assert summary.title == "Kaplan-Meier estimate"
    # survfit(conf.type="log-log"), which reports 52.5 as the curve stays at 1/2 from 52 to 53.
    known = [[69, 64, 553, 103, 54, 126], [68, 64, 999, 52, 43, 90]]
    assert summary.groups.to_numpy().tolist() == known
    gain = fit.restricted_mean_difference([365, 100], by="test_drug").iloc[0]
    assert gain["estimate"] == approx(112.4041332 - 118.9715416)
    assert gain["upper"] - gain["estimate"] == approx(1.959964 * np.hypot(13.0203783, 14.8747662))


def test_a_turnbull_median_is_where_the_band_crosses_and_is_saved(table, tmp_path):
    fit = js.fit("Interval(left, right) ~ strata(site)", table[:30], baseline="step")
    fit.save(tmp_path / "fit")
    summary = js.load(tmp_path / "fit").summary()
    assert summary.title == "Turnbull estimate" and str(summary) == str(fit.summary())
    steps = fit.solution.fitted.support().right
    curve = fit.survival(np.unique(steps[steps < 17]), {"site": "north"}).set_index("time")
    reached = curve[["estimate", "lower", "upper"]] <= 0.5 + 1e-9
    crossings = reached.idxmax().where(reached.any(), np.inf)
    assert_allclose(summary.groups.loc["north", ["median", "lower", "upper"]], crossings)


def test_a_file_without_counts_for_its_strata_shows_none():
    summary = js.load(cases.SAMPLES / "fit-v1-curves.jaxsurv").summary()
    assert summary.groups.empty and summary.facts["Strata"].startswith("2")
