"""Every plot draws the numbers that the matching public method returns."""

import shutil

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv.designs._report import Comparison, CurveRecovery, Reproduction
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
LIMITS = ["lower", "upper"]


def bands(ax):
    return [shade for shade in ax.collections if isinstance(shade, PolyCollection)]


def shaded(band, places):
    """The lowest and the highest point of a shaded region above each place."""
    (outline,) = band.get_paths()
    (x0, y0), (x1, y1) = outline.vertices[:-1].T, outline.vertices[1:].T
    places = np.asarray(places)[:, None]
    crossed = (np.minimum(x0, x1) <= places) & (places <= np.maximum(x0, x1)) & (x0 != x1)
    heights = y0 + (y1 - y0) * (places - x0) / np.where(x0 == x1, 1, x1 - x0)
    heights = np.where(crossed, heights, np.nan)
    return np.column_stack([np.nanmin(heights, axis=1), np.nanmax(heights, axis=1)])


def assert_drawn(line, band, predict, searched=False):
    """At the line's corners; and for steps, which are never interpolated, between them too."""
    places, heights = line.get_data()
    if line.get_drawstyle() == "steps-post":
        assert_allclose(heights, predict(places, None)["estimate"], atol=1e-12)
        between = np.random.default_rng(0).uniform(places[0], places[-1], 25)
        places, heights = between, heights[places.searchsorted(between) - 1]
    known = predict(places, 0.9)
    assert_allclose(heights, known["estimate"], atol=1e-12)
    # The manual promises 0.01 of a band that is found by refitting.
    assert_allclose(shaded(band, places), known[LIMITS], rtol=0, atol=0.01 if searched else 1e-9)


SURVIVAL = {
    "spline": ("Interval(left, right, entry=entry) ~ x + site", {}),
    "additive": ("Surv(time, died) ~ x + site", {"model": "additive"}),
    "law": ("Surv(time, died) ~ x + site", {"model": "weibull"}),
    "regression": ("CurrentStatus(log(seen) - 2, event) ~ x + site", {"model": "linear"}),
    "kaplan-meier": ("Surv(entry + time, died, entry=entry) ~ strata(site)", {"baseline": "step"}),
    "step cox": ("Surv(time, died) ~ x + site", {"baseline": "step"}),
    "step varying": (
        "Surv(time, died) ~ varying(x, knots=[4], degree=0) + site",
        {"baseline": "step"},
    ),
    "turnbull": ("CurrentStatus(seen, event) ~ strata(site)", {"baseline": "step"}),
    "masses": (
        "CurrentStatus(seen, event, sensitivity=0.9) ~ strata(site)",
        {"baseline": "step", "se": js.Bootstrap(20)},
    ),
}


@pytest.mark.parametrize("name", SURVIVAL)
def test_survival_of_rows_and_of_groups(name):
    (formula, options), rows = SURVIVAL[name], cases.cohort(n=80)
    fit, new = js.fit(formula, rows, **options), {"x": 0.3, "site": "south"}
    ax = fit.plot_survival(new, level=0.9)
    assert_drawn(
        *ax.lines,
        *bands(ax),
        lambda times, level: fit.survival(times, new, level=level),
        name == "turnbull",
    )
    given = -1 if name == "regression" else 4
    ax = fit.plot_survival(by="site", given=given, level=0.9)

    def standardized(times, level):
        frame = fit.standardized_survival(times, by="site", given=given, level=level)
        return frame.query("group == 'south'")

    assert ax.get_legend().texts[1].get_text() == "site = south"
    assert_drawn(ax.lines[1], bands(ax)[1], standardized, name == "turnbull")


def test_the_band_over_a_long_plateau_narrows_with_those_still_followed():
    rows = cases.with_cure(n=200)
    last_seen = np.random.default_rng(0).uniform(8, 60, 200)
    rows["left"] = np.where(rows["right"] == np.inf, last_seen, rows["left"])
    fit = js.fit("Interval(left, right) ~ 1", rows, baseline="step")
    ax = fit.plot_survival(level=0.9)
    assert_drawn(*ax.lines, *bands(ax), lambda times, level: fit.survival(times, level=level), True)
    assert fit.survival(np.linspace(50, 58, 17), level=0.9)["lower"].min() > 0.3
    # So far from the end, the limit is near that of the share of 200 who never had the event.
    share = stats.binomtest(int(np.isinf(rows["right"]).sum()), 200).proportion_ci(0.9)
    assert_allclose(shaded(*bands(ax), [15.0])[0], share, atol=0.03)


