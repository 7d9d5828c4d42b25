"""The size of a baseline: chosen by BIC, or cut to what the distinct times can identify."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsurv._compile.direct import directly
from jaxsurv._formulas.models import data_of
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.baselines.base import Baseline
from jaxsurv._models.baselines.splines import PiecewiseLinear, Spline
from jaxsurv._models.families.base import accelerates
from jaxsurv._models.model import Model
from jaxsurv._models.selection import default_sizes, select_by_bic
from jaxsurv._results.spans import by_stay, members, within
from jaxsurv._text import label, plural


class Reduction(NamedTuple):
    """`idle` counts the parameters that are left over in strata with fewer times than the rest."""

    model: Model
    notes: tuple[str, ...] = ()
    idle: int = 0


def self_tuned(model: Model) -> Model:
    """In `jaxsurv.fit`, a spline whose size is not given takes its flexibility from the data."""
    return model._with_baselines(lambda _, __, x: Spline(penalty="auto") if x == Spline() else x)


def _candidates(baseline: object, sizes: list[int]) -> dict[int, Baseline]:
    """If its size is left to BIC, one with as many knots as each of these cubic splines has."""
    if baseline == Spline("bic"):
        return {df: Spline(df) for df in sizes}
    is_open = getattr(baseline, "pieces", None) == "bic"
    return {df - 3: replace(baseline, pieces=df - 3) for df in sizes if is_open}  # type: ignore[type-var, misc]


def chosen_by_bic(rows: Rows, model: Model) -> tuple[Model, tuple[str, ...]]:
    """The model with its size settled, if that was left to BIC, and a note that says so."""
    sizes = default_sizes(float(rows.weights.sum()))
    each = max((_candidates(own, sizes) for _, own in model._curves.values()), key=len)
    if not each:
        return model, ()

    def model_for(size: int) -> Model:
        df = sizes[list(each).index(size)]
        sized = model._with_baselines(lambda _, __, x: next(iter(_candidates(x, [df]).values()), x))
        return reduced(rows, sized).model

    with directly():
        chosen = select_by_bic(model_for, data_of(rows), sizes=each, keep=lambda _: None)
    tried = [size for size, bic in zip(each, chosen.bic, strict=True) if not np.isnan(bic)]
    return model_for(int(chosen.df)), (
        f"The baseline's size is the first minimum of BIC, among {tried[0]} to {tried[-1]}. "
        "Standard errors do not allow for that choice.",
    )


def reduced(rows: Rows, model: Model) -> Reduction:
    """Strata share their knots, so the one with the most times sets the size."""
    family, baseline = model._law, model.baseline
    if family is None or accelerates(family):
        return Reduction(model)
    if not isinstance(baseline, Spline | PiecewiseLinear) or not (asked := _increments(baseline)):
        return Reduction(model)
    rows = by_stay(rows)
    seen = rows.times if rows.entry is None else np.column_stack([rows.times, rows.entry])
    times = [np.unique(own[own > 0]) for own in (seen[where] for where in members(rows))]
    # A cumulative hazard starts from 0. A transformation spends one time on its level.
    level = family.baseline == "transformation"
    identified = np.array([len(own) - level for own in times])
    most, notes = max(int(identified.max()), 1), []
    if asked > most:
        richest = times[identified.argmax()]
        if isinstance(baseline, Spline):
            baseline, change = replace(baseline, df=most + 1), f"df={asked + 1} to df={most + 1}"
        elif baseline.knots is None:
            baseline, change = replace(baseline, pieces=most), f"{asked} pieces to {most}"
        else:
            knots = _identified_knots(np.asarray(baseline.knots), richest, level)
            baseline = replace(baseline, pieces=len(knots) + 1, knots=knots or None)  # type: ignore[arg-type]
            change = f"{plural(asked - 1, 'knot')} to {', '.join(map(label, knots)) or 'none'}"
            change = change.replace(" to ", " to those at ") if knots else change
        notes.append(
            f"With only {plural(len(richest), 'distinct time')}"
            f"{' in any stratum' * (len(times) > 1)}, the baseline was reduced from {change}."
        )
    idle = np.maximum(_increments(baseline) - np.maximum(identified, 1), 0)
    if idle.any():
        notes.append(
            f"There are fewer distinct times{within(rows.encoder, np.flatnonzero(idle))} than the "
            f"baseline has parameters, so the degrees of freedom were reduced by {idle.sum()}, and "
            "the curve between those times is not estimated."
        )
    return Reduction(replace(model, baseline=baseline), tuple(notes), int(idle.sum()))


def _increments(baseline: Spline | PiecewiseLinear) -> int:
    """0 if the size was left to the library, or a penalty makes up for the lack of times."""
    if isinstance(baseline, Spline):
        return int(baseline.df) - 1 if baseline.df and not baseline.penalty else 0
    return int(baseline.pieces or 0) if baseline.knots is None else len(baseline.knots) + 1


def _identified_knots(knots: np.ndarray, times: np.ndarray, logarithmic: bool) -> list[float]:
    """Those at which a bend shows in the values at `times`. The nearest to a time go first."""
    axis = np.log if logarithmic else np.asarray
    columns, kept = [axis(times), *[np.ones(len(times))] * logarithmic], []
    for knot in sorted(knots, key=lambda knot: np.abs(times - knot).min()):
        bend = np.maximum(axis(times) - axis(knot), 0)
        if np.linalg.matrix_rank(np.array([*columns, bend])) > len(columns):
            columns.append(bend)
            kept.append(float(knot))
    return sorted(kept)
