"""What guides XLA changes no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv._numerics.fusion import computed_once, entrywise, folded


def test_stored_arrays_keep_every_digit():
    values = np.array([0.1, -np.inf, np.inf, np.nan, 0, 1e-300])
    np.testing.assert_array_equal(jax.jit(computed_once)({"x": values})["x"], values)


def test_an_entrywise_function_keeps_its_derivatives():
    x = np.array([-0.7, 0.0, 2.0])
    third = jax.jacfwd(jax.hessian(lambda x: entrywise(jnp.sin)(x).sum()))(x)
    np.testing.assert_allclose(np.einsum("iii->i", third), -np.cos(x), rtol=1e-14)
    assert np.count_nonzero(third) == 3


@pytest.mark.parametrize("size", [0, 1, 8, 403])
def test_folding_keeps_a_sum_and_a_sum_of_logarithms(size):
    x = np.geomspace(1e-30, 1e6, size)
    both = jax.jit(
        lambda x: (folded(jnp.add, x, 0).sum(), jnp.log(folded(jnp.multiply, x, 1)).sum())
    )
    np.testing.assert_allclose(both(x), (x.sum(), np.log(x).sum()), rtol=1e-12)
