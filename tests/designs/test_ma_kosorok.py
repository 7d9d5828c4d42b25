"""Ma and Kosorok's simulator, knots and tables."""

from types import SimpleNamespace

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import cluster, stats

import jaxsurv as js
from jaxsurv.designs import ma_kosorok


def test_the_simulator_follows_the_paper():
    data = jax.device_get(jax.jit(lambda: ma_kosorok.simulate(jax.random.key(0), 20_000))())
    time, (z1, z2, w) = data.time, (data.covariates[name] for name in ("z1", "z2", "w"))
    curve = np.sin(w / 1.2 - 1)
    chance = -np.expm1(-np.expm1(time / 3) * np.exp(0.3 * z1 + 0.25 * z2 + curve))
    for x in (1, z1 - 1, z2, curve, time):
        score = np.sum(x * (data.event - chance))
        assert abs(score) < 3.5 * np.sqrt(np.sum(x**2 * chance * (1 - chance)))
    assert stats.kstest(time, stats.truncexpon(1.6, loc=0.2).cdf).pvalue > 0.001
    assert_allclose(np.var([z1, z2, w], axis=1), [1 / 12, 1 / 4, 81 / 12], rtol=0.03)


def test_the_knots_are_cluster_means():
    w = np.random.default_rng(0).uniform(1, 10, 400)
    knots = ma_kosorok.model(w).terms[1].knots
    assert len(knots) == 7
    assert_allclose(cluster.vq.kmeans2(w, knots, minit="matrix")[0], knots)


def test_both_estimators_beside_the_papers_table(uncompiled, monkeypatch):
    uncompiled(ma_kosorok, 400)
    monkeypatch.setattr(ma_kosorok, "_BLOCKS", (10,))
    lines = ma_kosorok._COVERAGE.splitlines()
    monkeypatch.setattr(ma_kosorok, "_COVERAGE", "\n".join(x for x in lines if " 40 " not in x))
    found = js.designs.reproduce("ma-kosorok", 4)
    paper, jackknife, tuned, _ = (part.table for part in found.tables)
    for table in paper, tuned:
        assert table["sd_published"].tolist() == [0.284, 0.168] and (table["failed"] == 0).all()
        assert_allclose(table["se"], table["sd_published"], rtol=0.12)
        gap = abs(table["mean"] - table["mean_published"])
        assert (gap < 3.5 * table["sd_published"] / 4**0.5).all()
    assert jackknife["parameter"].tolist() == ["b1", "b2", "joint"]
    assert (jackknife["coverage"] >= 0.5).all()
    # An independent fit with their penalty leaves h an SD of .51 to .58, for a true .70.
    flattened, _, free, _ = (curve.table for curve in found.curves)
    assert flattened["mean"].std() < 0.9 * free["mean"].std()
    assert_allclose(free["mean"], free["truth"], atol=0.45)


def test_the_joint_region_is_the_ellipse_of_lemma_5():
    # The F quantiles for 10 and 40 blocks, times 2 (m - 1) / (m - 2), are 10.03 and 6.66.
    distances = {"10": [10.0, 10.1, 1, 1], "40": [6.6, 6.7, 7, np.nan]}
    study = SimpleNamespace(output=lambda name, **_: np.array(distances[name[-2:]]))
    table = ma_kosorok._joint_coverage(study, "paper")
    assert_allclose(table["coverage"], [3 / 4, 1 / 3] * 2)
    assert table["failed"].tolist() == [0, 1] * 2
