"""An analyst's session in a new process: each step is a first call, which nothing has prepared."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from benchmarks import samples
from benchmarks.measuring import Measurement, peak_memory, timed
from benchmarks.peers import need

Steps = Iterator[tuple[str, Callable[[], object]]]

_RESPONSE = "Interval(left, right) ~ "
_EDITS = {
    "fit": "x1",
    "covariate": "x1 + x3",
    "category": "x1 + x3 + site",
    "interaction": "x1 + x3 * site",
}


def _table() -> pd.DataFrame:
    table = pd.DataFrame(samples.visits(3000))
    return table.assign(site=np.random.default_rng(1).choice(["a", "b", "c"], len(table)))


def _ours(table: pd.DataFrame) -> Steps:
    import jaxsurv as js

    for name, terms in _EDITS.items():
        yield name, lambda terms=terms: js.fit(_RESPONSE + terms, table).se
    formula = _RESPONSE + _EDITS["interaction"]
    yield "subset", lambda: js.fit(formula, table[table["x2"] > 0]).se
    yield "smooth", lambda: js.fit(_RESPONSE + "x1 + x3 * site + s(x4)", table).se
    yield "odds", lambda: js.fit(formula, table, "odds").se
    fits = []
    yield "probit", lambda: fits.append(js.fit(formula, table, "probit"))
    yield "survival", lambda: fits[0].survival([0.5, 1, 1.5], table[:5])
    yield "median", lambda: fits[0].quantile(0.5, table[:5])
    yield "Turnbull", lambda: js.fit(_RESPONSE + "1", table, baseline="step").loglik


def _further(table: pd.DataFrame) -> Steps:
    """First uses that lifelines has no match for."""
    import jax.numpy as jnp

    import jaxsurv as js

    class Mixture(js.Family):
        def start(self) -> dict:
            return {"cured": js.UnitInterval(0.3)}

        def log_survival(self, time: float, baseline: float, eta: float, cured: float) -> float:
            return jnp.log(cured + (1 - cured) * jnp.exp(-jnp.exp(baseline + eta)))

    class Imperfect(js.Response):
        columns = ("visit", "positive")

        def times(self, row: dict) -> list:
            return [row["visit"]]

        def loglik(self, row: dict, curve: object) -> float:
            found = 0.95 * -jnp.expm1(curve.log_survival[0])
            return jnp.log(jnp.where(row["positive"], found, 1 - found))

    formula, other = _RESPONSE + "x1 + x3", pd.DataFrame(samples.visits(500, seed=1))
    once = table.assign(visit=np.linspace(0.2, 2, len(table)))
    once["positive"] = once["right"] <= once["visit"]
    fit = js.fit(formula, table)
    yield "table", lambda: js.fit(formula, other).se
    yield "own_family", lambda: js.fit(formula, table, Mixture()).se
    yield "own_response", lambda: js.fit("~ x1 + x3", once, response=Imperfect()).se
    yield "index", lambda: js.fit(_RESPONSE + "x2 + index(x1, x3, x5)", table).se
    yield "step", lambda: js.fit(formula, table, baseline="step").se
    yield "test", lambda: (fit.likelihood_ratio_test(), fit.constant_effect_test())
    yield "plot", lambda: fit.plot()


def _lifelines(table: pd.DataFrame) -> Steps:
    lifelines, fits = need("lifelines"), []
    table = table.assign(left=table["left"].clip(lower=1e-8))  # it refuses a time of zero

    def fit(terms: str, rows: pd.DataFrame = table, law: str = "Weibull") -> None:
        fitter = getattr(lifelines, f"{law}AFTFitter")()
        fits.append(fitter.fit_interval_censoring(rows, "left", "right", formula=terms))

    for name, terms in _EDITS.items():
        yield name, lambda terms=terms: fit(terms)
    terms = _EDITS["interaction"]
    yield "subset", lambda: fit(terms, table[table["x2"] > 0])
    yield "smooth", lambda: fit(f"{terms} + bs(x4, df=4)")
    yield "odds", lambda: fit(terms, law="LogLogistic")
    yield "probit", lambda: fit(terms, law="LogNormal")
    yield "survival", lambda: fits[-1].predict_survival_function(table[:5], [0.5, 1, 1.5])
    yield "median", lambda: fits[-1].predict_median(table[:5])


def whole(library: str) -> Measurement:
    """The whole analysis. The import of NumPy and pandas, which both need, is counted too."""
    began = time.perf_counter() - time.process_time()
    for _, step in {"jaxsurv": _ours, "lifelines": _lifelines}[library](_table()):
        step()
    seconds = time.perf_counter() - began
    return Measurement(seconds, seconds, peak_memory(), [])


def slowest(*names: str) -> Measurement:
    """The slowest of some steps, each at its place in the session."""
    table, seconds = _table(), {}
    for steps in (_ours, _further):
        seconds |= {name: timed(step)[0] for name, step in steps(table)}
    worst = max(seconds[name] for name in names)
    return Measurement(worst, worst, peak_memory(), [])
