"""The step baseline with a predictor that changes, against dense likelihoods written out here."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import minimize, minimize_scalar

import jaxsurv as js
from tests.likelihood.test_runs import FORMULA, LONG, histories


def profile_of(table, predictor):
    """With a jump at every end and entry, by a general optimiser."""
    left, right, entry = (table[name].to_numpy()[::3, None] for name in ("left", "right", "entry"))
    times = np.unique([left, right, entry])[1:-1]
    since, dose = (table[name].to_numpy().reshape(-1, 3) for name in ("since", "dose"))
    dose = np.take_along_axis(dose, (times[:, None, None] > since[:, 1:]).sum(2).T, 1)
    left = np.where(left == right, left - 1e-9, left)
    before, within = (entry < times) & (times <= left), (left < times) & (times <= right)
    event = right[:, 0] < np.inf

    def profile(beta):
        ratio = np.exp(predictor(beta, dose, times))
        cost, brackets = np.sum(ratio * before, axis=0), (ratio * within)[event]

        def loss(sizes):
            spent = brackets @ sizes + 1e-12
            gradient = cost - brackets.T @ (1 / np.expm1(spent))
            return cost @ sizes - np.sum(np.log(-np.expm1(-spent))), gradient

        bounds, options = [(0, 30)] * times.size, {"ftol": 1e-15, "gtol": 1e-9}
        start = np.full(times.size, 0.02)
        return -minimize(loss, start, jac=True, bounds=bounds, options=options).fun

    return profile


@pytest.fixture(scope="module")
def table():
    return histories(60)


def test_it_maximises_the_profile_likelihood_and_has_its_curvature(table):
    profile = profile_of(table, lambda beta, dose, times: beta * dose)
    best = minimize_scalar(lambda beta: -profile(beta), bounds=(-1, 2), options={"xatol": 1e-4})
    fit = js.fit(FORMULA, table, "cox", "step", **LONG)
    assert (fit.loglik, fit.coef["dose"]) == approx((-best.fun, best.x), abs=1e-3)
    curvature = (-2 * best.fun - profile(best.x - 0.03) - profile(best.x + 0.03)) / 0.03**2
    assert fit.se["dose"] == approx(curvature**-0.5, rel=0.02)


def test_a_varying_effect_is_read_at_every_jump(table):
    fit = js.fit(
        FORMULA.replace("dose", "varying(dose, df=2, degree=1)"), table, "cox", "step", **LONG
    )
    profile = profile_of(table, lambda beta, dose, times: (beta[0] + beta[1] * times) * dose)
    beta = np.diff(fit.effect("varying(dose)", [0, 1])["estimate"], prepend=0)
    assert fit.loglik == approx(profile(beta), abs=1e-4)
    assert all(profile(beta + step) < fit.loglik for step in np.kron(np.eye(2), [[0.02], [-0.02]]))


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_exact_times_give_the_fit_and_the_bands_of_periods_that_each_enter_late(tmp_path):
    table = histories(80)
    table = table.assign(time=table.left + 0.01, event=table.right < np.inf, g=table.id % 2)
    table["stop"] = np.fmin(table.groupby("id")["since"].shift(-1), table.time)
    table = table[table.since < table.time].assign(event=lambda t: t.event & (t.stop == t.time))
    formula = "Surv(stop, event, entry=since) ~ dose + strata(g)"
    apart = js.fit(formula, table, "cox", "step", cluster="id")
    js.fit(formula, table, "cox", "step", "sandwich", **LONG).save(tmp_path / "fit")
    joined = js.load(tmp_path / "fit")
    assert_allclose([joined.coef, joined.se], [apart.coef, apart.se], rtol=0.01)
    # Only the fit by periods allows for clusters in its baseline, so bands are compared without.
    apart = js.fit(formula, table, "cox", "step")
    js.fit(formula, table, "cox", "step", **LONG).save(tmp_path / "fit")
    joined = js.load(tmp_path / "fit")
    assert joined.loglik == approx(apart.loglik)
    new, columns = {"dose": [0, 2], "g": [0, 1]}, ["estimate", "lower", "upper"]
    curves = (fit.survival([0.4, 1], new)[columns] for fit in (joined, apart))
    assert_allclose(*curves, rtol=0.01)
    path = {"id": [1, 1], "since": [0, 0.5], "dose": [0, 2], "g": [0, 1]}
    first = apart.survival(0.5, new)["estimate"][0]
    then = apart.survival(1, new, given=0.5)["estimate"][1]
    assert joined.survival(1, path, **LONG)["estimate"].item() == approx(first * then, rel=1e-4)


def test_a_treatment_under_which_nobody_has_the_event_is_named(table):
    spared = table.assign(on=(table.right == np.inf) & (table.since > 0))
    with pytest.warns(js.FitWarning, match="'on'"):
        fit = js.fit(FORMULA + " + on", spared, "cox", "step", **LONG)
    assert np.isinf(fit.se["on"]) and np.isfinite(fit.se["dose"])


def test_other_links_and_traced_fits_are_refused(table):
    with pytest.raises(js.DataError, match="smooth baseline"):
        js.fit(FORMULA, table, "odds", "step", **LONG)
    data = js.Data([1, 2], [2, 3], covariates={"x": [0, 1]})
    with pytest.raises(js.DataError, match="outside jit"):
        jax.jit(js.Model("cox", "step", [js.Varying("x")]).fit)(data)
