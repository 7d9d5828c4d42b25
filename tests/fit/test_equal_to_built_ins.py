"""What a built-in model can do, a user's own can, and its mistakes are named."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.jax_defaults

generator = np.random.default_rng(5)
N, SIX = 300, [f"z{k}" for k in range(6)]
TABLE = pd.DataFrame(generator.normal(size=(N, 7)), columns=["x", *SIX])
EVENT_TIME = generator.exponential(np.exp(-0.5 * TABLE.x - 0.8 * TABLE.z0))
LAST = generator.uniform(0.5, 3, N)
TABLE = TABLE.assign(time=np.minimum(EVENT_TIME, LAST), event=EVENT_TIME <= LAST, seen=LAST)
TABLE["arm"] = generator.choice(["a", "b"], N)
FORMULA = "Surv(time, event) ~ x"


def data_of(table, **more):
    right = np.where(table.event, table.time, np.inf)
    return js.Data(table.time, right, covariates=table[["x", "z0"]], **more)


# ---- Penalties


class Ridge(js.Term):
    strength: float
    name = "six"

    def start(self):
        return jnp.zeros(6)

    def __call__(self, params, covariates):
        return params @ jnp.stack([covariates[name] for name in SIX])

    def penalty(self, params):
        return self.strength * params @ params / 2


class Lasso(Ridge):
    def start(self):
        return js.Positive(jnp.ones((2, 6)))

    def __call__(self, params, covariates):
        return super().__call__(params[0] - params[1], covariates)

    def penalty(self, params):
        return self.strength * params.sum()


def df(fit):
    return fit.aic / 2 + fit.loglik


@pytest.mark.parametrize("model", [("exponential",), ("cox", js.Spline(4)), ("cox", "step")])
def test_a_ridge_costs_between_none_and_all_of_its_coefficients(model):
    without = js.fit(FORMULA, TABLE, *model)
    full = js.fit(" + ".join([FORMULA, *SIX]), TABLE, *model)
    stiff, slack = (js.fit(FORMULA, TABLE, *model, terms=[Ridge(k)]) for k in (1e9, 1e-9))
    assert_allclose([df(stiff), df(slack)], [df(without), df(full)], atol=1e-5)
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(
        slack.summary().parameters, full.summary().coefficients.loc[SIX, columns], rtol=1e-5
    )
    assert "six[5]" in repr(slack)
    with pytest.raises(ValueError, match="same number of parameters"):
        js.fit(FORMULA, TABLE, *model, terms=[Ridge(1e4)]).likelihood_ratio_test(without)


def test_a_step_baseline_with_a_varying_effect_costs_only_its_terms():
    formula = "Surv(time, event) ~ varying(x, knots=[0.5], degree=0)"
    assert_allclose(df(js.fit(formula, TABLE, "cox", "step", terms=[Ridge(1e9)])), 2, atol=1e-5)


def test_a_ridge_has_the_trace_of_its_hat_matrix_as_df(tmp_path):
    # The exponential law's information is X' diag(time * hazard) X.
    fit = js.fit(FORMULA, TABLE, "exponential", terms=[Ridge(150.0)])
    design = np.column_stack([np.ones(N), TABLE[["x", *SIX]]])
    hazard = np.exp(-design @ np.append(fit.coef, fit.summary().parameters["estimate"]))
    information = design.T * (TABLE.time.to_numpy() * hazard) @ design
    penalised = information + np.diag([0, 0, *[150] * 6])
    assert_allclose(df(fit), np.trace(np.linalg.solve(penalised, information)), rtol=1e-6)
    fit.save(tmp_path / "ridge.jaxsurv")
    assert (
        js.load(tmp_path / "ridge.jaxsurv", terms=[Ridge])
        .summary()
        .parameters.equals(fit.summary().parameters)
    )


def test_a_lasso_costs_the_coefficients_that_it_keeps():
    fit = js.fit(FORMULA, TABLE, "exponential", terms=[Lasso(40.0)])
    assert list(fit.summary().parameters.query("estimate > 1e-6").index) == ["six[1, 0]"]
    assert (fit.summary().parameters["lower"] >= 0).all()
    assert_allclose(df(fit), 3, atol=1e-6)


def test_the_difference_of_a_lasso_s_parts_has_an_error():
    x = np.random.default_rng(0).normal(size=(200, 3))

    def errors(x):
        lasso = js.maximize(
            lambda parts, d: -((d["y"] - d["x"] @ (parts[0] - parts[1])) ** 2) / 2,
            js.Positive(jnp.ones((2, 3))),
            {"x": x, "y": x @ jnp.array([2.0, 0.0, -1.0])},
            penalty=lambda parts: 50 * parts.sum(),
        )
        return js.delta_method(lasso, lambda p: (p[0] - p[1], p[0] + p[1])).se

    for difference, total in (errors(x), jax.jit(errors)(x)):
        assert_allclose(difference, np.sqrt(np.diag(np.linalg.inv(x.T @ x))), rtol=1e-4)
        assert np.isinf(total).all()


def test_only_the_sum_of_two_means_is_identified():
    start = {"a": 0.0, "b": 0.0}
    solution = js.maximize(lambda p, y: -((y - p["a"] - p["b"]) ** 2) / 2, start, jnp.arange(4.0))
    se = js.delta_method(solution, lambda p: [p["a"] + p["b"], p["a"] - p["b"], p["a"]]).se
    assert_allclose(se, [0.5, np.inf, np.inf], rtol=1e-5)


# ---- Weights as a mask

BY_ROWS = [js.Spline(penalty="auto"), js.PiecewiseLinear(), js.PiecewiseConstant()]


@pytest.mark.parametrize("baseline", [*BY_ROWS, "auto", "step"])
def test_a_mask_gives_the_fit_of_its_rows(baseline):
    model = js.Model("cox", baseline, [js.Linear("x"), js.Smooth("z0")])
    masked = model.fit(data_of(TABLE, weights=np.arange(N) < 60))
    alone = model.fit(data_of(TABLE[:60]))
    assert_allclose(masked.params["coef"], alone.params["coef"], rtol=1e-5)
    assert_allclose(masked.loglik, alone.loglik, rtol=1e-6)


@pytest.mark.parametrize("baseline", BY_ROWS)
def test_a_traced_mask_says_what_to_pass(baseline):
    model = js.Model("cox", baseline, [js.Linear("x")])

    def fit(model, n):
        return model.fit(data_of(TABLE, weights=jnp.arange(N) < n)).params["coef"]

    with pytest.warns(js.FitWarning, match="sized for all 300 rows.*model.adapt"):
        jax.eval_shape(lambda n: fit(model, n), 60)
    adapted = model.adapt(data_of(TABLE[:60]))
    with warnings.catch_warnings(action="error"), jax.enable_x64():
        masked = jax.jit(lambda n: fit(adapted, n))(60)
    assert_allclose(masked, adapted.fit(data_of(TABLE[:60])).params["coef"], rtol=1e-5)


def test_bic_tries_the_sizes_of_the_rows_that_count():
    def sizes(data):
        return js.select_by_bic(lambda df: js.Model("cox", js.Spline(df)), data).bic

    masked = sizes(data_of(TABLE, weights=np.arange(N) < 30))
    assert_allclose(masked, sizes(data_of(TABLE[:30])), rtol=1e-5)


# ---- Conditioning


@pytest.mark.parametrize("model", [("cox", js.Spline(4)), ("weibull",), ("cox", js.Step())])
def test_given_is_that_of_a_table_s_fit(model):
    late = TABLE.assign(entry=0.1 + TABLE.seen / 10).query("time > entry")
    fit = js.fit("Surv(time, event, entry=entry) ~ x", late, *model)
    solution = js.Model(*model, terms=[js.Linear("x")]).fit(data_of(late, entry=late.entry))
    times, starts = np.array([0.25, 0.5, 1.0]), [0.2, 0.3]
    log_s = solution.fitted.log_survival(solution.params, times, {"x": [0, 1]}, given=starts)
    assert log_s[1, 0] == 0  # it is before that row's start
    for row, start in enumerate(starts):
        expected = fit.survival(times[1:], {"x": [row]}, given=start)["estimate"]
        assert_allclose(np.exp(log_s[row, 1:]), expected, rtol=1e-4)


def test_given_divides_a_linear_regression_s_curve():
    data = js.Data.current_status(LAST, TABLE.event, covariates=TABLE[["x"]])
    solution = js.Model("aft", terms=[js.Linear("x")]).fit(data)

    def survival(times, **given):
        return jnp.exp(solution.fitted.log_survival(solution.params, times, {"x": [0]}, **given))

    conditional = jax.jit(lambda start: survival([2.0], given=start))(0.7)
    assert_allclose(conditional, survival([2.0]) / survival([0.7]), rtol=1e-5)


# ---- Starting values from jitted helpers


def own_parts(helper):
    positive = helper(lambda x: js.Positive(1 - js.log1mexp(x + 5)))

    class Law(js.Family):
        def start(self):
            return {"g": positive(1.0)}

        def log_survival(self, time, baseline, eta, g):
            return -jnp.log1p(g * jnp.exp(baseline + eta)) / g

    class Straight(js.Baseline):
        def start(self):
            return positive(1.0)

        def __call__(self, slope, u):
            return slope * u

    class Rising(js.Term):
        name = "rising"

        def start(self):
            return positive(1.0)

        def __call__(self, slope, covariates):
            return slope * covariates["z0"]

    return [
        {"model": Law(), "baseline": js.Spline(4)},
        {"model": js.Cure(Law(), np.inf), "baseline": js.Spline(2)},
        {"baseline": Straight(), "terms": [Rising()]},
        {"baseline": "step", "terms": [Rising()]},
    ]


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("case", range(4))
def test_start_may_call_a_jitted_helper(case):
    jitted, plain = (js.fit(FORMULA, TABLE, **own_parts(x)[case]) for x in (jax.jit, lambda f: f))
    assert_allclose([jitted.coef, jitted.se], [plain.coef, plain.se], rtol=1e-6)
    assert_allclose(jitted.summary().parameters, plain.summary().parameters, rtol=1e-6)


# ---- Mistakes


def test_a_replicate_may_fit_a_fixed_table_but_not_its_draws():
    def pilot(key):
        fit = js.fit(FORMULA, TABLE)
        chance = fit.survival([1.0], {"x": [0.0]})["estimate"].item()
        return {"estimate": js.simulate.uniform(key, ()), "chance": chance}

    expected = js.fit(FORMULA, TABLE).survival([1.0], {"x": [0.0]})["estimate"].item()
    assert_allclose(js.monte_carlo(pilot, 2).results["chance"], expected)
    for call in (js.fit, js.logrank_test):

        def replicate(key, call=call):
            call(FORMULA, {"time": js.simulate.exponential(key, 9), "event": 1, "x": np.arange(9)})

        with pytest.raises(TypeError, match=r"in a replicate.*Model\(\.\.\.\)\.fit\(data\)"):
            js.monte_carlo(replicate, 2)
    fit = js.fit(FORMULA, TABLE)
    with pytest.raises(TypeError, match=r"predict from solution\.fitted"):
        jax.jit(lambda x: fit.survival([1.0], {"x": x}))(jnp.ones(2))


@pytest.mark.parametrize("call", [js.check_likelihood, js.maximize])
def test_a_model_is_not_a_likelihood(call):
    with pytest.raises(TypeError, match=r"not a Model.*jaxsurv\.fit"):
        call(js.Model("cox"), None, data_of(TABLE))


def test_a_fit_is_not_a_solution():
    with pytest.raises(TypeError, match=r"not a Fit.*fit\.solution"):
        js.standard_errors(js.fit(FORMULA, TABLE))


@pytest.mark.parametrize("baseline", ["auto", "step"])
@pytest.mark.parametrize("terms", ["x", "s(x, df=4)", "strata(arm)"])
def test_a_solution_s_curves_send_a_table_to_the_fit(terms, baseline):
    solution = js.fit(f"Surv(time, event) ~ {terms}", TABLE, "cox", baseline).solution
    for rows in (TABLE[["x"]], TABLE[["x", "arm"]]):
        with pytest.raises(js.DataError, match=r"fit\.survival"):
            solution.fitted.log_survival(solution.params, [1.0], rows)


def test_a_column_for_each_visit_is_asked_for():
    class Visits(js.Response):
        columns = ("visits",)

        def times(self, row):
            return list(row["visits"])

        def loglik(self, row, curve):
            return curve.log_survival[-1]

    visits = np.cumsum(np.ones((5, 3)), axis=1)
    for call in (
        lambda: js.Model("cox", response=Visits()).fit({"visits": visits}),
        lambda: js.Model("cox", response=Visits()).fit({"visits": visits, "x": np.ones(5)}),
        lambda: js.fit("~ 1", {"visits": visits}, response=Visits()),
        lambda: js.fit("~ 1", pd.DataFrame({"visits": list(visits)}), response=Visits()),
    ):
        with pytest.raises(js.DataError, match=r"'visits'.*each visit,? a column of its own"):
            call()


class RightCensored(js.Response):
    columns = ("time", "event")

    def times(self, row):
        return [row["time"]]

    def loglik(self, row, curve):
        return curve.log_survival[0] + jnp.where(row["event"], curve.log_hazard[0], 0)


def test_a_cure_model_finds_the_last_event_of_an_own_response():
    time = np.where(np.arange(N) % 5 < 2, np.inf, EVENT_TIME.clip(max=4) / 8)
    table = TABLE.assign(time=np.minimum(time, LAST), event=time <= LAST)
    cure, shape = js.Cure("cox"), js.Spline(df=4)
    with warnings.catch_warnings(action="ignore", category=js.FitWarning):
        built_in = js.fit(FORMULA, table, cure, shape)
        own = js.fit("~ x", table, cure, shape, response=RightCensored())
    assert own.cured()["estimate"].item() == pytest.approx(0.4, abs=0.01)
    assert own.loglik == pytest.approx(built_in.loglik, abs=1e-4)
    model = js.Model(cure, shape, [js.Linear("x")], response=RightCensored())
    traced = jax.jit(model.fit)(
        {name: table[name].to_numpy(float) for name in ("time", "event", "x")}
    )
    assert traced.fitted.family.horizon == pytest.approx(table.time[table.event].max())


def test_coarse_exact_times_of_an_own_response_are_reported():
    with pytest.warns(js.FitWarning, match="exact events fall on only 3 distinct times"):
        js.fit("~ x", TABLE.assign(time=np.ceil(TABLE.time)), response=RightCensored())
