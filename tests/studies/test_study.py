import csv
import io

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import jaxsurv as js
from jaxsurv._studies.performance import MEASURES, measure

pytestmark = pytest.mark.jax_defaults

AWKWARD = ["=1+1", "$a$", "<b>x</b>", "[red]", r"50% \input{x}_&", "$\\bad{$"]


def t_test(key, mu):
    x = mu + jax.random.normal(key, (4,))
    return {"estimate": x.mean(), "se": x.std(ddof=1) / 2, "df": 3}


@pytest.fixture(scope="module")
def study():
    return js.monte_carlo(t_test, 4000, 0, {"mu": [0.0, 1.5]}, traced=["mu"])


@pytest.fixture(scope="module")
def awkward():
    def replicate(key, **scenario):
        return {"estimate": jax.random.normal(key, (6,)), "se": jnp.ones(6)}

    return js.monte_carlo(replicate, 5, 0, {"=key_1": ["@$a$"], "sd": [-1]}, names=AWKWARD)


def test_measures_by_hand():
    # Four usable estimates 1, 2, 3, 6 of a true 2: errors -1, 0, 1, 4, with squares 1, 0, 1, 16.
    estimate, se = np.array([1, 2, 3, 6, np.nan]), np.array([1, 1, 1, 2, np.nan])
    row = measure(estimate, se, estimate - se, estimate + se, np.isnan(estimate), truth=2, null=0)
    sd = (14 / 3) ** 0.5
    assert row == approx(
        {
            **{"mean": 3, "mean_mcse": sd / 2, "bias": 1, "bias_mcse": sd / 2},
            **{"sd": sd, "sd_mcse": sd / 6**0.5, "se": 1.25, "se_mcse": 0.25},
            **{"rmse": 4.5**0.5, "rmse_mcse": (177 / 12) ** 0.5 / (2 * 4.5**0.5)},
            **{"coverage": 0.75, "coverage_mcse": (3 / 64) ** 0.5},
            **{"rejection": 0.75, "rejection_mcse": (3 / 64) ** 0.5},
            **{"failed": 1, "failed_mcse": 0.8**0.5, "used": 4},
        }
    )


def test_monte_carlo_errors_are_the_spread_between_studies():
    def one_study(estimate, se, failed):
        return measure(estimate, se, estimate - se, estimate + se, failed, 0.0, 0.5)

    rng = np.random.default_rng(0)
    draws = rng.normal(size=(600, 200)), rng.gamma(9, 1 / 9, (600, 200))
    rows = pd.DataFrame(map(one_study, *draws, rng.random((600, 200)) < 0.1))
    for name in MEASURES:
        assert rows[f"{name}_mcse"].mean() == approx(rows[name].std(), rel=0.1), name


def test_a_t_test_has_its_known_size_and_power(study):
    summary = study.summary("mu")
    critical = stats.t.ppf(0.975, 3)
    power = stats.nct.sf(critical, 3, 3) + stats.nct.cdf(-critical, 3, 3)
    known = {"bias": 0, "sd": 0.5, "rmse": 0.5, "coverage": 0.95, "rejection": [0.05, power]}
    for name, value in known.items():
        assert (abs(summary[name] - value) < 3.5 * summary[f"{name}_mcse"]).all(), name
    assert_allclose(study.summary("mu", level=0.5).coverage, 0.5, atol=0.03)
    assert_allclose(study.summary("mu", null="mu").rejection, 1 - summary.coverage)


