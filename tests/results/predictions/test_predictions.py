import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate, optimize, stats

import jaxsurv as js
from tests import cases

pytestmark = pytest.mark.filterwarnings("error::jaxsurv.FitWarning")

BOTH = {"treated": [0, 1]}
BAND = ["estimate", "lower", "upper"]
Z = stats.norm.ppf(0.975)


def assert_proper(frame):
    assert (frame["lower"] >= 0).all() and (frame["upper"] <= 1).all()
    assert frame["estimate"].between(frame["lower"], frame["upper"]).all()
    assert (frame.groupby("row")["estimate"].diff().dropna() <= 0).all()


def rate_band(counts):
    """The rate d / T has the standard error sqrt(d) / T; limits are on the log(x + se) scale."""
    events, exposure = counts
    rate, se = events / exposure, np.sqrt(events) / exposure
    return np.column_stack(
        [(rate + se) * np.exp(k * Z * se / (rate + se)) - se for k in (0, -1, 1)]
    )


def test_constant_hazards_have_closed_forms(rates, counts):
    rate = rate_band(counts)
    assert_allclose(rates.hazard(3, BOTH)[BAND], rate, rtol=1e-5)
    assert_allclose(rates.cumulative_hazard(3, BOTH)[BAND], 3 * rate, rtol=1e-5)
    assert_allclose(rates.survival(3, BOTH)[BAND], np.exp(-3 * rate[:, [0, 2, 1]]), rtol=1e-5)
    assert_allclose(rates.quantile(0.5, BOTH)[BAND], np.log(2) / rate[:, [0, 2, 1]], rtol=1e-5)
    # An exponential time has no memory.
    assert_allclose(
        rates.survival(7, BOTH, given=4)[BAND], rates.survival(3, BOTH)[BAND], rtol=1e-5
    )


def test_restricted_mean_of_an_exponential(rates, counts):
    rate, se = counts[0] / counts[1], np.sqrt(counts[0]) / counts[1]
    mean, found = -np.expm1(-10 * rate) / rate, rates.restricted_mean(10, BOTH)
    assert_allclose(found["estimate"], mean, rtol=1e-6)
    slope = (10 * np.exp(-10 * rate) - mean) / rate
    assert_allclose(found["upper"] - found["lower"], 2 * Z * np.abs(slope) * se, rtol=0.02)
    assert_allclose(rates.restricted_mean([2, 14], BOTH, given=4)["estimate"][1::2], 4 + mean, 1e-6)
    with pytest.warns(js.FitWarning, match="extrapolation"):
        assert_allclose(rates.restricted_mean(1e6, BOTH)["estimate"], 1 / rate, rtol=1e-5)


def test_difference_of_two_exponential_curves(rates, counts):
    rate, se = counts[0] / counts[1], np.sqrt(counts[0]) / counts[1]
    curves = np.exp(-5 * rate)
    change, reach = curves[1] - curves[0], Z * np.linalg.norm(5 * curves * se)
    found = rates.survival_difference(5, by="treated").iloc[0]
    assert (found["group"], found["reference"]) == (1, 0)
    assert found[BAND].tolist() == approx([change, change - reach, change + reach], rel=1e-5)
    back = rates.survival_difference(5, by="treated", reference=1)
    assert back["upper"].item() == approx(-found["lower"])


def test_weibull_bands_match_a_separate_fit(weibull, table):
    def log_cumulative(p, time, x, w):
        return p[0] + p[1] * np.log(time) + p[2] * x + p[3] * np.tanh(w - table["w"].mean())

    def loss(p):
        hazard = np.exp(log_cumulative(p, table["seen"], table["x"], table["w"]))
        return -np.where(table["event"], np.log(-np.expm1(-hazard)), -hazard).sum()

    best = optimize.minimize(loss, [-1, 0.5, 0, 0], method="BFGS", tol=1e-9).x
    steps = 1e-4 * np.eye(4)
    bend = [[loss(best + a + b) - loss(best + a - b) for b in steps] for a in (*steps, *-steps)]
    covariance = np.linalg.inv((np.array(bend[:4]) - bend[4:]) / 4e-8)
    slope = np.array([log_cumulative(unit, 8, 0.3, -0.2) for unit in np.eye(4)])
    reach = stats.norm.ppf(0.95) * np.sqrt(slope @ covariance @ slope)
    expected = np.exp(-np.exp(slope @ best + np.array([0, reach, -reach])))
    assert_allclose(weibull.survival(8, {"x": 0.3, "w": -0.2}, level=0.9)[BAND], [expected], 1e-4)


