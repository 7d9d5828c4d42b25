"""Wang, Tong, Zhao and Sun (2015): additive hazards for left-truncated, interval-censored data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsurv._engine.uncertainty import standard_errors
from jaxsurv._models.baselines.splines import PiecewiseLinear
from jaxsurv._models.data import Data
from jaxsurv._models.model import Model
from jaxsurv._models.terms.linear import Linear
from jaxsurv._studies.run import monte_carlo
from jaxsurv.simulate import exponential, inspect_at_visits, left_truncate, uniform

if TYPE_CHECKING:
    from jaxsurv.designs._report import Reproduction

__all__ = ["simulate"]

_REPLICATES = 1000

# The paper does not give the means of the two waits between visits.
_MEAN_WAITS = np.array([0.25, 0.5])
_SCHEDULE = 1 + 0.1 * np.arange(1, 11)
_TRUNCATION = ("respected", "ignored", "ignored-from-entry")

_TABLES = {
    "Table 1. A binary covariate": """
        truncated beta n bias sd se coverage
        .2 0  100 -.0110 .2830 .2691 .949
        .2 0  200 -.0053 .1908 .1871 .952
        .2 .5 100  .0119 .3380 .3442 .955
        .2 .5 200  .0013 .2388 .2368 .948
        .2 1  100  .0169 .4204 .4149 .949
        .2 1  200  .0135 .2823 .2860 .948
        .4 0  100 -.0086 .2852 .2731 .945
        .4 0  200 -.0050 .1929 .1858 .952
        .4 .5 100  .0076 .3430 .3397 .956
        .4 .5 200  .0070 .2403 .2384 .951
        .4 1  100  .0233 .4200 .4135 .950
        .4 1  200  .0074 .2883 .2856 .947
    """,
    "Table 2. A uniform covariate": """
        truncated beta n bias sd se coverage
        .2 0  100 -.0070 .4952 .4554 .933
        .2 0  200 -.0057 .3283 .3204 .952
        .2 .5 100 -.0166 .6014 .5618 .939
        .2 .5 200  .0075 .3947 .3968 .947
        .2 1  100  .0186 .7219 .6589 .928
        .2 1  200  .0088 .4558 .4582 .938
        .4 0  100 -.0148 .4876 .4468 .935
        .4 0  200 -.0034 .3202 .3214 .953
        .4 .5 100 -.0178 .6000 .5712 .936
        .4 .5 200  .0060 .4007 .3999 .956
        .4 1  100  .0308 .7210 .6616 .934
        .4 1  200  .0206 .4829 .4622 .949
    """,
    "Table 3. Both covariates, 40% truncated": """
        beta beta2 n parameter bias sd se coverage
        .5 1  100 b1  .0251 .4461 .4427 .955
        .5 1  100 b2  .0355 .8077 .7468 .933
        .5 1  200 b1 -.0096 .3061 .3086 .953
        .5 1  200 b2 -.0089 .5416 .5243 .939
        .5 .5 100 b1  .0338 .4017 .3880 .944
        .5 .5 100 b2  .0167 .7348 .6425 .925
        .5 .5 200 b1  .0115 .2805 .2729 .948
        .5 .5 200 b2 -.0044 .4755 .4530 .939
    """,
    "Table 4. The cost of ignoring truncation, beta = 1": """
        covariate truncated n truncation bias
        binary  .2 100 respected          -.0124
        binary  .2 100 ignored            -.2896
        binary  .2 100 ignored-from-entry -.2896
        binary  .2 200 respected          -.0052
        binary  .2 200 ignored            -.2816
        binary  .2 200 ignored-from-entry -.2816
        binary  .4 100 respected           .0114
        binary  .4 100 ignored            -.5282
        binary  .4 100 ignored-from-entry -.5282
        binary  .4 200 respected           .0097
        binary  .4 200 ignored            -.5262
        binary  .4 200 ignored-from-entry -.5262
        uniform .2 100 respected           .0156
        uniform .2 100 ignored            -.2954
        uniform .2 100 ignored-from-entry -.2954
        uniform .2 200 respected           .0089
        uniform .2 200 ignored            -.2767
        uniform .2 200 ignored-from-entry -.2767
        uniform .4 100 respected          -.0260
        uniform .4 100 ignored            -.5953
        uniform .4 100 ignored-from-entry -.5953
        uniform .4 200 respected          -.0112
        uniform .4 200 ignored            -.5357
        uniform .4 200 ignored-from-entry -.5357
    """,
    "Table 5. The number of pieces, beta = 0.5": """
        truncated n pieces bias sd se coverage
        .2 100 3  .0166 .3414 .3392 .954
        .2 100 4 -.0182 .3406 .3392 .947
        .2 100 5 -.0199 .3197 .3338 .942
        .2 200 4  .0127 .2407 .2349 .953
        .2 200 5  .0113 .2364 .2349 .944
        .2 200 6 -.0029 .2321 .2309 .926
        .4 100 3  .0156 .3402 .3381 .956
        .4 100 4  .0198 .3462 .3396 .948
        .4 100 5  .0157 .3513 .3427 .954
        .4 200 4  .0143 .2312 .2350 .957
        .4 200 5  .0103 .2429 .2353 .947
        .4 200 6  .0045 .2457 .2358 .946
    """,
    "Table 6. Periodic visits, 40% truncated": """
        attendance beta n bias sd se coverage
        .8 1  100  .0501 .3843 .3724 .957
        .8 1  200  .0157 .2569 .2545 .950
        .8 .5 100  .0145 .3158 .3000 .950
        .8 .5 200  .0115 .2050 .2053 .953
        .8 0  100 -.0086 .2539 .2422 .950
        .8 0  200 -.0025 .1641 .1655 .953
        .6 1  100  .0407 .4010 .3763 .954
        .6 1  200  .0158 .2524 .2560 .955
        .6 .5 100  .0097 .3067 .2972 .959
        .6 .5 200  .0084 .2111 .2061 .950
        .6 0  100 -.0096 .2561 .2416 .948
        .6 0  200  .0050 .1642 .1664 .956
    """,
}
# For each table: the settings that its rows share, and a note.
_SETTINGS: list[tuple[dict[str, Any], str]] = [
    (
        {},
        "The paper does not give its rates. Ours: entry at the rate that truncates the stated "
        "share, and waits of mean 0.25 and 0.5 before the two visits. Standard errors are from "
        "second differences of the profile likelihood, as in the paper.",
    ),
    ({"covariate": "uniform"}, ""),
    ({"covariate": "both"}, ""),
    (
        {"beta": 1.0},
        "The paper does not say where an interval begins, once truncation is ignored, if the event "
        "precedes the first visit. Its figure stands beside both readings: at 0, and at entry.",
    ),
    ({"beta": 0.5}, "The paper does not state beta here; its SDs are those of beta = 0.5."),
    ({}, ""),
]


def simulate(
    key: PRNGKeyArray,
    n: int,
    beta: ArrayLike = 0.5,
    *,
    binary: ArrayLike = True,
    truncated: ArrayLike = 0.2,
    attendance: ArrayLike = 0.0,
) -> Data:
    """`n` subjects who were seen, from a population with the hazard `1 + beta'z`.

    Entry is exponential. The first visit follows it by `0.1 + W`, and the second follows the
    first likewise; the waits `W` are exponential with means 0.25 and 0.5.

    Args:
        key: A random key.
        n: The number of subjects seen.
        beta: The coefficients of the covariates `z1`, `z2`, ...
        binary: For each covariate, whether it is Bernoulli(0.5); if not, it is U(0, 1).
        truncated: The share of the population whose event precedes entry.
        attendance: If positive, visits fall at 1.1, 1.2, ..., 2 instead, and each is kept with
            this probability.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> data = jax.jit(js.designs.wang.simulate, static_argnums=1)(jax.random.key(0), 100)
        >>> bool((data.entry < data.right).all())
        True
    """
    beta = jnp.atleast_1d(jnp.asarray(beta, float))
    binary = jnp.broadcast_to(jnp.asarray(binary, bool), beta.shape)
    entry_rate = _entry_rate(beta, binary, truncated)

    def draw(key: PRNGKeyArray, n: int) -> tuple[Array, Array, Array]:
        shares = uniform(key, (n, 2 + beta.size))
        z = jnp.where(binary, shares[:, 2:] < 0.5, shares[:, 2:])
        return -jnp.log(shares[:, 0]) / (1 + z @ beta), -jnp.log(shares[:, 1]) / entry_rate, z

    subjects, waits, absences = jax.random.split(key, 3)
    event_time, entry, z = left_truncate(subjects, draw, n)
    own = entry[:, None] + jnp.cumsum(0.1 + exponential(waits, (n, 2), 1 / _MEAN_WAITS), axis=1)
    scheduled = jnp.where(uniform(absences, (n, 10)) < attendance, _SCHEDULE, jnp.inf)
    visits = jnp.hstack([jnp.where(attendance == 0, own, jnp.inf), scheduled])
    covariates = {f"z{j + 1}": column for j, column in enumerate(z.T)}
    return inspect_at_visits(event_time, visits, entry=entry, covariates=covariates)


def _entry_rate(beta: Array, binary: Array, truncated: ArrayLike) -> Array:
    """The rate `a` for which `P(T <= entry) = E{h / (a + h)}` is `truncated`, `h` the hazard."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    hazard = jnp.ones(1)
    mass: np.ndarray = np.ones(1)
    for coefficient, is_binary in zip(beta, binary, strict=True):
        z = jnp.where(is_binary, nodes > 0, (nodes + 1) / 2)
        hazard, mass = (hazard[:, None] + coefficient * z).ravel(), np.kron(mass, weights / 2)

    def newton(_: int, rate: Array) -> Array:
        share = hazard / (rate + hazard)
        return rate + (mass @ share - truncated) / (mass @ (share / (rate + hazard)))

    # The share is convex in the rate, so from below Newton's method cannot overshoot.
    return jax.lax.fori_loop(0, 8, newton, hazard.min() * (1 / jnp.asarray(truncated) - 1))


