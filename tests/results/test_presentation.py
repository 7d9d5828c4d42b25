"""Summaries, their exports, and plots."""

import csv
import io
import re
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings, strategies as st
from matplotlib.text import Text
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, stats

import jaxsurv as js
from jaxsurv._text import number, printable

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


@pytest.mark.filterwarnings("ignore:Glyph")
@settings(max_examples=3)
@example(name=r"_$\no$<b>[red]=1")
@given(name=names)
def test_names_stay_text_in_plots(fit_rates, table, name):
    fit, figure = fit_named(fit_rates, table, name), plt.figure(dpi=20)
    panels = figure.subplots(1, 3)
    fit.plot_forest(ax=panels[0])
    fit.plot_survival(by=name, ax=panels[1])
    js.plot_intervals("Surv(time, died)", table.assign(**{name: name + "x"}), by=name, ax=panels[2])
    figure.canvas.draw()
    for ax in panels:
        shown = [text for text in ax.findobj(Text) if printable(name)[:50] in text.get_text()]
        assert shown and not any(t.get_parse_math() and "$" in t.get_text() for t in shown)
    plt.close(figure)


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


def rugs(ax):
    return [ticks for ticks in ax.collections if ticks.get_label() == "_rug"]


def test_plot_draws_the_baseline_and_every_curve(curved, table):
    panels = curved.plot()
    assert [ax.get_xlabel().split(":")[0] for ax in panels] == ["seen", "w", "index"]
    assert all(ax.get_ylabel() and rugs(ax) for ax in panels)
    assert [text.get_text() for text in panels[0].get_legend().texts] == [
        "site = north",
        "site = south",
    ]
    assert_allclose(panels[1].lines[-1].get_xydata(), curved.effect("w")[["value", "estimate"]])
    assert {segment[0, 0] for segment in rugs(panels[1])[0].get_segments()} == set(table["w"])
    with pytest.raises(ValueError, match="3 panels"):
        curved.plot(axes=panels[:2])


def test_survival_plots_show_the_predictions(cox):
    new, (_, ax) = pd.DataFrame({"x": 0, "arm": ["a", "b"]}), plt.subplots()
    assert cox.plot_survival(new, given=4, ax=ax) is ax
    times, curve = ax.lines[1].get_data()
    assert_allclose(curve, cox.survival(times, new.iloc[1:], given=4)["estimate"])
    assert ax.get_ylabel() == "survival, given survival to 4" and len(ax.collections) == 2
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()


def test_a_step_plot_boxes_what_is_undefined():
    rows = {"left": [0, 2, 2, 2], "right": [1, 4, 4, 4]}
    ax = js.fit("Interval(left, right) ~ 1", rows, baseline="step", se=None).plot_survival()
    corners = [box.get_bbox().extents for box in ax.patches]
    assert_allclose(corners, [[0, 0.75, 1, 1], [2, 0, 4, 0.75]], atol=1e-8)


def test_the_check_draws_kaplan_meier_under_each_group(rates, table):
    ax = rates.plot_check("treated")
    own = table[table["treated"] == 1]
    known = stats.ecdf(stats.CensoredData.right_censored(own["time"], ~own["died"])).sf
    times, curve = ax.lines[3].get_data()
    assert_allclose(curve, known.evaluate(times), atol=1e-6)
    times, curve = ax.lines[2].get_data()
    assert_allclose(curve, rates.survival(times, {"treated": 1})["estimate"])


def test_the_check_takes_negative_thresholds(linear, table):
    times, curve = linear.plot_check().lines[1].get_data()
    rows = table.sort_values("seen")
    assert_allclose(times, np.log(rows["seen"]) - 2)
    assert_allclose(1 - curve, optimize.isotonic_regression(rows["event"] * 1.0).x, atol=1e-6)


def test_a_linear_regression_plots_its_error_law(linear):
    curve, law = linear.plot()
    assert curve.get_xlim()[0] < 0
    assert [text.get_text() for text in law.get_legend().texts] == ["smooth", "step"]


def test_the_forest_plot_is_on_the_ratio_scale(cox):
    ax = cox.plot_forest()
    assert ax.get_xscale() == "log"
    assert [label.get_text() for label in ax.get_yticklabels()] == list(cox.coef.index)
    drawn = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(drawn, np.exp(cox.confint()))


def test_intervals_are_drawn_as_they_are():
    rows = {"l": [0, 2, 3, 4], "r": [1, 5, 3, None], "e": [0, 1, 0, 2]}
    ax = js.plot_intervals("Interval(l, r, entry=e) ~ anything", rows)
    free, bars = ([tuple(x[:, 0]) for x in lines.get_segments()] for lines in ax.collections)
    assert sorted(free) == [(0, 0), (0, 3), (1, 2), (2, 4)] and {(0, 1), (2, 5)} <= set(bars)
    assert [line.get_xdata().tolist() for line in ax.lines] == [[3], [4]]
    assert js.plot_intervals("Interval(l, r)", rows, limit=2).get_ylabel() == "2 of 4 rows"
