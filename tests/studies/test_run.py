import functools
import hashlib
import random
import warnings
from concurrent import futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxsurv as js
from jaxsurv._engine.progress import progress_bar
from jaxsurv._studies import ahead


def sample_mean(key, n=5, shift=0.0):
    x = shift + jax.random.normal(key, (n, 2))
    return {"estimate": x.mean(0), "se": x.std(0, ddof=1) / n**0.5, "first": x[0]}


def test_keys_are_crossed_and_results_are_long():
    study = js.monte_carlo(sample_mean, 3, 1, {"n": [5], "shift": [0.0, 100.0]})
    results = study.results
    assert list(results)[:6] == ["n", "shift", "replicate", "parameter", "estimate", "se"]
    assert results.replicate.tolist() == [0, 0, 1, 1, 2, 2] * 2
    assert results.parameter.tolist() == [0, 1] * 6
    assert_allclose(results.estimate, results["shift"], atol=3)
    assert results.converged.all() and not results.failed.any()


def test_the_derivation_of_keys_never_changes():
    study = js.monte_carlo(sample_mean, 3, 1, {"shift": [0.0], "n": [5]})
    words = np.frombuffer(hashlib.sha256(b"1|n=5, shift=0").digest()[:8], ">u4").astype("u4")
    assert study.key(2) == jax.random.fold_in(jax.random.wrap_key_data(words), 2)


def test_draws_depend_only_on_seed_values_and_number():
    def first(replicates=20, seed=1, scenarios=None, **options):
        scenarios = scenarios or {"n": [5], "shift": [0.0]}
        study = js.monte_carlo(sample_mean, replicates, seed, scenarios, **options)
        return study.output("first", shift=0)[:20]

    draws = first()
    assert_array_equal(first(150), draws)
    assert_array_equal(first(width=8), draws)
    assert_array_equal(first(scenarios={"shift": [100.0, 0.0], "n": np.array([5])}), draws)
    assert_array_equal(first(scenarios=[{"shift": 0, "n": 5}], traced=["shift"]), draws)
    assert not np.isin(first(seed=2), draws).any()
    assert len(np.unique(draws)) == draws.size


def test_one_replicate_can_be_run_alone():
    study = js.monte_carlo(sample_mean, 20, 1, {"n": [5], "shift": [0.0, 100.0]})
    alone = jax.jit(sample_mean)(study.key(17, shift=0))
    assert_allclose(study.results.query("shift == 0 and replicate == 17").se, alone["se"])
    assert not np.allclose(study.output("first", shift=100) - 100, study.output("first", shift=0))
    with pytest.raises(ValueError, match="2 scenarios match"):
        study.key(17, n=5)


def test_a_second_study_compiles_nothing(compilations):
    def replicate(key, shift):
        return {"estimate": shift + jax.random.uniform(key)}

    js.monte_carlo(replicate, 3, 1, {"shift": [1.0]}, traced=["shift"])
    assert compilations
    compilations.clear()
    study = js.monte_carlo(replicate, 500, 2, {"shift": [2.0, 3.0]}, traced=["shift"])
    assert not compilations
    assert_allclose(study.summary()["mean"], [2.5, 3.5], atol=0.05)


def test_later_scenarios_are_compiled_ahead_and_once(monkeypatch, compilations):
    def replicate(key, n):
        return {"estimate": jax.random.normal(key, (n,)).mean() + 0.125}

    js.monte_carlo(replicate, 5, scenarios={"n": [2]})
    compilations.clear()
    wait_for, ready = ahead.Compiler.wait_for, []

    def wait_for_all(compiler, job):
        futures.wait(compiler.begun.values())
        wait_for(compiler, job)
        ready.append(len(compilations))

    monkeypatch.setattr(ahead.Compiler, "wait_for", wait_for_all)
    monkeypatch.setattr(ahead, "_MOST_AHEAD", 2)
    js.monte_carlo(replicate, 5, scenarios={"n": [3, 4, 5, 6]})
    assert ready[0] >= 2 and ready[-1] == len(compilations) == 4


def test_a_changed_closure_is_not_served_from_the_cache():
    shift, settings = 0.0, {"scale": 1.0}

    def replicate(key):
        return {"estimate": (shift + 1) * settings["scale"]}

    def estimate():
        return js.monte_carlo(replicate, 1).results.estimate[0]

    assert estimate() == 1
    shift = 1.0
    assert estimate() == 2
    settings["scale"] = 5.0
    assert estimate() == 10


class Config:
    beta = 1.0


@jax.jit
def draw_near_beta(key):
    return Config.beta + jax.random.uniform(key)


def test_whatever_a_replicate_reads_is_read_again(monkeypatch):
    def replicate(key):
        return {"estimate": draw_near_beta(key)}

    first = js.monte_carlo(replicate, 3).results.estimate
    monkeypatch.setattr(Config, "beta", 5.0)
    assert_allclose(js.monte_carlo(replicate, 3).results.estimate, first + 4)


