"""Hazards of many shapes on the times 0 to 3, and tables drawn from them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

END = 3.0
EFFECT = {"cox": 0.5, "additive": 0.2}
RESPONSES = {
    "exact": "Surv(time, event)",
    "visits": "Interval(left, right)",
    "current status": "CurrentStatus(time, event)",
}
# Cumulative hazards.
HAZARDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "bathtub": lambda t: 0.25 * -np.expm1(-8 * t) + 0.1 * t + 1.5 * (t / 3) ** 5,
    "hump": lambda t: 0.3 * t + 0.6 * (stats.norm.cdf(t, 1.2, 0.2) - stats.norm.cdf(0, 1.2, 0.2)),
    "steps": lambda t: np.interp(t, [0, 0.9, 1.7, 9], [0, 0.27, 1.07, 3.99]),
    "waves": lambda t: 0.6 * t + 0.08 * np.sin(5 * t),
    "plateau": lambda t: -np.log(0.4 + 0.6 * np.exp(-((t / 0.8) ** 2))),
    "Gompertz": lambda t: 0.06 * np.expm1(1.2 * t),
    "Weibull": lambda t: (t / 1.8) ** 1.5,
    "log-normal": lambda t: -stats.lognorm.logsf(t, 0.8, scale=1.2),
}
_GRID = END * np.linspace(0, 1, 6001) ** 2


def survival(hazard: str, model: str, time: np.ndarray, x: float) -> np.ndarray:
    base, eta = HAZARDS[hazard](time), EFFECT[model] * x
    return np.exp(-base * np.exp(eta) if model == "cox" else -base - eta * time)


def draw(random: np.random.Generator, hazard: str, model: str, rows: str, n: int) -> pd.DataFrame:
    """Half have `x = 1`. Follow-up ends between 1.5 and 3, and visits are 0.2 to 0.8 apart."""
    x, level = random.integers(2, size=n), random.exponential(size=n)
    curves = (-np.log(survival(hazard, model, _GRID, arm)) for arm in (0, 1))
    onset = np.choose(x, [np.interp(level, curve, _GRID, right=np.inf) for curve in curves])
    if rows == "current status":
        time = random.uniform(0.02, END, n)
        return pd.DataFrame({"x": x, "time": time, "event": onset <= time})
    end = np.minimum(random.uniform(END / 2, 2 * END, n), END)
    if rows == "exact":
        return pd.DataFrame({"x": x, "time": np.minimum(onset, end), "event": onset <= end})
    gaps = random.uniform(0.2, 0.8, (n, 15))
    visits = np.cumsum(gaps, axis=1) - gaps[:, :1] * random.uniform(0, 0.95, (n, 1))
    made = visits <= end[:, None]
    left = np.where(made & (visits < onset[:, None]), visits, 0).max(axis=1)
    right = np.where(made & (visits >= onset[:, None]), visits, np.inf).min(axis=1)
    return pd.DataFrame({"x": x, "left": left, "right": right})
