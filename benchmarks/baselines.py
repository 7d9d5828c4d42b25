"""The self-tuned baseline's bands, on hazards of many shapes, beside those of `Spline(df=6)`."""

import itertools
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import hazards

TIMES = np.linspace(0.15, 2.7, 18)
SHARES = {300: 1.0, 3000: 0.5, 30000: 0.2}  # of the replicates
_TIMED = 2  # replicates in which the fixed baseline is fitted too, unless the truth is Weibull


def _measured(cell: tuple[str, str, str], table: pd.DataFrame, baseline: object) -> dict:
    hazard, model, rows = cell
    start = time.process_time()
    fit = js.fit(f"{hazards.RESPONSES[rows]} ~ x", table, model, baseline)
    seconds = time.process_time() - start
    band, truth = fit.survival(TIMES, {"x": [0]}), hazards.survival(hazard, model, TIMES, 0)
    lower, upper = fit.confint().loc["x"]
    return {
        "covers": ((band["lower"] <= truth) & (truth <= band["upper"])).to_numpy(),
        "coefficient": lower <= hazards.EFFECT[model] <= upper,
        "width": (band["upper"] - band["lower"]).mean(),
        "df": js.compare(fit)["df"].item() - 1 if fit.converged else np.nan,
        "seconds": seconds,
    }


def _cell(cell: tuple[str, str, str], n: int, replicates: int, seed: int) -> str:
    tuned, fixed = [], []
    _measured(cell, hazards.draw(np.random.default_rng(0), *cell, n), js.Spline(df=6))  # compiles
    for number in range(replicates):
        table = hazards.draw(np.random.default_rng([n, seed, number]), *cell, n)
        tuned.append(_measured(cell, table, "spline"))
        if number < _TIMED or (cell[0] == "Weibull" and number < 20):
            fixed.append(_measured(cell, table, js.Spline(df=6)))
    ours, six = pd.DataFrame(tuned), pd.DataFrame(fixed)
    covers, paired = np.mean(ours["covers"].tolist(), axis=0), ours[: len(six)]
    width, cost = (paired[name].median() / six[name].median() for name in ("width", "seconds"))
    figures = (
        covers.mean(),
        covers.min(),
        ours["coefficient"].mean(),
        ours["df"].mean(),
        width,
        cost,
    )
    shown = " | ".join(f"{figure:.2f}" for figure in figures)
    return f"| {n} | {' | '.join(cell)} | {replicates} | {ours['df'].isna().sum()} | {shown} |"


def false_alarms(replicates: int) -> Iterator[str]:
    """How often a baseline that is right gets the warning that the data reject it."""
    cases = [("cox", js.Spline(df=2)), ("cox", js.Spline(df=6)), ("weibull", "auto")]
    for (model, baseline), rows in itertools.product(cases, hazards.RESPONSES):
        count, formula = 0, f"{hazards.RESPONSES[rows]} ~ x"
        for number in range(replicates):
            table = hazards.draw(np.random.default_rng(number), "Weibull", "cox", rows, 1000)
            summary = js.fit(formula, table, model, baseline, se=None).summary()
            count += any("reject the shape" in warning for warning in summary.warnings)
        yield f"| {summary.title} | {rows} | {count} of {replicates} |"


def study(replicates: int, model: str, sizes: list[int]) -> Iterator[str]:
    """The lines of a Markdown table. The last two columns are ratios to `Spline(df=6)`.

    Where the data reject that spline, its cost includes the second fit that tells so.
    """
    yield (
        "| n | hazard | model | rows | replicates | failed | mean coverage | least coverage "
        "| coefficient's | df | width | cost |"
    )
    cells = list(itertools.product(hazards.HAZARDS, [model], hazards.RESPONSES))
    for n in sizes or SHARES:
        for seed, cell in enumerate(cells):
            yield _cell(cell, n, max(round(replicates * SHARES.get(n, 1)), _TIMED), seed)
