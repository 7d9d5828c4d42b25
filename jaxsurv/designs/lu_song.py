"""Lu and Song (2015): partly linear additive hazards for current-status data."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsurv._engine.resampling import Bootstrap
from jaxsurv._engine.solution import Solution
from jaxsurv._engine.uncertainty import standard_errors, uncertainty
from jaxsurv._models.baselines.splines import Spline
from jaxsurv._models.data import Data
from jaxsurv._models.families.additive import Additive
from jaxsurv._models.model import Model
from jaxsurv._models.selection import default_sizes, select_by_bic
from jaxsurv._models.terms.linear import Linear
from jaxsurv._models.terms.smooth import Smooth
from jaxsurv._studies.run import monte_carlo
from jaxsurv.designs._sieve import sieve_model
from jaxsurv.simulate import exponential, inspect_once, uniform

if TYPE_CHECKING:
    from jaxsurv._studies.study import Study
    from jaxsurv.designs._report import Reproduction

__all__ = ["COEF", "model", "published_model", "simulate"]

COEF = (0.3, 0.5)
_REPLICATES = 1000

_SAMPLE_SIZES = (200, 400, 800)
_BOOTSTRAP_DRAWS = 100
_W = np.linspace(3, 9, 49)
_TIMES = np.linspace(0.04, 1.8, 45)

_TABLE = """
    n   parameter mean sd   se   coverage
    200 b1        .276 .325 .314 .935
    200 b2        .517 .598 .576 .945
    400 b1        .296 .233 .227 .941
    400 b2        .483 .416 .409 .951
    800 b1        .293 .172 .170 .947
    800 b2        .501 .291 .299 .951
