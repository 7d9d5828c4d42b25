"""Reproductions at one sample size, with their real replicates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv._compile.direct import directly, in_jax
from jaxsurv._studies.scenarios import expand, replicate_key


def _one_by_one(replicate, replicates, seed, scenarios, **options):
    """`monte_carlo`, but the replicates run eagerly, and only their playback is compiled."""
    (case,) = expand(scenarios)
    keys = [replicate_key(case.key_data(seed), jnp.uint32(k)) for k in range(replicates)]
    with directly():
        results = [jax.device_get(replicate(key, **case.values)) for key in keys]
    words = jnp.stack([jax.random.key_data(key) for key in keys])

    def playback(key, n):
        number = jnp.argmax(jnp.all(words == jax.random.key_data(key), axis=1))
        return jax.tree.map(lambda *each: jnp.asarray(np.stack(each))[number], *results)

    return js.monte_carlo(playback, replicates, seed, scenarios, **options)


@pytest.fixture
def uncompiled(monkeypatch):
    """Compiling a design takes up to a minute for each size, and a few eager fits take seconds."""

    def patch(design, n):
        monkeypatch.setattr(design, "monte_carlo", _one_by_one)
        simulate = jax.jit(design.simulate, static_argnums=1)
        monkeypatch.setattr(design, "simulate", functools.partial(in_jax, simulate))
        monkeypatch.setattr(design, "_SAMPLE_SIZES", (n,))

    return patch
