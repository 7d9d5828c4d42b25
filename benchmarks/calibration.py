"""How often the bands of `Fit` cover the truth, and how often its tests reject a true null.

Run `python benchmarks/calibration.py [REPLICATES [SCENARIO ...]]`, or for the self-tuned baseline
`python -m benchmarks.calibration REPLICATES baselines [MODEL [ROWS ...]]`, or `alarms` for the
warning about a fixed one. It prints a Markdown table.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, optimize

import jaxsurv as js

ROWS = 500
TIMES = np.array([0.5, 0.8, 1.1, 1.4])
NEW = pd.DataFrame({"x": [0.0, 1.0], "z": [-0.5, 0.5], "g": "a", "w": 0.0})


class Scenario(NamedTuple):
    model: str
    response: str
    terms: str = "x + z + g"
    se: Any = "auto"
    share: float = 1.0  # of the replicates


SCENARIOS = {
    "cox, visits": Scenario("cox", "Interval(left, right)"),
    "cox, truncated": Scenario("cox", "Interval(left, right, entry=entry)"),
    "odds, current status": Scenario("odds", "CurrentStatus(time, event)", "x + z + g + s(w)"),
    "additive, visits": Scenario("additive", "Interval(left, right)"),
    "additive, current status": Scenario("additive", "CurrentStatus(time, event)"),
    "cox, jackknife": Scenario("cox", "Interval(left, right)", se=js.Jackknife(20), share=0.4),
    "cox, bootstrap": Scenario("cox", "Interval(left, right)", se=js.Bootstrap(100), share=0.2),
}


def true_survival(model: str, time: Any, x: Any, z: Any) -> Any:
    """No baseline here is a spline of the fitted kind. The columns `g` and `w` have no effect."""
    base, eta = 0.5 * time + 0.2 * np.expm1(0.9 * time) * np.sqrt(time), 0.4 * x + 0.25 * z
    if model == "odds":
        return 1 / (1 + 1.5 * base * np.exp(eta))
    return np.exp(-base * np.exp(eta) if model == "cox" else -base - eta * time)


def simulate(random: np.random.Generator, scenario: Scenario) -> pd.DataFrame:
    size = 2 * ROWS
    x, z = random.integers(2, size=size), random.uniform(-1, 1, size)
    truncated = "entry" in scenario.response
    entry = random.uniform(0, 0.6, size) * (random.random(size) < 0.8) * truncated
    visits = entry[:, None] + np.cumsum(random.uniform(0.1, 0.8, (size, 4)), axis=1)
    time, share = random.uniform(0.05, 2, size), random.random(size)
    free = true_survival(scenario.model, visits, x[:, None], z[:, None]) > share[:, None]
    table = pd.DataFrame({"x": x, "z": z, "entry": entry, "time": time}).assign(
        g=random.choice(["a", "b", "c"], size),
        w=random.normal(size=size),
        event=true_survival(scenario.model, time, x, z) <= share,
        left=np.where(free, visits, entry[:, None]).max(axis=1),
        right=np.where(free, np.inf, visits).min(axis=1),
    )
    return table[true_survival(scenario.model, entry, x, z) > share].iloc[:ROWS]


def outcomes(scenario: Scenario, table: pd.DataFrame, seed: int) -> Iterator[tuple[str, Any]]:
    formula = f"{scenario.response} ~ {scenario.terms}"
    choices = scenario.model, js.Spline(df=6), scenario.se
    fit = js.fit(formula, table, *choices, seed=seed, progress=False)
    yield "converged", [fit.converged]
    if not fit.converged:
        return

    def truth(time: Any, rows: pd.DataFrame = NEW) -> np.ndarray:
        return true_survival(scenario.model, time, *(rows[c].to_numpy()[:, None] for c in "xz"))

    def covers(band: pd.DataFrame, values: Any) -> np.ndarray:
        return ((band["lower"] <= np.ravel(values)) & (np.ravel(values) <= band["upper"])).values

    def each(function: Callable[[Callable], float]) -> list[float]:
        return [function(lambda t, row=row: truth(t)[row, 0]) for row in range(len(NEW))]

    yield "survival", covers(fit.survival(TIMES, NEW), truth(TIMES))
    yield "conditional", covers(fit.survival(1.2, NEW, given=0.5), truth(1.2) / truth(0.5))
    yield "hazard", covers(fit.hazard(0.8, NEW), np.log(truth(0.7999) / truth(0.8001)) / 0.0002)
    medians = each(lambda curve: optimize.brentq(lambda t: curve(t) - 0.5, 0, 9))
    yield "median", covers(fit.quantile(0.5, NEW), medians)
    areas = each(lambda curve: integrate.quad(curve, 0, 1.4)[0])
    yield "restricted mean", covers(fit.restricted_mean(1.4, NEW), areas)
    some = table.iloc[:50]
    change = truth(0.8, some.assign(x=1)).mean() - truth(0.8, some.assign(x=0)).mean()
    yield "difference", covers(fit.survival_difference(0.8, some, by="x", values=[0, 1]), change)
    yield "Wald test", fit.wald_test("g")["p"].values < 0.05
    if scenario.se == "auto":
        yield "likelihood ratio", fit.likelihood_ratio_test("g")["p"].values < 0.05
        yield "constant effect", fit.constant_effect_test().loc[["x", "z", "g"], "p"].values < 0.05
    if "s(w)" in scenario.terms:
        yield "smooth is zero", fit.wald_test("s(w)")["p"].values < 0.05
        yield "simultaneous band", [covers(fit.effect("w", simultaneous=True), [0] * 200).all()]


def main(replicates: int, names: list[str]) -> None:
    warnings.simplefilter("ignore", js.FitWarning)
    if names[:1] in (["baselines"], ["alarms"]):
        from benchmarks.baselines import false_alarms, study  # only `python -m` can find them

        lines = study(replicates, [*names, "cox"][1], list(map(int, names[2:])))
        for line in false_alarms(replicates) if names == ["alarms"] else lines:
            print(line, flush=True)
        return
    for name in names or SCENARIOS:
        scenario, found = SCENARIOS[name], dict[str, list]()
        count = round(replicates * scenario.share)
        for seed in range(count):
            table = simulate(np.random.default_rng(seed), scenario)
            for quantity, hits in outcomes(scenario, table, seed):
                found.setdefault(quantity, []).append(hits)
        for quantity, hits in found.items():
            rates = np.mean(hits, axis=0)
            shown = " to ".join(dict.fromkeys(f"{rate:.3f}" for rate in (rates.min(), rates.max())))
            print(f"| {name} | {count} | {quantity} | {shown} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000, sys.argv[2:])