@pytest.mark.parametrize("partitionable", [False, True])
def test_draws_follow_the_callers_random_bits(partitionable):
    js.monte_carlo(sample_mean, 40)
    with jax.threefry_partitionable(partitionable):
        study = js.monte_carlo(sample_mean, 40)
        assert_allclose(study.output("first")[39], sample_mean(study.key(39))["first"])


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: jax.random.normal(key) + np.random.normal(size=3),
        lambda key: jax.random.normal(key) + np.random.binomial(1, 1e-9),
        lambda key: jax.random.normal(key) + GENERATOR.normal(size=3),
        lambda key: jax.random.normal(key) + random.random(),
        lambda key: np.random.default_rng(0).normal(size=3),
    ],
)
def test_draws_that_do_not_come_from_the_key_are_warned_of(draw):
    with pytest.warns(UserWarning, match="Draw from the key"):
        js.monte_carlo(lambda key: {"estimate": draw(key).mean()}, 2)


def test_a_fixed_design_is_no_cause_for_a_warning():
    def replicate(key, shift):
        x = np.random.default_rng(0).normal(size=3)
        return {"estimate": shift + x @ jax.random.normal(key, (3,))}

    with warnings.catch_warnings(action="error"):
        assert js.monte_carlo(replicate, 9, 0, {"shift": [1]}, traced="shift").summary().sd[0] > 0


def test_scenario_values_may_be_any_objects():
    def replicate(key, link, weights):
        assert isinstance(weights, np.ndarray)
        return {"estimate": link(weights.sum())}

    scenarios = {"link": {"up": lambda x: x, "down": lambda x: -x}, "weights": [np.ones(2)]}
    summary = js.monte_carlo(replicate, 1, 0, scenarios).summary(lambda link: link(2))
    assert summary[["link", "weights", "mean", "bias"]].to_numpy().tolist() == [
        ["up", (1.0, 1.0), 2, 0],
        ["down", (1.0, 1.0), -2, 0],
    ]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_precision_is_the_studys_own(x64, precision):
    with jax.enable_x64(x64):
        study = js.monte_carlo(sample_mean, 3, precision=precision)
        assert jax.config.jax_enable_x64 == x64
    assert study.results.estimate.dtype == precision


def test_estimates_may_be_named():
    def replicate(key):
        return {
            "estimate": {"slope": 1.0, "curve": jnp.ones(2), "index": {"sign": 1}},
            "se": {"curve": jnp.array([0.1, 0.2])},
            "converged": {"index": False},
            "steps": 7,
        }

    results = js.monte_carlo(replicate, 1).results
    assert results.parameter.tolist() == ["slope", "curve[0]", "curve[1]", "index.sign"]
    assert_array_equal(results.se, [np.nan, 0.1, 0.2, np.nan])
    assert results.failed.tolist() == [False, False, False, True]
    assert (results.steps == 7).all()
    named = js.monte_carlo(sample_mean, 3, names=["a", "b"]).results
    assert_frame_equal(
        named, js.monte_carlo(sample_mean, 3).results.assign(parameter=["a", "b"] * 3)
    )


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (np.ones(2), "dict with the key 'estimate'"),
        ({"coef": 1.0}, r"returned the keys \['coef'\]"),
        ({"estimate": np.ones(0)}, "is empty"),
        ({"estimate": np.ones(2), "se": np.ones(3)}, "'se' must be shaped like"),
        ({"estimate": np.ones(2), "se": {"coef": np.ones(2)}}, r"'se' has \['coef'\]"),
        ({"estimate": 1.0, "lower": 0.0}, "both 'lower' and 'upper'"),
        ({"estimate": 1.0, "note": "text"}, "'note' must be an array"),
    ],
)
def test_a_malformed_output_is_explained(output, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.monte_carlo(lambda key: output, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be at least 1"),
        ({"replicates": 2.5}, "replicates must be a whole number"),
        ({"seed": None}, "seed must be a whole number"),
        ({"scenarios": {"n": []}}, "is empty"),
        ({"scenarios": []}, "empty list"),
        ({"scenarios": [5, 6]}, "dict of lists"),
        ({"scenarios": {"n": [5, 5.0]}}, "would get the same draws"),
        ({"scenarios": {"size": [5]}}, r"cannot be called as replicate\(key, size=\.\.\.\)"),
        ({"traced": ["n"]}, "not a key of scenarios"),
        ({"scenarios": {"shift": ["a"]}, "traced": ["shift"]}, "not all numbers"),
        ({"names": ["a"]}, "1 names for 2 estimates"),
        ({"names": ["a", "a"]}, "must all differ"),
        ({"precision": "half"}, "precision must be"),
        ({"client": "a string"}, "distributed"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError, ImportError), match=message):
        functools.partial(js.monte_carlo, sample_mean, replicates=2)(**options)


def test_progress_goes_to_stderr_and_only_when_wanted(capsys):
    js.monte_carlo(sample_mean, 30)
    assert capsys.readouterr() == ("", "")
    js.monte_carlo(sample_mean, 30, progress=True)
    out, err = capsys.readouterr()
    assert not out and "30/30" in err and "left" in err


def test_a_progress_label_stays_text(capsys):
    with progress_bar("[red]x", show=True) as update:
        update(1, 2)
    assert "[red]x" in capsys.readouterr().err
    with progress_bar("never updated", show=True):
        pass
    assert capsys.readouterr().err == ""
