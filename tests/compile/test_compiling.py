import collections
import functools
import gc
import weakref
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv._compile import compiling, tracing


def test_crowding_drops_our_least_used_programs_and_not_the_users(monkeypatch, compilations):
    monkeypatch.setattr(compiling, "_programs", OrderedDict())
    monkeypatch.setattr(compiling, "is_crowded", lambda: len(compiling._programs) > 1)
    ours, users = compiling.jit_fit(jnp.sum), jax.jit(lambda x: x + 1)
    users(np.ones(2))
    for size, compiles in [(2, 1), (3, 1), (2, 0), (4, 1), (2, 0), (3, 1)]:
        compilations.clear()
        assert float(ours(np.ones(size))) == size
        users(np.ones(2))
        assert len(compilations) == compiles


class Config:
    value = 1.0


def held_by_jit(value):
    array = np.full(2, value)
    return jax.jit(lambda x: (x * array).mean())


def read_by_rule(x):
    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda primals, tangents: (same(*primals), Config.value * tangents[0]))
    return same(x)


def read_by_second_rule(x):
    @jax.custom_jvp
    def half_square(x):
        return x**2 / 2

    half_square.defjvp(lambda p, t: (half_square(*p), read_by_rule(*p) * t[0]))
    return half_square(x)


def read_by_backward_rule(x):
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, bar: (Config.value * bar,))
    return same(x)


def called_back(x):
    value = Config.value
    return jax.pure_callback(lambda x: x * value, x, x)


def loop_body(_, x):
    return x * Config.value


inner_jit = jax.jit(lambda x: x * Config.value)


@pytest.mark.parametrize(
    ("function", "order", "reused"),
    [
        (lambda x: x * Config.value, 0, True),
        (lambda x: (x * np.full(2, Config.value)).mean(), 0, True),
        (lambda x: held_by_jit(Config.value)(x), 0, True),
        (inner_jit, 0, True),
        (lambda x: jax.lax.fori_loop(0, 1, loop_body, x), 0, True),
        (called_back, 0, False),
        (read_by_rule, 1, True),
        (read_by_second_rule, 2, True),
        (read_by_backward_rule, 1, False),
    ],
)
def test_code_is_reused_only_for_the_same_program(
    monkeypatch, compilations, function, order, reused
):
    def derivative(f):
        return functools.reduce(lambda f, _: jax.grad(f), range(order), f)

    x = jnp.array(1.0)
    whole, later = compiling.jit_fit(derivative(function)), derivative(compiling.jit_fit(function))
    for value in (2.0, 3.0, 2.0):
        monkeypatch.setattr(Config, "value", value)
        compilations.clear()
        assert whole(x) == later(x) == value
    assert not (reused and compilations)


def test_maximize_sees_a_rebound_helper(compilations):
    def loglik(mean, y):
        return -((y - mean - helper(1.0)) ** 2)

    for shift in (1.0, 5.0, 1.0):
        helper = held_by_jit(shift)
        compilations.clear()
        assert js.maximize(loglik, 0.0, np.array([1.0, 3.0])).params == pytest.approx(2 - shift)
    assert not compilations


class Scaled(js.Link):
    def log_survival(self, x):
        return -jnp.exp(Config.value * x)


def test_a_fit_sees_what_a_users_link_reads(monkeypatch, compilations):
    rng = np.random.default_rng(0)
    x, time = rng.normal(size=60), rng.exponential(size=60)
    data = js.simulate.inspect_once(rng.exponential(np.exp(-x)), time, covariates={"x": x})
    model = js.Model(Scaled(), js.Spline(df=3), [js.Linear("x")])
    coef = np.asarray(model.fit(data).params["coef"])
    monkeypatch.setattr(Config, "value", 2.0)
    np.testing.assert_allclose(model.fit(data).params["coef"], coef / 2, rtol=1e-4)
    monkeypatch.setattr(Config, "value", 1.0)
    compilations.clear()
    np.testing.assert_array_equal(model.fit(data).params["coef"], coef)
    assert not compilations


def test_only_library_code_and_data_are_fixed():
    def fixed(value):
        return tracing.is_fixed(tracing.split(value)[1])

    pair = collections.namedtuple("Pair", "a b")(np.ones(2), "text")
    ours, theirs = (js.Model(link, terms=[js.Smooth("x")]) for link in ("cox", Scaled()))
    assert all(map(fixed, [pair, ours, ours.fit, jnp.tanh, tracing.trace(inner_jit, np.ones(2))]))
    wrapped = [jax.tree_util.Partial(loop_body), functools.partial(loop_body), jax.jit(theirs.fit)]
    assert not any(map(fixed, [theirs, theirs.fit, inner_jit, Config, Config(), np, *wrapped]))


def test_old_traces_are_freed_and_compiled_code_is_kept(monkeypatch, compilations):
    monkeypatch.setattr(tracing, "_MOST_TRACES", 0)
    x, function = jnp.array(1.0), compiling.jit_fit(inner_jit)
    function(x)
    compilations.clear()
    (call,) = tracing.trace(inner_jit, x).program.jaxpr.eqns
    inner = weakref.ref(call.params["jaxpr"])
    del call
    for _ in range(2100):  # JAX's other caches hold the last 2,048.
        tracing.trace(jnp.negative, x)
    gc.collect()
    assert inner() is None
    assert float(function(x)) == 1 and not compilations
