"""A table for each cell, and its true survival, from SciPy's distributions alone."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tests.sweep.cells import CURES, REGRESSIONS, SENSITIVITY, SPECIFICITY, TESTED

SIZE, EFFECT, CURED = 500, 0.4, 0.3
SIZES = dict.fromkeys(TESTED, 1500)  # an imperfect test tells less
TIMES = np.array([0.4, 0.8, 1.2])
LAST_CUTOFF, TURN, LITTER = 4.0, 0.7, 5

# The law of H(T) + eta.
LINKS = {
    "cox": stats.gumbel_l().sf,
    "odds": stats.logistic().sf,
    "own-law": stats.logistic().sf,
    "probit": stats.norm().sf,
    "cauchy": stats.cauchy().sf,
    "odds-rate": lambda z: (1 + np.exp(z) / 2) ** -2,
    "own-family": lambda z: (1 + np.exp(z) / 2) ** -2,
    "exponential-power": stats.gennorm(1.5).sf,
    "own-link": stats.gumbel_r().sf,
}
# The law of T exp(-eta).
ACCELERATED = {
    "exponential": stats.expon(scale=0.75).sf,
    "weibull": stats.weibull_min(1 / 0.6, scale=0.75).sf,
    "lognormal": stats.lognorm(0.7, scale=0.75).sf,
    "loglogistic": stats.fisk(2.5, scale=0.75).sf,
    "gamma": stats.gamma(2.5, scale=0.3).sf,
    "gengamma": stats.gengamma(2.5, -1 / 0.9, scale=1.7).sf,
    "aft": stats.lognorm(0.4, scale=0.6).sf,
}


class Drawn(NamedTuple):
    table: pd.DataFrame
    survival: np.ndarray  # of the first row, at TIMES


def _survival(family, time, eta, factor=1.0):
    if family in CURES:
        return CURED + (1 - CURED) * _survival(CURES[family], time / 0.6, eta, factor)
    if family in LINKS:
        return LINKS[family](1.5 * (np.log(time) + 0.3) + eta) ** factor
    if family in ACCELERATED:
        return ACCELERATED[family](time * np.exp(-eta)) ** factor
    if family in REGRESSIONS:
        return np.clip((1.6 + eta - time) / 0.8, 0, 1) ** factor
    if family == "additive":
        return np.exp(-factor * (1.5 + eta) * time)
    assert family == "gompertz"
    return np.exp(-factor * np.exp(eta) * np.expm1(0.7 * time) / 0.7)


def _event_times(rng, survival, n):
    """By bisection. No event after the time 100 is ever seen."""
    level, low, high = rng.uniform(size=n), np.full(n, np.log(1e-4)), np.full(n, np.log(100))
    for _ in range(36):
        middle = (low + high) / 2
        later = survival(np.exp(middle)) > level
        low, high = np.where(later, middle, low), np.where(later, high, middle)
    # Cauchy's tail lies below the search; it is spread out, so that no times tie.
    return np.exp(high) * np.where(low == np.log(1e-4), rng.uniform(0.3, 1, n), 1)


def _switched(family, at, before, after):
    """Survival when the predictor changes at one time."""

    def survival(time):
        since = _survival(family, np.maximum(time, at), after) / _survival(family, at, after)
        return _survival(family, np.minimum(time, at), before) * since

    return survival


def _frailties(rng, extra, n):
    """What is added to eta, and what multiplies the hazard."""
    shift = rng.normal(0, 0.5, n) * (extra == "normal-frailty")
    return shift, rng.gamma(2, 0.5, n) ** (extra == "gamma-frailty")


def _subjects(rng, extra, family, term, n):
    """Covariates and event times, and a function that gives one subject's true curve."""
    x, w, u, v, later = rng.uniform(-1, 1, (5, n))
    group, change = rng.integers(0, 2, n), rng.uniform(0.2, 1.2, n)
    rest = {"none": -EFFECT * x, "single": 0, "linear": 0.3 * group, "strata": 0.3 * group}
    rest["index"] = np.sin(1.2 * u + 0.9 * v)
    eta = EFFECT * x + rest.get(term, 0.6 * np.sin(2 * w))
    litter = np.arange(n) // LITTER
    shift, factor = (each[litter] for each in _frailties(rng, extra, n))
    survival = functools.partial(_survival, family, eta=eta + shift, factor=factor)
    if extra == "changing":
        survival = _switched(family, change, eta, eta + EFFECT * (later - x))
    if extra == "varying":
        survival = _switched(family, TURN, eta + 0.3 * v, eta + 0.1 * v)
    time = _event_times(rng, survival, n)
    other = _event_times(rng, functools.partial(_survival, family, eta=0), n) / 0.6
    other = np.where(extra == "causes", other, np.inf)

    def truth(row, times):
        if extra == "varying":
            return survival(times[:, None])[:, row]
        shift, factor = _frailties(np.random.default_rng(0), extra, 2000)
        mean = _survival(family, times[:, None], eta[row] + shift, factor).mean(axis=1)
        return mean * _survival(family, 0.6 * times, 0) ** (extra == "causes")

    columns = {"x": x, "w": w, "u": u, "v": v, "later": later, "change": change, "litter": litter}
    columns |= {"group": np.array(["a", "b"])[group], "cause": np.where(time < other, "one", "two")}
    return pd.DataFrame(columns), np.minimum(time, other), truth


