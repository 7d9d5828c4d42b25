import jax
import numpy as np
import pytest

from jaxsurv._numerics.indexing import visited


@pytest.mark.parametrize("longest", [1, 9])
def test_an_accelerator_finds_a_path_by_doubling(monkeypatch, longest):
    strides = 1 + np.random.default_rng(0).integers(longest, size=64)
    successor = (np.arange(64) + strides).astype(np.int32)
    path = [successor[0]]
    while path[-1] < 64:
        path.append(successor[path[-1]])
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    assert np.flatnonzero(jax.jit(lambda x: visited(x))(successor)).tolist() == path[:-1]
