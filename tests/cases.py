"""Small tables, a user's own classes, and what is compared between a fit and its saved copy.

Run as a script, `python -m tests.cases`, it adds the samples of the current version
of the saved format that are not there yet. A sample is never written twice.
"""

import functools
import json
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js

SAMPLES = Path(__file__).parent / "samples"
COHORT = "Interval(left, right, entry=entry) ~ x + arm"
LONG = {"subject": "id", "since": "since"}
MICE = "CurrentStatus(time, event) ~ germ_free"


def cohort(seed=0, n=200):
    """One population, seen at visits after a late entry, followed up, and inspected once."""
    rng = np.random.default_rng(seed)
    x, w, u, v = rng.normal(size=(4, n))
    arm, entry = rng.choice(["a", "b", "c"], n), rng.uniform(1, 6, n)
    wait = rng.exponential(8 * np.exp(-0.5 * x - 0.4 * (arm == "b") - np.sin(w) - 0.6 * (u - v)))
    gap, stop, seen = rng.uniform(1, 4, n), rng.uniform(2, 25, n), rng.uniform(0.5, 20, n)
    left = np.minimum(wait // gap, 5) * gap
    right = np.where(wait > 5 * gap, np.inf, left + gap)
    exact = np.isfinite(right) & (rng.random(n) < 0.3)
    ends = {"left": np.where(exact, wait, left), "right": np.where(exact, wait, right)}
    return pd.DataFrame({name: entry + end for name, end in ends.items()}).assign(
        entry=entry,
        time=np.minimum(wait, stop),
        died=wait <= stop,
        seen=seen,
        event=wait <= seen,
        x=x,
        w=w,
        u=u,
        v=v,
        arm=arm,
        treated=(x > 0) * 1,
        site=rng.choice(["north", "south"], n),
    )


class Extreme(js.Link):
    def log_survival(self, z):
        return -jnp.exp(z)


class Straight(js.Baseline):
    def start(self):
        return js.Positive(1.0)

    def __call__(self, shape, u):
        return shape * u


class Shaped(js.Term):
    """It learns a centre from the data, and holds a function."""

    function: object = eqx.field(static=True)
    centre: object = 0.0
    name = "shaped"

    def prepare(self, covariates, weights):
        return Shaped(self.function, weights @ covariates["w"] / weights.sum())

    def start(self):
        return {"height": jnp.array(0.1)}

    def __call__(self, params, covariates):
        return params["height"] * self.function(covariates["w"] - self.centre)


class Mixture(js.Family):
    def start(self):
        return {"cured": js.UnitInterval(0.3)}

    def log_survival(self, time, baseline, eta, cured):
        return jnp.log(cured + (1 - cured) * jnp.exp(-jnp.exp(baseline + eta)))


class ImperfectTest(js.Response):
    columns = ("age", "positive")

    def start(self):
        return {"sensitivity": js.UnitInterval(0.9)}

    def times(self, row):
        return [row["age"]]

    def loglik(self, row, curve, sensitivity):
        found = sensitivity * -jnp.expm1(curve.log_survival[0])
        return jnp.log(jnp.where(row["positive"], found, 1 - found))


def periods():
    """The cohort, in which `x` changes at time 3."""
    first = cohort(n=80).assign(id=np.arange(80), since=0.0)
    return pd.concat([first, first.assign(since=3.0, x=first.u)], ignore_index=True)


def with_cure(seed=0, n=600):
    """Weibull times for those who are not cured, seen at visits and by one imperfect test."""
    rng = np.random.default_rng(seed)
    arm, lab, (x, w) = rng.integers(0, 2, n), rng.choice(["a", "b"], n), rng.normal(size=(2, n))
    wait = 2 * (rng.exponential(size=n) * np.exp(-0.5 * arm - 0.4 * x)) ** (1 / 1.5)
    time = np.where(rng.random(n) < 1 / (1 + np.exp(1 - 0.8 * arm - np.sin(w))), np.inf, wait)
    gap, age = rng.uniform(0.3, 0.8, n), rng.uniform(0.2, 8, n)
    left = np.minimum(np.minimum(time, 99) // gap, 20) * gap
    positive = (wait <= age) & (rng.random(n) < np.where(lab == "a", 0.9, 0.7))
    right = np.where(time > 20 * gap, np.inf, left + gap)
    columns = {"left": left, "right": right, "age": age, "positive": positive, "arm": arm}
    return pd.DataFrame(columns | {"x": x, "w": w, "lab": lab, "family": np.arange(n) // 3})


def own():
    parts = {"link": Extreme(), "baseline": Straight(), "terms": [Shaped(jnp.tanh)]}
    return parts | {"family": Mixture(), "response": ImperfectTest()}


def network():
    mlp = eqx.nn.MLP(2, "scalar", 2, 1, jnp.tanh, dtype=jnp.float64, key=jax.random.key(0))
    return js.Network(mlp, "u", "v")


def describe(fit):
    """The summary, and predictions with their bands, as plain lists."""
    summary, new = fit.summary(), cohort(1, 3).assign(lab=["a", "b", "a"])
    frames = {"coefficients": summary.coefficients, "curves": summary.curves}
    frames |= {"parameters": fit.parameters} if len(fit.parameters) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        frames["survival"] = fit.survival([0, 3, 8, 15, 100], new)
        frames["quantile"] = fit.quantile([0.3], new)
        frames |= {name: fit.effect(name, [-1, 0.5], simultaneous=True) for name in fit.edf.index}
    text = [summary.title, *summary.facts.values(), *summary.warnings, *summary.coefficients.index]
    return {"text": text} | {k: x.to_numpy(float).ravel().tolist() for k, x in frames.items()}


def write_samples():
    from jaxsurv._saving.archive import VERSION

    jax.config.update("jax_enable_x64", True)
    parts, late = own(), "Surv(entry + time, died, entry=entry) ~ x"
    status = "CurrentStatus(seen, event) ~ x"
    pieces = js.PiecewiseLinear(knots=[5.0, 10.0])
    requests = {
        "additive": (COHORT, "additive", pieces, js.Jackknife(10)),
        "curves": (f"{status} + s(w) + index(u, v) + strata(site)", "probit"),
        "cauchy": (f"{status} * arm + scale(w)", "cauchy", "spline", js.Bootstrap(20)),
        "power": (status, js.ExponentialPower(1.5), "spline", None),
        "step": (status, "odds", "step"),
        "step-cox": (late, "cox", "step"),
        "step-odds": (late, js.OddsRate(0.5), "step", None),
        "aft": (status, "aft"),
        "tuned": (f"{COHORT} + strata(site)", "cox"),
        "by": (f"{status} + s(w, by=site, df=4) + strata(site)", "cox", js.Spline(3)),
        "own": (status, parts["link"], parts["baseline"]),
    }
    fits = {
        name: functools.partial(js.fit, formula, cohort(), *arguments)
        for name, (formula, *arguments) in requests.items()
    }
    fits["own"] = functools.partial(fits["own"], terms=[*parts["terms"], network()])
    fits["family"] = lambda: js.fit(
        "Interval(left, right) ~ x; cured ~ lab + s(w)", with_cure(), Mixture()
    )
    fits["response"] = lambda: js.fit(
        "~ x", with_cure(n=300), js.Additive("rows"), js.Spline(3), response=ImperfectTest()
    )
    exact = "Surv(time, died) ~ x"
    for law in ("weibull", "gamma", "gengamma"):
        fits[law] = functools.partial(js.fit, exact, cohort(), law)
    fits["gompertz"] = lambda: js.fit(f"{exact}; shape ~ treated", cohort(), "gompertz")
    for law in ("gamma", "normal"):
        shared = f"Interval(left, right) ~ x + frailty(family, '{law}')"
        fits[f"frailty-{law}"] = functools.partial(js.fit, shared, with_cure(n=150), "weibull")
    fits["causes"] = lambda: js.fit("Surv(time, died, cause=site) ~ x", cohort(), "weibull")
    fits["causes-frailty"] = lambda: js.fit(
        "Surv(time, died, cause=site) ~ x + frailty(arm)",
        cohort(),
        baseline=js.Spline(3),
        terms=parts["terms"],
    )
    cut = "Surv(time, 1, cutoff=time + seen) ~"
    fits["cutoff"] = lambda: js.fit(f"{cut} x", cohort(), "cox", js.Spline(df=3))
    fits["imperfect"] = lambda: js.fit(
        "CurrentStatus(seen, event, sensitivity=0.9) ~ strata(site)",
        cohort(),
        baseline="step",
        se=js.Bootstrap(20),
    )
    fits["accelerated"] = lambda: js.fit(exact, cohort(), "aft", js.Spline(df=4))
    fits["accelerated-tuned"] = lambda: js.fit(exact, cohort(), "aft")
    fits["shifts"] = lambda: js.fit(f"{exact} + varying(treated, knots=[6], degree=0)", cohort())
    fits["cure"] = lambda: js.fit(
        "Interval(left, right) ~ x; cured ~ w", with_cure(n=200), "cox", js.PiecewiseConstant(3)
    )
    for name, baseline in (("varying", js.Spline(4)), ("step-varying", "step")):
        fits[name] = functools.partial(
            js.fit, "Surv(time, died) ~ x + varying(w)", periods(), "cox", baseline, **LONG
        )
    for name, make in fits.items():
        path = SAMPLES / f"fit-v{VERSION}-{name}.jaxsurv"
        if not path.exists():
            fit = make()
            with_rows = "additive", "step", "response", "cure", "varying", "cutoff"
            fit.save(path, rows=name in with_rows)
            path.with_suffix(".json").write_text(json.dumps(describe(fit)) + "\n")


if __name__ == "__main__":
    write_samples()
