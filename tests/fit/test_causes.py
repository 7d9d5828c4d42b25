"""Competing risks, against a likelihood by another quadrature and against R."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate

import jaxsurv as js
from tests.independent import assert_is_maximum

FORMULA = "Interval(left, right, entry=entry, cause=kind) ~ x"
CAUSES, TRUTH = ["death", "move", "relapse"], [0.5, 0, -0.4, 0.8, 1.0, 0.6, 1.3, 0.9, 0.5]
NAMES = [f"{cause}~{name}" for name in ("x", "Intercept", "scale") for cause in CAUSES]


def cohort(seed=0, n=300):
    """Three Weibull causes, one of which has an infinite hazard at 0; rows of every kind."""
    rng = np.random.default_rng(seed)
    x, entry = rng.integers(0, 2, n), rng.uniform(0, 0.3, n) * (rng.random(n) < 0.3)
    slopes, levels, scales = np.reshape(TRUTH, (3, 3, 1))
    size = np.exp(levels + slopes * x)
    latent = size * ((entry / size) ** (1 / scales) + rng.exponential(size=(3, n))) ** scales
    time, gap = latent.min(axis=0), rng.choice([0.4, 2], n)
    left = entry + np.minimum((time - entry) // gap * gap, 2)
    right = np.where(time - entry > 2, np.inf, left + gap)
    exact = np.isfinite(right) & (rng.random(n) < 0.3)
    ends = {"left": np.where(exact, time, left), "right": np.where(exact, time, right)}
    return pd.DataFrame(ends | {"entry": entry, "x": x, "kind": np.take(CAUSES, latent.argmin(0))})


def curves(p, x, t):
    """Each cause's hazard, and survival from all."""
    slopes, levels, scales = np.reshape(p, (3, 3, *[1] * np.ndim(t)))
    cumulative = (t / np.exp(levels + slopes * x)) ** (1 / scales)
    return cumulative / scales / np.maximum(t, 1e-300), np.exp(-cumulative.sum(axis=0))


@pytest.fixture(scope="module")
def case():
    table = cohort()
    fit = js.fit(FORMULA, table, "weibull")
    left, right, entry, x = table[["left", "right", "entry", "x"]].to_numpy().T
    own, span = np.searchsorted(CAUSES, table["kind"]), np.where(right < np.inf, right - left, 0)
    # The tanh-sinh rule.
    s = np.linspace(-3, 3, 25)[:, None]
    u = 1 / (1 + np.exp(-np.pi * np.sinh(s)))
    weights = np.pi * np.cosh(s) * u * (1 - u) / 4 * np.where(span > 0, span, 1)

    def loglik(p):
        hazards, survival = curves(p, x, left + span * u)
        density = np.take_along_axis(hazards, own[None, None], 0)[0] * survival
        chance = np.where(right < np.inf, np.sum(weights * density, axis=0), survival[0])
        return np.log(chance / curves(p, x, entry)[1]).sum()

    return table, fit, assert_is_maximum(fit, loglik, TRUTH, NAMES)


def incidence(p, x, time):
    def density(v):
        hazards, survival = curves(p, x, time * v**4)
        return hazards * survival * 4 * time * v**3

    return integrate.quad_vec(density, 0, 1)[0]


def test_incidences_are_integrals_and_add_up_with_survival(case):
    _, fit, best = case
    times, new = [0.0, 0.05, 1.0, 2.0], {"x": [0, 1]}
    found = fit.incidence(times, new)
    assert list(found.columns) == ["row", "cause", "time", "estimate", "lower", "upper"]
    expected = [np.transpose([incidence(best, x, time) for time in times]) for x in (0, 1)]
    assert found["estimate"].to_numpy() == approx(np.ravel(expected), abs=2e-4)
    total = found.groupby(["row", "time"])["estimate"].sum().to_numpy()
    assert total + fit.survival(times, new)["estimate"].to_numpy() == approx(1, abs=1e-12)
    assert found.eval("0 <= lower <= estimate <= upper < 1").all()
    later = fit.incidence(2.0, {"x": [1]}, given=1.0)["estimate"].to_numpy()
    gained = incidence(best, 1, 2.0) - incidence(best, 1, 1.0)
    assert later == approx(gained / curves(best, 1, 1.0)[1], abs=2e-4)


