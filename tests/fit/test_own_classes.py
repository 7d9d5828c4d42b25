"""A user's family or response gets all that a built-in has, and its mistakes are named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, special

import jaxsurv as js
from tests.cases import COHORT, ImperfectTest, Mixture, Straight, cohort, with_cure

CURE = "Interval(left, right) ~ arm + x; cured ~ arm"


class Cox(js.Family):
    ratio = "hazard_ratio"

    def log_survival(self, time, baseline, eta):
        return -jnp.exp(baseline + eta)


class Sum(js.Family):
    baseline = "cumulative_hazard"

    def log_survival(self, time, baseline, eta):
        return -(baseline + eta * time)

    def nonnegative(self, rate, eta):
        return [rate + eta]


class Product(js.Family):
    baseline = "cumulative_hazard"

    def log_survival(self, time, baseline, eta):
        return -baseline * jnp.exp(eta)


class Weibull(js.Family):
    baseline = None

    def start(self):
        return {"shape": js.Positive(1.0)}

    def log_survival(self, time, baseline, eta, shape):
        return -jnp.exp(shape * (jnp.log(time) - eta))


class Accelerated(js.Family):
    def baseline_time(self, time, eta):
        return time * jnp.exp(-eta)

    def log_survival(self, time, baseline, eta):
        return -jnp.exp(baseline)


class Bracket(js.Response):
    columns = ("left", "right", "entry")

    def times(self, row):
        return [row["left"], row["right"], row["entry"]]

    def loglik(self, row, curve):
        left, right, entry = curve.log_survival
        exact = row["left"] == row["right"]
        between = js.interval_log_probability(left, jnp.where(exact, -jnp.inf, right))
        return between + jnp.where(exact, curve.log_hazard[0], 0) - entry


def maximum(loglik, start):
    """The estimate, its standard errors and the log-likelihood, by SciPy and differences."""
    best = optimize.minimize(lambda x: -loglik(x), start, method="BFGS", options={"gtol": 1e-7})
    steps = 1e-4 * np.eye(len(start))
    hessian = [
        [
            sum(s * t * loglik(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    return best.x, np.sqrt(np.diag(np.linalg.inv(hessian) * -4e-8)), -best.fun


@pytest.fixture(scope="module")
def cure():
    return js.fit(CURE, with_cure(), Mixture(), Straight())


def test_a_cure_family_has_scipys_maximum(cure):
    table = with_cure()

    def loglik(theta):
        cured = special.expit(theta[2] + theta[3] * table["arm"])

        def survival(time):
            hazard = np.exp(theta[4] + theta[0] * table["arm"] + theta[1] * table["x"])
            return np.where(
                time < np.inf, cured + (1 - cured) * np.exp(-hazard * time ** theta[5]), 0
            )

        return np.log(survival(table["left"]) - survival(table["right"])).sum()

    estimate, se, top = maximum(loglik, [0, 0, 0, 0, -1, 1])
    assert list(cure.coef.index) == ["arm", "x", "cured~Intercept", "cured~arm"]
    assert cure.coef.to_numpy() == approx(estimate[:4], abs=1e-4)
    assert cure.se.to_numpy() == approx(se[:4], rel=1e-3)
    assert cure.loglik == approx(top) and cure.parameters.empty
    assert cure.aic == approx(12 - 2 * top)
    with pytest.warns(js.FitWarning, match="extrapolation"):
        plateau = cure.survival(1e4, {"arm": [0], "x": [0]}).iloc[0]
    assert plateau["estimate"] == approx(special.expit(estimate[2]), rel=1e-4)
    assert plateau["upper"] == approx(special.expit(estimate[2] + 1.96 * se[2]), abs=2e-3)


def test_a_response_has_scipys_maximum():
    table = with_cure()

    def loglik(theta):
        found = theta[1] * special.expit(
            theta[2] + theta[0] * table["x"] + theta[3] * np.log(table["age"])
        )
        return np.log(np.where(table["positive"], found, np.maximum(1 - found, 1e-9))).sum()

    estimate, se, top = maximum(loglik, [0.5, 0.8, -1, 2])
    words = table.assign(positive=np.where(table["positive"], "Yes", "no"))
    fit = js.fit("~ x", words, "odds", Straight(), response=ImperfectTest())
    assert [fit.coef["x"], fit.loglik] == approx([estimate[0], top], abs=1e-4)
    row = fit.parameters.loc["sensitivity"]
    assert [row["estimate"], row["se"]] == approx([estimate[1], se[1]], rel=1e-3)
    reach = 1.959964 * se[1] / estimate[1] / (1 - estimate[1])
    assert row["lower"] == approx(special.expit(special.logit(estimate[1]) - reach), rel=1e-4)
    perfect = js.fit("CurrentStatus(age, positive) ~ x", table, "odds", Straight())
    assert js.compare(perfect=perfect, imperfect=fit).index[0] == "imperfect"
    with pytest.raises(js.DataError, match="your own response"):
        fit.residuals()


@pytest.mark.parametrize(("family", "name"), [(Cox(), "cox"), (Sum(), "additive")])
@pytest.mark.parametrize("formula", [COHORT, "Interval(left, right) ~ x + s(w) + strata(site)"])
def test_a_built_in_written_again_gives_the_same(family, name, formula):
    table = cohort(n=400)
    own, built_in = (js.fit(formula, table, model) for model in (family, name))
    assert own.coef.to_numpy() == approx(built_in.coef.to_numpy(), abs=1e-5)
    assert own.se.to_numpy() == approx(built_in.se.to_numpy(), rel=1e-3)
    assert own.aic == approx(built_in.aic, abs=1e-3)
    for method in ("survival", "hazard"):
        found, expected = (getattr(fit, method)([7, 12], table[:2]) for fit in (own, built_in))
        np.testing.assert_allclose(found, expected, rtol=2e-3)
    tests = [fit.constant_effect_test()["statistic"].to_numpy() for fit in (own, built_in)]
    assert tests[0] == approx(tests[1], rel=1e-2, abs=1e-4)


def test_the_interval_response_written_again_gives_the_same():
    table, pieces = cohort(), js.PiecewiseLinear(knots=[6.0, 12.0])
    own = js.fit("~ x + arm", table, "cox", pieces, response=Bracket())
    built_in = js.fit(COHORT, table, "cox", pieces)
    assert own.coef.to_numpy() == approx(built_in.coef.to_numpy(), abs=1e-5)
    assert own.loglik == approx(built_in.loglik)


def test_four_ways_to_write_one_law():
    table, formula = cohort(), "Interval(left, right, entry=entry) ~ x"
    weibull = js.fit(formula, table, Weibull())
    shape = weibull.parameters.loc["shape", "estimate"]
    cox, accelerated = (
        js.fit(formula, table, model, js.Spline(2)) for model in ("cox", Accelerated())
    )
    assert list(weibull.coef.index) == ["Intercept", "x"]
    assert [cox.loglik, accelerated.loglik] == approx([weibull.loglik] * 2)
    assert -shape * weibull.coef["x"] == approx(cox.coef["x"], rel=1e-5)
    assert accelerated.se["x"] == approx(weibull.se["x"], rel=1e-4)
    median = np.exp(weibull.coef["Intercept"]) * np.log(2) ** (1 / shape)
    with pytest.warns(js.FitWarning):
        assert accelerated.quantile(0.5, {"x": [0]}, given=0)["estimate"][0] == approx(
            median, rel=1e-4
        )
    constant = js.fit("Surv(time, died) ~ treated", table, Product(), js.PiecewiseLinear(1))
    events, exposure = table.groupby("treated")[["died", "time"]].sum().to_numpy(float).T
    assert constant.coef["treated"] == approx(np.diff(np.log(events / exposure))[0])
    assert constant.se["treated"] == approx(np.sqrt(np.sum(1 / events)))


@pytest.mark.parametrize("se", ["sandwich", "profile", js.Bootstrap(100), js.Jackknife(60)])
def test_every_standard_error_is_near_the_informations(se):
    table, formula = with_cure(), "Interval(left, right) ~ arm + x; cured ~ arm"
    fit, plain = (js.fit(formula, table, Mixture(), js.Spline(2), x) for x in (se, "information"))
    assert fit.se.to_numpy() == approx(plain.se.to_numpy(), rel=0.25)
    bands = [x.survival(3, table[:1]).iloc[0, 3:].to_numpy() for x in (fit, plain)]
    assert bands[0] == approx(bands[1], abs=0.03)


def test_tests_of_a_part(cure):
    smaller = js.fit(
        "Interval(left, right) ~ arm + x; cured ~ 1", with_cure(), Mixture(), Straight()
    )
    expected = 2 * (cure.loglik - smaller.loglik)
    assert cure.likelihood_ratio_test("cured~arm")["statistic"].item() == approx(expected)
    assert cure.likelihood_ratio_test(smaller)["statistic"].item() == approx(expected)
    z = cure.coef["cured~arm"] / cure.se["cured~arm"]
    assert cure.wald_test().loc["cured~arm", "statistic"] == approx(z**2)
    wald, ratio = (cure.confint("cured~arm", method=m).to_numpy() for m in ("wald", "likelihood"))
    assert ratio == approx(wald, abs=0.01)


def test_curves_in_a_part_find_the_truth_and_are_drawn_and_saved(tmp_path):
    table = with_cure(n=3000)
    formula = "Interval(left, right) ~ arm + s(x) + strata(lab); cured ~ arm + s(w)"
    fit = js.fit(formula, table, Mixture(), js.Spline(3), cluster="family")
    curve = fit.effect("cured~s(w)", [-1.5, 0, 1.5])
    assert np.all(np.abs(curve["estimate"] - np.sin(curve["value"])) < 3 * curve["se"])
    assert fit.edf["s(x)"] < 2.5 < fit.edf["cured~s(w)"]
    assert fit.plot()[2].get_ylabel() == "effect on logit(cured)"
    fit.save(tmp_path / "fit")
    assert str(js.load(tmp_path / "fit", family=Mixture()).summary()) == str(fit.summary())
    with pytest.raises(js.DataError, match="family="):
        js.load(tmp_path / "fit")


def test_an_index_in_a_part_finds_its_direction():
    formula = "Interval(left, right) ~ arm + x; cured ~ index(w, x)"
    fit = js.fit(formula, with_cure(n=2000), Mixture(), js.Spline(2))
    assert fit.coef["cured~index[w]"] > 0.97


def test_both_classes_under_jit_vmap_and_grad():
    parts = {"sensitivity": [js.Linear("lab")]}
    model = js.Model("odds", js.Spline(2), [js.Linear("x")], response=ImperfectTest(), parts=parts)
    tables = [with_cure(seed).assign(lab=lambda t: t["lab"] == "b") for seed in (0, 1)]
    columns = [{k: t[k].to_numpy(float) for k in ("age", "positive", "x", "lab")} for t in tables]

    def estimate(columns, weight):
        weights = jnp.where(np.arange(600) == 0, weight, 1.0)
        return model.fit(js.Data.from_columns(columns, weights=weights)).params["sensitivity~coef"][
            0
        ]

    stacked = jax.tree.map(lambda *x: np.stack(x), *columns)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate, 1)))(stacked, np.ones(2))
    for k, each in enumerate(columns):
        assert values[k] == approx(float(model.fit(each).params["sensitivity~coef"][0]), rel=1e-6)
        difference = float(estimate(each, 1.01) - estimate(each, 0.99))
        assert slopes[k] == approx(difference / 0.02, rel=1e-3)


def test_a_family_that_reads_a_global_is_never_stale():
    class Scaled(js.Family):
        factor = 1.0

        def log_survival(self, time, baseline, eta):
            return -jnp.exp(baseline + Scaled.factor * eta)

    first = js.fit(COHORT, cohort(), Scaled(), js.Spline(6)).coef["x"]
    Scaled.factor = 2.0
    assert js.fit(COHORT, cohort(), Scaled(), js.Spline(6)).coef["x"] == approx(first / 2, rel=1e-6)


def family(log_survival, start=None):
    return type(
        "Mine", (js.Family,), {"log_survival": log_survival, "start": lambda _: start or {}}
    )()


@pytest.mark.parametrize(
    ("mine", "message"),
    [
        (
            family(lambda _, t, b, e: -jnp.exp(b + e) * jnp.ones(2)),
            r"Mine.*one number.*shape \(2,\)",
        ),
        (family(lambda _, t, b, e: jnp.log(-jnp.exp(b + e))), "Mine.log_survival is NaN at time"),
        (family(lambda _, t, b, e: -jnp.exp(-b - e)), "Mine.log_survival rises at time"),
        (family(lambda _, t, b, e: 1 - jnp.exp(b + e)), "Mine.log_survival is above 0"),
        (family(lambda _, t, b, e: -np.exp(b + e)), "Mine.*cannot use NumPy"),
        (family(lambda _, t, b, e: -t * jnp.exp(e)), "baseline = None"),
        (family(lambda _, t, b, e: -jnp.exp(b), {"k": 1.0}), r"Mine.*declares: \['k'\]"),
        (
            family(lambda _, t, b, e, k: -jnp.exp(b), {"k": np.ones(2)}),
            "Mine.start.*'k'.*one number",
        ),
    ],
)
def test_a_mistake_in_a_family_is_named(mine, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.fit("Interval(left, right) ~ x", with_cure(n=100), mine)


def test_other_mistakes_are_named():
    class Impossible(ImperfectTest):
        def loglik(self, row, curve, sensitivity):
            return jnp.log(jnp.where(row["positive"], -sensitivity, 1)) + curve.log_survival[0]

    class Unlisted(ImperfectTest):
        def times(self, row):
            return [row["x"]]

    table = with_cure(n=100)
    for formula, options, message in [
        (CURE + "; cure ~ x", {"model": Mixture()}, r"part for 'cure'.*\['cured'\]"),
        (CURE, {"model": Mixture(), "baseline": "step"}, "no step baseline"),
        ("~ x", {"response": ImperfectTest(), "baseline": "step"}, "Use baseline='spline'"),
        ("~ x", {"response": ImperfectTest(), "model": "linear"}, "likelihood family"),
        ("~ x", {"response": Impossible()}, r"nan in \d+ rows.*sensitivity=0.9.*Impossible.loglik"),
        ("~ x", {"response": Unlisted()}, "Unlisted.times reads 'x'"),
        ("Interval(left, right) ~ x", {"response": ImperfectTest()}, "starts at '~'"),
        ("Interval(left, right) ~ strata(lab)", {"model": Weibull()}, "no baseline for strata"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            js.fit(formula, table, **options)
