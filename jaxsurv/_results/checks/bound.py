"""Whether a family's bound, such as a hazard that may not be negative, has moved a fit."""

from dataclasses import replace

import numpy as np

from jaxsurv._engine.solution import Solution, Status
from jaxsurv._engine.uncertainty import uncertainty
from jaxsurv._formulas.rows import Rows
from jaxsurv._likelihood.base import ModelLikelihood
from jaxsurv._likelihood.unconstrained import LiftedChart
from jaxsurv._models.data import Data
from jaxsurv._models.families.base import is_bounded
from jaxsurv._models.families.relatives import with_weaker_bound
from jaxsurv._models.model import Model
from jaxsurv._results.checks import lin_ying
from jaxsurv._text import number, plural

_NEAR = 0.01  # of the typical hazard: a first-order optimiser only creeps towards a bound
_CHANCE = 3.0  # SDs by which an efficient estimate and another may differ when the model holds


def held_rows(solution: Solution) -> int:
    likelihood = getattr(solution._problem, "likelihood", None)
    if likelihood is None or solution.status > Status.DIVERGES:
        return 0
    if isinstance(likelihood, ModelLikelihood):
        return int(np.sum(likelihood.on_bound(solution._state)))
    if isinstance(likelihood.chart, LiftedChart):
        return int(np.sum(np.any(likelihood.chart.slacks(solution.params) < _NEAR, axis=1)))
    return 0


def note(model: Model, count: int) -> str:
    family = next(family for family, _ in model._curves.values() if is_bounded(family))
    what = "The hazard" if family.baseline == "cumulative_hazard" else "The family's bound"
    held = f"{what} is held at its bound of zero, at some time, in {plural(count, 'row')}."
    if model._curve_names:
        return f"{held} With several curves, its effect on the coefficients is not checked."
    if is_weakest(model) or with_weaker_bound(family) is not None:
        return held
    return f"{held} That may have moved the coefficients, which is not checked for this family."


def is_weakest(model: Model) -> bool:
    return model._law is not None and model._law._needs_only_rising_rows


def moved(rows: Rows, model: Model, data: Data, solution: Solution) -> list[str]:
    """Names the coefficients that are over a standard error from an estimate with less of a bound.

    That is the fit under the family's weaker rule and, where it exists, least squares.
    """
    weaker = None if model._law is None else with_weaker_bound(model._law)
    names = rows.encoder.coef_names
    if not names or (weaker is None and not is_weakest(model)):
        return []
    remedy = "model=js.Additive(valid='rows'), which asks less, and " * (weaker is not None)
    remedy = f"Compare {remedy}model='cox'."
    held, se = solution.params["coef"], uncertainty(solution, "information").se["coef"]
    others: dict[int, str] = {}
    if lin_ying.applies(rows):
        loose, own = lin_ying.estimate(rows)
        # The variance of their difference is the difference of their variances (Hausman, 1978).
        limit = np.fmax(se, _CHANCE * np.sqrt(np.maximum(own**2 - se**2, 0)))
        for k in np.flatnonzero(np.abs(held - loose) > limit):
            others[int(k)] = f"{number(loose[k], 3)} by least squares"
    if weaker is not None:
        free = replace(model, family=weaker).fit(data)
        if free.status <= Status.DIVERGES:
            loose, own = free.params["coef"], uncertainty(free, "information").se["coef"]
            for k in np.flatnonzero(np.abs(held - loose) > np.fmin(se, own)):
                others.setdefault(int(k), f"{number(loose[k], 3)} under the weaker rule")
        elif not others:
            return [f"The bound on the hazard may have moved the fit; a check failed. {remedy}"]
    if not others:
        return []
    held = np.where(np.abs(held) > 1e-6 * se, held, 0.0)
    moves = ", ".join(
        f"{names[k]!r} (to {number(held[k], 3)}, from {others[k]})" for k in sorted(others)
    )
    return [
        f"Keeping the hazard from going negative has moved {moves} by more than a standard error. "
        "No constant difference in hazard fits throughout follow-up, as when the hazard fades to "
        f"nothing. {remedy}"
    ]
