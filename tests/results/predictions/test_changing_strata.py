"""Subjects who move between strata. The reference is the same periods, as separate rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytest import approx

import jaxsurv as js

FORMULA = "Surv(stop, event, entry=start) ~ strata(treated)"
LONG = {"subject": "id", "since": "start"}
BOTH = {"treated": [0, 1]}


@pytest.fixture(scope="module")
def periods():
    """Everyone starts untreated, and is treated by time 3 if still followed."""
    rng = np.random.default_rng(0)
    time, move, end = rng.exponential(3, 120), rng.uniform(0.5, 3, 120), rng.uniform(1, 8, 120)
    whole = pd.DataFrame(
        {"id": np.arange(120), "stop": np.minimum(time, end), "event": time <= end}
    )
    moved = whole["stop"] > move
    first = whole.assign(
        start=0.0, stop=np.minimum(whole["stop"], move), event=whole.event & ~moved
    )
    later = whole.assign(start=move, treated=1)[moved]
    return pd.concat([first.assign(treated=0), later], ignore_index=True)


@pytest.fixture(scope="module")
def steps(periods):
    return js.fit(FORMULA, periods, baseline="step", **LONG)


def product_limit(rows, time):
    events = rows["stop"][rows["event"] & (rows["stop"] <= time)]
    return np.prod([1 - 1 / np.sum((rows["start"] < t) & (t <= rows["stop"])) for t in events])


def test_each_stratum_has_the_product_limit_of_its_own_periods(steps, periods):
    known = [product_limit(rows, 2.5) for _, rows in periods.groupby("treated")]
    assert_allclose(steps.survival(2.5, BOTH)["estimate"], known, rtol=1e-6)


def test_the_heart_transplants_as_in_r(real_table):
    heart = real_table("extensions/heart.csv")
    fit = js.fit(FORMULA.replace("treated", "transplant"), heart, baseline="step", **LONG)
    # survfit(Surv(start, stop, event) ~ transplant, heart)
    assert_allclose(
        fit.survival(100, {"transplant": [0, 1]})["estimate"], [0.563, 0.468], atol=5e-4
    )
    assert fit.summary().groups[["events", "median"]].to_numpy().tolist() == [[30, 149], [45, 90]]


@pytest.mark.parametrize("baseline", ["step", js.PiecewiseConstant(1)])
def test_summaries_and_curves_are_those_of_the_periods(periods, baseline, tmp_path):
    joined, apart = (js.fit(FORMULA, periods, "cox", baseline, **x) for x in (LONG, {}))
    assert joined.summary().warnings == apart.summary().warnings
    assert_frame_equal(joined.summary().groups, apart.summary().groups)
    joined.save(tmp_path / "fit")
    for fit in (joined, js.load(tmp_path / "fit")):
        assert_frame_equal(fit.survival(2.5, BOTH), apart.survival(2.5, BOTH), rtol=1e-4)
    differences = (x.survival_difference(2.5, by="treated")["estimate"][0] for x in (joined, apart))
    assert next(differences) == approx(next(differences), rel=1e-4)


def test_the_plot_and_the_report_count_each_stay(steps, periods, tmp_path):
    joined, apart = steps.plot_survival(), js.fit(FORMULA, periods, baseline="step").plot_survival()
    assert [x.get_text() for x in joined.texts] == [x.get_text() for x in apart.texts]
    assert len(joined.texts) > 10 and len(steps.plot_survival(by="treated").lines) == 2
    steps.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    p = js.logrank_test("Surv(stop, event, entry=start) ~ treated", periods)["p"].item()
    assert f"{p:.4f}" in page and "Not shown" not in page


def test_a_path_is_judged_by_the_stratum_that_it_is_in(steps, recwarn):
    def path(move):
        return {"id": [1, 1], "start": [0, move], "treated": [0, 1]}

    steps.survival(5, path(2), **LONG)
    assert not [x for x in recwarn if x.category is js.FitWarning]
    with pytest.warns(js.FitWarning, match="Follow-up in stratum '0' ends"):
        steps.survival(5, path(4), **LONG)
    with pytest.warns(js.FitWarning, match="Nobody in stratum '1' is observed before"):
        steps.survival(5, path(0.1), **LONG)
    assert steps.plot_survival(path(2), **LONG).lines[0].get_xdata()[-1] > 5


def test_the_log_rank_test_needs_the_stratum_of_each_event(periods, tmp_path):
    whole = periods.groupby("id")[["stop", "event"]].transform("max")
    left = np.floor(whole["stop"])
    rows = periods.assign(left=left, right=np.where(whole["event"], left + 1, np.inf))
    fit = js.fit("Interval(left, right) ~ strata(treated)", rows, baseline="step", **LONG)
    fit.report(tmp_path / "page.html")
    assert "change strata within the interval" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("{}", ["no", "yes"]),
        ("{}", [False, True]),
        ("C({})", [3, 5]),
        ("varying({}, df=4)", [3, 5]),
    ],
)
def test_groups_include_the_values_that_are_only_taken_later(periods, term, values):
    rows = periods.assign(state=np.array(values)[periods["treated"]])
    fit = js.fit(
        f"Surv(stop, event, entry=start) ~ {term.format('state')}", rows, "exponential", **LONG
    )
    curves = fit.standardized_survival(2, by="state")
    assert curves["group"].tolist() == values
    assert_allclose(curves["estimate"], fit.survival(2, {"state": values})["estimate"])


def test_later_values_that_were_not_kept_are_not_left_out_in_silence(periods):
    fit = js.fit(
        "Surv(stop, event, entry=start) ~ log(treated + 1)", periods, "exponential", **LONG
    )
    with pytest.warns(js.FitWarning, match="only the values that subjects start with"):
        fit.standardized_survival(2, by="treated")


def test_a_stay_inside_an_events_interval_is_follow_up_too():
    # Subjects 1 and 2 pass through stratum b, in (1, 3] and (2, 4], and are found positive later.
    rows = {"id": [1, 1, 1, 2, 2, 2, 3, 3, 4], "start": [0, 1, 3, 0, 2, 4, 0, 2.5, 0]}
    rows |= {"g": list("abaabaaba"), "seen": [5, 5, 5, 6, 6, 6, 3.5, 3.5, 7]}
    rows |= {"found": [1] * 8 + [0]}
    fit = js.fit("CurrentStatus(seen, found) ~ strata(g)", rows, baseline="step", se=None, **LONG)
    counts = fit.summary().groups.loc["b", ["rows", "events", "first_entry", "last_seen"]]
    assert counts.tolist() == [3, 1, 1, 4]
    assert not [text for text in fit.summary().warnings if "Nobody in stratum 'b'" in text]
