"""Covariates and effects that change over time: their cost, and the coverage of their intervals.

For the coverage, run `python -m benchmarks.changing [REPLICATES [DESIGN ...]]`.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.measuring import Work

ROWS, SWITCH = 400, -0.7
TIMES = np.linspace(0.2, 2.6, 13)
EFFECTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "waning": lambda t: -1.2 * np.exp(-t),
    "slow": lambda t: -0.8 * (1 - t / 3),
    "strong": lambda t: -2 / (1 + np.exp(3 * (t - 1.2))),
    "constant": lambda t: -0.5 + 0 * t,
}
_GRID = (np.arange(600) + 0.5) / 200


def _inspected(generator: np.random.Generator, log_ratio: np.ndarray) -> pd.DataFrame:
    """Six visits by time 3, under a baseline hazard of `0.6 t ** 0.2`."""
    count = len(log_ratio)
    spent = np.cumsum(0.6 * _GRID**0.2 * np.exp(log_ratio), axis=1) / 200
    time = np.append(_GRID, np.inf)[(spent < generator.exponential(size=(count, 1))).sum(axis=1)]
    visits = np.cumsum(generator.uniform(0.35, 0.5, (count, 6)), axis=1)
    left = np.where(visits < time[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    return pd.DataFrame({"id": np.arange(count), "left": left, "right": right})


def switching(generator: np.random.Generator, baseline: str) -> list[bool]:
    """Whether the interval covers the effect of a treatment that starts during follow-up."""
    start, z = generator.uniform(0, 3, (ROWS, 1)), generator.normal(size=(ROWS, 1))
    table = _inspected(generator, SWITCH * (start < _GRID) + 0.5 * z).assign(z=z)
    periods = pd.concat([table.assign(since=0.0, on=0), table.assign(since=start, on=1)])
    fit = js.fit(
        "Interval(left, right) ~ on + z", periods, "cox", baseline, subject="id", since="since"
    )
    lower, upper = fit.confint("on").iloc[0]
    return [lower <= SWITCH <= upper]


def varying(generator: np.random.Generator, effect: str) -> list[float]:
    """The share of the curve that the band covers, its edf, and whether constancy is rejected."""
    x = generator.integers(0, 2, (ROWS, 1))
    table = _inspected(generator, EFFECTS[effect](_GRID) * x).assign(x=x)
    fit = js.fit("Interval(left, right) ~ varying(x)", table)
    band, truth = fit.effect("varying(x)", TIMES), EFFECTS[effect](TIMES)
    covered = np.mean((band["lower"] <= truth) & (truth <= band["upper"]))
    return [covered, fit.edf.item(), fit.constant_effect_test()["p"].item() < 0.05]


def periods(subjects: int, each: int, longest: int) -> Work:
    """A Cox fit of subjects with `each` periods in follow-up, and of one with `longest`."""
    generator = np.random.default_rng(0)
    z, dose = generator.normal(size=(2, subjects))
    time = generator.exponential(size=subjects) * np.exp(-0.5 * z)
    visits = np.cumsum(generator.uniform(0.2, 0.6, (subjects, 5)), axis=1)
    left = np.where(visits < time[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    counts = np.append(longest, np.full(subjects - 1, each))
    owner = np.repeat(np.arange(subjects), counts)
    place = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    table = pd.DataFrame({"id": np.arange(subjects), "left": left, "right": right, "z": z})
    table = table.iloc[owner].assign(
        since=np.where(right < np.inf, right, left)[owner] * place / counts[owner],
        dose=dose[owner] + generator.normal(size=len(owner)),
    )
    long = {"subject": "id", "since": "since"} if longest > 1 else {}
    return Work(
        lambda: js.fit("Interval(left, right) ~ z + dose", table, **long), lambda fit: fit.coef
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.FitWarning)
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    for design in sys.argv[2:] or ["spline", "step", *EFFECTS]:
        study, generator = varying if design in EFFECTS else switching, np.random.default_rng(0)
        found = np.array([study(generator, design) for _ in range(replicates)], float)
        means, errors = found.mean(axis=0), found.std(axis=0) / replicates**0.5
        print(f"{design}: {means.round(3)} +- {errors.round(3)}", flush=True)
