"""The simulators against their papers' formulas, and real replicates against their tables."""

import argparse
import json
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, optimize, stats

import jaxsurv as js
from jaxsurv._cli import reproduce as command
from jaxsurv._compile.direct import directly
from jaxsurv.designs import lu_song, pordeli, wang
from jaxsurv.designs._report import compare, read_published

N = 20_000
KEY = jax.random.key(0)


def run(*arguments, capsys):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    assert command.run(parser.parse_args(arguments)) == 0
    return capsys.readouterr().out


def assert_calibrated(event, probability, *directions):
    """Score tests that the events have these probabilities, along each direction."""
    for x in (1, *directions):
        score = np.sum(x * (event - probability))
        assert abs(score) < 3.5 * np.sqrt(np.sum(x**2 * probability * (1 - probability)))


def assert_confined_exponential(time, rate, low, high):
    share = np.expm1(-rate * (time - low)) / np.expm1(-rate * (high - low))
    assert stats.kstest(share, "uniform").pvalue > 0.001


def test_lu_and_songs_simulator():
    data = jax.device_get(jax.jit(lambda: lu_song.simulate(KEY, N))())
    time, (x1, x2, w1, w2) = data.time, (data.covariates[k] for k in ("x1", "x2", "w1", "w2"))
    curves = np.sin(np.pi * (w1 / 3 - 1)), 0.3 * ((w2 - 6) ** 2 - 3)
    hazard = 0.05 * time**2 + time * (3.3 + 0.3 * x1 + 0.5 * x2 + sum(curves))
    assert_calibrated(data.event, -np.expm1(-hazard), x1, x2, time, *curves)
    assert_confined_exponential(time, 1 + abs(x1 + x2 + 0.5 * w1 - 0.5 * w2), 0.04, 1.8)
    assert_allclose(np.var([x1, x2, w1, w2], axis=1), [0.75, 0.25, 3, 3], rtol=0.03)


def test_pordelis_simulator():
    data = jax.device_get(jax.jit(lambda: pordeli.simulate(KEY, N))())
    v1, v2, x1, x2, x3 = (data.covariates[k] for k in ("v1", "v2", "x1", "x2", "x3"))
    psi = 5 * np.sin((2 * x1 - x2 - x3) / 6**0.5)
    assert_calibrated(data.event, -np.expm1(-data.time * (7 + 0.5 * v1 - v2 + psi)), v1, v2, psi)
    assert_confined_exponential(data.time, 4, 0.1, 1.2)
    assert_allclose(np.var([v1, v2, x1, x2, x3], axis=1), [1 / 12, 1 / 4, *[16 / 3] * 3], rtol=0.03)


def test_wangs_simulator():
    beta, binary = np.array([0.5, 1.0]), np.array([True, False])
    rate = float(jax.jit(wang._entry_rate)(beta, binary, 0.4))
    lost = [integrate.quad(lambda h: h / (rate + h), low, low + 1)[0] for low in (1, 1.5)]
    assert_allclose(np.mean(lost), 0.4, atol=1e-4)

    draw = jax.jit(
        lambda p: wang.simulate(KEY, N, beta, binary=binary, truncated=0.4, attendance=p)
    )
    data = jax.device_get(draw(0.0))
    z1, z2 = data.covariates["z1"], data.covariates["z2"]
    hazard = 1 + 0.5 * z1 + z2
    assert stats.kstest(data.entry * (rate + hazard), "expon").pvalue > 0.001
    # Event-free after two waits, each 0.1 plus an exponential time.
    survival = np.exp(-0.2 * hazard) / (1 + 0.25 * hazard) / (1 + 0.5 * hazard)
    assert_calibrated(data.event, 1 - survival, z1, z2)

    data = jax.device_get(draw(0.6))
    assert_allclose(np.unique(data.right), [*np.linspace(1.1, 2, 10), np.inf])
    early = data.entry < 1.1
    first = -0.6 * np.expm1(-hazard * (1.1 - data.entry))
    assert_calibrated(data.right[early] < 1.15, first[early])


@pytest.mark.filterwarnings("ignore:The replicate function does not use its key")
def test_each_row_of_wangs_tables_gets_its_own_scenario(monkeypatch):
    def echo(key, n, pieces, beta, binary, truncated, attendance, truncation):
        code = n + pieces + truncated + 10 * attendance + 1000 * truncation + 10_000 * binary
        return {"estimate": beta + code, "se": beta}

    def run_without_compiling(replicate, replicates, seed, scenarios, traced, progress):
        return js.monte_carlo(echo, replicates, seed, scenarios, traced=[*traced, "n", "pieces"])

    monkeypatch.setattr(wang, "monte_carlo", run_without_compiling)
    tables = [part.table for part in js.designs.reproduce("wang", 2).tables]
    assert list(map(len, tables)) == [12, 12, 8, 24, 12, 12]
    codes = [10_104.2, 104.2, 10_104.4, 10_104.2, 10_103.2, 10_112.4]
    assert_allclose([table.bias[0] for table in tables], codes)
    assert_allclose(tables[3].bias[:3] - tables[3].bias[0], [0, 1000, 2000])
    assert tables[2].se.tolist() == [0.5, 1, 0.5, 1, 0.5, 0.5, 0.5, 0.5]
    assert tables[0].sd_published[1] == 0.1908


