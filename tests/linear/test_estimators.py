"""Each estimator against the paper's formula, written out in NumPy."""

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsurv as js
from jaxsurv._linear.crossings import scores
from jaxsurv._linear.crossings.sample import ThresholdSample
from jaxsurv._linear.crossings.search import grid_maximum, zero_crossing
from tests.linear import plain

METHODS = ["simple", "efficient", "plugin", "mle"]
ROWS = plain.paper_rows(0)
SE = (0.2 / plain.N) ** 0.5


def fit(method, *rows, **options):
    return plain.model(method, len(rows[2]), **options).fit(plain.data(*rows))


@pytest.mark.parametrize("method", METHODS[:3])
def test_fast_scores_equal_the_double_sums_with_counts_ties_and_padding(method):
    time, event, x = (values[..., :200] for values in plain.skewed_rows(1))
    counts = np.arange(200) % 4
    slopes, extra = np.array([0.4, -0.6, 1.1]), () if method == "simple" else (0.9,)
    score = getattr(scores, f"{method}_score")
    fast = jax.jit(lambda sample: score(sample.ranked(slopes), 0.001, *extra))
    written_out = (np.repeat(values, counts, axis=-1) for values in (time, event, x))
    expected = getattr(plain, f"{method}_score")(slopes, *written_out, *extra)
    assert_allclose(fast(ThresholdSample(time, x, event * 1.0, counts * 1.0)), expected, rtol=1e-8)


@pytest.mark.parametrize("method", METHODS[:3])
def test_the_estimate_is_a_zero_crossing(method):
    solution = fit(method, *ROWS)
    slope, bandwidth = np.asarray(solution.params["coef"]), float(solution.fitted.bandwidth)
    score = getattr(plain, f"{method}_score")
    values = [
        score(slope + move * SE, *ROWS, bandwidth)[0] for move in np.linspace(-0.005, 0.005, 5)
    ]
    assert solution.converged and min(values) < 0 < max(values)
    assert solution.loglik == pytest.approx(plain.loglik(slope, *ROWS))


@pytest.mark.parametrize("method", METHODS[:3])
def test_no_trimming_counts_every_row_that_is_in_doubt(method, monkeypatch):
    monkeypatch.setattr(plain, "TRIM", 1e-300)
    solution = fit(method, *ROWS, trim=0)
    slope, bandwidth = np.asarray(solution.params["coef"]), float(solution.fitted.bandwidth)
    score = getattr(plain, f"{method}_score")
    assert (
        score(slope - 0.005 * SE, *ROWS, bandwidth)
        < 0
        < score(slope + 0.005 * SE, *ROWS, bandwidth)
    )
    assert js.standard_errors(solution, "information")["coef"] == pytest.approx(SE, rel=0.3)


def test_bandwidths_are_the_papers_in_its_design():
    for method, rate in {"efficient": 7, "plugin": 5}.items():
        found = [fit(method, *plain.paper_rows(seed)).fitted.bandwidth for seed in range(20)]
        assert np.mean(found) == pytest.approx(0.5 * plain.N ** (-1 / rate), rel=0.08)


def test_the_mle_climbs_higher_than_a_general_optimiser():
    gains = []
    for rows in map(plain.paper_rows, range(20)):
        solution = fit("mle", *rows)
        loglik = float(solution.loglik)
        assert loglik == pytest.approx(plain.loglik(np.asarray(solution.params["coef"]), *rows))
        assert loglik >= float(fit("simple", *rows).loglik)
        other = optimize.minimize_scalar(
            lambda slope, *rows: -plain.loglik(np.array([slope]), *rows), bounds=(0, 1), args=rows
        )
        gains.append(loglik + other.fun)
    # The likelihood is rough, and neither search is sure of its highest point.
    assert np.mean(gains) > 0


def test_both_intercepts():
    time, event, x = ROWS
    step, smooth = fit("simple", *ROWS), fit("plugin", *ROWS)
    u = time - np.asarray(step.params["coef"]) @ x
    assert step.params["intercept"] == pytest.approx(plain.mean(u, plain.isotonic(u, event)))
    u = time - np.asarray(smooth.params["coef"]) @ x
    weight = plain.kernel(u[:, None] - u, 0.75 * plain.N ** (-1 / 3))[0]
    # Our bandwidth is the paper's only on average; the standard error is 0.016.
    expected = plain.mean(u, weight @ event / weight.sum(1))
    assert smooth.params["intercept"] == pytest.approx(expected, abs=1e-3)


