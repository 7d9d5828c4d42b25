"""A Weibull fit, and the coverage of cure models: `python -m benchmarks.laws [REPLICATES]`."""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import samples
from benchmarks.measuring import Work

ROWS = 400
TRUTH = {"x": 0.5, "cured~Intercept": -0.8, "cured~arm": 0.7}
SHAPE = 1.5
LATENCIES = ("weibull", "cox", "aft")


def weibull(n: int) -> Work:
    table = pd.DataFrame(samples.visits(n))
    formula = f"Interval(left, right) ~ {' + '.join(samples.COLUMNS)}"
    call = js.fit  # imported before the clock starts, as the peer is

    def run() -> tuple[pd.Series, pd.DataFrame]:
        fit = call(formula, table, "weibull")
        return fit.coef, fit.parameters

    return Work(run, lambda found: -found[0].iloc[1:] / found[1].loc["scale", "estimate"])


def cure_sample(generator: np.random.Generator) -> pd.DataFrame:
    """Weibull times of the uncured, seen at twelve visits that end at about time 6."""
    x, arm = generator.normal(size=ROWS), generator.integers(0, 2, ROWS)
    time = (generator.exponential(size=ROWS) * np.exp(-TRUTH["x"] * x)) ** (1 / SHAPE)
    cured = generator.logistic(size=ROWS) < TRUTH["cured~Intercept"] + TRUTH["cured~arm"] * arm
    time = np.where(cured, np.inf, time)[:, None]
    visits = np.cumsum(generator.uniform(0.2, 0.8, (ROWS, 12)), axis=1)
    visits[visits > generator.uniform(1, 12, (ROWS, 1))] = np.nan  # some leave early
    left = np.where(visits < time, visits, 0).max(axis=1)
    right = np.where(visits >= time, visits, np.inf).min(axis=1)
    return pd.DataFrame({"left": left, "right": right, "x": x, "arm": arm})


def covers(table: pd.DataFrame, model: str) -> dict[str, bool]:
    fit = js.fit("Interval(left, right) ~ x; cured ~ arm", table, model)
    truth = TRUTH | ({} if model == "cox" else {"x": -TRUTH["x"] / SHAPE})
    ends = fit.confint()
    rest = fit.uncured_survival(1.0, {"x": [0.0], "arm": [0]}).iloc[0]
    found = {name: ends["lower"][name] <= x <= ends["upper"][name] for name, x in truth.items()}
    found["uncured at 1"] = rest["lower"] <= np.exp(-1) <= rest["upper"]
    return found | {"converged": fit.converged, "warned": bool(fit.summary().warnings)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.FitWarning)
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    for name in LATENCIES:
        generator = np.random.default_rng(0)
        study = pd.DataFrame([covers(cure_sample(generator), name) for _ in range(replicates)])
        print(name, study.mean().round(3).to_dict(), flush=True)
