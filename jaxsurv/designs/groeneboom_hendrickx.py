"""Groeneboom and Hendrickx (2018): current-status linear regression."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsurv._engine.uncertainty import uncertainty
from jaxsurv._linear.regression import METHODS, LinearRegression
from jaxsurv._models.data import Data
from jaxsurv._models.model import Model
from jaxsurv._models.terms.linear import Linear
from jaxsurv._studies.run import monte_carlo
from jaxsurv.simulate import uniform

if TYPE_CHECKING:
    from jaxsurv.designs._report import Reproduction

__all__ = ["simulate"]

_REPLICATES = 2000

_SAMPLE_SIZES = (100, 500, 1000, 5000, 10_000, 20_000)
_FEWER = {5000: 5, 10_000: 10, 20_000: 10}  # times fewer replicates, for the dearest sizes
_WITH_FORMULA = ("simple", "efficient", "plugin")
_GRID = np.linspace(0.3, 0.7, 41)

# Table 1: for each method, the mean and n times the variance.
_PUBLISHED = {
    "slope": {
        100: (0.500212, 0.364558, 0.502247, 0.410449, 0.499562, 0.245172, 0.489690, 0.307961),
        500: (0.499845, 0.221484, 0.499825, 0.230178, 0.498857, 0.191857, 0.499315, 0.228335),
        1000: (0.499982, 0.211608, 0.500353, 0.208102, 0.499502, 0.192223, 0.499937, 0.228420),
        5000: (0.499901, 0.195294, 0.499964, 0.184807, 0.500314, 0.181421, 0.499933, 0.239898),
        10000: (0.499988, 0.191115, 0.499985, 0.172758, 0.500120, 0.172043, 0.499994, 0.227222),
        20000: (0.500038, 0.187616, 0.500023, 0.169762, 0.500096, 0.174197, 0.499952, 0.238400),
    },
    "intercept": {
        100: (0.511937, 0.468415, 0.509679, 0.515638, 0.495709, 0.332949, 0.523103, 0.425614),
        500: (0.502258, 0.293585, 0.502506, 0.287576, 0.498932, 0.254040, 0.502514, 0.304540),
        1000: (0.500839, 0.284958, 0.500616, 0.262684, 0.498385, 0.270085, 0.500937, 0.300201),
        5000: (0.500345, 0.262566, 0.500316, 0.244892, 0.501597, 0.241294, 0.500270, 0.303754),
        10000: (0.500127, 0.256983, 0.500134, 0.232973, 0.501680, 0.245993, 0.500076, 0.289905),
        20000: (0.500020, 0.250720, 0.500042, 0.230901, 0.501660, 0.244042, 0.500101, 0.302824),
    },
}
_NOTES = {
    "slope": "The paper has 10,000 replicates and no standard errors; coverage is that of 95% "
    "intervals from our variance formulas. n = 5,000 has a fifth of the replicates, and larger "
    "sizes a tenth. Our mle is the best point of a grid, and varies more than the paper's, as does "
    "that of an independent search; the paper does not say how it found the maximum of this rough "
    "likelihood.",
    "intercept": "The step law jumps halfway between residuals, not at the upper one, which "
    "removes the paper's bias at n = 100.",
}


def simulate(key: PRNGKeyArray, n: int) -> Data:
    """`n` rows of `Y = 0.5 x + error`, with `error = 0.375 + 0.25 Beta(2, 2)`, of mean 0.5.

    The covariate `x` and the threshold are independent and uniform on (0, 2).

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> js.designs.groeneboom_hendrickx.simulate(jax.random.key(0), 1000)  # doctest: +SKIP
    """
    x, time, share = uniform(key, (3, n))
    # The root in [0, 1] of the Beta(2, 2) distribution function, 3 b^2 - 2 b^3 = share.
    error = 0.5 + 0.25 * jnp.sin(jnp.arcsin(2 * share - 1) / 3)
    return Data.current_status(2 * time, x + error <= 2 * time, covariates={"x": 2 * x})


def _replicate(key: PRNGKeyArray, n: int) -> dict[str, Any]:
    data = simulate(key, n)
    fits = {
        method: Model(LinearRegression(method), terms=[Linear("x")]).fit(data) for method in METHODS
    }

    def named(method: str, params: dict[str, Any]) -> dict[str, Any]:
        return {f"{method} slope": params["coef"][0], f"{method} intercept": params["intercept"]}

    simple = fits["simple"]
    errors = {method: uncertainty(fits[method], "information") for method in _WITH_FORMULA}
    return {
        "estimate": {k: x for m, fit in fits.items() for k, x in named(m, fit.params).items()},
        "se": {k: x for m, law in errors.items() for k, x in named(m, law.se).items()},
        "df": errors["simple"].df,
        "converged": {k: fit.converged for m, fit in fits.items() for k in named(m, fit.params)},
        "law": simple.fitted.error_distribution(_GRID - simple.params["intercept"]),
    }


def _reproduce(replicates: int, *, seed: int, progress: bool | None) -> Reproduction:
    import pandas as pd

    from jaxsurv.designs._report import Reproduction, compare, summarise_curve

    share = np.clip((_GRID - 0.375) / 0.25, 0, 1)
    truth = {f"{method} {name}": 0.5 for method in METHODS for name in _PUBLISHED}
    sizes, summaries, curves = _SAMPLE_SIZES, [], []
    for n in sizes:
        count = max(replicates // _FEWER.get(n, 1), min(replicates, 2))
        study = monte_carlo(_replicate, count, seed, {"n": [n]}, progress=progress)
        summaries.append(study.summary(truth=truth))
        if n in (500, 5000):
            title, estimates = f"Smooth error law, n = {n:,}", study.output("law", n=n)
            curves.append(
                summarise_curve(title, "error", _GRID, share**2 * (3 - 2 * share), estimates)
            )
    ours = pd.concat(summaries, ignore_index=True)
    ours[["method", "parameter"]] = ours["parameter"].str.split(expand=True)
    ours["n_variance"] = ours["n"] * ours["sd"] ** 2
    ours["n_variance_mcse"] = 2 * ours["n"] * ours["sd"] * ours["sd_mcse"]

    tables = []
    for name, rows in _PUBLISHED.items():
        paper = pd.DataFrame(
            [(m, n, *rows[n][2 * j : 2 * j + 2]) for j, m in enumerate(METHODS) for n in sizes],
            columns=["method", "n", "mean", "n_variance"],
        )
        title, own = f"Table 1, {name} (truth 0.5)", ours[ours["parameter"] == name]
        tables.append(
            compare(title, own, paper, on=["method", "n"], also=["coverage"], note=_NOTES[name])
        )
    title = "Groeneboom and Hendrickx (2018): current-status linear regression"
    return Reproduction(title, replicates, tables, curves)