def test_wangs_study_compiled_through_the_command(monkeypatch, capsys):
    def few_rows(text, *starts):
        header, *lines = (line.strip() for line in text.strip().splitlines())
        return "\n".join([header, *(line for line in lines if line.startswith(starts))])

    first, _, _, fourth, *_ = wang._TABLES.values()
    tables = {
        "1": few_rows(first, ".2 0  200", ".2 1  200"),
        "4": few_rows(fourth, "binary  .2 200"),
    }
    monkeypatch.setattr(wang, "_TABLES", tables)
    monkeypatch.setattr(wang, "_SETTINGS", wang._SETTINGS[::3])
    figures = json.loads(run("wang", "--replicates", "150", "--json", capsys=capsys))
    first, fourth = (pd.DataFrame(table["rows"]) for table in figures["tables"])
    assert first["used"].tolist() == [150, 150] and (first["coverage"] > 0.89).all()
    assert (abs(first["bias"]) < 3.5 * first["bias_mcse"]).all()
    assert_allclose(first["sd"], [0.1908, 0.2823], rtol=0.25)
    assert_allclose(first["se"], [0.1871, 0.2860], rtol=0.08)
    # The published bias from ignoring truncation lies between our two readings of it.
    _, from_zero, from_entry = fourth["bias"]
    assert from_entry < -0.2816 < from_zero < -0.1


def test_wangs_standard_error_is_the_second_difference_of_the_profile(monkeypatch):
    data = jax.device_get(jax.jit(wang.simulate, static_argnums=1)(KEY, 100))
    monkeypatch.setattr(wang, "simulate", lambda key, n: data)
    with directly():
        found = wang._replicate(KEY, 100, 1, np.array(0))
    z, start = data.covariates["z1"], data.entry

    def loglik(level, beta):
        hazard = level + beta * z
        survival = [np.exp(-hazard * (end - start)) for end in (data.left, data.right)]
        return np.log(survival[0] - survival[1]).sum()

    def profile(beta):
        return -optimize.minimize_scalar(lambda x: -loglik(x, beta), bounds=(0.3, 3)).fun

    beta = optimize.minimize_scalar(lambda x: -profile(x), bounds=(-0.25, 2)).x
    # Their step, max(|beta|, 1) / sqrt(n), in their units; ours is in standardised ones.
    bend = (2 * profile(beta) - profile(beta - 0.1) - profile(beta + 0.1)) / 0.1**2
    assert_allclose(found["estimate"], beta, atol=1e-4)
    assert_allclose(found["se"], bend**-0.5, rtol=0.01)


def splines(x, count):
    """Cubic B-splines on `count` knots at quantiles, the two ends among them."""
    knots = np.quantile(x, np.linspace(0, 1, count))
    return interpolate.BSpline.design_matrix(x, np.pad(knots, 3, "edge"), 3).toarray()


