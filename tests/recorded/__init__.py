"""A fit of every feature, with the numbers that it gave before the assemblers were joined.

`python -m tests.recorded` adds those of new entries to `fits.json`, and changes none that it has.
The entry "causes" is with eight times the default nodes, which left its log-likelihood 0.02 off.
"""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxsurv as js

FILE = Path(__file__).with_name("fits.json")
TIMES = [0.4, 1.0, 1.8]
NEW = {"x": [0.5, -1.0], "arm": [1, 0], "u": [0.2, -0.4], "v": [0.0, 1.0], "site": [0, 1]}


def cohort(n=400):
    """Clustered subjects with two causes, each seen in every way."""
    random = np.random.default_rng(2026)
    (x, u, v), (arm, site) = random.normal(size=(3, n)), random.integers(2, size=(2, n))
    litter = np.sort(random.integers(n // 4, size=n))
    risk = np.exp(0.3 * x - 0.5 * arm + 0.4 * np.tanh(u + v)) * random.gamma(3, 1 / 3, n)[litter]
    waits = random.exponential(size=(2, n)) / risk
    waits = np.stack([1.8 * waits[0] ** 0.75, 3 * waits[1]])
    onset = waits.min(axis=0)
    visits = random.uniform(0.2, 0.7, (5, n)).cumsum(axis=0)
    left = np.where(visits < onset, visits, 0).max(axis=0)
    right = np.where(visits >= onset, visits, np.inf).min(axis=0)
    time, width = np.minimum(onset, visits[-1]), random.uniform(0, 0.5, n) * (np.arange(n) % 5 > 0)
    columns = {"x": x, "u": u, "v": v, "arm": arm, "site": site, "litter": litter}
    columns |= {"left": left, "right": right, "time": time, "event": onset <= visits[-1]}
    columns |= {"visit": visits[2], "found": onset <= visits[2], "cause": waits.argmin(axis=0) + 1}
    columns |= {"entry": left * random.uniform(-0.5, 0.8, n).clip(0), "first": -width, "last": 0.0}
    columns |= {"cutoff": right + random.exponential(size=n), "w": random.integers(1, 4, n)}
    return pd.DataFrame(columns | {"id": np.arange(n), "switch": random.uniform(0.1, 2, n)})


def periods(table):
    later = table.assign(since=table["switch"], arm=1 - table["arm"], u=table["u"] + 0.5)
    return pd.concat([table.assign(since=0.0), later[::2]], ignore_index=True)


PLAIN, LATE, EXACT = (
    "Interval(left, right)",
    "Interval(left, right, entry=entry)",
    "Surv(time, event)",
)
CAUSES = "Interval(left, right, cause=cause)"
ORIGIN = "Interval(left, right, origin=Interval(first, last)"
LONG, FIXED = {"subject": "id", "since": "since"}, js.Spline(df=6)
ROWS_RULE = js.Additive(valid="rows")

# The formula, the model, the baseline, and further arguments.
FORMULAS = {
    "cox": (f"{PLAIN} ~ x + arm + s(u)", "cox", "auto", {}),
    "odds, late": (f"{LATE} ~ x + arm + strata(site)", "odds", "auto", {}),
    "additive, index": (f"{PLAIN} ~ arm + index(u, v)", "additive", FIXED, {}),
    "aft": (f"{EXACT} ~ x + arm", "aft", "auto", {}),
    "cure": (f"{PLAIN} ~ x; cured ~ arm", "weibull", "auto", {}),
    "step": (f"{LATE} ~ x + arm", "cox", "step", {}),
    "linear": ("CurrentStatus(visit, found) ~ x + arm", "linear", "auto", {}),
    "gamma frailty": (f"{PLAIN} ~ x + arm + frailty(litter)", "cox", "auto", {}),
    "normal frailty, late": (f"{LATE} ~ x + frailty(litter, 'normal')", "cox", FIXED, {}),
    "frailty, weights": (f"{EXACT} ~ x + frailty(litter)", "weibull", "auto", {"weights": "w"}),
    "frailty, additive": (f"{PLAIN} ~ arm + frailty(litter) + strata(site)", "additive", FIXED, {}),
    "frailty, aft": (f"{PLAIN} ~ x + frailty(litter)", "aft", FIXED, {}),
    "frailty, index": (f"{PLAIN} ~ index(u, v, df=4) + frailty(litter)", "cox", FIXED, {}),
    "frailty, cure": (f"{EXACT} ~ x + frailty(litter)", js.Cure("cox"), FIXED, {}),
    "causes": (f"{CAUSES} ~ x + arm", "cox", "auto", {}),
    "causes, exact": ("Surv(time, event, cause=cause, entry=entry) ~ s(u)", "cox", FIXED, {}),
    "causes, law": (f"{CAUSES} ~ x; `2` ~ arm", "weibull", "auto", {"cluster": "litter"}),
    "causes, pieces": (f"{CAUSES} ~ x + strata(site)", "cox", js.PiecewiseConstant(3), {}),
    "causes, additive": (f"{CAUSES} ~ arm", "additive", FIXED, {}),
    "causes, step": (f"{CAUSES} ~ 1", "cox", "step", {"se": js.Bootstrap(20)}),
    "origin": (f"{ORIGIN}) ~ x + arm", "cox", "auto", {}),
    "origin, late": (f"{ORIGIN}, entry=entry) ~ x", "lognormal", "auto", {}),
    "origin, cutoff": (f"{ORIGIN}, cutoff=cutoff) ~ x", "weibull", "auto", {}),
    "origin, exact": ("Surv(time, event, origin=Interval(first, last)) ~ x", "odds", FIXED, {}),
    "changing": (f"{PLAIN} ~ x + arm + s(u)", "cox", "auto", LONG),
    "changing, aft": (f"{EXACT} ~ x + arm", "aft", FIXED, LONG),
    "changing, additive": (f"{LATE} ~ x + arm", "additive", FIXED, LONG),
    "changing, rows": (f"{LATE} ~ x + arm", ROWS_RULE, FIXED, LONG),
    "changing, strata": (f"{PLAIN} ~ x + strata(arm)", "odds", FIXED, LONG),
    "changing, part": (f"{PLAIN} ~ x; scale ~ arm", "weibull", "auto", LONG),
    "changing, step": (f"{EXACT} ~ x + arm", "cox", "step", LONG),
    "varying": (f"{PLAIN} ~ x + varying(arm)", "cox", "auto", {}),
    "varying, steps": (f"{EXACT} ~ x + varying(arm, knots=[0.8], degree=0)", "cox", "auto", {}),
    "varying, additive": (f"{PLAIN} ~ x + varying(arm, df=4)", "additive", FIXED, {}),
    "varying, changing": (f"{LATE} ~ x + varying(arm, df=4)", "cox", FIXED, LONG),
}
# For the traced route: a term besides the linear one, and the arguments of the data.
TRACED = {
    "traced, plain": ([], lambda t: {"entry": t["entry"]}),
    "traced, frailty": ([js.Frailty("litter")], lambda t: {}),
    "traced, causes": ([js.Causes("one", "two")], lambda t: {"cause": t["cause"], "points": 48}),
    "traced, origin": ([], lambda t: {"origin": (t["first"], t["last"])}),
    "traced, changing": ([], lambda t: {"changes": t["switch"][:, None]}),
    "traced, varying": ([js.Varying("arm", df=4)], lambda t: {}),
}


def numbers(name):
    """The log-likelihood; and estimates with their standard errors, predictions among them."""
    with warnings.catch_warnings(action="ignore", category=js.FitWarning):
        loglik, dof, estimates, errors = _traced(name) if name in TRACED else _direct(name)
    found = {"loglik": float(loglik), "estimates": _listed(estimates), "se": _listed(errors)}
    return found | {"dof": float(dof)}


def _listed(arrays):
    return [float(f"{x:.7g}") for array in arrays for x in np.ravel(array)]


def _direct(name):
    formula, model, baseline, options = FORMULAS[name]
    table = periods(cohort()) if "since" in options else cohort()
    fit = js.fit(formula, table, model, baseline, **options)
    curves = (fit.incidence if "cause=" in formula else fit.survival)(TIMES, NEW)
    estimates = [fit.coef, fit.parameters["estimate"], curves["estimate"]]
    errors = [fit.se, fit.parameters["se"], (curves["upper"] - curves["lower"]) / 3.92]
    return fit.loglik, fit.solution.fitted.dof, estimates, errors


def _traced(name):
    terms, more = TRACED[name]
    table = {key: column.to_numpy(float) for key, column in cohort().items()}
    options, covariates = more(table), {key: table[key] for key in ("x", "arm", "litter")}
    if "changes" in options:
        covariates["x"] = np.column_stack([table["x"], table["u"]])
    model = js.Model("cox", FIXED, [js.Linear("x"), *terms])

    @jax.jit
    def fit(data):
        solution = model.fit(data)
        return solution.loglik, solution.fitted.dof, solution.params, js.standard_errors(solution)

    loglik, dof, params, se = fit(
        js.Data(table["left"], table["right"], covariates=covariates, **options)
    )
    keys = sorted(params.keys() - {"baseline"})
    return loglik, dof, [params[key] for key in keys], [se[key] for key in keys]


def recorded():
    return json.loads(FILE.read_text()) if FILE.exists() else {}