def test_truth_in_every_form(study):
    for truth in (lambda mu: mu, lambda **keys: [keys["mu"]], lambda s: {0: s["mu"]}, "mu"):
        assert study.summary(truth).truth.tolist() == [0, 1.5]
    for truth in (2, [2], jnp.array([2.0]), {0: 2}, pd.Series([2])):
        assert study.summary(truth).truth.tolist() == [2, 2]
    unknown = study.summary()
    assert unknown[["bias", "bias_mcse", "rmse", "coverage"]].isna().all(axis=None)
    assert unknown[["mean", "sd", "se", "rejection"]].notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": [0, 1.5]}, "2 values for the 1 parameters"),
        ({"truth": {"slope": 1}}, r"no value for \[0\]"),
        ({"truth": "beta"}, "not a key"),
        ({"truth": lambda mu, beta: 0}, r"truth takes \['beta'\]"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_a_bad_truth_or_level_is_explained(study, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study.summary(**options)


def test_failed_replicates_are_kept_and_counted():
    def replicate(key):
        u = jax.random.uniform(key)
        return {
            "estimate": jnp.array([u, jnp.where(u > 0.9, jnp.nan, u), u, jnp.inf]),
            "se": jnp.array([1, 1, jnp.where(u > 0.8, jnp.inf, 1), 1]),
            "converged": u > 0.1,
            "u": u,
        }

    study = js.monte_carlo(replicate, 200)
    u = study.output("u", include_failed=True)
    summary = study.summary(0.5)
    usable = [u[(u > 0.1) & (u <= top)] for top in (1, 0.9, 0.8)]
    assert len(study.results) == 800 and len(u) == 200 and not len(study.output("u"))
    assert summary.used.tolist() == [*map(len, usable), 0]
    assert (summary.used + summary.failed == 200).all()
    assert_allclose(summary["mean"], [*map(np.mean, usable), np.nan])
    assert "failed=200" in repr(study)
    plt.close(study.plot(0.5))


def test_a_replicates_own_limits_are_used():
    def replicate(key):
        u = jax.random.uniform(key)
        return {
            "estimate": {"own": u, "normal": u},
            "se": {"own": 0.01, "normal": 0.01},
            "lower": {"own": u},
            "upper": {"own": jnp.inf},
        }

    study = js.monte_carlo(replicate, 200)
    u = study.results.estimate[::2]
    expected = [(u <= 0.7).mean(), (abs(u - 0.7) < 0.0196).mean()]
    assert_allclose(study.summary(0.7).coverage, expected)
    with pytest.raises(ValueError, match="their own limits"):
        study.summary(0.7, level=0.9)


def test_csv_keeps_numbers_exact_and_text_inert(awkward, tmp_path):
    awkward.to_csv(tmp_path / "summary.csv", 0)
    back = csv.DictReader(io.StringIO((tmp_path / "summary.csv").read_text()))
    assert [float(row["bias"]) for row in back] == awkward.summary(0).bias.tolist()
    rows = list(csv.reader(io.StringIO(awkward.to_csv(table="results"))))
    assert rows[0][:4] == ["'=key_1", "scenario_sd", "replicate", "parameter"]
    assert rows[1][:2] == ["'@$a$", "-1"] and len(rows) == 31
    assert [row[3] for row in rows[1:7]] == ["'=1+1", *AWKWARD[1:]]


def test_latex_is_escaped(awkward):
    lines = awkward.to_latex(truth=0, columns=["se", "used"], digits=1).splitlines()
    assert lines[:3] == [
        r"\begin{tabular}{lllrr}",
        r"\toprule",
        r"=key\_1 & scenario\_sd & parameter & SE & used \\",
    ]
    assert lines[8] == r"@\$a\$ & -1 & 50\% \textbackslash{}input\{x\}\_\& & $1.0$ ($0.0$) & 5 \\"
    assert "coverage" in awkward.to_latex(truth=0) and "coverage" not in awkward.to_latex()


def test_plots_show_the_summary(study):
    figure = study.plot("mu")
    estimates, coverage = figure.axes
    assert [label.get_text() for label in estimates.get_yticklabels()] == ["mu = 0.0", "mu = 1.5"]
    assert list(coverage.containers[0][0].get_xdata()) == study.summary("mu").coverage.tolist()
    assert len(study.plot().axes) == 1
    with pytest.raises(ValueError, match="Coverage needs truth"):
        study.plot(kind="coverage")
    plt.close("all")


def test_labels_in_plots_stay_text(awkward):
    figure = awkward.plot(0, kind="estimates")
    figure.draw_without_rendering()  # The last name is not valid mathematics.
    assert [axis.get_title() for axis in figure.axes] == AWKWARD
    plt.close(figure)
