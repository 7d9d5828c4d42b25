"""Ma and Kosorok (2005): penalised transformation models for current-status data."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsurv._engine.resampling import Jackknife
from jaxsurv._engine.solution import Solution
from jaxsurv._engine.uncertainty import standard_errors, uncertainty
from jaxsurv._models.data import Data
from jaxsurv._models.model import Model
from jaxsurv._models.terms.linear import Linear
from jaxsurv._models.terms.smooth import Smooth
from jaxsurv._nonparametric.step import Step
from jaxsurv._studies.run import monte_carlo
from jaxsurv.simulate import exponential, inspect_once, uniform

if TYPE_CHECKING:
    import pandas as pd

    from jaxsurv._studies.study import Study
    from jaxsurv.designs._report import Reproduction

__all__ = ["COEF", "model", "simulate"]

COEF = (0.3, 0.25)
_REPLICATES = 200

_SAMPLE_SIZES = (400, 1600)
_BLOCKS = (10, 40)
_MEAN_EFFECT = 0.06516
_BASELINE = Step(jumps=46)
_W = np.linspace(1, 10, 46)
_TIMES = np.linspace(0.25, 1.75, 31)
_ESTIMATORS = {"paper": "The paper's estimator", "tuned": "The self-tuned estimator"}

_ESTIMATES = """
    n    parameter mean sd
    400  b1        .297 .284
    400  b2        .247 .168
    1600 b1        .291 .139
    1600 b2        .246 .083
"""
_COVERAGE = """
    n    blocks parameter coverage
    400  10     b1        .960
    400  10     b2        .970
    400  10     joint     .975
    400  40     b1        .970
    400  40     b2        .990
    400  40     joint     .990
    1600 10     b1        .960
    1600 10     b2        .970
    1600 10     joint     .960
    1600 40     b1        .970
    1600 40     b2        .955
    1600 40     joint     .955
"""


def simulate(key: PRNGKeyArray, n: int) -> Data:
    """Current-status rows with the cumulative hazard `A(t) exp{0.3 z1 + 0.25 z2 + h(w)}`.

    `z1` is U(0.5, 1.5), `z2` is 0 or 1, and `w` is U(1, 10). With `k = 0.06516`, the curves are
    `h = sin(w/1.2 - 1) - k` and `A = exp(k) {exp(t/3) - 1}`. The inspection time is standard
    exponential, conditional on `[0.2, 1.8]`.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> data = jax.jit(js.designs.ma_kosorok.simulate, static_argnums=1)(jax.random.key(0), 400)
        >>> sorted(data.covariates)
        ['w', 'z1', 'z2']
    """
    subjects, inspections = jax.random.split(key)
    shares = uniform(subjects, (4, n))
    z1, z2, w = shares[0] + 0.5, 1.0 * (shares[1] < 0.5), 1 + 9 * shares[2]
    ratio = jnp.exp(_MEAN_EFFECT + COEF[0] * z1 + COEF[1] * z2 + _effect(w))
    event_time = 3 * jnp.log1p(-jnp.log(shares[3]) / ratio)
    time = exponential(inspections, n, 1.0, low=0.2, high=1.8)
    return inspect_once(event_time, time, covariates={"z1": z1, "z2": z2, "w": w})


def model(w: ArrayLike) -> Model:
    """The paper's model for a sample of `w`: knots by K-means, and `lambda = n ** (-1/3)`.

    The paper asks for at least of the order of `n ** (1/5)` knots; this takes twice that number.

    Example:
        >>> import numpy as np
        >>> import jaxsurv as js
        >>> js.designs.ma_kosorok.model(np.linspace(1, 10, 400)).terms[1].df
        11
    """
    knots = _cluster_means(jnp.asarray(w), math.ceil(2 * np.size(w) ** 0.2))
    return Model("cox", _BASELINE, [Linear("z1", "z2"), Smooth("w", knots=knots, penalty="rate")])


def _effect(w: ArrayLike) -> Array:
    return jnp.sin(w / 1.2 - 1) - _MEAN_EFFECT


@jax.jit(static_argnums=1)
def _cluster_means(x: Array, count: int) -> Array:
    """K-means by the algorithm of Lloyd (1982), from groups of equal size."""
    x = jnp.sort(x)
    totals = jnp.pad(jnp.cumsum(x), (1, 0))

    def means(cuts: Array) -> Array:
        return jnp.diff(totals[cuts]) / jnp.diff(cuts)

    def reassign(_: int, cuts: Array) -> Array:
        centres = means(cuts)
        inner = jnp.sum(x < (centres[1:, None] + centres[:-1, None]) / 2, axis=1)
        return cuts.at[1:-1].set(inner)

    return means(jax.lax.fori_loop(0, 50, reassign, jnp.arange(count + 1) * x.size // count))


def _measure(name: str, solution: Solution, key: PRNGKeyArray) -> dict[str, Any]:
    params, fitted = solution.params, solution.fitted
    coef, error = params["coef"], params["coef"] - np.array(COEF)
    se, df, distances = [standard_errors(solution)["coef"]], [jnp.array(jnp.inf)], {}
    for blocks in _BLOCKS:
        law = uncertainty(solution, Jackknife(blocks, centre="estimate"), key=key)
        covariance = law.root["coef"].T @ law.root["coef"]
        se, df = [*se, law.se["coef"]], [*df, law.df]
        distances[f"{name}_distance_{blocks}"] = error @ jnp.linalg.solve(covariance, error)
    curve = fitted.effect(params, "w", _W)
    row = {"z1": 0.0, "z2": 0.0, "w": _W[0]}
    return {
        "estimate": jnp.tile(coef, len(se)),
        "se": jnp.concatenate(se),
        "df": jnp.repeat(jnp.array(df), 2),
        "converged": jnp.full(2 * len(se), solution.converged),
        f"{name}_effect": curve,
        f"{name}_baseline": -fitted.log_survival(params, _TIMES, row)[0] / jnp.exp(curve[0]),
        **distances,
    }


def _replicate(key: PRNGKeyArray, n: int) -> dict[str, Any]:
    sample, blocks = jax.random.split(key)
    data = simulate(sample, n)
    tuned = Model("cox", _BASELINE, [Linear("z1", "z2"), Smooth("w")])
    first = _measure("paper", model(data.covariates["w"]).fit(data), blocks)
    second = _measure("tuned", tuned.fit(data), blocks)
    shared = {
        name: jnp.concatenate([first[name], second[name]]) for name in first if name in second
    }
    return first | second | shared


def _joint_coverage(study: Study, name: str) -> pd.DataFrame:
    """How often the jackknife's ellipse, from `F(2, blocks - 2)`, holds the truth (Lemma 5)."""
    import pandas as pd
    from scipy.special import fdtri

    rows = []
    for n in _SAMPLE_SIZES:
        for m in _BLOCKS:
            distance = study.output(f"{name}_distance_{m}", n=n, include_failed=True)
            inside = distance[np.isfinite(distance)] <= 2 * (m - 1) / (m - 2) * fdtri(
                2, m - 2, 0.95
            )
            share = inside.mean() if inside.size else np.nan
            error = np.sqrt(share * (1 - share) / max(inside.size, 1))
            rows.append((n, m, "joint", share, error, distance.size - inside.size, inside.size))
    columns = "n blocks parameter coverage coverage_mcse failed used"
    return pd.DataFrame(rows, columns=columns.split())


