"""A replicate of every design, family and response, for `benchmarks.devices` to check."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

import jaxsurv as js
from jaxsurv import designs, simulate
from jaxsurv._models.responses.base import Curve

Outputs = dict[str, Array]

ROWS, SLOPE = 200, 0.5
_X = js.Linear("x")
_FIXED = js.Spline(df=4)


class Between(js.Family):
    """A user's family: from proportional hazards to proportional odds."""

    def start(self) -> dict[str, js.Positive]:
        return {"g": js.Positive(0.5)}

    def log_survival(self, time: Array, baseline: Array, eta: Array, g: Array) -> Array:
        return -jnp.log1p(g * jnp.exp(baseline + eta)) / g


class Screening(js.Response):
    """A user's response: a test that misses a tenth of the events."""

    columns = ("time", "event")

    def times(self, row: dict[str, Array]) -> list[Array]:
        return [row["time"]]

    def loglik(self, row: dict[str, Array], curve: Curve) -> Array:
        found = -0.9 * jnp.expm1(curve.log_survival[0])
        return jnp.log(jnp.where(row["event"], found, 1 - found))


def _outputs(model: js.Model, data: js.Data | dict[str, Array], name: str = "coef") -> Outputs:
    solution = model.fit(data)
    return {
        "estimate": solution.params[name],
        "se": js.standard_errors(solution)[name],
        "converged": solution.converged,
        "steps": solution.steps,
    }


def _cohort(key: PRNGKeyArray, n: int = ROWS) -> tuple[PRNGKeyArray, Array, Array]:
    """A key to go on with, a covariate, and six visits for each subject."""
    keys = jax.random.split(key, 3)
    visits = jnp.cumsum(simulate.uniform(keys[2], (n, 6), 0.1, 0.7), axis=1)
    return keys[0], simulate.uniform(keys[1], n, -1.5, 1.5), visits


def _weibull(key: PRNGKeyArray, eta: Array) -> Array:
    return (simulate.exponential(key, eta.shape) / jnp.exp(eta)) ** (1 / 1.5)


def _law(name: str, key: PRNGKeyArray, **further: float) -> Outputs:
    key, x, visits = _cohort(key)
    time = simulate.from_family(key, name, SLOPE * x, **further)
    data = simulate.inspect_at_visits(time, visits, covariates={"x": x})
    return _outputs(js.Model(name, terms=[_X]), data)


def _intervals(model: js.Model, key: PRNGKeyArray) -> Outputs:
    key, x, visits = _cohort(key)
    time = _weibull(key, SLOPE * x)
    return _outputs(model, simulate.inspect_at_visits(time, visits, covariates={"x": x}))


def _own_family(key: PRNGKeyArray) -> Outputs:
    key, x, visits = _cohort(key)
    time = simulate.from_family(key, Between(), 2 * x, baseline=lambda t: 2 * jnp.log(t), g=1.0)
    data = simulate.inspect_at_visits(time, visits, covariates={"x": x})
    return _outputs(js.Model(Between(), _FIXED, [_X]), data)


def _cure(key: PRNGKeyArray) -> Outputs:
    key, x, visits = _cohort(key)
    time = simulate.from_family(key, "cox", SLOPE * x, baseline=lambda t: 2 * jnp.log(t), cured=0.3)
    data = simulate.inspect_at_visits(time, 2 * visits, covariates={"x": x})
    return _outputs(js.Model("cox", _FIXED, [_X], parts={"cured": [_X]}), data)


