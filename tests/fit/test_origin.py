"""An uncertain origin, against closed forms and against R."""

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special

import jaxsurv as js
from tests.independent import assert_is_maximum

WINDOWS = "Interval(left, right, origin=Interval(first, last){}) ~ x"


def outbreak(seed=0, n=300):
    """Weibull delays. Either window may be a point, many overlap, and some have no end."""
    rng = np.random.default_rng(seed)
    first, x = rng.uniform(0, 20, n), rng.normal(size=n)
    last = first + rng.choice([0, 1, 6], n)
    onset = rng.uniform(first, last) + 3 * np.exp(0.3 * x) * rng.weibull(1.6, n)
    span = rng.choice([0, 1, 4], n)
    left = onset - rng.random(n) * span
    right = np.where(rng.random(n) < 0.1, np.inf, left + span)
    return pd.DataFrame({"first": first, "last": last, "left": left, "right": right, "x": x})


def weibull_chances(table, p, left, right):
    """Means over the origin, from the integral of S, which is an incomplete gamma function."""
    first, last, x = table[["first", "last", "x"]].to_numpy().T
    size, shape, width = np.exp(p[1] + p[0] * x), 1 / p[2], last - first

    def survival(t):
        return np.exp(-((np.maximum(t, 0) / size) ** shape))

    def area(t):
        within = special.gammainc(1 / shape, (np.maximum(t, 0) / size) ** shape)
        return size * special.gamma(1 + 1 / shape) * within + np.minimum(t, 0)

    def mean(t):
        return np.where(width > 0, (area(t - first) - area(t - last)) / width, survival(t - first))

    delay = left - first
    density = shape / size * (delay / size) ** (shape - 1) * survival(delay)
    density = np.where(width > 0, (survival(left - last) - survival(delay)) / width, density)
    return np.where(left == right, density, mean(left) - mean(right))


def test_every_kind_of_window_has_its_closed_form(tmp_path):
    table = outbreak()
    fit = js.fit(WINDOWS.format(""), table, "weibull")
    ends = table[["left", "right"]].to_numpy().T

    def loglik(p):
        return np.log(weibull_chances(table, p, *ends)).sum()

    assert_is_maximum(fit, loglik, [0.3, 1.1, 0.6], ["x", "Intercept", "scale"])
    straight = js.fit(WINDOWS.format(""), table, "cox", js.Spline(df=2))
    assert straight.loglik == approx(fit.loglik, abs=2e-3)
    fit.save(tmp_path / "fit", rows=True)
    again = js.load(tmp_path / "fit").likelihood_ratio_test("x")
    assert again.to_numpy() == approx(fit.likelihood_ratio_test("x").to_numpy())


def test_entry_is_on_the_calendar_and_tilts_the_origin():
    table = outbreak(1).assign(entry=lambda t: t["first"] + t.index % 4 - 1)
    table = table[table["left"] > table["entry"]]
    fit = js.fit(WINDOWS.format(", entry=entry"), table, "weibull")
    left, right, entry = table[["left", "right", "entry"]].to_numpy().T

    def loglik(p):
        sampled = weibull_chances(table, p, entry, np.inf)
        return np.log(weibull_chances(table, p, left, right) / sampled).sum()

    assert_is_maximum(fit, loglik, [0.3, 1.1, 0.6], ["x", "Intercept", "scale"])


def test_a_cutoff_is_on_the_calendar_too():
    table = outbreak(2).query("right <= 18").assign(cutoff=18.0)
    fit = js.fit(WINDOWS.format(", cutoff=cutoff"), table, "weibull")
    left, right, first = table[["left", "right", "first"]].to_numpy().T

    def loglik(p):
        sampled = weibull_chances(table, p, first, 18.0)
        return np.log(weibull_chances(table, p, left, right) / sampled).sum()

    assert_is_maximum(fit, loglik, [0.3, 1.1, 0.6], ["x", "Intercept", "scale"])


