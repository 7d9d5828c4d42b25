"""The models of the check: the Cox model with a self-tuned baseline, and one change at a time."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.null import rows
from benchmarks.null.subjects import AWKWARD, TURN
from tests.units import Clayton, IllnessAndDeath

Test = Callable[["Case", str, pd.DataFrame], bool]


def _fit(case: "Case", formula: str, table: pd.DataFrame) -> js.Fit:
    long = {"subject": "id", "since": "since"} if "since" in table else {}
    options = long | dict(case.options)
    return js.fit(formula, table, case.model, case.baseline, progress=False, **options)


def wald(term: str) -> Test:
    return lambda *call: _fit(*call).wald_test(term)["p"].item() < 0.05


def likelihood_ratio(term: str) -> Test:
    return lambda *call: _fit(*call).likelihood_ratio_test(term)["p"].item() < 0.05


def ranks(method: str) -> Test:
    return lambda _, *call: js.logrank_test(*call, method=method)["p"].item() < 0.05


def restricted_means(case: "Case", formula: str, table: pd.DataFrame) -> bool:
    end = 0.6 * rows.reach(table)
    found = _fit(case, formula, table).restricted_mean_difference([end], by="toss")
    return found["lower"].item() > 0 or found["upper"].item() < 0


def coefficient(name: str) -> Callable[..., np.ndarray]:
    return lambda *call: _fit(*call).confint(name)[["lower", "upper"]].to_numpy()[0]


def early_effect(case: "Case", formula: str, table: pd.DataFrame) -> np.ndarray:
    found = _fit(case, formula, table).effect("varying(toss)", [TURN / 2])
    return found[["lower", "upper"]].to_numpy()[0]


class Case(NamedTuple):
    """A model, and tables for it.

    Attributes:
        ways: In which a table of exact times is seen. The others are taken as they are, if a
            plain way would give such rows.
        rejects: Whether the toss is significant.
        suits: The hazards that the model can describe. They join the tables of the first part.
        law: How the planted effect acts, or None if there is no second part.
        unit: What the model's coefficient is, for a planted effect of 1.
        rest: What else is planted.
        interval: Of the planted effect.
        options: Further arguments of the fit.
        fewest: Rows, below which every fit rightly warns.
    """

    model: Any = "cox"
    baseline: Any = "auto"
    terms: str = "toss"
    ways: tuple[rows.Way, ...] = rows.PLAIN
    rejects: Test = wald("toss")
    suits: tuple[str, ...] = ("Weibull", *AWKWARD)
    law: str | None = "cox"
    effect: float = 1.2
    unit: float = 1.0
    rest: str = ""
    interval: Callable[..., np.ndarray] = coefficient("toss")
    options: Mapping[str, Any] = {}
    fewest: int = 0


def _law(name: str, hazard: str) -> Case:
    return Case(name, suits=(hazard,), law="aft", effect=-0.8)


def _score(model: Any, law: str, effect: float) -> Case:
    return Case(model, ways=(rows.current_status,), suits=("Weibull",), law=law, effect=effect)


def _clustered(term: str) -> Case:
    return Case(terms=term, rejects=wald(term), law=None, options={"cluster": "litter"}, fewest=45)


_SMOOTH = ("Weibull", "log-normal")
_RANKED = (*rows.PLAIN, rows.late_entry, rows.late_entry_and_visits)
_STEPPED = "varying(toss, knots=[{turn}], degree=0)"

FAMILIES = {
    "cox": Case(),
    "odds": Case("odds", law="odds", effect=1.8),
    "probit": Case("probit", law="probit", effect=1.0),
    "cauchy": Case("cauchy", law="cauchy", effect=1.5),
    "odds-rate": Case(js.OddsRate(0.5), law="odds-rate", effect=1.5),
    "exponential-power": Case(js.ExponentialPower(1.5), law="exponential-power", effect=1.0),
    "additive": Case("additive", law="additive", effect=0.8),
    "aft": Case("aft", "spline", law="aft", effect=-0.8),
    "exponential": _law("exponential", "exponential"),
    "weibull": _law("weibull", "Weibull"),
    "lognormal": _law("lognormal", "log-normal"),
    "loglogistic": _law("loglogistic", "log-logistic"),
    "gamma": _law("gamma", "gamma"),
    "gengamma": _law("gengamma", "gamma"),
    "gompertz": Case("gompertz", suits=("Gompertz",)),
    "cure-cox": Case(js.Cure("cox"), suits=("Weibull",), law="cure"),
    "cure-weibull": Case(js.Cure("weibull"), suits=("Weibull",), law="cure", unit=-1 / 1.5),
    "linear": _score("linear", "linear", 0.5),
    "aft-score": _score("aft", "aft", -0.5),
}
BASELINES = {
    "spline-6": Case(baseline=js.Spline(df=6), suits=_SMOOTH),
    "piecewise": Case(baseline="piecewise", suits=_SMOOTH),
    "constant": Case(baseline="constant", suits=("exponential",)),
    "step": Case(baseline="step"),
}
RESPONSES = {
    "exact": Case(ways=(rows.as_given,)),
    "visits": Case(ways=(rows.visits,)),
    "current-status": Case(ways=(rows.current_status,)),
    "late-entry": Case(ways=(rows.late_entry, rows.late_entry_and_visits)),
    # Truncation hides a plateau, and with it the size of a hazard ratio.
    "cutoff": Case(ways=(rows.cutoff,), suits=("Weibull",)),
    "origin": Case(ways=(rows.origin,)),
    "imperfect-test": Case(ways=(rows.imperfect_test,)),
    "causes": Case(
        ways=(rows.causes, rows.causes_at_visits),
        rejects=wald("one~toss"),
        interval=coefficient("one~toss"),
    ),
    "changing": Case(terms="toss + again", ways=(rows.changing,), rejects=wald("again")),
}
TERMS = {
    "smooth": Case(terms="toss + s(u)", rest="smooth"),
    "smooth-of-noise": Case(terms="s(noise)", rejects=wald("s(noise)"), law=None),
    "index": Case(terms="toss + index(u, v)", rest="index"),
    "strata": Case(terms="toss + strata(group)", rest="strata"),
    "varying": Case(terms="varying(toss)", rejects=wald("varying(toss)"), interval=early_effect),
    "varying-in-steps": Case(
        terms=_STEPPED,
        rejects=wald("varying(toss)"),
        law="early",
        effect=-2.0,
        interval=early_effect,
    ),
    "gamma-frailty": Case(terms="toss + frailty(litter)", rest="gamma"),
    "normal-frailty": Case(terms="toss + frailty(litter, 'normal')", rest="normal"),
    "part": Case("weibull", terms="1; scale ~ toss", rejects=wald("scale~toss"), law=None),
}
COMBINED = {
    "causes-with-frailty": RESPONSES["causes"]._replace(terms="toss + frailty(litter)", law=None),
    "own-curves": Case(
        ways=(rows.illness,),
        rejects=wald("ill~toss"),
        law=None,
        options={"response": IllnessAndDeath()},
    ),
    "own-unit": Case(ways=(rows.pairs,), law=None, options={"response": Clayton()}),
}
TESTS = {
    "likelihood-ratio": Case(rejects=likelihood_ratio("toss"), law=None),
    "aft-likelihood-ratio": Case("aft", "spline", rejects=likelihood_ratio("toss"), law=None),
    "frailty-of-noise": Case(
        terms="toss + frailty(cage)", rejects=likelihood_ratio("frailty"), law=None
    ),
    "clusters": _clustered("shared_toss"),
    "smooth-in-clusters": _clustered("s(shared_noise)"),
    "logrank": Case(ways=_RANKED, rejects=ranks("logrank"), law=None),
    "wilcoxon": Case(ways=_RANKED, rejects=ranks("wilcoxon"), law=None),
    "restricted-mean": Case(rejects=restricted_means, law=None),
    "restricted-mean-of-steps": Case(
        baseline="step", terms="strata(toss)", rejects=restricted_means, law=None
    ),
}
CASES = FAMILIES | BASELINES | RESPONSES | TERMS | COMBINED | TESTS