def _frailty(law: str, key: PRNGKeyArray) -> Outputs:
    key, x, visits = _cohort(key)
    first, second = jax.random.split(key)
    litter = jnp.arange(ROWS) // 4
    effect = simulate.frailties(first, ROWS // 4, 0.6, law)[litter]
    time = _weibull(second, SLOPE * x + (jnp.log(effect) if law == "gamma" else effect))
    data = simulate.inspect_at_visits(time, visits, covariates={"x": x, "litter": litter})
    return _outputs(js.Model("cox", _FIXED, [_X, js.Frailty("litter", law)]), data)


def _changing(key: PRNGKeyArray) -> Outputs:
    """A treatment that starts during follow-up."""
    key, x, visits = _cohort(key)
    start = x + 1.6
    time = simulate.event_times(
        key, lambda t: jnp.minimum(t, start) + jnp.exp(SLOPE) * jnp.maximum(t - start, 0), ROWS
    )
    seen = simulate.inspect_at_visits(time, visits)
    treated = {"x": jnp.tile(jnp.arange(2.0), (ROWS, 1))}
    data = js.Data(seen.left, seen.right, covariates=treated, changes=start[:, None])
    return _outputs(js.Model("cox", _FIXED, [_X]), data)


def _varying(key: PRNGKeyArray) -> Outputs:
    first, second = jax.random.split(key)
    key, x, visits = _cohort(first)
    z = simulate.uniform(second, ROWS, -1, 1)
    time = _weibull(key, SLOPE * (x + z))
    data = simulate.inspect_at_visits(time, visits, covariates={"x": x, "z": z})
    return _outputs(js.Model("cox", _FIXED, [_X, js.Varying("z")]), data)


def _cutoff(key: PRNGKeyArray) -> Outputs:
    def draw(key: PRNGKeyArray, n: int) -> tuple[Array, Array, Array, Array]:
        key, x, visits = _cohort(key, n)
        return _weibull(key, SLOPE * x), visits[:, -1], x, visits

    time, cutoff, x, visits = simulate.right_truncate(key, draw, ROWS)
    data = simulate.inspect_at_visits(time, visits, cutoff=cutoff, covariates={"x": x})
    return _outputs(js.Model("weibull", terms=[_X]), data)


def _origin(key: PRNGKeyArray) -> Outputs:
    key, x, visits = _cohort(key)
    first, second = jax.random.split(key)
    time = simulate.uniform(first, ROWS, 0, 0.5) + _weibull(second, SLOPE * x)
    window = jnp.zeros(ROWS), jnp.full(ROWS, 0.5)
    data = simulate.inspect_at_visits(time, visits, origin=window, covariates={"x": x})
    return _outputs(js.Model("cox", _FIXED, [_X]), data)


def _tested(key: PRNGKeyArray, specificity: float) -> js.Data:
    key, x, visits = _cohort(key, 2 * ROWS)
    first, second = jax.random.split(key)
    accuracy = {"sensitivity": 0.9, "specificity": specificity}
    time = _weibull(first, SLOPE * x)
    return simulate.inspect_by_test(second, time, visits[:, 1], covariates={"x": x}, **accuracy)


def _imperfect_test(key: PRNGKeyArray) -> Outputs:
    return _outputs(js.Model("cox", js.Spline(df=2), [_X]), _tested(key, 0.95))


def _own_response(key: PRNGKeyArray) -> Outputs:
    data = _tested(key, 1.0)
    table = {"time": data.time, "event": data.event, **data.covariates}
    return _outputs(js.Model("cox", js.Spline(df=2), [_X], response=Screening()), table)


def _causes(key: PRNGKeyArray) -> Outputs:
    key, x, visits = _cohort(key)
    hazards = [lambda t: 0.5 * t**1.5 * jnp.exp(SLOPE * x), lambda t: 0.5 * t]
    time, cause = simulate.competing_events(key, hazards, ROWS)
    data = simulate.inspect_at_visits(time, visits, cause=cause, covariates={"x": x})
    return _outputs(js.Model("cox", _FIXED, [_X, js.Causes("a", "b")]), data, "a~coef")


def lu_song(key: PRNGKeyArray) -> Outputs:
    return _outputs(designs.lu_song.model(), designs.lu_song.simulate(key, 400))


def pordeli(key: PRNGKeyArray) -> Outputs:
    model = js.Model("additive", terms=[js.Linear("v1", "v2"), js.Index("x1", "x2", "x3")])
    return _outputs(model, designs.pordeli.simulate(key, 400))


def wang(key: PRNGKeyArray) -> Outputs:
    data = designs.wang.simulate(key, 400)
    model = js.Model("additive", js.PiecewiseLinear(7), [js.Linear(*data.covariates)])
    return _outputs(model, data)


def ma_kosorok(key: PRNGKeyArray) -> Outputs:
    data = designs.ma_kosorok.simulate(key, 400)
    return _outputs(designs.ma_kosorok.model(data.covariates["w"]), data)


def groeneboom_hendrickx(key: PRNGKeyArray) -> Outputs:
    data = designs.groeneboom_hendrickx.simulate(key, 1000)
    return _outputs(js.Model("linear", terms=[_X]), data)


REPLICATES: dict[str, Callable[[PRNGKeyArray], Outputs]] = {
    **{f.__name__: f for f in (lu_song, pordeli, wang, ma_kosorok, groeneboom_hendrickx)},
    "exponential": partial(_law, "exponential"),
    "weibull": partial(_law, "weibull", scale=0.7),
    "lognormal": partial(_law, "lognormal", scale=0.7),
    "loglogistic": partial(_law, "loglogistic", scale=0.5),
    "gamma": partial(_law, "gamma", shape=2.0),
    "gengamma": partial(_law, "gengamma", scale=0.7, shape=0.5),
    "gompertz": partial(_law, "gompertz", shape=0.5),
    "constant_pieces": partial(_intervals, js.Model("cox", "constant", [_X])),
    "spline_aft": partial(_intervals, js.Model("aft", _FIXED, [_X])),
    "cure": _cure,
    "gamma_frailty": partial(_frailty, "gamma"),
    "normal_frailty": partial(_frailty, "normal"),
    "changing": _changing,
    "varying": _varying,
    "cutoff": _cutoff,
    "origin": _origin,
    "imperfect_test": _imperfect_test,
    "causes": _causes,
    "own_family": _own_family,
    "own_response": _own_response,
}