@pytest.mark.parametrize("baseline", [js.Spline(4), "step"])
def test_survival_along_a_path(baseline):
    fit = js.fit("Surv(time, died) ~ x", cases.periods(), "cox", baseline, **cases.LONG)
    path = {"id": [1, 1], "since": [0, 5], "x": [-1, 1]}
    ax = fit.plot_survival(path, level=0.9, **cases.LONG)
    assert_drawn(
        *ax.lines, *bands(ax), lambda at, level: fit.survival(at, path, level=level, **cases.LONG)
    )


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("treated", {"model": "weibull"}),
        ("strata(treated)", {"baseline": "step", "se": js.Bootstrap(20)}),
    ],
)
def test_incidence_of_rows_and_of_groups(terms, options):
    fit = js.fit(f"Surv(time, died, cause=site) ~ {terms}", cases.cohort(n=80), **options)

    def of_row(times, level):
        return fit.incidence(times, {"treated": 1}, level=level).query("cause == 'south'")

    def of_group(times, level):
        frame = fit.standardized_incidence(times, by="treated", level=level)
        return frame.query("cause == 'south' and group == 1")

    ax = fit.plot_incidence({"treated": 1}, level=0.9)
    assert_drawn(ax.lines[1], bands(ax)[1], of_row)
    ax = fit.plot_incidence(by="treated", level=0.9)
    assert ax.get_legend().texts[3].get_text() == "cause south, treated = 1"
    assert_drawn(ax.lines[3], bands(ax)[3], of_group)


def test_an_incidence_plot_warns_as_the_numbers_do():
    fit = js.fit("Surv(time, died, cause=site) ~ s(x, df=4)", cases.cohort(), "weibull")
    with pytest.warns(js.FitWarning, match="outside the data's range"):
        fit.plot_incidence({"x": 5})


def test_the_overview(table):
    fit = js.fit("Surv(time, died) ~ x + s(w, df=4) + index(u, v)", table, "cox", js.Spline(4))
    baseline, *curves = fit.plot(level=0.9)
    means = table[["x", "w", "u", "v"]].mean()
    assert_drawn(
        *baseline.lines, *bands(baseline), lambda at, level: fit.survival(at, means, level=level)
    )
    for name, ax in zip(["w", "index"], curves, strict=True):
        assert_drawn(
            ax.lines[-1], *bands(ax), lambda at, level, x=name: fit.effect(x, at, level=level)
        )


@pytest.mark.parametrize(
    ("name", "options", "is_ratio"),
    [("w", {"simultaneous": True}, False), ("w", {"reference": 1}, True), ("varying(x)", {}, True)],
)
def test_an_effect(table, name, options, is_ratio):
    fit = js.fit("Surv(time, died) ~ varying(x, df=4) + s(w, df=4)", table, "cox", js.Spline(4))
    ax = fit.plot_effect(name, level=0.9, **options)

    def effect(values, level):
        frame = fit.effect(name, values, level=level, **options)[["estimate", *LIMITS]]
        return np.exp(frame) if is_ratio else frame

    assert_drawn(ax.lines[-1], *bands(ax), effect)


def test_the_error_law(linear):
    ax = linear.plot(level=0.9)[1]
    assert_drawn(
        ax.lines[0], *bands(ax), lambda at, level: linear.error_distribution(at, level=level)
    )
    errors, steps = ax.lines[1].get_data()
    assert_allclose(steps, linear.error_distribution(errors)["step"])


@pytest.mark.parametrize(("model", "scale"), [("cox", np.exp), ("additive", np.asarray)])
def test_the_forest(table, model, scale):
    fit = js.fit("Surv(time, died) ~ x + arm", table, model, js.Spline(4))
    ax = fit.plot_forest(level=0.9)
    assert_allclose(ax.lines[1].get_xdata(), scale(fit.coef))
    drawn = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(drawn, scale(fit.confint(level=0.9)))


def test_the_check(cox, table):
    fitted, free = cox.plot_check("arm", given=4).lines[2:4]
    own = table[table["arm"] == "b"]
    mean = cox.standardized_survival(fitted.get_xdata(), own, given=4)
    assert_allclose(fitted.get_ydata(), mean["estimate"])
    turnbull = js.fit("Interval(left, right, entry=entry) ~ 1", own, baseline="step", se=None)
    assert_allclose(
        free.get_ydata(), turnbull.survival(free.get_xdata(), given=4)["estimate"], atol=1e-7
    )


def test_calibration_on_intervals(table):
    fit = js.fit("CurrentStatus(seen, event) ~ treated", table, "weibull")
    ax = fit.plot_calibration(time=8, level=0.9)
    predicted = fit.survival(8, {"treated": [0, 1]})
    seen = pd.concat(
        js.fit("CurrentStatus(seen, event) ~ 1", own, baseline="step").survival(8, level=0.9)
        for _, own in table.groupby("treated")
    )
    assert_allclose(
        1 - ax.lines[0].get_xydata().T, [predicted["estimate"], seen["estimate"]], atol=1e-6
    )
    drawn = [1 - segment[::-1, 1] for segment in ax.collections[0].get_segments()]
    assert_allclose(drawn, seen[LIMITS], atol=1e-6)