def test_a_score_that_is_zero_on_an_interval_gives_its_midpoint():
    # Row 0 is below row 3 from a slope of 0.5 on, and row 1 above row 2 up to a slope of 4.5.
    time, event, x = np.array([[1, 0, 1], [4, 1, 1], [-0.5, 0, 0], [0.5, 1, 0]]).T
    rows = (np.resize(values, plain.N) for values in (time, event))
    weights = (np.arange(plain.N) < 4) * 1.0
    solution = plain.model(size=1).fit(plain.data(*rows, np.resize(x, (1, plain.N)), weights))
    assert solution.converged and solution.loglik == 0
    assert solution.params["coef"][0] == pytest.approx((0.5 + 4.5) / 2, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_units_and_origins(method):
    time, event, x = ROWS
    first, second = fit(method, *ROWS), fit(method, 365.25 * time - 900, event, 1e4 - 50 * x)
    slope, intercept = plain.flat(first.params)
    expected = [-365.25 * slope / 50, 365.25 * (intercept + 200 * slope) - 900]
    assert_allclose(plain.flat(second.params), expected, rtol=1e-7)
    assert_allclose(second.fitted.bandwidth, 365.25 * first.fitted.bandwidth)
    assert second.loglik == pytest.approx(first.loglik)


@pytest.mark.parametrize("method", METHODS)
def test_counts_equal_rows_written_out_and_padding_is_ignored(method):
    time, event, x = ROWS
    counts = np.resize([0.0, 1, 0, 3], plain.N)
    heavy = fit(method, np.where(counts > 0, time, np.nan), event, x, counts)
    order = np.random.default_rng(0).permutation(np.repeat(np.arange(plain.N), counts.astype(int)))
    light = fit(method, time[order], event[order], x[:, order])
    assert_allclose(plain.flat(heavy.params), plain.flat(light.params), rtol=1e-7)
    for one, other in zip(*(jax.tree.leaves(s.fitted.law) for s in (heavy, light)), strict=True):
        assert_allclose(one, other, rtol=1e-5, atol=1e-7)


def test_the_bootstrap_bandwidth_is_a_multiple_of_the_rule_and_is_used(monkeypatch):
    monkeypatch.setattr("jaxsurv._linear.problem._TRIAL_DRAWS", 10)
    rows = plain.paper_rows(3, 200)
    solution = fit("plugin", *rows, bandwidth="bootstrap")
    bandwidth, problem = float(solution.fitted.bandwidth), solution._problem
    doublings = np.log2(problem.bandwidth / problem.pilot.bandwidth(5.0, 1 / 5))
    assert 2 * doublings == pytest.approx(round(2 * doublings)) and -2.01 < doublings < 1.51
    slope = np.asarray(solution.params["coef"])
    assert plain.plugin_score(slope - 1e-3, *rows, bandwidth) < 0
    assert plain.plugin_score(slope + 1e-3, *rows, bandwidth) > 0


def test_the_search_follows_a_jump_to_the_crossing():
    # The gradient of |x - y - 1| + |point - (3, 1)|^2 / 2, which is least at (2.5, 1.5).
    def score(point):
        side = jnp.sign(point[0] - point[1] - 1)
        return side * jnp.array([1, -1]) + point - jnp.array([3, 1])

    found = jax.jit(lambda start: zero_crossing(score, start))(np.array([-4.0, 2.0]))
    assert_allclose(found.slopes, [2.5, 1.5], atol=0.1)
    assert found.miss < 0.1


def test_the_search_reports_a_score_that_never_crosses():
    found = jax.jit(lambda start: zero_crossing(lambda x: 2 + jnp.tanh(x), start))(np.zeros(1))
    assert not np.isfinite(found.miss) and found.steps < 30


def test_the_grid_moves_to_a_maximum_beyond_its_rim():
    top = np.array([9.0, -5.0, 1.0])
    search = jax.jit(lambda x: grid_maximum(lambda x: -jnp.sum((x - top) ** 2), x, jnp.eye(3)))
    assert_allclose(search(np.zeros(3)).slopes, top, atol=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_no_array_is_quadratic_in_the_rows(method):
    def largest(jaxpr):
        inner = [
            largest(sub) for e in jaxpr.eqns for sub in jax.extend.core.jaxprs_in_params(e.params)
        ]
        return max([0, *inner, *(v.aval.size for e in jaxpr.eqns for v in e.outvars)])

    jaxpr = jax.make_jaxpr(plain.model(method, 1).fit)(plain.data(*ROWS)).jaxpr
    assert plain.N <= largest(jaxpr) <= 30 * plain.N


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "score"}, "'simple', 'efficient'"),
        ({"intercept": "median"}, "'kernel'"),
        ({"bandwidth": 0.1}, "has no bandwidth"),
        ({"method": "plugin", "bandwidth": -1}, "positive number"),
        ({"trim": -0.1}, "at least 0 and below 0.5"),
        ({"trim": 0.5}, "at least 0 and below 0.5"),
        ({"log_time": "yes"}, "True or False"),
        ({"seed": 0.5}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        js.LinearRegression(**options)


def test_refusals_name_a_model_that_works():
    with pytest.raises(ValueError, match=r"no baseline.*'cox'"):
        js.Model("linear", "spline")
    for term in js.Smooth("a"), js.Index("a", "b"), js.Strata("a", 2):
        with pytest.raises(ValueError, match=r"only linear terms.*'cox'"):
            js.Model("aft", terms=[term])
    with pytest.raises(ValueError, match=r"at most 3.*'simple'"):
        js.Model(js.LinearRegression("mle"), terms=[js.Linear(*"abcd")])
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda x: fit("simple", *ROWS[:2], x).loglik), ROWS[2])