def test_a_standardised_difference_has_the_delta_methods_band(case):
    _, fit, best = case

    def difference(p):
        return incidence(p, 1, 1.5) - incidence(p, 0, 1.5)

    root = fit._estimates.errors.root
    scales = np.transpose([root[f"{cause}~scale"] for cause in CAUSES])
    moves = np.column_stack([fit._estimates.root[:, 1::2], fit._estimates.root[:, ::2], scales])
    slopes = [(difference(best + h) - difference(best - h)) / 2e-3 for h in 1e-3 * moves]
    found = fit.incidence_difference(1.5, by="x")
    assert list(found["cause"]) == CAUSES
    assert found["estimate"].to_numpy() == approx(difference(best), abs=2e-4)
    reach = (found["upper"] - found["estimate"]).to_numpy()
    assert reach == approx(1.96 * np.linalg.norm(slopes, axis=0), 0.005)


def test_it_is_plotted_and_saved(case, tmp_path):
    _, fit, _ = case
    lines = fit.plot_incidence(by="x").get_lines()
    last = fit.standardized_incidence(lines[0].get_xdata()[-1], by="x")["estimate"]
    assert [line.get_ydata()[-1] for line in lines] == approx(list(last), abs=1e-4)
    fit.save(tmp_path / "fit", rows=True)
    again = js.load(tmp_path / "fit")
    assert again.incidence(1, {"x": [1]}).equals(fit.incidence(1, {"x": [1]}))
    assert again.solution.loglik == approx(fit.loglik)


def test_on_exact_rows_each_cause_is_fitted_as_if_alone():
    table = cohort().query("left > entry").assign(event=lambda t: t["right"] < np.inf)
    table = table.assign(code=np.searchsorted(CAUSES, table["kind"]) + 1, w=1 + table.index % 2)
    options = {"baseline": js.PiecewiseConstant(knots=[0.7]), "weights": "w", "se": "sandwich"}
    both = js.fit("Surv(left, event, cause=code) ~ x", table, **options)
    each = [js.fit(f"Surv(left, event & (code == {k})) ~ x", table, **options) for k in (1, 2, 3)]
    assert list(both.coef.index) == ["1~x", "2~x", "3~x"]
    assert both.loglik == approx(sum(fit.loglik for fit in each))
    assert list(both.se) == approx([fit.se["x"] for fit in each], 1e-5)
    assert list(both.incidence(1, {"x": [0]})["cause"]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("kind", "terms", "message"),
    [
        (None, "", r"its cause 'kind' is missing in 1 row \(0\)"),
        ("none", "", r"event but no cause in 1 row \(0\)"),
        ("death", "; scale ~ x", "death~scale"),
        ("death", "; cured ~ x", "cured of one cause can still have another"),
    ],
)
def test_what_cannot_be_fitted_is_named(kind, terms, message):
    table = cohort().sort_values("right", ignore_index=True)
    table.loc[table["right"] == np.inf, "kind"], table.loc[0, "kind"] = "none", kind
    with pytest.raises(ValueError, match=message):
        js.fit(FORMULA + terms, table, "weibull")


def test_r_agrees_on_intervals_and_exact_deaths(real_table, extensions):
    peer, table = extensions["5_cav_competing_pwc"], real_table("extensions/cav_competing.csv")
    pieces = js.PiecewiseConstant(knots=peer["cuts"])
    fit = js.fit("Interval(left, right, cause=cause) ~ donor_age + female", table, "cox", pieces)
    assert fit.loglik == approx(peer["loglik"], abs=1e-4)
    for name, estimate in fit.coef.items():
        theirs = "cause" + name.replace("~", "_")
        assert (estimate, fit.se[name]) == approx(
            (peer["estimates"][theirs], peer["se"][theirs]), 1e-4
        )
