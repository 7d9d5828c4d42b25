"""Standard errors, curves and statuses, with three covariates and skewed errors."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv._engine.solution import Pin
from jaxsurv._engine.uncertainty import uncertainty
from jaxsurv._linear.crossings.law import _compact
from tests.linear import plain

MODEL = plain.model()
ROWS = plain.skewed_rows(0)
KEY = jax.random.key(0)
BOOTSTRAP, NOISE = js.Bootstrap(50), 0.35  # 3.5 Monte Carlo standard errors
SUBJECT = {"a": np.ones(1), "b": np.full(1, 0.5), "c": np.ones(1)}


def fit(*rows):
    return MODEL.fit(plain.data(*rows))


def errors(solution, *args, **options):
    return plain.flat(js.standard_errors(solution, *args, **options))


def quantiles(shares):
    """Of the response of `SUBJECT`."""
    return 2.25 + (stats.gamma.ppf(shares, 2) - 2) / 2**0.5


@pytest.fixture(scope="module")
def solution():
    return fit(*ROWS)


def test_bias_and_coverage_of_intervals_and_bands():
    shares, records = np.array([0.1, 0.3, 0.5, 0.7, 0.9]), []
    for seed in range(150):
        found = fit(*plain.skewed_rows(seed))
        spread = uncertainty(found)
        band = found.fitted.survival_band(found.params, spread.root, quantiles(shares), SUBJECT)
        lower, upper = np.asarray(band)[:, 0]
        covered = (lower <= 1 - shares) & (1 - shares <= upper)
        records.append((plain.flat(found.params) - plain.TRUTH, plain.flat(spread.se), covered))
    error, se, covered = map(np.array, zip(*records, strict=True))
    assert (np.abs(error.mean(0)) < 0.3 * error.std(0)).all()
    assert_allclose(se.mean(0), error.std(0), rtol=0.2)  # 3.5 Monte Carlo standard errors
    assert 0.92 <= np.mean(np.abs(error) < 1.96 * se) <= 0.98
    assert 0.92 <= covered.mean() <= 0.99


def test_the_formula_approaches_the_papers_limit():
    model = plain.model(size=1)
    variances = [errors(model.fit(plain.data(*plain.paper_rows(seed)))) ** 2 for seed in range(40)]
    assert_allclose(plain.N * np.mean(variances, axis=0), [0.193612, 0.257898], rtol=0.1)


@pytest.mark.parametrize(
    ("method", "published"), [("efficient", [0.169762, 0.230901]), ("plugin", [0.174197, 0.244042])]
)
def test_the_efficient_formulas_give_the_papers_variances(method, published):
    # Its Table 1 at this size. The simple score's formula tends to 0.194 for the slope.
    n, model = 20_000, plain.model(method, 1)
    fits = [model.fit(plain.data(*plain.paper_rows(seed, n))) for seed in range(4)]
    for kind in "information", "sandwich":
        variances = [errors(each, kind) ** 2 for each in fits]
        assert_allclose(n * np.mean(variances, axis=0), published, rtol=0.08)


def test_intervals_use_students_t_on_the_rows_whose_outcome_is_in_doubt(tmp_path):
    time, event, (x,) = plain.paper_rows(1, 500)
    found = js.fit("CurrentStatus(t, e) ~ x", {"t": time, "e": event, "x": x}, "linear")
    # Under the true law, the mean of 4 F (1 - F) is 9 / 140.
    df = float(uncertainty(found.solution).df)
    assert df + 2 == pytest.approx(500 * 9 / 140, rel=0.3)
    found.save(tmp_path / "fit")
    for each in found, js.load(tmp_path / "fit"):
        reach = np.diff(each.confint().loc["x", ["lower", "upper"]]) / 2
        assert_allclose(reach, stats.t.ppf(0.975, df) * found.se["x"])
        assert f"t on {df:.1f} df" in str(each.summary())


def test_the_estimate_surrounds_a_zero_of_the_plain_score(solution):
    slopes = np.asarray(solution.params["coef"])
    moves = np.random.default_rng(0).normal(size=(100, 3)) * errors(solution)[:3] / 10
    values = np.array([plain.simple_score(slopes + move, *ROWS) for move in moves])
    assert (values.min(0) < 0).all() and (values.max(0) > 0).all()


def test_recoding_the_covariates_changes_no_prediction(solution):
    time, event, x = ROWS
    change, shift = np.array([[1e-3, 0, 0], [2, 1, 0], [0, 0, -1]]), np.array([[5], [1e6], [1]])
    other = fit(time, event, change @ x + shift)
    assert_allclose(other.params["coef"] @ change, solution.params["coef"], rtol=1e-6)
    assert errors(other)[2] == pytest.approx(errors(solution)[2], rel=1e-5)
    subject = dict(zip("abc", change @ np.array([[1], [0.5], [1]]) + shift, strict=True))
    times = np.linspace(0, 4, 5)
    assert_allclose(
        other.fitted.log_survival(other.params, times, subject),
        solution.fitted.log_survival(solution.params, times, SUBJECT),
        atol=1e-5,
    )


def test_the_kinds_of_standard_error_agree(solution):
    assert_allclose(errors(solution, "sandwich"), errors(solution), rtol=0.25)
    assert_allclose(errors(solution, BOOTSTRAP, key=KEY), errors(solution), rtol=NOISE)


def test_counts_scale_the_formula_and_the_smooth_bootstrap():
    time, event, x = ROWS
    counts = np.resize([0.0, 0, 0, 4], plain.N)
    heavy = fit(time, event, x, counts)
    light = fit(*(np.repeat(values[..., 3::4], 4, axis=-1) for values in ROWS))
    for method in "information", "sandwich":
        assert_allclose(errors(heavy, method), errors(light, method), rtol=1e-5)
    assert_allclose(errors(heavy, BOOTSTRAP, key=KEY), errors(light), rtol=NOISE)


def test_a_redrawn_row_varies_as_its_weight_says(solution):
    weights = np.resize([0, 0.3, 1, 2.5, 40], plain.N)
    problem = solution._problem
    problem = replace(problem, sample=problem.sample._replace(weights=weights))
    redraw = jax.jit(lambda key: problem._redrawn(key, np.full(plain.N, 0.2)).sample)
    draws = [redraw(key) for key in jax.random.split(KEY, 40)]
    residuals = np.array([draw.weights * (draw.event - 0.2) for draw in draws]).reshape(-1, 5)
    assert_allclose(np.mean(residuals**2, axis=0), 0.16 * weights[:5], rtol=0.12)


def test_copies_in_a_cluster_count_once():
    copies = fit(*(np.repeat(values[..., :500], 2, axis=-1) for values in ROWS))
    cluster = np.arange(plain.N) // 2
    clustered = errors(copies, cluster=cluster)
    assert_allclose(clustered, 2**0.5 * errors(copies, "sandwich"), rtol=1e-6)
    assert_allclose(errors(copies, BOOTSTRAP, key=KEY, cluster=cluster), clustered, rtol=NOISE)


def test_standard_errors_that_do_not_apply_name_one_that_does(solution):
    with pytest.raises(ValueError, match="Use 'information'"):
        js.standard_errors(solution, "profile")
    with pytest.raises(ValueError, match="Use 'information'"):
        solution._problem.refit(solution, np.ones(plain.N), Pin(np.ones(4, bool), solution._point))
    plugin = plain.model("plugin", 1).fit(plain.data(*plain.paper_rows(0)))
    mle = plain.model("mle", 1).fit(plain.data(*plain.paper_rows(0)))
    for fitted, method in (mle, "information"), (mle, "sandwich"), (plugin, "profile"):
        with pytest.raises(ValueError, match="Use 'bootstrap'"):
            js.standard_errors(fitted, method)
    with pytest.raises(ValueError, match="key="):
        js.standard_errors(plugin)


def test_the_error_law_is_the_isotonic_fit_and_its_smoothing(solution):
    time, event, x = ROWS
    fitted = solution.fitted
    error = time - solution.params["coef"] @ x - solution.params["intercept"]
    assert_allclose(
        fitted.error_distribution(error, "step"), plain.isotonic(error, event), atol=1e-12
    )
    locations, levels = map(np.asarray, fitted.jumps)
    masses, width = np.diff(levels, prepend=0), float(fitted.law.bandwidth)
    assert masses @ locations == pytest.approx(0, abs=1e-10)
    smooth = (
        stats.beta.cdf(np.asarray(error)[:, None] - locations, 4, 4, -width, 2 * width) @ masses
    )
    assert_allclose(fitted.error_distribution(error), smooth, atol=1e-10)
    assert fitted.reaches_ends and fitted.cautions() == []


def test_bands_far_out_stay_in_order(solution):
    times = np.array([-np.inf, -1e6, 2, 1e6, np.inf])
    fitted, params = solution.fitted, solution.params
    estimate = np.exp(fitted.log_survival(params, times, SUBJECT))
    lower, upper = fitted.survival_band(params, uncertainty(solution).root, times, SUBJECT)
    assert (np.diff([0 * lower, lower, estimate, upper, 0 * upper + 1], axis=0) >= -1e-12).all()
    assert lower[0, 0] == 1 > lower[0, 1] and upper[0, -1] == 0 < upper[0, -2]
    assert fitted.extrapolated(params, times, SUBJECT).tolist() == [
        [False, True, False, True, False]
    ]


def test_too_many_jumps_merge_and_keep_the_mean():
    locations, masses = np.sort(np.random.default_rng(0).normal(size=2000)), np.full(2000, 1 / 2000)
    kept, merged = jax.jit(_compact)(locations, masses)
    assert merged.sum() == pytest.approx(1) and merged.max() == pytest.approx(4 / 2000)
    assert kept @ merged == pytest.approx(locations.mean())


def test_thresholds_that_stop_short_are_reported():
    short = fit(*plain.skewed_rows(0, thresholds=(-3, 1)))
    (caution,) = short.fitted.cautions()
    assert short.converged and not short.fitted.reaches_ends
    assert "above the highest" in caution and "below the lowest" not in caution


def test_few_distinct_rows_are_reported():
    time, event, x = ROWS
    (caution,) = fit(np.round(time / 2.5), event, x > [[0], [1], [0]]).fitted.cautions()[-1:]
    assert "distinct combinations" in caution


def test_one_wild_threshold_barely_moves_the_slopes(solution):
    time, event, x = ROWS
    wild = np.arange(plain.N) == np.argmax(time)
    benign = fit(np.where(wild, 1e7, time), event, x)
    assert_allclose(plain.flat(benign.params), plain.flat(solution.params), atol=0.01)
    # Still event-free there, it drags the mean away, and the standard error must say so.
    dragged = fit(np.where(wild, 1e4, time), event & ~wild, x)
    assert_allclose(dragged.params["coef"], solution.params["coef"], atol=0.05)
    assert errors(dragged)[-1] > dragged.params["intercept"] - 1 > 5


def spoilt(name, value):
    data = plain.data(*ROWS)
    columns = {"left": data.left, "right": data.right, "weights": data.weights, **data.covariates}
    row = np.argmax(ROWS[1] & (ROWS[0] > 2))
    columns[name] = np.where(np.arange(plain.N) == row, value, columns[name])
    left, right, weights = (columns.pop(name) for name in ("left", "right", "weights"))
    return js.Data(left, right, None, weights, columns)


FAILURES = {
    "interval": (spoilt("left", 1), js.Status.INVALID_DATA),
    "missing": (spoilt("a", np.nan), js.Status.INVALID_DATA),
    "negative weight": (spoilt("weights", -1), js.Status.INVALID_DATA),
    "no weight": (plain.data(*ROWS, np.zeros(plain.N)), js.Status.INVALID_DATA),
    "no events": (plain.data(ROWS[0], 0 * ROWS[1], ROWS[2]), js.Status.NO_EVENTS),
    "repeated column": (plain.data(*ROWS[:2], ROWS[2][[0, 1, 0]]), js.Status.COLLINEAR),
    "one threshold": (plain.data(np.ones(plain.N), *ROWS[1:]), js.Status.COLLINEAR),
    "backwards": (plain.data(ROWS[0], ~ROWS[1], ROWS[2]), js.Status.NO_ROOT),
}


@pytest.mark.parametrize("case", FAILURES)
def test_a_failed_fit_says_why_and_gives_no_numbers(case):
    data, status = FAILURES[case]
    failed = MODEL.fit(data)
    assert failed.status == status
    assert np.isnan(plain.flat(failed.params)).all() and np.isnan(errors(failed)).all()


def test_a_group_without_events_runs_away():
    time, event, x = ROWS
    separated = fit(time, event & (x[2] == 0), x)
    assert separated.status == js.Status.DIVERGES
    assert np.isinf(errors(separated)).tolist() == [False, False, True, True]


def test_a_batch_in_single_precision_matches_separate_fits(solution):
    batch = jax.tree.map(lambda *x: np.stack(x), plain.data(*ROWS), FAILURES["missing"][0])

    def summary(data):
        found = MODEL.fit(data)
        return found.params, js.standard_errors(found), found.status

    with jax.enable_x64(False):
        params, se, status = jax.device_get(jax.jit(jax.vmap(summary))(batch))
    assert status.tolist() == [0, js.Status.INVALID_DATA] and params["coef"].dtype == np.float32
    params, se = (plain.flat({name: x[0] for name, x in tree.items()}) for tree in (params, se))
    assert (np.abs(params - plain.flat(solution.params)) < 0.1 * se).all()
    assert_allclose(se, errors(solution), rtol=0.02)


def test_log_time_is_the_same_fit_on_logarithms(solution):
    time, event, x = ROWS
    model = js.Model("aft", terms=MODEL.terms)
    logged = model.fit(plain.data(np.exp(time), event, x))
    assert_allclose(plain.flat(logged.params), plain.flat(solution.params), rtol=1e-7)
    assert_allclose(
        logged.fitted.log_survival(logged.params, [-1, 0, np.exp(1), np.exp(2), np.inf], SUBJECT),
        solution.fitted.log_survival(solution.params, [-np.inf, -np.inf, 1, 2, np.inf], SUBJECT),
        atol=1e-7,
    )
    assert model.fit(plain.data(*ROWS)).status == js.Status.INVALID_DATA


def test_without_covariates_the_law_is_the_pooled_shares():
    # 10 subjects at each of 1, 2, 3, with 2, 6, 4 events: F = 0.2, 0.5, 0.5.
    data = js.Data.current_status([1, 2, 3] * 2, [1] * 3 + [0] * 3, weights=[2, 6, 4, 8, 4, 6])
    found = js.Model("linear").fit(data)
    assert found.params["intercept"] == pytest.approx(0.2 * 1 + 0.3 * 1.5 + 0.5 * 3)
    law = found.fitted.error_distribution(np.array([1, 2, 3]) - found.params["intercept"], "step")
    assert_allclose(law, [0.2, 0.5, 0.5])
    assert len(found.fitted.cautions()) == 2
