"""Models with several curves or rows, through `js.fit`: terms, histories and mistakes."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, special

import jaxsurv as js
from benchmarks.null import counting, rows
from tests.units import IllnessAndDeath

LONG = {"subject": "id", "since": "since"}


class Exact(js.Response):
    columns = ("time", "event")

    def times(self, row):
        return [row["time"]]

    def loglik(self, row, curve):
        at = curve.at(row["time"])
        return at.log_survival + row["event"] * at.log_hazard


class TwoCauses(Exact):
    columns = ("time", "event", "first")
    curves = ("one", "two")

    def loglik(self, row, one, two):
        hazard = jnp.where(row["first"], one.log_hazard[0], two.log_hazard[0])
        return one.log_survival[0] + two.log_survival[0] + row["event"] * hazard


class Together(Exact):
    unit = "pair"

    def loglik(self, rows, curve):
        return jnp.sum(rows["present"] * Exact.loglik(self, rows, curve))


@pytest.fixture(scope="module")
def trial():
    random = np.random.default_rng(0)
    x, z = random.normal(size=(2, 500))
    times = random.exponential(np.exp([np.sin(x) + 0.5 * z, 0.5 * x]))
    table = pd.DataFrame({"x": x, "z": z, "time": times.min(axis=0).clip(max=2)})
    table["event"], table["first"] = table["time"] < 2, times[0] < times[1]
    table["pair"] = np.sort(random.integers(200, size=500))
    return table.assign(cause=np.where(table["first"], "one", "two"))


@pytest.mark.parametrize("is_own", [False, True])
@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("s(x, df=4, penalty=0)", "s(x)"),
        ("index(x, z, df=4)", "index"),
        ("varying(x, knots=[0.4], degree=0)", "varying(x)"),
    ],
)
def test_each_cause_has_the_curve_of_its_own_fit(trial, term, name, is_own, tmp_path):
    """On exact times the likelihood is a product over the causes."""
    response = "" if is_own else "Surv(time, event, cause=cause)"
    options = {"response": TwoCauses()} if is_own else {}
    both = js.fit(f"{response} ~ {term}", trial, "exponential", **options)
    own = trial.assign(event=trial["event"] & trial["first"])
    alone = js.fit(f"Surv(time, event) ~ {term}", own, "exponential")
    both.save(tmp_path / "fit")
    columns, at, new = ["estimate", "lower", "upper"], [0.2, 0.9], trial.head(2)
    for fit in (both, js.load(tmp_path / "fit", **options)):
        found = fit.effect(f"one~{name}", at), fit.survival(at, new, curve="one")
        for one, other in zip(
            found, (alone.effect(name, at), alone.survival(at, new)), strict=True
        ):
            assert_allclose(one[columns], other[columns], atol=2e-3)
        assert f"one~{name}" in str(fit.summary())
    if name != "index":
        tests = both.wald_test(f"one~{name}"), alone.wald_test(name)
        assert tests[0]["p"].item() == approx(tests[1]["p"].item(), abs=1e-3)
    both.plot(curve="one")
    plt.close("all")


def test_a_frailty_is_conditioned_on_the_history_before_entry():
    random = np.random.default_rng(5)
    pair = np.arange(3000) // 2
    switch, entry = random.uniform(0.1, 2, 3000), random.uniform(0, 1.5, 3000)
    spent = random.exponential(size=3000) / random.gamma(1, 1, 1500)[pair] / 0.3
    time = np.where(spent < switch, spent, switch + (spent - switch) / np.exp(1.5))
    table = pd.DataFrame({"pair": pair, "switch": switch, "entry": entry, "id": np.arange(3000)})
    table = table.assign(time=np.minimum(time, entry + 2), event=time < entry + 2)
    table = table[(time > entry).reshape(-1, 2).all(axis=1).repeat(2)].head(300)
    long = pd.concat([table.assign(since=0.0, z=0), table.assign(since=table["switch"], z=1)])
    fit = js.fit("Surv(time, event, entry=entry) ~ z + frailty(pair)", long, "exponential", **LONG)

    def loss(point):
        before, after, variance = np.exp([-point[0], -point[0] - point[1], point[2]])
        events, shape = table.groupby("pair")["event"].sum(), 1 / variance

        def by(time):
            own = before * np.minimum(time, table["switch"])
            own += after * np.maximum(time - table["switch"], 0)
            return np.log1p(variance * own.groupby(table["pair"]).sum())

        rates = np.where(table["time"] > table["switch"], after, before)
        ways = special.gammaln(shape + events) - special.gammaln(shape) + events * point[2]
        rest = ways - (shape + events) * by(table["time"]) + shape * by(table["entry"])
        return -np.log(rates) @ table["event"] - rest.sum()

    best = optimize.minimize(loss, [1, -1, 0])
    assert fit.loglik == approx(-best.fun, abs=1e-3)
    assert_allclose(fit.coef[["Intercept", "z"]], best.x[:2], atol=2e-3)
    path = {"id": [0, 0], "since": [0, 1.0], "z": [0, 1]}
    early, late = fit.survival([1.1, 2], path, given=0.5, **LONG)["estimate"]
    assert fit.survival([2], path, given=1.1, **LONG)["estimate"].item() == approx(late / early)


@pytest.mark.filterwarnings("error::jaxsurv.FitWarning")
def test_a_hazard_inside_an_integral_makes_no_density(trial):
    class Difference(js.Response):
        columns = ("left", "right")

        def times(self, row):
            return [row["left"], row["right"]]

        def loglik(self, row, curve):
            return js.interval_log_probability(*curve.log_survival)

    class Integral(Difference):
        def loglik(self, row, curve):
            def density(time):
                return curve.at(time).hazard * jnp.exp(curve.at(time).log_survival)

            return jnp.log(js.integrate(density, row["left"], row["right"]))

    left = np.floor(trial["time"] * 2) / 2
    table = trial.assign(left=left, right=np.where(trial["event"], left + 0.5, np.inf))
    fits = [js.fit("~ z", table, "weibull", response=x()) for x in (Difference, Integral)]
    assert fits[1].loglik == approx(fits[0].loglik, abs=0.01)
    assert len(js.compare(dict(zip("ab", fits, strict=True)))) == 2


@pytest.mark.parametrize("mean", [1e-3, 1, 365, 1e6])
def test_an_integral_to_infinity_needs_no_scale(mean):
    found = js.integrate(lambda t: jnp.exp(-t / mean) / mean, jnp.array([0, mean]), jnp.inf)
    assert_allclose(found, [1, np.exp(-1)], rtol=1e-5)


def test_weights_that_differ_within_a_unit_are_refused(trial):
    table = trial.assign(weight=1.0 + np.arange(500) % 2)
    with pytest.raises(js.DataError, match="belong to the whole unit"):
        js.fit("~ x", table, "exponential", response=Together(), weights="weight")
    model = js.Model("exponential", terms=[js.Linear("x")], response=Together())
    columns = {name: table[name].to_numpy(float) for name in ("x", "time", "event", "pair")}
    data = js.Data.from_columns(columns, weights=table["weight"].to_numpy())
    assert model.fit(data).status == jax.jit(model.fit)(data).status == js.Status.INVALID_DATA


def test_mistakes_in_a_class_are_named(trial):
    class Swapped(TwoCauses):
        def loglik(self, row, two, one):
            return TwoCauses.loglik(self, row, one, two)

    class HalfPresent(Together):
        def loglik(self, rows, curve):
            at = curve.at(rows["time"])
            return jnp.sum(rows["present"] * at.log_survival + rows["event"] * at.log_hazard)

    class Shifted(Exact):
        def loglik(self, row, curve):
            return Exact.loglik(self, row, curve.shifted(0.3))

    class Unconditional(Exact):
        def entry(self, row):
            return row["time"] / 4

    class NoLogarithm(Exact):
        def log_sampled(self, row, curve):
            return jnp.exp(curve.at(0.01).log_survival)

    with pytest.raises(TypeError, match="Put both in one order"):
        js.fit("~ x", trial, "exponential", response=Swapped())
    with pytest.raises(js.DataError, match="changes with the padding"):
        js.fit("~ x", trial, "exponential", response=HalfPresent())
    with pytest.raises(ValueError, match="a shift could break the bound"):
        js.fit("~ x", trial, "additive", response=Shifted())
    with pytest.warns(js.FitWarning, match="does not seem to be conditional"):
        js.fit("~ x", trial, "exponential", response=Unconditional())
    with pytest.raises(js.DataError, match="log_sampled is above 0"):
        js.fit("~ x + frailty(pair)", trial, "exponential", response=NoLogarithm())
    with pytest.raises(js.DataError, match="no competing risks"):
        js.fit("~ x", trial, "exponential", response=TwoCauses()).incidence([1], trial.head(1))


def test_a_cured_share_says_when_it_is_not_the_plateau():
    random = np.random.default_rng(0)
    time = np.where(random.random(300) < 0.3, np.inf, random.exponential(size=300))
    table = {"time": time.clip(max=9), "event": time < 9, "x": np.arange(300) % 2}
    formula = "Surv(time, event) ~ varying(x, knots=[1], degree=0)"
    with pytest.warns(js.FitWarning, match="Its plateau is survival"):
        js.fit(formula, table, js.Cure("exponential")).cured()


@pytest.mark.parametrize(
    ("read", "said"), [((), "does not read"), (("start",), "does not seem to be conditional")]
)
def test_the_name_of_a_column_does_not_condition_on_entry(trial, read, said):
    class Named(Exact):
        columns, entry = (*Exact.columns, *read), "start"

    with pytest.warns(js.FitWarning, match=said):
        js.fit("~ x", trial.assign(start=trial["time"] / 4), "exponential", response=Named())


def test_a_unit_is_the_name_of_one_column(trial):
    class InATuple(Together):
        unit = ("pair",)

    with pytest.raises(TypeError, match="Set `unit` to the name of one column"):
        js.fit("~ x", trial, "exponential", response=InATuple())


def test_a_curve_has_no_hazard_before_time_zero(trial):
    class WithAnEarlierHazard(Exact):
        def loglik(self, row, curve):
            before = curve.at(-row["time"])
            nothing = before.hazard + jnp.exp(before.log_hazard) + before.log_survival
            return Exact.loglik(self, row, curve) - nothing

    found = js.fit("~ x", trial, "weibull", response=WithAnEarlierHazard())
    assert found.loglik == approx(js.fit("Surv(time, event) ~ x", trial, "weibull").loglik)


def test_tuning_goes_on_from_the_far_end_of_a_ridge():
    """There a curve's level is high and its increments tiny. Halfway back, survival underflows."""
    job = counting.Job("toss", "own-curves", 30, 1)
    formula, table = counting.draw(job, counting.Source("hump", rows.illness), 2)
    fit = js.fit(formula, table, response=IllnessAndDeath())
    assert fit.solution.status == js.Status.NUISANCE_DIVERGES
    assert np.isfinite(fit.se).all()
