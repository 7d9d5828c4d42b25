"""Coverage under a cutoff and under an imperfect test: `python -m benchmarks.selection [COUNT]`."""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxsurv as js

ROWS, SHAPE, EFFECT, LAST = 400, 1.5, 0.5, 2.5
RESPONSES = {
    "cutoff": "Interval(left, right, cutoff=cutoff)",
    "test": "CurrentStatus(age, positive, sensitivity=0.9, specificity=0.95)",
}
# Each model's share of the replicates; the step curve is refitted 99 times for its band.
MODELS = {"weibull": 1, "spline": 0.4, "step": 0.2}


def sample(generator: np.random.Generator, response: str, effect: float) -> pd.DataFrame:
    """Weibull times, seen to the nearest tenth if they come by a cutoff; or tested once."""
    x, age = generator.normal(size=9 * ROWS), generator.uniform(0.05, LAST, 9 * ROWS)
    time = (generator.exponential(size=x.size) * np.exp(-effect * x)) ** (1 / SHAPE)
    positive = generator.random(x.size) < np.where(time <= age, 0.9, 0.05)
    ends = {"left": np.floor(10 * time) / 10, "right": np.ceil(10 * time) / 10}
    table = pd.DataFrame(ends | {"cutoff": np.ceil(10 * age) / 10, "age": age})
    table = table.assign(x=x, positive=positive)
    return (table[time <= table.cutoff] if response == "cutoff" else table).head(ROWS)


def covers(generator: np.random.Generator, response: str, model: str) -> dict[str, bool]:
    table = sample(generator, response, EFFECT * (model != "step"))
    if model == "step":
        fit = js.fit(f"{RESPONSES[response]} ~ 1", table, baseline="step", se=js.Bootstrap(99))
    else:
        fit = js.fit(f"{RESPONSES[response]} ~ x", table, "cox" if model == "spline" else model)
    beyond = np.exp(-(LAST**SHAPE)) * (response == "cutoff" and model != "weibull")
    curve, found = fit.survival(1.0, {"x": [0.0]}).iloc[0], {"converged": fit.converged}
    found["S(1)"] = curve["lower"] <= (np.exp(-1) - beyond) / (1 - beyond) <= curve["upper"]
    if model != "step":
        lower, upper = fit.confint().loc["x", ["lower", "upper"]]
        found["x"] = lower <= (EFFECT if model == "spline" else -EFFECT / SHAPE) <= upper
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.FitWarning)
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    for response in RESPONSES:
        for model, share in MODELS.items():
            generator, count = np.random.default_rng(0), round(replicates * share)
            study = pd.DataFrame([covers(generator, response, model) for _ in range(count)])
            print(response, model, count, study.mean().round(3).to_dict(), flush=True)
