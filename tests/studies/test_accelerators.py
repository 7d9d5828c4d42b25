"""Studies as a GPU would run them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from benchmarks import devices, replicates
from jaxsurv.designs import lu_song

MODEL = lu_song.model()
REPLICATES = 200
WIDTH = 64  # wide enough for a second pass


def replicate(key):
    solution = MODEL.fit(lu_song.simulate(key, 200))
    return {
        "estimate": solution.params["coef"],
        "se": js.standard_errors(solution)["coef"],
        "converged": solution.converged,
    }


@pytest.fixture(scope="module")
def study():
    return js.monte_carlo(replicate, REPLICATES)


def test_the_study_has_the_published_properties(study):
    summary = study.summary(lu_song.COEF)
    assert (summary.failed == 0).all()
    assert (abs(summary.bias) < 3 * summary.bias_mcse).all()
    assert (abs(summary.coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / REPLICATES)).all()
    assert (summary.sd - 2 * summary.sd_mcse < 1.2 * np.array([0.325, 0.598])).all()
    # The information bound of this design is (0.341, 0.590).
    assert_allclose(summary.se, [0.341, 0.590], rtol=0.15)


def test_a_wide_vmap_agrees_and_lowers_for_cuda(study):
    wide, faults = devices.lowered_for_cuda(replicate, 70, WIDTH)
    columns = ["estimate", "se"]
    assert_allclose(wide.results[columns], study.results[columns][:140], atol=1e-8)
    assert not faults


def test_the_isotonic_step_lowers_for_cuda_with_no_loop_over_rows():
    def faults(function):
        keys = jax.random.split(jax.random.key(0), 2)
        return devices.faults_on_cuda(jax.jit(jax.vmap(function)).trace(keys))

    def by_rows(key):
        return jax.lax.scan(lambda a, b: (a + b, a), 0.0, js.simulate.uniform(key, 500))

    assert faults(by_rows) == ["a loop of 500 turns"]
    assert not faults(replicates.groeneboom_hendrickx)


@pytest.mark.parametrize("name", ["causes", "origin", "spline_aft"])
def test_float32_lanes_agree_with_single_fits(name):
    """`python -m benchmarks.devices` tries every family and response."""
    replicate = replicates.REPLICATES[name]
    study = js.monte_carlo(replicate, 12, width=4, precision="float32")
    assert study.results.failed.sum() <= 1  # a fixed quadrature may be too coarse, and says so
    for row in study.results.query("not failed").head(3).itertuples():
        alone = replicate(study.key(row.replicate))
        assert abs(row.estimate - alone["estimate"][0]) < 0.02 * row.se
        assert_allclose(row.se, alone["se"][0], rtol=0.02)


def test_float32_is_within_a_twentieth_of_a_standard_error(study):
    single, double = (
        js.monte_carlo(replicate, REPLICATES, precision="float32").results,
        study.results,
    )
    assert single.estimate.dtype == np.float32 and not single.failed.any()
    assert (abs(single.estimate - double.estimate) < 0.05 * double.se).all()
    assert_allclose(single.se, double.se, rtol=0.05)
