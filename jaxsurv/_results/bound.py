"""Whether a family's bound, such as a hazard that may not be negative, has moved a fit."""

from dataclasses import replace

import numpy as np

from jaxsurv._engine.solution import Solution, Status
from jaxsurv._engine.uncertainty import uncertainty
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Family
from jaxsurv._models.model import Model
from jaxsurv._models.sieve.likelihood import SieveLikelihood
from jaxsurv._models.sieve.unconstrained import LiftedChart
from jaxsurv._text import SHOWN, number, plural

_NEAR = 0.01  # of the typical hazard: a first-order optimiser only creeps towards a bound


def held_rows(solution: Solution) -> int:
    likelihood = getattr(solution._problem, "likelihood", None)
    if likelihood is None or solution.status > Status.DIVERGES:
        return 0
    if isinstance(likelihood, SieveLikelihood):
        return int(np.sum(likelihood.on_bound(solution._state)))
    if isinstance(likelihood.chart, LiftedChart):
        return int(np.sum(np.any(likelihood.chart.slacks(solution.params) < _NEAR, axis=1)))
    return 0


def note(model: Model, count: int) -> str:
    assert isinstance(model.family, Family)
    what = "The hazard" if model.family.baseline == "cumulative_hazard" else "The family's bound"
    return f"{what} is held at its bound of zero, at some time, in {plural(count, 'row')}."


def moved(rows: Rows, model: Model, data: Data, solution: Solution) -> str | None:
    """Names the coefficients that the family's weaker rule moves by over a standard error."""
    weaker = model.family._weaker() if isinstance(model.family, Family) else None
    if weaker is None or not rows.encoder.coef_names:
        return None
    remedy = "Compare model=js.Additive(valid='rows'), which asks less, and model='cox'."
    free = replace(model, family=weaker).fit(data)
    if free.status > Status.DIVERGES:
        return f"The bound on the hazard may have moved the coefficients; a check failed. {remedy}"
    held, loose = solution.params["coef"], free.params["coef"]
    se = np.fmin(*(uncertainty(x, "information").se["coef"] for x in (solution, free)))
    found = np.flatnonzero(np.abs(held - loose) > se)
    if not len(found):
        return None
    moves = ", ".join(
        f"{rows.encoder.coef_names[k]!r} ({number(loose[k], 3)} to {number(held[k] + 0.0, 3)})"
        for k in found[:SHOWN]
    )
    more = f" and {len(found) - SHOWN} more" * (len(found) > SHOWN)
    return (
        f"Keeping the hazard from going negative has moved {moves}{more} by more than a standard "
        "error. No constant difference in hazard fits throughout follow-up, as when the hazard "
        f"fades to nothing. {remedy}"
    )
