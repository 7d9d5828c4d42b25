"""A score over the rows in doubt is that over all the rows."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

from jaxsurv._compile.direct import directly
from jaxsurv._linear.crossings.sample import ThresholdSample
from jaxsurv._linear.crossings.scores import simple_score


def score(sample, slopes):
    return sample.where_informative(lambda rows: simple_score(rows, 0), slopes)


def test_with_ties_and_weights_whether_few_rows_are_in_doubt_or_many():
    rng, compiled = np.random.default_rng(0), jax.jit(score)
    for noise in (0, 1, 3, 100):
        time, x, weights = rng.integers(0, [[100], [100], [3]], (3, 600))
        event = 1.0 * (x + noise * rng.normal(size=600) <= time)
        # In whole numbers the ties are exact; in tenths, rounding splits them.
        tie = np.unique((time - x)[weights > 0], return_inverse=True)[1]
        w, y, real = (each[weights > 0] for each in (weights, event, x))
        law = isotonic_regression(
            np.bincount(tie, w * y) / np.bincount(tie, w), weights=np.bincount(tie, w)
        ).x
        expected = real / 10 @ (w * (y - law[tie]))
        sample = ThresholdSample(time / 10, x[None] / 10, event, 1.0 * weights)
        assert_allclose(compiled(sample, jnp.ones(1)), expected, atol=1e-9)
        with directly():
            assert_allclose(score(sample, np.ones(1)), expected, atol=1e-9)
