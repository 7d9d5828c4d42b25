"""The step baseline with no terms: curves worked by hand, isotonic regression and Kaplan-Meier."""

import jax
import numpy as np
import pytest
from numpy import inf, log
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxsurv as js
from tests.nonparametric.reference import SIZE, TURNBULL, simulate, survival


def turnbull(left, right, entry=None, weights=None):
    return TURNBULL.fit(js.Data(left, right, entry, weights))


def kaplan_meier(time, event, at):
    sample = stats.CensoredData.right_censored(time, ~event)
    return stats.ecdf(sample).sf.evaluate(at)


def test_exact_times_and_intervals_share_their_mass():
    # Masses p at 1 and 1 - p at 4 give the likelihood p (1 - p)^3.
    solution = turnbull([1, 4, 0.5], [1, 4, 4], weights=[1, 3, 4])
    assert_allclose(survival(solution, [-1, 0, 0.9, 1, 2, 4, inf])[0], [1, 1, 1, 0.75, 0.75, 0, 0])
    assert_allclose(solution.loglik, log(0.25) + 3 * log(0.75))
    assert solution.params["coef"].shape == (0,)
    assert solution.fitted.dof == 1


def test_right_censored_rows_by_hand():
    solution = turnbull([1, 3, 4, 2, 5], [1, 3, 4, inf, np.nan])
    assert_allclose(survival(solution, [1, 3, 4])[0], [4 / 5, 8 / 15, 4 / 15])
    support = solution.fitted.support()
    assert_array_equal([support.left, support.right], [[1, 3, 4, 5], [1, 3, 4, inf]])


def test_falling_shares_are_pooled():
    solution = turnbull([0, 0, 0, 1, 2, 3], [1, 2, 3, inf, inf, inf], weights=[2, 6, 4, 8, 4, 6])
    assert_allclose(1 - survival(solution, [1, 2, 3])[0], [0.2, 0.5, 0.5])


def test_intervals_that_all_overlap():
    solution = turnbull([1, 2, 3], [9, 8, inf])
    assert (solution.status, solution.loglik) == (js.Status.CONVERGED, 0)
    support = solution.fitted.support()
    assert_array_equal([support.left, support.right], [[3], [8]])


def test_the_curve_is_undefined_inside_the_support():
    # A third each on (1, 2], (4, 6] and beyond 7.
    solution = turnbull([1, 4, 7], [2, 6, inf])
    times = np.array([1, 1.5, 2, 4, 5, 6, 7, 8])
    envelope = jax.jit(lambda given: solution.fitted.envelope(solution.params, times, {}, given))
    lower, upper = 3 * np.exp(envelope(0.0))[:, 0]
    assert_allclose(lower, [3, 2, 2, 2, 1, 1, 1, 0])
    assert_allclose(upper, [3, 3, 2, 2, 2, 1, 1, 1])
    # Survival to 5 may or may not leave the second third ahead.
    assert_allclose(np.exp(envelope(5.0))[:, 0, 5], [0.5, 1])


def test_a_row_is_at_risk_only_after_its_entry():
    solution = turnbull([1, 3, 2, 4], [1, 3, 2, 4], entry=[0, 0, 1, 1])
    assert_allclose(survival(solution, [1, 2, 3])[0], [1 / 2, 1 / 3, 1 / 6])
    assert solution.status == js.Status.CONVERGED
    assert solution.fitted.breaks() == []


@pytest.mark.parametrize(("last", "resumes", "lost"), [(2, 2, 0), (inf, 5, 0.5)])
def test_periods_that_no_subject_links(last, resumes, lost):
    # The early cohort dies out, or is lost, at 2. The late one enters at 5.
    solution = turnbull([1, 2, 6, 7, 8], [1, last, 6, 7, inf], entry=[0, 0, 5, 5, 5])
    assert solution.status == js.Status.NUISANCE_DIVERGES
    assert solution.fitted.breaks() == [(0, resumes)]
    assert_allclose(survival(solution, [1, 6])[0], [0.5, lost * 2 / 3])
    assert_allclose(survival(solution, [6, 7], given=np.array(5.0))[0], [2 / 3, 1 / 3])
    assert_allclose(solution.loglik, 2 * log(1 / 2) + 3 * log(1 / 3))


