"""What the plots draw, read back from their axes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsurv as js
from jaxsurv._text import printable
from tests import cases
from tests.results.summary.test_presentation import fit_named, names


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
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == ["x", "arm = a", "arm = b", "arm = c"]
    low, high = np.exp(cox.confint().loc["x"])
    assert texts(ax)[3:5] == [f"{np.exp(cox.coef['x']):.2f}", f"{low:.2f} to {high:.2f}"]
    assert texts(ax)[6] == "reference"
    drawn = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(drawn, np.exp(cox.confint()))


def test_a_part_has_its_own_forest():
    fit = js.load(cases.SAMPLES / "fit-v1-family.jaxsurv", family=cases.Mixture())
    ax = fit.plot_forest(part="cured")
    assert [x.get_text() for x in ax.get_yticklabels()] == ["cured: lab = a", "cured: lab = b"]
    assert ax.get_xlabel() == "effect on logit(cured)"
    assert_allclose(
        ax.collections[0].get_segments()[0][:, 0], fit.confint("cured~lab[T.b]").iloc[0]
    )


def test_intervals_are_drawn_as_they_are():
    rows = {"l": [0, 2, 3, 4], "r": [1, 5, 3, None], "e": [0, 1, 0, 2]}
    ax = js.plot_intervals("Interval(l, r, entry=e) ~ anything", rows)
    free, bars = ([tuple(x[:, 0]) for x in lines.get_segments()] for lines in ax.collections)
    assert sorted(free) == [(0, 0), (0, 3), (1, 2), (2, 4)] and {(0, 1), (2, 5)} <= set(bars)
    assert [line.get_xdata().tolist() for line in ax.lines] == [[3], [4]]
    assert js.plot_intervals("Interval(l, r)", rows, limit=2).get_ylabel() == "2 of 4 rows"


def texts(ax):
    return [text.get_text() for text in ax.texts]


def kaplan_meier(rows):
    return stats.ecdf(stats.CensoredData.right_censored(rows["time"], ~rows["died"])).sf


@pytest.mark.parametrize("by", [None, "g"])
def test_numbers_at_risk_marks_and_ends_by_hand(by):
    rows = {"t": [1, 2, 3, 4, 2, 6, 8], "e": [1, 0, 1, 0, 1, 0, 1], "g": list("aaaabbb")}
    rows |= {"in": [0, 0, 0, 2, 0, 0, 0], "w": [1, 1, 1, 1, 1, 2, 1]}
    fit = js.fit("Surv(t, e, entry=`in`) ~ strata(g)", rows, baseline="step", weights="w")
    ax = fit.plot_survival(by=by)
    assert ax.get_xticks().tolist() == list(range(9))
    assert texts(ax) == ["At risk", "a", *"332210000", "b", *"444333311"]
    marks = [x.get_offsets() for x in ax.collections if x.get_label() == "_censored"]
    assert_allclose(np.concatenate(marks), [[2, 2 / 3], [4, 1 / 3], [6, 3 / 4]], atol=1e-7)
    assert [line.get_xdata()[-1] for line in ax.lines] == [4, 8]
    assert not texts(fit.plot_survival(at_risk=False))


@pytest.mark.parametrize(
    ("weights", "cluster", "shown"),
    [
        ([10, 10, 30, 30], None, ["At risk", "80", "80", "70", "60", "30"]),
        ([0.1, 0.1, 0.3, 0.3], None, ["Weight at risk", *(f"0.{x}00" for x in "88763")]),
        ([10, 10, 30, 30], "t", ["Scaled weight at risk", "4.00", "4.00", "3.50", "3.00", "1.50"]),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_sums_of_weights_are_not_called_numbers_at_risk(weights, cluster, shown):
    rows = {"t": [1, 2, 3, 4]}
    fit = js.fit("Surv(t, 1) ~ 1", rows, baseline="step", weights=weights, cluster=cluster)
    ax = plt.figure(layout="constrained").add_subplot(xticks=range(5))
    assert texts(fit.plot_survival(ax=ax)) == shown


def test_a_model_ends_each_group_with_its_own_follow_up(rates, table):
    ax = rates.plot_survival(by="treated")
    assert [x.get_xdata()[-1] for x in ax.lines] == table.groupby("treated").time.max().tolist()


def test_intervals_have_no_numbers_at_risk(cox):
    assert not texts(cox.plot_survival(by="arm"))
    with pytest.raises(js.DataError, match="not known who is still event-free"):
        cox.plot_survival(at_risk=True)


def test_many_curves_have_labels_in_place_of_bands(cox):
    new = pd.DataFrame({"x": [0, 0.01, 0.02, 1], "arm": "a"}, index=[900, 901, 902, 903])
    ax = cox.plot_survival(new)
    assert not ax.collections and texts(ax) == ["x = 1", "x = 0.02", "x = 0.01", "x = 0"]
    assert np.diff([text.xy[1] for text in ax.texts]).min() > 0.05
    assert len(cox.plot_survival(new, bands=True).collections) == 4


def test_curves_are_named_by_all_that_differs(curved, table):
    name = curved.plot_survival(table.iloc[[0, 1, 0]]).get_legend().texts[0].get_text()
    assert all(f"{x} = {table[x][0]:.4g}" in name for x in "xwuv")


def test_a_curve_against_a_reference_is_a_ratio(cox):
    ax = cox.plot_effect("x", reference=1)
    values, ratios = ax.lines[-1].get_data()
    assert_allclose(ratios, np.exp(cox.coef["x"] * (values - 1)))
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "hazard ratio against x = 1")


def test_calibration_sets_kaplan_meier_against_the_mean_risk():
    fit, new = js.fit("Surv(time, died) ~ x", cases.cohort()), cases.cohort(1, 120)
    risks = 1 - fit.survival(5, new)["estimate"]
    groups = new.assign(risk=risks).groupby(pd.qcut(risks, 3), observed=True)
    known = [[own["risk"].mean(), 1 - kaplan_meier(own).evaluate(5)] for _, own in groups]
    ax = fit.plot_calibration(new, time=5, groups=3)
    assert_allclose(ax.lines[0].get_xydata(), known, rtol=1e-6)
    limits = kaplan_meier(next(iter(groups))[1]).confidence_interval(method="log-log")
    drawn = ax.collections[0].get_segments()[0][:, 1]
    assert_allclose(1 - drawn, [limits.high.evaluate(5), limits.low.evaluate(5)], rtol=1e-5)
    with pytest.warns(js.FitWarning), pytest.raises(js.DataError, match="earlier time"):
        fit.plot_calibration(new[~new["died"]], time=99)