"""


def simulate(key: PRNGKeyArray, n: int) -> Data:
    """Current-status rows with the hazard `3.3 + 0.1 t + 0.3 x1 + 0.5 x2 + phi1(w1) + phi2(w2)`.

    `x1` is U(-1.5, 1.5), `x2` is -0.5 or 0.5, and `w1` and `w2` are U(3, 9). The curves are
    `phi1 = sin{pi (w/3 - 1)}` and `phi2 = 0.3 {(w - 6)^2 - 3}`. The inspection time is exponential
    with the rate `1 + |x1 + x2 + (w1 - w2)/2|`, conditional on `[0.04, 1.8]`.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> data = jax.jit(js.designs.lu_song.simulate, static_argnums=1)(jax.random.key(0), 400)
        >>> sorted(data.covariates)
        ['w1', 'w2', 'x1', 'x2']
    """
    subjects, inspections = jax.random.split(key)
    shares = uniform(subjects, (5, n))
    x1, x2 = 3 * shares[0] - 1.5, (shares[1] < 0.5) - 0.5
    w1, w2 = 3 + 6 * shares[2:4]
    rate = 3.3 + COEF[0] * x1 + COEF[1] * x2 + _phi1(w1) + _phi2(w2)
    # The root of 0.05 T^2 + rate T = E.
    target = -jnp.log(shares[4])
    event_time = 2 * target / (rate + jnp.sqrt(rate**2 + 0.2 * target))
    time = exponential(inspections, n, 1 + jnp.abs(x1 + x2 + (w1 - w2) / 2), low=0.04, high=1.8)
    return inspect_once(event_time, time, covariates={"x1": x1, "x2": x2, "w1": w1, "w2": w2})


def model(df: int = 4) -> Model:
    """The paper's model, with `df` B-splines in the baseline and in each curve.

    The baseline passes through the origin, and every hazard is kept at 0 or above.

    Example:
        >>> import jaxsurv as js
        >>> js.designs.lu_song.model(5).baseline
        Spline(df=5)
    """
    return Model("additive", Spline(df), [Linear("x1", "x2"), Smooth("w1", df), Smooth("w2", df)])


def published_model(df: int = 4) -> Model:
    """The same with the paper's own sieve, whose baseline need not point at the origin.

    That is a rising spline from the first inspection to the last. Beyond this, each row need only
    have a valid probability, as under `Additive(valid="rows")`.

    Example:
        >>> import jaxsurv as js
        >>> js.designs.lu_song.published_model(5).family.valid
        'rows'
    """
    return sieve_model(df, model(df).terms)


def _weaker_model(df: int) -> Model:
    return Model(Additive("rows"), Spline(df), model(df).terms)


# For each: the model of a given size, and the number of bootstrap draws.
_ESTIMATORS = {
    "paper": (published_model, _BOOTSTRAP_DRAWS),
    "rows": (_weaker_model, 0),
    "default": (model, 0),
}


def _phi1(w: ArrayLike) -> Array:
    return jnp.sin(jnp.pi * (w / 3 - 1))


def _phi2(w: ArrayLike) -> Array:
    return 0.3 * (jnp.square(w - 6) - 3)


def _replicate(
    key: PRNGKeyArray, n: int, model_for: Callable[[int], Model], sizes: list[int], draws: int
) -> dict[str, Any]:
    sample, weights = jax.random.split(key)

    def keep(solution: Solution) -> dict[str, Any]:
        params, fitted = solution.params, solution.fitted
        errors, failed = [standard_errors(solution)["coef"]], jnp.int32(0)
        if draws:
            bootstrap = uncertainty(solution, Bootstrap(draws), key=weights)
            errors, failed = [*errors, bootstrap.se["coef"]], bootstrap.failed
        curves = {name: fitted.effect(params, name, _W) for name in ("w1", "w2")}
        row = {"x1": 0.0, "x2": 0.0, "w1": _W[0], "w2": _W[0]}
        baseline = fitted.transformed(params, _TIMES, row)[0]
        return {
            "estimate": jnp.tile(params["coef"], len(errors)),
            "se": jnp.concatenate(errors),
            "converged": solution.converged,
            "failed_draws": failed,
            "baseline": baseline - _TIMES * (curves["w1"][0] + curves["w2"][0]),
            **curves,
        }

    selection = select_by_bic(model_for, simulate(sample, n), sizes=sizes, keep=keep)
    return selection.result | {"size": selection.df}


def _study(estimator: str, n: int, replicates: int, seed: int, progress: bool | None) -> Study:
    """With BIC over the paper's whole range of sizes.

    Each size on offer is compiled. The choice is the first local minimum, so a further size is
    offered only if some replicate took the last.
    """
    (model_for, draws), sizes = _ESTIMATORS[estimator], default_sizes(n)
    names = ["b1", "b2", "bootstrap b1", "bootstrap b2"][: 4 if draws else 2]
    for count in range(2, len(sizes) + 1):
        offered = sizes[:count]
        replicate = functools.partial(_replicate, model_for=model_for, sizes=offered, draws=draws)
        study = monte_carlo(replicate, replicates, seed, {"n": [n]}, names=names, progress=progress)
        if study.results["size"].max() < offered[-1]:
            break
    return study


def _reproduce(replicates: int, *, seed: int, progress: bool | None) -> Reproduction:
    import pandas as pd

    from jaxsurv.designs._report import Reproduction, compare, read_published, summarise_curve

    studies = {
        (estimator, n): _study(estimator, n, replicates, seed, progress)
        for estimator in _ESTIMATORS
        for n in _SAMPLE_SIZES
    }
    summary = pd.concat(
        study.summary(np.resize(COEF, 4 if _ESTIMATORS[name][1] else 2)).assign(estimator=name)
        for (name, _), study in studies.items()
    )
    resampled = summary[summary["parameter"].str.startswith("bootstrap")]
    resampled = resampled.assign(parameter=resampled["parameter"].str.removeprefix("bootstrap "))
    results = pd.concat(study.results for study in studies.values())
    sizes = results.query("parameter == 'b1'")["size"].value_counts().sort_index()
    chosen = ", ".join(f"{size} B-splines in {count:,} fits" for size, count in sizes.items())
    lost = results.query("parameter == 'bootstrap b1'")["failed_draws"].mean()

    def beside(ours: pd.DataFrame) -> pd.DataFrame:
        estimators = ours[["estimator"]].drop_duplicates()
        return estimators.merge(read_published(_TABLE).query("n in @_SAMPLE_SIZES"), how="cross")

    on = ["estimator", "n", "parameter"]
    tables = [
        compare(
            "Table 1, with standard errors from the observed information",
            summary,
            beside(summary),
            on=on,
            note="'paper' is their sieve, whose baseline need not point at the origin. 'rows' is "
            "Additive(valid='rows'), and 'default' is 'additive'. All fit the same samples. The "
            f"published standard errors are the bootstrap's. BIC chose {chosen}.",
        ),
        compare(
            "Table 1, with the weighted bootstrap as in the paper",
            resampled,
            beside(resampled).drop(columns=["mean", "sd"]),
            on=on,
            note=f"Of a replicate's {_BOOTSTRAP_DRAWS} draws, {lost:.3f} failed on average.",
        ),
    ]
    n = _SAMPLE_SIZES[-1]
    truths: dict[str, Any] = {
        "w1": ("phi1", "w1", _W, _phi1(_W)),
        "w2": ("phi2", "w2", _W, _phi2(_W)),
        "baseline": ("cumulative baseline hazard", "time", _TIMES, 3.3 * _TIMES + 0.05 * _TIMES**2),
    }
    curves = [
        summarise_curve(f"{title}, n = {n}", label, x, truth, studies["paper", n].output(name, n=n))
        for name, (title, label, x, truth) in truths.items()
    ]
    title = "Lu and Song (2015): partly linear additive hazards, current-status data"
    return Reproduction(title, replicates, tables, curves)
