"""The notes and warnings of a finished fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import jax
import numpy as np

from jaxsurv._engine.resampling import Jackknife
from jaxsurv._engine.solution import Solution, Status
from jaxsurv._engine.uncertainty import Method, Uncertainty, uncertainty
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.data import Data
from jaxsurv._models.estimator import Estimator
from jaxsurv._models.families.base import Family
from jaxsurv._models.linear.fitted import LinearCurves
from jaxsurv._models.model import Model
from jaxsurv._models.sieve.curves import Curves
from jaxsurv._results import bound, cure, data_warnings, horizon, own_code
from jaxsurv._results.layout import Layout
from jaxsurv._results.likelihood import Profile
from jaxsurv._results.spans import members, within
from jaxsurv._text import SHOWN, label, listing

Reasons = Iterator[tuple[tuple[str, ...], str]]  # some coefficients, and what is wrong with them

_FAILED_SHARE = 0.05
_FOLLOWED = 20  # subjects followed from time 0, who fix the level of the baseline
_FAR = 10
_CHI_SQUARE = 3.84
_INDEX_LEVEL = 0.005
_INFLATED = 2.0  # a robust standard error over the information's, for independent rows
_FEW_CLUSTERS = 15
# A coefficient's SE, times its column's own SD and the root of the number of events, is 1 to 5
# in an ordinary fit of a transformation model.
_FLAT = 50.0


@dataclass(frozen=True)
class Verdict:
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
) -> Verdict:
    """Takes NumPy arrays. Coefficients without an estimate get an infinite standard error."""
    status, names = Status(int(solution.status)), rows.encoder.coef_names
    warnings = [
        *(_breaks(rows, model, solution) or data_warnings.gaps(rows)),
        *data_warnings.warnings(rows),
        *data_warnings.recurrences(rows),
        *horizon.unlinked(solution),
    ]
    notes = [*rows.notes, *data_warnings.notes(rows), *horizon.notes(rows.encoder, solution.fitted)]
    if held := bound.held_rows(solution):
        notes.append(bound.note(model, held))
        # Whoever chose the weaker rule has had the warning, and has no weaker one to turn to.
        said = notes if bound.is_weakest(model) else warnings
        said += bound.moved(rows, model, data, solution)
    elif own_code.is_own(solution.fitted) and status.converged:
        problem = own_code.not_a_survival(rows, solution.fitted, solution.params)
        remedy = "Constrain the family's parameters, or say what must not be negative."
        warnings += [f"{problem} at the estimate, so it is no survival curve. {remedy}"] * bool(
            problem
        )
    further = _further_unbounded(rows, solution, spread)
    warnings += [*further, *cure.short_follow_up(rows, solution)]
    notes += cure.notes(solution)
    unidentified: dict[str, None] = {}
    takes_steps = isinstance(model.family, Family) and model.family._link is not None
    step = "model='cox' with " * (not takes_steps) + "baseline='step'"
    if (
        model._estimator is None
        and rows.observed is None
        and rows.onset is None
        and (reason := data_warnings.no_maximum(rows, step))
    ):
        warnings.append(reason)
        unidentified |= dict.fromkeys(names)
    else:
        if model._estimator is None and rows.observed is None and rows.onset is None:
            warnings += data_warnings.against_smoothness(rows, step)
        fit = rows, model, solution, spread
        for found, reason in chain(
            data_warnings.separations(rows), _unbounded(*fit), _plateaus(*fit)
        ):
            if not set(found) <= set(unidentified):
                warnings.append(reason)
                unidentified |= dict.fromkeys(found)
    if not status.converged and not (status == Status.DIVERGES and (unidentified or further)):
        warnings.append(f"The fit did not converge. {status.advice}")
    if isinstance(model.family, Estimator) and status.converged:
        warnings += solution.fitted.doubts()
    if spread is not None and spread.causes is not None and status <= Status.DIVERGES:
        warnings += _failed_refits(spread, method)
    if spread is not None and status.converged:
        warnings += _doubtful_errors(rows, spread, method)
        warnings += _inflated_errors(rows, solution, spread, method)
    if spread is not None and (status.converged or status == Status.SMOOTHING_UNSETTLED):
        warnings += _flat_index(rows, solution, spread)
    if spread is not None and unidentified:
        se = spread.se["coef"].copy()
        se[[names.index(name) for name in unidentified]] = np.inf
        spread = replace(spread, se=spread.se | {"coef": se})
    return Verdict(spread, tuple(unidentified), tuple(notes), tuple(warnings))


def _breaks(rows: Rows, model: Model, solution: Solution) -> list[str]:
    """A step curve can reach zero before later subjects enter, even with no gap in the risk set."""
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
        f"is not identified. {data_warnings.conditioning(label(max(times)))}"
        for code, times in list(resumes.items())[:SHOWN]
    ]


def _unbounded(rows: Rows, model: Model, solution: Solution, spread: Uncertainty | None) -> Reasons:
    """Coefficients that run to infinity, or along which the likelihood is flat."""

    def named(mask: np.ndarray) -> tuple[str, ...]:
        return tuple(name for name, bad in zip(rows.encoder.coef_names, mask, strict=False) if bad)

    if found := named(solution.runaway["coef"]):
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
    if isinstance(model.family, Family) and model.family._link is not None:
        moments = solution.fitted.predictor["coef"].moments
        own = spread.se["coef"] * moments.spread
        if (own > 1).any():
            own = own / np.sqrt(np.diag(np.linalg.inv(moments.correlation)))
            flat |= (own > 1) & (own**2 * (rows.weights @ np.isfinite(rows.right)) > _FLAT**2)
    if found := named(flat):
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
    if isinstance(method, Jackknife):  # it has no more blocks than there are rows or clusters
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


def _doubtful_errors(rows: Rows, spread: Uncertainty, method: Method | None) -> Iterator[str]:
    if spread.draws is None and np.isnan(spread.se["coef"]).any():
        yield "The standard errors could not be computed. Try se='bootstrap'."
    if rows.cluster is not None and not isinstance(method, Jackknife):
        count = rows.cluster.max() + 1
        if count < _FEW_CLUSTERS:
            yield (
                f"With only {count} clusters, these standard errors tend to be too small. Use "
                "se='jackknife', whose intervals allow for that."
            )


def _inflated_errors(
    rows: Rows, solution: Solution, spread: Uncertainty, method: Method | None
) -> Iterator[str]:
    """Where the likelihood is far from quadratic, a sandwich or a jackknife can be far too wide."""
    is_robust = method == "sandwich" or isinstance(method, Jackknife)
    if not is_robust or rows.cluster is not None or isinstance(solution.fitted, LinearCurves):
        return
    own = spread.se["coef"]
    ratios = np.where(np.isfinite(own), own / uncertainty(solution, "information").se["coef"], 0)
    # A few blocks give a noisy error.
    reach = _INFLATED if np.isinf(spread.df) else _INFLATED + 2 / np.sqrt(spread.df)
    if names := [x for x, r in zip(rows.encoder.coef_names, ratios, strict=False) if r > reach]:
        yield (
            f"The standard error of {listing(names)} is {np.nanmax(ratios):.1f} times that of the "
            "information. Either the model is far wrong, or the likelihood is far from quadratic, "
            "as when a baseline is barely identified. Compare se='bootstrap'."
        )


def _plateaus(rows: Rows, model: Model, solution: Solution, spread: Uncertainty | None) -> Reasons:
    """Coefficients whose profile likelihood levels off, however sharp its peak.

    When nobody is followed from the start, only the model's shape tells what share had the event
    before entry. Under every link but the Cox model's, a coefficient can trade off against that.
    """
    family = model.family
    if (
        not isinstance(family, Family)
        or family._link is None
        or family._name == "cox"
        or rows.entry is None
    ):
        return
    if spread is None or not solution.converged or rows.weights @ (rows.entry == 0) >= _FOLLOWED:
        return
    ratio = Profile(solution, lambda params: params["coef"])
    for position, name in enumerate(rows.encoder.coef_names):
        estimate, se = solution.params["coef"][position], spread.se["coef"][position]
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
    if not isinstance(fitted, Curves) or solution.status > Status.DIVERGES:
        return []
    layout = Layout(rows.encoder, fitted, fitted.baseline is None)
    bad = solution.runaway if spread is None else jax.tree.map(np.isinf, spread.se)
    names = [name for name, flag in zip(layout.names, layout.flags(bad), strict=True) if flag]
    names = [n for n in names if n not in (*rows.encoder.coef_names, *rows.encoder.loading_names)]
    names += [each.name for each in fitted.constants if bad.get(each.name)]
    if not names:
        return []
    return [
        f"{listing(names)} {'is' if len(names) == 1 else 'are'} not identified: the likelihood is "
        "flat there, or has no finite maximum. No interval is given. Simplify that part of the "
        "model, or fix the parameter in the class."
    ]


def _flat_index(rows: Rows, solution: Solution, spread: Uncertainty) -> Iterator[str]:
    """A Wald test of the curve, with a degree of freedom for each direction that was searched."""
    if not rows.encoder.loading_names:
        return
    from scipy.special import chdtrc

    curve, root = solution.params["index"]["curve"], spread.root["index"]["curve"]
    df = solution.fitted.edf["index"] + len(rows.encoder.loading_names) - 1
    known = np.isfinite(root).all() and not np.isinf(spread.se["index"]["direction"]).any()
    if not known or chdtrc(df, np.sum(np.linalg.lstsq(root.T, curve)[0] ** 2)) > _INDEX_LEVEL:
        yield (
            "The index's curve cannot be told from a flat one, and then its direction means "
            "nothing: do not interpret the loadings. Leave the index out, or make its columns "
            "linear terms."
        )
