"""Likelihoods and arguments one step off the usual path."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit, log_expit

import jaxsurv as js

X = np.arange(1.0, 5)
LINE = {"x": X, "y": -X}


def line(p, d):
    return -((d["y"] - p["a"] - p["s"] * d["x"]) ** 2) / 2


def squares(m, y):
    return -((y - m) ** 2) / 2


def logistic(p, d):
    return jax.nn.log_sigmoid((2 * d["y"] - 1) * (p[0] + p[1] * d["x"]))


def logistic_by_hand(x, y):
    """The estimates, their standard errors and the log-likelihood, by centred Newton steps."""
    design, b = np.column_stack([np.ones_like(x), x - x.mean()]), np.zeros(2)
    for _ in range(20):
        chance = expit(design @ b)
        covariance = np.linalg.inv((design.T * chance * (1 - chance)) @ design)
        b += covariance @ design.T @ (y - chance)
    back = np.array([[1, -x.mean()], [0, 1]])
    se = np.sqrt(np.diag(back @ covariance @ back.T))
    return back @ b, se, log_expit((2 * y - 1) * (design @ b)).sum()


def logistic_rows(count, low, high):
    rng = np.random.default_rng(0)
    x = rng.integers(low, high, count).astype(float)
    return {"x": x, "y": 1.0 * (rng.random(count) < expit(0.05 * (x - x.mean())))}


def test_parameters_on_their_bounds_are_left_free():
    # Four separate lines, each with the covariance inv([[4, 10], [10, 30]]); and a Poisson rate
    # with no counts, on which there is no information.
    def loglik(p, d):
        slopes = jnp.hstack([p["positive"], p["nuisance"], -p["unit"], p["monotone"]])
        return sum(line({"a": a, "s": s}, d) for a, s in zip(p["a"], slopes, strict=True)) - p["z"]

    start = {"a": jnp.zeros(4), "unit": js.UnitInterval(0.5), "monotone": js.Monotone([1.0])}
    start |= {name: js.Positive(1.0) for name in ("positive", "nuisance", "z")}
    solution = js.maximize(loglik, start, {"x": X, "y": -2 * X}, nuisance="nuisance")
    assert solution.params["unit"] == approx(1) and solution.params["positive"] < 1e-8
    se = js.standard_errors(solution)
    np.testing.assert_allclose(se.pop("a"), 1.5**0.5)
    assert se.pop("z") == np.inf
    np.testing.assert_allclose(np.hstack(list(se.values())), 0.2**0.5)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda m, y: m <= 1,
        lambda m, y: {"fine": m + 5, "flag": (m <= 1) & (y > 0)},
        lambda m, y: [m + 5, jnp.where(m <= 1, 1.0, -1.0)],
        lambda m, y: 1 * (m <= 1),
        lambda m, y: None,
    ],
)
def test_a_constraint_that_is_true_or_false_is_refused(constraint):
    with pytest.raises(TypeError, match="1 - m"):
        js.maximize(squares, 0.0, X, constraints=constraint)


def test_so_is_such_a_penalty():
    with pytest.raises(TypeError, match="no slope"):
        js.maximize(squares, 0.0, X, penalty=lambda m: 3.0 * (m != 0))


def test_likelihoods_without_a_bound_diverge():
    def loglik(p, d):
        size, share, real, mean = p["size"], p["share"], p["real"], p["mean"]
        cases = [
            jnp.log(size),
            jnp.sqrt(size),
            -jnp.log(size),
            real,
            -jnp.log1p(-share),
            jnp.log(size) - (size - mean - 3) ** 2,
            -real - (mean - 1) ** 2 * jnp.exp(-2 * real) / 2,  # a normal law, and one value
            -jnp.log(size) - 1e12 / size,  # bounded, with its maximum far away
        ]
        return jax.vmap(lambda case: jax.lax.switch(case, [lambda x=x: x for x in cases]))(d)

    def separate(p, case):
        idle = {"size": 1.0, "share": 0.5, "real": 0.0, "mean": 0.0}
        used = {"size": [0, 1, 2, 5, 7], "share": [4], "real": [3, 6], "mean": [5, 6]}
        read = {k: jnp.isin(case[0], np.array(used[k])) for k in p}
        return loglik({k: jnp.where(read[k], p[k], idle[k]) for k in p}, case)

    start = {"size": js.Positive(1.0), "share": js.UnitInterval(0.5), "real": 0.0, "mean": 0.0}
    fits = [js.maximize(separate, start, np.full(5, case)) for case in range(8)]
    assert [js.Status(int(fit.status)).name for fit in fits] == ["DIVERGES"] * 7 + ["CONVERGED"]
    assert fits[0].runaway["size"] and not fits[0].runaway["real"]
    assert fits[-1].params["size"] == approx(1e12)


def test_check_names_what_rises_without_a_bound():
    check = js.check_likelihood(lambda p, y: y * jnp.log(p["p"]), {"p": js.Positive(1.0)}, [5.0])
    assert (check.ok, check.status, check.runaway) == (False, js.Status.DIVERGES, ["p"])


def test_float32_reaches_the_maximum_or_says_that_it_cannot():
    years = logistic_rows(100_000, 2000, 2021)
    estimate, se, loglik = logistic_by_hand(**years)
    with jax.enable_x64(False):
        raw = js.maximize(logistic, jnp.zeros(2), years)
        centred = js.maximize(logistic, jnp.zeros(2), years | {"x": years["x"] - 2010})
        apart = js.maximize(logistic, jnp.zeros(2), {"x": years["x"] % 2, "y": years["x"] % 2})
    assert int(raw.status) == js.Status.PRECISION_EXHAUSTED
    assert int(apart.status) == js.Status.DIVERGES
    assert int(centred.status) == js.Status.CONVERGED
    assert float(centred.params[1]) == approx(estimate[1], abs=se[1] / 100)
    assert float(centred.loglik) == approx(loglik, abs=0.1)


def test_profile_errors_do_not_depend_on_a_covariates_origin_or_unit():
    ages = logistic_rows(300, 40, 80)
    for x in (ages["x"], ages["x"] + 1950, ages["x"] * 365, (ages["x"] - 60) * 1e-6):
        solution = js.maximize(logistic, jnp.zeros(2), ages | {"x": x})
        expected = logistic_by_hand(x, ages["y"])[1]
        np.testing.assert_allclose(js.standard_errors(solution, "profile"), expected, rtol=0.01)


def test_a_lasso_gets_advice_that_works():
    means = np.array([3.0, 0.2, -2.0])
    y = means + np.array([[-1.0], [1.0]])

    def loglik(b, y):
        return squares(b, y).sum(axis=1)

    kinked = js.maximize(loglik, jnp.ones(3), y, penalty=lambda b: 2 * jnp.abs(b).sum())
    assert not kinked.converged and "kink" in js.Status(int(kinked.status)).advice
    split = js.maximize(
        lambda parts, y: loglik(parts[0] - parts[1], y),
        js.Positive(jnp.ones((2, 3))),
        y,
        penalty=lambda parts: 2 * parts.sum(),
    )
    assert split.converged  # to the means, each moved towards zero by 1
    np.testing.assert_allclose(split.params[0] - split.params[1], [2, 0, -1], atol=1e-8)


def test_a_log_density_can_be_compiled():
    data = js.Data.current_status(X, [0, 1, 0, 1])
    density = js.Model("cox", js.Spline(df=4)).log_density(data)
    assert jax.jit(density)(density.start) == approx(density(density.start))
    assert np.isfinite(jax.jit(density.loglik)(density.start))


@pytest.mark.parametrize(
    "data",
    [
        {"x": X.tolist(), "y": tuple(-X)},
        pd.DataFrame(LINE, index=[7, 5, 3, 1]).assign(name=list("abcd")),
        pd.DataFrame(LINE).astype("Float64"),
    ],
)
def test_frames_and_lists_are_data(data):
    assert js.maximize(line, {"a": 1.0, "s": 0.0}, data).params == approx({"a": 0, "s": -1})


def test_a_frame_may_be_read_as_a_matrix():
    assert js.maximize(lambda m, d: squares(m, d[:, 1]), 0.0, pd.DataFrame(LINE)).params == -2.5


@pytest.mark.parametrize("call", [js.maximize, js.check_likelihood])
@pytest.mark.parametrize(
    ("loglik", "message"),
    [
        (lambda m, d: squares(m * d["x"], d["tall"]), r"'tall' has shape \(4, 1\)"),
        (lambda m, d: squares(m, d["tall"]), r"'tall' has shape \(4, 1\)"),
        (lambda m, d: np.exp(m) * d["x"], "use jax.numpy"),
        (lambda m, d: math.exp(m) * d["x"], "use jax.numpy"),
        (lambda m, d: m * math.log(d["x"]), "use jax.numpy"),
        (lambda m, d: d["x"] if m > 0 else -d["x"], "jnp.where"),
        (lambda m, d: m if d["x"] > 0 else -m, "jnp.where"),
        (lambda m, d: m * d["x"][d["x"] > 0], "by a mask"),
        (lambda m, d: m * d["name"], r"'name', which does not hold"),
        (
            lambda m, d: squares(m, d["x"]) * (d["name"] == "a"),
            r"'name', which does not hold",
        ),
    ],
)
def test_mistakes_in_a_likelihood_are_named(call, loglik, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(loglik, 0.0, {"x": X, "tall": X[:, None], "name": list("abcd")})


def test_row_labels_must_agree():
    table = pd.DataFrame(LINE | {"event": [0, 1, 0, 1], "site": [0, 0, 1, 1]}, index=[7, 5, 3, 1])
    other, start = table.sort_index(), {"a": 1.0, "s": 0.0}
    own = js.maximize(line, start, table[["x", "y"]])
    fit = js.Model("cox", js.Spline(df=4)).fit(js.Data.current_status(table.x, table.event))
    for call in [
        lambda: js.Data(table.x, other.x),
        lambda: js.Data(table.x, table.x, covariates=other),
        lambda: js.Data.current_status(table.x, other.event),
        lambda: js.Data.current_status(table.x, table.event, weights=other.x),
        lambda: js.Data.from_columns(table, weights=other.x),
        lambda: js.maximize(line, start, {"x": table.x, "y": other.y}),
        lambda: js.maximize(line, start, table, other.x),
        lambda: js.standard_errors(own, cluster=other.site),
        lambda: js.standard_errors(fit, cluster=other.site),
    ]:
        with pytest.raises(js.DataError, match="different row labels"):
            call()
    labelled, plain = (js.standard_errors(own, cluster=x) for x in (table.site, [0, 0, 1, 1]))
    assert labelled == plain
    assert jax.tree.structure(js.Data(table.x, table.x)) == jax.tree.structure(js.Data(X, X))


@pytest.mark.filterwarnings("ignore:The replicate function does not use its key")
def test_names_are_never_swapped():
    def replicate(key):
        return {"estimate": jax.jit(lambda: {"shape": 2.0, "effect": 5.0})()}

    summary = js.monte_carlo(replicate, 2, names=["shape", "effect"]).summary(truth=[2, 5])
    assert list(summary["parameter"]) == ["shape", "effect"] and not summary["bias"].any()
    for names in (["k", "beta"], ["shape", "beta"]):
        with pytest.raises(ValueError, match="does not keep a dict's order"):
            js.monte_carlo(replicate, 2, names=names)
    written = js.monte_carlo(lambda key: {"estimate": {"z": 2.0, "a": 5.0}}, 1, names=["k", "b"])
    assert written.results.set_index("parameter")["estimate"].to_dict() == {"k": 2, "b": 5}
