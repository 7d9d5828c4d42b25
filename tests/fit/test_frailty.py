"""Frailties, against likelihoods in closed form or on a dense grid, and against R."""

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, special, stats

import jaxsurv as js
from jaxsurv._models.frailty import GammaLaw
from tests.cases import Mixture
from tests.independent import assert_is_maximum

WEIBULL = js.Spline(df=2)  # straight in log time
LATE = "Interval(left, right, entry=entry) ~ x"
NAMES = ["x", "frailty_variance"]


def clustered(law, variance=0.8, sizes=(1, 2, 3, 6) * 20, seed=0, cured=0.0):
    """Shuffled rows of every kind, of which half enter late."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x, n = rng.normal(size=len(group)), len(group)
    effect = rng.normal(0, variance**0.5, len(sizes))
    effect = np.log(rng.gamma(1 / variance, variance, len(sizes))) if law == "gamma" else effect
    entry = rng.uniform(0, 0.4, n) * (rng.random(n) < 0.5)
    time = (entry**1.5 + rng.exponential(size=n) / np.exp(0.5 * x + effect[group])) ** (1 / 1.5)
    time = np.minimum(np.where(rng.random(n) < cured, 99, time), 99)
    left = entry + np.minimum((time - entry) // 0.5, 6) * 0.5
    right = np.where(time - entry > 3, np.inf, left + 0.5)
    exact = np.isfinite(right) & (rng.random(n) < 0.3)
    ends = {"left": np.where(exact, time, left), "right": np.where(exact, time, right)}
    return pd.DataFrame(ends | {"entry": entry, "x": x, "id": group, "one": 1})


def on_grid(table, law, p, cured=0.0):
    """Each cluster's joint density with its frailty, on a fixed grid, and that of its entry."""
    slope, variance, level, shape = p
    b = np.linspace(-25, 8, 166)
    prior = stats.norm.logpdf(b, 0, variance**0.5)
    if law == "gamma":
        prior = stats.gamma.logpdf(np.exp(b), 1 / variance, scale=variance) + b
    rate = np.exp(level + slope * table[["x"]].to_numpy() + b)
    left, right, entry = (table[[name]].to_numpy() for name in ("left", "right", "entry"))
    before, after, first = (np.exp(-rate * t**shape) for t in (left, right, entry))
    with np.errstate(all="ignore"):
        chance = np.where(
            left == right, before * rate * shape * left ** (shape - 1), before - after
        )
        rows = (1 - cured) * chance + cured * np.isinf(right), cured + (1 - cured) * first
        member = np.eye(table["id"].max() + 1)[table["id"]].T
        return b, *(member @ np.log(x + 1e-300) + prior for x in rows)


def marginal(*args):
    _, joint, entered = on_grid(*args)
    return np.sum(special.logsumexp(joint, axis=1) - special.logsumexp(entered, axis=1))


@pytest.fixture(scope="module", params=["gamma", "normal"])
def case(request):
    law = request.param
    table = clustered(law)
    fit = js.fit(f"{LATE} + frailty(id, '{law}')", table, baseline=WEIBULL)
    best = assert_is_maximum(fit, lambda p: marginal(table, law, p), [0.5, 0.8, 0, 1.5], NAMES)
    return law, table, fit, best


def test_curves_average_over_the_frailty_or_hold_it(case):
    law, _, fit, (slope, variance, level, shape) = case
    times, new = np.array([0.3, 1.0, 2.5]), {"x": [0.7]}
    cumulative = np.exp(level + 0.7 * slope) * times**shape
    factor = stats.lognorm(variance**0.5)
    factor = stats.gamma(1 / variance, scale=variance) if law == "gamma" else factor

    def mean(function):
        return integrate.quad_vec(lambda u: function(u) * factor.pdf(u), 0, np.inf)[0]

    survival = mean(lambda u: np.exp(-u * cumulative))
    density = mean(lambda u: u * np.exp(-u * cumulative)) * shape * cumulative / times
    assert fit.survival(times, new)["estimate"].to_numpy() == approx(survival, 1e-3)
    assert fit.hazard(times, new)["estimate"].to_numpy() == approx(density / survival, 1e-3)
    doubled = fit.conditional(2 if law == "gamma" else np.log(2))
    for given, times_hazard in (fit.conditional(), 1), (doubled, 2):
        found = given.cumulative_hazard(times, new)["estimate"].to_numpy()
        assert found == approx(times_hazard * cumulative, 1e-3)


