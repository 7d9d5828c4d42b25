"""Covariates that change over time, against likelihoods that are written out here."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import minimize

import jaxsurv as js

FORMULA = "Interval(left, right, entry=entry) ~ dose"
LINE = js.PiecewiseLinear(1)
LONG = {"subject": "id", "since": "since"}


def histories(n=150, seed=1):
    """Exact, bracketed and censored rows, some with late entry; three periods each."""
    rng = np.random.default_rng(seed)
    since = np.column_stack([np.zeros(n), np.sort(rng.uniform(0, 1.5, (n, 2)))])
    dose, entry = rng.uniform(0, 2, (n, 3)), rng.uniform(0, 0.5, n) * (rng.random(n) < 0.4)
    grid = np.linspace(0, 3, 3001)[1:]
    rates = 0.5 + 0.4 * np.take_along_axis(dose, (grid[:, None, None] > since[:, 1:]).sum(2).T, 1)
    spent = np.cumsum(rates * (grid > entry[:, None]), axis=1) / 1000
    time = np.append(grid, np.inf)[(spent < rng.exponential(size=(n, 1))).sum(axis=1)]
    width = rng.uniform(0.1, 0.6, n) * (rng.random(n) < 0.7)
    left = np.maximum(np.minimum(time, 3) - width * rng.random(n), entry)
    right = np.where(time < 3, left + width, np.inf)
    subjects = {"id": np.arange(n), "left": left, "right": right, "entry": entry}
    columns = {name: np.repeat(x, 3) for name, x in subjects.items()}
    return pd.DataFrame(columns | {"since": since.ravel(), "dose": dose.ravel()})


@pytest.fixture(scope="module")
def table():
    return histories()


def cumulative(law, p, table, time):
    """Of each subject up to its time: the sum over its periods of the rise in `law`."""
    since, dose = (table[name].to_numpy().reshape(-1, 3) for name in ("since", "dose"))
    edges = np.minimum(np.column_stack([since, np.full(len(since), np.inf)]), time[:, None])
    return np.sum(law(p, edges[:, 1:], dose) - law(p, edges[:, :-1], dose), axis=1)


def loglik(law, p, table):
    left, right, entry = (table[name].to_numpy()[::3] for name in ("left", "right", "entry"))
    end = np.where(np.isinf(right), left, right)
    low, high, before, start = (
        cumulative(law, p, table, t) for t in (left, end, left * (1 - 1e-6), entry)
    )
    chance = np.where(np.isinf(right), 1, -np.expm1(low - high))
    chance = np.where(left == right, (low - before) / (left * 1e-6 + 1e-300), chance)
    return np.sum(np.log(chance) - low + start)


def maximum(function, start):
    """The estimates, the maximum, and the covariance from a numerical Hessian."""
    best = minimize(lambda p: -function(p), start, method="Nelder-Mead", tol=1e-7)
    steps = 3e-3 * np.eye(len(start))
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * function(best.x + s * a + t * b) for s, t in signs) / 36e-6 for a in steps]
        for b in steps
    ]
    return best.x, -best.fun, np.linalg.inv(-np.array(hessian))


def weibull(p, t, dose):
    return t ** p[2] * np.exp(p[1] + p[0] * dose)


def additive(p, t, dose):
    return t * (p[1] + p[0] * dose)


class LogLogistic(js.Family):
    baseline = None

    def start(self):
        return {"shape": js.Positive(1.0)}

    def log_survival(self, time, baseline, eta, shape):
        return -jnp.log1p(time**shape * jnp.exp(eta))


def log_logistic(p, t, dose):
    return np.log1p(weibull(p, t, dose))


LAWS = {
    "cox": ("cox", LINE, weibull, [0, 0, 1]),
    "odds": ("odds", LINE, log_logistic, [0, 0, 1]),
    "additive": ("additive", LINE, additive, [0.3, 0.5]),
    "rows": (js.Additive("rows"), LINE, additive, [0.3, 0.5]),
    "own": (LogLogistic(), "auto", log_logistic, [0, 0, 1]),
}


@pytest.mark.parametrize("name", LAWS)
def test_every_family_maximises_the_likelihood_of_the_hazard_in_force(table, name):
    family, baseline, law, start = LAWS[name]
    best, top, covariance = maximum(lambda p: loglik(law, p, table), start)
    fit = js.fit(FORMULA, table.sample(frac=1, random_state=0), family, baseline, **LONG)
    assert (fit.n, fit.loglik, fit.coef["dose"]) == approx((150, top, best[0]), abs=1e-3)
    assert fit.se["dose"] == approx(covariance[0, 0] ** 0.5, rel=0.01)


def test_a_cutoff_reads_the_periods_after_the_event(table):
    seen = table[table.right <= 2].assign(cutoff=2.0)

    def conditioned(p):
        ends = seen.entry.to_numpy()[::3], seen.cutoff.to_numpy()[::3]
        start, end = (cumulative(weibull, p, seen, time) for time in ends)
        return loglik(weibull, p, seen) - np.sum(np.log(-np.expm1(start - end)))

    best, top, _ = maximum(conditioned, [0, 0, 1])
    fit = js.fit(FORMULA.replace(")", ", cutoff=cutoff)"), seen, "cox", LINE, **LONG)
    assert (fit.loglik, fit.coef["dose"]) == approx((top, best[0]), abs=1e-3)


def test_a_path_has_the_curve_and_the_band_of_the_delta_method(table):
    best, _, covariance = maximum(lambda p: loglik(weibull, p, table), [0, 0, 1])
    fit = js.fit(FORMULA, table, "cox", LINE, **LONG)
    path = pd.DataFrame({"id": "on", "since": [0, 0.5, 1], "dose": [0, 2, 1]})
    times = np.array([0.5, 0.8, 2.0])

    def curve(p):
        return np.log(cumulative(weibull, p, pd.concat([path] * 3), times))

    slopes = np.array([curve(best + h) - curve(best - h) for h in 1e-5 * np.eye(3)]) / 2e-5
    spread = 1.959964 * np.sqrt(np.sum(slopes * (covariance @ slopes), axis=0))
    found = fit.cumulative_hazard(times, path, **LONG)
    assert found["row"].tolist() == ["on"] * 3
    expected = np.exp(curve(best)[:, None] + np.outer(spread, [0, -1, 1]))
    assert_allclose(found[["estimate", "lower", "upper"]], expected, rtol=3e-3)
    assert fit.survival([0, np.inf], path, **LONG)["estimate"].tolist() == [1, 0]
    plain = fit.hazard(times, {"dose": [0, 2, 1]})["estimate"].to_numpy()[::4]
    assert_allclose(fit.hazard(times, path, **LONG)["estimate"], plain)
    median = fit.quantile(0.5, path, **LONG)["estimate"]
    assert fit.survival(median, path, **LONG)["estimate"][0] == approx(0.5)
    with pytest.raises(js.DataError, match="subject 'on' are unknown"):
        fit.survival(2, path[1:], **LONG)
    later = fit.survival(2, path[1:], given=0.5, **LONG)["estimate"][0]
    assert -np.log(later) == approx(expected[2, 0] - expected[0, 0], rel=3e-3)


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize(
    "terms", ["dose", "s(dose, df=4)", "index(dose, w, df=4)", "dose + strata(g)"]
)
@pytest.mark.parametrize("model", ["cox", "additive"])
def test_exact_times_give_the_fit_of_periods_that_each_enter_late(terms, model):
    table, rng = histories(300), np.random.default_rng(0)
    table = table.assign(time=table.left + 0.01, event=table.right < np.inf)
    table = table.assign(w=rng.normal(size=900), g=rng.integers(0, 2, 900))
    table["stop"] = np.fmin(table.groupby("id")["since"].shift(-1), table.time)
    table = table[table.since < table.time].assign(event=lambda t: t.event & (t.stop == t.time))
    formula, baseline = f"Surv(stop, event, entry=since) ~ {terms}", js.PiecewiseLinear(knots=[0.7])
    if model == "additive" and terms != "dose":
        model = js.Additive("rows")  # the other bound would bind later in one than in the other
    apart, joined = (js.fit(formula, table, model, baseline, **given) for given in ({}, LONG))
    assert (joined.n, joined.converged) == (300, True)
    assert joined.loglik == approx(apart.loglik, abs=0.01 if "index" not in terms else 0.1)
    if "index" not in terms:
        assert_allclose([joined.coef, joined.se], [apart.coef, apart.se], atol=1e-3)


def test_splitting_a_period_changes_nothing(table):
    split = pd.concat([table, table[::3].assign(since=table.since.to_numpy()[1::3] / 2)])
    formula = "Interval(left, right, entry=entry) ~ s(dose)"
    whole, halves = (js.fit(formula, x, "odds", js.Spline(5), **LONG) for x in (table, split))
    assert (halves.loglik, halves.edf.item()) == approx((whole.loglik, whole.edf.item()), abs=1e-9)


def test_your_own_response_reads_the_curve_of_the_path(table):
    class Missed(js.Response):
        columns = ("age", "positive")

        def start(self):
            return {"sensitivity": js.UnitInterval(0.8)}

        def times(self, row):
            return [row["age"]]

        def loglik(self, row, curve, sensitivity):
            found = sensitivity * -jnp.expm1(curve.log_survival[0])
            return jnp.log(jnp.where(row["positive"], found, 1 - found))

    rng = np.random.default_rng(2)
    age = np.exp(rng.uniform(-2, 3, 150))
    chance = -0.8 * np.expm1(-cumulative(additive, [0.4, 0.5], table, age))
    positive = rng.random(150) < chance

    def written_out(p):
        found = -p[3] * np.expm1(-cumulative(weibull, p, table, age))
        return np.sum(np.log(np.where(positive, found, 1 - found)))

    best, top, covariance = maximum(written_out, [0, 0, 1, 0.8])
    rows = table.assign(age=np.repeat(age, 3), positive=np.repeat(positive, 3))
    fit = js.fit("~ dose", rows, "cox", LINE, response=Missed(), **LONG)
    assert (fit.loglik, fit.parameters["estimate"].item()) == approx((top, best[3]), abs=1e-3)
    assert fit.se["dose"] == approx(covariance[0, 0] ** 0.5, rel=0.01)


def test_padded_arrays_under_jit_give_the_fit_of_the_table(table):
    fit = js.fit(FORMULA, table, "additive", js.Spline(4), **LONG)
    wide = {name: table[name].to_numpy().reshape(-1, 3) for name in table}
    last = np.where(np.isinf(wide["right"]), wide["left"], wide["right"])
    changes = np.where(wide["since"] < last, wide["since"], np.inf)[:, 1:]
    ends = (wide[name][:, 0] for name in ("left", "right", "entry"))
    data = js.Data(*ends, covariates={"dose": wide["dose"]}, changes=changes)
    with jax.enable_x64(True):
        found = jax.jit(js.Model("additive", js.Spline(4), [js.Linear("dose")]).fit)(data)
        log_s = jax.jit(lambda *args: found.fitted.log_survival(*args))(
            found.params,
            jnp.array([0.7, 2.0]),
            {"dose": jnp.array([[0.0, 2, 9]])},
            jnp.array([[1, np.inf]]),
        )
    assert (found.loglik, found.params["coef"][0]) == approx(
        (fit.loglik, fit.coef["dose"]), abs=1e-5
    )
    path = {"id": [1, 1], "since": [0, 1], "dose": [0, 2]}
    assert_allclose(np.exp(log_s[0]), fit.survival([0.7, 2], path, **LONG)["estimate"], rtol=1e-4)


def test_a_saved_fit_keeps_its_periods(table, tmp_path):
    fit = js.fit(FORMULA, table, "cox", js.Spline(4), **LONG)
    fit.save(tmp_path / "fit", rows=True)
    again = js.load(tmp_path / "fit")
    assert_allclose(again.residuals(), fit.residuals())
    assert_allclose(again.constant_effect_test()["p"], fit.constant_effect_test()["p"])
