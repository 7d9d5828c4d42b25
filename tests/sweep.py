"""Try every family, baseline, term, kind of row and standard error: `python -m tests.sweep`.

Each cell is fitted to a table drawn from its own family, and ends in one of four ways:

    sound     it converges near the truth, with usable standard errors and predictions
    flagged   it does not, and a FitWarning says why
    refused   an error names a model that works
    broken    anything else: another exception, or a bad number with no warning
"""

import argparse
import collections
import functools
import itertools
import multiprocessing
import random
import re
import sys
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js


class Gumbel(js.Link):
    def log_survival(self, z):
        return js.log1mexp(jnp.exp(-z))


class Bent(js.Baseline):
    def start(self):
        return js.Positive(jnp.array([1.0, 0.1]))

    def __call__(self, params, u):
        return params[0] * u + params[1] * u**3


class Wave(js.Term):
    name = "wave"

    def start(self):
        return jnp.zeros(())

    def __call__(self, params, covariates):
        return params * jnp.sin(2 * covariates["w"])


REGRESSIONS = {
    "linear": "linear",
    "aft": "aft",
    **{method: js.LinearRegression(method) for method in ("efficient", "plugin", "mle")},
}
LAWS = ("exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz")
CURES = {"cure-cox": "cox", "cure-weibull": "weibull"}
FAMILIES = {
    **{name: name for name in ("additive", "cox", "odds", "probit", "cauchy")},
    "odds-rate": js.OddsRate(0.5),
    "exponential-power": js.ExponentialPower(1.5),
    "own": Gumbel(),
    **{name: name for name in LAWS},
    **{name: js.Cure(latency) for name, latency in CURES.items()},
    **REGRESSIONS,
}
BASELINES = {"default": "auto", **{x: x for x in ("piecewise", "constant", "step")}, "own": Bent()}
TERMS = {
    "none": "1",
    "linear": "x + group",
    "fixed": "x + s(w, df=5)",
    "tuned": "x + s(w)",
    "index": "x + index(u, v)",
    "strata": "x + strata(group)",
    "own": "x",
}
ROWS = ("current-status", "interval", "exact", "truncated")
ERRORS = {
    "default": "auto",
    "sandwich": "sandwich",
    "profile": "profile",
    "bootstrap": js.Bootstrap(30),
    "jackknife": js.Jackknife(20),
}

SIZE, EFFECT = 500, 0.4
SUGGESTION = re.compile(r"\b(use|try)\b.*'(cox|piecewise|bootstrap|jackknife)'", re.IGNORECASE)


class Cell(NamedTuple):
    family: str
    baseline: str
    term: str
    rows: str
    se: str


CELLS = [Cell(*cell) for cell in itertools.product(FAMILIES, BASELINES, TERMS, ROWS, ERRORS)]


def exists(cell):
    """The rule that docs/models.md states."""
    if CURES.get(cell.family, cell.family) in LAWS:
        return cell.baseline == "default" and cell.term != "strata"
    if cell.family == "aft" and (cell.baseline, cell.rows) != ("default", "current-status"):
        return cell.baseline in ("default", "own")
    if cell.baseline == "constant":
        return cell.family in ("cox", "additive", "cure-cox")
    if cell.family not in REGRESSIONS:
        return cell.baseline != "step" or cell.family not in ("additive", *CURES)
    formula = cell.family != "mle" and cell.se == "sandwich"
    return (
        (cell.baseline, cell.rows) == ("default", "current-status")
        and cell.term in ("none", "linear")
        and (formula or cell.se in ("default", "bootstrap", "jackknife"))
    )


def _from_law(rng, law, eta):
    if law == "gompertz":
        return np.log1p(0.7 * rng.exponential(size=eta.size) * np.exp(-eta)) / 0.7
    errors = {
        "exponential": lambda n: np.log(rng.exponential(size=n)),
        "weibull": lambda n: 0.6 * np.log(rng.exponential(size=n)),
        "lognormal": lambda n: rng.normal(0, 0.7, n),
        "loglogistic": lambda n: rng.logistic(0, 0.4, n),
        "gamma": lambda n: np.log(rng.gamma(2.5, 1 / 2.5, n)),
        "gengamma": lambda n: -0.9 * np.log(rng.gamma(2.5, 1 / 2.5, n)),
    }
    return np.exp(eta + errors[law](eta.size) - 0.3)


def _event_times(rng, family, eta):
    if family in CURES:
        uncured = 0.6 * _event_times(rng, CURES[family], eta)
        return np.where(rng.uniform(size=eta.size) < 0.3, np.inf, uncured)
    if family in LAWS:
        return _from_law(rng, family, eta)
    if family == "additive":
        return rng.exponential(size=eta.size) / (1.5 + eta)
    if family in REGRESSIONS:
        return np.exp(eta + rng.normal(0, 0.4, eta.size) - 0.5) if family == "aft" else (
            1.2 + eta + rng.uniform(-0.4, 0.4, eta.size)
        )  # fmt: skip
    grid = np.linspace(-12, 12, 2401)
    law = -np.expm1(np.asarray(js.Model(FAMILIES[family]).family.link.log_survival(grid)))
    z = np.interp(rng.uniform(size=eta.size), law, grid)
    # Beyond the grid lie only Cauchy's tails; they are spread out, so that no times tie.
    return np.exp((z + (np.abs(z) == 12) * np.sign(z) * rng.uniform(size=z.size) - eta) / 1.5 - 0.3)