def test_each_clusters_frailty_is_its_posterior(case):
    law, table, fit, best = case
    b, joint, _ = on_grid(table, law, best)
    shares, value = special.softmax(joint, axis=1), np.exp(b) if law == "gamma" else b
    found = fit.frailties(level=0.9)
    assert list(found.index) == list(range(80))
    assert found["estimate"].to_numpy() == approx(shares @ value, abs=1e-3)
    assert found["se"].to_numpy() ** 2 == approx(
        shares @ value**2 - (shares @ value) ** 2, abs=1e-3
    )
    below = np.cumsum(shares, axis=1) - shares / 2
    tails = [np.interp(x, value, own) for x, own in zip(found["lower"], below, strict=True)]
    assert tails == approx([0.05] * 80, abs=0.01)


def test_the_test_of_no_frailty_halves_the_tail(case):
    _, table, fit, _ = case
    plain = js.fit(LATE, table, baseline=WEIBULL)
    statistic = 2 * (fit.loglik - plain.loglik)
    for test in fit.likelihood_ratio_test("frailty"), plain.likelihood_ratio_test(fit):
        expected = [statistic, 1, stats.chi2.sf(statistic, 1) / 2]
        assert test.loc["frailty(id)"].tolist() == approx(expected, 1e-4)
    assert js.compare(shared=fit, plain=plain)["df"].to_dict() == {"shared": 4, "plain": 3}


def test_the_cluster_is_the_unit_of_robust_errors(case):
    law, table, fit, best = case

    def clusters(p):
        return np.subtract(*(special.logsumexp(x, axis=1) for x in on_grid(table, law, p)[1:]))

    def slopes(function, p):
        return np.array([function(p + h) - function(p - h) for h in 1e-4 * np.eye(4)]) / 2e-4

    scores = slopes(clusters, best)
    influence = np.linalg.solve(slopes(lambda p: slopes(clusters, p).sum(axis=1), best), scores)
    robust = js.fit(fit.summary().facts["Formula"], table, baseline=WEIBULL, se="sandwich")
    assert robust.se["x"] == approx(np.linalg.norm(influence[0]), 1e-3)


def test_resampling_leaves_out_whole_clusters():
    table = clustered("normal", sizes=(12,) * 6)
    formula = f"{LATE} + frailty(id, 'normal')"
    fit = js.fit(formula, table, baseline=WEIBULL, se=js.Jackknife(6))
    rest = [js.fit(formula, table[table["id"] != k], baseline=WEIBULL).coef["x"] for k in range(6)]
    assert fit.se["x"] == approx(np.sqrt(5 * np.var(rest)), 1e-3)


def test_weights_are_copies_within_a_cluster_and_a_fit_is_saved(case, tmp_path):
    law, table, _, _ = case
    table, formula = table.assign(w=1 + table.index % 3), f"{LATE} + frailty(id, '{law}')"
    fit = js.fit(formula, table, baseline=WEIBULL, weights="w")
    copies = js.fit(formula, table.loc[table.index.repeat(table["w"])], baseline=WEIBULL)
    assert fit.loglik == approx(copies.loglik) and fit.se["x"] == approx(copies.se["x"], 1e-5)
    fit.save(tmp_path / "fit", rows=True)
    again = js.load(tmp_path / "fit")
    assert again.survival([1], {"x": [0]}).equals(fit.survival([1], {"x": [0]}))
    assert again.frailties().to_numpy() == approx(fit.frailties().to_numpy())


