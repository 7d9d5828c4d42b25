"""The scores that decide whether a fixed shape is worth a second fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._compile.direct import directly
from jaxsurv._likelihood.shape_scores import shape_scores
from tests.units import Clayton

KNOTS = np.linspace(-3.0, 1.0, 5)
CAUSES = "Interval(left, right, cause=cause) ~ x"
WEIBULL = {"model": "cox", "baseline": js.PiecewiseLinear(1)}


def two_causes(n, hump=False):
    """The first cause has a constant hazard. So has the second, unless it has a hump."""
    random = np.random.default_rng(0)
    x = random.normal(size=n)
    first, second = random.exponential(2 * np.exp(-x / 2)), random.exponential(3, n)
    if hump:
        second = np.where(random.uniform(size=n) < 0.3, random.uniform(0.8, 1.2, n), 3 * second)
    time = np.minimum(first, second)
    columns = {"left": np.minimum(time, 3), "right": np.where(time < 3, time, np.inf), "x": x}
    return pd.DataFrame(columns | {"cause": np.where(first < second, 1, 2)})


def at_visits(table):
    left = np.floor(table["left"] * 4) / 4
    return table.assign(left=left, right=np.where(table["right"] < np.inf, left + 0.25, np.inf))


def scores_of(fit):
    solution = fit._record.solution
    with directly():
        return shape_scores(solution._problem.likelihood, solution._point, KNOTS)[: fit.n]


def test_constant_hazards_have_the_scores_worked_out_by_hand():
    table = two_causes(200).assign(count=np.arange(200) % 3 + 1.0)
    fit = js.fit(CAUSES, table, "exponential", weights="count")
    time, u = table["left"].to_numpy(), np.log(table["left"].to_numpy())

    def tents(u):
        return np.stack([np.interp(u, KNOTS, each) for each in np.eye(KNOTS.size)], axis=1)

    for k, found in enumerate(np.moveaxis(scores_of(fit), 1, 0), 1):
        rate = np.exp(-fit.coef[f"{k}~Intercept"] - fit.coef[f"{k}~x"] * table["x"].to_numpy())
        ended = ((table["cause"] == k) & (table["right"] < np.inf)).to_numpy()
        slopes = (tents(u + 1e-7) - tents(u)) / 1e-7
        wanted = ended[:, None] * (tents(u) + slopes) - (rate * time)[:, None] * tents(u)
        assert_allclose(found, wanted, atol=1e-6)


def test_the_scores_of_a_unit_vanish_along_the_fitted_shape():
    """A Weibull baseline is a line in log time, and the knots span all the times."""
    random = np.random.default_rng(0)
    time = random.exponential(size=200) / np.repeat(random.gamma(2, size=100), 2)
    table = at_visits(
        pd.DataFrame({"left": time.clip(max=2), "right": np.where(time < 2, time, np.inf)})
    )
    fit = js.fit("~ 1", table.assign(id=np.arange(200) // 2), response=Clayton(), **WEIBULL)
    scores = scores_of(fit)[:, 0]
    assert not scores[1::2].any() and scores[::2].any(axis=1).all()
    assert_allclose(scores.sum(axis=0) @ np.vander(KNOTS, 2), 0, atol=1e-4)
    assert np.abs(scores.sum(axis=0)).max() > 0.1


def test_a_sound_shape_costs_no_second_fit_and_one_wrong_cause_gets_a_warning(monkeypatch):
    with pytest.warns(js.FitWarning, match="reject the shape"):
        js.fit(CAUSES, at_visits(two_causes(600, hump=True)), **WEIBULL)
    fitted, plain = [], js.Model.fit
    monkeypatch.setattr(js.Model, "fit", lambda *a, **k: fitted.append(a) or plain(*a, **k))
    assert not js.fit(CAUSES, at_visits(two_causes(600)), **WEIBULL).summary().warnings
    assert len(fitted) == 1


def test_clusters_are_allowed_for_in_the_verdict_on_causes():
    copies = pd.concat([at_visits(two_causes(100)).assign(id=range(100))] * 30, ignore_index=True)
    with pytest.warns(js.FitWarning, match="reject the shape"):
        js.fit(CAUSES, copies, **WEIBULL)
    assert not js.fit(CAUSES, copies, cluster="id", **WEIBULL).summary().warnings
    humped = at_visits(two_causes(600, hump=True)).assign(id=np.arange(600) // 2)
    with pytest.warns(js.FitWarning, match="reject the shape"):
        js.fit(CAUSES, humped, cluster="id", **WEIBULL)