def segments(ax):
    return [np.array(lines.get_segments()).tolist() for lines in ax.collections]


@pytest.mark.parametrize("limit", [5, 200])
def test_a_count_is_drawn_as_that_many_rows(limit):
    rows = pd.DataFrame({"l": [0, 2, 3, 4, 1], "r": [1, 5, 3, None, 2], "g": list("aabbb")})
    counts = [7, 1, 2, 11, 0]
    ax = js.plot_intervals("Interval(l, r)", rows, by="g", weights=counts, limit=limit)
    repeated = rows.loc[rows.index.repeat(counts)]
    assert segments(ax) == segments(
        js.plot_intervals("Interval(l, r)", repeated, by="g", limit=limit)
    )
    assert ax.get_ylabel() == f"g ({min(limit, 21)} lines for a total weight of 21)"


def test_weights_that_are_shares_divide_the_lines():
    ax = js.plot_intervals("Interval(l, r)", {"l": [0, 2], "r": [1, 5]}, weights=[0.25, 0.75])
    assert [bar[1][0] for bar in segments(ax)[1]] == [1] * 50 + [5] * 150


@pytest.fixture(scope="module")
def study():
    def replicate(key, share):
        return {"estimate": {"50%_a": share + jax.random.normal(key)}, "se": {"50%_a": 1.0}}

    return js.monte_carlo(replicate, 200, 0, {"share": [0.0, 1.5]}, traced=["share"])


def test_a_study(study):
    estimates, coverage = study.plot("share", level=0.9).axes
    summary = study.summary("share", level=0.9)
    means = [line.get_xdata()[0] for line in estimates.lines if line.get_label() == "mean"]
    assert_allclose(means, summary["mean"])
    assert_allclose([x.get_segments()[0][0, 0] for x in estimates.collections], summary["truth"])
    boxes = [np.unique(line.get_xdata()) for line in estimates.lines if len(line.get_xdata()) == 5]
    quartiles = study.results.groupby("share")["estimate"].quantile([0.25, 0.75]).unstack()
    assert_allclose([box for box in boxes if len(box) == 2], quartiles)
    points, _, (bars,) = coverage.containers[0]
    assert_allclose(points.get_xdata().astype(float), summary["coverage"])
    widths = [np.ptp(bar[:, 0]) for bar in bars.get_segments()]
    assert_allclose(widths, 2 * 1.96 * summary["coverage_mcse"])
    assert coverage.lines[0].get_xdata()[0] == 0.9


@pytest.fixture(scope="module")
def reproduction():
    curve = pd.DataFrame(
        {"x": [0, 1], "truth": [1, 2], "mean": [2, 3], "lower": [0, 1], "upper": [4, 6]}
    )
    table = pd.DataFrame({"own_sd": [1, 2], "own_sd_mcse": [0.1, 0.2], "own_sd_published": [3, 4]})
    return Reproduction(
        "Lu & Song", 10, [Comparison("", table)], [CurveRecovery("phi_1", "w_1", curve)]
    )


def test_a_reproduction(reproduction):
    curve, agreement = reproduction.plot().axes
    assert [line.get_ydata().tolist() for line in curve.lines] == [[1, 2], [2, 3]]
    assert_allclose(shaded(*bands(curve), [0, 1]), [[0, 4], [1, 6]])
    points, _, (bars,) = agreement.containers[0]
    assert points.get_xydata().tolist() == [[3, 1], [4, 2]]
    assert_allclose([np.ptp(bar[:, 1]) for bar in bars.get_segments()], [0.392, 0.784])


def test_no_word_is_sent_to_tex(table, study, reproduction, tmp_path):
    name = r"50% a_b & \c #$^"
    rows = table.assign(**{name: table["arm"] + name, "w_1": table["w"]})
    fit = js.fit(f"Surv(time, died) ~ `{name}` + s(w_1, df=4)", rows, "weibull")
    causes = js.fit(f"Surv(time, died, cause=`{name}`) ~ 1", rows, "weibull")
    with plt.rc_context({"text.usetex": True}):
        fit.plot(), fit.plot_forest(), fit.plot_check(name), fit.plot_calibration()
        fit.plot_survival(by=name), fit.plot_survival(rows[:5]), causes.plot_incidence()
        js.plot_intervals("Surv(time, died)", rows, by=name), study.plot("share")
        reproduction.plot()
        fit.report(tmp_path / "page.html")
        for figure in map(plt.figure, plt.get_fignums()):
            words = [text for text in figure.findobj(Text) if set(text.get_text()) & set("%_&#")]
            assert words and not any(text.get_usetex() for text in words)
            if shutil.which("latex"):
                figure.draw_without_rendering()
    assert "Not shown" not in (tmp_path / "page.html").read_text("utf-8")
