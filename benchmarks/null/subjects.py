"""Subjects and their event times: from real tables, or drawn from a hazard."""

import functools
import io
import shutil
import subprocess
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxsurv as js
from benchmarks import hazards

Curve = Callable[[np.ndarray], np.ndarray]

LITTER = 3
# Cumulative hazards.
HAZARDS: dict[str, Curve] = hazards.HAZARDS | {
    "cured": lambda t: -np.log(0.45 + 0.55 * stats.lognorm.sf(t, 0.7, scale=0.5)),
    "exponential": lambda t: 0.6 * t,
    "log-logistic": lambda t: np.log1p((t / 1.2) ** 2),
    "gamma": lambda t: -stats.gamma.logsf(t, 2.5, scale=0.6),
}
AWKWARD = ("hump", "plateau", "steps", "cured")
# The package, and the time and the event as R reads them.
_IN_R = {
    "myeloid": ("survival", "futime, death"),
    "veteran": ("survival", "time, status"),
    "pbc": ("survival", "time, status == 2"),
    "mgus2": ("survival", "futime, death"),
    "rotterdam": ("survival", "rtime, recur"),
    "nwtco": ("survival", "edrel, rel"),
    "bc": ("flexsurv", "recyrs, censrec"),
}
# The time at which a subject with this predictor reaches a cumulative hazard is that at which the
# baseline reaches the result.
_LEVELS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "cox": lambda level, eta: level * np.exp(-eta),
    "odds": lambda level, eta: np.log1p(np.expm1(level) * np.exp(-eta)),
    "odds-rate": lambda level, eta: 2 * np.log1p(np.expm1(level / 2) * np.exp(-eta)),
    "probit": lambda level, eta: -special.log_ndtr(special.ndtri_exp(-level) + eta),
    "cauchy": lambda level, eta: _shifted(stats.cauchy(), level, eta),
    "exponential-power": lambda level, eta: _shifted(stats.gennorm(1.5), level, eta),
}
_GRID = np.append(0, np.geomspace(1e-5, 30, 4000))
TURN = 1.0  # when an early effect ends


def _shifted(law: stats.rv_continuous, level: np.ndarray, eta: np.ndarray) -> np.ndarray:
    return -law.logsf(law.isf(np.exp(-level)) - eta)


@functools.cache
def real_tables() -> dict[str, pd.DataFrame]:
    """Each subject's bracket, in the shipped tables and in those of R that are installed."""
    tables = {name: js.datasets.load(name) for name in js.datasets.names()}
    for name, table in tables.items():
        if "event" in table:
            time, event = table["time"], table["event"] == 1
            table = table.assign(left=time.mask(event, 0), right=time.where(event))
        tables[name] = table[["left", "right"]].astype(float).fillna(np.inf)
    for name, (package, columns) in _IN_R.items() if shutil.which("Rscript") else ():
        code = f"write.csv(with({package}::{name}, cbind({columns})), row.names = FALSE)"
        found = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=False)
        if found.returncode == 0:
            time, event = pd.read_csv(io.StringIO(found.stdout)).to_numpy(float).T
            tables[name] = pd.DataFrame({"left": time, "right": np.where(event, time, np.inf)})
    return tables


def event_times(random: np.random.Generator, hazard: str, law: str, eta: np.ndarray) -> np.ndarray:
    """`law` says how the predictor acts on the hazard."""
    level, base = random.exponential(size=eta.size), HAZARDS[hazard]

    def reaching(level: np.ndarray) -> np.ndarray:
        return np.interp(level, base(_GRID), _GRID, right=np.inf)

    if law == "aft":
        return reaching(level) * np.exp(eta)
    if law == "linear":  # short enough errors for the inspections to reach their upper end
        return reaching(level) / 2 + eta
    if law == "additive":  # the first of two independent events
        with np.errstate(divide="ignore"):
            return np.minimum(reaching(level), random.exponential(size=eta.size) / eta)
    if law == "early":
        turn = base(np.array(TURN))
        return reaching(
            np.minimum(level * np.exp(-eta), turn + (level - turn * np.exp(eta)).clip(0))
        )
    if law == "cure":
        cured = random.uniform(size=eta.size) < 0.3
        return np.where(cured, np.inf, reaching(level * np.exp(-eta)) / 3)
    return reaching(_LEVELS[law](level, eta))


def followed(random: np.random.Generator, onset: np.ndarray) -> pd.DataFrame:
    """Exact times, with follow-up that ends between 1.5 and 3."""
    end = np.minimum(random.uniform(hazards.END / 2, 2 * hazards.END, onset.size), hazards.END)
    right = np.where(onset <= end, onset, np.inf)
    return pd.DataFrame({"left": np.minimum(onset, end), "right": right, "end": end})


def with_toss(random: np.random.Generator, source: str, n: int) -> pd.DataFrame:
    """Up to `n` subjects. `u`, `v` and `group` foretell the event, though by no model's rule."""
    if source in HAZARDS:
        table = followed(random, event_times(random, source, "cox", np.zeros(n)))
    else:
        table = real_tables()[source]
        table = table.sample(min(n, len(table)), random_state=random).reset_index(drop=True)
        table["end"] = table["left"].where(table["right"] == np.inf, table["left"].max())
    n = len(table)
    lateness = stats.norm.ppf(stats.rankdata(table["left"] + table["right"]) / (n + 1))
    u, v, group, litter = lateness + random.normal(0, 1.5, (4, n))
    litter = litter.argsort().argsort() // LITTER
    toss, noise = random.integers(2, size=n), random.normal(size=n)
    table = table.assign(toss=toss, noise=noise, u=u, v=v, group=group > 0, litter=litter)
    cage = np.arange(n) // LITTER  # the rows are in no order, so a cage shares nothing
    return table.assign(shared_toss=toss[litter], shared_noise=noise[litter], cage=cage)


def with_effect(
    random: np.random.Generator, hazard: str, law: str, effect: float, rest: str, n: int
) -> pd.DataFrame:
    """`rest` names what else is in the predictor."""
    toss, group = random.integers(2, size=(2, n))
    noise, u, v = random.normal(size=(3, n))
    litter = np.arange(n) // LITTER
    others = {
        "": 0,
        "smooth": np.sin(u),
        "index": 1.5 * np.tanh(0.8 * u + 0.6 * v),
        "strata": 0.7 * group,
        "gamma": np.log(random.gamma(2, 0.5, n))[litter],
        "normal": random.normal(0, 0.7, n)[litter],
    }
    table = followed(random, event_times(random, hazard, law, effect * toss + others[rest]))
    return table.assign(toss=toss, noise=noise, u=u, v=v, group=group, litter=litter)
