"""Model.fit as a pure function: batching, invariance, statuses and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings, strategies as st
from pytest import approx
from scipy import optimize

import jaxsurv as js
from tests.models.samples import SIZE, changed, mixed

MODELS = {name: js.Model(name, terms=[js.Linear("x", "g")]) for name in ("additive", "odds")}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def test_vmap_equals_separate_fits_and_a_hopeless_set_harms_no_other():
    model, tables = MODELS["additive"], [mixed(seed, 100) for seed in range(64)]
    tables[7] = changed(tables[7], right=np.full(SIZE, np.inf))
    batch = jax.vmap(model.fit)(jax.tree.map(lambda *x: np.stack(x), *tables))
    assert np.flatnonzero(~batch.converged).tolist() == [7]
    assert batch.status[7] == js.Status.NO_EVENTS and batch.steps[7] <= 200
    separate = np.array([model.fit(table).params["coef"] for table in tables])
    np.testing.assert_allclose(batch.params["coef"], separate, atol=1e-8)


@each_model
@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 365.25, 1e6]), st.sampled_from([-5, 1.7e9]))
def test_units_shifts_reference_levels_and_order_change_nothing(model, seed, unit, shift):
    data = mixed(seed)
    x, g = np.round(data.covariates["x"] * 64) / 64, data.covariates["g"]
    data = changed(data, covariates={"x": x, "g": g})
    moved = js.Data(
        *(unit * t for t in (data.left, data.right, data.entry)),
        data.weights,
        {"x": x + shift, "g": 1 - g},
    )
    order = np.random.default_rng(seed).permutation(SIZE)
    one, other = model.fit(data), model.fit(jax.tree.map(lambda leaf: leaf[order], moved))
    scale = unit if model is MODELS["additive"] else 1
    exact = np.sum(data.left == data.right)
    assert other.loglik + exact * np.log(unit) == approx(float(one.loglik), abs=1e-6)
    np.testing.assert_allclose(
        other.params["coef"] * scale, one.params["coef"] * np.array([1, -1]), atol=1e-6
    )
    se = [js.standard_errors(solution)["coef"] for solution in (one, other)]
    np.testing.assert_allclose(se[1] * scale, se[0], rtol=1e-5)


@each_model
@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_weights_equal_repeated_rows(model, seed):
    data = mixed(seed)
    rows = np.random.default_rng(seed).integers(0, 150, SIZE)
    counted = model.fit(changed(data, weights=np.bincount(rows, minlength=SIZE)))
    repeated = model.fit(jax.tree.map(lambda leaf: leaf[rows], data))
    assert counted.loglik == approx(float(repeated.loglik), abs=1e-7)
    for method in ("information", "sandwich"):
        se = [js.standard_errors(solution, method)["coef"] for solution in (counted, repeated)]
        np.testing.assert_allclose(*se, rtol=1e-5)


@pytest.mark.parametrize(
    ("field", "value"), [("left", 99.0), ("left", -1.0), ("entry", 99.0), ("weights", -1.0)]
)
def test_an_impossible_row_is_a_status_unless_it_has_no_weight(field, value):
    model, data = MODELS["odds"], mixed(0)
    row = np.arange(SIZE) == np.argmax(np.isfinite(data.right))
    bad = changed(data, **{field: np.where(row, value, getattr(data, field))})
    solution = model.fit(bad)
    assert solution.status == js.Status.INVALID_DATA and np.isnan(solution.params["coef"]).all()
    ignored, without = (model.fit(changed(d, weights=1.0 * ~row)) for d in (bad, data))
    assert ignored.converged and ignored.loglik == without.loglik


@each_model
def test_collinear_and_separated_covariates_are_failures(model):
    data = mixed(0)
    x, g = data.covariates["x"], data.covariates["g"]
    for other in (np.ones(SIZE), 2 * x + 1):
        solution = model.fit(changed(data, covariates={"x": x, "g": other}))
        assert solution.status == js.Status.COLLINEAR
    all_at_once = changed(data, left=data.left * (1 - g), right=np.where(g, 2.5, data.right))
    solution = model.fit(all_at_once)
    assert solution.status == js.Status.DIVERGES and solution.runaway["coef"][1]
    assert np.isinf(js.standard_errors(solution)["coef"][1])


def test_additive_curves_never_rise_even_beyond_the_data():
    solution, times = MODELS["additive"].fit(mixed(0)), np.linspace(0, 6, 50)
    rows = {"x": np.array([0.0, -3.5, -40.0]), "g": np.zeros(3)}
    log_s = jax.jit(lambda s: s.fitted.log_survival(s.params, times, rows))(solution)
    assert np.all(np.diff(log_s) <= 1e-12) and not log_s[:, 0].any() and log_s[0, -1] < -3
    negative = jax.jit(lambda s: s.fitted.negative_hazard(s.params, rows))(solution)
    assert negative.tolist() == [False, True, True]


def test_late_entry_for_all_converges_though_the_baseline_may_not():
    model, statuses = js.Model("cox", terms=[js.Linear("g")]), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        g, entry = rng.integers(0, 2, SIZE), rng.uniform(50, 75, SIZE)
        time = entry + 15 * rng.exponential(size=SIZE) / np.exp(0.5 * g)
        solution = model.fit(js.Data(time, time, entry, covariates={"g": g}))
        rates = [np.sum(g == k) / np.sum((time - entry)[g == k]) for k in (0, 1)]
        assert solution.params["coef"][0] == approx(np.log(rates[1] / rates[0]), abs=0.08)
        statuses.append(int(solution.status))
    assert set(statuses) == {js.Status.CONVERGED, js.Status.NUISANCE_DIVERGES}


def test_strata_without_terms_are_separate_fits():
    data, baseline = mixed(3), js.PiecewiseLinear(knots=[0.5, 1.0])
    together = js.Model("additive", baseline, [js.Strata("g", 2)]).fit(data)
    apart = [changed(data, weights=1.0 * (data.covariates["g"] == k)) for k in (0, 1)]
    assert together.loglik == approx(
        sum(js.Model("additive", baseline).fit(d).loglik for d in apart)
    )
    assert together.fitted.dof == 6


def test_jit_takes_a_model_with_given_knots_and_a_given_penalty():
    model = js.Model("cox", js.PiecewiseLinear(knots=[0.5]), [js.Smooth("w", penalty=2.0)])
    assert jax.jit(model.fit).eval_shape(mixed(0)).params["w"].shape == (9,)


def test_derivatives_through_a_model_with_active_constraints():
    data, moves = mixed(1), np.random.default_rng(0).normal(size=(3, SIZE))

    def fit(t):
        stretch = jnp.exp(t[1] * moves[1])
        covariates = data.covariates | {"x": data.covariates["x"] + t[2] * moves[2]}
        times = (
            data.left * stretch,
            jnp.where(data.event, np.nan_to_num(data.right, posinf=1) * stretch, np.inf),
            data.entry * stretch,
        )
        terms = [js.Linear("x", "g"), js.Smooth("w", 5, penalty=1 + t[3])]
        solution = js.Model("additive", terms=terms).fit(
            js.Data(*times, 1 + t[0] * moves[0], covariates)
        )
        return solution.params["coef"], jnp.min(solution._state.slacks[5:])

    values = jax.jit(fit)
    assert values(np.zeros(4))[1] < 1e-8
    expected = np.array([values(h)[0] - values(-h)[0] for h in 1e-6 * np.eye(4)]).T / 2e-6
    derivative = jax.jit(jax.jacrev(lambda t: fit(t)[0]))(np.zeros(4))
    np.testing.assert_allclose(derivative, expected, rtol=1e-4, atol=1e-7)


def test_derivatives_of_a_self_tuned_fit_hold_its_smoothness_fixed():
    data = mixed(0, effect=lambda covariates: np.sin(2 * covariates["w"]))
    model = js.Model("cox", terms=[js.Linear("g"), js.Smooth("w")])
    smooth = model.fit(data).fitted.predictor["w"]
    penalty = float(smooth.curve.strength * smooth.moments.spread[0] ** 3 / 2)
    fixed = js.Model("cox", terms=[js.Linear("g"), js.Smooth("w", 10, penalty=penalty)])

    def coef(model, scale):
        weights = jnp.where(np.arange(SIZE) < 100, scale, 1.0)
        return model.fit(changed(data, weights=weights)).params["coef"][0]

    expected = float(coef(fixed, 1.001) - coef(fixed, 0.999)) / 0.002
    assert jax.jit(jax.grad(lambda scale: coef(model, scale)))(1.0) == approx(expected, rel=1e-3)


@each_model
def test_influence_tracks_leaving_a_row_out(model):
    data = mixed(2)
    solution = model.fit(data)
    refits = [model.fit(changed(data, weights=1.0 * (np.arange(SIZE) != i))) for i in range(60)]
    change = np.array([solution.params["coef"] - refit.params["coef"] for refit in refits])
    influence = np.asarray(jax.jit(lambda s: js.influence(s, "coef"))(solution))[:60]
    assert np.median(np.abs(influence - change)) < 0.05 * np.median(np.abs(change))


@each_model
def test_profile_information_is_the_curvature_of_the_profile(model):
    @jax.jit
    def both(solution):
        grid = solution.params["coef"][1] + jnp.array([-1e-3, 0, 1e-3])
        values = js.profile_loglik(solution, lambda p: p["coef"][1], grid)
        return -jnp.diff(values, 2)[0] / 1e-6, js.profile_information(
            solution, lambda p: p["coef"][1]
        )

    curvature, information = both(model.fit(mixed(1)))
    assert curvature == approx(float(information[0, 0]), rel=1e-3)


def test_optax_reaches_newtons_optimum():
    data, model = mixed(0), MODELS["odds"]
    newton, descent = model.fit(data), model.fit(data, solver=js.Descent(optax.lbfgs(), steps=300))
    assert descent.converged and descent.loglik == approx(float(newton.loglik), abs=1e-4)
    np.testing.assert_allclose(descent.params["coef"], newton.params["coef"], atol=1e-4)
    se = [js.standard_errors(solution)["coef"] for solution in (newton, descent)]
    np.testing.assert_allclose(*se, rtol=1e-3)


def test_the_additive_density_is_valid_everywhere_and_peaks_at_the_fit():
    data, model = changed(mixed(0), entry=None), MODELS["additive"]
    density = model.log_density(data)
    loss = jax.jit(jax.value_and_grad(lambda x: -density.loglik(x)))
    assert np.isfinite([loss(x)[0] for x in np.random.default_rng(0).normal(0, 3, (20, 8))]).all()
    best = optimize.minimize(loss, np.asarray(density.start), jac=True, method="BFGS")
    assert -best.fun == approx(float(model.fit(data).loglik), abs=0.01)


class Gumbel(js.Link):
    def log_survival(self, z):
        return js.log1mexp(jnp.exp(-z))


class Straight(js.Baseline):
    def start(self):
        return js.Positive(1.0)

    def __call__(self, slope, u):
        return slope * u


class Treated(js.Term):
    name = "treated"

    def start(self):
        return jnp.zeros(())

    def __call__(self, effect, covariates):
        return effect * covariates["g"]


def test_own_link_baseline_and_term_work_with_every_standard_error_and_in_a_study():
    model = js.Model(Gumbel(), Straight(), [Treated()])

    def replicate(key):
        # P(T <= t) = exp(-exp(-(2 log t + 0.5 g))).
        g, key = jnp.arange(400) % 2, jax.random.split(key)
        time = jnp.exp((jax.random.gumbel(key[0], (400,)) - 0.5 * g) / 2)
        solution = model.fit(js.Data(time, time, covariates={"g": g}))
        methods = ["information", "sandwich", "profile", js.Bootstrap(30), js.Jackknife(20)]
        se = jnp.array([js.standard_errors(solution, m, key=key[1])["treated"] for m in methods])
        return {"estimate": jnp.full(5, solution.params["treated"]), "se": se}

    summary = js.monte_carlo(replicate, 30, seed=0).summary([0.5] * 5)
    # Each group's location has variance 1/200; the scale's error adds under 2% to the difference's.
    np.testing.assert_allclose(summary["se"], 0.1, rtol=0.08)
    assert abs(summary["bias"][0]) < 3 * 0.1 / np.sqrt(30)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.Model("frechet"), "one of"),
        (lambda: js.Model("cox", "flat"), "one of"),
        (lambda: js.Model("cox", terms=[js.Smooth("coef")]), "taken"),
        (lambda: js.Model("cox", terms=[js.Linear("x"), js.Linear("x")]), "twice"),
        (lambda: js.Index("x"), "use Smooth"),
        (lambda: js.Smooth("x", df=3), "4 or more"),
        (lambda: js.Smooth("x", penalty=-1), "not negative"),
        (lambda: js.PiecewiseLinear(knots=[2, 1]), "increasing"),
        (lambda: js.Data([1, 2], [2, 3], covariates={"x": [1]}), "'x' has shape"),
        (lambda: js.Model("cox", terms=[js.Linear("age")]).fit(mixed(0)), "age"),
        (lambda: js.Model("cox", "step").log_density(mixed(0)), "spline"),
    ],
)
def test_mistakes_get_a_clear_error(call, message):
    with pytest.raises(ValueError, match=message):
        call()