def _seen(rng, extra, rows, time):
    """The columns of the response, and who is sampled."""
    n = time.size
    first = rng.uniform(0, 1, n) * (extra == "origin")
    last = first + 0.3 * (extra == "origin")
    time = time + rng.uniform(first, last)
    entry = first + (rows == "truncated") * rng.uniform(-0.1, 0.4, n).clip(0)
    if rows == "current-status":
        visits = last[:, None] + rng.uniform(0.05, 2.5, (n, 1))
    else:
        visits = np.maximum(entry, last)[:, None] + rng.uniform(0.1, 0.8, (n, 4)).cumsum(axis=1)
    cutoff = np.where(extra == "cutoff", rng.uniform(1, 5, n).clip(max=LAST_CUTOFF), np.inf)
    left = np.where(visits < time[:, None], visits, entry[:, None]).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    exact = (right < np.inf) & (rng.uniform(size=n) < {"exact": 1, "truncated": 0.2}.get(rows, 0))
    left, right = np.where(exact, time, left), np.where(exact, time, right)
    columns = {"entry": entry, "left": left, "right": right}
    if extra in TESTED:
        chance = np.where(right < np.inf, SENSITIVITY, 1 - SPECIFICITY)
        columns = {"time": visits[:, 0], "event": rng.uniform(size=n) < chance}
    sampled = (time > entry) & (time <= cutoff)
    return columns | {"first": first, "last": last, "cutoff": cutoff}, sampled


@functools.cache
def draw(extra, family, term, rows, conditional=False):
    """With `conditional`, the true survival is that given an event by the last cutoff."""
    rng = np.random.default_rng(0)
    table, time, truth = _subjects(
        rng, extra, family, term, (12 if "frailty" in extra else 3) * SIZE
    )
    response, sampled = _seen(rng, extra, rows, time)
    if "frailty" in extra:  # a litter is seen only if all of it is
        sampled = sampled.reshape(-1, LITTER).all(axis=1).repeat(LITTER)
    table = table.assign(**response)[sampled].head(SIZES.get(extra, SIZE))
    *survival, beyond = truth(table.index[0], np.append(TIMES, LAST_CUTOFF))
    if extra == "changing":
        periods = table.assign(since=0.0), table.assign(since=table["change"], x=table["later"])
        table = pd.concat(periods).reset_index(names="id")
    return Drawn(table, (np.array(survival) - conditional * beyond) / (1 - conditional * beyond))
