"""The coverage of 95% intervals where it is hard to get right.

Run `python -m benchmarks.interval_coverage [REPLICATES [STUDY ...]]`. It prints a Markdown table.
"""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

import jaxsurv as js

Outcomes = Iterator[tuple[str, np.ndarray]]

TIMES = np.array([0.4, 0.8, 1.2])
ARMS = {"arm": [0, 1]}
RATES = np.exp([0, 0.5])
FAMILIES, MEMBERS, CORRELATION = 100, 4, 0.7


def covers(band: pd.DataFrame, truth: ArrayLike) -> np.ndarray:
    return ((band["lower"] <= np.ravel(truth)) & (np.ravel(truth) <= band["upper"])).to_numpy()


def families(random: np.random.Generator, correlation: float) -> pd.DataFrame:
    """Exponential times with a normal copula. A family shares its arm and its visits."""
    family = np.arange(FAMILIES).repeat(MEMBERS)
    shared, own = random.normal(size=FAMILIES)[family], random.normal(size=family.size)
    normal = correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
    time = -special.log_ndtr(normal) / RATES[family % 2]
    visits = np.cumsum(random.uniform(0.1, 0.8, (FAMILIES, 3)), axis=1)[family]
    seen = random.uniform(0.1, 2, FAMILIES)[family]
    return pd.DataFrame({"family": family, "arm": family % 2, "seen": seen}).assign(
        event=time <= seen,
        time=np.minimum(time, visits[:, -1]),
        died=time <= visits[:, -1],
        left=np.where(visits < time[:, None], visits, 0).max(axis=1),
        right=np.where(visits >= time[:, None], visits, np.inf).min(axis=1),
    )


def restricted_means(random: np.random.Generator) -> Outcomes:
    means = -np.expm1(-RATES * 1.2) / RATES
    for rows, correlation, cluster in (
        ("independent", 0, None),
        ("clustered", CORRELATION, "family"),
    ):
        table = families(random, correlation)
        for name, terms in (("Kaplan-Meier", "strata(arm)"), ("Cox", "arm")):
            fit = js.fit(f"Surv(time, died) ~ {terms}", table, "cox", "step", cluster=cluster)
            gain = covers(fit.restricted_mean_difference(1.2, by="arm"), np.diff(means))
            yield f"{name}, {rows}", np.append(covers(fit.restricted_mean(1.2, ARMS), means), gain)


def clusters(random: np.random.Generator, response: str) -> Outcomes:
    table, truth = families(random, CORRELATION), np.exp(-np.outer(RATES, TIMES))
    fit = js.fit(f"{response} ~ arm", table, "cox", "step", cluster="family")
    yield "survival", covers(fit.survival(TIMES, ARMS), truth)


STUDIES: dict[str, Callable[[np.random.Generator], Outcomes]] = {
    "restricted means": restricted_means,
    "clusters, exact times": functools.partial(clusters, response="Surv(time, died)"),
    "clusters, one visit": functools.partial(clusters, response="CurrentStatus(seen, event)"),
    "clusters, three visits": functools.partial(clusters, response="Interval(left, right)"),
}


def main(replicates: int, names: list[str]) -> None:
    warnings.simplefilter("ignore", js.FitWarning)
    for name in names or STUDIES:
        found = dict[str, list]()
        for seed in range(replicates):
            for quantity, hits in STUDIES[name](np.random.default_rng(seed)):
                found.setdefault(quantity, []).append(hits)
        for quantity, all_hits in found.items():
            rates = np.mean(all_hits, axis=0)
            shown = f"{rates.mean():.3f} | {rates.min():.3f} to {rates.max():.3f}"
            print(f"| {name} | {quantity} | {shown} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300, sys.argv[2:])