def test_resampled_bands_come_from_the_refits(fit_rates, table):
    fit = fit_rates(table, se=js.Bootstrap(39))
    draws = fit._estimates.errors.draws
    fitted, x = fit.solution.fitted, {"_x0": np.ones(1)}
    curves = np.exp(jax.jit(jax.vmap(lambda p: fitted.log_survival(p, 5.0, x)))(draws)).ravel()
    # The 2.5% points of 39 draws are the least and the greatest.
    found = fit.survival(5, {"treated": 1}).iloc[0]
    assert (found["lower"], found["upper"]) == approx((curves.min(), curves.max()))


def test_jackknife_bands_use_students_t():
    fit = js.load(cases.SAMPLES / "fit-v1-additive.jaxsurv")
    # Over a short time, two additive curves part by a coefficient times that time.
    found = fit.survival_difference(
        3.001, {"x": 1, "arm": "a"}, by="arm", values=["a", "b"], given=3
    )
    interval = fit.confint("arm[T.b]").iloc[0]
    assert interval["upper"] - fit.coef["arm[T.b]"] == approx(
        stats.t.ppf(0.975, 9) * fit.se["arm[T.b]"]
    )
    assert found[["upper", "lower"]].iloc[0].tolist() == approx(
        (-0.001 * interval).tolist(), rel=0.01
    )


def test_the_quantities_agree_with_each_other(cox, table):
    one, first = table.iloc[[3]], table["entry"].min()

    def survival(time):
        return cox.survival(time, one, level=None)["estimate"].to_numpy()

    assert survival(first) == 1
    median = cox.quantile(0.5, one).iloc[0]
    assert survival(median["estimate"]) == approx(0.5)
    assert cox.survival(median["lower"], one)["lower"].item() == approx(0.5)
    assert cox.survival(median["upper"], one)["upper"].item() == approx(0.5)
    grid = np.linspace(first, 15, 501)
    area = integrate.simpson(survival(grid), x=grid)
    assert cox.restricted_mean(15, one)["estimate"].item() == approx(first + area, rel=1e-6)
    assert cox.survival(12, one, given=6)["estimate"].item() == approx(survival(12) / survival(6))


def test_standardising_averages_over_the_table(cox, table):
    weights = np.arange(len(table)) % 3
    found = cox.standardized_survival([5, 9], table, by="arm", weights=weights)
    assert found["group"].tolist() == list("aabbcc")
    each = cox.survival([5, 9], table.assign(arm="b"))["estimate"].to_numpy().reshape(-1, 2)
    assert_allclose(found["estimate"][2:4], np.average(each, 0, weights))
    alone = cox.standardized_survival([5, 9], table.iloc[:1])
    assert_allclose(alone[BAND], cox.survival([5, 9], table.iloc[:1])[BAND])
    pd.testing.assert_frame_equal(cox.standardized_survival(5), cox.standardized_survival(5, table))


def test_a_row_is_predicted_alike_alone_and_in_a_table(curved, table):
    rows, times = table.iloc[:40].set_axis([f"id{k}" for k in range(40)]), [0.1, 4, 15]
    together = curved.survival(times, rows)
    assert list(together.columns) == ["row", "time", *BAND]
    assert together["row"].tolist()[:4] == ["id0"] * 3 + ["id1"]
    for alone in (rows.iloc[[7]], rows.iloc[7], rows.iloc[7].to_dict()):
        assert_allclose(curved.survival(times, alone)[BAND], together[BAND][21:24], rtol=1e-10)


@pytest.mark.parametrize("name", ["cox", "rates", "curved", "step", "linear", "weibull"])
def test_bands_at_time_zero_and_far_out(name, table, request):
    fit = request.getfixturevalue(name)
    with pytest.warns(js.FitWarning, match="extrapolation|conditional"):
        frame = fit.survival([0, 1e-9, 0.5, 8, 1e3, 1e300, np.inf], table.iloc[:3])
    assert_proper(frame)
    far, limit = (frame.loc[frame["time"] == time, BAND] for time in (1e300, np.inf))
    # A baseline that may be flat after the data leaves the limit in doubt.
    assert_allclose(limit, far if name in ("cox", "curved", "step") else 0, rtol=1e-9)
    assert name == "linear" or (frame.loc[frame["time"] == 0, BAND] == 1).all(axis=None)


