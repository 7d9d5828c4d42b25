"""`js.fit`. Compiling takes the time, so most tests share a formula's shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from pytest import approx
from scipy.optimize import minimize

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("error::jaxsurv.FitWarning")

COHORT = "Interval(left, right, entry=entry) ~ x + arm"
MICE = "CurrentStatus(time, event) ~ germ_free"
TIMES = ["left", "right", "entry"]
few = settings(max_examples=6)


def cohort(seed=0, n=110, first_entry=0.0):
    """Exact, interval-censored and right-censored rows, all truncated."""
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    entry = first_entry + rng.uniform(0, 25, n)
    time = entry + rng.exponential(15 * np.exp(-0.5 * x - 0.4 * (arm == "b")))
    gap = rng.uniform(2, 6, n)
    left = np.minimum(entry + (time - entry) // gap * gap, entry + 5 * gap)
    right = np.where(time > entry + 5 * gap, np.inf, left + gap)
    exact = np.isfinite(right) & (rng.random(n) < 0.3)
    left, right = np.where(exact, time, left), np.where(exact, time, right)
    return pd.DataFrame({"left": left, "right": right, "entry": entry, "x": x, "arm": arm})


@pytest.fixture(scope="module")
def base():
    return js.fit(COHORT, cohort())


@pytest.fixture(scope="module")
def mice():
    return js.datasets.load("mice")


def assert_same(one, other, loglik=0.0, scale=1.0):
    assert one.converged
    assert one.loglik == approx(other.loglik + loglik, abs=1e-6)
    np.testing.assert_allclose((one.coef * scale - other.coef) / other.se, 0, atol=1e-4)
    np.testing.assert_allclose(one.se * scale, other.se, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 365.25, 1e6])
def test_time_units_change_nothing_but_densities_and_additive_effects(base, mice, unit):
    table = cohort()
    table[TIMES] *= unit
    assert_same(js.fit(COHORT, table), base, -(table.left == table.right).sum() * np.log(unit))
    scaled = js.fit(MICE, mice.assign(time=mice.time * unit), "additive")
    assert_same(scaled, js.fit(MICE, mice, "additive"), scale=unit)


@few
@given(st.sampled_from([1.7e9, -3.0, 2020.0]), st.sampled_from([1.0, 1e3, 3e7]))
def test_covariate_shifts_and_units_change_nothing(base, mice, shift, unit):
    moved = js.fit(COHORT, cohort().assign(x=lambda t: shift + unit * t.x))
    assert_same(moved, base, scale=[unit, 1, 1])
    moved = js.fit(MICE, mice.assign(germ_free=shift + unit * mice.germ_free), "additive")
    assert_same(moved, js.fit(MICE, mice, "additive"), scale=unit)


def test_curves_and_bands_do_not_depend_on_units_origins_or_order(mice):
    def curves(table, unit, shift):
        fit = js.fit(MICE, table, "additive")
        found = fit.survival(unit * np.array([400, 800]), {"germ_free": [shift, shift + 1]})
        return found[["estimate", "lower", "upper"]]

    moved = mice.assign(time=mice.time * 1e-6, germ_free=mice.germ_free + 1.7e9)[::-1]
    np.testing.assert_allclose(curves(moved, 1e-6, 1.7e9), curves(mice, 1, 0), atol=1e-5)


def test_reference_levels_change_only_the_contrasts(base, mice):
    other = js.fit(COHORT.replace("arm", "C(arm, ref='c')"), cohort())
    assert other.loglik == approx(base.loglik, abs=1e-6)
    x, b, c = base.coef
    assert other.coef.to_dict() == approx({"x": x, "arm[T.a]": -c, "arm[T.b]": b - c}, abs=1e-5)
    flipped, plain = (
        js.fit(MICE, t, "additive") for t in (mice.eval("germ_free = 1 - germ_free"), mice)
    )
    assert flipped.loglik == approx(plain.loglik, abs=1e-6)
    assert (-flipped.coef.iloc[0], *flipped.se) == approx((*plain.coef, *plain.se), rel=1e-4)


@few
@given(st.integers(0, 1000))
def test_row_order_changes_nothing(base, seed):
    assert_same(js.fit(COHORT, cohort().sample(frac=1, random_state=seed)), base)


@few
@given(st.integers(0, 1000))
def test_weights_equal_repeated_rows(seed):
    table = cohort(seed).assign(count=np.random.default_rng(seed).integers(0, 4, 110))
    written_out = js.fit(COHORT, table.loc[table.index.repeat(table["count"])])
    assert_same(js.fit(COHORT, table, weights="count"), written_out)
    assert_same(js.fit(COHORT, table, weights=table["count"].to_numpy()), written_out)


def test_the_bootstrap_of_counts_is_that_of_the_rows_and_follows_its_seed(mice):
    table = mice.assign(time=mice.time.round(-2))
    counts = table.value_counts().reset_index()
    se = [
        js.fit(MICE, rows, "additive", se="bootstrap", weights=weights, seed=seed).se.iloc[0]
        for rows, weights, seed in [
            (table, None, 0),
            (counts, "count", 0),
            (table, None, 0),
            (table, None, 1),
        ]
    ]
    # Each has a Monte Carlo error of 5%, from 200 draws.
    assert se[1] == approx(se[0], rel=3 * 0.05 * np.sqrt(2))
    assert se[0] == se[2] != se[3]


def test_failed_bootstrap_draws_are_counted_and_many_are_a_warning(mice, monkeypatch):
    refit = js.Bootstrap._refit

    def spoilt(*arguments):
        refits = refit(*arguments)
        causes = 30 * (np.arange(len(js.Status)) == js.Status.STALLED)
        return refits._replace(usable=np.arange(200) >= 30, causes=causes)

    monkeypatch.setattr(js.Bootstrap, "_refit", spoilt)
    with pytest.warns(js.FitWarning, match="30 of 200 bootstrap refits failed"):
        fit = js.fit(MICE, mice, "additive", se="bootstrap")
    assert "30 of 200" in str(fit.summary())


def test_copies_of_a_row_in_one_cluster_add_no_precision(mice):
    half = mice.iloc[::2].assign(mouse=lambda t: "m" + t.index.astype(str))
    once = js.fit(MICE, half, "additive", js.Spline(df=6), cluster="mouse")
    thrice = js.fit(MICE, pd.concat([half] * 3), "additive", js.Spline(df=6), cluster="mouse")
    assert_same(thrice, once, loglik=2 * once.loglik)
    with pytest.warns(js.FitWarning, match="only 4 clusters"):
        js.fit(MICE, mice, "additive", cluster=np.arange(144) % 4)


def test_missing_values_are_refused_or_leave_every_array():
    table = cohort().assign(w=np.linspace(1, 2, 110))
    table.loc[[3, 40], "x"], table.loc[7, "arm"], table.loc[9, "w"] = np.nan, None, np.nan
    with pytest.raises(js.DataError, match=r"'x' is missing in 2 rows \(3, 40\); 'arm' .*'drop'"):
        js.fit(COHORT, table)
    fit = js.fit(COHORT, table, weights=table.w.to_numpy(), missing="drop")
    assert_same(fit, js.fit(COHORT, table.dropna(), weights="w"))
    assert fit.n == 106
    assert "missing values: 4 rows" in str(fit.summary())


def test_float32_is_left_alone_and_not_used(base):
    with jax.enable_x64(False):
        fit = js.fit(COHORT, cohort())
        assert jnp.ones(1).dtype == np.float32
    assert fit.loglik == base.loglik


def test_age_as_the_time_scale():
    fit = js.fit(COHORT, cohort(n=250, first_entry=50))
    assert fit.converged
    assert abs(fit.coef["x"] - 0.5) < 3 * fit.se["x"]
    assert "conditional on reaching" in " ".join(str(fit.summary()).split())


def test_a_gap_in_the_risk_set_is_a_warning():
    early, late = cohort(1), cohort(2, first_entry=100)
    with pytest.warns(js.FitWarning, match=f"no subject links.*given={late.entry.min()}"):
        js.fit(COHORT, pd.concat([early, late]))


@pytest.mark.parametrize(("level", "names"), [("b", ["arm[T.b]"]), ("a", ["arm[T.b]", "arm[T.c]"])])
def test_a_group_with_no_events_gets_a_warning_and_no_interval(level, names):
    table = cohort().assign(right=lambda t: t.right.mask(t.arm == level))
    with pytest.warns(
        js.FitWarning, match=rf"no events in the \d+ rows where 'arm\[(T.)?{level}\]'"
    ):
        fit = js.fit(COHORT, table)
    assert list(fit.se.index[~np.isfinite(fit.se)]) == names


@pytest.mark.parametrize(("event", "words"), [(0, "no events"), (1, "only events")])
def test_separation_in_the_additive_model(mice, event, words):
    table = mice.assign(event=mice.event.mask(mice.germ_free == 1, event))
    with pytest.warns(js.FitWarning, match=f"{words} in the 48 rows where 'germ_free' is 1"):
        assert js.fit(MICE, table, "additive").se["germ_free"] == np.inf


@pytest.mark.parametrize(("level", "message"), [("A", "'A', 'a', which differ"), ("NA", "missing")])
def test_levels_that_look_like_slips_are_a_warning(level, message):
    with pytest.warns(js.FitWarning, match=message):
        js.fit(COHORT, cohort().replace({"arm": {"b": level}}))


def test_a_fit_does_not_change_with_the_table(base):
    table = {name: np.array(column) for name, column in cohort().items()}
    record = js.fit(COHORT, table)._record
    table["x"][:] = 0
    assert record.refit(se=None).solution.loglik == base.loglik


def test_three_visit_times_shrink_the_basis_to_the_saturated_fit():
    # With three times and three increments, the additive model's survival is free at each time.
    counts = [
        (0, 1, 0, 10),
        (0, 1, 1, 20),
        (0, 2, 0, 20),
        (0, 2, 1, 35),
        (0, 3, 0, 30),
        (0, 3, 1, 40),
    ]
    cells = [(t, e, x, k if e else 50 - k) for _, t, x, k in counts for e in (0, 1)]
    table = pd.DataFrame(cells, columns=["time", "event", "germ_free", "count"])

    def minus_loglik(p):
        hazard = p[table.time - 1] + p[3] * table.germ_free * table.time
        return -table["count"] @ np.where(table.event, np.log(-np.expm1(-hazard)), -hazard)

    best = minimize(minus_loglik, [0.2, 0.5, 0.9, 0.3], method="L-BFGS-B", bounds=[(0.01, 5)] * 4)
    fit = js.fit(MICE, table, "additive", weights="count")
    assert (fit.loglik, fit.coef["germ_free"]) == approx((-best.fun, best.x[3]), abs=1e-4)
    assert js.compare(fit)["df"].item() == 4
    assert np.all(np.diff(fit._record.solution.fitted.baseline.knots) > 0)


def test_most_rows_censored_at_one_time_leave_the_knots_distinct():
    table = cohort(n=250).assign(entry=lambda t: t.entry / 100)
    table.loc[25:, ["left", "right"]] = 60, np.inf
    fit = js.fit(COHORT, table)
    assert fit.converged
    assert np.isfinite(fit.se).all()
    assert np.all(np.diff(fit._record.solution.fitted.baseline.knots) > 0)


def test_one_inspection_time_gives_the_log_odds_ratio_of_the_two_by_two_table():
    table = {"time": 5, "event": [1, 0, 1, 0], "germ_free": [0, 0, 1, 1], "count": [10, 30, 25, 15]}
    fit = js.fit(MICE, table, "odds", weights="count")
    woolf = np.sqrt(1 / 10 + 1 / 30 + 1 / 25 + 1 / 15)
    assert (*fit.coef, *fit.se) == approx((np.log(5), woolf), rel=1e-5)
    assert "the shape of the curve is not" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(right=np.inf), {}, "no events"),
        (lambda t: t.assign(left=0.0, right=t.entry + 1), {}, "none is ever seen event-free"),
        (lambda t: t[:0], {}, "no rows"),
        (lambda t: t[:3].assign(arm=list("abc")), {}, "3 coefficients and the table only 3 rows"),
        (lambda t: t.assign(x=7), {}, "'x' is constant"),
        (lambda t: t.assign(x=t.arm == "c"), {}, r"'arm\[T.c\]' is collinear with 'x'"),
        (lambda t: t, {"weights": "x"}, "'x' is negative or infinite in"),
        (lambda t: t, {"weights": [1, 2]}, "one value for each of the table's 110 rows"),
        (lambda t: t.assign(g=1), {"cluster": "g"}, "one cluster"),
        (lambda t: "cohort.csv", {}, "read_table"),
        (lambda t: t, {"model": "linear"}, r"only current-status rows, but 110 rows.*model='aft'"),
    ],
)
def test_tables_that_cannot_be_fitted(change, options, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(COHORT, change(cohort()), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "frechet"}, "additive"),
        ({"se": "robust"}, "sandwich"),
        ({"se": "information", "cluster": "arm"}, "cannot respect clusters"),
        ({"missing": "omit"}, "'drop'"),
        ({"seed": 0.5}, "seed"),
        ({"subject": "arm"}, "since="),
        ({"model": "additive", "baseline": "step"}, "piecewise"),
    ],
)
def test_wrong_options_name_right_ones(options, message):
    with pytest.raises(ValueError, match=message):
        js.fit(COHORT, cohort(), **options)


def test_a_new_table_with_other_names_compiles_nothing(base, caplog):
    table = cohort(5, n=200).rename(columns={"x": "age", "arm": "site"})
    with jax.log_compiles():
        js.fit("Interval(left, right, entry=entry) ~ site + age", table)
    assert not caplog.records


def test_rows_written_out_give_the_fit_of_their_counts():
    table = cohort().assign(count=np.arange(110) % 7 + 20)
    many = table.loc[table.index.repeat(table["count"])].sample(frac=1, random_state=0)
    fit = js.fit(COHORT, many)
    assert fit.n == len(js.influence(fit.solution, "coef")) == len(many)
    assert_same(fit, js.fit(COHORT, table, weights="count"))


class Extreme(js.Link):
    def log_survival(self, z):
        return -jnp.exp(z)


class Straight(js.Baseline):
    def start(self):
        return js.Positive(1.0)

    def __call__(self, shape, u):
        return shape * u


class Slope(js.Term):
    name = "slope"

    def start(self):
        return jnp.zeros(())

    def __call__(self, slope, covariates):
        return slope * covariates["x0"]


def test_a_link_a_baseline_and_a_term_of_ones_own_give_weibull_regression(mice):
    table = mice.assign(x0=np.cos(np.arange(144)))
    design = np.c_[np.ones(144), np.log(table.time / 700), table.germ_free, table.x0]

    def minus_loglik(p):
        hazard = np.exp(design @ p)
        return -np.where(table.event, np.log(-np.expm1(-hazard)), -hazard).sum()

    best = minimize(minus_loglik, [0, 1, 0, 0])
    fit = js.fit(MICE, table, Extreme(), Straight(), se=None, terms=[Slope()])
    assert (fit.loglik, fit.coef["germ_free"]) == approx((-best.fun, best.x[2]), abs=1e-4)
    with pytest.raises(js.DataError, match="no column 'x0'"):
        js.fit(MICE, mice, terms=[Slope()])


def test_a_full_step_buffer_is_grown():
    table = {"time": np.arange(1, 21), "event": np.ones(20)}
    fit = js.fit("Surv(time, event) ~ 1", table, baseline=js.Step(jumps=8), se=None)
    assert fit.converged
    assert fit.loglik == approx(-20 * np.log(20))


def test_only_a_flat_index_is_a_warning():
    rng = np.random.default_rng(0)
    u, time, noise = rng.normal(size=(3, 250)), rng.uniform(0.3, 2, 250), rng.exponential(size=250)
    table = dict(zip("abc", u, strict=True)) | {"time": time}
    formula = "CurrentStatus(time, event) ~ index(a, b, c)"
    curved = js.fit(formula, table | {"event": noise < time * np.exp(np.sin([1, -0.5, 0.5] @ u))})
    assert list(curved.coef.index) == ["index[a]", "index[b]", "index[c]"]
    with pytest.warns(js.FitWarning) as caught:
        js.fit(formula, table | {"event": noise < time})
    assert "its direction means nothing" in str(caught[-1].message)


def test_the_linear_model_takes_negative_thresholds_and_doubts_its_intercept(mice):
    with pytest.warns(js.FitWarning, match="intercept"):
        fits = [js.fit(MICE, mice.assign(time=mice.time - k), "linear", se=None) for k in (0, 700)]
    assert (fits[0].coef - fits[1].coef).to_dict() == approx(
        {"Intercept": 700, "germ_free": 0}, abs=1e-4
    )
    with pytest.raises(js.DataError, match="'time' is negative"):
        js.fit(MICE, mice.assign(time=mice.time - 700), "aft")
