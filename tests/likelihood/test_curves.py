"""Smooth terms and the single index."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import jaxsurv as js
from tests.models.samples import changed, mixed

TUNED = js.Model("cox", terms=[js.Linear("x", "g"), js.Smooth("w")])
GRID = np.linspace(-1.8, 1.8, 25)


@jax.jit
def effect(solution, name, values):
    return solution.fitted.effect(solution.params, next(iter(name)), values)


def test_a_straight_effect_gets_about_one_degree_of_freedom():
    # REML picks the straight line about two times in three, as it does in mgcv.
    tables = [mixed(seed, effect=lambda c: 0.4 * c["w"]) for seed in range(200)]
    fits = js.batch_map(TUNED.fit, jax.tree.map(lambda *each: np.stack(each), *tables))
    assert fits.converged.all()
    edf = np.asarray(fits.fitted.edf["w"])
    assert np.median(edf) < 1.1 and edf.mean() < 1.6 and edf.min() > 0.99


def test_a_wave_is_recovered_and_centred():
    data = mixed(0, effect=lambda c: np.sin(3 * c["w"]))
    solution = TUNED.fit(data)
    assert 5 < solution.fitted.edf["w"] < 9
    assert np.std(effect(solution, {"w": None}, GRID) - np.sin(3 * GRID)) < 0.25
    assert effect(solution, {"w": None}, data.covariates["w"]).mean() == approx(0, abs=1e-10)
    assert solution.fitted.dof == approx(8 + solution.fitted.edf["w"])


def test_the_tuned_curve_does_not_depend_on_the_covariates_units():
    data = mixed(1, effect=lambda c: c["w"] ** 2 / 2)
    moved = changed(data, covariates=data.covariates | {"w": 1e4 * data.covariates["w"] + 7})
    assert TUNED.fit(moved).loglik == approx(float(TUNED.fit(data).loglik), abs=1e-6)


def test_the_penalty_is_the_integral_of_the_squared_second_derivative():
    data = mixed(2, effect=lambda c: c["w"] ** 2 / 2)
    solution = js.Model("cox", terms=[js.Smooth("w", 6, penalty="rate")]).fit(data)
    w = np.linspace(data.covariates["w"].min(), data.covariates["w"].max(), 2001)
    bend = np.diff(effect(solution, {"w": None}, w), 2) / (w[1] - w[0]) ** 2
    expected = 300 ** (1 / 3) * integrate.trapezoid(bend**2, w[1:-1])
    assert solution.fitted.predictor.penalty(solution.params) == approx(expected, rel=0.01)


INDEX = js.Model("cox", terms=[js.Index(*"abcdef")])
SCALES = np.array([1, 10, 0.1, 1, 1, 1000])


def index_sample(seed, direction, psi, n=600):
    """Interval data whose index has unit variance; the covariates' units differ widely."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-np.sqrt(3), np.sqrt(3), (6, n))
    time = rng.exponential(size=n) / np.exp(psi(direction @ u))
    visits = np.cumsum(rng.uniform(0.1, 0.8, (3, n)), axis=0)
    left = np.max(np.where(visits < time, visits, 0), axis=0)
    right = np.min(np.where(visits >= time, visits, np.inf), axis=0)
    return js.Data(
        left, right, covariates=dict(zip("abcdef", SCALES[:, None] * u + 5, strict=True))
    )


@pytest.mark.parametrize("psi", [lambda u: 1.2 * np.cos(2 * u), lambda u: 0.6 * u**2 - 0.6])
def test_a_symmetric_index_of_six_covariates_is_found(psi):
    for seed in range(6):
        direction = np.random.default_rng(100 + seed).normal(size=6)
        direction /= np.linalg.norm(direction)
        solution = INDEX.fit(index_sample(seed, direction, psi))
        found = np.asarray(solution.params["index"]["direction"])
        assert solution.converged and found[0] > 0 and np.linalg.norm(found) == approx(1)
        assert abs(found * SCALES @ direction) / np.linalg.norm(found * SCALES) > np.cos(np.pi / 9)


def test_the_sign_is_right_when_the_first_loading_is_near_zero():
    direction = np.array([0, 0.6, 0, 0.8, 0, 0])
    for seed in range(4):
        data = index_sample(seed, direction, lambda u: u)
        solution = INDEX.fit(data)
        found = np.asarray(solution.params["index"]["direction"])
        columns = np.array([data.covariates[name] for name in "abcdef"])
        curve = effect(solution, {"index": None}, found @ columns)
        assert (
            found[0] > 0 and np.corrcoef(curve, direction @ (columns / SCALES[:, None]))[0, 1] > 0.9
        )
    # Draws that flipped sides would spread the large loading over (-1, 1).
    resampled = js.standard_errors(solution, js.Bootstrap(40), key=jax.random.key(0))
    ratio = (
        resampled["index"]["direction"][1] / js.standard_errors(solution)["index"]["direction"][1]
    )
    assert 0.5 < ratio < 2