def test_a_band_does_not_flare_where_there_are_no_data():
    fit = js.fit(cases.MICE, js.datasets.load("mice"))
    frame = fit.survival(np.linspace(0, 1000, 41), {"germ_free": 0})
    assert frame["lower"][:20].min() > 0.5
    assert frame[["lower", "upper"]].diff().max(axis=None) < 0.01


def test_one_inspection_time_bounds_the_curve_only_there():
    fit = js.fit(cases.MICE, js.datasets.load("mice").assign(time=600))
    early, seen = fit.survival([300, 600], {"germ_free": 0})[BAND].to_numpy()
    assert seen[0] == approx(69 / 96) and seen[1] < seen[0] < seen[2] < 1
    assert early[1:].tolist() == approx([seen[1], 1])


def test_covariates_that_change_over_time_keep_their_histories(fit_rates, table):
    # Whoever is still event-free at time 3 is treated from then on.
    first = table.assign(id=table.index, start=0.0, treated=0)
    periods = pd.concat([first, first.assign(start=3.0, treated=1)])
    fit = fit_rates(periods, subject="id", since="start")
    before, died = table["time"].clip(upper=3), table["died"]
    early = died[table["time"] <= 3].sum() / before.sum()
    late = died[table["time"] > 3].sum() / (table["time"] - before).sum()
    assert_allclose(
        fit.residuals(), died - early * before - late * (table["time"] - before), atol=1e-5
    )
    never, always = fit.standardized_survival(5, by="treated", values=[0, 1])["estimate"]
    assert [never, always] == approx(np.exp([-5 * early, -5 * late]), rel=1e-5)


def test_a_negative_hazard_is_warned_of_and_counted_as_zero(rates):
    with pytest.warns(js.FitWarning, match=r"negative hazard in 1 row \(1\)"):
        frame = rates.survival([0, 1, 5, 20], {"treated": [0, -50]})
    assert_proper(frame)
    assert frame.iloc[-1][BAND].tolist() == [1, 0, 1]


def test_what_is_extrapolated_is_said_to_be(cox, curved, table):
    with pytest.warns(js.FitWarning, match="'w' is outside the data's range") as caught:
        curved.survival(5, table.iloc[:1].assign(w=40))
    assert caught[0].filename == __file__
    with pytest.warns(js.FitWarning, match="conditional on reaching the first entry"):
        assert cox.survival(0.5, table.iloc[:1])["estimate"].item() == 1
    with pytest.warns(js.FitWarning, match="Nobody is observed before"):
        assert cox.survival(5, table.iloc[:1], given=0)["estimate"].item() < 1


def test_an_effect_without_a_bound_gives_no_ordinary_band(fit_rates, table):
    with pytest.warns(js.FitWarning, match="separation"):
        fit = fit_rates(table.assign(died=table["died"] & (table["treated"] == 0)))
    with pytest.warns(js.FitWarning, match="'treated' is not identified"):
        frame = fit.survival(5, {"treated": 1})
    assert frame[["lower", "upper"]].to_numpy().tolist() == [[0, 1]]
    assert fit.confint().to_numpy().tolist() == [[-np.inf, np.inf]]
    assert np.isnan(fit.wald_test()["p"].item()) and np.isinf(fit.contrast("treated")["se"].item())