def test_the_published_sieve_against_scipy():
    """Equation 6 of Lu and Song, with `0 <= alpha[0] <= alpha[1] <= ...`."""
    data = jax.device_get(jax.jit(lu_song.simulate, static_argnums=1)(KEY, 200))
    time, columns = data.time, data.covariates
    curves = [splines(columns[name], 3)[:, 1:] for name in ("w1", "w2")]
    terms = np.column_stack([columns["x1"], columns["x2"], *curves])
    rising = splines(time, 3) @ np.tri(5)
    design = np.column_stack([rising, time[:, None] * (terms - terms.mean(0))])

    def loss(x):
        hazard = np.maximum(design @ x, 1e-12)
        slopes = np.where(data.event, -1 / np.expm1(hazard), 1)
        return np.where(data.event, -np.log(-np.expm1(-hazard)), hazard).sum(), slopes @ design

    best = optimize.minimize(
        loss,
        np.r_[0.2, np.ones(4), np.zeros(10)],
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * 5 + [(None, None)] * 10,
        constraints=optimize.LinearConstraint(design, 0),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    found = lu_song.published_model(5).fit(data)
    assert found.converged and found.fitted.dof == 15
    assert_allclose(found.loglik, -best.fun, atol=1e-5)
    assert_allclose(found.params["coef"], best.x[5:7], atol=1e-3)
    assert_allclose(found.params["baseline"], np.cumsum(best.x[:5]), rtol=1e-2, atol=1e-3)


def test_lu_and_songs_three_estimators_beside_their_table(
    uncompiled, monkeypatch, capsys, tmp_path
):
    uncompiled(lu_song, 800)
    monkeypatch.setitem(lu_song._ESTIMATORS, "paper", (lu_song.published_model, 12))
    found = js.designs.reproduce("lu-song", 4)
    table, bootstrap = (part.table for part in found.tables)
    assert table["estimator"].tolist() == ["paper"] * 2 + ["rows"] * 2 + ["default"] * 2
    assert (table["failed"] == 0).all() and table["mean"].nunique() == 6
    assert (abs(table["mean"] - table["mean_published"]) < 3.5 * table["sd_published"] / 2).all()
    assert_allclose(table["se"], [0.170, 0.295] * 3, rtol=0.08)  # the information bound
    assert_allclose(bootstrap["se"], bootstrap["se_published"], rtol=0.37)  # 3.5 MC errors
    for curve in found.curves:
        early = curve.table.head(20)
        assert abs(early["mean"] - early["truth"]).mean() < 0.4

    monkeypatch.setattr(js.designs, "reproduce", lambda *_, **__: found)
    printed = run("lu-song", "--plot", str(tmp_path / "curves.svg"), capsys=capsys)
    assert f"{table['mean'][0]:.3f} ({table['mean_mcse'][0]:.3f}) [0.293]" in printed
    assert "phi2, n = 800" in (tmp_path / "curves.svg").read_text()


def test_bic_is_offered_further_sizes_until_it_stops(uncompiled, monkeypatch):
    # The true baseline is nearly straight, so BIC falls with the count of its B-splines.
    def model(df):
        terms = [js.Linear("x1", "x2"), js.Smooth("w1", 4), js.Smooth("w2", 4)]
        return js.Model("additive", js.Spline({4: 12, 5: 8, 6: 4, 7: 6}[df]), terms)

    uncompiled(lu_song, 800)
    monkeypatch.setitem(lu_song._ESTIMATORS, "default", (model, 0))
    assert lu_song._study("default", 800, 1, 0, False).results["size"].tolist() == [6, 6]


def test_pordelis_estimator_and_the_default_index_beside_their_table(uncompiled):
    uncompiled(pordeli, 800)
    found = js.designs.reproduce("pordeli", 3)
    table, index = (part.table for part in found.tables)
    assert table["estimator"].tolist() == ["paper"] * 5 + ["default"] * 5
    assert (table["failed"] == 0).all() and (index["found"] == 1).all()
    assert index["band_coverage"].between(0.75, 0.999).all()
    gap = abs(table["mean"] - np.tile(pordeli.DIRECTION + pordeli.COEF, 2))
    assert (gap < 3.5 * table["sd_published"] / 3**0.5).all()
    # The SDs of an independent penalised fit.
    assert_allclose(table["se"][5:], [0.019, 0.032, 0.031, 0.78, 0.45], rtol=0.2)
    assert_allclose(table["se"][:5], table["sd_published"][:5], rtol=0.3)
    for curve in found.curves[:2]:
        assert abs(curve.table["mean"] - curve.table["truth"]).mean() < 1
    baseline, (_, psi) = pordeli.published_model().baseline, pordeli.published_model().terms
    assert (baseline.df - 2, psi.df - 2) == (6, 8)


def test_the_manuals_hemophilia_analysis(real_table, references, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "reproductions.md").read_text("utf-8")
    (block,) = re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    real_table("hemophilia_raw.csv").to_csv(tmp_path / "hemophilia.csv", index=False)
    monkeypatch.chdir(tmp_path)
    exec(block, names := {})
    (known,) = (
        x
        for x in references
        if x["formula"] == "(left, right] | entry ~ heavy" and len(x.get("knots", ())) == 6
    )
    assert_allclose(names["fit"].coef["heavy"], known["coef"]["heavy"], rtol=1e-3)
    assert_allclose(names["fit"].se["heavy"], known["se_unconstrained"]["heavy"], rtol=0.02)


@pytest.mark.parametrize(
    "arguments", [["cox"], ["wang", "--replicates", "1"], ["wang", "--plot", "absent/curves.png"]]
)
def test_the_command_checks_its_arguments_first(arguments, capsys):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    with pytest.raises(SystemExit):
        parser.parse_args(arguments)
    assert "argument" in capsys.readouterr().err


def test_a_published_row_cannot_go_unmatched():
    summary = pd.DataFrame({"n": [100], "sd": [0.3], "sd_mcse": [0.01]})
    with pytest.raises(ValueError, match="no scenario matches"):
        compare("Table", summary, read_published("n sd\n100 .3\n200 -"), on=["n"])
    with pytest.raises(ValueError, match="Choose from lu-song"):
        js.designs.reproduce("cox")
