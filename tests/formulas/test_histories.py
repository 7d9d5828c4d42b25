"""Covariates that change over time, from a long table."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize

import jaxsurv as js
from tests.conftest import real_file

FORMULA = "CurrentStatus(time, event) ~ dose"


def fit(table, formula=FORMULA, model="additive", **options):
    return js.fit(formula, table, model, subject="id", since="start", **options)


@pytest.fixture(scope="module")
def periods():
    rng = np.random.default_rng(3)
    rows = []
    for subject in range(150):
        starts = np.r_[0, np.sort(rng.uniform(0, 2, rng.integers(0, 3)))]
        doses, time = rng.uniform(0, 2, len(starts)), rng.uniform(0.2, 2)
        exposure = doses @ np.diff(np.minimum(np.r_[starts, np.inf], time))
        event = rng.exponential() < 0.4 * time + 0.5 * exposure
        rows += [
            (f"p{subject}", *period, time, event, exposure)
            for period in zip(starts, doses, strict=True)
        ]
    names = ["id", "start", "dose", "time", "event", "exposure"]
    return pd.DataFrame(rows, columns=names).sample(frac=1, random_state=0).reset_index(drop=True)


def test_the_fit_maximises_the_likelihood_of_the_integrated_covariate(periods):
    subjects = periods.drop_duplicates("id")

    def minus_loglik(p):
        hazard = p[0] * subjects.time + p[1] * subjects.exposure
        return -np.where(subjects.event, np.log(-np.expm1(-hazard)), -hazard).sum()

    best = minimize(minus_loglik, [0.4, 0.5], bounds=[(0.01, 5)] * 2, tol=1e-13)
    found = fit(periods, baseline=js.PiecewiseLinear(1), se=None)
    assert found.n == 150
    assert (found.loglik, found.coef["dose"]) == approx((-best.fun, best.x[1]), abs=1e-5)


@pytest.mark.parametrize(
    ("starts", "times", "options", "message"),
    [
        ([0, 0], [3, 3], {}, r"'start' repeats a time for subject 'a'"),
        ([1, 2], [3, 3], {}, r"subject 'a' are unknown when follow-up starts"),
        ([0, 1], [3, 4], {}, r"The response differs between the rows of subject 'a'"),
        (
            [0, 1],
            [3, 3],
            {"weights": [1, 0, 1]},
            r"weights differs between the rows of subject 'a'",
        ),
    ],
)
def test_histories_that_cannot_be_read(starts, times, options, message):
    table = {"id": ["a", "a", "b"], "start": [*starts, 0], "time": [*times, 2]}
    with pytest.raises(js.DataError, match=message):
        fit(table | {"event": [1, 1, 0], "dose": [1, 2, 3]}, **options)


def test_a_missing_value_drops_the_whole_subject(periods):
    subject = periods.id.value_counts().index[0]
    table = periods.assign(dose=periods.dose.mask((periods.id == subject) & (periods.start == 0)))
    assert fit(table, baseline=js.PiecewiseLinear(1), se=None, missing="drop").n == 149


@pytest.mark.parametrize(
    ("starts", "events", "message"),
    [
        ([0, 1], [0, 1], "periods of subject 'a' overlap"),
        ([0, 3], [0, 1], "periods of subject 'a' leave a gap"),
        ([0, 2], [1, 0], "periods after the event for subject 'a'"),
    ],
)
def test_start_stop_rows_that_cannot_be_joined(starts, events, message):
    table = {"id": ["a", "a", "b"], "start": [*starts, 0], "stop": [2, 4, 3], "dose": [1, 2, 3]}
    with pytest.raises(js.DataError, match=message):
        fit(table | {"event": [*events, 1]}, "Surv(stop, event, entry=start) ~ dose")


@pytest.mark.parametrize("name", ["2_heart_pwc", "2_cav_panel_pwc"])
def test_real_tables_agree_with_r(name, real_table):
    stored = json.loads(real_file("extensions/references.json").read_text())
    theirs = next(each for each in stored if each["id"] == name)
    table, response = real_table(f"extensions/{theirs['data']}"), "Surv(stop, event, entry=start)"
    if "panel" in name:
        table = js.intervals_from_visits(table, "id", "stop", "event", since="start")
        response = "Interval(left, right, entry=first_visit)"
    terms = theirs["columns"][4:]
    baseline = js.PiecewiseConstant(knots=theirs["cuts"])
    ours = fit(table, f"{response} ~ {' + '.join(terms)}", "cox", baseline=baseline)
    assert ours.loglik == approx(theirs["loglik"], abs=0.01)
    for term in terms:
        assert ours.coef[term] == approx(theirs["estimates"][term], abs=0.02 * theirs["se"][term])
        assert ours.se[term] == approx(theirs["se"][term], rel=0.01)


def test_dropping_says_that_subjects_go_whole(periods):
    later = periods.index[periods.start > 0][0]
    gap = periods.assign(dose=periods.dose.mask(periods.index == later))
    own = periods.id == periods.id[later]
    with pytest.raises(js.DataError, match="leave those subjects out, with all their rows"):
        fit(gap)
    dropped = fit(gap, missing="drop")
    assert dropped.loglik == approx(fit(periods[~own]).loglik)
    assert f"dropped whole: 1 subject, including {own.sum() - 1} complete row" in " ".join(
        dropped.summary().notes
    )


def test_a_lag_that_every_first_period_lacks_has_a_remedy_that_works():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(np.arange(200), 3), "start": np.tile([0.0, 1, 2], 200)})
    table["lag"] = np.where(table.start > 0, rng.integers(0, 2, 600), np.nan)
    table["stop"], table["event"] = table.start + 1, (table.start == 2) & (rng.random(600) < 0.6)
    arguments = "Surv(stop, event, entry=start) ~ lag", "cox"
    with pytest.raises(js.DataError, match=r"drops subjects whole.* 200 rows .*remove those rows"):
        fit(table, *arguments, missing="drop")
    rest = table.dropna()
    rates = rest.groupby("lag").event.mean()  # events over time at risk, as each period lasts 1
    with pytest.warns(js.FitWarning):  # all events share one time
        found = fit(rest, *arguments, baseline=js.PiecewiseConstant(1))
    assert found.coef["lag"] == approx(np.log(rates[1] / rates[0]), abs=1e-6)