@pytest.mark.parametrize("seed", range(5))
def test_current_status_is_isotonic_regression(seed):
    generator = np.random.default_rng(seed)
    time, weights = np.sort(generator.uniform(0, 2, SIZE)), generator.uniform(0.2, 3, SIZE)
    event = generator.exponential(size=SIZE) < time
    rows = js.Data.current_status(time, event)
    solution = turnbull(rows.left, rows.right, weights=weights)
    expected = optimize.isotonic_regression(event, weights=weights).x
    assert_allclose(1 - survival(solution, time)[0], expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_right_censored_is_kaplan_meier(seed):
    generator = np.random.default_rng(seed)
    time, event = np.ceil(generator.exponential(30, SIZE)), generator.random(SIZE) < 0.7
    solution = turnbull(time, np.where(event, time, inf))
    assert_allclose(survival(solution, time)[0], kaplan_meier(time, event, time), atol=1e-9)


def test_entry_at_zero_is_no_entry():
    data = simulate(0, SIZE, exact=0.3)
    plain, entered = (turnbull(data.left, data.right, e) for e in (None, np.zeros(SIZE)))
    assert_allclose(survival(entered, data.left), survival(plain, data.left), atol=1e-8)


def test_many_exact_times_need_no_dense_matrix():
    n = 20_000
    generator = np.random.default_rng(0)
    time, event = generator.exponential(size=n), generator.random(n) < 0.9
    data = js.Data(time, np.where(event, time, inf))
    program = jax.jit(js.Model("cox", "step").fit).lower(data).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1000 * n
    at = np.linspace(0, 5, SIZE)
    assert_allclose(survival(program(data), at)[0], kaplan_meier(time, event, at), atol=1e-9)

    # A third of the times only bracketed: the curve solves Turnbull's self-consistency equations.
    left = np.where(np.arange(n) % 3, time, time * generator.uniform(0.5, 1, n))
    right = np.where(np.arange(n) % 3, time, time + generator.exponential(0.5, n))
    solution = program(js.Data(left, right))
    ends = np.r_[np.where(left == right, np.nextafter(left, 0), left), right, at]
    before, after, curve = np.split(survival(solution, ends)[0], [n, 2 * n])
    expected = np.clip((curve[:, None] - after) / (before - after), 0, 1).mean(axis=1)
    assert_allclose(curve, expected, atol=1e-9)
    assert solution.status == js.Status.CONVERGED


def test_a_small_buffer_says_so_and_a_tight_one_suffices():
    model = js.Model("cox", js.Step(jumps=12))
    statuses = set()
    for seed in range(12):
        data = simulate(seed, SIZE, visits=2)
        small, ample = model.fit(data), TURNBULL.fit(data)
        statuses.add(js.Status(int(small.status)))
        if len(ample.fitted.support().left) > 13:
            assert small.status == js.Status.BUFFER_FULL
        elif small.converged:
            assert_allclose(small.loglik, ample.loglik, atol=1e-9)
    assert statuses == {js.Status.CONVERGED, js.Status.BUFFER_FULL}


def test_adapting_chooses_the_matrix():
    model = js.Model("cox", "step")
    assert model.adapt(simulate(0, 4000)).baseline.jumps < 200
    assert model.adapt(simulate(0, 4000, exact=1)).baseline.jumps == 4000
    rows = simulate(0, 4000, exact=1)
    assert model.adapt(js.Data(rows.left - 1e-9, rows.right)).baseline.jumps == 4000
    assert js.Model("cox", js.Step(jumps=SIZE)).adapt(simulate(0, 4000)).baseline.jumps == SIZE


@pytest.mark.parametrize(
    ("left", "right", "weights", "status"),
    [
        ([1, 3], [2, 1], [1, 1], js.Status.INVALID_DATA),
        ([1, -3], [2, 1], [1, 1], js.Status.INVALID_DATA),
        ([1, 3], [2, 4], [1, -1], js.Status.INVALID_DATA),
        ([1, 3], [2, 4], [0, 0], js.Status.INVALID_DATA),
        ([1, 3], [inf, inf], [1, 1], js.Status.NO_EVENTS),
    ],
)
def test_impossible_rows_end_in_a_status(left, right, weights, status):
    solution = turnbull(left, right, weights=weights)
    assert solution.status == status
    assert np.isnan(solution.loglik)


def test_meaningless_models_are_refused():
    with pytest.raises(ValueError, match="piecewise"):
        js.Model("additive", "step")
    with pytest.raises(ValueError, match="baseline"):
        js.Model("linear", "step", [js.Linear("x")])
    with pytest.raises(ValueError, match="jumps"):
        js.Step(jumps=0)
