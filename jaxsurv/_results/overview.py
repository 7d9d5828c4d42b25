"""What goes into a summary."""

import jax
import numpy as np

from jaxsurv._engine.solution import Status
from jaxsurv._results import coefficients, effects, steps
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.summary import Summary
from jaxsurv._text import label, plural

_KINDS = {
    "exact": "exact",
    "left": "left-censored",
    "interval": "interval-censored",
    "right": "right-censored",
}
_METHODS = {
    "information": "observed information",
    "sandwich": "sandwich",
    "profile": "profile likelihood",
}
_SCALES = {"identity": "its own scale", "log": "the log scale", "logit": "the logit scale"}


def summarise(fit: Estimates, level: float) -> Summary:
    facts = {"Formula": " ".join(fit.encoder.formula.split()), "Rows": _rows(fit)}
    if fit.encoder.strata:
        facts["Strata"] = f"{len(fit.encoder.strata)}, each with its own baseline"
    facts["Log-likelihood"] = f"{fit.loglik:z.3f}"
    if np.isfinite(dof := parameter_count(fit)):
        aic, bic = criteria(fit)
        count = f"{dof:.4g} df" + " besides the baseline" * (fit.baseline == "step")
        facts["Log-likelihood"] += f" on {count}; AIC {aic:.2f}, BIC {bic:.2f}"
    facts["Standard errors"] = _errors(fit)
    facts["Status"] = _status(fit.status)
    notes = list(fit.notes)
    notes[:0] = [
        f"Coefficients of {each.name} are on {_SCALES[each.link]}."
        for each in getattr(fit.fitted, "further", ())
        if each.name in fit.encoder.parts
    ]
    if fit.names and (meaning := fit.fitted._wording.meaning):
        notes.insert(0, meaning)
    if fit.encoder.loading_names:
        notes.append("Loadings have unit length; their effect is the curve fit.effect('index').")
    if fit.baseline == "step" and fit.errors is not None:
        notes.append(f"Survival curves have {steps.band_method(fit)} bands.")
    warnings = list(fit.warnings)
    if fit.status == Status.NUISANCE_DIVERGES and not warnings:
        notes.append(fit.status.advice)
    table, curves = coefficients.table(fit, level), effects.curve_table(fit)
    return Summary(
        fit.title,
        facts,
        table,
        curves,
        tuple(notes),
        tuple(warnings),
        level,
        coefficients.constants(fit, level),
    )


def parameter_count(fit: Estimates) -> float:
    """What AIC and BIC charge for; NaN where the estimate does not maximise a likelihood."""
    if fit.is_regression:
        return np.nan
    if fit.baseline != "step":
        return float(fit.fitted.dof)
    # As in Cox's model, the jumps are profiled out: their number is random, and not a dimension.
    curves = [term.curve for term in fit.fitted.predictor.curves]
    return float(fit.fitted.point.size - sum(len(c.mean) - 1 - c.edf for c in curves))


def criteria(fit: Estimates) -> tuple[float, float]:
    dof = parameter_count(fit)
    return 2 * dof - 2 * fit.loglik, float(np.log(fit.design.total)) * dof - 2 * fit.loglik


def _rows(fit: Estimates) -> str:
    design = fit.design
    kinds = [f"{design.kinds[key]:,} {name}" for key, name in _KINDS.items() if design.kinds[key]]
    text = f"{design.n:,}: {', '.join(kinds)}".removesuffix(": ")
    if design.kinds["truncated"]:
        text += f"; {design.kinds['truncated']:,} left-truncated"
    if design.total != design.n:
        text += f"; total weight {label(float(f'{design.total:.10g}'))}"
    return text


def _errors(fit: Estimates) -> str:
    errors = fit.errors
    if errors is None:
        return "none"
    text = _METHODS.get(errors.method, errors.method)
    if errors.method == "information" and fit.baseline == "step":
        text = "profile information"
    if errors.method == "information" and fit.is_regression:
        text = "asymptotic formula"
    if errors.draws is not None:
        count = len(jax.tree.leaves(errors.draws)[0])
        if errors.method == "jackknife":
            blocks = int(errors.df) + 1 + errors.failed
            text = f"jackknife, {blocks:,} blocks, {errors.failed:,} failed; t on {errors.df:g} df"
        else:
            kind = "smooth" if fit.is_regression else "weighted"
            text = f"{kind} bootstrap, {count:,} draws, {errors.failed:,} failed"
    if fit.design.clusters is not None:
        text += f"; {plural(fit.design.clusters, 'cluster')}"
    return text


def _status(status: Status) -> str:
    if status == Status.NUISANCE_DIVERGES:
        return "converged, though part of the baseline or of a curve runs to infinity"
    return "converged" if status.converged else f"NOT CONVERGED ({status.name})"
