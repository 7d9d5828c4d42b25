"""The additive model's two rules, and what a fit says when its bound has moved it."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsurv as js
from jaxsurv._likelihood import cutting_planes
from jaxsurv._results.checks import lin_ying
from tests.results.predictions.test_spans import said

KNOT = js.PiecewiseLinear(knots=[1.0])


def treated_from_one(n=4000):
    """The hazard is 0.3 before time 1 and 3 after it. From then on, treatment takes off 2."""
    rng = np.random.default_rng(0)
    x, draw, seen = rng.integers(0, 2, n), rng.exponential(size=n), rng.uniform(0.05, 2.5, n)
    time = np.where(draw < 0.3, draw / 0.3, 1 + (draw - 0.3) / (3 - 2 * x))
    return pd.DataFrame({"id": np.arange(n), "x": x, "time": time, "t": seen, "e": time <= seen})


@pytest.mark.parametrize("valid", ["always", "rows"])
def test_a_value_is_bound_only_after_its_change(valid):
    table, family = treated_from_one(), js.Additive(valid=valid)
    long = pd.concat([table.assign(x=0, since=0), table[table.x == 1].assign(since=1)])
    formula = "CurrentStatus(t, e) ~ x"
    fit, text = said(js.fit, formula, long, family, KNOT, subject="id", since="since")
    assert not text and abs(fit.coef["x"] + 2) < 2 * fit.se["x"] < 0.4
    history = {"covariates": {"x": np.outer(table.x, [0.0, 1])}, "changes": np.ones((4000, 1))}
    data = js.Data.current_status(table.t.to_numpy(), table.e.to_numpy(), **history)
    solution = js.Model(family, KNOT, [js.Linear("x")]).fit(data)
    assert_allclose(solution.params["coef"], fit.coef, atol=1e-5)


@pytest.mark.parametrize("valid", ["always", "rows"])
def test_a_value_is_bound_only_after_entry(valid):
    table = treated_from_one().query("time > x").assign(e=1)
    fit = js.fit("Surv(time, e, entry=x) ~ x", table, js.Additive(valid=valid), KNOT)
    late = table[table.time > 1]
    rates = 1 / (late.time - 1).groupby(late.x).mean()
    assert_allclose(fit.coef["x"], rates[1] - rates[0], atol=1e-5)


def fading(n=400):
    """Events come early or never, and the covariates scale their rate."""
    rng = np.random.default_rng(1)
    x, z, draw = rng.integers(0, 2, n), rng.uniform(size=n), rng.exponential(size=n)
    share = draw / (1.5 * np.exp(-1.2 * x + 0.5 * z))
    time = -np.log1p(-np.minimum(share, 1 - 1e-9))
    end, entry = rng.uniform(1, 8, n), rng.uniform(0, 0.3, n) * (z < 0.5)
    table = {"entry": entry, "t": np.minimum(time, end), "e": time < end, "x": x, "z": z}
    return pd.DataFrame(table).query("t > entry")


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("valid", ["always", "rows"])
def test_both_rules_match_a_general_optimiser(valid):
    table, knots = fading(), np.array([0, 1.0, 3.0])
    table["l"] = np.where(table.e, np.maximum(np.floor(2 * table.t) / 2, table.entry), table.t)
    table["r"] = np.where(table.e, np.floor(2 * table.t) / 2 + 0.5, np.inf)
    x, event = table[["x", "z"]].to_numpy(), table.e.to_numpy()

    def exposure(time):
        time = time.to_numpy()[:, None]
        return np.hstack([np.clip(time - knots, 0, [1, 2, np.inf]), time * x])

    before, during = exposure(table.l) - exposure(table.entry), exposure(table.r.clip(0, 99))
    during = (during - exposure(table.l))[event]
    constraints = np.vstack([before[table.l > table.entry], during])
    if valid == "always":  # every entry lies in the first piece
        constraints = np.hstack([np.repeat(np.eye(3), len(x), axis=0), np.tile(x, (3, 1))])

    def loss(b):
        inside = np.maximum(during @ b, 1e-12)
        slope = before.sum(axis=0) - (1 / np.expm1(inside)) @ during
        return (np.sum(before @ b) - np.log(-np.expm1(-inside)).sum()) / len(x), slope / len(x)

    rule = optimize.LinearConstraint(constraints, 0)
    best = optimize.minimize(loss, [1, 1, 1, 0, 0], jac=True, constraints=rule, tol=1e-13)
    baseline = js.PiecewiseLinear(knots=knots[1:])
    fit = js.fit("Interval(l, r, entry=entry) ~ x + z", table, js.Additive(valid=valid), baseline)
    assert best.success and fit.converged
    assert_allclose(fit.loglik, -best.fun * len(x), atol=1e-5)
    assert_allclose(fit.coef, best.x[3:], atol=1e-5)


def only_the_shape(fit):
    """Six functions are too few for this hazard, and nothing else is amiss."""
    return all("reject the shape" in warning for warning in fit.summary().warnings)


def test_a_fading_hazard_is_warned_of_and_the_remedies_work():
    table, formula, six = fading(), "Surv(t, e, entry=entry) ~ x + z", js.Spline(df=6)
    fit, text = said(js.fit, formula, table, "additive", six)
    assert "has moved 'x'" in text and "js.Additive(valid='rows')" in text and "'cox'" in text
    assert "held at its bound" in str(fit.summary().notes)
    weaker, text = said(js.fit, formula, table, js.Additive(valid="rows"), six)
    # The effects are not additive, and the bootstrap's error of x is 1.6 times the information's.
    narrow, shape = weaker.summary().warnings
    assert "'x' may be too small" in narrow and "reject the shape" in shape
    assert weaker.converged and weaker.loglik > fit.loglik
    curve = said(weaker.standardized_survival, [0.5, 1, 2, 6])[0]
    assert (np.diff(curve.estimate) <= 0).all() and (curve.upper - curve.lower < 0.2).all()
    cox, text = said(js.fit, formula, table, "cox", six)
    assert only_the_shape(cox) and abs(cox.coef["x"] + 1.2) < 2 * cox.se["x"]


def test_least_squares_matches_timereg():
    # aalen(Surv(t, e) ~ const(x) + const(z), robust = 0), in R.
    fit = js.fit("Surv(t, e) ~ x + z", fading(), baseline=js.Spline(df=6))
    expected = [[-0.36286489, 0.19696862], [0.047543732, 0.062834425]]
    assert_allclose(lin_ying.estimate(fit._record.rows), expected, rtol=1e-6)


def test_least_squares_with_late_entry_matches_its_definition():
    table, spread, score = fading(), 0, 0
    for low, high in pairwise(np.unique(table[["entry", "t"]])):
        at_risk = table[(table.entry < high) & (table.t >= high)]
        x = at_risk[["x", "z"]].to_numpy()
        x = x - x.mean(axis=0)
        spread += (high - low) * x.T @ x
        score += x[at_risk.e & (at_risk.t == high)].sum(axis=0)
    fit = js.fit("Surv(t, e, entry=entry) ~ x + z", table, baseline=js.Spline(df=6))
    assert_allclose(lin_ying.estimate(fit._record.rows)[0], np.linalg.solve(spread, score))


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("long", [False, True])
def test_guarding_the_lowest_rows_gives_the_fit_that_guards_all(monkeypatch, long):
    table, options = fading(1500).assign(id=lambda d: d.index, g=lambda d: d.index % 2, since=0), {}
    if long:
        later = table.assign(since=lambda d: 0.5 + 4 * d.z, x=lambda d: 1 - d.x)
        table, options = pd.concat([table, later]), {"subject": "id", "since": "since"}
    fits = []
    for limit in (0, np.inf):
        monkeypatch.setattr(cutting_planes, "_MANY_VALUES", limit)
        formula = "Surv(t, e, entry=entry) ~ x + z + strata(g)"
        fits.append(js.fit(formula, table, "additive", js.PiecewiseLinear(6), **options))
    some, every = (fit.solution._state.slacks.size for fit in fits)
    assert some < every / 2 and "held at its bound" in str(fits[0].summary().notes)
    assert_allclose(*([*fit.coef, *fit.se, fit.loglik] for fit in fits), atol=1e-6)