def _replicate(
    key: PRNGKeyArray, n: int, pieces: int, truncation: Array, **design: Array
) -> dict[str, Any]:
    data = simulate(key, n, **design)
    entry: Any = data.entry
    left = jnp.where((truncation == 1) & (data.left <= entry), 0.0, data.left)
    entry = jnp.where(truncation == 0, entry, 0.0)
    model = Model("additive", PiecewiseLinear(pieces), [Linear(*data.covariates)])
    solution = model.fit(Data(left, data.right, entry, covariates=data.covariates))
    return {
        "estimate": solution.params["coef"],
        "se": standard_errors(solution, "profile")["coef"],
        "converged": solution.converged,
    }


def _scenario(row: dict[str, Any]) -> dict[str, Any]:
    covariate = row.get("covariate", "binary")
    return {
        "n": row["n"],
        "pieces": row.get("pieces", int(row["n"] ** (1 / 3))),
        "beta": (row["beta"], row["beta2"]) if covariate == "both" else (row["beta"],),
        "binary": (True, False) if covariate == "both" else (covariate == "binary",),
        "truncated": row.get("truncated", 0.4),
        "attendance": row.get("attendance", 0.0),
        "truncation": _TRUNCATION.index(row.get("truncation", "respected")),
    }


def _reproduce(replicates: int, *, seed: int, progress: bool | None) -> Reproduction:
    import pandas as pd

    from jaxsurv.designs._report import Reproduction, compare, read_published

    published = [read_published(text) for text in _TABLES.values()]
    rows = [
        [shared | row for row in table.to_dict("records")]
        for table, (shared, _) in zip(published, _SETTINGS, strict=True)
    ]
    # Tables share scenarios, and each is run once.
    scenarios = {tuple(each.values()): each for table in rows for each in map(_scenario, table)}
    names = list(_scenario(rows[0][0]))
    traced = [name for name in names if name not in ("n", "pieces")]
    study = monte_carlo(
        _replicate, replicates, seed, list(scenarios.values()), traced=traced, progress=progress
    )
    found = {
        tuple(row[name] for name in [*names, "parameter"]): row
        for row in study.summary("beta").to_dict("records")
    }

    def ours(row: dict[str, Any], labels: list[str]) -> dict[str, Any]:
        parameter = int(row.get("parameter") == "b2")
        return found[*_scenario(row).values(), parameter] | {name: row[name] for name in labels}

    comparisons = []
    for title, table, cases, (_, note) in zip(_TABLES, published, rows, _SETTINGS, strict=True):
        on = [name for name in table if name not in ("bias", "sd", "se", "coverage")]
        summary = pd.DataFrame([ours(row, on) for row in cases])
        also = [name for name in ("sd", "coverage") if name not in table]
        comparisons.append(compare(title, summary, table, on=on, also=also, note=note))
    title = "Wang, Tong, Zhao and Sun (2015): additive hazards, truncation and interval censoring"
    return Reproduction(title, replicates, comparisons)
