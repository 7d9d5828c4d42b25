"""The notes and warnings of a finished fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, compress

import jax
import numpy as np

from jaxsurv._engine.solution import Solution, Status
from jaxsurv._engine.uncertainty import Method, Uncertainty, name_of
from jaxsurv._formulas.rows import Rows
from jaxsurv._linear.fitted import LinearCurves
from jaxsurv._models.data import Data
from jaxsurv._models.estimator import Estimator
from jaxsurv._models.families.cure import as_cure
from jaxsurv._models.frailty import VARIANCE
from jaxsurv._models.model import Model
from jaxsurv._numerics.arrays import xp
from jaxsurv._results import cutoffs, identification
from jaxsurv._results.checks import (
    agreement,
    bound,
    data_warnings,
    own_code,
    own_response,
    robust_errors,
)
from jaxsurv._results.hypotheses.likelihood import Profile
from jaxsurv._results.layout import Layout
from jaxsurv._results.predictions import cure
from jaxsurv._results.spans import by_stay, members, within
from jaxsurv._text import SHOWN, label, listing

Reasons = Iterator[tuple[tuple[str, ...], str]]  # some coefficients, and what is wrong with them

_FAILED_SHARE = 0.05
_FOLLOWED = 20  # subjects followed from time 0, who fix the level of the baseline
_FAR = 10
_CHI_SQUARE = 3.84
_INDEX_LEVEL = 0.005
_AMPLE_EACH, _AMPLE = 20, 100  # events: for each parameter, or in all
# A coefficient's SE, times its column's own SD and the root of the number of events, is 1 to 5
# in an ordinary fit of a transformation model.
_FLAT = 50.0


@dataclass(frozen=True)
class Diagnostics:
    uncertainty: Uncertainty | None
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def judge(
    rows: Rows,
    model: Model,
    data: Data,
    solution: Solution,
    spread: Uncertainty | None,
    method: Method | None,
) -> Diagnostics:
    """Takes NumPy arrays. Coefficients without an estimate get an infinite standard error."""
    status = Status(int(solution.status))
    warnings = [
        *(_breaks(rows, model, solution) or data_warnings.gaps(rows)),
        *data_warnings.warnings(rows),
        *data_warnings.recurrences(rows),
        *cutoffs.unlinked(solution),
        *own_response.conditions_under_frailty(rows, model, solution),
        *own_response.unconditioned_entry(rows, model, solution),
    ]
    notes = [*rows.notes, *data_warnings.notes(rows), *cutoffs.notes(rows.encoder, solution.fitted)]
    if held := bound.held_rows(solution):
        notes.append(bound.note(model, held))
        # Whoever chose the weaker rule has had the warning, and has no weaker one to turn to.
        said = notes if bound.is_weakest(model) else warnings
        said += bound.moved(rows, model, data, solution)
    elif status.converged:
        own = filter(own_code.is_own, solution.fitted.each)
        problems = filter(None, (own_code.not_a_survival(rows, x, solution.params) for x in own))
        remedy = "Constrain the family's parameters, or say what must not be negative."
        warnings += [f"{x} at the estimate, so it is no survival curve. {remedy}" for x in problems]
    further = _further_unbounded(rows, solution, spread)
    for key, caution in identification.varying_effects(rows, solution, spread):
        further.append(caution)
        if spread is not None and np.isfinite(se := spread.se[key]).all():
            spread = replace(spread, se=spread.se | {key: np.full_like(se, np.inf)})
    further += identification.frailty_variance(rows, solution, spread)
    warnings += [*further, *cure.short_follow_up(rows, solution)]
    notes += cure.notes(solution)
    unidentified: dict[str, None] = {}
    takes_steps = model._link is not None
    step = "model='cox' with " * (not takes_steps) + "baseline='step'"
    if (
        model._estimator is None
        and rows.observed is None
        and rows.onset is None
        and (reason := data_warnings.no_maximum(rows, step))
    ):
        warnings.append(reason)
        unidentified |= dict.fromkeys(rows.encoder.coef_names)
    else:
        if model._estimator is None and rows.onset is None:
            warnings += data_warnings.against_smoothness(own_code.bracketed(rows, model), step)
        fit = rows, model, solution, spread
        for found, reason in chain(
            data_warnings.separations(rows), _unbounded(*fit), _plateaus(*fit)
        ):
            if not set(found) <= set(unidentified):
                warnings.append(reason)
                unidentified |= dict.fromkeys(found)
    if not status.converged and not (status == Status.DIVERGES and (unidentified or further)):
        warnings.append(f"The fit did not converge. {status.advice}")
    if model._is_regression and status.converged:
        warnings += solution.fitted.cautions()
    if spread is not None and spread.causes is not None and status <= Status.DIVERGES:
        warnings += _failed_refits(spread, method)
    if spread is not None and status.converged:
        if spread.draws is None and np.isnan(rows.encoder.linear(spread.se)).any():
            warnings.append("The standard errors could not be computed. Try se='bootstrap'.")
        warnings += robust_errors.few_clusters(rows, method)
        warnings += agreement.discordant_errors(rows, solution, spread, method)
    if spread is not None and (status.converged or status == Status.SMOOTHING_UNSETTLED):
        warnings += _flat_index(rows, solution, spread)
    if spread is not None and status.converged:
        spread = _with_few_events(rows, solution, spread)
        spread = robust_errors.with_design_effects(rows, solution, spread, method)
    if spread is not None and unidentified:
        lost = {key: np.isin(x, [*unidentified]) for key, x in rows.encoder.linear_keys.items()}
        se = {key: np.where(is_lost, np.inf, spread.se[key]) for key, is_lost in lost.items()}
        spread = replace(spread, se=spread.se | se)
    return Diagnostics(spread, tuple(unidentified), tuple(notes), tuple(warnings))


def _breaks(rows: Rows, model: Model, solution: Solution) -> list[str]:
    """A step curve can reach zero before later subjects enter, even with no gap in the risk set."""
    rows = by_stay(rows)
    if rows.entry is None or not isinstance(model.baseline, Estimator) or not solution.converged:
        return []
    exits, strata = np.where(np.isinf(rows.right), rows.left, rows.right), list(members(rows))
    resumes: dict[int, set[float]] = {}
    for code, time in solution.fitted.breaks():
        later = rows.entry[strata[code]][exits[strata[code]] > time]
        resumes.setdefault(code, set()).add(max(time, later.min()) if len(later) else time)
    return [
        f"No subject{within(rows.encoder, [code])} links the period before "
        f"{', '.join(map(label, sorted(times)[-SHOWN:]))} to the one after, so survival across it "
        "is not identified. "
        + data_warnings.conditioning(label(_best_start(times, exits[strata[code]])))
        for code, times in list(resumes.items())[:SHOWN]
    ]


def _best_start(breaks: set[float], exits: np.ndarray) -> float:
    """The break after which most rows leave before the next one."""
    times = np.sort(list(breaks))
    return times[np.argmax(np.diff(np.searchsorted(np.sort(exits), [*times, np.inf], "right")))]


def _unbounded(rows: Rows, model: Model, solution: Solution, spread: Uncertainty | None) -> Reasons:
    """Coefficients that run to infinity, or along which the likelihood is flat."""
    if found := tuple(compress(rows.encoder.coef_names, solution.runaway["coef"])):
        yield (
            found,
            (
                f"The coefficient of {listing(found)} runs to infinity and is not identified: the "
                "likelihood has no finite maximum, as when covariates separate the events from the "
                "rest. No interval is given. Simplify the formula, or try another model."
            ),
        )
    if spread is None or not rows.encoder.coef_names:
        return
    flat = np.isinf(spread.se["coef"])
    if model._link is not None:
        moments = solution.fitted.predictor["coef"].moments
        own = spread.se["coef"] * moments.spread
        if (own > 1).any():
            own = own / np.sqrt(np.diag(np.linalg.inv(moments.correlation)))
            flat |= (own > 1) & (own**2 * (rows.weights @ np.isfinite(rows.right)) > _FLAT**2)
    if found := tuple(compress(rows.encoder.coef_names, flat)):
        yield (
            found,
            (
                f"The coefficient of {listing(found)} is not identified: the likelihood is flat, "
                "or almost so, as it changes. No interval is given. Simplify the formula, or try "
                "another model."
            ),
        )


def _failed_refits(spread: Uncertainty, method: Method | None) -> Iterator[str]:
    total, failed = len(jax.tree.leaves(spread.draws)[0]), int(spread.failed)
    if name_of(method) == "jackknife":  # it has no more blocks than there are rows or clusters
        total = int(spread.df) + 1 + failed
    if failed <= _FAILED_SHARE * total:
        return
    counts = np.asarray(spread.causes)
    order = [Status(int(k)) for k in np.argsort(-counts, kind="stable") if counts[k]]
    causes = ", ".join(f"{status.name} in {counts[status]:,}" for status in order)
    effect = "there are no standard errors"
    if total - failed > 1:
        effect = "the standard errors may be too small"
    yield (
        f"{failed:,} of {total:,} {type(method).__name__.lower()} refits failed and were left out, "
        f"so {effect}. The causes: {causes}. {order[0].advice} Or use se='sandwich'."
    )


def _with_few_events(rows: Rows, solution: Solution, spread: Uncertainty) -> Uncertainty:
    """Student's t, for models whose errors rest on a shape that a few events fix only loosely.

    The degrees of freedom are half of what a linear model would have, and grow without bound as the
    events become ample. `benchmarks/null` checks them.
    """
    curves = solution.fitted
    laws = [x for x in curves.each if x.baseline is None]
    has_shapes = any(as_cure(x.family) or len({*x.further} - {VARIANCE}) > 1 for x in laws)
    is_loose = has_shapes or rows.encoder.loading_names or isinstance(curves, LinearCurves)
    if not is_loose or spread.draws is not None or rows.observed is not None:
        return spread
    events, dof = rows.weights @ np.isfinite(rows.right), float(curves.dof)
    inverse = 2 / max(events - dof, 2) - 2 / max(min(_AMPLE_EACH * dof, _AMPLE) - dof, 2)
    return replace(spread, df=xp.minimum(spread.df, 1 / inverse)) if inverse > 0 else spread


def _plateaus(rows: Rows, model: Model, solution: Solution, spread: Uncertainty | None) -> Reasons:
    """Coefficients whose profile likelihood levels off, however sharp its peak.

    When nobody is followed from the start, only the model's shape tells what share had the event
    before entry. Under every link but the Cox model's, a coefficient can trade off against that.
    """
    if model._link is None or model._link._name == "cox" or rows.entry is None:
        return
    if spread is None or not solution.converged or rows.weights @ (rows.entry == 0) >= _FOLLOWED:
        return
    ratio, errors = Profile(solution, rows.encoder.linear), rows.encoder.linear(spread.se)
    for position, name in enumerate(rows.encoder.linear_names):
        estimate, se = ratio.coef[position], errors[position]
        if not np.isfinite(se):
            continue
        grid = estimate + np.array([-_FAR, _FAR]) * se
        if (level := ratio([position], grid[:, None]) < _CHI_SQUARE).any():
            yield (
                (name,),
                (
                    f"The coefficient of {name!r} is not identified: {_FAR} standard errors away, "
                    f"at {grid[level.argmax()]:.3g}, the likelihood is about as high. With "
                    "late entry, this model cannot tell the effect from the share who had the "
                    "event before entering. No interval is given. Try model='cox' or 'additive'."
                ),
            )


def _further_unbounded(rows: Rows, solution: Solution, spread: Uncertainty | None) -> list[str]:
    """Further parameters, their coefficients and an intercept that have no estimate."""
    fitted = solution.fitted
    if not fitted.each or solution.status > Status.DIVERGES:
        return []
    layout = Layout(rows.encoder, fitted)
    bad = solution.runaway if spread is None else jax.tree.map(np.isinf, spread.se)
    flags = layout.flags(bad)
    if spread is not None:
        flags &= np.isinf(layout.errors(spread.se, spread.root))
    names = [name for name, flag in zip(layout.names, flags, strict=True) if flag]
    names = [n for n in names if n not in (*rows.encoder.coef_names, *rows.encoder.loading_names)]
    names += [each.name for each in fitted.constants if bad.get(each.name)]
    if not names:
        return []
    is_degenerate = any(solution.runaway.get(each.name) for each in fitted.constants)
    others = ", and the other standard errors may be far too small" * is_degenerate
    return [
        f"{listing(names)} {'is' if len(names) == 1 else 'are'} not identified: the likelihood is "
        "flat there, or has no finite maximum, as when a group has no events. No interval is "
        f"given{others}. Simplify that part of the model, or fix the parameter in the class."
    ]


def _flat_index(rows: Rows, solution: Solution, spread: Uncertainty) -> Iterator[str]:
    """A Wald test of the curve, with a degree of freedom for each direction that was searched."""
    from scipy.special import chdtrc

    for term in (term for term in rows.encoder.all_terms if term.kind == "index"):
        curve, root = solution.params[term.key]["curve"], spread.root[term.key]["curve"]
        df = solution.fitted.edf[term.key] + len(term.labels) - 1
        known = np.isfinite(root).all() and not np.isinf(spread.se[term.key]["direction"]).any()
        if not known or chdtrc(df, np.sum(np.linalg.lstsq(root.T, curve)[0] ** 2)) > _INDEX_LEVEL:
            yield (
                f"The {term.name}'s curve cannot be told from a flat one, and then its direction "
                "means nothing: do not interpret the loadings. Leave the index out, or make its "
                "columns linear terms."
            )
