"""The tables that jaxsurv and its peers both fit, drawn with NumPy."""

import numpy as np

Table = dict[str, np.ndarray]

COLUMNS = ("x1", "x2", "x3", "x4", "x5")


def visits(n: int, *, exact: bool = False, seed: int = 0) -> Table:
    """Weibull times with five covariates and five visits; `exact` shows the times themselves."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(5, n))
    x[1] = x[1] > 0
    time = (rng.exponential(size=n) / np.exp([0.5, -0.5, 0.3, 0, 0.2] @ x)) ** (1 / 1.5)
    left, right, visit = np.zeros(n), np.full(n, np.inf), np.zeros(n)
    for _ in range(5):
        visit += rng.uniform(0.1, 0.7, n)
        left = np.where(visit < time, visit, left)
        right = np.where(visit >= time, np.minimum(visit, right), right)
    if exact:
        left, right = (np.where(right < np.inf, time, end) for end in (left, right))
    return {"left": left, "right": right} | dict(zip(COLUMNS, x, strict=True))


def lu_song(n: int, seed: int = 0) -> Table:
    """The design of Lu and Song (2015), as in `jaxsurv.designs.lu_song`."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.uniform(-1.5, 1.5, n), rng.integers(0, 2, n) - 0.5
    w1, w2 = rng.uniform(3, 9, (2, n))
    rate = 3.3 + 0.3 * x1 + 0.5 * x2 + np.sin(np.pi * (w1 / 3 - 1)) + 0.3 * ((w2 - 6) ** 2 - 3)
    visit_rate = 1 + np.abs(x1 + x2 + (w1 - w2) / 2)
    time = 0.04 - np.log1p(rng.random(n) * np.expm1(-1.76 * visit_rate)) / visit_rate
    event = rng.exponential(size=n) <= rate * time + 0.05 * time**2
    return {"time": time, "event": 1.0 * event, "x1": x1, "x2": x2, "w1": w1, "w2": w2}


def curved(n: int, seed: int = 0) -> Table:
    """Current-status rows from a Cox model with two linear effects and a sine."""
    rng = np.random.default_rng(seed)
    x1, x2, w = rng.normal(size=n), 1.0 * rng.integers(0, 2, n), rng.uniform(1, 10, n)
    time = rng.uniform(0.2, 1.8, n)
    hazard = time**1.5 * np.exp(0.3 * x1 + 0.25 * x2 + np.sin(w / 1.2 - 1))
    event = 1.0 * (rng.exponential(size=n) <= hazard)
    return {"time": time, "event": event, "x1": x1, "x2": x2, "w": w}


def ma_kosorok(n: int, count: int = 20) -> Table:
    """`count` samples from the design of Ma and Kosorok (2005), one below another."""
    rng = np.random.default_rng(0)
    z1, z2, w, share, chance = rng.random((5, count * n))
    z1, z2, w = z1 + 0.5, 1.0 * (z2 < 0.5), 1 + 9 * w
    time = 0.2 - np.log1p(share * np.expm1(-1.6))
    event = -np.log(chance) <= np.expm1(time / 3) * np.exp(
        0.3 * z1 + 0.25 * z2 + np.sin(w / 1.2 - 1)
    )
    ends = {"left": np.where(event, 0, time), "right": np.where(event, time, np.inf)}
    return ends | {"z1": z1, "z2": z2, "w": w, "sample": np.arange(count * n) // n}


def thresholds(n: int, seed: int = 0) -> Table:
    """The design of Groeneboom and Hendrickx (2018), whose slope is 0.5."""
    rng = np.random.default_rng(seed)
    x, time = rng.uniform(0, 2, (2, n))
    event = 0.5 * x + 0.375 + 0.25 * rng.beta(2, 2, n) <= time
    return {"time": time, "event": 1.0 * event, "x": x}


def herds(n: int, seed: int = 0) -> Table:
    """Current-status rows in clusters of 10, with a random intercept of SD 3."""
    rng = np.random.default_rng(seed)
    x, time, group = rng.normal(size=n), rng.uniform(0.2, 2, n), np.arange(n) // 10
    hazard = time**1.5 * np.exp(0.5 * x + rng.normal(0, 3, n)[group])
    return {"time": time, "event": 1.0 * (rng.exponential(size=n) <= hazard), "x": x, "id": group}
