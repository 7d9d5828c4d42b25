"""Integrals over time, against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxsurv as js


def weibull_chance(shape, end=2.0):
    return js.integrate(lambda t: shape * t ** (shape - 1) * jnp.exp(-(t**shape)), 0.0, end)


@pytest.mark.parametrize("shape", [0.1, 0.25, 0.5, 1.0, 3.0])
def test_a_density_that_is_steeply_infinite_at_zero(shape):
    assert weibull_chance(shape) == approx(-np.expm1(-(2**shape)), rel=2e-6)


@pytest.mark.jax_defaults
def test_the_nodes_next_to_zero_do_not_overflow_in_float32():
    exact = jax.hessian(lambda shape: -jnp.expm1(-(2**shape)))(0.8)
    assert jax.hessian(weibull_chance)(0.8) == approx(float(exact), abs=1e-3)
