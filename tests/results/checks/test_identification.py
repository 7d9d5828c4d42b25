"""What the data cannot fix is said, and takes no interval from what they can."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.results.predictions.test_spans import said

BAND = ["estimate", "lower", "upper"]


@pytest.fixture
def subjects():
    random = np.random.default_rng(0)
    first, second = random.exponential(2, (2, 400))
    columns = {"site": random.choice(list("abc"), 400), "u": random.normal(size=400)}
    return pd.DataFrame({"first": first, "second": second, "arm": np.arange(400) % 2, **columns})


@pytest.mark.parametrize("model", ["cox", "weibull"])
@pytest.mark.parametrize("empty", ["a", "c"])
def test_the_other_groups_keep_the_bands_that_they_would_have_alone(subjects, model, empty):
    table = subjects.eval("event = first < 2 and site != @empty").assign(
        time=subjects["first"].clip(0, 2)
    )
    new, formula = pd.DataFrame({"site": list("abc"), "u": 1}), "Surv(time, event) ~ site + u"
    baseline = js.Spline(4) if model == "cox" else "auto"
    with pytest.warns(js.FitWarning):
        fit = js.fit(formula, table, model, baseline)
    with pytest.warns(js.FitWarning, match="nor is the band of a hazard .* in 1 row"):
        found = fit.survival(1, new)[BAND]
    rest, others = new["site"] != empty, table[table["site"] != empty]
    alone = js.fit(formula, others, model, baseline).survival(1, new[rest])[BAND]
    assert_allclose(found[rest], alone, atol=1e-3)
    assert_allclose(found[~rest], [[1, 0, 1]], atol=1e-6)


@pytest.mark.parametrize("spared", [0, 1])
def test_a_cause_that_one_arm_never_has_takes_only_its_own_band(subjects, spared):
    second = subjects["second"].mask(subjects["arm"] == spared, np.inf)
    time = np.minimum(subjects["first"], second).clip(0, 2)
    table = subjects.assign(time=time, event=time < 2, cause=np.where(time == second, "b", "a"))
    formula = "Surv(time, event, cause=cause) ~ "
    with pytest.warns(js.FitWarning, match="'b~arm' (is|are) not identified"):
        fit = js.fit(f"{formula} arm", table, "exponential")
    with pytest.warns(js.FitWarning, match="'b~arm' is not identified"):
        found = fit.incidence(1, {"arm": [spared, 1 - spared]})[BAND]
    one = js.fit("Surv(time, event) ~ 1", table.query("arm == @spared"), "exponential").survival(1)
    both = js.fit(f"{formula} 1", table.query("arm != @spared"), "exponential").incidence(1)
    expected = [1 - one[["estimate", "upper", "lower"]], [[0, 0, 1]], both[BAND]]
    assert_allclose(found, np.vstack(expected), atol=1e-4)


@pytest.mark.parametrize("se", ["auto", js.Bootstrap(10)])
@pytest.mark.parametrize("baseline", ["spline", "step"])
def test_one_inspection_time_cannot_date_an_effect(subjects, baseline, se):
    formula = "CurrentStatus(time, first < 2) ~ varying(arm, knots=[1], degree=0)"
    with pytest.warns(js.FitWarning) as caught:
        fit = js.fit(formula, subjects.assign(time=2), baseline=baseline, se=se)
    assert any("varying(arm) is not identified" in str(each.message) for each in caught)
    assert np.isinf(fit.effect("varying(arm)", [0.5, 1.5])["se"]).all()


def test_an_arm_with_no_early_event_has_no_early_interval(subjects):
    """Each round of tuning goes further out, until no curvature is left to show the drift."""
    table = subjects.eval("time = first + arm").assign(event=True)
    formula = "Surv(time, event) ~ varying(arm, knots=[1], degree=0)"
    for first in range(0, 400, 40):
        with pytest.warns(js.FitWarning, match=r"varying\(arm\) is not identified at times from 0"):
            fit = js.fit(formula, table[first : first + 40])
        early, late = fit.effect("varying(arm)", [0.5, 1.5])["se"]
        assert early == np.inf and late < 1


def test_one_look_at_clusters_of_one_cannot_show_a_frailty(subjects):
    formula = "CurrentStatus(second, first < second) ~ arm + frailty(id)"
    with pytest.warns(js.FitWarning, match="variance is not identified: each 'id' has one row"):
        js.fit(formula, subjects.reset_index(names="id"))


class Window(js.Response):
    """An exact time, after an entry that is or is not conditioned on; or a count up to it."""

    columns = ("entry", "time", "count")

    def times(self, row):
        return [row["entry"], row["time"]]

    def loglik(self, row, curve):
        return curve.log_survival[1] + curve.log_hazard[1]


class Entered(Window):
    def loglik(self, row, curve):
        return super().loglik(row, curve) - curve.log_survival[0]


class Counted(Window):
    def loglik(self, row, curve):
        mean = curve.log_survival[0] - curve.log_survival[1]
        return row["count"] * jnp.log(mean) - mean


class Reported(Window):
    """In the table only because the event came before a cutoff, which is not declared."""

    def loglik(self, row, curve):
        return super().loglik(row, curve) - js.log1mexp(-curve.log_survival[2])

    def times(self, row):
        return [*super().times(row), row["time"] + 1 + row["count"]]


@pytest.fixture
def litters(subjects):
    table = subjects.assign(entry=subjects["second"] / 10, litter=subjects.index // 4)
    return table.assign(time=table["entry"] + table["first"], count=table.index % 3).head(120)


@pytest.mark.parametrize(("kind", "warns"), [(Window, False), (Reported, True), (Counted, False)])
def test_a_frailty_warns_of_a_selection_that_is_not_declared(litters, kind, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        js.fit("~ arm + frailty(litter)", litters, "weibull", response=kind())
    assert any("conditional on being sampled" in str(each.message) for each in caught) == warns


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_a_frailty_finds_the_entry_that_a_response_conditions_on(litters):
    slow = np.random.default_rng(0).gamma(2, 1, 30)[litters["litter"]]
    table = litters.assign(time=litters["entry"] + litters["first"] * slow)
    own = js.fit("~ arm + frailty(litter)", table, "weibull", response=Entered())
    built_in = js.fit("Surv(time, 1, entry=entry) ~ arm + frailty(litter)", table, "weibull")
    assert built_in.parameters.loc["frailty_variance", "estimate"] > 0.05
    assert [own.loglik, *own.coef] == pytest.approx([built_in.loglik, *built_in.coef], abs=1e-3)


@pytest.mark.parametrize("model", ["weibull", "lognormal"])
def test_an_intercept_is_lost_only_with_its_own_group(subjects, model):
    def fit(empty):
        table = subjects.assign(event=subjects["site"] != empty)
        with pytest.warns(js.FitWarning) as caught:
            found = js.fit("Surv(first, event) ~ site", table, model)
        return found.se["Intercept"], any("Intercept" in str(each.message) for each in caught)

    alone = js.fit("Surv(first, 1) ~ site", subjects.query("site != 'c'"), model)
    assert fit("c") == (pytest.approx(alone.se["Intercept"], rel=1e-3), False)
    assert fit("a") == (np.inf, True)


@pytest.mark.parametrize("model", ["cox", "additive"])
def test_a_piece_with_no_events_has_a_hazard_bounded_by_its_follow_up(subjects, model):
    table = subjects.assign(time=subjects["first"].where(subjects["first"] < 2, 3))
    fit = js.fit("Surv(time, time < 2) ~ 1", table, model, js.PiecewiseConstant(knots=[1, 2]))
    poisson = -np.log(0.025) / (table["time"] == 3).sum()  # the exact upper limit
    estimate, lower, upper = fit.hazard([2.5])[BAND].to_numpy()[0]
    assert lower == 0 and estimate < 1e-6 and poisson < upper < 2 * poisson


def test_advice_after_breaks_keeps_most_of_the_follow_up(real_table):
    with pytest.warns(js.FitWarning, match=r"No subject links.*given=65\.3\b"):
        js.fit("Interval(left, right, entry=entry) ~ 1", real_table("mhcps.csv"), baseline="step")


@pytest.mark.parametrize(
    ("response", "name"),
    [
        ("Surv(time, cause == 'a', entry=entry)", "x"),
        ("Surv(time, 1, entry=entry, cause=cause)", "a~x"),
    ],
)
def test_an_odds_ratio_that_trades_off_against_events_before_entry(response, name):
    """A constant hazard after entry is that of odds so high that no multiple of them shows."""
    random = np.random.default_rng(0)
    x, entry = random.integers(2, size=400), random.uniform(1, 2, 400)
    table = pd.DataFrame({"x": x, "entry": entry, "time": entry + random.exponential(size=400)})
    table["cause"] = np.where(random.uniform(size=400) < 0.5, "a", "b")
    fit, text = said(js.fit, f"{response} ~ x", table, "odds", js.Spline(df=3))
    assert f"{name!r} is not identified: 10 standard errors away" in text
    assert fit.se[name] == np.inf
