"""Right truncation and imperfect tests, against likelihoods written out for SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import jaxsurv as js

CUT = "Interval(left, right, entry=entry, cutoff=cutoff)"
TEST = "CurrentStatus(age, positive, sensitivity=accuracy, specificity=0.9)"


def truncated(seed=0, n=700):
    rng = np.random.default_rng(seed)
    x, entry = rng.normal(size=n), rng.uniform(-3, 2, n).clip(0)
    time, cutoff = 3 * np.exp(0.3 * x) * rng.weibull(1.7, n), entry + rng.uniform(1, 9, n)
    gap = rng.choice([0, 1], n)
    left = np.maximum(time - gap * rng.random(n), 0)
    table = {"left": left, "right": left + gap, "entry": entry, "cutoff": cutoff, "x": x}
    table = pd.DataFrame(table | {"count": rng.integers(1, 4, n)})
    return table[(entry < time) & (time <= cutoff)]


def surveyed(seed=0, n=600):
    rng = np.random.default_rng(seed)
    x, age, accuracy = rng.normal(size=n), rng.uniform(0.2, 8, n), rng.choice([0.85, 1], n)
    had = 3 * np.exp(0.3 * x) * rng.weibull(1.7, n) <= age
    positive = rng.random(n) < np.where(had, accuracy, 0.1)
    table = {"age": age, "positive": positive, "accuracy": accuracy, "x": x}
    return pd.DataFrame(table | {"count": rng.integers(1, 4, n)})


def weibull(point, table):
    return stats.weibull_min(np.exp(-point[2]), scale=np.exp(point[0] + point[1] * table.x))


def cut_rows(point, t):
    law = weibull(point, t)
    seen = law.cdf(np.minimum(t.right, t.cutoff)) - law.cdf(np.maximum(t.left, t.entry))
    seen = np.where(t.left == t.right, law.pdf(t.right), seen)
    return np.log(seen / (law.cdf(t.cutoff) - law.cdf(t.entry)))


def survey_rows(point, t):
    had = weibull(point, t).cdf(t.age)
    return stats.bernoulli.logpmf(t.positive, t.accuracy * had + 0.1 * (1 - had))


@pytest.mark.parametrize(
    ("response", "table", "rows"), [(CUT, truncated(), cut_rows), (TEST, surveyed(), survey_rows)]
)
def test_the_maximum_and_the_sandwich_are_scipys(response, table, rows):
    count, group = table["count"].to_numpy(), np.arange(len(table)) // 2
    best = optimize.minimize(lambda p: -count @ rows(p, table), [1.1, 0.3, -0.5], jac="3-point")
    fit = js.fit(f"{response} ~ x", table, "weibull", weights="count")
    assert fit.loglik == approx(-best.fun, abs=1e-6)
    assert fit.coef[["Intercept", "x"]].to_numpy() == approx(best.x[:2], abs=1e-5)

    def scores(point):
        moves = 1e-4 * np.eye(3)
        return count * np.array([rows(point + h, table) - rows(point - h, table) for h in moves])

    slopes = [scores(best.x + h).sum(1) - scores(best.x - h).sum(1) for h in 1e-4 * np.eye(3)]
    bread = np.linalg.inv(-np.array(slopes) / 4e-8)
    assert fit.se["x"] == approx(np.sqrt(bread[1, 1]), rel=1e-3)
    sums = np.array([np.bincount(group, each) for each in scores(best.x) / 2e-4])
    clustered = js.fit(f"{response} ~ x", table, "weibull", weights="count", cluster=group)
    assert clustered.se["x"] == approx(np.linalg.norm((bread @ sums)[1]), rel=1e-3)


@pytest.mark.filterwarnings("ignore:Follow-up ends")
def test_a_spline_predicts_given_an_event_by_the_last_cutoff():
    # Two basis functions make the Cox model a Weibull law, whose curve is not conditioned.
    table, new = truncated(), pd.DataFrame({"x": [1.0]})
    table = table[table.cutoff < 5]
    last, times = table.cutoff.max(), np.array([1.0, 3.0])
    law, fit = (
        js.fit(f"{CUT} ~ x", table, *model) for model in (["weibull"], ["cox", js.Spline(df=2)])
    )
    whole, end = law.survival(times, new).estimate, law.survival([last], new).estimate[0]
    assert "conditional on an event by then" in " ".join(str(fit.summary()).split())
    assert "conditional on an event" not in " ".join(str(law.summary()).split())
    curve = fit.survival([*times, last], new)
    assert curve.estimate.tolist() == approx([*(whole - end) / (1 - end), 0], abs=1e-6)
    assert (curve.lower[:2] > 0).all() and (curve.upper[:2] < 1).all()
    rate = law.hazard(times, new).estimate * whole / (whole - end)
    assert fit.hazard(times, new).estimate.tolist() == approx(rate.tolist(), rel=1e-5)


def test_an_uncertain_origin_is_selected_by_the_cutoff_too():
    rng = np.random.default_rng(0)
    first, width = rng.uniform(0, 12, 300), rng.uniform(0.5, 4, 300)
    onset = np.floor(first + width * rng.random(300) + 3 * rng.weibull(1.7, 300))
    t = pd.DataFrame({"a": first, "b": first + width, "onset": onset}).query("onset < 14")
    origins = t.a.values + (np.arange(400)[:, None] + 0.5) / 400 * (t.b - t.a).values
    response = "Interval(onset, onset + 1, origin=Interval(a, b), cutoff=14)"
    fit = js.fit(f"{response} ~ 1", t, "weibull")

    def loglik(point):
        def by(day):
            return -np.expm1(-(((day - origins).clip(0) / np.exp(point[0])) ** point[1])).mean(0)

        return np.log((by(t.onset.values + 1) - by(t.onset.values)) / by(14)).sum()

    best = optimize.minimize(lambda point: -loglik(point), [1.1, 1.7])
    assert fit.loglik == approx(-best.fun, abs=0.01)
    assert fit.coef["Intercept"] == approx(best.x[0], abs=0.02 * fit.se["Intercept"])


def test_no_cutoff_and_a_perfect_test_change_nothing():
    table, survey = truncated().assign(cutoff=np.inf), surveyed()
    for full, plain, rows in [
        (CUT, "Interval(left, right, entry=entry)", table),
        ("CurrentStatus(age, positive, sensitivity=1)", "CurrentStatus(age, positive)", survey),
    ]:
        one, other = (js.fit(f"{x} ~ x", rows, "weibull") for x in (full, plain))
        assert one.loglik == approx(other.loglik, abs=1e-8)


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("Surv(t, e, cutoff=c)", r"after the cutoff 'c' in 1 row \(1\).*Correct or remove"),
        ("Interval(c, t + 9, cutoff=c)", "after the cutoff 'c' in 3 rows"),
        ("Surv(t, e, cutoff=gap)", r"'gap' is missing in 1 row \(2\)"),
        ("CurrentStatus(t, e, cutoff=c)", r"Use Interval\(left, right, cutoff="),
        ("CurrentStatus(t, e, sensitivity=s, specificity=0.5)", r"1 or less in 1 row \(0\).*error"),
        ("CurrentStatus(t, e, specificity=95)", "not a percentage"),
        ("CurrentStatus(t, e, sensitivity=gap)", r"'gap' is missing in 1 row \(2\)"),
    ],
)
def test_bad_rows_are_named(response, message):
    table = {"t": [1, 5, 2], "e": [1, 1, 0], "c": [1, 4, 3], "s": [0.5, 1, 1], "gap": [9, 9, None]}
    with pytest.raises(js.DataError, match=message):
        js.fit(f"{response} ~ 1", pd.DataFrame(table), "weibull")


def test_both_are_drawn_and_fitted_in_a_compiled_study():
    model, simulate = js.Model("exponential"), js.simulate

    def draw(key, n):
        return tuple(simulate.exponential(key, (2, n), jnp.array([[0.5], [0.25]])))

    @jax.jit
    def replicate(key):
        keys = jax.random.split(key, 3)
        time, cutoff = simulate.right_truncate(keys[0], draw, 3000)
        accuracy = {"sensitivity": 0.8, "specificity": 0.9}
        survey = simulate.inspect_by_test(keys[1], *draw(keys[2], 3000), **accuracy)
        fits = model.fit(js.Data(time, time, cutoff=cutoff)), model.fit(survey)
        return [(x.params["intercept"], js.standard_errors(x)["intercept"]) for x in fits]

    # Ignoring the cutoff would give log(4 / 3).
    for estimate, se in replicate(jax.random.key(0)):
        assert abs(estimate - np.log(2)) < 3 * se < 0.2


def test_impossible_arrays_fail_the_fit():
    late = js.Data([1.0, 2, 5], [1.0, 2, 5], cutoff=4.0)
    useless = js.Data.current_status([1.0, 2, 3], [0, 1, 0], sensitivity=0.4, specificity=0.6)
    for data in (late, useless):
        assert js.Model("weibull").fit(data).status == js.Status.INVALID_DATA
