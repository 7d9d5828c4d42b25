"""Mistakes in a user's own family or response, found from a fit and named."""

from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.direct import alone
from jaxsurv._engine.solution import Solution, Status
from jaxsurv._errors import DataError
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.data import Data
from jaxsurv._models.further import declared
from jaxsurv._models.model import Model
from jaxsurv._models.responses.base import Response, Row
from jaxsurv._models.sieve.curves import Curves
from jaxsurv._models.sieve.likelihood import SieveLikelihood
from jaxsurv._models.sieve.probing import Reaction
from jaxsurv._models.sieve.run_likelihood import RunLikelihood
from jaxsurv._text import label

_SUBJECTS, _TIMES = 64, 32
_ROUNDING = 1e-9
_SHARES = np.linspace(0, 1, 4)  # of the second curve, in mixtures of two


def check_own_code(rows: Rows, model: Model, solution: Solution) -> None:
    """Raises for what is wrong at the starting values. On the direct route."""
    likelihood, curves = getattr(solution._problem, "likelihood", None), solution.fitted
    if not isinstance(likelihood, SieveLikelihood):
        return
    start = likelihood.chart(likelihood.chart.origin)
    if is_own(curves):
        if problem := not_a_survival(rows, curves, start):
            raise DataError(
                f"{problem} at the starting values. It must be the logarithm of a probability that "
                "falls as the time and the baseline rise: check its sign, and the starting values."
            )
        _check_baseline_is_read(likelihood, curves)
    end = curves.family._end
    if end is not None and (late := (rows.left > end) & np.isfinite(rows.right)).any():
        raise DataError(
            f"The event comes after the horizon, {label(float(end))}, in {rows.table.rows(late)}. "
            "Give Cure a later horizon, or none."
        )
    if solution.status == Status.NOT_FINITE and (is_own(curves) or model.response is not None):
        _name_what_is_not_finite(rows, model, likelihood, curves)


def bracketed(rows: Rows, model: Model) -> Rows:
    """The rows with their exact times and brackets, as far as a user's response shows them."""
    if rows.observed is None or model.response is None:
        return rows
    left, right = map(np.asarray, Reaction.of(model.response, rows.observed.columns).brackets)  # type: ignore[arg-type]
    if not (left == right).any():
        return rows
    return replace(rows, left=np.minimum(left, right), right=right, observed=None)


def is_own(curves: object) -> bool:
    return isinstance(curves, Curves) and not _code(curves).__module__.startswith("jaxsurv.")


def _code(curves: Curves) -> type:
    return curves.family._code