@pytest.mark.parametrize(("late", "tolerance"), [(2, 1e-6), (1, 1e-4)], ids=["peak", "ridge"])
def test_time_units_change_no_band(table, late, tolerance):
    # If everyone enters late the likelihood has no peak, and rounding picks the point on its ridge.
    table = table.assign(entry=table["entry"] * (np.arange(len(table)) % late == 0))
    cox = js.fit(cases.COHORT, table, baseline=js.Spline(df=6))
    days = js.fit(
        cases.COHORT,
        table.assign(**table[["left", "right", "entry"]] * 365.25),
        baseline=js.Spline(df=6),
    )
    assert (cox.status == js.Status.NUISANCE_DIVERGES) == (late == 1)
    new, at = table.iloc[:3], np.array([2.0, 8, 20])
    found, wanted = days.survival(365.25 * at, new), cox.survival(at, new)
    assert_allclose(found["estimate"], wanted["estimate"], atol=1e-6)
    assert_allclose(found[BAND], wanted[BAND], atol=tolerance)
    found, wanted = days.quantile(0.3, new)[BAND], cox.quantile(0.3, new)[BAND]
    assert_allclose(found, 365.25 * wanted, rtol=10 * tolerance)


def test_predictions_are_in_float64_whatever_the_setting(cox, table):
    with jax.enable_x64(False):
        frame = cox.survival(5, table)
    pd.testing.assert_frame_equal(frame, cox.survival(5, table), check_exact=True)


def test_a_step_curve_says_where_it_is_undefined():
    # The likelihood is p1 * p2 ** 3, for the masses p1 in (0, 1] and p2 in (2, 4].
    rows = {"left": [0, 2, 2, 2], "right": [1, 4, 4, 4]}
    fit = js.fit("Interval(left, right) ~ 1", rows, baseline="step", se=None)
    frame = fit.survival([0.5, 1, 2, 3, 4])
    assert frame["estimate"].tolist() == approx([1, 0.75, 0.75, 0.75, 0])
    assert frame["defined"].tolist() == [False, True, True, False, True]
    assert fit.quantile([0.25, 0.3])["estimate"].tolist() == [1, 4]
    assert fit.restricted_mean(3)["estimate"].item() == approx(1 + 2 * 0.75)
    with pytest.raises(ValueError, match="baseline='spline'"):
        fit.hazard(1)
    with pytest.raises(js.DataError, match="chance of reaching 4 is 0"):
        fit.survival(4, given=4)


def test_a_linear_model_shifts_its_error_law(linear):
    mean = linear.coef["Intercept"] + 0.5 * linear.coef["x"]
    law = linear.error_distribution([-1.0, 0.0, 1.0])
    assert_allclose(
        linear.survival(mean + law["error"], {"x": 0.5})["estimate"], 1 - law["estimate"]
    )
    medians = linear.quantile(0.5, {"x": [0, 1]})["estimate"]
    assert medians[1] - medians[0] == approx(linear.coef["x"])
    # E min(T + b, t + b) = E min(T, t) + b.
    shifted = linear.restricted_mean(linear.coef["x"], {"x": [1, -1]})["estimate"][0]
    assert shifted == approx(linear.restricted_mean(0, {"x": 0})["estimate"][0] + linear.coef["x"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, new: fit.survival(5), "need a table with the columns 'x', 'arm'"),
        (lambda fit, new: fit.survival(new, 5), "times must be a number"),
        (lambda fit, new: fit.survival([], new), "times must be a number"),
        (lambda fit, new: fit.survival([1, np.nan], new), "missing value"),
        (lambda fit, new: fit.survival(-1, new), "cannot be negative"),
        (lambda fit, new: fit.survival(5, new.assign(arm="z")), "'arm' has the level 'z'"),
        (lambda fit, new: fit.survival(5, new.assign(x=np.nan)), "'x' is missing"),
        (lambda fit, new: fit.survival(5, new[["x"]]), "no column 'arm'"),
        (lambda fit, new: fit.survival(5, new.iloc[:0]), "no rows"),
        (lambda fit, new: fit.survival(5, new, level=95), "such as 0.95"),
        (lambda fit, new: fit.survival(5, new, given=[2, 3]), "one finite time"),
        (lambda fit, new: fit.quantile(50, new), "between 0 and 1"),
        (lambda fit, new: fit.survival_difference(5, by="site"), "not a covariate"),
        (lambda fit, new: fit.survival_difference(5, by="x"), "200 distinct values"),
        (lambda fit, new: fit.survival_difference(5, by="arm", reference="z"), "not among"),
        (lambda fit, new: fit.standardized_survival(5, new, weights=[1, -1]), "negative"),
    ],
)
def test_mistakes_get_clear_errors(cox, table, call, message):
    with pytest.raises(ValueError, match=message):
        call(cox, table.iloc[:2])
