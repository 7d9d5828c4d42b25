"""`jax.grad` through the draws, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv import simulate

KEY, N = jax.random.key(3), 50


def test_weibull_times_have_their_first_and_second_derivatives():
    # T = (E / rate)^(1/2), so T' = -T / (2 rate) and T'' = 3 T / (4 rate^2).
    def total(rate):
        return simulate.event_times(KEY, lambda t: rate * t**2, N).sum()

    assert_allclose(jax.grad(total)(2.0), -total(2.0) / 4, rtol=1e-9)
    assert_allclose(jax.jit(jax.hessian(total))(2.0), 3 * total(2.0) / 16, rtol=1e-9)


def test_the_cured_and_those_on_a_jump_stay_put():
    def times(rate):
        return simulate.event_times(KEY, lambda t: rate * jnp.minimum(t, 2) + (t >= 1) / 2, N)

    at = np.asarray(times(0.4))
    on_jump, cured = np.isclose(at, 1), np.isinf(at)
    assert on_jump.any() and cured.any()
    assert_allclose(jax.jacrev(times)(0.4), np.where(on_jump | cured, 0, -at / 0.4), rtol=1e-9)


def subjects(rate):
    def draw(key, n):
        own, other = jax.random.split(key)
        times = simulate.event_times(own, lambda t: rate * (t + t**2), n)
        return times, simulate.uniform(other, n), {"arm": jnp.arange(n) % 2}

    return draw


DRAWS = {
    "exponential": lambda x: simulate.exponential(KEY, N, x),
    "in a range": lambda x: simulate.exponential(KEY, N, x, low=x / 2, high=2 * x),
    "entry": lambda x: simulate.event_times(KEY, lambda t: t**x + t, N, entry=x / 2),
    "family": lambda x: simulate.from_family(KEY, "weibull", jnp.full(N, x), scale=x, cured=0.3),
    "causes": lambda x: simulate.competing_events(KEY, [lambda t: x * t, lambda t: t**2], N)[0],
    "left truncation": lambda x: simulate.left_truncate(KEY, subjects(x), N)[0],
    "right truncation": lambda x: simulate.right_truncate(KEY, subjects(x), N)[0],
}


@pytest.mark.parametrize("name", DRAWS)
def test_the_gradient_is_the_central_difference(name):
    @jax.jit
    def total(x):
        times = DRAWS[name](x)
        return jnp.where(times < jnp.inf, times, 0).sum()

    expected = (total(1.3 + 1e-6) - total(1.3 - 1e-6)) / 2e-6
    assert_allclose([jax.grad(total)(1.3), jax.jacfwd(total)(1.3)], expected, rtol=1e-6)