def test_an_own_cure_family_takes_a_frailty():
    table = clustered("normal", cured=0.3)
    fit = js.fit(f"{LATE} + frailty(id, 'normal')", table, Mixture(), WEIBULL)

    def loglik(p):
        return marginal(table, "normal", p[1:], p[0])

    assert_is_maximum(fit, loglik, [0.3, 0.5, 0.8, 0, 1.5], ["cured", *NAMES])


@pytest.mark.parametrize("variance", [1e-4, 0.05, 0.5, 20.0])
def test_the_gammas_nodes_have_its_moments(variance):
    z, law = np.linspace(-10, 12, 2201), GammaLaw()
    shares = np.exp(law.log_weight(z, np.array(variance))) * stats.norm.pdf(z) / 100
    factor = law.value(z, np.array(variance))
    moments = [shares.sum(), shares @ factor, shares @ (factor - 1) ** 2]
    assert moments == approx([1, 1, variance], abs=1e-7)


def test_clusters_of_1_to_1000_have_the_gammas_closed_form():
    table = clustered("gamma", 6.0, (1000, 100, 10, *(1, 2, 5) * 20))
    table = table.assign(time=table["left"].where(table["left"] > table["entry"], table["right"]))
    table["event"] = np.isfinite(table["right"])
    fit = js.fit("Surv(time, event, entry=entry) ~ x + frailty(id)", table, baseline=WEIBULL)
    x, time, entry, event = table[["x", "time", "entry", "event"]].to_numpy(float).T

    def loglik(p):
        rate, a = np.exp(p[2] + p[0] * x), 1 / p[1]
        d, last, first = (
            np.bincount(table["id"], v) for v in (event, rate * time ** p[3], rate * entry ** p[3])
        )
        own = special.gammaln(a + d) - special.gammaln(a) - (a + d) * np.log(a + last)
        return event @ np.log(rate * p[3] * time ** (p[3] - 1)) + np.sum(
            own + a * np.log(a + first)
        )

    assert_is_maximum(fit, loglik, [0.5, 6.0, 0, 1.5], NAMES)


def test_a_gamma_frailty_acts_on_the_uncured_of_a_parametric_law():
    table = clustered("gamma", cured=0.3)
    fit = js.fit(f"{LATE} + frailty(id)", table, js.Cure("weibull"))

    def loglik(p):
        cured, slope, variance, intercept, scale = p
        hazards = -slope / scale, variance, -intercept / scale, 1 / scale
        return marginal(table, "gamma", hazards, cured)

    names = ["cured", *NAMES, "Intercept", "scale"]
    assert_is_maximum(fit, loglik, [0.3, -0.3, 0.8, 0, 0.7], names)


@pytest.mark.parametrize("law", ["gamma", "normal"])
def test_no_frailty_is_a_result_on_the_bound(law):
    table = clustered("normal", 0.0)
    # Pairing the first with the last makes the members of a cluster unlike each other.
    rank = table["left"].rank(method="first")
    table["id"] = np.minimum(rank, len(table) + 1 - rank)
    fit = js.fit(f"{LATE} + frailty(id, '{law}')", table, baseline=WEIBULL)
    estimate, se, lower, upper = fit.parameters.loc["frailty_variance"]
    assert fit.converged and estimate < 1e-6 and lower == 0 and 0.01 < upper < 1 and se > 0
    assert fit.loglik == approx(js.fit(LATE, table, baseline=WEIBULL).loglik, abs=1e-5)
    assert fit.likelihood_ratio_test("frailty")["p"].item() == 1
    assert "at its bound" in str(fit)


