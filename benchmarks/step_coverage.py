"""The coverage of the step curve's 95% band: `python benchmarks/step_coverage.py [REPLICATES]`."""

import sys

import jax
import numpy as np

import jaxsurv as js
from jaxsurv._engine.uncertainty import uncertainty
from jaxsurv._nonparametric.step import survival_band

ROWS = 400
TIMES = np.array([0.4, 0.8, 1.2])
SUBJECTS = {"x": np.array([0.0, 1.0]), "z": np.array([0.0, 1.0])}
DESIGNS = ("one visit", "three visits", "three visits, on a grid of 0.1", "exact times")


def hazard_ratio(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.exp(0.7 * x - 0.5 * z)


def simulate(generator: np.random.Generator, design: str) -> js.Data:
    """The cumulative hazard is `t ** 1.5` times the ratio, and follow-up ends by time 2."""
    covariates = {"x": generator.normal(size=ROWS), "z": generator.integers(0, 2, ROWS)}
    time = (generator.exponential(size=ROWS) / hazard_ratio(**covariates)) ** (1 / 1.5)
    count = 1 if design == "one visit" else 3
    visits = np.cumsum(generator.uniform(0.1, 2 / count, (ROWS, count)), axis=1)
    if "grid" in design:
        visits = np.ceil(10 * visits) / 10
    left = np.where(visits < time[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    exact = (design == "exact times") & np.isfinite(right)
    return js.Data(np.where(exact, time, left), np.where(exact, time, right), covariates=covariates)


def covers(data: js.Data) -> np.ndarray:
    solution = js.Model("cox", "step", [js.Linear("x", "z")]).adapt(data).fit(data)
    root = uncertainty(solution).root
    band = survival_band(solution.fitted, solution.params, root, TIMES, SUBJECTS, data=data)
    truth = np.exp(-(TIMES**1.5) * hazard_ratio(**SUBJECTS)[:, None])
    return (band.lower <= truth) & (truth <= band.upper)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    generator = np.random.default_rng(0)
    for design in DESIGNS:
        shares = np.mean([covers(simulate(generator, design)) for _ in range(replicates)], axis=0)
        print(
            f"{design}: {shares.mean():.3f} ({shares.min():.3f} to {shares.max():.3f})", flush=True
        )
