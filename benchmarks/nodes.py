"""Frailties, an uncertain origin and competing risks: tables, timings and coverage.

`python -m benchmarks.nodes [REPLICATES [STUDY ...]]` prints the coverage of 95% intervals.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, stats

import jaxsurv as js
from benchmarks import samples
from benchmarks.measuring import Work

Table = dict[str, np.ndarray]

ROWS, SLOPE, VARIANCE, SHAPE = 400, 0.5, 0.8, 1.5
_AT = {"x": [1.0]}


def _visited(rng: np.random.Generator, time: np.ndarray, start: np.ndarray | float = 0.0) -> Table:
    visits = np.cumsum(rng.uniform(0.1, 0.7, (5, len(time))), axis=0) + start
    left = np.where(visits < time, visits, start).max(axis=0)
    return {"left": left, "right": np.where(visits >= time, visits, np.inf).min(axis=0)}


def _weibull(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return (rng.exponential(size=len(eta)) / np.exp(eta)) ** (1 / SHAPE)


def clustered(rng: np.random.Generator, n: int, law: str) -> Table:
    x, group = rng.normal(size=n), np.arange(n) // 4
    effect = rng.normal(0, VARIANCE**0.5, n)
    effect = np.log(rng.gamma(1 / VARIANCE, VARIANCE, n)) if law == "gamma" else effect
    return _visited(rng, _weibull(rng, SLOPE * x + effect[group])) | {"x": x, "id": group}


def windows(rng: np.random.Generator, n: int) -> Table:
    x, first = rng.normal(size=n), rng.uniform(0, 10, n)
    last = first + rng.uniform(0, 1, n)
    onset = rng.uniform(first, last) + _weibull(rng, SLOPE * x)
    return _visited(rng, onset, first) | {"x": x, "first": first, "last": last}


def competing(rng: np.random.Generator, n: int) -> Table:
    x = rng.normal(size=n)
    times = np.array([_weibull(rng, SLOPE * x - 0.7), rng.exponential(2 * np.exp(0.3 * x))])
    return _visited(rng, times.min(axis=0)) | {"x": x, "cause": times.argmin(axis=0) + 1}


def random_intercept(n: int) -> Work:
    formula, table = "CurrentStatus(time, event) ~ x + frailty(id, 'normal')", samples.herds(n)
    return Work(
        lambda: js.fit(formula, table, baseline=js.Spline(df=2)), lambda fit: list(fit.coef)
    )


def integral(option: str, n: int, used: bool) -> Work:
    """A fit with `cause=` or `origin=`; or of the same rows, as plain intervals."""
    table = {"cause": competing, "origin": windows}[option](np.random.default_rng(0), n)
    forms = {"cause": ["", ", cause=cause"], "origin": [", origin=first", f", {_WINDOW}"]}
    return Work(lambda: js.fit(f"Interval(left, right{forms[option][used]}) ~ x", table))


_WINDOW = "origin=Interval(first, last)"


def _covers(band: pd.DataFrame, truth: float) -> bool:
    return bool(band["lower"].iloc[0] <= truth <= band["upper"].iloc[0])


def _frailty(rng: np.random.Generator, law: str) -> dict[str, bool]:
    fit = js.fit(f"Interval(left, right) ~ x + frailty(id, '{law}')", clustered(rng, ROWS, law))
    factors = (
        stats.gamma(1 / VARIANCE, 0, VARIANCE) if law == "gamma" else stats.lognorm(VARIANCE**0.5)
    )
    survival = np.mean(np.exp(-np.exp(SLOPE) * factors.ppf(np.arange(0.5, 2000) / 2000)))
    return {
        "converged": fit.converged,
        "coefficient": _covers(fit.confint("x"), SLOPE),
        "variance": _covers(fit.parameters, VARIANCE),
        "survival": _covers(fit.survival(1, _AT), survival),
    }


def _origin(rng: np.random.Generator) -> dict[str, bool]:
    fit = js.fit(f"Interval(left, right, {_WINDOW}) ~ x", windows(rng, ROWS))
    return {
        "converged": fit.converged,
        "coefficient": _covers(fit.confint("x"), SLOPE),
        "survival": _covers(fit.survival(1, _AT), np.exp(-np.exp(SLOPE))),
    }


def _causes(rng: np.random.Generator) -> dict[str, bool]:
    fit = js.fit("Interval(left, right, cause=cause) ~ x", competing(rng, ROWS))
    first, second = np.exp(SLOPE - 0.7), np.exp(-0.3) / 2
    survival = np.exp(-first - second)
    other = integrate.quad(lambda t: second * np.exp(-first * t**SHAPE - second * t), 0, 1)[0]
    found = fit.incidence(1, _AT)
    return {
        "converged": fit.converged,
        "coefficient 1": _covers(fit.confint("1~x"), SLOPE),
        "coefficient 2": _covers(fit.confint("2~x"), -0.3),
        "incidence 1": _covers(found[:1], 1 - survival - other),
        "incidence 2": _covers(found[1:], other),
    }


STUDIES = {
    "gamma": lambda rng: _frailty(rng, "gamma"),
    "normal": lambda rng: _frailty(rng, "normal"),
    "origin": _origin,
    "causes": _causes,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", js.FitWarning)
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    for name in sys.argv[2:] or STUDIES:
        found = [STUDIES[name](np.random.default_rng(seed)) for seed in range(replicates)]
        print(name, pd.DataFrame(found).mean().round(3).to_dict(), flush=True)