def test_a_traced_fit_agrees_and_says_when_its_points_are_too_few():
    model = js.Model("cox", WEIBULL, [js.Linear("x"), js.Frailty("id", "normal", points=24)])

    def draw(key, variance):
        keys, group = jax.random.split(key, 4), np.arange(600) // 4
        x, seen = js.simulate.uniform(keys[0], (2, 600), 0, 2)
        effect = js.simulate.frailties(keys[1], 150, variance, "normal")[group]
        time = js.simulate.exponential(keys[2], 600, jax.numpy.exp(x - 1 + effect))
        return js.simulate.inspect_once(time, seen, covariates={"x": x, "id": group})

    @jax.jit
    def replicate(data):
        solution = model.fit(data)
        return solution.status, solution.loglik, js.standard_errors(solution, "sandwich")["coef"]

    mild, wild = (draw(jax.random.key(0), variance) for variance in (0.5, 25.0))
    direct, (status, loglik, se) = model.fit(mild), replicate(mild)
    assert status == 0 and float(loglik) == approx(float(direct.loglik), abs=1e-5)
    np.testing.assert_allclose(se, js.standard_errors(direct, "sandwich")["coef"], 1e-4)
    assert replicate(wild)[0] == js.Status.INEXACT and model.fit(wild).converged


def test_gamma_draws_have_their_law():
    draws = js.simulate.frailties(jax.random.key(0), 5000, 2.0)
    assert stats.kstest(draws, stats.gamma(0.5, scale=2).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("frailty(id, 'normal')", {"model": "additive"}, "Use a gamma frailty"),
        ("frailty(id)", {"baseline": "step"}, "baseline='spline'"),
        ("frailty(id, normal)", {}, "in quotes"),
        ("frailty(id):x", {}, "interaction"),
        ("frailty(id) + frailty(entry)", {}, "one frailty"),
        ("frailty(one)", {}, "one cluster"),
        ("frailty(id)", {"cluster": "left"}, "whole clusters"),
    ],
)
def test_what_has_no_meaning_is_refused(terms, options, message):
    with pytest.raises(ValueError, match=message):
        js.fit(f"{LATE} + {terms}", clustered("normal"), **options)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("3_kidney_gamma_weibull", "Surv(time, event) ~ age + female + frailty(cluster)"),
        ("3_rats_gamma_weibull", "Surv(time / 100, event) ~ rx + male + frailty(cluster)"),
        ("3_vzv_parvo_normal", "CurrentStatus(time, event) ~ vzv + frailty(cluster, 'normal')"),
    ],
)
def test_r_agrees(name, formula, real_table, extensions):
    peer = extensions[name]
    fit = js.fit(formula, real_table(f"extensions/{peer['data']}"), baseline=WEIBULL)
    assert fit.loglik == approx(peer["loglik"], abs=1e-4)
    for term, estimate in fit.coef.items():
        assert estimate == approx(peer["estimates"][term], abs=0.001 * peer["se"][term])
    variance = peer["estimates"].get("theta") or peer["estimates"]["sd"] ** 2
    assert fit.parameters["estimate"].item() == approx(variance, 1e-4)


@pytest.mark.filterwarnings("ignore:The data reject the shape")
def test_a_baseline_that_a_frailty_has_straightened_is_no_evidence_of_one():
    """Without the frailty these hazards need bends, and a test should not count their lack."""
    rng, pair, found = np.random.default_rng(0), np.arange(400) // 2, []
    for _ in range(4):
        time = rng.exponential(size=400) / rng.gamma(1, size=200)[pair]
        table = {"time": np.minimum(time, 8), "event": time < 8, "pair": pair}
        tuned, supple, stiff = (
            js.fit("Surv(time, event) ~ frailty(pair)", table, baseline=baseline)
            for baseline in ("auto", js.Spline(df=7), WEIBULL)
        )
        tests = [fit.likelihood_ratio_test("frailty") for fit in (supple, stiff, tuned)]
        tests.append(tuned.likelihood_ratio_test(js.fit("Surv(time, event) ~ 1", table)))
        found.append([test["statistic"].item() for test in tests])
    supple, stiff, *tuned = np.mean(found, axis=0)
    assert tuned == approx([supple, supple], abs=(stiff - supple) / 3)
