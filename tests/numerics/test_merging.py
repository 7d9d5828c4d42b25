"""Equal rows are merged inside a search, which no result may show."""

import numpy as np
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._numerics import merging


def test_rows_written_out_give_the_fit_and_the_band_of_their_counts():
    mice = js.datasets.load("mice").assign(count=np.arange(144) % 7 + 20)
    many = mice.loc[mice.index.repeat(mice["count"])].sample(frac=1, random_state=0)
    formula = "CurrentStatus(time, event) ~ germ_free"
    written = js.fit(formula, many, baseline="step")
    counted = js.fit(formula, mice, baseline="step", weights="count")
    assert len(js.influence(written.solution, "coef")) == len(many)
    assert_allclose([written.coef, written.se], [counted.coef, counted.se], rtol=1e-6)
    bands = (fit.survival([700], {"germ_free": [1]}) for fit in (written, counted))
    assert_allclose(*(band[["lower", "upper"]] for band in bands), atol=1e-4)


def test_rows_whose_hashes_collide_are_not_merged(monkeypatch):
    column, weights = np.arange(3000) % 3, np.ones(3000)
    merged = merging.merge_equal([column], weights)
    assert sorted(column[merged.rows]) == [0, 1, 2] and merged.weights.tolist() == [1000] * 3
    monkeypatch.setattr(merging, "_hashes", lambda columns: np.zeros(len(columns[0]), np.uint64))
    assert merging.merge_equal([column], weights) is None