def test_dates_are_days_and_a_point_is_an_ordinary_origin():
    days = np.floor(outbreak()[["first", "last", "left"]]).assign(x=outbreak()["x"])
    days = days.assign(last=days["last"] + 1, right=days[["first", "left"]].max(axis=1) + 1)
    times = days.drop(columns="x").apply(
        lambda t: pd.Timestamp(2020, 1, 1) + pd.to_timedelta(t, "D")
    )
    numbers, dates = (
        js.fit(WINDOWS.format(""), t, "weibull") for t in (days, times.assign(x=days["x"]))
    )
    assert dates.loglik == approx(numbers.loglik)
    days["left"] = days["right"] - 1
    point = js.fit("Interval(left, right, origin=Interval(first, first)) ~ x", days, "weibull")
    assert point.loglik == js.fit("Interval(left, right, origin=first) ~ x", days, "weibull").loglik


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"left": -5.0, "right": -1.0}, {}, r"wholly before its origin, in 1 row \(7\)"),
        ({"last": -1.0}, {}, r"'last' is below 'first' in 1 row \(7\)"),
        ({"last": np.nan}, {}, "'last' is missing"),
        ({}, {"baseline": "step"}, "baseline='spline'"),
    ],
)
def test_impossible_windows_are_named(change, options, message):
    table = outbreak()
    table.loc[7, list(change)] = list(change.values())
    with pytest.raises(ValueError, match=message):
        js.fit(WINDOWS.format(""), table, **options)


def test_a_traced_fit_agrees():
    keys, model = jax.random.split(jax.random.key(0), 2), js.Model("exponential")
    first, share = js.simulate.uniform(keys[0], (2, 200))
    onset = first + 2 * share + js.simulate.exponential(keys[1], 200, 0.5)
    data = js.simulate.inspect_at_visits(onset, np.arange(1.0, 9), origin=(first, first + 2))
    traced = jax.jit(model.fit)(data)
    assert traced.converged and float(traced.loglik) == approx(float(model.fit(data).loglik))


@pytest.mark.parametrize("law", ["lognormal", "weibull"])
def test_r_agrees_on_an_incubation_period(law, real_table, extensions):
    peer, table = extensions[f"6_nyc_h1n1_{law}"], real_table("extensions/nyc_h1n1.csv")
    window = "origin=Interval(origin_left, origin_right)"
    fit = js.fit(f"Interval(event_left, event_right, {window}) ~ 1", table, law)
    level, scale = fit.coef["Intercept"], fit.parameters["estimate"].item()
    ours = {"meanlog": level, "sdlog": scale, "scale": np.exp(level), "shape": 1 / scale}
    assert fit.loglik == approx(peer["loglik_normalised"], abs=2e-3)
    for name, estimate in peer["estimates"].items():
        assert ours[name] == approx(estimate, abs=0.01 * peer["se"][name])


def test_hemophilia_from_the_windows_of_infection_and_from_their_middles(real_table):
    table = real_table("hemophilia_raw.csv").dropna(subset="hiv_right")
    # Limits are numbers of half-years, so a window opens when the one before its first closes.
    table = table.assign(first=table["hiv_left"].fillna(1) - 1, last=table["hiv_right"])
    table = table.assign(left=table["aids_left"] - 1, right=table["aids_right"], x=table["heavy"])
    table["left"] = table["left"].where(table["right"].notna(), table["aids_left"])
    windows = js.fit(WINDOWS.format(""), table, "weibull")
    middles = js.fit("Interval(left, right, origin=(first + last) / 2) ~ x", table, "weibull")
    ends = table["left"].to_numpy(), table["right"].fillna(np.inf).to_numpy()

    def loglik(p):
        return np.log(weibull_chances(table, p, *ends)).sum()

    assert_is_maximum(windows, loglik, [-0.3, 3, 0.5], ["x", "Intercept", "scale"])
    assert windows.confint("x")["upper"].item() < 0
    assert middles.coef["x"] == approx(windows.coef["x"], abs=0.25 * windows.se["x"])