def not_a_survival(rows: Rows, curves: Curves, params: PyTree) -> str | None:
    """What is wrong with the curves of some of the rows, over the times that were seen."""
    some = np.unique(np.linspace(0, rows.n - 1, _SUBJECTS).astype(int))
    times = np.nanquantile(rows.times[:: max(rows.n // 4096, 1)], np.linspace(0, 1, _TIMES))
    covariates = {name: values[some] for name, values in rows.covariates.items()}
    changes = None if rows.changes is None else rows.changes[some]
    log_s = np.asarray(curves.values(curves.surface(times, covariates, changes), params))  # type: ignore[arg-type]
    rises = np.diff(log_s, prepend=log_s[:, :1]) > _ROUNDING * (1 + np.abs(log_s))
    problems = {"is NaN": np.isnan(log_s), "rises": rises, "is above 0": log_s > _ROUNDING}
    for problem, where in problems.items():
        if where.any():
            time = label(float(f"{times[where.any(axis=0).argmax()]:.4g}"))
            return f"{_code(curves).__name__}.log_survival {problem} at time {time}"
    return None


def conditions_under_frailty(rows: Rows, model: Model, data: Data) -> Iterator[str]:
    """Whether a response divides by a chance of being sampled, which a frailty must average apart.

    A probability is linear in a mixture of curves, and a conditional one is a ratio of two such.
    """
    if (response := model.response) is None or model._frailty is None:
        return
    further = {x.name: y for x, y in declared(model.family, response).items() if not x.of_family}  # type: ignore[arg-type]
    unit = np.nanquantile(rows.times, 0.9)
    chances = alone(_chances_of_mixtures, response, response._read(data), further, unit)
    with np.errstate(all="ignore"):
        first, second, third = _SHARES[1:, None] / (chances[1:] - chances[0])
        is_ratio = np.abs(first - 2 * second + third) < 1e-5 * np.abs(second)
        divided = is_ratio & (np.abs(third - first) > 1e-3 * np.abs(second))
    if divided.any() and is_ratio[np.abs(chances[-1] / chances[0] - 1) > 1e-3].all():
        yield (
            f"{type(response).__name__}.loglik is conditional on being sampled, as under late "
            f"entry, in {rows.table.rows(divided)}. The frailty's law is then taken to hold among "
            "those who were sampled, and not from time 0, which is another model than entry= or "
            "cutoff= fits. Use those in a built-in response, or cluster= in place of frailty()."
        )


def _chances_of_mixtures(
    response: Response, rows: Row, further: dict[str, Array], unit: Array
) -> Float[Array, "shares n"]:
    """Each row's likelihood under mixtures of two exponential laws."""

    def chance(row: Row, share: Array) -> Array:
        time, rates = jnp.stack(list(response.times(row)))[:, None], jnp.array([0.5, 1.5]) / unit
        parts = jnp.stack([1 - share, share]) * jnp.exp(-time * rates)
        survival, hazard = parts.sum(axis=1), parts @ rates / parts.sum(axis=1)
        curve = SimpleNamespace(
            log_survival=jnp.log(survival), hazard=hazard, log_hazard=jnp.log(hazard)
        )
        return jnp.exp(response.loglik(row, curve, **further)).reshape(())

    return jax.vmap(jax.vmap(chance, (0, None)), (None, 0))(rows, jnp.asarray(_SHARES))


def _check_baseline_is_read(likelihood: SieveLikelihood, curves: Curves) -> None:
    if curves.baseline is None:
        return
    scores = likelihood.scores(likelihood.chart.origin)
    if not np.any(scores[:, likelihood.chart.select(["baseline"])]):
        raise DataError(
            f"The likelihood does not change with the baseline. If {_code(curves).__name__} needs "
            "none, say `baseline = None` in its class; eta then holds an intercept."
        )


def _name_what_is_not_finite(
    rows: Rows, model: Model, likelihood: SieveLikelihood, curves: Curves
) -> None:
    at = likelihood.linearized(likelihood.chart.origin, derivatives=False)
    if isinstance(likelihood, RunLikelihood):
        value, slopes, curvatures = likelihood.stages(at)[:3]
    else:
        function, ones = likelihood.design.function, np.ones(rows.n)
        value, slopes, curvatures = function.second_order(at.arguments, ones)  # type: ignore[arg-type]
    owners = [f"{_code(curves).__name__}.log_survival"] * is_own(curves)
    owners += [] if model.response is None else [f"{type(model.response).__name__}.loglik"]
    start = ", ".join(
        f"{each.name}={label(float(f'{at.arguments.inputs[k - len(curves.further)][0]:.4g}'))}"
        for k, each in enumerate(curves.further)
        if not curves.is_linked(each)
    )
    where = f"at the starting values{f' ({start})' * bool(start)}"
    if (bad := ~np.isfinite(value)).any():
        raise DataError(
            f"The log-likelihood is {value[bad][0]} in {rows.table.rows(bad)} {where}. Look in "
            f"{' and '.join(owners)} for the logarithm of zero or of a negative number, or start "
            "elsewhere."
        )
    derivatives = [*slopes, *(x for each in curvatures for x in each)]
    if (bad := np.asarray(~np.isfinite(derivatives).all(axis=0))).any():
        raise DataError(
            f"A derivative of {' or '.join(owners)} is not finite in {rows.table.rows(bad)} "
            f"{where}. An infinity in the unused branch of jnp.where spoils it: replace that "
            "branch's input by a harmless value first."
        )