@functools.cache
def draw(family, term, rows):
    rng, n = np.random.default_rng(0), 2 * SIZE
    x, w, u, v = rng.uniform(-1, 1, (4, n))
    group = rng.integers(0, 2, n)
    rest = {"none": -EFFECT * x, "linear": 0.3 * group, "strata": 0.3 * group}
    rest["index"] = np.sin(1.2 * u + 0.9 * v)
    time = _event_times(rng, family, EFFECT * x + rest.get(term, 0.6 * np.sin(2 * w)))
    entry = (rows == "truncated") * rng.uniform(-0.1, 0.4, n).clip(0)
    if rows == "current-status":
        visits = rng.uniform(0.05, 2.5, (n, 1))
    else:
        visits = entry[:, None] + rng.uniform(0.1, 0.8, (n, 4)).cumsum(axis=1)
    left = np.where(visits < time[:, None], visits, entry[:, None]).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    exact = (right < np.inf) & (rng.uniform(size=n) < {"exact": 1, "truncated": 0.2}.get(rows, 0))
    left, right = np.where(exact, time, left), np.where(exact, time, right)
    columns = {"entry": entry, "left": left, "right": right, "x": x, "w": w, "u": u, "v": v}
    table = pd.DataFrame(columns | {"group": np.array(["a", "b"])[group]})
    return table[time > entry].head(SIZE)


def _faults(cell, fit, table):
    if not fit.converged:
        yield fit.status.name
    if not np.isfinite([fit.loglik, *fit.coef, *fit.se]).all() or (fit.se <= 0).any():
        yield f"estimates {fit.coef.tolist()} with standard errors {fit.se.tolist()}"
    elif cell.term != "none" and not abs(fit.coef["x"] - EFFECT) < 4.5 * fit.se["x"] < 1.5:
        yield f"x is {fit.coef['x']:.3f}, with a standard error of {fit.se['x']:.3f}"
    if "nan" in str(fit.summary()).lower().split():
        yield "NaN in the summary"
    curve = fit.survival([0.4, 0.8, 1.2], table.head(1))
    lower, estimate, upper = curve[["lower", "estimate", "upper"]].to_numpy().T
    if not (np.diff([0 * lower, lower, estimate, upper, 0 * upper + 1], axis=0) >= -1e-9).all():
        yield f"survival {estimate}, between {lower} and {upper}"
    if (np.diff(estimate) > 1e-9).any():
        yield f"survival rises: {estimate}"


def attempt(cell):
    """How the cell ends, and why."""
    table = draw(cell.family, cell.term, cell.rows)
    entry = ", entry=entry" * (cell.rows == "truncated")
    formula = f"Interval(left, right{entry}) ~ {TERMS[cell.term]}"
    choices = FAMILIES[cell.family], BASELINES[cell.baseline], ERRORS[cell.se]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", js.FitWarning)
            fit = js.fit(formula, table, *choices, terms=[Wave()] * (cell.term == "own"))
            doubts = [str(w.message) for w in caught if w.category is js.FitWarning]
            faults = list(_faults(cell, fit, table))
    except Exception as error:
        helpful = type(error) in (ValueError, js.DataError) and SUGGESTION.search(str(error))
        verdict = "refused" if helpful and not exists(cell) else "broken"
        return verdict, f"{type(error).__name__}: {error}"
    if not exists(cell):
        return "broken", "it should have been refused"
    if faults:
        return "flagged" if doubts else "broken", "; ".join([*faults, *doubts])
    return "sound", ""


def _attempt_all(cells):
    return [(cell, *attempt(cell)) for cell in cells]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.sweep", description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    for name, values in zip(Cell._fields, (FAMILIES, BASELINES, TERMS, ROWS, ERRORS), strict=True):
        parser.add_argument(f"--{name}", nargs="+", choices=list(values), default=list(values))
    parser.add_argument("--workers", type=int, default=2, help="processes (default: 2)")
    chosen = vars(parser.parse_args())
    from tests import conftest  # noqa: F401  (quick compilation, which the workers inherit)

    groups = collections.defaultdict(list)
    for cell in CELLS:
        if all(value in chosen[name] for name, value in cell._asdict().items()):
            # Cells that share compiled code go to one process.
            rows = cell.rows.replace("exact", "interval")
            groups[(*cell[:3], rows) if exists(cell) else None].append(cell)
    # In any order, so that a sweep that is stopped early is a fair sample.
    order = random.Random(0).sample(list(groups.values()), len(groups))
    counts = collections.Counter()
    # A process holds only so much compiled code, so each is replaced after a few groups.
    with multiprocessing.get_context("spawn").Pool(chosen["workers"], maxtasksperchild=8) as pool:
        for results in pool.imap_unordered(_attempt_all, order):
            for cell, verdict, reason in results:
                counts[verdict] += 1
                if verdict in ("flagged", "broken"):
                    print(f"{verdict}: {' '.join(cell)}: {reason}", flush=True)
            tally = ", ".join(f"{count:,} {verdict}" for verdict, count in counts.most_common())
            print(f"So far: {tally}", file=sys.stderr, flush=True)
    print(tally)
    return int(counts["broken"] > 0)


if __name__ == "__main__":
    sys.exit(main())