def _reproduce(replicates: int, *, seed: int, progress: bool | None) -> Reproduction:
    import pandas as pd

    from jaxsurv.designs._report import Reproduction, compare, read_published, summarise_curve

    names = [f"{e} {m} {b}" for e in _ESTIMATORS for m in (0, *_BLOCKS) for b in ("b1", "b2")]
    scenarios = {"n": _SAMPLE_SIZES}
    study = monte_carlo(_replicate, replicates, seed, scenarios, names=names, progress=progress)
    summary = study.summary(len(names) // 2 * COEF)
    parts = summary["parameter"].astype(str).str.split(expand=True)
    summary = summary.assign(estimator=parts[0], blocks=parts[1].astype(int), parameter=parts[2])

    notes = {
        "paper": "Knots by K-means, and lambda = n^(-1/3), which flattens h. The standard errors "
        "and their coverage are from the profile information (the default).",
        "tuned": "Smooth('w') chooses its penalty by marginal likelihood. The published figures "
        "are those of the paper's estimator.",
    }
    tables, curves, n = [], [], _SAMPLE_SIZES[-1]
    published = [read_published(x).query("n in @_SAMPLE_SIZES") for x in (_ESTIMATES, _COVERAGE)]
    baseline = np.exp(_MEAN_EFFECT) * np.expm1(_TIMES / 3)
    for name, title in _ESTIMATORS.items():
        own = summary[summary["estimator"] == name]
        estimates = own[own["blocks"] == 0], published[0]
        coverage = pd.concat([own, _joint_coverage(study, name)]), published[1]
        tables += [
            compare(
                f"Table 1. {title}",
                *estimates,
                on=["n", "parameter"],
                also=["se", "coverage"],
                note=notes[name],
            ),
            compare(
                f"Table 1. {title}, with the block jackknife",
                *coverage,
                on=["n", "blocks", "parameter"],
                note="Refits are measured from the full fit, as in Remark 16.",
            ),
        ]
        effects, baselines = (study.output(f"{name}_{x}", n=n) for x in ("effect", "baseline"))
        curves += [
            summarise_curve(f"h, {name}, n = {n}", "w", _W, _effect(_W), effects),
            summarise_curve(f"A, {name}, n = {n}", "time", _TIMES, baseline, baselines),
        ]
    title = "Ma and Kosorok (2005): penalised transformation models, current-status data"
    return Reproduction(title, replicates, tables, curves)
