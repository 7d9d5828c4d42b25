"""The cells of the sweep, and which of them the manual says exist."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp

import jaxsurv as js

SENSITIVITY, SPECIFICITY = 0.9, 0.95


class Gumbel(js.Link):
    def log_survival(self, z):
        return js.log1mexp(jnp.exp(-z))


class Between(js.Family):
    def log_survival(self, time, baseline, eta):
        return -2 * jnp.log1p(jnp.exp(baseline + eta) / 2)


class Fisk(js.Family):
    baseline = None

    def start(self):
        return {"power": js.Positive(1.0)}

    def log_survival(self, time, baseline, eta, power):
        return -jnp.logaddexp(0, power * jnp.log(time) + eta)


class Screening(js.Response):
    columns = ("time", "event")

    def times(self, row):
        return [row["time"]]

    def loglik(self, row, curve):
        found = SENSITIVITY - (SENSITIVITY + SPECIFICITY - 1) * jnp.exp(curve.log_survival[0])
        return jnp.log(jnp.where(row["event"], found, 1 - found))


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
OWN_FAMILIES = {"own-family": Between(), "own-law": Fisk()}
FAMILIES = {
    **REGRESSIONS,
    **{name: js.Cure(latency) for name, latency in CURES.items()},
    **{name: name for name in LAWS},
    **{name: name for name in ("additive", "cox", "odds", "probit", "cauchy")},
    "odds-rate": js.OddsRate(0.5),
    "exponential-power": js.ExponentialPower(1.5),
    "own-link": Gumbel(),
    **OWN_FAMILIES,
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
    "single": "x",  # of the smaller product
}
ROWS = ("current-status", "interval", "exact", "truncated")  # the last mixes every kind
ERRORS = ("default", "sandwich", "profile", "bootstrap", "jackknife")

# What each extra adds to the response, and to the terms.
EXTRAS = {
    "plain": ("", ""),
    "gamma-frailty": ("", " + frailty(litter)"),
    "normal-frailty": ("", " + frailty(litter, 'normal')"),
    "changing": ("", ""),
    "varying": ("", " + varying(v)"),
    "cutoff": (", cutoff=cutoff", ""),
    "origin": (", origin=Interval(first, last)", ""),
    "imperfect": (f", sensitivity={SENSITIVITY}, specificity={SPECIFICITY}", ""),
    "causes": (", cause=cause", ""),
    "own-response": ("", ""),
    "part": ("", "; {part} ~ group"),
}
TESTED = ("imperfect", "own-response")
PARTS = {"weibull": "scale", "own-law": "power", **dict.fromkeys(CURES, "cured")}


class Cell(NamedTuple):
    extra: str
    family: str
    baseline: str
    term: str
    rows: str
    se: str


CHOICES = dict(zip(Cell._fields, (EXTRAS, FAMILIES, BASELINES, TERMS, ROWS, ERRORS), strict=True))


def _further():
    """One family of each kind, and for the Cox model more terms.

    Nearly every model here has a program of its own to compile, so the two kinds of rows take
    turns. The Cox model has both, as have the models that are usually refused.
    """
    families = ("additive", "aft", "weibull", "cure-weibull", "own-family")
    for turn, extra in enumerate(EXTRAS):
        kinds = ("current-status", "truncated")[: 1 if extra in TESTED else 2]
        chosen = {"plain": OWN_FAMILIES, "part": PARTS}.get(extra, families)
        both = [(family, "step", "single") for family in chosen]
        either = [(family, "default", "single") for family in chosen]
        if chosen is families:
            both += [(family, "default", "single") for family in ("cox", "linear")]
            both += [(family, "step", "single") for family in ("cox", "odds")]
            both += [("cox", "step", "none")] * (extra not in ("changing", "varying"))
            either += [("cox", "default", "tuned"), ("cox", "piecewise", "strata")]
        models = [(*model, kind) for model in both for kind in kinds]
        for k, model in enumerate(either, turn):
            # One look at each subject cannot tell the cured from those of little frailty.
            is_weak = "frailty" in extra and model[0] in CURES
            models.append((*model, "truncated" if is_weak else kinds[k % len(kinds)]))
        for model in models:
            # Acceleration reads the baseline anew at every node, so each refit takes a minute.
            is_slow = model[:2] == ("aft", "default") and extra in ("normal-frailty", "causes")
            yield from (Cell(extra, *model, se) for se in ERRORS[: 2 if is_slow else None])


BUILT_IN = [name for name in FAMILIES if name not in OWN_FAMILIES]
_PLAIN = itertools.product(["plain"], BUILT_IN, BASELINES, list(TERMS)[:-1], ROWS, ERRORS)
CELLS = [*_further(), *map(Cell._make, _PLAIN)]


def is_law(cell):
    return CURES.get(cell.family, cell.family) in (*LAWS, "own-law")


def _is_regression(cell):
    """Whether it is fitted by a score, and not by a likelihood."""
    if cell.family != "aft":
        return cell.family in REGRESSIONS
    plain_rows = cell.rows == "current-status" and cell.extra not in ("cutoff", "origin", *TESTED)
    return cell.baseline == "default" and plain_rows


def exists(cell):
    """The rules that docs/models.md and the page of each extra state."""
    return _model_exists(cell) and (cell.extra == "plain" or _extra_exists(cell))


def _model_exists(cell):
    if is_law(cell):
        return cell.baseline == "default" and cell.term != "strata"
    if _is_regression(cell):
        formula = cell.family != "mle" and cell.se == "sandwich"
        return (
            (cell.baseline, cell.rows) == ("default", "current-status")
            and cell.term in ("none", "linear")
            and (formula or cell.se in ("default", "bootstrap", "jackknife"))
        )
    if cell.family == "aft":
        return cell.baseline in ("default", "own")
    if cell.baseline == "constant":
        return cell.family in ("cox", "additive", "cure-cox")
    return cell.baseline != "step" or cell.family not in ("additive", "own-family", *CURES)


def _extra_exists(cell):
    if _is_regression(cell):
        return False
    if cell.baseline == "step":
        if cell.extra in ("cutoff", "imperfect", "causes"):
            return cell.term == "none" and cell.se in ("default", "bootstrap")
        return cell.extra in ("changing", "varying") and cell.family == "cox"
    lacking = {"normal-frailty": ("additive",), "causes": CURES}
    return cell.family not in lacking.get(cell.extra, ())


def arguments(cell):
    """Those of `js.fit`, but for the table and the standard errors."""
    options, terms = EXTRAS[cell.extra]
    response = f"Interval(left, right{', entry=entry' * (cell.rows == 'truncated')}{options})"
    if cell.extra in TESTED:
        response = f"CurrentStatus(time, event{options})" * (cell.extra == "imperfect")
    return {
        "formula": f"{response} ~ {TERMS[cell.term]}{terms.format(part=PARTS.get(cell.family))}",
        "model": FAMILIES[cell.family],
        "baseline": BASELINES[cell.baseline],
        "terms": [Wave()] * (cell.term == "own"),
        "response": Screening() if cell.extra == "own-response" else None,
        **({"subject": "id", "since": "since"} if cell.extra == "changing" else {}),
    }
